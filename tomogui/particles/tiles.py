"""The tiles of an image that spots reach. A step skips the rest, so a large sensor costs little."""

import numpy as np

from tomogui.core.arrays import Flags, Floats
from tomogui.core.jit import inline, kernel

_ROWS, _COLUMNS = 16, 64
_REACH = 15  # pixels: half of the widest window, and what sharpening reads beside it


def tiles_of(pixels: Floats, shape: tuple[int, ...]) -> Flags:
    """Return `[camera, row, column]`: the tiles near spots, whose first fields are their pixel."""
    cameras, height, width = shape
    tiles = np.zeros((cameras, -(-height // _ROWS), -(-width // _COLUMNS)), np.bool_)
    if pixels.shape[1] > tiles[0].size:  # Next to none would be left out.
        return ~tiles
    _mark(pixels, tiles)
    return tiles


@kernel
def _mark(pixels: Floats, tiles: Flags) -> None:
    _, rows, columns = tiles.shape
    for camera in range(len(pixels)):
        for n in range(pixels.shape[1]):
            x, y = pixels[camera, n, 0], pixels[camera, n, 1]
            if 0 <= x < columns * _COLUMNS and 0 <= y < rows * _ROWS:
                top, left = max(int(y) - _REACH, 0) // _ROWS, max(int(x) - _REACH, 0) // _COLUMNS
                for row in range(top, min((int(y) + _REACH) // _ROWS + 1, rows)):
                    for column in range(left, min((int(x) + _REACH) // _COLUMNS + 1, columns)):
                        tiles[camera, row, column] = True


@inline
def next_run(tiles: Flags, y: int, x: int, width: int) -> tuple[int, int]:
    """Return the first pixel and the stop of a row's next run of tiles, from `x` on, or no run."""
    row, first, count = y // _ROWS, -(-x // _COLUMNS), tiles.shape[1]
    while first < count and not tiles[row, first]:
        first += 1
    stop = first
    while stop < count and tiles[row, stop]:
        stop += 1
    return first * _COLUMNS, min(stop * _COLUMNS, width)
