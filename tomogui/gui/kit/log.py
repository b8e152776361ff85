"""The log file, which holds the details behind the plain words of an error."""

import logging
from logging.handlers import RotatingFileHandler
from pathlib import Path

from platformdirs import user_log_path

from tomogui.core.errors import TomoguiError

LOG = logging.getLogger("tomogui")


def log_path() -> Path:
    """Return the window's log file."""
    return user_log_path("tomogui", appauthor=False) / "window.log"


def start_log() -> None:
    """Write to the log file from now on; where it cannot be written, to standard error."""
    try:
        log_path().parent.mkdir(parents=True, exist_ok=True)
        handler = RotatingFileHandler(log_path(), maxBytes=2**20, backupCount=1, encoding="utf-8")
    except OSError:
        return
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)


def explain(error: BaseException) -> TomoguiError:
    """Log an error with its traceback, and return it in words for the user."""
    if isinstance(error, TomoguiError):
        LOG.info("%s", error, exc_info=error)
        return TomoguiError(error.finding, error.field)  # The traceback would hold on to arrays.
    LOG.error("Unexpected error", exc_info=error)
    if isinstance(error, MemoryError):
        return TomoguiError("The memory ran out. Shrink the box or raise the voxel.")
    if isinstance(error, OSError) and error.filename:
        return TomoguiError(f"{error.filename}: {error.strerror}. Check the path and its rights.")
    return TomoguiError(
        f"This failed unexpectedly ({type(error).__name__}: {str(error)[:200]}). "
        "The details are under Help, Show log."
    )
