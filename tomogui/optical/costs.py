"""How far the light of a medium is from the measured light, with exact derivatives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.optical import _path_sums
from tomogui.optical.dense import gram
from tomogui.optical.gains import Gains
from tomogui.optical.paths import LightPaths
from tomogui.optical.threads import side_by_side
from tomogui.optical.transfer import TransferLight

MAX_PATH_PRODUCTS = 2 * 10**9
_LARGEST_LOG_RATIO = 100.0


class Transmission(Protocol):
    """The light that crosses a medium from top to bottom, in some formulation."""

    log_intensity: Doubles

    def mean_lengths(self) -> Doubles: ...
    def first_moment(self, weights: Doubles) -> Doubles: ...
    def second_moment(self, weights: Doubles) -> Job[Doubles]: ...


class Value(Protocol):
    """A cost at one medium. Its derivatives are by the voxels in row-major order."""

    @property
    def cost(self) -> float: ...
    def gradient(self, other: Any = None) -> Doubles:
        """With `other`, the same cost's value elsewhere: this Jacobian on its residuals."""

    def hessian(self) -> Job[Doubles]: ...


Cost = Callable[[Doubles], Value]


@dataclass(frozen=True)
class LogMeasurements:
    """Measured log intensities. The cost is ½ Σ weight · residual²."""

    logs: Doubles
    weights: Doubles
    gains: Gains | None = None
    """Unknown ones, which a cost on logarithms fits as well."""

    @cached_property
    def brightest(self) -> float:
        """The log intensity in whose units the residuals of intensities are taken."""
        return float(self.logs[self.weights > 0].max())

    def scaled(self, logs: Doubles) -> Doubles:
        """Return intensities in units of the brightest measurement."""
        return np.exp(np.minimum(logs - self.brightest, _LARGEST_LOG_RATIO))


class Residuals:
    """The cost on intensities or on their logarithms, worked from the residuals."""

    def __init__(
        self, light: Transmission, target: LogMeasurements, logarithmic: bool, exact: bool
    ) -> None:
        """Without `exact`, the Hessian is Gauss and Newton's, which is never indefinite."""
        self._light, self._exact, self._unknown_gains = light, exact, target.gains
        lit = np.isfinite(light.log_intensity)
        weights = target.weights * lit
        # The first and second derivatives of the residual by log I.
        if logarithmic:
            residuals = np.where(lit, light.log_intensity - target.logs, 0.0)
            first, second = np.ones_like(residuals), np.zeros_like(residuals)
        else:
            first = second = target.scaled(light.log_intensity)
            residuals = first - target.scaled(target.logs)
        self._residuals = residuals - target.gains.fitted(residuals) if target.gains else residuals
        squares = target.gains.whitened(residuals) ** 2 if target.gains else weights * residuals**2
        self.cost = 0.5 * float(np.sum(squares))
        self._factors = weights * first
        self._slopes = self._factors * residuals
        self._curvatures = weights * first**2
        if exact:  # ∇² log I is mean(D Dᵀ) − mean(D) mean(D)ᵀ.
            self._curvatures += weights * residuals * second - self._slopes

    def gradient(self, other: Self | None = None) -> Doubles:
        return -self._light.first_moment(self._factors * (other or self)._residuals)

    def hessian(self) -> Job[Doubles]:
        if self._unknown_gains:
            return (yield from gram(self.jacobian(), np.ones(self._curvatures.size)))
        hessian = yield from gram(self._light.mean_lengths(), self._curvatures.ravel())
        if self._exact:
            hessian += yield from self._light.second_moment(self._slopes)
        return hessian

    def jacobian(self) -> Doubles:
        """Return U[voxel, measurement], whose U Uᵀ is Gauss and Newton's Hessian."""
        lengths = self._light.mean_lengths()
        tables = lengths.reshape(-1, *self._curvatures.shape)
        if self._unknown_gains:
            return self._unknown_gains.whitened(tables).reshape(lengths.shape)
        tables *= np.sqrt(self._curvatures)
        return lengths

    def jacobian_tiles(self, cut: float) -> Iterator[tuple[Array, Doubles]]:
        """Yield the tiles of a Jacobian whose JᵀJ is Gauss and Newton's Hessian."""
        assert isinstance(self._light, TransferLight) and not self._exact
        return self._light.mean_length_tiles(np.sqrt(self._curvatures), cut)


class ExpandedSquare:
    """The "old" formulation: (Σ eₖ − y)² as Σ Σ eₖ eₗ − 2 y Σ eₖ + y², over pairs of paths."""

    def __init__(self, extinction: Doubles, paths: LightPaths, target: LogMeasurements) -> None:
        self._paths = paths
        roots = np.sqrt(target.weights.ravel()) * (np.diff(paths.bounds) > 0)
        measured = roots * target.scaled(target.logs).ravel()
        self._terms = terms = roots[paths.pairs] * target.scaled(paths.log_terms(extinction))
        products, mixed = np.empty_like(terms), terms * measured[paths.pairs]
        _path_sums.sum_products(terms, paths.bounds, products)
        self.cost = float(0.5 * products.sum() - mixed.sum() + 0.5 * measured @ measured)
        self._slopes = products - mixed

    @staticmethod
    def check(paths: LightPaths) -> None:
        """Refuse paths whose pairs would take minutes in every iteration."""
        products = int(np.sum(np.diff(paths.bounds) ** 2))
        if products > MAX_PATH_PRODUCTS:
            raise TomoguiError(
                f"threshold: the formulation 'old' would sum {products:.1e} pairs of paths, and "
                f"its limit is {MAX_PATH_PRODUCTS:.0e}. Raise the threshold, or use 'new' or "
                "'transfer'.",
                "threshold",
            )

    def gradient(self, other: Self | None = None) -> Doubles:
        slopes = self._slopes
        if other:
            slopes = other._slopes * self._terms / np.maximum(other._terms, 1e-300)
        gradient: Doubles = -(self._paths.lengths.T @ slopes)
        return gradient

    def hessian(self) -> Job[Doubles]:
        hessian = yield from self._paths.outer_sum(self._slopes)
        starts, voxels, lengths = self._paths.table
        bounds = self._paths.bounds
        for pair in np.flatnonzero(np.diff(bounds)):
            terms = self._terms[bounds[pair] : bounds[pair + 1]]
            _path_sums.add_cross_products(starts[bounds[pair] :], voxels, lengths, terms, hessian)
            if len(terms) > 500:
                yield Step("Computing the Hessian")
        return hessian


class BothWays:
    """The sum of a cost on the light going down and one on the light going right.

    The second sees the medium transposed. Transmission going up or left is merged into these two.
    """

    def __init__(self, extinction: Doubles, costs: Sequence[Cost]) -> None:
        self._shape = extinction.shape
        self._down, self._right = side_by_side(
            extinction.size, lambda cost, medium: cost(medium), costs, (extinction, extinction.T)
        )
        self.cost = self._down.cost + self._right.cost

    def gradient(self, other: Self | None = None) -> Doubles:
        other = other or self
        down, right = side_by_side(
            self._shape[0] * self._shape[1],
            lambda own, at: own.gradient(at),
            (self._down, self._right),
            (other._down, other._right),
        )
        return np.asarray(down + right.reshape(self._shape[::-1]).T.ravel())

    def hessian(self) -> Job[Doubles]:
        hessian: Doubles = yield from self._down.hessian()
        right: Doubles = yield from self._right.hessian()
        by_voxel = hessian.reshape(self._shape * 2)
        by_voxel += right.reshape(self._shape[::-1] * 2).transpose(1, 0, 3, 2)
        return by_voxel.reshape(hessian.shape)

    def jacobian(self) -> Doubles:
        """Return U of both directions, as `Residuals` does."""
        assert isinstance(self._down, Residuals) and isinstance(self._right, Residuals)
        down = self._down.jacobian().reshape(*self._shape, -1)
        right = self._right.jacobian().reshape(*self._shape[::-1], -1).transpose(1, 0, 2)
        return np.concatenate([down, right], axis=2).reshape(self._shape[0] * self._shape[1], -1)

    def jacobian_tiles(self, cut: float) -> Iterator[tuple[Array, Doubles]]:
        """Yield the tiles of both directions, as `Residuals` does."""
        assert isinstance(self._down, Residuals) and isinstance(self._right, Residuals)
        yield from self._down.jacobian_tiles(cut)
        for transposed, rows in self._right.jacobian_tiles(cut):
            column, row = np.divmod(transposed, self._shape[0])
            voxels = row * self._shape[1] + column
            order = np.argsort(voxels)
            yield voxels[order], rows[order]
