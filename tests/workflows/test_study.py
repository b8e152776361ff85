import csv

import numpy as np
import pytest

import tomogui
from tomogui.synthetic.scene import SyntheticScene
from tomogui.workflows.studies import study as workflow
from tomogui.workflows.studies.charts import convergence_chart, score_chart
from tomogui.workflows.studies.presets import STUDY_TITLES, study_preset
from tomogui.workflows.studies.settings import StudySettings
from tomogui.workflows.studies.trials import TrialRecord

SMALL = {"size": (40, 40, 12), "iterations": 8, "trials": 2, "solvers": ["mlos", "a-smart"]}


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(workflow, "save_charts", lambda *_, **__: None)


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_trial_is_what_synthesize_and_reconstruct_give(tmp_path, command):
    options = "--solvers mlos,a-smart:iterations=8 --values 0.02,0.08 --trials 2 --size 40 40 12"
    ran = command("study", "--out", tmp_path / "study", *options.split(), "--seed", 5)
    assert ran.code == 0 and len(ran.out.splitlines()) == 5
    experiment = tomogui.synthesize(tmp_path / "scene", size=(40, 40, 12), ppp=0.08, seed=6)
    result = tomogui.reconstruct(
        experiment.with_settings(solver={"name": "a-smart", "iterations": 8})
    )
    row = table(tmp_path / "study" / "trials.csv")[-1]
    assert (row["solver"], row["ppp"], row["trial"]) == ("a-smart iterations=8", "0.08", "1")
    assert {name: float(row[name]) for name in result.scores} == pytest.approx(result.scores)
    history = table(tmp_path / "study" / "history.csv")[-8:]
    assert [float(row["Q"]) for row in history] == pytest.approx(result.history["Q"])
    for name in ("quality", "convergence", "time"):
        assert "a-smart iterations=8" in (tmp_path / "study" / f"{name}.svg").read_text()
        assert (tmp_path / "study" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_its_own_file_resumes_a_study_but_is_never_changed_by_it(tmp_path, no_figures):
    first = tomogui.study(tmp_path, **SMALL, values=[0.03])
    path = tmp_path / "study.toml"
    path.write_text(text := "# mine\n" + path.read_text())
    assert tomogui.study(tmp_path, path) == first  # The seconds too, so nothing ran again.
    with pytest.raises(tomogui.TomoguiError, match="would be replaced"):
        tomogui.study(tmp_path, path, trials=3)
    assert path.read_text() == text
    with pytest.warns(tomogui.TomoguiWarning, match="other settings"):
        noisy = tomogui.study(tmp_path, **SMALL, values=[0.03], read_noise=150, background=1000)
    assert noisy[1]["Q"] < first[1]["Q"]


def test_a_solver_option_can_be_varied_beside_a_solver_without_it():
    changes = {"solvers": ["smart", "admm"], "vary": "solver.rho", "values": [1, 4]}
    smart, admm, smart_again, other = workflow.changed_study(StudySettings(), changes).cases()
    assert smart.solver == smart_again.solver and (admm.solver.rho, other.solver.rho) == (1, 4)


@pytest.mark.parametrize("name", STUDY_TITLES)
def test_presets_are_valid(name):
    settings = study_preset(name)
    assert len(workflow.check_study(settings)) * settings.trials == settings.runs


def test_on_the_published_set_up_admm_and_a_smart_lead_smart(tmp_path, no_figures):
    rows = tomogui.study(tmp_path, preset="admm-smart", values=[0.05], trials=1, iterations=15)
    quality = {row["solver"]: row["Q"] for row in rows}
    assert min(quality["admm"], quality["a-smart"]) > max(quality["smart"], 0.93)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--solvers smrt", "Did you mean 'smart'"),
        ("--solvers smart,smart", "twice"),
        ("--solvers smart:rho=2", "unknown key 'rho'"),
        ("--solvers ,", "solvers"),
        ("--vary angel --values 10", "Did you mean 'angle'"),
        ("--vary angle", "give the values"),
        ("--vary distance --values 500,0.1", "touch the box"),
        ("--values 0.1,-1", "particles.ppp"),
        ("--ppp 0.1", "Give it as the values"),
        ("--trials 99999", "limit"),
        ("--preset optical --ppp 0.1", "only --trials"),
    ],
)
def test_bad_studies_are_refused_before_any_work(tmp_path, command, options, words):
    ran = command("study", "--out", tmp_path / "study", *options.split())
    assert ran.code == 2 and words in ran.err
    assert not (tmp_path / "study").exists()


def test_charts_show_means_and_spreads_and_hold_a_stopped_run():
    settings = StudySettings(vary="layout", values=("line", "cross"))
    records = [
        TrialRecord({"solver": "s", "layout": "cross"}, {"Q": history[-1]}, {"Q": history})
        for history in ([0.1, 0.5], [0.3, 0.5, 0.9])
    ]
    records.append(TrialRecord({"solver": "s", "layout": "line"}, {"error": "no"}, {}))
    chart = score_chart(settings, records, "Q")
    (curve,) = chart.curves
    assert chart.x_names == ["line", "cross"]
    assert np.r_[curve.x, curve.y, curve.spread] == pytest.approx([1, 0.7, 0.4 / 2**0.5])
    (curve,) = convergence_chart(settings, records, "cross").curves
    assert curve.y == pytest.approx([0.2, 0.5, 0.7])


def test_arrays_and_automatic_values_are_saved_and_resumed(tmp_path, no_figures):
    small = SMALL | {"solvers": [{"name": "a-smart", "tolerance": None}], "trials": 1}
    rows = tomogui.study(tmp_path / "a", **small, vary="count", values=np.arange(10, 30, 10))
    assert [row["count"] for row in rows] == [10, 20]
    rows = tomogui.study(tmp_path / "b", **small, vary="distance", values=[None, 400])
    assert [row["rig.distance"] for row in rows] == ["auto", 400]
    history = table(tmp_path / "b" / "history.csv")
    columns = {StudySettings(vary=name).column for name in StudySettings().variables()}
    assert columns & {*rows[0], *history[0]} == {"rig.distance"}  # No score shares a name.
    again = tomogui.study(tmp_path / "b", tmp_path / "b" / "study.toml")
    assert [row["seconds"] for row in again] == [row["seconds"] for row in rows]


@pytest.mark.parametrize("name", ["conference-clean", "conference-noisy", "conference-admm"])
def test_the_conference_presets_have_the_published_size_and_steps(name):
    study = study_preset(name)
    scene = SyntheticScene(study.scene)
    assert sum(np.prod(camera.size) for camera in scene.cameras) == 6724
    assert 8 * scene.grid.count == 99_944
    corners = np.array(np.meshgrid(*zip(scene.grid.low, scene.grid.high, strict=True))).T
    assert all(abs(camera.project(corners) - 20).max() <= 20.5 for camera in scene.cameras)
    assert all(
        each.get("step_rule") == "armijo" or "admm" in each["name"] for each in study.solvers
    )
