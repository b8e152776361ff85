"""Three slices at one scale, with millimetre axes, a crosshair and a colour bar.

They are painted directly: one widget repaints in a fraction of the time of three linked plots,
which leaves the processor to the solver.
"""

import numpy as np
from PySide6.QtCore import QEvent, QLineF, QPointF, QRectF, Qt, Signal
from PySide6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QPen, QWheelEvent
from PySide6.QtWidgets import QWidget

from tomogui.core.arrays import Array, Doubles
from tomogui.gui.kit.painting import (
    BAR_WIDTH,
    TICK,
    color_table,
    colored,
    paint_bottom_axis,
    paint_color_bar,
    paint_side_axis,
)
from tomogui.gui.kit.theme import colors
from tomogui.gui.reconstruct.planes import PANELS, Planes, pooled
from tomogui.gui.reconstruct.viewpoint import SlicePosition

_GAP = 8
_CROSSHAIR = QColor(110, 220, 255, 150)
_CROSSHAIR_OPENING = 6


class SliceArea(QWidget):
    """Click or drag to move the crosshair, scroll to zoom, right-drag to shift."""

    hovered = Signal(str)

    def __init__(self, viewpoint: SlicePosition) -> None:
        super().__init__()
        self.viewpoint = viewpoint
        self.planes: Planes | None = None
        self._pictures: dict[int, QImage] = {}
        self._pictures_for = (0, 0.0)
        self._colors = color_table("inferno")
        self._held: tuple[int, Doubles] | None = None
        self.setMouseTracking(True)
        self.setCursor(Qt.CursorShape.CrossCursor)
        viewpoint.changed.connect(self.update)

    def set_planes(self, planes: Planes | None) -> None:
        """Show other planes."""
        self.planes, self._pictures = planes, {}
        self.update()

    def panels(self) -> dict[int, QRectF]:
        """Return where each plane is drawn, by the axis that it cuts.

        The third stands beneath the first or ends the row, whichever makes them larger.
        """
        line, digit = self.fontMetrics().height(), self.fontMetrics().horizontalAdvance("0")
        left, right = line + 4.5 * digit, _GAP + BAR_WIDTH + line + 4.5 * digit
        room = QRectF(self.rect()).adjusted(left, line / 2, -right, -2 * line - TICK)
        x, y, z = self.viewpoint.span
        folded = min((room.width() - _GAP) / (x + z), (room.height() - _GAP) / (y + z))
        in_a_row = min((room.width() - 3 * _GAP - left) / (2 * x + z), room.height() / max(y, z))
        x, y, z = self.viewpoint.span * max(folded, in_a_row, 1e-9)
        if in_a_row > folded:
            start = room.center().x() - (2 * x + z + 3 * _GAP + left) / 2
            floor = room.center().y() + max(y, z) / 2
            return {
                2: QRectF(start, floor - y, x, y),
                0: QRectF(start + x + 2 * _GAP, floor - y, z, y),
                1: QRectF(start + x + z + 3 * _GAP + left, floor - z, x, z),
            }
        first = room.center() - QPointF(x + z + _GAP, y + z + _GAP) / 2
        front = QRectF(first.x(), first.y(), x, y)
        return {
            2: front,
            0: QRectF(front.right() + _GAP, front.top(), z, y),
            1: QRectF(front.left(), front.bottom() + _GAP, x, z),
        }

    def position_of(self, axis: int, point: Array) -> QPointF:
        """Return where a point in mm is drawn in the panel that cuts `axis`."""
        area, (across, up) = self.panels()[axis], PANELS[axis]
        share = (point - self.viewpoint.centre) / self.viewpoint.span
        return area.center() + QPointF(share[across] * area.width(), -share[up] * area.height())

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(colors().surface))
            if self.planes is None:
                return
            panels = self.panels()
            for axis, area in panels.items():
                self._paint_panel(painter, self.planes, axis, area)
            painter.setPen(QColor(colors().muted))
            low = self.viewpoint.centre - self.viewpoint.span / 2
            ends = np.transpose([low, low + self.viewpoint.span])
            is_folded = panels[1].top() > panels[2].bottom()
            for area, axis in ((panels[2], 0), (panels[1], 0), (panels[0], 2))[is_folded:]:
                paint_bottom_axis(painter, area, ends[axis], f"{'xyz'[axis]} (mm)")
            for area, axis in ((panels[2], 1), (panels[1], 2)):
                paint_side_axis(painter, area, ends[axis], f"{'xyz'[axis]} (mm)", -1)
            whole = panels[0].united(panels[1])
            bar = QRectF(whole.right() + _GAP, whole.top(), BAR_WIDTH, whole.height())
            top = self.planes.top / self.viewpoint.brightness
            paint_color_bar(painter, bar, self._colors, (0, top), "intensity per voxel")

    def mousePressEvent(self, event: QMouseEvent) -> None:
        axis = self._axis_at(event.position())
        self._held = None if axis is None else (axis, self._point_at(axis, event.position()))
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self._held and event.buttons():
            axis, grabbed = self._held
            point = self._point_at(axis, event.position())
            if event.buttons() & Qt.MouseButton.LeftButton:
                self.viewpoint.move_to(point)
            else:
                self.viewpoint.look_at(self.viewpoint.centre + grabbed - point)
        self.hovered.emit(self._readout(event.position()))

    def wheelEvent(self, event: QWheelEvent) -> None:
        if (axis := self._axis_at(event.position())) is not None:
            point = self._point_at(axis, event.position())
            self.viewpoint.zoom_about(point, 1.002 ** event.angleDelta().y())

    def leaveEvent(self, event: QEvent) -> None:
        self.hovered.emit("")

    def _axis_at(self, position: QPointF) -> int | None:
        return next((axis for axis, area in self.panels().items() if area.contains(position)), None)

    def _point_at(self, axis: int, position: QPointF) -> Doubles:
        area, (across, up), view = self.panels()[axis], PANELS[axis], self.viewpoint
        offset, point = position - area.center(), view.crosshair
        point[across] = view.centre[across] + offset.x() / area.width() * view.span[across]
        point[up] = view.centre[up] - offset.y() / area.height() * view.span[up]
        return point

    def _readout(self, position: QPointF) -> str:
        axis = self._axis_at(position)
        if axis is None or self.planes is None:
            return ""
        point, (across, up) = self._point_at(axis, position), PANELS[axis]
        voxel, image = np.rint(self.planes.grid.to_voxels(point)), self.planes.images[axis]
        row, column = int(voxel[up]), int(voxel[across])
        if not (0 <= row < image.shape[0] and 0 <= column < image.shape[1]):
            return ""
        return f"{image[row, column]:.3g} at ({', '.join(f'{mm:.4g}' for mm in point)}) mm"

    def _paint_panel(self, painter: QPainter, planes: Planes, axis: int, area: QRectF) -> None:
        grid, (across, up) = planes.grid, PANELS[axis]
        voxels_in_sight = self.viewpoint.span[across] / grid.voxel
        per_pixel = voxels_in_sight / max(area.width() * self.devicePixelRatioF(), 1)
        wanted = (
            int(np.ceil(per_pixel)) if per_pixel > 2 else 1,
            planes.top / self.viewpoint.brightness,
        )
        if wanted != self._pictures_for:
            self._pictures, self._pictures_for = {}, wanted
        if axis not in self._pictures:
            shares = pooled(planes.images[axis], wanted[0])[::-1] / wanted[1]
            self._pictures[axis] = colored(shares, self._colors)
        picture, far = self._pictures[axis], grid.low
        far[[across, up]] += np.array([picture.width(), picture.height()]) * wanted[0] * grid.voxel
        target = QRectF(self.position_of(axis, grid.low), self.position_of(axis, far)).normalized()
        painter.save()
        painter.setClipRect(area)
        painter.fillRect(area, QColor(colors().hover))
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, bool(0.4 < per_pixel <= 2))
        painter.drawImage(target, picture)
        painter.setPen(QPen(_CROSSHAIR, 1))
        centre = self.position_of(axis, self.viewpoint.crosshair)
        for arm in (QPointF(1, 0), QPointF(-1, 0), QPointF(0, 1), QPointF(0, -1)):
            reach = self.width() + self.height()
            painter.drawLine(QLineF(centre + arm * _CROSSHAIR_OPENING, centre + arm * reach))
        painter.restore()
