"""The true times of frames, from the tracks: a frame may have been dropped, repeated or late.

In such a step all particles go further along their own paths, or less far, than in the steps on
both sides. A flow that pulses does so too, but its speed then differs between all steps.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.nearest import nearest
from tomogui.tracking.detections import Detections
from tomogui.tracking.surroundings import local_flow
from tomogui.tracking.tuning import TUNING

_TOLERANCE = 0.1  # of an interval: how well a step is measured against its neighbours
_CLEARLY = 0.6  # of the gaps that another explanation leaves
_SLOWEST = 0.3  # voxels in an interval, below which the noise hides the time


class _Step(NamedTuple):
    """The links from one frame to the next that was measured."""

    frames: tuple[int, int]
    interval: float
    origins: Array
    velocities: Array

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self.velocities, axis=1).sum()) / max(len(self.origins), 1)


def true_intervals(
    found: dict[int, Detections], times: dict[int, float]
) -> dict[tuple[int, int], float]:
    """Return the intervals between those pairs of frames whose `times` are wrong."""
    steps = [_step(found, times, pair) for pair in pairwise(sorted(found))]
    steps = [step for step in steps if step.interval <= TUNING.longest_step]
    if len(steps) <= TUNING.mature:
        return {}
    speeds, counts = np.transpose([(step.speed, len(step.origins)) for step in steps])
    starts = np.clip(np.arange(len(steps)) - 2, 0, max(len(steps) - 5, 0))
    usual = np.array([np.median(speeds[start : start + 5]) for start in starts]) + 1e-9
    changes = np.sort(np.abs(np.diff(speeds)) / usual[1:])
    unsteadiness = max(
        changes[(len(changes) - 1) // 2], np.abs(np.diff(usual)).mean() / usual.mean()
    )
    tolerance = _TOLERANCE + 4 * unsteadiness
    is_steady = (abs(speeds / usual - 1) < tolerance) & (counts > 0.6 * np.median(counts))
    steady = np.flatnonzero(is_steady & (counts >= TUNING.neighbours))
    # Where steps differ by half anyway, any interval would be near enough to a whole one, or none.
    if 2 * len(steady) <= len(steps) or tolerance > 0.5:
        return {}
    intervals = {}
    for index in np.flatnonzero(~is_steady & (usual > _SLOWEST)):
        step, near = steps[index], steady[abs(steady - index) < TUNING.history]
        guides = [*near[near < index][-1:], *near[near > index][:1]]
        told = np.array([_interval_by(steps[guide], step, found) for guide in guides])
        if not (len(told) and np.ptp(told) < tolerance * max(told.mean(), 1)):
            continue
        interval = float(told.mean())
        if abs(interval - round(interval)) < tolerance * max(interval, 1):
            interval = round(interval)
        if abs(interval - step.interval) > _TOLERANCE:
            intervals[step.frames] = interval
    return intervals


def retimed(times: dict[int, float], intervals: dict[tuple[int, int], float]) -> dict[int, float]:
    """Return the times with these intervals. A frame that repeats another has that one's time.

    But if an exposure is missing after it, it stands for that one.
    """
    result = dict(times)
    for (first, last), interval in intervals.items():
        change = interval - (times[last] - times[first])
        for frame in times:
            if frame >= last:
                result[frame] += change
            elif frame > first:
                result[frame] = result[first]
    for before, frame, after in zip(times, list(times)[1:], list(times)[2:], strict=False):
        if result[frame] == result[before] and result[after] - result[frame] >= 2:
            result[frame] += 1
    return result


def _step(found: dict[int, Detections], times: dict[int, float], frames: tuple[int, int]) -> _Step:
    before, after = (found[frame] for frame in frames)
    rows, is_linked = before.rows_of(after.tracks)
    linked = np.flatnonzero(is_linked & ~after.is_decoy & (after.evidence > TUNING.sure))
    origins, interval = before.positions[rows[linked]], times[frames[1]] - times[frames[0]]
    return _Step(frames, interval, origins, (after.positions[linked] - origins) / interval)


def _interval_by(guide: _Step, step: _Step, found: dict[int, Detections]) -> float:
    """Return for how long the guide's flow must carry a step's first particles to meet its last."""
    before, after = (found[frame][~found[frame].is_decoy] for frame in step.frames)
    if not (len(before) and len(after)):
        return step.interval
    places, flow = guide.origins + guide.interval * guide.velocities, guide.velocities
    if guide.frames > step.frames:  # A later one carries the last particles back.
        before, after, places, flow = after, before, guide.origins, -flow
    probes = before.positions[before.light >= np.median(before.light)]
    probes = probes[:: len(probes) // (4 * TUNING.probes) + 1]
    velocities = local_flow(places, flow, probes)[0]
    speeds = np.linalg.norm(velocities, axis=1)
    fast = np.argsort(-speeds)[: TUNING.probes // 2]  # Beside a jet, most of the fluid is still.
    probes, velocities = probes[fast], velocities[fast]

    def gaps(moves: Array) -> tuple[Array, Array]:
        """Return the gaps that `[trial, probe, axis]` moves leave, and their median lengths."""
        ends = probes + moves
        partners = nearest(after.positions, ends.reshape(-1, 3), 1)[1].reshape(ends.shape[:-1])
        left = after.positions[partners] - ends
        return left, np.median(np.linalg.norm(left, axis=2), axis=1)

    count = int(np.clip(TUNING.longest_step * np.median(speeds[fast]), 40, 200))
    trials = np.linspace(0, TUNING.longest_step, count)  # about a voxel apart
    left, misses = gaps(np.multiply.outer(trials, velocities))
    along = (left[misses.argmin()] * velocities).sum(axis=1) / (speeds[fast] ** 2 + 1e-9)
    interval = float(trials[misses.argmin()] + np.median(along))
    # The other explanations: nothing happened, or a pulse pushed all particles alike.
    plain = step.interval * velocities
    pushed = plain + (interval - step.interval) * velocities.mean(axis=0)
    by_time, by_nothing, by_pulse = gaps(np.array([interval * velocities, plain, pushed]))[1]
    # In a uniform flow the two are the same, and only whole intervals speak for the clock.
    is_whole = abs(interval - round(interval)) < _TOLERANCE * max(interval, 1)
    leeway = 1.2 * max(interval, 1) if is_whole else _CLEARLY
    return interval if by_time < min(_CLEARLY * by_nothing, leeway * by_pulse) else step.interval
