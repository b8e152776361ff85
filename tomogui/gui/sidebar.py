"""The list of steps and tools at the left of the window."""

from PySide6.QtCore import QRectF, QSize, Qt, Signal
from PySide6.QtGui import QColor, QFont, QPainter, QPaintEvent, QPen
from PySide6.QtWidgets import QAbstractButton, QFrame

from tomogui.gui.document import Document
from tomogui.gui.kit.icons import draw_icon
from tomogui.gui.kit.page import scrolling
from tomogui.gui.kit.theme import colors, resolve_color
from tomogui.gui.kit.widgets import Label, column, holder, set_tip
from tomogui.gui.pages import PAGES, PageEntry
from tomogui.gui.readiness import Readiness, readiness

_STATE_COLORS = {"done": "success", "error": "error", "running": "accent"}
_STATE_COLORS |= dict.fromkeys(("missing", "stale", "doubt"), "warning")
_MARKS = {"done": "check", "running": "play", "doubt": "warning", "stale": "warning"}
_WIDTH_CHARACTERS = 26


class StepButton(QAbstractButton):
    """A page's icon and title, over a line that says how ready it is."""

    def __init__(self, entry: PageEntry) -> None:
        super().__init__()
        self.entry = entry
        self.readiness: Readiness | None = None
        self.setText(entry.title)
        self.setCheckable(True)
        self.setAutoExclusive(True)
        self.setAttribute(Qt.WidgetAttribute.WA_Hover)
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setFixedHeight(self.fontMetrics().height() * (1 + entry.has_readiness) + 11)
        set_tip(self, entry.purpose)

    def sizeHint(self) -> QSize:
        return QSize(100, self.height())

    def set_readiness(self, state: Readiness) -> None:
        """Show how ready the step is."""
        self.readiness = state
        self.setAccessibleDescription(state.text)
        set_tip(self, f"{self.entry.purpose}\n{state.detail}".strip())
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            area = QRectF(self.rect()).adjusted(0.5, 0.5, -0.5, -0.5)
            if self.isChecked() or self.underMouse() or self.hasFocus():
                painter.setPen(QPen(QColor(colors().accent if self.hasFocus() else "#00000000")))
                painter.setBrush(QColor(colors().selected if self.isChecked() else colors().hover))
                painter.drawRoundedRect(area, 7, 7)
            middle = area.center().y()
            shade: int | str = 0 if self.isChecked() else "muted"
            draw_icon(painter, self.entry.icon, QRectF(9, middle - 10, 20, 20), shade)
            line = QRectF(38, 4.5, area.width() - 42, self.fontMetrics().height() + 1)
            font = self.font()
            font.setWeight(QFont.Weight.DemiBold if self.isChecked() else QFont.Weight.Normal)
            self._write(painter, line, self.text(), font, "text")
            if self.readiness:
                font = self.font()
                font.setPointSizeF(0.9 * font.pointSizeF())
                color = _STATE_COLORS.get(self.readiness.state, "muted")
                line.translate(0, line.height())
                if mark := _MARKS.get(self.readiness.state):
                    draw_icon(painter, mark, QRectF(37, line.center().y() - 6, 12, 12), color)
                    line.setLeft(52)
                self._write(painter, line, self.readiness.text, font, color)

    @staticmethod
    def _write(painter: QPainter, area: QRectF, text: str, font: QFont, color: str) -> None:
        painter.setFont(font)
        painter.setPen(QColor(resolve_color(color)))
        text = painter.fontMetrics().elidedText(
            text, Qt.TextElideMode.ElideRight, int(area.width())
        )
        painter.drawText(area, Qt.AlignmentFlag.AlignVCenter, text)


class Sidebar(QFrame):
    """One button for each page."""

    chosen = Signal(str)

    def __init__(self, document: Document) -> None:
        super().__init__()
        self.setObjectName("sidebar")
        self.setFixedWidth(_WIDTH_CHARACTERS * self.fontMetrics().horizontalAdvance("x"))
        self._document = document
        self.buttons = {key: StepButton(entry) for key, entry in PAGES.items()}
        layout, group = column(spacing=1, margin=8), ""
        for key, step in self.buttons.items():
            if step.entry.group != group:
                group = step.entry.group
                heading = Label(group, "muted")
                heading.setContentsMargins(10, 6, 0, 1)
                layout.addWidget(heading)
            step.clicked.connect(lambda _=False, key=key: self.chosen.emit(key))
            layout.addWidget(step)
        layout.addStretch()
        content = holder(layout)
        area = scrolling(content)
        content.setAutoFillBackground(False)
        area.viewport().setAutoFillBackground(False)
        self.setLayout(column(area))
        for signal in (document.status_changed, document.campaign.changed):
            signal.connect(self._show_readiness)
        self._show_readiness()

    def _show_readiness(self) -> None:
        for key, state in readiness(self._document).items():
            self.buttons[key].set_readiness(state)
