"""What the three models share: their rows are the pixels of all cameras."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.limits import require_memory
from tomogui.projection.lattice import Lattice
from tomogui.projection.operator import Operator, Rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

NODES_AT_ONCE = 2**19

_ENTRIES_AT_ONCE = 2**22


class SensorOperator(Operator):
    """A whose rows run camera after camera and row after row, and whose columns are grid nodes.

    A column holds the share of its light in each pixel, times the camera's gain.
    """

    subdivision: ClassVar[int] = 1
    """Nodes along the edge of a voxel."""
    blob_reach: ClassVar[int]
    """The `reach` of the volume w = G x."""
    column_bytes: ClassVar[int]
    """Memory that a column takes, at the peak."""
    negligible_share: ClassVar[float] = 0.0
    """The share of a column's light that may fall on dark pixels in exact pruning."""

    def __init__(self, lattice: Lattice, nodes: Array, rows: Flags | None) -> None:
        """Model the (N, 3) int16 `nodes`. A row that is not in `rows` is zero."""
        self.lattice, self.nodes, self._rows = lattice, nodes, rows
        self._sizes = np.array(lattice.sizes, np.int64)
        self._firsts = np.cumsum([0, *self._sizes.prod(axis=1)])
        self.shape = (int(self._firsts[-1]), len(nodes))

    @abstractmethod
    def restricted(self, keep: Flags) -> Self:
        """Return the operator of the columns in `keep`, with the same rows."""

    @property
    @abstractmethod
    def _radius(self) -> float:
        """How many pixels a column's light reaches from its node's image."""

    @abstractmethod
    def _band(self, camera: int, top: int, bottom: int, columns: Array) -> "csr_array":
        """Return the entries of some columns in a camera's rows of pixels, without the mask."""

    def points(self, which: slice | Array) -> Floats:
        """Return the (N, 3) voxel coordinates of some columns."""
        points = self.nodes[which].astype(np.float32)
        if self.subdivision > 1:
            points -= (self.subdivision - 1) / 2
            points /= self.subdivision
        return points

    def lit_points(self, x: Array) -> tuple[Floats, Floats]:
        """Return the voxel coordinates and the values of the entries of x that are not zero."""
        used = np.flatnonzero(x)
        return self.points(used), x.take(used)

    def reached_rows(self) -> Flags:
        """Tell which pixels any column lights."""
        return np.asarray(self.forward(np.ones(self.shape[1], np.float32)) > 0)

    def images(self, y: Array) -> list[Array]:
        """Return a vector of pixels as one image per camera, without copying it."""
        parts = np.split(y, self._firsts[1:-1])
        return [part.reshape(size[::-1]) for part, size in zip(parts, self._sizes, strict=True)]

    def row_blocks(self) -> Iterator[Rows]:
        """Yield the rows in order, a band of one image at a time."""
        for first, columns, band in self._bands():
            yield Rows(first, band.indptr, columns[band.indices], band.data)

    def squared_row_norms(self) -> Floats:
        """Return ‖a_i‖² of every row."""
        return np.concatenate([band.power(2).sum(axis=1) for _, _, band in self._bands()])

    def largest_entry(self) -> float:
        """Return the largest entry."""
        return max(float(rows.values.max(initial=0)) for rows in self.row_blocks())

    def matrix(self) -> "csr_array":
        """Return A stored."""
        from scipy import sparse

        needed = 20.0 * self._entries() * len(self._sizes)
        require_memory(needed, "Storing the model", "Choose a matrix-free solver.")
        blocks = [
            sparse.csr_array((values, columns, starts), (len(starts) - 1, self.shape[1]))
            for _, starts, columns, values in self.row_blocks()
        ]
        return sparse.csr_array(sparse.vstack(blocks, format="csr"))

    def _masked(self, y: Array) -> Floats:
        """Return y in single precision, without the rows that are zero; y itself if it can."""
        y = np.ascontiguousarray(y, np.float32)
        return y if self._rows is None else y * self._rows

    def _entries(self) -> float:
        """Return about how many entries one camera has, at most."""
        return self.shape[1] * (2 * self._radius) ** 2

    def _bands(self) -> Iterator[tuple[int, Array, "csr_array"]]:
        """Yield each band's first row, the columns that may light it, and their entries."""
        count = max(1, math.ceil(self._entries() / _ENTRIES_AT_ONCE))
        for camera, (width, height) in enumerate(self._sizes):
            edges = np.unique(np.linspace(0, height, count + 1).astype(int))
            centres = self._image_rows(camera)
            for top, bottom in pairwise(edges):
                near = centres >= math.floor(top - self._radius)
                near &= centres < math.ceil(bottom + self._radius)
                columns = np.flatnonzero(near).astype(np.int32)
                band = self._band(camera, top, bottom, columns)
                first = int(self._firsts[camera] + top * width)
                if self._rows is not None:
                    band.data *= np.repeat(
                        self._rows[first:][: band.shape[0]], np.diff(band.indptr)
                    )
                yield first, columns, band

    def _image_rows(self, camera: int) -> Floats:
        rows = np.empty(self.shape[1], np.float32)
        for part in chunks(self.shape[1]):
            rows[part] = self.lattice.project(self.points(part))[:, camera, 1]
        return rows


def chunks(count: int, size: int = NODES_AT_ONCE) -> list[slice]:
    """Cut a range into parts, so that the temporaries of each stay small."""
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
