"""Kernels of the transfer-matrix form.

Stage k holds the steps from row k − 1 to row k; stage 0 is the entry and the last is the exit.
Light is indexed [column where the step starts, step, source or detector].
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import inline, kernel

TILE = 8
"""The sources, and the detectors, of one tile of the Jacobian."""


class TileLight(NamedTuple):
    """The light of `TILE` sources and detectors, padded with zeros where there are fewer."""

    forward: Doubles
    backward: Doubles
    forward_peaks: Doubles
    """[stage, column, step]: the most of `forward` among the sources."""
    backward_peaks: Doubles
    factors: Doubles
    """[stage, source, detector], which turn forward × backward into a weighted share."""


@inline
def _arriving(
    light: Doubles, turns: Doubles, column: int, step: int, before: int, last: int
) -> tuple[float, Doubles]:
    """Return the turn from step `before` into `step`, 0 past `last`, and the light on it."""
    turn = turns[before, step] if before <= last else 0.0
    before = min(before, last)
    return turn, light[column + len(turns) // 2 - before, before]


@kernel
def advance(light: Doubles, weights: Doubles, turns: Doubles, out: Doubles) -> None:
    """Scatter the light of one stage into the steps of the next, which have `weights`."""
    columns, steps, beams = light.shape
    reach = steps // 2
    for column in range(columns):
        for step in range(steps):
            target, weight = out[column, step], weights[column, step]
            for beam in range(beams):
                target[beam] = 0.0
            if weight == 0.0:
                continue
            # The steps that end in this column, four at a time: the stores are what costs.
            last = min(steps - 1, column + reach)
            for first in range(max(0, column + reach - columns + 1), last + 1, 4):
                a, at_a = _arriving(light, turns, column, step, first, last)
                b, at_b = _arriving(light, turns, column, step, first + 1, last)
                c, at_c = _arriving(light, turns, column, step, first + 2, last)
                d, at_d = _arriving(light, turns, column, step, first + 3, last)
                for beam in range(beams):
                    target[beam] += weight * (
                        a * at_a[beam] + b * at_b[beam] + c * at_c[beam] + d * at_d[beam]
                    )


@kernel
def retreat(light: Doubles, weights: Doubles, turns: Doubles, out: Doubles) -> None:
    """Carry what reaches the detectors back over a stage that has `weights`."""
    columns, steps, beams = light.shape
    reach = steps // 2
    for column in range(columns):
        for step in range(steps):
            target = out[column, step]
            for beam in range(beams):
                target[beam] = 0.0
            end = column + step - reach
            if 0 <= end < columns:
                for after in range(steps):
                    factor = weights[end, after] * turns[step, after]
                    source = light[end, after]
                    for beam in range(beams):
                        target[beam] += factor * source[beam]


@kernel
def normalise(light: Doubles, log_scales: Doubles) -> None:
    """Scale each beam to a sum of 1, and add the logarithm of its sum to `log_scales`."""
    columns, steps, beams = light.shape
    sums = np.full(beams, 1e-300)
    for column in range(columns):
        for step in range(steps):
            for beam in range(beams):
                sums[beam] += light[column, step, beam]
    for beam in range(beams):
        log_scales[beam] += np.log(sums[beam])
        sums[beam] = 1.0 / sums[beam]
    for column in range(columns):
        for step in range(steps):
            for beam in range(beams):
                light[column, step, beam] *= sums[beam]


@kernel
def mean_lengths(
    forward: Doubles,
    backward: Doubles,
    factors: Doubles,
    pieces: Array,
    lengths: Doubles,
    out: Doubles,
) -> None:
    """Add to out[row, column, source, detector] the mean length of that light in that voxel."""
    rows, columns, beams = out.shape[:3]
    for row in range(rows):
        for column in range(columns):
            for piece in range(len(pieces)):
                step = pieces[piece, 0]
                stage = row + 1 - pieces[piece, 1]
                start = column - pieces[piece, 2]
                if not 0 <= start < columns:
                    continue
                onward = backward[stage, start, step]
                for source in range(beams):
                    arrived = lengths[piece] * forward[stage, start, step, source]
                    if arrived != 0.0:
                        target, factor = out[row, column, source], factors[stage, source]
                        for detector in range(beams):
                            target[detector] += arrived * onward[detector] * factor[detector]


@kernel
def tile_rows(
    light: TileLight, pieces: Array, lengths: Doubles, cut: float, voxels: Array, out: Doubles
) -> int:
    """List the voxels whose weighted mean lengths have a norm above `cut`, and those lengths as
    out[listed voxel, source, detector]. Return their number."""
    stages, columns = light.forward.shape[:2]
    count, sums = 0, np.empty((2, TILE, TILE))
    for row in range(stages - 1):
        peaks = light.factors[row + 1].max(), light.factors[row].max()
        for column in range(columns):
            is_lit = False
            for piece in range(len(pieces)):
                step, side, start = pieces[piece, 0], pieces[piece, 1], column - pieces[piece, 2]
                if not 0 <= start < columns:
                    continue
                at = (row + 1 - side, start, step)
                bound = light.forward_peaks[at] * light.backward_peaks[at] * peaks[side]
                if lengths[piece] * bound * TILE <= cut / 4:
                    continue
                if not is_lit:
                    is_lit = True
                    sums[:] = 0.0
                arrived, onward = light.forward[at], light.backward[at]
                for source in range(TILE):
                    share = lengths[piece] * arrived[source]
                    for detector in range(TILE):
                        sums[side, source, detector] += share * onward[detector]
            if is_lit:
                square = 0.0
                for source in range(TILE):
                    for detector in range(TILE):
                        value = sums[0, source, detector] * light.factors[row + 1, source, detector]
                        value += sums[1, source, detector] * light.factors[row, source, detector]
                        out[count, source, detector] = value
                        square += value * value
                voxels[count] = row * columns + column
                count += square > cut * cut
    return count


@kernel
def add_joint_lengths(
    transfer: Doubles, coupling: Doubles, pieces: Array, lengths: Doubles, out: Doubles
) -> None:
    """Add to out[voxel of a later stage, voxel of an earlier one] the light that takes a step in
    both, transfer × coupling, times its lengths in the two voxels. Each stage has two rows."""
    columns, steps, states = transfer.shape
    by_earlier = np.empty(states)
    for row in range(2):
        for column in range(columns):
            by_earlier.fill(0.0)
            for piece in range(len(pieces)):
                start = column - pieces[piece, 2]
                if pieces[piece, 1] == row and 0 <= start < columns:
                    one, other = (
                        transfer[start, pieces[piece, 0]],
                        coupling[start, pieces[piece, 0]],
                    )
                    length = lengths[piece]
                    for state in range(states):
                        by_earlier[state] += length * one[state] * other[state]
            target = out[row * columns + column]
            for piece in range(len(pieces)):
                step, shift, length = pieces[piece, 0], pieces[piece, 2], lengths[piece]
                offset = pieces[piece, 1] * columns + shift
                for start in range(max(0, -shift), min(columns, columns - shift)):
                    value = by_earlier[np.uint64(start * steps + step)]
                    target[np.uint64(offset + start)] += length * value
