"""Measuring one frame's particles: from nothing, or by correcting a prediction on the images.

Predicted particles are fitted as in `auto`, with priors on their places and on their light in each
camera, and only the residual is searched for new ones. This is Shake-The-Box (Schanz, Gesemann and
Schröder, Exp. Fluids 57 (2016) 70).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Doubles, Floats
from tomogui.core.jobs import Job, Step
from tomogui.image_model.model import Optics
from tomogui.image_model.spot_learning import SpotLearner
from tomogui.images.view import View
from tomogui.particles import motion
from tomogui.particles.fit import Imaging, ParticleFit
from tomogui.particles.following import FollowingSchedule
from tomogui.particles.quality import weigh_evidence
from tomogui.particles.recording import learnt_optics
from tomogui.particles.residuals import ResidualImages
from tomogui.particles.shifts import commonest_offset
from tomogui.tracking.detections import Detections
from tomogui.tracking.prediction import MATURE, Prediction
from tomogui.tracking.streaks import Streaks

_PASSES_ALONE = 14
_MANY_GHOSTS = 0.25
_LESSONS, _FEW_GHOSTS = (
    3,
    0.05,
)  # frames with so few ghosts, from which rough optics are learnt anew
_PRIOR_WIDENING = 4.0  # on a prediction's variance, since the smoothing uses the track again
_CROWDED_WIDENING = 1.0  # In a crowd the images say less, and the tracks must hold together.
_MATURE_SPARSITY = 0.4  # A particle that was foreseen needs less evidence.
_LEAST_TWINKLE, _TWINKLE_SHARE = 0.03, 0.4  # of the log gains: absolute, and of their spread
_LEAST_SHAKE, _SHAKE_REACH = 0.4, 8  # pixels


class FrameMeter:
    """Measures frame after frame, and hands on what each has taught of the noise and the light."""

    def __init__(self, cameras: Sequence[Camera], optics: Optics) -> None:
        self._cameras, self._optics = cameras, optics
        self._lessons_left = _LESSONS * optics.is_crowded
        self._purity = 1.0
        self.stretch = np.array(optics.grid.stretch)
        self.streaks = Streaks(len(cameras))
        self.decoy_share = 1.0
        """The share of the volume in which decoys are sought."""
        self._last: tuple[tuple[int, ...], FollowingSchedule] | None = None

    @property
    def shakes(self) -> bool:
        """Whether the images shift from frame to frame."""
        return self._optics.shakes

    @property
    def is_crowded(self) -> bool:
        """Whether the last frame had more candidates than could be told apart, or many ghosts."""
        if not self._last:
            return False
        return self._last[1].is_crowded or self._last[1].fit.decoy_share() > _MANY_GHOSTS

    def measure(self, views: dict[int, View], prediction: Prediction | None) -> Job[Detections]:
        """Return the particles in the views of some cameras, as yet without tracks."""
        cameras, own = tuple(views), list(views.values())
        is_whole = len(cameras) == len(self._cameras)
        optics = self._optics if is_whole else self._optics.of_cameras(cameras)
        # Tracks solve frames that were too dense to teach the optics alone.
        is_learning = (
            bool(prediction) and is_whole and self._lessons_left > 0 and not self.is_crowded
        )
        learners = list(map(SpotLearner, optics.guesses, optics.spots)) if is_learning else []
        schedule = FollowingSchedule(
            own, Imaging.shared([self._cameras[c] for c in cameras], optics), learners
        )
        fit, steps = schedule.fit, schedule.search(_PASSES_ALONE, polish=False)
        if self._last:
            fit.decoys = replace(
                fit.decoys, period=self._last[1].fit.decoys.period, is_settled=True
            )
        if prediction:
            if self._last and self._last[0] == cameras:
                schedule.take_over(self._last[1])
            steps = self._following(schedule, prediction, list(cameras))
        for step in steps:
            yield Step(step.stage)
        if prediction and is_whole and not schedule.is_crowded:  # A crowd's misfit looks like blur.
            self.streaks.learn(fit, prediction, self.stretch)
        if is_whole and not (prediction or self.shakes):
            # The frame that taught the optics may have been a still one.
            shifts = fit.optics.disparity[:, 0] - optics.disparity[:, 0]
            if np.abs(shifts).max() > _LEAST_SHAKE:
                self._optics = replace(optics, shakes=True)
        if is_learning:
            self._optics = replace(learnt_optics(schedule), brightness=optics.brightness)
            self._lessons_left -= fit.decoy_share() < _FEW_GHOSTS
        self._last, self.decoy_share = (cameras, schedule), fit.decoys.share
        return self._detections(fit, list(cameras))

    def free_images(self) -> None:
        """Drop the last frame's fit, once no frame follows."""
        self._last = None

    def _following(
        self, schedule: FollowingSchedule, prediction: Prediction, cameras: list[int]
    ) -> Iterator[Step]:
        fit, expected = schedule.fit, prediction.particles
        rows = np.zeros((len(expected), fit.particles.shape[1]), np.float32)
        rows[:, :3] = expected.positions / self.stretch - 0.5
        rows[:, motion.INTENSITY] = expected.light / fit.images.unit
        rows[:, motion.SIZE], rows[:, motion.DECOY] = expected.sizes, expected.is_decoy
        rows[:, motion.LOG_GAIN :] = expected.log_gains[:, cameras]
        schedule.shift(np.array([view.shift for view in schedule.views]))
        if fit.optics.shakes:
            rows[:, :3] += _follow_shaking(schedule, rows[~expected.is_decoy, :3])

        priors = np.zeros((len(rows), fit.priors.shape[1]), np.float32)
        variances = (expected.variances / self.stretch**2).mean(axis=1)
        priors[:, :3] = rows[:, :3]
        widening = _CROWDED_WIDENING if self.is_crowded else _PRIOR_WIDENING
        priors[:, motion.PLACE_PRECISION] = 1 / (widening * variances + 0.01)
        twinkle = max(_TWINKLE_SHARE * fit.optics.gain_spread, _LEAST_TWINKLE)
        priors[:, motion.GAIN_VARIANCE] = twinkle**2 * (1 + 2 / prediction.lengths)
        priors[:, motion.SPARSITY_FACTOR] = np.where(
            prediction.lengths >= MATURE, _MATURE_SPARSITY, 1
        )
        by_camera = priors[:, motion.EXPECTED :].reshape(len(rows), len(cameras), -1)
        by_camera[..., 0] = rows[:, motion.LOG_GAIN :]
        if self.streaks.exposure and len(cameras) == len(self._cameras):
            motions = rows[:, :3], prediction.velocities / self.stretch
            by_camera[..., 1:], fit.streak_offsets = self.streaks.shapes(fit, *motions)
        priors[:, motion.EXPECTED :] = by_camera.reshape(len(rows), -1)
        lattice = fit.imaging.lattice
        inside = np.flatnonzero(
            ((rows[:, :3] > lattice.start - 2) & (rows[:, :3] < lattice.stop + 1)).all(axis=1)
        )
        fit.add_rows(rows[inside], priors[inside], inside)
        return schedule.follow(self._purity)

    def _detections(self, fit: ParticleFit, cameras: list[int]) -> Detections:
        evidence = weigh_evidence(fit)
        self._purity = (
            float(np.median(evidence.purity[evidence.seen])) if evidence.seen.any() else 1.0
        )
        log_gains = np.zeros((len(fit), len(self._cameras)), np.float32)
        log_gains[:, cameras] = fit.particles[:, motion.LOG_GAIN :]
        return Detections(
            fit.labels,
            ((fit.positions + 0.5) * self.stretch).astype(np.float32),
            (evidence.variances * self.stretch**2).astype(np.float32),
            fit.intensities * np.float32(fit.images.unit),
            log_gains,
            fit.particles[:, motion.SIZE].copy(),
            np.sqrt((np.square(evidence.significance) * evidence.purity).sum(axis=0)),
            fit.is_decoy,
        )


def _follow_shaking(schedule: FollowingSchedule, positions: Floats) -> Doubles:
    """Shift the images onto the predicted particles. Return what is left to a move of them all."""
    fit = schedule.fit
    images: ResidualImages = fit.images
    pixels = fit.imaging.lattice.project(positions[:: len(positions) // 2000 + 1])
    offsets = np.zeros((pixels.shape[1], 2))
    for camera, height in enumerate(images.heights):
        found = commonest_offset(
            images.light[camera] / np.float32(height), pixels[:, camera], _SHAKE_REACH
        )
        offsets[camera] = 0 if found is None else found
    # Giving the images that part too would lock in whatever error the first velocities had.
    move = np.linalg.lstsq(fit.imaging.jacobians.reshape(-1, 3), offsets.ravel())[0]
    schedule.shift(offsets - fit.imaging.jacobians @ move)
    return np.asarray(move)
