"""A quick look at what some settings give, on a thin part of the box.

Lines of sight that cross a slab also collect light from outside it, which a solver would explain
with ghosts. So a margin that holds those lines is solved too, and then cut away.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from tomogui.cameras.geometry import line_of_sight
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job, Step, relayed
from tomogui.core.volume import SparseVolume
from tomogui.experiment.loading import Experiment
from tomogui.synthetic.quality import TruthScorer
from tomogui.workflows.reconstruction.checks import check_experiment
from tomogui.workflows.reconstruction.frame import Reconstruction
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

SLAB_VOXELS = 32


def slab_grids(experiment: Experiment) -> tuple[Grid, Grid]:
    """Return the central slab that is cheapest to solve, without its margin and with it."""
    grid = experiment.grid
    size, centre = np.array(grid.size), (grid.low + grid.high) / 2
    sights = np.abs([line_of_sight(camera, centre) for camera in experiment.cameras])
    with np.errstate(all="ignore"):
        # How far along each axis a line of sight moves on its longest way through the box.
        margins = np.nan_to_num(sights * (size / sights).min(axis=1, keepdims=True)).max(axis=0)
    axis = int(np.argmin((SLAB_VOXELS + 2 * margins) / size))

    def around_centre(margin: int) -> Grid:
        skipped = max((size[axis] - SLAB_VOXELS) // 2 - margin, 0)
        faces = grid.low[axis] + np.array([skipped, size[axis] - skipped]) * grid.voxel
        return grid.replace(**{"xyz"[axis]: faces.tolist()})

    return around_centre(0), around_centre(math.ceil(margins[axis]))


class SlabPreview:
    """Runs like a `Reconstruction`. Its residual and correlation are of the whole images."""

    def __init__(self, experiment: Experiment, frame: int) -> None:
        self._slab, solved = slab_grids(experiment)
        self._truth = experiment.read_truth(frame)
        narrowed = experiment.with_settings(volume=solved, truth=None)
        check_experiment(narrowed)
        self._reconstruction = Reconstruction(narrowed, frame)

    def run(self, iterations: int | None = None) -> Job[SolvedFrame]:
        """Reconstruct the slab, or continue it."""
        job = self._reconstruction.run(iterations)
        result = self._cut((yield from relayed(job, self._with_cut_snapshot)))
        if self._truth is None:
            return result
        scores = TruthScorer(self._truth, self._slab).score(result.particles, result.sparse)
        return replace(result, scores=scores)

    def _with_cut_snapshot(self, step: Step) -> Step:
        return replace(step, snapshot=step.snapshot and partial(self._snapshot, step))

    def _snapshot(self, step: Step) -> SolvedFrame:
        assert step.snapshot
        return self._cut(step.snapshot())

    def _cut(self, result: SolvedFrame) -> SolvedFrame:
        slab, sparse = self._slab, result.sparse
        shift = np.rint((slab.low - result.grid.low) / slab.voxel).astype(np.float32)
        positions, fringe = sparse.positions - shift, sparse.reach + 0.5
        shining = ((positions >= -fringe) & (positions < np.add(slab.size, fringe - 1))).all(axis=1)
        return replace(
            result,
            particles=result.particles[slab.contains(result.particles[:, :3])],
            sparse=SparseVolume(slab, positions[shining], sparse.values[shining], sparse.reach),
        )
