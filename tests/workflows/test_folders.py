"""What users do to a folder of results, and what must then happen."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Barrier
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import tomogui
from tests.tracking.scenes import images, record, results, track
from tests.tracking.scenes import undiagnosed as undiagnosed
from tomogui.batch.claims import claimed
from tomogui.batch.driver import run_series
from tomogui.batch.series import Outcome, OutcomeStep, ResultStep, RunSettings, Series
from tomogui.core.jobs import finish
from tomogui.formats.optics_file import read_optics_file
from tomogui.workflows.flow import track_series
from tomogui.workflows.flow.tracking import tracking_batch
from tomogui.workflows.reconstruction.batch import reconstruction_batch

pytestmark = [
    pytest.mark.usefixtures("undiagnosed"),
    pytest.mark.filterwarnings("ignore::tomogui.TomoguiWarning"),
]

PLAIN = ("--dt", "1", "--no-self-calibrate", "--no-fit-box")
QUICK = {"name": "mlos", "fit_off_grid": False}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A recording of eight frames, with its tracks in `out`."""
    experiment = record(tmp_path_factory.mktemp("folders"), size=(40, 32, 16))
    track(experiment)
    return experiment


@pytest.fixture
def scene(original, tmp_path):
    return shutil.copytree(original.parent, tmp_path / "scene") / original.name


def until_written(job):
    """Run a job until it has written one file, and leave it running."""
    next(step for step in job if isinstance(step, OutcomeStep) and step.outcome.state == "done")
    return closing(job)


def time_steps(folder):
    return [tomogui.load_result(path).settings["dt"] for path in folder.glob("frame_*.h5")]


def test_an_interrupted_overwrite_leaves_no_mixture(scene):
    out, run = scene.parent / "out", RunSettings(overwrite=True)
    other = tomogui.load_experiment(scene).with_settings(images={"background": "minimum"})
    with until_written(tracking_batch(other, out, 2.0, "", run)):
        assert time_steps(out) == [2]
    assert not tomogui.track(other, out, 2.0).failed
    assert time_steps(out) == [2] * 8 and not list(out.glob("*.outdated"))


def test_another_dt_is_given_without_tracking_even_if_that_is_interrupted(scene, monkeypatch):
    out, anew = scene.parent / "out", scene.parent / "anew"
    track(scene, anew, dt=0.25)
    monkeypatch.delattr(track_series, "tracking_block")
    job = tracking_batch(tomogui.load_experiment(scene), out, 0.25, "", RunSettings(overwrite=True))
    with closing(job):
        next(step for step in job if step.done == 2)
        assert time_steps(out) == [0.25] * 2
    assert not track(scene, dt=0.25).failed and not list(out.glob("*.outdated"))
    for own, wanted in zip(results(out).values(), results(anew).values(), strict=True):
        assert own.measured == pytest.approx(wanted.measured) and own.settings == wanted.settings
        for name, value in vars(wanted).items():
            if isinstance(value, float | np.ndarray):
                np.testing.assert_allclose(getattr(own, name), value, err_msg=name)


def test_two_ranges_cannot_have_two_time_steps_and_no_reader_takes_them(scene, tmp_path, command):
    out, other = tmp_path / "out", tmp_path / "other"
    track(scene, out, frames="0:4")
    with pytest.raises(tomogui.TomoguiError, match=r"dt was 1\.0 and is now 8\.0"):
        track(scene, out, dt=8.0, frames="4:8")
    track(scene, other, dt=8.0, frames="4:8")
    shutil.copytree(other, out, dirs_exist_ok=True)
    for words in (
        ["statistics", out, "--tracks", "--out", tmp_path / "mean.h5"],
        ["assimilate", out, "--out", tmp_path / "fields"],
        ["velocity", out, "--out", tmp_path / "fields"],
        ["export", out, tmp_path / "tracks.csv", "--tracks"],
        ["export", out, tmp_path / "frames.csv"],
        ["picture", out, "--out", tmp_path / "flow.png"],
        ["profile", out, "--along", "z", "--out", tmp_path / "profile.csv"],
    ):
        ended = command(*words)
        assert ended.code == 2 and "frame_000004.h5, dt was 1.0 and is now 8.0" in ended.err, words


def test_fields_of_two_time_steps_are_not_averaged(original, tmp_path):
    for name, dt, frames in (("a", 1, "0:2"), ("b", 8, "1:3")):
        tomogui.velocity_batch(original.parent / "out", tmp_path / name, dt, frames)
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    with pytest.raises(tomogui.TomoguiError, match="mixes results"):
        tomogui.velocity_statistics(tmp_path / "a")


def test_a_second_command_is_refused_unless_it_takes_another_range(original, tmp_path):
    experiment = tomogui.load_experiment(original).with_settings(solver=QUICK)
    job = reconstruction_batch(experiment, tmp_path, "0:3", RunSettings())
    with until_written(job):
        with pytest.raises(tomogui.TomoguiError, match=r"another command.*the same results"):
            tomogui.reconstruct_batch(experiment, tmp_path, "2:4", overwrite=True)
        with pytest.raises(tomogui.TomoguiError, match=r"another command.*other settings"):
            track(original, tmp_path, frames="4:8", overwrite=True)
        assert tomogui.reconstruct_batch(experiment, tmp_path, "3:5").summary() == "2 written"
        assert finish(job).summary() == "3 written"
    assert not list(tmp_path.glob(".*"))


def test_of_two_commands_that_start_together_one_goes_on(tmp_path):
    start, end = Barrier(2), Barrier(2)

    def claim(_):
        start.wait(10)
        try:
            with claimed(tmp_path, "frame", [0], {}):
                return end.wait(10) >= 0
        except tomogui.TomoguiError:
            return end.wait(10) < 0

    with ThreadPoolExecutor(2) as pool:
        assert all(sorted(pool.map(claim, range(2))) == [False, True] for _ in range(5))
    assert not list(tmp_path.iterdir())


def test_a_killed_command_holds_nothing(scene):
    out = scene.parent / "out"
    program = (
        "import pathlib, sys; from tomogui.batch.claims import claimed\n"
        "with claimed(pathlib.Path(sys.argv[1]), 'frame', [0], {}): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, out], **pipes) as process:
        process.stdout.readline()
        with pytest.raises(tomogui.TomoguiError, match="another command"):
            track(scene)
        process.kill()
    assert track(scene).summary() == "8 already finished" and not list(out.glob(".*"))


def test_a_run_goes_on_after_a_part_a_renaming_and_a_new_dt(scene, tmp_path, command, monkeypatch):
    out = tmp_path / "run"
    assert command("run", scene, "--out", out, "--frames", "2:6", *PLAIN).code == 0
    renamed = scene.parent.rename(tmp_path / "renamed") / scene.name
    assert command("run", renamed, "--out", out, *PLAIN).code == 0
    assert len(list(out.glob("fields/*.h5"))) == 8
    assert tomogui.load_experiment(out / "processed.toml").frame_count == 8
    slow = tomogui.load_velocity(out / "fields/velocity_000003.h5")
    monkeypatch.delattr(track_series, "tracking_block")
    assert command("run", renamed, "--out", out, *PLAIN, "--dt", 0.5, "--overwrite").code == 0
    fast = tomogui.load_velocity(out / "fields/velocity_000003.h5")
    assert np.nanstd(fast.u) == pytest.approx(2 * np.nanstd(slow.u), rel=0.02)


@pytest.mark.parametrize("frame", [4, 7])
def test_a_truncated_image_costs_a_run_only_its_frame(scene, tmp_path, command, frame):
    image = images(scene, frame)[1]
    image.write_bytes(image.read_bytes()[:200])
    ended = command("run", scene, "--dt", 1, "--out", tmp_path / "run")
    assert ended.code == 0 and image.name in ended.err and "7 of 8 frames" in ended.err
    assert len(list(tmp_path.glob("run/fields/*.h5"))) == 7


def test_overwriting_learns_again_after_growth_and_after_an_upgrade(scene, tmp_path):
    out, later = tmp_path / "out", [path for n in range(4, 8) for path in images(scene, n)]
    for path in later:
        path.rename(path.with_suffix(".later"))
    track(scene, out)
    for path in later:
        path.with_suffix(".later").rename(path)
    track(scene, out, overwrite=True)
    assert read_optics_file(out / "optics.h5").sample == tuple(range(8))
    for path in out.iterdir():
        with h5py.File(path, "r+") as file:
            file.attrs.update(version="0.0.7", brightness=12345)
    track(scene, out, overwrite=True)
    assert read_optics_file(out / "optics.h5").optics.brightness != 12345


def test_results_among_the_images_do_no_harm(scene, command):
    scene.write_text(scene.read_text().replace("/frame_*.tif", "/*"))
    assert '/*"' in scene.read_text()
    out = images(scene, 0)[0].parent
    assert command("run", scene, "--out", out, "--frames", "0:2", *PLAIN).code == 0
    (out / "frame_000000.h5.outdated").write_bytes(b"set aside")
    assert tomogui.load_experiment(scene).frame_count == 8


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_folder_may_have_any_name(scene, tmp_path):
    name = os.fsdecode(b"caf\xe9\na\\b")
    (home := tmp_path / name).mkdir()
    moved, out = scene.parent.rename(home / name) / scene.name, tmp_path / f"to {name}"
    for _ in range(2):
        assert tomogui.process(moved, out, 1, "0:2", fit_box=False).report.is_file()
    assert tomogui.load_experiment(out / "processed.toml").frame_count == 8


@pytest.mark.parametrize("module", ["typer", "numpy"])
def test_ctrl_c_while_starting_is_quiet(module):
    program = (
        "import runpy, signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"press = lambda event, a: event == 'import' and a[0] == '{module}'\n"
        "sys.addaudithook(lambda *a: press(*a) and signal.raise_signal(signal.SIGINT))\n"
        "runpy.run_module('tomogui', run_name='__main__')"
    )
    ended = subprocess.run([sys.executable, "-c", program, "check", "a.toml"], capture_output=True)
    assert ended.returncode == 130 and not ended.stderr.strip()


@pytest.mark.parametrize("words", [["reconstruct", "--solver", "mlos"], ["run", *PLAIN]])
def test_a_disk_that_is_too_small_is_named_at_once(original, tmp_path, command, monkeypatch, words):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    told = command(words[0], original, "--out", tmp_path, "--frames", "0:3", *words[1:]).err
    assert told.index("The other 2 results will take") < told.index(
        "Particles and tracks (" if words[0] == "run" else "Frame 1: particles"
    )


class Sums(Series):
    """Results that are coupled in blocks of three. The block of 4 breaks after that result."""

    noun = stem = "frame"

    def recipe(self):
        return {}

    def blocks(self, numbers):
        return [[n for n in numbers if n // 3 == block] for block in range(3)]

    def computing(self, numbers):
        for number in numbers:
            yield ResultStep("", number=number, result=sum(numbers))
            if number == 4:
                raise tomogui.TomoguiError("broken")

    def save(self, number, computed, path):
        path.write_text(str(computed))
        return Outcome(number, "done")

    def inspect(self, number, path):
        return Outcome(number, "kept")


def test_a_block_s_results_are_saved_as_they_come_and_only_missing_ones_are_due(tmp_path):
    report = finish(run_series(Sums(), range(8), tmp_path, RunSettings()))
    assert [(each.number, each.error) for each in report.failed] == [(5, "broken")]
    again = finish(run_series(Sums(), range(8), tmp_path, RunSettings()))
    assert again.summary() == "1 written, 7 already finished"
    assert [int(path.read_text()) for path in sorted(tmp_path.iterdir())][3:] == [12, 12, 5, 13, 13]
