"""Analyse: `tomogui profile`, `probe`, `modes`, `phases` and `lagrangian`, live."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QApplication, QSplitter

from tomogui.analysis.table import DataTable
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.gui.analyse.kinds import KINDS, AnalysisKind, python_lines
from tomogui.gui.analyse.runs import RunList
from tomogui.gui.document import Document
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.fields import FlagField, TextField
from tomogui.gui.kit.figure_size import FigureSizeForm, figure_size
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.plot import LinePlot
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import (
    Choice,
    Fold,
    Label,
    Notice,
    button,
    column,
    holder,
    row,
    section,
)
from tomogui.gui.readiness import stale_remark
from tomogui.gui.velocity.slice_view import SliceView
from tomogui.velocity.field import VelocityField
from tomogui.workflows.analysis import figures, sources
from tomogui.workflows.analysis.figures import FigureSettings
from tomogui.workflows.analysis.phases import averaging_phases
from tomogui.workflows.analysis.pod import Modes, saving_modes
from tomogui.workflows.analysis.settings import PhaseSettings
from tomogui.workflows.export_series import SERIES_FORMATS, exporting_series
from tomogui.workflows.process.campaign import RunSummary

_HINT = "No results yet. Run Process, or choose a folder of tracks or of fields."
_FILTERS = "PDF figure (*.pdf);;SVG drawing (*.svg);;PNG picture (*.png);;CSV table (*.csv)"
_PLOT_NAMES = {
    "wall": "Mean, in wall units",
    "wall-stresses": "Stresses, in wall units",
    "msd": "Mean squared displacement",
}


class AnalysePage(SplitPage):
    """Computes anew after each edit. It follows the project's results until others are chosen."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.tables: dict[str, DataTable] = {}
        self._modes: Modes | None = None
        self._asked: object = None
        self._mapped: object = None
        self._chosen_plot = ""
        self.runs, self.kind = RunList(), Choice(KINDS)
        self.frames = TextField(placeholder="all")
        self.every = FlagField("All recordings of the campaign")
        self.every.setChecked(True)
        self.forms = {each.settings: SettingsForm(each.settings) for each in KINDS.values()}
        self.look = SettingsForm(FigureSettings, only=("curves", "log_x", "log_y"))
        self.phases = SettingsForm(PhaseSettings)
        self.which, self.mode = Choice(name="Plot"), Choice(name="Mode")
        self.plot = LinePlot("", hint=_HINT, legend="top left")
        self.curve = Choice(name="Quantity")
        self.plot.tools.addLayout(row(self.which, self.curve))
        self.slice = SliceView("")
        self._invitation = Label("Click to probe.", "heading")
        for widget in (self.mode, self._invitation):
            self.slice.tools.insertWidget(0, widget)
        self.remarks, self.notice = Notice(), Notice()
        self.save = button("Save the figure…", self._save_figure, primary=True, symbol="export")
        tip = "Copy the lines that compute and draw this figure again."
        self.copy = button("Copy as Python", self._copy, symbol="terminal", tip=tip)
        self.save_modes = button("Save the modes and the rebuilt fields…", self._save_modes)
        self.save_phases = button("Save the phase averages…", self._save_phases)
        self.save_series = button("Export the fields as a series…", self._save_series)
        self._lay_out()

        self._analyser, self._mapper, self._writer = Task(self), Task(self), Task(self)
        self._analyser.stepped.connect(lambda step: self.plot.show_hint(_progress(step)))
        self._analyser.finished.connect(self._take)
        self._analyser.failed.connect(self.plot.show_hint)
        self._mapper.finished.connect(self._show_map)
        self._mapper.failed.connect(self.slice.image.show_hint)
        self._writer.stepped.connect(lambda step: self.notice.say(_progress(step), "info"))
        self._writer.finished.connect(self._show_written)
        self._writer.failed.connect(self.notice.say)
        self.frames.edited.connect(self._analyse)
        for form in self.forms.values():
            form.changed.connect(self._analyse)
        self.runs.edited.connect(self._analyse)
        self.kind.activated.connect(self._analyse)
        self.look.changed.connect(self._draw)
        self.which.activated.connect(self._choose_plot)
        self.curve.activated.connect(self._draw)
        self.mode.activated.connect(self._show_mode)
        self.slice.image.clicked.connect(self._probe_at)
        for signal in (self.every.edited, document.status_changed, document.campaign.changed):
            signal.connect(self._analyse)
        self._analyse()

    def is_busy(self) -> bool:
        return self._writer.running

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._analyse()

    @property
    def _kind(self) -> AnalysisKind:
        return KINDS[self.kind.currentText()]

    def _lay_out(self) -> None:
        frames = labelled("Frames", self.frames, "A:B for frames A to B-1.")
        asked = labelled("Analysis", self.kind), *self.forms.values(), self.save_modes
        self.controls.addWidget(section("Results", self.every, self.runs, frames))
        self.controls.addWidget(holder(column(*asked)))
        self.controls.addWidget(Fold("Figure", holder(column(self.look, FigureSizeForm()))))
        self.controls.addWidget(
            Fold("Phase averages", holder(column(self.phases, self.save_phases)))
        )
        self.controls.addWidget(self.save_series)
        self.footer.addWidget(self.notice)
        self.footer.addLayout(row(self.save, self.copy))
        panes = QSplitter(Qt.Orientation.Vertical, childrenCollapsible=False)
        panes.addWidget(self.plot)
        panes.addWidget(self.slice)
        panes.setSizes([1000, 1000])
        self.content.addWidget(self.remarks)
        self.content.addWidget(panes, 1)

    def _campaign_runs(self) -> list[RunSummary]:
        """Return the finished recordings, if they are what is to be drawn."""
        is_asked = self.every.isChecked() and not self.runs.lines[0].path()
        runs = self.document.campaign.runs if is_asked and self._kind.call != "modes" else ()
        return [each for each in runs if each.verdict in ("good", "warning", "stale")]

    def _folders(self) -> list[Path]:
        """Return the runs. While the first line is empty, it stands for the project's results."""
        frames, fields = self.document.results_folder, self.document.fields_folder
        wants_fields = self._kind.call in ("probe", "modes") or not self.document.folder_of(
            "tracks"
        )
        own = (fields or frames) if wants_fields else (frames or fields)
        run = self.document.folder_of("process")
        own = run if own and own.parent == run else own
        first = self.runs.lines[0]
        first.text.setPlaceholderText(f"this project's: {own.name}" if own else "choose a folder")
        if campaign := [each.folder for each in self._campaign_runs() if each.folder]:
            first.text.setPlaceholderText(f"this project's {len(campaign)} recordings")
            return [*campaign, *self.runs.folders()]
        return [own, *self.runs.folders()] if own and not first.path() else self.runs.folders()

    def _analyse(self) -> None:
        kind, folders = self._kind, self._folders()
        for model, form in self.forms.items():
            form.setVisible(model is kind.settings)
        self.slice.setVisible(kind.call in ("probe", "modes"))
        self._invitation.setVisible(kind.call == "probe")
        self.mode.setVisible(kind.call == "modes")
        self.save_modes.setVisible(kind.call == "modes")
        self.every.setVisible(bool(self.document.recordings))
        if not self.isVisible():
            return
        self._show_remarks()
        try:
            settings, frames = self.forms[kind.settings].settings(), self.frames.text()
        except TomoguiError as error:
            self._clear(error)
            return
        stamps = [each.stat().st_mtime_ns for each in _watched(folders)]
        if (asked := (kind, folders, frames, settings, stamps)) == self._asked:
            return
        self._clear("Computing…" if folders else _HINT)
        self._asked = asked
        if folders:
            self._analyser.start(_analysing(kind, folders, frames, settings))
        if folders and kind.call == "probe" and (folders[0], stamps) != self._mapped:
            self._mapped = folders[0], stamps
            self._mapper.start(lambda: sources.load_fields(folders[0]).first)

    def _clear(self, hint: object) -> None:
        self._analyser.abandon()
        self.tables, self._modes, self._asked = {}, None, None
        self.remarks.clear()
        self._draw()
        self.plot.show_hint(hint)

    def _take(self, outcome: tuple[Any, list[DataTable]]) -> None:
        first, tables = outcome
        self.tables = figures.named(tables)
        self.which.clear()
        for name in figures.shared_plots(self.tables):
            self.which.addItem(_PLOT_NAMES.get(name, name.capitalize()), name)
        self.which.setCurrentIndex(max(self.which.findData(self._chosen_plot), 0))
        self._show_remarks()
        if isinstance(first, Modes):
            self._modes, self._mapped = first, None
            self.mode.clear()
            self.mode.addItems([f"Mode {k}: {e:.1%}" for k, e in enumerate(first.energy, 1)])
            self._show_mode()
        self._draw()

    def _show_remarks(self) -> None:
        runs = self._campaign_runs()
        steps = () if self.runs.lines[0].path() or runs else (self.document.frames_step, "velocity")
        doubts = [stale_remark(self.document, step) for step in steps]
        if stale := [each.name for each in runs if each.verdict == "stale"]:
            doubts.append(f"The results of {', '.join(stale)} are stale. Process them again.")
        doubts += [text for table in self.tables.values() for text in table.warnings]
        self.remarks.say("\n".join(list(dict.fromkeys(filter(None, doubts)))[:3]), "warning")

    def _choose_plot(self) -> None:
        self._chosen_plot = self.which.currentData()
        self._draw()

    def _figure(self) -> FigureSettings:
        size = figure_size().model_dump()
        figure = self.look.settings(plot=self.which.currentData(), **size)
        curves = next(iter(self.tables.values())).plots[figure.plot].curves if figure.plot else {}
        # Runs differ by colour, so that several are compared in one quantity at a time.
        is_one = len(self.tables) > 1 and len(curves) > 1 and not figure.curves
        self.curve.setVisible(is_one)
        self.curve.offer(curves)
        return figure.replace(curves=(self.curve.currentData(),)) if is_one else figure

    def _draw(self) -> None:
        for widget in (self.save, self.copy, self.which, self.curve):
            widget.setEnabled(bool(self.tables))
        self.save_modes.setEnabled(self._modes is not None)
        if self.tables:
            try:
                self.plot.set_chart(figures.chart_of(self.tables, self._figure()))
            except TomoguiError as error:
                self.plot.show_hint(error)

    def _show_map(self, field: VelocityField) -> None:
        self.slice.caption = "first field"
        self.slice.set_field(field)

    def _show_mode(self) -> None:
        if self._modes:
            self.slice.caption = f"mode {self.mode.currentIndex() + 1}"
            self.slice.set_field(self._modes[self.mode.currentIndex()])

    def _probe_at(self, across: float, up: float) -> None:
        if self._kind.call == "probe" and self.slice.field:
            form, point = self.forms[self._kind.settings], self.slice.point_at(across, up)
            with suppress(TomoguiError):  # The form shows it.
                form.set_values(form.values() | {"at": [float(f"{each:.6g}") for each in point]})
                self.slice.image.set_points("probe", [(across, up)], "#ff4fd8", "+")
                self._analyse()

    def _save_figure(self) -> None:
        if path := dialogs.save_file(self, "Save the figure", _FILTERS, self._kind.call):
            with suppress(TomoguiError):
                tables, figure = self.tables, self._figure()
                self._writer.start(lambda: figures.write_figure(tables, path, figure))

    def _copy(self) -> None:
        with suppress(TomoguiError):
            values = self.forms[self._kind.settings].settings().model_dump(exclude_defaults=True)
            values |= {"frames": self.frames.text()} if self.frames.value() else {}
            look = self._figure().model_dump(exclude_defaults=True)
            lines = python_lines(self._kind, self._folders(), values, look)
            QApplication.clipboard().setText(lines)
            self.notice.say("Copied.", "success")

    def _save_modes(self) -> None:
        if self._modes and (out := dialogs.choose_folder(self, "Folder for the modes")):
            self._writer.start(saving_modes(self._modes, out, rebuild=True))

    def _fields_folder(self) -> Path | None:
        folder = self.runs.lines[0].path() or self.document.fields_folder
        if not (folder := folder or self.document.results_folder):
            self.notice.say(_HINT)
        return folder

    def _save_phases(self) -> None:
        with suppress(TomoguiError):
            settings, frames = self.phases.settings(), self.frames.text()
            if (folder := self._fields_folder()) and (
                out := dialogs.choose_folder(self, "Folder for the phase averages")
            ):
                self._writer.start(_phases(averaging_phases(folder, frames, settings, out), out))

    def _save_series(self) -> None:
        filters = ";;".join(f"{name} (*{suffix})" for suffix, name in SERIES_FORMATS.items())
        if (folder := self._fields_folder()) and (
            out := dialogs.save_file(self, "Export the series", filters, "flow")
        ):
            self._writer.start(exporting_series(folder, out, self.frames.text()))

    def _show_written(self, outcome: Any) -> None:
        path, doubts = outcome if isinstance(outcome, tuple) else (outcome, ())
        text = " ".join([f"Wrote {path[0] if isinstance(path, list) else path}.", *doubts])
        self.notice.say(text, "warning" if doubts else "success")


def _watched(folders: list[Path]) -> list[Path]:
    inner = (folder / name for folder in folders for name in ("", "frames", "fields"))
    return [each for each in inner if each.is_dir()]


def _progress(step: Step) -> str:
    return step.stage + (f": {step.done / step.total:.0%}" if step.total else "…")


def _analysing(
    kind: AnalysisKind, folders: list[Path], frames: str, settings: Any
) -> Job[tuple[Any, list[DataTable]]]:
    results = []
    for folder in folders:
        results.append((yield from kind.job(folder, frames, settings)))
    return results[0], [kind.table_of(each) for each in results]


def _phases(job: Job[list[VelocityField]], out: Path) -> Job[tuple[Path, tuple[str, ...]]]:
    return out, (yield from job)[0].warnings
