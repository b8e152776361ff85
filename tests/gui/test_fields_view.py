import numpy as np
import pytest
from PySide6.QtCore import Qt

import tomogui
from tests.velocity.flows import particle_frames, write_frames
from tests.workflows.test_import_tracks import write_table
from tomogui.gui.velocity.slice_view import arrow_segments


@pytest.fixture
def frames(tmp_path):
    return write_frames(tmp_path / "my frames", particle_frames(4, density=1.5))


@pytest.fixture
def page(open_page, user, answers, frames):
    page = open_page("process")
    user.type(page.dt, "0,5")
    user.click(page.stages.buttons["particles"])
    answers.append(frames)
    user.click(page.other_frames)
    user.click(page.stages.buttons["flow"])
    user.settle()
    page.view = page.views["flow"].sequence
    return page


@pytest.fixture
def measured(page, user):
    user.click(page.run_buttons["flow"])
    user.settle()
    return page


def test_fields_are_measured_and_stepped_through(measured, user, frames):
    view, image = measured.view, measured.view.slice.image
    assert "3 written" in measured.bar.notice.text() and "% valid" in view.checks.text()
    for tab in (1, 0):
        measured.views["flow"].tabs.setCurrentIndex(tab)
        user.settle()
    assert list(measured.views["flow"].outcomes.plots[0].series[0].x) == [0, 1, 2]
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
    measured.document.set("dt", 2)
    for answer, dt in (("Cancel", 0.5), ("Replace", 2)):
        answers.append(answer)
        user.click(measured.run_buttons["flow"])
        user.settle()
        user.settle()
        assert "dt was 0.5" in answers.asked[-1]
        assert tomogui.load_velocity(frames / "velocity/velocity_000002.h5").settings["dt"] == dt
        assert measured.view.slice.field.settings["dt"] == dt


def test_a_file_opens_among_its_sequence(page, window, user, frames, tmp_path):
    tomogui.velocity_batch(frames, tmp_path / "v", 1.0)
    tomogui.save_velocity(tomogui.velocity_statistics(tmp_path / "v"), tmp_path / "mean.h5")
    window.open(tmp_path / "v/velocity_000002.h5")
    user.settle()
    assert (page.view.player.position.text(), len(page.view.files)) == ("Pair 2", 3)
    page.open_result(tmp_path / "mean.h5")
    user.settle()
    assert "3 fields" in page.view.checks.text()


def test_an_opened_table_is_imported_and_smoothed_again(window, user, tmp_path):
    window.open(write_table(tmp_path / "tracks.csv"))
    user.settle()
    importer, document = window.pages["process"].views["particles"].importer, window.document
    user.click(importer.bars[0].run_button)
    user.settle()
    assert "has no times" in importer.bars[0].notice.text()
    user.type(importer.importing.editor("dt"), "2 ms")
    user.type(importer.smoothing.editor("strength"), 3)
    for bar, name in zip(importer.bars, ("tracks_frames", "tracks_frames_smoothed"), strict=True):
        user.click(bar.run_button)
        user.settle()
        assert document.results_folder == tmp_path / name
        assert tomogui.load_tracks(document.results_folder).time.max() == pytest.approx(0.014)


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
