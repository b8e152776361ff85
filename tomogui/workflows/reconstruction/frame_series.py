"""What the batches that go from images to frame files share."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from tomogui.batch.series import Series
from tomogui.core.findings import Finding
from tomogui.core.jobs import Job
from tomogui.core.limits import available_memory
from tomogui.core.overlap import AT_ONCE
from tomogui.experiment.loading import Experiment
from tomogui.formats.optics_file import LearntRecording
from tomogui.formats.solids_file import write_solids
from tomogui.workflows.reconstruction.checks import estimate_memory
from tomogui.workflows.reconstruction.diagnosis import diagnose
from tomogui.workflows.reconstruction.learning import keep_recording, planned_recording
from tomogui.workflows.reconstruction.origin import Origins
from tomogui.workflows.reconstruction.walls import measured_solids

_SPARE = 2  # A block's tracks may take as much memory as its images.


class FrameSeries(Series):
    """A `Series` whose frames are solved with what was learnt once from the recording."""

    noun: ClassVar[str] = "frame"
    stem: ClassVar[str] = "frame"
    learnt: LearntRecording
    faults: Sequence[Finding] = ()

    def __init__(
        self, experiment: Experiment, origins: Origins, folder: Path, overwrite: bool
    ) -> None:
        self.experiment, self.origins = experiment, origins
        self.folder, self.overwrite = folder, overwrite

    def examining(self) -> Job[Sequence[Finding]]:
        """Diagnose the recording, and choose the frames to learn from."""
        if self.experiment.frame_count > 1:  # A single frame's own check does the same if need be.
            self.faults = yield from diagnose(self.experiment, thorough=False)
        self.learnt = planned_recording(self.experiment, self.folder, self.overwrite)
        return self.faults

    def may_overlap(self) -> bool:
        """The grid solvers keep all cores busy by themselves."""
        has_room = _SPARE * AT_ONCE * estimate_memory(self.experiment) < available_memory()
        return has_room and self.experiment.settings.solver.name == "auto"

    def save_shared(self, folder: Path) -> None:
        """Write the optics and the solids."""
        if self.learnt.optics or len(self.learnt.sample) > 1:
            keep_recording(self.learnt, folder, self.overwrite)
        write_solids(folder, measured_solids(self.experiment, self.learnt.optics))
