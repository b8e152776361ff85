"""Where the flow has structures that are narrower than the distance between its particles.

A wrong vector departs from the field alone. The few particles in a narrow jet depart from it in
the same way, and lie beside each other or, by continuity, in line along their departure. They
count as unresolved if chance is unlikely to have made so many alike. Lengths are in mean distances.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.neighbours import BALL

LARGEST_ERROR = 0.15
"""The share of `velocity_range` by which a valid vector may be off."""

_BESIDE_REACH, _BESIDE_COSINE, _PARALLEL_SHARE = 3.0, 0.85, 0.6
_PARALLEL_COSINE, _THICKEST = 0.5, 0.55
_OPPOSED_COSINE, _OPPOSED_SHARE = 0.3, 0.4
_LINE_REACH, _LINE_RADIUS, _LINE_COSINE = 8.0, 0.8, 0.97
_RADIUS, _HALF_LENGTH = 1.5, 4.0  # of what an unresolved particle puts in doubt
_LOST_BY_CHANCE = 0.002  # the share of the nodes that wrong vectors may cost


def velocity_range(vectors: Doubles) -> float:
    """Return how far the vectors reach from their median, which a uniform flow adds little to."""
    usual = np.median(vectors, axis=0)
    reach = np.percentile(np.linalg.norm(vectors - usual, axis=1), 99.5)
    return float(reach + 0.05 * np.linalg.norm(usual))


def have_allies(points: Doubles, departures: Doubles, among: int) -> Flags:
    """Tell which of some odd vectors, from `among` that many in all, are unresolved."""
    if len(points) < 2:
        return np.zeros(len(points), bool)
    directions, density = _directions(departures), len(points) / among
    one, other = KDTree(points).query_pairs(_LINE_REACH, output_type="ndarray").T
    cosines = np.einsum("ni,ni->n", directions[one], directions[other])
    offsets = points[one] - points[other]
    aside = np.cross(offsets, _directions(departures[one] + departures[other]))
    near = np.linalg.norm(offsets, axis=1) < _BESIDE_REACH
    in_line = (np.linalg.norm(aside, axis=1) < _LINE_RADIUS) & (cosines > _LINE_COSINE)
    allowed = _LOST_BY_CHANCE / (density * math.pi * _RADIUS**2 * (2 * _HALF_LENGTH + _RADIUS))

    def counted(links: Flags) -> Array:
        return np.bincount(np.r_[one[links], other[links]], minlength=len(points))

    def are_many(links: Flags, volume: float, cosine: float, least: int) -> Array:
        by_chance = density * volume * (1 - cosine) / 2
        return counted(links) >= max(_unlikely_count(by_chance, allowed), least)

    beside = are_many(near & (cosines > _BESIDE_COSINE), BALL * _BESIDE_REACH**3, _BESIDE_COSINE, 2)
    # Around an intense vortex the departures are many, but point every way.
    beside &= counted(near & (np.abs(cosines) > _BESIDE_COSINE)) >= _PARALLEL_SHARE * counted(near)
    line_volume = 2 * math.pi * _LINE_RADIUS**2 * _LINE_REACH
    allied = beside | are_many(in_line, line_volume, _LINE_COSINE, 1)
    is_parallel = near & (np.abs(cosines) > _PARALLEL_COSINE)
    allied &= _are_narrow(points, directions, one[is_parallel], other[is_parallel])
    # A structure has more than one such particle.
    return np.asarray(counted(allied[one] & allied[other] & (cosines > _BESIDE_COSINE)) > 0)


def are_one_sided(points: Doubles, departures: Doubles) -> Flags:
    """Tell around which odd vectors few depart the opposite way, as many do in turbulence."""
    one, other = KDTree(points).query_pairs(_BESIDE_REACH, output_type="ndarray").T
    cosines = np.tile(
        (_directions(departures[one]) * _directions(departures[other])).sum(axis=1), 2
    )
    alike, opposed = (
        np.bincount(np.r_[one, other], sign * cosines > _OPPOSED_COSINE, len(points))
        for sign in (1, -1)
    )
    return np.asarray(opposed <= _OPPOSED_SHARE * alike)


def in_doubt(places: Doubles, points: Doubles, departures: Doubles) -> Flags:
    """Tell which places are near unresolved particles, or just up- or downstream of them."""
    if not len(points):
        return np.zeros(len(places), bool)
    steps = np.linspace(-_HALF_LENGTH, _HALF_LENGTH, 11)[:, None, None]
    lines = (points + steps * _directions(departures)).reshape(-1, 3)
    is_near = ((places > lines.min(0) - _RADIUS) & (places < lines.max(0) + _RADIUS)).all(axis=1)
    gaps = KDTree(lines).query(places[is_near], distance_upper_bound=_RADIUS)[0]
    is_near[is_near] = np.isfinite(gaps)
    return np.asarray(is_near)


def _are_narrow(points: Doubles, directions: Doubles, one: Array, other: Array) -> Flags:
    """Tell which points form, with those linked to them, a sheet or thread that they follow.

    In a turbulent shear layer many depart alike too, but they fill a volume, or cross the layer.
    """
    own, linked = np.r_[one, other, : len(points)], np.r_[other, one, : len(points)]
    offsets, moments = (
        np.c_[points[linked] - points[own], np.ones(len(own))],
        np.zeros((len(points), 4, 4)),
    )
    np.add.at(moments, own, offsets[:, None] * offsets[..., None])
    counts = moments[:, 3, 3].copy()
    moments /= counts[:, None, None]
    spreads = moments[:, :3, :3] - moments[:, :3, 3:] * moments[:, 3:, :3]
    variances, axes = np.linalg.eigh(spreads)
    is_across = np.abs((axes[..., 0] * directions).sum(axis=1)) > _PARALLEL_COSINE
    return np.asarray((variances[:, 0] < _THICKEST**2) & ~(is_across & (counts > 4)))


def _directions(vectors: Doubles) -> Doubles:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300))


def _unlikely_count(mean: float, chance: float) -> int:
    """Return the least count, above zero, that a Poisson variable reaches with this chance."""
    count, term = 1, math.exp(-mean)
    tail = 1 - term
    while tail > chance:
        term *= mean / count
        count, tail = count + 1, tail - term
    return count
