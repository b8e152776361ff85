from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from tomogui import (
    TomoguiError,
    TomoguiWarning,
    optical_medium,
    optical_reconstruct,
    optical_simulate,
)
from tomogui.core.jobs import finish
from tomogui.optical.dense import Cholesky, gram
from tomogui.optical.media import MEDIA
from tomogui.optical.settings import PUBLISHED_BOX
from tomogui.workflows.optical.study import BASELINES, INTERIOR_METHODS

SMALL = optical_medium("blocks", 8, 10)


@pytest.mark.parametrize("name", MEDIA)
def test_the_default_recovers_each_medium_without_noise(name):
    truth = optical_medium(name)
    assert optical_reconstruct(optical_simulate(truth)).rmse(truth) < 1e-5


@pytest.mark.parametrize(("name", "most"), [("blocks", 0.002), ("shepp-logan", 0.03)])
def test_the_default_under_noise(name, most):
    truth = optical_medium(name)
    result = optical_reconstruct(optical_simulate(truth, noise=0.01, seed=11))
    assert result.rmse(truth) < most
    assert result.summary["noise"] == pytest.approx(0.01, rel=0.1)


def test_a_thick_medium_is_fitted_down_to_the_noise(monkeypatch):
    # As in a large medium, each Jacobian then serves many steps.
    monkeypatch.setattr("tomogui.optical.gauss_newton.MOST_DENSE_VOXELS", 100)
    result = optical_reconstruct(
        optical_simulate(12 * optical_medium("blocks", 20, 20), noise=0.01)
    )
    assert result.summary["noise"] == pytest.approx(0.01, rel=0.1)


def test_the_twelve_interior_methods_reach_one_minimum():
    truth = np.random.default_rng(0).uniform(1.1, 1.5, (3, 4))
    data = optical_simulate(truth)
    box = {"threshold": 0, "tolerance": 1e-6, **PUBLISHED_BOX}
    for name in INTERIOR_METHODS:
        for formulation in ("transfer", "new", "old"):
            result = optical_reconstruct(data, name, formulation=formulation, **box)
            assert result.rmse(truth) < 1e-4, (name, formulation)


@pytest.mark.parametrize("choice", [{"first_multipliers": 1}, {"bfgs_update": "plain"}])
def test_the_textbook_choices_take_another_way_to_the_same_minimum(choice):
    truth = np.random.default_rng(0).uniform(1.1, 1.5, (3, 4))
    data, box = optical_simulate(truth), {"tolerance": 1e-6, **PUBLISHED_BOX}
    ours, other = (optical_reconstruct(data, "primal-dual-bfgs", **box, **c) for c in ({}, choice))
    assert other.rmse(truth) < 1e-4
    assert other.history["cost"][0] != pytest.approx(ours.history["cost"][0])


def test_logarithms_and_total_variation_each_improve_on_the_published_cost():
    clean, noisy = (optical_simulate(SMALL, noise=noise) for noise in (0, 0.01))

    def error(data, name="primal-dual-newton", **settings):
        return optical_reconstruct(data, name, **settings).rmse(SMALL)

    assert error(clean, cost="log") < error(clean) / 100
    assert error(noisy, "primal-dual-tv") < error(noisy, cost="log") / 2


@pytest.mark.parametrize("name", BASELINES)
def test_each_baseline_finds_the_blocks_and_the_default_does_better(name):
    data = optical_simulate(SMALL, noise=0.01)
    error = optical_reconstruct(data, name).rmse(SMALL)
    assert optical_reconstruct(data).rmse(SMALL) < error < SMALL.std() / 2


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_fit_transmitted_light_with_a_warning(name):
    data = replace(optical_simulate(SMALL, noise=0.01), diffuse=None)
    with pytest.warns(TomoguiWarning, match="does not describe"):
        assert optical_reconstruct(data, name).rmse(SMALL) < SMALL.std()


@pytest.mark.parametrize(
    ("truth", "model"),
    [
        (SMALL * 20, {"voxel": 0.05}),
        (SMALL / 50, {}),
        (SMALL + 70, {}),
        (SMALL - 1.05, {"variance": 0.5, "reach": 2}),
        (SMALL[1:3], {}),
        (np.full((1, 1), 1.2), {}),
        (np.full((5, 5), 1.2), {}),
    ],
)
def test_other_scales_and_shapes(truth, model):
    result = optical_reconstruct(optical_simulate(truth, **model))
    assert result.rmse(truth) < 1e-4 * truth.max()


@pytest.mark.filterwarnings("error")
def test_a_single_voxel_has_no_neighbours_to_smooth():
    result = optical_reconstruct(optical_simulate([[1.2]], noise=0.01))
    assert result.extinction[0, 0] == pytest.approx(1.2, abs=0.02)


def test_bad_measurements_are_left_out():
    data = optical_simulate(SMALL)
    data.top_to_bottom[0, :4] = [0, -1e-9, np.nan, np.inf]
    data.bottom_to_top[0, 0] = 0
    data.left_to_right[3, 4] *= 50
    with pytest.warns(TomoguiWarning) as caught:
        assert optical_reconstruct(data).rmse(SMALL) < 1e-5
    assert [str(each.message)[:18] for each in caught] == [
        "5 measurements are",
        "2 measurements dis",
    ]


def test_a_wrong_model_is_reported():
    with pytest.warns(TomoguiWarning, match="Check the phase variance"):
        optical_reconstruct(optical_simulate(SMALL), variance=0.6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lower": 1, "upper": 2, "start": 2.5}, "start: 2.5 is not inside"),
        ({"lower": 1, "upper": 2, "start": 1}, "start: 1 is not inside"),
        ({"lower": 2, "upper": 1}, "upper: 1 should be above"),
        ({"formulation": "old", "cost": "log"}, "no form for their logarithms"),
        ({"treshold": 0.1}, "Did you mean 'threshold'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(TomoguiError, match=message):
        optical_reconstruct(optical_simulate(SMALL), "primal-dual-newton", **settings)


def test_unusable_data():
    data = optical_simulate(SMALL)
    with pytest.raises(TomoguiError, match="hold no positive value"):
        optical_reconstruct(replace(data, left_to_right=np.zeros((8, 8)), right_to_left=-np.eye(8)))
    with pytest.raises(TomoguiError, match="Opposite directions must have as many"):
        replace(data, left_to_right=np.ones((7, 7)))
    with pytest.raises(TomoguiError, match="rows of equal length"):
        replace(data, left_to_right=[[1, 2], [3]])
    counts = {name: getattr(data, name) * 1e20 for name in ("top_to_bottom", "bottom_to_top")}
    with pytest.raises(TomoguiError, match="divide them by its power"):
        optical_reconstruct(replace(data, **counts))


def test_dense_algebra_agrees_with_numpy():
    random = np.random.default_rng(0)
    columns, weights = random.normal(size=(150, 400)), random.uniform(-0.05, 1, 400)
    matrix = finish(gram(columns, weights))
    np.testing.assert_allclose(matrix, columns * weights @ columns.T, atol=1e-11)
    factor = Cholesky(matrix, sparse.eye_array(150).tocoo())
    inverse, where = np.linalg.inv(matrix + np.eye(150)), random.integers(150, size=(2, 50))
    np.testing.assert_allclose(factor.solve(weights[:150]), inverse @ weights[:150], atol=1e-13)
    np.testing.assert_allclose(factor.into_inverse(*where), inverse[tuple(where)], atol=1e-13)
    assert Cholesky(-matrix, sparse.coo_array((150, 150))).shift > np.linalg.eigvalsh(matrix)[-1]
