"""Running any job or function in a QThread, with pause, cancel and throttled snapshots."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from PySide6.QtCore import QCoreApplication, QEventLoop, QObject, QThread, Signal

from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.jobs import Job
from tomogui.gui.kit.log import LOG, explain

Work = Job[Any] | Callable[[], Any]
"""A job, or a function that returns a job or a plain result. It must touch no widget."""

_STACK_BYTES = 16 * 2**20  # The default on macOS is too small for numba and OpenBLAS.
_SECONDS_BETWEEN_STEPS = 0.05
_SECONDS_BETWEEN_SNAPSHOTS = 0.3
_SECONDS_BETWEEN_HURRIED_SWITCHES = 2e-5
_SNAPSHOT_SHARE = 0.05
"""The part of a job's time that building and drawing its snapshots may take."""

_ALIVE: set["_Worker"] = set()
_CURRENT = threading.local()


class _Worker(QThread):
    reported = Signal(object)

    def __init__(self, work: Work, wants_snapshots: bool) -> None:
        super().__init__()
        self.setStackSize(_STACK_BYTES)
        self.work: Work | None = work
        self.wants_snapshots = wants_snapshots
        self.outcome: tuple[str, Any] = ("cancelled", None)
        self.cancelling = self.is_abandoned = False
        self.unpaused = threading.Event()
        self.unpaused.set()
        self.snapshot_unseen = False
        self.snapshot_due = 0.0

    def cancel(self) -> None:
        self.cancelling = True
        self.unpaused.set()

    def report(self, kind: str, value: Any) -> None:
        self.reported.emit((self, kind, value))

    def run(self) -> None:
        _CURRENT.worker = self
        work, self.work = self.work, None
        try:
            made = work() if callable(work) else work
            self.outcome = self._iterate(made) if isinstance(made, Generator) else ("done", made)
        except BaseException as error:
            self.outcome = ("failed", explain(error))
        _CURRENT.worker = None
        self.report("ended", None)

    def _iterate(self, job: Job[Any]) -> tuple[str, Any]:
        stage, step_due = None, 0.0
        try:
            while not self.cancelling:
                step = next(job)
                now, pausing = time.monotonic(), not self.unpaused.is_set()
                is_news = step.metrics or step.stage != stage or getattr(step, "finding", None)
                if is_news or now >= step_due or pausing:
                    stage, step_due = step.stage, now + _SECONDS_BETWEEN_STEPS
                    self.report("step", replace(step, snapshot=None))
                is_due = pausing or (now >= self.snapshot_due and not self.snapshot_unseen)
                if step.snapshot and self.wants_snapshots and is_due and not self.cancelling:
                    self.snapshot_unseen = True
                    snapshot = step.snapshot()
                    rest = (time.monotonic() - now) / _SNAPSHOT_SHARE
                    self.snapshot_due = now + _SECONDS_BETWEEN_SNAPSHOTS + rest
                    self.report("snapshot", snapshot)
                self.unpaused.wait()
        except StopIteration as end:
            return "done", end.value
        finally:
            job.close()
        return "cancelled", None


class Task(QObject):
    """Runs one piece of work at a time off the window's thread. Signals arrive on that thread.

    Starting while it runs drops the older work, so the latest request always wins.
    """

    stepped = Signal(object)
    """A `Step`. Those with metrics or a finding all arrive; the others are thinned out."""
    snapshot = Signal(object)
    """What a step's `snapshot()` built, if the task was made with `snapshots=True`."""
    finished = Signal(object)
    failed = Signal(object)
    """A `TomoguiError`, in plain words whatever was raised."""
    warned = Signal(str)
    cancelled = Signal()
    state_changed = Signal()
    idle = Signal()
    """The work has ended in any way, and that has been reported. New work may be started."""

    def __init__(self, parent: QObject | None, snapshots: bool = False) -> None:
        super().__init__(parent)
        self._snapshots = snapshots
        self._worker: _Worker | None = None
        self._next: Work | None = None

    @property
    def running(self) -> bool:
        """Whether there is work, paused or not."""
        return self._worker is not None

    @property
    def paused(self) -> bool:
        """Whether the work waits for `set_paused(False)`."""
        return self._worker is not None and not self._worker.unpaused.is_set()

    def start(self, work: Work) -> None:
        """Run `work`, after any older work has stopped."""
        if self._worker:
            self._next = work
            self._worker.cancel()
            return
        _route_warnings()
        self._worker = _Worker(work, self._snapshots)
        self._worker.reported.connect(self._receive)
        _ALIVE.add(self._worker)
        self._worker.start()
        self.state_changed.emit()

    def set_paused(self, paused: bool) -> None:
        """Hold the work after its current step, or let it go on."""
        if self._worker and not self._worker.cancelling:
            (self._worker.unpaused.clear if paused else self._worker.unpaused.set)()
            self.state_changed.emit()

    def set_snapshots(self, wanted: bool) -> None:
        """Ask for snapshots from now on, or spare the job their cost."""
        self._snapshots = wanted
        if self._worker:
            self._worker.wants_snapshots = wanted

    def charge_for_snapshot(self, seconds: float) -> None:
        """Put the next snapshot off, because showing the last one took this long."""
        if self._worker:
            self._worker.snapshot_due += seconds / _SNAPSHOT_SHARE

    def cancel(self) -> None:
        """Stop the work after its current step."""
        self._next = None
        if self._worker:
            self._worker.cancel()

    def abandon(self) -> None:
        """Cancel the work, and report nothing more of it but that it has ended."""
        self.cancel()
        if self._worker:
            self._worker.is_abandoned = True

    def _receive(self, message: tuple[_Worker, str, Any]) -> None:
        worker, kind, value = message
        if worker is not self._worker:
            return
        if kind == "ended":
            self._end(worker)
        elif self._next is None and worker in _ALIVE and not worker.is_abandoned:
            {"step": self.stepped, "snapshot": self.snapshot, "warning": self.warned}[kind].emit(
                value
            )
            if kind == "snapshot":
                worker.snapshot_unseen = False

    def _end(self, worker: _Worker) -> None:
        worker.wait()
        was_stopped = worker not in _ALIVE
        _ALIVE.discard(worker)
        (kind, value), worker.outcome = worker.outcome, ("cancelled", None)
        self._worker, following, self._next = None, self._next, None
        if was_stopped:
            self.state_changed.emit()
            return
        if following is not None:
            self.start(following)
            return
        self.state_changed.emit()
        if not worker.cancelling:
            (self.finished if kind == "done" else self.failed).emit(value)
        elif not worker.is_abandoned:
            self.cancelled.emit()
        self.idle.emit()


@contextmanager
def hurried() -> Iterator[None]:
    """Build widgets ahead of busy workers. After each call into Qt, this thread waits its turn."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_SECONDS_BETWEEN_HURRIED_SWITCHES)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


def wait_for(work: Work) -> Any:
    """Run short work that the user must wait for, while the window keeps painting."""
    task, loop = Task(None), QEventLoop()
    results: list[Any] = []
    errors: list[TomoguiError] = []
    task.finished.connect(results.append)
    task.failed.connect(errors.append)
    task.start(work)
    task.state_changed.connect(loop.quit)
    loop.exec(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
    if not results:
        raise errors[0] if errors else TomoguiError("This was interrupted. Try again.")
    return results[0]


def running_tasks() -> int:
    """Return the number of workers whose end has not been reported yet."""
    return len(_ALIVE)


def stop_all_tasks() -> None:
    """Cancel every worker and wait for it. Their tasks report nothing more."""
    while workers := list(_ALIVE):  # What hears of a worker's end may start another.
        _ALIVE.clear()
        for worker in workers:
            worker.cancel()
        for worker in workers:
            worker.wait()
        QCoreApplication.sendPostedEvents()


def _route_warnings() -> None:
    if warnings.showwarning is not _show_warning:
        warnings.simplefilter("always", TomoguiWarning)
        warnings.showwarning = _show_warning


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    LOG.warning("%s: %s", category.__name__, message)
    worker = getattr(_CURRENT, "worker", None)
    if worker and issubclass(category, TomoguiWarning):
        worker.report("warning", str(message))
