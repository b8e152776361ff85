"""Particles that stick to a window or a wall.

Fluid at rest fills a volume. These lie on a surface, or rest alone while the fluid passes them.
"""

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.nearest import nearest
from tomogui.tracking.fitting import TrackPoints
from tomogui.tracking.kalman import POSITION, VELOCITY
from tomogui.tracking.tuning import TUNING


def stuck_tracks(frames: list[TrackPoints], voxel: float) -> Array:
    """Return the numbers of the tracks that rest in moving fluid. `voxel` is in their unit."""
    tracks, rows, lengths = np.unique(
        np.concatenate([own.tracks for own in frames]), False, True, True
    )
    points = np.concatenate([own.points[:, : VELOCITY + 1] for own in frames]) / voxel
    places = np.transpose([np.bincount(rows, each) / lengths for each in points[:, POSITION].T])
    speeds = np.bincount(rows, np.linalg.norm(points[:, VELOCITY], axis=1)) / lengths
    # Beside a wall the fluid creeps, which shows in the end, while noise goes to and fro.
    ways = np.linalg.norm([np.bincount(rows, each) for each in points[:, VELOCITY].T], axis=0)
    is_still = (speeds < TUNING.at_rest) & (ways < TUNING.at_rest * TUNING.time_scale)
    resting = np.flatnonzero(is_still & (lengths >= TUNING.mature))
    last = frames[-1]
    if not (len(resting) and len(last.tracks)):
        return tracks[:0]
    around = nearest(last.points[:, POSITION] / voxel, places[resting], TUNING.neighbours)[1]
    nearby = speeds[np.searchsorted(tracks, last.tracks)][around]
    moving, passing = ((nearby > TUNING.at_rest * times).mean(axis=1) for times in (1, 10))
    # Where the fluid itself comes to rest, some of it creeps.
    is_abrupt = passing > 0.9 * moving
    is_flat = _is_flat(places[resting])
    is_stuck = is_abrupt & ((passing > 0.5) | is_flat)
    # A surface that holds stuck ones goes on where the fluid beside it happens to be slow.
    is_stuck |= is_flat & (2 * np.count_nonzero(is_stuck & is_flat) > np.count_nonzero(is_flat))
    return np.asarray(tracks[resting[is_stuck]])


def _is_flat(points: Doubles) -> Array:
    """Tell which points lie on a surface with their neighbours."""
    if len(points) < TUNING.neighbours:
        return np.zeros(len(points), bool)
    near = points[nearest(points, points, TUNING.neighbours)[1]]
    near -= near.mean(axis=1, keepdims=True)
    variances = np.linalg.eigvalsh(near.mT @ near)
    return np.asarray(variances[:, 0] < TUNING.flat**2 * variances[:, 1])
