"""Tracking a recording into a folder: blocks of time, resumed, and joined into whole tracks."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike
from pathlib import Path

from tomogui.batch import series
from tomogui.batch.numbering import parse_range, series_path
from tomogui.batch.series import Failure, Report, RunSettings, warn_of
from tomogui.core.durations import time_step
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.precompile import expect_jobs
from tomogui.experiment.loading import Experiment, loaded
from tomogui.workflows.flow.track_blocks import (
    FEWEST_FRAMES,
    TrackedBlock,
    blocks_of,
)
from tomogui.workflows.flow.track_resuming import Stock, TrackingRun, taking_stock, unjoined_blocks
from tomogui.workflows.flow.track_writing import BlockWriter
from tomogui.workflows.reconstruction.batch import warning_of_faults
from tomogui.workflows.reconstruction.checks import check_experiment
from tomogui.workflows.reconstruction.learning import (
    keep_recording,
    learning,
    planned_recording,
)
from tomogui.workflows.reconstruction.origin import Origins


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
    series.check_run(run)
    seconds = time_step(dt, experiment.settings.dt)
    if double_frame is not None and double_frame != experiment.settings.double_frame:
        experiment = experiment.with_settings(double_frame=double_frame)
    experiment = experiment.with_settings(solver={})  # Tracking has one way to solve.
    numbers = _frames_to_track(experiment, frames)
    expect_jobs("tracks", "frame", "recording")
    yield Step("Checking the experiment")
    planned = planned_recording(experiment, folder)
    blocks = blocks_of(numbers, experiment.settings.double_frame)
    origins = Origins(experiment, with_solver=False)
    tracking = TrackingRun(experiment, planned, numbers, seconds, origins, blocks)
    check_experiment(experiment, 0 if run.scheduler else min(run.workers, len(blocks)))
    notes = yield from warning_of_faults(experiment)
    stock = yield from taking_stock(tracking, folder, run.overwrite)
    outcomes, wanted = stock.outcomes, stock.wanted
    total = sum(len(block.own) for block in blocks)
    for done, outcome in enumerate(outcomes.values(), 1):
        yield series.outcome_step("frame", outcome, done, total)
    redone = [frame for index in wanted for frame in blocks[index].own]
    versions = series.other_versions(folder, "frame", outcomes, redone)
    yield from (series.FindingStep("Checking the finished files", finding=f) for f in versions)
    if wanted:
        with series.output_folder(folder):
            learnt = yield from learning(experiment, planned)
            if learnt.optics is None:
                remedy = "Check the images, the crop and the mask."
                causes = (each.message for each in notes)
                raise TomoguiError(
                    " ".join(["No frame shows particles to track.", *causes, remedy])
                )
            names = {series_path(folder, "frame", frame).name for frame in redone}
            series.remove_partial_files(folder, names)
            tracking = replace(tracking, learnt=learnt)
            yield from _computing(tracking, stock, folder, run)
            if unjoined := unjoined_blocks(tracking, folder, wanted):
                for frame in range(blocks[unjoined[0]].own.start, numbers.stop):
                    del outcomes[frame]
                yield from _computing(tracking, replace(stock, wanted=unjoined), folder, run)
    return Report(folder, tuple(outcomes[n] for n in sorted(outcomes)), (*notes, *versions))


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


def _computing(tracking: TrackingRun, stock: Stock, folder: Path, run: RunSettings) -> Job[None]:
    """Compute the wanted blocks, and write them in order. Their outcomes are added to `stock`."""
    blocks, waiting, outcomes = tracking.blocks, list(stock.wanted), stock.outcomes
    writer = BlockWriter(folder, tracking.experiment, tracking.learnt, tracking.dt, stock.damaged)
    ready: dict[int, TrackedBlock | Failure] = {}
    clock = series.Clock(len(waiting))
    total, has_optics = sum(len(block.own) for block in blocks), False
    with closing(series.computed(tracking.compute, stock.wanted, run)) as events:
        for event in events:
            if isinstance(event, Step):
                yield Step(event.stage + clock.time_left(), len(outcomes), total, event.metrics)
                continue
            ready[event[0]] = event[1]
            del event
            while waiting and waiting[0] in ready:
                block, tracked = blocks[waiting[0]], ready.pop(waiting.pop(0))
                if isinstance(tracked, Failure) and len(blocks) == 1:
                    raise TomoguiError(tracked.finding, tracked.field)
                if not (has_optics or isinstance(tracked, Failure)):
                    keep_recording(tracking.learnt, folder)
                    has_optics = True
                clock.done += 1
                for outcome in writer.write(block, tracked):
                    outcomes[outcome.number] = outcome
                    left = clock.time_left()
                    yield series.outcome_step("frame", outcome, len(outcomes), total, left)
                del tracked
