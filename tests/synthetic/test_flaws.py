"""Each shape and flaw is measured in the images, and compared with what its setting says."""

import numpy as np
import pytest

import tomogui
from tomogui.synthetic.scene import SyntheticScene
from tomogui.synthetic.settings import SceneSettings, SpotShape
from tomogui.synthetic.spots import DrawnSpots, add_shaped_spots

CLEAN = {"size": (60, 50, 20), "background": 0, "read_noise": 0, "shot_noise": False}
CENTRE = np.array([20.3, 19.6])
OFFSETS = np.stack(np.mgrid[:41, :41][::-1], axis=-1) - CENTRE
ROUND = (0.8**2 + 1 / 12) * np.eye(2)
DIAGONAL = np.full((2, 2), 0.5)


def spot(depth=0.0, travel=(0, 0), camera=0, **shape):
    image = np.zeros((41, 41))
    parts = (CENTRE, 1.0, 0.8, depth, travel)
    spots = DrawnSpots(*(np.array([each], float) for each in parts))
    add_shaped_spots(image, spots, SpotShape(**shape), camera)
    return image


def scene_of(**changes):
    return SyntheticScene(SceneSettings().changed(CLEAN | {"depth": "float"} | changes))


def images_of(**changes):
    """`[frame, camera, row, column]`."""
    scene = scene_of(**changes)
    return np.array([list(scene.images(frame)) for frame in scene.frames()], float)


def centroid(image):
    return np.tensordot(np.indices(image.shape)[::-1], image, 2) / image.sum()


@pytest.mark.parametrize(
    ("options", "added"),
    [
        ({"elongation": 2}, np.diag([0.64, -0.32])),
        ({"elongation": 2, "tilt": 30, "tilt_step": 30, "camera": 2}, np.diag([-0.32, 0.64])),
        ({"defocus": 2, "depth": -0.5}, np.eye(2)),
        ({"defocus": 1, "astigmatism": 1, "depth": 1}, np.diag([4, 0])),
        ({"defocus": 1, "astigmatism": 1, "depth": -1}, np.diag([0, 4])),
        ({"ring": 4, "depth": 1}, 0.5 * 16 / 2 * np.eye(2)),
        ({"twin_share": 0.25, "tilt": 45, "depth": 1}, 0.25 * 0.75 * 4.5**2 * DIAGONAL),
        ({"travel": (6, 6), "ring": 4}, 72 / 12 * DIAGONAL + np.eye(2)),
    ],
)
def test_a_spot_keeps_its_light_and_its_centroid_and_has_its_covariance(options, added):
    image = spot(**options)
    assert image.sum() == pytest.approx(1, abs=1e-4)
    assert centroid(image) == pytest.approx(CENTRE, abs=2e-3)
    covariance = np.einsum("yx,yxi,yxj->ij", image, OFFSETS, OFFSETS)
    assert covariance == pytest.approx(ROUND + added, abs=0.01)


@pytest.mark.parametrize("elongation", [1.2, 2, 4])
def test_a_tilted_spot_is_the_gaussian_that_the_pixels_integrate(elongation):
    within = np.stack(np.mgrid[:9, :9], axis=-1).reshape(-1, 1, 1, 2) / 9 - 4 / 9
    along, across = np.moveaxis((OFFSETS + within) @ [[1, -1], [1, 1]] / 2**0.5 / 0.8, -1, 0)
    plain = np.exp(-(along**2 / elongation + across**2 * elongation) / 2).sum(axis=0)
    plain /= plain.sum()
    assert spot(elongation=elongation, tilt=45) == pytest.approx(plain, abs=0.01 * plain.max())


def test_a_shape_that_would_take_hours_is_refused():
    with pytest.raises(tomogui.TomoguiError, match="Lower the elongation"):
        spot(elongation=4, ring=8, travel=(20, 0))


def test_a_ring_is_hollow_and_even():
    image = spot(ring=5, ring_share=1, depth=-1)
    on_ring = image[np.abs(np.linalg.norm(OFFSETS, axis=-1) - 5) < 0.2]
    assert image[20, 20] < 1e-6 and on_ring.min() > 0.93 * on_ring.max()


def test_a_streak_is_as_long_as_the_way_during_the_exposure():
    moving = {
        "count": 1,
        "flow": "uniform",
        "shift": 10,
        "frames": 2,
        "seed": 3,
        "sensor": (99, 99),
    }
    sharp, streaked = images_of(**moving)[:, 0], images_of(**moving, exposure=0.6)[0, 0]
    way = centroid(sharp[1]) - centroid(sharp[0])
    squares = ((np.indices((99, 99))[::-1].T - centroid(sharp[0])) ** 2).sum(axis=-1).T
    added = ((streaked - sharp[0]) * squares).sum() / streaked.sum()
    assert added == pytest.approx(0.6**2 * way @ way / 12, rel=0.02)


def test_gains_and_scattering_last_and_twinkle_does_not():
    still = {"count": 1, "flow": "none", "frames": 2, "cameras": 24, "layout": "line"}
    plain = images_of(**still).sum(axis=(2, 3))
    for name in ("gain_spread", "scattering_spread", "twinkle"):
        first, second = np.log(images_of(**still, **{name: 0.3}).sum(axis=(2, 3)) / plain)
        assert first.std() == pytest.approx(0.3, rel=0.4)
        assert np.allclose(first, second) == (name != "twinkle")


def test_the_sensors_flaws_stay_in_place_while_the_cameras_shake():
    images = images_of(count=0, frames=2, hot_pixels=7, fixed_pattern=4, shake=3)
    assert np.array_equal(*images) and not np.array_equal(*images[0, :2])
    assert (images[0] > 200).sum(axis=(1, 2)).tolist() == [7] * 4
    assert images[images < 200].std() == pytest.approx(4, rel=0.1)


def test_stuck_particles_shake_as_the_truth_says_and_are_not_in_it(tmp_path):
    changes = CLEAN | {"count": 0, "frames": 3, "stuck": 5, "sensor": (99, 99), "depth": "float"}
    experiment = tomogui.synthesize(tmp_path, **changes, shake=1.5)
    steady = images_of(**changes)
    shifts = np.loadtxt(tmp_path / "truth/shifts.csv", delimiter=",", skiprows=1)
    for frame, camera, *shift in shifts:
        image = experiment.read_frame(int(frame))[int(camera) - 1]
        moved = centroid(image) - centroid(steady[0, int(camera) - 1])
        assert moved == pytest.approx(shift, abs=0.01)
    assert shifts[:, 2:].std() == pytest.approx(1.5, rel=0.4)
    assert not len(next(scene_of(**changes).frames()).particles)
    tomogui.synthesize(tmp_path, overwrite=True, **changes)
    assert not (tmp_path / "truth/shifts.csv").exists()


def test_a_reflection_keeps_its_shape_and_flickers():
    images = images_of(count=0, frames=30, cameras=2, reflections=1, flicker=0.25)[:, 0]
    sums = images.sum(axis=(1, 2))
    assert images[1] / sums[1] == pytest.approx(images[0] / sums[0], rel=1e-4, abs=1e-12)
    assert np.log(sums).std() == pytest.approx(0.25, rel=0.35)
    assert 800 < np.median(images.max(axis=(1, 2))) < 2200


@pytest.mark.parametrize("double_frame", [False, True])
def test_the_truth_of_a_sequence_follows_each_particle(tmp_path, double_frame):
    tomogui.synthesize(tmp_path, size=(60, 50, 20), frames=4, shift=2, double_frame=double_frame)
    first, second, third, _ = (
        {row[4]: row for row in np.loadtxt(tmp_path / f"truth/{n}.csv", delimiter=",", skiprows=1)}
        for n in range(4)
    )
    assert 0.8 * len(first) < len(first.keys() & second.keys()) < len(first)
    assert bool(second.keys() & third.keys()) != double_frame
    for track in first.keys() & second.keys():
        (before, speed, pull), after = (
            first[track][[[0, 1, 2], [5, 6, 7], [8, 9, 10]],],
            second[track],
        )
        assert after[:3] == pytest.approx(before + speed + pull / 2, abs=3e-5)


def test_flaws_are_refused_where_they_would_be_ignored_or_belied():
    for ideal in ({"disclose": True}, {"formation": "hybrid", "placement": "sub-voxel"}):
        with pytest.raises(tomogui.TomoguiError, match="'ring' needs"):
            scene_of(ring=2, **ideal)
