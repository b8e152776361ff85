"""Tracking a recording into a folder: blocks of time, resumed, and joined into whole tracks."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from tomogui.batch.driver import run_series
from tomogui.batch.numbering import parse_range
from tomogui.batch.series import Report, RunSettings, check_run, warn_of
from tomogui.core.durations import time_step
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.precompile import expect_jobs
from tomogui.experiment.loading import Experiment, loaded
from tomogui.workflows.flow.retiming import retiming
from tomogui.workflows.flow.track_blocks import (
    FEWEST_FRAMES,
    blocks_of,
)
from tomogui.workflows.flow.track_series import TrackSeries
from tomogui.workflows.reconstruction.checks import check_experiment


def track(
    experiment: Experiment | str | PathLike[str],
    out: str | PathLike[str],
    dt: float | str | None = None,
    frames: str | Sequence[int] = "",
    *,
    double_frame: bool | None = None,
    workers: int = 1,
    scheduler: str = "",
    overwrite: bool = False,
) -> Report:
    """Follow the particles through a recording, as `tomogui track` does. Finished work is kept.

    Parameters
    ----------
    experiment : Experiment or path
    out : path
        The folder for `frame_000000.h5`, …, which `load_tracks` reads.
    dt : float or str, optional
        Seconds between frames or pulses, or a text such as "2 ms". By default, the experiment's.
    frames : str or list of int
        "A:B" for frames A to B − 1. By default, all.
    double_frame : bool, optional
        Frames 0–1, 2–3, … are pairs, which give tracks of two. By default, as the experiment says.
    workers, scheduler, overwrite
        As in `reconstruct_batch`. Each worker takes a block of 32 frames, or a pair.

    Returns
    -------
    Report
        A frame that fails gives a warning, and is in the report's `failed`.

    Raises
    ------
    TomoguiError
        If the frames are too few, or too far apart, to be tracked.

    Examples
    --------
    >>> tomogui.track("scene/experiment.toml", "tracked", dt="2 ms").summary()
    '4 written'
    """
    run = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    job = tracking_batch(loaded(experiment), Path(out), dt, frames, run, double_frame)
    return warn_of(finish(job), "frame")


def tracking_batch(
    experiment: Experiment,
    folder: Path,
    dt: float | str | None,
    frames: str | Sequence[int],
    run: RunSettings,
    double_frame: bool | None = None,
) -> Job[Report]:
    """The job of `track`. While it works, steps have the metrics frame, kept, begun and lost."""
    check_run(run)
    seconds = time_step(dt, experiment.settings.dt)
    if double_frame is not None and double_frame != experiment.settings.double_frame:
        experiment = experiment.with_settings(double_frame=double_frame)
    experiment = experiment.with_settings(solver={})  # Tracking has one way to solve.
    numbers = _frames_to_track(experiment, frames)
    expect_jobs("tracks", "frame", "recording")
    yield Step("Checking the experiment")
    series = TrackSeries(experiment, numbers, seconds, folder, run.overwrite)
    check_experiment(
        experiment, 0 if run.scheduler else min(run.workers, len(series.blocks(numbers)))
    )
    yield from retiming(folder, series.recipe(), experiment.settings.dt, run.overwrite)
    return (yield from run_series(series, series.numbers, folder, run))


def _frames_to_track(experiment: Experiment, frames: str | Sequence[int]) -> range:
    asked = parse_range(frames, experiment.frame_count)
    numbers = range(asked[0], asked[-1] + 1)
    if len(asked) != len(numbers):
        raise TomoguiError("frames: tracking needs consecutive ones. Give a range A:B.", "frames")
    if experiment.settings.double_frame:
        if not blocks_of(numbers, True):
            raise TomoguiError(
                "frames: the range holds no even frame with the next. Widen it.", "frames"
            )
    elif len(numbers) < FEWEST_FRAMES:
        raise TomoguiError(
            f"frames: {len(numbers)} are too few to track; it takes {FEWEST_FRAMES}. For pairs of "
            "frames add --double-frame, or use `tomogui reconstruct` and `tomogui velocity`.",
            "frames",
        )
    return numbers
