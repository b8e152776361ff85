"""One step of undo."""

from collections.abc import Callable
from typing import Any

from PySide6.QtGui import QUndoCommand


class Change(QUndoCommand):
    """From one whole state to another. `show` turns to either, and first to `after`."""

    def __init__(self, label: str, show: Callable[[Any], None], before: Any, after: Any) -> None:
        super().__init__(label)
        self._show, self._before, self.after = show, before, after

    def redo(self) -> None:
        self._show(self.after)

    def undo(self) -> None:
        self._show(self._before)
