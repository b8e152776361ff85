import os
import shlex
import shutil
import sys

import numpy as np
import pytest
from PySide6.QtCore import QUrl
from PySide6.QtWidgets import QApplication

import tomogui
from tests.cameras.knocks import knocked_scene
from tomogui.gui.checkup import Checkup
from tomogui.gui.kit import browser


def steps_of(window):
    return {key: each.readiness for key, each in window.sidebar.buttons.items() if each.readiness}


def test_from_a_projects_folder_to_its_flow_in_five_clicks(
    window, user, answers, tmp_path, command
):
    knocked_scene(tmp_path)
    answers.append(tmp_path)  # The second and the third click: the folder, and Choose.
    user.click(window.pages["start"].folder_button)
    user.settle()
    page = window.pages[window.current_key]
    user.type(page.dt, "2 ms")
    user.click(page.bar.run_button)
    user.settle()
    assert set(page.stages.states.values()) == {"good"}
    user.click(page.explore)
    user.wait(lambda: "flow" in window.pages and not window.pages["flow"].view.area.image.isNull())
    user.wait(lambda: not window.pages["flow"].is_drawing())
    assert {"pairs", "streamlines"} <= window.pages["flow"].view.area.scene.layers.keys()

    window.show_page("process")
    answers.append("Save")
    user.click(page.copy)
    user.settle()
    assert command(*shlex.split(QApplication.clipboard().text())[1:]).code == 0
    window.document.start()
    assert page.dt.value() is None and set(page.stages.states.values()) == {"waiting"}
    window.open(tmp_path)
    user.settle()
    user.wait(lambda: not page.view.area.is_drawing)
    assert page.dt.value() == 0.002 and set(page.stages.states.values()) == {"good"}
    assert {steps_of(window)[key].state for key in ("process", "refine", "batch", "velocity")} == {
        "done"
    }

    user.type(page.dt, "1/1000")
    user.settle()
    user.wait(lambda: not page.view.area.is_drawing)
    assert "time step has changed" in page.stale.text()
    assert [steps_of(window)[key].state for key in ("batch", "velocity")] == ["done", "stale"]


def test_cameras_that_are_off_are_named_before_a_run(window, open_page, user, tmp_path):
    Checkup(window.document)
    page = open_page("reconstruct", knocked_scene(tmp_path)[0])
    user.wait(lambda: window.document.doubts)
    assert steps_of(window)["refine"].text.startswith("Needed")
    doubts = page.controls.itemAt(0).widget()
    assert doubts.isVisible() and "Self-calibrate first" in doubts.notice.text()
    user.click(doubts.mend)
    user.settle()
    assert window.current_key == "refine"


def test_swapped_cameras_are_mended_with_one_click(window, open_page, user, tmp_path):
    scene = tomogui.synthesize(tmp_path, size=(140, 120, 40), ppp=0.015, frames=2)
    page, document = open_page("process", scene), window.document
    right = [document.get(f"cameras.{number}.images") for number in (0, 1)]
    document.edit("swap", {"cameras.0.images": right[1], "cameras.1.images": right[0]})
    Checkup(document)
    user.wait(lambda: document.doubts)
    assert steps_of(window)["images"].text == "Cameras swapped"
    user.click(page.controls.itemAt(1).widget().mend)
    user.settle()
    assert [document.get(f"cameras.{number}.images") for number in (0, 1)] == right
    assert not document.doubts


def process(page, user, dt):
    user.type(page.dt, dt)
    user.click(page.bar.run_button)
    user.settle()
    user.settle()  # once more, after any question
    user.wait(lambda: not page.view.area.is_drawing)


@pytest.mark.parametrize("mode", ["One instant", "Mean and RMS"])
def test_what_is_shown_and_exported_follows_the_files(open_page, user, answers, tmp_path, mode):
    scene = tomogui.synthesize(tmp_path / "s", size=(48, 40, 16), ppp=0.03, frames=3, shift=1)
    velocity, page = open_page("velocity", scene), open_page("process")
    page.form.set_values({"self_calibrate": False, "fit_box": False})
    process(page, user, "2 ms")
    view = open_page("velocity").view
    assert len(view.player.numbers) == 2
    user.choose(view.mode, mode)
    velocity.statistics.bar.run_button.click()
    user.settle()
    slow, fields = np.nanmax(view.slice.field.u), view.folder
    assert velocity.statistics.mean

    answers.append("Replace")
    process(open_page("process"), user, "1 ms")
    open_page("velocity")
    assert np.nanmax(view.slice.field.u) == pytest.approx(2 * slow)
    velocity.tabs.setCurrentWidget(velocity.statistics)
    assert velocity.statistics.mean is None
    velocity.tabs.setCurrentIndex(0)

    # Another program replaces the fields, and the page has no time to notice.
    tomogui.velocity_batch(fields.with_name("frames"), fields, "4 ms", overwrite=True)
    answers.append(tmp_path / "exported.h5")
    view.menu.actions()[0].trigger()
    user.settle()
    assert np.nanmax(tomogui.load_velocity(tmp_path / "exported.h5").u) == pytest.approx(slow / 2)


def test_no_calibration_is_lost_with_the_results(window, open_page, user, tmp_path):
    scene, document = knocked_scene(tmp_path / "scene")[0], window.document
    page = open_page("process", scene)
    fits, home = {}, document.new_folder("calibration")  # as "Use cameras" leaves a plate's fit
    for number in range(len(scene.cameras)):
        key = f"cameras.{number}.calibration"
        fits[key] = shutil.move(document.get(key), home)
    document.edit("use the new calibration", fits)
    document.set_note("calibrate", "0.1 px RMS")
    user.settle()
    page.form.set_values({"fit_box": False})
    process(page, user, "2 ms")
    assert steps_of(window)["calibrate"].state == "done"
    results = page.folder.path()
    for _ in range(2):
        document.save(scene.path)
    user.settle()
    refined = tomogui.load_experiment(results / "processed.toml").cameras
    document.close()
    shutil.rmtree(results)
    point = np.ones((1, 3))
    for own, other in zip(tomogui.load_experiment(scene.path).cameras, refined, strict=True):
        assert own.project(point) == pytest.approx(other.project(point))
    (plate,) = scene.folder.glob("*_files/calibration*")
    assert tomogui.load_camera(min(plate.iterdir())).project(point) == pytest.approx(
        scene.cameras[0].project(point)
    )


def test_a_step_has_no_tick_until_it_is_finished(window, open_page, tmp_path):
    open_page("process", tomogui.synthesize(tmp_path, size=(32, 32, 12), ppp=0.01))
    window.document.set_note("tracks", "Unfinished", folder=tmp_path)
    assert steps_of(window)["tracks"].state == "ready"


def test_a_figure_s_error_can_be_closed_and_stays_with_its_project(open_page, user, answers):
    page = open_page("tracks")
    plot = page.counts.plot
    for leave in (lambda: user.click(plot.notice.dismiss), page.document.start):
        answers.append(page.document.new_folder("figures") / "counts.xyz")
        plot.export_button.click()
        assert "unknown type" in plot.notice.text()
        leave()
        assert not plot.notice.isVisible()


@pytest.mark.skipif(sys.platform != "linux", reason="only the Linux installer sets these")
def test_the_browser_does_not_inherit_the_installer_s_libraries(
    window, user, tmp_path, monkeypatch
):
    opener, failures = tmp_path / "xdg-open", []
    opener.write_text('#!/bin/sh\necho "$LD_LIBRARY_PATH|$QT_PLUGIN_PATH|$1" > "$0.seen"; exit 4')
    opener.chmod(0o755)
    ours = {"LD_LIBRARY_PATH": "/ours:/own", "LD_LIBRARY_PATH_ORIG": "/own", "QT_PLUGIN_PATH": "/q"}
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", os.environ | ours | {"PATH": str(tmp_path)})
        patch.setattr(sys, "frozen", True, raising=False)
        browser.open_in_browser(QUrl.fromLocalFile("/a b.html"), window, lambda: failures.append(1))
    user.wait(lambda: failures)
    assert opener.with_suffix(".seen").read_text() == "/own||file:///a%20b.html\n"
