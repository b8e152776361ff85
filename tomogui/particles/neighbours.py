"""Finding and joining neighbours among many points."""

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats, stable_order
from tomogui.core.jit import Share, inline, kernel, own_range, parallel_kernel

_CELL = 16  # voxels
_SPREAD_BITS = np.array([int(f"{byte:b}", 8) for byte in range(256)], np.int64)


def brightest_neighbours(positions: Array, values: Array, radius: float) -> Array:
    """Return, for each point, the index of the brightest point within `radius`, itself included.

    Of equally bright points the first one wins.
    """
    points = np.ascontiguousarray(positions, np.float32)
    heads = np.full(1 << max(2 * len(points), 1024).bit_length(), -1, np.int32)
    links, found = np.empty((2, len(points)), np.int32)
    _chain_by_cell(points, 0.5 / radius, heads, links)
    _search_cells(points, np.ascontiguousarray(values, np.float32), radius, heads, links, found)
    return found


def in_z_order(positions: Array) -> Array:
    """Return an order in which most steps are short, as seen from any side."""
    cells = (positions / _CELL).astype(np.int16).view(np.uint16) & 255
    keys = (
        _SPREAD_BITS[cells[:, 2]] | _SPREAD_BITS[cells[:, 0]] << 1 | _SPREAD_BITS[cells[:, 1]] << 2
    )
    return stable_order(keys)


def roots_of(parents: Array) -> Array:
    """Follow each point's chain of parents to its end."""
    while not np.array_equal(further := parents[parents], parents):
        parents = further
    return parents


def centroids(positions: Array, values: Array, roots: Array) -> tuple[Doubles, Doubles]:
    """Return the centre and the sum of each group of points that share a root, in their order."""
    group = (np.cumsum(roots == np.arange(len(roots))) - 1)[roots]
    sums = np.bincount(group, values).astype(float)
    moments = [np.bincount(group, values * positions[:, axis].astype(float)) for axis in range(3)]
    return np.stack(moments, axis=1) / sums[:, None], sums


@inline
def _bucket(i: int, j: int, k: int, count: int) -> int:
    # Linear, so that the eight cells around a point never share a bucket.
    return (k + 331 * i + 73_867 * j) & (count - 1)


@inline
def _floor(value: float) -> int:
    return int(np.floor(value))


@kernel
def _chain_by_cell(points: Floats, scale: float, heads: Array, links: Array) -> None:
    for n in range(len(points)):
        x, y, z = points[n, 0] * scale, points[n, 1] * scale, points[n, 2] * scale
        bucket = _bucket(_floor(x), _floor(y), _floor(z), len(heads))
        links[n] = heads[bucket]
        heads[bucket] = n


@parallel_kernel
def _search_cells(
    share: Share,
    points: Floats,
    values: Floats,
    radius: float,
    heads: Array,
    links: Array,
    found: Array,
) -> None:
    scale = 0.5 / radius
    for n in own_range(share, len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        i, j, k = _floor(x * scale - 0.5), _floor(y * scale - 0.5), _floor(z * scale - 0.5)
        best, most = np.int32(n), values[n]
        for cell in range(8):
            other = heads[
                _bucket(i + (cell >> 2), j + ((cell >> 1) & 1), k + (cell & 1), len(heads))
            ]
            while other >= 0:
                dx, dy, dz = points[other, 0] - x, points[other, 1] - y, points[other, 2] - z
                is_brighter = (values[other] > most) | ((values[other] == most) & (other < best))
                if is_brighter & (dx * dx + dy * dy + dz * dz <= radius * radius):
                    best, most = other, values[other]
                other = links[other]
        found[n] = best
