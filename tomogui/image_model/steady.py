"""Steady light: walls, reflections, hot pixels and fixed patterns.

Particles only add light, so a pixel's steady level is the mean of its lowest values over some
frames. In few or crowded frames that still holds particles, by chance. The same estimate from
frames that are displaced against each other holds nothing but chance, and so tells where the
steady detail is real. All other detail is dropped, and a clean recording is left as it is.

Particles that move too slowly to leave their place are spared: see `slow_tracers`.
"""

from collections.abc import Sequence

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import f32, kernel
from tomogui.core.robust import robust_sigma
from tomogui.image_model.filters import box_sums, dilated
from tomogui.image_model.slow_tracers import HOT_PIXEL, classify_peaks, on_lines, slow_tracers
from tomogui.image_model.steady_light import SteadyLight, even_out_flicker
from tomogui.images.background import (
    CELL,
    cell_sums,
    enlarged,
    measure_background,
    quantisation_noise,
    smooth_surface,
    thinned,
)
from tomogui.images.view import Horizon

MOST_FRAMES = 16

_DISPLACEMENT = 5  # pixels between the frames of the estimate by chance
_TEXTURE_CELLS = 3  # cells along the side of the square in which texture is judged
_TEXTURE_RATIO = 1.6  # of the mean size of the detail to that by chance
_LEAST_CORRELATION = 0.4  # of the start of the recording with its end
_CHANCE_SHARE = 0.2  # of the isolated details that are kept, at most
_FEWEST_SIGMAS = 4.0
_SPOT_ERROR, _TEXTURE_ERROR = 0.4, 0.05  # shares of the steady light by which it may be off
_SPECKLE_SHARE = 0.3  # of its power; the rest is tracers', or is in the fit's map of the noise
_FEWEST_TO_SCREEN = 8  # frames
_RESTING_SHARE = 0.003  # of the lit pixels: any flow holds a few particles that hardly move


def measure_steady_light(
    images: Sequence[Array], masked: Flags | None, horizon: Horizon | None = None
) -> SteadyLight | None:
    """Return the steady light of one camera's images, in order of time; None if there is none."""
    frames = _distinct_lit_frames(images)
    usable = np.ones(frames.shape[1:], bool) if masked is None else ~masked
    if len(frames) < 2 or not usable.any() or min(usable.shape) < 2 * CELL:
        return None
    least = max(quantisation_noise(images[0]), 1e-4 * float(np.abs(frames[0]).max()), 1e-12)
    frames -= np.median(frames[:, ::8, ::8], axis=(1, 2), keepdims=True)
    if len(frames) >= _FEWEST_TO_SCREEN and _is_clean(frames, usable, least):
        return None
    middle = frames[len(frames) // 2]
    # Speckle that fills the image passes for noise in one frame, but not in a difference of two.
    in_time = robust_sigma(thinned(middle - frames[0], usable)) / np.sqrt(2)
    noise = max(min(measure_background(middle, usable)[1], float(in_time)), least)
    steady, scatter, agreeing = _lowest(frames, noise)
    smooth = _smooth_part(steady, noise)
    frames -= smooth
    chance = _lowest(frames, noise, _DISPLACEMENT)[0]
    chance_smooth = _smooth_part(chance, noise)
    steady, chance = (steady - smooth) * usable, (chance - chance_smooth) * usable

    third = max(1, len(frames) // 3)
    early, late = (_lowest(part, noise)[0] for part in (frames[:third], frames[-third:]))
    texture = _texture_weights(steady, chance, _correlation(early, late, noise), noise)
    is_plain = texture < 0.3
    is_constant = agreeing > min(len(frames) / 2, 2 + len(frames) / 4)
    spots = _isolated(steady, chance, noise, is_plain, is_constant) & is_plain
    kinds = classify_peaks(steady, noise)
    is_hot = (kinds == HOT_PIXEL) & is_constant
    spots |= is_hot
    weights = np.maximum(texture, spots)
    if not weights.any():
        return None
    spared, may_hide = slow_tracers(frames, steady, smooth, kinds, weights > 0, noise)
    if horizon:  # What rests before a body is its surface.
        spared, may_hide = (each & np.isinf(horizon.depths) for each in (spared, may_hide))
    weights *= ~spared
    if not weights.any():
        return None
    if even_out_flicker(frames, steady * ((weights > 0.5) & ~is_hot), noise):
        steady, scatter, agreeing = _lowest(frames, noise)
    detail = steady * weights
    unrest = np.maximum(box_sums(scatter, 3) / 9 - 1.5 * noise**2, 0)
    variance = weights * (1.5 * noise**2 / len(frames) + unrest * (np.abs(detail) > 3 * noise))
    variance += np.square(detail * np.where(spots, _SPOT_ERROR, _TEXTURE_ERROR))
    if may_hide.any():
        # Resting tracers would go with a surface's speckle, so there that stays, as noise.
        speckle = (detail - box_sums(detail, CELL + 3) / (CELL + 3) ** 2) * may_hide
        speckle *= ~dilated(on_lines(speckle > noise), 3)
        variance += _SPECKLE_SHARE * box_sums(np.square(speckle), CELL + 3) / (CELL + 3) ** 2
        detail -= speckle
    light = detail * ~is_hot + _steady_patches(smooth, chance_smooth, weights, noise)
    is_rigid = (texture > 0.5) & (agreeing >= 0.75 * len(frames)) & (weights > 0)
    hot = np.flatnonzero(is_hot), detail[is_hot]
    return SteadyLight.of(light.astype("f4"), variance.astype("f4"), is_rigid, hot, noise)


def _distinct_lit_frames(images: Sequence[Array]) -> Floats:
    """Stack the images, less copies and those in which the light failed: both would mislead."""
    if not images:
        return np.zeros((0, 0, 0), np.float32)
    images = [
        np.nan_to_num(image, posinf=0, neginf=0) if image.dtype.kind == "f" else image
        for image in images
    ]
    rows = [image[:: max(1, image.size // 20_000)].astype(np.float32) for image in images]
    contrasts = np.array(
        [np.abs(np.diff(own, 2)).mean() if own.shape[1] > 2 else 0 for own in rows]
    )
    is_lit = contrasts > 0.7 * np.median(contrasts)
    kept = [
        n
        for n in np.flatnonzero(is_lit).tolist()
        if not (n and np.array_equal(rows[n], rows[n - 1]))
    ]
    frames = np.empty((len(kept), *images[0].shape), np.float32)
    for frame, n in zip(frames, kept, strict=True):
        frame[:] = images[n]
    return frames


def _is_clean(frames: Floats, usable: Flags, least_noise: float) -> bool:
    """Tell quickly, from plain minima, that the start and the end have no detail in common."""
    half = len(frames) // 2
    early, late = frames[:half].min(axis=0), frames[half:].min(axis=0)
    noise = max(float(robust_sigma((early - late)[::4, ::4])), least_noise)
    both = np.minimum(early, late)
    detail = _detail(both)
    smooth = both - detail
    rows, columns = np.nonzero(usable & (np.abs(detail) > _FEWEST_SIGMAS * noise))
    if len(rows) > 0.02 * usable.size:
        return False
    values = frames[:, rows, columns]
    lowest = values.min(axis=0)
    agreeing = (values < lowest + 4 * noise + 0.3 * np.abs(lowest)).sum(axis=0)
    rows, columns = (each[agreeing > 2 + len(frames) / 4] for each in (rows, columns))
    lit = 4 * np.count_nonzero((frames[half] - early)[::4] > _FEWEST_SIGMAS * noise)
    padded = np.pad(detail, 1)
    flanks = padded[rows[:, None] + [0, 2, 1, 1], columns[:, None] + [1, 1, 0, 2]].mean(axis=1)
    is_hot = flanks < 0.1 * detail[rows, columns]
    if len(rows) > _RESTING_SHARE * lit or (is_hot & (detail[rows, columns] > 10 * noise)).any():
        return False
    for row, column in zip(rows, columns, strict=True):
        near = np.s_[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
        early[near] = smooth[near]
    return bool(_correlation(early, late, noise).max() < _LEAST_CORRELATION)


def _detail(image: Floats) -> Floats:
    """Return an image less the means of its cells."""
    rows, columns = (
        np.minimum(length - np.arange(0, length, CELL), CELL) for length in image.shape
    )
    return image - enlarged(cell_sums(image) / np.outer(rows, columns), CELL, image.shape)


def _steady_patches(smooth: Floats, by_chance: Floats, weights: Floats, noise: float) -> Floats:
    """Return the smooth light, without the lumps that particles have left in it by chance."""
    middles = (slice(CELL // 2 * (min(smooth.shape) > CELL), None, CELL),) * 2
    cells = np.pad(smooth[middles], (0, 1), mode="edge")[
        : -(-len(smooth) // CELL), : -(-smooth.shape[1] // CELL)
    ]
    null: Array = np.pad(by_chance[middles], (0, 1), mode="edge")[: len(cells), : cells.shape[1]]
    coarse, null = box_sums(cells, 7) / 49, null - box_sums(null, 7) / 49
    lumps = np.maximum(np.median(np.abs(null)), box_sums(np.abs(null), 9) / 81)
    is_real = (np.abs(cells - coarse) > 5 * lumps + noise) | (cell_sums(weights) > CELL)
    share = enlarged(dilated(is_real), CELL, smooth.shape)
    # Lumps only add light. More than there is would be a wall's, smeared over the dark beside it.
    under = np.minimum(enlarged(coarse, CELL, smooth.shape), smooth + np.float32(noise))
    return np.asarray(under + share * (smooth - under) - np.percentile(coarse, 1), np.float32)


def _lowest(frames: Floats, noise: float, displacement: int = 0) -> Floats:
    """Return the three images of `_lowest_mean`, with the frames that many pixels apart."""
    order = np.arange(len(frames))
    # No three of the first four are in line, or a wall along that line would pass for chance.
    shifts = displacement * np.c_[order % 4, (order // 4 + np.array([0, 2, 1, 3])[order % 4]) % 4]
    images = np.empty((3, *frames.shape[1:]), np.float32)
    _lowest_mean(frames, shifts - shifts.max(axis=0) // 2, noise, images)
    return images


def _correlation(early: Floats, late: Floats, noise: float) -> Array:
    """Return, by cell, how alike the details of two images are around it."""
    first, second = (np.tanh(_detail(each) / (6 * noise)) for each in (early, late))
    both, own, other = (
        box_sums(cell_sums(product), _TEXTURE_CELLS)
        for product in (first * second, first * first, second * second)
    )
    return np.asarray(both / np.sqrt(own * other + 1e-9))


def _smooth_part(image: Floats, noise: float) -> Floats:
    """Return the smooth surface under an image's details."""
    weights: Array = np.ones_like(image)
    for _ in range(3):
        surface = smooth_surface(cell_sums(image * weights), cell_sums(weights), image.shape)
        weights = (image < surface + np.float32(2 * noise)) / np.float32(16)
    return surface


def _texture_weights(steady: Floats, chance: Floats, correlation: Array, noise: float) -> Floats:
    """Return Wiener's weights where the detail is clearly more than chance, and zero elsewhere."""
    cap = np.float32(8 * noise)
    real, null = (
        box_sums(cell_sums(np.minimum(np.abs(each), cap)), _TEXTURE_CELLS)
        for each in (steady, chance)
    )
    ratio = real / (null + 0.05 * noise * (CELL * _TEXTURE_CELLS) ** 2)
    weights = np.where(
        (ratio > _TEXTURE_RATIO) & (correlation > _LEAST_CORRELATION),
        1 - 0.5 / np.maximum(ratio, 1) ** 4,
        0,
    )
    return enlarged(weights, CELL, steady.shape)


def _isolated(
    steady: Floats, chance: Floats, noise: float, is_plain: Flags, is_constant: Flags
) -> Flags:
    """Tell which pixels of the plain parts are brighter or darker than chance makes any."""
    found = np.zeros(steady.shape, bool)
    for sign in (1, -1):
        real, null = (
            np.sort(sign * each[among & (sign * each > _FEWEST_SIGMAS * noise)])
            for each, among in ((steady, is_plain & is_constant), (chance, is_plain))
        )
        expected = len(null) - np.searchsorted(null, real)
        counted = np.arange(len(real), 0, -1)
        # With none by chance above it, a single detail still has to clear the highest by half.
        is_clear = (expected + 2 <= _CHANCE_SHARE * counted) | (real > 1.5 * null.max(initial=0))
        if is_clear.any():
            found |= is_constant & (sign * steady >= real[is_clear.argmax()])
    # A detail's rim goes with its core.
    for _ in range(2):
        found |= dilated(found) & (steady > noise)
    return found


@kernel
def _lowest_mean(frames: Floats, shifts: Array, noise: float, images: Floats) -> None:
    """Find each pixel's lowest values that agree within noise and flicker.

    `images` get their mean, their variance and their number.
    """
    count, height, width = frames.shape
    lines = np.empty((count, width), np.float32)
    sums = np.empty(width, np.float32)
    sigma, zero = f32(noise), f32(0)
    for y in range(height):
        mean, spread, counts = images[0, y], images[1, y], images[2, y]
        mean[:] = np.inf
        for k in range(count):
            source, line, by = (
                frames[k, (y + shifts[k, 1]) % height],
                lines[k],
                shifts[k, 0] % width,
            )
            line[: width - by], line[width - by :] = source[by:], source[:by]
            for x in range(width):
                mean[x] = min(mean[x], line[x])
        for reach in (4.0, 2.5, 2.5):
            sums[:], counts[:], spread[:] = 0, 0, 0
            for k in range(count):
                line = lines[k]
                for x in range(width):
                    gap = line[x] - mean[x]
                    is_low = gap <= f32(reach) * (sigma + f32(0.08) * abs(mean[x]))
                    sums[x] += gap if is_low else zero
                    spread[x] += gap * gap if is_low else zero
                    counts[x] += f32(1) if is_low else zero
            for x in range(width):
                mean[x] += sums[x] / max(counts[x], f32(1))
                spread[x] /= max(counts[x] - f32(1), f32(1))
