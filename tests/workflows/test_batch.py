import os
import re
import shutil
import subprocess
import sys
import time
import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile

import tomogui
from tomogui.batch.numbering import parse_range
from tomogui.batch.series import OutcomeStep, RunSettings
from tomogui.core.jobs import finish
from tomogui.workflows.reconstruction import batch
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

FRAMES = 5


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A scene, and its frames from one undisturbed run."""
    folder = tmp_path_factory.mktemp("batch")
    experiment = tomogui.synthesize(folder / "scene", size=(48, 40, 16), ppp=0.02, frames=FRAMES)
    assert not tomogui.reconstruct_batch(experiment, folder / "frames").failed
    return experiment.path, folder / "frames"


@pytest.fixture
def experiment(original, tmp_path):
    return shutil.copytree(original[0].parent, tmp_path / "scene") / original[0].name


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original[1], tmp_path / "out")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same_frames(folder, reference):
    assert contents(folder).keys() == contents(reference).keys()
    for path in reference.glob("frame_*"):
        wanted, found = tomogui.load_result(path), tomogui.load_result(folder / path.name)
        assert len(wanted.particles) > 10
        assert np.array_equal(found.particles, wanted.particles)


def image_of(experiment, frame):
    return tomogui.load_experiment(experiment).frame_files(frame)[1]


def test_a_frame_file_holds_what_python_returns(original):
    wanted = tomogui.reconstruct(tomogui.load_experiment(original[0]), frame=2)
    found = tomogui.load_result(original[1] / "frame_000002.h5")
    assert np.array_equal(found.particles, wanted.particles)
    assert np.array_equal(found.volume(), wanted.volume())
    assert np.array_equal(found.history["residual"], wanted.history["residual"])
    assert (found.frame, found.settings["solver"]["name"]) == (2, "auto")


def test_options_choose_the_frames_and_the_solver(command, experiment, tmp_path):
    out, plot = tmp_path / "out", tmp_path / "quality.png"
    options = ["--frames", "1:3", "--solver", "smart", "--iterations", 2, "--quality", plot]
    assert command("reconstruct", experiment, "--out", out, *options).code == 0
    assert sorted(contents(out)) == ["frame_000001.h5", "frame_000002.h5", "optics.h5"]
    solver = tomogui.load_result(out / "frame_000001.h5").settings["solver"]
    assert (solver["name"], solver["iterations"]) == ("smart", 2)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_copied_recording_finds_its_frames_finished(command, experiment, finished):
    before = contents(finished)
    ended = command("reconstruct", experiment, "--out", finished)
    assert ended.code == 0 and f"{FRAMES} already finished" in ended.err
    assert contents(finished) == before


@pytest.mark.parametrize("change", ["solver.name", "volume.voxel", "images", "calibration"])
def test_a_change_neither_reuses_nor_overwrites(command, experiment, finished, change):
    before, loaded = contents(finished), tomogui.load_experiment(experiment)
    options = ["--solver", "mlos"] * (change == "solver.name")
    if change == "volume.voxel":
        voxel = f"voxel = {loaded.grid.voxel}"
        experiment.write_text(experiment.read_text().replace(voxel, f"{voxel}1"))
    elif change == "images":
        path = image_of(experiment, 3)
        times = path.stat().st_atime_ns, path.stat().st_mtime_ns
        tifffile.imwrite(path, tifffile.imread(path) + 1)
        os.utime(path, ns=times)
    elif change == "calibration":
        first, second = (loaded.folder / each.calibration for each in loaded.settings.cameras[:2])
        shutil.copy(first, second)
    ended = command("reconstruct", experiment, "--out", finished, *options)
    assert ended.code == 2 and change in ended.err and "--overwrite" in ended.err
    assert contents(finished) == before

    options += ["--frames", "3:4", "--overwrite"]
    assert command("reconstruct", experiment, "--out", finished, *options).code == 0
    assert contents(finished)["frame_000003.h5"] != before["frame_000003.h5"]
    # Frames of other settings cannot stay beside it, but are not lost.
    ending = "" if change == "images" else ".outdated"
    others = [f"frame_00000{number}.h5" for number in (0, 1, 2, 4)]
    assert all(contents(finished)[name + ending] == before[name] for name in others)
    assert len(contents(finished)) == len(before)


def test_a_bad_frame_is_reported_and_the_rest_go_on(command, experiment, original, tmp_path):
    out, image = tmp_path / "out", image_of(experiment, 1)
    whole = image.read_bytes()
    image.write_bytes(whole[:200])
    ended = command("reconstruct", experiment, "--out", out)
    assert ended.code == 2 and image.name in ended.err and "Traceback" not in ended.err
    assert len(list(out.glob("frame_*"))) == FRAMES - 1
    image.write_bytes(whole)
    before = contents(out)
    assert "1 written" in command("reconstruct", experiment, "--out", out).err
    # The restored frame is solved with the optics that were learnt without it.
    assert contents(out).items() > before.items()
    found, wanted = (tomogui.load_result(each / "frame_000001.h5") for each in (out, original[1]))
    assert np.allclose(np.sort(found.particles[:, 0]), np.sort(wanted.particles[:, 0]), atol=0.01)


def test_an_old_result_does_not_stand_in_for_a_failed_frame(command, experiment, finished):
    image_of(experiment, 1).write_bytes(b"")
    assert command("reconstruct", experiment, "--out", finished, "--overwrite").code == 2
    assert [name for name in contents(finished) if "01" in name] == ["frame_000001.h5.outdated"]


def test_a_damaged_result_is_computed_again(command, experiment, finished, original):
    path = finished / "frame_000004.h5"
    path.write_bytes(path.read_bytes()[:3000])
    assert command("reconstruct", experiment, "--out", finished).code == 0
    (finished / "frame_000004.h5.damaged").unlink()
    assert_same_frames(finished, original[1])


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_result_that_is_open_in_h5py_is_not_damaged(command, experiment, finished, mode):
    with h5py.File(finished / "frame_000001.h5", mode) as file:
        assert np.array_equal(tomogui.load_result(file.filename).particles, file["particles"])
        assert f"{FRAMES} already" in command("reconstruct", experiment, "--out", finished).err


def test_results_of_another_version_are_named_and_kept(command, experiment, finished):
    with h5py.File(finished / "frame_000001.h5", "r+") as file:
        file.attrs["version"] = "0.0.7"
    (finished / "frame_000004.h5").unlink()
    before = contents(finished)
    with pytest.warns(tomogui.TomoguiWarning, match=r"0\.0\.7.*mixes versions"):
        tomogui.reconstruct_batch(experiment, finished, "4:")
    assert "tomogui 0.0.7" in command("reconstruct", experiment, "--out", finished).err
    assert contents(finished).items() > before.items()
    again = command("reconstruct", experiment, "--out", finished, "--overwrite").err
    assert "1 written" in again and "0.0.7" not in again


def test_a_time_step_may_be_added_later_but_a_gap_may_not(command, experiment, finished):
    experiment.write_text("dt = 0.5\n" + re.sub(r"(?m)^dt.*", "", experiment.read_text()))
    assert f"{FRAMES} already" in command("reconstruct", experiment, "--out", finished).err
    for path in tomogui.load_experiment(experiment).frame_files(FRAMES - 1):
        path.rename(path.with_stem(path.stem[:-1] + "7"))
    assert "another place in time" in command("reconstruct", experiment, "--out", finished).err


def test_a_batch_killed_in_the_middle_of_a_file_is_completed(command, original, tmp_path):
    out = tmp_path / "out"
    # The third frame is written, and the process hangs before the file gets its name.
    program = (
        "import os, sys, time; from tomogui.cli.app import main;"
        "third = lambda: any(n.startswith('.frame_000002') for n in os.listdir(sys.argv[-1]));"
        "os.fsync = lambda _: time.sleep(60 * third()); main()"
    )
    call = [sys.executable, "-c", program, "reconstruct", original[0], "--out", out]
    with subprocess.Popen(call, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(out.glob(".frame_000002*")):
            time.sleep(0.01)
        process.kill()
    assert sorted(path.name for path in out.glob("frame*.h5")) == [
        "frame_000000.h5",
        "frame_000001.h5",
    ]
    assert "3 written, 2 already" in command("reconstruct", original[0], "--out", out).err
    assert_same_frames(out, original[1])


@pytest.mark.parametrize("room", [0, 0.3, 0.95])
def test_a_full_disk_leaves_only_whole_files(original, finished, room):
    resource = pytest.importorskip("resource")
    experiment, last = tomogui.load_experiment(original[0]), finished / "frame_000004.h5"
    limits, size = resource.getrlimit(resource.RLIMIT_FSIZE), last.stat().st_size
    last.unlink()
    before = contents(finished)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(room * size), limits[1]))
    try:
        with pytest.raises(tomogui.TomoguiError, match="free space"):
            tomogui.reconstruct_batch(experiment, finished)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(finished) == before
    tomogui.reconstruct_batch(experiment, finished)
    assert_same_frames(finished, original[1])


def test_memory_does_not_grow_with_the_frames(original, tmp_path, monkeypatch):
    result = tomogui.load_result(original[1] / "frame_000000.h5")

    def heavy(self, number):
        yield from ()
        return SolvedFrame(np.ones((100_000, 4)), result.sparse), {}

    monkeypatch.setattr(batch._SingleFrames, "compute", heavy)
    experiment, held = tomogui.load_experiment(original[0]), []
    job = batch.reconstruction_batch(experiment, tmp_path, "", RunSettings())
    tracemalloc.start()
    finish(
        job, lambda s: isinstance(s, OutcomeStep) and held.append(tracemalloc.get_traced_memory())
    )
    tracemalloc.stop()
    assert len(held) == FRAMES and held[-1][0] - held[0][0] < 300_000


def test_a_file_is_no_output_folder(command, experiment):
    ended = command("reconstruct", experiment, "--out", experiment)
    assert ended.code == 2 and "it is a file" in ended.err


@pytest.mark.parametrize(
    ("text", "wanted"),
    [("", range(9)), ("2:5", range(2, 5)), (" 7 : ", [7, 8]), (":2", [0, 1]), ("4", [4])],
)
def test_ranges(text, wanted):
    assert list(parse_range(text, 9)) == list(wanted)


@pytest.mark.parametrize("text", ["5:2", "3:3", "0:10", "9", "-1:3", "1 2", "a", "1:2:3", "9" * 99])
def test_bad_ranges(text):
    with pytest.raises(tomogui.TomoguiError, match="frames"):
        parse_range(text, 9)
