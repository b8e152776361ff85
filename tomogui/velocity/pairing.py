"""Pairing individual particles, guided by the correlation and then by the other pairs.

Correlation predicts, and particle tracking corrects, as in Keane, Adrian and Zhang (1995). A
pair's residual is its displacement minus the one that a local fit to the other pairs predicts.
"""

from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.jobs import Job, Step
from tomogui.core.neighbours import BinnedPoints, mean_distance
from tomogui.core.robust import robust_sigma
from tomogui.velocity._fit import VectorFit, fit_locally
from tomogui.velocity.correlation import Displacements, Exposures
from tomogui.velocity.nodes import VectorGrid

FEWEST_PAIRS = 12

_MOST_ROUNDS = 12
_GUIDING_NEIGHBOURS = 40
_NEIGHBOUR_CHOICES = (24, 34, 48, 68, 96, 136, 192, 272)
_JUDGED_PAIRS = 3000
_EQUAL_LOSS = 1.003  # Among choices that predict about equally well, the smoothest wins.
_FITS_PER_STEP = 60_000
# In mean distances: a chance partner lies this near for 11% and 1.4% of the particles.
_LARGEST_RESIDUAL = 0.3
_SMALL_RESIDUAL = 0.15
_LEAST_CLOSE_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of particles, sorted by their midpoints."""

    cloud: BinnedPoints
    samples: Doubles
    """(N, 7): displacement, weight, and each axis' squared residual."""
    distance: float
    """The mean distance between pairs."""

    def fit(
        self, neighbours: int, positions: Doubles, left_out: Array | None = None
    ) -> Job[VectorFit]:
        """Fit the displacement at `positions`."""
        parts = []
        for start in range(0, max(len(positions), 1), _FITS_PER_STEP):
            yield Step("Fitting to the pairs", start, len(positions))
            part = slice(start, start + _FITS_PER_STEP)
            ignored = None if left_out is None else left_out[part]
            fit = fit_locally(
                self.cloud, self.samples, neighbours, self.distance, positions[part], ignored
            )
            parts.append(fit.rows)
        return VectorFit(np.concatenate(parts))

    def best_neighbours(self) -> list[int]:
        """Return, for u, v and w, the number of neighbours that best predicts pairs left out.

        They differ because positions are less certain in depth.
        """
        judged = np.arange(0, len(self.samples), max(1, len(self.samples) // _JUDGED_PAIRS))
        places, truth = self.cloud.points[judged], self.samples[judged, :3]
        best, least = np.zeros(3, np.int64), np.full(3, np.inf)
        for neighbours in _NEIGHBOUR_CHOICES:
            fit = fit_locally(self.cloud, self.samples, neighbours, self.distance, places, judged)
            losses = np.minimum(np.abs(fit.vectors - truth), _SMALL_RESIDUAL * self.distance).mean(
                0
            )
            if (losses > 1.01 * least).all():
                break
            best[losses <= _EQUAL_LOSS * least] = neighbours
            least = np.minimum(least, losses)
        return [int(count) for count in best]


def pair_particles(exposures: Exposures, guide: Displacements) -> Job[Pairs | None]:
    """Return the pairs that agree with their neighbours, or None if there are too few.

    Each round pairs particles with those nearest to where they should arrive, and predicts each
    displacement anew from the *other* pairs, so that a wrong pair cannot confirm itself.
    """
    first, second = exposures.first, exposures.cloud(exposures.second)
    predicted = guide.of_particles(first, 1)
    measured = guide.measured[..., None].astype(np.float64)
    guided = guide.nodes.interpolate(measured, first + predicted / 2)[:, 0] > 0.1
    widest = _LARGEST_RESIDUAL * exposures.distance
    tolerance = np.full(len(first), widest)
    unsettled = np.ones(len(first), bool)
    partners = np.full(len(first), -1)
    for done in range(_MOST_ROUNDS + 1):
        yield Step("Pairing particles")
        before, partners = partners, _partners(second, first + predicted, guided, tolerance)
        paired = np.flatnonzero(partners >= 0)
        if len(paired) < FEWEST_PAIRS:
            return None
        residuals = second.points[partners[paired]] - first[paired] - predicted[paired]
        roughness = _roughness(exposures, paired, residuals)
        changed = partners != before
        if done == _MOST_ROUNDS or (done > 1 and changed.sum() < 0.0005 * len(paired)):
            break
        if done > 1:  # From here on, only predictions near a changed pair are renewed.
            unsettled = _near(exposures, first[changed], first)
        pairs = _as_pairs(exposures, second, partners, paired, residuals, roughness)
        # Each particle's row among the sorted pairs, which its own prediction leaves out.
        own = np.full(len(first), -1)
        own[paired[pairs.cloud.order]] = np.arange(len(paired))
        places = (first + predicted / 2)[unsettled]
        fit = yield from pairs.fit(_GUIDING_NEIGHBOURS, places, own[unsettled])
        sure = fit.variance < 4
        renewed = np.flatnonzero(unsettled)[sure]
        predicted[renewed] = fit.vectors[sure]
        guided[unsettled] = sure
        typical = np.median(np.linalg.norm(residuals, axis=1))
        tolerance = np.minimum(np.maximum(2.0, 6 * typical * roughness), widest)

    credible = _beyond_chance(exposures, first + predicted, paired, residuals)
    if credible.sum() < FEWEST_PAIRS:
        return None
    return _as_pairs(exposures, second, partners, paired[credible], residuals[credible], roughness)


def _partners(second: BinnedPoints, arrivals: Doubles, guided: Flags, tolerance: Doubles) -> Array:
    """Return the particle nearest to each arrival, or -1. The nearest arrival gets a shared one."""
    nearest, distance = second.nearest(arrivals, tolerance.max())
    nearest[~guided | (distance > tolerance)] = -1
    shortest = np.full(len(second.points) + 1, np.inf)
    np.minimum.at(shortest, nearest, distance)
    return np.where(distance <= shortest[nearest], nearest, -1)


def _roughness(exposures: Exposures, paired: Array, residuals: Doubles) -> Doubles:
    """Return how many times larger than usual, at least 1, the residuals around each particle are.

    Where the flow bends sharply all residuals are large, and are no sign of outliers.
    """
    logs = np.log(np.linalg.norm(residuals, axis=1) + 0.005)
    nodes, starts = VectorGrid.covering(exposures.size, exposures.distance), exposures.first[paired]
    sums = [nodes.sum_around(starts, each) for each in (logs - np.median(logs), np.ones(len(logs)))]
    excess, count = nodes.interpolate(np.stack(sums, axis=-1), exposures.first).T
    return np.asarray(np.exp(np.maximum(excess / (count + 1), 0)))


def _as_pairs(
    exposures: Exposures,
    second: BinnedPoints,
    partners: Array,
    paired: Array,
    residuals: Doubles,
    roughness: Doubles,
) -> Pairs:
    starts, ends = exposures.first[paired], second.points[partners[paired]]
    # Errors have long tails, and are larger in depth: weigh as Student's t does, axis by axis.
    scale = np.maximum(robust_sigma(residuals, axis=0), 0.005) * roughness[paired, None]
    agreement = 1 / (1 + ((residuals / scale) ** 2).sum(axis=1) / 16) ** 2
    end_weights = exposures.second_weights[second.order[partners[paired]]]
    weights = agreement * np.sqrt(exposures.first_weights[paired] * end_weights)
    samples = np.column_stack([ends - starts, weights, residuals**2])
    cloud = exposures.cloud((starts + ends) / 2)
    return Pairs(cloud, samples[cloud.order], mean_distance(cloud.points, exposures.size))


def _near(exposures: Exposures, sources: Doubles, positions: Doubles) -> Flags:
    """Tell which positions have a source within about two mean distances."""
    reach = 2 * exposures.distance
    return np.asarray(exposures.cloud(sources).nearest(positions, reach)[0] >= 0)


def _beyond_chance(
    exposures: Exposures, arrivals: Doubles, paired: Array, residuals: Doubles
) -> Flags:
    """Tell which pairs lie where far more particles found a close partner than chance allows."""
    weights = exposures.first_weights
    staying = ((arrivals > -0.5) & (arrivals < exposures.size - 0.5)).all(axis=1)
    close = paired[np.linalg.norm(residuals, axis=1) < _SMALL_RESIDUAL * exposures.distance]
    nodes = VectorGrid.covering(exposures.size, 1.5 * exposures.distance)
    sums = [nodes.sum_around(exposures.first[some], weights[some]) for some in (close, staying)]
    hits, tries = nodes.interpolate(np.stack(sums, axis=-1), exposures.first[paired]).T
    return np.asarray(hits > _LEAST_CLOSE_SHARE * tries + 2)
