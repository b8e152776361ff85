"""Choosing, loading or painting what is measured, with undo."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PySide6.QtCore import Signal
from PySide6.QtGui import QUndoStack
from PySide6.QtWidgets import QWidget

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.settings import Settings, setting
from tomogui.formats.optical_tables import write_medium
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.task import wait_for
from tomogui.gui.kit.undo import Change
from tomogui.gui.kit.widgets import Choice, Notice, button, column, holder, row
from tomogui.gui.optical.brush import stroke_mask
from tomogui.optical.data import OpticalData
from tomogui.optical.media import BACKGROUND, CONTRAST, MEDIA, optical_medium
from tomogui.optical.model import MAX_SIDE, OpticalModel
from tomogui.workflows.optical.solve import load_medium

PAINTED = "painted"
_MEDIUM_FILES = "Medium (*.csv *.tsv *.txt *.h5);;All files (*)"


@dataclass(frozen=True, eq=False)
class Specimen:
    """A known medium, or measurements of an unknown one with the file that they came from."""

    name: str
    medium: Doubles | None = None
    data: OpticalData | None = None
    path: Path | None = None


class _Size(Settings):
    rows: int = setting(24, "The layers of a built-in medium.", ge=1, le=MAX_SIDE)
    columns: int = setting(24, "The voxels in each layer.", ge=1, le=MAX_SIDE)


class _Paint(Settings):
    extinction: float = setting(BACKGROUND + CONTRAST, "What to paint.", unit="mm⁻¹", ge=0)
    width: int = setting(3, "The brush's width.", unit="voxels", ge=1, le=MAX_SIDE)


class MediumPanel(QWidget):
    """Holds the `specimen`. `model` gives the model that a loaded medium must suit."""

    changed = Signal()
    painted = Signal(object)
    """The medium under a stroke that has not ended."""

    def __init__(self, model: Callable[[], OpticalModel]) -> None:
        super().__init__()
        self.undo_stack = QUndoStack(self)
        self.specimen = Specimen("blocks", optical_medium("blocks"))
        self._model = model
        self._wet: Doubles | None = None
        self._saved: Specimen | None = None
        self.choice = Choice(MEDIA)
        self.size_form = SettingsForm(_Size)
        self.paint_form = SettingsForm(_Paint)
        self.load_button = button("Load…", self._load, tip="A CSV file with a row for each layer.")
        self.save_button = button("Save…", self._save)
        self.paint_button = button("Paint", tip="Draw on the true medium with the left button.")
        self.paint_button.setCheckable(True)
        self.fill_button = button("Fill", self._fill, tip="Paint every voxel.")
        self.notice = Notice()
        paint_tools = holder(column(self.paint_form, row(None, self.fill_button), spacing=5))
        paint_tools.hide()
        buttons = row(self.load_button, self.save_button, self.paint_button)
        parts = (labelled("Medium", self.choice), self.size_form, buttons, paint_tools, self.notice)
        self.setLayout(column(*parts, spacing=5))
        self.paint_button.toggled.connect(paint_tools.setVisible)
        self.choice.activated.connect(self._choose)
        self.size_form.changed.connect(self._choose)
        self.show_specimen(self.specimen)

    @property
    def is_unsaved(self) -> bool:
        """Whether there is a painting that no file holds."""
        return self.specimen.name == PAINTED and self.specimen is not self._saved

    def adopt(self, specimen: Specimen, action: str) -> None:
        """Turn to another specimen, so that Undo brings this one back."""
        if specimen is not self.specimen:
            self.undo_stack.push(Change(action, self.show_specimen, self.specimen, specimen))

    def show_specimen(self, specimen: Specimen) -> None:
        """Turn to another specimen."""
        self.specimen, self._wet = specimen, None
        self.notice.clear()
        self.choice.removeItem(len(MEDIA))
        if specimen.name not in MEDIA:
            self.choice.addItem(specimen.name)
        self.choice.setCurrentText(specimen.name)
        if (sized := specimen.data or specimen.medium) is not None:
            self.size_form.set_values({"rows": sized.shape[0], "columns": sized.shape[1]})
        self.size_form.setEnabled(specimen.name in MEDIA)
        if specimen.medium is None:
            self.paint_button.setChecked(False)
        for each in (self.save_button, self.paint_button):
            each.setEnabled(specimen.medium is not None)
        self.changed.emit()

    def open(self, path: Path) -> None:
        """Turn to the medium in a CSV or result file."""
        try:
            model = self._model()
            medium = wait_for(lambda: load_medium(path, model))
        except TomoguiError as error:
            self.notice.say(error)
            return
        self.adopt(Specimen(path.name, medium), "Load a medium")

    def paint(self, start: complex, end: complex, width: float | None = None) -> None:
        """Go on with a stroke."""
        if self.specimen.medium is None:
            return
        try:
            paint = self.paint_form.settings()
        except TomoguiError:
            return  # The form shows it.
        below = self.specimen.medium if self._wet is None else self._wet
        mask = stroke_mask(below.shape, start, end, width or paint.width)
        self._wet = np.where(mask, paint.extinction, below)
        self.painted.emit(self._wet)

    def end_stroke(self) -> None:
        """Make the stroke one step of Undo."""
        wet, self._wet = self._wet, None
        if wet is not None and (wet != self.specimen.medium).any():
            self.adopt(Specimen(PAINTED, wet), "Paint")

    def _fill(self) -> None:
        self.paint(0, 0, np.inf)
        self.end_stroke()

    def _choose(self) -> None:
        if (name := self.choice.currentText()) in MEDIA:
            try:
                size = self.size_form.settings()
                medium = optical_medium(name, size.rows, size.columns)
            except TomoguiError as error:
                self.size_form.show_error(error)
                return
            self.adopt(Specimen(name, medium), "Choose a medium")

    def _load(self) -> None:
        if path := dialogs.open_file(self, "Load a medium", _MEDIUM_FILES):
            self.open(path)

    def _save(self) -> None:
        medium = self.specimen.medium
        path = dialogs.save_file(self, "Save the medium", "CSV table (*.csv)", "medium")
        if path and medium is not None:
            try:
                wait_for(lambda: write_medium(path, medium))
            except TomoguiError as error:
                self.notice.say(error)
                return
            self._saved = self.specimen
