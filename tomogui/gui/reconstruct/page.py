"""Reconstruct: run solvers on one frame, watch them, and export the result."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PySide6.QtGui import QHideEvent, QShowEvent

from tomogui.batch.numbering import series_path
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Step
from tomogui.experiment.loading import Experiment
from tomogui.gui import files
from tomogui.gui.document import Document
from tomogui.gui.doubts import Doubts, Remedies
from tomogui.gui.kit.command import CopyCommand
from tomogui.gui.kit.compiling import compiler
from tomogui.gui.kit.fields import NumberField
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.task import Work
from tomogui.gui.kit.widgets import button, row, set_tip
from tomogui.gui.reconstruct.queue import Queue
from tomogui.gui.reconstruct.result_files import ResultFiles
from tomogui.gui.reconstruct.results import Results
from tomogui.gui.reconstruct.runs import ListedRun, Tables, describe
from tomogui.gui.reconstruct.solver_panel import SolverPanel
from tomogui.solvers.base import MAX_ITERATIONS
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

_SECONDS_WORTH_ASKING_FOR = 30

_EXAMPLE_SECONDS = 0.001


class ReconstructPage(SplitPage):
    """Runs one reconstruction at a time, and keeps them all for comparison."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self._latest: ListedRun | None = None
        self._inputs = document.inputs
        self._compiled_before = 0.0
        self._is_queue_running = False
        self.solver = SolverPanel(document)
        self.queue = Queue(self.solver.tables)
        self.results = Results()
        self.bar = RunBar("Run", self._prepare, snapshots=True)
        self.preview = button("Preview a slab", self._preview)
        set_tip(self.preview, "Try these settings quickly, on a thin part of the box.")
        self.more = button("Continue by", partial(self.bar.run_with, self._prepare_more))
        set_tip(self.more, "Run the latest reconstruction for this many more iterations.")
        self.more_count = NumberField(10, whole=True)
        self.more_count.setAccessibleName("More iterations")
        self.more_count.setFixedWidth(52)
        set_tip(self.more_count, "More iterations")
        self.files = ResultFiles(self, self.results)
        self.remedies = Remedies(document)
        self.copy = CopyCommand(self._command)
        self.controls.addWidget(Doubts(self))
        self.controls.addWidget(self.solver)
        self.controls.addWidget(self.queue)
        self.footer.addWidget(self.files.notice)
        self.footer.addWidget(self.files.progress)
        self.footer.addWidget(self.remedies)
        self.footer.addWidget(self.bar)
        self.footer.addLayout(row(self.preview, self.more, self.more_count))
        self.footer.addLayout(row(self.files.export, self.copy))
        self.content.addWidget(self.results)
        self._after_example: Callable[[], None] | None = None
        self._connect()
        self.queue.offer_options(self.solver.name)
        self._show_buttons()

    def refresh(self) -> None:
        missing = self.document.missing()
        self.bar.set_missing(missing)
        hint = missing or f"Press Run to reconstruct frame {self.document.frame}."
        is_making = self.bar.task.running and not self.document.draft
        self.results.set_hint("Making the example's images…" if is_making else hint)
        self.solver.estimate(self.document.experiment)
        self._browse()
        self._show_buttons()

    def unsaved_work(self) -> str:
        seconds = sum(
            run.figures().get("seconds", 0) for run in self.results.runs if not run.is_exported
        )
        return "the runs under Reconstruct" if seconds > _SECONDS_WORTH_ASKING_FOR else ""

    def is_busy(self) -> bool:
        return super().is_busy() or self.files.writer.running

    def run_example(self, then: Callable[[], None] | None = None) -> None:
        """Make the built-in example, open it and reconstruct it. `then` follows a success."""
        from tomogui.workflows.synthesize import example_experiment

        self.document.start(name="Example")
        self._after_example = then
        self.bar.run_with(lambda: example_experiment(self.document.new_folder("example")))

    def open_result(self, path: Path) -> None:
        """Show a frame file beside the runs."""
        self.files.open(path)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._ask_for_snapshots()

    def hideEvent(self, event: QHideEvent) -> None:
        self._ask_for_snapshots()

    def _connect(self) -> None:
        task = self.bar.task
        task.stepped.connect(self._take_step)
        task.snapshot.connect(self._take_snapshot)
        task.finished.connect(self._take_outcome)
        task.failed.connect(self._take_failure)
        task.cancelled.connect(self._take_cancellation)
        task.state_changed.connect(self._show_buttons)
        for view in self.results.views:
            view.drawn.connect(task.charge_for_snapshot)
        self.files.writer.state_changed.connect(self._show_buttons)
        self.results.chosen.connect(self._show_buttons)
        self.results.chosen.connect(self._show_remarks)
        self.results.settings_asked.connect(self._reuse)
        self.results.live.toggled.connect(self._ask_for_snapshots)
        self.solver.solver_changed.connect(self.queue.offer_options)
        self.queue.run_asked.connect(self._run_queue)
        self.document.replaced.connect(self._forget)
        self.document.frame_changed.connect(self._turn_to_frame)

    @property
    def _active(self) -> ListedRun | None:
        return self._latest if self._latest and self._latest.state == "running" else None

    def _prepare(self, tables: Tables | None = None, is_preview: bool = False) -> Work:
        tables = tables or self.solver.tables()
        experiment = self.document.require().with_settings(**tables)
        label = describe(tables) + " (slab)" * is_preview
        label += f", {self.document.recording_name}" * bool(self.document.recordings)
        self.files.notice.clear()
        if self._latest:
            self._latest.reconstruction = None  # Frees its memory for the new run.
        self._latest = ListedRun(label, self.document.frame, experiment, tables, is_preview)
        self._inputs, self._compiled_before = self.document.inputs, compiler().seconds
        self.results.add(self._latest)
        return self._latest.job()

    def _prepare_more(self) -> Work:
        run, count = self._latest, self.more_count.value()
        if count is None or not 1 <= count <= MAX_ITERATIONS:
            raise TomoguiError(f"Continue by 1 to {MAX_ITERATIONS:,} iterations.")
        assert run and run.tables
        total = round(run.figures().get("iteration", 0)) + count
        run.tables = run.tables | {"solver": run.tables["solver"] | {"iterations": total}}
        run.label = describe(run.tables) + " (slab)" * run.is_preview
        run.state, run.is_exported = "running", False
        self._compiled_before = compiler().seconds
        self.results.show_runs()
        return run.job(count)

    def _preview(self) -> None:
        self.bar.run_with(partial(self._prepare, is_preview=True))

    def _run_queue(self) -> None:
        def first_in_line() -> Work:
            work = self._prepare(self.queue.waiting[0])
            self.queue.take()
            return work

        self.bar.run_with(first_in_line)
        self._is_queue_running = self.bar.task.running

    def _take_step(self, step: Step) -> None:
        if self._active and "iteration" in step.metrics:
            before, self._compiled_before = self._compiled_before, compiler().seconds
            self._active.record(step.metrics, self._compiled_before - before)
            self.results.show_progress()

    def _take_snapshot(self, result: SolvedFrame) -> None:
        if self._active:
            self._active.result = result
            self.results.show_progress()
            if self._active is self.results.current:
                self.results.show_result()

    def _take_outcome(self, outcome: SolvedFrame | Experiment) -> None:
        if isinstance(outcome, Experiment):
            # Its cameras and its box are exact.
            out = str(self.document.new_folder("processed"))
            process = {"self_calibrate": False, "fit_box": False, "density": 998.0, "out": out}
            example = outcome.with_settings(dt=_EXAMPLE_SECONDS, process=process)
            self.document.start(example, "Example")
            self.bar.run_with(self._prepare)
        elif self._active:
            if not self._active.is_preview:
                note = f"{len(outcome.particles):,} particles"
                self.document.set_note("reconstruct", note, self._inputs)
            then = self._after_example
            self._active.conclude(outcome)
            self._end()
            if then:
                then()

    def _take_failure(self, error: TomoguiError) -> None:
        if run := self._active:
            run.state, run.reconstruction, run.error = "failed", None, error
        if not self._is_queue_running:
            self.solver.show_error(error)
        self._end()
        self.bar.notice.say(error)  # Also if the user is looking at another run.

    def _take_cancellation(self) -> None:
        if self._active:
            self._active.state = "cancelled"
        self._is_queue_running = False
        self._end()

    def _end(self) -> None:
        self._after_example = None
        self.results.show_runs()
        if self._is_queue_running and self.queue.waiting:
            self._run_queue()
        elif self._is_queue_running:
            self._is_queue_running = False
            self.results.tabs.setCurrentWidget(self.results.table)
        elif not self.results.runs:
            self.refresh()

    def _turn_to_frame(self) -> None:
        self.results.turn_to_frame(self.document.frame)
        self._browse()

    def _browse(self) -> None:
        """Show the frame's file from a batch, unless it has a run."""
        frame, folder = self.document.frame, self.document.results_folder
        path = folder and series_path(folder, "frame", frame)
        if path and not self.results.current and self.isVisible() and path.is_file():
            self.files.browse(path)
        else:
            self.files.browse(None)

    def _reuse(self, run: ListedRun) -> None:
        self.document.edit("use a run's settings", run.tables or {})

    def _forget(self) -> None:
        self._latest, self._is_queue_running = None, False
        self.bar.task.cancel()
        self.bar.clear()
        self.files.notice.clear()
        self.results.clear()

    def _ask_for_snapshots(self) -> None:
        self.bar.task.set_snapshots(self.isVisible() and self.results.live.isChecked())

    def _show_remarks(self) -> None:
        run = self.results.current
        if self.results.runs:
            text = "\n".join(each.message for each in run.findings) if run else ""
            self.bar.notice.say(text, "error" if run and run.error else "warning")

    def _show_buttons(self) -> None:
        run, is_idle = self.results.current, not self.bar.task.running
        can_start = self.bar.run_button.isEnabled()
        self.preview.setEnabled(can_start)
        self.queue.set_busy(not can_start)
        self.copy.setEnabled(self.document.experiment is not None)
        self.more.setEnabled(is_idle and bool(run and run.reconstruction))
        can_export = bool(run and run.result and run.state != "running")
        self.files.export.setEnabled(can_export or self.files.writer.running)
        # A remedy holds whole tables, which would take back any edit since its run.
        is_current = run is self._latest and self._inputs == self.document.inputs
        self.remedies.offer(run.findings if run and is_current else ())

    def _command(self) -> list[object] | None:
        self.solver.tables()
        path, frame = files.saved_path(self, self.document), self.document.frame
        if path is None:
            return None
        out = path.with_name(f"{path.stem}_results")
        source = f"{path}#{self.document.recording_name}".removesuffix("#")
        return ["reconstruct", source, "--out", out, "--frames", f"{frame}:{frame + 1}"]
