import numpy as np
import pytest
from PySide6.QtWidgets import QApplication

import tomogui
from tests.analysis.known import waves, write_fields, write_wall
from tomogui.workflows.analysis.settings import ProbeSettings, ProfileSettings


def test_three_clicks_lead_from_a_run_to_a_pdf_in_wall_units(
    window, open_page, user, answers, tmp_path, monkeypatch
):
    window.document.set_note("tracks", "done", folder=write_wall(tmp_path / "frames", count=1000))
    page = open_page("analyse")
    viscosity = page.forms[ProfileSettings].editor("viscosity")
    user.click(viscosity)
    user.type(viscosity, "0,5")
    user.settle()
    answers.append(tmp_path / "wall.pdf")
    user.click(page.save)
    user.settle()
    assert (tmp_path / "wall.pdf").read_bytes().startswith(b"%PDF")
    assert (page.plot.x_label, page.plot.y_label) == ("y⁺", "U⁺") and page.plot.height() > 450
    assert np.isfinite(page.plot.series[0].error).all()

    answers.append(write_wall(tmp_path / "other's", count=1000))
    user.click(page.runs.add_button)
    user.settle()
    assert [each.name for each in page.plot.series[:2]] == [tmp_path.name, "other's"]
    user.click(page.copy)
    monkeypatch.chdir(tmp_path)
    exec(QApplication.clipboard().text(), names := {})
    assert names["tables"][0]["u_plus"] == pytest.approx(page.plot.series[0].y)
    assert (tmp_path / "figure.pdf").is_file()


def test_a_click_probes_and_modes_are_shown(open_page, user, answers, tmp_path):
    page = open_page("analyse")
    assert page.plot.is_empty and not page.save.isEnabled()
    user.type(page.runs.lines[0], write_fields(tmp_path / "fields", waves, range(16)))
    user.choose(page.kind, "Probe")
    user.settle()
    image = page.slice.image
    user.click(image.view.viewport(), image.position_of(1, -0.5).toPoint())
    user.settle()
    assert page.forms[ProbeSettings].values()["at"] == pytest.approx([1, -0.5, 1], abs=0.05)
    assert page.plot.series[1].y == pytest.approx(waves(1, 0, 1, np.arange(16) / 100)[1], abs=0.3)
    user.choose(page.kind, "Spectrum")
    user.settle()
    assert page.plot.series[1].x[np.nanargmax(page.plot.series[1].y)] == pytest.approx(12.5)
    user.choose(page.kind, "Modes")
    user.settle()
    assert page.mode.itemText(2) == "Mode 3: 10.0%"
    page.phases.parentWidget().parentWidget().toggle.click()
    for button, name in (
        (page.save_modes, "m"),
        (page.save_phases, "p"),
        (page.save_series, "s.nc"),
    ):
        answers.append(tmp_path / name)
        user.click(button)
        user.settle()
        assert page.notice.text() == f"Wrote {tmp_path / name}."
    assert len(tomogui.load_fields(tmp_path / "p")) == 8
