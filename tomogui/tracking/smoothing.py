"""Smoothing tracks as much as their data ask for, with `kalman`'s model.

The time scale, the noise and the diffusion are those of greatest likelihood. The size of the
acceleration is each track's own: its likelihood on a ladder of sizes, times a prior that is the
distribution among the tracks around it. Nothing depends on the unit of length.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from tomogui.core.arrays import Array, Doubles
from tomogui.core.robust import robust_sigma
from tomogui.tracking import kalman
from tomogui.tracking.common_motion import common_motion
from tomogui.tracking.kalman import ACCELERATION, POSITION, VARIANCES, VELOCITY, MotionModel, Paths
from tomogui.tracking.surroundings import Surroundings
from tomogui.tracking.tuning import TUNING

_LADDER = 4 / 2.5 ** np.arange(7)  # over the RMS second difference, which includes the noise
_SAMPLE_ROWS = 3000  # They fix the model to a few per cent.


class SmoothedTracks(NamedTuple):
    """(N, 3) arrays, row for row, in the positions' unit and in frame intervals."""

    position: Doubles
    velocity: Doubles
    acceleration: Doubles
    """NaN where a track is too short to tell it."""
    position_variance: Doubles
    velocity_variance: Doubles
    acceleration_variance: Doubles
    model: MotionModel
    pulse: float
    """The RMS of the oscillation that all particles share."""


def smooth_table(
    track: Array,
    time: Array,
    positions: Array,
    variances: Array | None = None,
    strength: float = 1.0,
    jitter: Doubles | None = None,
) -> SmoothedTracks:
    """Smooth rows in any order, of which no two share a track and a time.

    A position is NaN where a gap is to be bridged. Without `variances` the noise is estimated;
    with them, a factor on them is. A `strength` above 1 divides the expected acceleration.
    `jitter` is the variance along each axis by which shaking cameras move the whole volume.
    """
    order = np.lexsort((time, track))
    track, time, positions = track[order], time[order], np.asarray(positions, float)[order]
    starts = np.r_[np.flatnonzero(np.r_[True, np.diff(track) != 0][: len(track)]), len(track)]
    if not np.isfinite(positions).all(axis=1).any():
        return SmoothedTracks._make([*np.full((6, len(track), 3), np.nan), MotionModel(), 0.0])
    instants, instant = np.unique(time, return_inverse=True)
    bends = _second_differences(track, time, positions)
    given = _noise(bends, positions) if variances is None else variances[order]
    is_seen = np.asarray(np.isfinite(positions + given).all(axis=1))
    noise = _typical(given if variances is None else given[is_seen])
    regular = np.flatnonzero(np.isfinite(bends[:, 0]) & (instant[2:] - instant[:-2] == 2))
    common = common_motion(instants, instant[regular + 1], bends[regular], noise, jitter)
    positions = positions - common.measured[instant]
    bends = _second_differences(track, time, positions)
    if variances is None:
        noise = _typical(given := _noise(bends, positions))

    paths = Paths.of(starts, time, positions, np.where(is_seen[:, None], given, np.inf))
    lengths, bends = np.add.reduceat(is_seen, starts[:-1], dtype=int), bends[np.isfinite(bends)]
    ladder = _LADDER * np.sqrt(max(np.square(bends).mean() if len(bends) else 0, 6 * noise))
    model = _likeliest_model(paths, lengths, ladder, noise)
    centres = np.add.reduceat(np.where(is_seen[:, None], positions, 0), starts[:-1])
    sigmas = _own_sigmas(paths, lengths, centres / np.maximum(lengths, 1)[:, None], model, ladder)
    # A position that another particle's spot has pushed aside counts for less, as Student's does.
    points = kalman.smoothed(paths, model, sigmas)
    squares = np.square(points[:, POSITION] - paths.positions) + points[:, VARIANCES]
    misfits = np.nan_to_num(squares / paths.variances).sum(axis=1, keepdims=True)
    widening = (TUNING.tail + misfits / model.noise_factor) / (TUNING.tail + 3)
    paths = paths._replace(variances=(paths.variances * widening).astype(np.float32))
    points = kalman.smoothed(paths, model, sigmas / strength)

    lengths, priors = (np.repeat(each, np.diff(starts)) for each in (lengths, sigmas / strength))
    is_vague = points[:, VARIANCES + ACCELERATION].mean(axis=1) > priors**2 / 2
    points[(lengths < 3) | (is_vague & (lengths < 4)), ACCELERATION::VARIANCES] = np.nan
    points[lengths < 2, VELOCITY::VARIANCES] = np.nan
    if jitter is not None and jitter.any():  # Cameras that shake may also hum.
        common.smooth[:, VARIANCES:] += np.square(common.pulse).mean(axis=0)
    points += common.smooth[instant]
    pulse = float(np.sqrt(np.square(common.pulse[:, 0]).sum(axis=1).mean()))
    return SmoothedTracks._make([*points[np.argsort(order)].swapaxes(0, 1), model, pulse])


def _typical(variances: Array) -> float:
    return float(np.median(variances[:: len(variances) // _SAMPLE_ROWS + 1]))


def _second_differences(track: Array, time: Array, positions: Doubles) -> Doubles:
    """Return the accelerations of each three rows in a row; NaN where they are of two tracks."""
    spans = np.where(np.diff(track) == 0, np.diff(time), np.nan)[:, None]
    return np.asarray(
        2 * np.diff(np.diff(positions, axis=0) / spans, axis=0) / (spans[1:] + spans[:-1])
    )


def _noise(bends: Doubles, positions: Doubles) -> Doubles:
    """Return each axis's variance, from the highest difference that the tracks allow."""
    known = positions[np.isfinite(positions).all(axis=1)]
    least = (1e-7 * (np.abs(known).max(initial=0) or 1)) ** 2  # Exact tracks still get rounded.
    for order, gain in ((2, 70), (1, 20), (0, 6)):
        differences = np.diff(bends, order, axis=0)
        differences = differences[np.isfinite(differences).all(axis=1)]
        if len(differences) >= TUNING.neighbours:
            return np.asarray(np.maximum(robust_sigma(differences, axis=0) ** 2 / gain, least))
    return np.full(3, least)


def _likeliest_model(paths: Paths, lengths: Array, ladder: Doubles, noise: float) -> MotionModel:
    chosen = np.flatnonzero(lengths >= min(max(lengths.max() * 2 // 3, 4), 8))
    if not len(chosen):
        return MotionModel()
    chosen = chosen[:: lengths[chosen].sum() // _SAMPLE_ROWS + 1]
    rungs = len(ladder)
    sample, sigmas = paths.of_tracks(np.tile(chosen, rungs)), np.repeat(ladder, len(chosen))

    def model_of(x: Doubles) -> MotionModel:
        return MotionModel(TUNING.time_scale * np.exp(x[0]), np.exp(x[1]), noise * np.expm1(x[2]))

    usual = kalman.filtered(sample, MotionModel(), sigmas)[2].reshape(rungs, -1).min(axis=0)

    def cost(x: Doubles) -> float:
        costs = kalman.filtered(sample, model_of(x), sigmas)[2].reshape(rungs, -1)
        # Short tracks cannot tell noise from acceleration, so the usual values weigh in.
        return float(2 * (x @ x) - logsumexp(usual - costs, axis=0).sum()) / len(chosen)

    def fitted(most_diffusion: float) -> tuple[float, Doubles]:
        bounds = [(-2.0, 2.5), (-3.0, 4.0), (0.0, most_diffusion)]
        start = np.array([0, 0, most_diffusion / 4])
        best = minimize(cost, start, bounds=bounds, options={"ftol": 1e-4, "eps": 1e-4})
        return float(best.fun), best.x

    (plain, without), (diffusing, with_it) = fitted(0), fitted(12)
    # Errors that last for some frames look a little like diffusion, which must explain far more.
    is_diffusing = with_it[2] > 1 and (plain - diffusing) * len(chosen) > TUNING.significance
    return model_of(with_it if is_diffusing else without)


def _own_sigmas(
    paths: Paths, lengths: Array, centres: Doubles, model: MotionModel, ladder: Doubles
) -> Doubles:
    weights, around = np.maximum(lengths - 2.0, 0), Surroundings(centres)
    if not weights.any():  # Pairs tell nothing, and are given an acceleration like their noise.
        return np.full(len(lengths), ladder[1])
    costs = np.array([kalman.filtered(paths, model, np.full(len(lengths), s))[2] for s in ladder])
    chances = softmax(-costs, axis=0)
    for _ in range(2):
        priors = np.array([around.mean(each, weights) for each in chances])
        # A track's errors last for some frames, so its own likelihood says less than it seems to.
        chances = softmax(np.log(priors + 1e-9) - costs / 3, axis=0)
    return np.asarray(np.exp(np.log(ladder) @ chances))
