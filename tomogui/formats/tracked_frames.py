"""Reading the tracks of frame files, a frame at a time and without their volumes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol

import h5py
import numpy as np

from tomogui.analysis.profiles import VelocitySamples
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.formats import frame_file, hdf5
from tomogui.tracking.table import Tracks


class TrackedFrames(Protocol):
    """Tracks that can be gone through frame by frame, any number of times."""

    def __len__(self) -> int:
        """Return the number of frames."""

    def __iter__(self) -> Iterator[tuple[int, Tracks]]:
        """Yield each frame's number and rows, by rising number."""

    @property
    def numbers(self) -> list[int]:
        """The frames' numbers."""

    @property
    def row_count(self) -> int:
        """The rows of all frames together."""


@dataclass(frozen=True)
class FrameFiles:
    """The tracks of frame files, given by rising number."""

    paths: Mapping[int, Path]

    def __len__(self) -> int:
        return len(self.paths)

    def __iter__(self) -> Iterator[tuple[int, Tracks]]:
        return ((number, read_tracks(path, number)) for number, path in self.paths.items())

    @property
    def numbers(self) -> list[int]:
        """The frames' numbers."""
        return list(self.paths)

    @cached_property
    def row_count(self) -> int:
        """The rows of all frames together."""
        return sum(map(_row_count, self.paths.values()))


@dataclass(frozen=True)
class TableFrames:
    """The frames of a table that is in memory."""

    table: Tracks

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[tuple[int, Tracks]]:
        order = np.argsort(self.table.frame, kind="stable")
        starts = np.searchsorted(self.table.frame[order], self.numbers)
        for number, rows in zip(self.numbers, np.split(order, starts)[1:], strict=True):
            yield number, self.table[rows]

    @cached_property
    def numbers(self) -> list[int]:
        """The frames' numbers."""
        return [int(number) for number in np.unique(self.table.frame)]

    @property
    def row_count(self) -> int:
        """The rows of all frames together."""
        return len(self.table)


def holds_tracks(path: Path) -> bool:
    """Tell whether a frame file comes from tracking."""
    with hdf5.open_file(path, frame_file.KIND, frame_file.FORMAT) as file:
        return "track" in file


def read_track_numbers(path: Path) -> Array | None:
    """Return the tracks that pass through a frame, if it comes from tracking."""
    with hdf5.open_file(path, frame_file.KIND, frame_file.FORMAT) as file:
        return hdf5.read_array(file, "track", (None,), np.int64) if "track" in file else None


def read_tracks(path: Path, frame: int) -> Tracks:
    """Return the rows of the file of one `frame`."""
    with hdf5.open_file(path, frame_file.KIND, frame_file.FORMAT) as file:
        _require_tracks(file, path)
        particles = hdf5.read_array(file, "particles", (None, 4))
        count = len(particles)
        track = hdf5.read_array(file, "track", (count,), np.int64)
        if not np.isfinite(particles).all():
            raise ValueError("some of its numbers are not finite")
        if len(np.unique(track)) < count:
            raise ValueError("two of its particles have the same track number")
        vectors = {
            name: hdf5.read_array(file, name, (count, 3))
            if name in file
            else np.full((count, 3), np.nan)
            for name in ("velocity", "acceleration", "uncertainty")
        }
        return Tracks(
            track=track,
            frame=np.full(count, frame, np.int64),
            time=np.full(count, float(file.attrs.get("time", np.nan))),
            position=particles[:, :3],
            intensity=particles[:, 3],
            **vectors,
        )


def read_velocity_samples(path: Path) -> VelocitySamples:
    """Return the velocities in the file of one frame, with their places and their errors."""
    with hdf5.open_file(path, frame_file.KIND, frame_file.FORMAT) as file:
        _require_tracks(file, path)
        position = hdf5.read_array(file, "particles", (None, 4))[:, :3]
        errors = (
            hdf5.read_array(file, name, position.shape) if name in file else None
            for name in ("velocity_uncertainty", "uncertainty")
        )
        return VelocitySamples(position, hdf5.read_array(file, "velocity", position.shape), *errors)


def _row_count(path: Path) -> int:
    with hdf5.open_file(path, frame_file.KIND, frame_file.FORMAT) as file:
        _require_tracks(file, path)
        return len(file["track"])


def _require_tracks(file: h5py.File, path: Path) -> None:
    if "track" not in file:
        raise TomoguiError(f"{path}: holds no tracks. Give a folder that `tomogui track` wrote.")
