"""Learning a camera's spot from the residual image around particles.

Objective: the weighted squared residual, which is linear in the spline coefficients C while the
particles stand still. Its Hessian is close to (Σ terms·termsᵀ) ⊗ (weight of each offset), since
neighbours lie at random offsets. So the update is the weighted mean residual at each offset,
regressed on the polynomial terms. The result is then

- smoothed to what a pixel can resolve,
- shrunk towards the first guess, wherever it does not stand out of its own noise, and
- centred on its centroid, which defocus does not move.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import f32, kernel
from tomogui.image_model.autocorrelation import SpotGuess
from tomogui.image_model.spline import KNOTS_PER_PIXEL, knot_offsets, locate, normalised, values
from tomogui.image_model.spots import (
    CUBIC,
    DEFOCUSED,
    LINEAR,
    QUADRATIC,
    QUARTIC,
    SpotModel,
    combined,
    mapped,
    polynomial_terms,
)

_FEWEST_SAMPLES = 8
_SAMPLES_FOR_TERMS = (
    (1500, QUARTIC),
    (700, CUBIC),
    (400, DEFOCUSED),
    (200, QUADRATIC),
    (60, LINEAR),
    (0, 1),
)
_STRONG_VARIATION = (
    0.3  # along a second axis, above which terms beyond `DEFOCUSED` are worth their time
)

_RELAXATION = 1.15

_SIGNIFICANCE = 3.0  # the power, over that of the noise, below which a detail is dropped
_MOST_KEPT, _PROBES = 4000, 150


class SpotSamples(NamedTuple):
    """Particles that show one camera's spot."""

    positions: Floats
    """(N, 3) voxel coordinates."""
    pixels: Floats
    """(N, 2) in the bordered image, each at least half a window from its edge."""
    light: Floats
    weights: Floats
    """One for a sample that counts in full."""
    step: float = 1.0
    """The share of a full step. In a crowd, where neighbours change too, that would overshoot."""


@dataclass(frozen=True, eq=False)
class SpotEvidence:
    """All that some frames said of the spot: its estimate before shrinking, and from where."""

    estimate: SpotModel
    positions: Floats
    weights: Doubles


class SpotLearner:
    """Improves `model` with each call of `update`. `earlier` is the evidence of other frames."""

    def __init__(
        self, guess: SpotGuess, model: SpotModel, earlier: SpotEvidence | None = None
    ) -> None:
        self.model, self._earlier, self.evidence = model, earlier, earlier
        self._guess = guess.coefficients(model.side)
        self._offsets = knot_offsets(model.side)
        width = float(guess.widths[0])
        self._low_pass = _low_pass(len(self._offsets), min(6.0, 6.5 / width) / KNOTS_PER_PIXEL)
        near = np.exp(-0.5 * (np.subtract.outer(self._offsets, self._offsets) / width) ** 2)
        self._local_mean = (near / near.sum(axis=1, keepdims=True)).astype(np.float32)
        self._taper = np.exp(-0.5 * (self._offsets / max(4.0, 3 * width)) ** 2)

    def update(self, samples: SpotSamples, weighted_residual: Floats, weights: Floats) -> float:
        """Take a step, given the bordered images. Return the relative change of the spot."""
        if len(samples.light) < _FEWEST_SAMPLES:
            return 0.0
        earlier, self.model = self._earlier, _as_drawn(self.model, samples.positions)
        positions = np.vstack([samples.positions, *([earlier.positions] if earlier else [])])
        count = next(terms for fewest, terms in _SAMPLES_FOR_TERMS if len(positions) >= fewest)
        if np.sort(self.model.variation())[1] < _STRONG_VARIATION:
            count = min(count, DEFOCUSED)
        axes = _principal_axes(self.model, positions)
        terms = polynomial_terms(mapped(axes, positions), count)
        own = slice(len(samples.light))

        size = len(self._offsets)
        sums: Floats = np.zeros((count + 1, size * size), np.float32)
        influence = np.empty(len(samples.light), np.float32)
        factors = (terms[own] * (samples.light * samples.weights)[:, None]).astype(np.float32)
        images = (weighted_residual, weights)
        _sum_windows(samples.pixels, samples.light, factors, *images, sums, influence)
        sums = sums.reshape(-1, size, size)
        coverage = self._local_mean @ sums[-1] @ self._local_mean.T
        coverage = np.maximum(coverage, sums[-1])
        if not (influence.sum() > 0 and coverage.min() > 0):
            return 0.0
        residuals = sums[:-1] / coverage

        share = np.r_[influence, earlier.weights if earlier else []]
        total = share.sum()
        weighted = terms.T * share / total
        before = combined(weighted @ self.model.terms(positions), self.model.coefficients)
        right = combined(
            weighted[:, own] @ self.model.terms(samples.positions), self.model.coefficients
        )
        right += residuals * np.float32(_RELAXATION * samples.step * influence.sum() / total)
        if earlier:
            old = earlier.estimate
            right += combined(
                weighted[:, own.stop :] @ old.terms(earlier.positions), old.coefficients
            )
        normal = weighted @ terms + np.diag(np.r_[0, np.full(count - 1, 2e-3)])
        whiten = np.linalg.inv(np.linalg.cholesky(normal))
        estimate = combined(whiten, right)
        kept = slice(None, None, -(-len(positions) // _MOST_KEPT))
        unshrunk = SpotModel(combined(whiten.T, estimate), axes)
        self.evidence = SpotEvidence(unshrunk, positions[kept], share[kept] * kept.step)

        shrunk = self._shrunk(estimate, coverage)
        coefficients = self._centred(combined(whiten.T, shrunk), terms, weighted, normal)
        self.model = SpotModel(coefficients, axes)
        change = shrunk - combined(whiten, before)
        return float(np.sqrt(np.square(change).sum() / np.square(shrunk).sum()))

    def _shrunk(self, estimate: Floats, coverage: Floats) -> Floats:
        """Keep what is significant of terms that are orthonormal over the samples."""
        details = estimate.copy()
        details[0] -= self._guess
        details = self._low_pass @ details @ self._low_pass.T
        power = self._local_mean @ np.square(details) @ self._local_mean.T
        # Most offsets of most terms hold nothing but noise.
        noise = 1.2 * np.median((power * coverage)[:, ::2, ::2]) / coverage
        details *= np.maximum(1 - _SIGNIFICANCE * noise / (power + 1e-30), 0)
        details[0] += self._guess
        return np.asarray(details, np.float32)

    def _centred(
        self, coefficients: Floats, terms: Doubles, weighted: Doubles, normal: Doubles
    ) -> Floats:
        """Move each spot onto its centroid, and give the mean spot unit light."""
        tapered = coefficients * np.outer(self._taper, self._taper)
        light = np.maximum(terms @ tapered.sum(axis=(1, 2)), 0.2 * KNOTS_PER_PIXEL**2)
        moved = coefficients.copy()
        for axis in (1, 2):
            centroids = terms @ (tapered.sum(axis=3 - axis) @ self._offsets) / light
            product = np.linalg.solve(normal, weighted * np.clip(centroids, -0.3, 0.3) @ terms)
            moved += combined(product, np.gradient(coefficients, axis=axis) * KNOTS_PER_PIXEL)
        mean = combined(weighted[:1] @ terms, moved)
        if not (np.isfinite(moved).all() and mean.max() > 0):
            return self._guess[None]
        return np.asarray(moved * (normalised(mean).max() / mean.max()), np.float32)


def _as_drawn(model: SpotModel, positions: Floats) -> SpotModel:
    """Return the model nearest to the spots that are drawn, which have no negative light.

    Else a negative tail, which no residual shows, could grow without end.
    """
    some = positions[:: len(positions) // _PROBES + 1]
    terms = model.terms(some)
    change = model.at(some) - combined(terms, model.coefficients)
    projector = np.linalg.solve(terms.T @ terms + 0.1 * np.eye(terms.shape[1]), terms.T)
    return SpotModel(model.coefficients + combined(projector, change), model.axes)


def _low_pass(size: int, cut_off: float) -> Floats:
    """Return the matrix that halves `cut_off` radians a knot, and passes less all but whole."""
    differences = np.diff(np.eye(size), 4, axis=0)
    stiffness = differences.T @ differences / (2 * np.sin(cut_off / 2)) ** 8
    return np.linalg.inv(np.eye(size) + stiffness).astype(np.float32)


def _principal_axes(model: SpotModel, positions: Floats) -> Doubles:
    """Return the map to coordinates of which the first follows the spot's greatest change."""
    points = positions[:: len(positions) // 500 + 1].astype(float)
    variances, directions = np.linalg.eigh(np.cov(points.T) + np.eye(3))
    unwhiten = directions * np.sqrt(variances) @ directions.T
    flat = model.coefficients.reshape(len(model.coefficients), -1).astype(float)
    around = points + np.array([unwhiten, -unwhiten])[:, :, None] / 10
    slopes = np.subtract(*model.terms(around.reshape(-1, 3)).reshape(2, 3, len(points), -1))
    change = (slopes @ (flat @ flat.T)).reshape(3, -1) @ slopes.reshape(3, -1).T
    # A spot that has not varied yet is most likely to across the light sheet.
    first = np.linalg.eigh(change)[1][:, 2] if change.any() else directions[:, 0]
    others = np.delete(np.eye(3), np.abs(first).argmax(), axis=1)
    linear = np.linalg.qr(np.column_stack([first, others]))[0].T @ np.linalg.inv(unwhiten)
    low, high = np.percentile(positions @ linear.T, [0.3, 99.7], axis=0)
    half = np.maximum((high - low) / 2, 0.5)
    return np.asarray(np.column_stack([linear, -(low + high) / 2]) / half[:, None])


@kernel
def _sum_windows(
    pixels: Floats,
    light: Floats,
    factors: Floats,
    weighted_residual: Floats,
    weights: Floats,
    sums: Floats,
    influence: Array,
) -> None:
    """Spread each sample's window onto the knots, and add it to `sums` with each factor.

    The level at the window's rim, which is the background's and the neighbours', is left out.
    The last row of `sums` gets the weights instead, times the first factor and the light.
    `influence` is that product at the sample's centre.
    """
    size = int(np.sqrt(sums.shape[1]) + 0.5)
    side = (size - 2) // KNOTS_PER_PIXEL
    patch, line = np.empty(size * size, np.float32), np.empty(size, np.float32)
    for n in range(len(pixels)):
        column, first_column, across = locate(pixels[n, 0])
        row, first_row, down = locate(pixels[n, 1])
        across_weights, down_weights = values(across), values(down)
        left, top = column - side // 2 + 1, row - side // 2 + 1
        influence[n] = factors[n, 0] * light[n] * weights[row, column]
        pedestal = rim = f32(0)
        for r in range(side):
            for c in range(0, side, 1 if r == 0 or r == side - 1 else side - 1):
                pedestal += weighted_residual[top + r, left + c]
                rim += weights[top + r, left + c]
        pedestal /= rim
        for is_weight in range(2):
            patch[:] = 0
            line[:] = 0
            for r in range(side):
                gaps, own = weighted_residual[top + r, left:], weights[top + r, left:]
                spread = line[first_column:]
                for c in range(side):
                    value = own[c] if is_weight else gaps[c] - pedestal * own[c]
                    for k in range(3):
                        spread[np.uint64(3 * c + k)] = value * across_weights[k]
                for k in range(3):
                    target, share = patch[(3 * r + first_row + k) * size :], down_weights[k]
                    for c in range(size):
                        target[c] = line[c] * share
            for term in range(1 if is_weight else factors.shape[1]):
                target = sums[len(sums) - 1 if is_weight else term]
                factor = factors[n, term] * (light[n] if is_weight else f32(1))
                for at in range(len(patch)):
                    target[at] += factor * patch[at]
