"""Line charts with spreads, saved as PNG or SVG without a display."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from tomogui.core.arrays import Doubles
from tomogui.formats.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Okabe and Ito's colours, which colour-blind readers tell apart; markers do the same in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
_MARKERS = "osD^v<>PX"
_MOST_MARKED_POINTS = 16
_MOST_ERROR_BARS = 80
_PANELS_PER_ROW = 3
_LETTERS_PER_AXIS = 30


@dataclass(frozen=True, eq=False)
class ChartCurve:
    """A line, with a band of `spread` above and below it."""

    label: str
    x: Doubles
    y: Doubles
    spread: Doubles | None = None
    style: Literal["line", "points", "measured", "guide"] = "line"
    """A `measured` curve has error bars, unless they would crowd. A `guide` is a law, in grey."""


@dataclass(frozen=True, eq=False)
class Chart:
    """Curves on one pair of axes."""

    title: str
    x_label: str
    y_label: str
    curves: Sequence[ChartCurve]
    log_y: bool = False
    x_names: Sequence[str] = ()
    """Where x is no number: the names of the positions 0, 1, 2, …"""
    log_x: bool = False
    note: str = ""


def save_charts(charts: Sequence[Chart], *paths: Path, note: str = "") -> None:
    """Draw charts side by side under one legend; each path's extension gives its format."""
    from matplotlib.figure import Figure

    columns = min(len(charts), _PANELS_PER_ROW)
    rows = math.ceil(len(charts) / columns)
    figure = Figure((3.9 * columns + 2.6, 3.4 * rows + 0.6), layout="constrained")
    labels = list(dict.fromkeys(curve.label for chart in charts for curve in chart.curves))
    for number, chart in enumerate(charts, 1):
        same_scale = number > 1 and chart.y_label == charts[0].y_label
        first = figure.axes[0] if same_scale else None
        draw_chart(figure.add_subplot(rows, columns, number, sharey=first), chart, labels)
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.get_lines()}
    names = [plain_text(label) for label in labels]
    figure.legend([lines[name] for name in names], names, loc="outside right center", frameon=False)
    if note:
        figure.supxlabel(plain_text(note), fontsize="small", color="0.35")
    for path in paths:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)


def draw_chart(axes: "Axes", chart: Chart, labels: list[str]) -> list["Line2D"]:
    """Draw each curve in the look of its place among `labels`, and return the lines."""
    from matplotlib.ticker import MaxNLocator

    lines = []
    for number, curve in enumerate(chart.curves):
        index = labels.index(curve.label) if curve.label else number
        lines.append(_draw_curve(axes, curve, index, chart.log_y))
    axes.set(
        title=plain_text(chart.title),
        xlabel=plain_text(chart.x_label),
        ylabel=plain_text(chart.y_label),
    )
    axes.grid(alpha=0.25)
    if chart.log_y:
        axes.set_yscale("log")
    if chart.log_x:
        axes.set_xscale("log")
    elif chart.x_names:
        axes.set_xticks(range(len(chart.x_names)), [plain_text(name) for name in chart.x_names])
        if len(chart.x_names) * max(map(len, chart.x_names)) > _LETTERS_PER_AXIS:
            for label in axes.get_xticklabels():
                label.set(rotation=30, horizontalalignment="right", rotation_mode="anchor")
    elif all((curve.x % 1 == 0).all() for curve in chart.curves):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return lines


def _draw_curve(axes: "Axes", curve: ChartCurve, index: int, is_log: bool) -> "Line2D":
    label, colour = plain_text(curve.label), _COLOURS[index % len(_COLOURS)]
    if curve.style == "guide":
        dashes = ("--", ":", "-.")[index % 3]
        return axes.plot(curve.x, curve.y, dashes, color="0.3", label=label, lw=0.7, zorder=1)[0]
    has_bars = curve.style == "measured" and curve.spread is not None
    is_marked = curve.style == "points" or len(curve.x) <= (
        _MOST_ERROR_BARS if has_bars else _MOST_MARKED_POINTS
    )
    (line,) = axes.plot(
        curve.x,
        curve.y,
        color=colour,
        label=label,
        linestyle="" if curve.style == "points" else ("-", "--", ":")[index // len(_COLOURS) % 3],
        marker=_MARKERS[index % len(_MARKERS)] if is_marked else "",
        markersize=4 if curve.style == "line" else 2.2,
    )
    if curve.spread is not None:
        low, high = curve.y - curve.spread, curve.y + curve.spread
        if is_log:
            low = low.clip(curve.y / 10)
        if not (has_bars and is_marked):
            axes.fill_between(curve.x, low, high, color=colour, alpha=0.15, linewidth=0)
        if is_marked:
            axes.vlines(curve.x, low, high, color=colour, alpha=0.7, linewidth=0.7)
    return line


def plain_text(text: str) -> str:
    """Keep matplotlib from reading users' text as mathematics."""
    return text.replace("$", r"\$")
