"""How surely the cameras see the same particles, for any way of giving images to cameras.

Two cameras give candidate points, a few of them real. A further camera that sees the same particles
has peaks at one offset from those points' images; otherwise its offsets are spread evenly. The
significance is (n − m) / √(n + m), where n counts the offsets in the fullest window and m those in
the fullest window of a ring around it. The ring keeps a ridge from counting, which cameras in a row
give even when their images are mixed up. An offset of several pixels is allowed for, so the
calibration need not be refined. Two cameras alone have only their epipolar distances to count.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.refinement.matching import DisparitySearch, close_matches, search_matches
from tomogui.cameras.refinement.peaks import Peaks
from tomogui.cameras.refinement.rays import Sight, around, beside
from tomogui.core.arrays import Array, Doubles
from tomogui.core.jobs import finish
from tomogui.images.orientation import Orientation

SIGNIFICANT = 4.0
"""Chance gives about 1, and seldom 2.5."""

_REACH, _BIN = 10.0, 0.5  # pixels
_WINDOWS = (2, 4, 8)  # bins
_PAIR_SEARCH = DisparitySearch(reach=8, candidates=100_000, degree=1)
_SHARP, _CLOSE = 0.3, 0.6  # pixels
_BAND = 0.7  # pixels to each side of an epipolar line
_MOST_POINTS = 15_000
_MOST_RAYS = 3000


class ImageChoice(NamedTuple):
    """The images that a camera is tried with."""

    images: int
    """The camera to which the experiment gives them."""
    orientation: Orientation = Orientation()
    offset: int = 0
    """Frames after the one that is examined."""


Assignment = tuple[ImageChoice, ...]
Pair = tuple[int, int]


class Agreement(NamedTuple):
    """The evidence that cameras see the same particles."""

    significance: float = 0.0
    disparity: float = np.inf
    """The mean offset in pixels, of the camera that has the largest."""
    scatter: float = np.inf
    """The median distance of the offsets from it in pixels, likewise."""

    @property
    def error(self) -> float:
        """The typical offset in pixels, systematic and random together."""
        return float(np.hypot(self.disparity, self.scatter))

    def is_sharper_than(self, other: "Agreement") -> bool:
        """Tell whether the offsets crowd far more tightly, which no shift of a camera brings."""
        is_tighter = other.scatter > max(2 * self.scatter, _SHARP) and self.scatter < _SHARP
        return is_tighter and self.significance >= other.significance + 1

    @property
    def is_sure(self) -> bool:
        """Whether chance is ruled out. It seldom peaks at the centre, so less does there."""
        return self.significance >= SIGNIFICANT - (self.disparity < 1)

    @property
    def is_close(self) -> bool:
        """Whether the cameras agree surely, and without an offset."""
        return self.is_sure and self.disparity < _CLOSE


class AgreementTest:
    """Tries assignments on one frame, and keeps what they share.

    `peaks_at` gives the peaks of the frame so many frames later, or None if there is none.
    """

    def __init__(
        self, cameras: Sequence[Camera], box: Doubles, peaks_at: Callable[[int], Peaks | None]
    ) -> None:
        self.cameras, self.box, self._peaks_at = cameras, box, cache(peaks_at)
        self.as_given: Assignment = tuple(map(ImageChoice, range(len(cameras))))
        self._points, self._stride = cache(self._find_points), 1
        self.of_camera = cache(self._of_camera)

    def thinned(self, stride: int) -> "AgreementTest":
        """Return a quicker test, of every so many points. Its significances are lower."""
        quicker = AgreementTest(self.cameras, self.box, self._peaks_at)
        quicker._points, quicker._stride = self._points, stride
        return quicker

    def of_all(self, pair: Pair, assignment: Assignment) -> Agreement:
        """Return the agreement of the camera that agrees least with the points of `pair`."""
        chosen = assignment[pair[0]], assignment[pair[1]]
        if len(self.cameras) == 2:
            return self._of_two(pair, chosen)
        others = (camera for camera in range(len(assignment)) if camera not in pair)
        each = []
        for camera in others:
            each.append(self.of_camera(pair, chosen, camera, assignment[camera]))
            if each[-1].significance < SIGNIFICANT / 2:
                break
        disparities = [self._points(pair, chosen)[1], *(own.disparity for own in each)]
        significance, scatter = min(each).significance, max(own.scatter for own in each)
        return Agreement(significance, max(disparities), scatter)

    def _of_camera(
        self, pair: Pair, chosen: tuple[ImageChoice, ImageChoice], camera: int, choice: ImageChoice
    ) -> Agreement:
        peaks = self._peaks(camera, choice)
        if peaks is None or not len(points := self._points(pair, chosen)[0]):
            return Agreement()
        pixels = self.cameras[camera].project(points[:: self._stride])
        return _crowding(around(pixels, peaks, _REACH)[2])

    def _of_two(self, pair: Pair, chosen: tuple[ImageChoice, ImageChoice]) -> Agreement:
        first, second = map(self._peaks, pair, chosen)
        if first is None or second is None:
            return Agreement()
        share = min(1.0, _MOST_RAYS / len(first))
        rays = Sight(self.cameras[pair[0]], self.box).rays(first[:_MOST_RAYS])
        curves = self.cameras[pair[1]].project(rays.knots)
        return _crowding(beside(curves, second[: int(share * len(second))], _REACH)[3][:, None])

    def _peaks(self, camera: int, choice: ImageChoice) -> Doubles | None:
        size = self.cameras[choice.images].size
        assert size is not None
        if choice.orientation.of_size(size) != self.cameras[camera].size:
            return None
        frame = self._peaks_at(choice.offset)
        if frame is None or not len(frame[choice.images]):
            return None
        return choice.orientation.of_pixels(frame[choice.images], size)

    def _find_points(
        self, pair: Pair, chosen: tuple[ImageChoice, ImageChoice]
    ) -> tuple[Doubles, float]:
        """Return the candidate points of two cameras, and their mean epipolar distance."""
        first, second = map(self._peaks, pair, chosen)
        if first is None or second is None:
            return np.empty((0, 3)), np.inf
        inputs = [self.cameras[camera] for camera in pair], [[first, second]], self.box, (0, 1)
        # In crowded images the vote fails, and only a good calibration can be confirmed.
        matches = finish(search_matches(*inputs, _PAIR_SEARCH)) or finish(
            close_matches(*inputs, _BAND, _MOST_POINTS)
        )
        if not len(matches := matches[:_MOST_POINTS]):
            return matches.points, np.inf
        offsets = matches.pixels[:, 1] - self.cameras[pair[1]].project(matches.points)
        return matches.points, float(np.linalg.norm(offsets.mean(axis=0)))


def _crowding(offsets: Array) -> Agreement:
    """Return how clearly (N, 1) or (N, 2) offsets crowd in one place, and how far out that is."""
    side, axes = round(2 * _REACH / _BIN), offsets.shape[1]
    bins = np.clip((offsets + _REACH) / _BIN, 0, side - 1).astype(np.int32)
    flat = bins[:, 0] if axes == 1 else side * bins[:, 0] + bins[:, 1]
    counts = np.bincount(flat, minlength=side**axes).reshape((side,) * axes)
    best, centre, half = 0.0, np.zeros(axes), 0.0
    for width in _WINDOWS:
        sums = counts
        for _ in range(axes):
            running = np.cumsum(np.insert(sums, 0, 0, axis=0), axis=0)
            sums = (running[width:] - running[:-width]).T
        top = np.array(np.unravel_index(sums.argmax(), sums.shape))
        apart = np.abs(np.indices(sums.shape).T - top).max(axis=-1).T
        fullest, ring = sums.max(), sums[(apart > width + 1) & (apart <= width + 4)].max()
        if (significance := (fullest - ring) / np.sqrt(fullest + ring + 1)) > best:
            best, centre, half = significance, (top + width / 2) * _BIN - _REACH, width * _BIN / 2
    if best < SIGNIFICANT / 2:
        return Agreement(float(best))
    for axis in range(axes):
        offsets = offsets[np.abs(offsets[:, axis] - centre[axis]) <= half]
    inside = offsets.astype(float)
    mean = inside.mean(axis=0)
    scatter = np.median(np.linalg.norm(inside - mean, axis=1))
    return Agreement(float(best), float(np.linalg.norm(mean)), float(scatter))
