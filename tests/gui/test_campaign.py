import random
import shutil

import numpy as np
import pytest

import tomogui
from tests.campaigns import QUICK, three_recordings
from tomogui.formats.frame_file import read_summary
from tomogui.formats.velocity_file import read_velocity_summary
from tomogui.workflows.process.campaign import CampaignQueue

pytestmark = pytest.mark.filterwarnings("ignore::tomogui.TomoguiWarning")


@pytest.fixture(autouse=True)
def _plain_reports(monkeypatch):
    """Nothing here looks at a report's pictures, which take as long as the rest of a run."""
    monkeypatch.setattr("tomogui.workflows.process.run._PICTURE_SIZE", (160, 120))
    monkeypatch.setattr("tomogui.workflows.process.run.draw_charts", lambda *_: b"")


def verdicts_of(page):
    return {row[0]: row[2] for row in page.views["recordings"].rows}


def test_from_three_recordings_and_a_calibration_to_three_profiles_in_twelve_actions(
    window, user, answers, tmp_path
):
    scene, actions = three_recordings(tmp_path), []

    def click(widget, *choices):
        """Whatever is chosen in a dialog is an action too."""
        actions.extend([widget, *choices])
        answers.extend(choices)
        user.click(widget)
        user.settle()
        user.settle()
        return window.pages[window.current_key]

    cameras = click(window.pages["start"].new_button)
    click(cameras.add, sorted(scene.folder.glob("cam?.toml")))
    click(cameras.suggest)
    page = click(window.sidebar.buttons["process"])
    click(page.recordings.add, tmp_path / "runs")
    actions.append(user.type(page.dt, "2 ms"))
    click(page.bar.run_button)
    assert set(verdicts_of(page).values()) <= {"good", "warning"}
    analyse = click(page.analyse)
    assert len(actions) <= 12
    assert list(analyse.tables) == ["run1", "run2", "run10"]
    assert all(any(name in each.name for each in analyse.plot.series) for name in analyse.tables)
    user.choose(analyse.curve, "W")
    assert [each.name for each in analyse.plot.series] == list(analyse.tables)
    assert np.array_equal(analyse.plot.series[2].y, analyse.tables["run10"]["w"], equal_nan=True)
    speeds = [np.nanmean(np.abs(table["u"])) for table in analyse.tables.values()]
    assert speeds == sorted(speeds) and window.document.path.name == "campaign.toml"


@pytest.fixture
def campaign(window, open_page, user, answers, tmp_path):
    scene = three_recordings(tmp_path)
    page = open_page("process", scene)
    window.document.edit("set", {"process": QUICK, "dt": 0.002})
    answers.append(tmp_path / "runs")
    user.click(page.recordings.add)
    user.settle()
    window.document.save(scene.path)
    user.settle()
    return page


def test_the_queue_outlasts_a_failure_a_look_at_another_run_and_a_restart(
    campaign, window, user, tmp_path
):
    document, task = window.document, campaign.bar.task
    assert document.recordings == ["experiment", "run1", "run2", "run10"]
    shutil.rmtree(tmp_path / "runs/run1/cam2")
    task.stepped.connect(hold := lambda step: step.recording == "run1" and task.set_paused(True))
    user.click(campaign.bar.run_button)
    user.wait(lambda: task.paused)
    user.choose(window.header.recording, "run10")
    user.wait(lambda: not document.is_loading)
    assert task.running and "run10" in str(document.experiment.frame_files(0)[0])
    task.stepped.disconnect(hold)
    user.click(campaign.bar.cancel_button)
    user.settle()
    assert "run10" in CampaignQueue.read(document.output_folder).waiting

    window.open(document.path)
    user.settle()
    assert verdicts_of(campaign)["run10"] == "queued"
    assert campaign.bar.run_button.text() == "Resume the queue"
    user.click(campaign.bar.run_button)
    user.settle()
    done = verdicts_of(campaign)
    assert done.pop("run1") == "failed" and set(done.values()) <= {"good", "warning"}
    assert window.sidebar.buttons["process"].readiness.text.startswith("3 of 4 done, 1 failed")

    user.choose(window.header.recording, "run2")
    user.type(campaign.recordings.dt, "1 ms")
    user.settle()
    assert [name for name, each in verdicts_of(campaign).items() if each == "stale"] == ["run2"]
    user.type(campaign.recordings.name, "RUN10")
    assert "two are called" in campaign.recordings.notice.text()


def stored_fields(document):
    files = sorted(document.run_folder.glob("fields/velocity_*.h5"))
    return [tomogui.load_velocity(each) for each in files]


@pytest.mark.parametrize(("seed", "is_campaign"), [(0, False), (1, True)])
def test_after_any_sequence_the_pages_equal_the_files_or_say_that_they_are_stale(
    window, open_page, user, tmp_path, monkeypatch, seed, is_campaign
):
    scene, document, chance = three_recordings(tmp_path), window.document, random.Random(seed)
    exported = tmp_path / "exported.h5"
    replies = {"Export the field": exported, "A folder with": tmp_path / "runs", "Save": "Save"}

    def reply(question, _):
        return next((each for words, each in replies.items() if words in question), "Replace")

    monkeypatch.setattr("tomogui.gui.kit.dialogs.show", reply)
    page = open_page("process", scene)
    document.edit("set", {"process": QUICK, "dt": 0.002})
    if is_campaign:
        user.click(page.recordings.add)
        user.settle()
        document.replace_tables(
            "cut", document.tables | {"recordings": document.tables["recordings"][:2]}
        )
    document.save(scene.path)
    window.open(scene.path)

    def run(cancel_after=None):
        steps, task = [], page.bar.task

        def count(step):
            steps.append(step)
            if len(steps) == cancel_after:
                task.cancel()

        task.stepped.connect(count)
        page.bar.run()
        user.settle()
        user.settle()
        task.stepped.disconnect(count)

    def reopen():
        window.open(scene.path)

    actions = {
        "dt": lambda: document.set("dt", chance.choice([0.001, 0.002, 0.004])),
        "spacing": lambda: document.set("process.pairs.spacing", chance.choice([None, 6.0, 8.0])),
        "box": lambda: document.set(
            "volume.z", [z * chance.choice([1, 0.75]) for z in scene.grid.z]
        ),
        "run": run,
        "cancel": lambda: run(chance.randrange(1, 14)),
        "undo": document.undo_stack.undo,
        "reopen": reopen,
        "turn": lambda: document.recordings and document.show_recording(1 - document.recording),
    }
    seen = set()
    for name in ["run", *chance.sample([*actions] * 2, 2 * len(actions))]:
        open_page("process")
        actions[name]()
        user.settle()
        fields, settings = stored_fields(document), document.require().settings
        is_current = bool(fields) and (
            fields[0].settings["dt"] == settings.dt
            and read_velocity_summary(min(document.run_folder.glob("fields/v*"))).origin[
                "settings"
            ]["spacing"]
            == settings.process.pairs.spacing
            and read_summary(min(document.run_folder.glob("frames/frame_*"))).grid
            == settings.volume
        )
        open_page("process").choose("flow")
        user.settle()
        view = page.views["flow"].sequence
        assert len(view.files) == len(fields), name
        analyse = open_page("analyse")
        analyse.every.setChecked(False)
        analyse.every.edited.emit()
        user.settle()
        flow = open_page("flow")
        user.wait(lambda flow=flow: not flow.is_drawing())
        user.settle()
        seen.add(bool(fields) and ("current" if is_current else "stale"))
        if not fields:
            assert view.slice.field is None and not analyse.tables, name
            continue
        on_disk = fields[view.player.numbers.index(view.player.number)].u
        assert np.array_equal(view.slice.field.u, on_disk, equal_nan=True), name
        view.menu.actions()[0].trigger()
        user.settle()
        assert np.array_equal(tomogui.load_velocity(exported).u, on_disk, equal_nan=True), name
        remarks = (page.verdict, analyse.remarks, flow.remarks)
        assert {"stale" in each.text() for each in remarks} == {not is_current}, name
        if is_current:
            (table,) = analyse.tables.values()
            wanted = tomogui.profile(document.run_folder)["u"]
            assert np.array_equal(table["u"], wanted, equal_nan=True), name
            assert len(flow.player.numbers) == len(fields), name
    assert seen >= {"current", "stale"}
