import shlex

import numpy as np
import pytest
from PySide6.QtWidgets import QApplication

import tomogui


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scene")
    return tomogui.synthesize(folder, size=(64, 56, 24), ppp=0.03, frames=4, shift=2)


def test_tracks_are_counted_live_and_then_binned_exported_and_drawn(
    open_page, window, user, answers, scene, tmp_path, command
):
    page = open_page("tracks", scene)
    window.document.save(tmp_path / "own.toml")
    user.settle()
    user.click(page.bar.run_button)
    assert "Give the time step" in page.bar.notice.text()
    user.type(page.dt, "500 us")
    user.type(page.folder, "tracks")
    had_files = []
    page.bar.task.stepped.connect(
        lambda step: "kept" in step.metrics and had_files.append(hasattr(step, "outcome"))
    )
    user.click(page.bar.run_button)
    user.settle()
    assert "4 written" in page.bar.notice.text() and had_files[0] is False
    tracks = tomogui.load_tracks(tmp_path / "tracks")
    before, now = (tracks.track[tracks.frame == frame] for frame in (2, 3))
    kept = len(np.intersect1d(before, now))
    assert page.counts.counts[3] == {
        "kept": kept,
        "begun": len(now) - kept,
        "lost": len(before) - kept,
    }
    assert page.counts.figures["kept"].text() == str(kept) and tracks.time.max() == 0.0015

    page.tabs.setCurrentWidget(page.statistics)
    user.click(page.statistics.bar.run_button)
    user.settle()
    assert page.statistics.plot.series[0].y.sum() == len(np.unique(tracks.track))
    answers.append(tmp_path / "tracks.csv")
    page.menu.actions()[0].trigger()
    user.settle()
    assert len((tmp_path / "tracks.csv").read_text("utf-8").splitlines()) == len(tracks) + 1
    answers.append("Save")
    user.click(page.copy)
    assert "4 already" in command(*shlex.split(QApplication.clipboard().text())[1:]).err

    results = open_page("reconstruct").results
    results.tabs.setCurrentWidget(results.spots)
    user.settle()
    assert results.spots.figure.image is not None
    flow = open_page("flow")
    user.wait(lambda: not flow.is_drawing())
    assert list(flow.view.area.scene.layers) == ["tracks"]
    velocity = open_page("velocity")
    assert velocity.dt.value() == 0.0005 and velocity.bar.run_button.text() == "Assimilate"
    user.type(velocity.frames, "2")
    for name, value in (("spacing", 8), ("density", 998), ("viscosity", 0)):
        user.type(velocity.assimilation.editor(name), value)
    user.click(velocity.bar.run_button)
    user.settle()
    user.choose(velocity.view.slice.quantity, "Pressure")
    user.settle()
    image = velocity.view.slice.image
    assert image.unit == "Pa" and image.title.text().endswith("frame 2")
    user.click(velocity.copy)
    assert "1 already" in command(*shlex.split(QApplication.clipboard().text())[1:]).err
    user.type(velocity.frames, "")
    window.document.set("dt", 0.001)
    user.settle()
    assert window.document.changed_part("velocity") == "dt"
