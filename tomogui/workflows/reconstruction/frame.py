"""One frame of an experiment in, its particles and volume out."""

from collections import defaultdict
from dataclasses import replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from tomogui.core.errors import warn_about
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.instant import Instant
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.precompile import expect_jobs
from tomogui.core.result import Result
from tomogui.experiment.loading import Experiment, loaded
from tomogui.experiment.views import load_views
from tomogui.formats.optics_file import LearntRecording
from tomogui.frame_solvers.base import FrameInput, FrameSolver, Workers
from tomogui.frame_solvers.choice import needs_optics, start_solver
from tomogui.images.view import View
from tomogui.workflows.reconstruction.checks import DISAGREEMENT, check_experiment, remarks_on
from tomogui.workflows.reconstruction.cropping import Crop
from tomogui.workflows.reconstruction.learning import learning, planned_recording
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame
from tomogui.workflows.reconstruction.walls import wall_findings

if TYPE_CHECKING:
    from tomogui.synthetic.quality import TruthScorer

NO_PARTICLES = FindingKind(
    "no_particles", "No particle was found. Check the box, the calibrations and their order."
)


def reconstruct(
    experiment: Experiment | str | PathLike[str],
    frame: int = 0,
    solver: str | None = None,
    iterations: int | None = None,
) -> Result:
    """Reconstruct one frame.

    The optics and the steady light are learnt from the whole recording, and kept for the next call.

    Parameters
    ----------
    experiment : Experiment or path
    frame : int
        Counted from 0.
    solver : str, optional
        Replaces the experiment's solver.
    iterations : int, optional
        Replaces the solver's limit.

    Returns
    -------
    Result
        `particles` holds x, y, z in mm, and intensity in counts. `auto` also gives each one's
        `uncertainty` in mm, and `ghost_share`. What is doubtful also raises a `TomoguiWarning`.

    Examples
    --------
    >>> result = tomogui.reconstruct("scene/experiment.toml", frame=1)
    >>> result.particles.shape[1], result.ghost_share < 0.01
    (4, True)
    """
    experiment = with_solver(loaded(experiment), solver, iterations)
    check_experiment(experiment)
    result = finish(Reconstruction(experiment, frame).run())
    warn_about(result.findings)
    return result


def with_solver(experiment: Experiment, name: str | None, iterations: int | None) -> Experiment:
    """Return the experiment with another solver, at its defaults, or another iteration limit."""
    table = experiment.settings.tables().get("solver", {})
    if name is not None and name != experiment.settings.solver.name:
        table = {"name": name}
    if iterations is not None:
        table |= {"iterations": iterations}
    return experiment.with_settings(solver=table) if table else experiment


def expect_reconstruction(experiment: Experiment) -> None:
    """Name the kernels that `auto` will need, so that a first run can compile them on all cores."""
    if experiment.settings.solver.name == "auto":
        jobs = {
            "recording": experiment.frame_count > 1,
            "scores": bool(experiment.settings.truth),
        }
        expect_jobs(*(name for name, is_due in jobs.items() if is_due), "frame")


def warm_up() -> Job[None]:
    """Compile, or load, the kernels of the default solver, by running it on a tiny scene."""
    from tomogui.workflows.synthesize import synthesize

    yield Step("Preparing the solver")
    with TemporaryDirectory() as folder:
        experiment = synthesize(Path(folder) / "scene", size=(48, 48, 16), ppp=0.02, frames=3)
        for _ in Reconstruction(experiment, 0).run():
            yield Step("Preparing the solver")


class Reconstruction:
    """A frame being solved. Each run goes on from where the last one ended or was cancelled.

    Without `learnt`, the recording is learnt first. `workers` share the volume, if the solver can.
    """

    def __init__(
        self,
        experiment: Experiment,
        frame: int,
        learnt: LearntRecording | None = None,
        workers: Workers | None = None,
    ) -> None:
        self._workers = workers
        self._experiment, self._frame, self._learnt = experiment, frame, learnt
        self._views: list[View] = []
        self._crop: Crop | None = None
        self._solver: FrameSolver | None = None
        self._scorer: TruthScorer | None = None
        self._history: defaultdict[str, list[float]] = defaultdict(list)
        self._remarks: list[Finding] = []
        self._disagreement: float | None = None
        self._instant: Instant | None = None
        self._seconds = 0.0

    def run(self, iterations: int | None = None) -> Job[SolvedFrame]:
        """Do up to that many more iterations; by default, the solver's own limit."""
        solver = self._solver = self._solver or (yield from self._prepare())
        limit = self._experiment.settings.solver.iterations if iterations is None else iterations
        started = perf_counter()
        for step in solver.run(limit):
            self._seconds += perf_counter() - started  # Only the solver's own time counts.
            if step.metrics:
                row = self._recorded(step, solver)
                step = replace(step, metrics=row, snapshot=lambda: self._result(solver))
            yield step
            started = perf_counter()
        return self._result(solver)

    def _prepare(self) -> Job[FrameSolver]:
        experiment, settings = self._experiment, self._experiment.settings
        experiment.check_frame(self._frame)
        expect_reconstruction(experiment)
        yield Step("Measuring the images")
        learnt = self._learnt
        if learnt is None and experiment.frame_count > 1:
            learnt = planned_recording(experiment)
            if needs_optics(settings.solver, settings.model):
                learnt = yield from learning(experiment, learnt)
        started = perf_counter()
        views = self._views = load_views(experiment, self._frame, learnt.sample if learnt else None)
        self._seconds = perf_counter() - started
        yield Step("Checking the cameras")
        self._instant = experiment.instant(self._frame)
        self._remarks, self._disagreement = remarks_on(experiment, views, self._frame)
        if (truth := experiment.read_truth(self._frame)) is not None:
            from tomogui.synthetic.quality import TruthScorer

            self._scorer = TruthScorer(truth, experiment.grid)
        yield Step("Building the model")
        lit = self._lit_cameras()
        # Optics that came with the solution of a single frame are learnt again, to the same end.
        optics = learnt.optics_of(lit) if learnt and experiment.frame_count > 1 else None
        rig, own = [experiment.cameras[c] for c in lit], [views[c] for c in lit]
        if settings.solver.name == "auto":
            self._crop = Crop.around(experiment.grid, rig, own)
            rig, own = list(self._crop.cameras), self._crop.of_views(own)
        frame = FrameInput(rig, own, experiment.grid, optics)
        return start_solver(frame, len(views), settings.solver, settings.model, self._workers)

    def _lit_cameras(self) -> list[int]:
        return [camera for camera, view in enumerate(self._views) if view.brightness]

    def _recorded(self, step: Step, solver: FrameSolver) -> dict[str, float]:
        """Add an iteration to the history, and return its row."""
        row = dict(step.metrics, seconds=self._seconds)
        row["iteration"] = len(self._history["iteration"]) + 1
        if self._scorer:
            row |= self._scorer.track(solver.volume())
        for name, value in row.items():
            self._history[name].append(value)
        return row

    def _result(self, solver: FrameSolver) -> SolvedFrame:
        solution, stopped = solver.solution(), solver.stopped
        particles, volume = solution.particles, solution.volume
        reprojected = [np.zeros(view.light.shape, np.float32) for view in self._views]
        drawn = zip(self._lit_cameras(), solution.reprojected, strict=False)
        for index, (camera, image) in enumerate(drawn):
            shape = reprojected[camera].shape
            reprojected[camera] = self._crop.pasted(index, image, shape) if self._crop else image
        names = dict.fromkeys(["iteration", "seconds", "residual", "correlation", *self._history])
        remarks = [*self._remarks, *solution.findings]
        remarks += wall_findings(self._experiment, solution.optics)
        if solution.explains_disparity:
            remarks = [each for each in remarks if each.kind != DISAGREEMENT]
        if stopped and not remarks and not len(particles):
            remarks = [NO_PARTICLES()]
        return SolvedFrame(
            particles,
            volume,
            self._frame,
            history={name: np.array(self._history.get(name, ()), float) for name in names},
            stopped=stopped,
            scores=self._scorer.score(particles, volume) if self._scorer and stopped else {},
            measured=self._measured() | dict(solution.measured),
            findings=tuple(remarks),
            settings=self._experiment.settings.model_dump(mode="json"),
            recorded=tuple(view.light for view in self._views),
            reprojected=tuple(reprojected),
            uncertainty=solution.uncertainty,
            ghost_share=solution.ghost_share,
            missed_share=solution.missed_share,
            instant=self._instant,
            optics=solution.optics,
        )

    def _measured(self) -> dict[str, Any]:
        cameras = [
            {
                "noise": view.noise,
                "spot_sigma": list(view.sigma),
                "brightness": view.brightness,
                "density": view.density,
                "gain": view.gain,
            }
            for view in self._views
        ]
        return {"cameras": cameras, "disagreement": self._disagreement}
