"""Each fault is named with its camera, and its remedy mends it. Clean recordings are left alone."""

import shutil
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.spatial import KDTree

import tomogui
from tests.cameras.knocks import knocked
from tests.formats.samples import film
from tomogui.core.jobs import finish
from tomogui.experiment.framing import centred_window
from tomogui.formats.calibration import save_camera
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


@pytest.mark.parametrize("box_too", [False, True])
def test_a_calibration_in_metres_with_large_pixels_is_taken_as_metres(scene, box_too):
    """The scene is ten times as large, so a pixel is 0.5 mm."""
    for table, camera in zip(scene.settings.cameras, scene.cameras, strict=True):
        in_metres = replace(camera, translation=camera.translation / 100)
        save_camera(in_metres, scene.folder / table.calibration)
    factor = 0.01 if box_too else 10
    box = {key: np.multiply(side, factor).tolist() for key, side in scene.grid.model_dump().items()}
    slip = tomogui.load_experiment(scene.path).with_settings(volume=box)
    mended = assert_named_and_mended(slip, 'calibration_unit = "m"')
    assert np.allclose(
        mended.cameras[0].project([9, 5, 2]), scene.cameras[0].project([0.9, 0.5, 0.2])
    )
    assert mended.grid.voxel == pytest.approx(10 * scene.grid.voxel)


def assert_true_particles(experiment, clean, share=0.9):
    found = KDTree(tomogui.reconstruct(experiment, 2).particles[:, :3])
    assert (found.query(clean.read_truth(2)[:, :3])[0] < clean.grid.voxel / 2).mean() > share


def remedied(scene):
    with pytest.raises(tomogui.TomoguiError, match="does not match the calibration") as refusal:
        tomogui.load_experiment(scene.path)
    return scene.with_settings(**refusal.value.finding.remedy.changes), str(refusal.value)


def test_a_smaller_window_is_set_once_also_after_self_calibration(scene, clean):
    rewrite(scene, clean, lambda read, c, n: read(c, n)[6:-6, 2:-2])
    mended, message = remedied(scene)
    assert "`sensor_offset = [2, 6]`" in message and findings(mended) == []
    assert_true_particles(tomogui.refine_calibration(mended).save(scene.folder / "new.toml"), clean)


def test_binning_is_told_from_a_window_of_half_the_size(tmp_path):
    options = {"size": (120, 120, 40), "ppp": 0.006, "frames": 3, "focal_length": 4}
    scene = tomogui.synthesize(tmp_path / "scene", **options)
    for file in scene.folder.glob("cam*/*.tif"):
        image = tifffile.imread(file).astype("f4")
        tifffile.imwrite(
            file,
            sum(
                image[a::2, b::2][: len(image) // 2, : image.shape[1] // 2]
                for a, b in np.ndindex(2, 2)
            ),
        )
    mended, message = remedied(scene)
    assert "`binning = [2, 2]`" in message and findings(mended) == []
    assert_true_particles(mended, scene, 0.8)
    window = centred_window(scene.sizes[0], mended.sizes[0])
    mistaken = scene.with_settings(
        cameras=[own.replace(**window) for own in scene.settings.cameras]
    )
    assert_named_and_mended(mistaken, "are binned. Set `binning = [2, 2]`")


@pytest.mark.parametrize(("camera", "offset"), [(1, (16, 0)), (3, (-5, 7))])
def test_a_moved_window_is_named_and_displaces_no_self_calibration(scene, clean, camera, offset):
    def image_of(read, c, n):
        return np.roll(read(c, n), np.multiply(offset, -(c == camera)), axis=(1, 0))

    rewrite(scene, clean, image_of)
    mended = assert_named_and_mended(scene, f"Camera {camera + 1} alone is off")
    assert mended.settings.cameras[camera].sensor_offset == offset
    with pytest.warns(tomogui.TomoguiWarning, match="alone is off"):
        refined = tomogui.refine_calibration(scene, "0:3").correction.cameras
    assert np.allclose(refined[0].project([0, 0, 0]), clean.cameras[0].project([0, 0, 0]), atol=0.1)


def test_interlacing_is_told_from_the_images(scene, clean):
    def image_of(read, c, n):
        image = read(c, n)
        image[::2] = read(c, n + (c != 0))[::2]
        return image

    rewrite(scene, clean, image_of)
    assert "camera 2, 3, 4 are interlaced" in findings(scene)[-1].message


@pytest.mark.parametrize("level", [None, 3000])
def test_a_mask_that_is_upside_down_or_inverted_is_corrected(scene, clean, level):
    wall = np.indices(scene.sizes[1][::-1])[0] > 0.65 * scene.sizes[1][1]
    noise = np.random.default_rng(0).poisson(level or np.median(clean.read_frame(0)[1]), wall.shape)
    rewrite(
        scene, clean, lambda read, c, n: np.where(wall & (c == 1), noise, read(c, n)).astype("u2")
    )

    def masked(black):
        tifffile.imwrite(scene.folder / "mask.tif", np.uint8(255) * ~black)
        first, second, *rest = scene.settings.cameras
        return scene.with_settings(cameras=[first, second.replace(mask="mask.tif"), *rest])

    assert findings(masked(wall)) == []
    for black, how in ((wall[::-1], "upside down"), (~wall, "inverted")):
        mended = assert_named_and_mended(masked(black), f"camera 2 seems to be {how}:")
        assert np.array_equal(mended.masks[1], wall)


def test_a_film_gives_the_particles_of_its_frames_and_only_coarse_coding_is_named(scene):
    def with_images(name):
        tables = enumerate(scene.settings.cameras)
        return scene.with_settings(
            cameras=[own.replace(images=name.format(n)) for n, own in tables]
        )

    for number, sequence in enumerate(scene.sequences):
        frames = np.array([sequence.read(n)[: scene.sizes[0][1]] for n in range(4)])
        frames = (frames * (255 / frames.max())).astype("u1")
        tifffile.imwrite(scene.folder / f"{number}.tif", frames, photometric="minisblack")
        film(scene.folder / f"{number}.mkv", frames, "FFV1")
        for n, quality in product(range(4), (30, 98)):
            Image.fromarray(frames[n]).save(
                scene.folder / f"{number}_{quality}_{n}.jpg", quality=quality
            )
    saved, filmed = (tomogui.reconstruct(with_images(name), 1) for name in ("{}.tif", "{}.mkv"))
    assert np.array_equal(saved.particles, filmed.particles) and len(saved.particles) > 50
    assert findings(with_images("{}.mkv")) == findings(with_images("{}_98_*.jpg")) == []
    assert "lossy coding loses particles" in findings(with_images("{}_30_*.jpg"))[0].message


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
