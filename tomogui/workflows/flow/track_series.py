"""The files of a tracking run: which blocks are due, and how their tracks are joined."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from tomogui.batch.numbering import series_files, series_path
from tomogui.batch.recipes import Recipe, recipe_change, recipe_of
from tomogui.batch.series import Failure, Outcome, OutdatedError, ResultStep, SupersededError
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding
from tomogui.core.jobs import Job
from tomogui.core.result import Result
from tomogui.experiment.findings import dt_finding
from tomogui.experiment.loading import Experiment
from tomogui.formats.frame_file import load_result, read_summary, write_frame_file
from tomogui.image_model.working_grid import WorkingGrid
from tomogui.tracking import kalman
from tomogui.tracking.linking import same_particles
from tomogui.workflows.flow.track_blocks import (
    Block,
    TrackedBlock,
    blocks_of,
    result_of,
    tracking_block,
)
from tomogui.workflows.reconstruction.frame_series import FrameSeries
from tomogui.workflows.reconstruction.learning import identity, learning
from tomogui.workflows.reconstruction.origin import Origins
from tomogui.workflows.reconstruction.stored_outcomes import track_counts

_NUMBERS_PER_FRAME = 1_000_000  # A block's tracks are numbered from its first frame times this.


class TrackSeries(FrameSeries):
    """Blocks of time. Each takes its tracks' numbers from the files of the one before."""

    saves_in_order: ClassVar[bool] = True

    def __init__(
        self, experiment: Experiment, frames: range, dt: float, folder: Path, overwrite: bool
    ) -> None:
        super().__init__(experiment, Origins(experiment, with_solver=False), folder, overwrite)
        self._frames, self._dt = frames, dt
        self._blocks = blocks_of(frames, experiment.settings.double_frame)
        self._block_of = {frame: block for block in self._blocks for frame in block.own}
        self.numbers = list(self._block_of)
        self._origins: dict[Block, Mapping[str, Any]] = {}  # of files that were found up to date
        self._changed: set[Block] = set()
        self._joined: tuple[Mapping[str, Any], Array, str, float] | None = None

    def recipe(self) -> Recipe:
        return self.origins.recipe(self._dt, from_tracks=True)

    def blocks(self, numbers: Sequence[int]) -> Sequence[Sequence[int]]:
        return [block.own for block in self._blocks]

    def examining(self) -> Job[Sequence[Finding]]:
        self._refuse_to_cut_tracks()
        found = yield from super().examining()
        is_given = self._dt != self.experiment.settings.dt  # The diagnosis knows the file's.
        return [*found, *filter(None, [dt_finding(self.experiment, self._dt)] * is_given)]

    def inspect(self, number: int, path: Path) -> Outcome:
        summary, block = read_summary(path), self._block_of[number]
        if summary.origin != self._origins.get(block):
            change, completes = self._change_since(summary.origin, block)
            # Files of one block differ if a run was killed while it replaced them.
            if change or block in self._origins:
                self._changed.add(block)
            if change:
                error = SupersededError if completes else OutdatedError
                raise error(f"{path} was made with other input or settings: {change}.")
            self._origins[block] = summary.origin
        return Outcome(number, "kept", summary.quality, summary.findings)

    def due(self, numbers: Sequence[int], finished: Collection[int]) -> list[Sequence[int]]:
        due: list[Sequence[int]] = []
        follows_a_change = follows_a_due_one = False
        for block in self._blocks:
            is_changed = block in self._changed or not (follows_a_due_one or self._is_joined(block))
            follows_a_change = is_changed or (follows_a_change and block.has_predecessor)
            follows_a_due_one = follows_a_change or not all(n in finished for n in block.own)
            due += [block.own] * follows_a_due_one
        self._origins.clear()  # The workers need none of them.
        return due

    def due_after(self, computed: Sequence[Sequence[int]]) -> list[Sequence[int]]:
        """Return the blocks from the first on whose predecessor came out otherwise than before."""
        redone = {self._block_of[own[0]] for own in computed}
        for index, (before, block) in enumerate(pairwise(self._blocks), 1):
            if before in redone and block not in redone and not self._is_joined(block):
                return [later.own for later in self._blocks[index:]]
        return []

    def preparing(self) -> Job[None]:
        self.learnt = yield from learning(self.experiment, self.learnt)
        if self.learnt.optics is None:
            causes = "".join(f"{each.message} " for each in self.faults)
            remedy = "Check the images, the crop and the mask."
            raise TomoguiError(f"No frame shows particles to track. {causes}{remedy}")

    def computing(self, numbers: Sequence[int]) -> Job[None]:
        block = self._block_of[numbers[0]]
        origin = self.origins.of(*block.read) | {"sample": identity(self.learnt)}
        tracked = yield from tracking_block(self.experiment, self.learnt, block, self._dt)
        origin["track"] = self._plan(block) | {"failed": sorted(tracked.failures)}
        for frame in block.own:
            failure = tracked.failures.get(frame)
            result = Failure(failure) if failure else (tracked, origin)
            yield ResultStep("", number=frame, result=result)

    def save(
        self, number: int, computed: tuple[TrackedBlock, dict[str, Any]], path: Path
    ) -> Outcome:
        assert self.learnt.optics
        (tracked, origin), block = computed, self._block_of[number]
        if not self._joined or self._joined[0] is not origin:
            before = _joining_frame(block, self.folder)
            numbers = _track_numbers(block, tracked, before, self.learnt.optics.grid)
            lead = 0.0
            if before and before.instant:
                lead = before.instant.intervals - tracked.times[before.frame]
            self._joined = origin, numbers, _join_digest(before), lead
        _, numbers, digest, lead = self._joined
        own = tracked.points[number].tracks
        result = result_of(
            tracked, number, numbers[own], self.experiment, self.learnt, self._dt, lead
        )
        write_frame_file(result, path, origin | {"joined_to": digest})
        last = tracked.points[number - 1].tracks if number - 1 in tracked.points else own[:0]
        counts = track_counts(last, own)
        return Outcome(number, "done", {**read_summary(path).quality, **counts}, result.findings)

    def _change_since(self, origin: Mapping[str, Any], block: Block) -> tuple[str, bool]:
        """Return how a file's origin differs, and whether this run merely completes that one."""
        if "track" not in origin:
            return "it holds no tracks", False
        stored, plan = origin["track"], self._plan(block)
        if stored["dt"] != self._dt:
            return f"dt was {stored['dt']:g} s", False
        if origin.get("sample") != identity(self.learnt):
            return "the images from which the optics were learnt have changed", False
        (first, stop), count = stored["read"], self.experiment.frame_count
        change = self.origins.change_since(origin, *range(first, min(stop, count)))
        if change:
            is_shared_same = not recipe_change(recipe_of(origin, self._dt, True), self.recipe())
            return change, bool(stored["failed"]) and is_shared_same
        if stored.get("instants") != self._instants(range(first, stop)):
            return "the frames' names or time stamps now give other times", False
        if stored["read"] == plan["read"] and stored["own"] == plan["own"]:
            return "", False
        first, stop = stored["frames"]
        has_grown = self._frames.start <= first and stop <= self._frames.stop
        return f"it was tracked with frames {first}:{stop}", has_grown

    def _plan(self, block: Block) -> dict[str, Any]:
        ranges = {"frames": self._frames, "own": block.own, "read": block.read}
        timing = {"dt": self._dt, "instants": self._instants(block.read)}
        return timing | {name: [own.start, own.stop] for name, own in ranges.items()}

    def _instants(self, frames: range) -> list[float]:
        return list(self.experiment.timing.instants[frames.start : frames.stop].tolist())

    def _is_joined(self, block: Block) -> bool:
        """Tell whether a block's files, if any, go on from the frame that is now before them."""
        for frame in block.own if block.has_predecessor else ():
            if stored := _stored_origin(self.folder, frame):
                before = _joining_frame(block, self.folder)
                return bool(stored.get("joined_to") == _join_digest(before))
        return True

    def _refuse_to_cut_tracks(self) -> None:
        """Refuse to replace a part of another run, whose numbers would then mean two particles."""
        start, stop = self.numbers[0], self.numbers[-1] + 1
        present = series_files(self.folder, "frame")
        before = max((frame for frame in present if frame < start), default=None)
        after = min((frame for frame in present if frame >= stop), default=None)
        for origin in (_stored_origin(self.folder, n) for n in (before, after) if n is not None):
            if not origin or origin["settings"].get("double_frame"):
                continue
            first, last = origin["track"]["frames"]
            if first < stop and last > start:
                raise OutdatedError(
                    f"{self.folder}: holds tracks of frames {first}:{last}, of which a part cannot "
                    "be tracked anew. Ask for all of them, or choose another output folder.",
                    "frames",
                )


def _stored_origin(folder: Path, frame: int) -> Mapping[str, Any] | None:
    """Return the origin of a frame's file, if that can be read and holds tracks."""
    with suppress(TomoguiError):
        origin = read_summary(series_path(folder, "frame", frame)).origin
        return origin if "track" in origin else None
    return None


def _joining_frame(block: Block, folder: Path) -> Result | None:
    """Return the last frame before a block that it tracks too, and that the folder has."""
    for frame in reversed(block.shared):
        with suppress(TomoguiError):
            result = load_result(series_path(folder, "frame", frame))
            if result.track is not None:
                return result
    return None


def _join_digest(before: Result | None) -> str:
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
        places = shared.points[:, kalman.POSITION]
        own, other = same_particles(places / grid.edges, before.particles[:, :3] / grid.edges)
        numbers[shared.tracks[own]] = before.track[other]
    return numbers
