"""The size, brightness and density of the spots in an image, from its autocorrelation.

Overlap does not bias these figures as it does those of single peaks: for particles placed at
random, the autocorrelation has the shape of one spot's, at any density (Campbell's theorem).
"""

from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Array, Floats
from tomogui.images.background import cell_sums, thinned

SIGMA_RANGE = (0.3, 3.0)
PIXEL_VARIANCE = 1 / 12
"""What integrating over a pixel adds to the variance of a spot."""

_TILE = 64  # Medians over tiles keep a reflection from ruling the figures.
_FAR_LAG = 5
_DETECTION_LEVEL = 7.0  # standard deviations of a 3×3 sum


@dataclass(frozen=True)
class SpotStatistics:
    """Typical figures of the spots in one image."""

    sigma: tuple[float, float] = (0.7, 0.7)
    brightness: float = 0.0
    density: float = 0.0


def measure_spots(
    light: Floats, noise: float, sigma: tuple[float, float] | None = None
) -> SpotStatistics:
    """Measure the spots of an image without background. A blank one has no brightness."""
    # Products of pixels must stay within the range of float32.
    unit = max(float(light.max()), -float(light.min())) or 1.0
    light, noise = light / np.float32(unit), noise / unit
    padded = np.pad(light, 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    around = rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]
    floor = max(3 * noise, 1e-6 * float(np.abs(around).max()))
    is_spot = around > _DETECTION_LEVEL * floor
    has_spots = cell_sums(is_spot.astype(np.float32), _TILE) > 0
    if not has_spots.any():
        return SpotStatistics(sigma or SpotStatistics.sigma)
    totals = cell_sums(light * (around > 2.5 * floor), _TILE)[has_spots]
    # Lag 0 is left out, because it holds the noise.
    near, middle, far = (
        np.array([_tile_products(light, lag, axis)[has_spots] for axis in (1, 0)])
        for lag in (1, 2, _FAR_LAG)
    )
    if sigma is None:
        falls = (middle - far) / np.maximum(near - far, 1e-30)
        across, down = (_sigma_from_fall(_weighted_median(fall, totals)) for fall in falls)
        sigma = (across, down)
    variance = np.square(sigma) + PIXEL_VARIANCE
    drop = _correlation(1, variance) - _correlation(_FAR_LAG, variance)
    energy = ((near - far) / drop[:, None]).mean(axis=0)
    area = 4 * np.pi * np.sqrt(variance.prod())
    brightness = _weighted_median(energy * area / np.maximum(totals, 1e-30), totals)
    # Spots of a single pixel correlate with nothing.
    brightness = max(brightness, float(np.median(thinned(light, is_spot))), floor)
    pixels = cell_sums(np.ones_like(light), _TILE)[has_spots]
    density = _weighted_median(totals / pixels, totals) / brightness
    return SpotStatistics(sigma, brightness * unit, density)


def _tile_products(light: Floats, lag: int, axis: int) -> Array:
    return cell_sums(light * np.roll(light, lag, axis), _TILE)


def _correlation(lag: int, variance: Array) -> Array:
    return np.asarray(np.exp(-(lag**2) / (4 * variance)))


def _sigma_from_fall(fall: float) -> float:
    sigmas = np.geomspace(*SIGMA_RANGE, 200)
    near, middle, far = (_correlation(lag, sigmas**2 + PIXEL_VARIANCE) for lag in (1, 2, _FAR_LAG))
    return float(np.interp(fall, (middle - far) / (near - far), sigmas))


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    running = np.cumsum(np.maximum(weights[order], 0))
    return float(values[order[np.searchsorted(running, running[-1] / 2)]])
