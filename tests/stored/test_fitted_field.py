"""A field that `assimilate` wrote, with its pressure, opens whole for ever."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import tomogui

STORED = Path(__file__).parent / "format_1" / "assimilated.h5"


def test_a_field_with_pressure_opens_whole():
    field = tomogui.load_velocity(STORED)
    with h5py.File(STORED) as file:
        for name in (*"xyzuvw", "valid", "uncertainty", "pressure"):
            np.testing.assert_array_equal(getattr(field, name), file[name][()])
    assert (field.frame, field.time, field.density) == (0, 0.0, 998.0)
    assert field.settings["viscosity"] == 0.625
    assert field.quality["particles"] == 600
    # The core of a Lamb–Oseen vortex, in Pa.
    assert field.quantity("pressure").min() == pytest.approx(-6.0, abs=1)


def test_a_field_with_its_surface_opens_whole():
    path = STORED.with_name("assimilated_walls.h5")
    field = tomogui.load_velocity(path)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(field.pressure_uncertainty, file["pressure_uncertainty"])
        stored = {**file["surface"], **file["loads"]}
        assert len(stored) == 9
        for name, values in stored.items():
            np.testing.assert_array_equal(getattr(field.surface, name), values)
