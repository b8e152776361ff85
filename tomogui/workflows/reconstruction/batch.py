"""Reconstructing a range of frames into a folder."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from tomogui.batch.driver import run_series
from tomogui.batch.numbering import parse_range
from tomogui.batch.recipes import Recipe
from tomogui.batch.series import (
    Outcome,
    OutdatedError,
    Report,
    RunSettings,
    check_run,
    warn_of,
)
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step, finish
from tomogui.experiment.loading import Experiment, loaded
from tomogui.formats.frame_file import FrameSummary, read_summary, write_frame_file
from tomogui.formats.optics_file import LearntRecording
from tomogui.frame_solvers.base import Workers
from tomogui.frame_solvers.choice import can_split, needs_optics
from tomogui.workflows.reconstruction.checks import check_experiment
from tomogui.workflows.reconstruction.frame import Reconstruction, expect_reconstruction
from tomogui.workflows.reconstruction.frame_series import FrameSeries
from tomogui.workflows.reconstruction.learning import (
    identity,
    keep_recording,
    learning,
)
from tomogui.workflows.reconstruction.origin import Origins
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame


class _SingleFrames(FrameSeries):
    workers: Workers | None = None
    """Those that share each frame's volume."""

    def recipe(self) -> Recipe:
        return self.origins.recipe(self.experiment.settings.dt, from_tracks=False)

    def preparing(self) -> Job[None]:
        if needs_optics(self.experiment.settings.solver, self.experiment.settings.model):
            self.learnt = yield from learning(self.experiment, self.learnt)

    def compute(self, number: int) -> Job[tuple[SolvedFrame, dict[str, Any]]]:
        # Taken first, so that an image that changes meanwhile counts as changed in the next run.
        origin = self.origins.of(number) | {"sample": identity(self.learnt)}
        result = yield from Reconstruction(self.experiment, number, self.learnt, self.workers).run()
        optics = result.optics if self.experiment.frame_count == 1 else None
        return replace(result, recorded=(), reprojected=(), optics=optics), origin

    def save(
        self, number: int, computed: tuple[SolvedFrame, dict[str, Any]], path: Path
    ) -> Outcome:
        result, origin = computed
        if result.optics:
            lit = [n for n, camera in enumerate(result.measured["cameras"]) if camera["brightness"]]
            learnt = replace(self.learnt, cameras=tuple(lit), optics=result.optics)
            keep_recording(learnt, path.parent, self.overwrite)
        write_frame_file(result, path, origin)
        return Outcome(number, "done", read_summary(path).quality, result.findings)

    def inspect(self, number: int, path: Path) -> Outcome:
        summary = read_summary(path)
        if "track" in summary.origin:
            raise OutdatedError(f"{path} holds tracks, which `reconstruct` would not continue.")
        check_up_to_date(summary, path, self.experiment, self.origins, self.learnt)
        return Outcome(number, "kept", summary.quality, summary.findings)


def check_up_to_date(
    summary: FrameSummary,
    path: Path,
    experiment: Experiment,
    origins: Origins,
    learnt: LearntRecording,
) -> None:
    """Refuse a frame file that was made from other input or settings."""
    number = int(path.stem.rpartition("_")[2])
    if change := origins.change_since(summary.origin, number):
        raise OutdatedError(f"{path} was made with other input or settings: {change}.")
    if summary.origin.get("sample", identity(learnt)) != identity(learnt):
        raise OutdatedError(
            f"{path} was made with other input: the images from which the optics and the steady "
            "light were learnt have changed."
        )
    if summary.instant and summary.instant.intervals != experiment.timing.instants[number]:
        raise OutdatedError(f"{path} was made when its frame had another place in time.")


def reconstruction_batch(
    experiment: Experiment,
    folder: Path,
    frames: str | Sequence[int],
    run: RunSettings,
    split_volume: bool | None = None,
) -> Job[Report]:
    """Write a frame file for each of `frames` that `folder` does not hold yet."""
    numbers = parse_range(frames, experiment.frame_count)
    expect_reconstruction(experiment)
    yield Step("Checking the experiment")
    is_split = _is_split(experiment, len(numbers), run, split_volume)
    processes = 1 if is_split else min(run.workers, len(numbers))
    check_experiment(experiment, 0 if run.scheduler else processes)
    series = _SingleFrames(experiment, Origins(experiment), folder, run.overwrite)
    with ExitStack() as stack:
        if is_split:
            from tomogui.batch.remote_objects import RemoteObjects

            series.workers = remote = stack.enter_context(RemoteObjects(run.workers, run.scheduler))
            yield from remote.connecting()
            run = run.replace(workers=1, scheduler="")
        return (yield from run_series(series, numbers, folder, run))


def _is_split(experiment: Experiment, frames: int, run: RunSettings, asked: bool | None) -> bool:
    """Tell whether the workers share each frame's volume, and not the frames."""
    check_run(run)
    is_possible = can_split(experiment.settings.solver) and bool(run.scheduler or run.workers > 1)
    if asked and not is_possible:
        raise TomoguiError(
            "split_volume: it takes workers or a scheduler, and the solver 'admm-cg', 'admm-cg-l1' "
            "or 'admm-kl'.",
            "split_volume",
        )
    return is_possible and (frames == 1 if asked is None else asked)


def reconstruct_batch(
    experiment: Experiment | str | PathLike[str],
    out: str | PathLike[str],
    frames: str | Sequence[int] = "",
    *,
    workers: int = 1,
    scheduler: str = "",
    overwrite: bool = False,
    split_volume: bool | None = None,
) -> Report:
    """Write a file for each frame, as `tomogui reconstruct` does. Finished frames are kept.

    Parameters
    ----------
    experiment : Experiment or path
    out : path
        The folder for `frame_000000.h5`, ….
    frames : str or list of int
        "A:B" for frames A to B − 1, or their numbers. By default, all.
    workers : int
        Processes on this computer.
    scheduler : str
        The address of a Dask scheduler, on whose workers to compute instead.
    overwrite : bool
        Replace results that came from other input or settings, or from another version.
    split_volume : bool, optional
        The workers share each frame's volume, and not the frames. This is for `admm-cg`,
        `admm-cg-l1` and `admm-kl`, with which it is the default for a single frame.

    Returns
    -------
    Report
        A frame that fails gives a warning, and is in the report's `failed`.

    Examples
    --------
    >>> tomogui.reconstruct_batch("scene/experiment.toml", "two_frames", "0:2").summary()
    '2 written'
    """
    run = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    return warn_of(
        finish(reconstruction_batch(loaded(experiment), Path(out), frames, run, split_volume)),
        "frame",
    )
