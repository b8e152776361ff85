import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.formats.samples import b16, cine, im7
from tests.recordings import record, stamped, stamps
from tomogui import TomoguiError, load_experiment
from tomogui.experiment.findings import gap_finding, recording_findings
from tomogui.experiment.intervals import steps_of_names, steps_of_stamps


def instants(path):
    return load_experiment(path).timing.instants.tolist()


def with_camera(experiment, camera, **changes):
    tables = list(experiment.settings.cameras)
    tables[camera] = tables[camera].replace(**changes)
    return experiment.with_settings(cameras=tables)


@pytest.mark.parametrize(
    ("names", "steps"),
    [
        ("img_0 img_1 img_3", [1, 2]),
        ("img_0 img_2 img_3", [2, 1]),
        ("img_10 img_20 img_30", [1, 1]),
        ("img_10 img_20 img_40 img_50", [1, 2, 1]),
        ("cam1.9999 cam1.10000 cam1.10002", [1, 2]),
        ("B000058 B000059 B000060 B000062", [1, 1, 2]),
        ("C001H001S0001000059 C001H001S0001000060 C001H001S0001000061", [1, 1]),
        ("t0ms t3ms t7ms t10ms t17ms t20ms", [1, 1, 1, 2, 1]),
        ("t0.996 t0.998 t1.000 t1.004", [1, 1, 2]),
        ("t1700000000.25 t1700000000.50 t1700000001.00", [1, 2]),
        ("20240105_125959_800 20240105_125959_900 20240105_130000_000", [1, 1]),
        ("2024-01-05_12-59-59.900 2024-01-05_13-00-00.001 2024-01-05_13-00-00.199", [1, 2]),
        ("5_12h00m59s900 6_12h01m00s000 7_12h01m00s200", [1, 2]),
        ("0105_235959 0106_000000 0106_000001", [1, 1]),
        ("122010_0006 122010_0007 122011_0008 122011_0009", [1, 1, 1]),
        ("run1_1 run1_2 run2_1 run2_2 run2_4", [1, np.nan, 1, 2]),
        ("one three two", [1, 1]),
    ],
)
def test_names_tell_the_steps(names, steps):
    files = [Path(f"/data7/{name}.tif") for name in names.split()]
    assert steps_of_names(files) == pytest.approx(steps, nan_ok=True)


def test_few_stamps_are_read_to_find_every_lost_exposure():
    kept, asked = np.delete(np.arange(20_000), [3, 7000, 7001, 19_998]), set()
    steps, interval = steps_of_stamps(lambda n: asked.add(n) or round(kept[n] / 3000, 6), len(kept))
    assert np.array_equal(steps, np.diff(kept)) and interval == pytest.approx(1 / 3000, rel=1e-3)
    assert len(asked) < 700


def test_a_gap_in_all_cameras_shows_unless_the_timing_is_even(tmp_path):
    names = ["0.tif", "1.tif", "3.tif"]
    assert instants(record(tmp_path, names)) == [0, 1, 3]
    assert instants(record(tmp_path, names, top='timing = "even"')) == [0, 1, 2]


def test_a_frame_that_one_camera_lacks_is_no_gap_in_time(tmp_path):
    path = record(tmp_path, [f"{n}.tif" for n in (0, 1, 2, 3, 5)], top='pairing = "name-with-gaps"')
    for camera in (1, 2, 3):
        (tmp_path / f"cam{camera}/{camera}.tif").unlink()
    assert instants(path) == [0, 1, 2, 3, 5]


@pytest.mark.parametrize(
    ("names", "double", "expected"),
    [
        ("A_0 A_1 B_0 B_1", False, [0, 2, 1, 3]),
        ("A_0 A_1 B_0 B_1", True, [0, 1, 2, 3]),
        ("1a 1b 2b 3a 3b 4a", True, [0, 1, 2, 3]),
        ("0 1 3 4", True, [0, 1]),
        ("0 1 5 6 10 11", True, [0, 1, 2, 3, 4, 5]),
        ("0 1 11 20 21 30", True, [0, 1, 2, 3]),
        ("7_0 7_1 8_0 8_1", True, [0, 1, 2, 3]),
    ],
)
def test_exposures_keep_their_pair(tmp_path, names, double, expected):
    top = "double_frame = true" * double
    assert instants(record(tmp_path, [f"{n}.tif" for n in names.split()], top=top)) == expected


@pytest.mark.parametrize(
    ("names", "kept", "said"),
    [
        ("0b 1a 1b 2a 2b 3a", [1, 2, 3, 4], "0b.tif, 3a.tif are without"),
        ("A_1 A_2 B_0 B_1", [0, 3], "B_0.tif, A_2.tif are without"),
        ("0a 0b 1a", [0, 1], "1a.tif is without"),
        ("1 10 11 20 21 30", [1, 2, 3, 4], "1.tif, 30.tif are without"),
        ("0_1 1_0 1_1 2_0 2_1 3_0", [1, 2, 3, 4], "0_1.tif, 3_0.tif are without"),
    ],
)
def test_lone_exposures_are_named_and_the_whole_pairs_used(tmp_path, names, kept, said):
    path = record(tmp_path, [f"{n}.tif" for n in names.split()], top="double_frame = true")
    experiment = load_experiment(path)
    assert [stamps(experiment, frame)[1] for frame in range(experiment.frame_count)] == kept
    (finding,) = recording_findings(experiment)
    assert finding.message.startswith(said) and not gap_finding(experiment)


def test_the_pulses_of_an_im7_check_dt(tmp_path):
    path = record(tmp_path, [], "*.im7", top="double_frame = true\ndt = 0.002")
    times = "".join(f"AcqTimeSeries{n}=7 ms\0AcqTime{n}={500 + n % 2 * 200}\0" for n in range(6))
    frames = np.array([stamped(camera, frame) for camera in (1, 2, 3) for frame in (0, 1)])
    (tmp_path / "B1.im7").write_bytes(im7(frames) + times.encode())
    experiment = load_experiment(path)
    assert [image[0, 0] for image in experiment.read_frame(1)] == [1, 2, 3]
    (finding,) = recording_findings(experiment)
    assert "the pulses are 200 µs apart" in finding.message
    assert not recording_findings(experiment.with_settings(**finding.remedy.changes))


def pco_stamped(camera, frame):
    image, digits = stamped(camera, frame), f"{1:08}20240105120000{2000 * frame:06}"
    image[0, :14] = [int(digits[at : at + 2], 16) << 2 for at in range(0, 28, 2)]
    return image


def write_clocked(folder, kind, camera, frames):
    """Write the frames under numbers without a gap, 2 ms apart by the camera's clock."""
    if kind == "cine":
        film = np.array([stamped(camera, frame) for frame in frames])
        (folder / "film.cine").write_bytes(cine(film, seconds=camera + 0.002 * np.array(frames)))
    elif kind == "stack":
        film = np.array([pco_stamped(camera, frame) for frame in frames])
        tifffile.imwrite(folder / "film.tif", film, photometric="minisblack")
    for number, frame in enumerate(frames):
        if kind == "b16":
            (folder / f"{number}.b16").write_bytes(b16(pco_stamped(camera, frame)))
        elif kind == "im7":
            clock = f"AcqTimeSeries0={2000 * frame} µs".encode("latin-1")
            (folder / f"B{number}.im7").write_bytes(im7(stamped(camera, frame)[None]) + clock)


@pytest.mark.parametrize("kind", ["cine", "stack", "b16", "im7"])
def test_time_stamps_show_lost_exposures(tmp_path, kind):
    path = record(tmp_path, [], "cam{}")
    for camera in (1, 2, 3):
        write_clocked(tmp_path / f"cam{camera}", kind, camera, [0, 1, 2, 4, 5])
    timing = load_experiment(path).timing
    assert timing.instants.tolist() == [0, 1, 2, 4, 5] and timing.source == "time stamps"
    assert timing.clock_interval == pytest.approx(0.002, rel=1e-3)

    write_clocked(tmp_path / "cam2", kind, 2, [0, 2, 4, 5, 6])
    with pytest.raises(TomoguiError, match=r"Camera 2: frame 1 is missing.*lost that exposure"):
        load_experiment(path)
    path.write_text('pairing = "name-with-gaps"' + path.read_text())
    experiment = load_experiment(path)
    assert experiment.timing.instants.tolist() == [0, 1, 2, 4, 5, 6]
    assert np.array_equal(experiment.read_frame(3)[1][1:], stamped(2, 4)[1:])


def test_stamps_show_which_exposures_of_a_film_are_pairs(tmp_path):
    path = record(tmp_path, [], "cam{}", top="double_frame = true")
    for camera in (1, 2, 3):
        write_clocked(tmp_path / f"cam{camera}", "cine", camera, [0, 1, 50, 51, 101, 150, 151, 200])
    assert instants(path) == [0, 1, 2, 3, 4, 5]
    assert stamps(load_experiment(path), 4) == [150] * 3


def test_a_copy_in_one_camera_marks_the_frame_and_a_blank_one_does_not(tmp_path):
    experiment = load_experiment(record(tmp_path, [f"{n}.tif" for n in range(5)]))
    shutil.copy(tmp_path / "cam2/1.tif", tmp_path / "cam2/2.tif")
    for frame in (3, 4):
        tifffile.imwrite(tmp_path / f"cam1/{frame}.tif", 0 * stamped(0, 0))
    found = [experiment.instant(frame) for frame in range(5)]
    assert [each.repeats_previous for each in found] == [0, 0, 1, 0, 0]
    assert [each.repeated_by_next for each in found] == [0, 1, 0, 0, 0]


def test_a_frame_offset_keeps_the_frames_that_all_cameras_have(tmp_path):
    experiment = load_experiment(record(tmp_path, [f"{n}.tif" for n in range(6)]))
    ahead, behind = (with_camera(experiment, 1, frame_offset=offset) for offset in (-1, 2))
    assert (ahead.frame_count, stamps(ahead, 0)) == (5, [1, 0, 1])
    assert (behind.frame_count, stamps(behind, 3)) == (4, [3, 5, 3])
    assert stamps(ahead.with_settings(double_frame=True), 0) == [2, 1, 2]
    with pytest.raises(TomoguiError, match=r"Camera 2: .*no frame is left"):
        with_camera(experiment, 1, frame_offset=6)
