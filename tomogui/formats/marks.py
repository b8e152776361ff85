"""Lists of calibration marks: plain tables, and DaVis's MarkPositionTable.xml."""

import re
import warnings
from dataclasses import replace
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tomogui.cameras.fitting.marks import Marks
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.limits import MAX_CAMERAS
from tomogui.formats.tables import write_table
from tomogui.formats.text import naming, read_table, read_text, split_rows
from tomogui.formats.trees import numbers_of, parse_xml

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

MAX_MARKS_BYTES = 2**25
_NAMES = [
    names.split() for names in ("x y X Y Z", "u v x y z", "column row x y z", "col row x y z")
]
_LAYOUTS = "Give x y X Y Z for one camera, or X Y Z x1 y1 x2 y2 … for several."
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)


def read_marks(path: Path) -> list[Marks]:
    """Return the marks of each camera in a file."""
    text = read_text(path, MAX_MARKS_BYTES)
    if text.lstrip().startswith("<"):
        return list(davis_marks(path).values())
    headers = _headers(text)
    for names in headers:
        columns = _named_columns(names)
        # A sentence may hold the names too; a header has one for each value.
        if columns and len(names) in {
            len(row.fields) for row in split_rows(text[:4000], comma_separates=True)[-9:]
        }:
            with naming(path, "Correct the file."):
                return [_named_marks(text, names, columns)]
    table = read_table(path)
    with naming(path, "Correct the file."):
        _refuse_sums(table)
    width = table.shape[1]
    if width % 2 == 0 or not 5 <= width <= 3 + 2 * MAX_CAMERAS:
        raise TomoguiError(f"{path}: its lines have {width} numbers. {_LAYOUTS}")
    is_z_third = any(
        len(h) == width and "z" in h[2].lower() and "z" not in h[-1].lower() for h in headers
    )
    world_first = [Marks(table[:, n : n + 2], table[:, :3]) for n in range(3, width, 2)]
    pixels_first = [Marks(table[:, n : n + 2], table[:, -3:]) for n in range(0, width - 3, 2)]
    if is_z_third:
        return world_first
    usual, other = (pixels_first, world_first) if width == 5 else (world_first, pixels_first)
    verdict = _is_likelier(usual, other)
    if verdict is None:
        raise TomoguiError(
            f"{path}: its layout is ambiguous: the pixels may be the first columns or the last. "
            "Add a header line: `x y X Y Z` or `X Y Z x y`, with x y for the pixel."
        )
    if not verdict:
        order = "X Y Z x y" if width == 5 else "x1 y1 x2 y2 … X Y Z"
        message = f"{path}: has no header, and its numbers look like {order}, so it was read so."
        warnings.warn(message, TomoguiWarning, stacklevel=2)
    return usual if verdict else other


def _is_likelier(usual: list[Marks], other: list[Marks]) -> bool | None:
    """Tell which way to read a table without a header. A camera fits either way, so it cannot.

    A target's coordinates repeat, pixels are not negative, and a camera's pixels are square.
    """
    if len(usual[0]) < 6:
        return True
    distinct = [
        min(len(np.unique(m.pixels[:, 0])) * len(np.unique(m.pixels[:, 1])) for m in each)
        for each in (usual, other)
    ]
    if max(distinct) > 3 * min(distinct):
        return distinct[0] > distinct[1]
    negative = [max((m.pixels < -1).mean() for m in each) > 0.2 for each in (usual, other)]
    if negative[0] != negative[1]:
        return bool(negative[1])
    first, second = (max(map(_unsquareness, each)) for each in (usual, other))
    if len(usual) > 1 or len(usual[0]) < 12 or second > 3 * first:
        return second > first / 3 or len(usual[0]) < 12
    return False if first > 3 * second else None


def _unsquareness(marks: Marks) -> float:
    """Return how far from square the pixels of the marks' linear camera are."""
    from tomogui.cameras.fitting.projective import projective_camera  # which loads SciPy

    try:
        with np.errstate(all="ignore"):
            (across, skew, _), (_, down, _), _ = np.abs(projective_camera(marks).matrix)
    except ValueError:
        return 1e9
    return float(np.hypot(across - down, skew) / min(across, down)) + 0.01


def read_anchors(path: Path) -> Marks:
    """Return the rough marks of one camera."""
    first, *others = read_marks(path)
    if others:
        raise TomoguiError(f"{path}: should have five columns, x y X Y Z, for one camera.")
    return first


def read_points(path: Path) -> Doubles:
    """Return a target's (N, 3) points from `X Y Z` or `id X Y Z`; a header may reorder them."""
    text = read_text(path, MAX_MARKS_BYTES)
    rows = split_rows(text, comma_separates=True)
    rows = list(dropwhile(lambda row: sum(map(_is_number, row.fields)) < 2, rows))
    with naming(path, "Give a line of X Y Z, or id X Y Z, for each point."):
        if len(rows) < 6:
            raise TomoguiError(f"lists {len(rows)} points, which are too few.")
        width = len(rows[0].fields)
        headers = [[name.lower() for name in names] for names in _headers(text)]
        names = next((h for h in headers if len(h) == width and {*"xyz"} <= {*h}), None)
        if names is None and not 3 <= width <= 4:
            raise TomoguiError(f"its lines have {width} values.")
        if names is None and width == 3 and any(h[1:3] == ["x", "y"] for h in headers):
            raise TomoguiError("has an id, X and Y, but no Z.")
        columns = [names.index(axis) for axis in "xyz"] if names else range(width - 3, width)
        values = []
        for row in rows:
            if _SUMMARY.fullmatch(row.fields[0]) or not max(columns) < len(row.fields) <= width:
                raise TomoguiError(f"line {row.line}: is no point like those above it.")
            values.append(replace(row, fields=[row.fields[place] for place in columns]).numbers())
        points = np.array(values)
        _refuse_sums(points)
        if not names and width == 3 and set(points[:, 0] - np.arange(len(points))) in ({0}, {1}):
            raise TomoguiError("its first column counts the lines, so X, Y or Z is missing.")
        if np.abs(points).max() > 1e9:
            raise TomoguiError("holds a coordinate above 10⁹.")
        if not names and width == 4 and len({row.fields[0] for row in rows}) < len(rows):
            raise TomoguiError("its first column repeats, and so holds no ids.")
    return np.asarray(points[np.sort(np.unique(points, axis=0, return_index=True)[1])])


def write_marks(path: Path, marks: Marks) -> None:
    """Write one camera's marks as `read_marks` reads them."""
    write_table(path, ["x", "y", "X", "Y", "Z"], np.hstack([marks.pixels, marks.points]).tolist())


def _headers(text: str) -> list[list[str]]:
    """Return the names in each line above the numbers, comments included, less their units."""
    lines = text[:2000].replace("#", " ").split("\n")
    above = takewhile(lambda line: not re.match(r'[\s"]*[-+.\d]', line), lines)
    bare = (re.sub(r"[(\[].*?[)\]]", "", line) for line in above)
    return [re.findall(r'[^\s,;"]+', line) for line in bare]


def _named_columns(names: list[str]) -> list[int]:
    """Return the places of column, row, x, y and z, if a header names each just once."""
    for wanted in _NAMES:
        known = names if "X" in wanted else [name.lower() for name in names]
        if all(known.count(name) == 1 for name in wanted):
            return [known.index(name) for name in wanted]
    return []


def _named_marks(text: str, names: list[str], columns: list[int]) -> Marks:
    rows = split_rows(text, comma_separates=True)
    rows = list(dropwhile(lambda row: sum(map(_is_number, row.fields)) < 3, rows))
    if not rows:
        raise TomoguiError("holds no rows of numbers.")
    values = []
    for row in rows:
        if _SUMMARY.fullmatch(label := next(filter(None, row.fields), "")):
            raise TomoguiError(f"line {row.line}: '{label}' is no mark; delete that line.")
        if not max(columns) < len(row.fields) <= len(names):
            raise TomoguiError(
                f"line {row.line}: has {len(row.fields)} values, and the header {len(names)} names."
            )
        values.append(replace(row, fields=[row.fields[place] for place in columns]).numbers())
    table = np.array(values)
    _refuse_sums(table)
    return Marks(table[:, :2], table[:, 2:])


def _refuse_sums(table: Doubles) -> None:
    """Know a spreadsheet's row of totals by its values, under any label or none."""
    above, last = table[:-1], table[-1]
    # In fewer rows a real mark may be the sum of the others. The totals may be rounded.
    if len(above) >= 4 and last.any() and np.allclose(last, above.sum(axis=0), 1e-4, 0.5):
        raise TomoguiError("its last line is the sum of the others, and no mark; delete that line.")


def _is_number(field: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", field))


def davis_marks(path: Path) -> dict[int, Marks]:
    """Return the marks of DaVis's MarkPositionTable.xml, by their camera's number."""
    text = read_text(path, MAX_MARKS_BYTES)
    with naming(path, "Choose DaVis's MarkPositionTable.xml."):
        return _davis_marks(parse_xml(text))


def _davis_marks(root: "Element") -> dict[int, Marks]:
    cameras: dict[float, list[list[float]]] = {}
    for camera in root.iter("Camera"):
        rows = cameras.setdefault(numbers_of(camera.get("CameraNumber"), "CameraNumber")[0], [])
        for mark in camera.iter("Mark"):
            rows.append(_position(mark, "RawPos", "xy") + _position(mark, "WorldPos", "xyz"))
    if not cameras or len(cameras) > MAX_CAMERAS:
        raise TomoguiError(f"lists {len(cameras)} cameras, and should list 1 to {MAX_CAMERAS}.")
    marks = {}
    for number, rows in sorted(cameras.items()):
        if not rows or not (np.isfinite(rows).all() and np.isfinite(number)):
            raise TomoguiError(f"camera {number:g} has no marks, or one that is not finite.")
        marks[int(number)] = Marks(np.array(rows)[:, :2], np.array(rows)[:, 2:])
    return marks


def _position(mark: "Element", tag: str, axes: str) -> list[float]:
    found = mark.find(tag)
    values = {} if found is None else found.attrib
    return [numbers_of(values.get(axis), f"{tag} {axis}")[0] for axis in axes]
