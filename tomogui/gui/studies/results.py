"""The plots and the table of a study, which fill while it runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QSplitter, QTabWidget

from tomogui.formats.figures import Chart
from tomogui.gui.kit.plot import Curve, LinePlot
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Choice
from tomogui.workflows.studies import charts
from tomogui.workflows.studies.settings import StudySettings
from tomogui.workflows.studies.study import finished_records
from tomogui.workflows.studies.trials import TrialRecord, summarise

_HINT = "Run the study. Its trials appear here as they finish."
_SCORES = {"Q": "Q", "found": "Found", "ghosts": "Ghosts", "rms": "Position error"}
_ROOM_FOR_LEGEND = 0.25  # of the range of x
_COLUMNS = {
    "trials": "Trials",
    "Q": "Q",
    "Q_sd": "± SD",
    "Qx": "Q on x",
    "found": "Found",
    "ghosts": "Ghosts",
    "rms": "Error (voxels)",
    "seconds": "Time (s)",
}


@dataclass(frozen=True)
class _Digest:
    settings: StudySettings
    scores: dict[str, Chart]
    convergence: list[Chart]
    rows: list[dict[str, Any]]

    @classmethod
    def of(cls, settings: StudySettings, records: Sequence[TrialRecord]) -> "_Digest":
        return cls(
            settings,
            {name: charts.score_chart(settings, records, name) for name in charts.SCORE_NAMES},
            [charts.convergence_chart(settings, records, value) for value in settings.values],
            summarise(records),
        )


class StudyResults(QSplitter):
    """Means over the trials, with bars of one standard deviation."""

    def __init__(self) -> None:
        super().__init__(Qt.Orientation.Vertical, childrenCollapsible=False)
        self._digest: _Digest | None = None
        title = "Mean ± one standard deviation"
        self.quality = LinePlot(title, hint=_HINT, legend="bottom right")
        self.convergence = LinePlot(title, hint=_HINT, legend="bottom right")
        self.time = LinePlot(title, hint=_HINT, legend="bottom right")
        self.score = Choice(_SCORES.values(), "Score")
        self.value = Choice(name="Value of the varied setting")
        self.value.hide()
        self.quality.tools.addWidget(self.score)
        self.convergence.tools.addWidget(self.value)
        self.tabs = QTabWidget()
        self.tabs.addTab(self.quality, "Quality")
        self.tabs.addTab(self.convergence, "Convergence")
        self.tabs.addTab(self.time, "Time")
        self.table = Table("Summary", "Each solver's means will be listed here.")
        self.table.grid.horizontalHeader().setMinimumSectionSize(5 * self.fontMetrics().height())
        self.addWidget(self.tabs)
        self.addWidget(self.table)
        self.setSizes([2000, 1000])
        self.task = Task(self)
        self.task.finished.connect(self._take)
        self.score.activated.connect(self._draw)
        self.value.activated.connect(self._draw)

    def show_records(self, settings: StudySettings, records: Sequence[TrialRecord]) -> None:
        """Show the trials that have finished."""
        self.task.start(lambda: _Digest.of(settings, records))

    def show_folder(self, settings: StudySettings, folder: Path) -> None:
        """Show the trials of an earlier run."""
        self.task.start(lambda: _Digest.of(settings, finished_records(settings, folder)))

    def _take(self, digest: _Digest) -> None:
        if self._digest is None or self._digest.settings is not digest.settings:
            self.value.clear()
            self.value.addItems([chart.title for chart in digest.convergence])
            self.value.show()
        self._digest, vary = digest, digest.settings.column
        rows = [
            [row["solver"], row[vary], *(round(row[name], 4) for name in _COLUMNS)]
            for row in digest.rows
        ]
        self.table.set_rows(["Solver", vary, *_COLUMNS.values()], rows)
        self._draw()

    def _draw(self) -> None:
        if digest := self._digest:
            score = list(_SCORES)[self.score.currentIndex()]
            score = charts.quality_name(digest.settings) if score == "Q" else score
            _plot(self.quality, digest.scores[score])
            _plot(self.convergence, digest.convergence[self.value.currentIndex()])
            _plot(self.time, digest.scores["seconds"])


def _plot(plot: LinePlot, chart: Chart) -> None:
    plot.set_labels(chart.x_label, chart.y_label)
    ticks = [list(enumerate(chart.x_names))] if chart.x_names else None
    plot.plot.getAxis("bottom").setTicks(ticks)
    style: Any = "line" if chart.x_label == "Iteration" else "marked"
    plot.set_series([Curve(c.label, c.x, c.y, style, error=c.spread) for c in chart.curves])
    if xs := [float(x) for curve in chart.curves for x in curve.x]:
        plot.plot.setXRange(min(xs), max(xs) + _ROOM_FOR_LEGEND * (max(xs) - min(xs)))
