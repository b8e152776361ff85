"""The tracks or the fields of a folder, read one instant at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, overload

import numpy as np

from tomogui.batch.numbering import series_files
from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingTally
from tomogui.core.jobs import Job, Step
from tomogui.core.limits import require_memory
from tomogui.formats.export.netcdf import series_variables
from tomogui.formats.frame_file import read_summary
from tomogui.formats.tracked_frames import FrameFiles, holds_tracks
from tomogui.formats.velocity_file import load_velocity, read_velocity_summary
from tomogui.formats.velocity_parts import read_instant
from tomogui.velocity.field import VelocityField
from tomogui.workflows.analysis.settings import Region
from tomogui.workflows.flow.statistics import velocity_files
from tomogui.workflows.flow.tracks import tracked_frames

Folder = str | PathLike[str]
Frames = str | Sequence[int]


def tracks_folder(folder: Path) -> Path | None:
    """Return the folder itself, or the `frames` of a whole run, if it holds tracks."""
    folder = folder / "frames" if (folder / "frames").is_dir() else folder
    first = next(iter(series_files(folder, "frame").values()), None)
    return folder if first and holds_tracks(first) else None


def fields_folder(folder: Path) -> Path | None:
    """Return the folder itself, or the `fields` of a whole run, if it holds fields."""
    inner = (folder / name for name in ("fields", "velocity") if (folder / name).is_dir())
    return next((each for each in (folder, *inner) if series_files(each, "velocity")), None)


def open_tracks(folder: Path, frames: Frames) -> FrameFiles:
    """Return the tracked frames of a folder, or of a whole run."""
    return tracked_frames(tracks_folder(folder) or folder, frames)


def inherited_findings(files: FrameFiles) -> Job[tuple[Finding, ...]]:
    """Return what is in doubt about tracked frames."""
    tally = FindingTally()
    for done, (number, path) in enumerate(files.paths.items()):
        yield Step("Reading the findings", done, len(files))
        tally.add(number, read_summary(path).findings)
    return tally.merged()


def run_name(folder: Path) -> str:
    """Return what a legend calls a folder's results."""
    folder = folder.resolve()
    return folder.parent.name if folder.name in ("frames", "fields", "velocity") else folder.name


def in_region(points: Array, region: Region) -> Flags:
    """Tell which (N, 3) points count."""
    inside = np.ones(len(points), bool)
    for along, span in zip(points.T, (region.x, region.y, region.z), strict=True):
        if span:
            inside &= (along >= span[0]) & (along <= span[1])
    return inside


@dataclass(frozen=True, eq=False, repr=False)
class Fields(Sequence[VelocityField]):
    """A folder's fields, in order. Each is read when it is asked for."""

    paths: dict[int, Path]
    """By the number in the file's name."""

    @classmethod
    def in_folder(cls, folder: Path, frames: Frames = "") -> "Fields":
        """Return the fields of a folder, or of a whole run."""
        if not (found := fields_folder(folder)):
            raise TomoguiError(
                f"{folder}: holds no velocity_000000.h5, ... Give a folder of fields, such as "
                "`tomogui assimilate` makes from tracks."
            )
        return cls(velocity_files(found, frames))

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        return f"<Fields: {len(self):,} in {self.folder}>"

    @overload
    def __getitem__(self, index: int) -> VelocityField: ...
    @overload
    def __getitem__(self, index: slice) -> "Fields": ...
    def __getitem__(self, index: int | slice) -> "VelocityField | Fields":
        if isinstance(index, slice):
            return Fields(dict(list(self.paths.items())[index]))
        return self._read(list(self.paths.values())[index])

    def __iter__(self) -> Iterator[VelocityField]:
        return map(self._read, self.paths.values())

    @property
    def folder(self) -> Path:
        """Where the files are."""
        return next(iter(self.paths.values())).parent

    @cached_property
    def first(self) -> VelocityField:
        """The first field, on whose nodes all must stand."""
        return load_velocity(next(iter(self.paths.values())))

    @property
    def frame(self) -> Array:
        """The numbers in the files' names."""
        return np.array(list(self.paths))

    @cached_property
    def time(self) -> Doubles:
        """Seconds since frame 0; NaN where that is unknown, as between double frames."""
        return np.array([read_instant(path, number) for number, path in self.paths.items()])

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What is in doubt about the fields."""
        tally = FindingTally("Field")
        for number, path in self.paths.items():
            tally.add(number, read_velocity_summary(path).findings)
        return tally.merged()

    def clock(self) -> tuple[Doubles, str]:
        """Return the times and "s" or, where those are unknown, the files' numbers and ""."""
        return (self.time, "s") if np.isfinite(self.time).all() else (self.frame * 1.0, "")

    def to_xarray(self) -> Any:
        """Return a Dataset with the dimensions time, z, y and x, and `units` on each variable."""
        try:
            import xarray
        except ImportError:
            message = "to_xarray needs xarray. Install it with `pip install xarray`."
            raise TomoguiError(message) from None
        first, (time, unit) = self.first, self.clock()
        variables = series_variables(first)
        needed = 8.0 * len(self) * first.u.size * len(variables)
        remedy = "Take fewer, or export them to .nc, which xarray opens in parts."
        require_memory(needed, f"{self.folder}: all fields", remedy)
        stacks = {
            name: np.empty((len(self), *first.u.shape), bool if name == "valid" else float)
            for name in variables
        }
        for index, field in enumerate(self):
            for name, stack in stacks.items():
                stack[index] = field.valid if name == "valid" else field.quantity(name)
        coordinates = {axis: (axis, getattr(first, axis), {"units": "mm"}) for axis in "zyx"}
        return xarray.Dataset(
            {name: (("time", *"zyx"), stacks[name], each) for name, each in variables.items()},
            {"time": ("time", time, {"units": unit or "1"}), "frame": ("time", self.frame)}
            | coordinates,
        )

    def check_nodes(self, path: Path, axes: Sequence[Array]) -> None:
        """Refuse a file whose x, y and z are not those of the first."""
        pairs = zip(axes, (self.first.x, self.first.y, self.first.z), strict=True)
        if not all(a.shape == b.shape and abs(a - b).max() < 1e-6 for a, b in pairs):
            raise TomoguiError(
                f"{path}: its vectors stand on other nodes than those of the first field. Compute "
                "all with the same box and spacing."
            )

    def _read(self, path: Path) -> VelocityField:
        field = load_velocity(path)
        self.check_nodes(path, (field.x, field.y, field.z))
        return field


def load_fields(folder: Folder, frames: Frames = "") -> Fields:
    """Open a folder of velocity fields as one series in time.

    Parameters
    ----------
    folder : path
        Holds velocity_000000.h5, ..., or is what `tomogui run` wrote.
    frames : str or sequence of int, optional
        "A:B" for the fields A to B-1, or a list. The default is all.

    Returns
    -------
    Fields
        A sequence of `VelocityField`, each read when it is used, with `.time` in s and `.frame`.
        `.to_xarray()` reads all, with the dimensions time, z, y and x, and with units.

    Raises
    ------
    TomoguiError
        If there is no field. Reading one on other nodes than the first is an error too.

    Examples
    --------
    >>> fields = tomogui.load_fields("fields")
    >>> len(fields), fields.time.tolist()
    (2, [0.5, 1.5])
    >>> fields.to_xarray().u.dims
    ('time', 'z', 'y', 'x')
    """
    return Fields.in_folder(Path(folder), frames)
