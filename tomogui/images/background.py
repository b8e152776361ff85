"""The smooth background under the particles, and the noise on it."""

from typing import Literal

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import f32, kernel
from tomogui.core.robust import percentile

CELL = 8
"""Side in pixels of the finest detail that a background has."""

_PIXELS_TO_TRUST_A_CELL = 16
_QUANTISATION_NOISE = 0.3


def measure_background(image: Floats, usable: Flags) -> tuple[Floats, float]:
    """Return the background of an image, and the standard deviation of a dark pixel.

    Background shows where the image is flat: between particles it is curved. So the estimate is
    fine where particles are few, and reaches across the places that they cover. A pixel is chosen
    by its neighbours alone, which keeps its own noise from biasing either figure.
    """
    image = np.ascontiguousarray(image, np.float32)
    level, roughness = np.empty_like(image), np.empty_like(image)
    beyond: Literal["reflect", "edge"] = "reflect" if min(image.shape) > 1 else "edge"
    _neighbourhood(np.pad(image, 1, beyond), level, roughness)
    sample = thinned(roughness, usable)
    if not sample.size:
        return np.zeros_like(image), 0.0
    smoothest, roughest = percentile(sample, [2, 99])
    tolerance = max(2.5 * smoothest, 0.04 * roughest)
    chosen = np.empty(image.shape, bool)
    strips = np.empty((2, -(-len(image) // CELL), image.shape[1]), np.float32)
    given = image, level, roughness, np.ascontiguousarray(usable), float(tolerance)
    _choose_flat(*given, image, np.inf, chosen, strips)
    background = np.empty_like(image)
    for _ in range(3):
        sums, weights = over_columns(strips, CELL) / np.float32(_PIXELS_TO_TRUST_A_CELL)
        _interpolate(np.ascontiguousarray(_filled(sums, weights), np.float32), CELL, background)
        # Overlapping spots make a few flat places too, above the background.
        _choose_flat(*given, background, 0.3 * float(tolerance), chosen, strips)
    return background, _spread(thinned(image, chosen) - thinned(background, chosen))


def quantisation_noise(image: Array) -> float:
    """Return the noise that rounding adds to a dark pixel.

    Where a threshold has set the ground to one value, that stands for anything up to the next.
    """
    sample = image[:: max(1, image.size // 50_000)]
    sample = sample[np.isfinite(sample)]
    step = float(image.dtype.kind in "ui")
    if sample.size and (above := sample[sample > sample.min()]).size in range(
        1, sample.size * 2 // 3
    ):
        step = max(float(percentile(above, 1)) - float(sample.min()), step)
    return _QUANTISATION_NOISE * step


def thinned(values: Array, chosen: Flags, most: int = 20_000) -> Array:
    """Return the chosen pixels of evenly spaced rows, enough for a statistic."""
    step = max(1, np.count_nonzero(chosen) // most)
    some = np.extract(chosen[::step], values[::step])  # quicker than indexing by flags
    return np.asarray(some if some.size else values[chosen])


def cell_sums(image: Array, side: int = CELL) -> Array:
    """Sum an image over square cells; those at the far edges may be smaller."""
    whole = len(image) // side * side
    rows = image[:whole].reshape(-1, side, image.shape[1]).sum(axis=1)
    if whole < len(image):
        rows = np.vstack([rows, image[whole:].sum(axis=0)])
    return over_columns(rows, side)


def over_columns(strips: Array, side: int) -> Array:
    """Finish `cell_sums` of images whose rows are summed already."""
    return np.add.reduceat(strips, np.arange(0, strips.shape[-1], side), axis=-1)


def smooth_surface(sums: Array, weights: Array, shape: tuple[int, ...]) -> Floats:
    """Interpolate the weighted means of cells to an image.

    A cell with a weight under 1 borrows the rest from ever wider surroundings.
    """
    return enlarged(_filled(sums, weights), CELL, shape)


def _filled(sums: Array, weights: Array) -> Array:
    if sums.size == 1 or weights.min() >= 1:
        return np.asarray(sums / np.maximum(weights, 1e-12))
    wider = enlarged(_filled(cell_sums(sums, 2), cell_sums(weights, 2)), 2, sums.shape)
    missing = np.maximum(1 - weights, 0)
    return np.asarray((sums + missing * wider) / (weights + missing))


def enlarged(cells: Array, factor: int, shape: tuple[int, ...]) -> Floats:
    """Interpolate linearly between the centres of cells."""
    image = np.empty((shape[0], shape[1]), np.float32)
    _interpolate(np.ascontiguousarray(cells, np.float32), factor, image)
    return image


@kernel
def _interpolate(cells: Floats, factor: int, image: Floats) -> None:
    rows, columns = cells.shape
    wide = np.empty((rows, image.shape[1]), np.float32)
    for x in range(image.shape[1]):
        at = min(max((x + 0.5) / factor - 0.5, 0.0), columns - 1.0)
        left, right, share = int(at), min(int(at) + 1, columns - 1), f32(at - int(at))
        for y in range(rows):
            wide[y, x] = cells[y, left] + share * (cells[y, right] - cells[y, left])
    for y in range(len(image)):
        at = min(max((y + 0.5) / factor - 0.5, 0.0), rows - 1.0)
        upper, lower, share = wide[int(at)], wide[min(int(at) + 1, rows - 1)], f32(at - int(at))
        line = image[y]
        for x in range(len(line)):
            line[x] = upper[x] + share * (lower[x] - upper[x])


@kernel
def _neighbourhood(padded: Floats, level: Floats, roughness: Floats) -> None:
    """Find the mean and the range of each pixel's eight neighbours."""
    for y in range(len(level)):
        above, own, below = padded[y], padded[y + 1], padded[y + 2]
        means, ranges = level[y], roughness[y]
        for x in range(len(means)):
            a, b, c, d = above[x], above[x + 1], above[x + 2], own[x]
            e, f, g, h = own[x + 2], below[x], below[x + 1], below[x + 2]
            means[x] = (a + b + c + d + e + f + g + h) * f32(0.125)
            ranges[x] = max(a, b, c, d, e, f, g, h) - min(a, b, c, d, e, f, g, h)


@kernel
def _choose_flat(
    image: Floats,
    level: Floats,
    roughness: Floats,
    usable: Flags,
    tolerance: float,
    ground: Floats,
    rise: float,
    chosen: Flags,
    strips: Floats,
) -> None:
    """Choose the flat pixels at most `rise` above `ground`.

    `strips` get their sum and their number, over the rows of each cell.
    """
    rough, far, high, zero = f32(tolerance), f32(3 * tolerance), f32(rise), f32(0)
    for y in range(len(image)):
        sums, counts = strips[0, y // CELL], strips[1, y // CELL]
        own, means, ranges, floor = image[y], level[y], roughness[y], ground[y]
        allowed, taken = usable[y], chosen[y]
        for x in range(len(own)):
            # A hot or a dead pixel has flat surroundings too. Noise is never so far off.
            is_sound = abs(own[x] - means[x]) <= far + f32(1e-4) * abs(means[x])
            taken[x] = allowed[x] & is_sound & (ranges[x] <= rough) & (means[x] <= floor[x] + high)
        for x in range(len(own) if y % CELL == 0 else 0):
            sums[x] = counts[x] = zero
        for x in range(len(own)):
            sums[x] += own[x] * f32(taken[x])
            counts[x] += f32(taken[x])


def _spread(deviations: Array) -> float:
    """Return a standard deviation that ignores outliers, and that whole counts do not fool."""
    if not deviations.size:
        return 0.0
    ordinary = np.abs(deviations) <= 2.5 * percentile(np.abs(deviations), 90)
    return float(np.sqrt(np.mean(np.square(np.extract(ordinary, deviations), dtype=float))))
