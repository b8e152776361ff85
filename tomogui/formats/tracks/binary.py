"""Tracks in MATLAB's files, with a vector for each column, and in our own `.vtp` files."""

import re
from pathlib import Path
from xml.etree.ElementTree import ParseError

import h5py
import numpy as np
from defusedxml.ElementTree import fromstring

from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.limits import require_memory
from tomogui.formats.tracks.columns import Column, recognised, require_columns

Whole = tuple[dict[str, Column], dict[str, Array]]

_OUR_UNITS = {"time": "s", "x": "mm", "y": "mm", "z": "mm"}


def read_matlab(path: Path) -> Whole:
    """Return the columns, and their values."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as file:
                names = [name for name in file if isinstance(file[name], h5py.Dataset)]
                columns = recognised(names)
                size = sum(file[names[each.place]].nbytes for each in columns.values())
                require_memory(size, "The table", "Import it in parts.")
                arrays = {
                    names[each.place]: file[names[each.place]][()] for each in columns.values()
                }
        else:
            names = [name for name, _, _ in whosmat(str(path))]
            columns = recognised(names)
            arrays = loadmat(str(path), variable_names=[names[c.place] for c in columns.values()])
        require_columns(columns, names)
        values = {
            role: np.ravel(arrays[names[c.place]]).astype(float) for role, c in columns.items()
        }
    except (ValueError, TypeError, MatReadError) as error:
        if isinstance(error, TomoguiError):
            raise
        raise TomoguiError(
            f"cannot be read as MATLAB's: {error}. Save it again, or as CSV."
        ) from None
    if len({len(each) for each in values.values()}) > 1:
        raise TomoguiError("its vectors differ in length. Give each a value for every row.")
    if "units" in names and "sigma_x" in names:
        columns = {role: Column(0, _OUR_UNITS.get(role, "")) for role in columns}
    return columns, values


def read_vtp(path: Path) -> Whole:
    """Return the columns, and their values, of a file whose arrays are appended raw."""
    with path.open("rb") as file:
        head = file.read(1 << 16)
    refusal = TomoguiError("is not laid out as tomogui's .vtp files. Have ParaView save it as CSV.")
    if not (end := re.search(rb'<AppendedData encoding="raw">\s*_', head)):
        raise refusal
    try:
        root = fromstring(head[: end.start()] + b"</VTKFile>")
        count = int(next(root.iter("Piece")).attrib["NumberOfPoints"])
        arrays = {each.get("Name"): each.attrib for each in root.iter("DataArray")}
        if "compressor" in root.attrib or root.get("header_type") != "UInt64":
            raise refusal

        def mapped(name: str, width: int = 1) -> Array:
            kind = {"Int64": "<i8", "Float64": "<f8"}[arrays[name]["type"]]
            return np.memmap(
                path, kind, "r", end.end() + int(arrays[name]["offset"]) + 8, (count, width)
            )

        values = {name: mapped(name)[:, 0] for name in ("track", "frame", "time", "intensity")}
        values |= dict(zip("xyz", mapped("position", 3).T, strict=True))
    except (KeyError, ValueError, StopIteration, ParseError):
        raise refusal from None
    return {role: Column(0, _OUR_UNITS.get(role, "")) for role in values}, values
