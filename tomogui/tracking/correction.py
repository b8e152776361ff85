"""Measuring one frame's particles: from nothing, or by correcting a prediction on the images."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jobs import Job
from tomogui.core.robust import percentile
from tomogui.image_model.model import Optics
from tomogui.image_model.spot_learning import SpotLearner
from tomogui.images.view import View
from tomogui.particles.following import CameraState, FollowingSchedule
from tomogui.particles.imaging import Imaging
from tomogui.particles.measured import ExpectedParticles, MeasuredParticles
from tomogui.particles.peaks import typical_value
from tomogui.particles.quality import measured_particles, shades, weigh_evidence
from tomogui.particles.recording import learnt_optics
from tomogui.particles.tuning import TUNING as SEARCH
from tomogui.particles.verdict import unexplained_share
from tomogui.tracking.lit_bodies import shows_body
from tomogui.tracking.streaks import Streaks
from tomogui.tracking.tuning import TUNING


class FrameQuality(NamedTuple):
    """What a frame's fit tells besides its particles."""

    unexplained: float
    """The share of the light on the box's lines of sight that no particle explains."""
    shifts: Doubles
    """`[camera, column or row]`: how the images were shifted to agree; NaN for a blank one."""
    was_predicted: bool
    has_body: bool = False
    cameras: CameraState | None = None
    """Known if no camera was blank."""
    shades: Floats = np.zeros((0, 4), np.float32)


class Corrector:
    """Measures frame after frame, and hands on what each has taught of the noise and the light."""

    def __init__(self, cameras: Sequence[Camera], optics: Optics) -> None:
        self._cameras, self._optics = cameras, optics
        # Tracks solve frames that were too dense to teach the optics alone.
        self._frames_to_learn = TUNING.mature * optics.is_crowded
        self._purity = 1.0
        self._last: tuple[list[int], FollowingSchedule] | None = None
        self._states: dict[int, CameraState] = {}
        self.corners = np.array([(0, 0, 0), optics.grid.size]) - 0.5
        self.streaks = Streaks(len(cameras))
        self.decoy_share = 1.0
        """The share of the volume in which decoys are sought."""

    @property
    def is_crowded(self) -> bool:
        """Whether the last frame was."""
        return bool(self._last and self._last[1].is_crowded)

    @property
    def has_lags(self) -> bool:
        """Whether some camera was late in any frame."""
        return any(state.lags for state in self._states.values())

    def measure(
        self, frame: int, views: dict[int, View], expected: ExpectedParticles | None = None
    ) -> Job[tuple[MeasuredParticles, Array, FrameQuality]]:
        """Return the particles in the views of some cameras, and each one's row of `expected`."""
        cameras, is_whole = list(views), len(views) == len(self._cameras)
        optics = self._optics if is_whole else self._optics.of_cameras(cameras)
        is_clear = self._last and self._last[1].ghosts < SEARCH.many_ghosts
        is_learning = expected and is_whole and self._frames_to_learn and is_clear
        learners = list(map(SpotLearner, optics.guesses, optics.spots)) if is_learning else []
        imaging = Imaging.shared([self._cameras[camera] for camera in cameras], optics)
        schedule = FollowingSchedule(list(views.values()), imaging, learners)
        if self._last:  # Decoys of all frames are counted together.
            period = self._last[1].fit.decoys.period
            schedule.fit.decoys = replace(schedule.fit.decoys, period=period, is_settled=True)
        if self._states and is_whole and expected:
            schedule.camera_state = self._states[min(self._states, key=lambda n: abs(n - frame))]
        if not expected:
            yield from schedule.search(TUNING.passes_alone, is_rough=True)
        else:
            if self._last and self._last[0] == cameras:
                schedule.take_over(self._last[1])
            # In a crowd the images say less, and the tracks must hold together.
            variances = expected.variances * (1 if self.is_crowded else TUNING.prior_widening)
            start = replace(expected, variances=variances, log_gains=expected.log_gains[:, cameras])
            streaks = self.streaks.shapes(imaging, expected) if is_whole else None
            if not (yield from schedule.follow(start, streaks, self._purity)):
                return (yield from self.measure(frame, views))
        fit = schedule.fit
        # The misfit of missing particles looks like blur.
        most_ghosts = SEARCH.many_ghosts / (1 if self._purity > SEARCH.crowded_purity else 2)
        if expected and is_whole and schedule.ghosts < most_ghosts:
            self.streaks.learn(fit, expected)
        if is_whole and expected:
            if fit.lags and not self.has_lags:  # The spots were learnt from blurred ones.
                self._frames_to_learn = TUNING.mature
            self._states[frame] = schedule.camera_state
        if is_learning:
            self._optics = replace(learnt_optics(schedule), brightness=optics.brightness)
            if self.has_lags:  # Other frames may have none.
                self._optics = replace(self._optics, disparity=optics.disparity)
            self._frames_to_learn -= schedule.ghosts < 2 * TUNING.settled
        self._last, self.decoy_share = (cameras, schedule), fit.decoys.share

        evidence = weigh_evidence(fit)
        self._purity = (
            float(percentile(evidence.purity[evidence.seen], 50)) if evidence.seen.any() else 1
        )
        found = measured_particles(fit, evidence)
        log_gains = np.zeros((len(found), len(self._cameras)), np.float32)
        shifts = np.full((len(self._cameras), 2), np.nan)
        log_gains[:, cameras] = found.log_gains
        shifts[cameras] = (fit.optics.disparity - optics.disparity)[:, 0].T
        shifts[cameras] -= [view.shift for view in views.values()]
        state = schedule.camera_state if is_whole else None
        if fit.lags or schedule.movement.camera is not None:  # That is no shaking.
            shifts[:] = np.nan
        # The ghosts on a body are a crowd of their own, so each spot counts by its purity.
        is_sparse = typical_value(evidence.purity[evidence.seen]) > SEARCH.usual_purity
        has_body = is_sparse and shows_body(views.values())
        quality = FrameQuality(
            unexplained_share(fit), shifts, bool(expected), has_body, state, shades(fit, evidence)
        )
        return replace(found, log_gains=log_gains), fit.rows.labels, quality

    def free_images(self) -> None:
        """Drop the last frame's fit, once no frame follows."""
        self._last = None
