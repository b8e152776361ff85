import os
import shutil

import h5py
import numpy as np
import pytest

import tomogui
from tests.velocity.flows import GRID, as_result, particle_frames, rms_error, write_frames
from tomogui.core.findings import UNCLASSIFIED
from tomogui.core.instant import Instant


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture
def frames(tmp_path):
    return write_frames(tmp_path / "frames", particle_frames(4, density=1.5))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "fields"


def test_the_command_writes_the_files_of_the_interface(command, frames, out):
    ended = command("velocity", frames, "--dt", 0.5, "--out", out, "--quality", out / "q.csv")
    assert (ended.code, ended.out) == (0, "")
    assert names(out) == ["q.csv", *(f"velocity_00000{n}.h5" for n in range(3))]
    with h5py.File(out / "velocity_000002.h5") as file:
        assert file.attrs["format"] == 1 and '"dt": 0.5' in file.attrs["settings"]
        assert file["w"].shape == file["valid"].shape == tuple(len(file[axis]) for axis in "zyx")
    assert rms_error(tomogui.load_velocity(out / "velocity_000002.h5"), dt=0.5) < 0.08


@pytest.mark.parametrize("said_by", ["option", "experiment"])
def test_double_frames_are_paired_two_by_two(command, tmp_path, out, said_by):
    exposures = [*particle_frames(seed=1), *particle_frames(seed=2)]
    settings = {"double_frame": said_by == "experiment"}
    frames = write_frames(tmp_path / "frames", exposures, settings=settings)
    option = ["--double-frame"] * (said_by == "option")
    assert command("velocity", frames, "--dt", 1, "--out", out, *option).code == 0
    assert names(out) == ["velocity_000000.h5", "velocity_000001.h5"]
    second = tomogui.load_velocity(out / "velocity_000001.h5")
    assert second.settings["frames"] == [2, 3] and rms_error(second) < 0.08


@pytest.mark.parametrize("fault", ["missing", "damaged"])
def test_no_pair_spans_a_bad_frame_and_the_rest_go_on(command, frames, out, fault):
    (frames / "frame_000001.h5").unlink()
    if fault == "damaged":
        (frames / "frame_000001.h5").write_bytes(b"cut")
    ended = command("velocity", frames, "--dt", 1, "--out", out)
    assert ended.code == 2 and "frame_000001.h5" in ended.err and "pair 0, 1" in ended.err
    assert names(out) == ["velocity_000002.h5"]


def test_fields_are_reused_only_for_the_same_frames_and_settings(command, frames, out, tmp_path):
    def run(source, *options):
        return command("velocity", source, "--frames", "0:2", "--out", out, *options)

    run(frames, "--dt", 1)
    first = (out / "velocity_000000.h5").read_bytes()
    moved = shutil.copytree(frames, tmp_path / "moved")
    assert "1 already finished" in run(moved, "--dt", 1).err
    assert "dt was 1.0 and is now 2.0" in run(frames, "--dt", 2).err
    assert "spacing was automatic" in run(frames, "--dt", 1, "--spacing", 8).err
    before = (frames / "frame_000001.h5").stat()
    with h5py.File(frames / "frame_000001.h5", "r+") as file:
        file["particles"][0, 0] += 0.01
    os.utime(frames / "frame_000001.h5", ns=(before.st_atime_ns, before.st_mtime_ns))
    changed = run(frames, "--dt", 1)
    assert changed.code == 2 and "frames have changed" in changed.err
    assert (out / "velocity_000000.h5").read_bytes() == first
    assert run(frames, "--dt", 2, "--overwrite").code == 0
    assert tomogui.load_velocity(out / "velocity_000000.h5").settings["dt"] == 2


def test_frames_of_different_boxes_are_not_paired(frames, out):
    other = as_result(particle_frames(1)[0], grid=GRID.replace(voxel=0.2))
    tomogui.save_result(other, frames / "frame_000003.h5")
    with pytest.warns(tomogui.TomoguiWarning, match="different boxes"):
        report = tomogui.velocity_batch(frames, out, 1.0, "1:4")
    assert [outcome.state for outcome in report.outcomes] == ["done", "failed"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--dt", "-1"], "dt"),
        (["--dt", "nan"], "dt"),
        ([], "--dt 2ms"),
        (["--dt", 1, "--frames", "2"], "two consecutive"),
        (["--dt", 1, "--frames", "0:9"], "last is 3"),
        (["--dt", 1, "--frames", "1-3"], "A:B"),
        (["--dt", 1, "--spacing", 0.1], "spacing"),
        (["--dt", 1, "--workers", 0], "workers"),
        (["--dt", 1, "--quality", "q.pdf"], ".png"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(command, frames, out, options, cause):
    ended = command("velocity", frames, "--out", out, *options)
    assert ended.code == 2 and cause in ended.err and not out.exists()


def test_statistics_average_a_folder_and_can_be_exported(command, frames, out, tmp_path):
    tomogui.velocity_batch(frames, out, 1.0)
    ended = command("statistics", out, "--out", tmp_path / "mean.h5")
    assert ended.code == 0 and "agreement 1.000" in ended.out
    mean = tomogui.load_velocity(tmp_path / "mean.h5")
    each = np.array([tomogui.load_velocity(path).v for path in out.iterdir()])
    always = mean.quantity("valid_share") == 1
    assert mean.v[always] == pytest.approx(each.mean(axis=0)[always])
    assert mean.quantity("v_rms")[always] == pytest.approx(each.std(axis=0)[always])
    (table,) = tomogui.export(tmp_path / "mean.h5", tmp_path / "mean.csv")
    assert "uv [mm^2/s^2]" in table.read_text()
    assert command("statistics", out, "--out", out / "velocity_000001.h5").code == 2
    assert "holds no velocity" in command("statistics", frames, "--out", tmp_path / "a.h5").err

    pair = (tomogui.load_result(frames / f"frame_00000{n}.h5") for n in (2, 3))
    tomogui.save_velocity(
        tomogui.measure_velocity(*pair, 1, spacing=20), out / "velocity_000002.h5"
    )
    with pytest.raises(tomogui.TomoguiError, match="other nodes"):
        tomogui.velocity_statistics(out)


def write_timed(folder, frames, instants, **others):
    for number, (particles, instant) in enumerate(zip(frames, instants, strict=True)):
        result = as_result(particles, number, instant=instant, **others)
        tomogui.save_result(result, folder / f"frame_{number:06d}.h5")
    return folder


def fields_of(folder):
    return [tomogui.load_velocity(path) for path in sorted(folder.iterdir())]


def test_a_gap_is_named_and_gives_the_right_speed(command, tmp_path, out):
    pair = particle_frames(density=1.5)
    frames = write_timed(tmp_path / "frames", pair, [Instant(0), Instant(2)])
    assert "2 intervals apart" in command("velocity", frames, "--dt", "250ms", "--out", out).err
    assert rms_error(fields_of(out)[0], dt=0.5) < 0.08
    with pytest.warns(tomogui.TomoguiWarning, match="gap"):
        field = tomogui.measure_velocity(*map(tomogui.load_result, sorted(frames.iterdir())), 0.25)
    assert rms_error(field, dt=0.5) < 0.08


def test_both_pairs_of_a_repeated_frame_are_marked(command, tmp_path, out):
    a, b, _, d = particle_frames(4, density=1.5)
    instants = [Instant(0), Instant(1, repeated_by_next=True), Instant(2, True), Instant(3)]
    frames = write_timed(tmp_path / "frames", [a, b, b, d], instants)
    assert (
        "Frame 2 is a copy of frame 1" in command("velocity", frames, "--dt", 1, "--out", out).err
    )
    assert [field.valid.any() for field in fields_of(out)] == [True, False, False]
    assert all(field.warnings for field in fields_of(out))


@pytest.mark.parametrize("instants", [(0, 2), (1, 2), (2, 1)])
def test_exposures_of_different_pairs_are_refused(command, tmp_path, out, instants):
    frames = write_timed(tmp_path / "frames", particle_frames(density=0.1), map(Instant, instants))
    ended = command("velocity", frames, "--dt", 1, "--double-frame", "--out", out)
    assert ended.code == 2 and "every A before every B" in ended.err


def test_the_experiments_dt_serves_and_the_frames_doubts_are_inherited(command, tmp_path, out):
    pair, instants = particle_frames(density=1.5), [Instant(n, clock_interval=0.25) for n in (0, 1)]
    others = {"settings": {"dt": 0.5}, "findings": (UNCLASSIFIED(text="The cameras disagree."),)}
    frames = write_timed(tmp_path / "frames", pair, instants, **others)
    assert command("velocity", frames, "--out", out).code == 0
    (field,) = fields_of(out)
    assert rms_error(field, dt=0.5) < 0.08 and "250 ms apart" in field.warnings[0]
    assert field.warnings[1:] == ("From its frames: The cameras disagree.",)


def test_a_pair_s_dt_is_compared_with_its_pulses(command, tmp_path, out):
    instants = [Instant(n, clock_interval=5, pulse_separation=0.25) for n in (0, 1)]
    frames = write_timed(tmp_path / "frames", particle_frames(density=0.3), instants)
    assert (
        "250 ms apart" in command("velocity", frames, "--dt", 1, "--double-frame", "--out", out).err
    )
