"""The error of a mean over samples that are correlated in time and in space.

A recording is cut into blocks of time, and the region into tiles. The tiles' fluctuations give
the local correlation time τ. The series of block means is taken as white noise plus a process
with an exponential or a Gaussian correlation, whose time is between τ/2 and 3τ. Each such model
is weighed by its likelihood on the series' lowest cosine coefficients, and gives the error of the
mean a Student distribution. The bar is half the width that holds 95.4% of their mixture.

A recording of under 7τ holds eddies that never changed within it. Only the difference between
tiles shows those, so it is added, fading as (7τ/T)² for longer recordings. It is never more than
the fluctuation, so a steady flow that varies from tile to tile gets no error from that.
"""

import math
from itertools import product

import numpy as np

from tomogui.core.arrays import Array, Doubles

MOST_BLOCKS = 64
TILES = 4
"""Along each of the two directions that are averaged over."""
SHORT_RECORDING = 7.0
"""In correlation times."""

_FEWEST_BLOCKS = 3
_UNCORRELATED = 0.25  # blocks
_COEFFICIENTS = 24
_TIMES = np.geomspace(0.5, 3, 6)
_WHITE_SHARES = (0.01, 0.1, 1, 10)
_TAIL = math.erfc(math.sqrt(2))  # beyond two standard deviations


def correlation_time(deviations: Array) -> float:
    """Return, in blocks, where the pooled autocorrelation of (blocks, …) series falls by e.

    The fall is counted from the first lag, which white noise does not reach.
    """
    series = deviations.reshape(len(deviations), -1)
    series = series / (np.linalg.norm(series, axis=0) + 1e-300)
    products = series @ series.T
    lagged = np.array([np.trace(products, lag) for lag in range(len(series) + 1)])
    chance = max(0.03, 2 / np.sqrt(series.size)) * lagged[0]
    if lagged[1] <= chance:
        return _UNCORRELATED
    return float(np.argmax(lagged[1:] < max(lagged[1] / np.e, chance))) + 0.5


def error_of_mean(deviations: Array, time: float) -> Doubles:
    """Return one standard error of the means of (blocks, …) series, given less those means."""
    from scipy import fft, special

    count = len(deviations)
    if count < _FEWEST_BLOCKS:
        return np.full(deviations.shape[1:], np.nan)
    freedom = min(_COEFFICIENTS, count - 1)
    cosines = fft.dct(np.eye(count), norm="ortho", axis=0)[: freedom + 1]
    seen = cosines[1:] @ deviations.reshape(count, -1)
    lags = abs(np.arange(count)[:, None] - np.arange(count)) / time
    likelihoods, variances = [], []
    for factor, power, white in product(_TIMES, (1, 2), _WHITE_SHARES):
        model = np.exp(-((lags / factor) ** power) / power) + white * np.eye(count)
        model = cosines @ model @ cosines.T
        inverse = np.linalg.inv(model[1:, 1:])
        misfit, slope = (seen * (inverse @ seen)).sum(axis=0) + 1e-300, inverse @ model[0, 1:]
        likelihoods.append(np.linalg.slogdet(inverse)[1] / 2 - freedom / 2 * np.log(misfit))
        unexplained = model[0, 0] - slope @ model[0, 1:]
        variances.append((unexplained * misfit / freedom + (slope @ seen) ** 2) / count)
    weights = special.softmax(likelihoods, axis=0)
    widths = np.sqrt(variances) * special.stdtrit(freedom, 1 - _TAIL / 2) / 2
    low, high = widths.min(axis=0), widths.max(axis=0)
    for _ in range(10):
        middle = np.sqrt(low) * np.sqrt(high)
        is_narrow = (weights * special.erfc(np.sqrt(2) * middle / widths)).sum(axis=0) > _TAIL
        low, high = np.where(is_narrow, middle, low), np.where(is_narrow, high, middle)
    return np.asarray(np.where(seen.any(axis=0), middle, 0).reshape(deviations.shape[1:]))


def error_of_frozen_eddies(tile_means: Array, fluctuation: Array, spans: float) -> Doubles:
    """Return what a recording of `spans` correlation times adds to the error of a mean.

    `tile_means` is (TILES, TILES, …), less the mean, and `fluctuation` is a tile's RMS in time.
    """
    from scipy import fft

    lowest = fft.dctn(tile_means, norm="ortho", axes=(0, 1))[(0, 1, 1), (1, 0, 1)] / TILES
    spread = np.minimum(np.sqrt(np.square(lowest).mean(axis=0)), fluctuation)
    return np.asarray(spread * min(1, (SHORT_RECORDING / spans) ** 2))
