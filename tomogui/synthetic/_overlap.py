"""Inner products of sparse volumes, taken tile by tile so that no dense volume exists."""

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import Share, i64, inline, kernel, parallel_kernel
from tomogui.core.lanes import WIDTH, load, store
from tomogui.core.volume import BLOB_SIGMA, SparseVolume

_TILE = 32  # voxels along each axis; two such tiles stay in the cache
_MARGIN = 6  # holds the overhang of blobs of up to 7 voxels, so that none has to be clipped
_ROW = _TILE + 2 * _MARGIN
_PLANE = _ROW * _ROW
_FIRST = _MARGIN * (_PLANE + _ROW + 1)


class Tiled:
    """A volume's points, listed under every tile that their blobs touch."""

    def __init__(self, volume: SparseVolume) -> None:
        assert 2 * volume.reach <= _MARGIN
        self.size = np.array(volume.grid.size, np.int64)
        self.reach = volume.reach
        positions = np.ascontiguousarray(volume.positions, np.float32)
        values = np.ascontiguousarray(volume.values, np.float32)
        self.starts, self.points = _sort_into_tiles(positions, values, self.reach, self.size)


def inner_products(a: Tiled, b: Tiled) -> tuple[float, float, float]:
    """Return ⟨a, a⟩, ⟨a, b⟩ and ⟨b, b⟩ over the voxels of the box."""
    sums = np.zeros((len(a.starts) - 1, 3))
    _tile_products(a.starts, a.points, a.reach, b.starts, b.points, b.reach, a.size, sums)
    aa, ab, bb = sums.sum(axis=0)
    return float(aa), float(ab), float(bb)


@inline
def _tile_range(position: float, reach: int, voxels: int) -> tuple[int, int]:
    nearest = int(np.floor(position + 0.5))
    low, high = max(nearest - reach, 0), min(nearest + reach, voxels - 1)
    return (low // _TILE, high // _TILE + 1) if low <= high else (0, 0)


@kernel
def _sort_into_tiles(
    positions: Floats, values: Floats, reach: int, size: Array
) -> tuple[Array, Floats]:
    tx, ty, tz = (size[0] - 1) // _TILE + 1, (size[1] - 1) // _TILE + 1, (size[2] - 1) // _TILE + 1
    # A counting sort: the first pass counts, and the second fills while it moves each start down.
    starts = np.zeros(tx * ty * tz + 1, np.int64)
    points = np.empty((0, 4), np.float32)
    for filling in range(2):
        for n in range(len(values)):
            if values[n] == 0:
                continue
            x0, x1 = _tile_range(positions[n, 0], reach, size[0])
            y0, y1 = _tile_range(positions[n, 1], reach, size[1])
            z0, z1 = _tile_range(positions[n, 2], reach, size[2])
            for z in range(z0, z1):
                for y in range(y0, y1):
                    for x in range(x0, x1):
                        tile = (z * ty + y) * tx + x
                        if filling:
                            starts[tile] -= 1
                            for axis in range(3):
                                points[starts[tile], axis] = positions[n, axis]
                            points[starts[tile], 3] = values[n]
                        else:
                            starts[tile] += 1
        if not filling:
            for tile in range(1, len(starts)):
                starts[tile] += starts[tile - 1]
            points = np.empty((starts[-1], 4), np.float32)
    return starts, points


@inline
def _place(
    position: float, reach: int, axis: int, offsets: Floats, weights: Floats
) -> tuple[int, int]:
    """Return a blob's first voxel along an axis, and where its weights are."""
    nearest = np.floor(position + 0.5)
    offset = np.float32(position - nearest)
    # Points on a grid share their weights; the hybrid model's have one offset on each side.
    slot = 2 * axis + int(offset > 0)
    if offset != offsets[slot]:
        offsets[slot], light = offset, 0.0
        for k in range(2 * reach + 1):
            weights[slot * WIDTH + k] = np.exp(-0.5 * ((k - reach - offset) / BLOB_SIGMA) ** 2)
            light += weights[slot * WIDTH + k]
        store(weights, slot * WIDTH, load(weights, slot * WIDTH) / light)
    return int(nearest) - reach, slot * WIDTH


@inline
def _draw(points: Floats, reach: int, corner: Array, tile: Floats) -> None:
    """Add the blobs to the flat tile whose low voxel is `corner`, as `SparseVolume` draws them."""
    weights, offsets = np.zeros(6 * WIDTH, np.float32), np.full(6, np.nan, np.float32)
    origin = _FIRST - corner[2] * _PLANE - corner[1] * _ROW - corner[0]
    for n in range(len(points)):
        # Each literal axis would compile a function of its own.
        x, along_x = _place(points[n, 0], reach, i64(0), offsets, weights)
        y, along_y = _place(points[n, 1], reach, i64(1), offsets, weights)
        z, along_z = _place(points[n, 2], reach, i64(2), offsets, weights)
        line = load(weights, along_x) * points[n, 3]
        for k in range(2 * reach + 1):
            layer = line * weights[np.uint64(along_z + k)]
            for j in range(2 * reach + 1):
                at = origin + (z + k) * _PLANE + (y + j) * _ROW + x
                store(tile, at, load(tile, at) + layer * weights[np.uint64(along_y + j)])


@inline
def _sum_and_clear(a: Floats, b: Floats, inside: Array, sums: Doubles) -> None:
    """Sum over the `inside` voxels along x, y and z. The margin is never read."""
    aa = ab = bb = 0.0
    for z in range(inside[2]):
        for y in range(inside[1]):
            row = _FIRST + z * _PLANE + y * _ROW
            for x in range(np.uint64(row), np.uint64(row + inside[0])):
                u, v = float(a[x]), float(b[x])
                aa += u * u
                ab += u * v
                bb += v * v
    sums[0], sums[1], sums[2] = aa, ab, bb
    for z in range(_TILE):
        first = _FIRST + z * _PLANE
        a[first : first + _TILE * _ROW] = 0
        b[first : first + _TILE * _ROW] = 0


@parallel_kernel
def _tile_products(
    share: Share,
    a_starts: Array,
    a_points: Floats,
    a_reach: int,
    b_starts: Array,
    b_points: Floats,
    b_reach: int,
    size: Array,
    sums: Doubles,
) -> None:
    """Fill the tiles' `sums`."""
    tx, ty = (size[0] - 1) // _TILE + 1, (size[1] - 1) // _TILE + 1
    a, b = np.zeros(_ROW**3 + WIDTH, np.float32), np.zeros(_ROW**3 + WIDTH, np.float32)
    corner, inside = np.empty(3, np.int64), np.empty(3, np.int64)
    for tile in range(share[0], len(sums), share[1]):
        a_here = a_points[a_starts[tile] : a_starts[tile + 1]]
        b_here = b_points[b_starts[tile] : b_starts[tile + 1]]
        if len(a_here) + len(b_here):
            corner[0] = tile % tx * _TILE
            corner[1] = tile // tx % ty * _TILE
            corner[2] = tile // (tx * ty) * _TILE
            _draw(a_here, a_reach, corner, a)
            _draw(b_here, b_reach, corner, b)
            for axis in range(3):
                inside[axis] = min(size[axis] - corner[axis], _TILE)
            _sum_and_clear(a, b, inside, sums[tile])
