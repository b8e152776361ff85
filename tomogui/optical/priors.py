"""Penalties that say which media are likely."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from tomogui.core.arrays import Array, Doubles

QuadraticPrior = Callable[[tuple[int, ...], Doubles], sparse.coo_array]
"""Gives a prior's matrix from the medium's shape and the diagonal of JᵀJ."""


def tikhonov(shape: tuple[int, ...], sensitivities: Doubles) -> sparse.coo_array:
    """Return the identity."""
    return sparse.coo_array(sparse.eye_array(len(sensitivities)))


def noser(shape: tuple[int, ...], sensitivities: Doubles) -> sparse.coo_array:
    """Return diag(JᵀJ)^½."""
    return sparse.coo_array(sparse.diags_array(np.sqrt(sensitivities)))


def laplace(shape: tuple[int, ...], sensitivities: Doubles) -> sparse.coo_array:
    """Return the discrete Laplacian GᵀG, which sums the squared differences of neighbours."""
    faces = Differences(shape)
    return faces.squared(np.ones(faces.count))


class Differences:
    """The operator G that gives the difference across each inner face of a medium."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        index = np.arange(shape[0] * shape[1]).reshape(shape)
        self._voxels = index.size
        self._before = np.concatenate([index[:-1].ravel(), index[:, :-1].ravel()])
        self._after = np.concatenate([index[1:].ravel(), index[:, 1:].ravel()])
        self.count = len(self._before)

    def forward(self, values: Doubles) -> Doubles:
        """Return G · values."""
        return np.take(values, self._after) - np.take(values, self._before)

    def adjoint(self, values: Doubles) -> Doubles:
        """Return Gᵀ · values."""
        gained = np.bincount(self._after, values, self._voxels)
        return np.subtract(gained, np.bincount(self._before, values, self._voxels), dtype=float)

    def squared(self, weights: Doubles) -> sparse.coo_array:
        """Return Gᵀ · diag(weights) · G."""
        ends = np.concatenate([self._before, self._after])
        where = np.tile(ends, 2), np.concatenate([ends, self._after, self._before])
        values = np.concatenate([weights, weights, -weights, -weights])
        return sparse.coo_array((values, where), (self._voxels,) * 2)

    def variances(self, covariance: Callable[[Array, Array], Doubles]) -> tuple[Doubles, Doubles]:
        """Return the diagonals of G C Gᵀ and C. `covariance` gives C by row and column."""
        every = np.arange(self._voxels)
        entries = covariance(np.append(every, self._before), np.append(every, self._after))
        own, shared = entries[: self._voxels], entries[self._voxels :]
        return own[self._before] + own[self._after] - 2 * shared, own


class TotalVariation:
    """weight · Σ √(difference² + rounding²).

    Newton's method crawls on its exact Hessian. The curvature here is the primal-dual one of
    Chan, Golub and Mulet, in which the sign of each difference is a variable of its own.
    """

    def __init__(self, shape: tuple[int, ...], weight: float, rounding: float) -> None:
        self._faces, self._weight, self._rounding = Differences(shape), weight, rounding
        self._signs = np.zeros(self._faces.count)
        self._previous: Doubles | None = None

    def cost(self, values: Doubles) -> float:
        """Return the penalty."""
        return self._weight * float(np.hypot(self._faces.forward(values), self._rounding).sum())

    def gradient(self, values: Doubles) -> Doubles:
        """Return its gradient."""
        jumps = self._faces.forward(values)
        return self._weight * self._faces.adjoint(jumps / np.hypot(jumps, self._rounding))

    def curvature(self, values: Doubles) -> sparse.coo_array:
        """Move the signs with the step that led to `values`, and return the curvature there."""
        jumps = self._faces.forward(values)
        if (before := self._previous) is not None:
            change = self._curvatures(before) * (jumps - before)
            self._signs = np.clip(before / np.hypot(before, self._rounding) + change, -1, 1)
        self._previous = jumps
        return self._faces.squared(self._weight * self._curvatures(jumps))

    def _curvatures(self, jumps: Doubles) -> Doubles:
        sizes = np.hypot(jumps, self._rounding)
        curvatures: Doubles = (1 - self._signs * jumps / sizes) / sizes
        return curvatures
