"""What all our HDF5 files share: root attributes, whole-or-nothing writing and clear errors.

The root attributes are `kind`, `format`, `version` (the program's) and `settings` (JSON).
"""

import errno
import io
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import UNCLASSIFIED, Finding
from tomogui.core.limits import require_memory
from tomogui.core.version import __version__
from tomogui.formats.atomic import atomic_path


class DamagedFileError(TomoguiError):
    """A file is cut short, or is not HDF5 at all."""


class _DeferringFile(io.FileIO):
    """Holds back a failed write, since HDF5 cannot close a file after one, and may crash."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def write_hdf5(path: Path, **options: Any) -> Iterator[h5py.File]:
    """Yield a new, empty HDF5 file at `path`. A full disk raises OSError when it closes."""
    with _DeferringFile(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", **options) as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure


@contextmanager
def create_file(
    path: Path, kind: str, format_number: int, settings: Mapping[str, Any]
) -> Iterator[h5py.File]:
    """Yield a new file with the root attributes. It appears at `path` only once it is whole."""
    with atomic_path(path) as temporary, write_hdf5(temporary) as file:
        file.attrs.update(kind=kind, format=format_number, version=__version__)
        write_json(file, "settings", settings)
        yield file


@contextmanager
def open_file(path: Path, kind: str, newest_format: int) -> Iterator[h5py.File]:
    """Yield a file to read. Whatever is missing or damaged in it becomes a TomoguiError.

    A file without root attributes, as users write their own, is taken at its datasets.
    """
    with _reading(path, kind) as file:
        found = read_text(file, "kind", kind)
        if found != kind:
            raise TomoguiError(
                f"{path}: its kind is '{found[:40]}'. Choose a file of kind '{kind}'."
            )
        number = int(file.attrs.get("format", 1))
        if number > newest_format:
            raise TomoguiError(
                f"{path}: has format {number}, and this version reads up to {newest_format}. "
                "Update tomogui."
            )
        yield file


def file_kind(path: Path) -> str:
    """Return the `kind` of one of our files, or "" for another HDF5 file."""
    with _reading(path, "result") as file:
        return read_text(file, "kind")


def file_version(path: Path) -> str:
    """Return the version of tomogui that wrote a file, or "" for a user's own."""
    with _reading(path, "result") as file:
        return read_text(file, "version")


def read_provenance(path: Path) -> tuple[dict[str, Any], dict[str, Any], bool]:
    """Return a frame's or a field's origin and settings, and whether it comes from tracks."""
    with _reading(path, "result") as file:
        is_instant = read_text(file, "kind") == "velocity" and "frame" in file.attrs
        return read_json(file, "origin"), read_json(file, "settings"), is_instant or "track" in file


def write_json(file: h5py.File, name: str, value: Any) -> None:
    """Store a value as a JSON attribute."""
    file.attrs[name] = json.dumps(value, default=_plain)


def read_json(file: h5py.File, name: str) -> dict[str, Any]:
    """Return a table that `write_json` stored, or an empty one."""
    return dict(json.loads(read_text(file, name, "{}")))


def write_findings(file: h5py.File, findings: Sequence[Finding]) -> None:
    """Store findings as data, and as the sentences that users' scripts read."""
    write_json(file, "findings", [finding.to_json() for finding in findings])
    write_json(file, "warnings", [finding.message for finding in findings])


def read_findings(file: h5py.File) -> tuple[Finding, ...]:
    """Return a file's findings. Up to release 0.2, files have only their sentences."""
    if "findings" in file.attrs:
        return tuple(map(Finding.from_json, json.loads(read_text(file, "findings"))))
    sentences = json.loads(read_text(file, "warnings", "[]"))
    return tuple(UNCLASSIFIED(text=str(sentence)) for sentence in sentences)


def read_text(file: h5py.File, name: str, default: str = "") -> str:
    """Return a text attribute."""
    value = file.attrs.get(name, default)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def read_array(
    file: h5py.File, name: str, shape: tuple[int | None, ...], dtype: type = np.float64
) -> Array:
    """Return a numeric dataset, checked against `shape`, where None allows any length."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf":
        raise ValueError(f"it has no dataset of numbers named '{name}'")
    found = dataset.shape or ()
    fits = (wanted in (None, length) for wanted, length in zip(shape, found, strict=True))
    if len(found) != len(shape) or not all(fits):
        expected = " × ".join("N" if length is None else str(length) for length in shape)
        raise ValueError(f"'{name}' has the shape {found}, not {expected}")
    needed = math.prod(found) * np.dtype(dtype).itemsize
    require_memory(needed, f"{file.filename}: '{name}'", "Open it on a larger computer.")
    return np.asarray(dataset[()], dtype)


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[h5py.File]:
    try:
        if not path.is_file():
            cause = "is a folder" if path.is_dir() else "no such file"
            raise TomoguiError(f"{path}: {cause}. Give the path of the {kind} file (.h5).")
        with ExitStack() as stack:
            yield _opened(path, stack)
    except TomoguiError:
        raise
    except PermissionError:
        raise TomoguiError(
            f"{path}: cannot be read: permission denied. Check its rights."
        ) from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            # The system refuses, so the file may be sound, and a batch must not set it aside.
            raise TomoguiError(
                f"{path}: cannot be read: {os.strerror(error.errno or 0)}. Try again."
            ) from error
        damaged = isinstance(error, OSError)
        cause = "it is not HDF5, or is damaged" if damaged else str(error).rstrip(".")
        raise (DamagedFileError if damaged else TomoguiError)(
            f"{path}: cannot be read as a tomogui {kind} file: {cause}. "
            "Choose another file, or compute this one again."
        ) from error


def _opened(path: Path, stack: ExitStack) -> h5py.File:
    # Locks fail on network shares, and our files never change once they have their name.
    try:
        return stack.enter_context(h5py.File(path, "r", locking=False))
    except OSError:
        # This process may have it open with other flags. HDF5 does not know it as a Python file.
        return stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
