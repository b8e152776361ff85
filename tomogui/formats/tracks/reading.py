"""Any file of tracks as one table."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from tomogui.core.arrays import Array
from tomogui.core.jobs import Job, Step
from tomogui.formats.text import naming, reading
from tomogui.formats.tracks.binary import read_matlab, read_vtp
from tomogui.formats.tracks.columns import Column, Gatherer, TrackTable
from tomogui.formats.tracks.text import read_openptv, read_text_tracks

_ROWS_PER_STEP = 1 << 19


def read_track_table(path: Path) -> Job[TrackTable]:
    """Read a table, or OpenPTV's folder, which any one of its files may stand for."""
    folder = path.parent if path.stem == "ptv_is" and path.is_file() else path
    if folder.is_dir():
        with naming(folder, ""):
            return (yield from _gathering({}, read_openptv(folder)))
    with reading(path), naming(path, ""):
        if not (binary := {".mat": read_matlab, ".vtp": read_vtp}.get(path.suffix.lower())):
            return (yield from _gathering(*read_text_tracks(path)))
        columns, values = binary(path)
        starts = range(0, len(values["x"]), _ROWS_PER_STEP)
        parts = ({k: v[at : at + _ROWS_PER_STEP] for k, v in values.items()} for at in starts)
        return (yield from _gathering(columns, parts))


def _gathering(
    columns: Mapping[str, Column], parts: Iterator[Mapping[str, Array]]
) -> Job[TrackTable]:
    gatherer, rows = Gatherer(columns), 0
    for part in parts:
        gatherer.add(part)
        rows += len(part["x"])
        yield Step(f"Reading the tracks: {rows:,} rows")
    return gatherer.table()
