"""Telling from an image of particles that its even and odd rows were exposed at different times.

The spectrum of spots falls all the way to the highest frequency, where only noise is left, alike
in both directions. Where alternate rows show different instants, their difference puts a copy of
its low frequencies there, so across the rows the spectrum levels off or rises, far above the noise.
"""

import numpy as np

from tomogui.core.arrays import Doubles, Floats

_SIDE, _LEAST_SIDE = 256, 48  # pixels that are looked at
_LEVEL = 0.9  # the top quarter of the spectrum over the one below; the thinnest spots give 0.7
_ABOVE_NOISE = 2.0
_LEAST_SHARE = 0.05  # of the power in the lowest quarter


def is_interlaced(light: Floats) -> bool:
    """Tell whether rows alternate, or columns, as in a turned image."""
    top, left = (max(side - _SIDE, 0) // 2 for side in light.shape)
    middle = light[top : top + _SIDE, left : left + _SIDE]
    if min(middle.shape) < _LEAST_SIDE:
        return False
    middle = np.minimum(middle, np.quantile(middle, 0.998))  # so that no glint decides
    calm, striped = sorted((middle, middle.T), key=lambda image: _quarters(image)[-1])
    roughness = np.diff(striped, 2, axis=0).var(axis=1)
    if np.quantile(roughness, 0.75) < roughness.mean() / 2:  # A few rows have it all, as at a wall.
        return False
    noise = _quarters(calm)[-1]
    lowest, _, third, highest = _quarters(striped) - noise
    return bool(highest > max(_LEVEL * third, _ABOVE_NOISE * noise, _LEAST_SHARE * lowest))


def _quarters(light: Floats) -> Doubles:
    """Return the power in each quarter of the frequencies from row to row."""
    # The lowest frequencies along the rows are left out: each row has an offset of its own.
    along = np.fft.rfft(light * np.hanning(light.shape[1]))[:, 4 : light.shape[1] // 4]
    power = np.abs(np.fft.fft(along, axis=0)) ** 2 / light.size
    quarter = np.minimum(8 * np.abs(np.fft.fftfreq(len(light))), 3).astype(int)
    return np.array([power[quarter == each].mean() for each in range(4)])
