"""Points sorted into cubic cells, so that kernels find a position's neighbours at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import in_threads, inline, thread_count
from tomogui.core.nearest import nearest

BALL = 4 * np.pi / 3
"""The volume of the unit ball."""
_MOST_CELLS = 2e6
_COUNTED_NEIGHBOURS = 8
_PARTS_PER_THREAD = 4
_AT_ONCE = 2**19  # positions


class Cells(NamedTuple):
    """`BinnedPoints` as kernels take them."""

    points: Doubles
    starts: Array
    edge: float


@dataclass(frozen=True, eq=False)
class BinnedPoints:
    """Points in voxel coordinates, cell by cell. Those outside the box are in its outer cells."""

    points: Doubles
    order: Array
    """Where each point stood before sorting."""
    starts: Array
    """`[z, y, x]`: each cell's first point. One more column ends each row of cells."""
    cell: float

    @classmethod
    def of(cls, points: Doubles, size: Doubles, cell: float) -> "BinnedPoints":
        """Sort (N, 3) points of a box with `size` voxels along x, y and z."""
        counts = np.ceil(size / cell).astype(np.int64)
        x, y, z = np.clip(np.floor(points / cell), 0, counts - 1).astype(np.int64).T
        shape = (counts[2], counts[1], counts[0] + 1)
        index = np.ravel_multi_index((z, y, x), shape)
        order = np.argsort(index, kind="stable")
        filling = np.bincount(index, minlength=int(np.prod(shape)))
        starts = (np.cumsum(filling) - filling).reshape(shape)
        return cls(np.ascontiguousarray(points[order], np.float64), order, starts, float(cell))

    @property
    def cells(self) -> Cells:
        """What kernels take."""
        return Cells(self.points, self.starts, self.cell)

    def nearest(self, positions: Doubles, reach: float, rank: int = 1) -> tuple[Array, Doubles]:
        """Return each position's `rank`-th nearest point and its distance, or -1 and `reach`."""
        index, distance = np.full(len(positions), -1), np.full(len(positions), float(reach))
        for first in range(0, len(positions) if rank <= len(self.points) else 0, _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            distances, rows = nearest(self.points, positions[part], rank, reach)
            index[part], distance[part] = rows[:, -1], distances[:, -1]
        return index, distance


def in_parts(work: Callable[[slice], None], count: int) -> None:
    """Share `count` independent rows among the threads, in many parts since their costs differ."""
    rows = max(1, -(-count // (_PARTS_PER_THREAD * thread_count())))
    in_threads(work, [slice(start, start + rows) for start in range(0, count, rows)])


def mean_distance(points: Doubles, size: Doubles) -> float:
    """Return the edge of the cube that holds one point, where the points typically are."""
    volume = float(np.prod(size))
    if_even = max((volume / len(points)) ** (1 / 3), 1.0)
    cloud = BinnedPoints.of(points, size, if_even)
    sample = cloud.points[:: max(1, len(points) // 1000)]
    _, distance = cloud.nearest(sample, 2.5 * if_even, _COUNTED_NEIGHBOURS + 1)
    typical = np.median(distance) * (BALL / _COUNTED_NEIGHBOURS) ** (1 / 3)
    return float(max(typical, (volume / _MOST_CELLS) ** (1 / 3), 3.0))


@inline
def cells_around(
    cells: Cells, centre: tuple[float, float, float], reach: tuple[float, float, float]
) -> tuple[int, int, int, int, int, int]:
    """Return x0, x1, y0, y1, z0, z1: the ranges of the cells within `reach` of `centre`.

    For each y and z in range, the points run from `starts[z, y, x0]` to `starts[z, y, x1]`.
    """
    nz, ny, row_length = cells.starts.shape
    x0, x1 = _span(centre[0], reach[0], cells.edge, row_length - 1)
    y0, y1 = _span(centre[1], reach[1], cells.edge, ny)
    z0, z1 = _span(centre[2], reach[2], cells.edge, nz)
    return x0, x1, y0, y1, z0, z1


@inline
def _span(centre: float, reach: float, cell: float, count: int) -> tuple[int, int]:
    first = min(max(int(np.floor((centre - reach) / cell)), 0), count - 1)
    last = min(max(int(np.floor((centre + reach) / cell)), 0), count - 1)
    return first, last + 1
