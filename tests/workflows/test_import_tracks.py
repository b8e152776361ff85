"""`import-tracks` and `smooth`."""

import re

import h5py
import numpy as np
import pytest

import tomogui
from tomogui.formats.tracks import text
from tomogui.workflows.flow import smoothed_series

DT, FRAMES, COUNT, RATE = 0.002, 8, 40, 30.0
RANDOM = np.random.default_rng(0)
STARTS = RANDOM.uniform(-5, 5, (COUNT, 3))
FRAME, TRACK = np.indices((FRAMES, COUNT)).reshape(2, -1)
_TURNED = (STARTS[TRACK] @ [1, 1j, 0]) * np.exp(1j * RATE * DT * FRAME)
TRUE = np.c_[_TURNED.real, _TURNED.imag, STARTS[TRACK, 2]]
MEASURED = np.round(TRUE + RANDOM.normal(0, 0.002, TRUE.shape), 6)
ROWS = np.c_[FRAME, TRACK, MEASURED]


def write_table(path, rows=ROWS, header="frame,particle,x,y,z", separator=","):
    np.savetxt(path, rows, "%.10g", separator, header=header, comments="")
    return path


def measured(folder):
    """Rows of frame, x, y, z, in an order that no numbering of the tracks changes."""
    frames = [tomogui.load_result(path) for path in sorted(folder.glob("frame_*.h5"))]
    rows = np.vstack([np.c_[np.full(len(f.track), f.frame), f.measured_position] for f in frames])
    return rows[np.lexsort(rows.T[::-1])]


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imported")
    tomogui.import_tracks(write_table(folder / "table.csv"), folder / "frames", DT)
    return folder / "frames"


def test_a_table_gives_smoothed_tracks_and_then_pressure(imported, tmp_path):
    tracks, order = tomogui.load_tracks(imported), np.lexsort((FRAME, TRACK))
    assert np.std(tracks.position - TRUE[order]) < 0.0016, "the noise is 0.002"
    assert np.std(tracks.velocity - np.cross([0, 0, RATE], TRUE[order])) < 1.2
    assert np.median(tracks.uncertainty) == pytest.approx(0.0013, rel=0.4)
    tomogui.assimilate(imported, tmp_path, "4:5", viscosity="water")
    field = tomogui.load_velocity(tmp_path / "velocity_000004.h5")
    true = (RATE**2 * (field.x**2 + field.y[:, None] ** 2) / 2 + 0 * field.u)[field.valid]
    assert np.std(field.pressure[field.valid] - true) < 0.1 * np.std(true)


@pytest.mark.parametrize(
    "name, layout",
    [
        *((f"tracks.{suffix}", "") for suffix in ("csv", "dat", "mat", "vtp")),
        ("tracks.csv", "trackpy"),
        ("tracks.txt", "myptv"),
        ("res", "openptv"),
    ],
)
def test_every_export_is_imported_again(command, imported, tmp_path, name, layout, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 1500)
    options = ["--layout", layout] * bool(layout)
    assert command("export", imported, tmp_path / name, "--tracks", *options).code == 0
    dt = ["--dt", DT] * bool(layout)  # Our own layouts state their times.
    ended = command("import-tracks", tmp_path / name, "--out", tmp_path / "again", *dt)
    assert ended.code == 0 and "Warning" not in ended.err
    first, again = map(tomogui.load_tracks, (imported, tmp_path / "again"))
    np.testing.assert_array_equal([again.track, again.frame], [first.track, first.frame])
    np.testing.assert_allclose(again.time, first.time)
    np.testing.assert_allclose(again.position, first.position, atol=1e-3)
    np.testing.assert_allclose(measured(tmp_path / "again")[:, 1].sum(), first.x.sum(), atol=1e-5)


def _excel(path):
    plain = write_table(path, separator=";", header="Run 3\n\nFrame;Track ID;X;Y;Z").read_text()
    path.write_text(plain.replace(".", ",").replace("\n", ";;\r\n"), "utf-16", newline="")


def _davis(path):
    lines = ['TITLE = "tracks"', 'VARIABLES = "x[mm]" "y[mm]" "z[mm]"', '"I" "trackID"']
    for frame in range(FRAMES):
        lines += [f'ZONE T="Snapshot {frame:04}"', f"STRANDID=1, SOLUTIONTIME={frame * DT}"]
        lines += [f"I={COUNT}, J=1, K=1, ZONETYPE = Ordered", "DATAPACKING = POINT"]
        lines += [f"{x} {y} {z} 1 {n:.0f}" for _, n, x, y, z in ROWS[frame == FRAME]]
    path.write_text("\n".join(lines))


def _with_holes(path):
    write_table(path, np.r_[ROWS, [[3, 99, np.nan, np.nan, np.nan], [3, -1, 0, 0, 0]]])
    path.write_text(path.read_text() + "4,99,,,\nframe,particle,x,y,z\n5,99,#N/A,1,2\n")


VARIANTS = {
    "unsorted": lambda path: write_table(path, RANDOM.permutation(ROWS)),
    "excel": _excel,
    "davis": _davis,
    "holes": _with_holes,
    "openlpt": lambda path: write_table(
        path, np.c_[TRACK, FRAME, MEASURED, FRAME], "TrackID,FrameID,WorldX,WorldY,WorldZ,cam0"
    ),
    "metres": lambda path: write_table(
        path, ROWS * [1, 1, 1e-3, 1e-3, 1e-3], "# frame id x (m) y (m) z (m)", " "
    ),
    "times": lambda path: write_table(
        path, ROWS * [2, 1, 1, 1, 1], "t\ttraj\tx\ty\tz\nms\t-\tmm\tmm\tmm", "\t"
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_tables_as_people_save_them_give_the_same_tracks(imported, tmp_path, name):
    VARIANTS[name](tmp_path / "table.txt")
    tomogui.import_tracks(tmp_path / "table.txt", tmp_path / "out", DT)
    np.testing.assert_allclose(measured(tmp_path / "out"), measured(imported), atol=1e-9)


def test_gaps_and_blocks_change_little(imported, tmp_path, monkeypatch):
    monkeypatch.setattr(smoothed_series, "_LONGEST_BLOCK", 3)
    monkeypatch.setattr(smoothed_series, "_ROWS_PER_STEP", 200)
    is_kept = (FRAME != 3) | (TRACK % 2 == 0)
    tomogui.import_tracks(write_table(tmp_path / "t.csv", ROWS[is_kept]), tmp_path / "out", DT)
    tracks = tomogui.load_tracks(tmp_path / "out")
    assert len(tracks) == is_kept.sum()
    assert np.std(tracks.velocity - np.cross([0, 0, RATE], tracks.position)) < 1.3


def test_tracks_of_two_frames_are_double_frames(tmp_path):
    rows = np.c_[FRAME + 1, TRACK + COUNT * (FRAME // 2), MEASURED]
    tomogui.import_tracks(write_table(tmp_path / "t.csv", rows), tmp_path / "out", DT)
    first = tomogui.load_result(tmp_path / "out/frame_000000.h5")
    assert first.settings["double_frame"] and np.isnan(first.acceleration).all()


@pytest.mark.parametrize(
    "change, options, words",
    [
        (lambda t: t.replace("particle", "size"), [], "no column for track"),
        (lambda t: t.replace("x,y,z", "x [px],y [px],z [px]"), [], "--unit 0.05mm"),
        (lambda t: t.replace("x,y,z", "x_m,y_m,z_m"), ["--unit", "mm"], "say m, and not mm"),
        (lambda t: t + "7,0,1,1,1\n", [], "track 0 stands twice in frame 7"),
        (lambda t: t + "8,0,1,l,1\n", [], "line 322: 'l' is not a number"),
        (lambda t: t + "8,0,1,5,1,1\n", [], "line 322: has 6 fields"),
        (lambda t: t + "8,0,1.5", [], "line 322: has 3 fields"),
        (lambda t: t + "8.5,0,1,1,1\n", [], "whole number"),
        (lambda t: t.partition("\n")[2], [], "has no titles"),
        (lambda t: "", [], "no rows"),
        (lambda t: t, ["--unit", "furlong"], "no length"),
    ],
)
def test_a_faulty_table_is_named(command, tmp_path, change, options, words):
    path = write_table(tmp_path / "table.csv")
    path.write_text(change(path.read_text()))
    ended = command("import-tracks", path, "--dt", DT, "--out", tmp_path / "out", *options)
    assert ended.code == 2 and words in re.sub(r"\s+", " ", ended.err)
    assert not list(tmp_path.glob("out/*.h5"))


def test_an_experiment_gives_the_box_and_catches_a_slip_of_units(command, tmp_path):
    scene = tomogui.synthesize(tmp_path / "scene", size=(32, 32, 16), ppp=0.01)
    table = write_table(tmp_path / "table.csv", ROWS * [1, 1, 1e-4, 1e-4, 1e-4])
    call = "import-tracks", table, "--dt", DT, "--experiment", scene.path, "--out", tmp_path / "out"
    assert "does not fit the experiment's box" in command(*call).err
    assert command(*call, "--unit", "m").code == 0
    assert tomogui.load_result(tmp_path / "out/frame_000000.h5").grid == scene.grid
    assert "8 already" in command(*call, "--unit", "m").err
    assert "other" in command(*call, "--unit", "500 mm").err


def test_another_dt_changes_only_the_units_even_of_old_tracks(command, imported, tmp_path):
    assert command("smooth", imported, "--dt", "1ms", "--out", tmp_path / "fast").code == 0
    first, fast = map(tomogui.load_tracks, (imported, tmp_path / "fast"))
    np.testing.assert_array_equal(fast.position, first.position)
    np.testing.assert_allclose([fast.u, fast.ax], [2 * first.u, 4 * first.ax])
    for path in (tmp_path / "fast").glob("*.h5"):
        with h5py.File(path, "r+") as file:
            del file["measured_position"]
    call = "smooth", tmp_path / "fast", "--out", tmp_path / "back"
    assert "Only its dt" in command(*call, "--strength", 2).err
    assert "8 written" in command(*call, "--dt", DT).err
    assert "8 already" in command(*call, "--dt", DT).err
    assert "Choose another folder" in command("smooth", imported, "--out", imported).err


def test_strength_moves_the_tracks_from_or_to_the_measured_positions(imported, tmp_path):
    def departure(folder):
        frame = tomogui.load_result(folder / "frame_000004.h5")
        return np.std(frame.particles[:, :3] - frame.measured_position)

    for strength in (0.01, 100):
        tomogui.smooth(imported, tmp_path / str(strength), strength=strength)
    assert (
        1.2 * departure(tmp_path / "0.01") < departure(imported) < departure(tmp_path / "100") / 1.5
    )
    tomogui.smooth(tmp_path / "100", tmp_path / "back", strength=1)
    assert departure(tmp_path / "back") == pytest.approx(departure(imported), rel=0.2)
