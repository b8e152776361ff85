"""The frame file: one reconstructed frame, with its settings and how it was reached."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.findings import Finding, HasFindings
from tomogui.core.grid import Grid
from tomogui.core.instant import Instant
from tomogui.core.result import Result
from tomogui.core.volume import SparseVolume
from tomogui.formats import hdf5

KIND = "frame"
FORMAT = 1
_MAX_REACH = 8
_VECTORS = {"uncertainty": "mm", "velocity": "mm/s", "acceleration": "mm/s²"}
_VECTORS |= {"velocity_uncertainty": "mm/s", "acceleration_uncertainty": "mm/s²"}
_VECTORS |= {"measured_position": "mm"}
_SHARES = ("ghost_share", "missed_share")
_NUMBERS = (*_SHARES, "time")


@dataclass(frozen=True)
class FrameSummary(HasFindings):
    """What a frame file says of itself, without its particles and volume."""

    frame: int
    grid: Grid
    quality: Mapping[str, float]
    """The number of `particles`, the last row of the history, and the scores against a truth."""
    findings: tuple[Finding, ...]
    settings: Mapping[str, Any]
    origin: Mapping[str, Any]
    """What identifies the input, so that a batch can tell whether the file is up to date."""
    instant: Instant | None = None


def save_result(result: Result, path: str | PathLike[str]) -> None:
    """Write a frame file, whole or not at all.

    Parameters
    ----------
    result : Result
    path : path
        The file to write or replace, such as `frame_000000.h5`.

    Examples
    --------
    >>> tomogui.save_result(tomogui.load_result("frames/frame_000001.h5"), "copy.h5")
    >>> tomogui.load_result("copy.h5").frame
    1
    """
    write_frame_file(result, Path(path), {})


def write_frame_file(result: Result, path: Path, origin: Mapping[str, Any]) -> None:
    """Write a frame file with the `origin` by which a batch knows it again."""
    with hdf5.create_file(path, KIND, FORMAT, result.settings) as file:
        file.attrs.update(frame=result.frame, stopped=result.stopped)
        hdf5.write_json(file, "grid", result.grid.model_dump())
        hdf5.write_json(file, "scores", dict(result.scores))
        hdf5.write_json(file, "measured", dict(result.measured))
        hdf5.write_findings(file, result.findings)
        hdf5.write_json(file, "origin", dict(origin))
        if result.instant:
            hdf5.write_json(file, "instant", asdict(result.instant))
        file["particles"] = np.asarray(result.particles, np.float64).reshape(-1, 4)
        file["particles"].attrs["columns"] = "x [mm], y [mm], z [mm], intensity [counts]"
        for name, unit in _VECTORS.items():
            if (vectors := getattr(result, name)) is not None:
                file[name] = np.asarray(vectors, np.float64).reshape(-1, 3)
                file[name].attrs["unit"] = unit
        if result.track is not None:
            file["track"] = np.asarray(result.track, np.int64)
        for name in _NUMBERS:
            if (number := getattr(result, name)) is not None:
                file.attrs[name] = float(number)
        volume = file.create_group("volume")
        volume["positions"] = np.asarray(result.sparse.positions, np.float32).reshape(-1, 3)
        volume["values"] = np.asarray(result.sparse.values, np.float32)
        volume.attrs["reach"] = result.sparse.reach
        history = file.create_group("history", track_order=True)
        for name, column in result.history.items():
            history[name] = np.asarray(column, np.float64)


def load_result(path: str | PathLike[str]) -> Result:
    """Read a frame file that `tomogui reconstruct` or `save_result` wrote.

    Parameters
    ----------
    path : path

    Returns
    -------
    Result
        Its `particles` are x, y, z in mm, and intensity.

    Raises
    ------
    TomoguiError
        If the file is missing, damaged, or of a newer format.

    Examples
    --------
    >>> tomogui.load_result("frames/frame_000000.h5").particles.shape[1]
    4
    """
    with hdf5.open_file(Path(path), KIND, FORMAT) as file:
        particles = hdf5.read_array(file, "particles", (None, 4))
        positions = hdf5.read_array(file, "volume/positions", (None, 3), np.float32)
        values = hdf5.read_array(file, "volume/values", (len(positions),), np.float32)
        if not all(np.isfinite(array).all() for array in (particles, positions, values)):
            raise ValueError("some of its numbers are not finite")
        reach = int(file["volume"].attrs["reach"])
        if not 0 <= reach <= _MAX_REACH:
            raise ValueError(f"the volume's reach is {reach}, not 0 to {_MAX_REACH}")
        summary = _summary(file, path)
        return Result(
            particles,
            SparseVolume(summary.grid, positions, values, reach),
            frame=summary.frame,
            history=_history(file),
            stopped=hdf5.read_text(file, "stopped"),
            scores=hdf5.read_json(file, "scores"),
            measured=hdf5.read_json(file, "measured"),
            findings=summary.findings,
            settings=summary.settings,
            instant=summary.instant,
            **_optional_parts(file, len(particles)),
        )


def read_particles(path: Path) -> tuple[Doubles, FrameSummary]:
    """Read a frame file without its volume."""
    with hdf5.open_file(path, KIND, FORMAT) as file:
        particles = hdf5.read_array(file, "particles", (None, 4))
        if not np.isfinite(particles).all():
            raise ValueError("some of its numbers are not finite")
        return particles, _summary(file, path)


def read_summary(path: Path) -> FrameSummary:
    """Read a frame file's attributes, which is quick at any size."""
    with hdf5.open_file(path, KIND, FORMAT) as file:
        return _summary(file, path)


def _optional_parts(file: h5py.File, count: int) -> dict[str, Any]:
    """Return the fields of a `Result` that only some solvers, or tracking, give."""
    parts: dict[str, Any] = _numbers(file)
    parts |= {name: hdf5.read_array(file, name, (count, 3)) for name in _VECTORS if name in file}
    if "track" in file:
        parts["track"] = hdf5.read_array(file, "track", (count,), np.int64)
    return parts


def _numbers(file: h5py.File) -> dict[str, float]:
    return {name: float(file.attrs[name]) for name in _NUMBERS if name in file.attrs}


def _history(file: h5py.File) -> dict[str, Doubles]:
    names = file.get("history", ())
    return {name: hdf5.read_array(file, f"history/{name}", (None,)) for name in names}


def _summary(file: h5py.File, path: str | PathLike[str]) -> FrameSummary:
    last_row = {name: float(column[-1]) for name, column in _history(file).items() if len(column)}
    count = len(file["particles"])
    verdict = {name: value for name, value in _numbers(file).items() if name in _SHARES}
    if "grid" not in file.attrs:
        raise ValueError("it has no attribute 'grid' with the box and the voxel")
    return FrameSummary(
        frame=int(file.attrs.get("frame", 0)),
        grid=Grid.parse(hdf5.read_json(file, "grid"), f"{path}: grid"),
        quality={"particles": count, **last_row, **verdict, **hdf5.read_json(file, "scores")},
        findings=hdf5.read_findings(file),
        settings=hdf5.read_json(file, "settings"),
        origin=hdf5.read_json(file, "origin"),
        instant=_instant(hdf5.read_json(file, "instant")),
    )


def _instant(stored: Mapping[str, Any]) -> Instant | None:
    if not stored:
        return None
    repeats, is_repeated = (bool(stored.get(k)) for k in ("repeats_previous", "repeated_by_next"))
    clock, pulses = (
        stored.get(k) and float(stored[k]) for k in ("clock_interval", "pulse_separation")
    )
    return Instant(float(stored["intervals"]), repeats, is_repeated, clock, pulses)
