"""Exporting the result on show, and opening an earlier one."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from PySide6.QtCore import QObject
from PySide6.QtWidgets import QProgressBar, QWidget

from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Notice, button, set_tip
from tomogui.gui.reconstruct.results import Results
from tomogui.gui.reconstruct.runs import ListedRun
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

_TEXT = "Export…"
_FILTERS = (
    "Volume for ParaView (*.vti);;Volume as a TIFF stack (*.tif);;Particles as a table (*.csv);;"
    "Particles for Tecplot (*.dat);;MATLAB (*.mat);;Result to reopen here (*.h5)"
)


class ResultFiles(QObject):
    """The page places its widgets: `export`, `progress` and `notice`."""

    def __init__(self, parent: QWidget, results: Results) -> None:
        super().__init__(parent)
        self._results = results
        self.export = button(_TEXT, self._export, symbol="export")
        set_tip(self.export, "Write the volume or the particles of the run on show.")
        self.notice = Notice()
        self.progress = QProgressBar(textVisible=False)
        self.writer, self._reader = Task(self), Task(self)
        self.writer.state_changed.connect(self._show_state)
        self.writer.stepped.connect(self._show_step)
        self.writer.finished.connect(self._written)
        self.writer.failed.connect(self.notice.say)
        self._reader.finished.connect(self._results.add)
        self._reader.failed.connect(self.notice.say)
        self._browser = Task(self)
        self._browser.finished.connect(self._results.browse)
        self._browser.failed.connect(self.notice.say)
        self._show_state()

    def open(self, path: Path) -> None:
        """Add the result in a frame file to the runs."""
        self.notice.clear()
        self._reader.start(partial(_read, path))

    def browse(self, path: Path | None) -> None:
        """Show a batch's frame file for as long as its frame is chosen; None calls that off."""
        self._browser.cancel()
        if path:
            self._browser.start(partial(_read, path))

    def _export(self) -> None:
        run = self._results.current
        self.notice.clear()
        if self.writer.running:
            self.writer.cancel()
        elif run:
            name = f"frame_{run.frame:06d}"
            if path := dialogs.save_file(self.export, "Export the result", _FILTERS, name):
                self.writer.start(_write(run, path))

    def _show_state(self) -> None:
        self.export.setText("Stop the export" if self.writer.running else _TEXT)
        self.progress.setRange(0, 0)
        self.progress.setVisible(self.writer.running)

    def _show_step(self, step: Step) -> None:
        self.progress.setRange(0, step.total or 0)
        self.progress.setValue(step.done)

    def _written(self, path: Path) -> None:
        self.notice.say(f"Exported {path.name}.", "success")


def _write(run: ListedRun, path: Path) -> Job[Path]:
    from tomogui.formats.frame_file import save_result
    from tomogui.workflows.export import exporting

    if run.result is None:
        raise TomoguiError("This run has no result to export.")
    if path.suffix.lower() == ".h5":
        save_result(run.result, path)
    else:
        yield from exporting(run.result, path)
    run.is_exported = True
    return path


def _read(path: Path) -> ListedRun:
    from tomogui.formats import optics_file
    from tomogui.formats.frame_file import load_result

    result, stored = SolvedFrame.of(load_result(path)), path.with_name(optics_file.NAME)
    if result.ghost_share is not None and stored.is_file():
        cameras = result.measured.get("cameras", [])
        lit = [number for number, each in enumerate(cameras) if each["brightness"]]
        try:
            learnt = optics_file.read_optics_file(stored)
            # A tracked frame does not say which cameras were lit.
            result = replace(result, optics=learnt.optics_of(lit or list(learnt.cameras)))
        except TomoguiError as error:  # The frame is of use without its spots.
            result = replace(result, findings=(*result.findings, error.finding))
    run = ListedRun(path.name, result.frame, is_exported=True)
    run.conclude(result)
    return run
