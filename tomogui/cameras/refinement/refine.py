"""Volume self-calibration: correcting cameras on the particles that they see.

Objective: the robust sum of squared disparities, which are the distances from each particle's peaks
to the images of its triangulated point. Update: match peaks (`matching`) and adjust the cameras
(`bundle`) in turn, within a narrowing tolerance. Source: Wieneke, "Volume self-calibration for 3D
particle image velocimetry", Exp. Fluids 45 (2008); here a vote over the whole box and a bundle
adjustment take the place of disparity maps in sub-volumes.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.corrected import DEGREE, CorrectedCamera, uncorrected
from tomogui.cameras.geometry import pixel_size
from tomogui.cameras.refinement.bundle import adjust
from tomogui.cameras.refinement.chance import decoy_frames, ranks, true_share
from tomogui.cameras.refinement.disparity import (
    Disparity,
    Triangulation,
    cells_of,
    disparity_of,
    triangulate,
)
from tomogui.cameras.refinement.matching import (
    DisparitySearch,
    Matches,
    close_matches,
    partners,
    search_matches,
)
from tomogui.cameras.refinement.peaks import Peaks
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job, Step

# Two cameras that are each 12 px off may be 24 px apart. An error also changes across the box,
# most of all where a camera is used far from its marks.
_QUICK = DisparitySearch(16, 700_000, degree=3, rise=14)
_THOROUGH = DisparitySearch(16, 4_000_000, degree=3, rise=14)
_WIDE = DisparitySearch(32, 4_000_000, degree=3, rise=16)
_CLOSE_CANDIDATES = 200_000
_MOST_ROUNDS = 20
_FEW_DECOYS = 0.02  # for each match
_FIRST_TOLERANCE, _LOOSEST = 0.5, 0.7  # pixels of `Triangulation.scatter`
_SLIGHT = 0.2  # pixels of disparity, which lose no match
_SETTLED = 0.04  # of the scatter
_FEWEST_TO_TOUCH_UP = 1000  # matches
_SURE = 0.6  # the least chance of being true
_PURE = 0.8  # the least mean chance
_MOST_MATCHES = 12_000
_FEWEST_MATCHES = 40
MARGIN = 0.05  # of the box, over which the correction goes on


@dataclass(frozen=True)
class Correction:
    """Corrected cameras, and how the same particles fitted the old and the new ones."""

    cameras: list[CorrectedCamera]
    before: Disparity
    after: Disparity
    points: Doubles
    """The matched particles of all frames, in mm. They are sought up to `MARGIN` beyond the box."""
    scatter: float
    """The median error of a single peak's coordinate after the correction, in pixels."""

    @property
    def matches(self) -> int:
        """The number of matched particles."""
        return len(self.points)


def correct_cameras(
    cameras: Sequence[Camera],
    frames: Sequence[Peaks],
    grid: Grid,
    start: Sequence[Camera] | None = None,
) -> Job[Correction]:
    """Match the peaks and adjust the cameras to them, in turn, until they rest or no more match.

    The world stays where the cameras put it together, or those of `start` if some are known to
    have moved.
    """
    start = start or cameras
    box = _box_around(grid)
    matches, pair = yield from _first_matches(start, frames, box)
    corrected = yield from _adjusted_anew(start, matches, box, (1, 2, 3))
    tolerance, counts = _FIRST_TOLERANCE, []
    is_crowded = len(cameras) > 2
    for done in range(_MOST_ROUNDS):
        yield Step("Volume self-calibration", done, _MOST_ROUNDS)
        found = yield from _matched(corrected, frames, box, pair, tolerance)
        _require(len(found.matches))
        count, scatter = int((found.scatter < 0.2).sum()), float(np.median(found.scatter))
        if is_crowded:
            moved = decoy_frames(frames, pair)
            decoys = yield from _matched(corrected, moved, box, pair, tolerance)
            is_crowded = len(decoys.matches) > _FEW_DECOYS * len(found.matches)
            rank = np.vstack([ranks(found.matches, frames), ranks(decoys.matches, moved)])
            share = true_share(found, decoys, rank, box)
            is_sure = share >= min(_SURE, np.quantile(share, 0.8))
            if done == 0 and is_crowded:
                frames = _without_faintest(frames, rank[: len(share)][is_sure])
            count = len(found.matches) - len(decoys.matches) if is_crowded else count
            found = found[is_sure] if is_crowded else found
        counts.append(count)
        tolerance = float(np.clip(2.5 * scatter, 0.1, _LOOSEST))
        earlier, some = corrected, _thinned(found.matches)
        corrected = yield from adjust(corrected, triangulate(corrected, some))
        if done and _movement(earlier, corrected, some.points) < _SETTLED * scatter:
            break
        span = 3 if is_crowded else 1  # Less the decoys, a count is noisy.
        if done > span and count < 1.003**span * counts[-1 - span]:
            break
    else:
        if counts[-1] > 1.05 * counts[-4]:
            message = "Matches were still being gained. Run volume self-calibration once more."
            warnings.warn(message, TomoguiWarning, stacklevel=2)
    return _compared(cameras, corrected, found.matches)


def touch_up(
    cameras: Sequence[Camera], frames: Sequence[Peaks], grid: Grid
) -> Job[Correction | None]:
    """Correct cameras that agree all over the box, which takes one round; for others return None.

    Further rounds would match the same peaks again.
    """
    box = _box_around(grid)
    if len(cameras) < 3 or not frames or not all(len(own) for each in frames for own in each):
        return None
    pair = partners(cameras, box)[0]
    moved = decoy_frames(frames, pair)
    found = yield from _matched(cameras, frames, box, pair, _FIRST_TOLERANCE)
    if len(found.matches) < _FEWEST_TO_TOUCH_UP:
        return None
    decoys = yield from _matched(cameras, moved, box, pair, _FIRST_TOLERANCE)
    rank = np.vstack([ranks(found.matches, frames), ranks(decoys.matches, moved)])
    share = true_share(found, decoys, rank, box)
    found, share = found[share >= _SURE], share[share >= _SURE]
    # Chance matches agree with any cameras, and so would hide an error.
    if len(share) < _FEWEST_TO_TOUCH_UP or share.mean() < _PURE:
        return None
    disparity = disparity_of(cameras, found, cells_of(found.matches.points))
    if disparity.worst > _SLIGHT or np.linalg.norm(disparity.vectors, axis=2).max() > 2 * _SLIGHT:
        return None
    # An earlier correction, which is replaced, may have been large.
    is_corrected = any(camera is not uncorrected(camera) for camera in cameras)
    degrees = (1, 3, DEGREE) if is_corrected else (DEGREE,)
    corrected = yield from _adjusted_anew(cameras, found.matches, box, degrees)
    return _compared(cameras, corrected, found.matches)


def _movement(old: Sequence[Camera], new: Sequence[Camera], points: Doubles) -> float:
    """Return the pixels by which the images of points have moved, in the camera where most."""
    moves = [a.project(points) - b.project(points) for a, b in zip(old, new, strict=True)]
    return float(np.sqrt(np.nanmean(np.square(moves), axis=(1, 2)).max()))


def _box_around(grid: Grid) -> Doubles:
    margin = MARGIN * (grid.high - grid.low)
    return np.array([grid.low - margin, grid.high + margin])


def _adjusted_anew(
    cameras: Sequence[Camera], matches: Matches, box: Doubles, degrees: Sequence[int]
) -> Job[list[CorrectedCamera]]:
    """Refining again replaces an earlier correction, so that corrections never pile up."""
    corrected = [CorrectedCamera.unchanged(uncorrected(camera), box) for camera in cameras]
    for degree in degrees:
        found = triangulate(corrected, _thinned(matches), 2)
        corrected = yield from adjust(corrected, found, degree)
    return corrected


def _compared(
    cameras: Sequence[Camera], corrected: list[CorrectedCamera], matches: Matches
) -> Correction:
    old, new = (triangulate(own, matches, 3) for own in (cameras, corrected))
    cell = cells_of(new.matches.points)
    before, after = disparity_of(cameras, old, cell), disparity_of(corrected, new, cell)
    return Correction(corrected, before, after, new.matches.points, float(np.median(new.scatter)))


def _first_matches(
    cameras: Sequence[Camera], frames: Sequence[Peaks], box: Doubles
) -> Job[tuple[Matches, tuple[int, int]]]:
    tied = np.zeros(len(cameras), bool)
    pairs = partners(cameras, box)
    # Cameras that are far off triangulate the particles of a thin box outside it.
    pixel = float(np.nan_to_num(pixel_size(cameras[0], box.mean(axis=0))))
    wider = box + np.array([[-1], [1]]) * _WIDE.reach * pixel
    attempts = [(pairs[0], _QUICK, box), (pairs[0], _THOROUGH, box), (pairs[0], _WIDE, wider)]
    attempts += [(pair, _THOROUGH, box) for pair in pairs[1:4]]
    attempts += [(pair, _WIDE, wider) for pair in pairs[1:3]]
    for pair, search, region in attempts:
        matches = yield from search_matches(cameras, frames, region, pair, search)
        if matches is not None:
            if matches.seen.any(axis=0).all():
                _require(len(matches))
                return matches, pair
            tied = max(tied, np.asarray(matches.seen.any(axis=0)), key=np.count_nonzero)
    lost = ", ".join(str(camera + 1) for camera in np.flatnonzero(~tied))
    subject = f"Camera {lost} shares no particles with the others"
    if (~tied).sum() > 1:
        subject = f"Cameras {lost} share no particles with the others"
    raise TomoguiError(
        f"{subject if tied.any() else 'The cameras share no particles'}, so nothing was changed. "
        "Check that each calibration belongs to its images, that the frames are of the same "
        "instants and that the box holds the particles. Errors above 12 px need a new calibration; "
        "images above 0.1 particles per pixel need more frames or thinner seeding."
    )


def _matched(
    cameras: Sequence[Camera],
    frames: Sequence[Peaks],
    box: Doubles,
    pair: tuple[int, int],
    tolerance: float,
) -> Job[Triangulation]:
    reach = 0.5 + 2 * tolerance
    matches = yield from close_matches(cameras, frames, box, pair, reach, _CLOSE_CANDIDATES)
    return _best_for_each_peak(triangulate(cameras, matches), tolerance)


def _without_faintest(frames: Sequence[Peaks], rank: Doubles) -> list[Peaks]:
    """Drop the peaks that are fainter than nearly all of the true matches, as noise is."""
    most = (1.3 * np.nan_to_num(np.nanquantile(rank, 0.85, axis=0), nan=1e9)).astype(int) + 1
    return [[own[:count] for own, count in zip(peaks, most, strict=True)] for peaks in frames]


def _require(matches: int) -> None:
    if matches < _FEWEST_MATCHES:
        raise TomoguiError(
            f"Only {matches} particles were matched, and volume self-calibration needs "
            f"{_FEWEST_MATCHES}, so nothing was changed. Use more frames."
        )


def _thinned(matches: Matches) -> Matches:
    return matches[np.random.default_rng(0).permutation(len(matches))[:_MOST_MATCHES]]


def _best_for_each_peak(found: Triangulation, tolerance: float) -> Triangulation:
    """Keep the matches within the tolerance that no better match takes a peak from."""
    rank = np.lexsort((found.scatter, -found.matches.seen.sum(axis=1)))
    found = found[rank[found.scatter[rank] < tolerance]]
    kept = np.ones(len(found.matches), bool)
    # With two cameras a good fit says nothing of which partner is the true one.
    if found.matches.pixels.shape[1] > 2:
        for pixels in found.matches.pixels.swapaxes(0, 1):
            peak = pixels[:, 0] + 1j * (pixels[:, 1] + 1e5 * found.matches.frame)
            first = np.zeros_like(kept)
            first[np.unique(peak, return_index=True, equal_nan=False)[1]] = True
            kept &= first
    return found[kept]
