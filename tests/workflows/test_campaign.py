import csv
import shutil
from pathlib import Path

import pytest

import tomogui
from tests.campaigns import QUICK, three_recordings
from tomogui.core.jobs import finish
from tomogui.experiment.campaign import recording_tables, with_recording, with_recordings
from tomogui.formats.trees import read_toml
from tomogui.workflows.process.campaign import summarising
from tomogui.workflows.process.recordings import finding_recordings

STORED = Path(__file__).parents[1] / "stored" / "campaign_1"


@pytest.fixture
def scene(tmp_path):
    return three_recordings(tmp_path)


def test_a_stored_campaign_opens_with_its_queue():
    slow, fast = (tomogui.load_experiment(STORED / f"campaign.toml#{n}") for n in ("slow", "fast"))
    assert (slow.settings.dt, fast.settings.dt) == (0.002, 0.0005)
    assert (fast.settings.process.density, fast.settings.process.pairs.spacing) == (998, 8)
    assert (
        slow.frame_files(0) == fast.frame_files(0) and fast.settings.process.out == "results/fast"
    )
    runs = finish(summarising(read_toml(STORED / "campaign.toml", 1), STORED, STORED))
    assert [run.verdict for run in runs] == ["failed", "queued"]


def test_a_failure_stops_no_other_recording_and_the_command_resumes(scene, command, tmp_path):
    image = min((tmp_path / "runs/run2/cam3").iterdir())
    whole, out = image.read_bytes(), tmp_path / "out"
    last = max(image.parent.iterdir()).rename(tmp_path / "aside")
    shutil.copy(image, image.with_name("frame_000007.tif"))
    words = ["run", scene.path, "--recordings", tmp_path / "runs", "--out", out, "--dt", "2ms"]
    ended = command(*words, "--no-self-calibrate", "--no-fit-box")
    assert ended.code == 2 and "\nError: run2 failed. Camera" in ended.err
    with (out / "campaign.csv").open(encoding="utf-8") as file:
        rows = {row["recording"]: row for row in csv.DictReader(file)}
    assert list(rows) == ["run1", "run2", "run10"] and rows["run2"]["verdict"] == "failed"
    found = len(tomogui.load_result(out / "run10/frames/frame_000000.h5").particles)
    assert float(rows["run10"]["particles"]) == pytest.approx(found, rel=0.1)

    image.with_name("frame_000007.tif").unlink()
    last.rename(image.with_name("frame_000001.tif"))
    stamp = (out / "run1/fields/velocity_000000.h5").stat().st_mtime_ns
    runs = tomogui.process_campaign(scene.path, out, 0.002, recordings=tmp_path / "runs", **QUICK)
    assert {run.verdict for run in runs} <= {"good", "warning"} and image.read_bytes() == whole
    assert (out / "run1/fields/velocity_000000.h5").stat().st_mtime_ns == stamp


def test_the_table_notices_other_images_but_not_a_move(scene, tmp_path):
    def verdicts(home):
        tables = with_recordings(read_toml(home / "experiment.toml", 1), [], "experiment")
        tables |= {"dt": 1, "process": QUICK}
        return [run.verdict for run in finish(summarising(tables, home, tmp_path / "out"))]

    (run,) = tomogui.process_campaign(scene.path, tmp_path / "out", 1, **QUICK)
    moved = shutil.copytree(scene.folder, tmp_path / "moved", copy_function=shutil.copy)
    assert verdicts(scene.folder) == verdicts(moved) == [run.verdict] != ["stale"]
    for camera in scene.folder.glob("cam*/*1.tif"):
        shutil.copy(camera, camera.with_name("frame_000002.tif"))
    assert verdicts(scene.folder) == ["stale"]


def test_only_folders_with_every_camera_s_frames_are_recordings(scene, tmp_path):
    runs = tmp_path / "runs"
    shutil.copytree(scene.folder, runs / "cameras", ignore=shutil.ignore_patterns("*.tif"))
    (runs / "run1/notes.txt").write_text("pump at 30 Hz")
    (runs / "flat").mkdir()
    for image in (runs / "run2").glob("*/*.tif"):
        shutil.copy(image, runs / "flat" / f"{image.parent.name}_{image.name}")
    found, (left_out,) = finish(finding_recordings(runs, 4))
    assert [each["name"] for each in found] == ["flat", "run1", "run2", "run10"]
    assert left_out.figures["names"] == "cameras"
    assert [each["name"] for each in finish(finding_recordings(runs / "run2", 4))[0]] == ["run2"]
    with pytest.raises(tomogui.TomoguiError, match="no recording of 3 cameras"):
        finish(finding_recordings(runs / "run2", 3))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("", "", "Name one, as in 'campaign.toml#slow'"),
        ('"fast"', '"Slow"', "two are called Slow"),
        ('"fast"', '"../fast"', "cannot name a folder"),
        ("dt = 0.0005", "td = 0.0005", "unknown key 'td'"),
    ],
)
def test_a_bad_campaign_is_explained(tmp_path, old, new, words):
    text = (STORED / "campaign.toml").read_text().replace(old, new)
    (tmp_path / "campaign.toml").write_text(text)
    with pytest.raises(tomogui.TomoguiError, match=words):
        tomogui.load_experiment(tmp_path / "campaign.toml")


def test_cameras_take_every_recording_s_images_along_and_a_dt_stays_whose_it_was():
    tables = {
        "dt": 1,
        "cameras": [{"calibration": name} for name in "abc"],
        "recordings": [
            {"name": "p", "images": ["pa", "pb", "pc"], "dt": 2},
            {"name": "q", "images": ["qa", "qb", "qc"]},
        ],
    }
    first = recording_tables(tables, 0)
    edited = with_recording(tables, 0, first | {"cameras": first["cameras"][:0:-1], "dt": 3})
    assert [each["images"] for each in edited["recordings"]] == [["pc", "pb"], ["qc", "qb"]]
    assert [recording_tables(edited, at)["dt"] for at in (0, 1)] == [3, 1]
