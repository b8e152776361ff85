"""The jitter that all particles of a frame share, when the cameras shake.

Part of the images' shifts looks like a move of the whole volume, so no single frame can tell it.
In time it shows: the particles' common path is smooth, and the jitter is not.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.tracking.detections import Detections


def steadied(frames: Sequence[Detections], times: Doubles) -> list[Detections]:
    """Return the frames without their jitter."""
    return _without(_white_part, frames, times)


def straightened(frames: Sequence[Detections], times: Doubles) -> list[Detections]:
    """Return a few frames with a straight common path, since a prediction amplifies any jitter."""
    return _without(_curved_part, frames, times)


def _without(
    part: Callable[[Doubles, Doubles], Doubles], frames: Sequence[Detections], times: Doubles
) -> list[Detections]:
    """Take a part of the common path from each run of frames that tracks connect."""
    known = np.flatnonzero([len(own) for own in frames])
    common, breaks = np.zeros((len(frames), 3)), []
    for place, (one, other) in enumerate(pairwise(known.tolist()), 1):
        before, after = frames[other].rows_of(frames[one].tracks)
        is_real = ~frames[one].is_decoy[before]
        steps = (frames[other].positions[after] - frames[one].positions[before])[is_real]
        if len(steps):
            common[other] = common[one] + steps.mean(axis=0, dtype=float)
        else:
            breaks.append(place)
    moves = np.zeros((len(frames), 3), np.float32)
    for run in np.split(known, breaks):
        if len(run) > 2:
            moves[run] = part(common[run], times[run] - times[run[0]])
    return [
        replace(own, positions=own.positions - by) for own, by in zip(frames, moves, strict=True)
    ]


def _curved_part(path: Doubles, times: Doubles) -> Doubles:
    terms = np.vander(times, 2)
    return np.asarray(path - terms @ np.linalg.lstsq(terms, path)[0])


def _white_part(path: Doubles, times: Doubles) -> Doubles:
    """Return the white noise in a smooth (N, 3) path, so that a pulsating flow keeps its pulse.

    The path's divided differences D y have a covariance proportional to D Dᵀ + r I. With the
    likeliest r, the noise is Dᵀ (D Dᵀ + r I)⁻¹ D y: the residual of Whittaker's smoother.
    """
    differences = np.eye(len(times))
    for order in range(1, 3 if len(times) < 9 else 4):
        spans = (times[order:] - times[:-order]) / order
        differences = np.diff(differences, axis=0) / spans[:, None]
    _, singular, modes = np.linalg.svd(differences, full_matrices=False)
    parts = modes @ path
    shares = singular**2 / (singular**2 + np.logspace(-6, 1, 22)[:, None])
    scales = shares @ np.square(parts).sum(axis=1) + 1e-12
    costs = np.log(scales) - np.log(shares).mean(axis=1)
    return np.asarray(modes.T @ (shares[costs.argmin(), :, None] * parts))
