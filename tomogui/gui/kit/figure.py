"""The frame that every plot shares: a title, a hint while it is empty, and export."""

import html
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyqtgraph as pg
from PySide6.QtCore import QPoint, QRect, QRectF, Qt
from PySide6.QtGui import QColor, QImage, QPainter
from PySide6.QtSvg import QSvgGenerator
from PySide6.QtWidgets import QFrame, QMenu, QWidget, QWidgetAction

from tomogui.core.errors import TomoguiError
from tomogui.formats.atomic import atomic_path
from tomogui.formats.journal_figures import FigureSize
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.figure_size import FigureSizeForm, figure_size
from tomogui.gui.kit.maximise import Maximiser
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.theme import colors, theme
from tomogui.gui.kit.widgets import (
    ElidedLabel,
    Hinted,
    PassingNotice,
    column,
    holder,
    row,
    set_tip,
    tool_button,
)

pg.setConfigOptions(imageAxisOrder="row-major", antialias=False)

_PNG_SCALE = 2


class Figure(QFrame):
    """A card around a picture. `tools` takes widgets beside the title, and `below` under it."""

    filters = "PNG picture (*.png);;SVG drawing (*.svg);;CSV table (*.csv)"

    def __init__(self, drawing: QWidget, title: str, hint: str) -> None:
        super().__init__()
        self.setObjectName("card")
        self.drawing = drawing
        self.empty_hint = hint
        self.title = ElidedLabel(role="heading")
        self.title.setMinimumHeight(self.fontMetrics().height() + 10)
        self.readout = ElidedLabel(role="muted")
        self.readout.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.tools = row()
        self.fit_button = tool_button("fit", "Show everything", self.fit)
        self.export_button = tool_button("export", "Export the figure", self._ask_export)
        self.notice = PassingNotice()
        self._body = Hinted(drawing)
        self._export = Task(self)
        self._export.failed.connect(self.notice.say)
        self.maximiser = Maximiser(self)
        self.below = column(spacing=2)
        buttons = row(self.fit_button, self.export_button, self.maximiser.button, spacing=2)
        head = row(self.title, self.readout, self.tools, buttons, grow=[self.readout])
        head.setContentsMargins(4, 0, 0, 0)
        layout = column(head, self.notice, self._body, self.below, spacing=2, margin=6)
        layout.setStretch(2, 1)
        self.setLayout(layout)
        self.setMinimumSize(150, 130)
        self.set_title(title)
        self.show_hint(hint)
        theme().changed.connect(self._restyle)

    @property
    def is_empty(self) -> bool:
        """Whether a hint stands in place of the picture."""
        return bool(self._body.hint.text())

    def set_title(self, title: str) -> None:
        """Name the figure."""
        self.title.setText(title)
        set_tip(self.title, title)

    def show_hint(self, hint: object) -> None:
        """Show a hint or an error in place of the picture, until there is something to draw."""
        self._body.show_hint(hint)
        self.readout.clear()
        self.fit_button.setVisible(not hint)
        self.export_button.setVisible(not hint)

    def fit(self) -> None:
        """Undo panning and zooming."""
        raise NotImplementedError

    def export(self, path: Path) -> None:
        """Write the picture as `.png`, `.svg` or, if it has axes, `.pdf`; or its numbers."""
        suffix = path.suffix.lower()
        if suffix in (".pdf", ".svg") and (draw := self._journal_writer()):
            size = figure_size()
            self._export.start(lambda: draw(path, size))
        elif suffix == ".csv":
            write = self._table_writer()
            self._export.start(lambda: write(path))
        elif suffix in (".png", ".svg"):
            with atomic_path(path) as temporary:
                temporary.touch()
                if not (self._write_png if suffix == ".png" else self._write_svg)(temporary):
                    raise OSError("the picture could not be stored")
        else:
            raise TomoguiError(f"{path.name}: unknown type. End the name in .png, .svg or .csv.")

    def picture(self, scale: int = 1) -> QImage:
        """Return what is on show, under its title."""
        picture = QImage(self._sheet().size() * scale, QImage.Format.Format_RGB32)
        picture.setDevicePixelRatio(scale)
        with QPainter(picture) as painter:
            self._paint(painter)
        return picture

    def _table_writer(self) -> Callable[[Path], None]:
        """Return a function that writes the numbers now shown, from any thread."""
        raise NotImplementedError

    def _journal_writer(self) -> Callable[[Path, FigureSize], None] | None:
        """Return a function that draws what is now shown anew, from any thread, if there is one."""
        return None

    def _restyle(self) -> None:
        self.drawing.update()

    def _sheet(self) -> QRect:
        return self.drawing.rect().adjusted(0, 0, 0, 2 * self.fontMetrics().height())

    def _paint(self, painter: QPainter) -> None:
        sheet, area, font = self._sheet(), self.drawing.rect(), self.font()
        top = sheet.height() - area.height()
        painter.fillRect(sheet, QColor(colors().surface))
        painter.save()
        painter.translate(0, top)
        if isinstance(self.drawing, pg.GraphicsView):
            painter.setRenderHints(self.drawing.renderHints())
            self.drawing.render(painter, QRectF(area), area)
        else:
            self.drawing.render(painter, QPoint())
        painter.restore()
        font.setBold(True)
        painter.setFont(font)
        painter.setPen(QColor(colors().text))
        painter.drawText(
            QRect(0, 0, area.width(), top), Qt.AlignmentFlag.AlignCenter, self.title.text()
        )

    def _write_png(self, path: Path) -> bool:
        return self.picture(_PNG_SCALE).save(str(path), "PNG")  # type: ignore[call-overload, no-any-return]

    def _write_svg(self, path: Path) -> bool:
        vectors = QSvgGenerator(QSvgGenerator.SvgVersion.Svg11)
        vectors.setFileName(str(path))
        vectors.setSize(self._sheet().size())
        vectors.setViewBox(self._sheet())
        vectors.setResolution(self.logicalDpiX())
        with QPainter(vectors) as painter:
            self._paint(painter)
            return painter.isActive()

    def _ask_export(self) -> None:
        self.notice.clear()
        if path := dialogs.save_file(self, "Export the figure", self.filters, "figure"):
            try:
                self.export(path)
            except TomoguiError as error:
                self.notice.say(error)


class AxesFigure(Figure):
    """A figure with two axes. `plot` is its pyqtgraph PlotItem, for items of your own."""

    filters = f"PDF figure (*.pdf);;{Figure.filters}"

    def __init__(self, title: str, x_label: str, y_label: str, hint: str) -> None:
        self.view: Any = pg.PlotWidget(enableMenu=False)
        self.view.setFrameShape(QFrame.Shape.NoFrame)
        super().__init__(self.view, title, hint)
        self.plot: Any = self.view.getPlotItem()
        self.plot.hideButtons()
        self.plot.layout.setContentsMargins(2, 8, 8, 2)
        self.set_labels(x_label, y_label)
        set_tip(self.export_button, "Export the figure. Right-click for its size on the page.")
        self.export_button.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        self.export_button.customContextMenuRequested.connect(self._offer_size)
        AxesFigure._restyle(self)

    def set_labels(self, x_label: str, y_label: str) -> None:
        """Name the axes, with their units."""
        self.x_label, self.y_label = x_label, y_label
        for side, text in (("bottom", x_label), ("left", y_label)):
            label_axis(self.plot.getAxis(side), text)

    def fit(self) -> None:
        self.plot.enableAutoRange()

    def _offer_size(self, position: QPoint) -> None:
        menu = QMenu(self)
        action = QWidgetAction(menu)
        action.setDefaultWidget(holder(column(FigureSizeForm(), margin=8)))
        menu.addAction(action)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        menu.popup(self.export_button.mapToGlobal(position))

    def _restyle(self) -> None:
        self.view.setBackground(colors().surface)
        for side in ("bottom", "left"):
            style_axis(self.plot.getAxis(side))


def label_axis(axis: Any, text: str) -> None:
    """Give a pyqtgraph axis a label of plain text, which never rescales its numbers."""
    if axis.autoSIPrefix:
        axis.enableAutoSIPrefix(False)
    if axis.labelText != html.escape(text):
        axis.setLabel(html.escape(text))


def style_axis(axis: Any) -> None:
    """Colour a pyqtgraph axis for the theme."""
    axis.setPen(colors().outline)
    axis.setTickPen(colors().faint)
    axis.setTextPen(colors().muted)
    axis.setStyle(maxTickLevel=1)
