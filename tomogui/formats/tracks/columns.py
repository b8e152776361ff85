"""What the columns of a table of tracks are called, and the table that they make."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "μm": 1e-3, "in": 25.4}
SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}

# The first that a table has is taken.
_NAMES = {
    "track": "track trackid tracknumber trackno particle trajectory trajectoryid trajid traj "
    "particleid id",
    "frame": "frame frameid framenumber frameno frameindex timestep step",
    "time": "time t solutiontime",
    **{a: f"{a} world{a} pos{a} position{a} {a}pos {a}position {a}world" for a in "xyz"},
    "intensity": "intensity mass i",
}
_UNIT = re.compile(r"(.+?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|[_/ ](m|cm|mm|um|μm|px|s|ms|us|μs))")
_LARGEST = {"track": 2**53, "frame": 999_999}


class Column(NamedTuple):
    """Where a column is, and the unit that its title states, or ""."""

    place: int
    unit: str = ""


def recognised(titles: Sequence[str]) -> dict[str, Column]:
    """Return those of track, frame, time, x, y, z and intensity that are among the titles."""
    found: dict[str, list[Column]] = {}
    for place, title in enumerate(titles):
        title = unicodedata.normalize("NFKC", title).lower().strip()
        name, unit = (m[1], m[2] or m[3] or "") if (m := _UNIT.fullmatch(title)) else (title, "")
        found.setdefault(re.sub(r"[\W_]", "", name), []).append(Column(place, unit))
    columns = {}
    for role, names in _NAMES.items():
        if name := next((name for name in names.split() if name in found), None):
            if len(found[name]) > 1:
                raise TomoguiError(f"two of its columns are called {name}. Rename one.")
            columns[role] = found[name][0]
    return columns


def require_columns(columns: Mapping[str, Column], titles: Sequence[str]) -> None:
    """Refuse a table that lacks one which tracks need."""
    missing = [name for name in ("track", "x", "y", "z") if name not in columns]
    missing += ["frame"] * columns.keys().isdisjoint({"frame", "time"})
    if missing:
        raise TomoguiError(
            f"has no column for {', '.join(missing)}; its titles are {', '.join(titles)[:200]}. "
            "Name the columns track (or particle), frame (or time), x, y and z."
        )


@dataclass(frozen=True, eq=False)
class TrackTable:
    """Rows of measured positions, in the file's order and unit."""

    track: Array
    frame: Array
    position: Doubles
    intensity: Array | None
    unit: str
    """Of length, if the file states one."""
    times: Mapping[int, float]
    """Of each frame, if the file states them."""
    time_unit: str


class Gatherer:
    """Joins the parts of a table. Rows without a position or a track are left out."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        units = {columns[axis].unit for axis in "xyz" if axis in columns} - {""}
        if len(units) > 1:
            raise TomoguiError(f"its x, y and z have different units: {', '.join(sorted(units))}.")
        self._unit, self._time_unit = "".join(units), columns.get("time", Column(0)).unit
        self._pieces: dict[str, list[Array]] = {}
        self._times: dict[int, float] = {}

    def add(self, part: Mapping[str, Array]) -> None:
        """Take some rows, by the columns' roles."""
        for name, values in _checked(part, self._times).items():
            self._pieces.setdefault(name, []).append(values)

    def table(self) -> TrackTable:
        """Return all rows, once."""
        pieces = self._pieces
        if not sum(map(len, pieces.get("track", []))):
            raise TomoguiError("holds no row with a track, a frame and a position.")
        if "time" in pieces:
            pieces["frame"] = _numbered(pieces.pop("time"), self._times)
        whole = {name: _joined(own) for name, own in pieces.items()}
        rows = whole["track"], whole["frame"], whole["position"], whole.get("intensity")
        return TrackTable(*rows, self._unit, self._times, self._time_unit)


def _checked(part: Mapping[str, Array], times: dict[int, float]) -> dict[str, Array]:
    """Return the usable rows in their smallest types, and note the frames' `times`."""
    position = np.column_stack([part[axis] for axis in "xyz"]).astype(np.float64, copy=False)
    when = "frame" if "frame" in part else "time"
    is_used = np.isfinite(position).all(axis=1) & (part["track"] >= 0)
    if not np.isfinite(part[when][is_used]).all():
        raise TomoguiError(f"a row has a position but no {when}. Fill it in, or remove the row.")
    rows = {"position": position[is_used], when: part[when][is_used]}
    for name, kind in (("track", np.int64), ("frame", np.int32)):
        if name in part:
            values = part[name][is_used]
            if (is_odd := (values % 1 != 0) | (values < 0) | (values > _LARGEST[name])).any():
                raise TomoguiError(
                    f"a {name}'s number is {values[is_odd][0]:.15g}, and must be a whole number "
                    f"from 0 to {_LARGEST[name]:,}. Check the columns, and any mark for thousands."
                )
            rows[name] = values.astype(kind)
    if "intensity" in part:
        rows["intensity"] = np.nan_to_num(part["intensity"][is_used].astype(np.float32))
    if "time" in part and when == "frame":
        frames, first = np.unique(rows["frame"], return_index=True)
        times.update(zip(frames.tolist(), part["time"][is_used][first].tolist(), strict=True))
    return rows


def _numbered(pieces: list[Array], times: dict[int, float]) -> list[Array]:
    """Return the frames of rows that have only times, and note the frames' `times`."""
    instants = np.unique(np.concatenate([np.unique(piece) for piece in pieces]))
    steps = np.diff(instants)
    counts = np.rint(steps / np.quantile(steps, 0.25, method="lower")) if len(steps) else steps
    if (counts < 1).any() or counts.sum() > _LARGEST["frame"]:
        raise TomoguiError(
            "its times do not fall on frames. Add a column with the frames' numbers."
        )
    frames = np.r_[0, np.cumsum(counts)].astype(np.int32)
    times.update(zip(frames.tolist(), instants.tolist(), strict=True))
    return [frames[np.searchsorted(instants, piece)] for piece in pieces]


def _joined(pieces: list[Array]) -> Array:
    """Concatenate, and free each piece as it is copied."""
    end = sum(map(len, pieces))
    whole = np.empty((end, *pieces[0].shape[1:]), pieces[0].dtype)
    while pieces:
        piece = pieces.pop()
        whole[end - len(piece) : end] = piece
        end -= len(piece)
    return whole
