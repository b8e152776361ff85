"""What `auto` finds. Each part of the solver has a test here that fails without it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.particles.scenes import GRID, SIZE, scene, score, solved, solver_of, spots, tilted
from tomogui.core.jit import limited_threads
from tomogui.core.jobs import finish
from tomogui.particles import schedule


@pytest.mark.parametrize(
    ("cameras", "count"),
    [
        (2, 25),
        (3, 400),
        (4, 1),
        (4, 400),
        (4, 1600),
        (5, 800),
        (9, 400),
    ],
)
def test_finds_the_particles_with_any_number_of_cameras(cameras, count):
    made = scene(count, cameras)
    solution = solved(made)
    result = score(made, solution)
    assert result.found >= 0.97
    assert result.ghosts <= (0.1 if cameras == 2 else 0.01)
    assert result.rms < 0.12
    assert np.median(result.light) == pytest.approx(1, abs=0.06)


def test_slows_down_in_a_crowd():
    made = scene(2500)
    solution = solved(made)
    result = score(made, solution)
    assert result.found > 0.9  # At 0.3 particles per pixel in a thin box, some pairs are one spot.
    assert result.ghosts < 0.01
    assert not solution.warnings


@pytest.mark.parametrize("lit", [(1.4, 1.4, 1), (1, 1, 1.8)])
def test_light_from_outside_makes_no_ghosts(lit):
    made = scene(700, lit=lit)
    solution = solved(made)
    result = score(made, solution)
    assert result.found > 0.98
    assert result.ghosts < 0.01
    assert GRID.contains(solution.particles[:, :3]).all()
    assert (np.min(solution.measured["margins"], axis=0) > 15).tolist() == [n > 1 for n in lit]


def test_learns_spots_and_gains_that_vary_across_the_volume():
    gains = np.array([1, 0.5, 2, 1])

    def draw(camera, pixels, light, points):
        width = 0.9 + 0.25 * (camera == 0) * points[:, 2] / 25
        uneven = 1 + 0.3 * (camera == 1) * points[:, 0] / 50
        return spots(pixels, light * gains[camera] * uneven, (width, 0.6))

    made = scene(500, draw=draw)
    solution = solved(made)
    result = score(made, solution)
    assert result.found > 0.99
    assert result.ghosts < 0.01
    assert np.allclose(solution.measured["fitted_spot_sigma"], [0.9, 0.6], atol=0.04)
    assert np.allclose(solution.measured["fitted_gain"], gains, rtol=0.08)
    assert solution.measured["brightness_spread_between_cameras"] < 0.06


@pytest.fixture(scope="module")
def saturated():
    made = scene(400, spread=0.4)
    made.images = [np.minimum(image, 400) for image in made.images]
    return score(made, solved(made))


def test_saturated_pixels_are_only_lower_bounds(saturated):
    result = saturated
    assert result.found > 0.98
    assert result.ghosts < 0.01
    assert np.median(result.light) == pytest.approx(1, abs=0.06)


def test_the_most_saturated_particles_keep_their_light(saturated):
    assert np.percentile(saturated.light, 5) > 0.85


def test_masked_pixels_and_glare_say_nothing():
    made = scene(400)
    mask = np.zeros(SIZE[::-1], bool)
    mask[40:80, 50:100] = True
    made.images[0][mask] = 3000
    made.images[2][:3] = 65535
    result = score(made, solved(made, masks=[mask, None, None, None]))
    assert result.found > 0.98
    assert result.ghosts < 0.01


def test_follows_a_camera_that_is_off_by_half_a_pixel():
    made = scene(600, draw=lambda n, pixels, light, _: spots(pixels + 0.6 * (n == 1), light))
    solution = solved(made)
    assert score(made, solution).ghosts < 0.02
    assert np.min(solution.measured["fitted_shift"][1]) > 0.2


def test_looks_deeper_when_brightness_spreads_widely():
    made = scene(400, spread=0.9)
    result = score(made, solved(made))
    assert result.found > 0.9
    assert result.ghosts < 0.02


@pytest.mark.parametrize("voxel", [0.2, 5])
def test_the_voxel_size_does_not_limit_the_particles(voxel):
    made = scene(300)
    assert score(made, solved(made, GRID.replace(voxel=voxel))).found > 0.99


def test_the_result_is_the_same_on_one_thread_and_in_instalments():
    made = scene(500)
    whole = solved(made).particles
    with limited_threads(1):
        solver = solver_of(made)
        finish(solver.run(10))
        assert solver.stopped == "iterations"
        cancelled = solver.run(100)
        next(cancelled)
        cancelled.close()
        finish(solver.run(2000))
    assert np.array_equal(solver.solution().particles, whole)


def test_fits_the_particles_of_another_solver():
    made = scene(400)
    rough = np.c_[made.points.round(), np.full(400, 1500.0)]
    solution = solved(made, start=rough)
    result = score(made, solution)
    assert result.found > 0.99
    assert result.rms < 0.08
    assert solution.ghost_share is None  # Without a search there are no decoys to tell it.


def assert_complete(made, solution, found=0.98, ghosts=0.01):
    result = score(made, solution)
    assert result.found >= found and result.ghosts <= ghosts, (result.found, result.ghosts)
    return result


def test_tilted_spots_are_not_doubled():
    made = scene(500, draw=lambda n, pixels, light, _: tilted(pixels, light, turn=0.8 + n))
    assert_complete(made, solved(made), found=0.99)


def test_the_two_glare_points_of_a_bubble_are_one_particle():
    def draw(camera, pixels, light, _):
        half = 1.7 * np.array([np.cos(camera), np.sin(camera)])
        return spots(pixels + half, light / 2) + spots(pixels - half, light / 2)

    made = scene(300, draw=draw)
    assert_complete(made, solved(made))


def test_learns_spots_that_widen_with_depth_for_other_frames():
    def draw(camera, pixels, light, points):
        depth = points[:, 2] / 25 * (-1) ** camera
        return spots(pixels, light, (0.95 + 0.4 * depth, 0.95 - 0.4 * depth))

    made, other = (scene(600, draw=draw, seed=seed) for seed in (0, 1))
    solution = solved(made)
    assert_complete(made, solution, ghosts=0.02)
    for z in (-18, 18):
        wanted = draw(0, np.array([[7.0, 7.0]]), 1, np.array([[0, 0, z]]))[:15, :15]
        spot = solution.optics.spot_at(0, (0, 0, z))
        assert np.linalg.norm(spot - wanted) < 0.12 * np.linalg.norm(wanted)
    assert_complete(other, solved(other, optics=solution.optics), ghosts=0.03)


def test_particles_differ_in_size_and_between_cameras():
    rng = np.random.default_rng(5)
    widths, gains = 0.8 * rng.lognormal(0, 0.12, 400), rng.lognormal(0, 0.35, (4, 400))
    made = scene(400, draw=lambda n, at, light, _: spots(at, light * gains[n], (widths, widths)))
    solution = solved(made)
    assert assert_complete(made, solution, found=0.97, ghosts=0.02).rms < 0.11
    assert solution.optics.gain_spread == pytest.approx(0.35, abs=0.08)
    assert solution.optics.size_spread == pytest.approx(0.21, abs=0.09)
    assert max(solution.measured["model_error"]) < 0.08


def test_close_pairs_are_split():
    made, rng = scene(200, spread=0.1), np.random.default_rng(1)
    # More pairs than these would be taken for twins.
    made.points[:3] = made.points[3:6] + np.array([[1.3, 0, 0], [0, 1.3, 0], [0.9, 0.9, 0.4]])
    made.images = [rng.normal(spots(c.project(made.points), made.light), 6) for c in made.cameras]
    joined = np.c_[made.points, made.light][3:]
    joined[:3] = np.c_[(made.points[:3] + joined[:3, :3]) / 2, 2 * joined[:3, 3]]
    assert_complete(made, solved(made, start=joined), found=0.995)


def test_twins_are_merged():
    made = scene(200)
    twins = np.repeat(np.c_[made.points, made.light / 2], 2, axis=0)
    assert_complete(made, solved(made, start=twins))


def test_haze_that_the_images_did_not_show_is_not_given_to_the_particles():
    made = scene(700)
    solver = solver_of(made)
    solver._schedule.fit.images.light += 25 / solver._schedule.fit.images.unit
    finish(solver.run(2000))
    result = assert_complete(made, solver.solution(), found=0.98)
    assert np.median(result.light) == pytest.approx(1, abs=0.02)


def test_a_noisy_part_of_the_images_makes_no_ghosts_and_less_certain_particles():
    made, rng = scene(300), np.random.default_rng(3)
    noise = np.where(np.arange(SIZE[1])[:, None] > 85, 50, 0)
    made.images = [rng.normal(image, noise) for image in made.images]
    solution = solved(made)
    result = assert_complete(made, solution, found=0.97)
    rows = np.array([c.project(solution.particles[result.rows, :3])[:, 1] for c in made.cameras])
    stated = solution.uncertainty[result.rows, 0]
    assert np.median(stated[(rows > 90).all(0)]) > 1.45 * np.median(stated[(rows < 70).all(0)])


def test_a_thin_sheet_in_a_deep_box_is_found():
    made = scene(2200, lit=(1, 1, 0.3))
    deep = GRID.replace(z=(-60, 60))
    solver = solver_of(made, deep)
    finish(solver.run(600))
    depths = solver.solution().particles[:, 2]
    assert len(depths) > 1900 and np.mean(np.abs(depths) < 9) > 0.99


def test_cameras_that_shake_by_four_pixels_are_followed():
    shifts = np.array([[4, -3], [-4, 1], [2, 4], [-1, -4.0]])
    made = scene(500, draw=lambda n, pixels, light, _: spots(pixels + shifts[n], light))
    solution = solved(made, optics=solved(scene(500, seed=1)).optics)
    # What looks like a move of the whole volume cannot be told from one.
    slopes = solution.optics.grid.jacobians(made.cameras).reshape(-1, 3)
    made.points += np.linalg.lstsq(slopes, shifts.ravel())[0] * solution.optics.grid.edges
    assert_complete(made, solution)


def test_follows_a_camera_that_has_turned():
    def draw(camera, pixels, light, _):
        return spots(pixels + 0.015 * (camera == 1) * (pixels - (75, 65))[:, ::-1] * (1, -1), light)

    made = scene(600, draw=draw)
    solution = solved(made)
    assert_complete(made, solution)
    slopes = np.abs(solution.optics.disparity[:, 1:4]).max(axis=(0, 1))
    assert slopes.argmax() == 1 and slopes[1] > 0.25


def test_cameras_at_a_narrow_angle_state_their_poor_depth():
    made = scene(400, angle=6)
    solution = solved(made)
    result = score(made, solution, radius=1.5)
    assert result.found > 0.92 and result.ghosts < 0.04
    x, _, z = np.median(solution.uncertainty, axis=0)
    assert z / x == pytest.approx(1 / np.tan(np.radians(6)), rel=0.2)
    assert 0.6 < np.median(np.abs(result.errors[:, 2])) / 0.6745 / z < 1.6


def test_sharpening_settles_a_crowd_sooner(monkeypatch):
    made = scene(2200)

    def found():
        solver = solver_of(made)
        finish(solver.run(24))
        return score(made, solver.solution()).found

    sharpened = found()
    monkeypatch.setattr(schedule, "TUNING", replace(schedule.TUNING, sharpness=0.0))
    assert sharpened > found() + 0.05
