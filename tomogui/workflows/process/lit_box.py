"""Shrinking an experiment's box to its light. It is never widened."""

from contextlib import suppress

import numpy as np

from tomogui.cameras.refinement.refine import MARGIN
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import FindingKind
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job
from tomogui.experiment.loading import Experiment
from tomogui.workflows.process.verdicts import StageVerdict
from tomogui.workflows.reconstruction.light import finding_light, lit_faces

_MARGIN = 0.05  # of the lit side: one frame's particles do not reach its very ends
_WORTH_CUTTING = 0.1  # of the box's side
_LOOKED_AT = (0.5, 0, 1, 0.25, 0.75)  # shares of the recording
_FEWEST_MATCHED = 1000
_MUCH_OUTSIDE = 0.5  # of the lit depth

_LIGHT_NOT_FOUND = FindingKind(
    "light_not_found", "Too few particles were found to tell where the light is."
)
_LIGHT_OUTSIDE = FindingKind(
    "light_outside",
    "The light is largely outside the box, at {place}. Check the box under Cameras.",
)


def fitting_box(
    experiment: Experiment, matched: Doubles | None = None
) -> Job[tuple[Experiment, StageVerdict]]:
    """Return the experiment without those parts of its box that are dark throughout.

    No frame is searched if the particles that self-calibration has `matched` just fill the box.
    """
    if _just_fill(experiment.grid, matched):
        return experiment, StageVerdict("light", "good", "The light fills the box, which suits it.")
    grid, boxes = experiment.grid, (yield from _lit_boxes(experiment))
    if not boxes:
        return experiment, StageVerdict.of("light", "The box was kept.", [_LIGHT_NOT_FOUND()])
    faces = np.array([boxes[frame] for frame in sorted(boxes)])
    lit = _grid_between(grid, faces[:, 0].min(axis=0), faces[:, 1].max(axis=0))
    where = "The light is at z = {:g} to {:g} mm".format(*lit.z)
    shared = np.minimum(lit.high, grid.high) - np.maximum(lit.low, grid.low)
    if shared.min() < grid.voxel or shared[2] < _MUCH_OUTSIDE * (lit.z[1] - lit.z[0]):
        outside = _LIGHT_OUTSIDE(place=(lit.low, lit.high))
        return experiment, StageVerdict.of("light", f"{where}. The box was kept.", [outside])
    # Between the frames that were looked at, a face may go as far as it does from one to the next.
    moves = np.median(np.abs(np.diff(faces, axis=0)), axis=0) if len(faces) > 1 else 0 * faces[0]
    fitted = shrunk_to(grid, _grid_between(grid, lit.low - moves[0], lit.high + moves[1]))
    sides = [
        "{} = {:g} to {:g}".format(a, *getattr(fitted, a))
        for a in "xyz"
        if getattr(fitted, a) != getattr(grid, a)
    ]
    outcome = f"The box is now {', '.join(sides)} mm." if sides else "The box suits it."
    return experiment.with_settings(volume=fitted), StageVerdict(
        "light", "good", f"{where}. {outcome}"
    )


def _just_fill(grid: Grid, matched: Doubles | None) -> bool:
    """Tell whether matches leave nothing to cut, and end in z before the search for them did."""
    if matched is None or len(matched) < _FEWEST_MATCHED:
        return False
    low, high = lit_faces(matched, np.ones(len(matched)), grid.voxel)
    beyond = max(grid.low[2] - low[2], high[2] - grid.high[2])
    ends = beyond < 0.6 * MARGIN * (grid.high[2] - grid.low[2])
    return bool(ends and not _cuts(grid, _grid_between(grid, low, high)).any())


def _lit_boxes(experiment: Experiment) -> Job[dict[int, Doubles]]:
    """Return the corners of the light in frames spread over the recording, while any is needed.

    Where most frames show too few particles, the light comes and goes, and none is returned.
    """
    grid, last = experiment.grid, experiment.frame_count - 1
    boxes: dict[int, Doubles] = {}
    dark = 0
    for frame in dict.fromkeys(round(share * last) for share in _LOOKED_AT):
        with suppress(TomoguiError):  # An unreadable frame is reported when it is solved.
            light = yield from finding_light(experiment, frame)
            dark += not light.follows_particles
            if light.follows_particles:
                boxes[frame] = np.array([light.box.low, light.box.high])
                if not _cuts(grid, light.box).any():
                    return boxes
    return boxes if len(boxes) > dark else {}


def _grid_between(grid: Grid, low: Doubles, high: Doubles) -> Grid:
    return grid.replace(**dict(zip("xyz", np.round([low, high], 9).T.tolist(), strict=True)))


def shrunk_to(grid: Grid, lit: Grid) -> Grid:
    """Cut whole voxels off each face of `grid` that is far outside `lit`."""
    cut = _cuts(grid, lit)
    return _grid_between(grid, grid.low + cut[0], grid.high - cut[1])


def _cuts(grid: Grid, lit: Grid) -> Doubles:
    margin, side = _MARGIN * (lit.high - lit.low), grid.high - grid.low
    dark = np.array([lit.low - margin - grid.low, grid.high - lit.high - margin])
    return np.where(dark > _WORTH_CUTTING * side, np.floor(dark / grid.voxel) * grid.voxel, 0)
