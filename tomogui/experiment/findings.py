"""What is found wrong with a recording from its names, its box and its images one by one."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.geometry import line_of_sight, pixel_size, sees
from tomogui.core.arrays import Doubles
from tomogui.core.durations import format_duration
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind, Remedy
from tomogui.core.grid import Grid
from tomogui.experiment.framing import camera_remedy
from tomogui.experiment.loading import Experiment
from tomogui.experiment.timing import BREAK
from tomogui.formats.images import open_recording
from tomogui.images.polarity import has_dark_particles

_FEWEST_BOX_PIXELS = 12
_FINEST_PIXEL = 2e-4  # mm; under the resolution of any microscope
_FINE_PIXEL, _NEAREST = 5e-3, 15.0  # mm; no lens that resolves so much looks from so near
_CLOCK_TOLERANCE = 0.02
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
    "A pixel of camera {cameras} covers only {millimetres:.2g} mm{distance}, so the calibration "
    "seems to be in metres, and every length and speed would be 1000 times too small. Set "
    '`calibration_unit = "m"` for each, or `"mm"` if it is a microscope\'s.',
    "error",
    "Check the unit",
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
    "{files} the other exposure of the pair, and left out in all cameras. The {pairs:,} whole "
    "pairs are used, and count from frame 0.",
    "note",
)
NO_PAIRS = FindingKind(
    "no_whole_pair",
    "By the {clock}, no two frames are a pair. Check the files, or unset `double_frame`.",
)
OTHER_DT = FindingKind(
    "other_dt",
    "dt is {dt}, but by the time stamps the {what} are {stamped} apart. Check dt, unless these are "
    "films that play slower than they were taken.",
    title="Check dt",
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
    scaled = _in_millimetres(grid)
    return BOX_IN_METRES(
        pixels=np.max(spans), remedy=Remedy("Multiply the box by 1000", {"volume": scaled})
    )


def _in_millimetres(grid: Grid) -> dict[str, Any]:
    return {k: np.round(np.multiply(v, 1000), 9).tolist() for k, v in grid.model_dump().items()}


def calibration_in_metres(experiment: Experiment) -> Finding | None:
    """Notice calibrations whose world is in metres, by their pixels and their distance."""
    settings, grid = experiment.settings, experiment.grid
    centre, found = (grid.low + grid.high) / 2, {}
    for number, camera in enumerate(experiment.cameras):
        # The box may be in metres too, or else far behind a camera that is 1 "mm" away.
        points = (point for point in (centre / 1000, centre) if sees(camera, point))
        pixel, distance = _pixel_and_distance(camera, next(points, np.zeros(3)))
        is_small = pixel < _FINEST_PIXEL or (pixel < _FINE_PIXEL and distance < _NEAREST)
        if is_small and not settings.cameras[number].calibration_unit:
            found[number] = pixel, distance
    if not found:
        return None
    pixel, distance = max(found.values())
    units = {number: {"calibration_unit": "m"} for number in found}
    label, changes = camera_remedy("Take as metres", settings, units)
    if grid.voxel < 30 * pixel:  # nearer to a pixel than to 1000 of them
        changes = {**changes, "volume": _in_millimetres(grid)}
    away = f" from {distance:.2g} mm away" if distance < _NEAREST else ""
    return CALIBRATION_IN_METRES(
        cameras=found, remedy=Remedy(label, changes), millimetres=pixel, distance=away
    )


def _pixel_and_distance(camera: Camera, point: Doubles) -> tuple[float, float]:
    """Return a pixel's width at a point, and the distance by perspective, in any model."""
    pixel = pixel_size(camera, point)
    ahead = pixel_size(camera, point + 10 * pixel * line_of_sight(camera, point))
    return pixel, 10 * pixel**2 / (abs(ahead - pixel) + 1e-300)


def dark_particles(experiment: Experiment, frame: int) -> Finding | None:
    """Notice particles that are darker than their ground, in most cameras."""
    masks = (each.mask_of(frame) for each in experiment.sequences)
    images = zip(experiment.read_frame(frame), masks, strict=True)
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


def lone_exposure_finding(experiment: Experiment) -> Finding | None:
    """Name the exposures of double frames that are left out for want of their partner."""
    first = experiment.sequences[0]
    names = [
        file.name + f" (page {page})" * (max(first.counts) > 1)
        for file, page in first.lone_exposures
        if file
    ]
    if not names:
        return None
    files = ", ".join(names[:_MOST_NAMED])
    files += f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    files += " are without" if names[1:] else " is without"
    return LONE_EXPOSURE(files=files, pairs=experiment.frame_count // 2)


def dt_finding(experiment: Experiment, dt: float | None) -> Finding | None:
    """Notice a time step that the files' time stamps contradict."""
    timing = experiment.timing
    stamped = timing.pulse_separation or timing.clock_interval
    if not (dt and stamped) or abs(dt / stamped - 1) <= _CLOCK_TOLERANCE:
        return None
    return OTHER_DT(
        remedy=Remedy("Take dt from the time stamps", {"dt": float(f"{stamped:.6g}")}),
        dt=format_duration(dt),
        what="pulses" if timing.pulse_separation else "frames",
        stamped=format_duration(stamped),
    )


def recording_findings(experiment: Experiment) -> list[Finding]:
    """Return what the files' names and headers show, and holds for every frame."""
    dt = dt_finding(experiment, experiment.settings.dt)
    found = order_finding(experiment), lone_exposure_finding(experiment), dt
    return [*file_findings(experiment), *filter(None, found)]


def gap_finding(experiment: Experiment) -> Finding | None:
    """Name the places where frames are missing in all cameras."""
    instants, source = experiment.timing.instants, experiment.timing.source
    steps = np.diff(instants)
    if experiment.settings.double_frame:
        is_broken = (steps[::2] != 1).any() or (instants[::2] % 2).any()
        return NO_PAIRS(clock=source) if is_broken else None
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
