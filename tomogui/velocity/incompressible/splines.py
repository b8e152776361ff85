"""Cubic B-splines through values on a lattice, with four components side by side."""

from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import f32, inline, kernel
from tomogui.core.lanes import load, store
from tomogui.core.neighbours import in_parts
from tomogui.velocity.nodes import VectorGrid

_PAD = 2
_POLE = np.float32(np.sqrt(3.0) - 2)
_BATCH = 64  # places whose weights are worked out together
_FLIGHT_TURNS = 3


@dataclass(frozen=True, eq=False)
class Spline:
    """It stays constant beyond the lattice."""

    lattice: VectorGrid
    coefficients: Floats
    """`[z, y, x, 4]`, padded."""

    @classmethod
    def through(cls, lattice: VectorGrid, values: Floats) -> "Spline":
        """Interpolate up to four components, `[component, z, y, x]`."""
        padded = np.empty((*np.add(lattice.shape, 2 * _PAD), 4), np.float32)
        _prefilter(np.ascontiguousarray(values, np.float32), padded)
        return cls(lattice, padded)

    def at(self, places: Doubles) -> Doubles:
        """Return (N, 4) values."""
        values = np.zeros((len(places), 4))
        self.add_at(places, values)
        return values

    def add_at(self, places: Doubles, sums: Doubles) -> None:
        """Add the first components to (N, C) sums."""
        frame, places = (self.lattice.first, self.lattice.spacing), np.ascontiguousarray(places)
        in_parts(
            lambda part: _add_values(self.coefficients, *frame, places[part], sums[part]), len(sums)
        )

    def flown(self, velocity: Floats, step: float) -> Floats:
        """Return what arrives at the nodes if this `velocity` flies straight for a time `step`."""
        arrived, rate = velocity.copy(), f32(step / self.lattice.spacing)
        layers = np.arange(arrived.shape[1])
        in_parts(lambda part: _fly(self.coefficients, rate, layers[part], arrived), len(layers))
        return arrived


def weighted_sum(splines: list[Spline], weights: Doubles) -> list[Spline]:
    """Return the sum, as one spline for each lattice."""
    sums: dict[VectorGrid, Floats] = {}
    for spline, weight in zip(splines, weights.astype(np.float32), strict=True):
        if weight:
            sums[spline.lattice] = sums.get(spline.lattice, 0) + weight * spline.coefficients
    return [Spline(*each) for each in sums.items()]


@kernel
def _prefilter(values: Floats, padded: Floats) -> None:
    """Turn values into coefficients, along one axis after another."""
    count, nz, ny, nx = values.shape
    # Turned so that x is the slow axis, each recursion runs on a whole column at once.
    turned = np.zeros((nx + 2 * _PAD, ny, 4), np.float32)
    for z in range(nz):
        for c in range(count):
            for y in range(ny):
                for x in range(nx):
                    turned[x + _PAD, y, c] = values[c, z, y, x]
        _filter_rows(turned.reshape(len(turned), -1))
        layer = padded[z + _PAD]
        for y in range(ny):
            for x in range(len(turned)):
                for c in range(4):
                    layer[y + _PAD, x, c] = turned[x, y, c]
        _filter_rows(layer.reshape(len(layer), -1))
    _filter_rows(padded.reshape(len(padded), -1))


@inline
def _filter_rows(rows: Floats) -> None:
    """Fill the padding by point reflection, and run the recursion each way down the rows."""
    count, width = rows.shape
    for k in range(1, _PAD + 1):
        for edge, side in ((_PAD, -1), (count - 1 - _PAD, 1)):
            row, middle, image = rows[edge + side * k], rows[edge], rows[edge - side * k]
            for j in range(width):
                row[j] = f32(2) * middle[j] - image[j]
    for j in range(width):
        rows[0, j] /= f32(1) - _POLE
    for i in range(1, count):
        row, last = rows[i], rows[i - 1]
        for j in range(width):
            row[j] += _POLE * last[j]
    for j in range(width):
        rows[count - 1, j] *= f32(6) * _POLE / (_POLE - f32(1))
    for i in range(count - 2, -1, -1):
        row, last = rows[i], rows[i + 1]
        for j in range(width):
            row[j] = _POLE * (last[j] - f32(6) * row[j])


@inline
def _interpolate(
    coefficients: Floats, cells: Floats, count: int, weights: Floats, starts: Array, sums: Floats
) -> None:
    """Take `[axis, n]` places, in nodes from the first. `_value` then gives the components."""
    _, ny, nx, _ = coefficients.shape
    for n in range(count):
        starts[n] = 0
    for axis in range(3):
        last = f32(coefficients.shape[2 - axis] - 2 * _PAD - 1)
        stride, own = 4 * (1 if axis == 0 else nx if axis == 1 else nx * ny), weights[axis]
        for n in range(count):
            at = min(max(cells[axis, n], f32(0)), last)
            whole = np.int32(at)
            starts[n] += (whole + _PAD - 1) * stride
            t = at - f32(whole)
            s = f32(1) - t
            own[n], own[3 * _BATCH + n] = s * s * s * f32(1 / 6), t * t * t * f32(1 / 6)
            own[_BATCH + n] = f32(2 / 3) - t * t * (f32(1) - t * f32(0.5))
            own[2 * _BATCH + n] = f32(2 / 3) - s * s * (f32(1) - s * f32(0.5))
    row, layer = 4 * nx, 4 * nx * ny
    for n in range(count):
        y0, y1 = weights[1, n], weights[1, _BATCH + n]
        y2, y3 = weights[1, 2 * _BATCH + n], weights[1, 3 * _BATCH + n]
        for half in range(2):
            total = load(coefficients, 0) * 0
            for k in range(4):
                at = starts[n] + k * layer + 8 * half
                plane = load(coefficients, at) * y0 + load(coefficients, at + row) * y1
                plane = plane + load(coefficients, at + 2 * row) * y2
                plane = plane + load(coefficients, at + 3 * row) * y3
                total = total + plane * weights[2, k * _BATCH + n]
            store(sums, 16 * n + 8 * half, total)


@inline
def _value(weights: Floats, sums: Floats, n: int, c: int) -> float:
    near = weights[0, n] * sums[n, c] + weights[0, _BATCH + n] * sums[n, 4 + c]
    far = weights[0, 2 * _BATCH + n] * sums[n, 8 + c] + weights[0, 3 * _BATCH + n] * sums[n, 12 + c]
    return f32(near + far)


@inline
def _room() -> tuple[Floats, Floats, Array, Floats]:
    cells, weights = np.empty((3, _BATCH), np.float32), np.empty((3, 4 * _BATCH), np.float32)
    return cells, weights, np.empty(_BATCH, np.int64), np.empty((_BATCH, 16), np.float32)


@kernel
def _add_values(
    coefficients: Floats, origin: Doubles, spacing: float, places: Doubles, values: Doubles
) -> None:
    cells, weights, starts, sums = _room()
    for first in range(0, len(places), _BATCH):
        count, own, out = min(len(places) - first, _BATCH), places[first:], values[first:]
        for axis in range(3):
            for n in range(count):
                cells[axis, n] = (own[n, axis] - origin[axis]) * (1 / spacing)
        _interpolate(coefficients, cells, count, weights, starts, sums)
        for n in range(count):
            for c in range(values.shape[1]):
                out[n, c] += _value(weights, sums, n, c)


@kernel
def _fly(coefficients: Floats, rate: float, layers: Array, arrived: Floats) -> None:
    """Iterate v(x) = u(x − rate v(x)) at the nodes of some layers."""
    cells, weights, starts, sums = _room()
    for z in layers:
        for y in range(arrived.shape[2]):
            for first in range(0, arrived.shape[3], _BATCH):
                u, v, w = (
                    arrived[0, z, y, first:],
                    arrived[1, z, y, first:],
                    arrived[2, z, y, first:],
                )
                count = min(len(u), _BATCH)
                for _ in range(_FLIGHT_TURNS):
                    for n in range(count):
                        cells[0, n] = f32(first + n) - rate * u[n]
                        cells[1, n], cells[2, n] = f32(y) - rate * v[n], f32(z) - rate * w[n]
                    _interpolate(coefficients, cells, count, weights, starts, sums)
                    for n in range(count):
                        u[n], v[n] = _value(weights, sums, n, 0), _value(weights, sums, n, 1)
                        w[n] = _value(weights, sums, n, 2)
