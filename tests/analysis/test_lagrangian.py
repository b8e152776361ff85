import re

import numpy as np
import pytest

import tomogui
from tests.tracking.samples import DT, write_frame

RATE = 1.3


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Particles go round circles in x and y, and drift along z. Rows and one frame are missing."""
    folder, random = tmp_path_factory.mktemp("circles"), np.random.default_rng(0)
    for frame in set(range(16)) - {5}:
        track = random.permutation(1500)[:1400]
        turn = np.exp(1j * (2 * np.pi * track / 1500 + RATE * DT * frame))
        position, velocity, pull = (
            np.c_[each.real, each.imag, along + 0 * track]
            for each, along in (
                (turn, 2 * DT * frame),
                (1j * RATE * turn + 7, 2.0),
                (-(RATE**2) * turn, random.laplace(size=1400)),
            )
        )
        pull[:20] = np.nan
        write_frame(folder, frame, track, position, velocity, acceleration=pull)
    return folder


def test_autocorrelation(folder):
    table = tomogui.lagrangian(folder, longest=14)
    assert table["lag"] == pytest.approx(DT * np.r_[:13, 14])
    for name in ("u", "v", "ax"):
        assert table[name] == pytest.approx(np.cos(RATE * table["lag"]), abs=0.02)
    assert abs(table["az"][1:]).max() < 0.08


def test_displacement(folder):
    table = tomogui.lagrangian(folder, "displacement")
    chord = 2 - 2 * np.cos(RATE * table["lag"])
    assert table["msd"] == pytest.approx(chord + 4 * table["lag"] ** 2)
    assert table["dispersion"] == pytest.approx(chord, rel=0.002, abs=1e-9)


def test_the_accelerations_moments_are_on_its_plot(folder, command, tmp_path):
    table = tomogui.lagrangian(folder, "acceleration")
    assert table.summary["ax_rms"] == pytest.approx(RATE**2 / np.sqrt(2), rel=0.01)
    assert table.summary["az_flatness"] == pytest.approx(6, rel=0.1)
    assert table["az"].sum() * 0.2 == pytest.approx(1)
    assert (
        command("lagrangian", folder, "--of", "acceleration", "--out", tmp_path / "a.svg").code == 0
    )
    assert re.search(
        r"ax: RMS 1\.(2|19) mm/s², flatness 1\.5", (tmp_path / "a.svg").read_text(encoding="utf-8")
    )
