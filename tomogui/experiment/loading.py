"""An experiment: its file, its cameras and its recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from os.path import isdir
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding
from tomogui.core.grid import Grid
from tomogui.core.instant import Instant
from tomogui.experiment.campaign import chosen_recording, split_recording
from tomogui.experiment.frames import pair_by_name
from tomogui.experiment.framing import load_cameras
from tomogui.experiment.image_sequence import ImageSequence
from tomogui.experiment.project_tables import project_tables
from tomogui.experiment.projects import is_project
from tomogui.experiment.rig_files import camera_pages
from tomogui.experiment.settings import FORMAT, Pairing, change_paths
from tomogui.experiment.settings import CameraSettings as CameraSettings
from tomogui.experiment.settings import ExperimentSettings as ExperimentSettings
from tomogui.experiment.solids import load_solids
from tomogui.experiment.timing import (
    Timing,
    align_by_stamps,
    apply_offsets,
    drop_lone_exposures,
    read_timing,
)
from tomogui.formats.atomic import write_text
from tomogui.formats.paths import camera_patterns, find_files, relative_text, resolve
from tomogui.formats.text import read_columns
from tomogui.formats.trees import read_toml, toml_text
from tomogui.solids.base import Solids

_RECORDING_KEYS = {"cameras", "double_frame", "pairing", "timing"}


class Diagnosis(NamedTuple):
    """What a diagnosis of the whole recording leaves for each of its frames."""

    findings: tuple[Finding, ...]
    cameras_agree: bool
    is_binding: bool = False
    """Whether the job that made it is still running, so that its later steps need no other."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """Checked settings, with their cameras loaded and their images listed."""

    settings: ExperimentSettings
    folder: Path
    """Where relative paths start."""
    path: Path | None
    """The file that it was loaded from, if any."""
    cameras: list[Camera] = field(repr=False)
    """Each has a `size`."""
    sequences: list[ImageSequence] = field(repr=False)
    masks: list[Flags | None] = field(repr=False)
    """For each camera, the pixels to ignore in every frame."""
    first_frame: int = 0
    """The recording's own number of frame 0, which a camera's `frame_offset` can raise."""
    solids: Solids = field(default_factory=Solids, repr=False)
    """The walls and bodies."""
    diagnosis: list[Diagnosis] = field(default_factory=list, init=False, repr=False)
    """The latest is last. It travels to a cluster's workers, and to no copy with other input."""

    @property
    def grid(self) -> Grid:
        """The box and its voxels."""
        return self.settings.volume

    @property
    def sizes(self) -> list[tuple[int, int]]:
        """Width and height of each camera's cropped images."""
        return [each.size for each in self.sequences]

    @property
    def frame_count(self) -> int:
        """The number of frames; both exposures of a double frame count."""
        return max(len(each.frames) for each in self.sequences)

    @cached_property
    def timing(self) -> Timing:
        """When the frames were taken, and what tells."""
        if self.settings.timing == "even":
            return Timing(np.arange(self.frame_count, dtype=float))
        return read_timing(self.sequences, self.settings.double_frame)

    def instant(self, frame: int) -> Instant:
        """Return a frame's place in time. To notice a copy, this reads the frames beside it."""
        self.check_frame(frame)
        return Instant(
            float(self.timing.instants[frame]),
            repeats_previous=any(each.is_repeat(frame) for each in self.sequences),
            repeated_by_next=any(each.is_repeat(frame + 1) for each in self.sequences),
            clock_interval=self.timing.clock_interval,
            pulse_separation=self.timing.pulse_separation,
        )

    def read_frame(self, frame: int) -> list[Array]:
        """Return each camera's cropped image in recorded counts, inverted if so set."""
        self.check_frame(frame)
        return [each.read(frame) for each in self.sequences]

    def frame_files(self, frame: int) -> list[Path]:
        """Return the files that hold a frame, camera by camera, less any that is missing."""
        files = (each.frames.locate(frame)[0] for each in self.sequences)
        return [file for file in files if file is not None]

    def check_frame(self, frame: int) -> None:
        """Refuse a frame that the recording does not have, in every camera."""
        if not 0 <= frame < self.frame_count:
            message = f"There is no frame {frame}. Choose one from 0 to {self.frame_count - 1}."
            raise TomoguiError(message, "frames")
        for each in self.sequences:
            if each.frames.locate(frame)[0] is None:
                raise _missing(self.sequences, each, frame, "Restore the file.")

    def read_truth(self, frame: int) -> Doubles | None:
        """Return (N, 4) true particles, x, y, z and intensity, where they are known."""
        if self.settings.truth is None:
            return None
        path = resolve(self.settings.truth, self.folder) / f"{frame + self.first_frame}.csv"
        if not path.exists():
            return None
        table = read_columns(path, ("x", "y", "z", "intensity"), required=3)
        return table if table.shape[1] == 4 else np.c_[table, np.ones(len(table))]

    def with_settings(self, **changes: Any) -> "Experiment":
        """Return a copy with some top-level keys or whole tables replaced."""
        settings = self.settings.replace(**changes)
        is_inverted = settings.images.invert != self.settings.images.invert
        if is_inverted or _RECORDING_KEYS & changes.keys():
            return replace(open_experiment(settings, self.folder), path=self.path)
        if "solids" in changes:
            solids = load_solids(settings.solids, self.folder, settings.volume)
            return replace(self, settings=settings, solids=solids)
        changed = replace(self, settings=settings)
        if changes.keys() == {"solver"}:
            changed.diagnosis.extend(each for each in self.diagnosis if each.is_binding)
        return changed


def load_experiment(path: str | PathLike[str]) -> Experiment:
    """Read an experiment file with its calibrations, and list its images.

    Parameters
    ----------
    path : path
        The experiment's TOML file. A project of OpenPTV, OpenLPT or DaVis may stand for it.
        `campaign.toml#NAME` is one recording of a campaign.

    Returns
    -------
    Experiment
        With its `cameras`, its `grid` in mm and its `frame_count`. No pixels are read yet.

    Raises
    ------
    TomoguiError
        If a setting is wrong, a file is missing, or the cameras' frames do not match.

    Examples
    --------
    >>> experiment = tomogui.load_experiment("scene/experiment.toml")
    >>> len(experiment.cameras), experiment.frame_count
    (4, 4)
    """
    path, name = split_recording(Path(path))
    if not name and is_project(path):
        return open_experiment(
            ExperimentSettings.parse(project_tables(path), str(path)), path.parent
        )
    tables = chosen_recording(read_toml(path, FORMAT), name, path)
    settings = ExperimentSettings.parse(tables, str(path))
    return replace(open_experiment(settings, path.parent), path=path.absolute())


def is_campaign(path: Path) -> bool:
    """Tell whether a path is an experiment file with `[[recordings]]`."""
    is_own = path.is_file() and not is_project(path)
    return is_own and bool(read_toml(path, FORMAT).get("recordings"))


def loaded(experiment: Experiment | str | PathLike[str]) -> Experiment:
    """Return the experiment, reading it first if a caller gave its path."""
    return experiment if isinstance(experiment, Experiment) else load_experiment(experiment)


def open_experiment(settings: ExperimentSettings, folder: Path) -> Experiment:
    """Load the cameras and list the images of settings whose paths start at `folder`."""
    folder = folder.absolute()
    sequences = [
        ImageSequence(table, folder, index, settings.double_frame, settings.images.invert)
        for index, table in enumerate(_with_own_files(settings.cameras, folder))
    ]
    cameras = load_cameras(settings, sequences, folder)
    first_frame = pair_frames(sequences, settings)
    if settings.truth is not None and not isdir(where := resolve(settings.truth, folder)):  # noqa: PTH112
        raise TomoguiError(f"truth: {where} is no folder. Correct or remove the key.", "truth")
    masks = [each.mask for each in sequences]
    solids = load_solids(settings.solids, folder, settings.volume)
    return Experiment(settings, folder, None, cameras, sequences, masks, first_frame, solids)


def _with_own_files(tables: Sequence[CameraSettings], folder: Path) -> Sequence[CameraSettings]:
    """Share out among the cameras the files of a folder or pattern that all of them name."""
    images = tables[0].images
    if (
        len({(each.images, each.crop, each.pages) for each in tables}) > 1
        or type(images) is not str
    ):
        return tables
    if not tables[0].pages and (pages := camera_pages(resolve(images, folder), len(tables))):
        return [table.replace(pages=own) for table, own in zip(tables, pages, strict=True)]
    patterns = camera_patterns(find_files(resolve(images, folder)), len(tables))
    if len(patterns) != len(tables):
        return tables
    return [table.replace(images=own) for table, own in zip(tables, patterns, strict=True)]


def save_experiment(
    settings: ExperimentSettings, path: str | PathLike[str], folder: Path | None = None
) -> None:
    """Write an experiment file. Paths start at `folder`, by default the new file's own."""
    save_tables(settings.tables(), Path(path), folder)


def save_tables(tables: dict[str, Any], path: Path, folder: Path | None = None) -> None:
    """Write the tables of an experiment, complete or not, so that their paths hold from `path`."""
    home = resolve(".", path.parent)
    moved = change_paths(tables, lambda text: relative_text(resolve(text, folder or home), home))
    write_text(path, toml_text({"format": FORMAT} | moved))


def pair_frames(sequences: Sequence[ImageSequence], settings: Pairing) -> int:
    """Line the cameras' frames up, and name the first that is missing unless gaps are allowed.

    Return the recording's own number of the frame that is now the first.
    """
    pairing, double_frame = settings.pairing, settings.double_frame
    is_stamped = False
    if pairing != "order":
        paired = pair_by_name(
            [each.files for each in sequences], [each.counts for each in sequences]
        )
        for each, frames in zip(sequences, paired, strict=True):
            each.frames = frames
        # Names that leave a gap have lined the frames up already.
        if settings.timing == "auto" and not any(None in each.files[:-1] for each in paired):
            is_stamped = align_by_stamps(sequences)
    first_frame = apply_offsets(sequences, double_frame)
    if double_frame and settings.timing == "auto":
        first_frame += drop_lone_exposures(sequences)
    total = max(len(each.frames) for each in sequences)
    gaps = [(gap, each) for each in sequences for gap in each.frames.gaps(total)]
    if gaps and pairing != "name-with-gaps":
        first, lacking = min(gaps, key=lambda pair: pair[0].start)
        others = sum(len(gap) for gap, _ in gaps) - 1
        remedy = f"{others:,} more missing. " if others else ""
        remedy += 'Restore it, or set pairing = "name-with-gaps" to go on without such frames.'
        if is_stamped:
            remedy = (
                "By its time stamps, the camera lost that exposure. Set pairing = "
                '"name-with-gaps" to go on without such frames.'
            )
        elif len({sum(each.counts) for each in sequences}) == 1:
            remedy += ' If the cameras only count from different numbers, set pairing = "order".'
        raise _missing(sequences, lacking, first.start, remedy)
    if double_frame and total % 2:
        raise TomoguiError(
            f"double_frame: the recording has {total} frames, so one lacks its partner. Restore "
            "it, or unset double_frame.",
            "double_frame",
        )
    return first_frame


def _missing(
    sequences: Sequence[ImageSequence], lacking: ImageSequence, frame: int, remedy: str
) -> TomoguiError:
    other = next(each for each in sequences if each.frames.locate(frame)[0])
    file, page = other.frames.locate(frame)
    where = f"{file}, page {page}" if max(other.counts) > 1 else file
    own = lacking.source.images if isinstance(lacking.source.images, str) else "its files"
    return TomoguiError(
        f"Camera {lacking.camera + 1}: frame {frame} is missing from {own}; camera "
        f"{other.camera + 1} has it as {where}. {remedy}",
        f"cameras.{lacking.camera}.images",
    )
