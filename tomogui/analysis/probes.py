"""A field's values at a point, its flux through a plane, and its circulation round a loop."""

from itertools import product

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.solids.plane import Plane
from tomogui.solids.sampling import SurfaceSamples
from tomogui.velocity.field import VelocityField

_LOOP_POINTS = 360
_LEAST_KNOWN = 0.8  # of a loop


def corners_of(field: VelocityField) -> tuple[Doubles, Doubles]:
    """Return the first and the last node."""
    low, high = np.array([(at[0], at[-1]) for at in (field.x, field.y, field.z)]).T
    return low, high


def node_spacing(field: VelocityField) -> float:
    """Return the least distance between nodes, in mm."""
    steps = np.concatenate([np.diff(at) for at in (field.x, field.y, field.z)])
    return float(steps.min()) if len(steps) else 1.0


def values_at(field: VelocityField, arrays: list[Doubles], points: Array) -> Doubles:
    """Interpolate `[z, y, x]` arrays to (N, arrays). NaN beside an invalid node, and outside."""
    places = np.array(
        [
            np.interp(along, np.r_[at[0] - 1e-6, at, at[-1] + 1e-6], _ranks(at), np.nan, np.nan)
            for at, along in zip((field.z, field.y, field.x), points.T[::-1], strict=True)
        ]
    )
    first, values = np.nan_to_num(places).astype(int), np.zeros((len(points), len(arrays)))
    last = np.array(field.valid.shape)[:, None] - 1
    for corner in np.array(list(product((0, 1), repeat=3)))[..., None]:
        weights = abs(1 - corner - (places - first)).prod(axis=0)[:, None]
        nodes = tuple(np.minimum(first + corner, last))
        own = np.where(field.valid[nodes], [each[nodes] for each in arrays], np.nan).T
        values += np.where(weights < 1e-9, 0, weights * own)
    return values


def _ranks(at: Array) -> Array:
    return np.arange(-1, len(at) + 1).clip(0, len(at) - 1)


def velocity_at(field: VelocityField, points: Array) -> Doubles:
    """Return the (N, 3) velocity at points."""
    return values_at(field, [field.u, field.v, field.w], points)


def section_of(field: VelocityField, plane: Plane, radius: float | None) -> SurfaceSamples:
    """Return samples of a plane within the field, or of the disc about the plane's point."""
    spacing = node_spacing(field) / 2
    if radius is None:
        return plane.surface(*corners_of(field), spacing)
    rings = int(np.clip(radius / spacing, 8, 200))
    radii = (np.arange(rings) + 0.5) * radius / rings
    points = plane.point + (radii[:, None, None] * _circle(plane, 4 * rings)).reshape(-1, 3)
    areas = np.repeat(2 * np.pi * radii * radius / rings / (4 * rings), 4 * rings)
    return SurfaceSamples(
        points, np.tile(plane.normal, (len(areas), 1)), areas, areas.astype(int) * 0
    )


def circulation(field: VelocityField, plane: Plane, radius: float) -> float:
    """Return ∮ u · ds, right-handed about the normal. Gaps of up to a fifth are bridged."""
    outward = _circle(plane, _LOOP_POINTS)
    velocity = velocity_at(field, plane.point + radius * outward)
    speeds = (velocity * np.cross(plane.normal, outward)).sum(axis=1)
    known = np.flatnonzero(np.isfinite(speeds))
    if len(known) < _LEAST_KNOWN * _LOOP_POINTS:
        return np.nan
    speeds = np.interp(np.arange(_LOOP_POINTS), known, speeds[known], period=_LOOP_POINTS)
    return float(2 * np.pi * radius * speeds.mean())


def _circle(plane: Plane, count: int) -> Doubles:
    angles = 2 * np.pi * np.arange(count) / count
    return np.asarray(np.c_[np.cos(angles), np.sin(angles)] @ plane.axes()[:2])
