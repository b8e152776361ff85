"""The smooth background under the particles, and the noise on it."""

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import f32, kernel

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
    level, roughness = _neighbourhood(image)
    sample = thinned(roughness, usable)
    if not sample.size:
        return np.zeros_like(image), 0.0
    smoothest, roughest = np.percentile(sample, [2, 99])
    tolerance = max(2.5 * smoothest, 0.04 * roughest)
    # A hot or a dead pixel has flat surroundings too. Noise is never so far off.
    is_faulty = np.abs(image - level) > np.float32(3 * tolerance) + np.float32(1e-4) * np.abs(level)
    flat = usable & (roughness <= tolerance) & ~is_faulty
    chosen = flat
    for _ in range(3):
        # Overlapping spots make a few flat places too, above the background.
        weight = chosen / np.float32(_PIXELS_TO_TRUST_A_CELL)
        background = smooth_surface(cell_sums(image * weight), cell_sums(weight), image.shape)
        chosen = flat & (level <= background + np.float32(0.3 * tolerance))
    return background, _spread(thinned(image - background, chosen))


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
        step = max(float(np.percentile(above, 1)) - float(sample.min()), step)
    return _QUANTISATION_NOISE * step


def thinned(values: Array, chosen: Flags, most: int = 20_000) -> Array:
    """Return the chosen pixels of evenly spaced rows, enough for a statistic."""
    step = max(1, np.count_nonzero(chosen) // most)
    some = values[::step][chosen[::step]]
    return np.asarray(some if some.size else values[chosen])


def cell_sums(image: Array, side: int = CELL) -> Array:
    """Sum an image over square cells; those at the far edges may be smaller."""
    whole = len(image) // side * side
    rows = image[:whole].reshape(-1, side, image.shape[1]).sum(axis=1)
    if whole < len(image):
        rows = np.vstack([rows, image[whole:].sum(axis=0)])
    return np.add.reduceat(rows, np.arange(0, image.shape[1], side), axis=1)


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


def _neighbourhood(image: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the range of each pixel's eight neighbours."""
    padded = np.pad(image, 1, mode="reflect" if min(image.shape) > 1 else "edge")

    def over_ring(combine: np.ufunc) -> Floats:
        sides = combine(padded[:, :-2], padded[:, 2:])
        rows = combine(sides, padded[:, 1:-1])
        ring: Floats = combine(rows[:-2], rows[2:])
        combine(ring, sides[1:-1], out=ring)
        return ring

    return over_ring(np.add) / np.float32(8), over_ring(np.maximum) - over_ring(np.minimum)


def _spread(deviations: Array) -> float:
    """Return a standard deviation that ignores outliers, and that whole counts do not fool."""
    if not deviations.size:
        return 0.0
    ordinary = np.abs(deviations) <= 2.5 * np.percentile(np.abs(deviations), 90)
    return float(np.sqrt(np.mean(np.square(deviations[ordinary], dtype=float))))
