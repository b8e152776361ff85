"""A clone without the shared tools can still run the benchmarks."""

import pytest

from benchmarks import harness
from benchmarks._parts import Bench, scores


@pytest.fixture(autouse=True)
def _without_shared(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "SHARED", tmp_path / "absent")


def test_the_product_s_own_scenes_stand_in_and_that_is_said(tmp_path, capsys):
    harness.announce_scenes()
    assert "tomogui's own" in capsys.readouterr().out
    bench = Bench(tmp_path, quick=True)
    experiment = bench.campaign("--flaws --size 64 64 32 --frames 4 --ppp 0.02 --speed 0.5")
    figures = scores(experiment, bench.command("track", experiment)[1])
    assert min(figures["found"], figures["linked"]) > 0.9
    assert max(figures["ghosts"], figures["wrong"]) < 0.02


def test_a_table_of_real_recordings_is_skipped_with_its_reason(tmp_path, capsys):
    rows = ([Bench(tmp_path, quick=True).real(name)] for name in ["cavity"])
    harness.print_table("Real", ["Recording"], rows)
    assert "skipped: it needs" in capsys.readouterr().out
