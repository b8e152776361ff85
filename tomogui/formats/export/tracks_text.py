"""Tracks as text, a frame at a time: CSV, Tecplot, and the layouts of other trackers."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.formats.atomic import atomic_path
from tomogui.formats.export.content import labelled
from tomogui.formats.export.text import open_text, tecplot_doubles, tecplot_header, write_columns
from tomogui.formats.tracked_frames import TrackedFrames
from tomogui.tracking.statistics import TrackRegister
from tomogui.tracking.table import TRACKPY_NAMES, UNITS, Tracks, find_rows

_TECPLOT_COLUMNS = ("x", "y", "z", "intensity", "u", "v", "w", "track", "ax", "ay", "az")
_TECPLOT_COLUMNS_AFTER = ("sigma_x", "sigma_y", "sigma_z")


def write_tracks_csv(frames: TrackedFrames, path: Path) -> Job[None]:
    """Write every column under its name and unit."""
    return _write_table(frames, path, [labelled(*column) for column in UNITS.items()])


def write_trackpy(frames: TrackedFrames, path: Path) -> Job[None]:
    """Write a CSV file that `pandas.read_csv` turns into trackpy's table."""
    return _write_table(frames, path, [TRACKPY_NAMES.get(name, name) for name in UNITS])


def write_tracks_tecplot(frames: TrackedFrames, path: Path) -> Job[None]:
    """Write a zone for each frame, all on one strand. The format has no NaN, so that becomes 0."""
    names = (*_TECPLOT_COLUMNS, *_TECPLOT_COLUMNS_AFTER)
    units = {"trackID" if name == "track" else name: UNITS[name] for name in names}
    with open_text(path) as file:
        file.write(tecplot_header("Tracks", units | {"has_acceleration": ""}) + "\n")
        for done, (number, rows) in enumerate(_renumbered(frames)):
            step = Step("Exporting tracks", done, len(frames))
            yield step
            if len(rows):  # A zone cannot be empty.
                time = rows.time[0] if np.isfinite(rows.time[0]) else number
                file.write(f'ZONE T="Frame {number}", STRANDID=1, SOLUTIONTIME={time:.12g}, ')
                file.write(f"I={len(rows)}, J=1, K=1, ZONETYPE=ORDERED, DATAPACKING=POINT, ")
                file.write(tecplot_doubles(len(names) + 1) + "\n")
                columns = [np.nan_to_num(rows[name]) for name in names]
                columns.append(np.isfinite(rows.acceleration).all(axis=1).astype(int))
                yield from write_columns(file, columns, " ", step)


def write_myptv(frames: TrackedFrames, path: Path) -> Job[None]:
    """Write MyPTV's smoothed trajectories, in which the unit of time is one frame."""
    dt = _time_step(frames)
    with open_text(path) as file:
        for done, (_, rows) in enumerate(_renumbered(frames)):
            motion = (*rows.position.T, *(rows.velocity * dt).T, *(rows.acceleration * dt**2).T)
            step = Step("Exporting tracks", done, len(frames))
            yield from write_columns(file, [rows.track, *motion, rows.frame], "\t", step)


def write_openptv(frames: TrackedFrames, folder: Path) -> Job[list[Path]]:
    """Write `ptv_is.N` for each frame N. Its links reach one frame, so a gap splits a track."""
    paths = {number: folder / f"ptv_is.{number}" for number in frames.numbers}
    ours = set(paths.values())
    for other in folder.glob("ptv_is.*"):
        if re.fullmatch(r"\.[0-9]+", other.suffix) and other not in ours:
            raise TomoguiError(
                f"{folder}: holds {other.name}, which would be read as part of these tracks. "
                "Choose an empty folder."
            )
    before: dict[int, Array] = {}
    for done, (this, following) in enumerate(pairwise(chain(frames, [None]))):
        assert this
        number, rows = this
        after = {following[0]: following[1].track} if following else {}
        earlier, later = (
            find_rows(rows.track, (before | after).get(number + side, rows.track[:0]))
            for side in (-1, 1)
        )
        columns = [earlier, np.where(later < 0, -2, later), *rows.position.T]
        with atomic_path(paths[number]) as temporary, open_text(temporary) as file:
            file.write(f"{len(rows)}\n")
            yield from write_columns(file, columns, " ", Step("Exporting tracks", done, len(paths)))
        before = {number: rows.track}
    return list(paths.values())


def _write_table(frames: TrackedFrames, path: Path, header: list[str]) -> Job[None]:
    with open_text(path) as file:
        file.write(",".join(header) + "\n")
        for done, (_, rows) in enumerate(frames):
            step = Step("Exporting tracks", done, len(frames))
            yield from write_columns(file, list(rows.columns().values()), ",", step)


def _renumbered(frames: TrackedFrames) -> Iterator[tuple[int, Tracks]]:
    """Number the tracks from 0, for readers whose floats would merge large numbers."""
    register = TrackRegister()
    for number, rows in frames:
        yield number, replace(rows, track=register.add(number, rows.track))


def _time_step(frames: TrackedFrames) -> float:
    """Return the seconds per frame along a track: of a double frame, between its pulses."""
    for (first, before), (second, after) in pairwise(each for each in frames if len(each[1])):
        dt = float(after.time[0] - before.time[0]) / (second - first)
        if dt > 0 and np.isin(after.track, before.track).any():
            return dt
    raise TomoguiError(
        "MyPTV counts time in frames, and no track here has two frames with a time. "
        "Export more frames, or choose another layout."
    )
