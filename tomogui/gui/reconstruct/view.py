"""The base of the views of a result."""

import time
from collections.abc import Generator
from typing import Any

from PySide6.QtCore import QTimer, Signal
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QWidget

from tomogui.core.arrays import Doubles
from tomogui.core.jobs import Job, Step
from tomogui.gui.kit.task import Task, Work
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

_MILLISECONDS_TO_PAINT = 20


class ResultView(QWidget):
    """Prepares its picture in a worker, only while it is in sight.

    A picture that has been begun is finished, and then the newest request is served, so that a
    stream of results or a drag of the mouse shows progress however long one picture takes.
    """

    drawn = Signal(float)
    """A picture is on show. It took this many seconds of a processor to prepare and paint."""

    def __init__(self) -> None:
        super().__init__()
        self.result: SolvedFrame | None = None
        self.truth: Doubles | None = None
        self._is_stale = False
        self._task = Task(self)
        self._task.finished.connect(self._take)
        self._task.failed.connect(self.show_hint)
        self._task.cancelled.connect(self._catch_up)

    def set_result(self, result: SolvedFrame | None, truth: Doubles | None, hint: str) -> None:
        """Show a result and its (N, 4) true particles; without a result, the hint."""
        self.result, self.truth = result, truth
        if result is None:
            self._task.cancel()
            self.show_hint(hint)
        else:
            self.redraw()

    def redraw(self) -> None:
        """Prepare the picture anew."""
        self._is_stale = True
        self._catch_up()

    def prepare(self, result: SolvedFrame) -> Work:
        """Read the controls, and return the work whose outcome `present` gets."""
        raise NotImplementedError

    def present(self, prepared: Any) -> None:
        """Show what was prepared."""
        raise NotImplementedError

    def show_hint(self, hint: object) -> None:
        """Show a hint or an error in place of the pictures."""
        raise NotImplementedError

    def showEvent(self, event: QShowEvent) -> None:
        self._catch_up()

    def _catch_up(self) -> None:
        if self._is_stale and self.result and self.isVisible() and not self._task.running:
            work = self.prepare(self.result)
            self._is_stale = False
            self._task.start(_timed(work))

    def _take(self, outcome: tuple[Any, float]) -> None:
        started = time.thread_time() - outcome[1]
        self.present(outcome[0])
        QTimer.singleShot(
            _MILLISECONDS_TO_PAINT, self, lambda: self.drawn.emit(time.thread_time() - started)
        )
        self._catch_up()


def _timed(work: Work) -> Job[tuple[Any, float]]:
    yield Step("Drawing")
    started = time.thread_time()
    made = work() if callable(work) else work
    outcome = (yield from made) if isinstance(made, Generator) else made
    return outcome, time.thread_time() - started
