"""The last instant's velocity, carried on to the next on a lattice.

There are three forecasts, which left-out tracks then weigh: a step of Euler's equations; the same
with viscosity; and the pattern unchanged but for a drift, as in Taylor's hypothesis or a steady
flow. The step is Verlet's: half the pressure's impulse, a straight flight, and then the impulse
that removes the divergence. Vectors on the lattice are `[axis, z, y, x]`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from tomogui.core.arrays import Doubles, Flags, Floats
from tomogui.core.jit import kernel
from tomogui.velocity.incompressible.splines import Spline
from tomogui.velocity.nodes import VectorGrid

_DIFFUSION = 0.6  # cells: the standard deviation by which the viscous forecast is blurred


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A velocity on the lattice, with its gradient and the pressure that follows from it."""

    lattice: VectorGrid
    velocity: Floats
    is_known: Flags
    gradient: Floats
    """`[i, j]`: ∂uᵢ/∂xⱼ."""
    pressure: Floats
    """Solves Poisson's equation, and so lacks only a harmonic part."""

    @classmethod
    def of(cls, lattice: VectorGrid, vectors: Doubles, is_known: Flags) -> "Snapshot":
        """Take (N, 3) vectors at the nodes. Those that are NaN get their nearest neighbour's."""
        velocity = np.ascontiguousarray(vectors.T, np.float32).reshape(3, *lattice.shape)
        if (is_missing := np.isnan(velocity[0])).any():
            nearest = ndimage.distance_transform_edt(
                is_missing, return_distances=False, return_indices=True
            )
            flat, missing = velocity.reshape(3, -1), np.flatnonzero(is_missing)
            z, y, x = nearest.reshape(3, -1)[:, missing]
            flat[:, missing] = np.nan_to_num(velocity[:, z, y, x])
        is_known = is_known.reshape(lattice.shape)
        gradient = _gradient(velocity, lattice)
        source = np.einsum("ij...,ji...->...", gradient, gradient) * is_known
        return cls(lattice, velocity, is_known, gradient, _poisson(-source, lattice))

    @cached_property
    def pressure_gradient(self) -> Floats:
        """The gradient of `pressure`."""
        return _gradient(self.pressure, self.lattice)

    def laplacian(self) -> Floats:
        """Return that of the velocity."""
        return _divergence(self.gradient, self.lattice)

    def forecasts(self, step: float, drift: Doubles) -> list[Spline]:
        """Return the three forecasts for a time `step` later."""
        lattice, half = self.lattice, np.float32(step / 2)
        flying = self.velocity - half * self.pressure_gradient
        euler = Spline.through(lattice, flying).flown(flying, step)
        euler -= _gradient(_poisson(_divergence(euler, lattice) * self.is_known, lattice), lattice)
        viscous = _blurred(euler)
        drifted = replace(lattice, first=lattice.first + step * drift)
        frozen = Spline.through(drifted, self.velocity)
        return [Spline.through(lattice, euler), Spline.through(lattice, viscous), frozen]

    def drift_equations(self, before: "Snapshot", step: float) -> Doubles:
        """Return [A | b] of A c = b, for the drift c that explains the change since `before`."""
        is_used, some = np.zeros_like(self.is_known), np.s_[::2, ::2, ::2]
        is_used[some] = self.is_known[some] & before.is_known[some]
        nodes = np.flatnonzero(is_used)

        def taken(values: Floats) -> Floats:
            return values.reshape(3, -1, is_used.size).take(nodes, axis=2)

        slopes = (taken(self.gradient) + taken(before.gradient)) / 2
        change = (taken(before.velocity) - taken(self.velocity)) / step
        columns = np.concatenate([slopes, change], axis=1).astype(np.float64)
        return np.asarray((columns[:, :3] @ columns.mT).sum(axis=0))


def _stencil(inner: list[float], faces: list[list[float]], parity: int) -> Floats:
    """Return five weights for each of: the first two nodes, the inner ones, and the last two."""
    ends = [[*row, 0, 0] for row in faces]
    return np.array([*ends, inner, *(parity * np.array(ends)[::-1, ::-1])], np.float32)


_SLOPE = _stencil([1, -8, 0, 8, -1], [[-18, 24, -6], [-6, 0, 6]], -1) / 12
"""Of fourth order inside, and of second at the faces."""
_SIDE = 1 / (2 + np.exp(0.5 / _DIFFUSION**2))
_BLUR = _stencil(
    [0, _SIDE, 1 - 2 * _SIDE, _SIDE, 0], [[1 - _SIDE, _SIDE, 0], [_SIDE, 1 - 2 * _SIDE, _SIDE]], 1
)


@kernel
def _add_stencil(values: Floats, stencil: Floats, axis: int, sums: Floats) -> None:
    """Add a `_stencil` along x, y or z of `[z, y, x]` values."""
    count = values.shape[2 - axis]
    step = 1 if axis == 0 else values.shape[2] * (1 if axis == 1 else values.shape[1])
    lines, out = values.reshape(-1, count * step), sums.reshape(-1, count * step)
    for line in range(len(lines)):
        for part in range(5):
            # The inner nodes of a line are one run in memory, whatever the axis.
            target = (part if part < 3 else count - 5 + part) * step
            source = 0 if part < 3 else (count - 5) * step
            a, b, c = stencil[part, 0], stencil[part, 1], stencil[part, 2]
            d, e, s = stencil[part, 3], stencil[part, 4], np.uint64(step)
            for j in range(step * (count - 4 if part == 2 else 1)):
                at = np.uint64(source + j)
                total = a * lines[line, at] + b * lines[line, at + s] + c * lines[line, at + s + s]
                total += d * lines[line, at + s + s + s] + e * lines[line, at + s + s + s + s]
                out[line, np.uint64(target + j)] += total


def _gradient(values: Floats, lattice: VectorGrid) -> Floats:
    """Return `[…, axis, z, y, x]`."""
    slopes = np.zeros((*values.shape[:-3], 3, *lattice.shape), np.float32)
    stencil = (_SLOPE / lattice.spacing).astype(np.float32)
    for *own, axis in np.ndindex(slopes.shape[:-3]):
        _add_stencil(values[*own], stencil, axis, slopes[*own, axis])
    return slopes


def _divergence(vectors: Floats, lattice: VectorGrid) -> Floats:
    sums = np.zeros((*vectors.shape[:-4], *lattice.shape), np.float32)
    stencil = (_SLOPE / lattice.spacing).astype(np.float32)
    for *own, axis in np.ndindex(vectors.shape[:-3]):
        _add_stencil(vectors[*own, axis], stencil, axis, sums[*own])
    return sums


def _blurred(vectors: Floats) -> Floats:
    for axis in range(3):
        vectors, sharp = np.zeros_like(vectors), vectors
        for part, sums in zip(sharp, vectors, strict=True):
            _add_stencil(part, _BLUR, axis, sums)
    return vectors


def _poisson(source: Floats, lattice: VectorGrid) -> Floats:
    """Return p with ∇²p = `source`, which vanishes half a node beyond the lattice."""
    z, y, x = (
        np.square(np.pi * np.arange(1, count + 1, dtype=np.float32) / (count * lattice.spacing))
        for count in lattice.shape
    )
    squares = z[:, None, None] + y[:, None] + x
    return np.asarray(fft.idstn(fft.dstn(source) / -squares), np.float32)
