"""The velocity file: the field of a pair of frames or of one instant, or the mean of a sequence."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomogui.core.findings import Finding, HasFindings
from tomogui.formats import hdf5
from tomogui.velocity.field import STATISTICS, VelocityField
from tomogui.velocity.surface import Surface

KIND = "velocity"
FORMAT = 1
_UNITS = dict.fromkeys("xyz", "mm") | dict.fromkeys(("u", "v", "w", "uncertainty"), "mm/s")
_UNITS |= dict.fromkeys(("pressure", "pressure_uncertainty"), "mm²/s²")
_SURFACE: dict[str, tuple[str, tuple[int, ...]]] = {  # the unit, and the shape of a row
    "points": ("mm", (3,)),
    "normals": ("", (3,)),
    "areas": ("mm²", ()),
    "solid": ("", ()),
    "shear_rate": ("1/s", (3,)),
    "pressure": ("mm²/s²", ()),
}
_LOADS = {"force": ("mm⁴/s²", (3,)), "moment": ("mm⁵/s²", (3,)), "measured_share": ("", ())}
_NUMBERS = {"density": float, "frame": int, "time": float}


@dataclass(frozen=True)
class VelocitySummary(HasFindings):
    """What a velocity file says of itself, without its vectors."""

    quality: Mapping[str, float]
    findings: tuple[Finding, ...]
    settings: Mapping[str, Any]
    origin: Mapping[str, Any]
    """What identifies the two frames, so that a batch can tell whether the file is up to date."""


def save_velocity(field: VelocityField, path: str | PathLike[str]) -> None:
    """Write a velocity file, whole or not at all.

    Parameters
    ----------
    field : VelocityField
        Stored in mm and mm/s, with any pressure per unit density in mm²/s².
    path : path
        An HDF5 file, which is replaced if it exists.

    Raises
    ------
    TomoguiError
        If the file cannot be written.

    Examples
    --------
    >>> mean = tomogui.velocity_statistics("fields")
    >>> tomogui.save_velocity(mean, "mean.h5")
    >>> tomogui.load_velocity("mean.h5").quality["fields"]
    2.0
    """
    write_velocity_file(field, Path(path), {})


def write_velocity_file(field: VelocityField, path: Path, origin: Mapping[str, Any]) -> None:
    """Write a velocity file with the `origin` by which a batch knows it again."""
    with hdf5.create_file(path, KIND, FORMAT, field.settings) as file:
        hdf5.write_json(file, "quality", dict(field.quality))
        hdf5.write_findings(file, field.findings)
        hdf5.write_json(file, "origin", dict(origin))
        for name, unit in _UNITS.items():
            if (values := getattr(field, name)) is not None:
                file.create_dataset(name, data=values).attrs["unit"] = unit
        if field.uncertainty is not None:
            file["uncertainty"].attrs["of"] = "component"
        for name, (unit, _) in (_SURFACE | _LOADS).items():
            if (values := getattr(field.surface, name, None)) is not None:
                group = "surface" if name in _SURFACE else "loads"
                file.create_dataset(f"{group}/{name}", data=values).attrs["unit"] = unit
        for name, kind in _NUMBERS.items():
            if (number := getattr(field, name)) is not None:
                file.attrs[name] = kind(number)
        if field.tables:
            tables = file.create_group("tables", track_order=True)
            for name, columns in field.tables.items():
                tables.create_group(name, track_order=True).update(columns)
        for name, values in field.statistics.items():
            file.create_dataset(name, data=values).attrs["unit"] = STATISTICS[name][1]
        file["valid"] = np.asarray(field.valid, bool)
        file["pairs"] = field.pairs
        file["pairs"].attrs["columns"] = "x [mm], y [mm], z [mm], u [mm/s], v [mm/s], w [mm/s]"


def load_velocity(path: str | PathLike[str]) -> VelocityField:
    """Read a velocity file: the field of a pair or of an instant, or a mean.

    Parameters
    ----------
    path : path
        An HDF5 file with `x`, `y`, `z`, `u`, `v`, `w` and `valid`.

    Returns
    -------
    VelocityField
        Nodes in mm, and `[z, y, x]` arrays in mm/s. `quantity(name)` derives the others, such as
        "vorticity_z" (1/s) and "lambda2" (1/s²).

    Raises
    ------
    TomoguiError
        If the file is missing, damaged, of another kind or of a newer format.

    Examples
    --------
    >>> field = tomogui.load_velocity("fields/velocity_000000.h5")
    >>> field.u.shape == (len(field.z), len(field.y), len(field.x))
    True
    """
    with hdf5.open_file(Path(path), KIND, FORMAT) as file:
        x, y, z = axes = [hdf5.read_array(file, name, (None,)) for name in "xyz"]
        if not all(len(at) and np.isfinite(at).all() and (np.diff(at) > 0).all() for at in axes):
            raise ValueError("its x, y and z are not rising coordinates")
        shape = (len(z), len(y), len(x))
        u, v, w = (hdf5.read_array(file, name, shape) for name in "uvw")
        others = {
            name: hdf5.read_array(file, name, shape)
            for name in ("uncertainty", "pressure", "pressure_uncertainty", *STATISTICS)
            if name in file
        }
        if "uncertainty" in file and hdf5.read_text(file["uncertainty"], "of") != "component":
            others["uncertainty"] /= np.sqrt(3)  # Up to release 0.2, pairs gave the vector's.
        pairs = hdf5.read_array(file, "pairs", (None, 6)) if "pairs" in file else np.empty((0, 6))
        summary = _summary(file)
        return VelocityField(
            *(x, y, z, u, v, w),
            valid=hdf5.read_array(file, "valid", shape, bool) & np.isfinite([u, v, w]).all(axis=0),
            uncertainty=others.pop("uncertainty", None),
            pressure=others.pop("pressure", None),
            pressure_uncertainty=others.pop("pressure_uncertainty", None),
            surface=_surface(file),
            pairs=pairs,
            statistics=others,
            quality=summary.quality,
            findings=summary.findings,
            settings=summary.settings,
            **_optional_parts(file),
        )


def read_velocity_summary(path: Path) -> VelocitySummary:
    """Read a velocity file's attributes, which is quick at any size."""
    with hdf5.open_file(path, KIND, FORMAT) as file:
        return _summary(file)


def read_surface(path: Path) -> tuple[Surface | None, dict[str, Any]]:
    """Read a field's surface, with its `frame`, `time` and `density`, but not its nodes."""
    with hdf5.open_file(path, KIND, FORMAT) as file:
        return _surface(file), _optional_parts(file)


def _surface(file: h5py.File) -> Surface | None:
    if "surface" not in file:
        return None
    parts: dict[str, Any] = {}
    counts = len(file["surface/points"]), len(file["loads/measured_share"])
    for group, names, count in zip(("surface", "loads"), (_SURFACE, _LOADS), counts, strict=True):
        for name in names.keys() & file[group].keys():
            kind = np.int64 if name == "solid" else np.float64
            parts[name] = hdf5.read_array(file, f"{group}/{name}", (count, *names[name][1]), kind)
    return Surface(**parts)


def _optional_parts(file: h5py.File) -> dict[str, Any]:
    parts: dict[str, Any] = {
        name: kind(file.attrs[name]) for name, kind in _NUMBERS.items() if name in file.attrs
    }
    if not 0 < parts.get("density", 1) < np.inf:
        raise ValueError(f"its density is {parts['density']}, not above 0")
    parts["tables"] = {
        name: {
            column: hdf5.read_array(file, f"tables/{name}/{column}", (None,)) for column in table
        }
        for name, table in dict(file.get("tables", {})).items()
    }
    return parts


def _summary(file: h5py.File) -> VelocitySummary:
    return VelocitySummary(
        quality={name: float(value) for name, value in hdf5.read_json(file, "quality").items()},
        findings=hdf5.read_findings(file),
        settings=hdf5.read_json(file, "settings"),
        origin=hdf5.read_json(file, "origin"),
    )
