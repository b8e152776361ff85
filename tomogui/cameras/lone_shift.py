"""Finding one camera whose whole image has shifted, as when its window on the sensor was moved.

The other cameras give points. Their images in the suspect, correlated with its peaks, give the
shift. It counts only if all cameras then agree far more closely than the shift is long.
"""

from collections.abc import Sequence

import numpy as np

from tomogui.cameras.agreement import AgreementTest
from tomogui.cameras.base import Camera
from tomogui.cameras.editing import Adjustment
from tomogui.cameras.mixups import agreement_of
from tomogui.cameras.refinement.matching import (
    DisparitySearch,
    close_matches,
    partners,
    search_matches,
)
from tomogui.cameras.refinement.peaks import Peaks
from tomogui.cameras.refinement.rays import around
from tomogui.core.arrays import Doubles
from tomogui.core.jobs import Job, Step, finish

LEAST_SHIFT = 4.0
"""Pixels. Self-calibration shares a smaller one out, which displaces the volume by about one."""

_SEARCH = DisparitySearch(reach=8, candidates=100_000, degree=1)
_BAND, _MOST_POINTS = 0.7, 15_000
_CLEARLY = 6.0  # times the disparity that is left


def finding_lone_shifts(
    cameras: Sequence[Camera], peaks: Peaks, box: Doubles
) -> Job[dict[int, Doubles]]:
    """Return each camera whose shift alone makes all agree, with that shift in pixels.

    There are several where the rig cannot tell them apart, and none with two cameras.
    """
    found = {}
    for suspect in range(len(cameras) if len(cameras) > 2 else 0):
        yield Step("Looking for a shifted camera")
        others = [camera for camera in range(len(cameras)) if camera != suspect]
        points = _points([cameras[n] for n in others], [peaks[n] for n in others], box)
        size = cameras[suspect].size
        if size and len(points) and len(peaks[suspect]):
            shift = _commonest_shift(cameras[suspect].project(points), peaks[suspect], size)
            if is_shifted_by(cameras, peaks, box, suspect, shift):
                found[suspect] = shift
    return found


def is_shifted_by(
    cameras: Sequence[Camera], peaks: Peaks, box: Doubles, suspect: int, shift: Doubles
) -> bool:
    """Tell whether all cameras agree in a frame once one's image is shifted by so much."""
    if not (length := float(np.linalg.norm(shift))) >= LEAST_SHIFT:
        return False
    test = AgreementTest(shifted(cameras, suspect, shift), box, lambda _: peaks)
    agreement = agreement_of(test)
    return agreement.is_sure and _CLEARLY * agreement.disparity < length


def shifted(
    cameras: Sequence[Camera], which: int, shift: Sequence[float] | Doubles
) -> list[Camera]:
    """Return the cameras with the image of one shifted."""
    # Self-calibration replaces a camera's outermost correction, so an empty one covers the shift.
    moved = Adjustment().applied_to(
        Adjustment(shift=(shift[0], shift[1])).applied_to(cameras[which])
    )
    return [moved if n == which else each for n, each in enumerate(cameras)]


def _points(cameras: Sequence[Camera], peaks: Peaks, box: Doubles) -> Doubles:
    if not all(map(len, peaks)):
        return np.empty((0, 3))
    inputs = cameras, [peaks], box, partners(cameras, box)[0]
    # In crowded images the vote fails, and only a good calibration gives points.
    matches = finish(search_matches(*inputs, _SEARCH))
    return (matches or finish(close_matches(*inputs, _BAND, _MOST_POINTS))).points[:_MOST_POINTS]


def _commonest_shift(expected: Doubles, peaks: Doubles, size: tuple[int, int]) -> Doubles:
    """Return the shift, of up to half the image, that puts most expected pixels on peaks."""
    from scipy import fft

    expected = expected[np.isfinite(expected).all(axis=1)]
    shape = np.array([fft.next_fast_len(side, real=True) for side in size])

    def spectrum(pixels: Doubles) -> Doubles:
        counts = np.zeros(shape, np.float32)
        np.add.at(counts, tuple((np.rint(pixels) % shape).astype(int).T), 1)
        return np.asarray(fft.rfft2(counts))

    # A band-pass from 1 to 3 px keeps a sharp peak, and drops the outline of the lit volume.
    square = 2 * np.pi**2 * (fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2)
    band = (np.exp(-square) - np.exp(-9 * square)).astype(np.float32)
    votes = fft.irfft2(spectrum(peaks) * spectrum(expected).conj() * band, tuple(shape))
    shift = (np.unravel_index(votes.argmax(), votes.shape) + shape // 2) % shape - shape // 2.0
    for reach in (1.5, 1.0, 0.7, 0.7):
        offsets = around(expected + shift, peaks, reach)[2]
        shift = shift + (np.median(offsets, axis=0) if len(offsets) else 0)
    return np.asarray(shift)
