"""From measured particles to finished tracks: chance tracks dropped, the others smoothed.

Decoys are tracked like all else, so their tracks show what chance makes. A track is kept if its
length, its light and its smoothness make it much likelier to be real.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.particles.quality import decoy_odds
from tomogui.tracking import smoothing
from tomogui.tracking.detections import Detections, averaged, paths_of
from tomogui.tracking.smoothing import MotionModel, Paths, fit_motion_model, smooth
from tomogui.tracking.vibration import steadied

_MOST_DOUBT = 0.2
_TRACKS_AT_ONCE = 4000
_VAGUE_ACCELERATION = 0.5  # of the variance before any measurement


@dataclass(frozen=True, eq=False)
class TrackPoints:
    """One frame's particles on tracks, in the units of `Detections` and in frame intervals."""

    tracks: Array
    points: Floats
    """`[row, field of smoothing, axis]`."""
    light: Floats
    doubt: Floats
    """The chance that a track is none."""
    measured: Floats
    """The positions before smoothing; NaN where a gap was bridged."""

    def __getitem__(self, chosen: Array) -> "TrackPoints":
        return TrackPoints(*(getattr(self, each.name)[chosen] for each in fields(self)))


def fit_tracks(
    found: dict[int, Detections],
    times: dict[int, float],
    model: MotionModel,
    decoy_share: float,
    shakes: bool,
) -> tuple[dict[int, TrackPoints], MotionModel]:
    """Return the points of every frame in `times`, also of those in which nothing was measured."""
    frames, instants = list(times), np.array(list(times.values()))
    if not found:
        return {}, model
    nothing = next(iter(found.values()))[np.zeros(0, int)]
    measured = [found.get(frame, nothing) for frame in frames]
    tracks, lengths = np.unique(
        np.concatenate([own.tracks for own in measured]), return_counts=True
    )
    tracks, lengths = tracks[lengths > 1], lengths[lengths > 1]
    mean = averaged(tracks, measured)
    real = tracks[~mean.is_decoy & (lengths >= min(lengths.max(initial=0), 8))]
    sample = real[:: len(real) // 600 + 1]
    if shakes:
        measured = steadied(measured, instants)
    model = fit_motion_model(paths_of(sample, measured, instants), model)

    parts: list[list[tuple[Array, ...]]] = [[] for _ in frames]
    misfits = np.zeros(len(tracks))
    for part in _chunks(len(tracks)):
        paths = paths_of(tracks[part], measured, instants)
        points = smooth(paths, model)
        misfits[part] = _roughness(paths, points, model)
        for time, own in enumerate(parts):
            rows = np.flatnonzero(np.isfinite(points[:, time, 0, 0]) & ~mean.is_decoy[part])
            raw = np.where(
                np.isfinite(paths.variances[rows, time]), paths.positions[rows, time], np.nan
            )
            own.append((part.start + rows, points[rows, time], raw))
    features = np.log(
        np.c_[
            lengths - 1,
            np.minimum(lengths - 1, 3),
            mean.significance + 1,
            mean.light,
            misfits + 0.1,
        ]
    )
    doubt = decoy_odds(features, mean.is_decoy, np.ones(len(tracks), bool), decoy_share).astype(
        np.float32
    )
    finished = {}
    for frame, detected in zip(frames, measured, strict=True):
        rows, points, raw = (np.concatenate(each) for each in zip(*parts.pop(0), strict=True))
        kept = doubt[rows] < _MOST_DOUBT
        rows, points, raw = rows[kept], points[kept], raw[kept]
        light, (seen, own_rows) = mean.light[rows], detected.rows_of(tracks[rows])
        light[seen] = detected.light[own_rows]
        vague = (
            points[:, smoothing.ACCELERATION_VARIANCE].mean(axis=1)
            > _VAGUE_ACCELERATION * model.acceleration**2
        )
        is_unknown = (vague & (lengths[rows] < 5)) | (lengths[rows] < 3)
        points[is_unknown, smoothing.ACCELERATION] = np.nan
        points[is_unknown, smoothing.ACCELERATION_VARIANCE] = np.nan
        finished[frame] = TrackPoints(tracks[rows], points, light, doubt[rows], raw)
    return finished, model


def _chunks(count: int) -> Iterator[slice]:
    return (
        slice(first, first + _TRACKS_AT_ONCE) for first in range(0, max(count, 1), _TRACKS_AT_ONCE)
    )


def _roughness(paths: Paths, points: Floats, model: MotionModel) -> Doubles:
    """Return how far each track's positions and accelerations stray, as a mean χ²."""
    misfit = np.square(points[:, :, smoothing.POSITION] - paths.positions) / paths.variances
    squares = misfit / model.noise_factor + np.square(
        points[:, :, smoothing.ACCELERATION] / model.acceleration
    )
    return np.asarray(np.nansum(squares, axis=(1, 2)) / (3 * paths.lengths))
