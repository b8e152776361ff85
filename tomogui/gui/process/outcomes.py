"""The quality of each result of a batch, and the results that need a look."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyqtgraph as pg
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QWidget

from tomogui.batch.quality_plot import QUALITY_LABELS
from tomogui.batch.series import Outcome
from tomogui.gui.kit.folder_watch import FolderWatch
from tomogui.gui.kit.plot import Curve, LinePlot
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.task import Task, hurried
from tomogui.gui.kit.widgets import Choice, column, row
from tomogui.workflows.process.verdicts import ProcessStep
from tomogui.workflows.reconstruction import stored_outcomes

_REDRAW_MILLISECONDS = 300
_MOST_NOTES, _MOST_MARKS = 100, 500


class OutcomeView(QWidget):
    """Follows a folder: a plot for each of `measures`, over a list of failures and warnings."""

    def __init__(self, noun: str, measures: Sequence[str]) -> None:
        super().__init__()
        self._noun, self.is_live, self._is_due = noun, False, False
        self._folder: Path | None = None
        self._run: Path | None = None
        self.outcomes: dict[int, Outcome] = {}
        self._measures = list(measures)
        self.plots: list[LinePlot] = []
        self.choice = Choice(name="Measure to plot")
        self.notes = Table("Failures and warnings", "None.", wraps=True)
        self._plot_row = row()
        layout = column(self._plot_row, self.notes)
        layout.setStretch(0, 3)
        layout.setStretch(1, 2)
        self.setLayout(layout)
        # Thousands of finished frames arrive within a second, and are drawn together.
        self._redraw = QTimer(self, singleShot=True, interval=_REDRAW_MILLISECONDS)
        self._redraw.timeout.connect(self._draw)
        self.choice.activated.connect(self._measure_chosen)
        self._watch, self._reader = FolderWatch(self), Task(self)
        self._watch.changed.connect(lambda: None if self.is_live else self._read())
        self._reader.finished.connect(self._show_stored)

    def follow(self, folder: Path | None, run: Path | None) -> None:
        """Show the figures of a folder. `run` is where a run that goes on writes."""
        if (folder, run) != (self._folder, self._run):
            if self._folder or run != self._run:  # A run names its folder only with its first file.
                self.outcomes, self.is_live = {}, False
                self._draw()
            self._folder, self._run = folder, run
            self._watch.follow(folder)
            self._read()

    def take(self, step: ProcessStep) -> None:
        """Show a running batch's figure. The tracker gives its counts before it writes a file."""
        if not (step.outcome or "frame" in step.metrics):
            return
        outcome = step.outcome or Outcome(int(step.metrics["frame"]), "done", step.metrics)
        self.outcomes[outcome.number], self.is_live = outcome, True
        if not self._redraw.isActive():
            self._redraw.start()

    def end(self) -> None:
        """Go back to the files, once a run has ended."""
        if self.is_live:
            self.is_live = False
            self._read()

    def showEvent(self, event: object) -> None:
        QTimer.singleShot(0, self, self._add_plots)  # In a turn of their own, as they are slow.
        if self._is_due:
            self._read()

    @hurried()
    def _add_plots(self) -> None:
        hint = f"Each {self._noun}'s figure appears here as this step runs."
        for _ in self._measures[len(self.plots) :]:
            self.plots.append(plot := LinePlot("", self._noun, hint=hint))
            # An axis that starts at zero shows a steady figure as steady.
            plot.plot.addItem(pg.InfiniteLine(0, angle=0, pen=pg.mkPen(None)))
            self._plot_row.addWidget(plot, 1)
            plot.tools.addWidget(self.choice)  # It ends on the last.
        self._draw()

    def _read(self) -> None:
        self._reader.abandon()
        self._is_due = bool(self._folder) and not self.isVisible()
        if self._is_due:
            return
        if not self._folder:
            self._show_stored([])
        elif self._noun == "frame":
            self._reader.start(stored_outcomes.reading_outcomes(self._folder))
        else:
            self._reader.start(stored_outcomes.reading_field_outcomes(self._folder))

    def _show_stored(self, stored: Sequence[Outcome]) -> None:
        """What has failed is in no file."""
        kept = {n: each for n, each in self.outcomes.items() if each.error or self.is_live}
        self.outcomes = kept | {each.number: each for each in stored}
        self._draw()

    def _measure_chosen(self) -> None:
        self._measures[-1] = self.choice.currentData()
        self._draw()

    def _draw(self) -> None:
        self._redraw.stop()
        if not self.plots:
            return
        outcomes = [self.outcomes[number] for number in sorted(self.outcomes)]
        known = {name for outcome in outcomes for name in outcome.quality}
        offered = [name for name in QUALITY_LABELS if name in known - {*self._measures[:-1]}]
        last = self._measures[-1]  # Not every solver has every measure.
        last = last if last in offered or not offered else offered[0]
        for plot, name in zip(self.plots, [*self._measures[:-1], last], strict=True):
            plot.set_title(QUALITY_LABELS[name])
            plot.set_series(_series(outcomes, name))
            plot.set_labels(
                self._noun + " (red: failed)" * (len(plot.series) > 1), name.replace("_", " ")
            )
            plot.plot.getAxis("bottom").setTickSpacing(levels=[(_tick_step(outcomes), 0)])
        self.choice.offer({name: QUALITY_LABELS[name] for name in offered})
        self.choice.setCurrentIndex(self.choice.findData(last))
        self.choice.setVisible(len(offered) > 1)
        doubted = [each for each in outcomes if each.findings][:_MOST_NOTES]
        rows = [(each.number, "failed", each.error) for each in outcomes if each.failure]
        rows += [(each.number, "warning", text) for each in doubted for text in each.warnings]
        if rows[:_MOST_NOTES] != self.notes.rows:
            self.notes.set_rows([self._noun.title(), "Kind", "Message"], rows[:_MOST_NOTES])


def _tick_step(outcomes: list[Outcome]) -> int:
    """Return a round whole step that gives at most six ticks."""
    span = outcomes[-1].number - outcomes[0].number if outcomes else 0
    steps = (int(digit * 10**power) for power in range(20) for digit in (1, 2, 5))
    return next(step for step in steps if 6 * step > span)


def _series(outcomes: list[Outcome], name: str) -> list[Curve]:
    if not any(name in each.quality for each in outcomes):
        return []
    numbers = [each.number for each in outcomes]
    failed = [each.number for each in outcomes if each.error]
    style: Any = "marked" if len(outcomes) < _MOST_MARKS else "line"
    return [
        Curve("", numbers, [each.quality.get(name, float("nan")) for each in outcomes], style),
        Curve("", failed, [0] * len(failed), "points", "error"),
    ]
