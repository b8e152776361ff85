"""The solver `auto`: particles fitted off the grid, alone or after a solver on it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Doubles, Flags
from tomogui.core.blas import one_blas_thread
from tomogui.core.findings import FindingKind
from tomogui.core.jobs import Job
from tomogui.core.volume import SparseVolume
from tomogui.frame_solvers.base import FrameInput, FrameSolver, Solution
from tomogui.particles.peaks import peaks_of
from tomogui.particles.recording import is_calibrated, learnt_optics, start_schedule
from tomogui.particles.verdict import describe_fit, judge

_BYTES_PER_PIXEL = 130
_REFITTING_STEPS = 1000
_FEW_REJECTED = 0.05
_CUT_SHORT = FindingKind(
    "search_cut_short",
    "The search reached its limit of iterations while many particles were ghosts or missing. "
    "Allow more iterations.",
)


class ParticleSolver:
    """Finds the particles of one frame. With `start`, it only fits those (N, 4) particles."""

    def __init__(self, frame: FrameInput, start: Doubles | None = None) -> None:
        self._frame, self._has_decoys = frame, start is None
        with one_blas_thread():
            self._schedule = schedule = start_schedule(*frame)
        self._steps = schedule.search() if start is None else schedule.refit(start)
        self.stopped = ""

    def run(self, iterations: int) -> Job[None]:
        """Do up to that many more iterations; each gives a step with metrics."""
        self.stopped = ""
        while iterations:
            with one_blas_thread():
                step = next(self._steps, None)
            if step is None:
                # Further runs go on polishing.
                self.stopped, self._steps = self._schedule.stopped.value, self._schedule.polish()
                return
            iterations -= bool(step.metrics)
            yield step
        self.stopped = "iterations"

    def volume(self) -> SparseVolume:
        """Return the particles as blobs, before ghosts are rejected."""
        fit = self._schedule.fit
        return SparseVolume.of_particles(
            self._frame.grid, self._rows(fit.in_box() & ~fit.rows.is_decoy)
        )

    def solution(self) -> Solution:
        """Return the particles in the box that enough cameras see, less the likely ghosts."""
        fit, grid = self._schedule.fit, self._frame.grid
        with one_blas_thread():
            verdict = judge(fit) if self.stopped else None
        kept = verdict.kept if verdict else fit.in_box() & ~fit.rows.is_decoy
        particles, images = self._rows(kept), fit.images
        drawn = [
            images.sensor(images.model, c) * np.float32(images.unit)
            for c in range(len(images.shapes))
        ]
        optics = self._frame.optics or learnt_optics(self._schedule)
        measured = describe_fit(fit) | {"passes": self._schedule.passes}
        solution = Solution(
            particles, SparseVolume.of_particles(grid, particles), drawn, measured, optics=optics
        )
        if verdict is None:
            return solution
        is_sound = (
            len(particles) > 0 and verdict.rejected_share < _FEW_REJECTED and not verdict.findings
        )
        findings = verdict.findings
        if findings and self.stopped == "iterations":
            findings = (_CUT_SHORT(),)
        return replace(
            solution,
            measured=measured | {"rejected_share": verdict.rejected_share},
            findings=findings,
            uncertainty=verdict.uncertainty[kept],
            ghost_share=verdict.ghost_share if self._has_decoys else None,
            missed_share=verdict.missed_share if self._has_decoys else None,
            explains_disparity=is_calibrated(optics) and is_sound,
        )

    def _rows(self, chosen: Flags) -> Doubles:
        fit = self._schedule.fit
        points = fit.optics.grid.to_world(fit.rows.positions[chosen])
        return np.column_stack([points, fit.rows.light[chosen] * fit.images.unit])


class Refitted:
    """Runs a solver on the grid, and then fits the peaks of its volume as particles."""

    def __init__(self, on_grid: FrameSolver, frame: FrameInput) -> None:
        self._on_grid, self._frame = on_grid, frame
        self._latest, self.stopped = on_grid, ""

    def run(self, iterations: int) -> Job[None]:
        """Do up to that many more iterations on the grid, and fit anew."""
        self._latest, self.stopped = self._on_grid, ""
        yield from self._on_grid.run(iterations)
        if self._on_grid.stopped != "diverged":
            self._latest = ParticleSolver(self._frame, peaks_of(self._on_grid.volume()))
            yield from self._latest.run(_REFITTING_STEPS)
        self.stopped = self._on_grid.stopped

    def volume(self) -> SparseVolume:
        """Return the estimate of the stage that ran last."""
        return self._latest.volume()

    def solution(self) -> Solution:
        """Return the solution of the stage that ran last."""
        return self._latest.solution()


def estimate_memory(sizes: Sequence[tuple[int, int]]) -> float:
    """Return the bytes that a densely seeded frame needs."""
    width, height = np.max(sizes, axis=0)
    return _BYTES_PER_PIXEL * len(sizes) * float(width) * float(height)
