"""An image with axes, a colour bar and overlays."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from numpy.typing import ArrayLike
from PySide6.QtCore import QEvent, QPointF, QRectF, Qt, QTimer, Signal
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QGraphicsRectItem

from tomogui.core.arrays import Array
from tomogui.formats.journal_figures import FigureSize, ImageChart, save_journal_image
from tomogui.formats.tables import write_table
from tomogui.gui.kit.color_menu import ColorMenu
from tomogui.gui.kit.figure import AxesFigure, label_axis, style_axis
from tomogui.gui.kit.profile import LineProfile, unit_in
from tomogui.gui.kit.theme import resolve_color
from tomogui.gui.kit.widgets import row
from tomogui.rendering.scene import COLOR_MAPS, DIVERGING, color_table

Extent = tuple[float, float, float, float]
"""Outer edges of the first column, last column, first row and last row."""

_SAMPLES_FOR_LEVELS = 200_000
_MARGINS = (2, 8, 8, 2)
_SHORTEST_AXIS = 90
_RING_SIDES, _RING_RADIUS = 6, 2.6
_NO_VALUE = "#55627f"


def auto_levels(image: Array, signed: bool = False) -> tuple[float, float]:
    """Return a range of values that a few hot pixels do not stretch."""
    sample = image.reshape(-1)[:: image.size // _SAMPLES_FOR_LEVELS | 1].astype(np.float32)
    sample = sample[np.isfinite(sample)]
    if signed:
        sample = np.abs(sample)
    low = float(sample.min()) if sample.size else 0.0
    above = sample[sample > low]
    high = float(np.percentile(above, 99.8)) if above.size else low + 1
    return (-high, high) if signed else (low, high)


@cache
def _color_map(name: str) -> Any:
    if name == "gray":  # The usual one, which needs no library.
        return pg.ColorMap(None, ("#000000", "#ffffff"))
    return pg.ColorMap(None, color_table(name)[::15].tolist())


class ImageView(AxesFigure):
    """An image `[row, column]`; by default in pixels, from the top left.

    `color_map` is `gray`, `diverging` (centred on zero), `inferno`, `viridis` and so on; the
    user may choose another. NaN is drawn as a slate blue, which is in no colour map.
    """

    clicked = Signal(float, float)
    """The left button was clicked at this x and y, in the axes' units."""
    levels_changed = Signal(float, float)
    """The user has dragged the colour bar."""

    def __init__(
        self,
        title: str,
        x_label: str = "column (px)",
        y_label: str = "row (px)",
        hint: str = "No image yet.",
        *,
        value_label: str = "counts",
        color_map: str = "gray",
        y_up: bool = False,
        color_bar: bool = True,
    ) -> None:
        super().__init__(title, x_label, y_label, hint)
        self.image: Array | None = None
        self.extent: Extent = (0, 1, 0, 1)
        self.item: Any = pg.ImageItem(autoDownsample=True)
        self._gaps = QGraphicsRectItem()
        self._gaps.setPen(Qt.PenStyle.NoPen)
        self._gaps.setBrush(QColor(_NO_VALUE))
        self.plot.addItem(self._gaps, ignoreBounds=True)
        self.plot.addItem(self.item)
        self._gaps.setZValue(-1)
        self.plot.setAspectLocked(True)
        self.plot.invertY(not y_up)
        self.plot.getViewBox().setDefaultPadding(0.01)
        self.bar: Any = pg.ColorBarItem(
            values=(0, 1), width=10, colorMapMenu=False, pen="#808080", hoverPen="#3b78ea"
        )
        self.bar.setImageItem(self.item, insert_in=self.plot if color_bar else None)
        self.bar.axis.setWidth(None)
        self.bar.sigLevelsChanged.connect(self._bar_dragged)
        self._has_user_levels = False
        self._overlays: dict[str, Any] = {}
        self._marks: dict[str, tuple[Array, str, str]] = {}
        self.arrow_key: tuple[float, str] | None = None
        """For a saved figure: a reference arrow's length along x, and what that stands for."""
        self._partners: list[ImageView] = []
        self.plot.vb.sigRangeChangedManually.connect(self._lead)
        self._levels = (0.0, 1.0)
        self._slack = (0.0, 0.0)
        self._hug = QTimer(self, singleShot=True, interval=0)
        self._hug.timeout.connect(self._hug_image)
        self.plot.vb.sigResized.connect(lambda: self._hug.start())
        self.plot.vb.sigRangeChangedManually.connect(lambda: self._hug.start())
        self.profile = LineProfile(self)
        self.colors = ColorMenu(COLOR_MAPS)
        self.colors.map_chosen.connect(self._show_color_map)
        self.colors.range_typed.connect(self._take_range)
        self.tools.addLayout(row(self.profile.button, self.colors, spacing=2))
        self._show_tools(False)
        self.set_color_map(color_map, value_label)
        self.view.scene().sigMouseClicked.connect(self._mouse_clicked)
        self.view.scene().sigMouseMoved.connect(self._mouse_moved)
        self._restyle()

    def set_color_map(self, name: str, value_label: str) -> None:
        """Change the colours, and what the bar is labelled."""
        self._is_signed = name == "diverging"
        self._has_user_levels = False
        self.unit = value_label
        self.colors.set_map(DIVERGING if self._is_signed else name)
        self._show_color_map()
        label_axis(self.bar.axis, value_label)

    def set_image(
        self,
        image: Array | None,
        extent: Extent | None = None,
        levels: tuple[float, float] | None = None,
    ) -> None:
        """Show an image, or the hint. The zoom stays while the extent does.

        Levels that the user has dragged stay until the fit button is pressed.
        """
        was_empty, self.image = self.image is None, image
        self.show_hint(self.empty_hint if image is None else "")
        self._show_tools(image is not None)
        if image is None:
            self.item.clear()
            self._has_user_levels = False
            return
        rows, columns = image.shape
        before, self.extent = self.extent, extent or (-0.5, columns - 0.5, -0.5, rows - 0.5)
        left, right, first, last = self.extent
        self._levels = levels or auto_levels(image, self._is_signed)
        self.item.setImage(image, autoLevels=False)
        self.item.setRect(QRectF(left, first, right - left, last - first))
        self.set_levels(self.bar.levels() if self._has_user_levels else self._levels)
        self._gaps.setRect(QRectF(left, first, right - left, last - first).normalized())
        self._gaps.setVisible(image.dtype.kind == "f" and bool(np.isnan(image.min())))
        if was_empty or before != self.extent:
            self.plot.enableAutoRange()
            self._hug.start()
        self.profile.set_image(image, self.extent, self.unit)

    def set_levels(self, levels: tuple[float, float]) -> None:
        """Set the values at the two ends of the colour bar."""
        low, high = float(levels[0]), float(levels[1])
        high = high if high > low else low + 1
        self.bar.rounding = (high - low) / 500
        self.bar.setLevels((low, high))
        self.colors.set_range(low, high)

    def set_points(
        self, name: str, points: ArrayLike, color: int | str = "#ffb020", symbol: str = "o"
    ) -> None:
        """Mark (N, 2) positions with `o`, `+`, `x` or `s`, replacing the overlay of this name."""
        xy = np.asarray(points, float).reshape(-1, 2)
        xy = xy[np.isfinite(xy).all(axis=1)]
        pen = pg.mkPen(resolve_color(color), width=1.2)
        self._overlay(name, pg.ScatterPlotItem(pos=xy, pen=pen, brush=None, symbol=symbol, size=9))
        self._marks[name] = xy, resolve_color(color), symbol

    def set_lines(self, name: str, segments: ArrayLike, color: int | str = "#ffb020") -> None:
        """Draw (N, 2, 2) segments, replacing the overlay of this name."""
        ends = np.asarray(segments, float).reshape(-1, 2, 2)
        ends = ends[np.isfinite(ends).all(axis=(1, 2))].reshape(-1, 2)
        is_few = len(ends) < 2000  # Wide lines are slow to paint.
        pen = pg.mkPen(resolve_color(color), width=1.5 if is_few else 1)
        self._overlay(name, pg.PlotCurveItem(*ends.T, pen=pen, connect="pairs", antialias=is_few))
        self._marks[name] = ends, resolve_color(color), ""

    def set_dots(self, name: str, points: ArrayLike, color: str = "#ffb020") -> None:
        """Ring many (N, 2) positions, in a way that paints quickly. Rings grow with the zoom."""
        angles = np.linspace(0, 2 * np.pi, _RING_SIDES + 1)
        ring = _RING_RADIUS * np.c_[np.cos(angles), np.sin(angles)]
        rings = np.asarray(points, float).reshape(-1, 1, 2) + ring
        self.set_lines(name, np.stack([rings[:, :-1], rings[:, 1:]], axis=2), color)

    def remove(self, name: str) -> None:
        """Remove an overlay, if it is there."""
        self._marks.pop(name, None)
        if name in self._overlays:
            self.plot.removeItem(self._overlays.pop(name))

    def follow(self, leader: "ImageView") -> None:
        """Pan and zoom together with another view of the same extent, whatever its size."""
        for source, target in ((self, leader), (leader, self)):
            source._partners.append(target)

    def position_of(self, x: float, y: float) -> QPointF:
        """Return where a point in the axes' units is in `view.viewport()`."""
        return QPointF(self.view.mapFromScene(self.plot.vb.mapViewToScene(QPointF(x, y))))

    def value_at(self, x: float, y: float) -> float | None:
        """Return the image's value at a point in the axes' units, or None outside it."""
        left, right, first, last = self.extent
        across, down = (x - left) / (right - left), (y - first) / (last - first)
        if self.image is None or not (0 <= across < 1 and 0 <= down < 1):
            return None
        return float(self.image[int(down * len(self.image)), int(across * self.image.shape[1])])

    def fit(self) -> None:
        for each in {self, *self._group()}:
            each.plot.enableAutoRange()
            each._hug.start()
        if self._has_user_levels:
            self._take_range(None)

    def leaveEvent(self, event: QEvent) -> None:
        self.readout.clear()

    def _show_tools(self, has_image: bool) -> None:
        self.colors.setVisible(has_image)
        self.profile.offer(has_image)

    def _show_color_map(self) -> None:
        self.bar.setColorMap(_color_map(self.colors.color_map))

    def _take_range(self, ends: tuple[float, float] | None) -> None:
        self._has_user_levels = ends is not None
        self.set_levels(ends or self._levels)
        self.levels_changed.emit(*self.bar.levels())

    def _hug_image(self) -> None:
        """Draw the axes in to the image's edges while all of it shows; zoomed, it gets all room."""
        box, (left, right, first, last) = self.plot.vb, self.extent
        width, height = box.width() + self._slack[0], box.height() + self._slack[1]
        aspect, slack = abs((right - left) / (last - first)), (0.0, 0.0)
        if all(box.autoRangeEnabled()) and min(width, height) > 0:
            wide = min(max(height * aspect, _SHORTEST_AXIS), width)
            slack = width - wide, height - min(max(width / aspect, _SHORTEST_AXIS), height)
        if max(abs(slack[0] - self._slack[0]), abs(slack[1] - self._slack[1])) > 2:
            self._slack = slack
            self.plot.layout.setContentsMargins(*np.add(_MARGINS, np.tile(slack, 2) / 2).tolist())

    def _group(self) -> set["ImageView"]:
        return {*self._partners, *(far for near in self._partners for far in near._partners)}

    def _lead(self) -> None:
        for other in self._group() - {self}:
            other.plot.vb.setRange(self.plot.vb.targetRect(), padding=0)
            other._hug.start()

    def _overlay(self, name: str, item: Any) -> None:
        self.remove(name)
        self._overlays[name] = item
        self.plot.addItem(item, ignoreBounds=True)

    def _bar_dragged(self) -> None:
        self._has_user_levels = True
        self.colors.set_range(*self.bar.levels())
        self.levels_changed.emit(*self.bar.levels())

    def _mouse_clicked(self, event: Any) -> None:
        is_inside = self.plot.vb.sceneBoundingRect().contains(event.scenePos())
        if event.button() == Qt.MouseButton.LeftButton and is_inside:
            point = self.plot.vb.mapSceneToView(event.scenePos())
            self.clicked.emit(point.x(), point.y())

    def _mouse_moved(self, position: QPointF) -> None:
        point = self.plot.vb.mapSceneToView(position)
        value = self.value_at(point.x(), point.y())
        where = f"({point.x():.4g}, {point.y():.4g}) {unit_in(self.x_label)}".strip()
        text = (
            "no value" if value is None or np.isnan(value) else f"{value:.4g} {self.unit}".strip()
        )
        self.readout.setText("" if value is None else f"{text} at {where}")

    def _restyle(self) -> None:
        super()._restyle()
        style_axis(self.bar.axis)

    def _journal_writer(self) -> Callable[[Path, FigureSize], None] | None:
        if self.image is None:
            return None
        spans = zip(self.plot.vb.viewRange(), np.sort(np.reshape(self.extent, (2, 2))), strict=True)
        (left, right), (low, high) = (np.clip(shown, *whole) for shown, whole in spans)
        if left == right or low == high:  # The image has been dragged out of sight.
            left, right, low, high = self.extent
        chart = ImageChart(
            self.title.text(),
            self.x_label,
            self.y_label,
            self.image,
            self.extent,
            ((left, right), (high, low) if self.plot.vb.yInverted() else (low, high)),
            color_table(self.colors.color_map),
            self.bar.levels(),
            self.unit,
            list(self._marks.values()),
            self.arrow_key,
        )
        return lambda path, size: save_journal_image(chart, path, size)

    def _table_writer(self) -> Callable[[Path], None]:
        image = np.zeros((0, 0)) if self.image is None else self.image
        left, right, first, last = self.extent
        xs = left + (np.arange(image.shape[1]) + 0.5) * (right - left) / image.shape[1]
        ys = first + (np.arange(len(image)) + 0.5) * (last - first) / len(image)
        header: list[Any] = [f"{self.y_label} \\ {self.x_label}", *xs.round(9)]
        rows = ([y, *line] for y, line in zip(ys.round(9), image, strict=True))
        return lambda path: write_table(path, header, rows)
