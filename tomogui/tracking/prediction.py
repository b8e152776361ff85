"""Where each track's particle will be, and how it will look.

A track predicts itself by `smoothing`'s filter. A young one also takes its velocity from a linear
fit to its neighbours', which is how a particle that was seen only once can be followed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.robust import robust_sigma
from tomogui.particles.neighbours import brightest_neighbours
from tomogui.tracking.detections import Detections, averaged, paths_of
from tomogui.tracking.smoothing import MotionModel, predict

HISTORY = 6
"""The frames that a prediction looks back on."""
MATURE = 3
"""The positions from which on a track needs no neighbours, and may go unseen."""
LONGEST_STEP = 4.0
"""Frame intervals, beyond which nothing is predicted."""

_LONGEST_GAP = 2  # frames in which a mature track is not found
_NEIGHBOURS, _FEWEST_GUIDES = 14, 4
_CHECKED_GUIDES = 200
_SAME_PLACE = 1.0  # working voxels


@dataclass(frozen=True, eq=False)
class Prediction:
    """The particles that are expected in a frame."""

    particles: Detections
    """With the variances of the predicted positions."""
    lengths: Array
    """How often each has been seen in the last frames."""
    velocities: Doubles
    """In voxels a frame."""

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, chosen: Array) -> "Prediction":
        return Prediction(self.particles[chosen], self.lengths[chosen], self.velocities[chosen])

    def common_error(self, found: Detections) -> Array:
        """Return how far the fit has moved all particles. `found.tracks` are rows here, or < 0."""
        own = found[found.tracks >= 0]
        gaps = own.positions - self.particles.positions[own.tracks]
        return np.asarray(np.median(gaps, axis=0)) if len(own) else np.zeros(3, np.float32)

    def moved(self, by: Array) -> "Prediction":
        """Return the prediction with all particles displaced."""
        positions = self.particles.positions + by
        return replace(self, particles=replace(self.particles, positions=positions))


class NeighbourFlow:
    """The velocity anywhere, from that of particles near by."""

    def __init__(self, places: Array, velocities: Array) -> None:
        self._places, self._velocities = np.asarray(places, float), np.asarray(velocities, float)
        self._tree = KDTree(self._places, balanced_tree=False, compact_nodes=False)
        some = slice(None, None, len(places) // _CHECKED_GUIDES + 1)
        fitted, spreads = self._fit(self._places[some], skipped=1)
        self._usual_spread = float(np.median(spreads)) + 1e-6
        self._variance = np.square(robust_sigma(fitted - self._velocities[some], axis=0)) + 1e-4

    def at(self, places: Array) -> tuple[Doubles, Doubles]:
        """Return the (N, 3) velocities, and their variances as left-out particles show them."""
        fitted, spreads = self._fit(np.asarray(places, float), skipped=0)
        return fitted, np.outer(
            0.5 + 0.7 * np.minimum(spreads / self._usual_spread, 20), self._variance
        )

    def _fit(self, places: Doubles, skipped: int) -> tuple[Doubles, Doubles]:
        """Return robust linear fits, and a measure of how unsure each is."""
        ranks = np.arange(skipped, min(_NEIGHBOURS + skipped, len(self._places))) + 1
        distances, nearest = map(np.asarray, self._tree.query(places, ranks.tolist()))
        reach = distances[:, -1:] + 1e-6
        offsets = (self._places[nearest] - places[:, None]) / reach[..., None]
        terms = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=2)
        known, closeness = self._velocities[nearest], np.exp(-3 * np.square(distances / reach))
        misfits = np.square(known - known.mean(axis=1, keepdims=True)).sum(axis=2)
        for _ in range(2):
            usual = np.median(misfits, axis=1, keepdims=True) + 1e-6
            weighted = terms.mT * (closeness / (1 + np.square(misfits / (6 * usual))))[:, None]
            inverse = np.linalg.inv(weighted @ terms + np.diag([1e-9, 0.01, 0.01, 0.01]))
            fits = inverse @ (weighted @ known)
            misfits = np.square(known - terms @ fits).sum(axis=2)
        return fits[:, 0], np.median(misfits, axis=1) * np.sqrt(inverse[:, 0, 0])


def predict_frame(
    frames: Sequence[Detections], times: Doubles, time: float, model: MotionModel, stretch: Doubles
) -> Prediction | None:
    """Predict from the last frames, of which the latest comes last. None if no track has begun."""
    breaks = np.flatnonzero(np.abs(np.diff(times)) > LONGEST_STEP)
    first = max(len(frames) - HISTORY, breaks.max(initial=-1) + 1)
    frames, times = frames[first:], times[first:]
    tracks = np.unique(np.concatenate([own.tracks for own in frames[-1 - _LONGEST_GAP :]]))
    paths = paths_of(tracks, frames, times)
    lengths, is_seen = paths.lengths, np.isfinite(paths.variances[..., 0])
    is_active = is_seen[:, -1] | (lengths >= MATURE)
    paths, lengths, is_seen = paths.of_tracks(is_active), lengths[is_active], is_seen[is_active]
    last = averaged(tracks[is_active], frames)
    spans = np.abs(time - times[len(times) - 1 - is_seen[:, ::-1].argmax(axis=1)])[:, None]
    positions, variances = predict(paths, model, time)

    can_guide = is_seen[:, -1] & ~last.is_decoy
    is_guide = can_guide & (lengths >= MATURE)
    if (
        np.count_nonzero(is_guide)
        < np.count_nonzero(can_guide & (lengths > 1)) / 3 + _FEWEST_GUIDES
    ):
        is_guide = can_guide & (lengths > 1)
    if np.count_nonzero(is_guide) < _FEWEST_GUIDES:
        kept = lengths > 1
    else:
        kept, young = lengths > 0, lengths < MATURE
        flow = NeighbourFlow(
            last.positions[is_guide], ((positions - last.positions) / spans)[is_guide]
        )
        velocities, spreads = flow.at(last.positions[young])
        # The neighbours tell the coming step, which differs from the track's first.
        earlier = (lengths[young] - 1) * 2 * model.acceleration**2
        starts = np.column_stack([velocities, spreads.mean(axis=1) + earlier])
        positions[young], variances[young] = predict(paths.of_tracks(young), model, time, starts)
    kept &= ~_is_double(positions / stretch, last.is_decoy, lengths, is_seen[:, -1])
    if not kept.any():
        return None
    expected = replace(
        last, positions=positions.astype(np.float32), variances=variances.astype(np.float32)
    )
    return Prediction(expected, lengths, (positions - last.positions) / spans)[kept]


def _is_double(positions: Doubles, is_decoy: Flags, lengths: Array, is_seen: Flags) -> Flags:
    """Tell which tracks follow the particle of a longer one.

    Two tracks can share one particle for good, each bridging the frames in which the other gets it.
    So of two that meet, the shorter ends, unless the last frame showed both.
    """
    longer = brightest_neighbours(positions, lengths + 0.5 * is_seen, _SAME_PLACE)
    is_other = (longer != np.arange(len(longer))) & (is_decoy[longer] == is_decoy)
    return np.asarray(is_other & ~(is_seen & is_seen[longer]))


def carried(particles: Detections, flow: NeighbourFlow, direction: int = 1) -> Prediction:
    """Predict a step of particles that were seen once, by a flow that is known midway."""
    steps = direction * flow.at(particles.positions)[0]
    steps, variances = flow.at(particles.positions + steps / 2)
    expected = replace(
        particles,
        positions=(particles.positions + direction * steps).astype(np.float32),
        variances=(particles.variances + variances).astype(np.float32),
    )
    return Prediction(expected, np.ones(len(particles), int), direction * steps)
