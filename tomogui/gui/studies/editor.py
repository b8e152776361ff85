"""All the settings of a study."""

from contextlib import suppress
from typing import Any

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QWidget

from tomogui.core.errors import TomoguiError
from tomogui.core.numbers import parse_number
from tomogui.gui.kit.fields import TextField, split_values
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.widgets import Choice, Fold, Notice, column, section, set_tip
from tomogui.gui.studies.solver_list import SolverList
from tomogui.projection.settings import ModelSettings
from tomogui.synthetic.settings import SceneSettings
from tomogui.workflows.option_words import list_item, read_value
from tomogui.workflows.studies.settings import StudySettings

_VALUES_TIP = "Apart by spaces, such as 0.05 0.1. Write a size as 100x100x40."


class StudyEditor(QWidget):
    """The solvers, what varies, the model and the scene."""

    edited = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.solvers = SolverList()
        self.vary = Choice()
        self.values = TextField(placeholder="apart by spaces")
        set_tip(self.values, _VALUES_TIP)
        self.notice = Notice()
        self.form = SettingsForm(StudySettings, only=["trials", "iterations", "quality_on"])
        self.model = SettingsForm(ModelSettings)
        self.scene = SettingsForm(SceneSettings, exclude=["motion"])
        self.scene_fold = Fold("Scene", self.scene)
        vary = labelled("Vary", self.vary, "The one setting that changes along the x axis.")
        values = labelled("Values", self.values, _VALUES_TIP)
        self.setLayout(
            column(
                section("Solvers", self.solvers),
                section("Trials", column(vary, values, self.notice, self.form, spacing=5)),
                Fold("Model", self.model),
                self.scene_fold,
                spacing=10,
            )
        )
        self._shown = StudySettings()
        for part in (self.solvers, self.values, self.form, self.model, self.scene):
            part.edited.connect(self.edited)
        self.vary.activated.connect(self._vary_chosen)
        self.set_settings(self._shown)

    def set_settings(self, settings: StudySettings) -> None:
        """Show these settings, without firing `edited`."""
        self._shown = settings
        self.solvers.set_value(settings.solvers)
        self._offer_variables(settings.vary)
        self.values.set_value("  ".join(map(list_item, settings.values)))
        self.form.set_values({name: getattr(settings, name) for name in self.form.rows})
        self.model.set_values(settings.model)
        self.scene.set_values(settings.scene)

    def settings(self) -> StudySettings:
        """Return the checked settings; an error is shown beside its cause, and raised."""
        self.notice.clear()
        self.solvers.notice.clear()
        parts: dict[str, Any] = {"model": self.model.settings(), "scene": self.scene.settings()}
        self.form.settings()
        parts |= self.form.values() | {"solvers": self.solvers.value()}
        try:
            self._shown = StudySettings.parse(parts)
            self._offer_variables(self.vary.currentText())
            settings = self._shown.replace(vary=self.vary.currentText(), values=self._values())
            settings.cases()
        except TomoguiError as error:
            (self.solvers.notice if error.field == "solvers" else self.notice).say(error)
            raise
        return settings

    def _values(self) -> list[Any]:
        words = split_values(self.values.text())
        if not words:
            raise TomoguiError(f"Give the values that {self.vary.currentText()} takes.")
        return [_read(word) for word in words]

    def _offer_variables(self, chosen: str) -> None:
        names = list(self._shown.variables())
        self.vary.clear()
        self.vary.addItems(names if chosen in names else [*names, chosen])
        self.vary.setCurrentText(chosen)

    def _vary_chosen(self) -> None:
        """Start from values that suit the new setting."""
        name = self.vary.currentText()
        self.values.set_value("  ".join(map(list_item, self._shown.first_values(name))))
        self.edited.emit()


def _read(word: str) -> Any:
    with suppress(TomoguiError):
        return parse_number(word, whole=word.isdecimal())
    return read_value(word)
