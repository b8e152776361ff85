"""Cameras whose window on the sensor, binning or unit of length is not their calibration's."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.reframed import framing_of, reframed
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import FindingKind, Remedy
from tomogui.experiment.image_sequence import ImageSequence, blaming, size_text
from tomogui.experiment.settings import MILLIMETRES, MOST_BINNING, ExperimentSettings, Framing
from tomogui.formats.calibration import load_camera
from tomogui.formats.paths import resolve

Keys = dict[str, Any]
"""Of a camera's table. None unsets one."""

OTHER_SIZE = FindingKind(
    "other_image_size",
    "Camera {cameras}: the image size does not match the calibration: {file} is {size}, and "
    "{calibration} is for {expected}. {advice}",
    "error",
)


def framed_camera(
    path: Path, parameters: Path | None, framing: Framing, size: tuple[int, int] | None
) -> Camera:
    """Load a calibration, for images of `size` that are framed as given."""
    across, down = framing.binning or (1, 1)
    camera = load_camera(path, parameters, size and (size[0] * across, size[1] * down))
    changes: Keys = {"offset": framing.sensor_offset, "binning": framing.binning}
    if framing.calibration_unit:
        changes["unit"] = MILLIMETRES[framing.calibration_unit]
    if not (changes := {key: value for key, value in changes.items() if value}):
        return camera
    # A window may have any size. Without one, the binning must explain that of the images.
    calibrated = framing_of(camera).base.size
    if size and framing.sensor_offset:
        changes["size"] = size
    elif calibrated and framing.binning:
        changes["size"] = calibrated[0] // across, calibrated[1] // down
    return reframed(camera, **changes)


def load_cameras(
    settings: ExperimentSettings, sequences: Sequence[ImageSequence], folder: Path
) -> list[Camera]:
    """Return the cameras, or refuse those that do not fit their images, with a remedy for all."""
    cameras = []
    for table, sequence in zip(settings.cameras, sequences, strict=True):
        parameters = resolve(table.parameters, folder) if table.parameters else None
        with blaming(sequence.camera, "calibration"):
            path = resolve(table.calibration, folder)
            cameras.append(framed_camera(path, parameters, table, sequence.size))
    misfits = {
        sequence.camera: _explanation(camera, sequence)
        for camera, sequence in zip(cameras, sequences, strict=True)
        if camera.size != sequence.size
    }
    for number, (label, _, advice) in misfits.items():
        table, sequence = settings.cameras[number], sequences[number]
        changes = {each: keys for each, (_, keys, _) in misfits.items()}
        finding = OTHER_SIZE(
            cameras=[number],
            remedy=camera_remedy(label, settings, changes) if label else None,
            file=str(sequence.files[0]),
            size=size_text(sequence.size) + " as cropped" * bool(table.crop),
            calibration=str(resolve(table.calibration, folder)),
            expected=size_text(cameras[number].size or sequence.size),
            advice=advice,
        )
        raise TomoguiError(finding, f"cameras.{number}.{'crop' if table.crop else 'images'}")
    return cameras


def _explanation(camera: Camera, sequence: ImageSequence) -> tuple[str, Keys, str]:
    """Return a button's label, its keys and the advice, for images of another size."""
    size, calibrated = sequence.size, framing_of(camera).base.size or sequence.size
    if calibrated == (size[0], size[1] / 2):
        advice = "If each image holds two exposures, set `stacked = true`."
        return "Split into two exposures", {"stacked": True}, advice
    if calibrated == size[::-1]:
        return "", {}, "If the images are turned, set `turn = 90` or `turn = 270` for this camera."
    if calibrated == sequence.orientation.of_size(sequence.whole_size):
        left, top, width, height = sequence.crop
        corners = np.array([[left, top], [left + width - 1, top + height - 1]], float)
        start = sequence.orientation.of_pixels(corners, sequence.whole_size).min(axis=0)
        keys = {"sensor_offset": start.astype(int).tolist()}
        advice = f"A calibration refers to the crop. If it is of the whole, set {keys_text(keys)}."
        return "Set the sensor's window", keys, advice
    window, binned = centred_window(calibrated, size), binning_between(calibrated, size)
    advice = (
        "the sensor's window was changed after calibration, set `sensor_offset` to the column and "
        f"row at which it now begins. For a centred one that is {keys_text(window)}; take the "
        "true one from the camera's software, since an error in all cameras displaces the volume."
    )
    if binned:
        advice = f"If the images are binned, set {keys_text(binned)}. If instead {advice}"
        advice += " The wrong one of the two would scale all lengths."
        return "Set the binning", binned, advice
    return "Set a centred window", window, f"Check that they belong together. If {advice}"


def centred_window(calibrated: tuple[int, int], size: tuple[int, int]) -> Keys:
    """Return the keys for images that show the middle of what was calibrated."""
    offset = [(whole - part) // 2 for whole, part in zip(calibrated, size, strict=True)]
    return {"sensor_offset": offset, "binning": None}


def binning_between(calibrated: tuple[int, int], size: tuple[int, int]) -> Keys:
    """Return the keys for images that show all of what was calibrated, if a binning gives that."""
    for factor in range(2, MOST_BINNING + 1):
        if (calibrated[0] // factor, calibrated[1] // factor) == size:
            return {"binning": [factor, factor], "sensor_offset": None}
    return {}


def keys_text(keys: Keys) -> str:
    """Return the keys that are set, as they stand in the file."""
    given = (f"`{key} = {json.dumps(value)}`" for key, value in keys.items() if value is not None)
    return " and ".join(given)


def camera_remedy(label: str, settings: ExperimentSettings, changes: Mapping[int, Keys]) -> Remedy:
    """Return the remedy that changes keys of some cameras, counted from 0."""
    tables = (own | changes.get(n, {}) for n, own in enumerate(settings.tables()["cameras"]))
    kept = [{key: value for key, value in own.items() if value is not None} for own in tables]
    return Remedy(label, {"cameras": kept})
