"""Where each track's particle will be, and how it will look.

A track predicts itself by `kalman`'s filter, with the size of acceleration that the tracks around
it show. A particle that was seen once moves with its neighbours.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.particles.neighbours import brightest_neighbours
from tomogui.tracking.detections import Detections, Prediction
from tomogui.tracking.kalman import MotionModel, Paths, filtered
from tomogui.tracking.surroundings import Surroundings, local_flow
from tomogui.tracking.tuning import TUNING


def predict_frame(frames: Sequence[Detections], times: Doubles, time: float) -> Prediction:
    """Predict from the last frames, of which the latest comes last and is not empty.

    Particles that were seen once stay where they are: `carried` moves them.
    """
    recent = frames[-1 - TUNING.longest_gap :]
    tracks = np.sort(np.concatenate([own.tracks for own in recent]))
    tracks = tracks[np.diff(tracks, prepend=-1) > 0]  # `unique` hashes, which is slower.
    rows, is_seen = np.swapaxes([own.rows_of(tracks) for own in frames], 0, 1)
    is_active = (is_seen[-1] > 0) | (is_seen.sum(axis=0) >= TUNING.mature)
    tracks, rows, is_seen = tracks[is_active], rows[:, is_active], is_seen[:, is_active] > 0
    starts = np.cumsum([0, *map(len, frames)])[:-1, None]
    rows, lengths, every = rows + starts, is_seen.sum(axis=0), frames[0].joined(*frames[1:])
    latest = (is_seen * np.arange(len(frames))[:, None]).max(axis=0)
    last = every[rows[latest, np.arange(len(tracks))]]

    weights = (is_seen / lengths).astype(np.float32)

    def mean(column: Array) -> Array:
        return np.asarray(np.einsum("tn,tn...->n...", weights, column.take(rows, axis=0)))

    positions = np.asarray(every.positions.take(rows, axis=0))
    variances = np.where(is_seen[..., None], every.variances.take(rows, axis=0), np.inf)
    positions = positions - _common_bend(positions, is_seen.all(axis=0) & ~last.is_decoy, times)
    sigmas = _acceleration_sizes(positions, variances, times, last)
    unknown = np.full((1, len(tracks), 3), np.inf, np.float32)
    by_track = (
        np.r_[each, unknown].swapaxes(0, 1).reshape(-1, 3) for each in (positions, variances)
    )
    width, intervals = len(frames) + 1, np.abs(np.diff(np.r_[times[0], times, time]))
    own, spreads = by_track
    steps = np.tile(np.arange(width), len(tracks))
    paths = Paths(np.arange(len(tracks) + 1) * width, intervals, steps, own.astype(float), spreads)
    expected, spreads, _ = filtered(paths, MotionModel(), sigmas)
    share = (time - times[-1]) / (time - times[latest])
    prediction = Prediction(
        expected.astype(np.float32),
        spreads.astype(np.float32),
        np.exp(mean(np.log(every.light))),
        mean(every.log_gains),
        mean(every.sizes),
        mean(every.significance),
        mean(every.support),
        last.is_decoy,
        tracks,
        lengths,
        (expected + share[:, None] * (last.positions - expected)).astype(np.float32),
        variances[-1],
    )
    return prediction[~_is_double(prediction, is_seen[-1])]


def carried(singles: Prediction, starts: Array, ends: Array) -> Prediction:
    """Move particles that were seen once as their neighbours move, from `starts` to `ends`."""
    steps, variances = local_flow(starts, ends - starts, singles.origins)
    return replace(
        singles,
        positions=(singles.origins + steps).astype(np.float32),
        variances=(singles.origin_variances + variances).astype(np.float32),
    )


def _common_bend(positions: Array, is_whole: Flags, times: Doubles) -> Array:
    """Return how the path of all departs from a line: a prediction would amplify any shaking."""
    if len(times) < TUNING.mature or np.count_nonzero(is_whole) < TUNING.neighbours:
        return np.zeros(3, np.float32)
    terms = np.vander(times - times[-1], 2)
    paths = positions[:, np.flatnonzero(is_whole)[:: is_whole.sum() // TUNING.probes + 1]]
    bends = np.tensordot(np.eye(len(times)) - terms @ np.linalg.pinv(terms), paths, 1)
    common = np.median(bends, axis=1, keepdims=True)
    error = 1.5 * np.square(bends - common).mean() / paths.shape[1]
    return np.asarray(
        common * max(1 - 4 * error / (np.square(common).mean() + 1e-30), 0), np.float32
    )


def _acceleration_sizes(
    positions: Array, variances: Array, times: Doubles, last: Detections
) -> Doubles:
    """Return σ for each track, from the last three positions of the tracks around it."""
    if len(times) < 2:
        return np.zeros(len(last))
    spans = np.diff(times[-3:])[:, None, None]
    velocities = np.diff(positions[-3:], axis=0) / spans
    noise = variances[-3:].mean(axis=0) @ np.full(3, 1 / 3, np.float32)
    is_known = np.isfinite(noise)
    weights = 1.0 * (is_known & ~last.is_decoy)
    if len(times) == 2 or not weights.any():
        # Nothing shows an acceleration yet. A flow that can be tracked turns by less than this.
        return np.asarray(TUNING.shears[-1] * np.linalg.norm(velocities[-1], axis=1) + 0.1, float)
    bends = np.linalg.norm(np.diff(velocities, axis=0)[0] / spans.mean(), axis=1)
    around = Surroundings(last.positions)
    # The mean length of a normal vector is 1.6 σ, and wrong links move it less than the RMS.
    squares = np.square(around.mean(bends * is_known, weights) / 1.6)
    by_noise = 6 * around.mean(np.where(is_known, noise, 0), weights) / spans.mean() ** 4
    return np.asarray(np.sqrt(np.maximum(squares - by_noise, squares / 10)))


def _is_double(prediction: Prediction, is_seen: Flags) -> Flags:
    """Tell which tracks follow the particle of a longer one.

    Two tracks can share one particle for good, each bridging the frames in which the other gets it.
    So of two that meet, the shorter ends, unless the last frame showed both.
    """
    rank = np.where(prediction.lengths > 1, prediction.lengths + 0.5 * is_seen, 0)
    longer = brightest_neighbours(prediction.separate_positions(), rank, 1.0)
    is_other = (longer != np.arange(len(longer))) & (prediction.lengths > 1)
    return np.asarray(is_other & ~(is_seen & is_seen[longer]))
