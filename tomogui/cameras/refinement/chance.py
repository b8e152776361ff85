"""Telling true matches from those that chance makes, without knowing any truth.

Chance matches agree with whatever the cameras are, and so hold them where they are wrong. Decoy
frames, in which some cameras' peaks are moved aside, have chance matches only. Where a match has
few decoys among its neighbours, in place, brightness and disparity, it is likely true: the
target–decoy estimate of Elias and Gygi, Nature Methods 4 (2007), made locally.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from tomogui.cameras.refinement.disparity import Triangulation
from tomogui.cameras.refinement.matching import Matches
from tomogui.cameras.refinement.peaks import Peaks
from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import thread_count

_SHIFT = np.array([13.0, 9.0])  # pixels
_NEIGHBOURS = 40


def decoy_frames(frames: Sequence[Peaks], pair: tuple[int, int]) -> list[Peaks]:
    """Return the frames with the peaks of all cameras but `pair` moved, each by another amount."""
    return [
        [own if n in pair else own + _SHIFT * (1 + n / 3) for n, own in enumerate(peaks)]
        for peaks in frames
    ]


def ranks(matches: Matches, frames: Sequence[Peaks]) -> Doubles:
    """Return (N, cameras): how many peaks of its image are brighter than each; NaN for none."""
    found = np.full(matches.seen.shape, np.nan)
    for number, peaks in enumerate(frames):
        for camera, own in enumerate(peaks):
            rows = np.flatnonzero((matches.frame == number) & matches.seen[:, camera])
            order = np.argsort(own[:, 0])
            places = np.searchsorted(own[order, 0], matches.pixels[rows, camera, 0])
            found[rows, camera] = order[places]
    return found


def true_share(found: Triangulation, decoys: Triangulation, rank: Doubles, box: Doubles) -> Array:
    """Return each match's chance of being true. `rank` is of the matches, then of the decoys."""
    points = np.vstack([found.matches.points, decoys.matches.points])
    faintness = np.nanmean(np.log(rank + 50), axis=1)
    scatter = np.concatenate([found.scatter, decoys.scatter])
    features = np.column_stack(
        [
            4 * points / np.ptp(box, axis=0).max(),
            0.7 * faintness / (faintness.std() + 1e-9),
            0.35 * scatter / (scatter.std() + 1e-9),
        ]
    )
    count = len(found.matches)
    # Neighbours that are only nearly the nearest serve as well, and are found far sooner.
    tree, wanted = KDTree(features, 32, balanced_tree=False), min(_NEIGHBOURS, len(points))
    near = np.asarray(tree.query(features[:count], wanted, eps=1, workers=thread_count())[1])
    is_decoy = (near >= count).mean(axis=1)
    return np.asarray(np.clip(1 - is_decoy / (1 - is_decoy + 1e-9), 0, 1))
