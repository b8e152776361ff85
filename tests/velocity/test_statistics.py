"""Pressure, λ₂, spectra and dissipation, on flows with known answers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import tomogui
from tomogui.core.findings import FindingKind
from tomogui.velocity.field import VelocityField

AXES = (np.arange(32) * 0.25, np.arange(24) * 0.25 - 1, np.arange(5) * 0.5)
Z, Y, X = np.meshgrid(*AXES[::-1], indexing="ij")


def field_of(u, v=0, w=0, valid=True, **others):
    return VelocityField(*AXES, u + 0 * X, v + 0 * X, w + 0 * X, valid & (X == X), **others)


def statistics(folder, fields, **options):
    for number, field in enumerate(fields):
        tomogui.save_velocity(field, folder / f"velocity_{number:06d}.h5")
    return tomogui.velocity_statistics(folder, **options)


def test_lambda2_finds_a_rotation_and_not_a_shear():
    assert field_of(-3 * Y, 3 * X).quantity("lambda2") == pytest.approx(-9)
    assert field_of(5 * Y).quantity("lambda2") == pytest.approx(0)
    # A stretched vortex, where λ₂ = 1 − 9 and −Q = 3 − 9 differ.
    stretched = field_of(-X - 3 * Y, 3 * X - Y, 2 * Z, valid=X > 0).quantity("lambda2")
    assert stretched[X > 0] == pytest.approx(-8) and np.isnan(stretched[X == 0]).all()


@pytest.mark.parametrize(
    ("density", "unit", "factor"), [(None, "mm^2/s^2", 1), (998, "Pa", 998e-6)]
)
def test_pressure_is_stored_per_density_and_exported_in_pascal(tmp_path, density, unit, factor):
    made = field_of(Y, pressure=X * Y, uncertainty=Z, density=density, frame=3, time=0.5)
    tomogui.save_velocity(made, tmp_path / "f.h5")
    field = tomogui.load_velocity(tmp_path / "f.h5")
    assert np.array_equal(field.pressure, X * Y)
    assert (field.density, field.frame, field.time) == (density, 3, 0.5)
    written = {
        suffix: tomogui.export(field, tmp_path / f"f.{suffix}")[0].read_bytes()
        for suffix in ("csv", "dat", "tif", "vti", "mat")
    }
    assert all(f"pressure [{unit}]".encode() in written[suffix] for suffix in ("csv", "tif"))
    assert f"pressure({unit})".encode() in written["dat"] and b'"pressure"' in written["vti"]
    assert loadmat(tmp_path / "f.mat")["pressure"] == pytest.approx(factor * X * Y)


def test_a_mean_has_the_mean_and_the_rms_of_pressure(tmp_path):
    mean = statistics(tmp_path, [field_of(Y, pressure=X + p, density=1e3) for p in (-2, 2)])
    assert mean.pressure == pytest.approx(X)
    assert mean.quantity("pressure_rms") == pytest.approx(2e-3)
    assert "dissipation" not in mean.quantities()


def test_the_dissipation_of_a_shear_with_a_strain_that_fluctuates(tmp_path):
    """A shear s dissipates ν s², a plane strain a 4 ν a², and a rotation nothing."""
    fields = [field_of(3 * Y + a * X, -a * Y + 7 * Z, -7 * Y) for a in (-1, 1)]
    mean = statistics(tmp_path, fields, viscosity=0.5)
    assert mean.quantity("dissipation") == pytest.approx(0.5 * (9 + 4))
    assert mean.quality["turbulent_dissipation"] == pytest.approx(0.5 * 4)
    own = statistics(tmp_path, [replace(each, settings={"viscosity": 2}) for each in fields])
    assert own.quality["dissipation"] == pytest.approx(2 * 13)
    with pytest.raises(tomogui.TomoguiError, match="above 0"):
        tomogui.velocity_statistics(tmp_path, viscosity=-1)


def test_a_mean_repeats_each_warning_of_its_fields_once(tmp_path):
    few, gap = FindingKind("few", "Only {share:.0%} are valid."), FindingKind("gap", "A gap.")
    found = [(), (few(share=0.12),), (few(share=0.095), gap())]
    with pytest.warns(tomogui.TomoguiWarning):
        mean = statistics(tmp_path, [field_of(Y, findings=each) for each in found])
    assert mean.warnings == (
        "Fields 1 to 2: Only 12% are valid.",
        "Field 2: A gap.",
    )


def test_a_wave_has_its_energy_at_its_wavenumber(tmp_path):
    steady, moving = 2 * np.pi * np.array([4, 9]) / 8
    phases = np.arange(4) * np.pi / 2
    fields = [field_of(50, 2 * np.sin(steady * X) + 3 * np.sin(moving * X + p)) for p in phases]
    mean = statistics(tmp_path, fields)
    spectrum = mean.tables["spectrum_x"]
    k = spectrum["k"]
    assert k[spectrum["v"].argmax()] == pytest.approx(moving)
    assert spectrum["v"].sum() * k[0] == pytest.approx((4 + 9) / 2)
    assert spectrum["v_fluctuation"].sum() * k[0] == pytest.approx(9 / 2 * 4 / 3)
    assert spectrum["u"] == pytest.approx(0) and mean.tables["spectrum_y"]["v"] == pytest.approx(0)
    assert "spectrum_z" not in mean.tables


def test_noise_has_a_flat_spectrum_also_in_a_box_that_is_partly_seeded(tmp_path):
    random, seeded = np.random.default_rng(0), (X > 1) & (X < 6.1) & (Y < 4)
    noise = np.where(seeded, random.normal(0, 2, (10, *X.shape)), np.nan)
    spectrum = statistics(tmp_path, [field_of(u, valid=seeded) for u in noise]).tables["spectrum_x"]
    assert spectrum["k"][0] == pytest.approx(2 * np.pi / 5)
    for name in ("u", "u_fluctuation"):
        assert spectrum[name][1:-1] == pytest.approx(4 * 0.25 / np.pi, rel=0.12)
