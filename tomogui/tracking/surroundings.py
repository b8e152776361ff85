"""What holds near a place: the density of particles, means of their values, and their flow.

A jet beside still fluid has no typical speed or acceleration, so the tracker estimates nothing
of the motion for the whole volume.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from tomogui.core.arrays import Array, Doubles, bounds
from tomogui.core.jit import Share, inline, own_range, parallel_kernel
from tomogui.core.lanes import WIDTH, load, store
from tomogui.core.nearest import nearest
from tomogui.tracking.tuning import TUNING

_RESTRAINT = np.c_[np.diag([1e-9, 0.01, 0.01, 0.01]), np.zeros((4, 3)), [1, 0, 0, 0]]


class Surroundings:
    """Gaussian-weighted sums over about `count` of (N, 3) places, on a coarse grid."""

    def __init__(
        self, places: Array, corners: Array | None = None, count: int = TUNING.neighbours
    ) -> None:
        """`corners` are points that the volume includes, if the places are too few to show it."""
        spanned = places if corners is None else np.vstack([places, corners])
        self._low, high = bounds(spanned)
        extent = (high - self._low).astype(float)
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
        cells = np.zeros(len(places), int)
        for along, low, edge, count in zip(
            places.T, self._low, self._edges, self._shape, strict=True
        ):
            cells = cells * count + ((along - low) / edge).astype(int).clip(0, count - 1)
        return cells

    def _sums(self, values: Array) -> Doubles:
        sums = np.bincount(self._cells, values, self._shape.prod()).astype(float)
        width = TUNING.neighbours ** (1 / 3) / (2 * np.sqrt(np.pi))
        return np.asarray(gaussian_filter(sums.reshape(self._shape), width, radius=2).ravel())


def local_flow(places: Array, steps: Array, at: Array) -> tuple[Doubles, Doubles]:
    """Return the (N, 3) steps at other places, by robust linear fits, and their variances.

    A step that starts at the very place is left out, so that no link confirms itself.
    """
    distances, rows = nearest(places, at, TUNING.neighbours + 1)
    flows, variances = np.empty((2, len(at), 3))
    places, steps, at = (np.ascontiguousarray(each, float) for each in (places, steps, at))
    _fit_flows(places, steps, at, distances, rows, _RESTRAINT, flows, variances)
    return flows, variances


@parallel_kernel
def _fit_flows(
    share: Share,
    places: Doubles,
    steps: Doubles,
    at: Doubles,
    distances: Doubles,
    rows: Array,
    restraint: Doubles,
    flows: Doubles,
    variances: Doubles,
) -> None:
    """Fit twice, with weights for closeness, and Cauchy's for the misfit of the fit before."""
    count = rows.shape[1]
    # A neighbour's four terms, its step and a zero. The system is reduced until it holds the fit,
    # and in its last column the first of the inverse.
    known, system = np.empty((count, WIDTH)), np.empty((4, WIDTH))
    closeness, weights = np.empty(count), np.empty(count)
    misfits, ranked = np.empty(count), np.empty(count)
    for n in own_range(share, len(at)):
        reach = distances[n, count - 1] + 1e-6
        for term in range(4):
            store(system, term * WIDTH, load(restraint, 0) * 0.0)
        for k in range(count):
            known[k, 0], known[k, 7], apart = 1, 0, distances[n, k] / reach
            closeness[k] = np.exp(-2 * apart * apart) if apart else 1e-6
            for axis in range(3):
                known[k, 1 + axis] = (places[rows[n, k], axis] - at[n, axis]) / reach
                known[k, 4 + axis] = steps[rows[n, k], axis]
                system[0, 4 + axis] += known[k, 4 + axis] / count
        for _ in range(2):
            for k in range(count):
                misfit, rank = 0.0, k
                for axis in range(3):
                    misfit += _gap(known, system, k, axis) ** 2
                while rank and ranked[rank - 1] > misfit:
                    ranked[rank], rank = ranked[rank - 1], rank - 1
                ranked[rank] = misfits[k] = misfit
            usual = (ranked[count // 2] + ranked[(count - 1) // 2]) / 2 + 1e-6
            for k in range(count):
                weights[k] = closeness[k] / (1 + (misfits[k] / (6 * usual)) ** 2)
            for term in range(4):
                sums = load(restraint, term * WIDTH)
                for k in range(count):
                    sums = sums + load(known, k * WIDTH) * (weights[k] * known[k, term])
                store(system, term * WIDTH, sums)
            for term in range(4):
                pivot = load(system, term * WIDTH) / system[term, term]
                for other in range(4):
                    line = load(system, other * WIDTH) - pivot * system[other, term]
                    store(system, other * WIDTH, line)
                store(system, term * WIDTH, pivot)
        for axis in range(3):
            squares = total = 0.0
            for k in range(count):
                squares += weights[k] * _gap(known, system, k, axis) ** 2
                total += weights[k]
            # The fit has taken about half of the freedom of so few weighted neighbours.
            variances[n, axis] = 2 * squares / total * (1 + system[0, 7])
            flows[n, axis] = system[0, 4 + axis]


@inline
def _gap(known: Doubles, system: Doubles, k: int, axis: int) -> float:
    gap = known[k, 4 + axis]
    for term in range(4):
        gap -= known[k, term] * system[term, 4 + axis]
    return float(gap)
