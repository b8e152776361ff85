"""From images to tracks: the results, their users, and what goes wrong in a recording."""

import shutil

import h5py
import numpy as np
import pytest
import tifffile
from scipy.io import loadmat

import tomogui
from tests.tracking.scenes import assert_good, assert_same, images, record, results, score, track
from tests.tracking.scenes import undiagnosed as undiagnosed

pytestmark = pytest.mark.usefixtures("undiagnosed")

DT = 0.004


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return record(tmp_path_factory.mktemp("track") / "scene")


@pytest.fixture(scope="module")
def tracked(original):
    return track(original, original.parent.with_name("tracked"), DT)


@pytest.fixture
def scene(original, tmp_path):
    return shutil.copytree(original.parent, tmp_path / "scene") / original.name


def blacken(paths):
    for path in paths:
        image = tifffile.imread(path)
        tifffile.imwrite(path, np.zeros_like(image))


def said(report, frame):
    outcome = report.outcomes[frame]
    return " ".join([*outcome.warnings, outcome.error])


def test_tracks_have_the_true_motion_in_mm_and_seconds(original, tracked):
    scores = score(original, tracked.folder, DT)
    assert_good(scores, found=0.98, velocity=0.03)
    assert scores.position < 0.05
    assert scores.acceleration < 0.02
    assert not any(outcome.warnings for outcome in tracked.outcomes)
    with h5py.File(tracked.folder / "frame_000003.h5") as file:
        count = len(file["particles"])
        assert (file["track"].shape, file["track"].dtype) == ((count,), np.int64)
        assert file["velocity"].shape == file["acceleration"].shape == (count, 3)
        assert file.attrs["time"] == 3 * DT
    counts = tracked.outcomes[3].quality
    assert counts["kept"] + counts["begun"] == count
    assert counts["kept"] + counts["lost"] == tracked.outcomes[2].quality["particles"]


def test_dt_only_scales_the_results(original, tracked, tmp_path, command):
    assert command("track", original, "--dt", "2", "--out", tmp_path).code == 0
    one, other = results(tracked.folder)[4], results(tmp_path)[4]
    np.testing.assert_array_equal(one.particles, other.particles)
    np.testing.assert_array_equal(one.uncertainty, other.uncertainty)
    for name, power in {"velocity": 1, "acceleration": 2}.items():
        for own in (name, f"{name}_uncertainty"):
            np.testing.assert_allclose(getattr(one, own), getattr(other, own) * (2 / DT) ** power)


def test_a_second_run_keeps_the_files_and_another_dt_is_refused(original, tracked):
    assert track(original, tracked.folder, DT).summary() == "8 already finished"
    with pytest.raises(tomogui.TomoguiError, match=r"dt was 0\.004 s.*--overwrite"):
        track(original, tracked.folder, 1.0)


def test_the_other_commands_read_tracked_frames(tracked, tmp_path, command):
    folder, frames = tracked.folder, results(tracked.folder)
    table = tomogui.load_tracks(folder)
    assert len(table) == sum(len(own.track) for own in frames.values())
    own = table[table.frame == 2]
    np.testing.assert_array_equal(own.velocity, frames[2].velocity[np.argsort(frames[2].track)])
    assert set(own.time) == {2 * DT}

    assert command("velocity", folder, "--out", tmp_path, "--frames", "2:4").code == 0
    pairs = tomogui.load_velocity(tmp_path / "velocity_000002.h5").pairs
    assert np.abs(pairs[:, 3:]).mean() == pytest.approx(np.abs(own.velocity).mean(), rel=0.1)

    assert command("statistics", folder, "--tracks", "--out", tmp_path / "mean.h5").code == 0
    quality = tomogui.load_velocity(tmp_path / "mean.h5").quality
    assert quality["u_mean"] == pytest.approx(table.u.mean())

    assert command("export", folder, tmp_path / "all.csv", "--tracks").code == 0
    assert len((tmp_path / "all.csv").read_text().splitlines()) == len(table) + 1
    assert command("export", folder / "frame_000002.h5", tmp_path / "one.mat").code == 0
    exported = loadmat(tmp_path / "one.mat")
    for name in ("uncertainty", "velocity", "acceleration"):
        np.testing.assert_array_equal(exported[name], getattr(frames[2], name))


def test_a_black_frame_is_bridged_and_a_blank_camera_left_out(scene):
    blacken([*images(scene, 3), images(scene, 6)[1]])
    report = track(scene)
    assert "shows no particles" in said(report, 3)
    assert "camera 2 is blank" in said(report, 6)
    assert_good(score(scene), found=0.9)


def test_a_repeated_frame_is_interpolated(scene):
    for source, target in zip(images(scene, 3), images(scene, 4), strict=True):
        shutil.copy(source, target)
    assert "copy of frame 3" in said(track(scene), 4)
    assert_good(score(scene), found=0.9)


@pytest.mark.parametrize("is_missing", [True, False])
def test_an_unreadable_frame_fails_alone_until_it_is_restored(scene, is_missing):
    path = images(scene, 4)[2]
    whole = path.read_bytes()
    scene.write_text('pairing = "name-with-gaps"\n' + scene.read_text())
    path.unlink() if is_missing else path.write_bytes(whole[:200])
    report = track(scene)
    assert [outcome.number for outcome in report.failed] == [4]
    assert "cam3" in said(report, 4).lower().replace("camera ", "cam")
    frames = results(report.folder)
    assert np.isin(frames[5].track, frames[3].track).mean() > 0.8
    if is_missing:
        path.write_bytes(whole)
        assert track(scene).summary() == "8 written"
        assert_good(score(scene))


def test_a_gap_in_the_numbering_is_a_longer_step(scene):
    for path in images(scene, 4):
        path.unlink()
    report = track(scene)
    assert "2 intervals apart" in said(report, 4)
    assert results(report.folder)[4].time == 5
    assert_good(score(scene, recorded_as=[0, 1, 2, 3, 5, 6, 7]), found=0.9)


def test_files_that_are_renamed_to_other_times_are_other_input(scene):
    track(scene)
    for frame in (7, 6, 5, 4):
        for path in images(scene, frame):
            path.rename(path.with_name(f"frame_{frame + 9:06d}.tif"))
    with pytest.raises(tomogui.TomoguiError, match="other times"):
        track(scene)
    report = track(scene, overwrite=True)
    assert "long gap" in said(report, 4)
    frames = results(report.folder)
    assert not np.isin(frames[4].track, frames[3].track).any()
    assert min(score(scene).by_frame.values()) > 0.9


@pytest.mark.parametrize(
    "settings",
    [{"count": 20}, {"cameras": 2, "ppp": 0.008}, {"cameras": 3}, {"flow": "none"}],
    ids=str,
)
def test_other_recordings_are_tracked(tmp_path, settings):
    experiment = record(tmp_path, **settings)
    assert ("epipolar line" in said(track(experiment), 0)) == (settings.get("cameras") == 2)
    assert_good(score(experiment), found=0.9)


def test_shaking_cameras_do_not_shake_the_tracks(tmp_path):
    experiment = record(tmp_path, shake=1.0, ppp=0.03)
    track(experiment)
    assert_good(score(experiment), found=0.9, velocity=0.2)


def test_shaken_pairs_are_warned_of(tmp_path):
    experiment = record(tmp_path, shake=1.0, ppp=0.03, frames=2, double_frame=True)
    assert "cameras shake" in said(track(experiment), 0)


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    return record(tmp_path_factory.mktemp("pairs"), double_frame=True, frames=4, shift=3)


def test_double_frames_give_tracks_of_two(pairs, tmp_path):
    track(pairs, tmp_path, DT)
    assert_good(score(pairs, tmp_path, DT), found=0.85, velocity=0.2)
    table = tomogui.load_tracks(tmp_path)
    assert table.lengths().max() == 2
    assert not np.isin(table.track[table.frame > 1], table.track[table.frame < 2]).any()
    assert np.isnan(table.acceleration).all()
    result = results(tmp_path)[0]
    assert np.isnan(result.acceleration_uncertainty).all()
    assert "acceleration_rms" not in result.measured


def test_double_frames_are_not_taken_for_time_resolved_ones(pairs, tmp_path, command):
    ran = command("track", pairs, "--dt", 1, "--out", tmp_path / "out", "--time-resolved")
    assert (ran.code, "--double-frame" in ran.err) == (2, True)
    assert not (tmp_path / "out").exists()


def test_pairs_with_short_pauses_are_warned_of(scene):
    for frame in (2, 5):
        for path in images(scene, frame):
            path.unlink()
    scene.write_text('timing = "even"\n' + scene.read_text())
    assert "long and short steps" in said(track(scene), 0)


@pytest.mark.parametrize("is_double", [False, True])
def test_frames_that_are_too_far_apart_are_refused(tmp_path, is_double):
    experiment = record(tmp_path, frames=2 if is_double else 4, shift=40, wavelength=30)
    with pytest.raises(tomogui.TomoguiError, match=r"too far apart.*tomogui reconstruct"):
        track(experiment, double_frame=is_double)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frames": "2:5"}, r"3 are too few.*--double-frame"),
        ({"frames": [0, 1, 2, 4]}, "consecutive"),
        ({"frames": "1:3", "double_frame": True}, "no even frame"),
        ({"dt": None}, "dt: "),
        ({"dt": -1}, "dt"),
    ],
)
def test_what_cannot_be_tracked_is_refused(original, tmp_path, options, message):
    with pytest.raises(tomogui.TomoguiError, match=message):
        track(original, tmp_path, **options)


@pytest.mark.parametrize("is_double", [False, True])
def test_a_part_of_a_run_is_not_replaced(original, tracked, tmp_path, is_double):
    copy = shutil.copytree(tracked.folder, tmp_path / "copy")
    (copy / "frame_000004.h5").unlink()
    with pytest.raises(tomogui.TomoguiError, match="frames 0:8, of which a part"):
        track(original, copy, DT, frames="0:4", overwrite=True, double_frame=is_double)
    track(original, copy, DT)
    assert_same(copy, tracked.folder)
