"""Steps on what is in no saved project: a draft's calibrations, and frames from elsewhere."""

import shutil
from pathlib import Path

from tomogui.batch.series import Report, RunSettings
from tomogui.core.jobs import Job
from tomogui.experiment.loading import Experiment
from tomogui.experiment.memory import fingerprint
from tomogui.experiment.process_settings import ProcessSettings
from tomogui.formats.atomic import atomic_path
from tomogui.formats.paths import path_text, resolve
from tomogui.workflows.flow.velocity import FramePairs
from tomogui.workflows.process.run import fitting_fields, processing
from tomogui.workflows.process.verdicts import Processed


def processing_draft(
    experiment: Experiment, scratch: Path, out: Path, run: RunSettings, until: str
) -> Job[Processed]:
    """Process with lasting copies of the calibrations that lie in the temporary `scratch`."""
    home = out / f"calibration-{fingerprint(experiment)['cameras'][:6]}"
    tables = []
    for number, table in enumerate(experiment.settings.cameras, 1):
        file = resolve(table.calibration, experiment.folder)
        if file.is_relative_to(scratch) and not resolve(".", out).is_relative_to(scratch):
            copy = home / f"cam{number}{file.suffix}"
            with atomic_path(copy) as temporary:
                shutil.copy(file, temporary)
            table = table.replace(calibration=path_text(copy))
        tables.append(table)
    return (yield from processing(experiment.with_settings(cameras=tables), out, run, until))


def fitting_other_frames(
    frames: Path, settings: ProcessSettings, dt: float | None, are_own: bool, run: RunSettings
) -> Job[Report]:
    """Write `velocity` in a folder of frames. Those of another project keep a dt that they have."""
    first = None if are_own else FramePairs(frames).first_summary()
    dt = None if first and first.settings.get("dt") else dt
    return (
        yield from fitting_fields(frames, frames / "velocity", settings.frames, settings, dt, run)
    )
