"""How far beyond the box particles must be modelled, so that their light makes no ghosts in it."""

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.particles.fit import ParticleFit
from tomogui.particles.peaks import typical_value
from tomogui.particles.tuning import TUNING

_GAP = 3  # voxels at a face that its own particles blur into
_WIDEST = 512  # voxels, to bound the time


def wider(fit: ParticleFit, threshold: float) -> Array:
    """Return (2, 3) margins, wider where their outer edge holds `threshold` of the box's light.

    Only the brightest faces grow at once: the light that they miss makes ghosts at the others.
    """
    rows, margins = fit.rows[fit.well_seen()], fit.optics.margins
    size, slopes = np.array(fit.optics.grid.size), fit.imaging.jacobians
    # A few very bright ghosts must not pass for light that goes on. A decoy stands for several.
    light = np.minimum(rows.light, 2 * typical_value(rows.light))
    particles = np.c_[rows.positions, light, np.where(rows.is_decoy, -1 / fit.decoys.share, 1.0)]
    shares = np.array([_outer_shares(margins, size, particles, axis) for axis in range(3)]).T
    proposed = np.maximum(2 * margins, TUNING.grown_margin)
    shares[margins >= 0.75 * _widest(size, margins, slopes)] = 0
    grown = np.where(shares > max(threshold, 0.4 * shares.max()), proposed, margins)
    return np.asarray(np.maximum(margins, np.minimum(grown, _widest(size, grown, slopes))))


def _outer_shares(margins: Array, size: Array, particles: Array, axis: int) -> list[float]:
    """Compare the outer edge of both margins along an axis with the box next to them."""
    is_beside = (particles[:, :3] > 0) & (particles[:, :3] < size) | (np.arange(3) == axis)
    own = particles[is_beside.all(axis=1)]
    # Squares favour true particles, which are brighter than ghosts.
    along, weights = own[:, axis] + 0.5, np.square(own[:, 3], dtype=float)
    weights *= np.maximum(own[:, 4], 0) if axis == 1 else own[:, 4]
    overall = weights[(along > 0) & (along < size[axis])].sum() / size[axis]
    depth, shares = min(4 * TUNING.margin, size[axis]), []
    for margin, beyond in zip(margins[:, axis], (-along, along - size[axis]), strict=True):
        first = max(_GAP, 0.8 * margin - 4)
        is_outer = (beyond > first) & (beyond < margin - 1)
        outer = weights[is_outer].sum() / (margin - 1 - first)
        inner = max(
            weights[(beyond < 0) & (beyond > -depth)].sum() / depth, 0.3 * abs(overall), 1e-9
        )
        shares.append(outer / inner * (np.count_nonzero(is_outer) > TUNING.fewest_samples / 2))
    return shares


def _widest(size: Array, margins: Array, slopes: Doubles) -> Array:
    """Return the widest margin that is of use along each axis.

    The box needs one as wide as a line of sight can reach. Light beyond that still makes ghosts
    in the margin, which slow the search, so a large box models it while that costs little.
    """
    cheap = np.minimum(size / 5, _WIDEST).astype(np.int64)
    return np.asarray(np.maximum(_reach(size + margins.sum(axis=0), slopes), cheap))


def _reach(lengths: Array, slopes: Doubles) -> Array:
    """Return how far along each axis a line of sight runs before it leaves by another face."""
    sight = np.abs(np.cross(slopes[:, 0], slopes[:, 1])) + 1e-9
    exits = lengths / sight
    runs = [(sight[:, a] * np.delete(exits, a, axis=1).min(axis=1)).max() for a in range(3)]
    return np.minimum(np.ceil(runs), _WIDEST).astype(np.int64)
