"""The sum over all paths as a product of transfer matrices, with exact derivatives.

With D the lengths of a path in the voxels, and means taken over the light of one source and
detector, ∇ log I = −mean(D) and ∇²I / I = mean(D Dᵀ). A sweep from the sources and one from the
detectors give both. Every stage is rescaled, so that a thick medium does not underflow.
"""

from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jobs import Job, Step
from tomogui.optical import _sweeps
from tomogui.optical.model import OpticalModel, Steps, steps_of

_LARGEST_EXPONENT = 650.0


def downward_log_intensity(extinction: Doubles, model: OpticalModel) -> Job[Doubles]:
    """Return log I[source, detector] from top to bottom, in little memory; −inf where dark."""
    steps = steps_of(model)
    weights = _step_weights(extinction, steps)
    starts = beam_starts(extinction.shape[1])
    light, scales = _at_own_columns(weights[0], steps, starts), np.zeros(len(starts))
    spare = np.empty_like(light)
    for stage in range(1, len(weights)):
        _sweeps.advance(light, weights[stage], steps.turns, spare)
        light, spare = spare, light
        _sweeps.normalise(light, scales)
        yield Step("Tracing light", stage, len(extinction))
    return _leaving(light, scales, steps, starts)


def beam_starts(columns: int, beams: int | None = None) -> list[int]:
    """Return the first column of each source, if the columns are shared among so many."""
    count = min(beams or columns, columns)
    return [beam * columns // count for beam in range(count)]


class TransferLight:
    """The light that crosses one medium from top to bottom."""

    def __init__(self, extinction: Doubles, model: OpticalModel, beams: int | None = None) -> None:
        """With `beams`, neighbouring sources are joined into so many, and so are the detectors."""
        self._steps = steps = steps_of(model)
        self._rows, self._columns = extinction.shape
        self._weights = weights = _step_weights(extinction, steps)
        self._starts = starts = beam_starts(self._columns, beams)
        self._forward = light = np.empty((*weights.shape, len(starts)))
        self._scales = scales = np.zeros((len(weights), len(starts)))
        light[0] = _at_own_columns(weights[0], steps, starts)
        for stage in range(1, len(weights)):
            _sweeps.advance(light[stage - 1], weights[stage], steps.turns, light[stage])
            scales[stage] = scales[stage - 1]
            _sweeps.normalise(light[stage], scales[stage])
        self.log_intensity = _leaving(light[-1], scales[-1], steps, starts)

    def mean_lengths(self) -> Doubles:
        """Return mean(D) as [voxel, source and detector]."""
        out = np.zeros((self._rows, self._columns, *self.log_intensity.shape))
        steps = self._steps
        _sweeps.mean_lengths(self._forward, *self._backward, steps.pieces, steps.lengths, out)
        return out.reshape(self._rows * self._columns, -1)

    def mean_length_tiles(self, roots: Doubles, cut: float) -> Iterator[tuple[Array, Doubles]]:
        """Yield roots[source, detector] · mean(D) for a few sources and detectors at a time.

        Each tile is its rising voxels, and a row for each. Rows of a norm up to `cut` are left out.
        """
        (backward, factors), steps, side = self._backward, self._steps, _sweeps.TILE
        parts = [slice(first, first + side) for first in range(0, self._columns, side)]
        factors = np.pad(factors * roots, ((0, 0), (0, side), (0, side)))
        onward = [_tile_of(backward, part) for part in parts]
        voxels = np.empty(self._rows * self._columns, np.int64)
        rows = np.empty((len(voxels), side, side))
        for sources in parts:
            forward, forward_peaks = _tile_of(self._forward, sources)
            for detectors, (back, back_peaks) in zip(parts, onward, strict=True):
                own = np.ascontiguousarray(factors[:, sources, detectors])
                light = _sweeps.TileLight(forward, back, forward_peaks, back_peaks, own)
                if count := _sweeps.tile_rows(
                    light, steps.pieces, steps.lengths, cut, voxels, rows
                ):
                    yield voxels[:count].copy(), rows[:count].reshape(count, -1).copy()

    def first_moment(self, weights: Doubles) -> Doubles:
        """Return the sum of weights[source, detector] · mean(D)."""
        rows, columns, steps = self._rows, self._columns, self._steps
        flow = np.empty((steps.count, rows + 1, columns))
        for stage, returning in enumerate(self._returning(weights)):
            flow[:, stage] = np.vecdot(self._forward[stage], returning).T
        padded = np.zeros((rows + 2, columns + 2 * steps.reach))
        for (step, row, column), length in zip(steps.pieces.tolist(), steps.lengths, strict=True):
            padded[row : row + rows + 1, steps.reach + column :][:, :columns] += length * flow[step]
        return padded[1:-1, steps.reach : -steps.reach].ravel()

    def second_moment(self, weights: Doubles) -> Job[Doubles]:
        """Return the sum of weights[source, detector] · mean(D Dᵀ)."""
        columns, steps, stages = self._columns, self._steps, self._rows + 1
        states = columns * steps.count
        forward = self._forward.reshape(stages, states, columns)
        returning = np.reshape([*self._returning(weights)], (stages, states, columns))
        # A row of padding above and below takes the outer halves of the entry and the exit.
        half = np.zeros(((stages + 1) * columns,) * 2)
        # The transfer matrices are rescaled along with the brightest source's light.
        peaks = self._scales.max(axis=1)
        offsets = self._scales - peaks[:, None]
        rescaled = self._weights * np.exp(-np.diff(peaks, prepend=0.0))[:, None, None]
        for first in range(stages):
            # The transfer matrix from the steps of stage `first` to those of stage `last`.
            transfer = np.eye(states).reshape(columns, steps.count, states)
            spare, own = np.empty_like(transfer), half[:, first * columns : (first + 2) * columns]
            for last in range(first, stages):
                if last > first:
                    _sweeps.advance(transfer, rescaled[last], steps.turns, spare)
                    transfer, spare = spare, transfer
                gains = np.exp(np.minimum(offsets[first] - offsets[last], _LARGEST_EXPONENT))
                arrived = forward[first] * (gains / 2 if last == first else gains)
                np.matmul(returning[last], arrived.T, out=spare.reshape(states, states))
                block = own[last * columns : (last + 2) * columns]
                _sweeps.add_joint_lengths(transfer, spare, steps.pieces, steps.lengths, block)
            yield Step("Computing the Hessian")
        inner = half[columns:-columns, columns:-columns]
        moment: Doubles = inner + inner.T
        return moment

    @cached_property
    def _backward(self) -> tuple[Doubles, Doubles]:
        """What reaches each detector from each step, and the factors[stage, source, detector]
        that turn forward × backward into a share of the light."""
        light, scales = np.empty_like(self._forward), np.zeros_like(self._scales)
        light[-1] = _at_own_columns(np.ones_like(self._weights[0]), self._steps, self._starts)
        for stage in range(self._rows, 0, -1):
            _sweeps.retreat(light[stage], self._weights[stage], self._steps.turns, light[stage - 1])
            scales[stage - 1] = scales[stage]
            _sweeps.normalise(light[stage - 1], scales[stage - 1])
        totals = np.where(np.isfinite(self.log_intensity), self.log_intensity, np.inf)
        exponents = self._scales[:, :, None] + scales[:, None, :] - totals
        return light, np.exp(np.minimum(exponents, _LARGEST_EXPONENT))

    def _returning(self, weights: Doubles) -> Iterator[Doubles]:
        """Yield the detectors' weighted light at each step, by source, one stage at a time."""
        for light, factors in zip(*self._backward, strict=True):
            yield (light.reshape(-1, len(weights)) @ (factors * weights).T).reshape(light.shape)


def _tile_of(light: Doubles, beams: slice) -> tuple[Doubles, Doubles]:
    """Return some beams of the light, padded to a whole tile, and the brightest at each step."""
    own, tile = light[..., beams], np.zeros((*light.shape[:3], _sweeps.TILE))
    tile[..., : own.shape[-1]] = own
    return tile, reduce(np.maximum, np.moveaxis(tile, -1, 0))


def _step_weights(extinction: Doubles, steps: Steps) -> Doubles:
    """Return width × attenuation as [stage, column, step]; 0 where a step is not allowed."""
    rows, columns = extinction.shape
    reach = steps.reach
    padded = np.full((rows + 2, columns + 2 * reach), np.inf)
    padded[:, reach:-reach] = 0.0
    padded[1:-1, reach:-reach] = extinction
    depths = np.zeros((steps.count, rows + 1, columns))
    for (step, row, column), length in zip(steps.pieces.tolist(), steps.lengths, strict=True):
        depths[step] += length * padded[row : row + rows + 1, reach + column :][:, :columns]
    weights: Doubles = np.ascontiguousarray(np.exp(-depths).transpose(1, 2, 0)) * steps.widths
    weights[[0, -1]] *= np.arange(steps.count) == reach
    weights[0] /= steps.widths  # The entry follows no scattering.
    return weights


def _at_own_columns(weights: Doubles, steps: Steps, starts: list[int]) -> Doubles:
    """Return light in which each beam is on the straight steps of its own columns."""
    light = np.zeros((len(weights), steps.count, len(starts)))
    light[:, steps.reach] = np.add.reduceat(np.diag(weights[:, steps.reach]), starts, axis=1)
    return light


def _leaving(light: Doubles, scales: Doubles, steps: Steps, starts: list[int]) -> Doubles:
    with np.errstate(divide="ignore"):
        logs: Doubles = np.log(np.add.reduceat(light[:, steps.reach], starts).T) + scales[:, None]
    return logs
