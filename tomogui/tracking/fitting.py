"""From linked particles to finished tracks: chance tracks dropped, the others smoothed.

Decoys are tracked like all else, so their tracks show what chance makes. A track is kept if its
length, its light and the evidence of its links make it much likelier to be real.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.particles.quality import decoy_odds
from tomogui.particles.tuning import TUNING as SEARCH
from tomogui.tracking.detections import Detections
from tomogui.tracking.kalman import MotionModel
from tomogui.tracking.smoothing import smooth_table
from tomogui.tracking.tuning import TUNING


@dataclass(frozen=True, eq=False)
class TrackPoints:
    """One frame's particles on tracks, in mm from the grid's first voxel and in frame intervals."""

    tracks: Array
    points: Array
    """`[row, field of kalman, axis]`."""
    light: Floats
    doubt: Floats
    """The chance that a track is none."""
    measured: Array
    """The positions before smoothing; NaN where a gap was bridged."""

    def __getitem__(self, chosen: Array) -> "TrackPoints":
        return TrackPoints(*(column[chosen] for column in vars(self).values()))


class FittedTracks(NamedTuple):
    """The tracks of a run of frames."""

    points: dict[int, TrackPoints]
    model: MotionModel
    pulse: float
    """The RMS in mm of the oscillation that all particles share."""


def doubts(
    found: dict[int, Detections], decoy_share: float, corners: Doubles
) -> tuple[Array, Doubles]:
    """Return the tracks' numbers, and each one's chance of being none. That of a decoy is 1.

    Only tracks in the box between `corners` teach that: beyond it, fewer cameras see them.
    """
    every = Detections.joined(*found.values())
    tracks, first, rows, lengths = np.unique(every.tracks, True, True, True)

    def mean(values: Array) -> Doubles:
        return np.asarray(np.bincount(rows, values, len(tracks)) / lengths)

    is_inside = mean(every.between(corners)) > 0
    travel = mean(np.linalg.norm(every.positions - every.positions[first][rows], axis=1)) / lengths
    links, evidence = np.maximum(lengths - 1, 1), mean(every.evidence) * lengths
    # Ghosts of steady light stay where they are.
    columns = [
        links,
        np.minimum(links, 3),
        mean(every.significance) + 1,
        evidence / links + 1,
        travel + 0.1,
    ]
    support = mean(every.support)
    features = np.c_[np.log(columns).T, mean(np.log(every.light)), support]
    is_decoy, is_long = every.is_decoy[first], lengths > 1
    by_decoys = decoy_odds(features, is_decoy, is_long & is_inside, decoy_share)
    # A track's own light must pay for its start, as a lone particle's does, and for each position.
    own_light = lengths * (mean(np.square(every.significance)) / 2 - 2) - 2 * SEARCH.least_weight
    doubt = np.maximum(by_decoys, expit(-np.minimum(evidence, own_light)))
    doubt = np.where(support < TUNING.least_support, 1, doubt)
    return tracks, np.where(is_long & ~is_decoy, doubt, 1)


def fit_tracks(
    found: dict[int, Detections],
    times: dict[int, float],
    judged: tuple[Array, Doubles],
    edges: Doubles,
    jitter: Doubles | None,
) -> FittedTracks:
    """Return the points of every frame in `times`, also of those in which nothing was measured.

    `judged` is the result of `doubts`, `edges` are a voxel's in mm, and `jitter` is in mm².
    """
    tracks, doubt = (each[judged[1] < TUNING.doubt] for each in judged)
    first, last = np.full(len(tracks), len(times)), np.zeros(len(tracks), int)
    places = {frame: place for place, frame in enumerate(times)}
    rows_in = {frame: own.rows_of(tracks) for frame, own in found.items()}
    for frame, (_, is_here) in rows_in.items():
        first[is_here] = np.minimum(first[is_here], places[frame])
        last[is_here] = np.maximum(last[is_here], places[frame])
    counts = last + 1 - first
    offsets, owners = np.cumsum(counts) - counts - first, np.repeat(np.arange(len(tracks)), counts)
    instants = np.arange(len(owners)) - offsets[owners]
    measured, variances = np.full((2, len(owners), 3), np.nan, np.float32)
    light = np.zeros(len(owners), np.float32)
    for frame, (rows, is_here) in rows_in.items():
        own, into = found[frame][rows[is_here]], offsets[is_here] + places[frame]
        measured[into], variances[into] = own.positions * edges, own.variances * edges**2
        light[into] = own.light
    usual = np.bincount(owners, light) / np.maximum(np.bincount(owners, light > 0), 1)
    light = np.where(light > 0, light, usual[owners]).astype(np.float32)
    clock = np.array(list(times.values()))
    smooth = smooth_table(owners, clock[instants], measured, variances, jitter=jitter)
    points = np.stack(smooth[:6], axis=1, dtype=np.float32)
    table = TrackPoints(tracks[owners], points, light, doubt[owners].astype(np.float32), measured)
    by_frame = {frame: table[np.flatnonzero(instants == place)] for frame, place in places.items()}
    return FittedTracks(by_frame, smooth.model, smooth.pulse)
