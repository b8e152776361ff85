"""Looking at each new recording in the background, so that faults show before a run."""

from typing import TYPE_CHECKING

from PySide6.QtCore import QObject

from tomogui.core.findings import Finding, gravest_first
from tomogui.core.jobs import Job
from tomogui.gui.document import Document, Doubt
from tomogui.gui.kit.imports import IMPORT_LOCK
from tomogui.gui.kit.task import Task

if TYPE_CHECKING:
    from tomogui.experiment.loading import Experiment

_PARTS = ("cameras", "images", "box", "dt")


class Checkup(QObject):
    """Sets the document's doubts whenever its cameras, images, box or time step have changed."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self._document = document
        self._checked: object = None
        self._task = Task(self)
        self._task.finished.connect(document.set_doubts)
        document.replaced.connect(self._forget)
        document.loaded.connect(self._follow)
        self._follow()

    def _forget(self) -> None:
        self._checked = None
        self._task.abandon()

    def _follow(self) -> None:
        document = self._document
        inputs = [document.inputs.get(part) for part in _PARTS]
        if inputs != self._checked:
            self._checked = inputs
            self._task.abandon()
            document.set_doubts({})
            if document.experiment:
                self._task.start(_doubts_about(document.experiment))


def _doubts_about(experiment: "Experiment") -> Job[dict[str, Doubt]]:
    with IMPORT_LOCK:
        from tomogui.cameras.disagreement import TOLERABLE
        from tomogui.experiment.findings import OF_GEOMETRY
        from tomogui.workflows.process.checkup import checking_up

    findings, disparity = yield from checking_up(experiment)
    by_page: dict[str, list[Finding]] = {}
    for each in gravest_first(findings):
        page = "cameras" if each.kind in OF_GEOMETRY else "images"
        if each.remedy or page not in by_page:
            by_page.setdefault(page, []).append(each)
    doubts = {
        page: Doubt(own[0].kind.title or "Needs a look", "\n".join(f.message for f in own), own)
        for page, own in by_page.items()
    }
    if disparity is not None and disparity > TOLERABLE:
        doubts["process"] = Doubt(
            f"Cameras {disparity:.1f} px off",
            f"The cameras disagree by {disparity:.1f} px, and particles are lost above "
            f"{TOLERABLE} px. Run the volume self-calibration first.",
        )
    return doubts
