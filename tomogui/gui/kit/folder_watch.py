"""Noticing that the results in a folder have changed, whichever page or program changed them."""

import os
from contextlib import suppress
from pathlib import Path

from PySide6.QtCore import QEvent, QObject, QTimer, Signal
from PySide6.QtWidgets import QWidget

from tomogui.batch.changes import file_stamp
from tomogui.batch.numbering import is_series_name
from tomogui.batch.recipes import sample_of

_MILLISECONDS_BETWEEN_LOOKS = 1000


class FolderWatch(QObject):
    """Looks whenever its widget is shown, and then every second. Network shares send no events."""

    changed = Signal()

    def __init__(self, widget: QWidget) -> None:
        super().__init__(widget)
        self._folder: Path | None = None
        self._stamp = ""
        self._contents: object = None
        self._timer = QTimer(self, interval=_MILLISECONDS_BETWEEN_LOOKS)
        self._timer.timeout.connect(self.look)
        widget.installEventFilter(self)

    def follow(self, folder: Path | None) -> None:
        """Take a folder as it is now for the one on show."""
        self._folder = folder
        self._stamp = file_stamp(folder) if folder else ""
        self._contents = self._listing()

    def look(self) -> bool:
        """Emit `changed`, and return True, if a result has come, gone or been replaced."""
        if not self._folder or file_stamp(self._folder) == self._stamp:
            return False
        before = self._contents
        self.follow(self._folder)
        if is_changed := self._contents != before:
            self.changed.emit()
        return is_changed

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Show:
            self._timer.start()
            self.look()
        elif event.type() == QEvent.Type.Hide:
            self._timer.stop()
        return False

    def _listing(self) -> object:
        if self._folder:
            with suppress(OSError), os.scandir(self._folder) as entries:
                files = sorted((e.name, e.inode()) for e in entries if is_series_name(e.name))
                # A new file may get the inode of one that was removed.
                return files, [file_stamp(self._folder / name) for name, _ in sample_of(files)]
        return [], []
