"""The tracks that are kept, begun and lost in each frame, as tracking goes on."""

from collections.abc import Sequence

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QWidget

from tomogui.batch.series import Outcome
from tomogui.core.jobs import Step
from tomogui.gui.batch.bar import BatchBar
from tomogui.gui.kit.plot import Curve, LinePlot
from tomogui.gui.kit.widgets import Label, column, holder, row

_COUNTS = {"kept": 0, "begun": 2, "lost": 1}
"""With the series number of each one's colour."""
_REDRAW_MILLISECONDS = 250


class TrackCounts(QWidget):
    """A frame's counts are replaced by each later pass, and last by those of its file."""

    def __init__(self, bar: BatchBar) -> None:
        super().__init__()
        self.counts: dict[int, dict[str, float]] = {}
        self._latest: int | None = None
        self.figures = {name: Label("–", "hero") for name in _COUNTS}
        self._captions = {name: Label(role="muted") for name in _COUNTS}
        hint = "The tracks that are kept, begun and lost appear here, frame by frame."
        self.plot = LinePlot("Tracks in each frame", "frame", "tracks", hint, legend="right")
        cards = (
            holder(column(self._captions[name], self.figures[name], spacing=0, margin=10), "card")
            for name in _COUNTS
        )
        layout = column(row(*cards, spacing=8), self.plot, margin=4)
        layout.setStretch(1, 1)
        self.setLayout(layout)
        self._redraw = QTimer(self, singleShot=True, interval=_REDRAW_MILLISECONDS)
        self._redraw.timeout.connect(self._draw)
        bar.batch_started.connect(self.clear)
        bar.task.stepped.connect(self._take)
        bar.task.state_changed.connect(self._draw)
        self._draw()

    def clear(self) -> None:
        """Forget the counts."""
        self.counts, self._latest = {}, None
        self._draw()

    def show_outcomes(self, outcomes: Sequence[Outcome]) -> None:
        """Show the counts of an earlier batch."""
        counted = (each for each in outcomes if each.quality.keys() >= _COUNTS.keys())
        self.counts = {each.number: {n: each.quality[n] for n in _COUNTS} for each in counted}
        self._latest = max(self.counts, default=None)
        self._draw()

    def _take(self, step: Step) -> None:
        if step.metrics.keys() >= {"frame", *_COUNTS}:
            self._latest = int(step.metrics["frame"])
            self.counts[self._latest] = {name: step.metrics[name] for name in _COUNTS}
            if not self._redraw.isActive():
                self._redraw.start()

    def _draw(self) -> None:
        frames, latest = sorted(self.counts), self._latest
        self.plot.set_series(
            [
                Curve(name, frames, [self.counts[frame][name] for frame in frames], "marked", color)
                for name, color in _COUNTS.items()
            ]
        )
        for name, label in self.figures.items():
            label.setText("–" if latest is None else f"{self.counts[latest][name]:,.0f}")
            where = "" if latest is None else f" in frame {latest}"
            self._captions[name].setText(f"Tracks {name}{where}")
