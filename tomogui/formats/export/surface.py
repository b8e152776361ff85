"""The points on a field's solids, as a file of their own beside the field's."""

import re
from base64 import b64encode
from pathlib import Path

import numpy as np

from tomogui.analysis.surfaces import surface_quantities
from tomogui.core.arrays import Array
from tomogui.core.jobs import Job
from tomogui.formats.atomic import atomic_path, write_text
from tomogui.formats.export.content import Columns, Content, Points, labelled
from tomogui.formats.export.matlab import write_matlab
from tomogui.formats.export.text import write_csv, write_tecplot
from tomogui.formats.export.vti import units_field
from tomogui.velocity.field import VelocityField

_TABLE_WRITERS = {".csv": write_csv, ".mat": write_matlab, ".dat": write_tecplot}


def surface_points(field: VelocityField) -> Points | None:
    """Return the points with all that was measured on them, if there are any."""
    if not (surface := field.surface) or not len(surface.points):
        return None
    quantities = {
        "normal": ("", surface.normals),
        "area": ("mm²", surface.areas),
        "solid": ("", surface.solid + 1.0),
        **surface_quantities(field),
    }
    extras = {
        name: Columns(
            (name,) if values.ndim == 1 else tuple(f"{name}_{axis}" for axis in "xyz"),
            unit,
            np.asarray(values, float).reshape(len(values), -1),
        )
        for name, (unit, values) in quantities.items()
    }
    return Points("points", dict.fromkeys("xyz", "mm"), surface.points, extras)


def exporting_surface(field: VelocityField, beside: Path) -> Job[list[Path]]:
    """Write NAME_surface in the format of the field's file; beside a VTK image, as `.vtp`."""
    points, suffix = surface_points(field), beside.suffix.lower()
    if points is None or suffix not in (*_TABLE_WRITERS, ".vti"):
        return []
    # The number stays last, by which other programs know a series.
    stem = re.sub(r"(_[0-9]{6,})?$", r"_surface\1", beside.stem, count=1)
    path = beside.with_name(stem + (".vtp" if suffix == ".vti" else beside.suffix))
    if suffix == ".vti":
        write_text(path, _vtp(points))
    else:
        with atomic_path(path) as temporary:
            yield from _TABLE_WRITERS[suffix](Content("Surface", None, points), temporary)
    return [path]


def _vtp(points: Points) -> str:
    def array(name: str, values: Array) -> str:
        kind, code = ("Int64", "<i8") if values.dtype.kind == "i" else ("Float64", "<f8")
        data = values.astype(code).tobytes()
        text = b64encode(len(data).to_bytes(8, "little") + data).decode()
        size = f'NumberOfComponents="{values[0].size}"'
        return f'<DataArray type="{kind}" Name="{name}" {size} format="binary">{text}</DataArray>'

    count, extras = len(points.rows), points.extras.items()
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        "<PolyData>",
        units_field(labelled(name, each.unit) for name, each in extras),
        f'<Piece NumberOfPoints="{count}" NumberOfVerts="{count}">',
        '<PointData Normals="normal">',
        *(array(name, each.values) for name, each in extras),
        f"</PointData>\n<Points>{array('position', points.rows)}</Points>\n<Verts>",
        array("connectivity", np.arange(count)),
        array("offsets", np.arange(count) + 1),
        "</Verts>\n</Piece>\n</PolyData>\n</VTKFile>\n",
    ]
    return "\n".join(lines)
