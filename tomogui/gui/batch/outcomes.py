"""The quality of each result of a batch, and the results that need a look."""

from collections.abc import Sequence

import pyqtgraph as pg
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QHeaderView, QWidget

from tomogui.batch.quality_plot import QUALITY_LABELS
from tomogui.batch.series import Outcome, OutcomeStep
from tomogui.core.jobs import Step
from tomogui.gui.batch.bar import BatchBar
from tomogui.gui.kit.folder_watch import FolderWatch
from tomogui.gui.kit.plot import Curve, LinePlot
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.widgets import Choice, column

_REDRAW_MILLISECONDS = 300
_MOST_NOTES = 200


class OutcomeView(QWidget):
    """Follows a `BatchBar`: a plot for each of `measures`, over a list of failures and warnings."""

    def __init__(self, bar: BatchBar, noun: str, measures: Sequence[str]) -> None:
        super().__init__()
        self._noun = noun
        self.outcomes: dict[int, Outcome] = {}
        self._measures = list(measures)
        hint = f"Each {noun}'s figure appears here as the batch runs."
        self.plots = [LinePlot("", noun, hint=hint) for _ in measures]
        for plot in self.plots:  # An axis that starts at zero shows a steady figure as steady.
            plot.plot.addItem(pg.InfiniteLine(0, angle=0, pen=pg.mkPen(None)))
        self.choice = Choice()
        self.choice.setAccessibleName("Measure to plot")
        self.plots[-1].tools.addWidget(self.choice)
        self.notes = Table("Failures and warnings", "None.")
        self.notes.grid.setWordWrap(True)
        self.notes.grid.verticalHeader().setSectionResizeMode(
            QHeaderView.ResizeMode.ResizeToContents
        )
        layout = column(*self.plots, self.notes)
        for index in range(layout.count()):
            layout.setStretch(index, 3 if index < len(self.plots) else 2)
        self.setLayout(layout)
        # Thousands of finished frames arrive within a second, and are drawn together.
        self._redraw = QTimer(self, singleShot=True, interval=_REDRAW_MILLISECONDS)
        self._redraw.timeout.connect(self._draw)
        self.choice.activated.connect(self._measure_chosen)
        watch = FolderWatch(self)  # Figures go when something else replaces their files.
        watch.changed.connect(self.clear)
        bar.batch_started.connect(lambda: watch.follow(None))
        bar.batch_finished.connect(lambda report: watch.follow(report.folder))
        bar.batch_started.connect(self.clear)
        bar.task.stepped.connect(self._take)
        bar.task.state_changed.connect(self._draw)
        self._draw()

    def clear(self) -> None:
        """Forget the outcomes."""
        self.outcomes = {}
        self._draw()

    def show_outcomes(self, outcomes: Sequence[Outcome]) -> None:
        """Show those of an earlier batch."""
        self.outcomes = {outcome.number: outcome for outcome in outcomes}
        self._draw()

    def _take(self, step: Step) -> None:
        if isinstance(step, OutcomeStep) and step.outcome:
            self.outcomes[step.outcome.number] = step.outcome
            if not self._redraw.isActive():
                self._redraw.start()

    def _measure_chosen(self) -> None:
        self._measures[-1] = self.choice.currentData()
        self._draw()

    def _draw(self) -> None:
        self._redraw.stop()
        outcomes = [self.outcomes[number] for number in sorted(self.outcomes)]
        known = {name for outcome in outcomes for name in outcome.quality}
        offered = [name for name in QUALITY_LABELS if name in known - {*self._measures[:-1]}]
        if offered and self._measures[-1] not in offered:  # Not every solver has every measure.
            self._measures[-1] = offered[0]
        for plot, name in zip(self.plots, self._measures, strict=True):
            plot.set_title(QUALITY_LABELS[name])
            plot.set_series(_series(outcomes, name))
            plot.set_labels(
                self._noun + " (red: failed)" * (len(plot.series) > 1), name.replace("_", " ")
            )
            plot.plot.getAxis("bottom").setTickSpacing(levels=[(_tick_step(outcomes), 0)])
        if offered != [self.choice.itemData(index) for index in range(self.choice.count())]:
            self.choice.clear()
            for name in offered:
                self.choice.addItem(QUALITY_LABELS[name], name)
            self.choice.setCurrentIndex(self.choice.findData(self._measures[-1]))
        self.choice.setVisible(len(offered) > 1)
        rows = [(each.number, "failed", each.error) for each in outcomes if each.error]
        rows += [(each.number, "warning", text) for each in outcomes for text in each.warnings]
        if rows[:_MOST_NOTES] != self.notes.rows:
            self.notes.set_rows([self._noun.title(), "Kind", "Message"], rows[:_MOST_NOTES])


def _tick_step(outcomes: list[Outcome]) -> int:
    """Return a round whole step that gives at most twelve ticks."""
    span = outcomes[-1].number - outcomes[0].number if outcomes else 0
    steps = (int(digit * 10**power) for power in range(20) for digit in (1, 2, 5))
    return next(step for step in steps if 12 * step > span)


def _series(outcomes: list[Outcome], name: str) -> list[Curve]:
    if not any(name in each.quality for each in outcomes):
        return []
    numbers = [each.number for each in outcomes]
    failed = [each.number for each in outcomes if each.error]
    return [
        Curve("", numbers, [each.quality.get(name, float("nan")) for each in outcomes], "marked"),
        Curve("", failed, [0] * len(failed), "points", "error"),
    ]
