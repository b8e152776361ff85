"""What the tracks lack: how much of the box's particles, and where."""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.particles.verdict import light_weights, missed_share
from tomogui.tracking.detections import Detections
from tomogui.tracking.surroundings import Surroundings
from tomogui.tracking.tuning import TUNING


class Losses(NamedTuple):
    """What a run of frames lacks."""

    shares: dict[int, float]
    place: Doubles | None
    """The low and the high corner, in voxels, of where the loss gathers."""
    share_there: float


def measure_losses(
    found: dict[int, Detections],
    unexplained: dict[int, float],
    judged: tuple[Array, Doubles],
    corners: Doubles,
) -> Losses:
    """Return the losses in the box between `corners`. `judged` is `fitting.doubts`' result."""
    shares, samples = {}, []
    for frame, every in found.items():
        own = every[every.between(corners) & ~every.is_decoy]
        doubt = judged[1][np.searchsorted(judged[0], own.tracks)]
        lost = np.where(doubt < TUNING.doubt, doubt, 1)
        shares[frame] = missed_share(own.light, lost, unexplained[frame])
        if len(own):
            samples.append(np.c_[own.positions, lost, light_weights(own.light, lost)])
    return Losses(shares, *_gathering(samples))


def shaded_place(shades: list[Array]) -> Doubles | None:
    """Return the corners of where particles are hidden, from each frame's `quality.shades`."""
    return _gathering([np.c_[own, np.ones(len(own))] for own in shades if len(own)], True)[0]


def _gathering(samples: list[Doubles], may_prevail: bool = False) -> tuple[Doubles | None, float]:
    """Return the box in which far more is lost than elsewhere, and the share lost in it.

    If the loss `may_prevail`, elsewhere is the best tenth of the volume, and not its better half.
    """
    if not samples:
        return None, 0.0
    rows = np.concatenate(samples)
    places, lost, weights = rows[:, :3], rows[:, 3], rows[:, 4]
    around = Surroundings(places, count=3 * TUNING.neighbours * len(samples))
    local = around.mean(lost, weights)
    is_bad = local > np.percentile(local, 10 if may_prevail else 50) + 0.25
    missing = (lost * weights)[is_bad].sum()
    if missing < max(TUNING.settled / 2 * weights.sum(), TUNING.neighbours * 2):
        return None, 0.0
    low, high = corners = np.percentile(places[is_bad], [3, 97], axis=0)
    share = float(
        np.average(lost, weights=weights * ((places >= low) & (places <= high)).all(axis=1))
    )
    # Bad spots all over the volume have a box too, but it is no worse than the whole.
    is_gathered = may_prevail or share > 2 * np.average(lost, weights=weights) + 0.1
    return (corners if is_gathered else None), share
