"""Comparing solvers on synthetic scenes."""

import math
from collections.abc import Iterator
from functools import partial
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step, finish
from tomogui.experiment.loading import Experiment
from tomogui.formats.figures import save_charts
from tomogui.formats.settings_file import (
    holds_settings,
    load_settings,
    refuse_replacing,
    save_settings,
)
from tomogui.synthetic.quality import TruthScorer
from tomogui.synthetic.scene import SyntheticScene
from tomogui.synthetic.settings import SceneSettings
from tomogui.workflows.reconstruction.frame import Reconstruction
from tomogui.workflows.studies.charts import (
    convergence_chart,
    quality_name,
    score_chart,
    value_label,
)
from tomogui.workflows.studies.presets import OPTICAL_PRESET, study_preset
from tomogui.workflows.studies.settings import Case, StudySettings
from tomogui.workflows.studies.trials import (
    Trial,
    TrialOutcome,
    TrialRecord,
    finished_trials,
    run_trials,
    summarise,
)
from tomogui.workflows.synthesize import synthesis

STUDY_FILE = "study.toml"

_FIGURES = ("quality", "convergence", "time")
_FIGURE_KINDS = ("png", "svg")


def study(
    folder: str | PathLike[str],
    settings: str | PathLike[str] | StudySettings | None = None,
    *,
    preset: str | None = None,
    **changes: Any,
) -> list[dict[str, Any]]:
    """Compare solvers on synthetic scenes, or resume such a study.

    Parameters
    ----------
    folder : path
        Receives the tables, the figures and a file for each finished trial.
    settings : path, optional
        A study.toml to start from.
    preset : str, optional
        A named study to start from, such as "admm-smart", in place of a file.
    **changes
        Settings of the study (`solvers`, `vary`, `values`, `trials`, `iterations`) or of its scene,
        such as `size` in voxels.

    Returns
    -------
    list of dict
        The rows of summary.csv, one for each solver and value, with the mean of `Q`, `found`,
        `ghosts`, `rms` (voxels) and `seconds`, and the standard deviation of each as `NAME_sd`.

    Raises
    ------
    TomoguiError
        If a setting is unknown or out of range, or every trial fails.

    Examples
    --------
    >>> rows = tomogui.study(
    ...     "study", solvers=["mlos", "smart"], values=[0.03], trials=1, size=(32, 32, 12)
    ... )
    >>> max(rows, key=lambda row: row["Q"])["solver"]
    'smart'
    """
    return summarise(finish(study_job(Path(folder), settings, preset, changes)))


def study_job(
    folder: Path,
    source: str | PathLike[str] | StudySettings | None,
    preset: str | None,
    changes: dict[str, Any],
) -> Job[list[TrialRecord]]:
    """Return the work of `study`."""
    if preset != OPTICAL_PRESET:
        return studying(choose_study(folder, source, preset, changes), folder)
    if source is not None or changes.keys() - {"trials"}:
        raise TomoguiError(
            "The optical preset takes only --trials. `tomogui optical study` has the other options."
        )
    from tomogui.workflows.optical import study as optical_study

    return optical_study.studying(folder, changes.get("trials"))


def choose_study(
    folder: str | PathLike[str],
    source: str | PathLike[str] | StudySettings | None,
    preset: str | None,
    changes: dict[str, Any],
) -> StudySettings:
    """Return the settings of a file or of a preset, with some of them or of their scene changed."""
    if source is None:
        return changed_study(study_preset(preset or "default"), changes)
    if preset is not None:
        raise TomoguiError("A study file and a preset exclude each other. Give one of them.")
    if isinstance(source, StudySettings):
        return changed_study(source, changes)
    settings = changed_study(load_settings(Path(source), StudySettings), changes)
    refuse_replacing(Path(source), Path(folder, STUDY_FILE), settings)
    return settings


def changed_study(settings: StudySettings, changes: dict[str, Any]) -> StudySettings:
    """Change settings of the study or of its scene. A solver or the model may be just a name."""
    own = {name: value for name, value in changes.items() if name in StudySettings.model_fields}
    if isinstance(own.get("solvers"), list | tuple):
        own["solvers"] = [{"name": one} if isinstance(one, str) else one for one in own["solvers"]]
    if isinstance(own.get("model"), str):
        own["model"] = {"name": own["model"]}
    if isinstance(own.get("model"), dict):
        own["model"] = settings.model.model_dump() | own["model"]
    if own.get("vary", settings.vary) != settings.vary and "values" not in own:
        raise TomoguiError(f"values: give the values that '{own['vary']}' takes.", "values")
    settings = settings.replace(**own)
    of_scene = {name: value for name, value in changes.items() if name not in own}
    if settings.vary in of_scene:
        message = f"{settings.vary} is the setting that the study varies. Give it as the values."
        raise TomoguiError(message, "values")
    return settings.replace(scene=settings.scene.changed(of_scene))


def check_study(settings: StudySettings) -> list[Case]:
    """Return the study's cases, or raise what would keep one of their scenes from being made."""
    cases = settings.cases()
    for case in cases[:: len(settings.solvers)]:
        SyntheticScene(case.scene)
    return cases


def studying(settings: StudySettings, folder: Path) -> Job[list[TrialRecord]]:
    """Run the trials that `folder` does not hold yet; write the tables and the figures."""
    cases = check_study(settings)
    figures = [f"{name}.{kind}" for name in _FIGURES for kind in _FIGURE_KINDS]
    with TemporaryDirectory(prefix="tomogui-study-", ignore_cleanup_errors=True) as scratch:
        trials = list(_trials(settings, cases, _Bench(Path(scratch))))
        job = run_trials(trials, folder, figures)
        first = next(job)  # By now it has accepted the folder.
        if not holds_settings(folder / STUDY_FILE, settings):  # It may be this run's input.
            save_settings(settings, folder / STUDY_FILE)
        yield first
        records = yield from job
    charts = (
        [score_chart(settings, records, quality_name(settings))],
        [convergence_chart(settings, records, value) for value in settings.values],
        [score_chart(settings, records, "seconds")],
    )
    note = f"Mean ± one standard deviation of {settings.trials} trials" * (settings.trials > 1)
    for done, (name, panels) in enumerate(zip(_FIGURES, charts, strict=True)):
        yield Step("Drawing the figures", done, len(_FIGURES))
        save_charts(panels, *(folder / f"{name}.{kind}" for kind in _FIGURE_KINDS), note=note)
    return records


def finished_records(settings: StudySettings, folder: Path) -> list[TrialRecord]:
    """Return what an earlier run of the study has left in `folder`."""
    return finished_trials(_trials(settings, settings.cases(), _Bench(folder)), folder)


def _trials(settings: StudySettings, cases: list[Case], bench: "_Bench") -> Iterator[Trial]:
    # Trial by trial, so that a study cut short has seen every case.
    for number in range(settings.trials):
        for case in cases:
            motion = case.scene.motion.replace(frames=1, double_frame=False)
            scene = case.scene.replace(seed=case.scene.seed + number, motion=motion)
            yield Trial(
                {"solver": case.label, settings.column: value_label(case.value), "trial": number},
                _recipe(scene, case),
                partial(bench.run, scene, case),
            )


def _recipe(scene: SceneSettings, case: Case) -> dict[str, Any]:
    parts = {"scene": scene, "model": case.model, "solver": case.solver}
    recipe = {name: part.model_dump(mode="json") for name, part in parts.items()}
    # Trials that were stored before scenes had these settings keep their names.
    for table in ("spots", "flaws"):
        if not getattr(scene, table).model_dump(exclude_defaults=True):
            del recipe["scene"][table]
    if scene.motion.flow not in ("wall", "cylinder"):
        kept = ("frames", "flow", "shift", "wavelength", "double_frame")
        recipe["scene"]["motion"] = {name: recipe["scene"]["motion"][name] for name in kept}
    return recipe


class _Bench:
    """Runs trials the way `reconstruct` would, keeping the latest scene for the next solver."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._latest: tuple[SceneSettings, Experiment] | None = None
        self._warm: set[tuple[object, ...]] = set()

    def run(self, scene: SceneSettings, case: Case) -> Job[TrialOutcome]:
        if self._latest is None or self._latest[0] != scene:
            self._latest = None
            is_first_trial = scene.seed == case.scene.seed
            job = synthesis(scene, self._folder, overwrite=True, warn=is_first_trial)
            self._latest = scene, (yield from job)
        experiment = self._latest[1].with_settings(model=case.model, solver=case.solver)
        kernels = case.model.name, case.solver.name, getattr(case.solver, "fit_off_grid", False)
        if kernels not in self._warm:
            # Compiling and importing would otherwise count as the first trial's time.
            yield from Reconstruction(experiment, 0).run(iterations=2)
            self._warm.add(kernels)
        result = yield from Reconstruction(experiment, 0).run()
        truth = experiment.read_truth(0)
        assert truth is not None
        scores = {
            **result.scores,
            **TruthScorer(truth, experiment.grid).track(result.sparse),
            "seconds": max(result.history["seconds"], default=math.nan),
            "iterations": len(result.history["iteration"]),
            "stopped": result.stopped,
        }
        return TrialOutcome(scores, {name: rows.tolist() for name, rows in result.history.items()})
