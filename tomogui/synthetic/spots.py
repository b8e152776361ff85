"""Spots as real lenses draw them: elliptical, out of focus, ringed, doubled and streaked.

Each effect is a convolution, written as a few weighted shifts. A spot is then a sum of round
Gaussians, which the pixels integrate exactly. Every effect keeps the spot's light and its
centroid, so that the calibration and the true positions stay exact.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.synthetic.exposure import add_spots
from tomogui.synthetic.settings import SpotShape

_MOST_SHIFTS = 48
_MOST_GAUSSIANS = 2000
_PIXEL_VARIANCE = 1 / 12

Shifts = list[tuple[float, Doubles]]
"""Weights that sum to 1, each with (N, 2) offsets in pixels."""


class DrawnSpots(NamedTuple):
    """N particles as one camera sees them."""

    pixels: Doubles
    light: Doubles
    sigmas: Doubles
    """The width in pixels of each one's spot without any flaw."""
    depths: Doubles
    """From −1 on the low z face of the box to 1 on the high one."""
    travel: Doubles
    """(N, 2): how far each moves during the exposure, in pixels."""


def add_shaped_spots(image: Doubles, spots: DrawnSpots, shape: SpotShape, camera: int) -> None:
    """Add the light of the spots to the image of the `camera`, which counts from 0."""
    if not len(spots.light):
        return
    angle = math.radians(shape.tilt + camera * shape.tilt_step)
    axis = np.array([math.cos(angle), math.sin(angle)])
    blur = shape.defocus * spots.depths
    along = np.hypot(spots.sigmas * shape.elongation**0.5, blur + shape.astigmatism)
    across = np.hypot(spots.sigmas / shape.elongation**0.5, blur - shape.astigmatism)
    sigmas = np.minimum(along, across)
    longer = np.where((along >= across)[:, None], axis, [-axis[1], axis[0]])
    # Gaussians that are about this far apart merge without a ripple.
    reach = np.sqrt(sigmas**2 + _PIXEL_VARIANCE)
    effects = (
        _ellipse(np.sqrt(np.abs(along**2 - across**2))[:, None] * longer, reach),
        _ring(shape.ring * (1 + np.abs(spots.depths)) / 2, shape.ring_share, reach),
        _twin(shape.twin_distance * (1 + spots.depths[:, None] / 2) * axis, shape.twin_share),
        _streak(spots.travel, reach),
    )
    if (count := math.prod(len(each) or 1 for each in effects)) > _MOST_GAUSSIANS:
        raise TomoguiError(
            f"spots: each would be a sum of {count:,} Gaussians, and the limit is "
            f"{_MOST_GAUSSIANS:,}. Lower the elongation, the ring or the exposure."
        )
    for shifts in product(*filter(None, effects)):
        weight = math.prod(weight for weight, _ in shifts)
        offsets = sum(offsets for _, offsets in shifts)
        add_spots(image, spots.pixels + offsets, weight * spots.light, sigmas)


def _ellipse(stretch: Doubles, reach: Doubles) -> Shifts:
    """Blur along each (N, 2) `stretch` by a Gaussian of its length: Gauss–Hermite quadrature."""
    if not stretch.any():
        return []
    ratio = (np.hypot(*stretch.T) / reach).max()
    nodes, weights = hermegauss(_count(2 + 3 * ratio**2))
    return list(zip(weights / weights.sum(), (node * stretch for node in nodes), strict=True))


def _ring(radii: Doubles, share: float, reach: Doubles) -> Shifts:
    if not (share and radii.any()):
        return []
    count = _count(4 + 4 * (radii / reach).max())
    angles = 2 * np.pi * np.arange(count) / count
    ring = [(share / count, np.outer(radii, [np.cos(at), np.sin(at)])) for at in angles]
    return [(1 - share, np.zeros((len(radii), 2))), *ring]


def _twin(separation: Doubles, share: float) -> Shifts:
    return [(1 - share, -share * separation), (share, (1 - share) * separation)] if share else []


def _streak(travel: Doubles, reach: Doubles) -> Shifts:
    if not travel.any():
        return []
    nodes, weights = np.polynomial.legendre.leggauss(
        _count(1 + (np.hypot(*travel.T) / reach).max())
    )
    return list(zip(weights / 2, (node / 2 * travel for node in nodes), strict=True))


def _count(wanted: float) -> int:
    return min(math.ceil(wanted), _MOST_SHIFTS)
