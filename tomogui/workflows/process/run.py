"""`tomogui run`: every step from the images to the report."""

import io
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from tomogui.batch.claims import claimed
from tomogui.batch.folder import DISK_TOO_SMALL
from tomogui.batch.numbering import parse_range, series_files
from tomogui.batch.series import FindingStep, FollowingRun, Report, RunSettings
from tomogui.core.durations import time_step
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.jobs import Job, Step, finish, relayed
from tomogui.experiment.loading import Experiment, loaded
from tomogui.experiment.memory import UNFINISHED, Record, fingerprint, save_records
from tomogui.formats.atomic import atomic_path
from tomogui.formats.frame_file import read_particles
from tomogui.rendering.render import rendering
from tomogui.rendering.viewpoint import Viewpoint
from tomogui.velocity.settings import AssimilationSettings, VelocitySettings
from tomogui.workflows.flow.assimilation import assimilation_batch
from tomogui.workflows.flow.track_blocks import FEWEST_FRAMES, TOO_FAR_APART, blocks_of
from tomogui.workflows.flow.tracking import tracking_batch
from tomogui.workflows.flow.velocity import FramePairs, measuring_batch
from tomogui.workflows.pictures.overlays import overlaying
from tomogui.workflows.pictures.results import FlowResults
from tomogui.workflows.pictures.scenes import SceneMaker
from tomogui.workflows.pictures.settings import PictureSettings
from tomogui.workflows.process import summaries
from tomogui.workflows.process.places import with_places
from tomogui.workflows.process.preparation import (
    EXPERIMENT_FILE,
    FIELDS_FOLDER,
    FRAMES_FOLDER,
    preparing,
    stored_results,
)
from tomogui.workflows.process.report import draw_charts, write_report
from tomogui.workflows.process.settings import ProcessSettings
from tomogui.workflows.process.state import write_state
from tomogui.workflows.process.verdicts import Processed, ProcessStep, StageVerdict, news, within
from tomogui.workflows.reconstruction.batch import reconstruction_batch

REPORT_FILE, PICTURE_FILE = "report.html", "flow.png"

_PICTURE_SIZE = (1500, 1125)


def processing(
    source: Experiment,
    out: Path,
    frames: str | Sequence[int],
    settings: ProcessSettings,
    run: RunSettings,
) -> Job[Processed]:
    """The job of `process`. Its steps are `ProcessStep`s."""
    out, numbers = out.absolute(), parse_range(frames, source.frame_count)
    time_step(None, source.settings.dt)
    if len(numbers) < 2:
        raise TomoguiError("A flow needs two frames or more. For one, use Reconstruct.", "frames")
    with claimed(out, "run", [0], {}):  # Two runs would each prepare cameras of their own.
        return (yield from _running(source, out, numbers, settings, run))


def _running(
    source: Experiment,
    out: Path,
    numbers: Sequence[int],
    settings: ProcessSettings,
    run: RunSettings,
) -> Job[Processed]:
    experiment, state = yield from preparing(source, out, numbers, settings, run.overwrite)
    chain, verdicts = _Chain(experiment, out, numbers, run), state.verdicts
    if state.disparity is not None:
        chain.records["refine"] = Record(f"{state.disparity:.2f} px", chain.inputs)
    yield news("particles", experiment=experiment, records=dict(chain.records))
    particles, method = yield from chain.finding_particles(settings.method)
    verdicts.append(summaries.of_particles(particles, method))
    yield news("particles", verdict=verdicts[-1])
    fields = yield from chain.fitting_fields(settings)
    verdicts.append(summaries.of_fields(fields, verdicts))
    yield news("flow", verdict=verdicts[-1])
    yield from within("report", chain.reporting(source, verdicts, particles, fields))
    count = sum(each.level == "warning" for each in verdicts)
    note = f"Done, {count} warning{'s' * (count > 1)}" if count else "Done"
    verdicts.append(StageVerdict("report", "good", f"One page to share: {REPORT_FILE}."))
    write_state(state, out)
    yield chain.noted("report", "process", note, out)
    yield news("report", verdict=verdicts[-1])
    return Processed(out, experiment, tuple(verdicts), out / REPORT_FILE, out / PICTURE_FILE)


class _Chain:
    """The batches of a run, which note their folders as soon as these hold a file."""

    def __init__(
        self, experiment: Experiment, out: Path, numbers: Sequence[int], run: RunSettings
    ) -> None:
        self._experiment, self._out, self._numbers, self._run = experiment, out, numbers, run
        self._frames, self._fields = out / FRAMES_FOLDER, out / FIELDS_FOLDER
        self.inputs = fingerprint(experiment)
        self.records: dict[str, Record] = {}

    def noted(self, key: str, step: str, note: str, folder: Path) -> ProcessStep:
        """Remember a step with the processed experiment, and return the news of it."""
        self.records[step] = Record(note, self.inputs, folder)
        save_records(self.records, self._out / EXPERIMENT_FILE)
        return news(key, records=dict(self.records))

    def finding_particles(self, method: str) -> Job[tuple[Report, str]]:
        """Write the frames; return also how, in a sentence."""
        experiment, numbers, how = self._experiment, self._numbers, "Reconstructed frame by frame:"
        if method == "tracks" or (method == "auto" and self._suits_tracking()):
            if report := (yield from self._tracking(is_optional=method == "auto")):
                return report, "Tracked:"
            how = "Too few particles could be tracked, so reconstructed frame by frame:"
        job = reconstruction_batch(experiment, self._frames, numbers, self._run)
        return (yield from self._batch("particles", "batch", "frames", self._frames, job)), how

    def _tracking(self, is_optional: bool) -> Job[Report | None]:
        """Track. If that is optional and follows few particles, leave no frame and return None."""
        job = tracking_batch(self._experiment, self._frames, None, self._numbers, self._run)
        try:
            report = yield from self._batch("particles", "tracks", "frames", self._frames, job)
        except TomoguiError as error:
            if is_optional and error.finding.kind in TOO_FAR_APART:
                return None
            raise
        found = ((each.failure, *each.findings) for each in report.outcomes)
        lost = sum(any(f and f.kind in TOO_FAR_APART for f in own) for own in found)
        if not is_optional or 2 * lost <= len(self._numbers):
            return report
        del self.records["tracks"]
        for path in stored_results(self._out):
            path.unlink()
        return None

    def _suits_tracking(self) -> bool:
        """A run that resumes goes on in the way in which it began."""
        begun = FlowResults(self._frames, None)
        if begun.frames:
            return begun.has_tracks
        settings, numbers = self._experiment.settings, self._numbers
        is_whole = len(numbers) == numbers[-1] - numbers[0] + 1
        is_long = len(numbers) >= FEWEST_FRAMES
        if settings.double_frame:
            is_long = bool(blocks_of(range(numbers[0], numbers[-1] + 1), double_frame=True))
        return is_whole and is_long and settings.solver.name == "auto"

    def fitting_fields(self, settings: ProcessSettings) -> Job[Report]:
        """Write the fields: by assimilation if there are tracks, and else from pairs."""
        run, last = (
            FollowingRun.parse(self._run.model_dump()),
            max(series_files(self._frames, "frame")),
        )
        numbers = [
            frame for frame in self._numbers if frame <= last
        ]  # The last ones may have failed.
        if "tracks" in self.records:
            if self._experiment.settings.double_frame:  # Both exposures would give the same field.
                numbers = [frame for frame in numbers[:-1] if frame % 2 == 0]
            fluid = AssimilationSettings(viscosity=settings.viscosity, density=settings.density)
            job = assimilation_batch(self._frames, self._fields, numbers, fluid, run)
        else:
            pairs = FramePairs(self._frames, self._experiment.settings.dt)
            job = measuring_batch(pairs, self._fields, numbers, VelocitySettings(), run)
        return self._batch("flow", "velocity", "fields", self._fields, job)

    def reporting(
        self,
        source: Experiment,
        verdicts: Sequence[StageVerdict],
        particles: Report,
        fields: Report,
    ) -> Job[None]:
        """Write the picture of the flow, and the report."""
        results = FlowResults(self._frames, self._fields)
        number = results.best_number
        scene = yield from SceneMaker(results).making(number, PictureSettings())
        scene, encoded = with_places(scene, verdicts), io.BytesIO()
        (yield from rendering(scene, Viewpoint(), _PICTURE_SIZE)).save(encoded, "PNG")
        with atomic_path(self._out / PICTURE_FILE) as temporary:
            temporary.write_bytes(encoded.getvalue())
        (overlay,) = yield from overlaying(self._experiment, results, number, [0], "processed", 1)
        yield Step("Writing the report")
        depths = read_particles(results.frames[number])[0][:, 2]
        charts = draw_charts(overlay, depths, particles, fields)
        home = source.path.parent if source.path else self._out
        table = summaries.of_settings(self._experiment, self._numbers)
        write_report(
            self._out / REPORT_FILE, home.name, verdicts, table, (encoded.getvalue(), charts)
        )

    def _batch(
        self, key: str, step: str, nouns: str, folder: Path, job: Job[Report]
    ) -> Job[Report]:
        def told(each: Step) -> Step:
            if (
                isinstance(each, FindingStep)
                and each.finding
                and each.finding.kind == DISK_TOO_SMALL
            ):
                return ProcessStep(each.stage, key=key, finding=each.finding)
            if step not in self.records and any(folder.glob("*_*.h5")):
                return self.noted(key, step, UNFINISHED, folder)
            return ProcessStep(each.stage, each.done, each.total, key=key)

        report = yield from relayed(job, told)
        count = len(report.outcomes) - len(report.failed)
        if not count:
            first = report.failed[0]
            raise TomoguiError(f"All {nouns} failed. Number {first.number}: {first.error}")
        yield self.noted(key, step, f"{count:,} of {len(report.outcomes):,} {nouns}", folder)
        return report


def process(
    experiment: Experiment | str | PathLike[str],
    out: str | PathLike[str],
    dt: float | str | None = None,
    frames: str | Sequence[int] = "",
    *,
    workers: int = 1,
    scheduler: str = "",
    overwrite: bool = False,
    **settings: Any,
) -> Processed:
    """Go from the images to velocity fields and a report, as `tomogui run` does.

    Parameters
    ----------
    experiment : Experiment or path
        The recording. It is not changed.
    out : path
        The folder for `processed.toml`, `frames/`, `fields/`, `flow.png` and `report.html`. What
        it holds of the same run is kept.
    dt : float or str, optional
        Seconds between frames, or a text such as "2 ms". By default, the experiment's.
    frames : str or sequence of int
        "A:B" for frames A to B−1; by default all.
    workers : int
        Processes on this computer.
    scheduler : str
        The address of a Dask scheduler to compute on.
    overwrite : bool
        Replace results that came from other input or settings.
    **settings
        `method` ("auto", "tracks" or "pairs"), `self_calibrate`, `fit_box`, `force`, and the
        fluid's `viscosity` in mm²/s and `density` in kg/m³, each also as "water" or "air".

    Returns
    -------
    Processed
        Its `verdicts` judge each step; `report` and `picture` are paths.

    Raises
    ------
    TomoguiError
        If the check finds a fault that would spoil every frame, or a step gives no result.

    Examples
    --------
    >>> done = tomogui.process("scene/experiment.toml", "run", "1 ms", "0:2", self_calibrate=False)
    >>> done.report.name
    'report.html'
    """
    run = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    timed = with_time_step(loaded(experiment), dt)
    done = finish(processing(timed, Path(out), frames, ProcessSettings.parse(settings), run))
    warn_about(finding for verdict in done.verdicts for finding in verdict.findings)
    return done


def with_time_step(experiment: Experiment, dt: float | str | None) -> Experiment:
    """Return the experiment with the given time step, or with its own; it must have one."""
    return experiment.with_settings(dt=time_step(dt, experiment.settings.dt))
