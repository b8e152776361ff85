"""The fit of large media from coarse to fine, on small ones."""

import numpy as np
import pytest

from tomogui import optical_medium, optical_reconstruct, optical_simulate
from tomogui.core.jobs import finish
from tomogui.optical import solve
from tomogui.optical.coarse import binned_problem
from tomogui.optical.observations import observe
from tomogui.optical.problems import transmission_problem


def test_binned_light_is_exact_where_values_are_missing_and_so_is_its_jacobian():
    truth = optical_medium("blobs", 5, 19)  # The far corners are dark.
    data = optical_simulate(truth)
    data.top_to_bottom[2] = data.bottom_to_top[:, 2] = np.nan
    seen = observe(data)
    whole = finish(transmission_problem(seen, truth, data.model))
    problem = binned_problem(whole, seen, truth, data.model, 4)
    value, step = problem.cost(truth), 1e-6 * np.random.default_rng(0).normal(size=truth.shape)
    assert problem.measurements <= 32 and value.cost < 1e-20
    moved, jacobian = problem.cost(truth + step), value.jacobian()
    change = step.ravel() @ jacobian
    assert moved.cost == pytest.approx(change @ change / 2, rel=1e-4, abs=0)
    np.testing.assert_allclose(moved.gradient(), jacobian @ change, atol=1e-9)


@pytest.mark.parametrize("gain_spread", [0, 0.05])
def test_a_thick_medium_reaches_the_noise_without_a_hessian(monkeypatch, gain_spread):
    monkeypatch.setattr(solve, "MOST_DENSE_VOXELS", 0)
    monkeypatch.setattr(solve, "_MOST_COMPRESSED_VOXELS", 0)
    monkeypatch.setattr(solve, "_LEVELS", ((4, 6), (10, 40)))
    monkeypatch.setattr("tomogui.optical.costs.Residuals.hessian", None)
    truth = 4 * optical_medium("blocks", 24, 21)
    result = optical_reconstruct(optical_simulate(truth, noise=0.01, gain_spread=gain_spread))
    misfit = np.sqrt(2 * result.history["cost"][-1] / (24**2 + 21**2))
    assert misfit < 0.011 and result.rmse(truth) < truth.std() / 5
