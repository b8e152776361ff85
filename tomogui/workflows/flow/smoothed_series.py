"""What `import-tracks` and `smooth` share: measured positions, smoothed block by block."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from tomogui.batch.series import Failure, Outcome, ResultStep, Series
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.core.result import Result
from tomogui.core.volume import SparseVolume
from tomogui.formats.frame_file import write_frame_file
from tomogui.tracking.smoothing import smooth_table

_OVERLAP = 5  # frames on either side of a block, beyond which a position tells next to nothing
_BLOCK_ROWS, _SHORTEST_BLOCK, _LONGEST_BLOCK = 800_000, 10, 90
_ROWS_PER_STEP = 250_000


class SmoothedSeries(Series):
    """Tracked frames whose motion is worked out anew from their `measured_position`."""

    noun: ClassVar[str] = "frame"
    stem: ClassVar[str] = "frame"

    def __init__(
        self, numbers: Sequence[int], rows_per_frame: int, dt: float, strength: float
    ) -> None:
        self.numbers, self.dt, self.strength = list(numbers), dt, strength
        fitting = _BLOCK_ROWS // max(rows_per_frame, 1) - 2 * _OVERLAP
        self._length = int(np.clip(fitting, _SHORTEST_BLOCK, _LONGEST_BLOCK))
        self._places = {number: place for place, number in enumerate(numbers)}

    @abstractmethod
    def measured(self, number: int) -> tuple[Result, Mapping[str, Any]]:
        """Return a frame with its `track`, `measured_position` and `time`, and its new origin."""

    def blocks(self, numbers: Sequence[int]) -> Sequence[Sequence[int]]:
        return [numbers[at : at + self._length] for at in range(0, len(numbers), self._length)]

    def around(self, number: int) -> Sequence[int]:
        """Return the frames that are smoothed together with one."""
        first = self._places[number] // self._length * self._length
        return self.numbers[max(first - _OVERLAP, 0) : first + self._length + _OVERLAP]

    def computing(self, numbers: Sequence[int]) -> Job[None]:
        frames, origins = {}, {}
        for number in self.around(numbers[0]):
            yield Step(f"Reading frame {number}")
            try:
                frames[number], origins[number] = self.measured(number)
            except TomoguiError as error:
                if number in numbers:
                    yield ResultStep("", number=number, result=Failure(error.finding))
        if not frames:
            return
        is_due = [number in numbers for number in frames]
        motion = yield from self._motion(list(frames.values()), is_due)
        for number in compress(frames, is_due):
            own, motion = np.split(motion, [len(frames[number].particles)])
            result = _moving(frames[number], own), origins[number]
            yield ResultStep("", number=number, result=result)

    def save(self, number: int, computed: tuple[Result, Mapping[str, Any]], path: Path) -> Outcome:
        frame, origin = computed
        write_frame_file(frame, path, origin)
        return Outcome(number, "done", {"particles": len(frame.particles)}, frame.findings)

    def _motion(self, frames: Sequence[Result], is_due: Sequence[bool]) -> Job[Any]:
        """Return `[row, field, axis]`: position, velocity, acceleration, and their deviations.

        The rows are those of the frames that are due.
        """
        counts = [len(frame.particles) for frame in frames]
        track, measured = (
            np.concatenate([getattr(frame, name) for frame in frames])
            for name in ("track", "measured_position")
        )
        errors = [frame.uncertainty for frame in frames if frame.uncertainty is not None]
        variances = np.concatenate(errors) ** 2 if len(errors) == len(frames) else None
        times = np.array([frame.time for frame in frames], float)
        # Where only every tenth frame is there, the smoother's unit of time is ten frames.
        step = float(np.median(np.diff(times))) if len(times) > 1 else self.dt
        step = self.dt * max(round(step / self.dt), 1)
        intervals = np.repeat(np.round(times / step, 9), counts)
        scales = step ** -np.arange(3.0)[:, None]
        is_kept, parts = np.repeat(is_due, counts), len(track) // _ROWS_PER_STEP + 1
        part_of = (np.unique(track, return_inverse=True)[1] % parts).astype(np.uint16)
        motion = np.empty((np.count_nonzero(is_kept), 6, 3))
        for part in range(parts if len(track) else 0):
            yield Step("Smoothing the tracks", part, parts)
            rows = np.flatnonzero(part_of == part)
            given = None if variances is None else variances[rows]
            smoothed = smooth_table(
                track[rows], intervals[rows], measured[rows], given, self.strength
            )
            kept, places = is_kept[rows], part_of[is_kept] == part
            motion[places, :3] = np.stack(smoothed[:3], axis=1)[kept] * scales
            motion[places, 3:] = np.sqrt(np.stack(smoothed[3:6], axis=1)[kept]) * scales
            del smoothed
        return motion


def _moving(frame: Result, motion: Any) -> Result:
    """Return a frame with this motion, and without the particles that are on no track."""
    assert frame.track is not None and frame.measured_position is not None
    kept = np.isfinite(motion[:, :2]).all(axis=(1, 2))
    position, velocity, acceleration, *errors = motion[kept].swapaxes(0, 1)
    particles = np.column_stack([position, frame.particles[kept, 3]])
    return replace(
        frame,
        particles=particles,
        sparse=SparseVolume.of_particles(frame.grid, particles),
        track=frame.track[kept],
        measured_position=frame.measured_position[kept],
        velocity=velocity,
        acceleration=acceleration,
        uncertainty=errors[0],
        velocity_uncertainty=errors[1],
        acceleration_uncertainty=errors[2],
    )
