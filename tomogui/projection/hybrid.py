"""The hybrid model B·G: points on a grid twice as fine, spread into blobs of 3 × 3 × 3 voxels.

G spreads each point as a Gaussian, and B is the tomographic model (Barbu and Herzet 2016).
"""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import Share, kernel, own_range, parallel_kernel
from tomogui.core.volume import BLOB_SIGMA
from tomogui.projection.lattice import Lattice
from tomogui.projection.sensors import SensorOperator
from tomogui.projection.tomographic import TomographicOperator

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def _blobs() -> Floats:
    """Return `[octant of the voxel, neighbour]`, x changing fastest in both."""
    along = np.exp(-0.5 * ((np.arange(-1, 2) - np.array([[-0.25], [0.25]])) / BLOB_SIGMA) ** 2)
    along /= along.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("ai,bj,ck->abcijk", along, along, along), np.float32).reshape(8, 27)


_BLOBS = _blobs()
# Listing the voxels anew costs many products, so it waits until this share of the points is left.
_WORTH_REBUILDING = 0.3


class HybridOperator(SensorOperator):
    """B·G on the voxels that the blobs touch. What a blob spreads past the box is lost."""

    subdivision: ClassVar[int] = 2
    blob_reach: ClassVar[int] = 1
    column_bytes: ClassVar[int] = 80

    def __init__(
        self,
        lattice: Lattice,
        nodes: Array,
        samples: int,
        gains: Sequence[float],
        rows: Flags | None = None,
    ) -> None:
        """`nodes` count half voxels; `samples` is that of the tomographic model."""
        super().__init__(lattice, nodes, rows)
        self._samples, self._gains, self._built_for = samples, gains, len(nodes)
        self._octants = ((nodes & 1) @ np.array([1, 2, 4], np.int16)).astype(np.uint8)
        # Voxels are numbered in a box one wider all round, x changing fastest. In the sorted
        # list of those touched, a blob is then nine runs of three.
        nx, ny, nz = (side + 2 for side in lattice.grid.size)
        steps = (1, nx, nx * ny)
        own = sum(((nodes[:, axis] >> 1) + np.int64(1)) * steps[axis] for axis in range(3))
        centres, homes = np.unique(own, return_inverse=True)
        self._homes = homes.astype(np.uint32)
        touched = centres
        for step in steps:
            touched = np.sort(np.r_[touched - step, touched, touched + step], kind="stable")
            touched = touched[np.diff(touched, prepend=-1) > 0]
        self._runs = np.empty((len(centres), 9), np.uint32)
        for run in range(9):
            shift = (run // 3 - 1) * steps[2] + (run % 3 - 1) * steps[1] - 1
            self._runs[:, run] = np.searchsorted(touched, centres + shift)
        self._voxels = np.empty((len(touched), 3), np.int16)
        for axis, side in enumerate((nx, ny, nz)):
            self._voxels[:, axis] = touched // steps[axis] % side - 1
        self._inside = np.asarray(
            ((self._voxels >= 0) & (self._voxels < lattice.grid.size)).all(axis=1)
        )
        self._cones = TomographicOperator(lattice, self._voxels, samples, gains, rows)

    def forward(self, x: Array) -> Floats:
        """Return B G x."""
        volume, values = (
            np.zeros(len(self._voxels), np.float32),
            np.ascontiguousarray(x, np.float32),
        )
        _spread(values, self._homes, self._octants, self._runs, _BLOBS, volume)
        return self._cones.forward(volume * self._inside)

    def adjoint(self, y: Array) -> Floats:
        """Return Gᵀ Bᵀ y."""
        volume, x = self._cones.adjoint(y) * self._inside, np.empty(self.shape[1], np.float32)
        _collect(volume, self._homes, self._octants, self._runs, _BLOBS, x)
        return x

    def restricted(self, keep: Flags) -> Self:
        """Return the operator of some columns."""
        nodes = self.nodes[keep]
        if len(nodes) < _WORTH_REBUILDING * self._built_for:
            return type(self)(self.lattice, nodes, self._samples, self._gains, self._rows)
        smaller = copy(self)
        smaller.nodes, smaller.shape = nodes, (self.shape[0], len(nodes))
        smaller._homes, smaller._octants = self._homes[keep], self._octants[keep]
        return smaller

    @property
    def _radius(self) -> float:
        return float(self.lattice.slopes.sum(axis=2).max()) * 2.25 + 0.5

    def _entries(self) -> float:
        return self.shape[1] * (self._radius / 2 + 2) ** 2

    def _band(self, camera: int, top: int, bottom: int, columns: Array) -> "csr_array":
        from scipy.sparse import csc_array, csr_array

        runs = self._runs[self._homes[columns]].astype(np.int32)
        voxels: Array = (runs[:, :, None] + np.arange(3, dtype=np.int32)).ravel()
        is_used = np.zeros(len(self._voxels), np.bool_)
        is_used[voxels] = True
        used = np.flatnonzero(is_used)
        weights = _BLOBS[self._octants[columns]].ravel() * self._inside[voxels]
        starts = np.arange(0, len(voxels) + 1, 27, dtype=np.int32)
        places = np.cumsum(is_used, dtype=np.int32)[voxels] - 1
        blobs = csc_array((weights, places, starts), (len(used), len(columns)))
        return csr_array(self._cones.band_of(camera, top, bottom, self._voxels[used]) @ blobs)


@kernel
def _spread(
    x: Floats, homes: Array, octants: Array, runs: Array, blobs: Floats, volume: Floats
) -> None:
    for n in range(len(x)):
        value, home, octant = x[n], homes[n], octants[n]
        if value != 0:
            for run in range(9):
                first = runs[home, run]
                for k in range(3):
                    volume[np.uint64(first + k)] += value * blobs[octant, 3 * run + k]


@parallel_kernel
def _collect(
    share: Share,
    volume: Floats,
    homes: Array,
    octants: Array,
    runs: Array,
    blobs: Floats,
    x: Floats,
) -> None:
    for n in own_range(share, len(x)):
        light, home, octant = np.float32(0), homes[n], octants[n]
        for run in range(9):
            first = runs[home, run]
            for k in range(3):
                light += volume[np.uint64(first + k)] * blobs[octant, 3 * run + k]
        x[n] = light
