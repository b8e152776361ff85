"""The schedule of a frame whose particles are predicted: fit them, and search what they leave.

This is Shake-The-Box (Schanz, Gesemann and Schröder, Exp. Fluids 57 (2016) 70).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jobs import Job, Step
from tomogui.core.nearest import nearest
from tomogui.image_model import fields
from tomogui.particles import learning
from tomogui.particles.finding_images import find_images
from tomogui.particles.lags import Lags, improved_lags
from tomogui.particles.measured import ExpectedParticles
from tomogui.particles.motion import VELOCITY
from tomogui.particles.moved_camera import Movement, hold_still
from tomogui.particles.planner import Pass, next_level
from tomogui.particles.rendering import ROW
from tomogui.particles.rows import NO_LABEL, ParticleRows
from tomogui.particles.schedule import Schedule, rising_momentum
from tomogui.particles.tuning import TUNING

_SURE_DELAY = 0.01  # frame intervals. A pass corrects only a part of a delay's error.


class CameraState(NamedTuple):
    """What the cameras did in one frame."""

    movement: Movement
    lags: Lags
    disparity: Doubles
    """Without the shift that the steady light shows."""


class FollowingSchedule(Schedule):
    """A schedule that can go on from that of another frame."""

    _matches: Doubles | None = None
    """The light that each camera shows where particles are expected."""
    _was_moved = False

    @property
    def camera_state(self) -> CameraState:
        """What a neighbouring frame starts from."""
        disparity = self.fit.optics.disparity.copy()
        disparity[:, 0] -= np.transpose([view.shift for view in self.views])
        return CameraState(self.movement, self.fit.lags, disparity)

    @camera_state.setter
    def camera_state(self, state: CameraState) -> None:
        self.fit.lags = state.lags
        self._may_blame &= not state.movement.is_shaking
        self._was_moved = bool(state.lags) or state.movement.camera is not None
        if self._was_moved:  # Shaking is new in every frame.
            self.fit.optics = replace(self.fit.optics, disparity=state.disparity)

    def seeds(self, height: float = 0.0) -> Job[ParticleRows]:
        """Late views need the seeds' velocities, which are those of the nearest tracks."""
        seeds, rows = (yield from super().seeds(height)), self.fit.rows
        if not (self.fit.lags and len(rows.priors) and len(seeds)):
            return seeds
        rows = rows[rows.labels != NO_LABEL]
        if not len(rows):
            return seeds
        around = nearest(rows.positions, seeds.positions, 3)[1]
        return seeds.with_velocities(np.median(rows.priors[around, VELOCITY], axis=1))

    def take_over(self, other: "FollowingSchedule") -> None:
        """Start from what another frame of the same cameras has taught."""
        self.is_crowded, self.ghosts = other.is_crowded, other.ghosts
        level = other.plan.level
        if not (len(other.fit.rows.priors) or self.is_crowded):  # That search was a rough one.
            level = min(level, self.fit.optics.faintest)
        self.plan = Pass(TUNING.steps, level)
        self.fit.decoys = replace(other.fit.decoys, is_settled=True)
        # What a crowd leaves unexplained says nothing of the noise.
        if not self.is_crowded:
            self._matches = other._matches
            self.fit.images.take_over(other.fit.images)

    def follow(
        self, expected: ExpectedParticles, streaks: tuple[Array, Floats] | None, purity: float
    ) -> Job[bool]:
        """Fit the particles that were predicted, and then search what they leave unexplained.

        Return False at once if the images do not show them.

        `streaks` are the spots' blurs, and the fit's `streak_offsets`. The less of the light under
        a typical spot is its own (`purity`), the more steps it takes.
        """
        fit, self.passes = self.fit, 2
        self.shift(np.array([view.shift for view in self.views]))
        if not (images := find_images(fit, expected, self._matches)):
            return False
        offsets, self._matches = images
        has_shaken = self._start_from(expected, offsets, streaks)
        effort = float(np.clip((TUNING.usual_purity / purity) ** 1.3, 1, 4))
        fit.is_free = fit.optics.gain_spread > TUNING.uneven_gains
        for index in range(steps := round(TUNING.steps / 4 * effort) + 2 * has_shaken):
            if index == steps - 1 or (index and has_shaken):
                self.adapt()
            fit.step(rising_momentum(index + 1), self.weights(TUNING.polish), TUNING.sharpness)
            yield Step("Correcting")
        relief = TUNING.crowd_relief if self.is_crowded else 1  # Tracks weed out ghosts better.
        self.plan = Pass(round(0.75 * TUNING.steps * effort), self.plan.level, relief)
        # One pass finds most new particles if tracks explain the rest, and spots lie apart.
        is_easy = fit.rows.is_tracked.any() and purity > TUNING.crowded_purity
        renewed, change, enough = 1.0, 0.0, TUNING.few * (3 if is_easy else 1)
        while (renewed > enough and self.passes < 4) or (change > _SURE_DELAY and self.passes < 7):
            delays = fit.lags.delays
            renewed = yield from self.later_pass()
            if self.ghosts > TUNING.many_ghosts and not self.is_crowded:
                renewed -= self.ghosts  # Each search of clutter finds other ghosts.
            change = np.abs(fit.lags.delays - delays).max()
        level = next_level(self.plan.level, self.ghosts, self.near_limit(), TUNING)
        self.plan = self.plan._replace(level=level)
        for index in range(round(TUNING.steps / 6 * effort)):
            fit.step(rising_momentum(index + 1), self.weights(TUNING.polish))
            yield Step("Polishing")
        return True

    def _start_from(
        self, expected: ExpectedParticles, offsets: Doubles, streaks: tuple[Array, Floats] | None
    ) -> bool:
        """Put the particles in. Return whether the images had to be shifted onto them."""
        fit, jacobians = self.fit, self.fit.imaging.jacobians
        # Giving the images that part too would lock in whatever error the first velocities had.
        move = np.linalg.lstsq(jacobians.reshape(-1, 3), offsets.ravel())[0].astype(np.float32)
        self.shift(offsets - jacobians @ move)
        lead = np.median(expected.starts - expected.positions, axis=0)
        expected = replace(
            expected, starts=expected.starts + move, positions=expected.positions + move + lead
        )
        blurs, fit.streak_offsets = streaks or (np.zeros(3), fit.streak_offsets)
        # A particle's light in one camera varies less between frames than between particles.
        flicker = max(0.4 * fit.optics.gain_spread, TUNING.few)
        rows, lattice = (
            ParticleRows.foreseen(expected, fit.images.unit, flicker, blurs),
            fit.imaging.lattice,
        )
        is_inside = (rows.positions > lattice.start - 2) & (rows.positions < lattice.stop + 1)
        fit.rows = fit.rows.joined(rows[np.flatnonzero(is_inside.all(axis=1))])
        return bool(move.any() or fit.lags)

    def _follow_images(self, samples: learning.SampledParticles) -> None:
        fit, jacobians = self.fit, self.fit.imaging.jacobians
        lags, smooth = fit.lags, 0 * fit.optics.disparity
        if self._matches is not None and len(jacobians) > 2:
            is_tracked = fit.rows.is_tracked[samples.chosen]
            own = np.flatnonzero(is_tracked & (samples.weights > 0).all(axis=0))
            if len(own) >= TUNING.fewest_samples * fields.TERMS:
                own = own[:: len(own) // (TUNING.samples // 3) + 1]
                chosen, shifts = samples.chosen[own], np.moveaxis(samples.shifts[..., own], 0, 2)
                motion = fit.image_motion(
                    fit.draw()[0][:, chosen, ROW], fit.rows.priors[chosen, VELOCITY]
                )
                terms = fields.quadratic_terms(samples.rows[own, :3], fit.imaging.scale, True)
                lags, smooth = improved_lags(lags, shifts, *motion, terms, jacobians)
        if not (lags or fit.lags):
            super()._follow_images(samples)
            if self._was_moved and self.movement.camera is None:  # It is back in its place.
                usual = self._usual_disparity.copy()
                usual[:, 0] += np.transpose([view.shift for view in self.views])
                hold_still(fit, usual, list(range(len(jacobians))))
            return
        disparity = learning.with_disparity(fit, samples, fields.TERMS).disparity - smooth
        fit.optics = replace(fit.optics, disparity=learning.without_move(disparity, jacobians))
        fit.lags, fit.rows, self.movement = lags, fit.rows, Movement()
