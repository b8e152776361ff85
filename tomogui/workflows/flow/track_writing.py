"""Writing a tracked block's frame files, with its tracks joined to those of the block before."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

import numpy as np

from tomogui.batch import series
from tomogui.batch.numbering import series_path
from tomogui.batch.series import Failure, Outcome
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding
from tomogui.core.result import Result
from tomogui.experiment.loading import Experiment
from tomogui.formats.frame_file import load_result, write_frame_file
from tomogui.formats.optics_file import LearntRecording
from tomogui.image_model.working_grid import WorkingGrid
from tomogui.tracking import smoothing
from tomogui.tracking.linking import same_particles
from tomogui.workflows.flow.track_blocks import (
    Block,
    TrackedBlock,
    result_of,
)

_NUMBERS_PER_FRAME = 1_000_000  # A block's tracks are numbered from its first frame times this.


@dataclass(frozen=True)
class BlockWriter:
    """Writes blocks into a folder. They must come in order of time."""

    folder: Path
    experiment: Experiment
    learnt: LearntRecording
    dt: float
    damaged: set[int]
    """The frames whose old files are to be set aside, and not replaced."""

    def write(self, block: Block, tracked: TrackedBlock | Failure) -> Iterator[Outcome]:
        """Write a block's frames, one for each outcome that is taken."""
        if isinstance(tracked, Failure):
            yield from (self._failed(frame, tracked.finding) for frame in block.own)
            return
        assert self.learnt.optics
        before = joining_frame(block, self.folder)
        numbers = _track_numbers(block, tracked, before, self.learnt.optics.grid)
        origin = tracked.origin | {"joined_to": join_digest(before)}
        for frame in block.own:
            if frame in tracked.failures:
                yield self._failed(frame, tracked.failures[frame])
                continue
            own = tracked.points[frame].tracks
            result = result_of(tracked, frame, numbers[own], self.experiment, self.learnt, self.dt)
            notes = self._set_aside(frame) if frame in self.damaged else ()
            write_frame_file(result, series_path(self.folder, "frame", frame), origin)
            last = tracked.points[frame - 1].tracks if frame - 1 in tracked.points else own[:0]
            kept = len(np.intersect1d(own, last, assume_unique=True))
            quality = {"particles": len(own), "ghost_share": result.ghost_share or 0.0}
            if result.missed_share is not None:
                quality["missed_share"] = result.missed_share
            quality |= {"kept": kept, "begun": len(own) - kept, "lost": len(last) - kept}
            yield Outcome(frame, "done", quality, (*notes, *result.findings))

    def _failed(self, frame: int, failure: Finding) -> Outcome:
        # What an earlier run left under this name must not pass for this run's result.
        return Outcome(frame, "failed", findings=self._set_aside(frame), failure=failure)

    def _set_aside(self, frame: int) -> tuple[Finding, ...]:
        flaw = "damaged" if frame in self.damaged else "outdated"
        self.damaged.discard(frame)
        return series.set_aside(series_path(self.folder, "frame", frame), flaw)


def joining_frame(block: Block, folder: Path) -> Result | None:
    """Return the last frame before a block that it tracks too, and that the folder has."""
    for frame in reversed(block.shared):
        with suppress(TomoguiError):
            result = load_result(series_path(folder, "frame", frame))
            if result.track is not None:
                return result
    return None


def join_digest(before: Result | None) -> str:
    """Return what tells later whether a block was joined to this very frame."""
    if before is None or before.track is None:
        return ""
    return sha256(before.track.tobytes() + before.particles.tobytes()).hexdigest()


def _track_numbers(
    block: Block, tracked: TrackedBlock, before: Result | None, grid: WorkingGrid
) -> Array:
    """Return the folder's number for each of a block's tracks: an earlier one's, or a new one."""
    used = np.unique(np.concatenate([own.tracks for own in tracked.points.values()]))
    numbers = np.zeros(used.max(initial=0) + 1, np.int64)
    numbers[used] = block.own.start * _NUMBERS_PER_FRAME + np.arange(len(used))
    if before is not None and before.track is not None:
        shared = tracked.points[before.frame]
        places = grid.low + shared.points[:, smoothing.POSITION] * grid.voxel
        own, other = same_particles(places / grid.edges, before.particles[:, :3] / grid.edges)
        numbers[shared.tracks[own]] = before.track[other]
    return numbers
