"""Particles that move unlike the pairs around them, and so show what the pairing has missed."""

import numpy as np
from scipy.spatial import KDTree

from tomogui.core.arrays import Doubles, Flags
from tomogui.core.jobs import Job
from tomogui.velocity.correlation import Exposures
from tomogui.velocity.pairing import Pairs
from tomogui.velocity.unresolved import (
    LARGEST_ERROR,
    are_one_sided,
    have_allies,
    in_doubt,
    velocity_range,
)

_LEAST_DEPARTURE, _USUAL_RESIDUALS = 0.5, 6.0  # voxels, and median residuals
_REACH = 0.6  # mean distances within which a partner is sought
_LEAST_WEIGHT = 0.5  # Fainter particles are mostly ghosts.
_NEIGHBOURS = 40


def unresolved_by_pairs(exposures: Exposures, pairs: Pairs, places: Doubles) -> Job[Flags]:
    """Tell which places lie in a structure, such as a narrow jet, that the pairs do not follow.

    The particles that no close pair explains are few, so that they can be paired over longer
    distances. Their departures from the field are then tested for allies.
    """
    steps, residuals = pairs.samples[:, :3], np.sqrt(pairs.samples[:, 4:].sum(axis=1))
    least = max(_LEAST_DEPARTURE, _USUAL_RESIDUALS * float(np.median(residuals)))
    middles, halves = pairs.cloud.points[residuals < least], steps[residuals < least] / 2

    def left_over(particles: Doubles, weights: Doubles, explained: Doubles) -> Doubles:
        bright = particles[weights > _LEAST_WEIGHT]
        return np.asarray(bright[exposures.cloud(explained).nearest(bright, 1e-3)[0] < 0])

    first = left_over(exposures.first, exposures.first_weights, middles - halves)
    second = left_over(exposures.second, exposures.second_weights, middles + halves)
    if not len(first) or not len(second):
        return np.zeros(len(places), bool)
    guessed = steps[KDTree(pairs.cloud.points).query(first)[1]]
    fit = yield from pairs.fit(_NEIGHBOURS, first + guessed / 2)
    sure = (fit.variance < 1) & np.isfinite(fit.vectors).all(axis=1)
    first, arrivals = first[sure], (first + fit.vectors)[sure]
    ends = second[KDTree(second).query(arrivals)[1]]
    departures = ends - arrivals
    sizes = np.linalg.norm(departures, axis=1)
    odd = sizes > max(least, LARGEST_ERROR * velocity_range(steps))
    odd &= sizes < _REACH * pairs.distance
    points, departures = (first + ends)[odd] / 2 / pairs.distance, departures[odd]
    allied = have_allies(points, departures, len(steps)) & are_one_sided(points, departures)
    return in_doubt(places / pairs.distance, points[allied], departures[allied])
