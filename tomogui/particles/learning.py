"""What the fitted particles teach of the optics. Each function takes one step, and changes the fit.

The samples are the brighter particles, since few of those are ghosts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import in_threads
from tomogui.core.robust import robust_sigma
from tomogui.image_model import fields
from tomogui.image_model.spot_learning import SpotLearner, SpotSamples
from tomogui.image_model.table import COVARIANCE, ENERGY
from tomogui.particles.fit import ParticleFit
from tomogui.particles.motion import DOUBT, INTENSITY, LOG_GAIN, SIZE
from tomogui.particles.peaks import typical_value
from tomogui.particles.rendering import BY_COLUMN, BY_LIGHT, BY_ROW, LIGHT, MEAN_MODEL, NODE

_GAIN_SPREADS, _SIZE_SPREADS = (0.01, 0.6), (0.01, 0.4)  # the least and the most
_MOST_SAMPLES = 2500
_FEWEST_SAMPLES, _FEWEST_TO_ALIGN = 10, 150
_CHANGE_BY_GHOSTS = 0.25
_LEAST_LIGHT, _MOST_DOUBT = 0.5, 0.25
_ALIGN_RELAXATION = 1.5
_CLEAR_SHIFT = 0.02  # pixels


class Samples(NamedTuple):
    """Some particles, with their spots and moments."""

    rows: Floats
    spots: Floats
    moments: Floats
    weights: Array
    """`[camera, sample]`: about one in a camera that sees it."""
    coverage: Array
    """The share of the variance under each spot that is the drawn light's shot noise."""
    purity: Array
    """Each spot's own share of the light under it."""

    @property
    def shares(self) -> Array:
        """The light that each spot is given, over the light that it has."""
        return np.clip(1 + self.moments[..., BY_LIGHT] / self.coverage, 0.05, 20)


def learn_gains(fit: ParticleFit, samples: Samples, terms: int) -> None:
    """Follow each camera's gain, in the first `terms` of its field."""
    if len(samples.rows) < _FEWEST_SAMPLES:
        return
    seen = samples.weights > 0
    log_gains = samples.rows[:, LOG_GAIN:].T + np.log(samples.shares)
    log_gains -= (log_gains * seen).sum(axis=0) / seen.sum(axis=0)
    basis, gains = fields.quadratic_terms(samples.rows[:, :3], fit.imaging.scale), fit.optics.gains
    changes = (basis @ gains).T * np.clip(log_gains, -0.7, 0.7)
    gains = gains.copy()
    gains[:terms] += fields.regress(
        basis[:, :terms], changes[None], samples.weights, gains[:terms]
    )[0]
    fit.optics = replace(fit.optics, gains=gains)


def learn_disparity(fit: ParticleFit, samples: Samples, terms: int) -> float:
    """Shift each camera's images onto its particles, if they are off by a clear amount.

    Return the largest camera's shift, in pixels.
    """
    if len(samples.rows) < _FEWEST_TO_ALIGN:
        return 0.0
    covariances = fit.imaging.table.properties[samples.spots[..., NODE].astype(int), COVARIANCE:]
    uu, uv, vv = np.moveaxis(covariances[..., :3], 2, 0)
    right, down = samples.moments[..., BY_COLUMN], samples.moments[..., BY_ROW]
    shifts = np.array([uu * right + uv * down, uv * right + vv * down])
    shifts /= samples.coverage * np.maximum(samples.shares, 0.5)
    basis = fields.quadratic_terms(samples.rows[:, :3], fit.imaging.scale, True)[:, :terms]
    change = fields.regress(basis, _ALIGN_RELAXATION * np.clip(shifts, -1, 1), samples.weights)
    # What a move of the particles would explain as well is left to them, or the volume would drift.
    slopes = fit.imaging.jacobians.transpose(1, 0, 2).reshape(-1, 3)
    by_term = change.transpose(0, 2, 1).reshape(len(slopes), -1)
    by_term = by_term - slopes @ np.linalg.lstsq(slopes, by_term)[0]
    change = by_term.reshape(2, -1, terms).transpose(0, 2, 1)
    largest = float(np.sqrt(np.square(basis @ change).sum(axis=0).mean(axis=0).max()))
    if largest > _CLEAR_SHIFT:
        disparity = fit.optics.disparity.copy()
        disparity[:, :terms] += change
        fit.optics = replace(fit.optics, disparity=disparity)
    return largest


def learn_spreads(fit: ParticleFit, samples: Samples) -> None:
    """Measure how gain and size spread between particles: as they ask, less what noise explains."""
    seen = samples.weights > 0
    if len(samples.rows) < _FEWEST_SAMPLES or len(seen) < 2:
        return
    photons = seen * samples.spots[..., LIGHT] / fit.images.dispersion[:, None]
    curvatures = photons * samples.coverage
    log_gains = samples.rows[:, LOG_GAIN:].T + np.log(samples.shares)
    log_gains -= (log_gains * seen).sum(axis=0) / seen.sum(axis=0)
    log_gains /= np.sqrt(1 - 1 / seen.sum(axis=0))
    # Neighbours take up part of a spot's excess light, least of all that of the brightest.
    widening = 1 if fit.gain_variance else np.clip(samples.purity, 0.25, 1) ** -0.5
    intensities = samples.rows[:, INTENSITY]
    bright = seen & (intensities >= np.percentile(intensities, 75 if len(intensities) > 400 else 0))
    gain = _excess_spread((log_gains * widening)[bright], (curvatures / widening**2)[bright])
    pulls = (photons * fit.widening(samples.spots, samples.moments)).sum(axis=0)
    curvature = curvatures.sum(axis=0) + 1e-9
    size = _excess_spread(samples.rows[:, SIZE] + pulls / curvature, curvature / 2)
    gain, size = float(np.clip(gain, *_GAIN_SPREADS)), float(np.clip(size, *_SIZE_SPREADS))
    fit.optics = replace(fit.optics, gain_spread=gain, size_spread=size)
    if fit.gain_variance:
        fit.free_size_and_gain()


def _excess_spread(values: Array, precisions: Array) -> float:
    spread = robust_sigma(values - np.median(values))
    return float(np.sqrt(max(spread**2 - 1 / max(np.median(precisions), 1e-9), 0)))


def share_near_the_limit(fit: ParticleFit, sparsity_weight: float) -> float:
    """Return the share of the particles that the penalty robs of a tenth of their light."""
    samples = take_samples(fit, np.flatnonzero(~fit.is_decoy)[:: len(fit) // _MOST_SAMPLES + 1])
    photons = (samples.weights > 0) * samples.spots[..., LIGHT] / fit.images.dispersion[:, None]
    curvatures = (photons * samples.coverage * samples.purity).sum(axis=0)
    return float(np.mean(curvatures < 10 * sparsity_weight)) if len(curvatures) else 0.0


def learn_spots(fit: ParticleFit, learners: Sequence[SpotLearner]) -> float:
    """Improve every camera's spot. Return the largest relative change."""
    chosen = sample_indices(fit)
    if len(chosen) < _FEWEST_SAMPLES:
        return 0.0
    if fit.size_variance and abs(usual := np.median(fit.particles[chosen, SIZE])) > 0.02:
        # A size that all particles share belongs to the spot.
        fit.particles[:, SIZE] -= usual
        fit.outdate()
    (spots, seen), images = fit.draw(), fit.images
    weights, positions = images.weights(), fit.positions[chosen]
    # The few that are very bright are often large too, and must not rule the mean.
    caps = np.minimum(np.median(fit.intensities[chosen]) / fit.intensities[chosen], 1)

    def update(camera: int) -> float:
        own, is_seen = spots[camera, chosen], seen[camera, chosen]
        pixels = np.ascontiguousarray(own[is_seen, :2])
        samples = SpotSamples(positions[is_seen], pixels, own[is_seen, LIGHT], caps[is_seen])
        return learners[camera].update(samples, images.weighted_residual[camera], weights[camera])

    before = [(learner.model, learner.evidence) for learner in learners]
    change = max(in_threads(update, range(len(learners))))
    # Ghosts distort the estimate, so the more there are, the larger a change must be to be real.
    if change < _CHANGE_BY_GHOSTS * fit.decoy_share(_is_clear(fit)):
        for learner, state in zip(learners, before, strict=True):
            learner.model, learner.evidence = state
        return 0.0
    models, ratios = [each.model for each in learners], images.signal_to_noise()
    fit.optics = replace(
        fit.optics, spots=tuple(models), signal_to_noise=ratios * fit.optics.gains[0]
    )
    return change


def sample_indices(fit: ParticleFit) -> Array:
    """Return some bright and well-seen particles."""
    if not len(fit):
        return np.zeros(0, int)
    chosen = np.flatnonzero(_is_clear(fit) & fit.well_seen() & ~fit.is_decoy)
    return chosen[:: len(chosen) // _MOST_SAMPLES + 1]


def _is_clear(fit: ParticleFit) -> Flags:
    thinned = fit.intensities[:: len(fit) // 5000 + 1]
    least = min(_LEAST_LIGHT * typical_value(thinned), float(np.median(thinned)))
    return np.asarray((fit.intensities > least) & (fit.particles[:, DOUBT] < _MOST_DOUBT))


def take_samples(fit: ParticleFit, chosen: Array | None = None, with_blur: bool = False) -> Samples:
    """Return the `chosen` particles, or else bright and well-seen ones."""
    chosen = sample_indices(fit) if chosen is None else chosen
    (spots, seen), images = fit.draw(), fit.images
    rows, moments = fit.particles[chosen], fit.moments(chosen, with_blur)
    usual = np.median(fit.intensities[chosen]) if len(chosen) else 1.0
    weights = seen[:, chosen] * np.minimum(fit.intensities[chosen] / usual, 1.0)
    m = np.maximum(moments[..., MEAN_MODEL], 1e-9)
    coverage = m / (m + images.floors[:, None])
    own = spots[:, chosen]
    energies = fit.imaging.table.properties[own[..., NODE].astype(int), ENERGY]
    return Samples(
        rows, own, moments, weights, coverage, np.minimum(own[..., LIGHT] * energies / m, 1)
    )
