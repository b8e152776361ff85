"""Which blocks of a tracking run a folder holds already, and which are to be done."""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tomogui.batch import series
from tomogui.batch.numbering import series_files, series_path
from tomogui.batch.series import Outcome, OutdatedError
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.core.version import __version__
from tomogui.experiment.loading import Experiment
from tomogui.formats.frame_file import read_summary
from tomogui.formats.hdf5 import DamagedFileError, file_version
from tomogui.formats.optics_file import LearntRecording
from tomogui.workflows.flow.track_blocks import (
    Block,
    TrackedBlock,
    tracking_block,
)
from tomogui.workflows.flow.track_writing import join_digest, joining_frame
from tomogui.workflows.reconstruction.learning import (
    identity,
)
from tomogui.workflows.reconstruction.origin import Origins


@dataclass(frozen=True)
class TrackingRun:
    """One run. It is pickled for the workers of a cluster."""

    experiment: Experiment
    learnt: LearntRecording
    frames: range
    dt: float
    origins: Origins
    blocks: list[Block]

    def compute(self, index: int) -> Job[TrackedBlock]:
        """Track one block, and note what it was made from."""
        block = self.blocks[index]
        origin = self.origins.of(*block.read)
        tracked = yield from tracking_block(self.experiment, self.learnt, block, self.dt)
        plan = self._plan(block) | {"failed": sorted(tracked.failures)}
        return replace(tracked, origin=origin | {"sample": identity(self.learnt), "track": plan})

    def change_since(self, origin: Mapping[str, Any], block: Block) -> tuple[str, bool]:
        """Return how a file's origin differs, and whether this run merely completes that one."""
        if "track" not in origin:
            return "it holds no tracks", False
        stored, plan = origin["track"], self._plan(block)
        if stored["dt"] != self.dt:
            return f"dt was {stored['dt']:g} s", False
        if origin.get("sample") != identity(self.learnt):
            return "the images from which the optics were learnt have changed", False
        (first, stop), count = stored["read"], self.experiment.frame_count
        change = self.origins.change_since(origin, *range(first, min(stop, count)))
        if change:
            return change, bool(stored["failed"]) and "images" in change
        if stored.get("instants") != self._instants(range(first, stop)):
            return "the frames' names or time stamps now give other times", False
        if stored["read"] == plan["read"] and stored["own"] == plan["own"]:
            return "", False
        has_grown = (
            stored["frames"][0] == self.frames.start and stored["frames"][1] < self.frames.stop
        )
        return "it was tracked with frames {}:{}".format(*stored["frames"]), has_grown

    def _plan(self, block: Block) -> dict[str, Any]:
        ranges = {"frames": self.frames, "own": block.own, "read": block.read}
        timing = {"dt": self.dt, "instants": self._instants(block.read)}
        return timing | {name: [own.start, own.stop] for name, own in ranges.items()}

    def _instants(self, frames: range) -> list[float]:
        return list(self.experiment.timing.instants[frames.start : frames.stop].tolist())


@dataclass
class Stock:
    """What a folder holds of a run."""

    outcomes: dict[int, Outcome]
    """Of the finished blocks' frames."""
    wanted: list[int]
    """The blocks that are to be done."""
    damaged: set[int]
    """The frames whose files cannot be read."""


def taking_stock(tracking: TrackingRun, folder: Path, overwrite: bool) -> Job[Stock]:
    """Look through a folder. Without `overwrite`, results of other input are refused."""
    _refuse_to_cut_tracks(tracking, folder)
    stock, follows_a_change = Stock({}, [], set()), False
    for index, block in enumerate(tracking.blocks):
        yield Step("Checking the finished files")
        own, is_changed, checked = {}, False, None
        for frame in block.own:
            path = series_path(folder, "frame", frame)
            if not path.is_file():
                continue
            try:
                summary = read_summary(path)
            except DamagedFileError:
                stock.damaged.add(frame)
                continue
            if summary.origin != checked:
                change, completes = tracking.change_since(summary.origin, block)
                if change and not (overwrite or completes):
                    message = f"{path} was made with other input or settings: {change}."
                    raise OutdatedError(series.OUTDATED(cause=message), "overwrite")
                # Files of one block differ if a run was killed while it replaced them.
                is_changed |= bool(change) or checked is not None
                checked = summary.origin
            is_changed |= overwrite and file_version(path) != __version__
            own[frame] = Outcome(frame, "kept", summary.quality, summary.findings)
        if index - 1 not in stock.wanted[-1:]:
            is_changed |= not _is_joined(block, folder)
        # A block takes its tracks' numbers from the one before, which may now give others.
        follows_a_change = is_changed or (follows_a_change and block.has_predecessor)
        if follows_a_change or len(own) < len(block.own):
            stock.wanted.append(index)
        else:
            stock.outcomes |= own
    return stock


def unjoined_blocks(tracking: TrackingRun, folder: Path, redone: Collection[int]) -> list[int]:
    """Return the blocks from the first on whose predecessor was redone with another result."""
    blocks = tracking.blocks
    for index in sorted({index + 1 for index in redone} - {*redone, len(blocks)}):
        if not _is_joined(blocks[index], folder):
            return list(range(index, len(blocks)))
    return []


def _is_joined(block: Block, folder: Path) -> bool:
    """Tell whether a block's files, if any, go on from the frame that is now before them."""
    for frame in block.own if block.has_predecessor else ():
        if stored := _stored_origin(folder, frame):
            return bool(stored.get("joined_to") == join_digest(joining_frame(block, folder)))
    return True


def _refuse_to_cut_tracks(tracking: TrackingRun, folder: Path) -> None:
    """Refuse to replace a part of another run, whose numbers would then mean two particles."""
    start, stop = tracking.blocks[0].own.start, tracking.blocks[-1].own.stop
    present = series_files(folder, "frame") if os.path.isdir(folder) else {}  # noqa: PTH112
    before = max((frame for frame in present if frame < start), default=None)
    after = min((frame for frame in present if frame >= stop), default=None)
    for origin in (_stored_origin(folder, n) for n in (before, after) if n is not None):
        if not origin or origin["settings"].get("double_frame"):
            continue
        first, last = origin["track"]["frames"]
        if first < stop and last > start:
            raise OutdatedError(
                f"{folder}: holds tracks of frames {first}:{last}, of which a part cannot be "
                "tracked anew. Ask for all of them, or choose another output folder.",
                "frames",
            )


def _stored_origin(folder: Path, frame: int) -> Mapping[str, Any] | None:
    """Return the origin of a frame's file, if that can be read and holds tracks."""
    with suppress(TomoguiError):
        origin = read_summary(series_path(folder, "frame", frame)).origin
        return origin if "track" in origin else None
    return None
