"""The parts of the incompressible fit, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.stats import multivariate_normal, poisson

from tomogui.core.jobs import finish
from tomogui.solids.base import Solids
from tomogui.velocity.incompressible import forecast
from tomogui.velocity.incompressible.covariance import Covariance, covariance_matrix
from tomogui.velocity.incompressible.forecast import Snapshot
from tomogui.velocity.incompressible.likelihood import Group, Smoothness, expansion_of
from tomogui.velocity.incompressible.process import Conditions, Layout, Process
from tomogui.velocity.incompressible.sites import Sites, Targets
from tomogui.velocity.incompressible.splines import Spline
from tomogui.velocity.nodes import VectorGrid
from tomogui.velocity.unresolved import _unlikely_count, have_allies

RANDOM = np.random.default_rng(0)
POINTS, PLACES = RANDOM.uniform(0, 3, (2, 30, 3))
VALUES, NOISE = RANDOM.normal(size=(30, 3)), RANDOM.uniform(0.01, 0.1, (30, 3))
SOLENOIDAL = Covariance(2.5, 0.8, 1.3, 0.2, 0.7, 0.0)
CURL_FREE = SOLENOIDAL._replace(curl_free_share=1.0)
SOURCE = np.array([1.0, 2.0, -1.5, 1.2, 3.0])


def sites(points):
    return Sites.among(Solids(), points, 1.0)


def process_of(covariance):
    """Every patch holds every vector, and the source."""
    conditions = Conditions(sites(POINTS[:0]), POINTS[:0], sites(POINTS[:1]), SOURCE[None])
    return Process(Layout.of(sites(POINTS), conditions, 40), covariance, NOISE, *np.ones((3, 30)))


def prior(points, covariance=SOLENOIDAL):
    offsets = points - SOURCE[:3]
    flow = (SOURCE[3] ** 2 * offsets / np.linalg.norm(offsets, axis=1)[:, None] ** 3).ravel()
    return covariance_matrix(points, covariance) + SOURCE[4] * 0.7 * np.outer(flow, flow)


def posterior(places, covariance=SOLENOIDAL, noise=NOISE):
    matrix = prior(np.r_[POINTS, places], covariance)
    gain = np.linalg.solve(matrix[:90, :90] + np.diag(noise.ravel()), matrix[:90, 90:]).T
    variances = (matrix[90:, 90:] - gain @ matrix[:90, 90:]).diagonal()
    return (gain @ VALUES.ravel()).reshape(-1, 3), variances.reshape(-1, 3).mean(axis=1)


def derivatives(function, step=1e-4):
    """`[axis, …]`, by central differences."""
    return lambda at: np.array(
        [(function(at + shift) - function(at - shift)) / (2 * step) for shift in step * np.eye(3)]
    )


@pytest.mark.parametrize("covariance", [SOLENOIDAL, CURL_FREE])
def test_covariances_are_second_derivatives_of_the_scalar(covariance):
    def scalar(offsets):
        squares = (offsets**2).sum(axis=-1)
        return sum(v * size**2 / (1 + squares / size**2) for size, v in ((2.5, 1.3), (0.8, 0.2)))

    hessian = derivatives(derivatives(scalar))(POINTS[:, None] - POINTS).transpose(2, 0, 3, 1)
    unit = np.eye(3)[:, None]
    laplacian = np.einsum("nimi->nm", hessian)[:, None, :, None] * unit
    plain = -hessian / 2 if covariance.curl_free_share else (hessian - laplacian) / 4
    matrix = covariance_matrix(POINTS, covariance)
    np.testing.assert_allclose(matrix, (plain + 0.7 * unit).reshape(90, 90), atol=1e-5)


def test_left_out_errors_are_those_of_leaving_each_vector_out():
    errors, variances = finish(process_of(SOLENOIDAL).left_out(VALUES[:, None]))
    matrix = prior(POINTS) + np.diag(NOISE.ravel())
    for n in range(30):
        own = np.arange(90) // 3 == n
        gain = np.linalg.solve(matrix[~own][:, ~own], matrix[~own][:, own]).T
        left = matrix[own][:, own] - gain @ matrix[~own][:, own]
        np.testing.assert_allclose(errors[n, 0], VALUES[n] - gain @ VALUES.ravel()[~own], atol=1e-6)
        np.testing.assert_allclose(variances[n], left.diagonal(), rtol=1e-6)


def test_the_likelihood_and_its_gradient():
    def model(logs):
        return Smoothness(1.0, 1.0, 0.0, logs)

    def likelihood(logs):
        matrix = covariance_matrix(POINTS, model(logs).covariance, 1.5)
        matrix += np.diag(model(logs).noise * NOISE.ravel())
        return multivariate_normal.logpdf(VALUES.ravel(), cov=matrix) + 45 * np.log(2 * np.pi)

    logs = np.log([2.5, 1.3, 0.2, 2.0])
    gradient = [(likelihood(logs + h) - likelihood(logs - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    expansion = expansion_of(Group(POINTS, VALUES, NOISE, 1.5), model(logs))
    assert expansion[0, 0] == pytest.approx(likelihood(logs))
    assert expansion[1] == pytest.approx(gradient, rel=1e-3)


def test_patches_that_hold_every_vector_give_the_exact_posterior():
    process, spared = process_of(SOLENOIDAL), np.arange(30) % 7 == 0
    field, targets = (
        finish(process.solved(VALUES[:, None], 40, spared)),
        Targets.of(sites(PLACES), 1),
    )
    for which, noise in enumerate([NOISE, NOISE + 1e9 * spared[:, None]]):
        fitted = finish(field.at(targets, which)).vectors
        np.testing.assert_allclose(fitted, posterior(PLACES, noise=noise)[0], atol=1e-6)
    middles = process.layout.tiles.boxes.mean(axis=1)
    fitted = finish(field.at(Targets.of(sites(middles), 1)))
    np.testing.assert_allclose(fitted.variances, posterior(middles)[1], rtol=1e-5)


def test_gaps_are_to_the_nearest_trusted_particle_in_its_own_distances():
    process = replace(process_of(SOLENOIDAL), trust=np.arange(30) % 3 / 2)
    places = np.r_[PLACES, POINTS]
    field = finish(process.solved(VALUES[:, None], 40))
    plain = np.linalg.norm(places[:, None] - POINTS, axis=2) / process.layout.seeding.distances
    gaps = finish(field.at(Targets.of(sites(places), 1))).gaps
    np.testing.assert_allclose(gaps, plain[:, 2::3].min(axis=1), atol=1e-12)


def test_variances_are_interpolated_linearly_in_a_patch():
    field = finish(process_of(SOLENOIDAL).solved(VALUES[:, None], 40))
    low, high = field.process.layout.tiles.boxes[0]
    shares = RANDOM.uniform(0.3, 0.7, (20, 3))
    variances = np.full_like(field.variances, np.nan)
    variances[0] = RANDOM.random(27)
    targets = Targets.of(sites(low + shares * (high - low)), 1)
    fitted = finish(replace(field, variances=variances).at(targets)).variances
    plain = ndimage.map_coordinates(
        variances[0].reshape(3, 3, 3), 3 * shares.T[::-1] - 0.5, order=1
    )
    is_alone = np.isfinite(fitted)
    assert is_alone.any()
    np.testing.assert_allclose(fitted[is_alone], plain[is_alone])


def test_a_curl_free_process_gives_its_potential():
    field = finish(process_of(CURL_FREE).solved(VALUES[:, None], 40))

    def potential(places):
        return finish(field.at(Targets.of(sites(places), 1))).vectors[:, 0]

    np.testing.assert_allclose(
        derivatives(potential)(PLACES).T, posterior(PLACES, CURL_FREE)[0], atol=1e-5
    )
    np.testing.assert_allclose(
        field.potentials(5)[..., 0], potential(POINTS)[field.patches.rows[:, :5]]
    )


def test_splines_are_those_of_scipy():
    lattice, values = (
        VectorGrid(np.array([1.0, 2, 3]), 0.5, (20, 22, 24)),
        RANDOM.normal(size=(2, 20, 22, 24)),
    )
    cells = RANDOM.uniform(7, 12, (50, 3))
    ours = Spline.through(lattice, values.astype(np.float32)).at(lattice.first + 0.5 * cells)
    plain = [ndimage.map_coordinates(each, cells.T[::-1]) for each in values]
    np.testing.assert_allclose(ours[:, :2].T, plain, atol=1e-3)


def test_a_flight_finds_where_each_arriving_parcel_started():
    lattice = VectorGrid(np.zeros(3), 0.5, (6, 7, 70))
    velocity = RANDOM.uniform(-0.3, 0.3, (3, *lattice.shape)).astype(np.float32)
    spline, plain = Spline.through(lattice, velocity), velocity.reshape(3, -1).T
    for _ in range(3):
        plain = spline.at(lattice.positions() - 0.4 * plain)[:, :3]
    np.testing.assert_allclose(spline.flown(velocity, 0.4).reshape(3, -1).T, plain, atol=1e-4)


def test_stencils_are_differences_and_a_gaussian_blur():
    lattice = VectorGrid(np.zeros(3), 0.5, (5, 7, 40))
    values = RANDOM.normal(size=(3, *lattice.shape)).astype(np.float32)
    gradient = forecast._gradient(values, lattice)
    for axis in range(3):
        own = np.moveaxis(values, 3 - axis, 0)
        plain = np.gradient(own, 0.5, axis=0, edge_order=2)
        plain[2:-2] = (8 * (own[3:-1] - own[1:-3]) - (own[4:] - own[:-4])) / 6
        np.testing.assert_allclose(np.moveaxis(gradient[:, axis], 3 - axis, 0), plain, atol=1e-5)
    np.testing.assert_allclose(forecast._divergence(values, lattice), gradient.trace(), atol=1e-5)
    blurred = ndimage.gaussian_filter(values, (0, 0.6, 0.6, 0.6), mode="nearest", radius=1)
    np.testing.assert_allclose(forecast._blurred(values), blurred, atol=1e-5)


def test_eulers_step_carries_a_steady_vortex_with_the_stream():
    def velocity(at):
        return np.exp(-np.square(at[:, :2]).sum(axis=1, keepdims=True) / 50) * np.cross(
            [0, 0, 0.2], at
        ) + [1.5, 0, 0]

    lattice = VectorGrid(np.full(3, -19.5), 1.0, (40, 40, 40))
    nodes = lattice.positions()
    snapshot = Snapshot.of(lattice, velocity(nodes), np.ones(len(nodes), bool))
    euler, _, frozen = snapshot.forecasts(1.0, np.array([1.5, 0, 0]))
    for each in (euler, frozen):
        expected = velocity(3 * PLACES - [1.5, 0, 0])
        np.testing.assert_allclose(each.at(3 * PLACES)[:, :3], expected, atol=0.005)


@pytest.mark.parametrize("mean", [0.001, 0.3, 6.0])
def test_the_unlikely_count_is_poissons(mean):
    assert _unlikely_count(mean, 0.002) == poisson.isf(0.002, mean) + 1


def test_wrong_vectors_seldom_have_allies_and_those_in_line_do():
    random = np.random.default_rng(1)
    points, departures = random.uniform(0, 30, (1000, 3)), random.normal(size=(1000, 3))
    assert have_allies(points, departures, 30**3).sum() <= 3
    line = np.outer([0, 6], [1.0, 0, 0])
    assert have_allies(line, np.tile([2.0, 0, 0], (2, 1)), 600).all()
    assert not have_allies(line, np.tile([0, 2.0, 0], (2, 1)), 600).any()
