import numpy as np
import pytest
import tifffile
from PySide6.QtCore import QPoint, Qt
from PySide6.QtWidgets import QApplication

from tests.gui.test_cameras_page import drop
from tests.recordings import record, spotted, stamped


@pytest.fixture
def draw(user):
    def click_through(page, tool, *points):
        user.click(page.sketch.buttons[tool])
        for _ in range(3):  # The image takes the room of the others, and then fits itself to it.
            QApplication.processEvents()
            page.raw.view.grab()
        for point in points:
            user.click(page.raw.view.viewport(), page.raw.position_of(*point).toPoint())

    return click_through


def test_choosing_one_cameras_files_finds_the_others(open_page, window, user, answers, tmp_path):
    path = record(tmp_path)
    lines = [line for line in path.read_text().split("\n") if not line.startswith("images")]
    path.write_text("\n".join(lines))
    page = open_page("images", path)
    assert page.raw.is_empty and page.document.experiment is None
    answers.append(sorted((tmp_path / "cam1").iterdir()))
    user.click(page.choose_files)
    user.settle()
    assert page.document.get("cameras.2.images") == str(tmp_path / "cam3/*.tif")
    assert page.summary.text().startswith("3 frames in 3 files, 64 × 48 pixels, 16 bits\nDensity")
    user.choose(page.chooser, "Camera 3 of 3")
    user.type(window.header.frames.number, 2)
    user.settle()
    assert np.array_equal(page.raw.image, stamped(3, 2)) and page.next.isEnabled()


def test_dropped_folders_show_before_there_is_any_calibration(open_page, user, tmp_path):
    record(tmp_path)
    page = open_page("images")
    drop(page, [tmp_path / "cam2", tmp_path / "cam1"])
    user.settle()
    assert [each.raw[0, 0] for each in page.previews] == [1, 2]
    assert not page.processed.is_empty and not page.notice.isVisible()
    drop(page, [tmp_path / "cam3/2.tif", tmp_path / "cam3/0.tif"])
    user.settle()
    assert page.summary.text().startswith("2 frames") and page.raw.image[0, 0] == 3


def test_measurements_and_the_processed_image_follow_the_settings(open_page, user, tmp_path):
    path = record(tmp_path, [])
    for camera, frame in np.ndindex(3, 5):
        image = np.random.default_rng(frame).normal(100, 3, (48, 64)) + spotted(30, frame)
        image[20, 30] += 2000
        tifffile.imwrite(tmp_path / f"cam{camera + 1}/{frame}.tif", image.round().astype(np.uint16))
    page = open_page("images", path)
    assert abs(page.processed.image[20, 30]) < 100
    user.choose(page.preparation.editor("background"), "per-frame")
    user.settle()
    assert page.processed.image[20, 30] > 1900
    assert float(page.table.rows[0][2]) == pytest.approx(3, rel=0.2)
    user.choose(page.preparation.editor("background"), "minimum")
    user.settle()
    assert page.raw.image[20, 30] > 2000 and abs(page.processed.image[20, 30]) < 100
    _, density, _, sigma, *_ = page.table.rows[0]
    assert float(density) == pytest.approx(30 / (64 * 48), rel=0.4)
    assert float(sigma.split()[0]) == pytest.approx(0.75, abs=0.1)


def test_a_crop_is_drawn_or_typed_and_a_wrong_one_is_explained(open_page, user, draw, tmp_path):
    page = open_page("images", record(tmp_path))
    draw(page, "crop", (39.5, 29.5), (9.5, 4.5))
    user.settle()
    assert page.document.get("cameras.0.crop") == [10, 5, 30, 25]
    user.choose(page.shown, "Side by side")
    assert page.processed.image.shape == (25, 30) and page.processed.isVisible()
    assert "does not match the calibration" in page.crop_notice.text()
    for field, number in zip(page.crop.editor("crop").fields, (0, 0, 64, 48), strict=True):
        user.type(field, number)
    user.settle()
    assert page.document.experiment and not page.crop_notice.isVisible()


def test_masks_are_drawn_erased_and_undone(open_page, user, draw, qtbot, tmp_path):
    page = open_page("images", record(tmp_path))
    user.choose(page.chooser, "Camera 2 of 3")
    square = [(9.5, 9.5), (19.5, 9.5), (19.5, 14.5), (9.5, 14.5)]
    draw(page, "exclude", *square, square[0])
    user.settle()
    first, second, _ = page.document.experiment.masks
    assert first is None and second.sum() == 50 and second[10:15, 10:20].all()
    assert np.isnan(page.processed.image[12, 12])

    draw(page, "include", (1, 1), (60, 1), (30, 40))
    qtbot.keyClick(page.sketch, Qt.Key.Key_Escape)
    assert page.document.get("cameras.1.include") is None
    draw(page, "include", (1, 1), (60, 1), (50, 30), (30, 40))
    qtbot.keyClick(page.sketch, Qt.Key.Key_Backspace)
    qtbot.keyClick(page.sketch, Qt.Key.Key_Return)
    user.settle()
    assert len(page.document.get("cameras.1.include.0")) == 3
    page.undo_stack.undo()
    user.settle()
    draw(page, "erase", (12, 12))
    user.settle()
    assert page.document.experiment.masks[1] is None


def test_errors_stand_beside_their_causes(open_page, user, tmp_path):
    path = record(tmp_path)
    (tmp_path / "cam2/1.tif").unlink()
    page = open_page("images", path)
    assert "Camera 2: frame 1 is missing" in page.notice.text() and not page.raw.is_empty
    user.choose(page.pairing.editor("pairing"), "name-with-gaps")
    user.settle()
    assert page.document.experiment.frame_count == 3 and not page.notice.isVisible()
    flag = page.pairing.editor("double_frame")
    user.click(flag, QPoint(6, flag.height() // 2))
    user.settle()
    assert "lacks its partner" in page.shared_notice.text()
    user.type(page.pattern, "nowhere/*.tif")
    user.settle()
    assert "no such image file" in page.notice.text() and page.raw.is_empty


def test_one_folder_serves_all_cameras_and_steps_without_calibrations(
    open_page, window, user, answers, tmp_path
):
    record(tmp_path)
    page = open_page("images")
    answers.append(tmp_path)
    user.click(page.choose_folder)
    user.settle()
    assert [each.raw[0, 0] for each in page.previews] == [1, 2, 3]
    user.type(window.header.frames.number, 7)
    user.settle()
    assert page.document.frame == 2 and np.array_equal(page.raw.image, stamped(1, 2))

    (tmp_path / "other").mkdir()
    (tmp_path / "other/0.tif").touch()
    drop(page, [tmp_path])
    assert "4 folders of images, for 3 cameras" in page.notice.text()


def test_a_button_sets_the_binning_of_images_that_are_half_as_large(open_page, user, tmp_path):
    path = record(tmp_path)
    for file in tmp_path.glob("cam?/*.tif"):
        tifffile.imwrite(file, tifffile.imread(file)[::2, ::2])
    page = open_page("images", path)
    assert page.document.experiment is None
    user.click(page.remedies.buttons["Set the binning"])
    user.settle()
    assert not page.remedies.isVisible()
    assert page.document.experiment.cameras[2].project([0, 0, 0]) == pytest.approx([15.5, 11.5])
