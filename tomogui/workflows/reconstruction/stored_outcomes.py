"""The figures of a folder of results, read back as the batch that wrote them gave them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tomogui.batch.recipes import result_files
from tomogui.batch.series import Outcome
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.formats.frame_file import read_summary
from tomogui.formats.tracked_frames import read_track_numbers
from tomogui.formats.velocity_file import read_velocity_summary


def track_counts(before: Array, now: Array) -> Mapping[str, int]:
    """Return how many tracks are kept, begun and lost from one frame to the next."""
    kept = len(np.intersect1d(before, now, assume_unique=True))
    return {"kept": kept, "begun": len(now) - kept, "lost": len(before) - kept}


def reading_outcomes(folder: Path) -> Job[list[Outcome]]:
    """Return the outcome of each frame file."""
    files, outcomes = result_files(folder, "frame", quickly=True), []
    before: dict[int, Array] = {}
    for done, (number, path) in enumerate(files.items()):
        yield Step("Reading the frames", done, len(files))
        try:
            summary, tracks = read_summary(path), read_track_numbers(path)
        except TomoguiError as error:
            outcomes.append(Outcome(number, "failed", failure=error.finding))
            continue
        quality = dict(summary.quality)
        if tracks is not None:
            quality |= track_counts(before.get(number - 1, tracks[:0]), tracks)
            is_end_of_pair = summary.settings.get("double_frame") and number % 2
            before = {} if is_end_of_pair else {number: tracks}
        outcomes.append(Outcome(number, "kept", quality, summary.findings))
    return outcomes


def reading_field_outcomes(folder: Path) -> Job[list[Outcome]]:
    """Return the outcome of each velocity file."""
    files, outcomes = result_files(folder, "velocity", quickly=True), list[Outcome]()
    for number, path in files.items():
        yield Step("Reading the fields", len(outcomes), len(files))
        try:
            summary = read_velocity_summary(path)
            outcomes.append(Outcome(number, "kept", summary.quality, summary.findings))
        except TomoguiError as error:
            outcomes.append(Outcome(number, "failed", failure=error.finding))
    return outcomes
