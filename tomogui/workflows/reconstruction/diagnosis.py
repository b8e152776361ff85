"""Diagnosing a recording: every fault that would give a plausible but wrong result.

`check`, the batches and the window all run `diagnose`. A single frame runs it only if its own
quick check fails (see `checks.remarks_on`).
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from tomogui.cameras.agreement import AgreementTest, Assignment, ImageChoice
from tomogui.cameras.mixups import (
    MOST_OFFSET,
    Mixup,
    agreement_of,
    changed_cameras,
    finding_mixup,
    has_offsets,
    mends,
)
from tomogui.cameras.refinement.peaks import Peaks, find_peaks
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind, Remedy
from tomogui.core.jit import in_threads
from tomogui.core.jobs import Job, Step
from tomogui.experiment import findings
from tomogui.experiment.image_findings import image_findings
from tomogui.experiment.loading import Diagnosis, Experiment
from tomogui.experiment.settings import Source
from tomogui.experiment.views import load_views
from tomogui.images.orientation import Orientation
from tomogui.images.view import View
from tomogui.workflows.reconstruction.sensor_window import binning_finding, finding_moved_window

_MOST_SEARCHED = 200  # frames, for repeats; a batch looks at every frame that it computes
_FRAMES_TRIED = 5

SWAPPED = FindingKind("swapped_cameras", "{cause} {advice}", "error", "Cameras swapped")
TURNED = FindingKind("turned_camera", "{cause} {advice}", "error", "Turned or mirrored")
LATE = FindingKind("late_camera", "{cause} {advice}", "error", "Out of step")
FALLS_OUT_OF_STEP = FindingKind(
    "falls_out_of_step",
    "From frame {since} on: {cause} An exposure was lost or repeated there. Process the frames "
    "before it as they are, and the rest apart. For those: {advice}",
    "error",
    "Out of step",
)
LATE_ONCE = FindingKind("late_in_one_frame", "In this frame, unlike others: {cause}")

PeaksOf = Callable[[int], Peaks | None]


def diagnose(experiment: Experiment, thorough: bool = True) -> Job[list[Finding]]:
    """Return what is wrong with a recording, and note it for the frames that are solved later.

    The cameras are compared on the middle frame. A `thorough` diagnosis also compares them on the
    last, where a lost exposure shows, and looks for repeats among the first frames.
    """
    yield Step("Checking the recording")
    if not thorough and is_known_sound(experiment):
        return []
    lasting = findings.recording_findings(experiment)
    faults, is_confirmed = yield from _of_images(experiment, thorough)
    lasting += faults
    experiment.diagnosis.append(Diagnosis(tuple(lasting), is_confirmed))
    found = [*lasting, findings.gap_finding(experiment)]
    frames = range(1, min(experiment.frame_count, _MOST_SEARCHED) if thorough else 0)
    for frame in frames:
        yield Step("Looking for repeated frames", frame, len(frames))
        found.append(findings.repeat_finding(experiment, frame))
    return list(filter(None, found))


def is_known_sound(experiment: Experiment) -> bool:
    """Tell whether an earlier step of the running job has found nothing wrong."""
    return any(each.is_binding for each in experiment.diagnosis)


@contextmanager
def known_sound(experiment: Experiment, is_sound: bool) -> Iterator[None]:
    """Spare the steps within a diagnosis of their own. After them, the files may change."""
    experiment.diagnosis.extend([Diagnosis((), True, is_binding=True)] * is_sound)
    try:
        yield
    finally:
        experiment.diagnosis[:] = [each for each in experiment.diagnosis if not each.is_binding]


def agree_closely(experiment: Experiment, views: Sequence[View]) -> bool:
    """Tell whether the cameras see the same particles in the same places, even in dense images."""
    test = _test_of(experiment, lambda _: in_threads(find_peaks, views), 0)
    return agreement_of(test).is_close


def diagnose_frame(experiment: Experiment, frame: int) -> Job[Finding | None]:
    """Return what is wrong with the cameras in one frame of a recording that is sound elsewhere."""
    test = _test_of(experiment, _peak_finder(experiment), frame)
    mixup = yield from finding_mixup(test, only_offsets=True)
    if mixup is None:
        return None
    given = agreement_of(test)
    if given.is_sure and not agreement_of(test, mixup.assignment).is_sharper_than(given):
        return None  # merely displaced, as by a vibration
    cameras, cause = changed_cameras(mixup.assignment), _in_words(experiment, mixup)[0]
    return LATE_ONCE(frames=[frame], cameras=cameras, cause=cause)


def _of_images(experiment: Experiment, thorough: bool) -> Job[tuple[list[Finding], bool]]:
    """Return the faults of box, images or cameras, and whether the cameras agree closely."""
    units = findings.calibration_in_metres(experiment) or findings.box_in_other_units(experiment)
    if units:
        return [units], False
    peaks_of, count = _peak_finder(experiment), experiment.frame_count
    middle = _usable_frame(experiment, peaks_of, count // 2)
    if middle is None:
        return [], False
    test = _test_of(experiment, peaks_of, middle)
    agreement = agreement_of(test)
    if not agreement.is_sure and (dark := findings.dark_particles(experiment, middle)):
        return [dark], False
    found = [*image_findings(experiment, load_views(experiment, middle, sample=()), middle)]
    fault = binning_finding(experiment, peaks_of(middle) or (), agreement)
    fault = fault or (yield from _of_order(experiment, peaks_of, test, middle, thorough))
    if not fault and not agreement.is_close:
        fault = yield from finding_moved_window(experiment, peaks_of, middle)
    return [*filter(None, [fault]), *found], agreement.is_close and not fault


def _of_order(
    experiment: Experiment, peaks_of: PeaksOf, test: AgreementTest, middle: int, thorough: bool
) -> Job[Finding | None]:
    """Return a swapped, turned or late camera. `test` is that of the `middle` frame."""
    count, is_confirmed = experiment.frame_count, agreement_of(test).is_sure
    # An offset shows only in a frame that has its partner within the recording.
    is_short = count <= 2 * MOST_OFFSET and (thorough or not is_confirmed)
    starts = [0, count - 1] if is_short else [count - 1 - MOST_OFFSET] * thorough
    others = (_usable_frame(experiment, peaks_of, start) for start in starts)
    for frame in dict.fromkeys([middle, *others]):
        if frame is not None:
            own = test if frame == middle else _test_of(experiment, peaks_of, frame)
            mixup = yield from finding_mixup(own, only_offsets=frame != middle)
            if mixup and _holds_nearby(experiment, peaks_of, mixup.assignment, frame):
                since = yield from _first_frame_of(experiment, peaks_of, mixup.assignment, frame)
                return _as_finding(experiment, mixup, since)
    return None


def _peak_finder(experiment: Experiment) -> PeaksOf:
    @cache
    def peaks_of(frame: int) -> Peaks | None:
        with suppress(TomoguiError):  # A frame that cannot be read is reported when it is solved.
            # Steady light adds only chance peaks, and measuring it would read many frames.
            return in_threads(find_peaks, load_views(experiment, frame, sample=()))
        return None

    return peaks_of


def _usable_frame(experiment: Experiment, peaks_of: PeaksOf, wanted: int) -> int | None:
    """Return a frame at or near `wanted` that can be read and is no copy."""
    near = sorted(
        range(wanted - _FRAMES_TRIED, wanted + _FRAMES_TRIED), key=lambda n: abs(n - wanted)
    )
    for frame in near:
        if peaks_of(frame) is not None and not findings.repeat_finding(experiment, frame):
            return frame
    return None


def _test_of(experiment: Experiment, peaks_of: PeaksOf, frame: int) -> AgreementTest:
    box = np.array([experiment.grid.low, experiment.grid.high])
    return AgreementTest(experiment.cameras, box, lambda offset: peaks_of(frame + offset))


def _holds_nearby(
    experiment: Experiment, peaks_of: PeaksOf, assignment: Assignment, frame: int
) -> bool:
    """Tell whether offsets mend the frames nearby too. A shaking camera can fit one by chance."""
    if not has_offsets(assignment):
        return True
    offsets = [choice.offset for choice in assignment]
    possible = range(-min(*offsets, 0), experiment.frame_count - max(*offsets, 0))
    near = [n for n in (frame + 1, frame + 2, frame - 1, frame - 2) if n in possible][:2]
    tests = (_test_of(experiment, peaks_of, n) for n in near if peaks_of(n) is not None)
    return all(mends(test, assignment, test.as_given) for test in tests)


def _first_frame_of(
    experiment: Experiment, peaks_of: PeaksOf, assignment: Assignment, frame: int
) -> Job[int | None]:
    """Return the frame from which an offset holds, if the cameras were in step at the start."""
    if not has_offsets(assignment):
        return None
    sound = max(0, -min(choice.offset for choice in assignment))
    start = _test_of(experiment, peaks_of, sound)
    if sound >= frame or not agreement_of(start).is_sure or not _is_spoilt_by(start, assignment):
        return None
    while frame - sound > 1:
        yield Step("Finding where the cameras fall out of step")
        between = (sound + frame) // 2
        if _is_spoilt_by(_test_of(experiment, peaks_of, between), assignment):
            sound = between
        else:
            frame = between
    return frame


def _is_spoilt_by(test: AgreementTest, assignment: Assignment) -> bool:
    return mends(test, test.as_given, assignment)


def _as_finding(experiment: Experiment, mixup: Mixup, since: int | None) -> Finding:
    cause, advice = _in_words(experiment, mixup)
    cameras = changed_cameras(mixup.assignment)
    if since is not None:
        frames = range(since, experiment.frame_count)
        return FALLS_OUT_OF_STEP(
            frames=frames, cameras=cameras, since=since, cause=cause, advice=advice
        )
    kind, label = TURNED, "Turn or mirror the images"
    if any(choice.images != camera for camera, choice in enumerate(mixup.assignment)):
        kind, label = SWAPPED, "Exchange the images"
    elif has_offsets(mixup.assignment):
        kind, label = LATE, "Set the frame offset"
    tables = experiment.settings.tables()["cameras"]
    mended = [_mended(experiment, tables, *each) for each in enumerate(mixup.assignment)]
    remedy = Remedy(label, {"cameras": mended})
    return kind(cameras=cameras, remedy=remedy, cause=cause, advice=advice)


def _mended(
    experiment: Experiment, tables: Sequence[dict[str, Any]], camera: int, choice: ImageChoice
) -> dict[str, Any]:
    """Return a camera's table with the chosen images, and all that belongs to those."""
    own = {key: value for key, value in tables[camera].items() if key not in Source.model_fields}
    sequence = experiment.sequences[choice.images]
    keys = sequence.source.model_fields_set & Source.model_fields.keys()
    source = sequence.source.model_dump(mode="json", include=keys, exclude_none=True)
    return own | source | _changes(experiment, choice)


def _changes(experiment: Experiment, choice: ImageChoice) -> dict[str, Any]:
    """Return the keys of the images' table that a choice sets anew."""
    sequence = experiment.sequences[choice.images]
    wanted = sequence.orientation.then(choice.orientation)._asdict()
    wanted["frame_offset"] = sequence.source.frame_offset + choice.offset
    return {key: value for key, value in wanted.items() if value != getattr(sequence.source, key)}


def _in_words(experiment: Experiment, mixup: Mixup) -> tuple[str, str]:
    """Return the cause and the remedy."""
    cause = " ".join(_causes(mixup.assignment))
    if mixup.rival:
        cause += f" Or else, which fits nearly as well: {' '.join(_causes(mixup.rival))}"
    remedies = []
    for camera, choice in enumerate(mixup.assignment, 1):
        if changes := _changes(experiment, choice):
            keys = " and ".join(f"`{key} = {str(value).lower()}`" for key, value in changes.items())
            remedies.append(f"Set {keys} for camera {camera}.")
    return cause, " ".join(remedies) or "Give each calibration its own camera's images."


def _causes(assignment: Assignment) -> Iterator[str]:
    for camera in changed_cameras(assignment):
        choice, name = assignment[camera], f"Camera {camera + 1}"
        if choice.images != camera and assignment[choice.images].images != camera:
            yield f"{name}'s images are swapped: they are given to camera {choice.images + 1}."
        elif choice.images > camera:
            yield (
                f"Cameras {camera + 1} and {choice.images + 1} are swapped: each has the other's "
                "images."
            )
        if choice.orientation != Orientation():
            yield f"{name}'s images are {_orientation_in_words(choice.orientation)}."
        if choice.offset:
            frames = f"{abs(choice.offset)} frame{'s' * (abs(choice.offset) > 1)}"
            way, sign = ("ahead of", "−") if choice.offset < 0 else ("behind", "+")
            yield (
                f"{name} is {frames} {way} the others: its image N {sign} {abs(choice.offset)} "
                "shows the instant of their image N."
            )


def _orientation_in_words(remedy: Orientation) -> str:
    if not remedy.mirror:
        way = {90: "90° anticlockwise", 180: "180°", 270: "90° clockwise"}[remedy.turn]
        return f"turned by {way} against its calibration"
    way = {0: "left to right", 180: "top to bottom"}.get(remedy.turn, "about a diagonal")
    return f"mirrored {way} against its calibration"
