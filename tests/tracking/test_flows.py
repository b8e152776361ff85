"""From images to tracks, on motions that one rule for the whole volume gets wrong."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile

import tomogui
from tests.tracking.scenes import assert_good, images, record, results, score, track
from tests.tracking.scenes import undiagnosed as undiagnosed
from tomogui.synthetic import flows, scene

pytestmark = pytest.mark.usefixtures("undiagnosed")

SIZE = (72, 64, 40)


def jet(voxels, time):
    return 3.5 * (1 - np.tanh((np.linalg.norm(voxels[:, 1:], axis=1) - 14) / 6))


SPEEDS = {
    "a jet in still fluid": jet,
    "a layer at rest": lambda voxels, time: 3 * np.clip(voxels[:, 2] / 10 + 0.5, 0, 1),
    "a swing of a pixel": lambda voxels, time: 0.4 * np.cos(0.5 * time) + 0 * voxels[:, 0],
    "a quick pulse": lambda voxels, time: 2 + np.sin(1.5 * time) + 0 * voxels[:, 0],
}


@pytest.fixture
def moving(monkeypatch):
    """Have the synthetic scenes flow along x at a speed that depends on place and time."""

    def install(speed):
        clock, frames = [0.0], scene.SyntheticScene.frames

        def velocity(motion, grid, points, time=None):
            at = clock[0] if time is None else time
            return np.outer(speed(points / grid.voxel, at) * grid.voxel, [1, 0, 0])

        def advect(motion, grid, points, direction=1):
            steps = [
                velocity(motion, grid, points, clock[0] + t) for t in np.arange(8) / 8 + 1 / 16
            ]
            return points + direction * np.mean(steps, axis=0)

        def timed(own):
            for frame in frames(own):
                clock[0] = frame.number
                yield frame

        monkeypatch.setattr(scene, "velocity", velocity)
        monkeypatch.setattr(scene, "advect", advect)
        monkeypatch.setattr(scene.SyntheticScene, "frames", timed)

    assert scene.advect is flows.advect
    return install


@pytest.mark.parametrize("name", SPEEDS)
def test_the_whole_flow_is_tracked(tmp_path, moving, name):
    moving(SPEEDS[name])
    experiment = record(tmp_path, size=SIZE, frames=12, ppp=0.03)
    report = track(experiment)
    assert_good(score(experiment), found=0.97, velocity=0.05)
    assert not report.outcomes[5].findings
    assert results(report.folder)[5].missed_share < 0.03


@pytest.mark.parametrize("count", [1, 3])
def test_from_one_particle_up(tmp_path, count):
    experiment = record(tmp_path, size=SIZE, frames=5, count=count, shift=1, seed=2)
    report = track(experiment)
    assert_good(score(experiment), found=0.99)
    assert not report.outcomes[2].findings


def test_stuck_particles_are_left_out_and_counted(tmp_path):
    experiment = record(tmp_path, size=SIZE, frames=10, stuck=60, flow="uniform")
    (note,) = track(experiment).outcomes[4].findings
    assert (note.kind.name, note.severity) == ("stuck_particles", "note")
    assert 30 < note.figures["count"] <= 60  # Those that lie outside the box are not counted.
    assert np.count_nonzero(results(tmp_path / "out")[4].velocity[:, 0] < 0.05) < 6


@pytest.mark.parametrize(
    "flaws",
    [
        {"threshold": 120, "brightness_spread": 0.4},
        {
            "depth": "8-bit",
            "jpeg_quality": 60,
            "brightness": 600,
            "background": 15,
            "read_noise": 2,
        },
    ],
    ids=["thresholded", "JPEG"],
)
def test_images_that_were_processed_are_tracked(tmp_path, flaws):
    experiment = record(tmp_path, size=SIZE, ppp=0.04, frames=6, **flaws)
    track(experiment)
    assert_good(score(experiment), found=0.95, velocity=0.1)


def test_the_measured_positions_are_kept_beside_the_smoothed(tmp_path):
    track(record(tmp_path))
    with h5py.File(tmp_path / "out/frame_000003.h5") as file:
        gaps = np.linalg.norm(file["measured_position"][:] - file["particles"][:, :3], axis=1)
    assert 0.002 < np.nanmedian(gaps) / 0.05 < 0.1


def test_the_real_splitter_is_tracked(shared, tmp_path):
    track(shared / "data/splitter/refined.toml", tmp_path)
    tracks = tomogui.load_tracks(tmp_path)
    assert np.count_nonzero(tracks.lengths() == 4) > 4 * 2000
    assert all(own.ghost_share < 0.05 for own in results(tmp_path).values())


def test_a_lit_body_that_moves_is_named(tmp_path):
    experiment = record(tmp_path, size=SIZE, frames=8)
    texture = np.random.default_rng(0).uniform(300, 700, (40, 12)).astype(np.uint16)
    for frame in range(8):
        for path in images(experiment, frame):
            image = tifffile.imread(path)
            image[15:55, 10 + 7 * frame : 22 + 7 * frame] += texture
            tifffile.imwrite(path, image)
    assert "lit_body" in [each.kind.name for each in track(experiment).outcomes[3].findings]


@pytest.mark.parametrize("number", [1285, 1233], ids=["sparse streaks that shake", "glare points"])
def test_laboratories_of_the_survey_that_misled_the_learning(shared, tmp_path, number):
    def tool(name, *words):
        call = [sys.executable, shared / "tools" / name, *map(str, words)]
        return subprocess.run(call, check=True, capture_output=True, text=True).stdout

    tool("survey.py", "make", number, tmp_path)
    folder = track(tmp_path / "experiment.toml").folder
    scores = json.loads(tool("campaign.py", "score", tmp_path, folder, "--align"))
    assert scores["found"] > 0.985 and scores["ghosts"] < 0.01
