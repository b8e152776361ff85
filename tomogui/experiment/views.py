"""One frame of an experiment, prepared for a solver."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Floats
from tomogui.core.errors import TomoguiError
from tomogui.core.jit import in_threads
from tomogui.experiment.image_sequence import ImageSequence
from tomogui.experiment.loading import Experiment
from tomogui.image_model.steady import MOST_FRAMES, measure_steady_light
from tomogui.image_model.steady_light import SteadyLight
from tomogui.images.measure import measure_view, with_gains
from tomogui.images.normalisation import normalise_intensity
from tomogui.images.settings import ImageSettings
from tomogui.images.view import Horizon, View
from tomogui.solids.visibility import depth_map

MOST_BACKGROUND_FRAMES = 100
"""A minimum takes at most this many, evenly spread; more would hardly lower it."""

_BLANK = 6.0  # standard deviations, which no pixel of a blank image exceeds


class _Steady(NamedTuple):
    origin: object
    horizon: Horizon | None
    light: SteadyLight | None


_minima: WeakKeyDictionary[ImageSequence, dict[int, tuple[object, Floats]]] = WeakKeyDictionary()
_steady: WeakKeyDictionary[ImageSequence, dict[object, _Steady]] = WeakKeyDictionary()
_horizons: WeakKeyDictionary[Camera, tuple[object, Horizon | None]] = WeakKeyDictionary()


def load_views(
    experiment: Experiment, frame: int, sample: Sequence[int] | None = None
) -> list[View]:
    """Read a frame and measure each camera's image. `sample` replaces `sample_frames`."""
    experiment.check_frame(frame)
    settings = experiment.settings

    def measure(sequence: ImageSequence, camera: Camera) -> View:
        horizon = _horizon(experiment, camera, sequence.size[::-1])
        return load_view(sequence, settings.images, frame, settings.double_frame, sample, horizon)

    views = in_threads(measure, experiment.sequences, experiment.cameras)
    return with_gains(views, settings.cameras)


def load_view(
    sequence: ImageSequence,
    settings: ImageSettings,
    frame: int,
    double_frame: bool,
    sample: Sequence[int] | None = None,
    horizon: Horizon | None = None,
) -> View:
    """Read and measure one camera's image; its gain is left at one."""
    others = background_frames(settings, frame, len(sequence.frames), double_frame)
    recorded, masked = sequence.read(frame), sequence.mask_of(frame)
    light, steady, shift = _minimum(sequence, others) if others else None, None, (0.0, 0.0)
    if settings.background == "auto" and sequence.source.background is None:
        sample = sample_frames(len(sequence.frames), double_frame) if sample is None else sample
        exposure = frame % 2 if double_frame else None
        steady = _steady_light(sequence, sample, exposure, horizon)
    if steady:
        image = np.ascontiguousarray(np.nan_to_num(recorded, posinf=0, neginf=0), np.float32)
        top = image.max()
        # Taking steady light from an image without light would leave marks that pass for spots.
        if top > np.median(image[::8, ::8]) + _BLANK * steady.noise:
            usable = image < top if masked is None else (image < top) & ~masked
            light, shift = steady.in_frame(image, usable)
    has_background = settings.background != "none"
    view = measure_view(recorded, sequence.source, masked, light, has_background)
    view = replace(view, horizon=horizon)
    view = replace(view, steady_variance=steady.variance, shift=shift) if steady else view
    return normalise_intensity(view) if settings.even_brightness else view


def share_steady_light(source: Experiment, other: Experiment) -> None:
    """Hand what was measured to an experiment with the same images and masks."""
    for old, new in zip(source.sequences, other.sequences, strict=True):
        _steady[new] = dict(_steady.get(old, {}))


def sample_frames(count: int, double_frame: bool) -> tuple[int, ...]:
    """Return the frames, spread over a recording, from which its steady light is measured."""
    exposures = 2 if double_frame and count > 1 else 1
    instants = count // exposures
    places = np.linspace(0, instants - 1, min(instants, MOST_FRAMES)).round().astype(int).tolist()
    return tuple(exposures * place + exposure for place in places for exposure in range(exposures))


def frames_used(experiment: Experiment, frame: int) -> Sequence[int]:
    """Return the frames whose images enter a frame's result, besides those of the sample."""
    settings, count = experiment.settings, experiment.frame_count
    return sorted({frame, *background_frames(settings.images, frame, count, settings.double_frame)})


def background_frames(
    settings: ImageSettings, frame: int, count: int, double_frame: bool
) -> Sequence[int]:
    """Return the frames whose minimum is the steady light of `frame`."""
    if settings.background not in ("minimum", "sliding-minimum"):
        return []
    if count < 2:
        raise TomoguiError(
            f"images.background: '{settings.background}' of a single frame would remove its "
            "particles too. Choose 'auto'.",
            "images.background",
        )
    # The two exposures of a pair have a laser each, and so a background each.
    frames = range(frame % 2, count, 2) if double_frame and count > 2 else range(count)
    if settings.background == "sliding-minimum":
        start = min(frames.index(frame) - settings.window // 2, len(frames) - settings.window)
        frames = frames[max(start, 0) :][: settings.window]
    places = np.linspace(0, len(frames) - 1, min(len(frames), MOST_BACKGROUND_FRAMES))
    return [frames[round(place)] for place in places]


def _horizon(experiment: Experiment, camera: Camera, shape: tuple[int, ...]) -> Horizon | None:
    """Return what the bodies hide from a camera. It is kept for the next frame."""
    if not experiment.solids:
        return None
    origin = experiment.solids, experiment.grid, shape
    if camera not in _horizons or _horizons[camera][0] != origin:
        _horizons[camera] = origin, depth_map(origin[0], camera, origin[1]).horizon(shape)
    return _horizons[camera][1]


def _steady_light(
    sequence: ImageSequence, sample: Sequence[int], exposure: int | None, horizon: Horizon | None
) -> SteadyLight | None:
    """Return the steady light of the sample's frames, or of those of one exposure. It is kept."""
    frames = [frame for frame in sample if exposure in (None, frame % 2)]
    if len(frames) < 2:
        return None
    known, origin = _steady.setdefault(sequence, {}), [(n, sequence.stamp(n)) for n in frames]
    key = exposure, horizon is None  # A preview has none, and must not evict what a run needs.
    if key not in known or known[key].origin != origin or known[key].horizon is not horizon:
        images = []
        for frame in frames:
            with suppress(TomoguiError):  # A damaged frame fails alone, not with its neighbours.
                images.append(sequence.read(frame))
        known[key] = _Steady(origin, horizon, measure_steady_light(images, sequence.mask, horizon))
    return known[key].light


def _minimum(sequence: ImageSequence, frames: Sequence[int]) -> Floats:
    """Return each pixel's minimum. The last one of each exposure is kept for the next frame."""
    known, exposure = _minima.setdefault(sequence, {}), frames[0] % 2
    kept = known.get(exposure)
    origin = [(frame, sequence.stamp(frame)) for frame in frames]
    if kept and kept[0] == origin:
        return kept[1]
    least, used = np.full(sequence.size[::-1], np.inf, np.float32), 0
    for frame in frames:
        with suppress(TomoguiError):  # A damaged frame fails alone, not with its neighbours.
            np.fmin(least, sequence.read(frame), out=least, casting="unsafe")
            used += 1
    if used < 2:
        raise TomoguiError(
            f"Camera {sequence.camera + 1}: fewer than two frames of the background can be read. "
            "Restore them, or set the background to 'auto'.",
            "images.background",
        )
    known[exposure] = origin, np.nan_to_num(least, posinf=0)
    return known[exposure][1]
