"""The nearest points to many places. It is several times quicker than SciPy's tree.

The points are sorted into cells whose edges follow their quantiles, so that clouds which lie far
apart cost no more than one. A search widens its box of cells until no face is nearer than the
last of what it has found.
"""

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import Share, inline, kernel, own_range, parallel_kernel

_IN_A_CELL = 3
_SAMPLE = 1000


def nearest(points: Array, to: Array, count: int, reach: float = np.inf) -> tuple[Doubles, Array]:
    """Return the distances and rows `[place, rank]` of up to `count` nearest of (N, 3) points.

    Where none is within `reach`, they are `reach` and −1.
    """
    points, to = np.ascontiguousarray(points, float), np.ascontiguousarray(to, float)
    shape = len(to), min(count, len(points))
    squares, rows = np.full(shape, reach**2, float), np.full(shape, -1)
    if rows.size:
        counts, edges = _cells_for(points, max(_IN_A_CELL, count / 4))
        starts, order = np.zeros(counts.prod() + 2, np.int64), np.empty(len(points), np.int64)
        _sort_into_cells(points, counts, edges, np.empty_like(order), starts, order)
        _search(points.take(order, axis=0), order, counts, edges, starts, to, squares, rows)
    return np.sqrt(squares), rows


def _cells_for(points: Doubles, filling: float) -> tuple[Array, Doubles]:
    """Return the number of cells along each axis, and their `[axis, edge]`."""
    sample = np.sort(points[:: len(points) // _SAMPLE + 1].T)
    gaps = np.diff(sample[:, np.arange(9) * (sample.shape[1] - 1) // 8])
    extents = np.sort(np.nan_to_num(gaps, posinf=0))[:, 4]
    cells, edge = max(len(points) / filling, 1), extents.max() or 1.0
    for _ in range(4):  # An axis that is thinner than a cell takes no share of the count.
        edge = (np.maximum(extents, edge).prod() / cells) ** (1 / 3)
    counts = np.clip(np.rint(extents / edge), 1, sample.shape[1]).astype(np.int64)
    edges = np.full((3, counts.max() + 1), np.inf)
    for own, along, count in zip(edges, sample, counts, strict=True):
        own[:count] = along[np.arange(count) * len(along) // count]
    edges[:, 0] = -np.inf
    return counts, edges


@inline
def _cell_along(edges: Doubles, counts: Array, axis: int, place: float) -> int:
    cell, left = 0, counts[axis]
    while left > 1:
        half = left >> 1
        cell += half * (edges[axis, np.uint64(cell + half)] <= place)
        left -= half
    return cell


@kernel
def _sort_into_cells(
    points: Doubles, counts: Array, edges: Doubles, cells: Array, starts: Array, order: Array
) -> None:
    for n in range(len(points)):
        cell = 0
        for axis in range(3):
            cell = cell * counts[axis] + _cell_along(edges, counts, axis, points[n, axis])
        cells[n] = cell
        starts[cell + 2] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    for n in range(len(points)):
        order[starts[cells[n] + 1]] = n
        starts[cells[n] + 1] += 1


@parallel_kernel
def _search(
    share: Share,
    points: Doubles,
    order: Array,
    counts: Array,
    edges: Doubles,
    starts: Array,
    to: Doubles,
    squares: Doubles,
    rows: Array,
) -> None:
    last, one = np.uint64(squares.shape[1] - 1), np.uint64(1)
    box, slab = np.empty((3, 2), np.int64), np.empty((3, 2), np.int64)
    for n in own_range(share, len(to)):
        x, y, z, worst = to[n, 0], to[n, 1], to[n, 2], squares[n, last]
        for axis in range(3):
            box[axis, 0] = slab[axis, 0] = _cell_along(edges, counts, axis, to[n, axis])
            box[axis, 1] = slab[axis, 1] = box[axis, 0] + 1
        while True:
            for i in range(slab[0, 0], slab[0, 1]):
                for j in range(slab[1, 0], slab[1, 1]):
                    line = (i * counts[1] + j) * counts[2]
                    first, stop = np.uint64(line + slab[2, 0]), np.uint64(line + slab[2, 1])
                    for p in range(np.uint64(starts[first]), np.uint64(starts[stop])):
                        dx, dy, dz = points[p, 0] - x, points[p, 1] - y, points[p, 2] - z
                        square, rank = dx * dx + dy * dy + dz * dz, last
                        if square < worst:
                            while rank and squares[n, rank - one] > square:
                                squares[n, rank] = squares[n, rank - one]
                                rows[n, rank] = rows[n, rank - one]
                                rank -= one
                            squares[n, rank], rows[n, rank] = square, order[p]
                            worst = squares[n, last]
            least, face = np.inf, 0
            for own in range(6):
                gap = abs(edges[own >> 1, np.uint64(box[own >> 1, own & 1])] - to[n, own >> 1])
                least, face = (gap, own) if gap < least else (least, face)
            if not least * least < worst:
                break
            for axis in range(3):
                slab[axis, 0], slab[axis, 1] = box[axis, 0], box[axis, 1]
            axis, side = face >> 1, face & 1
            box[axis, side] += 2 * side - 1
            slab[axis, 0] = box[axis, side] - side
            slab[axis, 1] = slab[axis, 0] + 1
