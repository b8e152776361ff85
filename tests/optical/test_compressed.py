"""The compressed Hessian of large media, against the dense one on small ones."""

import numpy as np
import pytest

from tomogui import optical_medium, optical_reconstruct, optical_simulate
from tomogui.core.jobs import finish
from tomogui.optical import compressed, gauss_newton
from tomogui.optical.compressed import CompressedHessian, Woodbury
from tomogui.optical.dense import Cholesky
from tomogui.optical.model import OpticalModel
from tomogui.optical.observations import observe
from tomogui.optical.priors import Differences
from tomogui.optical.problems import transmission_problem

MEDIUM = optical_medium("blobs", 19, 13)


@pytest.fixture(scope="module")
def value():
    data = optical_simulate(MEDIUM)
    data.top_to_bottom[2, 3:9] = data.bottom_to_top[3:9, 2] = np.nan
    return finish(transmission_problem(observe(data), MEDIUM, OpticalModel())).cost(MEDIUM)


def test_the_tiles_make_up_the_hessian_and_a_cut_drops_only_faint_rows(value):
    dense, kept = finish(value.hessian()), []
    for cut in (0.0, 0.01):
        tolerance = 1e-10 + cut * dense.max() ** 0.5  # A faint row times the brightest.
        total, tiles = np.zeros_like(dense), list(value.jacobian_tiles(cut))
        for voxels, rows in tiles:
            total[np.ix_(voxels, voxels)] += rows @ rows.T
        np.testing.assert_allclose(total, dense, atol=tolerance, rtol=0)
        kept.append(sum(len(voxels) for voxels, _ in tiles))
    assert kept[1] < 0.9 * kept[0]


def test_woodbury_gives_the_solution_and_the_variances_of_the_dense_inverse():
    random, faces = np.random.default_rng(0), Differences((7, 5))
    prior, u = faces.squared(10 ** random.uniform(-2, 2, faces.count)), random.normal(size=(35, 6))
    inverse = np.linalg.inv(prior.toarray() + 1e-4 * np.eye(35) + u @ u.T)
    factor, right = finish(Woodbury.of(prior, 1e-4, u, 5)), random.normal(size=35)
    assert factor.solve(right) == pytest.approx(inverse @ right)
    wanted = faces.variances(lambda rows, columns: inverse[rows, columns])
    assert faces.variances(factor.into_inverse)[0] == pytest.approx(wanted[0])


def test_the_cut_follows_the_prior(value, monkeypatch):
    monkeypatch.setattr(compressed, "_HIGHEST_RANK_SHARE", 1)
    dense, faces = finish(value.hessian()), Differences(MEDIUM.shape)
    hessian = CompressedHessian(value.jacobian_tiles, MEDIUM.shape, np.empty(0))
    assert hessian.diagonal() == pytest.approx(dense.diagonal())
    for weight, kind in ((1.0, Woodbury), (0.01, Woodbury), (1e-8, Cholesky)):
        prior = faces.squared(np.full(faces.count, weight))
        factor = finish(hessian.factor(prior))
        assert isinstance(factor, kind)
        wanted = faces.variances(Cholesky(dense, prior).into_inverse)
        assert faces.variances(factor.into_inverse)[0] == pytest.approx(wanted[0], rel=0.03)


@pytest.mark.parametrize(("noise", "highest_rank"), [(0.01, 1), (0.01, 0.1), (0, 0.6)])
def test_a_compressed_solve_is_as_good_as_a_dense_one(monkeypatch, noise, highest_rank):
    truth = optical_medium("blocks", 16, 14)
    data = optical_simulate(truth, noise=noise)
    dense = optical_reconstruct(data).rmse(truth)
    monkeypatch.setattr(gauss_newton, "MOST_DENSE_VOXELS", 0)
    monkeypatch.setattr(compressed, "_HIGHEST_RANK_SHARE", highest_rank)
    assert optical_reconstruct(data).rmse(truth) < 1.2 * dense + 1e-6
