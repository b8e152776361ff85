"""The instant of each frame, and the cameras' frames lined up in time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.experiment.frames import Frames
from tomogui.experiment.image_sequence import ImageSequence
from tomogui.experiment.intervals import steps_of_names, steps_of_stamps

BREAK = 1_000_000.0
"""Each run of a recording starts at a multiple of this, since their true distance is unknown."""

_EXPOSURE = re.compile(r"(?i)(?:(?<![a-z])|(?<=frame)|(?<=img)|(?<=pulse)|(?<=_l))[ab](?![a-z])")


@dataclass(frozen=True, eq=False)
class Timing:
    """When the frames of a recording were taken."""

    instants: Doubles
    """For each frame: see `Instant.intervals`."""
    source: str = "order"
    """What tells: `order`, `names`, `exposure names` (A and B) or `time stamps`."""
    clock_interval: float | None = None
    """Seconds in one interval by the time stamps."""
    pulse_separation: float | None = None
    """Seconds between the pulses of a pair, where a file holds both with their times."""


def read_timing(sequences: Sequence[ImageSequence], double_frame: bool) -> Timing:
    """Return the instants, by the cameras' time stamps or else by the files' names."""
    count = max(len(each.frames) for each in sequences)
    sequences = sorted(sequences, key=lambda each: sum(map(len, each.frames.gaps(count))))
    names = [sequences[0].frames.locate(frame)[0] for frame in range(count)]
    if (instants := _exposure_instants(names)) is not None:
        return Timing(instants, "exposure names")
    if double_frame and sequences[0].holds_pairs:
        first, second = map(sequences[0].time_stamp, (0, 1))
        separation = None if first is None or second is None else abs(second - first) or None
        return Timing(np.arange(count, dtype=float), pulse_separation=separation)
    stamped = _joint_stamped_steps(sequences, count)
    steps = stamped[0] if stamped else _named_steps(names)
    instants = _paired_instants(steps) if double_frame else _summed(steps)
    if stamped:
        return Timing(instants, "time stamps", None if double_frame else stamped[1])
    return Timing(instants, "order" if (instants == np.arange(count)).all() else "names")


def align_by_stamps(sequences: Sequence[ImageSequence]) -> bool:
    """Leave a gap where one camera lost an exposure that others have; tell whether any did."""
    own: list[Doubles] = []
    for each in sequences:
        stamped = _stamped_steps(each)
        if not stamped or (stamped[0] % 1).any() or (stamped[0] <= 0).any():
            return False
        own.append(_summed(stamped[0]))
    shortest = min(map(len, own))
    if all(np.array_equal(instants[:shortest], own[0][:shortest]) for instants in own):
        return False
    every = np.unique(np.concatenate(own))
    if 2 * len(every) > 3 * shortest + 4:  # Clocks of several runs, say, and no lost exposures.
        return False
    for each, instants in zip(sequences, own, strict=True):
        places = {instant: frame for frame, instant in enumerate(instants.tolist())}
        each.frames = each.frames.chosen([places.get(instant) for instant in every.tolist()])
    return True


def apply_offsets(sequences: Sequence[ImageSequence], double_frame: bool) -> int:
    """Keep the frames that all cameras have after their `frame_offset`; return the first one."""
    offsets = [each.source.frame_offset for each in sequences]
    if not any(offsets):
        return 0
    start = max(0, -min(offsets))
    stop = min(_recorded_length(each.frames) - each.source.frame_offset for each in sequences)
    if double_frame:
        start, stop = start + start % 2, stop - stop % 2
    if stop <= start:
        camera = int(np.abs(offsets).argmax())
        raise TomoguiError(
            f"Camera {camera + 1}: with a frame_offset of {offsets[camera]}, no frame is left that "
            "all cameras have. Make it smaller.",
            f"cameras.{camera}.frame_offset",
        )
    for each, offset in zip(sequences, offsets, strict=True):
        each.frames = each.frames.chosen(range(start + offset, stop + offset))
    return start


def drop_lone_exposures(sequences: Sequence[ImageSequence]) -> int:
    """Leave out the exposures that lack their partner; count those at the start."""
    timing = read_timing(sequences, double_frame=True)
    instants = timing.instants
    firsts = np.flatnonzero((instants[:-1] % 2 == 0) & (np.diff(instants) == 1))
    # An odd count of evenly numbered files does not tell which of them is the lone one.
    is_even = timing.source != "exposure names" and (np.diff(instants) == 1).all()
    if is_even or not len(firsts):
        return 0
    kept = np.union1d(firsts, firsts + 1)
    lone = np.setdiff1d(np.arange(len(instants)), kept).tolist()
    for each in sequences if lone else ():
        each.lone_exposures = [each.frames.locate(frame) for frame in lone]
        each.frames = each.frames.chosen(kept.tolist())
    return int(kept[0])


def _recorded_length(frames: Frames) -> int:
    return next(n + 1 for n in reversed(range(len(frames))) if frames.locate(n)[0])


def _stamped_steps(sequence: ImageSequence) -> tuple[Doubles, float] | None:
    return steps_of_stamps(cache(sequence.time_stamp), _recorded_length(sequence.frames))


def _joint_stamped_steps(
    sequences: Sequence[ImageSequence], count: int
) -> tuple[Doubles, float] | None:
    """Take each step from the first camera that has both of its frames."""
    steps, interval = np.full(count - 1, np.nan), None
    for each in sequences:
        if np.isnan(steps).any() and (stamped := _stamped_steps(each)):
            own, interval = stamped
            has = np.array([bool(each.frames.locate(n)[0]) for n in range(len(own) + 1)])
            wanted = np.flatnonzero(has[:-1] & has[1:] & np.isnan(steps[: len(own)]))
            steps[wanted] = own[wanted]
    return (np.nan_to_num(steps, nan=1), interval) if interval else None


def _summed(steps: Doubles) -> Doubles:
    instants = np.concatenate([[0.0], np.cumsum(np.nan_to_num(steps))])
    for run, start in enumerate(np.flatnonzero(np.isnan(steps)) + 1, 1):
        instants[start:] += run * BREAK - instants[start]
    return instants


def _named_steps(names: Sequence[Path | None]) -> Doubles:
    """Return the steps between frames. Films go on without a gap, unless one is missing whole."""
    steps = np.ones(len(names) - 1)
    starts = [(n, name) for n, name in enumerate(names) if name and (not n or name != names[n - 1])]
    if len(starts) < 3:
        return steps
    frames, files = zip(*starts, strict=True)
    lengths, between = np.diff(frames), steps_of_names(files)
    if len(files) == len(names) - names.count(None):
        # A frame that only this camera lacks has its place already.
        steps[np.array(frames[1:]) - 1] = np.where(
            lengths > 1, np.maximum(between - lengths + 1, 1), between
        )
    elif len(set(lengths)) == 1:
        lost = np.where(between % 1 == 0, between - 1, 0)
        steps[np.array(frames[1:]) - 1] += lost * lengths
    return steps


def _exposure_instants(names: Sequence[Path | None]) -> Doubles | None:
    """Return the instants of files whose names tell the exposures A and B apart."""
    paths = [str(name) for name in names if name]
    if len(set(paths)) < max(len(names), 2) or not _EXPOSURE.search(paths[0]):
        return None
    marks = (reversed([*_EXPOSURE.finditer(path)]) for path in paths)
    for column in zip(*marks, strict=False):
        exposures = np.array([mark[0] in "bB" for mark in column])
        rests = [mark.string[: mark.start()] + mark.string[mark.end() :] for mark in column]
        pairs = {rest: pair for pair, rest in enumerate(dict.fromkeys(rests))}
        if exposures.any() and not exposures.all() and len(pairs) < len(rests):
            return np.asarray(2.0 * np.array([pairs[rest] for rest in rests]) + exposures)
    return None


def _paired_instants(steps: Doubles) -> Doubles:
    """Return the instants of double frames, so that a lost exposure shifts no later pair."""
    steps = np.nan_to_num(steps, nan=BREAK)
    is_long = steps > 1.5
    if 3 * is_long.sum() < len(steps) or (is_long.sum() == 1 and steps.max() < 5):
        return _summed(np.where(steps == BREAK, 1, np.maximum(steps.round(), 1)))
    # The pause between pairs shows, so each pause begins a pair.
    instants: list[float] = []
    for first, stop in pairwise([0, *(np.flatnonzero(is_long) + 1), len(steps) + 1]):
        start = 2 * (instants[-1] // 2 + 1) if instants else 0
        instants += [start + exposure for exposure in range(stop - first)]
    return np.array(instants, float)
