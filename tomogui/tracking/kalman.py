"""A Kalman filter and smoother for many tracks.

Model, along each axis: the acceleration is a smooth random process of standard deviation σ and
time scale τ, a″ = −2 a′/τ − a/τ² + white noise. The particle may also diffuse, and each position is
measured with its own variance times a common factor. For short times this penalises the path's
fourth derivative, as TrackFit does (Gesemann et al. 2016).

The backward recursion is that of Durbin and Koopman, Time Series Analysis by State Space Methods,
section 4.4. Times are in frame intervals, and need not be evenly spaced.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import in_threads, inline, kernel, thread_count
from tomogui.tracking.tuning import TUNING

POSITION, VELOCITY, ACCELERATION, VARIANCES = range(4)
"""The fields of a smoothed point. From `VARIANCES` on are the variances of the first three."""

UNKNOWN = 1e6
"""The variance of a track's first velocity about its first step, over that of a position."""

_STATES = 4

# As tuples these stay in registers, which is several times faster than as arrays.
Vector = tuple[float, float, float, float]
Matrix = tuple[Vector, Vector, Vector, Vector]


class MotionModel(NamedTuple):
    """What all tracks share. Each has its own σ."""

    time_scale: float = TUNING.time_scale
    """τ, in frames."""
    noise_factor: float = 1.0
    """On the variances of the measured positions."""
    diffusion: float = 0.0
    """The variance of the random step in one frame."""


class Paths(NamedTuple):
    """Rows of positions, track by track and in order of time."""

    starts: Array
    """Each track's first row, and at the end the number of rows."""
    intervals: Doubles
    """The distinct times from one row to the next."""
    steps: Array
    """For each row, its index into `intervals`."""
    positions: Doubles
    variances: Floats
    """Infinite where there is no position."""

    @classmethod
    def of(cls, starts: Array, times: Array, positions: Array, variances: Array) -> "Paths":
        """Return the paths with a time for each row."""
        lengths = np.abs(np.diff(times, prepend=times[:1])).round(4)
        lengths[starts[:-1]] = 0
        intervals = np.unique(lengths)
        steps = np.searchsorted(intervals, lengths)
        return cls(starts, intervals, steps, positions.astype(float), variances.astype(np.float32))

    def of_tracks(self, chosen: Array) -> "Paths":
        """Return the tracks with these indices."""
        lengths = np.diff(self.starts)[chosen]
        starts = np.r_[0, np.cumsum(lengths)]
        rows = np.arange(starts[-1]) + np.repeat(self.starts[chosen] - starts[:-1], lengths)
        return Paths(starts, self.intervals, *(each[rows] for each in self[2:]))


class _Dynamics(NamedTuple):
    transitions: Doubles
    """`[interval, state, state]`."""
    noises: Doubles
    """What each interval adds to the covariance, for σ = 1."""
    diffusions: Doubles
    rate: float
    noise_factor: float
    tail: float


def filtered(paths: Paths, model: MotionModel, sigmas: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    """Return each track's (N, 3) position in its last row, its variance, and −log likelihood."""
    ends = _run(paths, model, sigmas, np.empty((0, 6, 3)))
    return ends[..., 0], ends[..., 1], ends[..., 2].sum(axis=1)


def smoothed(paths: Paths, model: MotionModel, sigmas: Doubles) -> Doubles:
    """Return `[row, field, axis]`, which is NaN before a track's first position."""
    points = np.full((len(paths.steps), 6, 3), np.nan)
    _run(paths, model, sigmas, points)
    return points


def _run(paths: Paths, model: MotionModel, sigmas: Doubles, points: Doubles) -> Doubles:
    ends, dynamics = np.zeros((len(sigmas), 3, 3)), _dynamics(paths.intervals, model)
    parts = thread_count() if len(paths.steps) > 10_000 else 1
    bounds = np.linspace(0, len(sigmas), parts + 1).astype(int).tolist()

    def work(first: int, stop: int) -> None:
        _filter(paths, dynamics, sigmas, first, stop, ends, points)

    in_threads(work, bounds[:-1], bounds[1:]) if parts > 1 else work(*bounds)
    return ends


def _dynamics(intervals: Doubles, model: MotionModel) -> _Dynamics:
    """Integrate the model over each interval, by Van Loan's exponential and by doubling."""
    rate = 1 / model.time_scale
    drift = np.eye(_STATES, k=1)
    drift[3, 2:] = -(rate**2), -2 * rate
    both = np.zeros((2 * _STATES, 2 * _STATES))
    both[:4, :4], both[4:, 4:], both[3, 7] = -drift, drift.T, 4 * rate**3
    # The exponential of a long interval would overflow.
    doublings = int(np.log2(max(rate * intervals.max(initial=0), 1)))
    blocks = expm(both * intervals[:, None, None] / 2**doublings) if len(intervals) else both[None]
    transitions = np.ascontiguousarray(blocks[:, 4:, 4:].mT)
    noises = transitions @ blocks[:, :4, 4:]
    for _ in range(doublings):
        noises = noises + transitions @ noises @ transitions.mT
        transitions = transitions @ transitions
    shared = rate, float(model.noise_factor), TUNING.tail
    return _Dynamics(transitions, noises, model.diffusion * intervals, *shared)


@inline
def _rows(m: Doubles, n: int) -> Matrix:
    return (
        (m[n, 0, 0], m[n, 0, 1], m[n, 0, 2], m[n, 0, 3]),
        (m[n, 1, 0], m[n, 1, 1], m[n, 1, 2], m[n, 1, 3]),
        (m[n, 2, 0], m[n, 2, 1], m[n, 2, 2], m[n, 2, 3]),
        (m[n, 3, 0], m[n, 3, 1], m[n, 3, 2], m[n, 3, 3]),
    )


@inline
def _plus(a: Vector, b: Vector, factor: float) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inline
def _times(m: Matrix, v: Vector) -> Vector:
    return _dot(m[0], v), _dot(m[1], v), _dot(m[2], v), _dot(m[3], v)


@inline
def _sandwich(left: Matrix, middle: Matrix) -> Matrix:
    """Return L M Lᵀ, for a symmetric M."""
    a, b, c, d = (
        _times(middle, left[0]),
        _times(middle, left[1]),
        _times(middle, left[2]),
        _times(middle, left[3]),
    )
    ab, ac, ad = _dot(a, left[1]), _dot(a, left[2]), _dot(a, left[3])
    bc, bd, cd = _dot(b, left[2]), _dot(b, left[3]), _dot(c, left[3])
    return (
        (_dot(a, left[0]), ab, ac, ad),
        (ab, _dot(b, left[1]), bc, bd),
        (ac, bc, _dot(c, left[2]), cd),
        (ad, bd, cd, _dot(d, left[3])),
    )


@inline
def _with_corner(m: Matrix, added: float) -> Matrix:
    return (m[0][0] + added, m[0][1], m[0][2], m[0][3]), m[1], m[2], m[3]


@inline
def _forward(
    paths: Paths, dynamics: _Dynamics, track: tuple[int, int, int, float], kept: Doubles
) -> tuple[float, float, float]:
    """Filter (first row, stop, axis, σ²). Return the last position, its variance, and the cost.

    `kept[step]` gets the predicted covariance, state, and innovation and precision, if it has room.
    """
    (_, _, steps, positions, variances), (first, stop, axis, scale) = paths, track
    transitions, noises, diffusions, rate, noise_factor, tail = dynamics
    second, span = first + 1, 0.0
    while second < stop:
        span += transitions[steps[second], 0, 1]
        if variances[second, 0] < np.inf:
            break
        second += 1
    start, own = positions[first, axis], noise_factor * variances[first, axis]
    x = (start, (positions[second, axis] - start) / span if second < stop else 0.0, 0.0, 0.0)
    p = (
        (own, 0.0, 0.0, 0.0),
        (0.0, UNKNOWN * own, 0.0, 0.0),
        (0.0, 0.0, scale, 0.0),
        (0.0, 0.0, 0.0, scale * rate * rate),
    )
    seen, cost, surprises, precisions = 1, 0.0, 1.0, 1.0
    for row in range(first, stop):
        innovation = precision = 0.0
        if row > first:
            step = steps[row]
            transition, q = _rows(transitions, step), _rows(noises, step)
            x, p = _times(transition, x), _with_corner(_sandwich(transition, p), diffusions[step])
            p = (
                _plus(p[0], q[0], scale),
                _plus(p[1], q[1], scale),
                _plus(p[2], q[2], scale),
                _plus(p[3], q[3], scale),
            )
            precision = 1 / (p[0][0] + noise_factor * variances[row, axis])
            innovation = positions[row, axis] - x[0] if precision > 0 else 0.0
        if len(kept):
            for i, line in enumerate(
                (p[0], p[1], p[2], p[3], x, (innovation, precision, 0.0, 0.0))
            ):
                out = kept[row - first, i]
                out[0], out[1], out[2], out[3] = line
        if precision > 0:
            seen += 1
            if seen > 2:  # The first two positions only set the start.
                surprises *= 1 + innovation * innovation * precision / (tail - 1)
                precisions *= precision
            g = p[0]
            x = _plus(x, g, precision * innovation)
            p = (
                _plus(p[0], g, -precision * g[0]),
                _plus(p[1], g, -precision * g[1]),
                _plus(p[2], g, -precision * g[2]),
                _plus(p[3], g, -precision * g[3]),
            )
        if row == stop - 1 or (row - first) % 8 == 7:  # One logarithm serves several rows.
            cost += 0.5 * ((tail + 1) * np.log(surprises) - np.log(precisions))
            surprises = precisions = 1.0
    return x[0], p[0][0], cost


@inline
def _backward(
    transitions: Doubles, steps: Array, kept: Doubles, axis: int, points: Doubles
) -> None:
    """Set the `points` of one track along an axis, from what `_forward` has `kept`."""
    adjoint = zero = (0.0, 0.0, 0.0, 0.0)
    information = (zero, zero, zero, zero)
    for t in range(len(points) - 1, -1, -1):
        p, innovation, precision = _rows(kept, t), kept[t, 5, 0], kept[t, 5, 1]
        if t < len(points) - 1:
            a, b, c, d = m = _rows(transitions, steps[t + 1])
            # The transpose of the transition less the gain.
            back = (
                _plus((a[0], b[0], c[0], d[0]), _times(m, p[0]), -precision),
                (a[1], b[1], c[1], d[1]),
                (a[2], b[2], c[2], d[2]),
                (a[3], b[3], c[3], d[3]),
            )
            adjoint, information = _times(back, adjoint), _sandwich(back, information)
        adjoint = _plus(adjoint, (1.0, 0.0, 0.0, 0.0), innovation * precision)
        information = _with_corner(information, precision)
        for i, line in enumerate(p[:3]):
            points[t, i, axis] = kept[t, 4, i] + _dot(line, adjoint)
            variance = kept[t, i, i] - _dot(line, _times(information, line))
            points[t, VARIANCES + i, axis] = abs(variance)


@kernel
def _filter(
    paths: Paths,
    dynamics: _Dynamics,
    sigmas: Doubles,
    begin: int,
    end: int,
    ends: Doubles,
    points: Doubles,
) -> None:
    """Set `ends[track, axis]` to the last position, its variance and the cost; and any `points`."""
    starts, longest = paths.starts, 0
    for n in range(begin, end if len(points) else begin):
        longest = max(longest, starts[n + 1] - starts[n])
    kept = np.empty((longest, _STATES + 2, _STATES))
    for n in range(begin, end):
        first, stop = starts[n], starts[n + 1]
        while first < stop and paths.variances[first, 0] == np.inf:
            first += 1
        for axis in range(3 if first < stop else 0):
            last = _forward(paths, dynamics, (first, stop, axis, sigmas[n] ** 2), kept)
            ends[n, axis, 0], ends[n, axis, 1], ends[n, axis, 2] = last
            if longest:
                _backward(dynamics.transitions, paths.steps[first:], kept, axis, points[first:stop])
