"""Where new particles may be: the peaks in space of the light that is still unexplained.

Each residual image is filtered so that a spot has one peak, and divided by a typical spot's height.
A seed is a place on a peak's ray that is lit in all cameras, where the product of the views peaks.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.core.jit import f32, in_threads, kernel
from tomogui.core.jobs import Job, Step
from tomogui.image_model.table import ENERGY
from tomogui.particles.decoys import Decoys
from tomogui.particles.fit import ParticleFit
from tomogui.particles.neighbours import brightest_neighbours
from tomogui.particles.rays import UNSEEN, UNSEEN_HEIGHT, RatedImages, climb, list_peaks, walk_rays
from tomogui.particles.tuning import TUNING
from tomogui.projection.lattice import Lattice
from tomogui.projection.pruning import DARK, LIT, fewest_views

# Two cameras may fail to see a place, or fewer may find its light taken by other particles.
_TAKEN = UNSEEN + 1
_PLACES_AT_ONCE = 2**19
_CLEAR_LEVEL = 1.5  # standard deviations, above which smoothing would cost more than it gains
_PAIR_NOISE = 0.85  # of a pixel's. At √½, three cameras are flooded with seeds of noise.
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


def find_seeds(fit: ParticleFit, level: float, shown: float = 1.0) -> Job[Seeds]:
    """Return the places where the unexplained light of all cameras peaks.

    `level` is the lowest height that counts, in typical spots. Once there are particles, a place
    also counts that only two cameras see, or whose light in one a bright neighbour has taken.
    In a crowd, a missing particle leaves only the share `shown` of its light to the residual.
    """
    lenient, decoys = len(fit.rows) > 0, fit.decoys
    heights, penalties, is_clear = rate_pixels(fit, level, lenient, shown)
    lattice, cameras = fit.imaging.lattice, len(heights)
    if 0 < np.count_nonzero(is_late := fit.lags.delays != 0) <= cameras - fewest_views(cameras):
        # A seed's velocity is still unknown, and so is its place in a late view.
        heights[is_late], penalties[is_late], is_clear[is_late] = UNSEEN_HEIGHT, UNSEEN, False
    budget = UNSEEN * (cameras - fewest_views(cameras))
    if lenient and cameras > 2:
        budget = max(budget + UNSEEN, _TAKEN)
    hopeful, depths = penalties, fit.shadows.depths
    if len(depths):
        hopeful = np.where(depths < np.inf, np.minimum(penalties, UNSEEN), penalties)
    images = RatedImages(heights, penalties, hopeful, budget)
    # Of so many cameras, one sees any place. What their peaks hide is left to the later passes.
    sources = cameras if lenient else max(cameras - fewest_views(cameras) + 1, 2)
    peaks = in_threads(list_peaks, heights[:sources], is_clear)
    targets = yield from _lit_places(fit, lattice, images, peaks)
    if not len(fit.rows):
        decoys = decoys.for_seeds(len(targets), fit.optics.grid.size[1])
    displaced = yield from _lit_places(
        fit, lattice.shifted(decoys.offsets), images, peaks, decoys.bands
    )
    both = np.r_[targets, displaced[decoys.are_sought(displaced[:, 1])]]
    means = both[:, 3] ** np.float32(1 / cameras)
    return Seeds(both[:, :3], means, np.arange(len(both)) >= len(targets), decoys)


def _lit_places(
    fit: ParticleFit,
    lattice: Lattice,
    images: RatedImages,
    peaks: list[Floats],
    bands: tuple[float, float] = (1.0, 1.0),
) -> Job[Floats]:
    """Return (N, 4): the places on the peaks' rays that outscore all beside them, and the score."""
    limits = np.array([lattice.start, lattice.stop - 1], np.float32)
    room = int(np.linalg.norm(lattice.stop - lattice.start)) // 4 + 2
    found = np.empty((_PLACES_AT_ONCE // room, room, 4), np.float32)
    counts, parts = np.empty(len(found), np.int64), [found[0, :0]]
    for camera, own in enumerate(peaks):
        for first in range(0, len(own), len(found)):
            some = own[first : first + len(found)]
            walk_rays(
                camera, some, lattice.nodes, limits, bands, images, fit.shadows, found, counts
            )
            lengths = counts[: len(some)]
            rays = np.repeat(np.arange(len(some)), lengths)
            parts.append(found[rays, np.arange(len(rays)) - (np.cumsum(lengths) - lengths)[rays]])
            yield Step("Seeding", camera, len(peaks))
    # On the flank of a long spot, a ray's peak is none in space, and would become a twin.
    places = _best(np.concatenate(parts))
    in_threads(partial(climb, lattice.nodes, images, fit.shadows), np.array_split(places, 4))
    return _best(places)


def _best(places: Floats) -> Floats:
    best = brightest_neighbours(places[:, :3], places[:, 3], TUNING.seeds_apart)
    return np.asarray(places[best == np.arange(len(places))])


def rate_pixels(
    fit: ParticleFit, level: float, lenient: bool, shown: float = 1.0
) -> tuple[Floats, Array, Flags]:
    """Return the bordered images of the filtered residual in typical spots, and of penalties.

    The third image tells where the residual is too high for noise, that of the drawn light too.
    """
    fit.draw()
    images, separations = fit.images, fit.imaging.separations
    heights, penalties = np.empty_like(images.light), np.empty(images.light.shape, np.uint8)
    is_clear = np.empty(heights.shape, np.bool_)
    variances = 1 / (4 * np.pi * fit.imaging.table.typical(ENERGY))

    def rate(camera: int) -> None:
        peak, noise = images.heights[camera], images.noise[camera]
        is_pair = bool(separations[camera].any())
        variance = variances[camera] / (1 + is_pair)
        taps = _taps(0.0 if level * peak > _CLEAR_LEVEL * noise else 0.6 * variance)
        arrays = (images.light[camera], images.model[camera], images.variance[camera])
        _smooth_residual(*arrays, taps, heights[camera])
        if is_pair:
            half = separations[camera] / 2
            one, other = _moved(heights[camera], half), _moved(heights[camera], -half)
            if lenient:  # The mean finds fainter ones, but also peaks beside the bright.
                heights[camera], noise = (one + other) / 2, noise * _PAIR_NOISE
            else:
                np.minimum(one, other, out=heights[camera])
        lowered = variance / (variance + taps @ np.arange(-2, 3) ** 2)
        least_noise = np.sqrt(shown) * TUNING.seed_noise * float(taps @ taps)
        levels = [
            peak * lowered,
            level * peak * lowered,
            least_noise * noise,
            least_noise * images.relative_errors[camera] * fit.is_free,
            TUNING.taken_height * peak if lenient else np.inf,
            np.sqrt(shown) * TUNING.ray_noise / TUNING.seed_noise,
            least_noise**2 * images.measured_noise[camera, 1],
        ]
        _rate(
            *arrays[1:],
            np.array(levels, np.float32),
            heights[camera],
            penalties[camera],
            is_clear[camera],
        )

    in_threads(rate, range(len(heights)))
    return heights, penalties, is_clear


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
    model: Floats,
    variance: Floats,
    levels: Floats,
    heights: Floats,
    penalties: Array,
    is_clear: Flags,
) -> None:
    """Scale `heights` to typical spots, and set each pixel's penalty and whether it is clear."""
    scale, lowest, noise, error, bright = (
        f32(1) / levels[0],
        levels[1],
        levels[2],
        levels[3],
        levels[4],
    )
    for y in range(len(model)):
        drawn, dark, height, penalty = model[y], variance[y], heights[y], penalties[y]
        clear, sure, shot = is_clear[y], levels[5], levels[6]
        for x in range(len(drawn)):
            wrong = error * drawn[x]
            square = noise * noise * abs(dark[x]) + wrong * wrong
            least = max(lowest, np.sqrt(square))
            clear[x] = height[x] > max(least, sure * np.sqrt(square + shot * abs(drawn[x])))
            is_lit, is_unseen = height[x] > least, dark[x] == np.inf
            is_taken = (drawn[x] > bright) | (dark[x] < 0) | (dark[x] > f32(_NOISY_PIXEL))
            value = height[x] if is_lit else max(min(height[x], lowest), f32(_TAKEN_SHARE) * lowest)
            height[x] = f32(UNSEEN_HEIGHT) if is_unseen else value * scale
            penalty[x] = UNSEEN if is_unseen else LIT if is_lit else _TAKEN if is_taken else DARK
