"""Which of the steady detail is not stray light, but tracers too slow to leave their place.

To remove a tracer is worse than to keep a stuck particle. So a spot counts as stuck only if it does
not drift, few spots around it do, and other particles pass by. Elsewhere the flow is slow, and only
what no particle looks like is stray light: hot pixels, and long lines such as walls.
"""

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import f32, kernel
from tomogui.image_model.filters import box_sums, dilated
from tomogui.images.background import CELL, cell_sums, enlarged

SPOT, HOT_PIXEL = 1, 2

_FAINTEST = 4.0  # standard deviations
_SPOT_REACH = 5  # pixels within which a spot falls to half of its height on all sides
_DRIFT = 0.3  # pixels over the recording
_AROUND = 7  # cells along the side of the square in which the flow is judged
_DRIFTING_SHARE, _PASSING_SHARE, _FEWEST_AT_REST = 0.2, 0.5, 4
_SPOTTED_SHARE = 0.25
_LARGEST_AREA = 30  # of 81 pixels; more are lit around the speckle of a wall
_LINE_REACH, _LINE_DIRECTIONS = 12, 24
_LINE_LEVEL = 0.35  # of the height of the spots around


def classify_peaks(steady: Floats, noise: float) -> Array:
    """Return an image that is `SPOT` or `HOT_PIXEL` at such peaks, and zero elsewhere."""
    kinds = np.zeros(steady.shape, np.uint8)
    _classify_peaks(steady, _FAINTEST * noise, kinds)
    return kinds


def slow_tracers(frames: Floats, steady: Floats, kinds: Array, noise: float) -> Flags:
    """Tell which pixels of the steady detail to leave alone. All are less their smooth light."""
    is_spot = kinds == SPOT
    rows, columns = np.nonzero(is_spot)
    if not len(rows):
        return np.zeros(steady.shape, bool)
    drifting = np.zeros_like(is_spot)
    drifting[rows, columns] = drifts(frames, steady, rows, columns) > _DRIFT
    count = _around(is_spot)
    passing, resting = _passing_and_resting(frames, steady, dilated(is_spot, 2), noise)
    is_slow = _around(drifting) > 1 + _DRIFTING_SHARE * count
    is_slow |= (_around(passing) < _PASSING_SHARE * _around(resting)) & (count >= _FEWEST_AT_REST)
    if len(frames) < 3 or passing.sum() < 0.1 * resting.sum():
        is_slow[:], drifting = True, is_spot.copy()
    # The speckles of a wall are spots too, but a small part of its light.
    is_slow &= _around(resting) >= _SPOTTED_SHARE * _around(steady > 2 * _FAINTEST * noise)
    drifting[drifting] = _areas(steady, *np.nonzero(drifting)) <= _LARGEST_AREA
    tracers = dilated(drifting, 3) | (enlarged(dilated(is_slow), CELL, steady.shape) > 0.5)
    if not tracers.any():
        return tracers
    heights = _around(steady * is_spot) / np.maximum(count, 1)
    levels = enlarged(np.maximum(_LINE_LEVEL * heights, _FAINTEST * noise), CELL, steady.shape)
    return np.asarray(tracers & ~dilated(on_lines(steady > levels), 3) & (kinds != HOT_PIXEL))


def drifts(frames: Floats, steady: Floats, rows: Array, columns: Array) -> Array:
    """Return the pixels by which spots move over the frames, from the median of their steps."""
    offsets = np.arange(-2, 3)
    rows = np.clip(rows[:, None] + offsets, 0, len(steady) - 1)[..., None]
    columns = np.clip(columns[:, None] + offsets, 0, steady.shape[1] - 1)[:, None]
    weights = np.maximum(frames[:, rows, columns], 0)
    weights *= np.sqrt(np.maximum(steady[rows, columns], 0))
    sums = weights.sum(axis=(2, 3)) + 1e-30
    # Weighting by the root of the steady spot takes a third off each shift.
    centres = 1.5 * np.array([weights.sum(axis=2) @ offsets, weights.sum(axis=3) @ offsets]) / sums
    lag = max(1, len(frames) // 3)
    steps = (centres[:, lag:] - centres[:, :-lag]) / lag
    middle = np.median(steps, axis=1)
    # A particle that passes by pulls the centre to and fro, which is no drift.
    scatter = np.median(np.linalg.norm(steps - middle[:, None], axis=0), axis=0)
    speeds = np.linalg.norm(middle, axis=0)
    return np.asarray(speeds * (speeds > scatter) * (len(frames) - 1))


def on_lines(is_lit: Flags) -> Flags:
    """Tell which pixels lie on a long, straight run of lit ones."""
    turns = np.pi * np.arange(_LINE_DIRECTIONS) / _LINE_DIRECTIONS
    along = np.arange(-_LINE_REACH, _LINE_REACH + 1)
    padded = np.pad(is_lit, _LINE_REACH)
    rows, columns = (np.outer(f(turns), along).round().astype(np.int64) for f in (np.sin, np.cos))
    found = np.zeros(padded.shape, bool)
    _mark_runs(padded.ravel(), rows * padded.shape[1] + columns, found.ravel())
    return found[_LINE_REACH:-_LINE_REACH, _LINE_REACH:-_LINE_REACH]


def _areas(steady: Floats, rows: Array, columns: Array) -> Array:
    """Count the pixels around each peak that have a fifth of its height."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(steady, 4), (9, 9))[rows, columns]
    return np.asarray((windows > windows[:, 4:5, 4:5] / 5).sum(axis=(1, 2)))


def _around(image: Array) -> Array:
    return box_sums(cell_sums(image.astype(np.float32)), _AROUND)


def _passing_and_resting(
    frames: Floats, steady: Floats, near_spots: Flags, noise: float
) -> tuple[Array, Flags]:
    """Return how often each dark pixel is lit by a particle, and which the steady spots light."""
    level, some = np.float32(2 * _FAINTEST * noise), frames[:: -(-len(frames) // 4)]
    passing = (some > level).mean(axis=0, dtype=np.float32) * (steady < level / 4)
    return passing, near_spots & (steady > level)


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
