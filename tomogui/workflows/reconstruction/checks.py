"""What is checked before a reconstruction starts, and what is remarked on afterwards."""

from collections.abc import Sequence

import numpy as np

from tomogui.cameras.geometry import sees
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.jobs import finish
from tomogui.core.limits import require_memory
from tomogui.experiment import findings
from tomogui.experiment.loading import Experiment
from tomogui.frame_solvers import choice
from tomogui.images.view import View
from tomogui.projection.pruning import fewest_views

DISAGREEMENT = FindingKind(
    "disagreement",
    "The cameras disagree by {pixels:.1f} px, and particles may be lost above {tolerable} px. "
    "{first}Correct them with `tomogui refine-calibration`, or let Process do so.",
)
BLANK_IMAGE = FindingKind(
    "blank_image",
    "The image of camera {cameras} is blank: no particle stands out of the noise, so {outcome}. "
    "Check the files, the crop and the mask.",
)

_PROCESS_BYTES = 2e8
_PROBES = 24  # along each axis of the box


def estimate_memory(experiment: Experiment) -> float:
    """Return the bytes that reconstructing one frame is expected to need."""
    settings = experiment.settings
    problem = (experiment.sizes, experiment.grid, settings.solver, settings.model)
    return _PROCESS_BYTES + choice.estimate_memory(*problem)


def check_experiment(experiment: Experiment, processes: int = 1) -> None:
    """Refuse a box that the cameras do not see, or frames that `processes` cannot fit at once."""
    if in_metres := findings.box_in_other_units(experiment):
        raise TomoguiError(in_metres.taken_from("volume"), "volume")
    grid = experiment.grid
    axes = np.linspace(grid.low, grid.high, _PROBES).T
    probes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    seen = [sees(camera, probes) for camera in experiment.cameras]
    needed = fewest_views(len(seen))
    if np.sum(seen, axis=0).max() < needed:
        blind = [str(number) for number, own in enumerate(seen, 1) if not own.any()]
        cause = f"next to none of the box is seen by {needed} cameras at once"
        if len(blind) == len(seen):
            cause = "no camera sees the box"
        elif blind:
            cause += f" (none of it by camera {', '.join(blind)})"
        remedy = "Check that it is in millimetres, in the calibration's coordinates."
        if in_metres := findings.calibration_in_metres(experiment):
            remedy = in_metres.message
        raise TomoguiError(f"volume: {cause}. {remedy}", "volume")
    remedy = "Use fewer workers, or crop" if processes > 1 else "Crop"
    remedy += " the images, shrink the box or raise the voxel."
    require_memory(processes * estimate_memory(experiment), "The reconstruction", remedy)


def is_blank(views: Sequence[View]) -> bool:
    """Tell whether too few cameras show particles for any to be found."""
    return sum(view.brightness > 0 for view in views) < fewest_views(len(views))


def remarks_on(
    experiment: Experiment, views: Sequence[View], frame: int
) -> tuple[list[Finding], float | None]:
    """Return findings about a frame's images, and the cameras' disagreement where it shows.

    Cameras that agree cost one quick test. Otherwise the recording is diagnosed, once.
    """
    from tomogui.cameras.disagreement import TOLERABLE, disagreement
    from tomogui.experiment.image_findings import image_findings

    blank = [camera for camera, view in enumerate(views) if not view.brightness]
    pixels = None if blank else disagreement(experiment.cameras, views, experiment.grid)
    is_off = pixels is not None and pixels > TOLERABLE
    own = [findings.repeat_finding(experiment, frame)]
    if blank or pixels is None or is_off:
        own.append(_cause_of_doubt(experiment, views, frame, is_off))
    if not experiment.diagnosis:
        own += [*findings.recording_findings(experiment), *image_findings(experiment, views, frame)]
        own.append(findings.calibration_in_metres(experiment))
    remarks = [*(experiment.diagnosis[-1].findings if experiment.diagnosis else ())]
    remarks += filter(None, own)
    if blank:
        outcome = "the result is empty" if is_blank(views) else "it is left out"
        remarks.append(BLANK_IMAGE(frames=[frame], cameras=blank, outcome=outcome))
    elif is_off:
        # Self-calibration would only hide a late or swapped camera.
        first = "Mend the other faults first. " * bool(remarks)
        remarks.append(DISAGREEMENT(pixels=pixels, tolerable=TOLERABLE, first=first))
    return list(dict.fromkeys(remarks)), pixels


def _cause_of_doubt(
    experiment: Experiment, views: Sequence[View], frame: int, is_off: bool
) -> Finding | None:
    """Have the recording diagnosed if need be, and return a fault that this frame alone has."""
    from tomogui.workflows.reconstruction import diagnosis

    if not experiment.diagnosis:
        if not is_off and diagnosis.agree_closely(experiment, views):
            return None
        finish(diagnosis.diagnose(experiment, thorough=False))
    if not experiment.diagnosis[-1].cameras_agree or not all(view.brightness for view in views):
        return None
    if not is_off and diagnosis.agree_closely(experiment, views):
        return None
    return finish(diagnosis.diagnose_frame(experiment, frame))
