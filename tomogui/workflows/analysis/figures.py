"""Tables as figures for a journal, or as their numbers."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np

from tomogui.analysis.table import DataTable, Plot
from tomogui.core.errors import TomoguiError, suggestion
from tomogui.core.settings import setting
from tomogui.formats.figures import Chart, ChartCurve
from tomogui.formats.journal_figures import FIGURE_SUFFIXES, FigureSize, save_journal_chart
from tomogui.formats.tables import write_records

Tables = DataTable | Sequence[DataTable] | Mapping[str, DataTable]


class FigureSettings(FigureSize):
    """What a figure shows, and its size."""

    plot: str | None = setting(
        None, "Which of the table's plots, such as `stresses`. By default the first."
    )
    curves: tuple[str, ...] = setting((), "Draw only these columns, such as `uu uw`.")
    log_x: bool | None = setting(None, "A logarithmic horizontal axis.", title="Logarithmic x")
    log_y: bool | None = setting(None, "A logarithmic vertical axis.", title="Logarithmic y")


def check_figure_path(path: Path) -> None:
    """Refuse a name that says no kind of figure or table."""
    if path.suffix.lower() not in (kinds := (*FIGURE_SUFFIXES, ".csv")):
        message = f"{path}: is no figure and no table. End the name in one of {', '.join(kinds)}."
        raise TomoguiError(message, "out")


def named(tables: Tables) -> dict[str, DataTable]:
    """Return the tables by names that differ."""
    if isinstance(tables, DataTable):
        return {tables.name: tables}
    if not tables:
        raise TomoguiError("There is no table to draw. Give one or more.")
    if isinstance(tables, Mapping):
        return dict(cast("Mapping[str, DataTable]", tables))
    names = [table.name for table in tables]
    return {
        name if names.count(name) == 1 else f"{name} {number}".strip(): table
        for number, (name, table) in enumerate(zip(names, tables, strict=True), 1)
    }


def shared_plots(tables: Mapping[str, DataTable]) -> list[str]:
    """Return the names of the plots that all tables have."""
    first, *others = tables.values()
    return [name for name in first.plots if all(name in each.plots for each in others)]


def _plots(tables: Mapping[str, DataTable], settings: FigureSettings) -> dict[str, Plot]:
    if not (shared := shared_plots(tables)):
        raise TomoguiError("These tables have no plot in common. Draw them apart.")
    if (name := settings.plot or shared[0]) not in shared:
        hint = "Wall units need a wall and the viscosity. " * name.startswith("wall")
        raise TomoguiError(f"plot: there is no '{name}'. {hint}{suggestion(name, shared)}", "plot")
    return {run: table.plots[name] for run, table in tables.items()}


def chart_of(tables: Mapping[str, DataTable], settings: FigureSettings) -> Chart:
    """Return one plot of all tables, laid over each other."""
    plots = _plots(tables, settings)
    first, curves = next(iter(plots.values())), []
    log_x = first.log_x if settings.log_x is None else settings.log_x
    log_y = first.log_y if settings.log_y is None else settings.log_y
    for run, plot in plots.items():
        columns, names = plot.columns or tables[run], settings.curves or plot.curves
        for name in names:
            if name not in columns:
                hint = suggestion(name, plot.curves)
                raise TomoguiError(f"curves: there is no '{name}'. {hint}", "curves")
            label, x, y = plot.curves.get(name, name), columns[plot.x], columns[name]
            if len(plots) > 1:
                label = f"{run}: {label}" if len(names) > 1 else run
            # A logarithmic axis has no place for zero.
            y = np.where((log_x & (x <= 0)) | (log_y & (y <= 0)), np.nan, y)
            curves.append(ChartCurve(label, x, y, columns.get(f"{name}_error"), "measured"))
    curves += [ChartCurve(name, x, y, style="guide") for name, x, y in first.guides]
    notes = {plot.note: run for run, plot in plots.items() if plot.note}
    note = "\n".join(f"{run}: {text}" if len(notes) > 1 else text for text, run in notes.items())
    return Chart("", first.x_label, first.y_label, curves, log_y, log_x=log_x, note=note)


def write_figure(tables: Mapping[str, DataTable], path: Path, settings: FigureSettings) -> Path:
    """Write a figure, or its table with a column `run` if there are several."""
    check_figure_path(path)
    if path.suffix.lower() != ".csv":
        save_journal_chart(chart_of(tables, settings), path, settings)
        return path
    records: list[dict[str, object]] = []
    for run, plot in _plots(tables, settings).items():
        columns, head = plot.columns or tables[run], {"run": run} if len(tables) > 1 else {}
        rows = zip(*columns.values(), strict=True)
        records += [{**head, **dict(zip(columns, row, strict=True))} for row in rows]
    write_records(path, records)
    return path


def save_figure(tables: Tables, out: str | PathLike[str], **settings: Any) -> Path:
    """Draw a profile, a time series or a spectrum for a journal, or save its numbers.

    Parameters
    ----------
    tables : DataTable, or a list or dict of them
        Several are laid over each other. A dict's keys name them in the legend.
    out : path
        `.pdf` or `.svg`, whose text stays text; `.png`; or `.csv`.
    **settings
        `plot`, one of the table's `.plots`; `curves`; `log_x` and `log_y`; `width` and `height` in
        mm; `font_size` in points; and `font`.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> table = tomogui.profile("tracks", along="z")
    >>> tomogui.save_figure(table, "stresses.pdf", plot="stresses", width=85, font_size=8).name
    'stresses.pdf'
    """
    return write_figure(named(tables), Path(out), FigureSettings.parse(settings))
