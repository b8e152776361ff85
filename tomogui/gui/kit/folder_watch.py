"""Noticing that the results in a folder have changed, whichever page or program changed them."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import QEvent, QObject, QTimer, Signal
from PySide6.QtWidgets import QWidget

from tomogui.batch.changes import file_stamp

_MILLISECONDS_BETWEEN_LOOKS = 1000


class Poll(QTimer):
    """Looks whenever its widget is shown, and then every second. Network shares send no events."""

    def __init__(self, widget: QWidget, look: Callable[[], object]) -> None:
        super().__init__(widget, interval=_MILLISECONDS_BETWEEN_LOOKS)
        self._look = look
        self.timeout.connect(look)
        widget.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Show:
            self.start()
            self._look()
        elif event.type() == QEvent.Type.Hide:
            self.stop()
        return False


class FolderWatch(QObject):
    """Polls one folder while its widget is in sight."""

    changed = Signal()

    def __init__(self, widget: QWidget) -> None:
        super().__init__(widget)
        self._folder: Path | None = None
        self._stamp = ""
        Poll(widget, self.look)

    def follow(self, folder: Path | None) -> None:
        """Take a folder as it is now for the one on show."""
        self._folder = folder
        self._stamp = file_stamp(folder) if folder else ""

    def look(self) -> bool:
        """Emit `changed`, and return True, if a file has come, gone or been replaced.

        Only the folder's own stamp counts: listing ten thousand files would stall the window.
        """
        if not self._folder or file_stamp(self._folder) == self._stamp:
            return False
        self.follow(self._folder)
        self.changed.emit()
        return True
