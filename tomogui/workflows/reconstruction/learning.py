"""Learning a recording once: for one experiment in this process, and for one folder of results."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from itertools import chain, islice
from json import dumps
from pathlib import Path

from tomogui.core.blas import one_blas_thread
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step, relayed
from tomogui.core.version import __version__
from tomogui.experiment.loading import Experiment
from tomogui.experiment.views import load_views, sample_frames
from tomogui.formats.hdf5 import file_version
from tomogui.formats.optics_file import NAME, LearntRecording, read_optics_file, write_optics_file
from tomogui.images.view import View
from tomogui.particles.recording import STAGE, learn_optics
from tomogui.projection.pruning import fewest_views
from tomogui.workflows.reconstruction.cropping import Crop
from tomogui.workflows.reconstruction.origin import Origins

_MOST_FRAMES, _MOST_TRIED = 3, 6

_latest: dict[str, LearntRecording] = {}


def planned_recording(
    experiment: Experiment, folder: Path | None = None, overwrite: bool = False
) -> LearntRecording:
    """Return what `folder` holds of this recording, or else a sample that is still to be learnt.

    A stored one stays in use while its own frames are unchanged, also if the recording has grown.
    With `overwrite` it stays only if this version would learn it from the same frames.
    """
    origins, stored = Origins(experiment, with_solver=False), None
    if folder and (folder / NAME).is_file():
        with suppress(TomoguiError):
            found = read_optics_file(folder / NAME)
            is_within = all(0 <= frame < experiment.frame_count for frame in found.sample)
            is_allowed = not overwrite or file_version(folder / NAME) == __version__
            timeless = {**found.origin, "settings": found.origin.get("settings", {}) | {"dt": None}}
            if is_within and is_allowed and not origins.change_since(timeless, *found.sample):
                stored = found
    if stored and not overwrite:
        return stored
    sample = sample_frames(experiment.frame_count, experiment.settings.double_frame)
    # A frame that is restored later must not change what the others were solved with.
    sample = tuple(frame for frame in sample if origins.is_readable(frame)) or sample[:1]
    if stored and stored.sample == sample:
        return stored
    return LearntRecording(sample, origins.of(*sample))


def identity(learnt: LearntRecording) -> str:
    """Return what tells whether two frames were solved with the same sample of images."""
    return str(learnt.origin["images"])


def learning(experiment: Experiment, planned: LearntRecording) -> Job[LearntRecording]:
    """Learn the optics, unless they are known. Those of a single frame come with its solution."""
    if planned.optics or experiment.frame_count == 1:
        return planned
    key = sha256(dumps(planned.origin, sort_keys=True).encode()).hexdigest()
    if known := _latest.get(key):
        return known
    yield Step(STAGE)
    frames = _lit_frames(experiment, planned.sample)
    first = next(frames, None)
    if first is None:
        return planned
    cameras = tuple(first)
    alike = (list(own.values()) for own in chain([first], frames) if tuple(own) == cameras)
    rig = [experiment.cameras[camera] for camera in cameras]
    crop = Crop.around(experiment.grid, rig, list(first.values()))
    cropped = map(crop.of_views, islice(alike, _MOST_FRAMES))
    job = learn_optics(crop.cameras, cropped, experiment.grid)
    optics = yield from relayed(job, within=one_blas_thread)
    _latest.clear()
    learnt = _latest[key] = replace(planned, cameras=cameras, optics=optics)
    return learnt


def keep_recording(learnt: LearntRecording, folder: Path, overwrite: bool = False) -> None:
    """Write the folder's optics file, unless it holds this already."""
    with suppress(TomoguiError):
        stored = read_optics_file(folder / NAME)
        is_same = dumps(stored.origin) == dumps(learnt.origin)
        is_same &= not overwrite or file_version(folder / NAME) == __version__
        if is_same and (stored.optics or not learnt.optics):
            return
    write_optics_file(learnt, folder / NAME)


def _lit_frames(experiment: Experiment, sample: tuple[int, ...]) -> Iterator[dict[int, View]]:
    """Yield frames that lie far apart, by camera. Those with a blank camera come last."""
    order = sorted(range(len(sample)), key=lambda place: (place * 0.618034) % 1)
    partial: list[dict[int, View]] = []
    for place in order[:_MOST_TRIED]:
        with suppress(TomoguiError):
            views = load_views(experiment, sample[place], sample)
            lit = {camera: view for camera, view in enumerate(views) if view.brightness}
            if len(lit) == len(views):
                yield lit
            elif len(lit) >= fewest_views(len(views)) and len(partial) < _MOST_FRAMES:
                partial.append(lit)
    yield from partial
