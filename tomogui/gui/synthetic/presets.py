"""Where a page's settings come from: a preset, a file, or an earlier state."""

from collections.abc import Callable, Mapping
from pathlib import Path

from PySide6.QtCore import Signal
from PySide6.QtGui import QUndoStack
from PySide6.QtWidgets import QWidget

from tomogui.core.errors import TomoguiError
from tomogui.core.settings import Settings
from tomogui.formats.settings_file import are_same
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.form import labelled
from tomogui.gui.kit.undo import Change
from tomogui.gui.kit.widgets import Choice, Notice, column, holder, row, tool_button


class PresetBar(QWidget):
    """A list of presets, which reads "Custom" while the settings match none of them."""

    chosen = Signal(object)
    """The settings of a preset, of a file, or of a step of undo."""
    opened = Signal(object)
    """The path of a file that was chosen."""

    def __init__(
        self,
        titles: Mapping[str, str],
        preset: Callable[[str], Settings],
        load: Callable[[Path], Settings],
        purpose: str,
    ) -> None:
        super().__init__()
        self._presets = {name: preset(name) for name in titles}
        self._load, self._purpose = load, purpose
        self._current: Settings | None = None
        self.undo_stack = QUndoStack(self)
        self.choice = Choice(titles.values())
        self.choice.setPlaceholderText("Custom")
        self.open_button = tool_button("folder", purpose, self._open)
        self.notice = Notice()
        line = row(self.choice, self.open_button, spacing=2, grow=[self.choice])
        self.setLayout(column(labelled("Preset", holder(line)), self.notice))
        self.choice.activated.connect(self._choose)

    def name_of(self, settings: Settings) -> str | None:
        """Return the preset that has exactly these settings."""
        return next((name for name, it in self._presets.items() if are_same(it, settings)), None)

    def follow(self, settings: Settings) -> None:
        """Show which preset the page's settings now are, and keep the last ones for undo."""
        name = self.name_of(settings)
        self.choice.setCurrentIndex(list(self._presets).index(name) if name else -1)
        self.notice.clear()
        before, self._current = self._current, settings
        if before and not are_same(before, settings):
            self.undo_stack.push(Change("change the settings", self._restore, before, settings))

    def _restore(self, settings: Settings) -> None:
        if settings is not self._current:
            self._current = settings
            self.chosen.emit(settings)

    def _choose(self, index: int) -> None:
        self.chosen.emit(list(self._presets.values())[index])

    def _open(self) -> None:
        if path := dialogs.open_file(self, self._purpose, "Settings (*.toml)"):
            try:
                self.chosen.emit(self._load(path))
                self.opened.emit(path)
            except TomoguiError as error:
                self.notice.say(error)
