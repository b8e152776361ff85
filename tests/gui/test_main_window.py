import shutil
import time
import tomllib

import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QPalette
from PySide6.QtWidgets import QApplication

import tomogui
from tomogui.core.jobs import Step
from tomogui.core.resources import docs_folder
from tomogui.gui import files
from tomogui.gui.app import dispose
from tomogui.gui.kit.theme import apply_theme
from tomogui.gui.main_window import MainWindow
from tomogui.gui.manual import Manual
from tomogui.gui.pages import PAGES

CTRL = Qt.KeyboardModifier.ControlModifier
BOX = {"x": [-1.0, 1.0], "y": [-1.0, 1.0], "z": [-0.5, 0.5], "voxel": 0.1}


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return tomogui.synthesize(tmp_path_factory.mktemp("scene"), size=(24, 20, 8), frames=2)


@pytest.fixture
def press(window, qtbot, user):
    def press_key(key, modifier=Qt.KeyboardModifier.NoModifier):
        window.activateWindow()
        user.wait(window.isActiveWindow)
        qtbot.keyClick(window.focusWidget() or window, key, modifier)
        user.settle()

    return press_key


def steps_of(window):
    return {
        key: step.readiness.text for key, step in window.sidebar.buttons.items() if step.readiness
    }


def test_every_page_opens_and_fits_a_laptop(window, open_page, scene):
    assert len(PAGES) <= 1 + 12
    for key in PAGES:
        assert open_page(key).isVisible()
    window.document.open(scene.path)
    for key in PAGES:
        assert open_page(key).isVisible()
        assert window.minimumSizeHint().width() <= 1366, key
        assert window.minimumSizeHint().height() <= 700, key


def test_a_project_opens_unsaved_so_that_it_is_never_overwritten(window, user, shared):
    window.open(next((shared / "data" / "openlpt").rglob("config*.txt")))
    user.settle()
    assert len(window.document.get("cameras")) == 4
    assert window.document.path is None
    assert window.document.is_dirty


def test_the_steps_say_what_is_missing(window, user, scene):
    assert steps_of(window)["reconstruct"] == "Needs cameras"
    window.document.open(scene.path)
    user.settle()
    assert steps_of(window)["images"] == "2 frames"
    assert steps_of(window)["reconstruct"] == "Ready"
    window.document.set("cameras.1.images", None)
    user.settle()
    assert steps_of(window)["images"] == "None for camera 2"
    assert steps_of(window)["reconstruct"] == "Needs images"
    window.document.set("cameras.1.images", "nowhere/*.tif")
    user.settle()
    assert steps_of(window)["images"] == "Needs a fix"


def test_an_experiment_saved_elsewhere_loads_the_same(window, press, answers, scene, tmp_path):
    answers.append(scene.path)
    press(Qt.Key.Key_O, CTRL)
    assert window.current_key == "process"
    window.document.set("solver", {"name": "smart", "iterations": 7})
    assert window.isWindowModified()
    answers.append(tmp_path / "copy.toml")
    press(Qt.Key.Key_S, CTRL | Qt.KeyboardModifier.ShiftModifier)
    assert not window.isWindowModified()
    copy = tomogui.load_experiment(tmp_path / "copy.toml")
    assert (copy.settings.solver.name, copy.settings.solver.iterations) == ("smart", 7)
    assert copy.frame_files(1) == scene.frame_files(1)


def test_an_incomplete_experiment_is_saved_and_reopened(window, user, press, answers, tmp_path):
    window.document.set("volume", BOX)
    answers.append(tmp_path / "draft.toml")
    press(Qt.Key.Key_S, CTRL)
    assert tomllib.loads((tmp_path / "draft.toml").read_text()) == {"format": 1, "volume": BOX}
    window.document.start()
    recent = window.pages["start"].recent
    user.click(recent.viewport(), recent.visualItemRect(recent.item(0)).center())
    user.settle()
    assert window.document.draft == {"volume": BOX}
    assert window.current_key == "cameras"


def test_saving_rescues_files_from_the_scratch_folder(window, user, tmp_path):
    document = window.document
    document.start(tomogui.synthesize(document.new_folder("scene"), size=(24, 20, 8)))
    document.save(tmp_path / "kept.toml")
    user.settle()
    document.close()
    kept = tomogui.load_experiment(tmp_path / "kept.toml")
    assert all(file.is_relative_to(tmp_path) for file in kept.frame_files(0))
    assert len(kept.read_truth(0))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format = 2", "Update tomogui"),
        ("[volum]", "Did you mean 'volume'"),
        ("", "is empty"),
        ("cameras = 3", "bad.toml"),
        ("volume = [", "not valid TOML"),
    ],
)
def test_a_bad_file_is_explained_and_leaves_the_open_one(
    window, user, scene, tmp_path, text, words
):
    window.document.open(scene.path)
    (tmp_path / "bad.toml").write_text(text)
    window.open(tmp_path / "bad.toml")
    user.settle()
    assert window.notice.isVisible()
    assert words in window.notice.text()
    assert window.document.path == scene.path


def test_closing_asks_before_changes_are_lost(window, user, answers, tmp_path):
    window.document.set("volume", BOX)
    user.settle()
    answers.append("Cancel")
    assert not window.close()
    answers.extend(["Save", None])
    assert not window.close()
    answers.extend(["Save", tmp_path / "last.toml"])
    assert window.close()
    assert (tmp_path / "last.toml").is_file()


def test_undo_and_redo_by_keys_while_a_field_has_the_focus(window, open_page, user, press, scene):
    field = open_page("reconstruct", scene).solver.form.editor("iterations")
    default = field.text()
    field.setFocus()
    user.type(field, "7")
    press(Qt.Key.Key_Z, CTRL)
    assert field.text() == default
    assert not window.document.is_dirty
    press(Qt.Key.Key_Z, CTRL | Qt.KeyboardModifier.ShiftModifier)
    assert window.document.experiment.settings.solver.iterations == 7


def test_keys_turn_pages_and_frames(window, press, scene):
    window.document.open(scene.path)
    press(Qt.Key.Key_5, CTRL)
    assert window.current_key == "reconstruct"
    press(Qt.Key.Key_PageDown)
    press(Qt.Key.Key_PageDown)
    assert window.document.frame == 1


def test_the_theme_and_the_layout_are_remembered(window, open_page, user):
    splitter = open_page("reconstruct").results
    splitter.setSizes([300, 400])
    sizes = splitter.sizes()
    window.commands["Dark theme"].trigger()
    assert window.close()
    apply_theme("light")
    again = MainWindow()
    again.show()
    again.resize(window.size())
    again.show_page("reconstruct")
    user.settle()
    lightness = QApplication.palette().color(QPalette.ColorRole.Window).lightness()
    restored = again.pages["reconstruct"].results.sizes()
    dispose(again)
    apply_theme("light")
    assert lightness < 64
    assert restored == pytest.approx(sizes, abs=3)


def test_the_manual_opens_offline_and_is_searched(window, press, user):
    press(Qt.Key.Key_F1)
    manual = window.findChild(Manual)
    user.type(manual.search, "slab maximum")
    rows = [n for n in range(manual.contents.count()) if not manual.contents.isRowHidden(n)]
    assert 0 < len(rows) < manual.contents.count()
    assert manual.browser.textCursor().selectedText().lower() == "slab maximum"


def endless():
    while True:
        time.sleep(0.002)
        yield Step("Held", metrics={"frame": 0})


@pytest.mark.parametrize("way", ["new", "file", "project", "scene"])
def test_every_way_of_replacing_the_experiment_asks_and_stops_its_jobs(
    window, open_page, user, answers, scene, way, monkeypatch
):
    cameras, batch = open_page("cameras", scene), open_page("process")
    monkeypatch.setattr("tomogui.gui.cameras.page.project_tables", lambda _: {"volume": BOX})
    replace = {
        "new": window.new_experiment,
        "file": lambda: window.open(scene.path),
        "project": lambda: cameras._open_project(scene.path),
        "scene": lambda: files.may_discard(window, window.document) and window.document.start(),
    }[way]
    batch.bar.run_with(endless)
    answers.append("Cancel")
    replace()
    assert answers.asked == ["You will lose the run under Process."] and batch.bar.task.running
    answers.append("Continue")
    replace()
    late = []
    batch.bar.task.stepped.connect(late.append)
    user.settle()
    assert not late and not batch.bar.status.text()


def test_a_job_shows_on_other_pages_and_is_cancelled_there(window, open_page, user, scene):
    batch = open_page("process", scene)
    chip = window.jobs.chips["process"]
    assert not chip.isVisible()
    window.show_page("start")
    batch.bar.run_with(endless)
    user.wait(lambda: chip.status.text() == "Held")
    user.click(chip.cancel)
    user.settle()
    assert batch.bar.status.text() == "Cancelled" and not chip.isVisible()


def test_a_tick_lasts_only_while_its_calibrations_are_in_use(window, user, scene):
    document = window.document
    document.open(scene.path)
    document.set("cameras.0.calibration", document.get("cameras.1.calibration"))
    document.set_note("calibrate", "0.1 px RMS")
    assert steps_of(window)["calibrate"] == "0.1 px RMS"
    document.undo_stack.undo()
    assert steps_of(window)["calibrate"] == "Optional"
    document.undo_stack.redo()
    assert steps_of(window)["calibrate"] == "0.1 px RMS"
    document.changed.connect(lambda: document.set_note("refine", "of the old scene"))
    document.start(scene)
    user.settle()
    assert not document.records


def test_a_moved_project_remembers_its_results_and_knows_when_they_are_stale(
    window, user, scene, tmp_path
):
    document, home = window.document, shutil.copytree(scene.folder, tmp_path / "first")
    document.open(home / scene.path.name)
    user.settle()
    for step in ("batch", "velocity"):
        (home / step).mkdir()
        document.set_note(step, f"{step} done", folder=home / step)
    document.start()
    home = home.rename(tmp_path / "second")
    window.open(home)
    user.settle()
    assert document.results_folder == home / "batch"
    assert document.fields_folder == home / "velocity"
    document.set("cameras.3", None)
    user.settle()
    assert document.changed_part("velocity") == document.changed_part("batch") == "cameras"
    document.undo_stack.undo()
    user.settle()
    assert not document.changed_part("batch")

    (home / "experiment.results.json").write_text('{"format": 1, "steps": [')
    window.open(home)
    user.settle()
    assert document.experiment and "results are not listed" in window.notice.text()


def test_a_folder_without_a_project_is_refused_with_a_reason(window, user, tmp_path):
    window.open(tmp_path)
    user.settle()
    assert "holds no experiment" in window.notice.text()


def test_f1_opens_the_topic_of_the_page(window, open_page, press):
    for entry in PAGES.values():
        assert (docs_folder() / entry.topic.partition("#")[0]).is_file()
    open_page("process")
    press(Qt.Key.Key_F1)
    assert window.findChild(Manual).contents.currentItem().text().startswith("From images")
