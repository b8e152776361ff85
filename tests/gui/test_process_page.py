import json
import os
import shlex
import shutil
import sys

import numpy as np
import pytest
from PySide6.QtCore import QUrl
from PySide6.QtWidgets import QApplication

import tomogui
from tests.cameras.knocks import knocked_scene, true_disagreement
from tests.campaigns import QUICK
from tomogui.experiment.memory import memory_path
from tomogui.gui.checkup import Checkup
from tomogui.gui.kit import browser


def steps_of(window):
    return {key: each.readiness for key, each in window.sidebar.buttons.items() if each.readiness}


def stages_of(page):
    return {key: each.readiness.state for key, each in page.stages.buttons.items()}


def settle(page, user):
    user.settle()
    user.settle()  # once more, after any question
    if "report" in page.views:
        user.wait(lambda: not page.views["report"].view.area.is_drawing)
    user.settle()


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
    settle(page, user)
    assert set(stages_of(page).values()) == {"done"} and page.key == "report"
    user.click(page.explore)
    user.wait(lambda: "flow" in window.pages and not window.pages["flow"].view.area.image.isNull())
    user.wait(lambda: not window.pages["flow"].is_drawing())
    assert {"pairs", "streamlines"} <= window.pages["flow"].view.area.scene.layers.keys()

    window.show_page("process")
    answers.append("Save")
    page.copy.click()
    user.settle()
    assert command(*shlex.split(QApplication.clipboard().text())[1:]).code == 0
    window.document.start()
    assert page.dt.value() is None and set(stages_of(page).values()) == {"waiting"}
    window.open(tmp_path)
    user.settle()
    assert page.dt.value() == 0.002 and set(stages_of(page).values()) == {"done"}
    assert steps_of(window)["process"].state == "done"

    user.type(page.dt, "1/1000")
    user.click(page.stages.buttons["flow"])
    settle(page, user)
    assert "time step has changed" in page.verdict.text()
    assert [stages_of(page)[key] for key in ("particles", "flow")] == ["done", "stale"]


def test_self_calibration_runs_alone_and_replaces_the_cameras_until_it_is_undone(
    open_page, user, tmp_path
):
    experiment, true = knocked_scene(tmp_path)
    page = open_page("process", experiment)
    document = page.document
    user.type(page.dt, "2 ms")
    user.click(page.stages.buttons["calibration"])
    user.click(page.run_buttons["calibration"])
    settle(page, user)
    assert list(stages_of(page).values())[1:4] == ["done", "done", "waiting"]
    assert true_disagreement(document.require().cameras, true, experiment.grid) < 0.05
    assert "px after" in page.views["calibration"].image.title.text()
    assert steps_of(page.window())["process"].text == "Unfinished"
    assert not (document.run_folder / "frames").exists()
    document.undo_stack.undo()
    user.settle()
    assert true_disagreement(document.require().cameras, true, experiment.grid) > 1


def test_tracks_are_counted_live_binned_exported_and_assimilated(
    open_page, window, user, answers, tmp_path
):
    scene = tomogui.synthesize(tmp_path, size=(64, 56, 24), ppp=0.03, frames=4, shift=2)
    page, document = open_page("process", scene), window.document
    user.click(page.bar.run_button)
    assert "Give the time step" in page.bar.notice.text()
    user.type(page.dt, "500 us")
    document.set("process", QUICK)
    user.click(page.stages.buttons["particles"])
    view, frames, had_files = page.views["particles"], document.run_folder / "frames", []
    page.bar.task.stepped.connect(
        lambda step: "kept" in step.metrics and had_files.append(step.outcome is not None)
    )
    user.click(page.run_buttons["particles"])
    settle(page, user)
    assert had_files[0] is False and not (document.run_folder / "fields").exists()
    tracks = tomogui.load_tracks(frames)
    kept = len(np.intersect1d(*(tracks.track[tracks.frame == frame] for frame in (2, 3))))
    assert view.outcomes.plots[1].series[0].y[3] == kept and tracks.time.max() == 0.0015

    view.tabs.setCurrentWidget(view.statistics)
    user.click(view.statistics.bar.run_button)
    user.settle()
    assert view.statistics.plot.series[0].y.sum() == len(np.unique(tracks.track))
    for action, name in ((0, "tracks.csv"), (-1, "tables/p.csv")):
        answers.append(tmp_path / name)
        view.menu.actions()[action].trigger()
        user.settle()
    assert len((tmp_path / "tracks.csv").read_text("utf-8").splitlines()) == len(tracks) + 1
    assert len(list((tmp_path / "tables").iterdir())) == 4

    user.click(page.stages.buttons["flow"])
    for name, value in (("spacing", 8), ("density", "water"), ("viscosity", 0)):
        user.type(page.forms["fields"].editor(name), value)
    answers.append("Replace")
    user.click(page.run_buttons["flow"])
    settle(page, user)
    document.save(scene.path)
    window.open(scene.path)
    user.settle()
    user.click(page.stages.buttons["flow"])
    user.settle()
    fields = page.views["flow"].sequence.slice
    user.choose(fields.quantity, "Pressure")
    user.settle()
    assert fields.image.unit == "Pa" and page.forms["fields"].editor("density").text() == "water"
    assert stages_of(page)["flow"] != "stale"


def test_cameras_that_are_off_are_named_before_a_run(window, open_page, user, tmp_path):
    Checkup(window.document)
    page = open_page("reconstruct", knocked_scene(tmp_path)[0])
    user.wait(lambda: window.document.doubts)
    assert steps_of(window)["process"].text.endswith("px off")
    doubts = page.controls.itemAt(0).widget()
    assert doubts.isVisible() and "self-calibration first" in doubts.notice.text()
    user.click(doubts.go)
    user.settle()
    assert window.current_key == "process"


def test_swapped_cameras_are_mended_with_one_click(window, open_page, user, tmp_path):
    scene = tomogui.synthesize(tmp_path, size=(140, 120, 40), ppp=0.015, frames=2)
    page, document = open_page("process", scene), window.document
    right = [document.get(f"cameras.{number}.images") for number in (0, 1)]
    document.edit("swap", {"cameras.0.images": right[1], "cameras.1.images": right[0]})
    Checkup(document)
    user.wait(lambda: document.doubts)
    assert steps_of(window)["images"].text == "Cameras swapped"
    user.click(page.doubts.remedies.buttons["Exchange the images"])
    user.settle()
    assert [document.get(f"cameras.{number}.images") for number in (0, 1)] == right
    assert not document.doubts


def process(page, user, dt):
    page.document.set("dt", dt)
    user.click(page.bar.run_button)
    settle(page, user)


@pytest.mark.parametrize("mode", ["One instant", "Mean and RMS"])
def test_what_is_shown_and_exported_follows_the_files(open_page, user, answers, tmp_path, mode):
    scene = tomogui.synthesize(tmp_path / "s", size=(48, 40, 16), ppp=0.03, frames=3, shift=1)
    page = open_page("process", scene)
    page.document.set("process", QUICK)
    process(page, user, "2 ms")
    page.choose("flow")
    user.settle()
    velocity = page.views["flow"]
    view = velocity.sequence
    assert len(view.player.numbers) == 2
    user.choose(view.mode, mode)
    velocity.statistics.bar.run_button.click()
    user.settle()
    slow, fields = np.nanmax(view.slice.field.u), view.folder
    assert velocity.statistics.mean

    answers.append("Replace")
    process(page, user, "1 ms")
    page.choose("flow")
    user.settle()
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
    document.set("process.fit_box", False)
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


@pytest.mark.parametrize(("note", "state"), [("Unfinished", "ready"), ("Done, 1 warning", "doubt")])
def test_only_a_finished_run_without_warnings_has_a_tick(window, open_page, tmp_path, note, state):
    scene = tomogui.synthesize(tmp_path, size=(32, 32, 12), ppp=0.01)
    (tmp_path / "out").mkdir()
    record = {"note": note, "made_from": {}, "folder": "."}  # as release 0.2 wrote it
    for home, folder in (("experiment", "out"), ("out/processed", ".")):
        steps = {"process": record | {"folder": folder}}
        (tmp_path / f"{home}.results.json").write_text(json.dumps({"format": 1, "steps": steps}))
    open_page("process", scene)
    assert steps_of(window)["process"].state == state


def test_a_project_of_release_0_2_gets_the_settings_of_its_run(open_page, user, tmp_path):
    scene = tomogui.synthesize(tmp_path, size=(48, 40, 16), ppp=0.03, frames=2, shift=1)
    tomogui.process(scene, tmp_path / "out", 1, density=998, **QUICK)
    path = tmp_path / "out/processed.toml"
    path.write_text(path.read_text().partition("[process]")[0])
    stored = json.loads(memory_path(path).read_text())
    for record in stored["steps"].values():
        del record["source"], record["warnings"]
        del record["made_from"]["steps"], record["made_from"]["fields"]
    memory_path(path).write_text(json.dumps(stored))
    page = open_page("process", path)
    assert page.forms["fields"].settings().density == 998 and not page.document.is_dirty
    assert "stale" not in stages_of(page).values()
    user.click(page.bar.run_button)  # No question comes.
    settle(page, user)
    assert page.bar.status.text().startswith("Finished")


def test_a_figure_s_error_can_be_closed_and_stays_with_its_project(open_page, user, answers):
    page = open_page("process")
    page.choose("particles")
    user.wait(lambda: page.views["particles"].outcomes.plots)
    plot = page.views["particles"].outcomes.plots[0]
    user.wait(plot.isVisible)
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
