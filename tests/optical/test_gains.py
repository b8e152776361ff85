from dataclasses import replace

import numpy as np
import pytest

from tomogui import TomoguiWarning, optical_medium, optical_reconstruct, optical_simulate
from tomogui.optical.gains import Gains
from tomogui.optical.observations import observe

TRUTH = optical_medium("blocks", 14, 12)


def test_gains_are_the_random_effects_of_rows_and_columns():
    random = np.random.default_rng(0)
    weights, residuals = random.uniform(0, 2, (2, 5, 5))
    weights[2] = 0
    z = np.hstack([np.kron(np.eye(5), np.ones((5, 1))), np.kron(np.ones((5, 1)), np.eye(5))])
    w, r, gains = weights.ravel(), residuals.ravel(), Gains(weights, 0.3)
    best = np.linalg.solve(z.T * w @ z + 0.3 * np.eye(10), z.T @ (w * r))
    assert gains.fitted(residuals).ravel()[w > 0] == pytest.approx((z @ best)[w > 0])
    cost = w @ (r - z @ best) ** 2 + 0.3 * best @ best
    assert np.sum(gains.whitened(residuals) ** 2) == pytest.approx(cost)


@pytest.mark.parametrize("spread", [0, 0.05, 0.3])
def test_opposite_directions_tell_gains_from_noise_and_from_an_outlier(spread):
    data = optical_simulate(optical_medium("disc"), noise=0.01, gain_spread=spread)
    data.top_to_bottom[3, 4] *= 50
    seen = observe(data)
    assert seen.gain_spread == pytest.approx(spread, rel=0.25)
    assert seen.noise == pytest.approx(0.01, rel=0.1)
    assert np.count_nonzero(seen.weights[0] == 0) == 1


def test_auto_fits_the_gains_and_other_solvers_name_them():
    data = optical_simulate(TRUTH, noise=0.01, gain_spread=0.05)
    result = optical_reconstruct(data)
    assert result.rmse(TRUTH) < 0.003 and "gains fitted" in result.describe()
    with pytest.warns(TomoguiWarning, match="Only the solver 'auto' fits them"):
        assert optical_reconstruct(data, "primal-dual-tv").rmse(TRUTH) > 0.01


def test_one_direction_needs_to_be_told_of_its_gains():
    data = optical_simulate(TRUTH, noise=0.01, gain_spread=0.05)
    data = replace(
        data, bottom_to_top=data.bottom_to_top * np.nan, right_to_left=data.right_to_left * np.nan
    )
    assert optical_reconstruct(data, gain_spread=0.05).rmse(TRUTH) < 0.01
