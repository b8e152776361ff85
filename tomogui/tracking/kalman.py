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
        _filter(paths.starts, *paths[2:], dynamics, sigmas, first, stop, ends, points)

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
def _sandwich(left: Doubles, middle: Doubles, scratch: Doubles, transposed: bool) -> None:
    """Replace `middle` by L M Lᵀ, or by Lᵀ M L."""
    for i in range(_STATES):
        for j in range(_STATES):
            total = 0.0
            for k in range(_STATES):
                total += (left[k, i] if transposed else left[i, k]) * middle[k, j]
            scratch[i, j] = total
    for i in range(_STATES):
        for j in range(_STATES):
            total = 0.0
            for k in range(_STATES):
                total += scratch[i, k] * (left[k, j] if transposed else left[j, k])
            middle[i, j] = total


@inline
def _apply(matrix: Doubles, vector: Doubles, transposed: bool) -> None:
    a, b, c, d = vector[0], vector[1], vector[2], vector[3]
    for i in range(_STATES):
        if transposed:
            vector[i] = matrix[0, i] * a + matrix[1, i] * b + matrix[2, i] * c + matrix[3, i] * d
        else:
            vector[i] = matrix[i, 0] * a + matrix[i, 1] * b + matrix[i, 2] * c + matrix[i, 3] * d


@kernel
def _filter(
    starts: Array,
    steps: Array,
    positions: Doubles,
    variances: Floats,
    dynamics: _Dynamics,
    sigmas: Doubles,
    begin: int,
    end: int,
    ends: Doubles,
    points: Doubles,
) -> None:
    """Set `ends[track, axis]` to the last position, its variance and the cost; and any `points`."""
    transitions, noises, diffusions, rate, noise_factor, tail = dynamics
    count, is_smoothing = 1, len(points) > 0
    for n in range(begin, end if is_smoothing else begin):
        count = max(count, starts[n + 1] - starts[n])
    state, gain, adjoint = np.empty(_STATES), np.empty(_STATES), np.empty(_STATES)
    covariance, scratch = np.empty((_STATES, _STATES)), np.empty((_STATES, _STATES))
    states, covariances = np.empty((count, _STATES)), np.empty((count, _STATES, _STATES))
    innovations, precisions, information = np.empty(count), np.empty(count), np.empty_like(scratch)
    for n in range(begin, end):
        first, stop, scale = starts[n], starts[n + 1], sigmas[n] ** 2
        while first < stop and variances[first, 0] == np.inf:
            first += 1
        second, span = first + 1, 0.0
        while second < stop:
            span += transitions[steps[second], 0, 1]
            if variances[second, 0] < np.inf:
                break
            second += 1
        for axis in range(3 if first < stop else 0):
            state[:], covariance[:], cost = 0.0, 0.0, 0.0
            own = noise_factor * variances[first, axis]
            state[0], covariance[0, 0] = positions[first, axis], own
            state[1] = (positions[second, axis] - state[0]) / span if second < stop else 0.0
            covariance[1, 1] = UNKNOWN * own
            covariance[2, 2], covariance[3, 3] = scale, scale * rate * rate
            seen = 1
            for row in range(first, stop):
                t, step, innovation, precision = row - first, steps[row], 0.0, 0.0
                if t:
                    _apply(transitions[step], state, False)
                    _sandwich(transitions[step], covariance, scratch, False)
                    for i in range(_STATES):
                        for j in range(_STATES):
                            covariance[i, j] += scale * noises[step, i, j]
                    covariance[0, 0] += diffusions[step]
                    precision = 1 / (covariance[0, 0] + noise_factor * variances[row, axis])
                    innovation = positions[row, axis] - state[0] if precision > 0 else 0.0
                if is_smoothing:
                    innovations[t], precisions[t] = innovation, precision
                    for i in range(_STATES):
                        states[t, i] = state[i]
                        for j in range(_STATES):
                            covariances[t, i, j] = covariance[i, j]
                if precision > 0:
                    seen += 1
                    if seen > 2:  # The first two positions only set the start.
                        surprise = np.log1p(innovation * innovation * precision / (tail - 1))
                        cost += 0.5 * ((tail + 1) * surprise - np.log(precision))
                    for i in range(_STATES):
                        gain[i] = covariance[i, 0]
                    for i in range(_STATES):
                        state[i] += gain[i] * precision * innovation
                        for j in range(_STATES):
                            covariance[i, j] -= gain[i] * gain[j] * precision
            ends[n, axis, 0], ends[n, axis, 1], ends[n, axis, 2] = state[0], covariance[0, 0], cost
            adjoint[:], information[:] = 0.0, 0.0
            for row in range(stop - 1, first - 1 if is_smoothing else stop - 1, -1):
                t = row - first
                if row < stop - 1:  # The covariance now holds the transition, less the gain.
                    transition = transitions[steps[row + 1]]
                    for i in range(_STATES):
                        for j in range(_STATES):
                            covariance[i, j] = transition[i, j]
                        for j in range(_STATES):
                            pull = covariances[t, j, 0] * precisions[t]
                            covariance[i, 0] -= transition[i, j] * pull
                    _apply(covariance, adjoint, True)
                    _sandwich(covariance, information, scratch, True)
                adjoint[0] += innovations[t] * precisions[t]
                information[0, 0] += precisions[t]
                for i in range(3):
                    mean, variance = states[t, i], covariances[t, i, i]
                    for j in range(_STATES):
                        mean += covariances[t, i, j] * adjoint[j]
                        for k in range(_STATES):
                            product = covariances[t, i, j] * covariances[t, k, i]
                            variance -= product * information[j, k]
                    points[row, i, axis], points[row, VARIANCES + i, axis] = mean, abs(variance)
