"""What holds near a place: the density of particles, means of their values, and their flow.

A jet beside still fluid has no typical speed or acceleration, so the tracker estimates nothing
of the motion for the whole volume.
"""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from tomogui.core.arrays import Array, Doubles
from tomogui.tracking.tuning import TUNING


class Surroundings:
    """Gaussian-weighted sums over about `count` of (N, 3) places, on a coarse grid."""

    def __init__(
        self, places: Array, corners: Array | None = None, count: int = TUNING.neighbours
    ) -> None:
        """`corners` are points that the volume includes, if the places are too few to show it."""
        spanned = places if corners is None else np.vstack([places, corners])
        self._low, extent = spanned.min(axis=0), np.ptp(spanned, axis=0).astype(float)
        cells, edge = max(len(places) * TUNING.neighbours / count, 1), extent.max() or 1.0
        for _ in range(4):  # An axis that is thinner than a cell takes no share of the count.
            edge = (np.maximum(extent, edge / 2).prod() / cells) ** (1 / 3)
        self._shape = np.ceil(np.maximum(extent, edge / 2) / edge).astype(int)
        self._edges = np.maximum(extent, edge / 2) / self._shape
        self._cells = self._cells_of(places)

    def density(self, at: Array) -> Doubles:
        """Return the particles for each unit of volume, and never much less than their mean."""
        counts = self._sums(np.ones(len(self._cells)))[self._cells_of(at)]
        return np.asarray((counts + 1 / TUNING.neighbours) / self._edges.prod())

    def mean(self, values: Array, weights: Array, at: Array | None = None) -> Doubles:
        """Return the weighted mean of the places' values. Far from all, it is their overall one."""
        cells = self._cells if at is None else self._cells_of(at)
        slight = weights.mean() / TUNING.neighbours**2 + 1e-30
        overall = (values * weights).sum() / (weights.sum() + 1e-30)
        sums = self._sums(values * weights)[cells] + slight * overall
        return np.asarray(sums / (self._sums(weights)[cells] + slight))

    def _cells_of(self, places: Array) -> Array:
        cells = ((places - self._low) / self._edges).astype(int)
        return np.asarray(np.ravel_multi_index(tuple(cells.T), tuple(self._shape), mode="clip"))

    def _sums(self, values: Array) -> Doubles:
        sums = np.bincount(self._cells, values, self._shape.prod()).astype(float)
        width = TUNING.neighbours ** (1 / 3) / (2 * np.sqrt(np.pi))
        return np.asarray(gaussian_filter(sums.reshape(self._shape), width).ravel())


def nearest(points: Array, to: Array, count: int) -> tuple[Doubles, Array]:
    """Return the distances and rows `[place, rank]` of up to `count` nearest points."""
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    distances, rows = tree.query(to, list(range(1, min(count, len(points)) + 1)))
    return np.asarray(distances), np.asarray(rows)


def local_flow(places: Array, steps: Array, at: Array) -> tuple[Doubles, Doubles]:
    """Return the (N, 3) steps at other places, by robust linear fits, and their variances.

    A step that starts at the very place is left out, so that no link confirms itself.
    """
    distances, rows = nearest(places, at, TUNING.neighbours + 1)
    reach = distances[:, -1:] + 1e-6
    terms = np.ones((*rows.shape, 4))
    terms[..., 1:] = (places[rows] - at[:, None]) / reach[..., None]
    known, closeness = steps[rows].astype(float), np.exp(-2 * np.square(distances / reach))
    closeness[distances == 0] = 1e-6
    squares = np.square(known - known.mean(axis=1, keepdims=True))
    for _ in range(2):
        misfits = squares.sum(axis=2)
        usual = np.median(misfits, axis=1, keepdims=True) + 1e-6
        weights = closeness / (1 + np.square(misfits / (6 * usual)))
        weighted = terms.mT * weights[:, None]
        inverse = np.linalg.inv(weighted @ terms + np.diag([1e-9, 0.01, 0.01, 0.01]))
        fits = inverse @ (weighted @ known)
        squares = np.square(known - terms @ fits)
    # The fit has taken about half of the freedom of so few weighted neighbours.
    scatter = 2 * (weights[:, None] @ squares)[:, 0] / weights.sum(axis=1, keepdims=True)
    return fits[:, 0], scatter * (1 + inverse[:, 0, :1])
