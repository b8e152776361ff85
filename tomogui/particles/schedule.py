"""The schedule of `auto`: seed particles, let them compete for the light, and seed what is left.

This is iterative particle reconstruction (IPR; Wieneke, Meas. Sci. Technol. 24 (2013) 024008),
with the objective of `motion`. Light is in typical particles, heights in typical spots, and
lengths in working voxels, so no constant here depends on the scale of the images or of the box.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jobs import Job, Step
from tomogui.image_model import fields
from tomogui.image_model.spot_learning import SpotLearner
from tomogui.image_model.table import ENERGY
from tomogui.images.view import View
from tomogui.particles import learning, margins, planner, twins
from tomogui.particles.fit import Imaging, ParticleFit
from tomogui.particles.motion import DOUBT
from tomogui.particles.neighbours import brightest_neighbours
from tomogui.particles.peaks import typical_value
from tomogui.particles.quality import ghost_probabilities, weigh_evidence
from tomogui.particles.seeds import find_seeds
from tomogui.particles.shifts import find_shifts
from tomogui.solvers.stepping import momentum

SEED_LEVELS = (0.45, 0.18, 0.07)  # in the first, second and later passes
_STEPS, _POLISH_STEPS = 12, 8
_MOMENTUM, _MOMENTUM_RISE = 0.9, 3  # Passes are short, so it rises faster than Nesterov's.
SHARPNESS, POLISH_SHARPNESS = 2.6, 0.5
PENALTY, POLISH_PENALTY = 0.015, 0.003  # λ over the photons of a typical particle
LEAST_SPARSITY_WEIGHT = 6.0
"""The least λ. A lone particle survives if it stands 2√λ standard deviations out of the noise."""
POLISH_WEIGHT, _LOWEST_WEIGHT = 1.5, 9.0
_FREE_STEPS, _PENALTY_RAMP = 2, 6
FAINTEST, _FAINTEST_RAMP = 0.1, 9
_SPLIT_SIGNIFICANCE = 3.0  # standard deviations

# Shares of the particles that a pass has renewed.
_NEARLY_SETTLED, FEW_NEW = 0.04, 0.1
_MOST_PASSES = 40
_CROWD_RELIEF = 0.35
_ROUGH_PASSES, _ROUGH_GHOSTS = 3, 0.08  # From then on, tracks can start with so many ghosts.

# Early on, ghosts fill every margin, so only one as bright as the box is believed.
_PROBE_STEP, _BRIGHT_MARGIN, _DIM_MARGIN = 9, 0.6, 0.08
_NEAR_THE_LIMIT = 0.03  # share of the particles
_FEW_GHOSTS, MANY_GHOSTS = 0.03, 0.15
_LEAST_LIMITS = 0.02
_STRONG_GAIN_SPREAD = 0.11
_SPOTS_SETTLED, _SPOTS_KNOWN = 0.05, 0.035  # the relative change in one update


class Schedule:
    """Drives a `ParticleFit`. Every generator here gives a step with metrics for each iteration.

    With `learners` it learns all of the optics. Without, it only follows what differs from frame
    to frame: the noise, each camera's gain, and the shift and turn of its image.
    """

    def __init__(
        self, views: Sequence[View], imaging: Imaging, learners: Sequence[SpotLearner] = ()
    ) -> None:
        self.views, self.learners = views, learners
        self.fit = ParticleFit(views, imaging)
        self.passes = 0
        self.is_crowded = False
        """Whether the last pass still had more seeds than particles."""
        self.limits = 1.0
        """The factor on λ, and on the faintest seed and particle."""
        self._stretch = 1.0
        """The factor on the length of a pass."""
        self._is_purging, self._setbacks = False, 0
        self._spot_change, self._are_spots_known = 0.0, False
        self._is_calm = False
        """Whether the last pass found few new particles."""

    @property
    def are_spots_settled(self) -> bool:
        """Whether the last update hardly changed the spots."""
        return self._spot_change < _SPOTS_SETTLED

    def search(self, most_passes: int = _MOST_PASSES, polish: bool = True) -> Iterator[Step]:
        """Find the particles from nothing. Without `polish`, only well enough to start tracks."""
        self.align()
        while not (yield from self._first_pass()):
            self.fit = ParticleFit(self.views, self.fit.imaging)
        rng, best = np.random.default_rng(0), self.fit.misfit()
        while len(self.fit) and self.passes < most_passes:
            renewed = yield from self._later_pass(rng)
            gain, best = 1 - self.fit.misfit() / max(best, 1e-9), min(best, self.fit.misfit())
            self._is_calm = renewed <= FEW_NEW and not self.is_crowded
            is_rough = self.passes >= _ROUGH_PASSES and self.fit.decoy_share() < _ROUGH_GHOSTS
            if ((self._is_calm or is_rough) and not polish) or not self._plan_next_pass(
                renewed, gain
            ):
                break
        if polish:
            yield from self._finish()

    def align(self) -> None:
        """Shift the cameras' images until they agree, if they have shaken."""
        fit = self.fit
        self.shift(np.array([view.shift for view in self.views]))
        self.shift(find_shifts(fit, min(view.density for view in self.views)))

    def shift(self, shifts: Doubles) -> None:
        """Add `[camera, column or row]` pixels to where the cameras image the particles."""
        if shifts.any():
            disparity = self.fit.optics.disparity.copy()
            disparity[:, 0] += shifts.T
            self.fit.optics = replace(self.fit.optics, disparity=disparity)

    def refit(self, particles: Doubles) -> Iterator[Step]:
        """Fit (N, 4) particles that another solver found: mm, and counts per view."""
        self.align()
        fit, self.passes = self.fit, 1
        fit.add(fit.optics.grid.to_voxels(particles[:, :3]), particles[:, 3] / fit.images.unit)
        yield from self.compete()
        fit.split_pairs(_SPLIT_SIGNIFICANCE, np.random.default_rng(0))
        yield from self.compete()
        yield from self._finish()

    def polish(self) -> Iterator[Step]:
        """Refine the particles that there are, with little penalty and all their freedom."""
        self.fit.free_size_and_gain()
        for index in range(_POLISH_STEPS):
            if index == 3:
                self._adapt()
            self.fit.step(
                rising_momentum(index),
                self.sparsity_weight(POLISH_PENALTY),
                POLISH_WEIGHT,
                index % 4 == 1,
                POLISH_SHARPNESS,
            )
            yield self._report("Polishing")

    def sparsity_weight(self, penalty: float) -> float:
        """Return λ: that share of a typical particle's photons, within the limits."""
        photons = float((self.fit.optics.gains[0] / self.fit.images.dispersion).sum())
        return (_CROWD_RELIEF if self._needs_relief() else 1) * self.limits * penalty * photons

    def _needs_relief(self) -> bool:
        """Tell whether a crowd is stuck, in which λ costs more true particles than ghosts."""
        return self.is_crowded and self._stretch >= 2 and not self._is_purging

    def compete(self) -> Iterator[Step]:
        """Let the particles compete for the light, for the length of a pass."""
        steps = round(_STEPS * self._stretch)
        for index in range(steps):
            left = steps - 1 - index
            if not left:
                self._narrow_to_the_light()
                self._learn_twins()
            # Early in a pass, ghosts still hold light that the optics should explain.
            if left % 6 == 0 and index >= steps / 2:
                self._adapt()
                is_due = not left or self._spot_change > _SPOTS_SETTLED
                if is_due and self.learners and not self._are_spots_known:
                    self._learn_spots()
            yield self._step(index, left)

    def _first_pass(self) -> Job[bool]:
        """Return False if the light goes on beyond the margins, which have then grown."""
        fit, self.passes = self.fit, 1
        positions, heights, is_decoy = yield from find_seeds(fit, SEED_LEVELS[0])
        light = np.median(fit.images.light.sum(axis=(1, 2)) / fit.optics.gains[0])
        scale = np.clip(light / max(heights.sum(), 1e-9), 0.01, 1)
        fit.add(positions, heights * scale, is_decoy)
        for index in range(_STEPS):
            if index in (_PROBE_STEP - 3, _PROBE_STEP):
                learning.learn_disparity(fit, learning.take_samples(fit), fields.AFFINE_TERMS)
            yield self._step(index, _STEPS - 1 - index)
            if index == _PROBE_STEP and self._grow_margins(_BRIGHT_MARGIN):
                return False
        self._narrow_to_the_light()
        self._learn_twins()
        if self.learners:
            self._learn_spots()
        return True

    def _later_pass(self, rng: np.random.Generator) -> Job[float]:
        """Seed and fit what is unexplained. Return the share of the particles that are new."""
        fit = self.fit
        before = fit.separate_positions()
        fit.learn_background()
        if self.passes >= 2 and not self._is_purging:
            self.limits = min(self.limits, max(self.limits / 3, fit.optics.faintest))
        self._free_uneven_gains()
        level = self.limits * SEED_LEVELS[min(self.passes, len(SEED_LEVELS) - 1)]
        positions, heights, is_decoy = yield from find_seeds(fit, level, lenient=True)
        # Lowered limits make seeds of noise, and two cameras of every crossing: neither is a crowd.
        self.is_crowded = self.limits == 1 and len(self.views) > 2 and len(positions) > len(fit)
        # Tracks tell two close particles apart by themselves, and twins would be joined again.
        if not len(fit.priors) and fit.optics.twin_radius == twins.LEAST_RADIUS:
            fit.split_pairs(_SPLIT_SIGNIFICANCE, rng)
        fit.add(positions, heights / 2, is_decoy)
        self.passes += 1
        yield from self.compete()
        return self._share_new(before)

    def _free_uneven_gains(self) -> None:
        """Where brightness varies much between cameras, ghosts would else make up for it."""
        if self.fit.optics.gain_spread > _STRONG_GAIN_SPREAD:
            self.fit.free_size_and_gain()

    def _real_chances(self) -> Doubles | None:
        """Return each particle's chance of being real, if so many are ghosts that it matters."""
        fit = self.fit
        if fit.decoy_share() < MANY_GHOSTS:
            return None
        return 1 - ghost_probabilities(fit, weigh_evidence(fit), fit.well_seen())

    def _narrow_to_the_light(self) -> None:
        """Stop seeding where the light does not reach, and drop the ghosts there."""
        fit, chances = self.fit, self._real_chances()
        fit.particles[:, DOUBT] = 0 if chances is None else 1 - chances
        if chances is None or not (own := fit.well_seen()).any():
            return
        lattice, weights = fit.searched_lattice(), fit.net_counts()
        start, stop = margins.lit_part(
            fit.positions[own], weights[own], lattice.start, lattice.stop
        )
        if (start != lattice.start).any() or (stop != lattice.stop).any():
            fit.lit_part = start, stop
        if fit.lit_part:
            is_lit = ((fit.positions >= start - 1) & (fit.positions <= stop)).all(axis=1)
            fit.select(is_lit | (chances > 0.8))

    def _share_new(self, before: Array) -> float:
        """Return the share of the particles that are not where one was before."""
        after = self.fit.separate_positions()
        was_there = np.r_[np.ones(len(before)), np.zeros(len(after))]
        nearest = brightest_neighbours(np.vstack([before, after]), was_there, twins.LEAST_RADIUS)
        return float(np.mean(nearest[len(before) :] >= len(before))) if len(after) else 0.0

    def _plan_next_pass(self, renewed: float, gain: float) -> bool:
        """Take up the planner's next pass. Return False if no pass would help."""
        fit, self._is_purging = self.fit, False
        outcome = planner.PassOutcome(
            planner.Pass(self.limits, self._stretch),
            *(renewed, gain, fit.decoy_share(), self.is_crowded, fit.gain_variance > 0),
            *(self._spot_change, fit.optics.faintest, self._lowering()),
            bool((self._wider_margins(_DIM_MARGIN) > fit.optics.margins).any()),
            self._setbacks,
        )
        plan, is_setback = planner.next_pass(outcome, planner.Tuning())
        self._setbacks += is_setback
        if isinstance(plan, planner.Stop):
            if renewed <= _NEARLY_SETTLED and not self.is_crowded:
                self._stretch = 1
            return False
        self.limits, self._stretch, self._is_purging = plan[:3]
        if plan.widens:
            self._grow_margins(_DIM_MARGIN)
        return True

    def _wider_margins(self, threshold: float) -> Array:
        fit, before = self.fit, self.fit.optics.margins
        geometry = np.array(fit.optics.grid.size), fit.imaging.jacobians
        # A few very bright ghosts must not pass for light that goes on.
        light = np.minimum(fit.intensities, 2 * typical_value(fit.intensities))
        own = np.c_[fit.positions, light, fit.net_counts()][fit.well_seen()]
        return margins.grown(before, *geometry, own, threshold)

    def _grow_margins(self, threshold: float) -> bool:
        fit, before, grown = self.fit, self.fit.optics.margins, self._wider_margins(threshold)
        if (grown > before).any():
            fit.lit_part = None
            fit.optics = replace(fit.optics, margins=grown)
        return fit.optics.margins is not before

    def _lower_limits(self) -> None:
        self.limits *= self._lowering()

    def _lowering(self) -> float:
        """Return a factor that admits fainter particles, if many are near the limit."""
        fit, weight, factor = self.fit, self.sparsity_weight(PENALTY), 1.0
        if (
            weight > 1.4 * _LOWEST_WEIGHT
            and learning.share_near_the_limit(fit, weight) > _NEAR_THE_LIMIT
        ):
            factor = max(_LOWEST_WEIGHT / weight, 1 / 3)
        # A lone particle of this light stands just out of the noise.
        sharpness = (
            fit.imaging.table.typical(ENERGY) * (fit.optics.gains[0] / fit.images.noise) ** 2
        )
        noise_limit, faintest = (
            np.sqrt(4 * LEAST_SPARSITY_WEIGHT / sharpness.sum()),
            FAINTEST * self.limits,
        )
        near_limit = np.count_nonzero(fit.intensities < 3 * faintest)
        if faintest > 1.4 * noise_limit and near_limit > _NEAR_THE_LIMIT * len(fit):
            factor = 1 / 3
        return 1.0 if self.limits * factor < _LEAST_LIMITS else factor

    def _finish(self) -> Iterator[Step]:
        was_free = self.fit.gain_variance > 0
        yield from self.polish()
        if not was_free and self.fit.gain_variance > _STRONG_GAIN_SPREAD**2:
            # Ghosts made up for uneven brightness, which the particles can now explain alone.
            self._stretch = 1
            yield from self.compete()
            yield from self.polish()

    def _learn_twins(self) -> None:
        fit = self.fit
        if not self.learners:
            return
        radius = twins.twin_radius(fit.positions[~fit.is_decoy], fit.optics.twin_radius)
        if radius > fit.optics.twin_radius:
            fit.optics = replace(fit.optics, twin_radius=radius)
            fit.merge_twins(radius)

    def _learn_spots(self) -> None:
        self._spot_change = learning.learn_spots(self.fit, self.learners)
        self._are_spots_known = (
            0 < self._spot_change < _SPOTS_KNOWN and self.fit.decoy_share() < _FEW_GHOSTS
        )

    def _adapt(self) -> None:
        """Follow the noise, the gains and the disparity."""
        fit, is_learning = self.fit, bool(self.learners)
        samples = learning.take_samples(fit, with_blur=is_learning)
        learning.learn_gains(fit, samples, fields.TERMS if is_learning else 1)
        learning.learn_disparity(fit, samples, fields.TERMS if is_learning else fields.AFFINE_TERMS)
        if is_learning:
            learning.learn_spreads(fit, samples)

    def _step(self, index: int, left: int) -> Step:
        """Take a step in which particles compete for the light, and remove the losers."""
        fit = self.fit
        ramp = min(max(index / self._stretch - _FREE_STEPS, 0) / _PENALTY_RAMP, 1)
        # In a crowd the misfit is that of missing particles, and says nothing of the noise.
        least = LEAST_SPARSITY_WEIGHT * (self.passes > 1 and not self.is_crowded)
        weights = self.sparsity_weight(PENALTY) * ramp, least * ramp
        learn_noise = self.passes > 1 and left in (0, 3)
        fit.step(rising_momentum(index), *weights, learn_noise, SHARPNESS)
        if left % 3 == 0:
            ramp = min((index + 1) / self._stretch / _FAINTEST_RAMP, 1)
            typical = min(typical_value(fit.intensities), 1)
            fit.select(fit.intensities > typical * self.limits * FAINTEST * ramp)
        if left % 6 == 1 and index > left:
            fit.merge_twins(fit.optics.twin_radius)
        return self._report(f"Pass {self.passes}")

    def _report(self, stage: str) -> Step:
        self.fit.draw()
        return Step(stage, metrics=self.fit.images.agreement())


def rising_momentum(index: int) -> float:
    """Return the momentum of a step in a pass."""
    return min(_MOMENTUM, momentum(_MOMENTUM_RISE * index))
