"""Probes, spectra, modes, phases and exports of a series of fields."""

from xml.etree import ElementTree

import numpy as np
import pytest

import tomogui
from tests.analysis.known import AXES, waves, write_fields, write_tracks
from tomogui.workflows.analysis import pod

FRAMES = [frame for frame in range(96) if not 64 <= frame < 72]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    pressure = np.ones((5, 7, 9)) * AXES[0] * 1e6
    return write_fields(
        tmp_path_factory.mktemp("waves"), waves, FRAMES, pressure=pressure, density=2
    )


@pytest.fixture(scope="module")
def gappy(tmp_path_factory):
    return write_fields(tmp_path_factory.mktemp("gappy"), waves, range(64), invalid=0.1)


def test_a_probe_and_its_spectrum(folder):
    series = tomogui.probe(folder, (0.5, 0.1, 0.3))
    assert series["time"] == pytest.approx(np.array(FRAMES) / 100)
    for name, exact in zip("uvw", waves(0.5, 0.1, 0.3, series["time"]), strict=True):
        assert series[name] == pytest.approx(exact)
    assert series["pressure"] == pytest.approx(1) and series.units["pressure"] == "Pa"
    spectrum = series.spectrum()
    for name, peak, variance in (("v", 12.5, 4.5), ("w", 25, 0.5)):
        assert spectrum["frequency"][spectrum[name].argmax()] == pytest.approx(peak)
        assert spectrum[name].sum() * spectrum["frequency"][1] == pytest.approx(variance)


def test_invalid_instants_are_gaps_that_a_spectrum_bridges(gappy):
    series = tomogui.probe(gappy, (0, 0, 1))
    assert 0 < np.isnan(series["u"]).sum() < 7 and np.nanmax(series["u"]) == 11
    spectrum = series.spectrum(32)
    assert spectrum["v"].sum() * spectrum["frequency"][1] == pytest.approx(4.5, rel=0.1)


@pytest.mark.parametrize("invalid", [0, 0.01])
def test_flux_and_circulation(tmp_path, invalid):
    write_fields(tmp_path, lambda x, y, z, t: (2 + z - 3 * y, 3 * x, 0 * x), range(9), 1, invalid)
    assert tomogui.probe(tmp_path, of="flux")["flux"] == pytest.approx(3 * 6)
    disc = tomogui.probe(tmp_path, of="flux", radius=0.8, normal=(-1, 0, 0))
    assert np.nanmean(disc["flux"]) == pytest.approx(-3 * np.pi * 0.64)
    loop = tomogui.probe(tmp_path, of="circulation", radius=1.2, normal=(0, 0, 1))
    assert np.nanmedian(loop["circulation"]) == pytest.approx(6 * np.pi * 1.44, rel=0.01)


def test_modes_of_two_waves(folder, monkeypatch):
    monkeypatch.setattr(pod, "SLAB_BYTES", 2 * 24 * len(FRAMES) * 63)
    modes = tomogui.modes(folder, count=10)
    assert modes.energy == pytest.approx([0.45, 0.45, 0.1], abs=1e-5)
    assert abs(modes[2].w) == pytest.approx(1, abs=1e-4) and modes.mean.u[2] == pytest.approx(11)
    field = tomogui.load_fields(folder)[70]
    assert modes.rebuilt(70).vectors == pytest.approx(field.vectors, abs=1e-4)
    assert modes.rebuilt(70, 2).w == pytest.approx(0, abs=1e-4)
    assert modes.rebuilt(70).time == field.time


def test_gaps_take_no_energy_from_the_modes(gappy):
    modes = tomogui.modes(gappy, count=3)
    assert modes.energy == pytest.approx([0.45, 0.45, 0.1], abs=0.01)
    exact = waves(AXES[0], 0, 0, 0.05)[1]
    assert np.sqrt(np.mean((modes.rebuilt(5).v - exact) ** 2)) < 0.15


def test_phase_averages_by_frequency_and_by_modes(gappy, tmp_path):
    given = tomogui.phase_averages(gappy, 8, 12.5, out=tmp_path)
    for part, field in enumerate(tomogui.load_fields(tmp_path)):
        assert field.v == pytest.approx(
            np.broadcast_to(waves(AXES[0], 0, 0, part / 100)[1], (5, 7, 9))
        )
    found = tomogui.phase_averages(gappy, 8)
    shift = np.argmin([abs(field.v - given[0].v).mean() for field in found])
    assert all(abs(found[(k + shift) % 8].v - given[k].v).mean() < 0.8 for k in range(8))


def test_phase_averages_of_tracks(tmp_path):
    write_tracks(tmp_path, lambda p, frame, _: np.full(p.shape, frame % 2 * 1.0), 4, 500)
    halves = tomogui.phase_averages(tmp_path, 2, frequency=2)
    assert [np.nanmean(field.u) for field in halves] == pytest.approx([0, 1])


def test_the_commands(folder, command, tmp_path):
    out = tmp_path / "spectrum.csv"
    assert command("probe", folder, "--at", "-1,0,1", "--spectrum", "--out", out).code == 0
    assert out.read_text().startswith("frequency,u,")
    ended = command("modes", folder, "--out", tmp_path, "--count", 2, "--rebuild", "--frames", ":8")
    assert "2 modes hold 90.0%" in ended.out and len(tomogui.load_fields(tmp_path / "rebuilt")) == 8
    assert tomogui.load_velocity(tmp_path / "mode_002.h5").quality["energy"] == pytest.approx(0.45)
    assert b"/FontFile2" in (tmp_path / "energy.pdf").read_bytes()
    for words, said in (
        (["probe", "--at", "9,0,0", "--out", out], "outside the fields"),
        (["probe", "--of", "circulation", "--out", out], "radius"),
        (["probe", "--spectrum", "--frames", "0:4", "--out", out], "8 instants"),
        (["phases", "--frequency", 12.5, "--out", folder], "is analysed"),
        (["phases", "--frequency", 50, "--out", tmp_path], "no instant falls"),
        (["lagrangian", "--out", out], "holds no frame"),
    ):
        ended = command(*words, folder)
        assert ended.code == 2 and said in ended.err


def test_measured_fields_are_never_replaced_or_mixed(folder, tmp_path):
    write_fields(tmp_path, waves, [0])
    with pytest.raises(tomogui.TomoguiError, match="would be replaced"):
        tomogui.phase_averages(folder, 2, 50, "0:4", out=tmp_path)
    write_fields(tmp_path, waves, [1], axes=(AXES[0] + 1, *AXES[1:]))
    for call in (tomogui.modes, tomogui.probe, tomogui.profile):
        with pytest.raises(tomogui.TomoguiError, match="other nodes"):
            call(tmp_path)


def test_paraviews_series_has_the_true_times(folder, tmp_path):
    vtk = pytest.importorskip("vtkmodules.vtkIOXML")
    tomogui.export(folder, tmp_path / "a & b.pvd", frames="62:74")
    entries = list(ElementTree.parse(tmp_path / "a & b.pvd").iter("DataSet"))
    assert [float(each.get("timestep")) for each in entries] == [0.62, 0.63, 0.72, 0.73]
    reader = vtk.vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / entries[2].get("file")))
    reader.Update()
    velocity = reader.GetOutput().GetPointData().GetArray("velocity").GetTuple3(0)
    assert velocity == pytest.approx(waves(-2, -1.5, 0, 0.72))


def test_xarray_reads_the_netcdf_as_it_gets_the_fields(folder, tmp_path):
    xarray = pytest.importorskip("xarray")
    flow = tomogui.load_fields(folder, "62:74").to_xarray()
    assert flow.v.sel(time=0.72, x=1, y=0, z=1) == pytest.approx(waves(1, 0, 1, 0.72)[1])
    assert (flow.pressure.units, flow.x.units, flow.time.units) == ("Pa", "mm", "s")
    tomogui.export(folder, tmp_path / "flow.nc", frames="62:74")
    with xarray.open_dataset(tmp_path / "flow.nc") as stored:
        xarray.testing.assert_identical(stored.drop_attrs(deep=False), flow)
