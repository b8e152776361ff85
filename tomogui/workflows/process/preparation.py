"""The steps before the particles: the check, volume self-calibration and the box.

Their outcome is `processed.toml` in the run's folder. `process.json` says what it was made from, so
that a run which resumes has the very cameras and box of the frames that are finished.
"""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

from tomogui.batch.numbering import series_files
from tomogui.batch.series import OUTDATED, OutdatedError
from tomogui.cameras.disagreement import TOLERABLE
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import FindingKind
from tomogui.core.jobs import Job
from tomogui.experiment.loading import Experiment, save_experiment
from tomogui.experiment.memory import fingerprint
from tomogui.experiment.settings import FORMAT, ExperimentSettings
from tomogui.formats.paths import path_text, resolve
from tomogui.formats.trees import read_toml
from tomogui.workflows.calibration.self_calibration import refining
from tomogui.workflows.process.lit_box import fitting_box
from tomogui.workflows.process.settings import ProcessSettings
from tomogui.workflows.process.state import Inputs, RunState, read_state, write_state
from tomogui.workflows.process.verdicts import StageVerdict, news, within
from tomogui.workflows.reconstruction.checks import check_experiment
from tomogui.workflows.reconstruction.diagnosis import diagnose

EXPERIMENT_FILE, FRAMES_FOLDER, FIELDS_FOLDER = "processed.toml", "frames", "fields"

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
}
_NOT_SELF_CALIBRATED = FindingKind(
    "not_self_calibrated", "Self-calibration failed, so the cameras are used as they are. {cause}"
)
_DISPARITY_LEFT = FindingKind(
    "disparity_left", "The disparity is still above {tolerable} px, so particles will be lost."
)


def preparing(
    source: Experiment,
    folder: Path,
    frames: Sequence[int],
    settings: ProcessSettings,
    overwrite: bool,
) -> Job[tuple[Experiment, RunState]]:
    """Check, self-calibrate and fit the box; or take all that from an earlier run in `folder`."""
    path, asked = folder / EXPERIMENT_FILE, _inputs(source, settings)
    earlier = read_state(folder) if path.is_file() else None
    changes = _changes(earlier, asked)
    is_own = bool(source.path and path.exists() and path.samefile(source.path))
    is_reusable = not set(changes) & {"input", *_PREPARED_FROM}
    if is_own and not is_reusable:
        message = f"{path}: is the input, which is never changed. Choose another output folder."
        raise TomoguiError(message, "out")
    old_results = stored_results(folder)
    if changes and not overwrite and (old_results or (path.exists() and not earlier)):
        cause = _CHANGES.get(changes[0], "another choice of steps")
        raise OutdatedError(OUTDATED(cause=f"{folder} holds results of {cause}."), "overwrite")

    if earlier and is_reusable:
        experiment = _with_geometry(source, path, is_refined=earlier.disparity is not None)
        verdicts = [each for each in earlier.verdicts if each.stage in _STAGES]
        for verdict in verdicts:
            yield news(verdict.stage, verdict=verdict)
        # The original experiment still stands for this run, whichever of the two was given.
        original = asked | {key: earlier.inputs[0].get(key, "") for key in _PREPARED_FROM}
        state = RunState(inputs=[original], verdicts=verdicts, disparity=earlier.disparity)
    else:
        experiment, state = yield from _prepared_anew(source, folder, frames, settings)
    # Left there, those outside the range would pass for this run's. A new dt is the frames' affair.
    keeps_frames = set(changes) <= {"dt", *_FLUID}
    for file in stored_results(folder, not keeps_frames) if changes else ():
        file.unlink()
    if not is_own:
        save_experiment(experiment.settings, path, experiment.folder)
    state.inputs.append(_inputs(experiment, settings))
    write_state(state, folder)
    return experiment, state


def _prepared_anew(
    experiment: Experiment, folder: Path, frames: Sequence[int], settings: ProcessSettings
) -> Job[tuple[Experiment, RunState]]:
    asked = _inputs(experiment, settings)
    check = yield from within("check", _checking(experiment, settings.force))
    yield news("check", verdict=check)
    calibration, disparity = StageVerdict("calibration", "skipped", "Not asked for."), None
    if settings.self_calibrate:
        job = _self_calibrating(experiment, folder, frames)
        experiment, calibration, disparity = yield from within("calibration", job)
    yield news("calibration", verdict=calibration)
    light = StageVerdict("light", "skipped", "Not asked for.")
    if settings.fit_box:
        experiment, light = yield from within("light", fitting_box(experiment))
    yield news("light", verdict=light)
    verdicts = [check, calibration, light]
    return experiment, RunState(inputs=[asked], verdicts=verdicts, disparity=disparity)


def _checking(experiment: Experiment, force: bool) -> Job[StageVerdict]:
    findings = yield from diagnose(experiment)
    faults = [each.message for each in findings if each.severity == "error"]
    if faults and not force:
        raise TomoguiError(f"{faults[0]} (To go on all the same: --force, or Despite faults.)")
    check_experiment(experiment)
    text = f"{len(experiment.cameras)} cameras and {experiment.frame_count:,} frames"
    return StageVerdict.of(
        "check", f"{text}." if findings else f"{text}; no fault was found.", findings
    )


def _self_calibrating(
    experiment: Experiment, folder: Path, frames: Sequence[int]
) -> Job[tuple[Experiment, StageVerdict, float | None]]:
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
    return experiment.with_settings(cameras=tables), verdict, refinement.after


def _with_geometry(experiment: Experiment, path: Path, is_refined: bool) -> Experiment:
    """Return an experiment with the box and the refined cameras of an earlier run.

    The images that the run's file names are not looked for, since they may have moved.
    """
    earlier = ExperimentSettings.parse(read_toml(path, FORMAT), str(path))
    if not is_refined:
        return experiment.with_settings(volume=earlier.volume)
    tables = [
        own.replace(
            calibration=path_text(resolve(theirs.calibration, path.parent)), parameters=None
        )
        for own, theirs in zip(experiment.settings.cameras, earlier.cameras, strict=True)
    ]
    return experiment.with_settings(cameras=tables, volume=earlier.volume)


def _inputs(experiment: Experiment, settings: ProcessSettings) -> Inputs:
    return {
        **fingerprint(experiment),
        **settings.model_dump(include={"method", *_FLUID, *_PREPARED_FROM}),
    }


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
