"""Colours, axes and colour bars for widgets that paint themselves."""

import math
from functools import cache

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QLineF, QRectF, Qt
from PySide6.QtGui import QImage, QPainter

from tomogui.core.arrays import Array

TICK = 3
BAR_WIDTH = 9
_CENTRED = Qt.AlignmentFlag.AlignCenter


@cache
def color_table(name: str, start: float = 0, stop: float = 1) -> Array:
    """Return 256 opaque ARGB colours from a part of a colour map."""
    table = pg.colormap.get(name).getLookupTable(start, stop, 256).astype(np.uint32)
    return np.asarray(0xFF000000 | table[:, 0] << 16 | table[:, 1] << 8 | table[:, 2])


def colored(shares: Array, table: Array) -> QImage:
    """Return a picture of values from 0 to 1."""
    levels = np.fmin(np.fmax(shares * 255, 0), 255).astype(np.uint8)
    pixels = np.ascontiguousarray(table.take(levels))
    return QImage(pixels.data, pixels.shape[1], len(pixels), QImage.Format.Format_RGB32).copy()


def _ticks(ends: Array, room: float, pitch: float) -> list[tuple[float, str]]:
    """Return round values at least `pitch` pixels apart: their share of the axis, and text."""
    low, high = ends
    least = (high - low) * min(pitch / max(room, 1), 1)
    decade = 10 ** math.floor(math.log10(least))
    step = next(decade * digit for digit in (1, 2, 5, 10) if decade * digit >= least)
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [((n * step - low) / (high - low), f"{n * step:.6g}") for n in counts]


def paint_bottom_axis(painter: QPainter, area: QRectF, ends: Array, label: str) -> None:
    """Paint an axis beneath an area."""
    line, bottom = painter.fontMetrics().height(), area.bottom()
    for share, text in _ticks(ends, area.width(), 2.2 * line):
        x = area.left() + share * area.width()
        painter.drawLine(QLineF(x, bottom, x, bottom + TICK))
        painter.drawText(QRectF(x - 50, bottom + TICK, 100, line), _CENTRED, text)
    beneath = QRectF(area.center().x() - 50, bottom + TICK + line, 100, line)
    painter.drawText(beneath, _CENTRED, label)


def paint_side_axis(painter: QPainter, area: QRectF, ends: Array, label: str, side: int) -> None:
    """Paint an axis on the left (`side` −1) or on the right (+1) of an area."""
    metrics = painter.fontMetrics()
    line, edge = metrics.height(), area.right() if side > 0 else area.left()
    widest = 2 * metrics.horizontalAdvance("0")
    for share, text in _ticks(ends, area.height(), max(1.6 * line, area.height() / 12)):
        y, width = area.bottom() - share * area.height(), metrics.horizontalAdvance(text)
        painter.drawLine(QLineF(edge, y, edge - TICK, y))  # Before a number, it reads as a minus.
        middle = edge + side * (TICK + 2 + width / 2)
        painter.drawText(QRectF(middle - 50, y - line / 2, 100, line), _CENTRED, text)
        widest = max(widest, width)
    painter.save()
    offset = min(TICK + 4 + widest, 4.5 * metrics.horizontalAdvance("0")) + line / 2
    painter.translate(edge + side * offset, area.center().y())
    painter.rotate(-90)
    painter.drawText(QRectF(-100, -line / 2, 200, line), _CENTRED, label)
    painter.restore()


def paint_color_bar(
    painter: QPainter, area: QRectF, table: Array, ends: tuple[float, float], label: str
) -> None:
    """Fill an area with colours that rise upwards, and number them on its right."""
    painter.drawImage(area, colored(np.linspace(1, 0, 256)[:, None], table))
    paint_side_axis(painter, area, np.array(ends), label, 1)
