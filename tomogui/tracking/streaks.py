"""The streak of a particle that moves while the light is on.

A path of length e·v in the image widens a spot by the covariance e² v vᵀ / 12. The learnt spot
holds the streaks of the frames that taught it, so what is added to a particle's spot is

    blur = (e²/12) v vᵀ + a quadratic in its place, for each camera.

Both parts are fitted by least squares to the blur that the residual images ask for. A long streak
is drawn as its two halves, since a blur can only widen a spot a little.
"""

from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Array
from tomogui.image_model import fields
from tomogui.image_model.table import COVARIANCE
from tomogui.particles import learning
from tomogui.particles.fit import ParticleFit
from tomogui.particles.imaging import Imaging
from tomogui.particles.measured import ExpectedParticles
from tomogui.particles.rendering import BY_BLUR
from tomogui.particles.rows import NO_LABEL
from tomogui.tracking.detections import Prediction
from tomogui.tracking.tuning import TUNING

_FEWEST_SAMPLES, _MOST_SAMPLES = 100, 800
_SIGNIFICANCE = 5.0  # standard deviations
_SHORTEST_EXPOSURE = 0.15  # frame intervals
_RELAXATION = 3.0  # The fit's own steps take up much of what is asked.
_TWIN_WIDTH = 1.0  # voxels
_FRAMES_TO_TELL = 3
_LONG = 0.8  # of the spot's own variance
_NARROWEST, _WIDEST = -0.45, 1.2  # of the spot's own variance; beyond, a blur cannot be drawn


class Streaks:
    """Learns for how long the light stays on."""

    def __init__(self, cameras: int) -> None:
        self._scale = 0.0
        self._offsets = np.zeros((fields.TERMS, cameras * 3))
        self._frames, self._last_change, self._damping = 0, 0.0, 1.0

    @property
    def exposure(self) -> float:
        """The share of a frame interval in which the light is on; zero for pulses."""
        return float(np.sqrt(12 * self._scale))

    def shapes(self, imaging: Imaging, expected: ExpectedParticles) -> tuple[Array, Array] | None:
        """Return blurs `[particle, camera, uu or uv or vv]`, and the fit's `streak_offsets`."""
        if not self._scale:
            return None
        positions, velocities = expected.starts, expected.velocities
        products = _products(imaging, velocities)
        own = np.column_stack([imaging.table.typical(COVARIANCE + k) for k in (0, 2)])
        is_long = (self._scale * products[..., ::2] / own).sum(axis=2).max(axis=1) > _LONG
        quarters = np.einsum("n,nk,cak->nca", is_long, velocities, imaging.jacobians)
        quarters *= self.exposure / 4
        products[is_long] /= 4
        offsets = fields.quadratic_terms(positions, imaging.scale) @ self._offsets
        blurs = self._scale * products + offsets.reshape(products.shape)
        return drawable(blurs, own), quarters.astype(np.float32)

    def without_twins(self, prediction: Prediction) -> Prediction:
        """Join tracks of which one lies on the other's streak: they are parts of one particle."""
        own, steps = prediction, prediction.positions - prediction.origins
        if not (self._scale and len(own)):
            return prediction
        from scipy.spatial import KDTree

        speeds = np.linalg.norm(steps, axis=1) + 1e-9
        lengths = _TWIN_WIDTH + 0.8 * self.exposure * speeds
        pairs = KDTree(own.positions).query_pairs(np.percentile(lengths, 98), output_type="ndarray")
        is_second_brighter = own.light[pairs[:, 1]] > own.light[pairs[:, 0]]
        bright, dim = np.where(is_second_brighter[:, None], pairs[:, ::-1], pairs).T
        gaps = own.positions[dim] - own.positions[bright]
        along = (gaps * steps[bright]).sum(axis=1) / speeds[bright]
        is_twin = (np.abs(along) < lengths[bright]) & (own.is_decoy[bright] == own.is_decoy[dim])
        is_twin &= np.square(gaps).sum(axis=1) - along**2 < _TWIN_WIDTH**2
        bright, dim, gaps = bright[is_twin], dim[is_twin], gaps[is_twin]
        light, positions, variances = own.light.copy(), own.positions.copy(), own.variances.copy()
        light[bright] += light[dim]
        moves = gaps * (own.light[dim] / light[bright])[:, None]
        positions[bright] += moves
        variances[bright] += np.square(moves)
        joined = replace(own, light=light, positions=positions, variances=variances)
        return joined[np.delete(np.arange(len(own)), dim)]

    def learn(self, fit: ParticleFit, prediction: ExpectedParticles) -> None:
        """Take a step towards what a fitted frame asks for. Its labels are rows of `prediction`."""
        if self._frames >= _FRAMES_TO_TELL and not self._scale:
            return
        chosen = learning.sample_indices(fit)
        chosen = chosen[fit.rows.labels[chosen] != NO_LABEL]
        chosen = chosen[
            (prediction.lengths[fit.rows.labels[chosen]] >= TUNING.mature)
            & fit.draw()[1][:, chosen].all(axis=0)
        ]
        if len(chosen) < _FEWEST_SAMPLES:
            return
        self._frames += 1
        chosen = chosen[:: len(chosen) // _MOST_SAMPLES + 1]
        asked = _asked_blurs(learning.take_samples(fit, chosen, with_blur=True))
        products = _products(fit.imaging, prediction.velocities[fit.rows.labels[chosen]]).reshape(
            asked.shape
        )
        terms = fields.quadratic_terms(fit.rows.positions[chosen], fit.imaging.scale)
        projector = np.linalg.solve(terms.T @ terms + 1e-3 * np.eye(fields.TERMS), terms.T)
        varying, left = (each - terms @ (projector @ each) for each in (products, asked))
        weight = np.square(varying).sum() + 1e-12
        change = float((varying * left).sum() / weight)
        is_clear = change > max(
            _SIGNIFICANCE * left.std() / np.sqrt(weight), _SHORTEST_EXPOSURE**2 / 12
        )
        if self._scale or is_clear:
            # Where the fit takes up little, a step overshoots, and the next one shows by how much.
            ratio, self._last_change = change / (self._last_change or np.inf), change
            self._damping = float(
                np.clip(self._damping / (1 - min(ratio, 0.3)), 1 / _RELAXATION, 1)
            )
            change = (
                float(np.clip(self._scale + self._damping * change, 1e-6, 1 / 12)) - self._scale
            )
            self._scale += change
            self._offsets += projector @ (self._damping * asked - change * products)


def drawable(blurs: Array, variances: Array) -> Array:
    """Shrink blurs that would draw negative light in any direction, on which a fit diverges.

    `variances` are `[camera, column or row]`: those of the spots themselves.
    """
    uu, vv = np.moveaxis(blurs[..., ::2] / variances, -1, 0)
    spread = np.hypot((uu - vv) / 2, blurs[..., 1] / np.sqrt(variances.prod(axis=1)))
    widest, narrowest = (uu + vv) / 2 + spread, (uu + vv) / 2 - spread
    excess = np.maximum((widest + np.maximum(narrowest, 0)) / _WIDEST, narrowest / _NARROWEST)
    return np.asarray(blurs / np.maximum(excess, 1)[..., None])


def _products(imaging: Imaging, velocities: Array) -> Array:
    """Return v vᵀ of the velocities in the images, as `[particle, camera, uu or uv or vv]`."""
    u, v = (velocities @ imaging.jacobians[:, axis].T for axis in (0, 1))
    return np.stack([u * u, u * v, v * v], axis=-1)


def _asked_blurs(samples: learning.SampledParticles) -> Array:
    """Return `[sample, 3·camera + part]`: Σ M Σ for a spot's covariance Σ and second moments M."""
    square = np.array([[0, 1], [1, 2]])
    own = samples.covariances[..., square]
    moments = samples.moments[..., BY_BLUR + square] / samples.coverage[..., None, None]
    asked = _RELAXATION * np.clip(own @ moments @ own, -1, 1)[..., [0, 0, 1], [0, 1, 1]]
    return np.asarray(asked.transpose(1, 0, 2).reshape(asked.shape[1], -1))
