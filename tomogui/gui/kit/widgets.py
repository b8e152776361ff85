"""Small widgets and layouts. Text in them is always plain, never markup."""

import html
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeVar

from PySide6.QtCore import QSignalBlocker, QSize, Qt
from PySide6.QtGui import QPainter, QPaintEvent, QResizeEvent, QWheelEvent
from PySide6.QtWidgets import (
    QBoxLayout,
    QComboBox,
    QFrame,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QSizePolicy,
    QStackedWidget,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from tomogui.gui.kit.icons import icon

Role = Literal["", "hero", "title", "heading", "muted", "error"]
Level = Literal["info", "success", "warning", "error"]
Part = QWidget | QLayout | str | None
"""A string becomes a label, and None is stretch."""
Parts = Sequence[Part]
Box = TypeVar("Box", bound=QBoxLayout)


def set_tip(widget: QWidget, text: str) -> None:
    """Give a widget a tool tip of plain, wrapped text."""
    widget.setToolTip(f"<p>{html.escape(text)}</p>".replace("\n", "<br>") if text else "")


def restyle(widget: QWidget, name: str, value: object) -> None:
    """Set a property that the style sheet selects on."""
    if widget.property(name) != value:
        widget.setProperty(name, value)
        widget.style().unpolish(widget)
        widget.style().polish(widget)


class Label(QLabel):
    """A label of plain text."""

    def __init__(self, text: str = "", role: Role = "", wrap: bool = False) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setText(text)
        self.setProperty("role", role)
        self.setWordWrap(wrap)
        if wrap:  # Otherwise one long path would widen the whole column.
            self.setMinimumWidth(40)


class ElidedLabel(Label):
    """One line that gives way when there is no room, instead of widening its parent."""

    def minimumSizeHint(self) -> QSize:
        return QSize(0, super().minimumSizeHint().height())

    def paintEvent(self, event: QPaintEvent) -> None:
        area = self.contentsRect()
        text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, area.width())
        with QPainter(self) as painter:
            painter.drawText(area, self.alignment(), text)


class Notice(Label):
    """A coloured message, hidden while it has no text."""

    def __init__(self) -> None:
        super().__init__(wrap=True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)
        self.setProperty("notice", "info")
        self.hide()

    def say(self, message: object, level: Level = "error") -> None:
        """Show a message or an error; None or an empty text hides the notice."""
        self.setText(str(message or ""))
        set_tip(self, self.text())
        restyle(self, "notice", level)
        self.setVisible(bool(self.text()))

    def clear(self) -> None:
        self.say(None)


class PassingNotice(Notice):
    """A message about one action, which its button or another project takes away."""

    def __init__(self) -> None:
        super().__init__()
        self.dismiss = tool_button("close", "Close this message", self.clear)
        self.dismiss.setParent(self)
        self.setStyleSheet(f"QLabel {{ padding-right: {self.dismiss.sizeHint().width()}px; }}")

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        self.dismiss.move(self.width() - self.dismiss.sizeHint().width(), 0)


class Choice(QComboBox):
    """A drop-down list that does not change while the page scrolls past it."""

    def __init__(self, items: Iterable[str] = (), name: str = "") -> None:
        super().__init__()
        self.setAccessibleName(name)
        self.addItems(list(items))
        self.setMaxVisibleItems(20)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.setMinimumWidth(70)

    def offer(self, items: Mapping[Any, str]) -> None:
        """List texts by their data, without a signal. The choice stays if it is still there."""
        listed = [(self.itemData(index), self.itemText(index)) for index in range(self.count())]
        if list(items.items()) != listed:
            chosen = self.currentData()
            with QSignalBlocker(self):
                self.clear()
                for data, text in items.items():
                    self.addItem(text, data)
                self.setCurrentIndex(max(self.findData(chosen), 0))

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()


def button(
    text: str,
    on_click: Callable[[], object] | None = None,
    *,
    primary: bool = False,
    symbol: str = "",
    tip: str = "",
) -> QPushButton:
    """Return a push button; `symbol` names one of the icons."""
    made = QPushButton(text.replace("&", "&&"))
    made.setProperty("primary", primary)
    if symbol:
        made.setIcon(icon(symbol, "#ffffff") if primary else icon(symbol))
    if on_click:
        made.clicked.connect(lambda: on_click())
    set_tip(made, tip)
    return made


def tool_button(symbol: str, tip: str, on_click: Callable[[], object] | None = None) -> QToolButton:
    """Return a small button that shows only an icon."""
    made = QToolButton()
    made.setIcon(icon(symbol))
    made.setAccessibleName(tip)
    made.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    if on_click:
        made.clicked.connect(lambda: on_click())
    set_tip(made, tip)
    return made


def row(*parts: Part, spacing: int = 6, margin: int = 0, grow: Parts = ()) -> QHBoxLayout:
    """Lay parts out from left to right. Those in `grow` share the spare room."""
    return _filled(QHBoxLayout(), parts, spacing, margin, grow)


def column(*parts: Part, spacing: int = 8, margin: int = 0, grow: Parts = ()) -> QVBoxLayout:
    """Lay parts out from top to bottom. Those in `grow` share the spare room."""
    return _filled(QVBoxLayout(), parts, spacing, margin, grow)


def _filled(layout: Box, parts: Parts, spacing: int, margin: int, grow: Parts) -> Box:
    layout.setSpacing(spacing)
    layout.setContentsMargins(margin, margin, margin, margin)
    for part in parts:
        if part is None:
            layout.addStretch(1)
        elif isinstance(part, QLayout):
            layout.addLayout(part, part in grow)
        else:
            layout.addWidget(Label(part) if isinstance(part, str) else part, part in grow)
    return layout


def holder(layout: QLayout, name: str = "") -> QFrame:
    """Return a widget that holds a layout; named `card`, it has a ground and a border."""
    frame = QFrame()
    frame.setObjectName(name)
    frame.setLayout(layout)
    return frame


def section(title: str, *parts: Part) -> QFrame:
    """Return parts under a heading."""
    return holder(column(Label(title, "heading"), *parts))


class Fold(QWidget):
    """Content that is hidden until its title is clicked."""

    def __init__(self, title: str, content: QWidget) -> None:
        super().__init__()
        self.toggle = QToolButton()
        self.toggle.setText(title)
        self.toggle.setProperty("fold", True)
        self.toggle.setCheckable(True)
        self.toggle.setIconSize(QSize(12, 12))
        self.toggle.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.toggle.toggled.connect(self._unfold)
        self._content = content
        self.setLayout(column(self.toggle, content, spacing=4))
        self._unfold(False)

    def _unfold(self, is_open: bool) -> None:
        self.toggle.setIcon(icon("down" if is_open else "right"))
        self._content.setVisible(is_open)


class Tiles(QGridLayout):
    """Views in rows of equal cells."""

    def __init__(self) -> None:
        super().__init__()
        self.setContentsMargins(0, 0, 0, 0)

    def arrange(self, views: Sequence[QWidget], count: int, most_columns: int = 8) -> None:
        """Show the first `count` views, as nearly in a square as may be, and hide the others."""
        if count == self.count():
            return
        columns = min(math.ceil(math.sqrt(count)), most_columns)
        for index, view in enumerate(views):
            view.hide()  # Which also ends its being maximised.
            self.removeWidget(view)
            if index < count:
                self.addWidget(view, *divmod(index, columns))
                view.show()
            self.setColumnStretch(index, index < columns)
            self.setRowStretch(index, index * columns < count)


class Hinted(QStackedWidget):
    """Content, or a hint in its place that says how to fill it."""

    def __init__(self, content: QWidget, hint: str = "") -> None:
        super().__init__()
        self.hint = Label(role="muted", wrap=True)
        self.hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.hint.setMargin(16)
        self.addWidget(content)
        self.addWidget(self.hint)
        self.show_hint(hint)

    def hasHeightForWidth(self) -> bool:
        return False

    def show_hint(self, hint: object) -> None:
        """Show a hint or an error; None or an empty text brings the content back."""
        self.hint.setText(str(hint or ""))
        self.setCurrentIndex(1 if hint else 0)
