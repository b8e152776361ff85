"""The schedule of `auto`: seed particles, let them compete for the light, and seed what is left.

This is iterative particle reconstruction (IPR; Wieneke, Meas. Sci. Technol. 24 (2013) 024008),
with the objective of `motion`. `planner` chooses the passes, and this carries them out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jobs import Job, Step
from tomogui.core.robust import robust_sigma
from tomogui.image_model import fields
from tomogui.image_model.spot_learning import SpotLearner
from tomogui.images.view import View
from tomogui.particles import learning, margins, mirrors, twins
from tomogui.particles.fit import ParticleFit
from tomogui.particles.imaging import Imaging
from tomogui.particles.motion import SIZE
from tomogui.particles.moved_camera import Movement, blame_one_camera
from tomogui.particles.neighbours import brightest_neighbours
from tomogui.particles.peaks import typical_value
from tomogui.particles.planner import Pass, PassOutcome, Stop, is_crowd, next_pass
from tomogui.particles.quality import ghost_probabilities, weigh_evidence
from tomogui.particles.rows import ParticleRows
from tomogui.particles.seeds import find_seeds
from tomogui.particles.shifts import find_shifts
from tomogui.particles.tuning import TUNING
from tomogui.solvers.stepping import momentum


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
        self.plan, self.passes = Pass(TUNING.steps), 0
        self.stopped = Stop.CONVERGED
        self.is_crowded = False
        """Whether the last pass left many ghosts, though it sought only bright particles."""
        self.ghosts, self._purity = TUNING.most_lost, 1.0
        """The share of ghosts that the last pass made."""
        self.spot_change = 0.0
        """The relative change of the spots in their last update."""
        self.movement, self._usual_disparity = Movement(), imaging.optics.disparity
        """How the images differ from those that taught the optics, or else from the calibration."""
        self._may_blame = not imaging.optics.shakes

    def search(
        self, most_passes: int = TUNING.most_passes, is_rough: bool = False
    ) -> Iterator[Step]:
        """Find the particles from nothing: all, or roughly enough to start tracks."""
        self.align()
        while not (yield from self._first_pass()):
            self.fit = ParticleFit(self.views, self.fit.imaging)
        history = [PassOutcome(self.plan, self._misfit(), self.fit.ghosts())]
        while len(self.fit.rows) and self.passes < most_passes:
            if isinstance(plan := next_pass(history, TUNING), Stop):
                self.stopped = plan
                break
            self.plan = plan
            self._seek_mirror()
            if plan.widens:
                self._widen(margins.wider(self.fit, TUNING.dim_margin))
            renewed = yield from self.later_pass()
            history.append(self._outcome(renewed))
            if is_rough and history[-1].ghosts < TUNING.many_ghosts / 2 and self.passes > 2:
                break
        if not is_rough:
            self.fit.learn_background()
            yield from self.polish()

    def align(self) -> None:
        """Shift the cameras' images until they agree, if they have shaken."""
        self.shift(np.array([view.shift for view in self.views]))
        self.shift(find_shifts(self.fit, min(view.density for view in self.views)))

    def shift(self, shifts: Doubles) -> None:
        """Add `[camera, column or row]` pixels to where the cameras image the particles."""
        if shifts.any():
            disparity = self.fit.optics.disparity.copy()
            disparity[:, 0] += shifts.T
            self.fit.optics = replace(self.fit.optics, disparity=disparity)

    def refit(self, particles: Doubles) -> Iterator[Step]:
        """Fit (N, 4) particles that another solver found: mm, and counts per view."""
        self.align()
        self.fit.rows, self.passes = self._rows_of(particles), 1
        yield from self._compete()
        self._split()
        yield from self._compete()
        yield from self.polish()

    def select(self, particles: Doubles) -> Job[Array]:
        """Let (N, 4) particles compete for the light with their places held; return who is left."""
        self.align()
        fit, self.passes = self.fit, 2
        fit.rows, fit.is_free = self._rows_of(particles, labelled=True), True
        positions = fit.rows.positions.copy()
        for index in range(TUNING.steps):
            weights = self.weights(min(1.5 * index / TUNING.steps, 1))
            fit.step(rising_momentum(index), weights, TUNING.sharpness, index % 6 == 5)
            fit.rows = fit.rows.changed(slice(3), positions)
            yield Step("Selecting")
        fit.rows = fit.rows[fit.rows.light > TUNING.faintest / 2]
        return np.sort(fit.rows.labels)

    def redraw(self, particles: Doubles) -> None:
        """Fit the light of (N, 4) finished particles in each camera, with their places held."""
        fit = self.fit
        fit.rows, fit.is_free = self._rows_of(particles), True
        positions = fit.rows.positions.copy()
        for _ in range(TUNING.steps * 2 // 3):
            fit.step(TUNING.momentum / 3)
            fit.rows = fit.rows.changed(slice(3), positions)
        fit.draw()

    def polish(self) -> Iterator[Step]:
        """Refine the particles that there are, with little penalty and all their freedom.

        Given earlier, that freedom keeps ghosts alive.
        """
        self.fit.is_free = True
        for index in range(steps := TUNING.steps * 2 // 3):
            if index == 3:
                self.adapt()
            weights = self.weights(TUNING.polish * (1 - index / steps))  # λ biases the light.
            sharpness = TUNING.polish * TUNING.sharpness
            self.fit.step(rising_momentum(index), weights, sharpness, index % 4 == 1)
            yield self._report("Polishing")

    def later_pass(self) -> Job[float]:
        """Seed and fit what is unexplained. Return the share of the particles that are new."""
        fit = self.fit
        before = fit.rows.separate_positions()
        fit.learn_background()
        # A crowd's misfit passes for uneven gains, and free gains would then keep its ghosts.
        fit.is_free |= fit.optics.gain_spread > TUNING.uneven_gains and not self.is_crowded
        seeds = yield from self.seeds(TUNING.first_seeds / TUNING.lowering**self.passes)
        # Tracks tell two close particles apart by themselves, and twins would be joined again.
        if not len(fit.rows.priors) and fit.optics.twin_radius == TUNING.twin_radius:
            self._split()
        fit.rows = fit.rows.joined(seeds)
        self.passes += 1
        yield from self._compete()
        after = fit.rows.separate_positions()
        was_there = np.r_[np.ones(len(before)), np.zeros(len(after))]
        nearest = brightest_neighbours(np.vstack([before, after]), was_there, TUNING.twin_radius)
        return float(np.mean(nearest[len(before) :] >= len(before))) if len(after) else 0.0

    def seeds(self, height: float = 0.0) -> Job[ParticleRows]:
        """Return new particles where that `height` is unexplained, or the least of this level."""
        level = max(height * self.plan.level, 0.7 * TUNING.faintest * self.plan.level)
        shown = min(learning.typical_purity(self.fit) / TUNING.usual_purity, 1)
        positions, heights, is_decoy, self.fit.decoys = yield from find_seeds(
            self.fit, level, shown
        )
        return ParticleRows.at(positions, heights / 2, len(self.views), is_decoy)

    def weights(self, share: float = 1.0) -> tuple[float, float]:
        """Return that share of the `StepRule`'s two λ."""
        fit, plan = self.fit, self.plan
        photons = float((fit.optics.gains[0] / fit.images.dispersion).sum())
        # A misfit that is missing particles' would raise λ, which would remove more of them.
        # So only the sensor's own noise raises it without bound.
        lit = fit.images.heights / 2
        most = TUNING.most_penalty * (1 + self.ghosts * (not self.is_crowded) / TUNING.most_lost)
        variances = np.polynomial.polynomial.polyval(lit, fit.images.measured_noise.T, tensor=False)
        measured, by_sensor = fit.optics.gains[0] @ (lit / [variances, fit.images.noise**2]).T
        least = min(TUNING.least_weight, most * measured) * plan.relief**2
        least = max(least, TUNING.least_weight * min(measured / by_sensor, 1)) * (self.passes > 1)
        return share * plan.relief * plan.level * TUNING.penalty * photons, share * least

    def adapt(self) -> None:
        """Follow the gains and the disparity."""
        fit, is_learning = self.fit, bool(self.learners)
        samples = learning.take_samples(fit, with_blur=is_learning)
        fit.optics = learning.with_gains(fit, samples, fields.TERMS if is_learning else 1)
        self._follow_images(samples)
        if is_learning:
            fit.optics = learning.with_spreads(fit, samples)
            fit.optics = mirrors.with_mirror(fit)

    def near_limit(self) -> float:
        """Return the share of the particles of whose like a lower level would admit more.

        Those are the ones that λ robs of a tenth of their light, unless noise sets λ already.
        """
        rows, (weight, least) = self.fit.rows, (self.weights()[0], TUNING.least_weight)
        chosen = np.flatnonzero(~rows.is_decoy)[:: len(rows) // TUNING.samples + 1]
        if not len(chosen) or weight < 2 * least:
            return 0.0
        samples = learning.take_samples(self.fit, chosen)
        curvatures = (samples.photons * samples.coverage * samples.purity).sum(axis=0)
        return float(np.mean(curvatures < 10 * weight))

    def _follow_images(self, samples: learning.SampledParticles) -> None:
        terms = fields.TERMS if self.learners else fields.AFFINE_TERMS
        self.fit.optics = learning.with_disparity(self.fit, samples, terms)
        self.movement = blame_one_camera(self.fit, self._usual_disparity, self._may_blame)

    def _first_pass(self) -> Job[bool]:
        """Return False if the light goes on beyond the margins, which have then grown."""
        fit, self.passes = self.fit, 1
        seeds = yield from self.seeds(TUNING.first_seeds)
        # Most first seeds are ghosts, so together they get no more light than the images hold.
        light = np.median(fit.images.light.sum(axis=(1, 2)) / fit.optics.gains[0])
        scale = np.clip(light / max(seeds.light.sum(), 1e-9), 0.02, 2)
        fit.rows = fit.rows.joined(seeds.changed(3, seeds.light * scale))
        for index in range(TUNING.steps):
            left = TUNING.steps - 1 - index
            if left in (2, 5):
                samples = learning.take_samples(fit)
                fit.optics = learning.with_disparity(fit, samples, fields.AFFINE_TERMS)
            yield self._step(index)
            if left == 2 and self._widen(margins.wider(fit, TUNING.bright_margin)):
                return False
        self._learn_shapes()
        return True

    def _compete(self) -> Iterator[Step]:
        """Let the particles compete for the light, for the length of a pass."""
        for index in range(self.plan.steps):
            left = self.plan.steps - 1 - index
            # Early in a pass, ghosts still hold light that the optics should explain.
            if left % 6 == 0 and index >= left:
                self.adapt()
                if not left or self.spot_change > TUNING.spots_settled:
                    self._learn_shapes()
            yield self._step(index)
            if left == 3:
                self._count_ghosts()

    def _step(self, index: int) -> Step:
        """Take a step in which particles compete for the light, and remove the losers.

        λ rises from a sixth of the pass to two thirds, and the faintest light until three quarters.
        """
        fit, progress, left = self.fit, index / self.plan.steps, self.plan.steps - 1 - index
        weights = self.weights(float(np.clip(2 * progress - 1 / 3, 0, 1)))
        learn_noise = self.passes > 1 and left in (0, 3)
        fit.step(rising_momentum(index), weights, TUNING.sharpness, learn_noise)
        if left % 3 == 0:
            faintest = min(typical_value(fit.rows.light), 1) * self.plan.level * TUNING.faintest
            fit.rows = fit.rows[
                fit.rows.light > faintest * min((index + 1) / self.plan.steps / 0.75, 1)
            ]
        if left % 6 == 1 and index > left:
            self._merge_twins()
        return self._report(f"Pass {self.passes}")

    def _outcome(self, renewed: float) -> PassOutcome:
        fit = self.fit
        is_lit = bool((margins.wider(fit, TUNING.dim_margin) > fit.optics.margins).any())
        measured = self._misfit(), self.ghosts, renewed, self.near_limit(), self.spot_change
        return PassOutcome(self.plan, *measured, is_lit, self._purity)

    def _count_ghosts(self) -> None:
        """Tell a crowd from clutter. Clutter's ghosts can be told, and give their light back."""
        fit = self.fit
        self.ghosts = fit.ghosts()
        self._purity = learning.typical_purity(fit) if self.ghosts > TUNING.many_ghosts else 1.0
        is_dense = is_crowd(self.ghosts, self._purity, TUNING)
        self.is_crowded = is_dense and self.plan.level == 1
        if self.ghosts > TUNING.many_ghosts and not is_dense:
            doubt = ghost_probabilities(fit, weigh_evidence(fit), fit.well_seen())
            fit.rows = fit.rows[doubt < TUNING.sure_ghost]

    def _seek_mirror(self) -> None:
        """Once a wall is found, its images are drawn with their particles, and are none."""
        fit = self.fit
        if not self.learners:
            return
        if not (mirror := fit.optics.mirror):
            fit.optics = mirrors.with_new_mirror(fit)
            if mirror := fit.optics.mirror:
                fit.rows = fit.rows[~mirror.is_behind(fit.rows.positions, fit.optics.grid)]
        elif mirror.is_whole and self.passes > 2 and mirrors.has_fluid_behind(fit, mirror):
            partial = replace(mirror, reflectances=0 * mirror.reflectances)
            fit.optics = replace(fit.optics, mirror=partial)

    def _widen(self, wider: Array) -> bool:
        if is_wider := bool((wider > self.fit.optics.margins).any()):
            self.fit.optics = replace(self.fit.optics, margins=wider)
        return is_wider

    def _split(self) -> None:
        """Split each particle whose spots clearly ask to be wider."""
        fit = self.fit
        if not len(fit.rows):
            return
        samples, images = learning.take_samples(fit, np.arange(len(fit.rows)), True), fit.images
        errors = images.relative_errors**2 * images.heights / images.dispersion
        samples = samples._replace(photons=samples.photons / (1 + np.outer(errors, fit.rows.light)))
        evidence = samples.widening / np.sqrt(samples.photons.sum(axis=0) + 1e-9)
        chosen = np.flatnonzero(
            evidence > TUNING.split_significance * max(robust_sigma(evidence), 1e-9)
        )
        # Any direction will do: the fit turns the pair. Depth hides most, so it gets most.
        offsets = np.random.default_rng(self.passes).normal(size=(len(chosen), 3))
        offsets *= TUNING.twin_radius / 2 / np.linalg.norm(offsets, axis=1, keepdims=True)
        offsets /= np.maximum(fit.imaging.lattice.slopes.mean(axis=(0, 1)) * 2, 0.3)
        fit.rows = fit.rows.split(chosen, offsets)

    def _merge_twins(self) -> None:
        """Learn first how far apart they lie. Each pass seeds anew any that the spots call for."""
        fit = self.fit
        # Ghosts gather round true particles in a crowd, or while the spot is still a guess.
        if self.learners and self.passes > 1 and not self.is_crowded:
            radius = twins.twin_radius(fit.rows.positions[~fit.rows.is_decoy])
            if radius > fit.optics.twin_radius or not len(fit.rows.priors):
                fit.optics = replace(fit.optics, twin_radius=radius)
        fit.rows = fit.rows.merged(fit.optics.twin_radius)

    def _learn_shapes(self) -> None:
        fit = self.fit
        if not self.learners:
            return
        if fit.is_free and len(chosen := learning.sample_indices(fit)):
            # A size that all particles share belongs to the spot.
            sizes = fit.rows.values[:, SIZE]
            fit.rows = fit.rows.changed(SIZE, sizes - np.median(sizes[chosen]))
        fit.optics, self.spot_change = learning.with_spots(fit, self.learners)

    def _rows_of(self, particles: Doubles, labelled: bool = False) -> ParticleRows:
        positions = self.fit.optics.grid.to_voxels(particles[:, :3])
        rows = ParticleRows.at(positions, particles[:, 3] / self.fit.images.unit, len(self.views))
        return self.fit.rows.joined(
            replace(rows, labels=np.arange(len(rows))) if labelled else rows
        )

    def _misfit(self) -> float:
        return self._report("").metrics["residual"]

    def _report(self, stage: str) -> Step:
        self.fit.draw()
        return Step(stage, metrics=self.fit.images.agreement())


def rising_momentum(index: int) -> float:
    """Return the momentum of a step in a pass."""
    return min(TUNING.momentum, momentum(3 * index))
