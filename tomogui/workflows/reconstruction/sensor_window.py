"""Cameras whose window on the sensor, or whose binning, is not what the experiment says."""

from collections.abc import Callable

import numpy as np

from tomogui.cameras.agreement import Agreement, AgreementTest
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
_CLEARLY = 0.7  # of the error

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
    "The cameras agree on the particles clearly better if the images of camera {cameras} are "
    "{what}. Set {keys}.",
    "error",
    "Check the binning",
)


def binning_finding(experiment: Experiment, peaks: Peaks, given: Agreement) -> Finding | None:
    """Notice that cameras agree clearly better if their images' size is read in the other way.

    The two readings differ by little more than a scale of the world, so only perspective tells.
    """
    if not (changes := _other_binning(experiment, may_be_unstated=not given.is_close)):
        return None
    cameras = [*experiment.cameras]
    for number, keys in changes.items():
        offset, binning = keys["sensor_offset"] or (0, 0), keys["binning"] or (1, 1)
        cameras[number] = reframed(cameras[number], offset=offset, binning=binning)
    box = np.array([experiment.grid.low, experiment.grid.high])
    other = agreement_of(AgreementTest(cameras, box, lambda _: peaks))
    is_better = other.error < _CLEARLY * given.error and other.significance > given.significance
    if not (other.is_close and is_better):
        return None
    return OTHER_BINNING(
        cameras=changes,
        remedy=camera_remedy("Correct the binning", experiment.settings, changes),
        what="binned" if keys["binning"] else "a window of the sensor, and not binned",
        keys=keys_text(keys) + ", and unset `binning`" * (not keys["binning"]),
    )


def finding_moved_window(
    experiment: Experiment, peaks_of: Callable[[int], Peaks | None], frame: int
) -> Job[Finding | None]:
    """Return the one camera whose shift makes all agree, which in `frame` they do not."""
    cameras, peaks = experiment.cameras, peaks_of(frame)
    box = np.array([experiment.grid.low, experiment.grid.high])
    if peaks is None:
        return None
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


def _other_binning(experiment: Experiment, may_be_unstated: bool) -> dict[int, Keys]:
    """Return the other reading of each camera's image size, where it has one."""
    changes = {}
    for number, (camera, size) in enumerate(zip(experiment.cameras, experiment.sizes, strict=True)):
        framing = framing_of(camera)
        calibrated = framing.base.size or size
        # A calibration that states no size has taken that of the images.
        if calibrated == size and may_be_unstated:
            changes[number] = binning_between((2 * size[0], 2 * size[1]), size)
        elif binned := binning_between(calibrated, size):
            changes[number] = (
                centred_window(calibrated, size) if framing.binning.max() > 1 else binned
            )
    return changes
