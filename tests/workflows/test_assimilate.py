import shutil

import h5py
import numpy as np
import pytest
import tifffile

import tomogui
from tests.velocity import exact
from tests.velocity.flows import node_positions, particle_frames, rms_error, write_frames
from tests.velocity.tracked import VORTEX, write_tracked
from tomogui.formats.solids_file import read_solids, write_solids
from tomogui.solids.base import Solids
from tomogui.solids.plane import Plane

FIRST = "velocity_000000.h5"


@pytest.fixture
def tracks(tmp_path):
    return write_tracked(tmp_path / "tracks", frames=2, count=60)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "fields"


@pytest.mark.parametrize("voxel, dt", [(0.05, 0.002), (3.0, 1e-6)])
def test_a_vortex_has_its_pressure_in_pascal(command, tmp_path, out, voxel, dt):
    tracks = write_tracked(tmp_path / "tracks", voxel=voxel, dt=dt)
    assert command("assimilate", tracks, "--out", out, "--density", 998).code == 0
    field = tomogui.load_velocity(out / FIRST)
    at = node_positions(field)[field.valid] / voxel
    errors = np.abs(field.vectors[field.valid] - VORTEX.velocity(at) * voxel / dt)
    assert 0.88 < np.mean(errors < 2 * field.uncertainty[field.valid, None]) < 0.99
    true = VORTEX.pressure(at) * (voxel / dt) ** 2
    true -= true.mean()
    assert np.linalg.norm(field.pressure[field.valid] - true) < 0.02 * np.linalg.norm(true)
    viscosity = exact.VISCOSITY * voxel**2 / dt
    assert field.quality["fitted_viscosity"] == pytest.approx(viscosity, rel=0.25)
    assert command("export", out / FIRST, out / "field.tif").code == 0
    exported = tifffile.imread(out / "field.tif")[:, 4][field.valid]
    pascal = true * 1e-6 * 998
    assert np.linalg.norm(exported - pascal) < 0.02 * np.linalg.norm(pascal)


@pytest.mark.filterwarnings("ignore:.*not look incompressible")  # The vortex ignores the wall.
def test_fields_are_the_same_if_the_next_instant_is_fitted_meanwhile(tmp_path, monkeypatch):
    tracks = write_tracked(tmp_path / "tracks", frames=3, count=200)
    write_solids(tracks, Solids((Plane(np.array([0, 0, -1.4]), np.array([0, 0, 1.0])),)))
    for count in (1, 2):
        monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", count)
        assert tomogui.assimilate(tracks, tmp_path / str(count)).summary() == "3 written"
    for path in (tmp_path / "1").glob("velocity_*.h5"):
        one, two = (
            tomogui.load_velocity(each / path.name) for each in (path.parent, tmp_path / "2")
        )
        assert np.array_equal(one.u, two.u, equal_nan=True)
        assert np.array_equal(one.pressure, two.pressure, equal_nan=True)


def test_a_channel_asks_for_the_viscosity_that_it_cannot_show(command, tmp_path, out):
    tracks = write_tracked(tmp_path / "tracks", exact.FLOWS["channel"], noise=0.2)
    tifffile.imwrite(tmp_path / "mask.tif", np.tile(~exact.channel_mask()[0], 50).astype("u1"))
    call = ("assimilate", tracks, "--out", out, "--mask", tmp_path / "mask.tif", "--overwrite")
    assert "Give the viscosity" in command(*call).err
    assert tomogui.load_velocity(out / FIRST).pressure is None
    assert command(*call, "--viscosity", exact.VISCOSITY * 0.05**2 / 0.002).code == 0
    field = tomogui.load_velocity(out / FIRST)
    assert not field.warnings
    assert (field.valid.any(axis=(0, 2)) == (np.abs(field.y) < 1.51)).sum() >= len(field.y) - 1
    slope = np.nanmean(np.diff(field.pressure) / np.diff(field.x))
    assert slope == pytest.approx(-6 * exact.VISCOSITY / 30**2 * 0.05 / 0.002**2, rel=0.1)


def test_fields_are_reused_only_for_the_same_tracks_settings_and_mask(
    command, tracks, out, tmp_path
):
    mask = tmp_path / "mask.npy"
    np.save(mask, np.arange(9).reshape(3, 3))

    def run(source, *options):
        return command("assimilate", source, "--out", out, "--mask", mask, *options).err

    assert "1 written" in run(tracks, "--frames", "0:1")
    first = (out / FIRST).read_bytes()
    assert "1 already finished" in run(tracks)
    moved = shutil.copytree(tracks, tmp_path / "moved", copy_function=shutil.copy)
    assert "2 already finished" in run(moved)
    assert "spacing" in run(tracks, "--spacing", 8)
    with h5py.File(moved / "frame_000000.h5", "r+") as file:
        file["velocity_uncertainty"][0] = 9.0
    assert "its tracks have changed" in run(moved)
    np.save(mask, np.arange(9)[::-1].reshape(3, 3))
    assert "mask" in run(tracks)
    assert (out / FIRST).read_bytes() == first
    assert "2 written" in run(tracks, "--overwrite")


@pytest.mark.filterwarnings("ignore::tomogui.TomoguiWarning")
def test_workers_give_the_same_fields_and_statistics_reads_them(command, tracks, out, tmp_path):
    np.save(tmp_path / "mask.npy", np.arange(9).reshape(3, 3))
    settings = {"spacing": 10, "density": 1.2, "mask": tmp_path / "mask.npy", "no_slip": False}
    tomogui.assimilate(tracks, out, **settings)
    tomogui.assimilate(tracks, tmp_path / "shared", workers=2, **settings)
    fields = [tomogui.load_velocity(path) for path in sorted(out.glob("velocity_*.h5"))]
    shared = tomogui.load_velocity(tmp_path / "shared" / FIRST)
    np.testing.assert_allclose(shared.pressure, fields[0].pressure, rtol=1e-4)
    assert command("statistics", out, "--out", tmp_path / "mean.h5").code == 0
    mean, both = tomogui.load_velocity(tmp_path / "mean.h5"), fields[0].valid & fields[1].valid
    assert both.any() and mean.describe("pressure_rms")[1] == "Pa"
    expected = (fields[0].pressure + fields[1].pressure)[both] / 2
    np.testing.assert_allclose(mean.pressure[both], expected, atol=1e-4 * np.ptp(expected))


def test_a_damaged_frame_fails_alone(command, tracks, out):
    (tracks / "frame_000000.h5").write_bytes(b"cut")
    ended = command("assimilate", tracks, "--out", out)
    assert ended.code == 2 and "frame_000000.h5" in ended.err
    assert [path.name for path in out.glob("*.h5")] == ["velocity_000001.h5"]


def test_frames_without_uncertainties_are_fitted(tmp_path, out):
    tracks = write_tracked(tmp_path / "tracks", count=200)
    with h5py.File(tracks / "frame_000000.h5", "r+") as file:
        del file["velocity_uncertainty"], file["acceleration_uncertainty"]
    tomogui.assimilate(tracks, out)
    field = tomogui.load_velocity(out / FIRST)
    at = node_positions(field)[field.valid] / 0.05
    errors = np.abs(field.vectors[field.valid] - VORTEX.velocity(at) * 25)
    assert 0.88 < np.mean(errors < 2 * field.uncertainty[field.valid, None]) < 0.99


def test_double_frames_give_the_velocity_between_the_pulses_and_no_pressure(command, tmp_path, out):
    tracks = write_tracked(tmp_path / "tracks", frames=2, count=300, double_frame=True)
    assert "no pressure" in command("assimilate", tracks, "--out", out).err
    for path in out.glob("*.h5"):
        field = tomogui.load_velocity(path)
        true = VORTEX.velocity(node_positions(field)[field.valid] / 0.05)
        assert field.pressure is None and field.time == pytest.approx(0.001)
        assert np.std(field.vectors[field.valid] / 25 - true) < 0.03


@pytest.mark.parametrize(
    "options, words",
    [
        (["--spacing", 0], "spacing"),
        (["--viscosity", -1], "viscosity"),
        (["--density", "nan"], "density"),
        (["--frames", "5:9"], "frames"),
        (["--mask", "absent.npy"], "absent.npy"),
        (["--mask", "absent.tif"], "absent.tif"),
    ],
)
def test_bad_options_are_named(command, tracks, out, options, words):
    ended = command("assimilate", tracks, "--out", out, *options)
    assert ended.code == 2 and words in ended.err and not list(out.glob("*.h5"))


@pytest.mark.parametrize(
    "cells, words",
    [
        (np.zeros((2, 2, 2)), "solid all over"),
        (np.ones(5), "is no mask"),
        (np.full((2, 2), "a"), "is no mask"),
        (np.full((2, 2), None), "no array of numbers"),
        (np.array([[1, np.nan]]), "NaN"),
    ],
)
def test_bad_masks_are_named(tracks, out, tmp_path, cells, words):
    np.save(tmp_path / "mask.npy", cells)
    with pytest.raises(tomogui.TomoguiError, match=f"mask.npy.*{words}"):
        tomogui.assimilate(tracks, out, mask=tmp_path / "mask.npy")


def test_frames_without_tracks_are_sent_to_the_fit_for_pairs(command, tmp_path, out):
    assert "holds no frame" in command("assimilate", tmp_path, "--out", out).err
    frames = write_frames(tmp_path / "frames", particle_frames(density=0.6))
    assert "velocity --incompressible" in command("assimilate", frames, "--out", out).err
    assert command("velocity", frames, "--dt", 1, "--out", out, "--incompressible").code == 0
    field = tomogui.load_velocity(out / FIRST)
    assert rms_error(field) < 0.04 and field.valid.mean() > 0.97 and not field.warnings


def test_a_field_is_the_same_whichever_frames_are_asked_for(tmp_path, out):
    tracks = write_tracked(tmp_path / "tracks", frames=3, count=100)
    tomogui.assimilate(tracks, out)
    tomogui.assimilate(tracks, tmp_path / "last", "2:3")
    whole, last = (
        tomogui.load_velocity(each / "velocity_000002.h5") for each in (out, tmp_path / "last")
    )
    np.testing.assert_array_equal([whole.u, whole.pressure], [last.u, last.pressure])
    assert whole.settings["spacing"] == 8, "0.4 of the particles' distance"


def test_solids_travel_with_the_tracks_and_give_their_surface(tmp_path, out):
    tracks = write_tracked(tmp_path / "tracks", exact.FLOWS["channel"], noise=0.2)
    walls = Solids(tuple(Plane(np.array([0, -1.5 * s, 0]), np.array([0, s, 0])) for s in (1, -1)))
    write_solids(tracks, walls)
    viscosity = exact.VISCOSITY * 0.05**2 / 0.002
    tomogui.assimilate(tracks, out, viscosity=viscosity)
    surface, shear = tomogui.load_velocity(out / FIRST).surface, 6 / 30 / 0.002
    assert surface.shear_rate.mean(axis=0) == pytest.approx([shear, 0, 0], abs=0.03 * shear)
    assert surface.force[:, 0] == pytest.approx(viscosity * shear * 5 * 3, rel=0.1)
    assert read_solids(out).digest() == walls.digest()
