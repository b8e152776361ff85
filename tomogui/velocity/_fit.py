"""Local quadratic regression of scattered vectors.

At each position it minimises Σ w_j (1 − r_j²/R²)² ‖q(x_j) − v_j‖² over the quadratics q, for the
samples within the radius R, and returns q at the position: moving least squares, or LOESS
(Cleveland and Devlin 1988). A plain mean flattens every extremum of a flow. A quadratic follows
it, so its bias is of fourth order in R.
"""

from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import inline, kernel
from tomogui.core.neighbours import BALL, BinnedPoints, Cells, cells_around, in_parts

_TERMS = 10
_VARIANCE, _GAP, _OVERHANG = 6, 7, 8
_HULL_STEPS = 12
_CENTRED = 0.04  # radii from the hull, within which the search may stop
_RIDGE = 1e-4
_WIDEST = 2.0  # times the radius that holds the neighbours at the typical density
_WIDENING = 1.25
_WIDEN_ABOVE = 0.6  # variance of the fit, relative to that of one vector


@dataclass(frozen=True, eq=False)
class VectorFit:
    """Fitted vectors, and how far to trust each. Where there is no fit, the rest is infinite."""

    rows: Doubles
    """(N, 9), as the properties below divide them."""

    @property
    def vectors(self) -> Doubles:
        """(N, 3)."""
        return self.rows[:, :3]

    @property
    def squared_errors(self) -> Doubles:
        """(N, 3): each component's variance, as it follows from the samples' own errors."""
        return self.rows[:, 3:6]

    @property
    def variance(self) -> Doubles:
        """Relative to that of one sample."""
        return self.rows[:, _VARIANCE]

    @property
    def gap(self) -> Doubles:
        """The distance to the nearest sample."""
        return self.rows[:, _GAP]

    @property
    def overhang(self) -> Doubles:
        """How far the position lies outside its samples; at most 0 among them."""
        return self.rows[:, _OVERHANG]


def fit_locally(
    cloud: BinnedPoints,
    samples: Doubles,
    neighbours: int,
    distance: float,
    positions: Doubles,
    left_out: Array | None = None,
) -> VectorFit:
    """Fit a quadratic around each position to about `neighbours` of the samples.

    `samples` has a row per sorted point of `cloud`: the vector, its weight and 3 squared errors.
    `distance` is the mean one between them. `left_out` names a sample to ignore at each position.
    """
    radius = distance * (neighbours / BALL) ** (1 / 3)
    ignored = np.full(len(positions), -1, np.int64) if left_out is None else left_out
    fits = np.zeros((len(positions), 9))
    fits[:, 3:] = np.inf
    cells, samples = cloud.cells, np.ascontiguousarray(samples)
    positions, ignored = np.ascontiguousarray(positions), np.ascontiguousarray(ignored)
    in_parts(
        lambda rows: _fit_all(
            cells, samples, positions[rows], ignored[rows], radius, neighbours, fits[rows]
        ),
        len(positions),
    )
    return VectorFit(fits)


@kernel
def _fit_all(
    cells: Cells,
    samples: Doubles,
    positions: Doubles,
    left_out: Array,
    usual_radius: float,
    neighbours: int,
    fits: Doubles,
) -> None:
    points, room = cells.points, 8 * neighbours
    found = np.empty(room + 1, np.int64)
    terms, matrix = np.empty((_TERMS + 1, room)), np.empty((_TERMS + 1, _TERMS))
    for n in range(len(positions)):
        centre = (positions[n, 0], positions[n, 1], positions[n, 2])
        radius, widest = usual_radius, _WIDEST * usual_radius
        count = _gather(cells, centre, radius, left_out[n], found)
        if count == 0:
            continue
        # Counts scatter by chance; only a real change of density changes the radius.
        while count > 1.5 * neighbours and radius > 1:
            radius *= (1.2 * neighbours / count) ** (1 / 3)
            count = _gather(cells, centre, radius, left_out[n], found)
        while True:
            if count >= 0.6 * neighbours or radius >= widest:
                _fit_one(points, samples, centre, radius, found, count, terms, matrix, fits, n)
                if fits[n, _VARIANCE] <= _WIDEN_ABOVE or radius >= widest:
                    break
            radius = min(_WIDENING * radius, widest)
            count = _gather(cells, centre, radius, left_out[n], found)


@inline
def _gather(
    cells: Cells, centre: tuple[float, float, float], radius: float, left_out: int, found: Array
) -> int:
    """List the points within `radius` in `found`, as far as it has room; return their number."""
    points, starts = cells.points, cells.starts
    x0, x1, y0, y1, z0, z1 = cells_around(cells, centre, (radius, radius, radius))
    count = 0
    for z in range(z0, z1):
        for y in range(y0, y1):
            for j in range(starts[z, y, x0], starts[z, y, x1]):
                dx, dy = points[j, 0] - centre[0], points[j, 1] - centre[1]
                dz = points[j, 2] - centre[2]
                found[count] = j
                inside = dx * dx + dy * dy + dz * dz < radius * radius
                count += inside & (j != left_out) & (count < len(found) - 1)
    return count


@inline
def _fit_one(
    points: Doubles,
    samples: Doubles,
    centre: tuple[float, float, float],
    radius: float,
    found: Array,
    count: int,
    terms: Doubles,
    matrix: Doubles,
    fits: Doubles,
    n: int,
) -> None:
    """Write row `n` of `fits`. The last rows of `terms` and `matrix` are working space.

    The fit is linear in the samples, so one solution gives each sample's share in all components.
    """
    if count < 4:
        return
    # Each term carries the root of the weight. The constant comes last, so that solving for it
    # takes only a backward substitution.
    constant, nearest = _TERMS - 1, 1.0
    for k in range(count):
        j = found[k]
        x, y = (points[j, 0] - centre[0]) / radius, (points[j, 1] - centre[1]) / radius
        z = (points[j, 2] - centre[2]) / radius
        square = x * x + y * y + z * z
        nearest = min(nearest, square)
        root = (1 - square) * np.sqrt(samples[j, 3])
        terms[0, k], terms[1, k], terms[2, k] = root * x * x, root * y * y, root * z * z
        terms[3, k], terms[4, k], terms[5, k] = root * x * y, root * y * z, root * z * x
        terms[6, k], terms[7, k], terms[8, k] = root * x, root * y, root * z
        terms[constant, k], terms[_TERMS, k] = root, 0.0
    for row in range(_TERMS):
        for column in range(row + 1):
            total = 0.0
            for k in range(count):
                total += terms[row, k] * terms[column, k]
            matrix[row, column] = total
    if not matrix[constant, constant] > 0:
        return
    for row in range(constant):
        matrix[row, row] += _RIDGE * matrix[constant, constant]
    for row in range(_TERMS):  # Cholesky, in place
        for column in range(row + 1):
            total = matrix[row, column]
            for k in range(column):
                total -= matrix[row, k] * matrix[column, k]
            matrix[row, column] = (
                np.sqrt(total) if row == column else total / matrix[column, column]
            )
    for row in range(constant, -1, -1):
        total = 1 / matrix[constant, constant] if row == constant else 0.0
        for k in range(row + 1, _TERMS):
            total -= matrix[k, row] * matrix[_TERMS, k]
        factor = matrix[_TERMS, row] = total / matrix[row, row]
        for k in range(count):
            terms[_TERMS, k] += factor * terms[row, k]

    for column in range(_GAP):
        fits[n, column] = 0.0
    for k in range(count):
        j, share = found[k], terms[_TERMS, k] * terms[constant, k]
        fits[n, _VARIANCE] += share * share
        for axis in range(3):
            fits[n, axis] += share * samples[j, axis]
            fits[n, 3 + axis] += share * share * samples[j, 4 + axis]
    fits[n, _GAP] = radius * np.sqrt(nearest)
    fits[n, _OVERHANG] = _overhang(points, centre, radius, found, count)


@inline
def _overhang(
    points: Doubles, centre: tuple[float, float, float], radius: float, found: Array, count: int
) -> float:
    """Bound the distance to the samples' convex hull from below, by Gilbert's algorithm."""
    x = y = z = 0.0  # A point of the hull, seen from the centre.
    for j in found[:count]:
        x += (points[j, 0] - centre[0]) / count
        y += (points[j, 1] - centre[1]) / count
        z += (points[j, 2] - centre[2]) / count
    bound = -np.inf
    for _ in range(_HULL_STEPS):
        least, sx, sy, sz = np.inf, 0.0, 0.0, 0.0
        for j in found[:count]:
            dx, dy = points[j, 0] - centre[0], points[j, 1] - centre[1]
            dz = points[j, 2] - centre[2]
            if x * dx + y * dy + z * dz < least:
                least, sx, sy, sz = x * dx + y * dy + z * dz, dx - x, dy - y, dz - z
        square = x * x + y * y + z * z
        bound = max(bound, least / (np.sqrt(square) + 1e-12))
        if square < (_CENTRED * radius) ** 2:
            break
        step = min((square - least) / (sx * sx + sy * sy + sz * sz + 1e-12), 1.0)
        x, y, z = x + step * sx, y + step * sy, z + step * sz
    return float(bound)
