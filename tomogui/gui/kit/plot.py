"""A plot of lines or points."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyqtgraph as pg
from numpy.typing import ArrayLike
from PySide6.QtGui import QColor, QResizeEvent

from tomogui.formats import figures
from tomogui.formats.figures import Chart
from tomogui.formats.journal_figures import FigureSize, save_journal_chart
from tomogui.formats.tables import write_table
from tomogui.gui.kit.figure import AxesFigure
from tomogui.gui.kit.theme import colors, resolve_color

_LONGEST_NAME = 32
_MOST_MARKS = 80
_LINES_AROUND_THE_AXES = 7


def shorten(name: str) -> str:
    """Drop the middle of a long name; runs of a sweep differ at its end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve. An empty name keeps it out of the legend."""

    name: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "points", "marked", "guide"] = "line"
    color: int | str | None = None
    """A series number, a theme colour such as `error`, or `#rrggbb`; by default its position."""
    error: ArrayLike | None = None
    """Half the height of each error bar."""
    short: str = ""
    """What the legend calls it where the names of several curves would cover them."""


def _log_tick_texts(exponents: Sequence[float], *_: object) -> list[str]:
    """Number only 1, 2 and 5 of each decade, since the rest would collide."""
    return [f"{10**each:g}" * (f"{10**each:.0e}"[0] in "125") for each in exponents]


def _curve_of(curve: figures.ChartCurve) -> Curve:
    if curve.style == "guide":
        return Curve(curve.label, curve.x, curve.y, "guide", "muted")
    if curve.style != "measured":
        return Curve(curve.label, curve.x, curve.y)
    style: Any = "marked" if len(curve.x) <= _MOST_MARKS else "line"
    return Curve(curve.label, curve.x, curve.y, style, error=curve.spread)


class LinePlot(AxesFigure):
    """Curves with a legend. `legend` is its corner, such as `bottom right`, or empty."""

    def __init__(
        self,
        title: str,
        x_label: str = "",
        y_label: str = "",
        hint: str = "Nothing to plot yet.",
        legend: str = "top right",
    ) -> None:
        super().__init__(title, x_label, y_label, hint)
        self.series: list[Curve] = []
        self._items: list[Any] = []
        self._looks: list[tuple[object, ...]] = []
        self._is_log, self._is_brief = (False, False), False
        self._legend = self.plot.addLegend(verSpacing=-6)
        self.place_legend(legend)
        self.plot.getAxis("bottom").logTickStrings = _log_tick_texts
        self.plot.showGrid(x=True, y=True, alpha=0.25)
        self._restyle()

    def place_legend(self, corner: str) -> None:
        """Move the legend to `top left`, `bottom right`, plain `right` and so on."""
        self._has_legend = bool(corner)
        x, y = int("right" in corner), 1 if "bottom" in corner else 0 if "top" in corner else 0.5
        self._legend.anchor((x, y), (x, y), offset=(8 - 16 * x, 8 - 16 * y))

    def _avoid_curves(self) -> None:
        """Move the legend to the corner that holds the fewest points."""
        drawn = [np.c_[item.getData()] for item in self._items if item.getData()[0] is not None]
        points = np.concatenate([np.zeros((0, 2)), *drawn])
        if len(points := points[np.isfinite(points).all(axis=1)]):
            x, y = ((points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-300)).T
            rows, sides = {"top": y > 0.7, "bottom": y < 0.3}, {"left": x < 0.3, "right": x > 0.7}
            counts = {f"{a} {b}": (rows[a] & sides[b]).sum() for a in rows for b in sides}
            self.place_legend(min(counts, key=counts.__getitem__))

    def set_log(self, x: bool = False, y: bool = False) -> None:
        """Choose which axes are logarithmic."""
        self._is_log = x, y
        self.plot.setLogMode(x=x, y=y)

    def set_series(self, series: Sequence[Curve]) -> None:
        """Replace all curves; with none, the hint shows."""
        self.series = [each for each in series if np.size(each.x)]
        looks: list[tuple[object, ...]] = [
            (each.name, each.style, each.color, np.size(each.x) == 1) for each in self.series
        ]
        are_plain = all(each.error is None for each in self.series)
        if are_plain and looks == self._looks:  # A live curve grows without rebuilding the legend.
            for item, each in zip(self._items, self.series, strict=True):
                item.setData(np.asarray(each.x, float), np.asarray(each.y, float), connect="finite")
        else:
            self._redraw()
        self.plot.vb.updateAutoRange()  # Left to the next paint, it would cause a second one.
        self._looks = looks if are_plain else [()]
        self.show_hint("" if self.series else self.empty_hint)

    def set_chart(self, chart: Chart) -> None:
        """Show a chart that a command would save."""
        self.set_title(chart.title or chart.note.replace("\n", ";  "))
        self.set_labels(chart.x_label, chart.y_label)
        self.set_log(chart.log_x, chart.log_y)
        # Left to itself, the axis would lay its label over numbers such as 2·10⁻³.
        self.plot.getAxis("left").setWidth(10 * self.fontMetrics().horizontalAdvance("0"))
        self.set_series(list(map(_curve_of, chart.curves)))
        self._avoid_curves()

    def clear(self) -> None:
        """Remove all curves."""
        self.set_series([])

    def resizeEvent(self, event: QResizeEvent) -> None:
        if self._is_brief != self._wants_brevity():
            self._redraw()

    def _wants_brevity(self) -> bool:
        lines = self.height() / self.fontMetrics().height() - _LINES_AROUND_THE_AXES
        is_crowded = len(self.series) > max(0.4 * lines, 1)
        return is_crowded and all(each.short for each in self.series)

    def _redraw(self) -> None:
        for item in self._items:
            self.plot.removeItem(item)
        self._items.clear()
        self._legend.clear()
        self._is_brief = self._wants_brevity()
        for position, each in enumerate(self.series):
            items = self._draw(each, resolve_color(position if each.color is None else each.color))
            self._items += items
            for item in items:
                self.plot.addItem(item)
            if each.name:
                name = each.short if self._is_brief else shorten(each.name)
                self._legend.addItem(items[0], html.escape(name))
        named = sum(bool(each.name) for each in self.series)
        self._legend.setColumnCount(min(named, 4) if self._is_brief else 1 + max(named - 1, 0) // 8)
        self._legend.setVisible(self._has_legend and named > 0)

    def _draw(self, series: Curve, color: str) -> list[Any]:
        x, y = np.asarray(series.x, float), np.asarray(series.y, float)
        pen = pg.mkPen(color, dash=(5, 4)) if series.style == "guide" else pg.mkPen(color, width=2)
        items = [
            pg.PlotDataItem(
                x,
                y,
                pen=None if series.style == "points" else pen,
                symbol="o" if series.style in ("points", "marked") or len(x) == 1 else None,
                symbolSize=6 if len(x) < 200 else 3,
                symbolBrush=color,
                symbolPen=None,
                connect="finite",
                antialias=len(x) < 2000,
            )
        ]
        if series.error is not None:  # As a curve, the bars follow logarithmic axes.
            ends = y[:, None] + np.multiply.outer(np.asarray(series.error, float), (-1, 1))
            ends = ends.clip(y[:, None] / 10) if self._is_log[1] else ends
            known = np.isfinite(ends).all(axis=1)
            bars = np.repeat(x[known], 2), ends[known].ravel()
            items.append(pg.PlotDataItem(*bars, pen=color, connect="pairs"))
        return items

    def _restyle(self) -> None:
        super()._restyle()
        ground = QColor(colors().surface)
        ground.setAlpha(170)
        self._legend.setBrush(ground)
        self._legend.setLabelTextColor(colors().text)
        self._redraw()

    def _journal_writer(self) -> Callable[[Path, FigureSize], None]:
        styles: dict[str, Any] = {"points": "points", "guide": "guide"}
        curves = [
            figures.ChartCurve(
                each.name,
                np.array(each.x, float),
                np.array(each.y, float),
                None if each.error is None else np.array(each.error, float),
                styles.get(each.style, "measured"),
            )
            for each in self.series
        ]
        (log_x, log_y), labels = self._is_log, (self.x_label, self.y_label)
        chart = Chart("", *labels, curves, log_y, log_x=log_x, note=self.title.text())
        return lambda path, size: save_journal_chart(chart, path, size)

    def _table_writer(self) -> Callable[[Path], None]:
        header = ["series", self.x_label or "x", self.y_label or "y", "error"]
        has_errors = any(each.error is not None for each in self.series)
        rows = [
            (each.name, *values)[: 3 + has_errors]
            for each in self.series
            for values in np.broadcast(each.x, each.y, np.nan if each.error is None else each.error)
        ]
        return lambda path: write_table(path, header[: 3 + has_errors], rows)
