"""The list of a run's steps, each with its state, over the settings of the chosen one."""

from collections.abc import Mapping

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QWidget

from tomogui.gui.document import Document
from tomogui.gui.kit.widgets import column
from tomogui.gui.pages import PageEntry
from tomogui.gui.readiness import Readiness, State, of_record
from tomogui.gui.sidebar import StepButton
from tomogui.workflows.process.verdicts import STAGES, StageVerdict

_STEPS = {
    "recordings": ("film", ""),
    "check": ("camera", "Swapped or late cameras, gaps, wrong units"),
    "calibration": ("crosshair", "Corrects the cameras on the particles"),
    "light": ("sun", "Fits the box to where the particles are"),
    "particles": ("tracks", "Tracks if possible, or else frame by frame"),
    "flow": ("flow", "Velocity on a grid; from tracks also pressure"),
    "report": ("chart", "The flow in 3-D, and one page to share"),
}
_LEVELS: dict[str, State] = {"good": "done", "warning": "doubt", "skipped": "waiting"}


class StageList(QWidget):
    """Only the chosen step shows its panel."""

    chosen = Signal(str)

    def __init__(self, panels: Mapping[str, QWidget]) -> None:
        super().__init__()
        self._panels, layout = panels, column(spacing=1)
        self.buttons: dict[str, StepButton] = {}
        for key, (symbol, promise) in _STEPS.items():
            entry = PageEntry(key, STAGES.get(key, "Recordings"), symbol, promise, "")
            self.buttons[key] = StepButton(entry)
            self.buttons[key].clicked.connect(lambda _=False, key=key: self.chosen.emit(key))
            layout.addWidget(self.buttons[key])
            layout.addWidget(panels[key])
        self.setLayout(layout)

    def unfold(self, key: str) -> None:
        """Mark a step as the chosen one."""
        self.buttons[key].setChecked(True)
        for other, panel in self._panels.items():
            panel.setVisible(other == key)


def stage_readiness(document: Document, stage: str, verdict: StageVerdict | None) -> Readiness:
    """Say how far a stage is, from its verdict and the project's records."""
    steps = {"particles": document.frames_step, "flow": "velocity", "report": "process"}
    step = steps.get(stage, "preparation")
    has_files = stage in ("particles", "flow") and step in document.records
    if (has_files and not verdict) or (verdict and document.changed_part(step)):
        return of_record(document, step)
    if stage == "calibration" and not verdict and (doubt := document.doubts.get("process")):
        return Readiness("doubt", doubt.words, doubt.sentence)
    return of_verdict(verdict) if verdict else Readiness("waiting", _STEPS[stage][1])


def of_verdict(verdict: StageVerdict) -> Readiness:
    """Say how a stage has gone."""
    return Readiness(_LEVELS[verdict.level], verdict.text, verdict.text)
