"""A stored frame drawn into its images again, to see what it leaves unexplained."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tomogui.core.jobs import finish
from tomogui.core.result import Result
from tomogui.experiment.loading import Experiment
from tomogui.experiment.views import load_views
from tomogui.particles.recording import start_schedule
from tomogui.workflows.reconstruction.learning import learning, planned_recording
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame


def reproject(experiment: Experiment, result: Result, folder: Path | None = None) -> SolvedFrame:
    """Return a frame of `folder` with `recorded`, `reprojected` and `optics`.

    A file holds neither a particle's light in each camera nor the particles outside the box. So
    the first is fitted again, with the particles held in place, and the second stay unexplained.
    """
    learnt = finish(learning(experiment, planned_recording(experiment, folder)))
    views = load_views(experiment, result.frame, learnt.sample)
    lit = [camera for camera, view in enumerate(views) if view.brightness]
    drawn, optics = [np.zeros_like(view.light) for view in views], learnt.optics_of(lit)
    if len(lit) > 1 and len(result.particles):
        rig = [experiment.cameras[camera] for camera in lit]
        schedule = start_schedule(rig, [views[camera] for camera in lit], experiment.grid, optics)
        fit, shifts = schedule.fit, np.array(result.measured.get("fitted_shift", ()))
        if optics and shifts.shape == (len(lit), 2):
            # The search for shifts alone is too coarse to subtract a spot.
            disparity = optics.disparity.copy()
            disparity[:, 0] = shifts.T
            fit.optics = replace(optics, disparity=disparity)
        else:
            schedule.align()
        schedule.redraw(result.particles)
        for place, camera in enumerate(lit):
            drawn[camera] = fit.images.sensor(fit.images.model, place) * np.float32(fit.images.unit)
    recorded = tuple(view.light for view in views)
    return SolvedFrame.of(result, recorded=recorded, reprojected=tuple(drawn), optics=optics)
