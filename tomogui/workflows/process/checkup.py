"""A look at a recording before a long run."""

from tomogui.cameras.disagreement import disagreement
from tomogui.core.findings import Finding
from tomogui.core.jobs import Job, Step
from tomogui.experiment.loading import Experiment
from tomogui.experiment.views import load_views
from tomogui.workflows.reconstruction.diagnosis import diagnose


def checking_up(experiment: Experiment) -> Job[tuple[list[Finding], float | None]]:
    """Return what a quick diagnosis finds, and the cameras' disparity in pixels if it shows."""
    findings = yield from diagnose(experiment, thorough=False)
    if any(each.severity == "error" for each in findings):
        return findings, None
    yield Step("Comparing the cameras")
    views = load_views(experiment, experiment.frame_count // 2)
    if not all(view.brightness for view in views):
        return findings, None
    return findings, disagreement(experiment.cameras, views, experiment.grid)
