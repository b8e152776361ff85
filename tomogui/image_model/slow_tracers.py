"""Which of the steady detail is not stray light, but may be tracers that hardly leave their place.

A spot that stands on plain ground is left in the images, however still it is: the fit of all
cameras decides whether it is a particle. Stray light is what no set of particles looks like: hot
pixels, long lines such as walls, and the speckle of a lit surface, which has no plain ground.
"""

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import f32, kernel
from tomogui.core.robust import robust_sigma
from tomogui.image_model.filters import box_sums, dilated
from tomogui.images.background import CELL, cell_sums, enlarged

SPOT, HOT_PIXEL = 1, 2

_FAINTEST = 4.0  # standard deviations
_SPOT_REACH = 5  # pixels within which a spot falls to half of its height on all sides
_AROUND = 7  # cells along the side of the square in which spots are counted
_FEWEST_AT_REST = 4  # spots in that square, from which on clusters of them are expected too
_SPOTTED_SHARE = 0.25  # of the steady detail's area
_PASSING_SHARE = 0.03  # of the dark pixels, which noise alone never lights
_ROUGH = 0.13  # Speckle has over 0.2 of `_ground_roughness`, and 0.1 tracers to a pixel have 0.1.
_LINE_REACH, _LINE_DIRECTIONS = 12, 24
_LINE_LEVEL = 0.35  # of the height of the spots around


def classify_peaks(steady: Floats, noise: float) -> Array:
    """Return an image that is `SPOT` or `HOT_PIXEL` at such peaks, and zero elsewhere."""
    kinds = np.zeros(steady.shape, np.uint8)
    _classify_peaks(steady, _FAINTEST * noise, kinds)
    return kinds


def slow_tracers(
    frames: Floats, steady: Floats, smooth: Floats, kinds: Array, is_real: Flags, noise: float
) -> tuple[Flags, Flags]:
    """Tell which pixels of the steady detail to leave alone, and which may hide a tracer.

    The frames and the detail are less their `smooth` light. Detail `is_real` if it is not chance.
    """
    is_spot, level = kinds == SPOT, np.float32(2 * _FAINTEST * noise)
    resting = dilated(is_spot, 2) & (steady > level)
    some = frames[:: -(-len(frames) // 4)]
    is_dark = steady < level / 4
    passing = _around((some > level).mean(axis=0, dtype=np.float32) * is_dark)
    floor, roughness = _ground_roughness(steady + smooth, steady, noise)
    usual = np.median(floor)
    is_raised = floor > usual + 3 * robust_sigma(floor - usual) + 2 * noise
    # A dense crowd at rest has no plain ground either. But nothing passes it, nor is it raised.
    is_surface = (roughness > _ROUGH) & (is_raised | (passing > _PASSING_SHARE * _around(is_dark)))
    is_surface &= box_sums(np.pad(1.0 * is_surface, 1), 3)[1:-1, 1:-1] > 4
    on_surface = enlarged(is_surface, CELL, steady.shape) > 0.3
    is_spot &= ~on_surface & is_real
    count, resting = _around(is_spot), resting & ~on_surface
    is_seeded = (count >= _FEWEST_AT_REST) & (box_sums(1.0 * is_surface, _AROUND) < _AROUND**2 / 2)
    is_seeded &= _around(resting) >= _SPOTTED_SHARE * _around((steady > level) & ~on_surface)
    tracers = (
        dilated(is_spot, 3) | (enlarged(dilated(is_seeded), CELL, steady.shape) > 0.5) & ~on_surface
    )
    if not tracers.any():
        return tracers, tracers
    heights = is_seeded * _around(steady * is_spot) / np.maximum(count, 1)
    levels = enlarged(np.maximum(_LINE_LEVEL * heights, _FAINTEST * noise), CELL, steady.shape)
    tracers &= ~dilated(on_lines(steady > levels), 3) & (kinds != HOT_PIXEL)
    is_flow_slow = enlarged(dilated(is_seeded, 3), CELL, steady.shape) > 0.5
    return tracers, is_flow_slow & on_surface & ~tracers & (kinds != HOT_PIXEL)


def _ground_roughness(light: Floats, detail: Floats, noise: float) -> tuple[Array, Array]:
    """Return each cell's lowest light, and how its darkest detail spreads beside its brightest."""
    rows, columns = (-(-length // CELL) for length in light.shape)

    def ordered(image: Floats) -> Array:
        ends = (0, rows * CELL - len(image)), (0, columns * CELL - image.shape[1])
        cells = np.pad(image, ends, mode="symmetric").reshape(rows, CELL, columns, CELL)
        return np.sort(cells.swapaxes(1, 2).reshape(rows, columns, -1), axis=2)

    ranks = np.moveaxis(ordered(detail)[..., [3, 19, 60]], 2, 0)  # 5%, 30% and 95%
    low, third, high = (box_sums(each, 3) / 9 for each in ranks)
    spread = np.where(third - low > 1.5 * noise, third - low, 0)
    return box_sums(ordered(light)[..., 6], 3) / 9, spread / (high - third + 1e-9)


def on_lines(is_lit: Flags) -> Flags:
    """Tell which pixels lie on a long, straight run of lit ones."""
    turns = np.pi * np.arange(_LINE_DIRECTIONS) / _LINE_DIRECTIONS
    along = np.arange(-_LINE_REACH, _LINE_REACH + 1)
    padded = np.pad(is_lit, _LINE_REACH)
    rows, columns = (np.outer(f(turns), along).round().astype(np.int64) for f in (np.sin, np.cos))
    found = np.zeros(padded.shape, bool)
    _mark_runs(padded.ravel(), rows * padded.shape[1] + columns, found.ravel())
    return found[_LINE_REACH:-_LINE_REACH, _LINE_REACH:-_LINE_REACH]


def _around(image: Array) -> Array:
    return box_sums(cell_sums(image.astype(np.float32)), _AROUND)


@kernel
def _mark_runs(is_lit: Flags, lines: Array, found: Flags) -> None:
    """Mark each of the `lines`, given as offsets, around any pixel where all of it is lit."""
    for at in range(len(is_lit)):
        for line in range(len(lines) if is_lit[at] else 0):
            length = 0
            while length < lines.shape[1] and is_lit[at + lines[line, length]]:
                length += 1
            for k in range(length if length == lines.shape[1] else 0):
                found[at + lines[line, k]] = True


@kernel
def _classify_peaks(image: Floats, level: float, kinds: Array) -> None:
    """Mark the peaks above `level` that have no flanks, and those whose upper half soon ends."""
    height, width = image.shape
    side = 2 * _SPOT_REACH + 1
    visited, queue = np.full(side * side, -1), np.empty(side * side, np.int64)
    for y in range(1, height - 1):
        for x in range(1, width - 1):
            top = image[y, x]
            if top <= level:
                continue
            is_peak = True
            for k in range(9):
                is_peak &= image[y + k // 3 - 1, x + k % 3 - 1] <= top
            if not is_peak:
                continue
            flanks = image[y - 1, x] + image[y + 1, x] + image[y, x - 1] + image[y, x + 1]
            if flanks < f32(0.4) * top:
                kinds[y, x] = HOT_PIXEL
                continue
            queue[0], waiting, ends = side * side // 2, 1, True
            visited[queue[0]] = y * width + x
            while waiting and ends:
                waiting -= 1
                row, column = divmod(queue[waiting], side)
                ends = 0 < row < side - 1 and 0 < column < side - 1
                for k in range(9 if ends else 0):
                    j, i = row + k // 3 - 1, column + k % 3 - 1
                    v, u = y + j - _SPOT_REACH, x + i - _SPOT_REACH
                    is_new = visited[j * side + i] != y * width + x
                    if is_new and 0 <= v < height and 0 <= u < width and 2 * image[v, u] > top:
                        visited[j * side + i], queue[waiting] = y * width + x, j * side + i
                        waiting += 1
            kinds[y, x] = SPOT if ends else 0
