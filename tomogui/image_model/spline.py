"""A spot of any shape, as a quadratic B-spline with three knots to a pixel.

The spline gives the share of a particle's light in a pixel, as a function of the offset from the
particle's image to that pixel's centre. A window `side` pixels wide has `3·side + 2` coefficients
along each axis, and every pixel of it is a weighted sum of 3×3 of them. All pixels of one spot
share the nine weights, so that a row of eight pixels costs nine vector operations.
"""

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import f32, inline

KNOTS_PER_PIXEL = 3
_SPLINE_VARIANCE = 1 / (4 * KNOTS_PER_PIXEL**2)  # px², by which the spline blurs its coefficients

Triple = tuple[float, float, float]


def knot_offsets(side: int) -> Doubles:
    """Return the offsets in pixels of the coefficients of a window."""
    count = KNOTS_PER_PIXEL * side + 2
    return np.asarray((np.arange(count) - (count - 1) / 2) / KNOTS_PER_PIXEL)


def side_of(coefficients: Array) -> int:
    """Return the side in pixels of the window that `[..., row, column]` coefficients span."""
    return int(coefficients.shape[-1] - 2) // KNOTS_PER_PIXEL


def cropped(coefficients: Array, rows: int, columns: int) -> Array:
    """Return the coefficients of a smaller window about the same centre."""
    side = side_of(coefficients)
    top, left = (KNOTS_PER_PIXEL * (side - length) // 2 for length in (rows, columns))
    end = coefficients.shape[-1]
    return coefficients[..., top : end - top, left : end - left]


def normalised(coefficients: Array) -> Floats:
    """Return spots without negative light, whose pixels add up to one."""
    positive = np.maximum(coefficients, 0)
    sums = positive.sum(axis=(-2, -1), keepdims=True) / KNOTS_PER_PIXEL**2
    return np.asarray(positive / np.maximum(sums, 1e-12), np.float32)


def gaussian_spot(side: int, covariance: Array, separation: Array | None = None) -> Floats:
    """Return a Gaussian spot, or two equal ones `separation` (columns, rows) apart.

    `covariance` is 2×2 in px², and includes the blur of the pixel.
    """
    precision = np.linalg.inv(covariance - _SPLINE_VARIANCE * np.eye(2))
    offsets = np.stack(np.meshgrid(*[knot_offsets(side)] * 2), axis=-1)
    half = np.zeros(2) if separation is None else separation / 2
    lobes = np.array([offsets - half, offsets + half])
    return normalised(np.exp(-((lobes @ precision) * lobes).sum(axis=-1) / 2).sum(axis=0))


def spot_image(coefficients: Array, column: float = 0.0, row: float = 0.0) -> Doubles:
    """Return the pixels of a spot whose centre is that far from the middle pixel's."""
    side = side_of(coefficients)
    pixels = np.arange(1 - side // 2, side // 2)

    def weights(centre: float) -> Doubles:
        apart = np.abs(pixels[:, None] - centre - knot_offsets(side)) * KNOTS_PER_PIXEL
        return np.asarray(
            np.where(apart < 0.5, 0.75 - apart**2, np.maximum(1.5 - apart, 0) ** 2 / 2)
        )

    return np.asarray(weights(row) @ coefficients @ weights(column).T)


@inline
def locate(place: float) -> tuple[int, int, float]:
    """Return the pixel at or before a place that is not negative, and the place's phase.

    Pixel k of the window takes the coefficients from 3k + `knot` on, with `values(fraction)`.
    """
    pixel = int(place)
    phase = (f32(pixel + 1) - f32(place)) * f32(KNOTS_PER_PIXEL)
    knot = min(int(phase), KNOTS_PER_PIXEL - 1)
    return pixel, knot, phase - f32(knot)


@inline
def values(fraction: float) -> Triple:
    """Return the weights of three coefficients."""
    rest, half = f32(1) - fraction, f32(0.5)
    return half * rest * rest, half + fraction * rest, half * fraction * fraction


@inline
def slopes(fraction: float) -> Triple:
    """Return the derivatives of `values` by the place of the spot's centre."""
    rest, scale = f32(1) - fraction, f32(KNOTS_PER_PIXEL)
    return scale * rest, scale * (fraction - rest), -scale * fraction


@inline
def bends() -> Triple:
    """Return the second derivatives of `values` by that place."""
    scale = f32(KNOTS_PER_PIXEL**2)
    return scale, f32(-2) * scale, scale


def separation_of(spot: Floats) -> Doubles:
    """Return the columns and rows between a spot's two peaks, as of glare points; else zero."""
    first = np.array(np.unravel_index(spot.argmax(), spot.shape))
    opposite = np.array(spot.shape) - 1 - first
    top, left = np.maximum(opposite - 1, 0)
    near = spot[top : opposite[0] + 2, left : opposite[1] + 2]
    second = np.array(np.unravel_index(near.argmax(), near.shape)) + np.array([top, left])
    is_pair = spot[tuple((first + second) // 2)] < 0.9 * near.max() > 0.5 * spot.max()
    return np.asarray(is_pair * (first - second)[::-1] / KNOTS_PER_PIXEL)
