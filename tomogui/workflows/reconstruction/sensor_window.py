"""Cameras whose window on the sensor, or whose binning, is not what the experiment says."""

from collections.abc import Callable

import numpy as np

from tomogui.cameras.agreement import AgreementTest
from tomogui.cameras.lone_shift import finding_lone_shifts, is_shifted_by
from tomogui.cameras.mixups import agreement_of
from tomogui.cameras.refinement.peaks import Peaks
from tomogui.cameras.reframed import framing_of, reframed
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.jobs import Job
from tomogui.experiment.framing import (
    Keys,
    binning_between,
    camera_remedy,
    centred_window,
    keys_text,
)
from tomogui.experiment.loading import Experiment

_WHOLE = 0.2  # pixels

MOVED_WINDOW = FindingKind(
    "moved_window",
    "Camera {cameras} alone is off, by {columns:g} columns and {rows:g} rows: its window on "
    "the sensor has moved since the calibration, or the camera has. Set {keys} for it. "
    "Self-calibration moves this camera alone.",
    title="Window moved",
)
SOME_MOVED_WINDOW = FindingKind(
    "some_moved_window",
    "One of the cameras {cameras} is about {pixels:.0f} px off, and this rig cannot tell which. "
    "Its window on the sensor has moved since the calibration, or the camera has. Set its "
    "`sensor_offset`, or calibrate again: self-calibration would leave the volume displaced.",
    title="Window moved",
)
OTHER_BINNING = FindingKind(
    "other_binning",
    "The cameras agree on the particles only if the images of camera {cameras} are {what}. Set "
    "{keys}.",
    "error",
    "Check the binning",
)


def finding_window_fault(
    experiment: Experiment, peaks_of: Callable[[int], Peaks | None], frame: int
) -> Job[Finding | None]:
    """Return the window or binning that makes cameras agree, which in `frame` they do not."""
    cameras, peaks = experiment.cameras, peaks_of(frame)
    box = np.array([experiment.grid.low, experiment.grid.high])
    if peaks is None:
        return None
    if changes := _other_binning(experiment):
        tried = [
            reframed(
                camera,
                offset=changes[n]["sensor_offset"] or (0, 0),
                binning=changes[n]["binning"] or (1, 1),
            )
            if n in changes
            else camera
            for n, camera in enumerate(cameras)
        ]
        if agreement_of(AgreementTest(tried, box, lambda _: peaks)).is_close:
            keys = next(iter(changes.values()))
            return OTHER_BINNING(
                cameras=changes,
                remedy=camera_remedy("Correct the binning", experiment.settings, changes),
                what="binned" if keys["binning"] else "a window of the sensor, and not binned",
                keys=keys_text(keys) + ", and unset `binning`" * (not keys["binning"]),
            )
    shifts = yield from finding_lone_shifts(cameras, peaks, box)
    # A camera that moved in mid-recording is for the tracker to follow.
    ends = list(filter(None, map(peaks_of, (0, experiment.frame_count - 1))))
    shifts = {
        camera: shift
        for camera, shift in shifts.items()
        if all(is_shifted_by(cameras, own, box, camera, shift) for own in ends)
    }
    if len(shifts) > 1:
        return SOME_MOVED_WINDOW(
            cameras=shifts, pixels=float(min(map(np.linalg.norm, shifts.values())))
        )
    for camera, shift in shifts.items():
        framing = framing_of(cameras[camera])
        # A window moves by whole pixels, and a camera by any amount.
        is_whole = np.abs(shift - shift.round()).max() < _WHOLE
        shift = shift.round(0 if is_whole else 1) + 0
        keys = {
            "sensor_offset": (np.round(framing.offset - shift * framing.binning, 1) + 0).tolist()
        }
        return MOVED_WINDOW(
            cameras=[camera],
            remedy=camera_remedy("Set the sensor's window", experiment.settings, {camera: keys}),
            columns=float(shift[0]),
            rows=float(shift[1]),
            keys=keys_text(keys),
        )
    return None


def _other_binning(experiment: Experiment) -> dict[int, Keys]:
    """Return the other reading of each camera's image size, where it has one."""
    changes = {}
    for number, (camera, size) in enumerate(zip(experiment.cameras, experiment.sizes, strict=True)):
        framing = framing_of(camera)
        calibrated = framing.base.size or size
        if calibrated == size:  # which a calibration that states no size has taken over
            changes[number] = binning_between((2 * size[0], 2 * size[1]), size)
        elif binned := binning_between(calibrated, size):
            changes[number] = (
                centred_window(calibrated, size) if framing.binning.max() > 1 else binned
            )
    return changes
