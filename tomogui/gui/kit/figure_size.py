"""The size at which all figures are saved, which the window remembers."""

import json
from contextlib import suppress

from PySide6.QtGui import QShowEvent

from tomogui.formats.journal_figures import FigureSize
from tomogui.gui.kit.dialogs import preferences
from tomogui.gui.kit.form import SettingsForm

_KEY = "figure_size"


def figure_size() -> FigureSize:
    """Return the size that was last chosen."""
    with suppress(ValueError):
        return FigureSize.parse(json.loads(str(preferences().value(_KEY, "{}"))))
    return FigureSize()


class FigureSizeForm(SettingsForm[FigureSize]):
    """Edits that size."""

    def __init__(self) -> None:
        super().__init__(FigureSize)
        self.changed.connect(self._remember)

    def showEvent(self, event: QShowEvent) -> None:
        self.set_values(figure_size())

    def _remember(self) -> None:
        with suppress(ValueError):  # The form shows it.
            preferences().setValue(_KEY, self.settings().model_dump_json())
