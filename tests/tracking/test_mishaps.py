"""What goes wrong with the cameras or the clock in mid-recording is corrected, and named."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import tomogui
from tests.tracking.scenes import assert_good, images, record, results, score, track
from tests.tracking.scenes import undiagnosed as undiagnosed
from tomogui.particles.lags import Lags, improved_lags
from tomogui.synthetic.scene import SyntheticScene
from tomogui.tracking.clock import retimed
from tomogui.workflows.flow import track_blocks

pytestmark = pytest.mark.usefixtures("undiagnosed")

ROUGH = {"size": (96, 80, 40), "ppp": 0.035, "shift": 3, "wavelength": 70}


def said(report, frame):
    return {each.kind.name: each for each in report.outcomes[frame].findings}


def rerecorded(experiment, numbers):
    """Keep these frames, numbered anew. A repeat differs slightly, as after lossy coding."""
    rng = np.random.default_rng(0)
    for folder in experiment.parent.glob("cam*/"):
        film = [tifffile.imread(path) for path in sorted(folder.glob("*.tif"))]
        shutil.rmtree(folder)
        folder.mkdir()
        for frame, number in enumerate(numbers):
            noise = rng.integers(0, 3, film[0].shape, np.uint16)
            tifffile.imwrite(folder / f"frame_{frame:06d}.tif", film[number] + noise)


@pytest.mark.parametrize(
    ("numbers", "frame", "kind"),
    [
        ([0, 1, 2, 3, 5, 6, 7, 8, 9], 4, "wrong_interval"),
        ([0, 1, 2, 3, 4, 7, 8, 9, 10], 5, "wrong_interval"),
        ([0, 2, 3, 4, 5, 6, 7, 8], 1, "wrong_interval"),
        ([0, 1, 2, 3, 4, 4, 5, 6, 7, 8], 5, "repeated_instant"),
    ],
)
@pytest.mark.parametrize("flow", ["abc", "uniform"])
def test_the_true_times_are_found(tmp_path, numbers, frame, kind, flow):
    experiment = record(tmp_path, size=(72, 64, 32), frames=11, flow=flow)
    rerecorded(experiment, numbers)
    report = track(experiment, dt=0.5)
    assert [each.time for each in results(report.folder).values()] == [n / 2 for n in numbers]
    assert_good(score(experiment, dt=0.5, recorded_as=numbers), found=0.9)
    assert list(said(report, frame)) == [kind]
    assert not said(report, frame + 2)


def test_later_blocks_keep_the_corrected_time_and_fields_are_made(tmp_path, monkeypatch):
    monkeypatch.setattr(track_blocks, "BLOCK_FRAMES", 9)
    numbers = [0, 1, 2, 3, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 15, 16, 17, 18]
    experiment = record(tmp_path, frames=19)
    rerecorded(experiment, numbers)
    folder = track(experiment).folder
    assert [each.time for each in results(folder).values()] == numbers
    with pytest.warns(tomogui.TomoguiWarning):
        smoothed = tomogui.smooth(folder, tmp_path / "smoothed", dt=2).folder
    assert [each.time for each in results(smoothed).values()] == [2 * n for n in numbers]
    assert_good(score(experiment, smoothed, dt=2, recorded_as=numbers), found=0.9)
    with pytest.warns(tomogui.TomoguiWarning):
        tomogui.assimilate(folder, tmp_path / "fields", frames="3:5")
    one, other = map(tomogui.load_velocity, sorted((tmp_path / "fields").glob("velocity_*")))
    assert one.valid.mean() > 0.5
    np.testing.assert_allclose(one.u[one.valid], other.u[one.valid], atol=0.05 * abs(one.u).max())


@pytest.mark.parametrize(
    ("intervals", "expected"),
    [
        ({(1, 2): 2}, [0, 1, 3, 4, 5]),
        ({(1, 2): 1.3, (2, 3): 0.7}, [0, 1, 2.3, 3, 4]),
        ({(1, 2): 0}, [0, 1, 1, 2, 3]),
        ({(1, 3): 1}, [0, 1, 1, 2, 3]),
        ({(1, 2): 0, (2, 3): 2}, [0, 1, 2, 3, 4]),
    ],
)
def test_a_repeat_has_the_time_of_its_original_or_of_the_lost_exposure(intervals, expected):
    assert [*retimed({n: n for n in range(5)}, intervals).values()] == pytest.approx(expected)


@pytest.fixture
def lagging(monkeypatch):
    """Have the synthetic cameras expose late, by a function of camera, frame and relative row."""

    def install(lag):
        spots = SyntheticScene._spots

        def late(scene, frame, camera):
            rows = scene.cameras[camera].project(frame.particles[:, :3])[:, 1:] / scene.sensor[1]
            time, motion = lag(camera, frame.number, rows - 0.5), scene.motion_of(frame)
            particles = frame.particles.copy()
            particles[:, :3] += time * motion[:, :3] + time**2 / 2 * motion[:, 3:]
            return spots(scene, replace(frame, particles=particles), camera)

        monkeypatch.setattr(SyntheticScene, "_spots", late)

    return install


@pytest.mark.parametrize(("delay", "first"), [(0.5, 0), (-0.3, 0), (1, 5)])
def test_a_late_camera_is_modelled_and_named(tmp_path, lagging, delay, first):
    lagging(lambda camera, frame, rows: delay * (camera == 1) * (frame >= first))
    experiment = record(tmp_path, frames=9, **ROUGH)
    report, scores = track(experiment), score(experiment)
    assert_good(scores, found=0.93, velocity=0.1)
    assert scores.position < 0.1
    (late,) = said(report, 6).values()
    assert (late.kind.name, late.cameras) == ("delayed_camera", (1,))
    assert late.figures["delay"] == pytest.approx(abs(delay), abs=0.08)
    assert late.figures["when"] == ("later" if delay > 0 else "earlier")
    assert bool(said(report, 2)) == (first == 0)


@pytest.mark.parametrize(("speeds", "shown"), [(1.5, 0.06), (0.3, 0)])
def test_a_slight_delay_counts_if_it_clearly_moves_the_spots(speeds, shown):
    rng = np.random.default_rng(0)
    jacobians, terms = rng.normal(size=(4, 2, 3)), np.ones((800, 1))
    velocities, rows = rng.normal(0, speeds, (800, 3)) @ jacobians.mT, rng.random((4, 800)) - 0.5
    shifts = rng.normal(0, 0.05, velocities.shape)
    shifts[1] += 0.06 * velocities[1]
    lags = improved_lags(Lags(np.zeros(4)), shifts, rows, velocities, terms, jacobians)[0]
    assert lags.delays == pytest.approx([0, shown, 0, 0], abs=0.01)


def test_a_rolling_shutter_is_modelled_and_named(tmp_path, lagging):
    lagging(lambda camera, frame, rows: 0.9 * rows)
    experiment = record(tmp_path, frames=8, **ROUGH)
    report, scores = track(experiment), score(experiment)
    assert said(report, 4)["rolling_shutter"].figures["readout"] == pytest.approx(0.9, abs=0.2)
    assert_good(scores, found=0.93, velocity=0.1)
    assert scores.position < 0.1


def test_cameras_in_step_get_no_finding(tmp_path):
    report = track(record(tmp_path, frames=8, **ROUGH))
    assert not any(outcome.findings for outcome in report.outcomes)


MOVES = {
    "knocked": lambda frame: np.array([4, -3, 0.5]) * (frame > 3),
    "knocked hard": lambda frame: np.array([-13, 6, 2]) * (frame > 3),
    "creeping": lambda frame: np.array([0.3, 0.15, 0.03]) * frame,
}


@pytest.mark.parametrize("name", MOVES)
def test_a_camera_that_moves_is_followed_and_the_volume_stays(tmp_path, name):
    experiment = record(tmp_path, frames=9, size=(96, 80, 40), ppp=0.03, sensor=(160, 140))
    for frame in range(9):
        path, (right, down, degrees) = images(experiment, frame)[2], MOVES[name](frame)
        image = ndimage.rotate(tifffile.imread(path) * 1.0, degrees, reshape=False, mode="nearest")
        image = ndimage.shift(image, (down, right), mode="nearest")
        tifffile.imwrite(path, image.clip(0).round().astype(np.uint16))
    report, scores = track(experiment), score(experiment)
    assert_good(scores)
    assert scores.position < 0.1
    (moved,) = said(report, 7).values()
    assert (moved.kind.name, moved.cameras) == ("moved_camera", (2,))
    assert not said(report, 0)
