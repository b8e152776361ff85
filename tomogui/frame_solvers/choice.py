"""From a solver's settings to what runs it: the one place that tells the kinds apart."""

from collections.abc import Sequence

import numpy as np

from tomogui.core.grid import Grid
from tomogui.core.jobs import Job
from tomogui.core.volume import SparseVolume
from tomogui.frame_solvers import off_grid
from tomogui.frame_solvers.base import FrameInput, FrameSolver, Solution, Workers
from tomogui.projection.pruning import fewest_views
from tomogui.projection.settings import ModelSettings
from tomogui.solvers.admm import ConjugateGradient
from tomogui.solvers.base import Solver, SolverSettings
from tomogui.solvers.mlos import Mlos


def start_solver(
    frame: FrameInput,
    camera_count: int,
    solver: SolverSettings,
    model: ModelSettings,
    workers: Workers | None = None,
) -> FrameSolver:
    """Return the solver for a frame. `camera_count` includes the cameras that are blank.

    With `workers`, a solver that `can_split` shares the volume among them.
    """
    if len(frame.views) < fewest_views(camera_count):
        return _Blank(frame.grid, not isinstance(solver, Solver) or solver.fit_off_grid)
    if not isinstance(solver, Solver):
        return off_grid.ParticleSolver(frame)
    from tomogui.frame_solvers.on_grid import GridSolver
    from tomogui.frame_solvers.split_volume import SplitVolumeSolver

    learns = _model_is_learnt(solver, model)
    on_grid = GridSolver(frame, model, solver, learns)
    if workers and isinstance(solver, ConjugateGradient):
        on_grid = SplitVolumeSolver(frame, model, solver, learns, workers)
    return off_grid.Refitted(on_grid, frame) if solver.fit_off_grid else on_grid


def can_split(solver: SolverSettings) -> bool:
    """Tell whether workers can share one frame's volume."""
    return isinstance(solver, ConjugateGradient)


def needs_optics(solver: SolverSettings, model: ModelSettings) -> bool:
    """Tell whether a solver draws particles with the learnt optics."""
    return not isinstance(solver, Solver) or solver.fit_off_grid or _model_is_learnt(solver, model)


def _model_is_learnt(solver: Solver, model: ModelSettings) -> bool:
    """MLOS is for a look at the calibration as it is, and other pruning is for ideal images."""
    return model.pruning == "threshold" and not isinstance(solver, Mlos)


def estimate_memory(
    sizes: Sequence[tuple[int, int]], grid: Grid, solver: SolverSettings, model: ModelSettings
) -> float:
    """Return the bytes that a solver is expected to need for images of these sizes."""
    if not isinstance(solver, Solver):
        return off_grid.estimate_memory(sizes)
    from tomogui.frame_solvers import on_grid

    return on_grid.estimate_memory(sizes, grid, model, solver)


class _Blank:
    """Stands in where too few cameras show particles."""

    def __init__(self, grid: Grid, has_uncertainty: bool) -> None:
        self._grid, self._has_uncertainty, self.stopped = grid, has_uncertainty, "converged"

    def run(self, iterations: int) -> Job[None]:
        yield from ()

    def volume(self) -> SparseVolume:
        return SparseVolume.of_particles(self._grid, np.zeros((0, 4)))

    def solution(self) -> Solution:
        if not self._has_uncertainty:
            return Solution(np.zeros((0, 4)), self.volume())
        return Solution(
            np.zeros((0, 4)), self.volume(), uncertainty=np.zeros((0, 3)), ghost_share=0
        )
