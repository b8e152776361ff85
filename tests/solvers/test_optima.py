"""Each convex solver against the optimum that SciPy finds."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import optimize, sparse
from scipy.special import kl_div

import tomogui

TIGHT = {"ftol": 1e-14, "maxiter": 2000}


def system(rows, columns, noise=0.05, signed=False):
    """Units far from one show up any option that is not scaled with A and y."""
    rng = np.random.default_rng(rows)
    matrix = 7 * rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.4)
    x = np.zeros(columns)
    x[rng.choice(columns, 5, replace=False)] = rng.uniform(20, 40, 5)
    if signed:
        matrix *= rng.choice([-1, 1], matrix.shape)
        x *= rng.choice([-1, 1], columns)
    return matrix, (matrix @ (x + 0.2)) * (1 + noise * rng.standard_normal(rows)), x


def row_weights(matrix, weighting):
    if weighting == "sart":
        return 1 / abs(matrix).sum(axis=1)
    return 1 / (len(matrix) * (matrix**2).sum(axis=1)) if weighting == "cimmino" else 1.0


@pytest.mark.parametrize("solver", ["sirt", "a-sirt", "sirt-l1", "a-sirt-l1"])
@pytest.mark.parametrize("weighting", ["sart", "cimmino", "plain"])
@pytest.mark.parametrize("step_rule", ["fixed", "armijo"])
def test_sirt_minimises_its_weighted_squares(solver, weighting, step_rule):
    matrix, y, _ = system(50, 20)
    weights = row_weights(matrix, weighting) * np.ones(len(y))
    l1_weight = 0.1 * (matrix.T @ (weights * y)).max() if solver.endswith("l1") else 0
    # The linear term of the ℓ1 weight is a shift of y.
    scaled = np.sqrt(weights)[:, None] * matrix
    shift = np.linalg.pinv(scaled).T @ np.full(20, l1_weight)
    expected = optimize.nnls(scaled, np.sqrt(weights) * y - shift)[0]
    options = {"l1_weight": l1_weight} if l1_weight else {}
    x = tomogui.solve(matrix, y, solver, 5000, weighting=weighting, step_rule=step_rule, **options)
    np.testing.assert_allclose(x, expected, atol=1e-4)


@pytest.mark.parametrize("weighting", ["sart", "cimmino", "plain"])
def test_unclipped_sirt_is_least_squares_whatever_the_signs(weighting):
    matrix, y, _ = system(50, 20, signed=True)
    roots = np.sqrt(row_weights(matrix, weighting) * np.ones(len(y)))
    x = tomogui.solve(matrix, y, "a-sirt", 5000, weighting=weighting, nonnegative=False)
    np.testing.assert_allclose(x, np.linalg.lstsq(roots[:, None] * matrix, roots * y)[0], atol=1e-4)


@pytest.mark.parametrize("solver", ["smart", "a-smart", "smart-l1", "a-smart-l1"])
@pytest.mark.parametrize("step_rule", ["fixed", "armijo"])
def test_smart_minimises_the_kullback_leibler_distance(solver, step_rule):
    matrix, y, truth = system(50, 20)
    options = {"budget": 0.8 * truth.sum()} if solver.endswith("l1") else {}
    expected = optimize.minimize(
        lambda x: kl_div(matrix @ x, y).sum() / y.sum(),
        np.ones(20),
        jac=lambda x: matrix.T @ np.log(matrix @ x / y) / y.sum(),
        method="SLSQP",
        bounds=[(1e-12, None)] * 20,
        constraints=[{"type": "ineq", "fun": lambda x: options.get("budget", 1e4) - x.sum()}],
        options=TIGHT,
    )
    x = tomogui.solve(matrix, y, solver, 3000, step_rule=step_rule, **options)
    assert kl_div(matrix @ x, y).sum() / y.sum() == pytest.approx(expected.fun, rel=1e-4)
    np.testing.assert_allclose(x, expected.x, atol=0.02)


def test_art_finds_the_solution_of_least_norm():
    matrix, y, _ = system(15, 40)
    x = tomogui.solve(matrix, y, "art", 2000, nonnegative=False)
    np.testing.assert_allclose(x, np.linalg.pinv(matrix) @ y, atol=1e-5)


def test_mart_finds_the_solution_of_greatest_entropy():
    matrix, y, _ = system(15, 40, noise=0)
    start = y.sum() / matrix.sum()
    dual = optimize.root(
        lambda v: matrix @ (start * np.exp(v @ matrix)) / y - 1, np.zeros(15), method="lm"
    )
    x = tomogui.solve(matrix, y, "mart", 5000, start="uniform")
    np.testing.assert_allclose(x, start * np.exp(dual.x @ matrix), atol=1e-3)


@pytest.mark.parametrize("solver", ["admm-l1", "admm-cg-l1"])
@pytest.mark.parametrize("shape", [(25, 60), (50, 20)])
@pytest.mark.parametrize("nonnegative", [True, False])
def test_admm_finds_the_least_l1_norm_in_the_ball(solver, shape, nonnegative):
    matrix, y, _ = system(*shape, signed=not nonnegative)
    both, size = matrix if nonnegative else np.c_[matrix, -matrix], norm(y)
    ball = {
        "type": "ineq",
        "fun": lambda x: 0.01 - norm(both @ x - y / size) ** 2,
        "jac": lambda x: -2 * both.T @ (both @ x - y / size),
    }
    count = both.shape[1]
    expected = optimize.minimize(
        np.sum,
        np.zeros(count),
        jac=np.ones_like,
        method="SLSQP",
        bounds=[(0, None)] * count,
        constraints=[ball],
        options=TIGHT,
    )
    x = tomogui.solve(
        sparse.csr_array(matrix), y, solver, 2000, epsilon=0.1 * size, nonnegative=nonnegative
    )
    assert abs(x).sum() == pytest.approx(expected.fun * size, rel=1e-5)
    assert norm(matrix @ x - y) == pytest.approx(0.1 * size, rel=1e-5)


@pytest.mark.parametrize("solver", ["admm", "admm-cg"])
@pytest.mark.parametrize("shape", [(25, 60), (50, 20)])
def test_admm_finds_a_nonnegative_point_of_a_tight_ball(solver, shape):
    matrix, y, _ = system(*shape, noise=0.3)
    radius = 1.02 * optimize.nnls(matrix, y)[1]
    x = tomogui.solve(matrix, y, solver, 2000, epsilon=radius)
    assert x.min() >= 0
    assert norm(matrix @ x - y) <= radius * (1 + 1e-5)


@pytest.mark.parametrize("regulariser", ["", "-l1"])
@pytest.mark.parametrize(("options", "gap"), [({}, 0.02), ({"cg_steps": 100}, 1e-7)])
def test_both_x_steps_take_the_same_path(regulariser, options, gap):
    # More rows than one panel of the factor holds.
    matrix = sparse.random_array((500, 900), density=0.02, random_state=0)
    y = matrix @ (np.arange(900) % 20 == 0)
    exact = tomogui.solve(matrix, y, "admm" + regulariser, 30, misfit=0.05)
    iterated = tomogui.solve(matrix, y, "admm-cg" + regulariser, 30, misfit=0.05, **options)
    assert norm(exact - iterated) < gap * norm(exact)


def test_without_over_relaxation_admm_takes_the_published_steps():
    matrix, y, _ = system(25, 60)
    a, radius = matrix * np.sqrt(0.4 / (matrix**2).sum(axis=0).mean()), 0.1 * norm(y)
    z1, u1, z2, u2 = np.zeros(60), np.zeros(60), np.zeros(25), np.zeros(25)
    for _ in range(1 + 7):
        x = np.linalg.solve(np.eye(60) + 1.5 * a.T @ a, z1 + u1 + 1.5 * a.T @ (z2 + u2))
        z1, off = np.maximum(x - u1, 0), a @ x - u2 - y
        z2 = y + off * min(1, radius / norm(off))
        u1, u2 = u1 + z1 - x, u2 + z2 - a @ x
    x = tomogui.solve(matrix, y, "admm", 7, epsilon=radius, rho=3, relaxation=1)
    np.testing.assert_allclose(matrix @ x, a @ z1, rtol=1e-8)


@pytest.mark.parametrize("shape", [(25, 60), (50, 20)])
def test_admm_kl_maximises_the_likelihood_of_shot_noise(shape):
    matrix, y, _ = system(*shape, noise=0.3)
    y = np.maximum(y, 0)

    def distance(x):
        return kl_div(y, matrix @ x).sum(), matrix.T @ (1 - y / (matrix @ x))

    bounds, start = [(1e-12, None)] * shape[1], np.ones(shape[1])
    best = optimize.minimize(distance, start, jac=True, bounds=bounds, options=TIGHT).fun
    x = tomogui.solve(matrix, y, "admm-kl", 2000)
    assert x.min() >= 0
    assert distance(x)[0] == pytest.approx(best, rel=1e-4)
