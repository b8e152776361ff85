"""Volume self-calibration of an experiment's cameras."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from os import PathLike
from pathlib import Path

import numpy as np

from tomogui.batch.numbering import parse_range
from tomogui.cameras.lone_shift import shifted
from tomogui.cameras.refinement.peaks import Peaks, find_peaks
from tomogui.cameras.refinement.refine import Correction, correct_cameras, touch_up
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.jit import in_threads
from tomogui.core.jobs import Job, Step, finish
from tomogui.experiment.loading import Experiment, load_experiment, loaded, save_experiment
from tomogui.experiment.views import load_views
from tomogui.formats.calibration import save_camera
from tomogui.formats.paths import path_text, resolve
from tomogui.workflows.reconstruction.diagnosis import diagnose, is_known_sound
from tomogui.workflows.reconstruction.sensor_window import MOVED_WINDOW

MOST_FRAMES = 200
_ENOUGH_PEAKS, _PEAKS_TO_TOUCH_UP = 80_000, 24_000  # in each camera
SUMMARY_COLUMNS = ("Camera", "Before (px)", "After (px)")


@dataclass(frozen=True)
class Refinement:
    """Corrected cameras for an experiment, and the disparity before and after."""

    original: Experiment
    correction: Correction
    frames: list[int]
    """The frames that were read."""

    @property
    def before(self) -> float:
        """The disparity of the worst old camera, in pixels."""
        return self.correction.before.worst

    @property
    def after(self) -> float:
        """The disparity of the worst new camera, in pixels."""
        return self.correction.after.worst

    def summary(self) -> list[tuple[int, float, float]]:
        """Return a row of `SUMMARY_COLUMNS` for each camera."""
        before, after = self.correction.before.per_camera, self.correction.after.per_camera
        return list(zip(count(1), before.tolist(), after.tolist()))

    def describe(self) -> str:
        """Sum the result up in a sentence."""
        frames = f"{len(self.frames)} frame{'s' * (len(self.frames) > 1)}"
        return (
            f"The disparity went from {self.before:.2f} px to {self.after:.2f} px, on "
            f"{self.correction.matches:,} particles in {frames}."
        )

    def save_cameras(self, folder: Path) -> list[Path]:
        """Write cam1.toml, … and return their paths."""
        paths = [folder / f"cam{n}.toml" for n in range(1, len(self.correction.cameras) + 1)]
        for camera, path in zip(self.correction.cameras, paths, strict=True):
            save_camera(camera, path)
        return paths

    def save(self, path: str | PathLike[str]) -> Experiment:
        """Write an experiment with the same images, and its cameras in a folder beside it."""
        path, original = Path(path).absolute(), self.original
        check_out(original, path)
        # Other experiments may use the cameras of an earlier run, so those are never replaced.
        names = (f"{path.stem}_cameras{f'-{n}' * (n > 1)}" for n in count(1))
        folder = next(path.parent / name for name in names if not (path.parent / name).exists())
        tables = [
            table.replace(calibration=path_text(file), parameters=None)
            for table, file in zip(
                original.settings.cameras, self.save_cameras(folder), strict=True
            )
        ]
        save_experiment(original.settings.replace(cameras=tables), path, original.folder)
        return load_experiment(path)


def check_out(experiment: Experiment, path: Path) -> None:
    """Refuse a path that is no place for the new experiment."""
    if path.suffix.lower() != ".toml" or path.is_dir():
        raise TomoguiError(f"{path}: is no name for an experiment. Give a file NEW.toml.", "out")
    inputs = [
        resolve(table.calibration, experiment.folder) for table in experiment.settings.cameras
    ]
    if path.exists() and any(
        file and file.exists() and path.samefile(file) for file in (experiment.path, *inputs)
    ):
        raise TomoguiError(f"{path}: is an input, which is never changed. Choose another.", "out")


def refine_calibration(
    experiment: Experiment | str | PathLike[str], frames: str | Sequence[int] = ""
) -> Refinement:
    """Correct the cameras on the particles that they see (volume self-calibration).

    Parameters
    ----------
    experiment
        An experiment, or the path of its file. Each camera may be up to 12 px off.
    frames
        Such as ``"0:3"`` or ``[0, 5]``; by default all. Of a long recording, only as many are
        read as help, spread evenly over it.

    Returns
    -------
    Refinement
        The worst camera's disparity `before` and `after`, in pixels, and `save(path)`, which
        writes and returns the corrected experiment.

    Raises
    ------
    TomoguiError
        If a camera shares no particles with the others.

    Examples
    --------
    >>> refinement = tomogui.refine_calibration("scene/experiment.toml")
    >>> refinement.after < 0.1
    True
    >>> refined = refinement.save("refined.toml")
    """
    return finish(refining(loaded(experiment), frames))


def refining(experiment: Experiment, frames: str | Sequence[int] = "") -> Job[Refinement]:
    """The job of `refine_calibration`."""
    asked = parse_range(frames, experiment.frame_count)
    peaks: dict[int, Peaks] = {}
    if is_known_sound(experiment):
        yield from _adding_peaks(experiment, asked, peaks, _PEAKS_TO_TOUCH_UP)
        used = sorted(peaks)
        slight = yield from touch_up(experiment.cameras, [peaks[n] for n in used], experiment.grid)
        if slight:
            return Refinement(experiment, slight, used)
    yield from _adding_peaks(experiment, asked, peaks, _ENOUGH_PEAKS)
    if not peaks:
        experiment.check_frame(asked[0])
    for camera in range(len(experiment.cameras)):
        if not any(len(own[camera]) for own in peaks.values()):
            raise TomoguiError(
                f"Camera {camera + 1}: its images show no particles, so nothing was changed. "
                "Check its images, its mask and the frames.",
                f"cameras.{camera}.images",
            )
    used = sorted(peaks)
    # A correction can hide a late or mixed-up camera, so those are looked for first.
    found, start = (yield from diagnose(experiment, thorough=False)), experiment.cameras
    for moved in (each for each in found if each.kind == MOVED_WINDOW):
        start = shifted(start, moved.cameras[0], (moved.figures["columns"], moved.figures["rows"]))
    job = correct_cameras(experiment.cameras, [peaks[n] for n in used], experiment.grid, start)
    faults = [finding.message for finding in found]
    try:
        correction = yield from job
    except TomoguiError as error:
        raise TomoguiError(" ".join([*faults, str(error)])) from None
    for fault in faults:
        warnings.warn(fault, TomoguiWarning, stacklevel=2)
    return Refinement(experiment, correction, used)


def _adding_peaks(
    experiment: Experiment, asked: Sequence[int], peaks: dict[int, Peaks], enough: int
) -> Job[None]:
    """Read further frames into `peaks`, until each camera has `enough`."""
    places = np.linspace(0, len(asked) - 1, min(len(asked), MOST_FRAMES)).round().astype(int)
    # In the order of the golden ratio, the frames read so far always span the recording.
    order = places[np.argsort(np.arange(len(places)) * 0.618034 % 1, kind="stable")]
    has_gaps = experiment.settings.pairing == "name-with-gaps"
    for frame in (asked[place] for place in order):
        if sum(min(map(len, own)) for own in peaks.values()) >= enough:
            break
        yield Step("Finding particles", len(peaks), len(order))
        if frame not in peaks and not (has_gaps and _has_gap(experiment, frame)):
            peaks[frame] = in_threads(find_peaks, load_views(experiment, frame))


def _has_gap(experiment: Experiment, frame: int) -> bool:
    return len(experiment.frame_files(frame)) < len(experiment.cameras)
