"""Optical tomography: a medium, its measurements, and solvers to compare on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Step
from tomogui.formats.hdf5 import file_kind
from tomogui.formats.optical_files import RESULT_KIND, load_optical_result, save_optical_data
from tomogui.gui.document import Document
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.command import CopyCommand
from tomogui.gui.kit.form import SettingsForm
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.task import Work, wait_for
from tomogui.gui.kit.widgets import Fold, button, column, holder, row, section
from tomogui.gui.optical.brush import Brush
from tomogui.gui.optical.medium_panel import MediumPanel, Specimen
from tomogui.gui.optical.solver_panel import OpticalSolverPanel
from tomogui.gui.optical.views import IMAGE_VIEWS, OpticalViews
from tomogui.optical.data import OpticalData
from tomogui.optical.model import OpticalModel
from tomogui.optical.result import OpticalResult
from tomogui.optical.settings import OPTICAL_SOLVERS, OpticalSimulation, OpticalSolver, solver_label
from tomogui.optical.simulate import simulation
from tomogui.workflows.optical.solve import load_measurements, save_result, solving

_DATA_FILES = "Measurements (*.h5 *.csv *.tsv *.txt);;All files (*)"
_RESULT_FILES = "Result (*.h5);;The medium alone (*.csv)"


@dataclass(frozen=True)
class _SetUp:
    """All that decides the measurements."""

    specimen: Specimen
    model: OpticalModel
    draw: OpticalSimulation

    @property
    def title(self) -> str:
        noise = self.draw.noise if self.specimen.data is None else 0
        return self.specimen.name + (f", {100 * noise:g}% noise" if noise else "")


@dataclass(frozen=True)
class _Run:
    set_up: _SetUp
    data: OpticalData
    solver: OpticalSolver
    result: OpticalResult


def _model_of_result(path: Path) -> OpticalModel:
    return OpticalModel.parse(load_optical_result(path).settings.get("model", {}), str(path))


class OpticalPage(SplitPage):
    """Works apart from the experiment, with an undo of its own."""

    slow_parts = (OpticalSolverPanel, *IMAGE_VIEWS)

    def __init__(self, document: Document, solver: OpticalSolverPanel, *images: ImageView) -> None:
        super().__init__(document)
        self.data: OpticalData | None = None
        self.shown: _Run | None = None
        self.runs: list[_Run] = []
        self._set_up: _SetUp | None = None
        self._queue: list[OpticalSolver] = []
        self._history: dict[str, list[float]] = {}
        self._files: dict[_SetUp, Path] = {}

        self.model = SettingsForm(OpticalModel)
        self.noise = SettingsForm(OpticalSimulation, only=["noise"])
        self.seed = SettingsForm(OpticalSimulation, only=["seed"])
        self.medium = MediumPanel(self.model.settings)
        self.undo_stack = self.medium.undo_stack
        self.solver = solver
        self.views = OpticalViews(images)
        self.brush = Brush(self.views.truth)
        self.bar = RunBar("Solve", self._solve, snapshots=True)
        self.simulate_button = button("Simulate", lambda: self.bar.run_with(self._simulate))
        self.load_button = button(
            "Load data…", self._load, tip="Your own measurements: HDF5 or CSV."
        )
        self.save_button = button("Save data…", self._save_data)
        tip = "Run every solver on these measurements, each with the settings of its form."
        self.compare_button = button("Compare all", lambda: self.bar.run_with(self._all), tip=tip)
        self.result_button = button("Save result…", self._save_result)
        self.copy = CopyCommand(self._command)
        self.physics = Fold("Model and seed", holder(column(self.model, self.seed, spacing=5)))

        buttons = row(self.simulate_button, self.load_button, self.save_button)
        self._inputs = (
            section("Medium", self.medium),
            section("Measurements", self.noise, self.physics, buttons),
        )
        for each in (*self._inputs, section("Method", self.solver, self.copy)):
            self.controls.addWidget(each)
        self.footer.addWidget(self.bar)
        self.footer.addLayout(row(self.compare_button, self.result_button))
        self.content.addWidget(self.views)

        self.medium.changed.connect(self._specimen_changed)
        self.medium.painted.connect(self.views.show_truth)
        self.medium.paint_button.toggled.connect(self._enable)
        self.brush.moved.connect(self.medium.paint)
        self.brush.lifted.connect(self.medium.end_stroke)
        for form in (self.model, self.noise, self.seed):
            form.edited.connect(self._start_over)
        self.views.table.selected.connect(self._recall)
        task = self.bar.task
        task.stepped.connect(self._show_step)
        task.snapshot.connect(self._show_progress)
        task.finished.connect(self._finished)
        task.failed.connect(self._failed)
        task.state_changed.connect(self._enable)
        self._start_over()

    def unsaved_work(self) -> str:
        return "the painted medium" if self.medium.is_unsaved else ""

    def open_result(self, path: Path) -> None:
        """Open measurements, or a result as a medium. Either brings its model."""
        if self._attempt(lambda: file_kind(path)) != RESULT_KIND:
            self._open_data(path)
        elif model := self._attempt(lambda: _model_of_result(path)):
            self.model.set_values(model)
            self._start_over()
            self.medium.open(path)

    def _read_set_up(self) -> _SetUp:
        try:
            draw = self.noise.settings(seed=self.seed.settings().seed)
            return _SetUp(self.medium.specimen, self.model.settings(), draw)
        except TomoguiError as error:
            if error.field != "noise":
                self.physics.toggle.setChecked(True)
            raise

    def _specimen_changed(self) -> None:
        if data := self.medium.specimen.data:
            self.model.set_values(data.model)
        self._start_over()

    def _start_over(self) -> None:
        """Drop what came of other settings."""
        self.bar.cancel()
        self.bar.notice.clear()
        self.bar.set_status("")
        specimen = self.medium.specimen
        try:
            self._set_up = self._read_set_up()
        except TomoguiError:
            self._set_up = None
        model = self._set_up.model if self._set_up else OpticalModel()
        self.data = replace(specimen.data, model=model) if specimen.data and self._set_up else None
        self.shown, self._queue = None, []
        self.views.start_over(specimen.medium, model.voxel)
        self.views.show_data(self.data)
        self._enable()

    def _enable(self) -> None:
        idle, is_known = not self.bar.task.running, self.medium.specimen.data is None
        for each in (*self._inputs, self.compare_button):
            each.setEnabled(idle)
        for simulating in (self.noise, self.seed, self.simulate_button):
            simulating.setEnabled(is_known)
        self.save_button.setEnabled(self.data is not None)
        self.result_button.setEnabled(idle and self.shown is not None)
        self.brush.set_active(idle and self.medium.paint_button.isChecked())

    def _simulate(self) -> Work:
        self._start_over()
        self.views.tabs.setCurrentWidget(self.views.light)
        return self._next_work()

    def _solve(self) -> Work:
        self._queue = [self.solver.settings()]
        if self.views.tabs.currentWidget() is self.views.light:
            self.views.tabs.setCurrentIndex(0)
        return self._next_work()

    def _all(self) -> Work | None:
        done = [run.solver for run in self.runs if run.set_up == self._set_up]
        self._queue = [s for s in map(self.solver.settings, OPTICAL_SOLVERS) if s not in done]
        self.views.tabs.setCurrentWidget(self.views.table)
        return self._next_work() if self._queue else None

    def _next_work(self) -> Work:
        set_up = self._read_set_up()
        if self.data is None:
            return simulation(set_up.specimen.medium, set_up.model, set_up.draw, diffuse=True)
        self.shown, self._history = None, {}
        self.views.show_estimate(None)
        self.views.show_history({})
        return solving(self.data, self._queue[0], set_up.specimen.medium)

    def _show_step(self, step: Step) -> None:
        for name, value in step.metrics.items():
            self._history.setdefault(name, []).append(value)
        if self._queue and self.data:
            count = len(self._history.get("cost", ()))
            self.bar.set_status(f"{self._queue[0].name}, iteration {count + 1}: {step.stage}")

    def _show_progress(self, estimate: Any) -> None:
        if self._queue:  # Otherwise it is late news of a run that was dropped.
            self.views.show_estimate(estimate)
            self.views.show_history(self._history)

    def _finished(self, made: OpticalData | OpticalResult) -> None:
        if isinstance(made, OpticalData):
            self.data = made
            self.views.show_data(made)
        elif self._set_up and self.data:
            self.runs.append(_Run(self._set_up, self.data, self._queue.pop(0), made))
            self.views.list_runs(
                [(solver_label(run.solver), run.set_up.title, run.result) for run in self.runs]
            )
            self._show_run(len(self.runs) - 1)
        self._enable()
        if self._queue:
            self.bar.run_with(self._next_work)

    def _failed(self, error: TomoguiError) -> None:
        if self._queue and error.field:
            self.solver.choice.setCurrentText(self._queue[0].name)
            if error.field in self.solver.form.rows:
                self.solver.form.show_error(error)

    def _show_run(self, index: int) -> None:
        self.shown = run = self.runs[index]
        self.data = run.data
        self.views.show_data(run.data)
        self.views.show_estimate(run.result.extinction)
        self.views.show_history(run.result.history)
        self.views.table.select(index)
        self.bar.set_status(run.result.describe())
        self.bar.notice.say("\n".join(run.result.summary["warnings"]), "warning")
        self._enable()

    def _recall(self, index: int) -> None:
        if self.bar.task.running:
            return
        set_up = self.runs[index].set_up
        self.medium.adopt(set_up.specimen, "Return to a run")
        self.model.set_values(set_up.model)
        for form in (self.noise, self.seed):
            form.set_values(set_up.draw)
        self._start_over()
        self._show_run(index)

    def _load(self) -> None:
        if path := dialogs.open_file(self, "Load measurements", _DATA_FILES):
            self._open_data(path)

    def _open_data(self, path: Path) -> None:
        if data := self._attempt(lambda: load_measurements(path)):
            self.medium.adopt(Specimen(path.name, data=data, path=path), "Load measurements")
            self.views.tabs.setCurrentWidget(self.views.light)

    def _save_data(self) -> Path | None:
        data, set_up = self.data, self._set_up
        if data is None or set_up is None:
            raise TomoguiError("There are no measurements yet. Press Simulate, or load some.")
        origin = {} if set_up.specimen.data else {"simulation": set_up.draw.model_dump()}
        path = dialogs.save_file(self, "Save the measurements", "Measurements (*.h5)", "data")
        if path is None or not self._attempt(lambda: save_optical_data(data, path, origin)):
            return None
        self._files = {key: file for key, file in self._files.items() if file != path}
        self._files[set_up] = path
        return path

    def _save_result(self) -> None:
        run = self.shown
        if run and (path := dialogs.save_file(self, "Save the result", _RESULT_FILES, "result")):
            self._attempt(lambda: save_result(run.result, path))

    def _attempt(self, work: Callable[[], Any]) -> Any:
        """Return what the work gives, or True for nothing; after an error, show it: None."""
        try:
            return wait_for(work) or True
        except TomoguiError as error:
            self.bar.notice.say(error)
            return None

    def _command(self) -> list[object] | None:
        set_up, solver = self._read_set_up(), self.solver.settings()
        path = self._files.get(set_up) or set_up.specimen.path or self._save_data()
        if path is None:
            return None
        words: list[object] = ["optical", "reconstruct", path, "--out", f"{path.stem}-result.h5"]
        stated = set_up.specimen.data.model if set_up.specimen.data else set_up.model
        for name, value in set_up.model:
            if value != getattr(stated, name):
                words += [f"--{name}", value]
        return [*words, "--solver", solver_label(solver)]
