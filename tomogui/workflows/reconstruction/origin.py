"""What a frame's result depends on, kept in its file so that a later run can tell a change.

Content counts, and names do not: a recording may be moved or copied between runs.
"""

from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from itertools import product
from typing import Any

import numpy as np

from tomogui.batch.changes import changed_setting, file_stamp, flattened, keys_at_default
from tomogui.batch.recipes import Recipe, camera_change, recipe_of
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.experiment.image_sequence import ImageSequence
from tomogui.experiment.loading import Experiment
from tomogui.experiment.views import frames_used

_PATH_KEYS = {"calibration", "parameters", "images", "mask", "truth"}
_SOLVER_KEYS = ("solver.", "model.")
_UNREADABLE = "unreadable"


class Origins:
    """Describes the input of an experiment's frames, as JSON values."""

    def __init__(self, experiment: Experiment, with_solver: bool = True) -> None:
        self._experiment = experiment
        settings = flattened(experiment.settings.model_dump(mode="json", serialize_as_any=True))
        self._settings = {
            key: value
            for key, value in settings.items()
            if key.split(".")[-1] not in _PATH_KEYS and key.split(".")[0] != "solids"
        }
        self._settings["solids"] = experiment.solids.digest()[:12] or None
        if not with_solver:
            self._settings = {
                key: value
                for key, value in self._settings.items()
                if not key.startswith(_SOLVER_KEYS)
            }
        self._at_default = keys_at_default(experiment.settings) - {"solids"}
        # A camera of any model is known by where it projects points spread through the box.
        grid = experiment.grid
        shares = np.array(list(product((0.03, 0.41, 0.94), repeat=3)))
        points = grid.low + shares * (grid.high - grid.low)
        self._cameras = [np.nan_to_num(camera.project(points)) for camera in experiment.cameras]
        self._masks = _digest_arrays(experiment.masks)
        self._known_frames: dict[int, tuple[str, str]] = {}

    def of(self, *frames: int) -> dict[str, Any]:
        """Return the origin of what is computed from some frames."""
        return self._shared() | {"stamp": self._stamp(frames), "images": self._images(frames)}

    def recipe(self, dt: float | None, from_tracks: bool) -> Recipe:
        """Return what the origins of all frames share."""
        return recipe_of(self._shared(), dt, from_tracks)

    def change_since(self, origin: Mapping[str, Any], *frames: int) -> str:
        """Return in words what differs from an earlier origin, or "" if nothing does."""
        if not origin.keys() >= {"settings", "cameras", "masks", "stamp", "images"}:
            return "it does not say which"
        if len(origin["cameras"]) != len(self._cameras):
            return "the number of cameras has changed"
        if change := changed_setting(origin["settings"], self._settings, self._at_default):
            return change
        if change := camera_change(origin["cameras"], self._cameras):
            return change
        if origin["masks"] != self._masks:
            return "a mask has changed"
        # Untouched files need not be read, which matters when thousands of frames are finished.
        if origin["stamp"] != self._stamp(frames) and origin["images"] != self._images(frames):
            return "its images, or those of its background, have changed"
        return ""

    def is_readable(self, frame: int) -> bool:
        """Tell whether every camera's image of a frame can be read."""
        return self._own_digest(frame) != _UNREADABLE

    def _shared(self) -> dict[str, Any]:
        cameras = [pixels.tolist() for pixels in self._cameras]
        return {"settings": self._settings, "cameras": cameras, "masks": self._masks}

    def _used(self, frames: Sequence[int]) -> list[int]:
        return sorted({used for frame in frames for used in frames_used(self._experiment, frame)})

    def _stamp(self, frames: Sequence[int]) -> str:
        stamps = [f"{used} {self._own_stamp(used)}" for used in self._used(frames)]
        return sha256(" ".join([*map(str, frames), *stamps]).encode()).hexdigest()

    def _images(self, frames: Sequence[int]) -> str:
        digests = map(self._own_digest, (*frames, *self._used(frames)))
        return sha256(" ".join(digests).encode()).hexdigest()

    def _own_stamp(self, frame: int) -> str:
        places = [each.frames.locate(frame) for each in self._experiment.sequences]
        places += [each.locate_mask(frame) for each in self._with_own_masks(frame)]
        return " ".join(f"{file and file_stamp(file)}:{page}" for file, page in places)

    def _with_own_masks(self, frame: int) -> list[ImageSequence]:
        return [each for each in self._experiment.sequences if each.locate_mask(frame)[0]]

    def _own_digest(self, frame: int) -> str:
        stamp = self._own_stamp(frame)
        if self._known_frames.get(frame, ("",))[0] != stamp:
            try:
                masks = (each.mask_of(frame) for each in self._with_own_masks(frame))
                digest = _digest_arrays([*self._experiment.read_frame(frame), *masks])
            except TomoguiError:  # The reconstruction reports it, if it needs this frame.
                digest = _UNREADABLE
            self._known_frames[frame] = (stamp, digest)
        return self._known_frames[frame][1]


def _digest_arrays(arrays: Iterable[Array | None]) -> str:
    digest = sha256()
    for array in arrays:
        digest.update(b"none" if array is None else f"{array.shape}{array.dtype.str}".encode())
        if array is not None:
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
