"""From the `[[solids]]` tables to geometry, with the mistakes that a body or a wall invites."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomogui.cameras.photogrammetric import rotation_xyz
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.experiment.settings import SolidSettings
from tomogui.formats.paths import resolve
from tomogui.formats.stl import read_stl
from tomogui.solids.base import Solid, Solids
from tomogui.solids.mesh import Mesh
from tomogui.solids.plane import Plane

MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4}
_SPECK = 0.02  # of the box's longest side. A body this small is more likely in metres.


def load_solids(tables: Sequence[SolidSettings], folder: Path, grid: Grid) -> Solids:
    """Return the solids of tables whose paths start at `folder`, checked against the box."""
    parts: list[Solid] = []
    for index, table in enumerate(tables):
        try:
            parts.append(_body(table, folder, grid) if table.mesh else _wall(table, grid))
        except TomoguiError as error:
            field = f"solids.{index}.{'mesh' if table.mesh else 'normal'}"
            raise TomoguiError(f"Solid {index + 1}: {error}", field) from None
    return Solids(tuple(parts))


def placed(mesh: Mesh, table: SolidSettings) -> Mesh:
    """Return a file's mesh in the world: scaled to millimetres, turned, and then moved."""
    rotation = rotation_xyz(np.radians(table.turn))
    return mesh.moved(MILLIMETRES[table.unit or "mm"] * rotation, np.array(table.move))


def _wall(table: SolidSettings, grid: Grid) -> Plane:
    wall = Plane(np.array(table.point), np.array(table.normal), slip=table.slip)
    if (wall.height(grid.corners()) <= 0).all():
        raise TomoguiError(
            "the whole box lies behind this wall. Its normal must point into the fluid: reverse "
            "it, or correct the point."
        )
    return wall


def _body(table: SolidSettings, folder: Path, grid: Grid) -> Mesh:
    path = resolve(table.mesh or "", folder)
    own = read_stl(path)
    if own.volume < 0 and table.fluid is None:
        raise TomoguiError(
            f"{path}: the mesh is inside out: its triangles face inwards. Set fluid = "
            '"outside" if it is a body, or fluid = "inside" if it is a vessel or a pipe.'
        )
    is_vessel = table.fluid == "inside"
    mesh = placed(own.flipped() if (own.volume < 0) != is_vessel else own, table)
    size = np.ptp(mesh.vertices, axis=0).max()
    if table.unit is None and size < _SPECK * (grid.high - grid.low).max():
        raise TomoguiError(
            f"{path}: the mesh is only {size:.3g} mm long, so it seems to be in metres. Set unit = "
            '"m", or unit = "mm" if it is that small.'
        )
    low, high = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
    # A body just outside the box still bounds the flow, or hides a part of it.
    gap = np.maximum(low - grid.high, grid.low - high).max()
    if gap > (0 if is_vessel else (grid.high - grid.low).max() / 2):
        raise TomoguiError(
            f"{path}: the mesh lies away from the box: it spans {_span(low, high)}, and the box "
            f"{_span(grid.low, grid.high)}. Place it with `move` and `turn`, or check its `unit`."
        )
    is_transparent = is_vessel if table.transparent is None else table.transparent
    return replace(mesh, slip=table.slip, transparent=is_transparent)


def _span(low: Array, high: Array) -> str:
    sides = (f"{axis} = {a:.4g} to {b:.4g}" for axis, a, b in zip("xyz", low, high, strict=True))
    return ", ".join(sides) + " mm"
