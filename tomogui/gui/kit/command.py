"""'Copy as command': the command line that repeats what a page does."""

import os
import re
import shlex
from collections.abc import Callable, Sequence

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QApplication, QPushButton

from tomogui.core.errors import TomoguiError
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.icons import icon
from tomogui.gui.kit.widgets import set_tip

_TEXT = "Copy as command"


def command_line(arguments: Sequence[object]) -> str:
    """Return `tomogui ARGUMENTS`, quoted for this system's shell (PowerShell on Windows)."""
    quote = _quote_for_powershell if os.name == "nt" else shlex.quote
    return " ".join(["tomogui", *(quote(str(argument)) for argument in arguments)])


def _quote_for_powershell(word: str) -> str:
    if re.fullmatch(r"[\w\-./:\\=]+", word):
        return word
    return "'" + re.sub("(['‘’])", r"\1\1", word) + "'"


class CopyCommand(QPushButton):
    """Copies the command whose arguments `build` returns; None copies nothing."""

    def __init__(self, build: Callable[[], Sequence[object] | None]) -> None:
        super().__init__(icon("terminal"), _TEXT)
        set_tip(self, "Copy the command line that repeats this run.")
        self._build = build
        self.clicked.connect(self._copy)

    def _copy(self) -> None:
        try:
            arguments = self._build()
        except TomoguiError as error:
            dialogs.ask(self, str(error), ["OK"])
            return
        if arguments is not None:
            QApplication.clipboard().setText(command_line(arguments))
            set_tip(self, command_line(arguments))
            self.setText("Copied")
            QTimer.singleShot(1500, self, lambda: self.setText(_TEXT))
