import json
import subprocess
import sys

import numpy as np
import pytest
import tifffile

import tomogui
from tomogui.core import limits
from tomogui.core.jobs import finish
from tomogui.workflows.reconstruction.frame import Reconstruction


@pytest.fixture
def experiment(tmp_path):
    return tomogui.synthesize(tmp_path / "scene", size=(80, 60, 30), ppp=0.04)


def blank_out(experiment, cameras):
    for camera in cameras:
        file = experiment.frame_files(0)[camera]
        tifffile.imwrite(file, np.full_like(tifffile.imread(file), 100))
    return tomogui.load_experiment(experiment.path)


def test_a_result_has_particles_volume_history_and_scores(experiment):
    result = tomogui.reconstruct(experiment, frame=0)
    assert result.stopped == "converged"
    assert result.scores["found"] > 0.98
    assert result.scores["Q"] > 0.99
    assert not result.warnings
    assert result.volume().shape == (30, 60, 80)
    assert result.history["iteration"].tolist() == list(range(1, len(result.history["Q"]) + 1))
    assert result.history["Q"][-1] == pytest.approx(result.scores["Q"])
    assert np.corrcoef(result.recorded[1].ravel(), result.reprojected[1].ravel())[0, 1] > 0.99


def test_the_truth_does_not_change_the_result(experiment):
    blind = tomogui.reconstruct(experiment.with_settings(truth=None))
    assert not blind.scores
    assert np.array_equal(blind.particles, tomogui.reconstruct(experiment.path).particles)


@pytest.mark.parametrize("solver", ["auto", "a-smart"])
def test_a_run_goes_on_and_its_snapshots_stay_as_they_were(experiment, solver):
    experiment = experiment.with_settings(solver={"name": solver})
    reconstruction, snapshots = Reconstruction(experiment, 0), []
    first = finish(reconstruction.run(4), lambda s: s.metrics and snapshots.append(s.snapshot()))
    volume = snapshots[-1].volume().copy()
    then = finish(reconstruction.run(5))
    assert len(then.history["residual"]) == 9
    assert np.array_equal(snapshots[-1].volume(), volume)
    # Ghosts are rejected only when a run ends.
    assert set(map(tuple, first.particles)) <= set(map(tuple, snapshots[-1].particles))
    assert solver == "auto" or np.array_equal(first.volume(), volume)
    assert np.array_equal(then.particles, finish(Reconstruction(experiment, 0).run(9)).particles)


def test_the_fit_off_the_grid_improves_another_solver(experiment):
    on, off = (
        tomogui.reconstruct(experiment.with_settings(solver={"name": "smart", "fit_off_grid": fit}))
        for fit in (False, True)
    )
    assert off.scores["rms"] < 0.6 * on.scores["rms"]
    assert off.scores["Q"] > on.scores["Q"]


@pytest.mark.parametrize("solver", ["auto", "smart"])
def test_blank_images_give_an_empty_result_and_a_warning(experiment, solver):
    with pytest.warns(tomogui.TomoguiWarning, match="camera 1, 2, 3, 4 is blank"):
        result = tomogui.reconstruct(blank_out(experiment, range(4)), solver=solver)
    assert result.particles.shape == (0, 4)
    assert not result.volume().any()


def test_one_blank_camera_of_four_is_left_out(experiment):
    with pytest.warns(tomogui.TomoguiWarning, match="camera 2 is blank"):
        result = tomogui.reconstruct(blank_out(experiment, [1]))
    assert result.scores["found"] > 0.95
    assert not result.reprojected[1].any()


def test_cameras_with_each_others_images_get_a_warning(experiment):
    first, second = experiment.frame_files(0)[:2]
    one, other = first.read_bytes(), second.read_bytes()
    first.write_bytes(other)
    second.write_bytes(one)
    with pytest.warns(tomogui.TomoguiWarning) as caught:
        tomogui.reconstruct(experiment.path)
    assert any("its own camera's images" in str(warning.message) for warning in caught)


def test_a_box_that_no_camera_sees_is_refused(experiment):
    far = experiment.grid.replace(x=(5000, 5001), y=(5000, 5001))
    with pytest.raises(tomogui.TomoguiError, match="no camera sees the box"):
        tomogui.reconstruct(experiment.with_settings(volume=far))


def test_a_job_too_large_for_the_memory_is_refused(experiment, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    with pytest.raises(tomogui.TomoguiError, match=r"needs about .* 100 MB is free"):
        tomogui.reconstruct(experiment)


def test_two_threads_may_reconstruct_at_once_and_qt_stays_out(experiment):
    program = """
import sys, tomogui
from concurrent.futures import ThreadPoolExecutor
experiment = tomogui.load_experiment(sys.argv[1])
one, two = ThreadPoolExecutor(2).map(tomogui.reconstruct, [experiment] * 2)
assert (one.particles == two.particles).all() and "PySide6" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program, experiment.path], check=True)


def test_an_independent_laboratory_scene(scene_tool, command, tmp_path):
    scene_tool("make", tmp_path, "--lab", "--size", 200, 160, 80, "--ppp", 0.08, "--seed", 3)
    assert command("reconstruct", tmp_path / "experiment.toml", "--out", tmp_path / "out").code == 0
    scores = scene_tool("score", tmp_path, tmp_path / "out" / "frame_000000.h5")
    assert scores["Q"] > 0.99
    assert scores["found"] > 0.99
    assert scores["ghosts"] < 0.01


def test_the_real_splitter_recording(shared, command, tmp_path):
    path = shared / "data" / "splitter" / "refined.toml"
    assert command("reconstruct", path, "--out", tmp_path, "--frames", "3:4").code == 0
    tool = [sys.executable, shared / "tools" / "matches.py", path]
    printed = subprocess.check_output([*tool, "--result", tmp_path / "frame_000003.h5"])
    assert json.loads(printed)["particles"] > 3000
    assert json.loads(printed)["recovered"] > 0.9
    history = tomogui.load_result(tmp_path / "frame_000003.h5").history
    assert history["correlation"][-1] ** 2 == pytest.approx(1 - history["residual"][-1] ** 2, 0.01)
