"""Editors of single values. Each has `value()`, `set_value()` and an `edited` signal."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from PySide6.QtCore import QEvent, QSignalBlocker, QSize, Qt, Signal
from PySide6.QtGui import QKeyEvent, QKeySequence
from PySide6.QtWidgets import QCheckBox, QLineEdit, QSizePolicy, QWidget

from tomogui.core.durations import parse_duration
from tomogui.core.errors import TomoguiError
from tomogui.core.numbers import parse_number
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.widgets import Choice, restyle, row, tool_button


def split_values(text: str) -> list[str]:
    """Split at spaces and semicolons; a comma within a word is a decimal mark."""
    return [word for word in re.split(r",?[\s;]+|,$", text.strip()) if word]


def format_value(value: Any) -> str:
    """Write a value as a field shows it."""
    if isinstance(value, list | tuple):
        return "  ".join(map(format_value, value))
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


class TextField(QLineEdit):
    """A line of text; empty is None. `edited` fires on Enter or on leaving it changed."""

    edited = Signal()

    def __init__(self, value: Any = None, placeholder: str = "") -> None:
        super().__init__()
        self.setPlaceholderText(placeholder)
        self.setMinimumWidth(36)
        self.set_value(value)
        self.editingFinished.connect(self.commit)

    def sizeHint(self) -> QSize:
        return QSize(84, super().sizeHint().height())

    def value(self) -> Any:
        """Return the value, or raise `TomoguiError` if the text is none."""
        if self.text() == format_value(self._given):
            return self._given  # Keeps the digits that are not shown.
        return self._parse(self.text()) if self.text().strip() else None

    def set_value(self, value: Any) -> None:
        """Show a value without firing `edited`."""
        self._given = value
        self._committed = format_value(value)
        if self.text() != self._committed:
            self.setText(self._committed)
            self.setCursorPosition(0)
        restyle(self, "invalid", False)

    def commit(self) -> None:
        """Fire `edited` if the text has changed."""
        if self.text() == self._committed:
            return
        self._committed = self.text()
        try:
            self.set_value(self.value())
        except TomoguiError:
            restyle(self, "invalid", True)
        self.edited.emit()

    def event(self, event: QEvent) -> bool:
        # Once the text is committed, Undo and Redo belong to the window and not to this line.
        if event.type() == QEvent.Type.ShortcutOverride and isinstance(event, QKeyEvent):
            keys = (QKeySequence.StandardKey.Undo, QKeySequence.StandardKey.Redo)
            if any(map(event.matches, keys)) and self.text() == self._committed:
                return False
        return super().event(event)

    def _parse(self, text: str) -> Any:
        return text


class NumberField(TextField):
    """A number with either decimal mark. Up and Down step a whole number."""

    def __init__(self, value: Any = None, placeholder: str = "", whole: bool = False) -> None:
        self._whole = whole
        super().__init__(value, placeholder)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        step = {Qt.Key.Key_Up.value: 1, Qt.Key.Key_Down.value: -1}.get(event.key())
        if step and self._whole and re.fullmatch(r"-?\d{1,18}", self.text()):
            self.setText(str(int(self.text()) + step))
            self.commit()
        else:
            super().keyPressEvent(event)

    def _parse(self, text: str) -> Any:
        return parse_number(text, self._whole)


class DurationField(TextField):
    """Seconds, also typed as `2 ms`, `0,002` or `500 Hz`."""

    def _parse(self, text: str) -> Any:
        try:
            return parse_duration(text)
        except TomoguiError as error:
            raise TomoguiError(error.finding.sentence) from None


class ListField(TextField):
    """Any number of values, apart by spaces or semicolons. `kind` is int, float or str."""

    def __init__(self, value: Any = None, placeholder: str = "", kind: type = float) -> None:
        self._kind = kind
        super().__init__(value, placeholder or "values, apart by spaces")

    def _parse(self, text: str) -> Any:
        words = split_values(text)
        return words if self._kind is str else [parse_number(w, self._kind is int) for w in words]


class TupleField(QWidget):
    """A fixed number of numbers, side by side; all empty is None."""

    edited = Signal()

    def __init__(self, wholes: Sequence[bool], placeholder: str = "") -> None:
        super().__init__()
        self.fields = [NumberField(None, placeholder, whole) for whole in wholes]
        self.setLayout(row(*self.fields, spacing=3))
        self.setFocusProxy(self.fields[0])
        for field in self.fields:
            field.edited.connect(self.edited)

    def value(self) -> Any:
        values = [field.value() for field in self.fields]
        if None in values and any(value is not None for value in values):
            raise TomoguiError(f"Fill in all {len(values)} numbers.")
        return None if None in values else values

    def set_value(self, value: Any) -> None:
        given = list(value) if isinstance(value, list | tuple) else []
        for index, field in enumerate(self.fields):
            field.set_value(given[index] if index < len(given) else None)


class FlagField(QCheckBox):
    """Yes or no."""

    edited = Signal()

    def __init__(self, text: str = "") -> None:
        super().__init__(text)
        self.clicked.connect(self.edited)

    def value(self) -> Any:
        return self.isChecked()

    def set_value(self, value: Any) -> None:
        self.setChecked(bool(value))


class ChoiceField(Choice):
    """One of a few values; None is shown as `auto`."""

    edited = Signal()

    def __init__(self, options: Sequence[Any]) -> None:
        names = {"None": "auto", "True": "yes", "False": "no"}
        super().__init__(names.get(str(option), str(option)) for option in options)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.setSizeAdjustPolicy(Choice.SizeAdjustPolicy.AdjustToContentsOnFirstShow)
        self._options = list(options)
        self.currentIndexChanged.connect(self.edited)

    def value(self) -> Any:
        return self._options[self.currentIndex()] if self.currentIndex() >= 0 else None

    def set_value(self, value: Any) -> None:
        with QSignalBlocker(self):
            self.setCurrentIndex(self._options.index(value) if value in self._options else -1)


class PathField(QWidget):
    """A path as text, or None, with a button that browses for it."""

    edited = Signal()

    def __init__(
        self,
        title: str,
        mode: Literal["open", "folder"] = "open",
        filters: str = dialogs.ALL_FILES,
        placeholder: str = "",
    ) -> None:
        super().__init__()
        self._title, self._mode, self._filters = title, mode, filters
        self.text = TextField(None, placeholder)
        self.browse = tool_button("folder", title, self._browse)
        self.setLayout(row(self.text, self.browse, spacing=2))
        self.setFocusProxy(self.text)
        self.text.edited.connect(self.edited)

    def value(self) -> Any:
        return self.text.value()

    def path(self) -> Path | None:
        """Return the value as a path."""
        return Path(self.value()).expanduser() if self.value() else None

    def set_value(self, value: Any) -> None:
        self.text.set_value(None if value is None else str(value))
        self.text.end(False)

    def _browse(self) -> None:
        if self._mode == "folder":
            path = dialogs.choose_folder(self, self._title)
        else:
            path = dialogs.open_file(self, self._title, self._filters)
        if path:
            self.set_value(path)
            self.edited.emit()
