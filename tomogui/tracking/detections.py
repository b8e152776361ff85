"""The particles that the tracker has measured in one frame, and their paths through several.

Positions are in mm from the box's low corner, divided by the working voxel: about pixels, alike
along all axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.tracking.smoothing import Paths

_UNEVEN_RATIO, _UNEVEN_STEP = 1.2, 0.2  # the latter in voxels


@dataclass(frozen=True, eq=False)
class Detections:
    """Rows of particles. Once they have tracks, they are in the order of those."""

    tracks: Array
    positions: Floats
    variances: Floats
    light: Floats
    """Counts per view."""
    log_gains: Floats
    """(N, cameras)."""
    sizes: Floats
    significance: Floats
    """The light over its standard deviation."""
    is_decoy: Flags

    def __len__(self) -> int:
        return len(self.tracks)

    def __getitem__(self, chosen: Array) -> "Detections":
        return Detections(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def on_tracks(self, tracks: Array) -> "Detections":
        """Return the particles with these tracks, sorted."""
        return replace(self, tracks=tracks)[np.argsort(tracks)]

    def rows_of(self, tracks: Array) -> tuple[Array, Array]:
        """Return the indices of those `tracks` that are here, and their rows."""
        rows, is_here = self.nearest_rows(tracks)
        found = np.flatnonzero(is_here)
        return found, rows[found]

    def nearest_rows(self, tracks: Array) -> tuple[Array, Flags]:
        """Return a row for each of `tracks`, and whether it is that track's.

        Taking all these rows and masking them is several times faster than indexing twice.
        """
        if not len(self):
            return np.zeros(len(tracks), int), np.zeros(len(tracks), bool)
        rows = np.minimum(np.searchsorted(self.tracks, tracks), len(self) - 1)
        return rows, self.tracks.take(rows) == tracks


def paths_of(tracks: Array, frames: Sequence[Detections], times: Doubles) -> Paths:
    """Return the measured positions of some tracks."""
    positions = np.zeros((len(tracks), len(frames), 3), np.float32)
    variances = np.full(positions.shape, np.inf, np.float32)
    for time, own in enumerate(frames):
        if len(own):
            rows, is_here = own.nearest_rows(tracks)
            positions[:, time] = own.positions.take(rows, 0) * is_here[:, None]
            variances[:, time] = np.where(is_here[:, None], own.variances.take(rows, 0), np.inf)
    return Paths(np.asarray(times, float), positions, variances)


def averaged(tracks: Array, frames: Sequence[Detections]) -> Detections:
    """Return each track as it was last seen, with its mean light, gains, size and so on."""
    sums = np.zeros((len(tracks), 4 + frames[-1].log_gains.shape[1]), np.float32)
    last_rows, first = np.zeros(len(tracks), int), 0
    for own in filter(len, frames):
        rows, is_here = own.nearest_rows(tracks)
        columns = [np.ones(len(own), np.float32), np.log(own.light), own.sizes, own.significance]
        sums += np.column_stack([*columns, own.log_gains]).take(rows, 0) * is_here[:, None]
        last_rows, first = np.where(is_here, first + rows, last_rows), first + len(own)
    means: Array = sums / np.maximum(sums[:, :1], 1)
    positions, variances, is_decoy = (
        np.concatenate([getattr(own, name) for own in frames]).take(last_rows, 0)
        for name in ("positions", "variances", "is_decoy")
    )
    light, sizes, significance = np.exp(means[:, 1]), means[:, 2], means[:, 3]
    return Detections(
        tracks, positions, variances, light, means[:, 4:], sizes, significance, is_decoy
    )


def steps_alternate(found: dict[int, Detections], times: dict[int, float]) -> bool:
    """Tell whether every second step is longer than both beside it, as when pairs have pauses."""
    speeds = {}
    for one, other in pairwise(sorted(found)):
        before, after = found[other].rows_of(found[one].tracks)
        if other == one + 1 and len(before):
            steps = found[other].positions[after] - found[one].positions[before]
            speeds[one] = np.median(np.linalg.norm(steps, axis=1)) / (times[other] - times[one])
    pairs = [(speeds[n], speeds[n + 1])[:: -1 if n % 2 else 1] for n in speeds if n + 1 in speeds]
    if len(pairs) < 2:
        return False
    even, odd = np.transpose(pairs)
    return any(
        np.mean(long > _UNEVEN_RATIO * short + _UNEVEN_STEP) > 0.85
        for long, short in ((even, odd), (odd, even))
    )
