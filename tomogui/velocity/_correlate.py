"""The cross-correlation of two sets of points in many interrogation windows.

The correlation of two sums of blobs is a blurred histogram of the differences between their
centres. That costs a few operations per nearby pair of points, and none per empty voxel.
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import inline, kernel
from tomogui.core.neighbours import BinnedPoints, Cells, cells_around, in_parts
from tomogui.core.vertex import vertex

# A lone pair of unit weight gives a peak of about this height.
_PAIR_HEIGHT = 3.4
# Bins around the peak that do not count as a second peak.
_PEAK_REACH = 2


class WeightedPoints(NamedTuple):
    """One frame's particles, sorted for searching."""

    cells: Cells
    weights: Doubles

    @classmethod
    def of(cls, cloud: BinnedPoints, weights: Doubles) -> "WeightedPoints":
        """Take the `weights` in the order that the points had before sorting."""
        return cls(cloud.cells, weights[cloud.order])


class Interrogation(NamedTuple):
    """The size of the interrogation windows, and the shifts that are tried in each."""

    window: float
    """The edge in voxels."""
    step: float
    """Voxels between two shifts."""
    reach: Array
    """The most steps along x, y and z."""


def correlate(
    first: WeightedPoints, second: WeightedPoints, centres: Doubles, interrogation: Interrogation
) -> tuple[Doubles, Doubles, Doubles]:
    """Return each window's shift, and the heights of its peak and second peak, in pairs.

    Only the first set is cut to the window, so no pair is lost and large shifts are not
    disfavoured.
    """
    window, step, reach = interrogation
    typed = Interrogation(float(window), float(step), np.asarray(reach, np.int64))
    peaks, centres = np.zeros((len(centres), 5)), np.ascontiguousarray(centres)
    in_parts(
        lambda part: _correlate(first, second, centres[part], typed, peaks[part]), len(centres)
    )
    return peaks[:, :3] * step, peaks[:, 3] / _PAIR_HEIGHT, peaks[:, 4] / _PAIR_HEIGHT


@kernel
def _correlate(
    first: WeightedPoints,
    second: WeightedPoints,
    centres: Doubles,
    interrogation: Interrogation,
    peaks: Doubles,
) -> None:
    points, starts = first.cells.points, first.cells.starts
    half, step, reach = interrogation.window / 2, interrogation.step, interrogation.reach
    # Two spare bins on each side keep the blur from wrapping around.
    nx, ny, nz = 2 * reach[0] + 5, 2 * reach[1] + 5, 2 * reach[2] + 5
    bins, spare = np.zeros(nx * ny * nz, np.float32), np.zeros(nx * ny * nz, np.float32)
    for n in range(len(centres)):
        cx, cy, cz = centres[n, 0], centres[n, 1], centres[n, 2]
        x0, x1, y0, y1, z0, z1 = cells_around(first.cells, (cx, cy, cz), (half, half, half))
        pairs = 0
        for z in range(z0, z1):
            for y in range(y0, y1):
                for i in range(starts[z, y, x0], starts[z, y, x1]):
                    px, py, pz = points[i, 0], points[i, 1], points[i, 2]
                    if max(abs(px - cx), abs(py - cy), abs(pz - cz)) < half:
                        pairs += _add_differences(
                            (px, py, pz), first.weights[i], second, step, (nx, ny, nz), bins
                        )
        if pairs:
            _find_peak(bins, spare, (nx, ny, nz), peaks, n)


@inline
def _add_differences(
    point: tuple[float, float, float],
    weight: float,
    others: WeightedPoints,
    step: float,
    counts: tuple[int, int, int],
    bins: Floats,
) -> int:
    """Add each difference from `point` to its eight nearest bins; return how many there are."""
    second, starts, weights = others.cells.points, others.cells.starts, others.weights
    nx, ny, nz = counts
    rx, ry, rz = nx // 2 - 2, ny // 2 - 2, nz // 2 - 2
    x0, x1, y0, y1, z0, z1 = cells_around(others.cells, point, (rx * step, ry * step, rz * step))
    pairs = 0
    for z in range(z0, z1):
        for y in range(y0, y1):
            for j in range(starts[z, y, x0], starts[z, y, x1]):
                dx = (second[j, 0] - point[0]) / step
                dy = (second[j, 1] - point[1]) / step
                dz = (second[j, 2] - point[2]) / step
                if (abs(dx) < rx) & (abs(dy) < ry) & (abs(dz) < rz):
                    pairs += 1
                    dx, dy, dz = dx + nx // 2, dy + ny // 2, dz + nz // 2
                    ix, iy, iz = int(dx), int(dy), int(dz)
                    for k in range(4):
                        share = weight * weights[j]
                        share *= dy - iy if k & 1 else 1 - (dy - iy)
                        share *= dz - iz if k & 2 else 1 - (dz - iz)
                        index = ((iz + k // 2) * ny + iy + k % 2) * nx + ix
                        bins[index] += share * (1 - (dx - ix))
                        bins[index + 1] += share * (dx - ix)
    return pairs


@inline
def _blur(source: Floats, target: Floats, stride: int) -> None:
    before, here, after, inner = source, source[stride:], source[2 * stride :], target[stride:]
    for k in range(len(after)):
        inner[k] = before[k] + here[k] + here[k] + after[k]


@inline
def _highest(values: Floats) -> int:
    # Floats that are not negative order as their bits do, and an integer maximum vectorises.
    bits = values.view(np.int32)
    top = np.int32(0)
    for k in range(len(bits)):
        top = max(top, bits[k])
    for k in range(len(bits)):
        if bits[k] == top:
            return k
    return 0


@inline
def _vertex(low: float, middle: float, high: float) -> float:
    """Return the centre of the Gaussian through three values."""
    floor = 1e-3 * middle
    return vertex(np.log(middle / max(low, floor)), np.log(middle / max(high, floor)))


@inline
def _find_peak(
    bins: Floats, blurred: Floats, counts: tuple[int, int, int], peaks: Doubles, n: int
) -> None:
    """Write row `n` of `peaks`, and leave both buffers zero."""
    nx, ny, nz = counts
    _blur(bins, blurred, 1)
    _blur(blurred, bins, nx)
    _blur(bins, blurred, nx * ny)
    total = np.float32(0)
    for k in range(len(bins)):
        total += bins[k]
        bins[k] = 0
    top = _highest(blurred)
    height = blurred[top]
    if height > 0:
        x, y, z = top % nx, top // nx % ny, top // (nx * ny)
        for axis, stride, index in ((0, 1, x), (1, nx, y), (2, nx * ny, z)):
            offset = _vertex(blurred[top - stride], height, blurred[top + stride])
            peaks[n, axis] = index - counts[axis] // 2 + offset
        for k in range(max(z - _PEAK_REACH, 0), min(z + _PEAK_REACH + 1, nz)):
            for j in range(max(y - _PEAK_REACH, 0), min(y + _PEAK_REACH + 1, ny)):
                for i in range(max(x - _PEAK_REACH, 0), min(x + _PEAK_REACH + 1, nx)):
                    blurred[(k * ny + j) * nx + i] = 0
        # Chance pairs raise the whole correlation to about its mean.
        mean = 4 * total / ((nx - 5) * (ny - 5) * (nz - 5))
        peaks[n, 3], peaks[n, 4] = height - mean, blurred[_highest(blurred)] - mean
    for k in range(len(blurred)):
        blurred[k] = 0
