"""Each fault is named with its camera, and its remedy mends it. Clean recordings are left alone."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile

import tomogui
from tests.cameras.knocks import knocked
from tomogui.core.jobs import finish
from tomogui.images.orientation import ORIENTATIONS
from tomogui.workflows.reconstruction.diagnosis import diagnose


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean") / "scene"
    return tomogui.synthesize(folder, size=(72, 72, 30), ppp=0.02, frames=12)


@pytest.fixture
def scene(clean, tmp_path):
    return tomogui.load_experiment(
        shutil.copytree(clean.folder, tmp_path / "scene") / clean.path.name
    )


def findings(experiment):
    return finish(diagnose(experiment))


def rewrite(scene, clean, image_of):
    """Give each camera and frame the image that `image_of(read, camera, frame)` returns."""
    for camera, frame in np.ndindex(len(scene.cameras), scene.frame_count):
        image = image_of(lambda c, n: clean.sequences[c].read(n % 12), camera, frame)
        tifffile.imwrite(scene.frame_files(frame)[camera], image)


def assert_named_and_mended(experiment, words):
    (found,) = findings(experiment)
    assert words in found.message
    mended = experiment.with_settings(**found.remedy.changes)
    assert finish(diagnose(mended, thorough=False)) == []
    return mended


def assert_same_images(mended, clean):
    assert np.array_equal(mended.read_frame(2), clean.read_frame(2 + mended.first_frame))


def test_a_clean_recording_has_no_finding_however_it_is_calibrated(clean):
    for pixels in (0, 3):
        assert findings(replace(clean, cameras=knocked(clean.cameras, pixels))) == []


def test_a_slow_flow_shows_a_late_camera_and_a_shaking_rig_none(tmp_path):
    options = {"size": (72, 72, 30), "ppp": 0.02, "frames": 4, "flow": "uniform", "shift": 0.5}
    assert findings(tomogui.synthesize(tmp_path / "shaking", shake=0.7, **options)) == []
    slow = tomogui.synthesize(tmp_path / "slow", **options)
    *others, last = slow.settings.cameras
    (found,) = findings(slow.with_settings(cameras=[*others, last.replace(frame_offset=1)]))
    assert "Camera 4 is 1 frame ahead" in found.message and "`frame_offset = 0`" in found.message


@pytest.mark.parametrize(
    ("order", "words"),
    [
        ((2, 1, 0, 3), "Cameras 1 and 3 are swapped"),
        ((1, 2, 3, 0), "Camera 2's images are swapped: they are given to camera 1"),
    ],
)
def test_swapped_cameras(scene, clean, order, words):
    tables = scene.settings.cameras
    mixed = [own.replace(images=tables[n].images) for own, n in zip(tables, order, strict=True)]
    assert len(set(scene.sizes)) == 1
    assert_same_images(assert_named_and_mended(scene.with_settings(cameras=mixed), words), clean)


@pytest.mark.parametrize(
    ("change", "cameras", "words"),
    [
        (np.fliplr, [0], "Camera 1's images are mirrored left to right"),
        (np.flipud, [1, 3], "Camera 4's images are mirrored top to bottom"),
        (lambda image: image[::-1, ::-1], [2], "Camera 3's images are turned by 180°"),
    ],
)
def test_mirrored_and_turned_cameras(scene, clean, change, cameras, words):
    rewrite(scene, clean, lambda read, c, n: change(read(c, n)) if c in cameras else read(c, n))
    assert_same_images(assert_named_and_mended(scene, words), clean)


@pytest.mark.parametrize(
    ("ahead", "words"), [(1, "Camera 2 is 1 frame ahead"), (-3, "Camera 2 is 3 frames behind")]
)
def test_a_late_camera(scene, clean, ahead, words):
    rewrite(scene, clean, lambda read, c, n: read(c, n + ahead * (c == 1)))
    assert_same_images(assert_named_and_mended(scene, words), clean)


def test_self_calibration_does_not_hide_a_late_camera(scene, clean):
    rewrite(scene, clean, lambda read, c, n: read(c, n + (c == 1)))
    shifted = [*scene.cameras]
    shifted[1] = replace(shifted[1], matrix=shifted[1].matrix + 2 * np.eye(3, k=2))
    (found,) = findings(replace(scene, cameras=shifted))
    assert "Camera 2 is 1 frame ahead" in found.message


def test_a_camera_that_loses_an_exposure_midway(scene, clean):
    rewrite(scene, clean, lambda read, c, n: read(c, n + (c == 3 and n >= 4)))
    (found,) = findings(scene)
    assert found.message.startswith("From frame 4 on: Camera 4 is 1 frame ahead")


def test_a_single_frame_out_of_step_is_named_when_it_is_solved(scene, clean):
    rewrite(scene, clean, lambda read, c, n: read(c, 3 - n if c == 0 and n in (1, 2) else n))
    with pytest.warns(tomogui.TomoguiWarning) as caught:
        tomogui.reconstruct(scene, 1, solver="mlos")
    assert "In this frame, unlike others: Camera 1 is 1 frame" in str(caught[0].message)


def test_dark_particles_and_a_needless_invert(scene, clean):
    assert_named_and_mended(scene.with_settings(images={"invert": True}), "Unset `invert`")
    rewrite(scene, clean, lambda read, c, n: 30_000 - read(c, n).astype("u2"))
    assert_named_and_mended(scene, "invert = true")


def test_a_box_or_a_calibration_in_metres(scene):
    metres = {
        key: np.divide(value, 1000).tolist() for key, value in scene.grid.model_dump().items()
    }
    assert_named_and_mended(tiny := scene.with_settings(volume=metres), "in metres")
    with pytest.raises(tomogui.TomoguiError, match="seems to be in metres"):
        tomogui.reconstruct(tiny, solver="mlos")
    cameras = [replace(each, translation=each.translation / 1000) for each in scene.cameras]
    for experiment in (scene, tiny):
        (found,) = findings(replace(experiment, cameras=cameras))
        assert "calibration seems to be in metres" in found.message


def test_two_cameras_with_the_same_images(scene):
    first, second, *rest = scene.settings.cameras
    same = scene.with_settings(cameras=[first, second.replace(images=first.images), *rest])
    assert "Cameras 1 and 2 have the same images" in findings(same)[0].message


@pytest.mark.parametrize("count", [2, 3])
def test_smaller_rigs(scene, clean, count):
    kept = scene.settings.cameras[:count]
    assert findings(scene.with_settings(cameras=kept)) == []
    rewrite(scene, clean, lambda read, c, n: read(c, n)[::-1] if c == 1 else read(c, n))
    (found,) = findings(scene.with_settings(cameras=kept))
    assert "Camera 2's images are mirrored top to bottom" in found.message


@pytest.mark.parametrize("first", ORIENTATIONS)
def test_orientations_move_pixels_as_they_move_images(first):
    image = np.arange(12).reshape(3, 4)
    column, row = first.of_pixels(np.array([[1, 0]]), (4, 3))[0]
    assert first.of_image(image)[row, column] == image[0, 1]
    for second in ORIENTATIONS:
        both = second.of_image(first.of_image(image))
        assert np.array_equal(first.then(second).of_image(image), both)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("gap", "frames 1 and 2 are 2 intervals apart"),
        ("repeated_frame", "Frame 1 is a copy of frame 0"),
        ("ab_prefix", "double_frame = true"),
        ("late_camera", "`frame_offset = -1` for camera 2"),
        ("dark_particles", "invert = true"),
        ("swapped_cameras", "Cameras 1 and 2 are swapped"),
    ],
)
def test_check_and_any_solver_name_the_known_mishaps(shared, command, tmp_path, name, words):
    path = shared / "data/mishaps" / name / "experiment.toml"
    assert words in command("check", path).err
    options = ["--solver", "mlos", "--frames", "1" if name == "repeated_frame" else "0"]
    assert words in command("reconstruct", path, *options, "--out", tmp_path).err


@pytest.mark.parametrize("name", ["cavity/experiment.toml", "splitter/refined.toml"])
def test_real_recordings_have_no_finding(shared, name):
    assert finish(diagnose(tomogui.load_experiment(shared / "data" / name), False)) == []
