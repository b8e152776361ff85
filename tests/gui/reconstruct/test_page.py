import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PySide6.QtWidgets import QApplication

import tomogui
from tomogui.core.result import Result
from tomogui.formats.frame_file import load_result
from tomogui.gui.reconstruct.runs import ListedRun
from tomogui.synthetic.settings import scene_preset


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return tomogui.synthesize(
        tmp_path_factory.mktemp("scene"), size=(48, 36, 14), ppp=0.01, frames=2
    )


@pytest.fixture
def page(open_page, scene):
    return open_page("reconstruct", scene)


@pytest.fixture
def run(page, user):
    def press(button=None):
        user.click(button or page.bar.run_button)
        user.settle()
        return page.results.current

    return press


@pytest.fixture
def smart(page, user):
    def choose(iterations):
        user.choose(page.solver.choice, "smart")
        user.click(page.solver.form.advanced.toggle)
        user.type(page.solver.form.editor("tolerance"), "0")
        user.type(page.solver.form.editor("iterations"), iterations)

    return choose


def test_one_click_takes_the_example_through_the_workbench_to_its_flow(window, user, monkeypatch):
    small = scene_preset("example").changed({"size": (64, 64, 32)})
    monkeypatch.setattr("tomogui.workflows.synthesize.scene_preset", lambda _: small)
    user.click(window.pages["start"].example_button)
    user.wait(lambda: "process" in window.pages and window.pages["process"].key == "report")
    user.settle()
    page = window.pages[window.current_key]
    assert (
        "tracks" in page.views["report"].view.area.scene.layers and page.views["report"].isVisible()
    )
    assert page.views["particles"].outcomes.outcomes[3].quality["kept"] > 100
    assert page.forms["fields"].settings().density == 998

    window.show_page("reconstruct")
    user.settle()
    results = window.pages["reconstruct"].results
    assert results.current.result.scores["Q"] > 0.9 and results.slices.other_figure.isVisible()
    assert not results.convergence.quality.is_empty
    assert window.close()


def test_from_a_file_to_an_exported_volume_with_the_mouse(window, user, answers, scene, tmp_path):
    answers.append(scene.path)
    user.click(window.pages["start"].open_button)
    user.settle()
    user.click(window.sidebar.buttons["reconstruct"])
    user.settle()
    page = window.pages["reconstruct"]
    assert "Memory: about" in page.solver.memory.text()
    user.click(page.bar.run_button)
    user.settle()
    assert page.results.slices.figure.slices.planes.images[2].max() > 0
    answers.append(tmp_path / "volume.tif")
    user.click(page.files.export)
    user.settle()
    expected = tomogui.reconstruct(scene).volume()
    exported = tifffile.imread(tmp_path / "volume.tif")
    assert np.allclose(exported, expected, atol=0.01 * expected.max())


def test_views_follow_a_run_that_is_paused_cancelled_and_continued(page, user, smart, run):
    smart(1_000_000)
    user.click(page.bar.run_button)
    results = page.results
    user.wait(lambda: results.convergence.quality.series and not results.slices.figure.is_empty)
    assert page.bar.task.running
    user.click(page.bar.pause_button)
    assert page.bar.task.paused
    cancelled = run(page.bar.cancel_button)
    assert cancelled.state == "cancelled"
    done = cancelled.history["iteration"][-1]
    user.type(page.more_count, "3")
    assert run(page.more) is cancelled
    assert cancelled.history["iteration"][-1] == done + 3


def test_continuing_equals_a_longer_run(page, user, smart, run, scene):
    smart(4)
    run()
    user.type(page.more_count, "3")
    continued = run(page.more)
    longer = scene.with_settings(solver=continued.tables["solver"])
    assert longer.settings.solver.iterations == 7
    assert np.allclose(continued.result.volume(), tomogui.reconstruct(longer).volume(), atol=1e-2)


def test_a_queue_and_a_sweep_are_compared(page, user, smart, run):
    user.click(page.queue.add)
    smart(3)
    user.choose(page.queue.option, "Iterations")
    user.type(page.queue.values, "2 0")
    assert "iterations" in page.queue.notice.text()
    user.type(page.queue.values, "2 8")
    user.settle()
    run(page.queue.run)
    table = page.results.table
    assert table.isVisible()
    columns = dict(zip(table.header, zip(*table.rows, strict=True), strict=True))
    assert "auto" in columns["Run"][0]
    assert columns["Iterations"][1:] == (2, 8)
    assert columns["Q"][1] < columns["Q"][2]
    assert len(page.results.convergence.quality.series) == 3
    user.click(table.grid.viewport(), table.grid.visualItemRect(table.grid.item(1, 0)).center())
    run(page.results.reuse)
    assert page.document.experiment.settings.solver.iterations == 2


def test_the_tick_lasts_while_the_inputs_do(window, page, user, run, tmp_path):
    document, step = page.document, window.sidebar.buttons["reconstruct"]
    document.start(tomogui.synthesize(document.new_folder("s"), size=(48, 36, 14), ppp=0.01))
    user.settle()
    run()
    document.set("solver.iterations", 3)
    document.save(tmp_path / "moves the files.toml")
    user.settle()
    assert step.readiness.state == "done"
    document.set("cameras.3", None)
    user.settle()
    assert step.readiness.state == "ready"
    document.undo_stack.undo()
    user.settle()
    assert step.readiness.state == "done"


def test_a_runs_time_leaves_out_compiling():
    run = ListedRun("auto", 0)
    for iteration, (seconds, compiling) in enumerate([(61.0, 60.0), (63.0, 0.0), (70.0, 4.0)]):
        run.record({"iteration": iteration, "seconds": seconds}, compiling)
    assert run.history["seconds"] == [1, 3, 6]
    run.conclude(Result(np.zeros((0, 4)), None, history={"seconds": np.array([61.0, 63, 70, 71])}))
    assert run.history["seconds"] == [1, 3, 6, 7]


def test_only_long_runs_are_worth_a_question(page, run):
    seconds = run().history["seconds"]
    seconds[-1] = 5
    assert not page.unsaved_work()
    seconds[-1] = 35
    assert page.unsaved_work()


def test_another_frame_never_shows_the_old_slices(window, page, user, run, scene, tmp_path):
    first, frames, figure = run(), window.header.frames, page.results.slices.figure
    run(frames.next)
    assert figure.is_empty and page.results.current is None
    assert run(frames.previous) is first and not figure.is_empty
    tomogui.save_result(replace(first.result, frame=1), tmp_path / "frame_000001.h5")
    page.document.set_note("batch", "1 frame", folder=tmp_path)
    assert run(frames.next).frame == 1 and not figure.is_empty
    run(frames.previous)
    assert page.results.runs == [first]
    page.document.set_note("batch", "")


def test_two_runs_stand_side_by_side_on_one_scale(page, user, smart, run):
    smart(1)
    run()
    user.type(page.solver.form.editor("iterations"), 9)
    run()
    slices = page.results.slices
    user.choose(slices.beside, slices.beside.itemText(2))
    user.settle()
    figures = slices.figure, slices.other_figure
    assert [each.title.text() for each in figures] == ["Run 2: iterations 9", "Run 1: iterations 1"]
    one, other = (each.slices.planes for each in figures)
    assert one.top == other.top and not np.allclose(one.images[2], other.images[2])


def test_a_preview_covers_a_slab_and_leaves_the_box_alone(page, run, scene):
    preview = run(page.preview).result
    assert preview.grid.count < scene.grid.count
    assert preview.scores["found"] > 0.9
    assert page.document.experiment.grid == scene.grid


def test_a_recording_without_truth_is_never_given_a_q(page, user, run):
    page.document.set("truth", None)
    run()
    plots, history = page.results.convergence, page.results.current.history
    assert plots.quality.title.text() == "Re-projection correlation"
    assert plots.quality.series[0].y == history["correlation"]
    assert plots.residual.series[0].y == history["residual"]
    assert "Q" not in (plots.quality.y_label, *page.results.table.header)
    user.choose(plots.against, "time (s)")
    assert plots.quality.series[0].x == history["seconds"]
    assert not page.results.slices.other_figure.isVisible()


def test_a_workers_failure_is_explained_and_the_next_run_works(
    window, page, user, run, scene, tmp_path
):
    copy = tomogui.load_experiment(shutil.copytree(scene.folder, tmp_path / "s") / scene.path.name)
    window.document.open(copy.path)
    user.settle()
    broken = copy.frame_files(1)[2]
    broken.write_bytes(b"no image")
    user.click(window.header.frames.next)
    assert run().state == "failed"
    assert broken.name in page.bar.notice.text()
    user.click(window.header.frames.previous)
    assert len(run().result.particles)
    assert not page.bar.notice.isVisible()


def test_blank_images_give_an_empty_result_and_a_warning(page, user, run, scene, tmp_path):
    for number, image in enumerate(scene.read_frame(0)):
        tifffile.imwrite(tmp_path / f"blank{number}.tif", np.zeros_like(image))
        page.document.set(f"cameras.{number}.images", str(tmp_path / f"blank{number}.tif"))
    user.settle()
    assert not len(run().result.particles)
    assert page.bar.notice.property("notice") == "warning"
    assert "blank" in page.bar.notice.text()
    for view in page.results.views:
        page.results.tabs.setCurrentWidget(view)
        user.settle()
        view.repaint()


def test_a_bad_option_stops_the_run_beside_its_field(page, user, run):
    user.type(page.solver.form.editor("iterations"), "many")
    assert run() is None
    assert "not a number" in page.solver.form.rows["iterations"].error.text()


def test_an_exported_result_reopens(window, page, user, answers, run, tmp_path):
    first = run().result
    answers.append(tmp_path / "result.h5")
    run(page.files.export)
    window.document.start()
    window.open(tmp_path / "result.h5")
    user.settle()
    assert np.array_equal(page.results.current.result.particles, first.particles)
    assert not page.results.slices.figure.is_empty
    assert not page.results.convergence.quality.is_empty


def test_the_copied_command_repeats_the_run(
    window, page, user, answers, smart, run, command, tmp_path
):
    window.document.save(tmp_path / "it's $mine.toml")
    smart(5)
    user.settle()
    user.click(window.header.frames.next)
    shown = run().result
    answers.append("Save")
    user.click(page.copy)
    words = shlex.split(QApplication.clipboard().text())
    assert command(*words[1:]).code == 0
    (written,) = tmp_path.glob("*/frame_*.h5")
    assert written.name == "frame_000001.h5"
    assert np.allclose(load_result(written).particles, shown.particles, rtol=1e-3, atol=1e-3)
