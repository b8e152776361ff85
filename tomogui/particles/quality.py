"""How far to trust each fitted particle: its uncertainty, and the chance that it is a ghost.

The uncertainty is the inverse Fisher information of the particle's position, widened for the
neighbours with which it shares pixels.

The chance of a ghost is a logistic function p of the evidence for a particle, fitted to tell
decoys from the rest. With decoys in a share s of the volume, a particle is a decoy with the
probability s·p/(1 + s·p), whose likelihood is maximised.
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags, Floats, bounds
from tomogui.particles.fit import ParticleFit
from tomogui.particles.measured import MeasuredParticles
from tomogui.particles.motion import LOG_GAIN, SIZE
from tomogui.particles.peaks import typical_value
from tomogui.particles.rendering import (
    BY_COLUMN,
    BY_LIGHT,
    BY_ROW,
    LIGHT,
    LIGHT_INFORMATION,
    MISFIT,
    OVERLAP,
)

_RIDGE = 1.0
_MOST_FITTED = 8000
_PARTICLES_PER_CELL = 12
_LARGEST_ERROR = 5.0  # voxels
_MERGED_ERROR = 0.5  # voxels
_DARK = 0.15  # of a particle's light. Its scattering differs by less between cameras.


class Evidence(NamedTuple):
    """What the images say of each particle. Arrays of two axes are `[camera, particle]`."""

    significance: Array
    """A spot's light over its standard deviation."""
    purity: Array
    """A spot's own share of the light under it."""
    misfit: Array
    """The mean χ² of a spot's pixels."""
    disparity: Array
    """The χ² of the shift that a spot asks for."""
    shown: Array
    """The light that a spot's own pixels ask for, over the particle's."""
    seen: Flags
    variances: Doubles
    """(N, 3) in voxels²."""

    def mean(self, values: Array) -> Array:
        """Return the mean over the cameras that see each particle."""
        return np.asarray((values * self.seen).sum(axis=0) / np.maximum(self.seen.sum(axis=0), 1))


def weigh_evidence(fit: ParticleFit) -> Evidence:
    """Read the evidence for every particle."""
    (spots, seen), information, moments = fit.draw(), fit.information(), fit.moments()
    light, own = spots[..., LIGHT], information[..., LIGHT_INFORMATION]
    purity = np.clip(light * own / (information[..., OVERLAP] + 1e-20), 0.02, 1)
    uu, uv, vv = np.moveaxis(information[..., :3], 2, 0).astype(float)
    right, down = (moments[..., k] / fit.images.dispersion[:, None] for k in (BY_COLUMN, BY_ROW))
    disparity = (vv * right**2 - 2 * uv * right * down + uu * down**2) / (uu * vv - uv**2 + 1e-20)
    # Neighbours take up part of any change, and the model's own error grows with the light.
    relative = fit.images.relative_errors[:, None] * light / purity
    trust = light**2 * purity / (1 + relative**2 * own / 6)
    variances = _variances(fit.imaging.jacobians, np.array([uu, uv, vv]) * trust)
    if mirror := fit.optics.mirror:  # A spot and its image that merge hardly tell the height.
        heights = mirror.wall.height(fit.optics.grid.to_world(fit.rows.positions))
        merging = np.exp(-np.square(heights / fit.optics.grid.voxel))
        variances += np.outer(merging, np.square(_MERGED_ERROR * mirror.wall.normal))
    significance = light * np.sqrt(own)
    asked = moments[..., BY_LIGHT] / fit.images.dispersion[:, None] / (light * own + 1e-20)
    shown = (1 + asked) * np.exp(fit.rows.values[:, LOG_GAIN:].T)
    misfit = information[..., MISFIT]
    return Evidence(significance, purity, misfit, disparity, shown, seen, variances)


def measured_particles(fit: ParticleFit, evidence: Evidence) -> MeasuredParticles:
    """Return the fit's particles, with their light in counts."""
    rows = fit.rows
    return MeasuredParticles(
        rows.positions.copy(),
        evidence.variances.astype(np.float32),
        rows.light * np.float32(fit.images.unit),
        rows.values[:, LOG_GAIN:].copy(),
        rows.values[:, SIZE].copy(),
        np.sqrt((np.square(evidence.significance * evidence.purity)).sum(axis=0)),
        _support(evidence),
        rows.is_decoy,
    )


def shades(fit: ParticleFit, evidence: Evidence) -> Floats:
    """Return (N, 4) for the box's bright tracks: the place, and 1 if a camera shows none of it."""
    rows = np.flatnonzero(fit.in_box() & ~fit.rows.is_decoy & fit.rows.is_tracked)
    rows = rows[fit.rows.light[rows] > typical_value(fit.rows.light[rows]) / 2]
    shown = np.where(evidence.seen, evidence.shown, np.inf)[:, rows]
    return np.asarray(np.c_[fit.rows.positions[rows], shown.min(axis=0) < _DARK], np.float32)


def _support(evidence: Evidence) -> Floats:
    """Any two cameras agree on some stray light, so only the others confirm a particle."""
    shown = np.sort(np.where(evidence.seen, np.clip(evidence.shown, -1, 2), -2), axis=0)[:-2]
    counts = np.count_nonzero(shown > -2, axis=0)
    means = (shown * (shown > -2)).sum(axis=0) / np.maximum(counts, 1)
    return np.where(counts, means, 1).astype(np.float32)


def ghost_probabilities(fit: ParticleFit, evidence: Evidence, counted: Flags) -> Doubles:
    """Return each particle's chance of being a ghost, as the `counted` ones and decoys tell."""
    if not (counted & fit.rows.is_decoy).any():
        return np.zeros(len(fit.rows))
    return decoy_odds(
        _features(fit, evidence, counted), fit.rows.is_decoy, counted, fit.decoys.share
    )


def decoy_odds(features: Doubles, is_decoy: Flags, counted: Flags, share: float) -> Doubles:
    """Return each row's chance of being a ghost, given decoys in that `share` of the volume."""
    decoys, others = np.flatnonzero(counted & is_decoy), np.flatnonzero(counted & ~is_decoy)
    if not (len(decoys) and len(others)):
        return np.zeros(len(features))
    features = features - features[counted].mean(axis=0)
    features = np.c_[
        np.ones(len(features)), np.clip(features / (features[counted].std(0) + 1e-6), -5, 5)
    ]
    thinned = others[:: len(others) // _MOST_FITTED + 1]
    rows, labels = (
        features[np.r_[decoys, thinned]],
        np.arange(len(decoys) + len(thinned)) < len(decoys),
    )
    weights = _fit_logistic(rows, labels, share * len(others) / len(thinned))
    return _logistic(features @ weights)


def _variances(jacobians: Doubles, information: Doubles) -> Doubles:
    """Return the diagonal of (Σ Jᵀ F J)⁻¹, for F as `[uu or uv or vv, camera, particle]`."""
    u, v = jacobians[:, 0], jacobians[:, 1]
    mixed = u[:, :, None] * v[:, None]
    products = np.array([u[:, :, None] * u[:, None], mixed + mixed.mT, v[:, :, None] * v[:, None]])
    normal = products.reshape(-1, 9).T @ information.reshape(3 * len(jacobians), -1)
    xx, xy, xz, _, yy, yz, _, _, zz = normal + np.eye(3).reshape(9, 1) / _LARGEST_ERROR**2
    minors = np.array([yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2])
    determinant = xx * minors[0] + xy * (xz * yz - xy * zz) + xz * (xy * yz - xz * yy)
    return np.asarray(np.clip(minors / np.maximum(determinant, 1e-30), 0, _LARGEST_ERROR**2).T)


def _features(fit: ParticleFit, evidence: Evidence, counted: Flags) -> Doubles:
    seen = evidence.seen
    ordered = np.sort(np.where(seen, evidence.significance, evidence.significance.max(axis=0)), 0)
    total = np.square(evidence.significance).sum(axis=0)
    is_clear = counted & ~fit.rows.is_decoy & (total >= np.median(total[counted]))
    columns = [
        total + 1,
        ordered[0] + 1,
        ordered[1] + 1,
        fit.rows.light,
        evidence.mean(evidence.purity) + 0.01,
        evidence.mean(evidence.misfit) + 0.1,
        evidence.mean(evidence.disparity) + 0.1,
        evidence.mean(evidence.disparity / (np.square(evidence.significance) + 1)) + 1e-3,
        evidence.mean(np.square(fit.rows.values[:, LOG_GAIN:].T)) + 0.01,
        seen.sum(axis=0) + 1,
        *_densities(fit.rows.positions, is_clear),
    ]
    return np.asarray(np.log(np.array(columns, float).T))


def _densities(positions: Floats, is_clear: Flags) -> list[Array]:
    """Return how many clear particles lie around each one: ghosts also appear where none can be."""
    low, high = bounds(positions)
    extent = high - low + 1
    count = max(int(np.count_nonzero(is_clear)), 1)

    def around(cells: Array) -> Array:
        index = np.ravel_multi_index(((positions - low) / extent * cells).astype(int).T, cells)
        return np.asarray(np.bincount(index, is_clear)[index] - is_clear + 1)

    edge = (extent.prod() * _PARTICLES_PER_CELL / count) ** (1 / 3)
    slices = int(np.clip(count // 40, 1, 60))
    by_axis = [around(1 + (slices - 1) * axis) for axis in np.eye(3, dtype=int)]
    return [around(np.ceil(extent / edge).astype(int)), np.prod(by_axis, axis=0)]


def _fit_logistic(features: Doubles, is_decoy: Flags, share: float) -> Doubles:
    """Maximise the likelihood by Fisher scoring. The first feature is the constant."""
    rate = np.clip(is_decoy.sum() / share / (~is_decoy).sum(), 1e-4, 0.9)
    weights = np.zeros(features.shape[1])
    weights[0] = np.log(rate / (1 - rate))
    ridge = np.r_[0.01, np.full(len(weights) - 1, _RIDGE)]
    for _ in range(25):
        p = _logistic(features @ weights)
        chance = share * p / (1 + share * p)
        gradient = features.T @ ((is_decoy - chance) * (1 - p)) - ridge * weights
        fisher = features.T * (chance * (1 - chance) * (1 - p) ** 2) @ features + np.diag(ridge)
        step = np.linalg.solve(fisher, gradient)
        weights += 0.8 * step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 0.02:
            break
    return weights


def _logistic(scores: Doubles) -> Doubles:
    return np.asarray(1 / (1 + np.exp(-np.clip(scores, -30, 30))))
