"""Reading the frames that the tracker asks for, and noting what is wrong with them."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.jit import thread_count, using_threads
from tomogui.experiment import findings
from tomogui.experiment.loading import Experiment
from tomogui.experiment.views import load_views
from tomogui.formats.optics_file import LearntRecording
from tomogui.images.view import View
from tomogui.projection.pruning import fewest_views
from tomogui.tracking.tuning import TUNING
from tomogui.workflows.flow.pair_timing import pair_timing
from tomogui.workflows.reconstruction.checks import remarks_on
from tomogui.workflows.reconstruction.cropping import Crop

_BRIDGED = FindingKind(
    "unlit_frame", "Frame {frames} shows no particles, so its tracks are interpolated."
)
_CAMERA_LEFT_OUT = FindingKind(
    "camera_left_out", "The image of camera {cameras} is blank, so it is left out."
)
_BRIDGED_COPY = FindingKind(
    "bridged_copy",
    "Frame {frames} is a copy of frame {original}{where}. Its tracks are interpolated.",
)
_TRACKS_BREAK = FindingKind(
    "tracks_break",
    "The recording has a long gap before frame {frames}, where all tracks begin anew.",
)


class BlockFrames:
    """Reads a block's frames, and notes what is wrong with them."""

    def __init__(
        self, experiment: Experiment, learnt: LearntRecording, read: range, dt: float
    ) -> None:
        self._experiment, self._learnt, self._range, self._dt = experiment, learnt, read, dt
        assert learnt.optics
        self.crop = Crop.for_optics(learnt.optics, [experiment.cameras[n] for n in learnt.cameras])
        self.failures: dict[int, Finding] = {}
        self.notes: dict[int, list[Finding]] = {}
        self.remarks: list[Finding] = []
        self._is_checked, self._last = False, read.start - 1
        self._pool: ThreadPoolExecutor | None = None
        self._ahead: dict[int, Future[list[View]]] = {}

    @contextmanager
    def reading_ahead(self) -> Iterator[None]:
        """Prepare the next frame meanwhile, which fills the gaps in which the fit uses one core."""
        with ThreadPoolExecutor(1) as pool:
            self._pool = pool
            yield

    def views_of(self, frame: int) -> dict[int, View] | None:
        """Return the views that show particles, by their place among the learnt cameras."""
        experiment, learnt = self._experiment, self._learnt
        notes = self.notes[frame] = self._timing_notes(frame)
        try:
            views = self._read(frame)
            if repeat := findings.repeat_finding(experiment, frame):
                notes.append(replace(repeat, kind=_BRIDGED_COPY))
                return None
        except TomoguiError as error:
            self.failures[frame] = error.finding
            return None
        cropped = self.crop.of_views([views[camera] for camera in learnt.cameras])
        lit = {place: view for place, view in enumerate(cropped) if view.brightness}
        if len(lit) < fewest_views(len(views)):
            notes.append(_BRIDGED(frames=[frame]))
            return None
        if len(lit) < len(views):
            used = [learnt.cameras[place] for place in lit]
            blank = [camera for camera in range(len(views)) if camera not in used]
            notes.append(_CAMERA_LEFT_OUT(frames=[frame], cameras=blank))
        elif not self._is_checked:
            self.remarks, self._is_checked = remarks_on(experiment, views, frame)[0], True
        return lit

    def _timing_notes(self, frame: int) -> list[Finding]:
        if frame == self._range.start:
            return []
        experiment, pair = self._experiment, (frame - 1, frame)
        try:
            instants = experiment.instant(frame - 1), experiment.instant(frame)
        except TomoguiError:  # The frame's own reading reports it.
            return []
        timing = pair_timing(pair, instants, self._dt, experiment.settings.double_frame)
        if instants[1].intervals - instants[0].intervals > TUNING.longest_step:
            return [_TRACKS_BREAK(frames=[frame])]
        return list(timing.findings) if timing.is_valid else []

    def _read(self, frame: int) -> list[View]:
        waiting, following = self._ahead.pop(frame, None), frame + (1 if frame > self._last else -1)
        self._last, self._ahead = frame, {}
        try:
            return waiting.result() if waiting else self._load(frame)
        finally:
            if self._pool and thread_count() > 1 and following in self._range:
                self._ahead[following] = self._pool.submit(self._read_aside, following)

    def _read_aside(self, frame: int) -> list[View]:
        with using_threads(thread_count() // 2):
            return self._load(frame)

    def _load(self, frame: int) -> list[View]:
        return load_views(self._experiment, frame, self._learnt.sample)
