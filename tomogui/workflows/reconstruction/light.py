"""Where the light is: the box that the particles fill, and their number against z."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from tomogui.cameras.field_of_view import rounded_grid, seen_part, suggest_grid
from tomogui.core.arrays import Array, Doubles
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job, Step
from tomogui.experiment.loading import Experiment
from tomogui.experiment.views import load_views
from tomogui.formats.figures import Chart, ChartCurve, save_charts
from tomogui.particles.quality import ghost_probabilities, weigh_evidence
from tomogui.particles.recording import start_schedule
from tomogui.projection.pruning import fewest_views

_STAGE = "Finding the light"
_PASSES, _FEWEST_PARTICLES = 2, 30
_LEFT_OUT = 0.003  # of the particles, at each end along x and y
_DARK = 0.15  # of the densest slice


@dataclass(frozen=True, eq=False)
class Light:
    """The lit part of the space that the cameras see."""

    box: Grid
    follows_particles: bool
    """False if too few were found, so that `box` is only what the cameras see."""
    depths: Doubles
    """z in mm."""
    counts: Doubles
    """Particles for each mm of z, less the ghosts among them."""

    def chart(self) -> Chart:
        """Return the plot of particles against z."""
        inside = (self.depths > self.box.z[0]) & (self.depths < self.box.z[1])
        curves = [ChartCurve("Particles", self.depths, self.counts)]
        curves.append(ChartCurve("Suggested box", self.depths, inside * self.counts.max(initial=0)))
        return Chart("Where the light is", "z (mm)", "Particles per mm", curves)

    def save_plot(self, path: str | PathLike[str]) -> None:
        """Write the plot as PNG or SVG."""
        save_charts([self.chart()], Path(path))


def finding_light(experiment: Experiment, frame: int = 0) -> Job[Light]:
    """Find the brighter particles of a frame, in and well beyond the experiment's box."""
    yield Step(_STAGE)
    seen, given = suggest_grid(experiment.cameras), experiment.grid
    nothing = Light(seen, False, np.zeros(0), np.zeros(0))
    views = load_views(experiment, frame)
    lit = [camera for camera, view in enumerate(views) if view.brightness]
    if len(lit) < fewest_views(len(views)):
        return nothing
    cameras = [experiment.cameras[camera] for camera in lit]
    low, high = np.minimum(seen.low, given.low), np.maximum(seen.high, given.high)
    beyond = (seen.high - seen.low).min() / 2
    low, high = seen_part(
        cameras,
        np.maximum(low, seen.low - 4 * beyond) - beyond,
        np.minimum(high, seen.high + 4 * beyond) + beyond,
    )
    schedule = start_schedule(
        cameras, [views[c] for c in lit], rounded_grid(low, high, seen.voxel), None
    )
    for _ in schedule.search(_PASSES):
        yield Step(_STAGE)
    fit = schedule.fit
    counted = np.asarray(fit.draw()[1].all(axis=0))
    doubt = ghost_probabilities(fit, weigh_evidence(fit), counted)
    is_real = counted & ~fit.rows.is_decoy & (doubt < 0.5)
    if np.count_nonzero(is_real) < _FEWEST_PARTICLES:
        return nothing
    points, weights = fit.optics.grid.to_world(fit.rows.positions[is_real]), 1 - 2 * doubt[is_real]
    faces = lit_faces(points, weights, seen.voxel)
    edges = np.linspace(min(low[2], faces[0, 2]), max(high[2], faces[1, 2]), 61)
    counts = np.histogram(points[:, 2], edges, weights=weights)[0] / np.diff(edges)
    return Light(
        rounded_grid(faces[0], faces[1], seen.voxel), True, (edges[1:] + edges[:-1]) / 2, counts
    )


def lit_faces(points: Array, weights: Array, voxel: float) -> Doubles:
    """Return the low and the high corner of the box that (N, 3) particles fill."""
    return np.array([_lit_range(along, weights, voxel) for along in points.T]).T


def _lit_range(places: Array, weights: Array, voxel: float) -> tuple[float, float]:
    """Return the ends of the slices that hold a fair share of the densest one's particles."""
    low, high = np.quantile(places, [_LEFT_OUT, 1 - _LEFT_OUT]) + np.array([-voxel, voxel])
    counts, edges = np.histogram(
        places, np.clip(len(places) // 40, 1, 50), (low, high), weights=weights
    )
    lit = np.flatnonzero(counts >= _DARK * counts.max())
    return float(edges[lit[0]]), float(edges[lit[-1] + 1])
