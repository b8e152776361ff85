"""What the fitted particles teach of the optics. Each function returns them a step better.

The samples are the brighter particles, since few of those are ghosts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import in_threads
from tomogui.core.robust import percentile, robust_sigma
from tomogui.image_model import fields
from tomogui.image_model.model import Optics
from tomogui.image_model.spot_learning import SpotLearner, SpotSamples
from tomogui.image_model.table import COVARIANCE, ENERGY
from tomogui.particles.fit import ParticleFit
from tomogui.particles.motion import INTENSITY, LOG_GAIN, SIZE
from tomogui.particles.peaks import typical_value
from tomogui.particles.rendering import (
    BY_BLUR,
    BY_COLUMN,
    BY_LIGHT,
    BY_ROW,
    LIGHT,
    MEAN_MODEL,
    NODE,
)
from tomogui.particles.tuning import TUNING


class SampledParticles(NamedTuple):
    """Some particles. Arrays of spots are `[camera, particle]`."""

    chosen: Array
    """Their rows in the fit."""
    rows: Floats
    moments: Floats
    covariances: Floats
    """Of each spot: uu, uv and vv."""
    weights: Array
    """About one in a camera that sees it."""
    photons: Array
    coverage: Array
    """The share of the variance under each spot that is the drawn light's shot noise."""
    purity: Array
    """Each spot's own share of the light under it."""

    @property
    def shares(self) -> Array:
        """The light that each spot is given, over the light that it has."""
        return np.clip(1 + self.moments[..., BY_LIGHT] / self.coverage, 0.05, 20)

    @property
    def shifts(self) -> Array:
        """`[column or row, camera, particle]`: the pixels by which each spot asks to move."""
        uu, uv, vv = np.moveaxis(self.covariances, 2, 0)
        right, down = self.moments[..., BY_COLUMN], self.moments[..., BY_ROW]
        shifts = np.array([uu * right + uv * down, uv * right + vv * down])
        return np.asarray(shifts / (self.coverage * np.maximum(self.shares, 0.5))).clip(-1, 1)

    @property
    def log_gains(self) -> Array:
        """How much brighter each spot asks to be than the particle's others."""
        seen, logs = self.weights > 0, self.rows[:, LOG_GAIN:].T + np.log(self.shares)
        return np.asarray(logs - (logs * seen).sum(axis=0) / seen.sum(axis=0))

    @property
    def widening(self) -> Array:
        """The gradient by each particle's `SIZE`, if the moments have their blur."""
        halves = self.covariances * np.array([0.5, 1, 0.5], np.float32)
        return np.asarray(
            np.einsum("cn,cnk,cnk->n", self.photons, self.moments[..., BY_BLUR:], halves)
        )


def sample_indices(fit: ParticleFit) -> Array:
    """Return some bright and well-seen particles."""
    light = fit.rows.light
    if not len(light):
        return np.zeros(0, int)
    thinned = light[:: len(light) // TUNING.samples + 1]
    least = min(typical_value(thinned) / 2, float(percentile(thinned, 50)))
    chosen = np.flatnonzero((light > least) & fit.well_seen() & ~fit.rows.is_decoy)
    return chosen[:: len(chosen) // TUNING.samples + 1]


def take_samples(
    fit: ParticleFit, chosen: Array | None = None, with_blur: bool = False, mirrored: bool = False
) -> SampledParticles:
    """Return the `chosen` particles, or else bright and well-seen ones; or their mirror images."""
    chosen = sample_indices(fit) if chosen is None else chosen
    every = fit.reflections() if mirrored else fit.draw()
    (spots, seen), images = (each.take(chosen, axis=1) for each in every), fit.images
    rows, moments = fit.rows.values[chosen], fit.moments(chosen, with_blur, every[0])
    usual = percentile(rows[:, INTENSITY], 50) if len(chosen) else 1.0
    m = np.maximum(moments[..., MEAN_MODEL], 1e-9)
    properties = fit.imaging.table.properties.take(spots[..., NODE].astype(int), axis=0)
    return SampledParticles(
        chosen,
        rows,
        moments,
        properties[..., COVARIANCE : COVARIANCE + 3],
        seen * np.minimum(rows[:, INTENSITY] / usual, 1.0),
        seen * spots[..., LIGHT] / images.dispersion[:, None],
        m / (m + images.floors[:, None]),
        np.minimum(spots[..., LIGHT] * properties[..., ENERGY] / m, 1),
    )


def typical_purity(fit: ParticleFit) -> float:
    """Return a bright spot's own share of the light under it."""
    purity = take_samples(fit).purity
    return float(percentile(purity, 50)) if purity.size else 1.0


def with_gains(fit: ParticleFit, samples: SampledParticles, terms: int) -> Optics:
    """Follow each camera's gain, in the first `terms` of its field."""
    if len(samples.rows) < TUNING.fewest_samples:
        return fit.optics
    basis = fields.quadratic_terms(samples.rows[:, :3], fit.imaging.scale)
    gains = fit.optics.gains.copy()
    changes = (basis @ gains).T * np.clip(samples.log_gains, -0.7, 0.7)
    gains[:terms] += fields.regress(
        basis[:, :terms], changes[None], samples.weights, gains[:terms]
    )[0]
    return replace(fit.optics, gains=gains)


def with_disparity(fit: ParticleFit, samples: SampledParticles, terms: int) -> Optics:
    """Shift each camera's images onto its particles, if they are off by more than noise."""
    if len(samples.rows) < TUNING.fewest_samples * fields.TERMS:
        return fit.optics
    basis = fields.quadratic_terms(samples.rows[:, :3], fit.imaging.scale, True)[:, :terms]
    # The particles have given way by about a third.
    change = fields.regress(basis, 1.5 * samples.shifts, samples.weights)
    # What a move of the particles would explain as well is left to them, or the volume would drift.
    change = without_move(change, fit.imaging.jacobians)
    if np.square(basis @ change).sum(axis=0).mean(axis=0).max() < (TUNING.shake / 12) ** 2:
        return fit.optics
    disparity = fit.optics.disparity.copy()
    disparity[:, :terms] += change
    return replace(fit.optics, disparity=disparity)


def without_move(disparity: Doubles, jacobians: Doubles) -> Doubles:
    """Return the part of a disparity that no smooth move of the particles would make."""
    slopes = jacobians.transpose(1, 0, 2).reshape(-1, 3)
    by_term = disparity.transpose(0, 2, 1).reshape(len(slopes), -1)
    by_term = by_term - slopes @ np.linalg.lstsq(slopes, by_term)[0]
    return np.asarray(by_term.reshape(2, len(jacobians), -1).transpose(0, 2, 1))


def with_spreads(fit: ParticleFit, samples: SampledParticles) -> Optics:
    """Measure how gain and size spread between particles: as they ask, less what noise explains."""
    seen, light = samples.weights > 0, samples.rows[:, INTENSITY]
    if len(light) < TUNING.fewest_samples or len(seen) < 2:
        return fit.optics
    curvatures = samples.photons * samples.coverage
    log_gains = samples.log_gains / np.sqrt(1 - 1 / seen.sum(axis=0))
    # Neighbours take up part of a spot's excess light, least of all that of the brightest.
    widening = 1 if fit.is_free else np.clip(samples.purity, 0.25, 1) ** -0.5
    bright = seen & (light >= percentile(light, 75 if len(light) > 400 else 0))
    gain = _excess_spread((log_gains * widening)[bright], (curvatures / widening**2)[bright])
    curvature = curvatures.sum(axis=0) + 1e-9
    size = _excess_spread(samples.rows[:, SIZE] + samples.widening / curvature, curvature / 2)
    # The kernels bound a log gain and a size at about twice these.
    return replace(fit.optics, gain_spread=min(gain, 0.6), size_spread=min(size, 0.4))


def _excess_spread(values: Array, precisions: Array) -> float:
    spread = robust_sigma(values - np.median(values))
    return float(np.sqrt(max(spread**2 - 1 / max(np.median(precisions), 1e-9), 0)))


def with_spots(fit: ParticleFit, learners: Sequence[SpotLearner]) -> tuple[Optics, float]:
    """Improve every camera's spot. Return also the largest relative change."""
    chosen = sample_indices(fit)
    if len(chosen) < TUNING.fewest_samples:
        return fit.optics, 0.0
    spots, seen, images = fit.draw()[0][:, chosen], fit.draw()[1][:, chosen], fit.images
    positions, light = fit.rows.positions[chosen], fit.rows.light[chosen]
    weights = images.weights()
    # The few that are very bright are often large too, and must not rule the mean.
    caps = np.minimum(np.median(light) / light, 1)
    if mirror := fit.optics.drawn_mirror:  # Its images lie further out of focus than any particle.
        mirrored, is_shown = fit.reflections()
        spots, seen = (
            np.hstack([spots, mirrored[:, chosen]]),
            np.hstack([seen, is_shown[:, chosen]]),
        )
        reflected = mirror.reflected(positions, fit.optics.grid).astype(np.float32)
        positions, caps = np.r_[positions, reflected], np.r_[caps, caps]
    step = min(typical_purity(fit) / TUNING.usual_purity, 1)

    def update(camera: int) -> float:
        own, is_seen = spots[camera], seen[camera]
        pixels = np.ascontiguousarray(own[is_seen, :2])
        samples = SpotSamples(positions[is_seen], pixels, own[is_seen, LIGHT], caps[is_seen], step)
        return learners[camera].update(samples, images.weighted_residual[camera], weights[camera])

    change = max(in_threads(update, range(len(learners)))) / max(step, 0.1)
    models, ratios = tuple(each.model for each in learners), images.signal_to_noise()
    optics = replace(fit.optics, spots=models, model_error=float(np.median(images.relative_errors)))
    return replace(optics, signal_to_noise=ratios * fit.optics.gains[0]), change
