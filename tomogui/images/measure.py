"""From a recorded image to a view: everything that the bare experiment file leaves unsaid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.images.background import measure_background, quantisation_noise
from tomogui.images.settings import Overrides
from tomogui.images.spots import measure_spots
from tomogui.images.view import View

_GLARE_LENGTH = 32  # pixels


def measure_view(
    recorded: Array,
    overrides: Overrides,
    masked: Flags | None = None,
    steady: Floats | None = None,
    has_background: bool = True,
) -> View:
    """Measure one camera's image. `steady` is light to subtract first, such as reflections."""
    image = recorded.astype(np.float32, order="C")
    masked = np.zeros(image.shape, bool) if masked is None else masked.copy()
    if recorded.dtype.kind == "f":
        unknown = ~np.isfinite(image)
        masked |= unknown
        image[unknown] = 0
    level = overrides.saturation or _saturation_level(recorded)
    saturated = image >= level if level < np.inf else np.zeros(image.shape, bool)
    if np.count_nonzero(saturated) >= _GLARE_LENGTH:
        masked |= _glare(saturated)
    if masked.any():
        saturated &= ~masked
    if steady is not None:
        image -= steady
    background, noise = measure_background(image, ~(masked | saturated))
    if overrides.background is not None:
        image -= np.float32(overrides.background)
    elif has_background:
        image -= background
    image[masked] = 0
    noise = max(noise, quantisation_noise(recorded)) if overrides.noise is None else overrides.noise
    spots = measure_spots(image, noise, overrides.spot_sigma)
    measured = (noise, spots.sigma, spots.brightness, spots.density)
    return View(image, masked, saturated, *measured, sigma_is_given=bool(overrides.spot_sigma))


def with_gains(views: Sequence[View], overrides: Sequence[Overrides]) -> list[View]:
    """Give each view its gain: the same particles are in all, so it is their brightness."""
    lit = [view.brightness for view in views if view.brightness > 0]
    typical = float(np.exp(np.mean(np.log(lit)))) if lit else 1.0
    return [
        replace(view, gain=given.gain or view.brightness / typical or 1.0)
        for view, given in zip(views, overrides, strict=True)
    ]


def _saturation_level(recorded: Array) -> float:
    """Return the count at which the sensor clips, or infinity where nothing shows that it does."""
    if recorded.dtype.kind not in "ui":
        return np.inf
    top = int(recorded.max())
    at_top = np.count_nonzero(recorded == top)
    if top <= 0 or at_top > recorded.size / 2:
        return np.inf
    # Sensors of 10 to 14 bits may be stored in the high bits of 16.
    is_full_scale = top >= 255 and top >= 0.998 * (2 ** top.bit_length() - 1)
    just_below = np.count_nonzero(recorded >= 0.95 * top) - at_top
    return top if is_full_scale or at_top > 20 + 2 * just_below else np.inf


def _glare(saturated: Flags) -> Flags:
    """Return the saturated runs that are too long for particles, and two pixels around them."""
    glare = np.zeros_like(saturated)
    for own, marks in ((saturated, glare), (saturated.T, glare.T)):
        for line in np.flatnonzero(own.sum(axis=1, dtype=np.int32) >= _GLARE_LENGTH):
            edges = np.flatnonzero(np.diff(own[line], prepend=False, append=False)).reshape(-1, 2)
            for first, stop in edges[edges[:, 1] - edges[:, 0] >= _GLARE_LENGTH]:
                marks[max(line - 2, 0) : line + 3, max(first - 2, 0) : stop + 2] = True
    return glare
