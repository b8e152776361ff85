"""Starting the application, and ending it cleanly."""

import gc
import signal
import sys
import time
from pathlib import Path
from types import TracebackType

from PySide6.QtCore import QEvent, QTimer
from PySide6.QtWidgets import QApplication, QWidget

from tomogui.core.jobs import Job
from tomogui.core.version import __version__
from tomogui.gui.checkup import Checkup
from tomogui.gui.kit.compiling import NOTE, compiler
from tomogui.gui.kit.imports import IMPORT_LOCK
from tomogui.gui.kit.log import explain, start_log
from tomogui.gui.kit.task import Task, stop_all_tasks
from tomogui.gui.main_window import MainWindow
from tomogui.gui.pages import PAGES

_SECONDS_BETWEEN_THREAD_SWITCHES = 0.001
_MILLISECONDS_BETWEEN_COLLECTIONS = 200
_SECONDS_FOR_A_COLLECTION = 0.005
_MILLISECONDS_BEFORE_WARM_UP = 200


def run(path: Path | None = None, example: bool = False) -> int:
    """Open the window, on a file or the example, and return the exit code once it is closed."""
    app = create_application()
    window = MainWindow()

    def report(kind: type[BaseException], error: BaseException, _: TracebackType | None) -> None:
        window.report(explain(error))

    sys.excepthook = report
    signal.signal(signal.SIGINT, lambda *_: app.exit(128 + signal.SIGINT))
    Checkup(window.document)
    window.show()
    if path:
        QTimer.singleShot(0, window, lambda: window.open(path))
    elif example:
        QTimer.singleShot(0, window, window.open_example)
    QTimer.singleShot(_MILLISECONDS_BEFORE_WARM_UP, window, lambda: warm_up(window))
    code = app.exec()
    sys.excepthook = sys.__excepthook__
    window.hide()  # It can start a task, whose worker must not report to a dying widget.
    stop_all_tasks()
    window.document.close()
    dispose(window)
    stop_all_tasks()  # An undo stack signals as it is destroyed.
    # Plots leave parentless menus and items in cycles. Left to the interpreter's last collection,
    # they would be destroyed after the application that they need.
    gc.unfreeze()
    gc.collect()
    return code


def create_application() -> QApplication:
    """Return the application, set up to stay responsive while workers run Python."""
    start_log()
    app = QApplication(["tomogui"])
    app.setApplicationName("tomogui")
    app.setApplicationVersion(__version__)
    app.setDesktopFileName("tomogui")
    # Painting calls into Python hundreds of times, and waits this long for a busy worker each time.
    sys.setswitchinterval(_SECONDS_BETWEEN_THREAD_SWITCHES)
    # Python would collect garbage in any thread, and Qt's objects crash when freed in a worker.
    gc.disable()
    timer = QTimer(app, interval=_MILLISECONDS_BETWEEN_COLLECTIONS)
    timer.timeout.connect(_collect_garbage)
    timer.start()
    return app


def warm_up(window: MainWindow) -> None:
    """Load or compile the solver's and velocity's kernels in the background, and say so."""
    task, watcher = Task(window), compiler()

    def show() -> None:
        state = "Preparing the solver…" if task.running else "Solver ready"
        window.activity.setText(NOTE if watcher.is_busy else state)

    def prepare() -> Job[None]:
        with IMPORT_LOCK:
            watcher.listen()
        PAGES["process"].load()
        with IMPORT_LOCK:
            from tomogui.workflows.flow import velocity
            from tomogui.workflows.reconstruction import frame as reconstruct

        yield from reconstruct.warm_up()
        yield from velocity.warm_up()

    task.state_changed.connect(show)
    watcher.changed.connect(task.state_changed)
    task.failed.connect(lambda error: window.activity.setText(f"The solver is not ready. {error}"))
    task.start(prepare())


def dispose(widget: QWidget) -> None:
    """Destroy a widget now. A plot that is still alive at exit crashes the interpreter."""
    widget.hide()
    widget.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


def _collect_garbage() -> None:
    due = [count > limit for count, limit in zip(gc.get_count(), gc.get_threshold(), strict=True)]
    if due[0]:
        started = time.thread_time()
        gc.collect(2 if due[2] else 1 if due[1] else 0)
        # Imports and compiling leave a million lasting objects; a pass over all would be a stall.
        if time.thread_time() - started > _SECONDS_FOR_A_COLLECTION:
            gc.freeze()
