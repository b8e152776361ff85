"""How far beyond the box particles must be modelled, so that their light makes no ghosts in it."""

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.projection.lattice import BLOCK

FIRST = 8
"""Voxels beyond each face at first: enough to tell whether the light goes on."""

_GAP = 3  # voxels at a face that its own particles blur into
_GROWTH, _LEAST_GROWN = 2, 80
_WIDEST, _CHEAP_SHARE = 512, 0.2
_FEWEST_PARTICLES = 20

_DARK_SHARE = 0.45  # of real particles, below which a part counts as dark
_MOST_LOST = 0.1  # share of the real particles that a dark end may hold


def lit_part(positions: Array, weights: Array, start: Array, stop: Array) -> tuple[Array, Array]:
    """Return the bounds without those ends along x and z in which most particles are ghosts.

    `weights` are one for a particle, and for a decoy minus the number of ghosts that it stands for.
    Along y there are too few bands of decoys to tell.
    """
    start, stop = start.copy(), stop.copy()
    for axis in (0, 2):
        order = np.argsort(positions[:, axis], kind="stable")
        places, own = positions[order, axis], weights[order]
        low, high = _dark_end(own), len(own) - 1 - _dark_end(own[::-1])
        if low >= high:
            continue
        spare = _GAP + 0.1 * (places[high] - places[low])
        start[axis] += max(places[low] - spare - start[axis], 0) // BLOCK * BLOCK * (low > 0)
        if high < len(own) - 1:
            stop[axis] = min(stop[axis], np.ceil(places[high] + spare))
    return start, stop


def _dark_end(weights: Array) -> int:
    """Return how many of the first particles are clearly of a part that is not worth the search."""
    real, counted = np.cumsum(weights), np.cumsum(weights > 0)
    gain = _DARK_SHARE * counted - real - np.sqrt(np.cumsum(weights**2))
    gain[real > _MOST_LOST * real[-1]] = 0
    return int(gain.argmax()) if gain.max() > 0 else 0


def grown(
    margins: Array, size: Array, slopes: Doubles, particles: Array, threshold: float
) -> Array:
    """Return (2, 3) margins, wider where their outer edge holds `threshold` of the box's light.

    `particles` are voxel coordinates, intensity, and a count as in `lit_part`.
    Only the brightest faces grow at once, since
    the light that they miss makes ghosts at the others.
    """
    shares = np.array([_outer_shares(margins, size, particles, axis) for axis in range(3)]).T
    proposed = np.maximum(_GROWTH * margins, _LEAST_GROWN)
    shares[margins >= 0.75 * _widest(size, margins, slopes)] = 0
    wider = np.where(shares > max(threshold, 0.4 * shares.max()), proposed, margins)
    return np.maximum(margins, np.minimum(wider, _widest(size, wider, slopes)))


def _outer_shares(margins: Array, size: Array, particles: Array, axis: int) -> list[float]:
    """Compare the outer edge of both margins along an axis with the box next to them."""
    is_beside = (particles[:, :3] > 0) & (particles[:, :3] < size) | (np.arange(3) == axis)
    own = particles[is_beside.all(axis=1)]
    # Squares favour true particles, which are brighter than ghosts.
    along, weights = own[:, axis] + 0.5, np.square(own[:, 3], dtype=float)
    weights *= np.maximum(own[:, 4], 0) if axis == 1 else own[:, 4]
    overall = weights[(along > 0) & (along < size[axis])].sum() / size[axis]
    depth, shares = min(4 * FIRST, size[axis]), []
    for margin, beyond in zip(margins[:, axis], (-along, along - size[axis]), strict=True):
        first = max(_GAP, 0.8 * margin - 4)
        is_outer = (beyond > first) & (beyond < margin - 1)
        outer = weights[is_outer].sum() / (margin - 1 - first)
        inner = max(
            weights[(beyond < 0) & (beyond > -depth)].sum() / depth, 0.3 * abs(overall), 1e-9
        )
        shares.append(outer / inner * (np.count_nonzero(is_outer) >= _FEWEST_PARTICLES))
    return shares


def _widest(size: Array, margins: Array, slopes: Doubles) -> Array:
    """Return the widest margin that is of use along each axis.

    The box needs one as wide as a line of sight can reach. Light beyond that still makes ghosts
    in the margin, which slow the search, so a large box models it while that costs little.
    """
    cheap = np.minimum(size * _CHEAP_SHARE, _WIDEST).astype(np.int64)
    return np.asarray(np.maximum(_reach(size + margins.sum(axis=0), slopes), cheap))


def _reach(lengths: Array, slopes: Doubles) -> Array:
    """Return how far along each axis a line of sight runs before it leaves by another face."""
    sight = np.abs(np.cross(slopes[:, 0], slopes[:, 1])) + 1e-9
    exits = lengths / sight
    runs = [(sight[:, a] * np.delete(exits, a, axis=1).min(axis=1)).max() for a in range(3)]
    return np.minimum(np.ceil(runs), _WIDEST).astype(np.int64)
