"""Learning the optics of a recording from a few of its frames.

Each frame is solved while the optics are learnt, and hands them on to the next. One frame is
enough if it has many particles and its spots settle.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.grid import Grid
from tomogui.core.jit import in_threads
from tomogui.core.jobs import Job, Step
from tomogui.image_model import fields
from tomogui.image_model.autocorrelation import guess_spot
from tomogui.image_model.model import Optics
from tomogui.image_model.spot_learning import SpotEvidence, SpotLearner
from tomogui.image_model.working_grid import working_grid
from tomogui.images.view import View
from tomogui.particles import learning
from tomogui.particles.imaging import Imaging
from tomogui.particles.peaks import typical_value
from tomogui.particles.schedule import Schedule
from tomogui.particles.tuning import TUNING

STAGE = "Learning the optics"


def start_schedule(
    cameras: Sequence[Camera], views: Sequence[View], box: Grid, optics: Optics | None
) -> Schedule:
    """Return the schedule for a frame, which learns the optics if there are none."""
    if optics:
        return Schedule(views, Imaging.shared(cameras, optics))
    return _learning_schedule(
        cameras, views, _first_guess(cameras, views, box), [None] * len(views)
    )


def learn_optics(
    cameras: Sequence[Camera], frames: Iterable[Sequence[View]], box: Grid
) -> Job[Optics | None]:
    """Learn from as many of the frames as it takes. There are no optics without a frame."""
    optics, samples, shifts = None, 0, []
    evidence: Sequence[SpotEvidence | None] = [None] * len(cameras)
    for views in frames:
        yield Step(STAGE)
        schedule = _learning_schedule(
            cameras, views, optics or _first_guess(cameras, views, box), evidence
        )
        for _ in schedule.search(TUNING.learning_passes):
            yield Step(STAGE)
        if optics and schedule.movement.camera is not None:  # What it teaches holds for it alone.
            continue
        optics, evidence = learnt_optics(schedule), [each.evidence for each in schedule.learners]
        samples += len(learning.sample_indices(schedule.fit))
        shifts.append(optics.disparity[:, : fields.AFFINE_TERMS])
        # A second frame tells whether cameras that are off are so all the time.
        may_shake = len(shifts) == 1 and _disparity_size(optics) > TUNING.shake
        is_done = (
            schedule.spot_change < TUNING.spots_settled or optics.is_crowded or len(shifts) > 1
        )
        if samples >= TUNING.samples / 2 and is_done and not may_shake:
            break
    if optics is None or len(shifts) == 1:
        return optics
    disparity = optics.disparity.copy()
    disparity[:, : fields.AFFINE_TERMS] = np.mean(shifts, axis=0)
    shakes = bool(np.ptp(shifts, axis=0)[:, 0].max() > TUNING.shake)
    if shakes:  # No camera is more to blame than another.
        disparity = learning.without_move(disparity, optics.grid.jacobians(cameras))
    return replace(optics, disparity=disparity, shakes=shakes)


def learnt_optics(schedule: Schedule) -> Optics:
    """Return what a schedule has learnt that holds for other frames too."""
    fit, disparity = schedule.fit, schedule.fit.optics.disparity.copy()
    typical = typical_value(fit.rows.light) or 1.0
    if (
        schedule.ghosts > TUNING.many_ghosts
    ):  # They are faint, and would lower it from frame to frame.
        typical = max(typical, 1.0)
    disparity[:, 0] -= np.transpose([view.shift for view in schedule.views])
    faintest = min(schedule.plan.level / typical, 1.0) if schedule.plan.level < 1 else 1.0
    return replace(
        fit.optics,
        disparity=disparity,
        brightness=fit.optics.brightness * typical,
        faintest=faintest,
        shot_noise=float(np.median(fit.images.measured_noise[:, 1])) * fit.images.unit,
        model_error=float(np.median(fit.images.relative_errors)),
        is_crowded=schedule.is_crowded,
    )


def is_calibrated(optics: Optics) -> bool:
    """Tell whether the calibrations are right, but for any shaking of the cameras."""
    return optics.shakes or _disparity_size(optics) < 1.6 * TUNING.shake


def _disparity_size(optics: Optics) -> float:
    """Return the pixels by which the worst camera is off, as a root mean square over the box."""
    corners = np.indices((3, 3, 3)).reshape(3, -1).T * 0.8 + 0.2
    field = fields.quadratic_terms(corners, (1, 1, 1)) @ optics.disparity
    return float(np.sqrt(np.square(field).sum(axis=0).mean(axis=0).max()))


def _first_guess(cameras: Sequence[Camera], views: Sequence[View], box: Grid) -> Optics:
    guesses = tuple(in_threads(guess_spot, views))
    grid = working_grid(cameras, [guess.widths[0] for guess in guesses], box)
    return Optics.guessed(views, guesses, grid, np.full((2, 3), TUNING.margin))


def _learning_schedule(
    cameras: Sequence[Camera],
    views: Sequence[View],
    optics: Optics,
    evidence: Sequence[SpotEvidence | None],
) -> Schedule:
    learners = list(map(SpotLearner, optics.guesses, optics.spots, evidence))
    return Schedule(views, Imaging(cameras, optics), learners)
