"""What the instants of two frames mean for the velocity between them."""

from dataclasses import dataclass

from tomogui.core.durations import format_duration
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.instant import Instant

LONGEST_STEP = 4
"""Frame intervals. Across a longer gap particles cannot be trusted to find their partners."""

_CLOCK_TOLERANCE = 0.02

COPIED_FRAME = FindingKind(
    "copied_frame", "Frame {frames} is a copy of frame {original}, so no vector is valid."
)
LONG_GAP = FindingKind(
    "long_gap", "The recording has a long gap before frame {frames}, so no vector is valid."
)
BRIDGED_GAP = FindingKind(
    "bridged_gap",
    "Frames {first} and {second} are {steps:.3g} intervals apart, so the velocity across this gap "
    "is taken over {duration}.",
)
COPIED_BY_NEXT = FindingKind(
    "copied_by_next",
    "Frames {frames} and {copy} are the same image. If it was taken at the later instant, this "
    "velocity is too high.",
)
DT_AGAINST_CLOCK = FindingKind(
    "dt_against_clock",
    "dt is {dt}, but by the camera's time stamps the frames are {stamped} apart. Check dt.",
)


@dataclass(frozen=True)
class PairTiming:
    """The time between two frames, and the doubts about it."""

    seconds: float
    is_valid: bool = True
    findings: tuple[Finding, ...] = ()


def pair_timing(
    frames: tuple[int, int],
    instants: tuple[Instant | None, Instant | None],
    dt: float,
    double_frame: bool,
) -> PairTiming:
    """Return the time between two frames whose recording has an interval of `dt` seconds."""
    (one, other), (first, second) = frames, instants
    if first is None or second is None:
        return PairTiming(dt)
    copies = [n for n, own in zip(frames, (first, second), strict=True) if own.repeats_previous]
    if copies:
        return PairTiming(dt, False, (COPIED_FRAME(frames=copies[:1], original=copies[0] - 1),))
    steps = second.intervals - first.intervals
    is_second_exposure = first.intervals % 2 == 1 and not first.clock_interval
    if double_frame and (steps != 1 or is_second_exposure):
        raise TomoguiError(
            f"frames {one} and {other} are not the two exposures of one pair: by their names or "
            "time stamps, the files are in another order (such as every A before every B), or an "
            "exposure is missing. Set double_frame = true in the experiment, restore or remove "
            "the lone exposure if there is one, and reconstruct again."
        )
    if steps <= 0:
        raise TomoguiError(
            f"frame {other} was not taken after frame {one}: by their names or time stamps, the "
            "files are in another order (such as every A before every B). For double frames set "
            'double_frame = true in the experiment; else rename the files, or set timing = "even".'
        )
    if steps > LONGEST_STEP:
        return PairTiming(steps * dt, False, (LONG_GAP(frames=[other]),))
    notes = []
    if steps != 1:
        duration = format_duration(steps * dt)
        notes.append(
            BRIDGED_GAP(frames=frames, first=one, second=other, steps=steps, duration=duration)
        )
    if second.repeated_by_next:
        notes.append(COPIED_BY_NEXT(frames=[other], copy=other + 1))
    clock = first.pulse_separation if double_frame else first.clock_interval
    if clock and abs(dt / clock - 1) > _CLOCK_TOLERANCE:
        notes.append(DT_AGAINST_CLOCK(dt=format_duration(dt), stamped=format_duration(clock)))
    return PairTiming(steps * dt, True, tuple(notes))
