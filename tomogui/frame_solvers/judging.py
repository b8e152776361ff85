"""Which peaks of a volume are particles, and how good they are, by `auto`'s model of the images.

A volume explains noise, and each particle's uneven brightness between cameras, with faint peaks
that are as bright as the faintest particles. No threshold parts the two. So the peaks compete for
the light under the measured noise, with their places held, and those that lose it are dropped.
"""

from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.findings import Finding
from tomogui.core.jobs import Job
from tomogui.frame_solvers.base import FrameInput
from tomogui.particles.neighbours import brightest_neighbours
from tomogui.particles.recording import start_schedule
from tomogui.particles.tuning import TUNING
from tomogui.particles.verdict import MANY_GHOSTS, MANY_MISSED, judge

_SAME_PARTICLE = 1.0  # voxels
_CAUSE = "The grid limits the result: choose the solver 'auto', or set fit_off_grid."


@dataclass(frozen=True, eq=False)
class JudgedPeaks:
    """The peaks that the images need, as the solver placed them."""

    particles: Doubles
    ghost_share: float | None = None
    missed_share: float | None = None
    findings: tuple[Finding, ...] = ()


def judge_peaks(frame: FrameInput, peaks: Doubles) -> Job[JudgedPeaks]:
    """Drop the (N, 4) peaks that the images do not need, and estimate the errors of the rest.

    For that estimate alone, the particles are then set free and joined by those that were missed.
    """
    if not len(peaks):
        return JudgedPeaks(peaks)
    schedule = start_schedule(*frame)
    kept = yield from schedule.select(peaks)
    peaks, fit = peaks[kept], schedule.fit
    peaks = peaks[frame.grid.contains(peaks[:, :3])]
    if not len(peaks):
        return JudgedPeaks(peaks)
    yield from schedule.later_pass()
    verdict = judge(fit)
    found, ours = fit.rows.positions[verdict.kept], fit.optics.grid.to_voxels(peaks[:, :3])
    real = _confirmed(found, ours) * (1 - verdict.ghost_share)
    everything = len(found) * (1 - verdict.ghost_share) / max(1 - verdict.missed_share, 1e-9)
    ghosts, missed = 1 - real / len(peaks), 1 - real / max(everything, 1e-9)
    findings = verdict.findings
    if not findings and max(ghosts, missed / 2) > TUNING.most_lost:
        kind = MANY_GHOSTS if ghosts > TUNING.most_lost else MANY_MISSED
        findings = (kind(limit=TUNING.most_lost, share=missed, cause=_CAUSE),)
    return JudgedPeaks(peaks, ghosts, missed, findings)


def _confirmed(found: Array, ours: Array) -> int:
    """Count the `found` particles that have one of `ours` at their place."""
    is_found = np.r_[np.ones(len(found)), np.zeros(len(ours))]
    nearest = brightest_neighbours(np.vstack([found, ours]), is_found, _SAME_PARTICLE)[len(found) :]
    return len(np.unique(nearest[nearest < len(found)]))
