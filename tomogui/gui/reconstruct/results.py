"""The right side of the page: all runs, and the views of the chosen one."""

from PySide6.QtCore import Qt, QTimer, Signal
from PySide6.QtWidgets import QSplitter, QTabWidget

from tomogui.gui.kit.fields import FlagField
from tomogui.gui.kit.widgets import Choice, button, holder, row, set_tip
from tomogui.gui.reconstruct.cloud import ParticleCloudView
from tomogui.gui.reconstruct.comparison import Convergence, RunTable, Summary, name_of
from tomogui.gui.reconstruct.images import CameraImages
from tomogui.gui.reconstruct.runs import ListedRun
from tomogui.gui.reconstruct.slices import Slices
from tomogui.gui.reconstruct.spots import SpotsView

_MILLISECONDS_BETWEEN_CURVES = 700


class Results(QSplitter):
    """Holds the runs. Tell it of each change with `show_runs` or `show_progress`."""

    chosen = Signal()
    """Another run is on show."""
    settings_asked = Signal(object)
    """The user wants this run's settings back in the form."""

    def __init__(self) -> None:
        super().__init__(Qt.Orientation.Vertical, childrenCollapsible=False, handleWidth=8)
        self.setObjectName("results-splitter")
        self.runs: list[ListedRun] = []
        self.current: ListedRun | None = None
        self._hint = ""
        self._browsed: ListedRun | None = None
        self.slices, self.cloud, self.images = Slices(), ParticleCloudView(), CameraImages()
        self.spots = SpotsView()
        self.views = (self.slices, self.cloud, self.images, self.spots)
        self.table, self.convergence, self.summary = RunTable(), Convergence(), Summary()
        self.reuse = button("Use its settings", lambda: self.settings_asked.emit(self.current))
        set_tip(self.reuse, "Put the selected run's settings into the form and the experiment.")
        self.remove = button("Remove", self._remove)
        self.table.tools.addLayout(row(self.reuse, self.remove))
        self.chooser = Choice(name="Run on show")
        self.chooser.setPlaceholderText("No run of this frame")
        self.chooser.setFixedWidth(28 * self.fontMetrics().horizontalAdvance("x"))
        self.live = FlagField("Live")
        self.live.setChecked(True)
        set_tip(self.live, "Draw the result while the solver runs.")
        self.tabs = QTabWidget()
        titles = ("Slices", "Particles", "Camera images", "Spots", "Runs")
        for view, title in zip((*self.views, self.table), titles, strict=True):
            self.tabs.addTab(view, title)
        corner = row(self.live, self.chooser, spacing=10)
        corner.setContentsMargins(0, 0, 0, 2)
        self.tabs.setCornerWidget(holder(corner))
        self.addWidget(self.tabs)
        self.addWidget(holder(row(self.convergence, self.summary, spacing=8)))
        self.setStretchFactor(0, 3)
        self.setStretchFactor(1, 1)
        self.setSizes([690, 310])
        self._progress_timer = QTimer(self, singleShot=True, interval=_MILLISECONDS_BETWEEN_CURVES)
        self._progress_timer.timeout.connect(self._show_figures)
        self.chooser.activated.connect(self._choose)
        self.table.selected.connect(self._choose)
        self.show_runs()

    def add(self, run: ListedRun) -> None:
        """List a new run, and turn to it."""
        self.runs.append(run)
        self.current = run
        self.show_runs()

    def browse(self, run: ListedRun) -> None:
        """List a run only until the frame changes."""
        if self.current is None:
            self._browsed = run
            self.add(run)

    def turn_to_frame(self, frame: int) -> None:
        """Turn to the latest run of a frame, if there is one."""
        self.runs = [run for run in self.runs if run is not self._browsed]
        self.current = next((run for run in reversed(self.runs) if run.frame == frame), None)
        self.show_runs()

    def clear(self) -> None:
        """Forget all runs."""
        self.runs, self.current = [], None
        self.show_runs()

    def set_hint(self, hint: str) -> None:
        """Say what stands in the views while there is no run."""
        self._hint = hint
        if not self.current:
            self.show_result()

    def show_runs(self) -> None:
        """Bring everything up to date."""
        run = self.current
        self.chooser.clear()
        self.chooser.addItems([name_of(self.runs, each) for each in self.runs])
        self.chooser.setCurrentIndex(self.runs.index(run) if run else -1)
        self.chooser.setEnabled(bool(self.runs))
        self.reuse.setEnabled(bool(run and run.tables))
        self.remove.setEnabled(bool(run and run.state != "running"))
        self._show_figures()
        self.show_result()
        self.chosen.emit()

    def show_result(self) -> None:
        """Bring the views up to date."""
        run, hint = self.current, self._hint
        if run and run.state == "running":
            hint = "Working…" if self.live.isChecked() else "Tick Live to watch the run."
        elif run:
            hint = str(run.error or "This run was cancelled before it had a result.")
        self.slices.set_runs(self.runs, run)
        for view in self.views:
            view.set_result(run.result if run else None, run.truth if run else None, hint)

    def show_progress(self) -> None:
        """Bring the curves and figures up to date soon, at a pace that costs the run little."""
        if not self._progress_timer.isActive():
            self._progress_timer.start()

    def _show_figures(self) -> None:
        self._progress_timer.stop()
        self.convergence.set_runs(self.runs)
        self.summary.set_run(self.current)
        self.table.set_runs(self.runs)
        if self.current:
            self.table.select(self.runs.index(self.current))

    def _choose(self, index: int) -> None:
        self.current = self.runs[index]
        self.show_runs()

    def _remove(self) -> None:
        if self.current:
            index = self.runs.index(self.current)
            del self.runs[index]
            self.current = self.runs[min(index, len(self.runs) - 1)] if self.runs else None
            self.show_runs()
