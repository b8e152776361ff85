"""Parts of a velocity file, for work over many files that needs no whole field."""

from pathlib import Path

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.formats import hdf5
from tomogui.formats.velocity_file import FORMAT, KIND


def read_instant(path: Path, number: int) -> float:
    """Return the seconds since frame 0 at which the field of that number holds, or NaN."""
    with hdf5.open_file(path, KIND, FORMAT) as file:
        settings = hdf5.read_json(file, "settings")
        # The time step of double frames is that within a pair, and not that between pairs.
        if settings.get("double_frame") or (settings.get("tracking") or {}).get("double_frame"):
            return np.nan
        if "time" in file.attrs:
            return float(file.attrs["time"])
        return float(np.mean(settings.get("frames") or number) * (settings.get("dt") or np.nan))


def read_planes(path: Path, planes: slice, velocity: Floats, valid: Flags) -> list[Array]:
    """Fill (3, nodes) and (nodes,) from some planes of z, and return the file's x, y and z.

    If its planes have another size, nothing is filled.
    """
    with hdf5.open_file(path, KIND, FORMAT) as file:
        axes = [hdf5.read_array(file, name, (None,)) for name in "xyz"]
        if len(axes[0]) * len(axes[1]) * len(axes[2][planes]) == len(valid):
            for component, name in zip(velocity, "uvw", strict=True):
                component[:] = file[name][planes].ravel()
            valid[:] = (file["valid"][planes].ravel() != 0) & np.isfinite(velocity).all(axis=0)
        return axes
