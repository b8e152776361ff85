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

from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.core.jit import f32, kernel
from tomogui.core.lanes import load, spread, store
from tomogui.core.neighbours import in_parts
from tomogui.velocity.nodes import VectorGrid

_DIFFUSION = 0.6  # cells: the standard deviation by which the viscous forecast is blurred
_PAD = 2


@dataclass(frozen=True, eq=False)
class Spline:
    """Cubic B-splines through values on a lattice, which stay constant beyond it."""

    lattice: VectorGrid
    coefficients: Floats
    """`[z, y, x, 4]`, padded."""

    @classmethod
    def through(cls, lattice: VectorGrid, values: Floats) -> "Spline":
        """Interpolate up to four components."""
        extended = np.pad(values, [(0, 0)] + [(_PAD, _PAD)] * 3, "reflect", reflect_type="odd")
        # Along x the recursion would not vectorise, and a product with its matrix is quicker.
        matrix = np.eye(extended.shape[3], dtype=np.float32)
        _prefilter(matrix[None])
        along_x = (extended.reshape(-1, len(matrix)) @ matrix.T).reshape(extended.shape)
        padded = np.zeros((*np.add(lattice.shape, 2 * _PAD), 4), np.float32)
        padded[..., : len(values)] = np.moveaxis(along_x, 0, -1)
        _prefilter(padded.reshape(1, len(padded), -1))
        _prefilter(padded.reshape(*padded.shape[:2], -1))
        return cls(lattice, padded)

    def at(self, places: Doubles) -> Floats:
        """Return (N, 4) values."""
        return self.in_cells((places - self.lattice.first) / self.lattice.spacing)

    def in_cells(self, cells: Array) -> Floats:
        """The same, at (N, 3) places that are counted in nodes from the first."""
        cells, values = (
            np.ascontiguousarray(cells, np.float32),
            np.empty((len(cells), 4), np.float32),
        )
        in_parts(
            lambda part: _interpolate(self.coefficients, cells[part], values[part]), len(cells)
        )
        return values


def weighted_sum(splines: list[Spline], weights: Doubles) -> list[Spline]:
    """Return the sum, as one spline for each lattice."""
    sums: dict[VectorGrid, Floats] = {}
    for spline, weight in zip(splines, weights.astype(np.float32), strict=True):
        if weight:
            sums[spline.lattice] = sums.get(spline.lattice, 0) + weight * spline.coefficients
    return [Spline(*each) for each in sums.items()]


@kernel
def _prefilter(lines: Floats) -> None:
    """Turn values into coefficients along the middle axis, by a recursion each way."""
    pole, count = f32(np.sqrt(3.0) - 2), lines.shape[1]
    for block in lines:
        for j in range(block.shape[1]):
            block[0, j] /= f32(1) - pole
        for i in range(1, count):
            row, last = block[i], block[i - 1]
            for j in range(len(row)):
                row[j] += pole * last[j]
        for j in range(block.shape[1]):
            block[count - 1, j] *= f32(6) * pole / (pole - f32(1))
        for i in range(count - 2, -1, -1):
            row, last = block[i], block[i + 1]
            for j in range(len(row)):
                row[j] = pole * (last[j] - f32(6) * row[j])


@kernel
def _interpolate(coefficients: Floats, cells: Floats, values: Floats) -> None:
    _, ny, nx, _ = coefficients.shape
    weights, sums = np.empty((3, 4), np.float32), np.empty(16, np.float32)
    first = np.empty(3, np.int64)
    for n in range(len(cells)):
        for axis in range(3):
            at = min(max(cells[n, axis], f32(0)), f32(coefficients.shape[2 - axis] - 2 * _PAD - 1))
            first[axis] = int(at) + _PAD - 1
            t = at - f32(int(at))
            s = f32(1) - t
            weights[axis, 0], weights[axis, 3] = s * s * s / f32(6), t * t * t / f32(6)
            weights[axis, 1] = f32(2 / 3) - t * t * (f32(1) - t / f32(2))
            weights[axis, 2] = f32(2 / 3) - s * s * (f32(1) - s / f32(2))
        left, right = spread(f32(0)), spread(f32(0))
        for k in range(4):
            for j in range(4):
                start = 4 * (((first[2] + k) * ny + first[1] + j) * nx + first[0])
                weight = weights[2, k] * weights[1, j]
                left = left + load(coefficients, start) * weight
                right = right + load(coefficients, start + 8) * weight
        store(sums, 0, left)
        store(sums, 8, right)
        for c in range(4):
            near = weights[0, 0] * sums[c] + weights[0, 1] * sums[4 + c]
            values[n, c] = near + weights[0, 2] * sums[8 + c] + weights[0, 3] * sums[12 + c]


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
            z, y, x = ndimage.distance_transform_edt(
                is_missing, return_distances=False, return_indices=True
            )
            velocity = np.nan_to_num(velocity[:, z, y, x])
        is_known = is_known.reshape(lattice.shape)
        gradient = np.array([_gradient(part, lattice) for part in velocity])
        source = np.einsum("ij...,ji...->...", gradient, gradient) * is_known
        return cls(lattice, velocity, is_known, gradient, _poisson(-source, lattice))

    @cached_property
    def pressure_gradient(self) -> Floats:
        """The gradient of `pressure`."""
        return _gradient(self.pressure, self.lattice)

    def laplacian(self) -> Floats:
        """Return that of the velocity."""
        return np.array([_divergence(part, self.lattice) for part in self.gradient])

    def forecasts(self, step: float, drift: Doubles) -> list[Spline]:
        """Return the three forecasts for a time `step` later."""
        lattice, half = self.lattice, np.float32(step / 2)
        cells = np.indices(lattice.shape, np.float32)[::-1].reshape(3, -1).T.copy()
        flying = self.velocity - half * self.pressure_gradient
        spline, rate = Spline.through(lattice, flying), np.float32(step / lattice.spacing)
        arrived = flying.reshape(3, -1).T
        for _ in range(3):
            arrived = spline.in_cells(cells - rate * arrived)[:, :3]
        euler = np.ascontiguousarray(arrived.T).reshape(flying.shape)
        euler -= _gradient(_poisson(_divergence(euler, lattice) * self.is_known, lattice), lattice)
        viscous = ndimage.gaussian_filter(euler, (0, *[_DIFFUSION] * 3), mode="nearest", radius=1)
        drifted = replace(lattice, first=lattice.first + step * drift)
        frozen = Spline.through(drifted, self.velocity)
        return [Spline.through(lattice, euler), Spline.through(lattice, viscous), frozen]

    def drift_equations(self, before: "Snapshot", step: float) -> Doubles:
        """Return [A | b] of A c = b, for the drift c that explains the change since `before`."""
        some = np.s_[..., ::2, ::2, ::2]
        is_known = (self.is_known & before.is_known)[some]
        slopes = (self.gradient[some] + before.gradient[some])[..., is_known] / 2
        change = (before.velocity[some] - self.velocity[some])[:, None, is_known] / step
        columns = np.concatenate([slopes, change], axis=1).astype(np.float64)
        return np.asarray((columns[:, :3] @ columns.mT).sum(axis=0))


def _derivative(values: Floats, axis: int, lattice: VectorGrid) -> Floats:
    """Differentiate along x, y or z, to fourth order inside and to second at the faces."""
    values = np.moveaxis(values, 2 - axis, 0)
    slope = np.empty_like(values)
    slope[2:-2] = (values[3:-1] - values[1:-3]) * 8 - (values[4:] - values[:-4])
    slope[:2] = 12 * np.gradient(values[:3], axis=0, edge_order=2)[:2]
    slope[-2:] = 12 * np.gradient(values[-3:], axis=0, edge_order=2)[1:]
    slope *= np.float32(1 / (12 * lattice.spacing))
    return np.moveaxis(slope, 0, 2 - axis)


def _gradient(values: Floats, lattice: VectorGrid) -> Floats:
    return np.array([_derivative(values, axis, lattice) for axis in range(3)])


def _divergence(vectors: Floats, lattice: VectorGrid) -> Floats:
    x, y, z = (_derivative(part, axis, lattice) for axis, part in enumerate(vectors))
    return np.asarray(x + y + z)


def _poisson(source: Floats, lattice: VectorGrid) -> Floats:
    """Return p with ∇²p = `source`, which vanishes half a node beyond the lattice."""
    z, y, x = (
        np.square(np.pi * np.arange(1, count + 1, dtype=np.float32) / (count * lattice.spacing))
        for count in lattice.shape
    )
    squares = z[:, None, None] + y[:, None] + x
    return np.asarray(fft.idstn(fft.dstn(source) / -squares), np.float32)
