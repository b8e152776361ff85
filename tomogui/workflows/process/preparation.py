"""The steps before the particles: the check, volume self-calibration and the box.

Their outcome is `processed.toml` in the run's folder. `process.json` says what it was made from, so
that a run which resumes has the very cameras and box of the frames that are finished.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from tomogui.batch.numbering import series_files
from tomogui.batch.series import OUTDATED, OutdatedError
from tomogui.cameras.disagreement import TOLERABLE
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import UNCLASSIFIED, FindingKind
from tomogui.core.jobs import Job
from tomogui.experiment.loading import Experiment, save_experiment
from tomogui.experiment.memory import EXPERIMENT_FILE, fingerprint, run_records, save_records
from tomogui.experiment.process_settings import FIELD_KEYS
from tomogui.experiment.settings import FORMAT, ExperimentSettings
from tomogui.experiment.views import share_steady_light
from tomogui.formats.paths import path_text, resolve
from tomogui.formats.trees import read_toml
from tomogui.workflows.calibration.self_calibration import Refinement, refining
from tomogui.workflows.process.lit_box import fitting_box
from tomogui.workflows.process.state import Inputs, RunState, images_stamp, read_state, write_state
from tomogui.workflows.process.verdicts import StageVerdict, news, within
from tomogui.workflows.reconstruction.checks import check_experiment
from tomogui.workflows.reconstruction.diagnosis import diagnose, known_sound

FRAMES_FOLDER, FIELDS_FOLDER = "frames", "fields"

_STAGES = ("check", "calibration", "light")
_PREPARED_FROM = ("cameras", "images", "box", "self_calibrate", "fit_box")
_FLUID = ("viscosity", "density")
_CHANGES = {
    "input": "other input",
    "cameras": "other cameras",
    "images": "other images",
    "box": "another box",
    "solver": "another solver",
    "dt": "another time step",
    "viscosity": "another viscosity",
    "density": "another density",
    "fields": "other settings of the fields",
}
_NOT_SELF_CALIBRATED = FindingKind(
    "not_self_calibrated", "Self-calibration failed, so the cameras are used as they are. {cause}"
)
_DISPARITY_LEFT = FindingKind(
    "disparity_left", "The disparity is still above {tolerable} px, so particles will be lost."
)


def preparing(
    source: Experiment, folder: Path, frames: Sequence[int], overwrite: bool, until: str
) -> Job[tuple[Experiment, RunState, bool]]:
    """Check, self-calibrate and fit the box, less what an earlier run in `folder` has done.

    Return also whether the check has just found no fault, and cameras that agree.
    """
    path, asked, settings = folder / EXPERIMENT_FILE, _inputs(source), source.settings.process
    earlier = read_state(folder) if path.is_file() else None
    changes = _changes(earlier, asked)
    is_own = bool(source.path and path.exists() and path.samefile(source.path))
    is_reusable = not set(changes) & {"input", *_PREPARED_FROM}
    if is_own and not is_reusable:
        message = f"{path}: is the input, which is never changed. Choose another output folder."
        raise TomoguiError(message, "out")
    if changes and not overwrite and (stored_results(folder) or (path.exists() and not earlier)):
        cause = _CHANGES.get(changes[0], "another choice of steps")
        raise OutdatedError(OUTDATED(cause=f"{folder} holds results of {cause}."), "overwrite")

    experiment, state = source, RunState(inputs=[asked], verdicts=[], disparity=None)
    if earlier and is_reusable:
        experiment, state = as_processed(source, folder), earlier
        # The original experiment still stands for this run, whichever of the two was given.
        original = asked | {key: earlier.inputs[0].get(key, "") for key in _PREPARED_FROM}
        state.inputs = [original, asked]
    state.stamp = images_stamp(source.settings, source.folder)
    # Nothing is stored until these steps are through, so a refusal leaves earlier results whole.
    is_sound, matched = False, None
    for stage in _STAGES:
        verdict = next((each for each in state.verdicts if each.stage == stage), None)
        if verdict is None:
            verdict = StageVerdict(stage, "skipped", "Not asked for.")
            if stage == "check":
                verdict = yield from within(stage, _checking(experiment, settings.force))
                is_sound = not verdict.findings and experiment.diagnosis[-1].cameras_agree
            elif stage == "calibration" and settings.self_calibrate:
                job = _self_calibrating(experiment, folder, frames, state)
                with known_sound(experiment, is_sound):
                    experiment, verdict, matched = yield from within(stage, job)
            elif stage == "light" and settings.fit_box:
                experiment, verdict = yield from within(stage, fitting_box(experiment, matched))
            state.judge(verdict)
        yield news(stage, verdict=verdict)
        if stage == until:
            break
    if changes:
        _drop_results(folder, state, changes)
    if not is_own:
        # What concerns only this call would mislead a later one that is given the file.
        kept = settings.replace(force=False, frames="", out=None)
        save_experiment(experiment.settings.replace(process=kept), path, experiment.folder)
    state.inputs.append(_inputs(experiment))
    write_state(state, folder)
    return experiment, state, is_sound


def _drop_results(folder: Path, state: RunState, changes: Sequence[str]) -> None:
    """Left there, those outside the range would pass for this run's. The frames take a new dt."""
    keeps_frames, records = set(changes) <= {"dt", "fields", *_FLUID}, {}
    with suppress(TomoguiError):
        records = run_records(folder) if keeps_frames else {}
    kept = {step: each for step, each in records.items() if step not in ("velocity", "process")}
    save_records(kept, folder / EXPERIMENT_FILE)
    state.reopen("flow" if keeps_frames and "dt" not in changes else "particles")
    for file in stored_results(folder, not keeps_frames):
        file.unlink()


def _checking(experiment: Experiment, force: bool) -> Job[StageVerdict]:
    findings = yield from diagnose(experiment)
    faults = [each for each in findings if each.severity == "error"]
    if faults and not force:
        text = f"{faults[0].message} (To go on all the same: --force, or Despite faults.)"
        raise TomoguiError(UNCLASSIFIED(text=text, severity="error", remedy=faults[0].remedy))
    check_experiment(experiment)
    text = f"{len(experiment.cameras)} cameras and {experiment.frame_count:,} frames"
    return StageVerdict.of(
        "check", f"{text}." if findings else f"{text}; no fault was found.", findings
    )


def _self_calibrating(
    experiment: Experiment, folder: Path, frames: Sequence[int], state: RunState
) -> Job[tuple[Experiment, StageVerdict, Doubles | None]]:
    """Return also the matched particles, if enough cameras make them sure."""
    try:
        refinement = yield from refining(experiment, frames)
    except TomoguiError as error:
        failed = _NOT_SELF_CALIBRATED(cause=str(error))
        return experiment, StageVerdict.of("calibration", "The cameras were kept.", [failed]), None
    # A folder for each set of cameras, since a project may go on using an earlier run's.
    names = (f"cameras-{number}" if number > 1 else "cameras" for number in count(1))
    home = next(folder / name for name in names if not (folder / name).exists())
    pairs = zip(experiment.settings.cameras, refinement.save_cameras(home), strict=True)
    tables = [table.replace(calibration=path_text(file), parameters=None) for table, file in pairs]
    doubts = [_DISPARITY_LEFT(tolerable=TOLERABLE)] * (refinement.after > TOLERABLE)
    verdict = StageVerdict.of("calibration", refinement.describe(), doubts)
    state.disparity = state.figures["disparity"] = refinement.after
    state.cells = _cells(refinement)
    refined = experiment.with_settings(cameras=tables)
    share_steady_light(experiment, refined)
    return refined, verdict, refinement.correction.points if len(tables) > 3 else None


def _cells(refinement: Refinement) -> list[list[list[float]]]:
    """The cells before and after need not be the same, so each has a row of its own."""
    before, after = refinement.correction.before, refinement.correction.after
    tables = []
    for camera in range(len(refinement.correction.cameras)):
        rows = np.vstack(
            [
                np.c_[each.pixels[camera], each.vectors[camera], [at] * len(each.pixels[camera])]
                for at, each in enumerate((before, after))
            ]
        )
        tables.append(rows[np.isfinite(rows).all(axis=1)].round(3).tolist())
    return tables


def as_processed(experiment: Experiment, folder: Path) -> Experiment:
    """Return an experiment with the box and the refined cameras of its run in `folder`.

    The images that the run's file names are not looked for, since they may have moved.
    """
    path, state = folder / EXPERIMENT_FILE, read_state(folder)
    earlier = ExperimentSettings.parse(read_toml(path, FORMAT), str(path))
    if state is None or state.disparity is None:
        return experiment.with_settings(volume=earlier.volume)
    tables = [
        own.replace(
            calibration=path_text(resolve(theirs.calibration, path.parent)), parameters=None
        )
        for own, theirs in zip(experiment.settings.cameras, earlier.cameras, strict=True)
    ]
    return experiment.with_settings(cameras=tables, volume=earlier.volume)


def _inputs(experiment: Experiment) -> Inputs:
    digests, settings = dict(fingerprint(experiment)), experiment.settings.process
    # The steps and the fluid stand by name, and the default of the rest as nothing, as in 0.2.
    rest = settings.model_dump(include=set(FIELD_KEYS) - {*_FLUID}, exclude_defaults=True)
    fields = digests.pop("fields") if rest else None
    del digests["steps"]
    named = settings.model_dump(include={"method", *_FLUID, *_PREPARED_FROM})
    return {**digests, **named, "fields": fields}


def _changes(earlier: RunState | None, asked: Inputs) -> list[str]:
    if earlier is None:
        return ["input"]
    differences = ([key for key in asked if old.get(key) != asked[key]] for old in earlier.inputs)
    return min(differences, key=len)


def stored_results(folder: Path, with_frames: bool = True) -> list[Path]:
    """Return the fields and the frames of the run in a folder."""
    series = [(folder / FIELDS_FOLDER, "velocity")] + [
        (folder / FRAMES_FOLDER, "frame")
    ] * with_frames
    return [
        file for home, stem in series if home.is_dir() for file in series_files(home, stem).values()
    ]
