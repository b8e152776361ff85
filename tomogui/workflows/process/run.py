"""`tomogui run`: every step from the images to the report."""

import io
from collections.abc import Sequence
from contextlib import suppress
from math import isfinite
from os import PathLike
from pathlib import Path
from typing import Any

from tomogui.batch.claims import claimed
from tomogui.batch.folder import DISK_TOO_SMALL
from tomogui.batch.numbering import parse_range, series_files
from tomogui.batch.series import FindingStep, FollowingRun, OutcomeStep, Report, RunSettings
from tomogui.core.durations import time_step
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.jobs import Job, Step, finish, relayed
from tomogui.core.precompile import expect_jobs
from tomogui.experiment.loading import Experiment, loaded
from tomogui.experiment.memory import (
    EXPERIMENT_FILE,
    FRAME_STEPS,
    UNFINISHED,
    Record,
    fingerprint,
    run_records,
    save_records,
)
from tomogui.experiment.process_settings import ProcessSettings
from tomogui.formats.atomic import atomic_path
from tomogui.formats.frame_file import read_particles
from tomogui.formats.paths import resolve
from tomogui.rendering.render import rendering
from tomogui.rendering.viewpoint import Viewpoint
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
    FIELDS_FOLDER,
    FRAMES_FOLDER,
    preparing,
    stored_results,
)
from tomogui.workflows.process.report import draw_charts, write_report
from tomogui.workflows.process.state import RunState, write_state
from tomogui.workflows.process.verdicts import (
    STAGES,
    Processed,
    ProcessStep,
    StageVerdict,
    news,
    within,
)
from tomogui.workflows.reconstruction.batch import reconstruction_batch
from tomogui.workflows.reconstruction.diagnosis import known_sound

REPORT_FILE, PICTURE_FILE = "report.html", "flow.png"

_PICTURE_SIZE = (1500, 1125)
_FIGURES = {"particles": ("particles", "ghost_share"), "flow": ("valid",)}


def processing(
    source: Experiment,
    out: Path,
    run: RunSettings,
    until: str = "report",
    title: str = "",
    frames: str | Sequence[int] = "",
) -> Job[Processed]:
    """The job of `process`, as far as the stage `until`. Its steps are `ProcessStep`s."""
    asked = source.settings.process.frames if isinstance(frames, str) and not frames else frames
    out, numbers = out.absolute(), parse_range(asked, source.frame_count)
    time_step(None, source.settings.dt)
    if len(numbers) < 2:
        raise TomoguiError("A flow needs two frames or more. For one, use Reconstruct.", "frames")
    title = title or (source.path.parent if source.path else out).name
    expect_jobs("report", "pressure", "tracks", "frame", "recording")
    with claimed(out, "run", [0], {}):  # Two runs would each prepare cameras of their own.
        prepared = yield from preparing(source, out, numbers, run.overwrite, until)
        experiment, state, is_sound = prepared
        with known_sound(experiment, is_sound):
            yield from _Chain(experiment, state, out, numbers, run).running(until, title)
    return Processed(out, experiment, tuple(state.verdicts), out / REPORT_FILE, out / PICTURE_FILE)


def fitting_fields(
    frames: Path,
    out: Path,
    numbers: str | Sequence[int],
    settings: ProcessSettings,
    dt: float | None,
    run: RunSettings,
) -> Job[Report]:
    """Write the fields of any frames: by assimilation if they are tracked, and else from pairs."""
    if FlowResults(frames, None).has_tracks:
        return (yield from assimilation_batch(frames, out, numbers, settings.assimilation, run))
    return (yield from measuring_batch(FramePairs(frames, dt), out, numbers, settings.pairs, run))


class _Chain:
    """The batches of a run. Whatever they change is noted on disk at once, and then told."""

    def __init__(
        self,
        experiment: Experiment,
        state: RunState,
        out: Path,
        numbers: Sequence[int],
        run: RunSettings,
    ) -> None:
        self._experiment, self._out, self._numbers, self._run = experiment, out, numbers, run
        self._frames, self._fields, self._state = out / FRAMES_FOLDER, out / FIELDS_FOLDER, state
        self._inputs = fingerprint(experiment)
        given = ({key: str(each[key]) for key in ("cameras", "box")} for each in state.inputs[::-1])
        self._source = next((each for each in given if each.items() - self._inputs.items()), {})
        self._records: dict[str, Record] = {}
        with suppress(TomoguiError):
            self._records = run_records(out)

    def running(self, until: str, title: str) -> Job[None]:
        """Take the stages from the particles on, as far as `until`."""
        state, stages = self._state, list(STAGES)[: list(STAGES).index(until) + 1]
        if state.disparity is not None:
            self._records["refine"] = Record(f"{state.disparity:.2f} px", self._inputs)
        if "process" not in self._records:
            self._note("process", UNFINISHED, self._out)
        yield self._stored(until if len(stages) < 4 else "particles", experiment=self._experiment)
        if "particles" not in stages:
            return
        particles, method = yield from self.finding_particles(
            self._experiment.settings.process.method
        )
        state.figures["frames"] = len(particles.outcomes) - len(particles.failed)
        yield self._judged(summaries.of_particles(particles, method), particles)
        if "flow" not in stages:
            return
        fields = yield from self._fitting_fields()
        yield self._judged(summaries.of_fields(fields, state.verdicts[:4]), fields)
        if "report" not in stages:
            return
        yield from within("report", self._reporting(title, state.verdicts[:5], particles, fields))
        count = sum(each.level == "warning" for each in state.verdicts)
        note = f"Done, {count} warning{'s' * (count > 1)}" if count else "Done"
        self._note("process", note, self._out, count)
        yield self._judged(StageVerdict("report", "good", f"One page to share: {REPORT_FILE}."))

    def _note(self, step: str, note: str, folder: Path, warnings: int = 0) -> None:
        for other in FRAME_STEPS if step in FRAME_STEPS else (step,):
            self._records.pop(other, None)
        self._records[step] = Record(note, self._inputs, folder, self._source, warnings)

    def _stored(self, key: str, **parts: object) -> ProcessStep:
        save_records(self._records, self._out / EXPERIMENT_FILE)
        write_state(self._state, self._out)
        return news(key, **parts)

    def _judged(self, verdict: StageVerdict, report: Report | None = None) -> ProcessStep:
        self._state.judge(verdict)
        for name in _FIGURES[verdict.stage] if report else ():
            if report and (mean := report.mean(name)) is not None and isfinite(mean):
                self._state.figures[name] = round(mean, 6)
        return self._stored(verdict.stage, verdict=verdict)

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
        del self._records["tracks"]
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

    def _fitting_fields(self) -> Job[Report]:
        run, last = (
            FollowingRun.parse(self._run.model_dump()),
            max(series_files(self._frames, "frame")),
        )
        numbers = [
            frame for frame in self._numbers if frame <= last
        ]  # The last ones may have failed.
        own, settings = self._experiment.settings, self._experiment.settings.process
        if "tracks" in self._records and own.double_frame:  # Both exposures give the same field.
            numbers = [frame for frame in numbers[:-1] if frame % 2 == 0]
        if settings.mask:
            settings = settings.replace(mask=str(resolve(settings.mask, self._experiment.folder)))
        job = fitting_fields(self._frames, self._fields, numbers, settings, own.dt, run)
        return self._batch("flow", "velocity", "fields", self._fields, job)

    def _reporting(
        self,
        title: str,
        verdicts: Sequence[StageVerdict],
        particles: Report,
        fields: Report,
    ) -> Job[None]:
        """Write the picture of the flow, and the report."""
        results = FlowResults(self._frames, self._fields)
        number = results.best_number
        scene = yield from SceneMaker(results).making(number, PictureSettings())
        scene, encoded = with_places(scene, verdicts), io.BytesIO()
        picture = yield from rendering(scene, Viewpoint(), _PICTURE_SIZE)
        picture.save(encoded, "PNG", compress_level=3)
        with atomic_path(self._out / PICTURE_FILE) as temporary:
            temporary.write_bytes(encoded.getvalue())
        (overlay,) = yield from overlaying(self._experiment, results, number, [0], "processed", 1)
        yield Step("Writing the report")
        depths = read_particles(results.frames[number])[0][:, 2]
        charts = draw_charts(overlay, depths, particles, fields)
        table = summaries.of_settings(self._experiment, self._numbers)
        write_report(self._out / REPORT_FILE, title, verdicts, table, (encoded.getvalue(), charts))

    def _batch(
        self, key: str, step: str, nouns: str, folder: Path, job: Job[Report]
    ) -> Job[Report]:
        is_changed = False

        def told(each: Step) -> Step:
            nonlocal is_changed
            found = each.finding if isinstance(each, FindingStep) else None
            if found and found.kind == DISK_TOO_SMALL:
                return ProcessStep(each.stage, key=key, finding=found)
            outcome = each.outcome if isinstance(each, OutcomeStep) else None
            is_new = outcome and (outcome.state == "done" or step not in self._records)
            metrics = dict(each.metrics) if "frame" in each.metrics or outcome else {}
            if outcome and is_new and not (outcome.error or is_changed):
                is_changed = True
                self._state.reopen(key)
                self._note("process", UNFINISHED, self._out)
                self._note(step, UNFINISHED, folder)
                metrics |= self._stored(key).metrics
            return ProcessStep(each.stage, each.done, each.total, metrics, key=key, outcome=outcome)

        report = yield from relayed(job, told)
        count = len(report.outcomes) - len(report.failed)
        if not count:
            first = report.failed[0]
            raise TomoguiError(f"All {nouns} failed. Number {first.number}: {first.error}")
        self._note(step, f"{count:,} of {len(report.outcomes):,} {nouns}", folder)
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
        Keys of the experiment's `[process]`, which they override: `method` ("auto", "tracks" or
        "pairs"), `self_calibrate`, `fit_box`, `force`, the fluid's `viscosity` in mm²/s and
        `density` in kg/m³ (each also as "water" or "air"), and those of the fields.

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
    source = with_options(loaded(experiment), dt, settings)
    done = finish(processing(source, Path(out), run, frames=frames))
    warn_about(finding for verdict in done.verdicts for finding in verdict.findings)
    return done


def with_options(
    experiment: Experiment, dt: float | str | None, options: dict[str, Any]
) -> Experiment:
    """Return the experiment with a caller's time step and options. It must get a time step."""
    own = experiment.settings
    return experiment.with_settings(
        process=own.process.overridden(options), dt=time_step(dt, own.dt)
    )
