"""The statistics of a whole recording: its distributions or spectra, and its mean flow."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtWidgets import QWidget

from tomogui.core.jobs import Job
from tomogui.formats.velocity_file import save_velocity
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.fields import NumberField
from tomogui.gui.kit.folder_watch import FolderWatch
from tomogui.gui.kit.plot import LinePlot
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.task import Work
from tomogui.gui.kit.widgets import Choice, Hinted, Label, button, column, holder, row, set_tip
from tomogui.gui.velocity.slice_view import SliceView
from tomogui.velocity.field import VelocityField
from tomogui.workflows.export import FILE_FILTERS, exporting
from tomogui.workflows.flow.charts import describe_statistics, statistics_charts

_MEAN = "Mean flow and stresses"


class StatisticsView(QWidget):
    """Runs the job that `prepare` makes of an optional number. `option` is its label and tip.

    `prepare` also names the folder that the job reads. When that changes, the outcome is dropped.
    """

    def __init__(
        self,
        hint: str,
        option: tuple[str, str],
        prepare: Callable[[float | None], tuple[Path, Work]],
    ) -> None:
        super().__init__()
        self.mean: VelocityField | None = None
        self._hint = hint
        self.option = NumberField(None, "auto")
        self.option.setAccessibleName(option[0])
        self.option.setFixedWidth(70)
        set_tip(self.option, option[1])
        self.bar = RunBar("Compute", self._job)
        self._prepare, self._watch = prepare, FolderWatch(self)
        self._watch.changed.connect(self._drop)
        self.export = button("Export…", self._export, symbol="export", tip="The mean field.")
        self.bar.buttons.addLayout(row(None, option[0], self.option, self.export))
        self.shown = Choice(name="Statistic on show")
        self.summary = Label(role="muted", wrap=True)
        self.plot: LinePlot
        self.slice: SliceView
        head = row(self.shown, self.summary, spacing=10, grow=[self.summary])
        self._content = column(head)
        self._body = Hinted(holder(self._content), hint)
        self.setLayout(column(self._body, self.bar, margin=4, grow=[self._body]))
        self.shown.activated.connect(self._draw)
        self.bar.task.finished.connect(self._take)
        self.clear()

    def clear(self) -> None:
        """Forget statistics that no longer belong to the results."""
        self.bar.task.abandon()
        self.bar.clear()
        self._watch.follow(None)
        self.mean = None
        self.export.setEnabled(False)
        self._body.show_hint(self._hint)

    def _job(self) -> Work:
        folder, job = self._prepare(self.option.value())
        self._watch.follow(folder)
        return job

    def _drop(self) -> None:
        self.clear()
        self._body.show_hint(f"The results have changed. {self._hint}")

    def _take(self, outcome: VelocityField | list[Path]) -> None:
        if isinstance(outcome, list):
            self.bar.notice.say(f"Wrote {outcome[0]}.", "success")
            return
        if self._content.count() == 1:  # Built only now, since that would hold up the page.
            self.plot, self.slice = LinePlot(""), SliceView("")
            self.slice.caption = "mean"
            for pane in (self.plot, self.slice):
                self._content.addWidget(pane, 1)
        self.mean = outcome
        self.shown.clear()
        for name, chart in statistics_charts(outcome).items():
            self.shown.addItem(chart.title, name)
        self.shown.addItem(_MEAN)
        self.summary.setText(describe_statistics(outcome).replace("^2", "²").replace("^3", "³"))
        self.bar.notice.say("\n".join(outcome.warnings), "warning")
        self.slice.set_field(outcome)
        self.export.setEnabled(True)
        self._body.show_hint("")
        self._draw()

    def _draw(self) -> None:
        name = self.shown.currentData()
        self.plot.setVisible(name is not None)
        self.slice.setVisible(name is None)
        if self.mean and name:
            self.plot.set_chart(statistics_charts(self.mean)[name])

    def _export(self) -> None:
        mean, filters = self.mean, f"{FILE_FILTERS};;tomogui (*.h5)"
        out = mean and dialogs.save_file(self, "Export the mean field", filters, "mean")
        if mean and out and not self._watch.look():
            self.bar.run_with(lambda: exporting_field(mean, out))


def exporting_field(field: VelocityField, out: Path) -> Job[list[Path]]:
    """Write a field in any format, our own too, and list the file."""
    if out.suffix.lower() != ".h5":
        return (yield from exporting(field, out))
    save_velocity(field, out)
    return [out]
