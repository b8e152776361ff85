"""What the runs of releases 0.2 and 0.3 wrote opens whole. Never write it anew: add a folder."""

import json
import shutil
from pathlib import Path

import pytest

import tomogui
from tests.stored.test_format_1 import assert_holds, contents
from tomogui.experiment.memory import run_records
from tomogui.formats.optics_file import read_optics_file
from tomogui.workflows.process.state import read_state

STORED = Path(__file__).parent
each_run = pytest.mark.parametrize("run", ["run_0_2", "run_0_3"])


@each_run
def test_a_runs_verdicts_open_whole(run):
    stored = json.loads((STORED / run / "process.json").read_text(encoding="utf-8"))
    for verdict in stored["verdicts"]:
        assert verdict.pop("warnings", []) == []
    assert_holds(read_state(STORED / run).model_dump(mode="json"), stored)


@each_run
def test_what_a_run_was_made_from_opens_whole(run, tmp_path):
    path = Path(shutil.copy(STORED / run / "processed.results.json", tmp_path))
    for name in ("frames", "fields"):
        (tmp_path / name).mkdir()
    steps = json.loads(path.read_text(encoding="utf-8"))["steps"]
    for step in steps.values():
        step["folder"] = step["folder"] and tmp_path / step["folder"]
    assert_holds(run_records(tmp_path), steps)


@pytest.mark.parametrize("name", ["tracked_frame.h5", "imported_frame.h5"])
def test_a_frame_opens_with_its_measured_positions_and_findings(name):
    path = STORED / "run_0_3" / name
    result, stored = tomogui.load_result(path), contents(path)
    assert "measured_position" in stored
    assert_holds(result.sparse, stored.pop("volume"))
    assert_holds([each.to_json() for each in result.findings], stored.pop("findings"))
    assert_holds(result, stored)


@pytest.mark.parametrize("name", ["pair.h5", "mode_001.h5", "phase.h5"])
def test_a_field_opens_whole(name):
    path = STORED / "run_0_3" / name
    field, stored = tomogui.load_velocity(path), contents(path)
    assert_holds([each.to_json() for each in field.findings], stored.pop("findings"))
    assert_holds({**vars(field), **field.statistics, "warnings": field.warnings}, stored)


def test_optics_open_with_their_noise():
    path = STORED / "run_0_3" / "optics.h5"
    stored = contents(path)
    added = {name: stored[name] for name in ("shot_noise", "model_error")}
    assert_holds(read_optics_file(path).optics, added)
