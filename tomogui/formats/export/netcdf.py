"""A series of fields as one NetCDF-4 file, for xarray, MATLAB and ParaView."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.jobs import Job, Step
from tomogui.core.version import __version__
from tomogui.formats.export.content import Content, ascii_unit
from tomogui.formats.export.surface import surface_points
from tomogui.formats.hdf5 import write_hdf5
from tomogui.velocity.field import VelocityField


def series_variables(field: VelocityField) -> dict[str, dict[str, str]]:
    """Return the attributes of what a series holds: what was measured, and nothing derived."""
    names = ("u", "v", "w", "pressure", "uncertainty", "pressure_uncertainty", *field.statistics)
    described = {name: field.describe(name) for name in names if name in field.quantities()}
    described["valid"] = "The vector was measured, and not filled in", ""
    return {
        name: {"long_name": label, "units": ascii_unit(unit) or "1"}
        for name, (label, unit) in described.items()
    }


def write_netcdf(
    fields: Iterable[VelocityField], frames: Array, clock: tuple[Array, str], path: Path
) -> Job[None]:
    """Write the fields one at a time. `clock` holds their times and the unit of those."""
    import h5netcdf

    rest = iter(fields)
    first = next(rest)
    axes = {"time": clock, **{axis: (getattr(first, axis), "mm") for axis in "zyx"}}
    with write_hdf5(path, track_order=True) as hdf5, h5netcdf.File(hdf5, "w") as file:
        file.attrs["source"] = f"tomogui {__version__}"
        file.dimensions = {name: len(values) for name, (values, _) in axes.items()}
        for name, (values, unit) in axes.items():
            file.create_variable(name, (name,), data=values).attrs["units"] = unit or "1"
        file.create_variable("frame", ("time",), data=frames)
        variables = series_variables(first)
        for name, attributes in variables.items():
            made = file.create_variable(name, tuple(axes), np.int8 if name == "valid" else float)
            made.attrs.update(attributes | {"coordinates": "frame"})
        file["valid"].attrs["dtype"] = "bool"  # NetCDF has no such type; xarray reads this.
        for index, field in enumerate(chain([first], rest)):
            yield Step("Exporting", index, len(frames))
            for name in variables:
                values = field.valid.astype(np.int8) if name == "valid" else field.quantity(name)
                file[name][index] = values
            _append_surface(file, field, clock[0][index], clock[1])


def _append_surface(file: Any, field: VelocityField, time: float, time_unit: str) -> None:
    """The points differ from field to field, so they follow one another, each with its instant."""
    if not (points := surface_points(field)):
        return
    if "surface" not in file.groups:
        file.create_group("surface").dimensions["point"] = None
    group, table = file["surface"], Content("", None, points)
    start = group.dimensions["point"].size
    group.resize_dimension("point", start + len(points.rows))
    columns = [*next(table.column_blocks()), np.full(len(points.rows), time)]
    units = table.units() | {"instant": time_unit}
    for (name, unit), values in zip(units.items(), columns, strict=True):
        name = f"point_{name}" if name in "xyz" else name  # x, y and z are the nodes'.
        if name not in group.variables:
            made = group.create_variable(name, ("point",), float, fillvalue=np.nan, chunks=(4096,))
            made.attrs["units"] = ascii_unit(unit) or "1"
        group[name][start:] = values
