from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import norm

from tests.projection import plain
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import finish
from tomogui.core.volume import SparseVolume
from tomogui.frame_solvers import on_grid as grid_solve
from tomogui.frame_solvers.base import FrameInput
from tomogui.frame_solvers.on_grid import GridSolver
from tomogui.projection import sensors
from tomogui.projection.models import MODELS, form_images
from tomogui.projection.settings import ModelSettings
from tomogui.solvers import cholesky, row_action
from tomogui.solvers.table import SOLVERS, parse_solver

GRID = plain.box(20, 16, 10)
CAMERAS = plain.rig([(32, 28)] * 4)
NAMES = [name for name in SOLVERS if name != "auto"]
POINTS = np.random.default_rng(0).uniform(GRID.low + 2, GRID.high - 2, (8, 3))
TRUTH = np.c_[POINTS, np.full(8, 1000.0)]


def views_of(scale=1.0, points=POINTS):
    """Noisy images of particles off the grid, drawn without the product's models."""
    light = 1000 * plain.spot_matrix(CAMERAS, points, [(0.8, 0.8)] * 4, [1] * 4).sum(axis=1)
    light += np.random.default_rng(1).normal(0, 3, light.shape)
    images = scale * light.reshape(4, 28, 32)
    return [plain.view_of(image, 3 * scale, 0.8, 1000 * scale) for image in images]


def start(name, views=None, model=None, **options):
    solver = parse_solver({"name": name, **options})
    return GridSolver(
        FrameInput(CAMERAS, views or views_of(), GRID), ModelSettings(**model or {}), solver
    )


def solved(*arguments, **options):
    solve = start(*arguments, **options)
    finish(solve.run())
    return solve


def quality(solve):
    w, true = solve.volume().dense(), SparseVolume.of_particles(GRID, TRUTH).dense()
    return np.vdot(w, true) / norm(w) / norm(true)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", NAMES)
def test_every_solver_reconstructs_with_every_model(name, model):
    solve = solved(name, model={"name": model}, iterations=40)
    assert quality(solve) > (0.7 if name == "mlos" else 0.88)
    assert solve.volume().values.sum() == pytest.approx(8000, rel=0.15)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scale", [2.0**-40, 2.0**30])
def test_the_scale_of_the_pixels_changes_nothing_else(name, scale):
    usual, scaled = (solved(name, views_of(s), iterations=8).volume().dense() for s in (1, scale))
    np.testing.assert_allclose(scaled / scale, usual, atol=1e-3 * usual.max())


@pytest.mark.parametrize("name", ["mart", "a-sirt", "a-smart", "admm-cg"])
def test_a_cancelled_run_goes_on_to_the_same_result(name):
    solve, done = start(name), 0
    for steps in (1, 3, 4, 7):
        job = solve.run(100)
        done += sum(bool(next(job).metrics) for _ in range(steps))
        job.close()
    finish(solve.run(20 - done))
    whole = solved(name, iterations=20)
    np.testing.assert_array_equal(solve.volume().dense(), whole.volume().dense())


def test_the_metrics_are_those_of_the_reprojected_images():
    solve, y = start("a-smart"), np.ravel([view.light for view in views_of()])
    last = [step.metrics for step in solve.run() if step.metrics][-1]
    ax = np.ravel(solve.reprojected())
    assert last["residual"] == pytest.approx(norm(y - ax) / norm(y), rel=1e-4)
    assert last["correlation"] == pytest.approx(y @ ax / norm(y) / norm(ax), rel=1e-4)


def test_dropping_faded_positions_costs_no_quality():
    dropping, keeping = solved("a-smart"), solved("a-smart", fade=0)
    assert len(dropping.volume().values) < len(keeping.volume().values) / 3
    assert quality(dropping) > quality(keeping) - 0.002


@pytest.mark.parametrize("name", ["art", "mart"])
def test_rows_built_in_every_sweep_give_the_same_as_stored_ones(name, monkeypatch):
    stored = solved(name, iterations=3).volume().dense()
    monkeypatch.setattr(row_action, "STORED_ROW_BYTES", 5000)
    monkeypatch.setattr(sensors, "_ENTRIES_AT_ONCE", 2000)
    np.testing.assert_allclose(solved(name, iterations=3).volume().dense(), stored, atol=1e-2)


@pytest.mark.parametrize("name", ["art", "mart", "a-sirt", "a-smart", "admm-cg"])
def test_masked_and_saturated_pixels_do_not_dim_the_particles(name):
    views = [replace(v, light=v.light.clip(None, 130), saturated=v.light > 130) for v in views_of()]
    masked = np.indices((28, 32))[1] < 16
    views[0] = replace(views[0], light=views[0].light * ~masked, masked=masked)
    solve = solved(name, views)
    assert quality(solve) > 0.9
    assert solve.volume().values.sum() == pytest.approx(8000, rel=0.1)


@pytest.mark.parametrize("model", MODELS)
def test_exact_pruning_keeps_the_truth_and_fewer_than_no_pruning(model):
    images = form_images(CAMERAS, GRID, ModelSettings(name=model), TRUTH)
    views = [plain.view_of(image) for image in images]
    exact = solved("a-smart", views, {"name": model, "pruning": "exact"}, iterations=150)
    whole = solved("mlos", views, {"name": model, "pruning": "none"})
    assert norm(np.subtract(exact.reprojected(), images)) < 0.02 * norm(images)
    assert whole.measured["positions"] == GRID.count * MODELS[model].subdivision ** 3
    assert exact.measured["positions"] < whole.measured["positions"] / 5
    assert not exact.findings


def test_exact_pruning_of_noisy_images_warns():
    views = [replace(view, light=view.light - 10) for view in views_of()]
    assert (
        "'threshold'"
        in solved("smart", views, {"name": "hybrid", "pruning": "exact"}).findings[0].message
    )


@pytest.mark.parametrize("model", MODELS)
def test_blank_images_give_an_empty_volume(model):
    views = [plain.view_of(np.zeros((28, 32)), brightness=0)] * 4
    solve = solved("admm", views, {"name": model})
    assert (len(solve.volume().values), solve.stopped) == (0, "converged")


def test_a_run_says_why_it_stopped():
    assert solved("sirt", iterations=2).stopped == "iterations"
    assert solved("sirt", tolerance=0.05).stopped == "converged"
    diverged = solved("sirt", relaxation=9, nonnegative=False)
    assert diverged.stopped == "diverged"
    assert "diverged" in diverged.findings[0].message
    assert np.isfinite(diverged.volume().dense()).all()


def test_a_factor_that_does_not_fit_is_refused_in_every_run(monkeypatch):
    monkeypatch.setattr(cholesky, "available_memory", lambda: 1000)
    solve = start("admm")
    for _ in range(2):
        with pytest.raises(TomoguiError, match="'admm-cg'"):
            finish(solve.run())


def test_a_large_box_is_refused_by_its_middle_only_if_that_is_too_much(monkeypatch):
    usual = solved("admm", iterations=2).volume().dense()
    monkeypatch.setattr(grid_solve, "_QUICKLY_PRUNED", 0)
    np.testing.assert_array_equal(solved("admm", iterations=2).volume().dense(), usual)

    monkeypatch.setattr(cholesky, "LARGEST_ORDER", 50)
    stages = set()
    with pytest.raises(TomoguiError, match="'admm-cg-l1'"):
        finish(start("admm-l1", model={"pruning": "none"}).run(), lambda s: stages.add(s.stage))
    assert stages == {"Sizing the factor"}
