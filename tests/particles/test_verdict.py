"""A result says how good it is, and no input breaks the fit."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.particles.scenes import GRID, ring, scene, score, solved, solver_of, spots, views_of
from tomogui.core.grid import Grid
from tomogui.core.jobs import finish
from tomogui.particles.decoys import Decoys
from tomogui.particles.quality import measured_particles, weigh_evidence
from tomogui.particles.recording import start_schedule


def assert_honest(made, solution):
    true = score(made, solution).ghost_share
    assert abs(solution.ghost_share - true) <= max(0.02, true / 2), (solution.ghost_share, true)


def assert_errors_are_stated(made, solution):
    result = score(made, solution)
    ratios = np.median(np.abs(result.errors / solution.uncertainty[result.rows]), axis=0) / 0.6745
    assert ratios.min() > 0.67 and ratios.max() < 1.5, ratios


@pytest.mark.parametrize(("count", "brightness"), [(300, 1), (300, 0.2), (1200, 1)])
def test_the_uncertainty_is_that_of_the_errors(count, brightness):
    made = scene(count, draw=lambda _, pixels, light, __: spots(pixels, brightness * light))
    solution = solved(made)
    assert_errors_are_stated(made, solution)
    assert_honest(made, solution)
    assert not solution.warnings


def after_three_passes(made):
    """More would not help in these scenes, and take long."""
    solver = solver_of(made)
    solver._steps = solver._schedule.search(3)
    finish(solver.run(2000))
    return solver.solution()


@pytest.fixture(scope="module")
def too_dense():
    made = scene(2500, cameras=3)
    return made, after_three_passes(made)


def test_too_dense_a_scene_warns_and_names_the_cause(too_dense):
    assert score(*too_dense).found < 0.7 and too_dense[1].ghost_share > 0.1
    assert "too dense" in too_dense[1].warnings[0]


def test_too_dense_a_scene_states_its_ghosts_and_its_errors(too_dense):
    assert_honest(*too_dense)
    assert_errors_are_stated(*too_dense)


def test_two_cameras_are_named_as_the_cause():
    assert "Two cameras" in after_three_passes(scene(700, cameras=2)).warnings[0]


def test_likely_ghosts_are_rejected():
    made = scene(1600)
    solver = solver_of(made)
    finish(solver.run(24))
    kept = score(made, solver.solution())
    solver.stopped = ""  # as in a snapshot, which has all candidates
    every = score(made, solver.solution())
    assert kept.ghosts < 0.8 * every.ghosts and kept.found > 0.9 * every.found


def test_unrelated_images_get_a_warning():
    made = scene(500)
    made.images = [scene(500, seed=seed).images[0] for seed in range(4)]
    assert "same instant" in after_three_passes(made).warnings[0]


def test_light_beside_a_small_box_does_not_count_as_unexplained():
    solution = solved(scene(400), Grid(x=(-9, 9), y=(-9, 9), z=(-25, 25), voxel=1), "stalled")
    assert len(solution.particles) >= 8
    assert not any("missing" in text for text in solution.warnings)


def test_a_run_that_is_cut_short_warns_of_its_ghosts():
    solver = solver_of(scene(1600))
    finish(solver.run(3))
    assert "iterations" in solver.solution().warnings[0]


@pytest.mark.parametrize("height", [20, 40, 70, 140, 500])
def test_decoys_fill_their_share_of_a_box_that_is_thin_along_y(height):
    decoys = Decoys(np.zeros((4, 2)), 16).for_seeds(10**6, height)
    assert decoys.are_sought(np.arange(height)).mean() == pytest.approx(decoys.share, rel=0.25)


def spoilt(image, flaw, rng):
    """Return the image and its mask."""
    top, left = rng.integers(0, image.shape)
    part, mask = np.s_[top // 2 : top + 9, left // 2 : left + 9], np.zeros(image.shape, bool)
    if flaw in ("saturated", "empty"):
        image[part] = 65535 * (flaw == "saturated")
    elif flaw == "masked":
        mask[part] = True
    elif flaw == "nearly all masked":
        mask[:] = True
        mask[part] = False
    elif flaw == "hot pixel":
        image[top, left] = 60000
    elif flaw == "only a hot pixel":
        image[:] = 0
        image[top, left] = 900
    elif flaw == "clipped":
        image = np.minimum(image, 130)
    elif flaw == "binary":
        image = (255 * (image > 200)).astype(np.uint8)
    elif flaw == "not a number":
        image = image * 10.0 ** rng.integers(-6, 7)
        image[part], image[0, 0], image[-1, -1] = np.nan, np.inf, -np.inf
    return image, mask


FLAWS = ["none", "saturated", "empty", "masked", "nearly all masked", "hot pixel"]
FLAWS += ["only a hot pixel", "clipped", "binary", "not a number"]
SIZES = [(48, 40), (33, 57), (17, 16), (7, 9)]
CAMERA = st.tuples(st.sampled_from(SIZES), st.sampled_from(FLAWS))


@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(st.lists(CAMERA, min_size=2, max_size=4), st.sampled_from([1, 0, 6, 50]), st.integers(0, 99))
@example([(SIZES[0], "none")] * 2, 1, 0)
@example([(SIZES[0], "only a hot pixel")] * 3, 0, 0)
@example([(SIZES[0], "binary")] * 4, 50, 0)
def test_no_input_makes_the_fit_raise_warn_or_return_nan(cameras, count, seed):
    rng, grid = np.random.default_rng(seed), Grid(x=(-14, 14), y=(-12, 12), z=(-6, 6), voxel=1)
    made, masks = scene(0, 0), []
    points = rng.uniform(grid.low, grid.high, (count, 3)) * min(count / 6, 1)
    for number, (size, flaw) in enumerate(cameras):
        made.cameras.append(ring(len(cameras), size)[number])
        clean = spots(made.cameras[-1].project(points), np.full(count, 2000), size=size)
        image, mask = spoilt(rng.poisson(clean + 40).astype(np.uint16), flaw, rng)
        made.images.append(image)
        masks.append(mask)
    solver = solver_of(made, grid, masks)
    finish(solver.run(150))
    solution = solver.solution()
    optics = solution.optics
    for values in (solution.particles, solution.uncertainty, *solution.reprojected):
        assert np.isfinite(values).all()
    for values in (optics.gains, optics.disparity, *(own.coefficients for own in optics.spots)):
        assert np.isfinite(values).all()
    assert np.isfinite([*optics.signal_to_noise, optics.brightness, optics.gain_spread]).all()
    assert 0 <= solution.ghost_share <= 1 and grid.contains(solution.particles[:, :3]).all()


def test_the_missing_share_is_stated(too_dense):
    missed = 1 - score(*too_dense).found
    assert too_dense[1].missed_share == pytest.approx(missed, rel=0.5)
    assert solved(scene(400)).missed_share < 0.03


def test_a_threshold_does_not_make_every_zero_certain():
    made = scene(600, spread=0.5)
    made.images = [np.where(i > 160, i - 80, 0).astype(np.uint16) for i in made.images]
    result = score(made, solution := solved(made))
    assert result.found > 0.93 and result.ghosts < 0.02
    assert_honest(made, solution)


def test_the_weaker_cameras_support_only_what_they_show():
    made = scene(300)
    schedule = start_schedule(made.cameras, views_of(made.images), GRID, None)
    list(schedule.search())
    fit = schedule.fit
    assert np.median(measured_particles(fit, weigh_evidence(fit)).support) > 0.85
    fit.images.light[2:], fit.rows = 0, fit.rows[np.arange(len(fit.rows))]  # Draws anew.
    assert np.median(measured_particles(fit, weigh_evidence(fit)).support) < 0.1
