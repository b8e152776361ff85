"""Shrinking an experiment's box to its light. It is never widened."""

import numpy as np

from tomogui.core.findings import FindingKind
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job
from tomogui.experiment.loading import Experiment
from tomogui.workflows.process.verdicts import Verdict
from tomogui.workflows.reconstruction.light import finding_light

_MARGIN = 0.05  # of the lit side: one frame's particles do not reach its very ends
_WORTH_CUTTING = 0.1  # of the box's side
_MUCH_OUTSIDE = 0.5  # of the lit depth

_LIGHT_NOT_FOUND = FindingKind(
    "light_not_found", "Too few particles were found to tell where the light is."
)
_LIGHT_OUTSIDE = FindingKind(
    "light_outside",
    "The light is largely outside the box, at {place}. Check the box under Cameras.",
)


def fitting_box(experiment: Experiment, frame: int) -> Job[tuple[Experiment, Verdict]]:
    """Return the experiment without the dark parts of its box."""
    light, grid = (yield from finding_light(experiment, frame)), experiment.grid
    if not light.follows_particles:
        return experiment, Verdict.of("light", "The box was kept.", [_LIGHT_NOT_FOUND()])
    lit = light.box
    where = "The light is at z = {:g} to {:g} mm".format(*lit.z)
    shared = np.minimum(lit.high, grid.high) - np.maximum(lit.low, grid.low)
    if shared.min() < grid.voxel or shared[2] < _MUCH_OUTSIDE * (lit.z[1] - lit.z[0]):
        outside = _LIGHT_OUTSIDE(place=(lit.low, lit.high))
        return experiment, Verdict.of("light", f"{where}. The box was kept.", [outside])
    fitted = shrunk_to(grid, lit)
    sides = [
        "{} = {:g} to {:g}".format(a, *getattr(fitted, a))
        for a in "xyz"
        if getattr(fitted, a) != getattr(grid, a)
    ]
    outcome = f"The box is now {', '.join(sides)} mm." if sides else "The box suits it."
    return experiment.with_settings(volume=fitted), Verdict("light", "good", f"{where}. {outcome}")


def shrunk_to(grid: Grid, lit: Grid) -> Grid:
    """Cut whole voxels off each face of `grid` that is far outside `lit`."""
    margin, side = _MARGIN * (lit.high - lit.low), grid.high - grid.low
    dark = np.array([lit.low - margin - grid.low, grid.high - lit.high - margin])
    cut = np.where(dark > _WORTH_CUTTING * side, np.floor(dark / grid.voxel) * grid.voxel, 0)
    faces = np.round([grid.low + cut[0], grid.high - cut[1]], 9).T.tolist()
    return grid.replace(**dict(zip("xyz", faces, strict=True)))
