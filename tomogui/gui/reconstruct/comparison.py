"""The figures of runs: their curves overlaid, a table of all, and a card for one."""

import math
from collections.abc import Sequence

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFormLayout, QFrame, QWidget

from tomogui.batch.quality_plot import grade_of, verdict_on
from tomogui.gui.kit.plot import Curve, LinePlot
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.widgets import (
    Choice,
    ElidedLabel,
    Hinted,
    Label,
    Level,
    Notice,
    column,
    holder,
    row,
    set_tip,
)
from tomogui.gui.reconstruct.runs import ListedRun

# The label, format and meaning of each figure.
_FIGURES = {
    "particles": ("Particles", "{:,.0f}", "Particles in the result."),
    "iteration": ("Iterations", "{:,.0f}", "Iterations so far."),
    "seconds": ("Time (s)", "{:,.1f}", "The solver's time, without compiling."),
    "ghost_share": ("Ghosts, estimated", "{:.1%}", "Estimated from the images, without a truth."),
    "Q": ("Q", "{:.3f}", "Correlation of the volume with the true one; 1 is perfect."),
    "found": ("Found", "{:.1%}", "True particles that have a partner within one voxel."),
    "ghosts": ("Ghosts", "{:.1%}", "Particles without a true partner, per true particle."),
    "rms": ("Error (voxels)", "{:.3f}", "Root mean square of the position errors."),
    "correlation": ("Correlation", "{:.3f}", "Of the recorded and the re-projected images."),
    "residual": ("Residual", "{:.3f}", "Norm of recorded minus re-projected, over recorded."),
}
_STATES = {"iterations": "finished"}
_LEVELS: dict[str, Level] = {"good": "success", "fair": "warning", "poor": "error"}
_X_AXES = {"iteration": "iteration", "time (s)": "seconds"}
_MOST_POINTS = 500


def name_of(runs: Sequence[ListedRun], run: ListedRun) -> str:
    """Return a run's number and label."""
    return f"{runs.index(run) + 1}  {run.label}"


class Convergence(QWidget):
    """The runs overlaid: Q, or without a truth the re-projection correlation; and the residual."""

    def __init__(self) -> None:
        super().__init__()
        self._runs: Sequence[ListedRun] = ()
        self.quality = LinePlot("", hint="Each run draws its progress here.", legend="bottom right")
        self.residual = LinePlot("Residual", hint="The misfit of the images.", legend="")
        self.against = Choice(_X_AXES, "Plot against")
        set_tip(self.against, "What both plots run against.")
        self.residual.tools.addWidget(self.against)
        layout = row(self.quality, self.residual, spacing=8, grow=[self.quality, self.residual])
        self.setLayout(layout)
        self.against.activated.connect(self._draw_runs)

    def set_runs(self, runs: Sequence[ListedRun]) -> None:
        """Overlay these runs."""
        self._runs = runs
        self._draw_runs()

    def _draw_runs(self) -> None:
        drawn = [run for run in self._runs if run.history]
        key = "Q" if any("Q" in run.history for run in drawn) else "correlation"
        title = "Quality against the truth" if key == "Q" else "Re-projection correlation"
        self.quality.set_title(title if drawn else "Convergence")
        self._draw(self.quality, key, key)
        self._draw(self.residual, "residual", "relative residual")

    def _draw(self, plot: LinePlot, key: str, y_label: str) -> None:
        x_label, series = self.against.currentText(), []
        for number, run in enumerate(self._runs):
            x, y = run.history.get(_X_AXES[x_label], []), run.history.get(key, [])
            if run.state == "running":  # Long curves are slow to repaint.
                x, y = (each[:: -1 - len(each) // _MOST_POINTS][::-1] for each in (x, y))
            if len(x) == len(y):
                name = name_of(self._runs, run)
                series.append(Curve(name, x, y, color=number, short=str(number + 1)))
        plot.set_labels(x_label, y_label)
        plot.set_series(series)


class RunTable(Table):
    """A row for each run."""

    def __init__(self) -> None:
        super().__init__("Runs", "Each run adds a row. Queue several solvers to compare them.")

    def set_runs(self, runs: Sequence[ListedRun]) -> None:
        """List these runs, with the figures that any of them has."""
        figures = [run.figures() for run in runs]
        keys = [key for key in _FIGURES if any(key in each for each in figures)]
        rows = [
            [name_of(runs, run), run.frame, _STATES.get(run.state, run.state), *map(each.get, keys)]
            for run, each in zip(runs, figures, strict=True)
        ]
        header = ["Run", "Frame", "State", *(_FIGURES[key][0] for key in keys)]
        self.set_rows(header, rows, {_FIGURES[key][0]: _FIGURES[key][1] for key in keys})


class Summary(QFrame):
    """The figures of the run on show."""

    def __init__(self) -> None:
        super().__init__()
        self.setObjectName("card")
        self.setFixedWidth(29 * self.fontMetrics().horizontalAdvance("x"))
        self.title = ElidedLabel(role="heading")
        self.verdict = Notice()
        set_tip(self.verdict, _FIGURES["ghost_share"][2])
        self.values = {key: Label() for key in _FIGURES}
        self._form = QFormLayout(verticalSpacing=2)
        self._form.setContentsMargins(0, 0, 0, 0)
        for key, (title, _, meaning) in _FIGURES.items():
            label = Label(title, "muted")
            self.values[key].setAlignment(Qt.AlignmentFlag.AlignRight)
            self._form.addRow(label, self.values[key])
            set_tip(label, meaning)
        self._body = Hinted(holder(self._form))
        self.setLayout(column(self.title, self.verdict, self._body, spacing=4, margin=8))
        self.set_run(None)

    def set_run(self, run: ListedRun | None) -> None:
        """Show a run's latest figures."""
        figures = run.figures() if run else {}
        state = _STATES.get(run.state, run.state) if run else ""
        self.title.setText(f"Frame {run.frame}: {state}" if run else "Result")
        self.verdict.clear()
        if "ghost_share" in figures:
            shares = figures.pop("ghost_share"), figures.pop("missed_share", None)
            self.verdict.say(verdict_on(*shares).capitalize(), _LEVELS[grade_of(*shares)])
            figures.pop("correlation", None)  # It can rise as a result gets worse.
        for key, label in self.values.items():
            value = figures.get(key, math.nan)
            label.setText(_FIGURES[key][1].format(value))
            self._form.setRowVisible(label, math.isfinite(value))
        self._body.show_hint("" if figures else "No figures yet.")
