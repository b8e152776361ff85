"""The Kalman filter and smoother, against the dense solution of the same Gaussian process."""

import numpy as np
import pytest

from tomogui.tracking import kalman
from tomogui.tracking.kalman import MotionModel, Paths
from tomogui.tracking.smoothing import smooth_table

SIGMA, MODEL = 0.2, MotionModel(4.0, 1.5, 0.01)
TIMES = np.array([0, 1, 2, 4, 4.5, 5.7, 7, 8, 11, 12.0])


def prior(times, model, sigma, velocity_variance):
    """The covariance of (position, velocity, acceleration) × times, from the first time on.

    The acceleration has the Matérn 3/2 covariance, which is integrated in closed form.
    """
    t, tau = np.abs(times - times[0]), model.time_scale
    s = t[:, None]

    def integral(lag, order):
        r = np.abs(lag) / tau
        decay = (order + 1 + r) * np.exp(-r)
        left = [0, 2, 2 * r - 3, r**2 - 3 * r + 4, r**3 / 3 - 1.5 * r**2 + 4 * r - 5][order]
        sign = np.sign(lag) if order % 2 else 1
        return sigma**2 * tau**order * sign * (left + (-1) ** order * decay)

    def between(i, j):  # of the acceleration integrated i times at s, and j times at t
        def inner(at, order):
            start = [
                0,
                integral(at, order + 1),
                integral(at, order + 2) - t * integral(at, order + 1),
            ]
            return (-1) ** j * (integral(at - t, order + j) - start[j])

        starts = [0, inner(0 * s, 1), inner(0 * s, 2) + s * inner(0 * s, 1)]
        return inner(s, i) - starts[i]

    ones, zeros = np.ones_like(t), np.zeros_like(t)
    place, speed = np.r_[ones, zeros, zeros], np.r_[t, ones, zeros]
    moving = np.block([[between(i, j) for j in (2, 1, 0)] for i in (2, 1, 0)])
    moving[: len(t), : len(t)] += model.diffusion * np.minimum(s, t)
    return moving + 1e4 * np.outer(place, place) + velocity_variance * np.outer(speed, speed)


def dense(times, positions, variances):
    """The posterior means and variances, as `[field, time]`, along one axis."""
    covariance, seen = prior(times, MODEL, SIGMA, 1e4), np.flatnonzero(np.isfinite(variances))
    mean = np.repeat([positions[0], 0, 0], len(times))
    measured = covariance[np.ix_(seen, seen)] + np.diag(MODEL.noise_factor * variances[seen])
    gain = np.linalg.solve(measured, covariance[seen]).T
    mean = mean + gain @ (positions[seen] - mean[seen])
    return np.r_[mean, np.diag(covariance - gain @ covariance[seen])].reshape(6, -1)


def drawn(count, times, model, sigma, seed=0):
    """`[track, time, axis]` positions of the model itself, their variances, and the true fields."""
    rng = np.random.default_rng(seed)
    covariance = prior(times, model, sigma, 4.0)
    true = rng.multivariate_normal(np.zeros(len(covariance)), covariance, (count, 3), tol=1e-5)
    true = true.reshape(count, 3, 3, -1).transpose(0, 3, 2, 1)
    variances = rng.uniform(0.001, 0.01, (count, len(times), 3))
    return rng.normal(true[:, :, 0], np.sqrt(model.noise_factor * variances)), variances, true


def paths_of(times, positions, variances):
    count, rows = len(positions), (each.reshape(-1, 3) for each in (positions, variances))
    return Paths.of(np.arange(count + 1) * len(times), np.tile(times, count), *rows)


def smoothed(positions, variances=None, **options):
    track, time = np.indices(positions.shape[:2]).reshape(2, -1)
    given = None if variances is None else variances.reshape(-1, 3)
    return smooth_table(track, time.astype(float), positions.reshape(-1, 3), given, **options)


@pytest.fixture
def gappy():
    positions, variances, _ = drawn(5, TIMES, MODEL, SIGMA)
    for track, absent in enumerate([[], [3, 4], [0, 1, 5], [2, 8, 9], [0, 1, 2, 5, 6, 7, 8, 9]]):
        variances[track, absent], positions[track, absent] = np.inf, 1e6
    return positions, variances


@pytest.mark.parametrize("direction", [1, -1])
def test_the_smoother_and_the_filter_are_the_dense_solution(gappy, direction):
    paths, sigmas = paths_of(direction * TIMES, *gappy), np.full(5, SIGMA)
    points = kalman.smoothed(paths, MODEL, sigmas).reshape(5, -1, 6, 3)
    ends = np.array(kalman.filtered(paths, MODEL, sigmas)[:2])
    for track, (positions, variances) in enumerate(zip(*gappy, strict=True)):
        span = slice(np.isfinite(variances[:, 0]).argmax(), None)
        assert np.isnan(np.delete(points[track], span, axis=0)).all()
        for axis in range(3):
            plain = dense(TIMES[span], positions[span, axis], variances[span, axis])
            np.testing.assert_allclose(points[track, span, :, axis].T, plain, rtol=2e-3, atol=2e-4)
            assert ends[:, track, axis] == pytest.approx(plain[[0, 3], -1], rel=2e-3)


@pytest.mark.parametrize(("model", "sigma"), [(MotionModel(8, 1), 0.03), (MotionModel(3, 4), 0.6)])
def test_the_smoothing_is_chosen_from_the_data_and_states_its_errors(model, sigma):
    positions, variances, true = drawn(150, np.arange(16.0), model, sigma)
    tracks = smoothed(positions, variances)
    assert tracks.model.noise_factor == pytest.approx(model.noise_factor, rel=0.35)
    assert tracks.model.diffusion == 0
    errors = np.stack(tracks[:3], axis=1) - true.reshape(-1, 3, 3)
    surprises = errors / np.sqrt(np.stack(tracks[3:6], axis=1))
    assert surprises.std(axis=(0, 2)) == pytest.approx(1, abs=0.25)


def test_a_rough_part_of_a_flow_keeps_its_acceleration_and_a_still_part_loses_its_noise():
    still, rough = (drawn(150, np.arange(14.0), MotionModel(), s, 1) for s in (0.003, 0.5))
    positions, variances, true = (np.r_[a, b] for a, b in zip(still, rough, strict=True))
    positions[150:] += 1000
    errors = smoothed(positions, variances).acceleration - true[:, :, 2].reshape(-1, 3)
    assert np.nanstd(errors[: 150 * 14]) < 0.01 and np.nanstd(errors[150 * 14 :]) < 0.15


def test_brownian_steps_keep_their_variance():
    rng = np.random.default_rng(0)
    true = np.cumsum(rng.normal(0, 0.3, (200, 20, 3)), axis=1) + rng.uniform(0, 99, (200, 1, 3))
    tracks = smoothed(rng.normal(true, 0.04), np.full(true.shape, 0.04**2))
    assert np.diff(tracks.position.reshape(true.shape), axis=1).var() == pytest.approx(
        0.09, rel=0.1
    )
    assert tracks.model.diffusion == pytest.approx(0.09, rel=0.3)


def test_a_quick_pulse_of_the_whole_flow_is_kept_to_the_ends():
    rng, times = np.random.default_rng(0), np.arange(50)
    path = np.outer(2 * times - 0.6 * np.cos(1.5 * times), [1, 0, 0])
    tracks = smoothed(rng.normal(path + rng.uniform(0, 99, (60, 1, 3)), 0.04))
    speeds = tracks.velocity[:, 0].reshape(60, 50)
    assert np.abs(speeds - 2 - 0.9 * np.sin(1.5 * times)).mean(axis=0).max() < 0.1


def test_neither_the_unit_nor_the_order_of_the_rows_matters():
    positions = drawn(40, np.arange(9.0), MotionModel(), 0.1)[0]
    plain, order = smoothed(positions), np.random.default_rng(0).permutation(360)
    track, time = np.indices((40, 9)).reshape(2, -1)[:, order]
    other = smooth_table(track, time.astype(float), positions.reshape(-1, 3)[order] / 1024)
    np.testing.assert_allclose(1024 * other.velocity, plain.velocity[order], atol=1e-3)


def test_more_strength_gives_less_acceleration():
    positions = drawn(40, np.arange(9.0), MotionModel(), 0.1)[0]
    sizes = [np.nanstd(smoothed(positions, strength=each).acceleration) for each in (0.2, 1, 5)]
    assert sizes[0] > sizes[1] > 1.1 * sizes[2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (3, 1), (1, 2), (2, 3), (30, 6)])
def test_the_least_tables_and_exact_ones_are_smoothed(shape):
    track, time = np.indices(shape)
    positions = np.stack([2.0 * time, track, 0 * time], axis=2)
    tracks = smoothed(positions)
    np.testing.assert_allclose(tracks.position, positions.reshape(-1, 3), atol=1e-4)
    wanted = [2, 0, 0] if shape[1] > 1 else [np.nan] * 3
    np.testing.assert_allclose(tracks.velocity, np.tile(wanted, (track.size, 1)), atol=1e-4)
