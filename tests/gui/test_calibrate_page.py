import shlex

import numpy as np
import pytest
import tifffile
from PySide6.QtWidgets import QApplication

import tomogui
from tests.cameras.target import scenes
from tests.cameras.target.plates import through, worst_miss, write_plates


@pytest.fixture
def page(open_page):
    return open_page("calibrate")


@pytest.fixture
def add(page, user, answers):
    def add_folder(folder):
        answers.append(folder)
        user.click(page.sources.add_folder)
        user.settle()
        user.type(page.form.editor("pitch"), "2,0")

    return add_folder


def fit(page, user):
    user.click(page.bar.run_button)
    user.settle()
    return page.session.calibration


def click_at(page, user, matrix, point):
    view = page.plate.view
    QApplication.processEvents()
    user.click(view.view.viewport(), view.position_of(*through(matrix, [point])[0]).toPoint())
    user.settle()


def choose_tool(page, user, name):
    tool = page.plate.tools[name]
    user.click(tool, tool.rect().center())


def choose_image(page, user, row):
    grid = page.sources.images.grid
    user.click(grid.viewport(), grid.visualItemRect(grid.item(row, 0)).center())
    user.settle()


def test_a_folder_of_cameras_becomes_the_experiments_cameras(page, user, add, tmp_path, window):
    matrices = write_plates(tmp_path)
    (tmp_path / "notes").mkdir()
    assert not page.bar.run_button.isEnabled()
    add(tmp_path)
    assert len(fit(page, user).fits) == len(page.table.rows) == 2
    assert "times enlarged" in page.plate.legend.text()
    assert page.unsaved_work() and not window.document.draft
    user.click(page.use)
    user.settle()
    for table, matrix in zip(window.document.get("cameras"), matrices, strict=True):
        assert worst_miss(tomogui.load_camera(table["calibration"]), matrix) < 0.05
    assert window.document.get("volume.z") == [-3, 3]
    assert not page.unsaved_work()


def test_a_plain_target_takes_depths_and_four_clicks(page, user, add, tmp_path):
    (matrix,) = write_plates(tmp_path, [25], names="abc", mark=None)
    add(tmp_path / "cam1")
    assert fit(page, user) is None and "depth is not known" in page.bar.notice.text()
    user.type(page.sources.depths, "-3 0 3")
    assert fit(page, user) is None and "no origin mark" in page.bar.notice.text()
    choose_tool(page, user, "Set axes")
    for point in ([0, 0, -3], [-2, 0, -3], [0, -2, -3]):
        click_at(page, user, matrix, point)
    choose_image(page, user, 2)
    choose_tool(page, user, "Set origin")
    click_at(page, user, matrix, [0, 0, 3])
    assert worst_miss(fit(page, user).cameras[0], matrix, (-1, -1, 1)) < 0.05


def test_dots_are_removed_and_added_with_undo(page, user, add, tmp_path):
    (matrix,) = write_plates(tmp_path, [25])
    add(tmp_path)
    z, count = page.session.image.depth, len(page.session.image.dots.pixels)
    fit(page, user)
    choose_tool(page, user, "Remove dot")
    click_at(page, user, matrix, [4, 2, z])
    assert [2, 1] not in page.session.image.dots.index.tolist()
    assert not page.use.isEnabled()
    choose_tool(page, user, "Add dot")
    click_at(page, user, matrix, [4.1, 2.1, z])
    added = page.session.image.dots.pixels[-1]
    assert np.abs(added - through(matrix, [[4, 2, z]])).max() < 0.1
    page.undo_stack.undo()
    assert len(page.session.image.dots.pixels) == count - 1


def test_a_single_plane_is_explained_and_changes_nothing(page, user, add, tmp_path, window):
    write_plates(tmp_path, [25])
    add(tmp_path)
    user.click(page.sources.remove_image)
    user.click(page.sources.remove_image)
    assert fit(page, user) is None
    assert "single plane" in page.bar.notice.text()
    assert not window.document.draft and not page.use.isEnabled()


def test_the_copied_command_and_the_saved_marks_repeat_the_fit(
    page, user, add, answers, command, tmp_path, monkeypatch
):
    (matrix,) = write_plates(tmp_path / "my plates", [25], names="abc")
    add(tmp_path / "my plates")
    user.type(page.sources.depths, "-3 0 3")
    for field, value in zip(page.sources.crop.fields, (0, 0, 190, 170), strict=True):
        user.type(field, value)
    user.settle()
    user.click(page.copy)
    monkeypatch.chdir(tmp_path)
    assert command(*shlex.split(QApplication.clipboard().text())[1:]).code == 0
    fit(page, user)
    answers.append(tmp_path / "saved")
    user.click(page.save)
    assert (tmp_path / "saved/cam1.toml").read_text() == (
        tmp_path / "cameras/cam1.toml"
    ).read_text()
    assert tomogui.load_camera(tmp_path / "saved/cam1.toml").size == (190, 170)

    user.click(page.sources.remove_camera)
    answers.append([tmp_path / "saved/cam1_marks.csv"])
    user.click(page.sources.add_marks)
    user.settle()
    assert worst_miss(fit(page, user).cameras[0], matrix) < 0.05


def test_depths_in_the_names_need_no_option_in_the_command(
    page, user, add, command, tmp_path, monkeypatch
):
    (matrix,) = write_plates(tmp_path / "plates", [25])
    add(tmp_path / "plates")
    user.click(page.copy)
    words = shlex.split(QApplication.clipboard().text())[1:]
    assert words[1] == str(tmp_path / "plates/cam1/*.tif")
    monkeypatch.chdir(tmp_path)
    assert command(*words).code == 0
    assert worst_miss(tomogui.load_camera("cameras/cam1.toml"), matrix) < 0.05


def test_known_points_are_paired_with_clicks_and_the_same_image_is_a_two_level_plate(
    page, user, answers, tmp_path
):
    lens = scenes.Lens(25, -15, size=380, field=120)
    tifffile.imwrite(tmp_path / "cam.tif", scenes.two_level_image(lens, half=3))
    points, anchors = scenes.write_known_points(tmp_path, lens)
    page.target.choice.setCurrentText("Known points")
    user.type(page.form.editor("points").text, points)
    answers.append([tmp_path / "cam.tif"])
    user.click(page.sources.add_images)
    user.settle()
    choose_tool(page, user, "Add anchor")
    for x, y, *point in np.loadtxt(anchors)[1:]:
        assert "of 6 anchors are set" in page.plate.notice.text()
        page.plate.anchors.point.setCurrentText(", ".join(f"{value:g}" for value in point))
        click_at(page, user, np.eye(3), [x, y])
    assert scenes.distance_from(fit(page, user).cameras[0], lens, (40, 40, 3)) < 0.25

    page.target.choice.setCurrentText("Two-level plate")
    user.settle()
    user.type(page.form.editor("pitch"), "15")
    assert fit(page, user) is None and "step" in page.bar.notice.text()
    user.type(page.form.editor("step"), "3")
    assert scenes.distance_from(fit(page, user).cameras[0], lens, (40, 40, 10)) < 0.1
    page.undo_stack.undo()
    assert not page.bar.run_button.isEnabled() and page.sources.find_marks.isVisible()


def test_a_waved_board_is_fitted_and_its_command_says_so(page, user, add, tmp_path):
    pytest.importorskip("cv2")
    lens = scenes.Lens(10, 10, size=260, field=130, distance=300)
    scenes.write_boards(tmp_path, [lens], "checkerboard", count=4)
    page.target.choice.setCurrentText("Checkerboard")
    add(tmp_path)
    assert "Describe the target" in page.bar.missing.text()
    for field, count in zip(page.form.editor("checkerboard").fields, (6, 4), strict=True):
        user.type(field, count)
    user.settle()
    assert len(fit(page, user).fits[0].marks) > 90
    user.click(page.copy)
    assert "--checkerboard 6x4" in QApplication.clipboard().text()


def test_the_tick_goes_with_undo(page, user, add, tmp_path, window):
    write_plates(tmp_path, [25])
    add(tmp_path)
    fit(page, user)
    user.click(page.use)
    user.settle()
    assert window.sidebar.buttons["calibrate"].readiness.state == "done"
    window.document.undo_stack.undo()
    user.settle()
    assert window.sidebar.buttons["calibrate"].readiness.state != "done"
