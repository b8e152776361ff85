"""The size, brightness and density of the spots in an image, from its autocorrelation.

Overlap does not bias these figures as it does those of single peaks: for particles placed at
random, the autocorrelation has the shape of one spot's, at any density (Campbell's theorem).
"""

from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import f32, kernel
from tomogui.core.robust import percentile
from tomogui.images.background import over_columns, thinned

SIGMA_RANGE = (0.3, 3.0)
PIXEL_VARIANCE = 1 / 12
"""What integrating over a pixel adds to the variance of a spot."""

_TILE = 64  # Medians over tiles keep a reflection from ruling the figures.
_FAR_LAG = 5
_LAGS = (1, 2, _FAR_LAG)  # Lag 0 holds the noise.
_ROUNDING = 4e-6  # of the brightest pixel, in a 3×3 sum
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
    floor = max(3 * noise / unit, _ROUNDING)
    light, is_spot = np.ascontiguousarray(light, np.float32), np.empty(light.shape, bool)
    strips = np.zeros((3 + 2 * len(_LAGS), -(-len(light) // _TILE), light.shape[1]), np.float32)
    _sum_strips(light, 1 / unit, floor, is_spot, strips)
    tiles = over_columns(strips, _TILE)
    tiles = tiles[:, tiles[0] > 0]
    if not tiles.size:
        return SpotStatistics(sigma or SpotStatistics.sigma)
    _, pixels, totals = tiles[:3]
    near, middle, far = tiles[3:].reshape(len(_LAGS), 2, -1)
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
    brightness = max(brightness, float(percentile(thinned(light, is_spot), 50)) / unit, floor)
    density = _weighted_median(totals / pixels, totals) / brightness
    return SpotStatistics(sigma, brightness * unit, density)


@kernel
def _sum_strips(light: Floats, scale: float, floor: float, is_spot: Flags, strips: Floats) -> None:
    """Mark the spots, and sum the scaled image over the rows of each tile.

    `strips` get the spots' pixels, all pixels, the light around spots, and for each of `_LAGS` the
    products along the row and along the column, which wrap around.
    """
    height, width = light.shape
    line, columns = np.zeros(width + _FAR_LAG, np.float32), np.zeros(width + 2, np.float32)
    own, gain, one, zero = line[_FAR_LAG:], f32(scale), f32(1), f32(0)
    sure, lit = f32(_DETECTION_LEVEL * floor), f32(2.5 * floor)
    for y in range(height):
        above, row, below = light[max(y - 1, 0)], light[y], light[min(y + 1, height - 1)]
        up, down = gain if y else zero, gain if y + 1 < height else zero
        for x in range(width):
            own[x] = gain * row[x]
            columns[x + 1] = up * above[x] + own[x] + down * below[x]
        for x in range(_FAR_LAG):
            line[x] = own[(x - _FAR_LAG) % width]
        strip, marks = y // _TILE, is_spot[y]
        spots, pixels, totals = strips[0, strip], strips[1, strip], strips[2, strip]
        for x in range(width):
            marks[x] = columns[x] + columns[x + 1] + columns[x + 2] > sure
        for x in range(width):
            spots[x] += f32(marks[x])
            pixels[x] += one
        for x in range(width):
            totals[x] += own[x] * f32(columns[x] + columns[x + 1] + columns[x + 2] > lit)
        for n in range(len(_LAGS)):
            beside, earlier = line[_FAR_LAG - _LAGS[n] :], light[(y - _LAGS[n]) % height]
            across, along = strips[3 + 2 * n, strip], strips[4 + 2 * n, strip]
            for x in range(width):
                across[x] += own[x] * beside[x]
                along[x] += own[x] * (gain * earlier[x])


def _correlation(lag: int, variance: Array) -> Array:
    return np.asarray(np.exp(-(lag**2) / (4 * variance)))


def _sigma_from_fall(fall: float) -> float:
    sigmas = np.geomspace(*SIGMA_RANGE, 200)
    near, middle, far = (_correlation(lag, sigmas**2 + PIXEL_VARIANCE) for lag in _LAGS)
    return float(np.interp(fall, (middle - far) / (near - far), sigmas))


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    running = np.cumsum(np.maximum(weights[order], 0))
    return float(values[order[np.searchsorted(running, running[-1] / 2)]])
