"""The schedule of a frame whose particles are predicted: fit them, and search what they leave."""

from collections.abc import Iterator

import numpy as np

from tomogui.core.jobs import Job, Step
from tomogui.particles.schedule import (
    FAINTEST,
    FEW_NEW,
    LEAST_SPARSITY_WEIGHT,
    MANY_GHOSTS,
    PENALTY,
    POLISH_PENALTY,
    POLISH_SHARPNESS,
    POLISH_WEIGHT,
    SEED_LEVELS,
    SHARPNESS,
    Schedule,
    rising_momentum,
)
from tomogui.particles.seeds import find_seeds

_CORRECTING_STEPS, _SEED_STEPS, _JOINT_STEPS, _LAST_STEPS = 3, 5, 2, 2
_SHORT_PASS, _MOST_PASSES = 0.75, 4
_USUAL_PURITY, _EFFORT_POWER, _MOST_EFFORT = 0.7, 1.3, 4
_NO_GHOSTS, _FEW_IN_A_CROWD = 0.004, 0.08


class FollowingSchedule(Schedule):
    """A schedule that can go on from that of another frame."""

    _is_clean = False
    """Whether the last frame had next to no ghosts."""

    def take_over(self, other: "FollowingSchedule") -> None:
        """Start from what another frame of the same cameras has taught."""
        self.limits = min(other.limits, self.fit.optics.faintest)
        self.fit.lit_part = other.fit.lit_part
        self._is_calm, self._is_clean = other._is_calm, other._is_clean
        self.is_crowded = other.is_crowded and self.limits == 1
        # What a crowd leaves unexplained says nothing of the noise.
        if not self.is_crowded:
            self.fit.images.take_over(other.fit.images)

    def follow(self, purity: float) -> Iterator[Step]:
        """Fit the particles that were predicted, and then search what they leave unexplained.

        The less of the light under a typical spot is its own (`purity`), the more steps that takes.
        """
        effort = float(np.clip((_USUAL_PURITY / purity) ** _EFFORT_POWER, 1, _MOST_EFFORT))
        fit, self.passes, rng = self.fit, 2, np.random.default_rng(0)
        self._free_uneven_gains()
        for index in range(steps := round(_CORRECTING_STEPS * effort)):
            if index == steps - 1 or (index == 1 and fit.optics.shakes):
                self._adapt()
            self._refine(index + 1, SHARPNESS)
            yield Step("Correcting")
        if self._is_calm and self._is_clean and effort < 1.2 and not self.learners:
            self._is_calm = (yield from self._add_few()) <= FEW_NEW
        else:
            self._is_calm = False
        while not self._is_calm and self.passes < _MOST_PASSES:
            self._stretch = _SHORT_PASS * effort
            self._is_calm = (yield from self._later_pass(rng)) <= FEW_NEW
        self._is_clean = fit.decoy_share() < _NO_GHOSTS
        if fit.decoy_share() < (_FEW_IN_A_CROWD if self.is_crowded else MANY_GHOSTS):
            self._lower_limits()
        for index in range(round(_LAST_STEPS * effort)):
            self._refine(index + 1, POLISH_SHARPNESS * (effort > 1))
            yield Step("Polishing")

    def _needs_relief(self) -> bool:
        # Tracks weed out ghosts better than λ can.
        return self.is_crowded if len(self.fit.priors) else super()._needs_relief()

    def _refine(self, index: int, sharpness: float) -> None:
        weight = self.sparsity_weight(POLISH_PENALTY)
        self.fit.step(rising_momentum(index), weight, POLISH_WEIGHT, sharpness=sharpness)

    def _add_few(self) -> Job[float]:
        """Let seeds compete while all else stands still. Return the share of new particles."""
        fit, self.passes = self.fit, self.passes + 1
        fit.learn_background()
        seeds = yield from find_seeds(fit, self.limits * SEED_LEVELS[-1], lenient=True)
        weights = self.sparsity_weight(PENALTY), LEAST_SPARSITY_WEIGHT
        with fit.held_still():
            fit.add(seeds.positions, seeds.heights / 2, seeds.is_decoy)
            for index in range(_SEED_STEPS if len(fit) else 0):
                ramp = min(index / (_SEED_STEPS - 2), 1)
                fit.step(rising_momentum(index), weights[0] * ramp, weights[1] * ramp)
                fit.select(fit.intensities > self.limits * FAINTEST * ramp)
                if index == _SEED_STEPS - 2:
                    fit.merge_twins(fit.optics.twin_radius)
            added = len(fit)
        yield Step("Searching")
        for index in range(_JOINT_STEPS):
            fit.step(rising_momentum(index + 1), *weights, index == _JOINT_STEPS - 1, SHARPNESS)
        fit.select(fit.intensities > self.limits * FAINTEST)
        fit.merge_twins(fit.optics.twin_radius)
        return added / max(len(fit), 1)
