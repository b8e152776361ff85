"""The table of a campaign's recordings, and the actions that change the list."""

from copy import deepcopy
from pathlib import Path

from PySide6.QtGui import QColor
from PySide6.QtWidgets import QWidget

from tomogui.batch.series import RunSettings
from tomogui.core.durations import format_duration
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding
from tomogui.experiment.campaign import Tables, recording_names, with_recordings
from tomogui.formats.paths import path_text
from tomogui.gui import files
from tomogui.gui.document import Document
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.fields import DurationField, TextField
from tomogui.gui.kit.form import labelled
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.task import Task, Work
from tomogui.gui.kit.theme import resolve_color, theme
from tomogui.gui.kit.widgets import Notice, button, column, holder, row, set_tip
from tomogui.workflows.process.campaign import FIGURES, processing_campaign
from tomogui.workflows.process.recordings import finding_recordings

_HINT = (
    "This project has one recording. To process many with the same cameras, solids and settings, "
    "press Add recordings, and choose a folder that holds a folder for each."
)
_FORMATS = {
    "Frames": "{:,.0f}",
    "Particles": "{:,.0f}",
    "Ghosts": "{:.1%}",
    "Disparity": "{:.2f} px",
    "Valid": "{:.0%}",
}
_COLORS = {"good": "success", "warning": "warning", "stale": "warning", "failed": "error"}


class RecordingTable(Table):
    """A row for each recording. A click turns every page to it."""

    def __init__(self, document: Document) -> None:
        super().__init__("Recordings", _HINT)
        self._document, self._running = document, ""
        self.selected.connect(document.show_recording)
        for signal in (document.changed, document.campaign.changed, theme().changed):
            signal.connect(self._follow)
        self._follow()

    def show_running(self, name: str) -> None:
        """Mark the recording that is being processed; none, if the name is empty."""
        if name != self._running:
            self._running = name
            self._follow()

    def _follow(self) -> None:
        tables, rows = self._document.tables, []
        runs = {each.name: each for each in self._document.campaign.runs}
        for table in tables.get("recordings", ()):
            run, dt = runs.get(table["name"]), table.get("dt", tables.get("dt"))
            verdict = "running" if table["name"] == self._running else run.verdict if run else "…"
            figures = [run.figures.get(name) if run else None for name in FIGURES]
            step = format_duration(dt) if isinstance(dt, int | float) else dt
            rows.append([table["name"], step, verdict, *figures, run.remark if run else ""])
        if rows != self.rows or self.sender() is theme():
            self.set_rows(["Name", "Time step", "Verdict", *_FORMATS, "Remark"], rows, _FORMATS)
            for line, cells in enumerate(rows):
                if verdict_item := self.grid.item(line, 2):
                    color = resolve_color(_COLORS.get(str(cells[2]), "muted"))
                    verdict_item.setForeground(QColor(color))
        self.select(self._document.recording)


class RecordingPanel(QWidget):
    """Adds recordings, and edits or removes the one on show."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document, self._source = document, Path()
        tip = "A folder that holds a folder for each recording. They share all but images and dt."
        self.add = button("Add recordings…", self._ask, symbol="add", tip=tip)
        self.remove = button("Remove", self._remove, tip="Its images and results stay on disk.")
        self.name, self.dt = TextField(), DurationField(None, "the campaign's")
        set_tip(self.name, "Results are looked for in a folder of this name.")
        self.notice = Notice()
        own = labelled("Name", self.name), labelled("Own time step (s)", self.dt)
        self._own = holder(column(*own, spacing=5))
        self.setLayout(column(self._own, row(self.add, self.remove), self.notice, spacing=5))
        self.finder = Task(self)
        self.finder.stepped.connect(
            lambda step: self.notice.say(f"{step.stage}: {step.done} of {step.total}", "info")
        )
        self.finder.finished.connect(self._take)
        self.finder.failed.connect(self.notice.say)
        self.name.edited.connect(lambda: self._edit("name", self.name))
        self.dt.edited.connect(lambda: self._edit("dt", self.dt))
        for act in (self.finder.abandon, self.notice.clear):
            document.replaced.connect(act)
        document.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        document = self._document
        own = document.tables["recordings"][document.recording] if document.recordings else {}
        self.name.set_value(own.get("name"))
        self.dt.set_value(own.get("dt"))
        self._own.setVisible(bool(own))
        self.remove.setVisible(len(document.recordings) > 1)

    def _ask(self) -> None:
        if folder := dialogs.choose_folder(self, "A folder with a folder for each recording"):
            self._source = folder.absolute()
            self.finder.start(finding_recordings(folder, len(self._document.get("cameras", ()))))

    def _take(self, outcome: tuple[list[Tables], list[Finding]]) -> None:
        document, (found, findings) = self._document, outcome
        try:
            tables = with_recordings(document.tables, found, Path(document.name).stem)
        except TomoguiError as error:
            self.notice.say(error)
            return
        out = document.output_folder or self._source.parent / f"{self._source.name}_processed"
        tables["process"] = tables.get("process", {}) | {"out": path_text(out)}
        document.replace_tables("add recordings", tables)
        self.notice.say("\n".join(each.message for each in findings), "warning")

    def _edit(self, key: str, field: TextField) -> None:
        tables = deepcopy(self._document.tables)
        own = tables["recordings"][self._document.recording]
        try:
            own.pop(key, None)
            own |= {key: field.value()} if field.value() is not None else {}
            recording_names(tables)
        except TomoguiError as error:
            self.notice.say(error)
            return
        self.notice.clear()
        self._document.replace_tables("change a recording", tables)

    def _remove(self) -> None:
        tables = deepcopy(self._document.tables)
        del tables["recordings"][self._document.recording]
        self._document.replace_tables("remove a recording", tables)


def campaign_work(
    parent: QWidget, document: Document, run: RunSettings, names: list[str], until: str
) -> Work | None:
    """Return the job for some recordings, after the questions that must not wait for the night."""
    out = document.output_folder
    assert out
    if stale := [name for name in document.campaign.named("stale") if name in names]:
        question = f"The results of {', '.join(stale)} are stale. Replace them?"
        if (answer := dialogs.ask(parent, question, ["Replace", "Keep", "Cancel"])) == "Cancel":
            return None
        run = run.replace(overwrite=answer == "Replace")
    # The queue outlasts the window only if the campaign is in a file.
    if document.path is None and not (out / "campaign.toml").exists():
        document.save(out / "campaign.toml")
        files.set_recent(out / "campaign.toml")
    if not files.saved_path(parent, document, "A campaign is processed as it is saved."):
        return None
    assert document.path
    return processing_campaign(document.tables, document.path, out, run, names, until)
