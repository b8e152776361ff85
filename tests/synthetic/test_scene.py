import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

from tomogui import TomoguiError
from tomogui.synthetic.exposure import add_spots, record
from tomogui.synthetic.flows import advect, velocity
from tomogui.synthetic.scene import SyntheticScene
from tomogui.synthetic.settings import (
    Motion,
    SceneSettings,
    SensorSettings,
    scene_fields,
    scene_preset,
)

QUIET = {"background": 0, "read_noise": 0, "shot_noise": False, "depth": "float"}


def scene(**changes):
    return SyntheticScene(SceneSettings().changed({"size": (40, 30, 12)} | changes))


def first(scene):
    frame = next(scene.frames())
    return frame, list(scene.images(frame))


def test_spots_are_gaussians_integrated_over_the_pixels():
    rng = np.random.default_rng(0)
    pixels, light, sigmas = rng.uniform(-6, 26, (60, 2)), rng.random(60), rng.uniform(0.2, 2, 60)
    expected = np.zeros((14, 20))
    for (column, row), counts, sigma in zip(pixels, light, sigmas, strict=True):
        along = np.diff(norm.cdf(np.arange(21) - 0.5, column, sigma))
        expected += counts * np.outer(np.diff(norm.cdf(np.arange(15) - 0.5, row, sigma)), along)
    pixels, light, sigmas = np.r_[pixels, [[np.nan, 3]]], np.r_[light, 1], np.r_[sigmas, 1]
    add_spots(image := np.zeros((14, 20)), pixels, light, sigmas)
    assert image == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("noise", "deviation"),
    [({"read_noise": 7}, 7), ({"shot_noise": True}, 20), ({"proportional_noise": 0.1}, 40)],
)
def test_each_noise_has_its_stated_size(noise, deviation):
    recording = SensorSettings.parse(QUIET | {"background": 50} | noise)
    image = record(np.full((200, 200), 400.0), recording, np.random.default_rng(0))
    assert (image.mean(), image.std()) == pytest.approx((450, deviation), rel=0.02)


def test_whole_counts_clip_instead_of_wrapping():
    recording = SensorSettings.parse(QUIET | {"depth": "8-bit"})
    image = record(np.array([[-3, 1.6, 900]]), recording, np.random.default_rng(0))
    assert image.dtype == np.uint8 and image.tolist() == [[0, 2, 255]]


def test_a_particle_shines_where_each_camera_projects_it():
    one = scene(count=1, distortion=2, focal_length=5, **QUIET)
    frame, images = first(one)
    for camera, image in zip(one.cameras, images, strict=True):
        centroid = (np.indices(image.shape)[::-1] * image).sum((1, 2)) / image.sum()
        assert centroid == pytest.approx(camera.project(frame.particles[0, :3]), abs=1e-3)
        assert image.sum() == pytest.approx(frame.particles[0, 3], rel=1e-4)


def test_the_density_counts_pixels_of_the_box_or_of_the_sensor():
    assert scene(ppp=0.1).count == 120
    assert scene(ppp=0.1, distance=250).count == 480
    assert scene(ppp=0.1, overhang=10).count == 300
    assert SyntheticScene(scene_preset("published").changed({"ppp": 0.1})).count == 372


def test_spreads_are_those_asked_for():
    frame = next(scene(count=20_000, size_spread=0.2, brightness_spread=0.5).frames())
    logs = np.log([frame.sigmas / 0.7, frame.particles[:, 3] / 3000])
    assert logs.mean(1) == pytest.approx([0, 0], abs=0.02)
    assert logs.std(1) == pytest.approx([0.2, 0.5], rel=0.03)


@pytest.mark.parametrize(("placement", "offsets"), [("voxel", {0}), ("sub-voxel", {0.25, 0.75})])
def test_particles_can_sit_on_the_grid(placement, offsets):
    placed = scene(placement=placement)
    points = next(placed.frames()).particles[:, :3]
    assert set((placed.grid.to_voxels(points).round(6) % 1).ravel()) == offsets
    assert placed.grid.contains(points).all()


def test_the_seed_decides_the_scene_and_noise_does_not_move_particles():
    (frame, images), (_, again) = first(scene(seed=1)), first(scene(seed=1))
    assert np.array_equal(images, again)
    assert np.array_equal(first(scene(seed=1, read_noise=3))[0].particles, frame.particles)
    assert not np.array_equal(first(scene(seed=2))[0].particles, frame.particles)


@pytest.mark.parametrize("flow", ["abc", "vortex", "shear", "uniform"])
def test_flows_keep_volume_peak_at_the_shift_and_are_integrated_accurately(flow):
    motion, grid = Motion(flow=flow, shift=3, wavelength=24), scene().grid
    points = np.random.default_rng(0).uniform(grid.low, grid.high, (20_000, 3))
    assert abs(velocity(motion, grid, points)).max() == pytest.approx(3 * grid.voxel, rel=0.01)
    few, steps = points[:20], 1e-6 * np.eye(3)
    gaps = [velocity(motion, grid, few + h) - velocity(motion, grid, few - h) for h in steps]
    assert abs(np.einsum("ini->n", gaps) / 2e-6).max() < 1e-6

    def rate(_, flat):
        return velocity(motion, grid, flat.reshape(-1, 3)).ravel()

    exact = solve_ivp(rate, (0, 1), few.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    assert advect(motion, grid, few).ravel() == pytest.approx(exact, abs=0.002 * grid.voxel)


def test_a_long_sequence_keeps_its_density_and_its_particles():
    flowing = scene(count=3000, frames=30, flow="uniform", shift=4)
    *_, before, last = flowing.frames()
    assert len(last.particles) == pytest.approx(3000, rel=0.06)
    assert (last.particles[:, 0] < 0).mean() == pytest.approx(0.5, abs=0.04)
    stayed = before.particles[before.particles[:, 0] < 0.8] + [0.2, 0, 0, 0]
    assert last.particles[: len(stayed)] == pytest.approx(stayed)


def test_each_double_frame_has_new_particles():
    a, b, c, d = (f.particles for f in scene(frames=4, flow="none", double_frame=True).frames())
    assert np.array_equal(a, b) and np.array_equal(c, d) and not np.array_equal(b, c)


def test_no_two_settings_share_a_name():
    tables = SceneSettings().model_dump().values()
    assert len(scene_fields()) == sum(len(t) if isinstance(t, dict) else 1 for t in tables)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pp": 0.1}, "Did you mean 'ppp'"),
        ({"size": (4000, 4000, 100), "ppp": 2}, "particles are too many"),
        ({"size": (30_000, 30_000, 30_000)}, "size is too large"),
        ({"distance": 0.3}, "touch the box"),
        ({"sensor": (0, 10)}, "out of range"),
        ({"formation": "hybrid"}, "sub-voxel"),
        ({"flow": "wall"}, "wall_height to at most 6"),
        ({"flow": "cylinder"}, "radius to at most 10"),
        ({"flow": "wall", "wall_height": 2, "placement": "voxel"}, "would lie in the wall"),
        ({"frames": 3, "double_frame": True}, "even number"),
    ],
)
def test_impossible_scenes_are_refused(changes, words):
    with pytest.raises(TomoguiError, match=words):
        scene(**changes)
