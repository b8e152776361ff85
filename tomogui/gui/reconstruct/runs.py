"""One reconstruction that the page has run, is running, or has read from a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding
from tomogui.core.jobs import Job, Step
from tomogui.experiment.loading import Experiment
from tomogui.gui.kit.fields import format_value
from tomogui.workflows.reconstruction.checks import check_experiment
from tomogui.workflows.reconstruction.frame import Reconstruction
from tomogui.workflows.reconstruction.slab import SlabPreview
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

Tables = dict[str, dict[str, Any]]
"""The `solver` and `model` tables of an experiment."""


def describe(tables: Tables) -> str:
    """Name a solver with what differs from its defaults, as `smart, relaxation 0.5`."""
    solver = dict(tables["solver"])
    name = solver.pop("name", "auto")
    model = {} if name == "auto" else dict(tables["model"])
    words = [name, *([f"{model.pop('name')} model"] if "name" in model else [])]
    words += [f"{key} {format_value(value)}" for key, value in (solver | model).items()]
    return ", ".join(words).replace("_", " ")


def differences(first: "ListedRun", second: "ListedRun") -> tuple[str, str]:
    """Name two runs by what differs between them, as `relaxation 0.5` and `default`."""
    one, other = ([*run.label.split(", "), f"frame {run.frame}"] for run in (first, second))
    only_one, only_other = (
        [word for word in own if word not in not_own]
        for own, not_own in ((one, other), (other, one))
    )
    rest = "default" if only_one or only_other else "same settings"
    return ", ".join(only_one) or rest, ", ".join(only_other) or rest


@dataclass(eq=False)
class ListedRun:
    """A result from a file has no `experiment`, and cannot be continued."""

    label: str
    frame: int
    experiment: Experiment | None = None
    tables: Tables | None = None
    is_preview: bool = False
    state: str = "running"
    result: SolvedFrame | None = None
    """The final result, or the latest snapshot."""
    truth: Doubles | None = None
    history: dict[str, list[float]] = field(default_factory=dict)
    reconstruction: Reconstruction | SlabPreview | None = None
    """The solver's state, which only the latest run keeps."""
    error: TomoguiError | None = None
    is_exported: bool = False
    compiling: list[float] = field(default_factory=list)
    """The seconds for which kernels compiled during each iteration, which its time leaves out."""
    _solver_seconds: list[float] = field(default_factory=list)

    @property
    def findings(self) -> Sequence[Finding]:
        """Why it failed, or else what is doubtful in its result."""
        return [self.error.finding] if self.error else self.result.findings if self.result else ()

    def job(self, iterations: int | None = None) -> Job[SolvedFrame]:
        """Start the run, or continue it for more iterations."""
        if self.reconstruction is None:
            assert self.experiment
            yield Step("Checking the experiment")
            self.truth = self.experiment.read_truth(self.frame)
            if self.is_preview:
                self.reconstruction = SlabPreview(self.experiment, self.frame)
            else:
                check_experiment(self.experiment)
                self.reconstruction = Reconstruction(self.experiment, self.frame)
        return (yield from self.reconstruction.run(iterations))

    def record(self, metrics: Mapping[str, float], seconds_compiling: float) -> None:
        """Add an iteration to the history."""
        self.compiling.append(seconds_compiling)
        self._solver_seconds.append(metrics.get("seconds", 0.0))
        rows = len(self.history.get("iteration", ()))
        for name in {*self.history, *metrics}:
            column = self.history.setdefault(name, [float("nan")] * rows)
            column.append(float(metrics.get(name, "nan")))
        before = self.history["seconds"][-2] if rows else 0.0
        own = self._solver_seconds[-1] - (self._solver_seconds[-2] if rows else 0.0)
        self.history["seconds"][-1] = before + max(own - seconds_compiling, 0)

    def conclude(self, result: SolvedFrame) -> None:
        """Take the final result, and its own history."""
        self.result, self.state = result, result.stopped or "finished"
        self.history = {name: column.tolist() for name, column in result.history.items()}
        if seconds := self.history.get("seconds"):
            compiling = np.pad(self.compiling, (0, len(seconds)))[: len(seconds)]
            own = np.maximum(np.diff(seconds, prepend=0) - compiling, 0)
            self.history["seconds"] = np.cumsum(own).tolist() if compiling.any() else seconds

    def figures(self) -> dict[str, float]:
        """Return the latest row of the history, the number of particles and the scores."""
        figures = {name: column[-1] for name, column in self.history.items() if column}
        if self.result:
            if self.result.ghost_share is not None:
                figures["ghost_share"] = self.result.ghost_share
            if self.result.missed_share is not None:
                figures["missed_share"] = self.result.missed_share
            figures |= {"particles": len(self.result.particles), **self.result.scores}
        return figures
