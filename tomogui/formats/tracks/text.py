"""Tracks in text: tables with titles, MyPTV's without, Tecplot's zones, and OpenPTV's files.

NumPy reads the numbers in bulk. Only a part that it refuses is taken row by row.
"""

import io
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import TextIO

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.formats.text import Row, decode, naming, split_rows
from tomogui.formats.tracks.columns import Column, recognised, require_columns

Parts = Iterator[Mapping[str, Array]]

_HEAD, _CHUNK = 1 << 16, 1 << 22  # characters
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "inf", "-inf"}
_ZONE = re.compile(
    r"^[ \t]*ZONE\b.*\n(?:[ \t,]*[A-Za-z]\w*[ \t]*[=\w].*=.*\n|[ \t,]*\w+[ \t]*=.*\n)*", re.M | re.I
)
_MYPTV_WIDTHS = range(9, 13)  # of its raw trajectories with three to six cameras, and its smoothed


def read_text_tracks(path: Path) -> tuple[dict[str, Column], Parts]:
    """Return the columns, and the table in parts."""
    with path.open("rb") as file:
        start = file.read(_HEAD)
    head = decode(start)
    if "\0" in head:
        raise TomoguiError("is not a text file. Save the table as CSV.")
    head = head if len(start) < _HEAD else head.rpartition("\n")[0]
    is_tecplot = bool(re.search(r"^\s*VARIABLES\s*=", head, re.M | re.I))
    columns, first = _tecplot_columns(head) if is_tecplot else _table_columns(head)

    def parts() -> Parts:
        with path.open(encoding=json.detect_encoding(start), errors="replace") as file:
            chunks = _chunks(file, 1 if is_tecplot else first.line)
            if is_tecplot:
                yield from _zones(chunks, first, columns)
            else:
                yield from (_numbers(text, line, first, columns) for text, line in chunks)

    return columns | ({"time": Column(-1, "s")} if is_tecplot else {}), parts()


def _chunks(file: TextIO, line: int) -> Iterator[tuple[str, int]]:
    """Yield whole lines from `line` on, and the first one's number. No zone's header is cut."""
    for _ in range(line - 1):
        file.readline()
    while text := file.read(_CHUNK):
        text += (last := file.readline() + file.readline())
        while "=" in last:
            text += (last := file.readline())
        yield text.lstrip("\ufeff"), line
        line += text.count("\n")


def _table_columns(head: str) -> tuple[dict[str, Column], Row]:
    """Return the columns, and the first row of numbers."""
    # NumPy writes its titles as a comment.
    rows = split_rows(re.sub(r"(?im)^\s*[#%]\s*(?=.*x\b.*y\b.*z\b)", "", head), True)
    titles = list(takewhile(lambda row: row.is_title, rows))
    if len(titles) == len(rows):
        raise TomoguiError("holds no rows of numbers.")
    first, best = rows[len(titles)], (dict[str, Column](), list[str]())
    for row, below in zip(titles, rows[1:], strict=False):
        names = row.fields
        if not _separator(row.text):  # Between blanks, a unit stands apart from its name.
            quoted = re.findall(r'"([^"]*)"|(\S+(?:\s+[(\[]\S*)?)', row.text)
            names = [one or other for one, other in quoted]
        elif _separator(row.text) == "\t":
            names = [name.strip('" ') for name in row.text.split("\t")]
        if (
            below is not first
            and len(below.fields) <= len(names)
            and len(recognised(below.fields)) < 4
        ):
            units = [*below.fields, *[""] * len(names)]
            names = [
                f"{n} [{u.strip('[]()-')}]" if u else n for n, u in zip(names, units, strict=False)
            ]
        # An index has no title.
        names = [""] * (
            len(first.fields) == len(names) + 1 and _separator(row.text) in "\t"
        ) + names
        if len(columns := recognised(names)) >= len(best[0]):
            best = columns, names
    width = first.text.count("\t") + 1 if "\t" in first.text else len(first.fields)
    if len(best[0]) < 3 and width in _MYPTV_WIDTHS:
        places = {"track": 0, "x": 1, "y": 2, "z": 3, "frame": width - 1}
        return {name: Column(place) for name, place in places.items()}, first
    if not titles:
        raise TomoguiError(
            "has no titles, and is not laid out as MyPTV's. Add a first line that names the "
            "columns track, frame, x, y and z."
        )
    require_columns(*best)
    return best[0], first


def _tecplot_columns(head: str) -> tuple[dict[str, Column], Row]:
    listed = re.search(r"VARIABLES\s*=(.*?)^\s*(?:ZONE|DATASETAUX)", head, re.M | re.I | re.S)
    if not listed or not (zone := _ZONE.search(head)):
        raise TomoguiError("has Tecplot's VARIABLES, but no ZONE.")
    titles = [one or other for one, other in re.findall(r'"([^"]*)"|([^\s,]+)', listed[1])]
    columns = recognised(titles)
    require_columns(columns | {"time": Column(-1)}, titles)
    rows = [row for row in split_rows(head[zone.end() :], True) if not row.is_title]
    if not rows or len(rows[0].fields) != len(titles) or "BLOCK" in zone[0].upper():
        raise TomoguiError("its zones do not have a line for each point. Save them as POINT data.")
    return columns, rows[0]


def _zones(chunks: Iterator[tuple[str, int]], first: Row, columns: Mapping[str, Column]) -> Parts:
    """Yield each zone as a frame. It has the number in its title, as long as those rise."""
    frame, time = -1, np.nan
    for text, line in chunks:
        # Looking for the word first is far quicker than the pattern alone.
        marks = [at.start() for at in re.finditer("ZONE(?!T)", text.upper())]
        zones = filter(None, (_ZONE.match(text, text.rfind("\n", 0, at) + 1) for at in marks))
        start = 0
        for zone in (*zones, None):
            body = text[start : zone.start() if zone else None]
            if frame >= 0 and body.strip():
                part = _numbers(body, line, first, columns)
                count = len(part["x"])
                yield {"frame": np.full(count, frame), "time": np.full(count, time), **part}
            if zone and zone.start() >= start:
                line, start = line + text.count("\n", start, zone.end()), zone.end()
                named = re.search(r'\bT\s*=\s*"[A-Za-z ]+(\d{1,6})"', zone[0])
                frame = max(int(named[1]) if named else 0, frame + 1)
                stated = re.search(
                    r"SOLUTIONTIME\s*=\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)", zone[0], re.I
                )
                time = float(stated[1]) if stated else np.nan


def _separator(line: str) -> str:
    """Return the mark between a line's fields, or "" for blanks."""
    return next((mark for mark in ";\t," if mark in line.strip(" ")), "")


def _numbers(text: str, line: int, first: Row, columns: Mapping[str, Column]) -> dict[str, Doubles]:
    """Return the columns of some lines, which are laid out like the `first` of all."""
    places, mark = [column.place for column in columns.values()], _separator(first.text)
    if mark == "," and len(first.text.split()) == len(first.fields) > first.text.count(", ") + 1:
        mark = ""  # Those are decimal commas.
    plain = text if mark == "," else text.replace(",", ".")
    for _ in range(2 * bool(mark and mark * 2 in plain)):
        plain = plain.replace(mark * 2, f"{mark}nan{mark}")
    with suppress(ValueError, IndexError):
        if plain.strip():
            # A row with a field too many or too few would shift the others.
            lines = io.StringIO(plain)
            if not mark:
                return dict(zip(columns, np.loadtxt(lines, ndmin=2).T[places], strict=True))
            table = np.loadtxt(lines, delimiter=mark, usecols=places, ndmin=2, quotechar='"')
            if plain.count(mark) == len(table) * first.text.count(mark):
                return dict(zip(columns, table.T, strict=True))
    if mark == "\t":
        text = text.replace("\t", ";")
    width, values = len(first.fields), []
    most = max(width, first.text.count(mark) + 1, max(places) + 1)
    for row in split_rows(text, True):
        cells = (row.fields + [""] * (max(places) + 1))[: max(places) + 1]
        if row.is_title and len(recognised(row.fields)) > 3:  # The titles again, as after `cat`.
            continue
        count = len(row.fields)
        if mark:  # Empty fields at the end of a row may be there or not.
            is_whole = (
                max(places) <= row.text.count(";" if mark == "\t" else mark) and count <= most
            )
        if not (is_whole if mark else count == width):
            raise TomoguiError(
                f"line {line + row.line - 1}: has {count} fields, and the first row has {width}."
            )
        values.append([_number(cells[place], line + row.line - 1) for place in places])
    return dict(zip(columns, np.reshape(values, (-1, len(places))).T, strict=True))


def _number(cell: str, line: int) -> float:
    try:
        return np.nan if cell.lower() in _MISSING else float(cell)
    except ValueError:
        raise TomoguiError(f"line {line}: '{cell[:30]}' is not a number. Correct it.") from None


def read_openptv(folder: Path) -> Parts:
    """Yield each `ptv_is.N` as frame N. A row goes on with the track of the one that it names."""
    numbered = (path for path in folder.glob("ptv_is.*") if re.fullmatch(r"\.[0-9]+", path.suffix))
    files = dict(sorted((int(path.suffix[1:]), path) for path in numbered))
    if not files:
        raise TomoguiError("is a folder without OpenPTV's ptv_is.N. Choose a table of tracks.")
    tracks, total = dict[int, Array](), 0
    for frame, path in files.items():
        with naming(path, ""):
            rows = _openptv_rows(path)
            before, previous = tracks.get(frame - 1), rows[:, 0].astype(np.int64)
            track = total + np.arange(len(rows))
            if before is not None and len(before):
                if previous.max(initial=-1) >= len(before):
                    raise TomoguiError(
                        "names rows that the frame before lacks. Is it of another run?"
                    )
                track = np.where(previous >= 0, before[np.maximum(previous, 0)], track)
        tracks, total = {frame: track}, total + len(rows)
        yield {"track": track, "frame": np.full(len(rows), frame)} | dict(
            zip("xyz", rows.T[2:5], strict=True)
        )


def _openptv_rows(path: Path) -> Doubles:
    count, _, body = decode(path.read_bytes()).strip().partition("\n")
    if not (found := split_rows(body[:_HEAD], True)):
        rows = np.zeros((0, 5))
    else:
        places = {str(place): Column(place) for place in range(5)}
        rows = np.column_stack(list(_numbers(body, 2, found[0], places).values()))
    if not re.fullmatch(r"-?\d+", count.strip()) or max(int(count), 0) != len(rows):
        raise TomoguiError(
            f"begins with '{count[:20]}', and has {len(rows)} rows. Is it cut short?"
        )
    return rows
