"""What the Cameras and Images pages share: the choice of a camera, a table, and dropped files."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from PySide6.QtCore import QSignalBlocker, Signal
from PySide6.QtGui import QDragEnterEvent, QDropEvent
from PySide6.QtWidgets import QSizePolicy

from tomogui.core.errors import TomoguiError
from tomogui.formats.calibration import native
from tomogui.formats.text import read_text
from tomogui.gui.document import Document
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.widgets import Choice

_MOST_ROWS_IN_SIGHT = 6


def fit_table(table: Table) -> None:
    """Make a table with a row for each camera just tall enough, with air between its columns."""
    line = table.grid.verticalHeader().defaultSectionSize()
    table.setFixedHeight(int(line * (min(max(len(table.rows), 1), _MOST_ROWS_IN_SIGHT) + 2.9)))
    for column in range(len(table.header) - 1):
        table.grid.setColumnWidth(column, table.grid.columnWidth(column) + line // 3)


class CameraChooser(Choice):
    """Lists the document's cameras."""

    chosen = Signal()
    """Another camera stands in it, by the user's choice or since the list has changed."""

    def __init__(self, document: Document) -> None:
        super().__init__(name="Camera")
        self._document = document
        self.setPlaceholderText("No cameras yet")
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self._follow()
        self.currentIndexChanged.connect(self.chosen)
        document.changed.connect(self._follow)

    @property
    def key(self) -> str:
        """The chosen camera's table in the document."""
        return f"cameras.{max(self.currentIndex(), 0)}"

    def _follow(self) -> None:
        count, before = len(self._document.draft.get("cameras", [])), self.currentIndex()
        if count != self.count():
            with QSignalBlocker(self):
                self.clear()
                self.addItems([f"Camera {number + 1} of {count}" for number in range(count)])
                self.setCurrentIndex(min(max(before, 0), count - 1))
            self.chosen.emit()
        self.setEnabled(count > 0)


class DropPage(SplitPage):
    """A page that takes dropped files, and leaves experiments and results to the window."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.setAcceptDrops(True)

    def take_files(self, paths: Sequence[Path]) -> None:
        """Use files or folders that were dropped or chosen."""
        raise NotImplementedError

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        paths = _local_paths(event)
        event.setAccepted(len(paths) > 1 or any(not _is_for_window(path) for path in paths))

    def dropEvent(self, event: QDropEvent) -> None:
        event.accept()
        self.take_files(_local_paths(event))


def _is_for_window(path: Path) -> bool:
    if path.suffix.lower() == ".toml":
        with suppress(TomoguiError):
            return not native.recognises(read_text(path, 2**20))
    return path.suffix.lower() == ".h5"


def _local_paths(event: QDropEvent) -> list[Path]:
    return [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]
