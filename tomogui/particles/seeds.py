"""Where new particles may be: the peaks in space of the light that is still unexplained.

Each residual image is filtered so that a spot has one peak, and divided by a typical spot's height.
Pruning finds the voxels that are lit in all cameras, and a seed is a local maximum of the product.
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.core.jit import f32, in_threads, inline, kernel, parallel_kernel, prange
from tomogui.core.jobs import Job
from tomogui.core.lanes import WIDTH
from tomogui.image_model.table import ENERGY
from tomogui.particles.decoys import Decoys
from tomogui.particles.fit import ParticleFit
from tomogui.particles.local_maxima import LocalMaxima
from tomogui.particles.residuals import BORDER
from tomogui.particles.shadows import Shadows, is_hidden
from tomogui.particles.tuning import TUNING
from tomogui.projection.lattice import CAMERAS_PER_LANES, Lattice, interpolate
from tomogui.projection.pruning import DARK, LIT, Pruner, fewest_views

# Two cameras may fail to see a place, or fewer may find its light taken by other particles.
_UNSEEN, _TAKEN = 2, 3
_UNSEEN_HEIGHT = 0.5
_CLEAR_LEVEL = 1.5  # standard deviations, above which smoothing would cost more than it gains
_TAKEN_SHARE = 0.5
_NOISY_PIXEL = 9.0  # times the usual variance, as on steady light


class Seeds(NamedTuple):
    """Candidates for particles."""

    positions: Floats
    heights: Floats
    """Of the unexplained light, in typical spots."""
    is_decoy: Flags
    decoys: Decoys
    """Where those were sought."""


def find_seeds(fit: ParticleFit, level: float) -> Job[Seeds]:
    """Return the voxels where the unexplained light of all cameras peaks.

    `level` is the lowest height that counts, in typical spots. Once there are particles, a place
    also counts that only two cameras see, or whose light in one a bright neighbour has taken.
    """
    lenient, decoys = len(fit.rows) > 0, fit.decoys
    heights, penalties = rate_pixels(fit, level, lenient)
    lattice, cameras = fit.imaging.lattice, len(heights)
    if 0 < np.count_nonzero(is_late := fit.lags.delays != 0) <= cameras - fewest_views(cameras):
        # A seed's velocity is still unknown, and so is its place in a late view.
        heights[is_late], penalties[is_late] = _UNSEEN_HEIGHT, _UNSEEN
    budget = _UNSEEN * (cameras - fewest_views(cameras))
    if lenient and cameras > 2:
        budget = max(budget + _UNSEEN, _TAKEN)
    # Pruning knows no depth, so it takes all that a body might hide as unseen.
    hopeful, depths = penalties, fit.shadows.depths
    if len(depths):
        hopeful = np.where(depths < np.inf, np.minimum(penalties, _UNSEEN), penalties)
    sensors = [fit.images.sensor(hopeful, camera) for camera in range(cameras)]
    pruner = Pruner(lattice, sensors, budget, _UNSEEN)
    maxima = LocalMaxima(lattice.start, lattice.stop)
    positions, products = [np.zeros((0, 3), np.int16)], [np.zeros(0, np.float32)]

    def collect(part: Lattice, voxels: Array) -> None:
        scores = np.empty(len(voxels), np.float32)
        _multiply_views(voxels, *part.nodes, heights, penalties, fit.shadows, budget, scores)
        if len(depths):
            voxels, scores = voxels[scores > 0], scores[scores > 0]
        is_peak = maxima.among(voxels, scores)
        if part is not lattice:  # A band's faces lack the neighbours that might outscore them.
            is_peak &= (voxels[:, 1] > part.start[1]) & (voxels[:, 1] < part.stop[1] - 1)
        positions.append(voxels[is_peak])
        products.append(scores[is_peak])

    for step, voxels in pruner.slabs(lattice):
        collect(lattice, voxels)
        yield step
    targets = sum(map(len, positions))
    if not len(fit.rows):
        decoys = decoys.for_seeds(targets, fit.optics.grid.size[1])
    for band in decoys.bands(lattice):
        collect(band, np.concatenate([voxels for _, voxels in pruner.slabs(band)]))
    means = np.concatenate(products) ** np.float32(1 / cameras)
    return Seeds(
        np.concatenate(positions).astype(np.float32),
        means,
        np.arange(len(means)) >= targets,
        decoys,
    )


def rate_pixels(fit: ParticleFit, level: float, lenient: bool) -> tuple[Floats, Array]:
    """Return the bordered images of the filtered residual in typical spots, and of penalties."""
    fit.draw()
    images, guesses = fit.images, fit.optics.guesses
    heights, penalties = np.empty_like(images.light), np.empty(images.light.shape, np.uint8)
    variances = 1 / (4 * np.pi * fit.imaging.table.typical(ENERGY))

    def rate(camera: int) -> None:
        peak, noise, guess = images.heights[camera], images.noise[camera], guesses[camera]
        is_pair = bool(guess.separation.any())
        variance = variances[camera] / (1 + is_pair)
        taps = _taps(0.0 if level * peak > _CLEAR_LEVEL * noise else 0.6 * variance)
        arrays = (images.light[camera], images.model[camera], images.variance[camera])
        _smooth_residual(*arrays, taps, heights[camera])
        if is_pair:
            half = guess.separation / 2
            one, other = _moved(heights[camera], half), _moved(heights[camera], -half)
            np.minimum(one, other, out=heights[camera])
        lowered = variance / (variance + taps @ np.arange(-2, 3) ** 2)
        least_noise = TUNING.seed_noise * float(taps @ taps)
        levels = [
            peak * lowered,
            level * peak * lowered,
            least_noise * noise,
            least_noise * images.relative_errors[camera] * fit.is_free,
            TUNING.taken_height * peak if lenient else np.inf,
        ]
        _rate(*arrays[1:], np.array(levels, np.float32), heights[camera], penalties[camera])

    in_threads(rate, range(len(heights)))
    return heights, penalties


def _taps(variance: float) -> Floats:
    """Return five weights of a Gaussian."""
    taps = np.exp(-(np.arange(-2, 3) ** 2) / (2 * variance + 1e-9))
    return np.asarray(np.where(taps > 1e-4, taps, 0) / taps.sum(), np.float32)


def _moved(image: Floats, by: Doubles) -> Floats:
    """Return the image at (column, row) + `by`. What wraps around lies in the border."""
    for axis, shift in zip((1, 0), by, strict=True):
        whole, part = int(np.floor(shift)), np.float32(shift % 1)
        image = (1 - part) * np.roll(image, -whole, axis) + part * np.roll(image, -whole - 1, axis)
    return image


@kernel
def _smooth_residual(
    light: Floats, model: Floats, variance: Floats, taps: Floats, out: Floats
) -> None:
    rows, columns = light.shape
    for y in range(rows):
        seen, drawn, dark, line = light[y], model[y], variance[y], out[y]
        for x in range(columns):
            gap = seen[x] - drawn[x]
            is_ignored = (dark[x] == np.inf) | ((dark[x] < 0) & (gap < 0))
            line[x] = f32(0) if is_ignored else gap
    if taps[1] == 0:
        return
    # Rows are smoothed in place, so a ring keeps the last five as they were.
    ring, far, near, middle = np.zeros((5, columns), np.float32), taps[0], taps[1], taps[2]
    for y in range(rows):
        line, kept = out[y], ring[y % 5][2:]
        a, b, c, d, e = line, line[1:], line[2:], line[3:], line[4:]
        for x in range(columns - 4):
            kept[x] = far * (a[x] + e[x]) + near * (b[x] + d[x]) + middle * c[x]
        if y >= 4:
            a, b, c = ring[(y - 4) % 5], ring[(y - 3) % 5], ring[(y - 2) % 5]
            d, e, line = ring[(y - 1) % 5], ring[y % 5], out[y - 2]
            for x in range(columns):
                line[x] = far * (a[x] + e[x]) + near * (b[x] + d[x]) + middle * c[x]


@kernel
def _rate(
    model: Floats, variance: Floats, levels: Floats, heights: Floats, penalties: Array
) -> None:
    """Scale `heights` to typical spots, and set each pixel's penalty."""
    scale, lowest, noise, error, bright = (
        f32(1) / levels[0],
        levels[1],
        levels[2],
        levels[3],
        levels[4],
    )
    for y in range(len(model)):
        drawn, dark, height, penalty = model[y], variance[y], heights[y], penalties[y]
        for x in range(len(drawn)):
            wrong = error * drawn[x]
            least = max(lowest, np.sqrt(noise * noise * abs(dark[x]) + wrong * wrong))
            is_lit, is_unseen = height[x] > least, dark[x] == np.inf
            is_taken = (drawn[x] > bright) | (dark[x] < 0) | (dark[x] > f32(_NOISY_PIXEL))
            value = height[x] if is_lit else max(min(height[x], lowest), f32(_TAKEN_SHARE) * lowest)
            height[x] = f32(_UNSEEN_HEIGHT) if is_unseen else value * scale
            penalty[x] = _UNSEEN if is_unseen else LIT if is_lit else _TAKEN if is_taken else DARK


@inline
def _sample(images: Floats, camera: int, column: float, row: float) -> float:
    _, height, width = images.shape
    column, row = (
        min(max(f32(column), f32(0)), f32(width - 2)),
        min(max(f32(row), f32(0)), f32(height - 2)),
    )
    i, j = np.uint32(column), np.uint32(row)
    across, down, one = column - f32(i), row - f32(j), np.uint32(1)
    upper = images[camera, j, i] + across * (images[camera, j, i + one] - images[camera, j, i])
    lower = images[camera, j + one, i]
    lower += across * (images[camera, j + one, i + one] - lower)
    return float(upper + down * (lower - upper))


@parallel_kernel
def _multiply_views(
    voxels: Array,
    nodes: Floats,
    origin: tuple[float, float, float],
    spacing: int,
    heights: Floats,
    penalties: Array,
    shadows: Shadows,
    budget: int,
    scores: Floats,
) -> None:
    """A voxel scores zero if, with the views that bodies hide, its penalties exceed the budget."""
    (cameras, height, width), (depths, slopes) = heights.shape, shadows
    for n in prange(len(voxels)):
        point = (f32(voxels[n, 0]), f32(voxels[n, 1]), f32(voxels[n, 2]))
        product, spent = 1.0, 0
        for first in range(0, cameras, CAMERAS_PER_LANES):
            pixels = interpolate(nodes, origin, spacing, point, 2 * first)[0] + BORDER
            for k in range(WIDTH // 2):
                if first + k < cameras:
                    camera, column, row = first + k, pixels[2 * k], pixels[2 * k + 1]
                    value = _sample(heights, camera, column, row)
                    if len(depths):
                        i = np.uint32(min(max(column + f32(0.5), f32(0)), f32(width - 1)))
                        j = np.uint32(min(max(row + f32(0.5), f32(0)), f32(height - 1)))
                        is_behind = is_hidden(depths, slopes, camera, point, j, i)
                        value = _UNSEEN_HEIGHT if is_behind else value
                        spent += _UNSEEN if is_behind else int(penalties[camera, j, i])
                    product *= value
        scores[n] = min(max(product, 1e-37), 1e37) if spent <= budget else 0
