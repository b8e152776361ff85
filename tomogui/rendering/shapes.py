"""Streamlines, arrows, cutting planes and iso-surfaces of values on a regular grid."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates

from tomogui.core.arrays import Array, Doubles
from tomogui.rendering.isosurface import doubled, isosurface
from tomogui.rendering.scene import ColorScale, Facets

_SMOOTH_NODES = 2_500_000
"""A field is interpolated to finer grids, for a smooth surface, up to this size."""
_MOST_MOVING_TRIANGLES = 300_000
_PLANE_NODES = 160
# An arrow of length one: the place along it and the radius of each ring, and its normal's slope.
_ARROW = np.array(
    [
        [0, 0, -9],
        [0, 0.05, 0],
        [0.64, 0.05, 0],
        [0.64, 0.14, -9],
        [0.64, 0.14, 0.35],
        [1, 0, 0.35],
    ]
)
_ARROW_SIDES = 8


@dataclass(frozen=True, eq=False)
class Nodes:
    """The places of values `[z, y, x]`."""

    low: Doubles
    step: Doubles
    """In mm along x, y and z."""
    size: Array

    @classmethod
    def of(cls, x: Doubles, y: Doubles, z: Doubles) -> "Nodes":
        """Return the nodes on three evenly spaced axes."""
        steps = [np.ptp(axis) / (len(axis) - 1) if len(axis) > 1 else 1.0 for axis in (x, y, z)]
        return cls(
            np.array([x[0], y[0], z[0]]), np.array(steps), np.array([len(x), len(y), len(z)])
        )

    @property
    def span(self) -> Doubles:
        """The distance from the first node to the last, along each axis."""
        return np.asarray(self.step * (self.size - 1))

    def sample(self, values: Array, points: Array) -> Doubles:
        """Interpolate linearly at (N, 3) points in mm; NaN outside, and beside a NaN."""
        places = (points - self.low) / self.step
        inside = np.clip(np.nan_to_num(places), 0, self.size - 1)
        found = map_coordinates(values, inside.T[::-1], order=1, mode="nearest")
        return np.where((np.abs(places - inside) < 1e-3).all(axis=1), found, np.nan)

    def sample_vectors(self, vectors: Array, points: Array) -> Doubles:
        """Interpolate `[3, z, y, x]` likewise, to (N, 3)."""
        return np.stack([self.sample(part, points) for part in vectors], axis=1)

    def spread(self, count: int, plane: tuple[int, float] | None = None) -> tuple[Doubles, float]:
        """Return about `count` evenly spaced points, in the box or on a plane, and their step."""
        is_free = self.span > 0
        if plane:
            is_free[plane[0]] = False
        spacing = float(np.prod(self.span[is_free]) / count) ** (1 / max(is_free.sum(), 1))
        counts = np.where(is_free, np.clip(np.rint(self.span / spacing), 1, count), 1)
        axes = [
            low + span * (np.arange(number) + 0.5) / number
            for low, span, number in zip(self.low, self.span, counts, strict=True)
        ]
        if plane:
            axes[plane[0]] = np.array([plane[1]])
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3), spacing


def streamlines(nodes: Nodes, vectors: Array, seeds: Doubles, length: float) -> tuple[Array, Array]:
    """Follow `vectors[3, z, y, x]` both ways from each seed, by the midpoint rule in arc length.

    Returns the points and the lines' starts, as `Tubes` takes them. A line ends with the field.
    """
    steps = int(np.clip(length / nodes.step.min() * 1.5, 40, 150))
    step = np.repeat([-1, 1], len(seeds))[:, None] * length / (2 * steps)

    def direction(points: Doubles) -> Doubles:
        velocity = nodes.sample_vectors(vectors, points)
        with np.errstate(invalid="ignore"):
            return np.asarray(velocity / np.linalg.norm(velocity, axis=1, keepdims=True))

    path = [np.r_[seeds, seeds]]
    for _ in range(steps + 1):
        path.append(path[-1] + step * direction(path[-1] + step / 2 * direction(path[-1])))
    # A point counts only if the field is known there, which the next point shows.
    known = np.where(np.isnan(path[1:]), np.nan, path[:-1])
    lines = np.r_[known[:0:-1, : len(seeds)], known[:, len(seeds) :]].swapaxes(0, 1)
    is_known = np.isfinite(lines).all(axis=2)
    is_known &= is_known.sum(axis=1, keepdims=True) > 3
    counts = is_known.sum(axis=1)
    return lines[is_known], np.r_[0, np.cumsum(counts[counts > 0])]


def arrows(centres: Doubles, vectors: Doubles, values: Doubles, scale: ColorScale) -> Facets:
    """Return solid arrows, centred on (N, 3) points. `vectors` are in mm, and not zero."""
    length = np.linalg.norm(vectors, axis=1, keepdims=True)
    along = vectors / length
    side = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    side /= np.linalg.norm(side, axis=1, keepdims=True)
    angles = np.linspace(0, 2 * np.pi, _ARROW_SIDES, endpoint=False)[:, None]
    around = np.cos(angles) * side[:, None] + np.sin(angles) * np.cross(along, side)[:, None]
    along, around = along[:, None, None], around[:, None]  # [arrow, ring, side, xyz]
    place, radius, slope = _ARROW.T[:, :, None, None]
    points = centres[:, None, None] + length[:, None, None] * (
        (place - 0.5) * along + radius * around
    )
    normals = (around + slope * along) / np.hypot(1, slope)
    index = np.arange(points.size // 3).reshape(points.shape[:3])
    triangles = _triangles(np.concatenate([index, index[..., :1]], axis=-1))
    each = np.repeat(values, len(_ARROW) * _ARROW_SIDES)
    return Facets(points.reshape(-1, 3), triangles, normals.reshape(-1, 3), each, scale)


def cutting_plane(
    nodes: Nodes, values: Array, plane: tuple[int, float], scale: ColorScale
) -> Facets:
    """Return the values on the plane where one axis has a given mm, with holes at NaN."""
    axes = list(np.linspace(nodes.low, nodes.low + nodes.span, _PLANE_NODES).T)
    axes[plane[0]] = np.array([plane[1]])
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    found = nodes.sample(values, points)
    triangles = _triangles(np.arange(len(points)).reshape(_PLANE_NODES, _PLANE_NODES))
    whole = triangles[np.isfinite(found[triangles]).all(axis=1)]
    normals = np.tile(np.eye(3)[plane[0]], (len(points), 1))
    return Facets(points, whole, normals, found, scale, is_lit=False)


def surface(nodes: Nodes, values: Array, level: float, colors: Array, scale: ColorScale) -> Facets:
    """Return the surface around where `values` exceed `level`, coloured by a second field."""
    # The surface ends half a step beyond the last known node, so colours must reach that far.
    colors = _grown(colors)

    def mesh(fine: Array, step: Doubles) -> Facets:
        places, triangles, normals = isosurface(fine, level)
        points = (nodes.low + places * step).astype(np.float32)
        made = Facets(points, triangles, normals, nodes.sample(colors, points), scale)
        if len(triangles) <= _MOST_MOVING_TRIANGLES:
            return made
        return replace(made, coarse=mesh(fine[::2, ::2, ::2], 2 * step))

    step = nodes.step
    while 8 * values.size <= _SMOOTH_NODES and step[0] > nodes.step[0] / 8:
        values, step = doubled(values), step / 2
    return mesh(values, step)


def _grown(values: Array) -> Array:
    """Give each NaN beside a known node that node's value."""
    for axis in range(3) if np.isnan(values).any() else ():
        places = np.arange(values.shape[axis])
        before, after = (values.take(places + by, axis, mode="clip") for by in (-1, 1))
        values = np.where(np.isnan(values), np.fmax(before, after), values)
    return values


def _triangles(index: Array) -> Array:
    """Return two triangles for each square between the points `index[..., row, column]`."""
    a, b, c, d = index[..., :-1, :-1], index[..., :-1, 1:], index[..., 1:, 1:], index[..., 1:, :-1]
    return np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3).astype(np.int32)
