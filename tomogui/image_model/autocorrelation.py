"""A first guess of the spot, from an image alone.

For particles placed at random, an image's autocorrelation is that of one spot at any density
(Campbell's theorem). So it shows a tilt, or the two glare points of a bubble, before any particle
is known. One Gaussian and a pair of equal Gaussians are fitted to it by least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.image_model.spline import gaussian_spot
from tomogui.images.spots import PIXEL_VARIANCE
from tomogui.images.view import View

_TILE = 32
_MOST_PIXELS = 200_000
_NARROWEST, _WIDEST = 0.25**2 + PIXEL_VARIANCE, 16.0  # px²
_FEWEST_LIT = 30  # of every fourth pixel; a few spots, cut by the tiles, would mislead
_PAIR_GAIN = 4.0  # the factor by which a pair must lower the misfit


class SpotGuess(NamedTuple):
    """One Gaussian, or two."""

    covariance: Doubles
    """2×2 in px², with the blur of the pixel."""
    separation: Doubles
    """Columns and rows from one Gaussian to the other; zero for a single one."""

    @property
    def widths(self) -> Doubles:
        """The standard deviations of one Gaussian along its own axes, the least first."""
        return np.asarray(np.sqrt(np.linalg.eigvalsh(self.covariance)))

    @property
    def reach(self) -> float:
        """How many pixels from its centre the spot ends."""
        return float(3.3 * self.widths[1] + np.abs(self.separation).max() / 2)

    def coefficients(self, side: int) -> Floats:
        """Return the spot as a spline."""
        return gaussian_spot(side, self.covariance, self.separation)


def guess_spot(view: View) -> SpotGuess:
    """Return the spot that explains a view's autocorrelation, or else that of its `sigma`."""
    plain = SpotGuess(np.diag(np.square(view.sigma) + PIXEL_VARIANCE), np.zeros(2))
    reach = int(np.clip(np.ceil(5 * max(view.sigma)), 6, 14))
    measured = None if view.sigma_is_given else _autocorrelation(view, reach)
    if measured is None:
        return plain
    lags, values = measured
    start = np.r_[np.sqrt(np.diag(plain.covariance)), 0]
    single, misfit = _least_squares(lambda shapes: _misfits(shapes, lags, values), start)
    best = np.r_[single, 0, 0]
    if misfit > 2e-4 * np.square(values).sum():
        pair, pair_misfit = _fit_pair(lags, values, float(_guess_of(best).widths[0]))
        guess = _guess_of(pair)
        apart = guess.separation @ np.linalg.solve(guess.covariance, guess.separation)
        if pair_misfit * _PAIR_GAIN < misfit and apart > 4:
            best, misfit = pair, pair_misfit
    guess = _guess_of(best)
    is_sound = misfit < 0.2 * np.square(values).sum() and guess.widths[1] ** 2 < _WIDEST
    return guess if is_sound else plain


def _autocorrelation(view: View, reach: int) -> tuple[Doubles, Doubles] | None:
    """Return half of the lags but zero, which holds the noise, and the typical tile's values."""
    side = _TILE if reach <= 7 else 2 * _TILE
    rows, columns = (length // side for length in view.light.shape)
    if not (rows and columns and view.brightness):
        return None

    def tiled(image: Array) -> Array:
        return image[: rows * side, : columns * side].reshape(rows, side, columns, side)

    lit = np.count_nonzero(tiled(view.light)[:, ::2, :, ::2] > 4 * view.noise, axis=(1, 3)).ravel()
    if view.steady_variance is not None:
        unrest = tiled(view.steady_variance)[:, ::2, :, ::2].mean(axis=(1, 3)).ravel()
        lit *= unrest <= max(view.noise**2, np.percentile(unrest, 30))
    if lit.sum() < _FEWEST_LIT:
        return None
    chosen = np.flatnonzero(lit >= 0.2 * np.percentile(lit[lit > 0], 75))
    chosen = chosen[:: -(-len(chosen) * side**2 // _MOST_PIXELS)]
    tiles = tiled(view.light)[chosen // columns, :, chosen % columns] / view.brightness
    # In a crowd, the rise of the light towards the middle of the volume would pass for a wide spot.
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, side), 2))[0]
    tiles = tiles - trends @ (trends.T @ tiles @ trends) @ trends.T
    products = np.fft.irfft2(np.abs(np.fft.rfft2(tiles)) ** 2)
    row, column = np.mgrid[: reach + 1, -reach : reach + 1].reshape(2, -1)[:, reach + 1 :]
    # A tile with a reflection or a huge particle counts for less than a typical one.
    strength = np.abs(products[:, 0, 1] + products[:, 1, 0]) + 1e-30
    values = np.minimum(np.median(strength) / strength, 1) ** 2 @ products[:, row, column]
    values /= (1 - row / side) * (1 - np.abs(column) / side)
    values -= np.median(values)
    if not values.max() > 0:
        return None
    return np.c_[column, row].astype(float), values / values.max()


def _fit_pair(lags: Doubles, values: Doubles, width: float) -> tuple[Doubles, float]:
    near = lags[np.abs(lags).max(axis=1) < lags.max()]
    trials = np.c_[np.tile([width, width, 0], (len(near), 1)), near]
    start = trials[np.square(_misfits(trials, lags, values)).sum(axis=1).argmin()]
    return _least_squares(lambda shapes: _misfits(shapes, lags, values), start)


def _guess_of(shape: Doubles) -> SpotGuess:
    """A shape is the Cholesky factor of the covariance, and then the separation."""
    factor = np.array([[shape[0], 0], [shape[2], shape[1]]])
    variances, directions = np.linalg.eigh(factor @ factor.T)
    return SpotGuess(directions * np.maximum(variances, _NARROWEST) @ directions.T, shape[3:])


def _misfits(shapes: Doubles, lags: Doubles, values: Doubles) -> Doubles:
    """Return `[shape, lag]`: what is left once the height and an offset are fitted."""
    across, down, tilt = shapes.T[:3, :, None]

    def lobe(centres: Array) -> Doubles:
        first = (lags[:, 0] - centres[:, :1]) / np.maximum(across, 0.1)
        second = (lags[:, 1] - centres[:, 1:] - tilt * first) / np.maximum(down, 0.1)
        return np.asarray(np.exp(-(first**2 + second**2) / 4))

    model = lobe(np.zeros((len(shapes), 2)))
    if shapes.shape[1] > 3:
        model += (lobe(shapes[:, 3:]) + lobe(-shapes[:, 3:])) / 2
    model -= model.mean(axis=1, keepdims=True)
    centred = values - values.mean()
    heights = np.maximum(model @ centred, 0) / (np.square(model).sum(axis=1) + 1e-30)
    return np.asarray(centred - heights[:, None] * model)


def _least_squares(misfits: Callable[[Doubles], Doubles], start: Doubles) -> tuple[Doubles, float]:
    """Minimise by Levenberg and Marquardt. Importing SciPy's would take longer than a frame."""
    unit, dampings = np.eye(len(start)), np.array([1e-6, 1e-3, 1e-2, 1e-1, 1, 10])[:, None, None]
    best, cost = start, np.inf
    for _ in range(20):
        around = misfits(np.vstack([best, best + 1e-4 * unit]))
        slopes = (around[1:] - around[0]) / 1e-4
        steps = np.linalg.inv(slopes @ slopes.T + dampings * unit) @ (slopes @ around[0])
        trials = np.vstack([best, best - steps])
        costs = np.square(misfits(trials)).sum(axis=1)
        best, before, cost = trials[costs.argmin()], cost, float(costs.min())
        if cost > 0.999 * before:
            break
    return best, cost
