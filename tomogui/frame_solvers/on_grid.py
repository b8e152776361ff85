"""One frame solved on the grid, by any model and any solver but `auto`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Flags, Floats
from tomogui.core.blas import one_blas_thread
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job, Step, relayed
from tomogui.core.volume import SparseVolume
from tomogui.frame_solvers.base import FrameInput, Solution
from tomogui.frame_solvers.grid_model import GridModel, learnt_model
from tomogui.frame_solvers.judging import JudgedPeaks, judge_peaks
from tomogui.image_model.model import Optics
from tomogui.particles.peaks import peaks_of
from tomogui.particles.recording import learn_optics
from tomogui.projection.models import MODELS
from tomogui.projection.sensors import SensorOperator
from tomogui.projection.settings import ModelSettings
from tomogui.projection.support import lines_of_sight, peak_of
from tomogui.solvers.admm import Admm, AdmmL1
from tomogui.solvers.base import Problem, Solver
from tomogui.solvers.cholesky import require_factor
from tomogui.solvers.row_action import STORED_ROW_BYTES, Art, Mart
from tomogui.solvers.run import Run
from tomogui.solvers.unknowns import Unknowns
from tomogui.solvers.vectors import dot

_BYTES_PER_PIXEL = 60
_SPARSE_SHARE = 0.003  # of the nodes survive pruning in a sparse image; 0.03 at 0.05 ppp
_QUICKLY_PRUNED = 2**24  # voxels
_FAINTEST_CANDIDATE = 0.05  # of a typical particle
_GRID_ERROR = 0.1  # the share of a spot that positions on the grid cannot draw
_STRAY_LIGHT = 0.045  # of a peak: that error in the dark pixels beside a spot

_DIVERGED = FindingKind(
    "diverged",
    "The solver '{solver}' diverged, so the result is empty. Lower its relaxation, or set its "
    "step_rule to 'armijo'.",
)
_PRUNED_TOO_MUCH = FindingKind(
    "pruned_too_much",
    "Exact pruning left most of the light unexplained. It is for images without background "
    "noise; choose 'threshold' pruning for others.",
)


class KeptColumns(NamedTuple):
    """The columns that pruning has kept."""

    operator: SensorOperator
    reached: Flags
    """The rows that any of them lights."""
    total: int
    shared: Unknowns | None = None
    """What holds them, if not the operator."""


class GridSolver:
    """Prunes when it first runs, and goes on from where it stopped in each later run."""

    def __init__(
        self, frame: FrameInput, model: ModelSettings, solver: Solver, learns: bool = False
    ) -> None:
        """If it `learns`, the model takes the optics of the recording, or else of this frame."""
        self._frame, self._views, self._grid = frame, frame.views, frame.grid
        self._model, self._solver, self._learns = model, solver, learns
        self._optics: Optics | None = None
        self._judged: JudgedPeaks | None = None
        self._run: Run | None = None
        self._reached_share = 1.0
        self.stopped = ""
        """`iterations`, `converged` or `diverged`; empty before the end of a run."""
        self.measured: dict[str, object] = {}
        """What was found on the way, for the record."""

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What the user should know about the result so far."""
        if self.stopped == "diverged":
            return (_DIVERGED(solver=self._solver.name),)
        is_lit = all(view.brightness for view in self._views)
        if self._run and is_lit and self._reached_share < 0.25 and self._model.pruning == "exact":
            return (_PRUNED_TOO_MUCH(),)
        return ()

    def run(self, iterations: int | None = None) -> Job[None]:
        """Do up to that many more iterations. Each gives a step with metrics."""
        self.stopped, self._judged = "", None
        if self._run is None:
            self._run = Run(self._solver, (yield from self._pose()))
        job = self._run.iterate(self._solver.iterations if iterations is None else iterations)
        stopped = yield from relayed(job, self._over_all_pixels)
        if self._optics and stopped != "diverged" and not self._solver.fit_off_grid:
            peaks = peaks_of(self._with_margins(), _FAINTEST_CANDIDATE)
            judging = judge_peaks(self._frame, peaks)
            self._judged = yield from relayed(judging, lambda _: Step("Judging"), one_blas_thread)
        self.stopped = stopped

    def volume(self) -> SparseVolume:
        """Return the estimate, in counts per view. Call it after a step with metrics, or a run."""
        volume = self._with_margins()
        if self._optics is None:
            return volume
        inside = (
            (volume.positions > -0.5) & (volume.positions < np.add(self._grid.size, -0.5))
        ).all(axis=1)
        return replace(volume, positions=volume.positions[inside], values=volume.values[inside])

    def solution(self) -> Solution:
        """Return the volume, and its peaks as the particles."""
        if judged := self._judged:
            return Solution(
                judged.particles,
                self.volume(),
                self.reprojected(),
                self.measured,
                self.findings + judged.findings,
                ghost_share=judged.ghost_share,
                missed_share=judged.missed_share,
            )
        whole = self._with_margins()
        # Peaks are costly on a large support, so a snapshot takes the brightest points alone.
        particles = peaks_of(whole if self.stopped else _brightest(whole))
        particles = particles[self._grid.contains(particles[:, :3])]
        return Solution(particles, self.volume(), self.reprojected(), self.measured, self.findings)

    def reprojected(self) -> list[Floats]:
        """Return A x as each camera's image, in counts."""
        if self._run is None:
            return [np.zeros_like(view.light) for view in self._views]
        estimate, unit = self._run.estimate, np.float32(self._run.problem.pixel_unit)
        assert isinstance(estimate.operator, SensorOperator)
        return estimate.operator.images(estimate.projected * unit)

    def _with_margins(self) -> SparseVolume:
        reach = MODELS[self._model.name].blob_reach
        if self._run is None:
            return SparseVolume(self._grid, np.zeros((0, 3), "f4"), np.zeros(0, "f4"), reach)
        points, values = self._lit_points(self._run)
        return SparseVolume(
            self._grid, points, values * np.float32(self._run.problem.x_unit), reach
        )

    def _lit_points(self, run: Run) -> tuple[Floats, Floats]:
        assert isinstance(run.estimate.operator, SensorOperator)
        return run.estimate.operator.lit_points(run.estimate.x)

    def _columns(self, model: GridModel) -> Job[KeptColumns]:
        operator = yield from model.operator(column_bytes(self._model, self._solver))
        return KeptColumns(operator, operator.reached_rows(), operator.shape[1])

    def _pose(self) -> Job[Problem]:
        model = GridModel(self._frame.cameras, self._views, self._grid, self._model)
        if isinstance(self._solver, Admm | AdmmL1) and self._grid.count > _QUICKLY_PRUNED:
            yield from self._try_factor(model)
        if self._learns:
            frame = self._frame
            if frame.optics is None:
                learning = learn_optics(frame.cameras, [frame.views], frame.grid)
                optics = yield from relayed(learning, within=one_blas_thread)
                self._frame = frame._replace(optics=optics)
            model = learnt_model(self._frame, self._model)
        views, optics = model.views, model.optics
        operator, reached, count, shared = yield from self._columns(model)
        self._optics = optics
        yield Step("Building the model")
        unit = float(np.mean([peak_of(view) for view in views]))
        unit = unit or max(float(np.abs(view.light).max()) for view in views) or 1.0
        pixels = np.concatenate([view.light.ravel() for view in views], dtype=np.float32)
        pixels /= unit
        # Rows that no column reaches are dropped: no x changes their misfit.
        everything = dot(pixels, pixels)
        pixels *= reached
        self._reached_share = dot(pixels, pixels) / everything if everything else 1.0
        counts = [int(np.count_nonzero(image)) for image in operator.images(reached)]
        variance = sum(view.noise**2 * count for view, count in zip(views, counts, strict=True))
        saturated = np.flatnonzero(np.concatenate([view.saturated.ravel() for view in views]))
        self.measured = {"positions": count, "pixels": sum(counts)}
        noise = math.sqrt(variance / max(sum(counts), 1)) / unit
        misfit, shot_noise = variance / unit**2, optics.shot_noise / unit if optics else 0.0
        variances = None
        if optics:
            variances = _relative_variances(pixels, reached, noise, shot_noise, optics.model_error)
            misfit += shot_noise * max(float(pixels.sum(dtype=float)), 0)
            misfit += (optics.model_error**2 + _GRID_ERROR**2) * dot(pixels, pixels)
        return Problem(
            operator,
            pixels,
            pixel_unit=unit,
            noise=noise,
            misfit=math.sqrt(misfit),
            saturated=saturated if len(saturated) else None,
            sparse=True,
            lines_of_sight=partial(lines_of_sight, operator, views, unit),
            floor=noise**2 / shot_noise if shot_noise else 0.0,
            variances=variances,
            shared_unknowns=shared,
            shared_columns=count if shared else 0,
        )

    def _try_factor(self, model: GridModel) -> Job[None]:
        """Refuse early if the middle of the box alone needs too large a Cholesky factor.

        Lit pixels alone do not tell, since their light may come from outside the box.
        """
        for parts in (8, 3):
            middle = replace(model, grid=_middle(self._grid, parts))
            job = middle.operator(column_bytes(self._model, self._solver))
            operator = yield from relayed(job, lambda _: Step("Sizing the factor"))
            rows = np.count_nonzero(operator.reached_rows())
            require_factor(min(int(rows), operator.shape[1]), 4, self._solver.name)

    def _over_all_pixels(self, step: Step) -> Step:
        """Count the light in the dropped rows as unexplained."""
        if not step.metrics:
            return step
        metrics, share = dict(step.metrics), self._reached_share
        metrics["residual"] = math.sqrt(max(1 - share, 0) + share * metrics["residual"] ** 2)
        metrics["correlation"] *= math.sqrt(share)
        return replace(step, metrics=metrics)


def estimate_memory(
    sizes: Sequence[tuple[int, int]], grid: Grid, model: ModelSettings, solver: Solver
) -> float:
    """Return the bytes that sparse images need. Pruning checks again, once it knows the images."""
    share = 1.0 if model.pruning == "none" else _SPARSE_SHARE
    columns = share * grid.count * MODELS[model.name].subdivision ** 3
    rows = STORED_ROW_BYTES if isinstance(solver, Art | Mart) else 0
    pixels = sum(width * height for width, height in sizes)
    return columns * column_bytes(model, solver) + pixels * _BYTES_PER_PIXEL + rows


def _relative_variances(
    pixels: Floats, reached: Flags, noise: float, shot_noise: float, model_error: float
) -> Floats:
    """Return `auto`'s law of the variance at each pixel's light, over its mean. A peak is 1."""
    light, error = np.maximum(pixels, 0), model_error**2 + _GRID_ERROR**2
    variances = noise**2 + _STRAY_LIGHT**2 + light * (shot_noise + error * light)
    return np.asarray(variances / (variances[reached].mean() if reached.any() else 1), np.float32)


def _brightest(volume: SparseVolume, most: int = 300_000) -> SparseVolume:
    if len(volume.values) <= most:
        return volume
    sample = volume.values[:: len(volume.values) // 50_000]
    kept = volume.values > np.quantile(sample, 1 - most / len(volume.values))
    return replace(volume, positions=volume.positions[kept], values=volume.values[kept])


def _middle(grid: Grid, parts: int) -> Grid:
    """Return the central voxels of a grid: one of `parts` along each axis."""
    size = np.array(grid.size)
    kept = -(-size // parts)
    low = grid.low + (size - kept) // 2 * grid.voxel
    x, y, z = np.transpose([low, low + kept * grid.voxel]).tolist()
    return grid.replace(x=x, y=y, z=z)


def column_bytes(model: ModelSettings, solver: Solver) -> int:
    """Return the memory that a position takes, at the peak."""
    return MODELS[model.name].column_bytes + 4 * solver.vectors
