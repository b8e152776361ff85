"""Lit bodies that move through the images, such as blades, whose texture passes for particles."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import minimum_filter

from tomogui.images.spots import PIXEL_VARIANCE
from tomogui.images.view import View

_SIDE = 4  # samples, a spot's width apart: no particle lights such a square
_LIT = 0.3  # of a typical spot's height


def shows_body(views: Iterable[View]) -> bool:
    """Tell whether every camera sees light without gaps, which sparse particles cannot make."""
    return all(_solid_samples(view) > 2 * _SIDE**2 for view in views)


def _solid_samples(view: View) -> int:
    variance = view.sigma[0] * view.sigma[1] + PIXEL_VARIANCE
    step = max(round(2.35 * np.sqrt(variance)), 2)
    is_lit = view.light[::step, ::step] > _LIT * view.brightness / (2 * np.pi * variance)
    return int(np.count_nonzero(minimum_filter(is_lit, _SIDE)))
