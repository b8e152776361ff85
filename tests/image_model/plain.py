"""Splines and polynomials as their definitions state them."""

import numpy as np
from scipy.interpolate import BSpline

from tomogui.image_model.spline import gaussian_spot
from tomogui.image_model.spots import SpotModel

_BASIS = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)


def basis(length, centre, knots, derivative=0):
    """`[pixel, knot]`: a centred window's B-splines, or their derivatives by the centre."""
    apart = 3 * (np.arange(length)[:, None] - centre) - (np.arange(knots) - (knots - 1) / 2)
    is_covered = np.abs(np.arange(length) - np.floor(centre) - 0.5) < (knots - 2) / 6
    return np.nan_to_num(_BASIS(apart, derivative)) * (-3) ** derivative * is_covered[:, None]


def spot(coefficients, place, shape, by_column=0, by_row=0):
    """The image of a spline at (column, row), or one of its derivatives."""
    down = basis(shape[0], float(place[1]), coefficients.shape[0], by_row)
    across = basis(shape[1], float(place[0]), coefficients.shape[1], by_column)
    return down @ coefficients @ across.T


def quadratic(places):
    x, y, z = np.clip(places, -1, 1).T
    return np.array([x**0, x, y, z, x * x, y * y, z * z, x * y, y * z, z * x]).T


def varying_model(size, width=1.0, side=16):
    """A tilted spot that widens along z, and turns along x, in a box of that many voxels."""
    plain, wide, turned = (
        gaussian_spot(side, width**2 * np.array([[uu, uv], [uv, 0.6]]))
        for uu, uv in ((0.9, 0.2), (1.2, 0.2), (0.9, 0.3))
    )
    axes = np.c_[np.diag(2 / np.array(size)), -np.ones(3)][[2, 0, 1]]
    # The terms are 1, and then the third, second and first coordinate.
    return SpotModel(np.array([plain, 0 * plain, turned - plain, wide - plain]), axes)
