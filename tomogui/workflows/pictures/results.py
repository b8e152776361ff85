"""The frames and the fields of one recording, read an instant at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tomogui.batch.changes import file_stamp
from tomogui.batch.recipes import result_files
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.formats.frame_file import read_summary
from tomogui.formats.solids_file import read_solids
from tomogui.formats.tracked_frames import holds_tracks, read_tracks
from tomogui.formats.velocity_file import load_velocity, read_velocity_summary
from tomogui.solids.base import Solids
from tomogui.tracking.table import Tracks
from tomogui.velocity.field import VelocityField

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Trails:
    """The tracks that reach one frame, each with its rows in the frames before."""

    rows: Tracks
    starts: Array
    """(L + 1,): each drawn track's first row, and the number of rows."""
    total: int
    """The tracks in that frame, drawn or not."""


class FlowResults:
    """Lists a folder of frames and a folder of fields, or one field file. Either may be None."""

    def __init__(self, frames: Path | None, fields: Path | None) -> None:
        self.frames = (
            result_files(frames, "frame", quickly=True) if frames and frames.is_dir() else {}
        )
        self.fields: dict[int, Path] = {}
        """By the frame at which, or just after which, each holds."""
        self._read: dict[tuple[Path, str], Any] = {}
        if fields and fields.is_file():
            self.fields = {self._cached(fields, load_velocity).frame or 0: fields}
        elif (
            fields and fields.is_dir() and (files := result_files(fields, "velocity", quickly=True))
        ):
            is_double = read_velocity_summary(files[min(files)]).settings.get("double_frame")
            self.fields = {number * (2 if is_double else 1): path for number, path in files.items()}
        self._stamps = {
            path: file_stamp(path)
            for files in (self.frames, self.fields)
            for path in islice(files.values(), 1)
        }
        first = next(iter(self.frames.values()), None)
        self.has_tracks = bool(first and holds_tracks(first))
        folder = frames if first else fields and (fields if fields.is_dir() else fields.parent)
        self.solids = read_solids(folder) if folder else Solids()
        self.grid = read_summary(first).grid if first else None

    @classmethod
    def in_folder(cls, folder: Path, fields: Path | None = None) -> "FlowResults":
        """Take frames, fields, one field file, or what `tomogui run` wrote."""
        if not folder.exists():
            raise TomoguiError(f"{folder}: no such folder. Give one of frames or of fields.")
        if fields and not cls(None, fields).fields:
            raise TomoguiError(f"{fields}: holds no velocity_000000.h5, ... Check the folder.")
        frames = folder / "frames" if (folder / "frames").is_dir() else folder
        inner = (folder / name for name in ("fields", "velocity") if (folder / name).is_dir())
        results = cls(frames, fields or next(inner, folder))
        if not results.numbers:
            raise TomoguiError(f"{folder}: holds no frames and no fields. Give a folder of either.")
        return results

    @property
    def numbers(self) -> list[int]:
        """The frames that can be shown: those with a field, if there are fields."""
        return list(self.fields or self.frames)

    @property
    def best_number(self) -> int:
        """The frame to show first: a late one, so that its tracks have a past."""
        numbers = self.numbers
        return numbers[min(3 * len(numbers) // 4, 30)] if self.has_tracks else numbers[0]

    def extends(self, earlier: "FlowResults") -> bool:
        """Tell whether these are the results of an earlier listing, and perhaps more."""
        return earlier._stamps.items() <= self._stamps.items()

    def field(self, number: int) -> VelocityField | None:
        """Return the field at a frame, if there is one."""
        path = self.fields.get(number)
        self._forget_all_but({path, *self.frames.values()})
        return self._cached(path, load_velocity) if path else None

    def trails(self, number: int, length: int, most: int) -> Job[Trails]:
        """Read up to `length` frames of `most` tracks. The choice is the same in every frame."""
        wanted = [n for n in range(number, number - length, -1) if n in self.frames]
        self._forget_all_but({*self.fields.values(), *(self.frames[n] for n in wanted)})
        parts: list[Tracks] = []
        for frame in wanted:
            yield Step("Reading the tracks", len(parts), len(wanted))
            rows = self._cached(self.frames[frame], partial(read_tracks, frame=frame))
            if not parts:
                total, lots = len(rows), rows.track.astype(np.uint64) * 2654435761 % 2**32
                chosen = rows.track[np.argsort(lots)[:most]]
            parts.append(rows[np.isin(rows.track, chosen)])
        joined = Tracks.joined(parts)
        firsts = np.unique(joined.track, return_index=True)[1]
        return Trails(joined, np.r_[firsts, len(joined)], total)

    def _cached(self, path: Path, read: Callable[[Path], T]) -> T:
        key = path, file_stamp(path)
        if key not in self._read:
            self._read[key] = read(path)
        kept: T = self._read[key]
        return kept

    def _forget_all_but(self, paths: set[Path | None]) -> None:
        self._read = {key: value for key, value in self._read.items() if key[0] in paths}
