import shlex

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication

import tomogui
from tests.velocity.flows import particle_frames, write_frames
from tomogui.gui.velocity.slice_view import arrow_segments


@pytest.fixture
def frames(tmp_path):
    return write_frames(tmp_path / "my frames", particle_frames(4, density=1.5))


@pytest.fixture
def page(open_page, user, frames):
    page = open_page("velocity")
    user.type(page.source, frames)
    user.type(page.dt, "0,5")
    user.settle()
    return page


@pytest.fixture
def measured(page, user):
    user.click(page.bar.run_button)
    user.settle()
    return page


def test_fields_are_measured_and_stepped_through(measured, user, frames):
    view, image = measured.view, measured.view.slice.image
    assert "3 written" in measured.bar.notice.text() and "% valid" in view.checks.text()
    assert list(measured.outcomes.plots[0].series[0].x) == [0, 1, 2]
    user.choose(view.slice.quantity, "Velocity v")
    user.settle()
    levels = image.bar.levels()
    user.click(view.player.forward)
    user.settle()
    field = tomogui.load_velocity(frames / "velocity" / "velocity_000001.h5")
    assert view.player.position.text() == "Pair 1" and image.bar.levels() == levels
    assert image.value_at(field.x[7], field.y[1]) == field.v[2, 1, 7]
    user.choose(view.slice.plane, "z–y")
    assert image.value_at(field.z[3], field.y[1]) == field.v[3, 1, 5]

    user.choose(view.mode, "Mean and RMS")
    user.settle()
    user.choose(view.slice.quantity, "RMS of w′")
    user.settle()
    wanted = tomogui.velocity_statistics(frames / "velocity").quantity("w_rms")
    assert image.value_at(field.z[3], field.y[1]) == wanted[3, 1, 5]
    assert "3 fields" in view.checks.text() and not view.player.slider.isEnabled()


def test_a_field_and_all_fields_are_exported(measured, user, answers, qtbot, tmp_path):
    menu = measured.view.menu
    for action, name in zip(menu.actions(), ("one.vti", "pairs.csv", "all.dat"), strict=True):
        answers.append(tmp_path / "out" / name)
        menu.popup(measured.view.export.pos())
        qtbot.mouseClick(menu, Qt.MouseButton.LeftButton, pos=menu.actionGeometry(action).center())
        user.settle()
    written = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert written == [*(f"all_00000{n}.dat" for n in range(3)), "one.vti", "pairs.csv"]


def test_other_settings_replace_fields_only_when_allowed(measured, user, answers, frames):
    user.type(measured.dt, 2)
    for answer, dt in (("Cancel", 0.5), ("Replace", 2)):
        answers.append(answer)
        user.click(measured.bar.run_button)
        user.settle()
        assert "dt was 0.5" in answers.asked[-1]
        assert tomogui.load_velocity(frames / "velocity/velocity_000002.h5").settings["dt"] == dt
        assert measured.view.slice.field.settings["dt"] == dt


def test_a_preview_writes_nothing_and_the_command_repeats_it(page, user, frames, command):
    user.type(page.form.editor("spacing"), 20)
    user.type(page.frames, "2:4")
    user.choose(page.sequence, "double-frame")
    user.click(page.preview)
    user.settle()
    assert not (frames / "velocity").exists()
    user.click(page.copy)
    assert command(*shlex.split(QApplication.clipboard().text())[1:]).code == 0
    written = tomogui.load_velocity(frames / "velocity/velocity_000001.h5")
    assert np.array_equal(written.u, page.view.slice.field.u, equal_nan=True)


def test_a_file_opens_among_its_sequence(open_page, user, frames, tmp_path):
    tomogui.velocity_batch(frames, tmp_path / "v", 1.0)
    tomogui.save_velocity(tomogui.velocity_statistics(tmp_path / "v"), tmp_path / "mean.h5")
    page = open_page("velocity")
    page.open_result(tmp_path / "v/velocity_000002.h5")
    user.settle()
    assert (page.view.player.position.text(), len(page.view.files)) == ("Pair 2", 3)
    page.open_result(tmp_path / "mean.h5")
    user.settle()
    assert "3 fields" in page.view.checks.text()


def test_what_is_missing_is_said(page, user, tmp_path):
    for field, text, said in (
        (page.dt, "", "dt: "),
        (page.source, tmp_path, "holds no frame"),
        (page.source, "", "Run a batch"),
    ):
        user.type(field, text)
        user.click(page.bar.run_button)
        user.settle()
        assert said in page.bar.notice.text()
    assert page.view.slice.image.is_empty and not page.view.export.isEnabled()


def test_arrows_point_along_their_vectors():
    shaft, *barbs = arrow_segments(np.array([[5.0, 1.0]]), np.array([[0.0, -2.0]]))
    assert shaft.tolist() == [[5, 2], [5, 0]]
    assert all(barb[1].tolist() == [5, 0] and barb[0, 1] > 0 for barb in barbs)


def test_another_experiment_does_not_inherit_the_time_step(measured, user):
    measured.document.start()
    user.settle()
    assert measured.dt.value() is None and not measured.bar.notice.text()


def test_a_saved_slice_names_its_quantity_plane_and_arrows(measured, user, tmp_path):
    view = measured.view.slice
    before = view.key.length()
    user.type(view.arrow_scale, 2)
    assert view.key.length() == pytest.approx(2 * before)
    view.image.export(tmp_path / "slice.svg")
    user.settle()
    saved = (tmp_path / "slice.svg").read_text(encoding="utf-8")
    assert all(words in saved for words in ("Speed", "z = ", "pair 0", f"{view.key.speed:g} mm/s"))
