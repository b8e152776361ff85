import csv
import shlex

import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication

from tomogui.formats.settings_file import are_same
from tomogui.workflows.studies import study
from tomogui.workflows.studies.trials import TrialRecord


@pytest.fixture
def page(open_page, monkeypatch):
    monkeypatch.setattr(study, "save_charts", lambda *_, **__: None)
    return open_page("studies")


def test_a_study_is_set_up_run_plotted_and_reopened(page, user, answers, tmp_path):
    editor = page.editor
    user.click(editor.solvers.remove)
    user.type(editor.values, "0,02 0.06")
    user.type(editor.form.editor("trials"), 2)
    user.type(editor.form.editor("iterations"), 5)
    user.click(editor.scene_fold.toggle)
    for field, side in zip(editor.scene.editor("volume.size").fields, (40, 40, 12), strict=True):
        user.type(field, side)
    assert page.runs.text() == "8 runs"
    answers.append(tmp_path)
    user.click(page.bar.run_button)
    user.settle()
    with (tmp_path / "summary.csv").open(newline="") as file:
        means = [float(row["Q"]) for row in csv.DictReader(file) if row["solver"] == "smart"]
    smart = page.results.quality.series[1]
    assert (smart.name, list(smart.x)) == ("smart", [0.02, 0.06])
    assert smart.y == pytest.approx(means) and len(page.results.table.rows) == 4
    page.results.tabs.setCurrentIndex(1)
    user.choose(page.results.value, "ppp = 0.06")
    assert page.results.convergence.series[1].y[4] == pytest.approx(means[1], abs=1e-4)

    ran = editor.settings()
    user.choose(page.presets.choice, "ADMM against SMART")
    user.type(page.folder, "")
    shown = page.results.table.rows
    page.results.table.set_rows([], [])
    answers.append(tmp_path / "study.toml")
    user.click(page.presets.open_button)
    assert are_same(editor.settings(), ran) and page.folder.path() == tmp_path
    user.settle()
    assert page.results.table.rows == shown


def test_the_copied_command_has_the_same_settings(page, user, qtbot, command, monkeypatch):
    editor = page.editor
    user.choose(page.presets.choice, "ADMM against SMART")
    user.click(page.copy)
    assert QApplication.clipboard().text() == "tomogui study --out study --preset admm-smart"
    editor.solvers.add.showPopup()
    editor.solvers.add.view().setCurrentIndex(editor.solvers.add.model().index(2, 0))
    qtbot.keyClick(editor.solvers.add.view(), Qt.Key.Key_Return)
    user.click(editor.solvers.fold.toggle)
    user.type(editor.solvers.form.editor("iterations"), 7)
    user.choose(editor.vary, "layout")
    wanted = editor.settings()
    assert wanted.values == ("square", "cross", "line") and wanted.solvers[-1]["iterations"] == 7
    user.click(page.copy)
    given = []

    def instead(settings, folder):
        given.append(settings)
        yield from ()
        return [TrialRecord({"solver": "s"}, {"Q": 1.0}, {})]

    monkeypatch.setattr(study, "studying", instead)
    assert command(*shlex.split(QApplication.clipboard().text())[1:]).code == 0
    assert [vars(case) for case in given[0].cases()] == [vars(case) for case in wanted.cases()]


def test_a_bad_value_shows_beside_the_values_and_nothing_runs(page, user):
    user.type(page.editor.values, "0.05 -1")
    assert "greater than or equal to 0" in page.editor.notice.text()
    user.click(page.bar.run_button)
    assert not page.bar.task.running
