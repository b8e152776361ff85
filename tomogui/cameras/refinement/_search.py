"""Kernels: the peaks of an image, and the peaks that lie near curves."""

import math

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.core.jit import inline, kernel
from tomogui.core.vertex import vertex

_BUCKET = 8.0  # pixels


@inline
def _vertex(before: float, at: float, after: float) -> float:
    """Return the offset of the top of the Gaussian through three samples."""
    return vertex(-math.log(max(before / at, 0.02)), -math.log(max(after / at, 0.02)))


@inline
def _centroid(light: Floats, x: float, y: float) -> tuple[float, float]:
    """Return the centre of a flat-topped spot."""
    for _ in range(8):
        total = sum_x = sum_y = 0.0
        for row in range(max(int(y) - 3, 0), min(int(y) + 5, light.shape[0])):
            for column in range(max(int(x) - 3, 0), min(int(x) + 5, light.shape[1])):
                window = math.exp(-((column - x) ** 2 + (row - y) ** 2) / 3.0)
                weight = window * max(light[row, column], 0.0)
                total += weight
                sum_x += weight * column
                sum_y += weight * row
        x, y = sum_x / total, sum_y / total
    return x, y


@kernel
def peaks_above(
    light: Floats, saturated: Flags, masked: Flags, floor: float, side: float, out: Doubles
) -> int:
    """Fill `out` with column, row and height of the maxima, after smoothing by [side, ·, side]."""
    height, width = light.shape
    middle = 1 - 2 * side
    smooth = np.zeros((height, width), np.float32)
    line = np.empty(width, np.float32)
    for y in range(1, height - 1):
        for x in range(width):
            line[x] = middle * light[y, x] + side * (light[y - 1, x] + light[y + 1, x])
        for x in range(1, width - 1):
            smooth[y, x] = middle * line[x] + side * (line[x - 1] + line[x + 1])
    count = 0
    for y in range(2, height - 2):
        for x in range(2, width - 2):
            top = smooth[y, x]
            if top <= floor:
                continue
            before = max(smooth[y - 1, x - 1], smooth[y - 1, x], smooth[y - 1, x + 1])
            after = max(smooth[y + 1, x - 1], smooth[y + 1, x], smooth[y + 1, x + 1])
            if top <= max(before, smooth[y, x - 1]) or top < max(after, smooth[y, x + 1]):
                continue
            if masked[y, x - 1] or masked[y, x + 1] or masked[y - 1, x] or masked[y + 1, x]:
                continue
            is_flat = saturated[y, x - 1] and saturated[y, x + 1]
            if is_flat and saturated[y - 1, x] and saturated[y + 1, x] and light[y, x] > 0:
                column, row = _centroid(light, float(x), float(y))
            else:
                column = x + _vertex(smooth[y, x - 1], top, smooth[y, x + 1])
                row = y + _vertex(smooth[y - 1, x], top, smooth[y + 1, x])
            if count < len(out):
                out[count, 0], out[count, 1], out[count, 2] = column, row, top
            count += 1
    return count


@kernel
def near_curves(curves: Doubles, peaks: Doubles, reach: float, pairs: Array, where: Floats) -> int:
    """Find the peaks within `reach` to either side of each (knots, 2) polyline in `curves`.

    Fills `pairs` with curve and peak, and `where` with the place along the curve (0 to 1) and the
    signed distance. Returns how many there are, which may be more than fit.
    """
    columns = rows = 1
    for n in range(len(peaks)):
        columns = max(columns, int(peaks[n, 0] / _BUCKET) + 1)
        rows = max(rows, int(peaks[n, 1] / _BUCKET) + 1)
    starts = np.zeros(rows * columns + 2, np.int64)
    for n in range(len(peaks)):
        starts[int(peaks[n, 1] / _BUCKET) * columns + int(peaks[n, 0] / _BUCKET) + 2] += 1
    for n in range(2, len(starts)):
        starts[n] += starts[n - 1]
    order = np.empty(len(peaks), np.int64)
    for n in range(len(peaks)):
        bucket = int(peaks[n, 1] / _BUCKET) * columns + int(peaks[n, 0] / _BUCKET) + 1
        order[starts[bucket]] = n
        starts[bucket] += 1

    count, pieces = 0, curves.shape[1] - 1
    for curve in range(len(curves)):
        for piece in range(pieces):
            x, y = curves[curve, piece, 0], curves[curve, piece, 1]
            dx, dy = curves[curve, piece + 1, 0] - x, curves[curve, piece + 1, 1] - y
            length = math.sqrt(dx * dx + dy * dy)
            if not 1e-6 < length < 1e6:
                continue
            wide, tall = reach * abs(dy) / length, reach * abs(dx) / length
            left = int(min(max((x + min(dx, 0.0) - wide) / _BUCKET, 0.0), columns))
            right = int(min(max((x + max(dx, 0.0) + wide) / _BUCKET + 1, 0.0), columns))
            top = int(min(max((y + min(dy, 0.0) - tall) / _BUCKET, 0.0), rows))
            bottom = int(min(max((y + max(dy, 0.0) + tall) / _BUCKET + 1, 0.0), rows))
            for row in range(top, bottom):
                for slot in range(starts[row * columns + left], starts[row * columns + right]):
                    n = order[slot]
                    along = ((peaks[n, 0] - x) * dx + (peaks[n, 1] - y) * dy) / length**2
                    across = ((peaks[n, 1] - y) * dx - (peaks[n, 0] - x) * dy) / length
                    if 0 <= along < 1 and abs(across) < reach:
                        if count < len(pairs):
                            pairs[count, 0], pairs[count, 1] = curve, n
                            where[count, 0], where[count, 1] = (piece + along) / pieces, across
                        count += 1
    return count
