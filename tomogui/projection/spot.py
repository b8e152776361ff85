"""The spot model: a position lights each camera with a learnt spot, or else with a Gaussian.

a_ij = h(u_i − P(k_j)), for the pixel u_i, the camera P and the position k_j (Champagnat et al.
2014). h is tabulated for 8 × 8 sub-pixel phases, and a position keeps one number per camera: its
pixel and its spot, which depends on the phase and on the part of the volume. A x adds that spot to
the image, eight pixels at a time, and Aᵀ reads it back. So the cost falls with the number of
positions, which a blur of whole images would not.
"""

import math
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.core.bits import trailing_zeros
from tomogui.core.errors import TomoguiError
from tomogui.core.jit import Share, inline, kernel, own_range, parallel_kernel
from tomogui.core.lanes import WIDTH, load, spread, store, total
from tomogui.projection.lattice import Lattice
from tomogui.projection.sensors import SensorOperator, chunks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

PHASES = 8

MOST_CELLS = 2**32 // PHASES**2
"""The most that the pixels of a padded image, times the regions of a table, may number."""

_PART = 2048
_erf = np.vectorize(math.erf)


def pixel_shares(offsets: Array, sigma: float) -> Doubles:
    """Return the share of a 1-D Gaussian's light in pixels `offsets` from its centre."""
    scale = math.sqrt(2) * sigma
    return np.asarray((_erf((offsets + 0.5) / scale) - _erf((offsets - 0.5) / scale)) / 2)


class SpotTables(NamedTuple):
    """Each camera's spots, in as many regions of the volume as a power of two."""

    spots: Array
    """`[camera, region, phase along rows, phase along columns, row, column]`, of unit light."""
    region_maps: Doubles
    """`[camera, axis, x or y or z or constant]`: a voxel's region along three axes, unrounded."""
    region_counts: Array
    """`[camera, axis]`."""

    @classmethod
    def gaussian(cls, sigmas: Sequence[tuple[float, float]]) -> "SpotTables":
        """Return spots that are alike everywhere, of these widths along columns and rows."""
        side = 2 * math.ceil(2.8 * float(np.max(sigmas)) - 0.2) + 1
        offsets = np.arange(side) - side // 2 - phase_offsets()[:, None]
        spots = [
            np.einsum("pr,qc->pqrc", pixel_shares(offsets, down), pixel_shares(offsets, across))
            for across, down in sigmas
        ]
        count = len(spots)
        return cls(np.array(spots)[:, None], np.zeros((count, 3, 4)), np.ones((count, 3), int))

    def regions(self, points: Floats) -> Array:
        """Return `[camera, point]` for (N, 3) voxel coordinates."""
        regions = np.zeros((len(self.spots), len(points)), np.int32)
        for camera, axis in np.argwhere(self.region_counts > 1):
            count, line = self.region_counts[camera, axis], self.region_maps[camera, axis]
            along = points @ line[:3].astype(np.float32) + np.float32(line[3])
            regions[camera] = regions[camera] * count + along.clip(0, count - 1).astype(np.int32)
        return regions


def phase_offsets() -> Doubles:
    """Return how far a spot's centre is from that of its nearest pixel, in each phase."""
    return (np.arange(PHASES) + 0.5) / PHASES - 0.5


class SpotOperator(SensorOperator):
    """A of the spot model, with a node at each voxel's centre."""

    blob_reach: ClassVar[int] = 2
    column_bytes: ClassVar[int] = 36
    # A Gaussian shines on every pixel, and a camera rounds its tails to zero.
    negligible_share: ClassVar[float] = 0.03

    def __init__(
        self,
        lattice: Lattice,
        nodes: Array,
        tables: SpotTables,
        gains: Sequence[float],
        rows: Flags | None = None,
    ) -> None:
        super().__init__(lattice, nodes, rows)
        self._side = side = int(tables.spots.shape[-1])
        span, regions = -(-side // WIDTH) * WIDTH, tables.spots.shape[1]
        self._spots = np.zeros((len(gains), regions * PHASES**2, side, span), np.float32)
        for spots, own, gain in zip(self._spots, tables.spots, gains, strict=True):
            spots[..., :side] = gain * own.reshape(-1, side, side)
        # The padding takes the spots that overhang, and its corner those off the sensor.
        width, height = (int(n) for n in self._sizes.max(axis=0) + side + (span, side))
        if width * height * regions > MOST_CELLS:
            raise TomoguiError(
                f"Images of {width} × {height} pixels are too large for the spot model: the limit "
                f"is {MOST_CELLS / 1e6:.0f} megapixels. Crop them, or use the solver 'auto'."
            )
        self._padded = np.zeros((len(gains), height, width), np.float32)
        self._cells = np.empty((len(gains), len(nodes)), np.uint32)
        for part in chunks(len(nodes)):
            points = self.points(part)
            places = np.ascontiguousarray(lattice.project(points)), tables.regions(points), regions
            _index_cells(*places, self._sizes, side, width, part.start, self._cells)

    def forward(self, x: Array) -> Floats:
        """Return A x."""
        return self._drawn(x, self._spots)

    def adjoint(self, y: Array) -> Floats:
        """Return Aᵀ y."""
        self._padded.fill(0)
        for inside, image in zip(self._insides(), self.images(self._masked(y)), strict=True):
            inside[:] = image
        x = np.zeros(self.shape[1], np.float32)
        _gather(self._padded, self._cells, self._spots, x)
        return x

    def restricted(self, keep: Flags) -> Self:
        """Return the operator of some columns. The two share a buffer: use one at a time."""
        smaller, kept = copy(self), np.flatnonzero(keep)
        smaller.nodes, smaller._cells = self.nodes.take(kept, 0), self._cells.take(kept, 1)
        smaller.shape = (self.shape[0], len(kept))
        return smaller

    def squared_row_norms(self) -> Floats:
        """Return ‖a_i‖² of every row."""
        return self._drawn(np.ones(self.shape[1], np.float32), self._spots**2)

    def largest_entry(self) -> float:
        """Return the largest entry that a column can have."""
        return float(self._spots.max())

    @property
    def _radius(self) -> float:
        return self._side / 2 + 0.01

    def _band(self, camera: int, top: int, bottom: int, columns: Array) -> "csr_array":
        from scipy.sparse import csr_array

        width, cells = self._sizes[camera, 0], self._cells[camera, columns]
        entries = _list_rows(cells, self._spots[camera], self._padded.shape[2], width, top, bottom)
        return csr_array(entries, ((bottom - top) * width, len(columns)))

    def _image_rows(self, camera: int) -> Floats:
        corners = self._cells[camera] // (self._spots.shape[1] * self._padded.shape[2])
        return np.asarray(corners.astype(np.float32) - (self._side + 1) // 2)

    def _insides(self) -> list[Floats]:
        return [
            image[self._side :, self._side :][:height, :width]
            for image, (width, height) in zip(self._padded, self._sizes, strict=True)
        ]

    def _drawn(self, x: Array, spots: Floats) -> Floats:
        self._padded.fill(0)
        values = np.ascontiguousarray(x, np.float32)
        _scatter(values, self._cells, spots, self._padded)
        y = np.empty(self.shape[0], np.float32)
        for inside, image in zip(self._insides(), self.images(y), strict=True):
            image[:] = inside
        return self._masked(y)


@parallel_kernel
def _index_cells(
    share: Share,
    pixels: Floats,
    regions: Array,
    region_count: int,
    sizes: Array,
    side: int,
    stride: int,
    first: int,
    cells: Array,
) -> None:
    """Pack the index of each spot's corner in the padded image with that of the spot."""
    for n in own_range(share, len(pixels)):
        for camera in range(len(sizes)):
            column = pixels[n, camera, 0] + side / 2 + 1
            row = pixels[n, camera, 1] + side / 2 + 1
            cell = 0
            if 1 <= column < sizes[camera, 0] + side and 1 <= row < sizes[camera, 1] + side:
                across, down = int(column * PHASES), int(row * PHASES)
                corner = down // PHASES * stride + across // PHASES
                cell = corner * region_count + regions[camera, n]
                cell = (cell * PHASES + down % PHASES) * PHASES + across % PHASES
            cells[camera, first + n] = cell


# The two usual sides get branches of their own, in which the compiler unrolls the spot.


@parallel_kernel
def _scatter(share: Share, x: Floats, cells: Array, spots: Floats, padded: Floats) -> None:
    side, span = spots.shape[2:]
    for camera in own_range(share, len(cells)):
        if side == 5:
            _add_spots(x, cells[camera], spots[camera], 5, WIDTH, padded[camera])
        elif side == 7:
            _add_spots(x, cells[camera], spots[camera], 7, WIDTH, padded[camera])
        else:
            _add_spots(x, cells[camera], spots[camera], side, span, padded[camera])


@parallel_kernel
def _gather(share: Share, padded: Floats, cells: Array, spots: Floats, x: Floats) -> None:
    side, span = spots.shape[2:]
    for part in own_range(share, len(x) // _PART + 1):
        first = part * _PART
        for camera in range(len(cells)):
            own, sums = cells[camera, first:], x[first : first + _PART]
            if side == 5:
                _read_spots(padded[camera], own, spots[camera], 5, WIDTH, sums)
            elif side == 7:
                _read_spots(padded[camera], own, spots[camera], 7, WIDTH, sums)
            else:
                _read_spots(padded[camera], own, spots[camera], side, span, sums)


@inline
def _packing(spots: Floats) -> tuple[int, int]:
    """Return how many low bits of a cell number its spot, and their mask."""
    return trailing_zeros(np.uint64(len(spots))), len(spots) - 1


@inline
def _add_spots(x: Floats, cells: Array, spots: Floats, side: int, span: int, image: Floats) -> None:
    stride, half = image.shape[1], (len(x) + 1) // 2
    bits, mask = _packing(spots)
    for turn in range(len(x)):
        # Neighbours overlap, and each would wait for the last one's store: two halves take turns.
        n = np.uint64((turn >> 1) + (turn & 1) * half)
        value, cell = x[n], int(np.int64(cells[n]))
        corner, spot = cell >> bits, (cell & mask) * side * span
        for lane in range(0, span, WIDTH):
            for row in range(side):
                at = corner + row * stride + lane
                store(image, at, load(image, at) + load(spots, spot + row * span + lane) * value)


@inline
def _read_spots(
    image: Floats, cells: Array, spots: Floats, side: int, span: int, sums: Floats
) -> None:
    stride = image.shape[1]
    bits, mask = _packing(spots)
    for n in range(len(sums)):
        light, cell = spread(0), int(np.int64(cells[n]))
        corner, spot = cell >> bits, (cell & mask) * side * span
        for lane in range(0, span, WIDTH):
            for row in range(side):
                pixels = load(image, corner + row * stride + lane)
                light = light + pixels * load(spots, spot + row * span + lane)
        sums[n] += total(light)


@kernel
def _list_rows(
    cells: Array, spots: Floats, stride: int, width: int, top: int, bottom: int
) -> tuple[Floats, Array, Array]:
    """Return the CSR arrays of a band of pixels.

    With the columns sorted by their corner, those that light a pixel lie in one run per spot row.
    """
    side, count = spots.shape[1], len(cells)
    bits, mask = _packing(spots)
    first, corners = (top + 1) * stride, (bottom - top + side - 1) * stride
    runs = np.zeros(corners + 2, np.int32)
    for n in range(count):
        corner = (cells[n] >> bits) - first
        if 0 <= corner < corners:
            runs[corner + 2] += 1
    for corner in range(corners):
        runs[corner + 2] += runs[corner + 1]
    order, keys = np.empty(count, np.int32), np.empty(count, np.int32)
    for n in range(count):
        corner = (cells[n] >> bits) - first
        if 0 <= corner < corners:
            at = runs[corner + 1]
            runs[corner + 1] += 1
            order[at] = n
            keys[at] = (cells[n] & mask) * spots[0].size - corner % stride
    table = spots.reshape(-1)
    values, columns = np.empty(count * side**2, np.float32), np.empty(count * side**2, np.int32)
    starts, used = np.zeros((bottom - top) * width + 1, np.int32), 0
    for row in range(bottom - top):
        for column in range(width):
            for tap in range(side):
                left = (row + side - 1 - tap) * stride + column + 1
                shift = tap * spots.shape[2] + column + side
                for at in range(runs[left], runs[left + side]):
                    values[np.uint64(used)] = table[np.uint64(keys[np.uint64(at)] + shift)]
                    columns[np.uint64(used)] = order[np.uint64(at)]
                    used += 1
            starts[row * width + column + 1] = used
    return values[:used], columns[:used], starts
