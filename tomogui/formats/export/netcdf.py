"""A series of fields as one NetCDF-4 file, for xarray, MATLAB and ParaView."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.jobs import Job, Step
from tomogui.core.version import __version__
from tomogui.formats.export.content import ascii_unit
from tomogui.formats.hdf5 import write_hdf5
from tomogui.velocity.field import VelocityField


def series_variables(field: VelocityField) -> dict[str, dict[str, str]]:
    """Return the attributes of what a series holds: what was measured, and nothing derived."""
    names = ("u", "v", "w", "pressure", "uncertainty", *field.statistics)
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
