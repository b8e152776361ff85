"""The verdict on every recording of the open campaign."""

from pathlib import Path
from typing import TYPE_CHECKING

from PySide6.QtCore import QObject, Signal

from tomogui.core.jobs import Job
from tomogui.gui.drafts import Draft
from tomogui.gui.kit.imports import IMPORT_LOCK
from tomogui.gui.kit.task import Task

if TYPE_CHECKING:
    from tomogui.workflows.process.campaign import RunSummary


class CampaignOverview(QObject):
    """The document has `runs` read anew after each edit and each change of a result."""

    changed = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.runs: list[RunSummary] = []
        self._reader = Task(self)
        self._reader.finished.connect(self._take)

    def named(self, *verdicts: str) -> list[str]:
        """Return the names of the recordings that have one of these verdicts."""
        return [each.name for each in self.runs if each.verdict in verdicts]

    def read(self, tables: Draft, home: Path, out: Path | None) -> None:
        """Read the results in `out` of the recordings of these tables, if they have any."""
        if tables.get("recordings"):
            self._reader.start(_reading(tables, home, out))
        else:
            self._reader.abandon()
            self._take([])

    def _take(self, runs: "list[RunSummary]") -> None:
        if runs != self.runs:
            self.runs = runs
            self.changed.emit()


def _reading(tables: Draft, home: Path, out: Path | None) -> "Job[list[RunSummary]]":
    with IMPORT_LOCK:
        from tomogui.workflows.process.campaign import summarising

    return (yield from summarising(tables, home, out))
