"""What is found wrong with a recording from its names, its box and its images one by one."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from tomogui.cameras.geometry import pixel_size
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind, Remedy
from tomogui.experiment.loading import Experiment
from tomogui.experiment.timing import BREAK
from tomogui.formats.images import open_recording
from tomogui.images.polarity import has_dark_particles

_FEWEST_BOX_PIXELS = 12
_FINEST_PIXEL = 2e-4  # mm; under the resolution of any microscope
_MOST_NAMED = 5

BOX_IN_METRES = FindingKind(
    "box_in_metres",
    "The whole box covers only {pixels:.2g} pixels, so it seems to be in metres. Give the box and "
    "the voxel in millimetres: multiply them by 1000.",
    "error",
    "Check the box",
)
CALIBRATION_IN_METRES = FindingKind(
    "calibration_in_metres",
    "A pixel covers only {millimetres:.2g} mm, so the calibration seems to be in metres, and every "
    "length and speed would be 1000 times too small. Calibrate in millimetres.",
    "error",
    "Check the box",
)
OF_GEOMETRY = (BOX_IN_METRES, CALIBRATION_IN_METRES)
"""The kinds that lie in the calibrations or the box, and not in the images."""

DARK_PARTICLES = FindingKind(
    "dark_particles",
    "The particles are dark on a bright ground. Set `invert = true` under [images].",
    "error",
    "Dark particles",
)
NEEDLESS_INVERSION = FindingKind(
    "needless_inversion",
    "The particles are bright, and inverting makes them dark. Unset `invert` in [images].",
    "error",
    "Dark particles",
)
SAME_IMAGES = FindingKind(
    "same_images",
    "Cameras {first} and {second} have the same images. Give each its own.",
    "error",
    "Cameras swapped",
)
FILE_NOTE = FindingKind("file_note", "Camera {cameras}: {file} {note}")
NAMED_AS_PAIRS = FindingKind(
    "named_as_pairs",
    "The files are named as exposures A and B of double frames, and are read as one series in the "
    "order of their names. Set `double_frame = true`, to put each B after its A.",
)
OUT_OF_ORDER = FindingKind(
    "out_of_order",
    "By the {clock}, frame {second} was taken before frame {first}. Rename the files so that they "
    "sort in the order in which they were taken.",
)
LONE_EXPOSURE = FindingKind(
    "lone_exposure",
    "By the {clock}, an exposure is missing: frames {first} and {second} are no pair, and "
    "{count:,} in all. Restore it, or remove its partner.",
)
GAP = FindingKind(
    "gap",
    "By the {clock}, the recording has a gap: frames {gaps}. Velocities allow for it. If the "
    'frames are evenly spaced after all, set `timing = "even"`.',
)
REPEATED_FRAME = FindingKind(
    "repeated_frame", "Frame {frames} is a copy of frame {original}{where}, and gives no velocity."
)


def box_in_other_units(experiment: Experiment) -> Finding | None:
    """Notice a box whose numbers are metres, which the cameras see as a speck."""
    grid = experiment.grid
    spans = [np.ptp(each.project(grid.corners()), axis=0).max() for each in experiment.cameras]
    if not np.max(spans) < min(_FEWEST_BOX_PIXELS, np.max(experiment.sizes) / 100):
        return None
    scaled = {k: np.round(np.multiply(v, 1000), 9).tolist() for k, v in grid.model_dump().items()}
    return BOX_IN_METRES(
        pixels=np.max(spans), remedy=Remedy("Multiply the box by 1000", {"volume": scaled})
    )


def calibration_in_metres(experiment: Experiment) -> Finding | None:
    """Notice a calibration whose world is in metres, by the size of its pixels."""
    origin_and_centre = np.zeros(3), (experiment.grid.low + experiment.grid.high) / 2
    for point in origin_and_centre:
        # A camera a metre away is 1 "mm" away then, so the box's centre may be behind it.
        sizes = [pixel_size(camera, point) for camera in experiment.cameras]
        if not (np.array(sizes) < _FINEST_PIXEL).all():
            if np.isfinite(sizes).all():
                return None
            continue
        return CALIBRATION_IN_METRES(millimetres=max(sizes))
    return None


def dark_particles(experiment: Experiment, frame: int) -> Finding | None:
    """Notice particles that are darker than their ground, in most cameras."""
    images = zip(experiment.read_frame(frame), experiment.masks, strict=True)
    if 2 * sum(has_dark_particles(*each) for each in images) <= len(experiment.cameras):
        return None
    invert = not experiment.settings.images.invert
    table = experiment.settings.tables().get("images", {}) | {"invert": invert}
    remedy = Remedy("Invert" if invert else "Do not invert", {"images": table})
    return (DARK_PARTICLES if invert else NEEDLESS_INVERSION)(remedy=remedy)


def file_findings(experiment: Experiment) -> Iterator[Finding]:
    """Yield what the cameras' files show: two cameras with the same ones, or an orientation tag."""
    owners: dict[object, int] = {}
    for number, each in enumerate(experiment.sequences, 1):
        first = owners.setdefault((tuple(each.files), each.crop, each.source.pages), number)
        if first != number:
            yield SAME_IMAGES(cameras=(first - 1, number - 1), first=first, second=number)
        with suppress(TomoguiError):
            if note := open_recording(each.files[0]).note:
                yield FILE_NOTE(cameras=[number - 1], file=each.files[0].name, note=note)


def order_finding(experiment: Experiment) -> Finding | None:
    """Notice files whose order is not that in which they were taken."""
    timing = experiment.timing
    is_lettered = timing.source == "exposure names" and experiment.frame_count > 2
    if is_lettered and not experiment.settings.double_frame:
        return NAMED_AS_PAIRS(remedy=Remedy("Read as double frames", {"double_frame": True}))
    for frame in np.flatnonzero(np.diff(timing.instants) < 0)[:1]:
        pair = int(frame), int(frame) + 1
        return OUT_OF_ORDER(frames=pair, clock=timing.source, first=pair[0], second=pair[1])
    return None


def gap_finding(experiment: Experiment) -> Finding | None:
    """Name the places where frames are missing in all cameras."""
    instants, source = experiment.timing.instants, experiment.timing.source
    steps = np.diff(instants)
    if experiment.settings.double_frame:
        broken = np.flatnonzero((steps[::2] != 1) | (instants[::2] % 2 != 0))
        if not len(broken):
            return None
        pair = 2 * int(broken[0]), 2 * int(broken[0]) + 1
        return LONE_EXPOSURE(
            frames=pair, clock=source, first=pair[0], second=pair[1], count=len(broken)
        )
    after = np.flatnonzero((steps > 0) & (steps != 1))
    if not len(after) or source == "exposure names":
        return None
    places = [
        f"{n} and {n + 1} are "
        + ("of different runs" if steps[n] > BREAK / 2 else f"{steps[n]:.3g} intervals apart")
        for n in after[:_MOST_NAMED]
    ]
    more = f", and {len(after) - _MOST_NAMED:,} more" if len(after) > _MOST_NAMED else ""
    remedy = Remedy("Take as evenly spaced", {"timing": "even"})
    return GAP(frames=after + 1, remedy=remedy, clock=source, gaps="; ".join(places) + more)


def repeat_finding(experiment: Experiment, frame: int) -> Finding | None:
    """Name a frame that is a copy of the one before, in any camera."""
    cameras = [each.camera for each in experiment.sequences if each.is_repeat(frame)]
    if not cameras:
        return None
    named = ", ".join(str(camera + 1) for camera in cameras)
    where = "" if len(cameras) == len(experiment.cameras) else f" in camera {named}"
    return REPEATED_FRAME(frames=[frame], cameras=cameras, original=frame - 1, where=where)
