"""Twins: two fitted particles where there is one, whose spot is longer than the learnt one.

A streak or an irregular particle looks like two in every camera, so decoys do not show twins.
Their number does: tracers lie at random, and twins make close pairs commoner than chance.
"""

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.particles.neighbours import brightest_neighbours
from tomogui.particles.tuning import TUNING

_RADII = TUNING.twin_radius + np.arange(9) / 2  # up to the longest spot that a window holds


def twin_radius(positions: Array) -> float:
    """Return the radius within which most pairs are twins."""
    seen, by_chance, count = _shells(positions)
    clear = seen - 2 * by_chance > TUNING.settled * count / 2 + 2 * np.sqrt(seen)
    return float(_RADII[1:][clear].max(initial=TUNING.twin_radius))


def twin_share(positions: Array) -> float:
    """Return the share of the particles that are the second of a pair of twins."""
    seen, by_chance, count = _shells(positions)
    excess = seen - by_chance
    return float(excess[excess > by_chance / 2 + 3 * np.sqrt(by_chance + 1)].sum() / max(count, 1))


def _shells(positions: Array) -> tuple[Doubles, Doubles, int]:
    """Count the pairs in each shell, those due to chance, and the particles that were looked at.

    Chance is in proportion to a shell's volume, and is measured in one beyond all twins.
    """
    points = positions[: 2 * TUNING.samples]  # They are in order of place, so these are neighbours.
    count, radii = len(points), np.r_[_RADII, 1.5 * _RADII[-1]]
    rank = np.arange(count) * 0.618034 % 1
    paired = [(brightest_neighbours(points, rank, r) != np.arange(count)).sum() for r in radii]
    # With μ neighbours on average, a particle outranks all of them with the chance (1 − e^−μ)/μ.
    means = np.geomspace(1e-4, 100, 200)
    neighbours = np.interp(np.divide(paired, max(count, 1)), 1 + np.expm1(-means) / means, means)
    pairs = np.diff(count * neighbours / 2)
    volumes = np.diff(radii**3)
    # Where particles lie close together, the wide shells are full, and only the narrow ones tell.
    last = max(int(np.count_nonzero(neighbours < 2)) - 2, 0)
    is_inner = np.arange(len(pairs) - 1) < last
    return pairs[:-1] * is_inner, pairs[last] * volumes[:-1] / volumes[last] * is_inner, count
