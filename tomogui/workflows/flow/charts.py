"""The distributions and spectra of a mean field, as charts, as files and in words."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.formats.figures import Chart, ChartCurve, save_charts
from tomogui.formats.tables import write_table
from tomogui.velocity.field import VelocityField


class _Axes(NamedTuple):
    title: str
    x_label: str
    y_label: str


_DEVIATION = "Deviation from the mean [standard deviations]"
_TABLES = {
    "track_length": _Axes("Track lengths", "Length [frames]", "Tracks"),
    "velocity": _Axes("Velocity", _DEVIATION, "Probability density"),
    "acceleration": _Axes("Acceleration", _DEVIATION, "Probability density"),
    **{
        f"spectrum_{axis}": _Axes(f"Energy spectrum along {axis}", "k [rad/mm]", "E [mm³/s²]")
        for axis in "xyz"
    },
}
_SUMMARY = {
    "fields": "fields {:,.0f}",
    "frames": "frames {:,.0f}",
    "tracks": "tracks {:,.0f}",
    "mean_length": "mean length {:.1f} frames",
    "valid": "valid {:.3f}",
    "divergence": "divergence {:.3f}",
    "agreement": "agreement {:.3f}",
    "change": "change {:.3f}",
    "dissipation": "dissipation {:.4g} mm^2/s^3",
    "turbulent_dissipation": "of the fluctuations {:.4g} mm^2/s^3",
}


def statistics_charts(mean: VelocityField) -> dict[str, Chart]:
    """Return a chart for each of the field's `tables`."""
    return {name: _chart(name, table) for name, table in mean.tables.items() if name in _TABLES}


def save_statistics_figures(mean: VelocityField, folder: Path) -> list[Path]:
    """Write each of the field's `tables` as NAME.csv, NAME.png and NAME.svg."""
    written: list[Path] = []
    for name, chart in statistics_charts(mean).items():
        table, *pictures = paths = [folder / f"{name}.{kind}" for kind in ("csv", "png", "svg")]
        columns = mean.tables[name]
        write_table(table, list(columns), zip(*columns.values(), strict=True))
        save_charts([chart], *pictures)
        written += paths
    return written


def describe_statistics(mean: VelocityField) -> str:
    """Return the main figures of a mean as a line of text."""
    quality = mean.quality
    return ", ".join(
        form.format(quality[name]) for name, form in _SUMMARY.items() if name in quality
    )


def _chart(name: str, table: Mapping[str, Doubles]) -> Chart:
    (_, x), *columns = table.items()
    # A logarithmic axis has no place for zero.
    curves = [
        ChartCurve(label.replace("_fluctuation", "′"), x[y > 0], y[y > 0])
        for label, y in columns
        if (y > 0).any()
    ]
    if "deviation" in table:
        near = np.linspace(-4.5, 4.5, 91)
        curves.append(ChartCurve("Gaussian", near, np.exp(-(near**2) / 2) / np.sqrt(2 * np.pi)))
    return Chart(*_TABLES[name], curves, log_y=bool(curves), log_x="k" in table)
