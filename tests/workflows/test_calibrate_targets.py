"""Two-level plates, known points, waved boards, and what laboratories do to flat plates."""

import shutil
import sys
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy.spatial import KDTree

import tomogui
from tests.cameras.target import scenes
from tests.cameras.target.plates import PITCH, plate_camera, render_plate, through, worst_miss
from tests.cameras.target.scenes import Lens, distance_from
from tomogui.cameras.fitting.marks import Marks
from tomogui.cameras.fitting.waved import place_boards
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.cameras.refraction import Wall
from tomogui.cameras.target.charuco import find_charuco
from tomogui.core.jobs import finish

FRONT, BACK = Lens(25, -15, size=380, field=120), Lens(160, 20, 90, size=380, field=120)
PLATE = {"pitch": scenes.PITCH, "step": scenes.STEP}


@pytest.fixture(scope="module")
def faces(tmp_path_factory):
    files = [tmp_path_factory.mktemp("faces") / name for name in ("front.tif", "back.tif")]
    tifffile.imwrite(files[0], scenes.two_level_image(FRONT, 0.25, half=3))
    tifffile.imwrite(files[1], scenes.two_level_image(BACK, 0.5, half=3, hollow=True))
    return files


def test_a_two_level_plate_is_read_from_both_faces(command, faces, tmp_path):
    options = ["--pitch", 15, "--step", 3, "--out", tmp_path]
    refused = command("calibrate", *faces, *options)
    assert refused.code == 2 and "camera 2 sees the other face" in refused.err
    assert command("calibrate", *faces, *options, "--thickness", scenes.THICKNESS).code == 0
    for number, lens in enumerate((FRONT, BACK), 1):
        camera = tomogui.load_camera(tmp_path / f"cam{number}.toml")
        assert distance_from(camera, lens, (40, 40, 10)) < 0.1


def test_a_two_level_plate_without_marks_takes_three_clicks(tmp_path):
    file = tmp_path / "plate.tif"
    tifffile.imwrite(file, scenes.two_level_image(FRONT, 0.4, half=3, marks=False))
    with pytest.raises(tomogui.TomoguiError, match="square and triangle were not found"):
        tomogui.calibrate(file, **PLATE)
    clicks = {"plate.tif": FRONT.project(np.array([[0, 0, 0], [15, 0, 0], [0, 15, 0]])) + 2}
    (camera,) = tomogui.calibrate(file, clicks=clicks, **PLATE).cameras
    assert distance_from(camera, FRONT, (40, 40, 10)) < 0.1


def test_known_points_are_found_from_anchors_of_which_one_is_wrong(command, faces, tmp_path):
    points, anchors = scenes.write_known_points(tmp_path, FRONT)
    rows = np.loadtxt(anchors)
    rows[0, 0] += 45
    np.savetxt(tmp_path / "one wrong.txt", rows)
    rows[:, :2] = np.roll(rows[:, :2], 1, axis=0)
    np.savetxt(tmp_path / "mixed up.txt", rows)
    words = ["calibrate", faces[0], "--points", points, "--out", tmp_path, "--anchors"]
    assert "not where the anchors put them" in command(*words, tmp_path / "mixed up.txt").err
    assert command(*words, tmp_path / "one wrong.txt").code == 0
    marks = np.loadtxt(tmp_path / "cam1_marks.csv", delimiter=",", skiprows=1)
    assert len(marks) > 75 and np.abs(marks[:, 2:]).max() <= 45
    assert np.abs(FRONT.project(marks[:, 2:]) - marks[:, :2]).max() < 2.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--step", 3, "--charuco", "5x4"], "different targets"),
        (["--thickness", 3], "Give its step"),
        (["--checkerboard", "9"], "should be 2 numbers"),
        (["--points", "points.txt"], "points and anchors together"),
        (["--step", 3, "--box", "0,1,0,1,1,0"], "box: give"),
    ],
)
def test_options_that_do_not_go_together_are_explained(command, faces, tmp_path, options, cause):
    run = command("calibrate", faces[0], "--pitch", 15, "--out", tmp_path, *options)
    assert run.code == 2 and cause in run.err


@pytest.mark.parametrize("kind", ["checkerboard", "charuco"])
def test_a_waved_board_gives_the_true_cameras(kind, tmp_path):
    lenses = [Lens(yaw, 10, size=330, field=130, distance=300) for yaw in (-15, 20)]
    folders = scenes.write_boards(tmp_path, lenses, kind)
    (folders[1] / "board3.tif").unlink()
    count = (6, 4) if kind == "checkerboard" else (7, 5)
    calibration = tomogui.calibrate(folders, pitch=14, **{kind: count})
    for camera, lens in zip(calibration.cameras, lenses, strict=True):
        assert distance_from(camera, lens, (35, 35, 15)) < 0.1


def test_a_mirror_and_views_of_parts_leave_a_charuco_boards_origin(tmp_path):
    lenses = [Lens(yaw, 10, size=330, field=130, distance=300) for yaw in (-15, 20)]
    pattern = scenes.charuco((7, 6), "DICT_4X4_100", is_legacy=True, first=30)
    for number, lens in enumerate(lenses):
        (tmp_path / str(number)).mkdir()
        for n, pose in enumerate(scenes.board_poses(6, reach=8)):
            shown = pattern.copy()
            shown[: 200 * (n == 0)] = 255  # The rest would fit two rows higher too.
            image = scenes.board_image(lens, pose, shown, (7, 6), 14, blur=0.8, seed=n)
            tifffile.imwrite(tmp_path / f"{number}/{n}.tif", image[:, :: 1 - 2 * number])
    with pytest.warns(tomogui.TomoguiWarning, match="Camera 2 sees the target .* in a mirror"):
        cameras = tomogui.calibrate(
            [tmp_path / "0", tmp_path / "1"], pitch=14, charuco=(7, 6)
        ).cameras
    points = np.mgrid[-30:31:30, -30:31:30, -10:11:10].reshape(3, -1).T
    assert np.abs(cameras[0].project(points) - lenses[0].project(points)).max() < 0.3
    unmirrored = (329, 0) + cameras[1].project(points) * (-1, 1)
    assert np.abs(unmirrored - lenses[1].project(points)).max() < 0.3


@pytest.mark.parametrize(
    ("squares", "printed", "is_inverted"),
    [
        ((7, 6), {"is_legacy": True}, False),
        ((8, 6), {"is_legacy": True}, False),
        ((7, 5), {"first": 1}, False),
        ((8, 5), {"first": 44}, True),
        ((7, 5), {"family": "DICT_APRILTAG_36h10"}, False),
        ((7, 5), {"family": "DICT_ARUCO_MIP_36h12"}, False),
    ],
)
def test_a_charuco_board_has_its_origin_in_the_middle_however_printed(
    squares, printed, is_inverted
):
    lens, pattern = Lens(10, 5, size=480, field=130), scenes.charuco(squares, **printed)
    image = scenes.board_image(lens, (np.eye(3), np.zeros(3)), pattern, squares, 14, blur=0.7)
    marks = find_charuco(image.max() - image if is_inverted else image, squares)
    assert len(marks) >= 20 and np.abs(lens.project(14 * marks.points) - marks.pixels).max() < 0.3


def test_without_opencv_a_board_says_what_to_install(faces, monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)
    with pytest.raises(tomogui.TomoguiError, match="needs OpenCV"):
        tomogui.calibrate(faces, pitch=5, checkerboard=(9, 6))


def board_views(poses, late=()):
    """Exact corners of a square board, which each view numbers from a corner of its own."""
    corners, rng = 12.0 * np.mgrid[-2:3, -2:3, :1].reshape(3, -1).T, np.random.default_rng(0)
    views = []
    for camera, lens in enumerate([Lens(-20, 5), Lens(20, 10), Lens(0, -25, 180)]):
        views.append({})
        for n in range(len(poses)):
            rotation, place = poses[n - (camera == 1 and n in late)]
            pixels = lens.project(corners @ rotation.T + place) + rng.normal(0, 0.03, (25, 2))
            quarter = np.linalg.matrix_power([[0, 1, 0], [-1, 0, 0], [0, 0, 1]], rng.integers(4))
            views[-1][n] = Marks(pixels, corners @ quarter)
    return views


def test_views_are_turned_to_agree_and_a_late_one_is_left_out():
    poses = scenes.board_poses(9)
    placed = finish(place_boards(board_views(poses, late=[4]), [(1024, 1024)] * 3, 4))
    assert [sorted(own) for own in placed] == [[0, 1, 2, 3, 5, 6, 7, 8]] * 3
    for n, marks in placed[2].items():
        assert np.abs(marks.points.mean(axis=0) - poses[n][1]).max() < 0.05


@pytest.mark.parametrize(
    ("views", "cause"),
    [
        (lambda: board_views(scenes.board_poses(6, tilt=0)), "faces the same way"),
        (lambda: board_views(scenes.board_poses(6), late=range(6)), "same instants"),
        (lambda: board_views(scenes.board_poses(2)), "3 are needed"),
    ],
)
def test_boards_that_cannot_give_cameras_are_refused(views, cause):
    with pytest.raises(tomogui.TomoguiError, match=cause):
        finish(place_boards(views(), [(1024, 1024)] * 3, 4))


def write_traverse(folder, matrix, depths, **look):
    folder.mkdir()
    for z in depths:
        view = matrix @ np.array([[PITCH, 0, 0], [0, PITCH, 0], [0, 0, z], [0, 0, 1]])
        tifffile.imwrite(folder / f"z{z}.tif", render_plate(view, size=(200, 180), **look))
    return folder


def test_a_wrong_origin_is_mended_and_a_wrong_depth_is_told(tmp_path):
    matrix = plate_camera(25)
    folder = write_traverse(tmp_path / "cam", matrix, (-3, -1, 1, 3))
    clicks = {"z3.tif": through(matrix, [[2, -4, 3]])}
    with pytest.warns(tomogui.TomoguiWarning, match="z3.tif was off by 1 dots along x and 2"):
        (fit,) = tomogui.calibrate(folder, pitch=PITCH, clicks=clicks).fits
    assert (fit.marks.points[fit.used, 2] == 3).sum() > 40 and worst_miss(fit.camera, matrix) < 0.06
    shutil.move(folder / "z1.tif", folder / "z2.tif")
    with pytest.warns(tomogui.TomoguiWarning, match=r"z2.tif were rejected.*fit at about 1\."):
        tomogui.calibrate(folder, pitch=PITCH)
    (folder / "z-1.tif").unlink()
    with pytest.raises(tomogui.TomoguiError, match=r"its images disagree.*z2.tif at z = 2"):
        tomogui.calibrate(folder, pitch=PITCH)


def test_three_large_dots_give_the_axes_of_a_turned_camera_and_of_one_behind(tmp_path):
    upside_down = np.array([[-1, 0, 199], [0, -1, 179], [0, 0, 1]]) @ plate_camera(-20)
    matrices = [plate_camera(20), upside_down, plate_camera(160)]
    folders = [
        write_traverse(tmp_path / str(n), matrix, (-2, 2), large=[(1, 0), (0, 1)])
        for n, matrix in enumerate(matrices)
    ]
    cameras = tomogui.calibrate(folders, pitch=PITCH).cameras
    assert max(map(worst_miss, cameras, matrices)) < 0.1


def test_a_left_handed_list_is_read_as_it_stands_with_a_warning(tmp_path):
    points = np.mgrid[-4:5:2, -4:5:2, -2:3:2].reshape(3, -1).T
    matrix = plate_camera(20)
    np.savetxt(tmp_path / "marks.txt", np.c_[through(matrix, points), points * (1, 1, -1)])
    with pytest.warns(tomogui.TomoguiWarning, match="left-handed"):
        (camera,) = tomogui.calibrate(tmp_path / "marks.txt").cameras
    assert worst_miss(camera, matrix, (1, 1, -1)) < 0.01


def test_a_real_plate_is_told_from_its_reflection(shared):
    folder = shared / "data/targets/traverse"
    (fit,) = tomogui.calibrate(folder / "cam2/z=-[12]18.png", pitch=5).fits
    published = np.loadtxt(folder / "marks2.txt", skiprows=1)
    apart, partner = KDTree(published[:, 2:] - (70, 70, 0)).query(fit.marks.points)
    assert len(apart) > 1440 and not apart.any()
    assert (fit.marks.pixels - published[partner, :2]).std(axis=0).max() < 0.1


def test_a_real_block_is_found_from_its_anchors_and_its_dust_is_no_grid(shared):
    folder = shared / "data/cavity/cal"
    points, anchors = folder / "target_on_a_side.txt", [folder / "anchors1.txt"]
    (fit,) = tomogui.calibrate(folder / "cam1.png", points=points, anchors=anchors).fits
    assert len(fit.marks) >= 40 and fit.marks.points[:, 1].min() == 0 and fit.rms < 0.4
    with pytest.raises(tomogui.TomoguiError, match="no grid of dots"):
        tomogui.calibrate(folder / "cam3.png", pitch=5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("printed", "index"), [(1.12, 1), (0.9, 1), (1, 1), (1, 1.33)])
def test_a_plate_that_was_scaled_in_printing_is_told_from_one_under_water(tmp_path, printed, index):
    points = np.mgrid[-40:41:20, -40:41:20, -8:9:8].reshape(3, -1).T
    files, wall = (
        [tmp_path / "1.txt", tmp_path / "2.txt"],
        Wall((0, 0, 90), (0, 0, -1), (1, index), ()),
    )
    for file, position in zip(files, [(-250, 90, 430), (250, 0, 430)], strict=True):
        camera = replace(PinholeCamera.looking_at(position, (0, 0, 0), 4500, (999, 999)), wall=wall)
        np.savetxt(file, np.c_[camera.project(points * (printed, printed, 1)), points])
    said = f"pitch and the depths disagree.*about {printed:.2f} times"
    with pytest.warns(tomogui.TomoguiWarning, match=said) if printed != 1 else nullcontext():
        assert max(tomogui.calibrate(files, model="pinhole").rms) < 1
