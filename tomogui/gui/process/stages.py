"""The steps of a run, each with its state and its verdict."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QGridLayout, QLabel

from tomogui.gui.kit.icons import icon
from tomogui.gui.kit.widgets import Label, set_tip
from tomogui.workflows.process.places import with_place
from tomogui.workflows.process.verdicts import STAGES, StageVerdict

_PROMISES = {
    "check": "Swapped, turned or late cameras; gaps and repeats; the box's units.",
    "calibration": "Corrects the cameras on the particles.",
    "light": "Fits the box to where the particles are.",
    "particles": "Tracks where the recording allows them, or else frame by frame.",
    "flow": "Velocity on a grid; from tracks also pressure.",
    "report": "One page of settings, pictures, figures of quality and warnings.",
}
_LOOKS = {
    "waiting": ("ring", "#8d95a2"),
    "running": ("play", "#3b78ea"),
    "good": ("check", "#22a05c"),
    "warning": ("warning", "#d99100"),
    "skipped": ("dash", "#8d95a2"),
    "stopped": ("stop", "#d9483f"),
}


class StageList(QFrame):
    """`states` has each step's: `waiting`, `running`, `stopped`, or its verdict's level."""

    def __init__(self) -> None:
        super().__init__()
        self.setObjectName("card")
        self.states: dict[str, str] = {}
        self.texts = {key: Label(role="muted", wrap=True) for key in STAGES}
        self._marks = {key: QLabel() for key in STAGES}
        grid = QGridLayout(self)
        grid.setContentsMargins(12, 10, 12, 10)
        grid.setSpacing(8)
        grid.setColumnStretch(2, 1)
        for line, (key, title) in enumerate(STAGES.items()):
            self.texts[key].setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
            for place, label in enumerate(
                (self._marks[key], Label(title, "heading"), self.texts[key])
            ):
                label.setAlignment(Qt.AlignmentFlag.AlignTop)
                grid.addWidget(label, line, place)
        self.clear()

    def clear(self) -> None:
        """Say of each step what it will do."""
        for key in STAGES:
            self._show(key, "waiting", _PROMISES[key])

    def show_progress(self, key: str, text: str) -> None:
        """Mark a step as running, unless it has its verdict."""
        if self.states[key] in ("waiting", "running"):
            self._show(key, "running", text)

    def show_verdict(self, verdict: StageVerdict) -> None:
        """Mark a step as done."""
        warnings = list(map(with_place, verdict.findings))
        self._show(verdict.stage, verdict.level, " ".join([verdict.text, *warnings[:1]]))
        set_tip(self.texts[verdict.stage], "\n".join(warnings))

    def stop(self, reason: str) -> None:
        """Mark the step that was running."""
        for key in [key for key, state in self.states.items() if state == "running"]:
            self._show(key, "stopped", reason)

    def _show(self, key: str, state: str, text: str) -> None:
        self.states[key] = state
        self._marks[key].setPixmap(icon(*_LOOKS[state]).pixmap(16, 16))
        self._marks[key].setAccessibleName(state)
        self.texts[key].setText(text)
        set_tip(self.texts[key], "")
