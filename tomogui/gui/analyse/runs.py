"""The folders of results that are laid over each other."""

from pathlib import Path

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QWidget

from tomogui.gui.kit import dialogs
from tomogui.gui.kit.fields import PathField
from tomogui.gui.kit.widgets import button, column


class RunList(QWidget):
    """A line for each folder. Emptying a further line takes it away."""

    edited = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[PathField] = []
        self._column = column(spacing=4)
        tip = "Draw another run's results in the same plot. To take one away, empty its line."
        self.add_button = button("Compare with another run…", self._ask, symbol="add", tip=tip)
        self.setLayout(column(self._column, self.add_button, spacing=4))
        self._add()

    def folders(self) -> list[Path]:
        """Return the folders that are filled in."""
        return [path.absolute() for line in self.lines if (path := line.path())]

    def _add(self) -> PathField:
        line = PathField("Folder of results", "folder", placeholder="tracks, fields or a whole run")
        line.edited.connect(self._prune)
        self.lines.append(line)
        self._column.addWidget(line)
        return line

    def _ask(self) -> None:
        if folder := dialogs.choose_folder(self, "Folder of results"):
            self._add().set_value(folder)
            self.edited.emit()

    def _prune(self) -> None:
        for line in [each for each in self.lines[1:] if not each.path()]:
            self.lines.remove(line)
            line.deleteLater()
        self.edited.emit()
