"""The steps of a run, and what each says of its outcome."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeVar

from tomogui.batch.series import Outcome
from tomogui.core.findings import Finding, HasFindings, gravest_first
from tomogui.core.jobs import Job, Step, relayed
from tomogui.experiment.loading import Experiment

T = TypeVar("T")

STAGES = {
    "check": "Check the recording",
    "calibration": "Volume self-calibration",
    "light": "Find the light",
    "particles": "Particles and tracks",
    "flow": "Velocity fields",
    "report": "Report",
}


@dataclass(frozen=True)
class StageVerdict(HasFindings):
    """The outcome of one of `STAGES`, in a sentence or two."""

    stage: str
    level: Literal["good", "warning", "skipped"]
    text: str
    findings: tuple[Finding, ...] = ()
    """What deserves a look, each said once however many frames it concerns."""

    @staticmethod
    def of(stage: str, text: str, findings: Iterable[Finding]) -> "StageVerdict":
        """Return the verdict on a step that ran. It is good unless a finding casts a doubt."""
        found = tuple(gravest_first(findings))
        is_good = all(each.severity == "note" for each in found)
        return StageVerdict(stage, "good" if is_good else "warning", text, found)


@dataclass(frozen=True)
class ProcessStep(Step):
    """A step of one of `STAGES`, which may bring news."""

    key: str = ""
    verdict: StageVerdict | None = None
    finding: Finding | None = None
    """What cannot wait for the verdict."""
    experiment: Experiment | None = None
    """The self-calibrated experiment with its fitted box, once it is there."""
    outcome: Outcome | None = None
    """What became of a frame or a field."""
    recording: str = ""
    """Its name, in a campaign."""

    @property
    def is_news(self) -> bool:
        """Whether the run's verdicts or records have just changed on disk."""
        return "stage" in self.metrics or "recording" in self.metrics


@dataclass(frozen=True)
class Processed:
    """What a run has left in its `folder`."""

    folder: Path
    experiment: Experiment
    verdicts: tuple[StageVerdict, ...]
    report: Path
    picture: Path


def within(key: str, job: Job[T]) -> Job[T]:
    """Pass a job's steps on as those of a stage."""
    return relayed(job, lambda step: ProcessStep(step.stage, step.done, step.total, key=key))


def news(key: str, **parts: object) -> ProcessStep:
    """Return a step that is never thinned out on its way to a window, since it has metrics."""
    step = ProcessStep(STAGES[key], metrics={"stage": list(STAGES).index(key)}, key=key)
    return replace(step, **parts)  # type: ignore[arg-type]
