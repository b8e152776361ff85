"""ADMM (C-SALSA): the least r(x) for which ‖y − A x‖ ≤ ε.

r is non-negativity, the ℓ1 norm, or both. With the splitting x = z1 and A x = z2, and the scaled
multipliers u1 and u2, one iteration is

    x  = (I + c AᵀA)⁻¹ (z1 + u1 + c Aᵀ(z2 + u2))
    z1 = the proximal point of r at x − u1
    z2 = the point within ε of y that is nearest to A x − u2
    u1 += z1 − x;   u2 += z2 − A x

and the estimate is z1. `admm-kl` has the Kullback–Leibler distance in place of the ball.
Where the pixels' variances are known, c and the ball weigh each pixel by the inverse of its own.
A name that starts with `a`, such as `az1`, holds A times that vector.
Sources: Afonso, Bioucas-Dias and Figueiredo (2011); for tomographic PIV, Barbu and Herzet (2016).
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator
from typing import ClassVar, Literal

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.settings import setting
from tomogui.solvers.base import Estimate, Iterates, Problem, Solver, iteration_limit
from tomogui.solvers.cholesky import RidgeSolver
from tomogui.solvers.data_terms import Ball, DataTerm, KullbackLeibler
from tomogui.solvers.unknowns import LocalUnknowns, Prox, Unknowns
from tomogui.solvers.vectors import combine, dot, norm

_XStep = Callable[[Array, Array], Iterator[None]]
"""Given g, sets the unknowns' d to Aᵀ(I/c + AAᵀ)⁻¹ g, and overwrites A d of the step before.

With g = z2 + u2 − A(z1 + u1), the x-step is x = z1 + u1 + d.
"""

# One ρ serves all systems if A is scaled to this mean squared column norm, and x is counted in
# units of this share of a bright value of the first x.
_SQUARED_COLUMN_NORM = 0.4
_SHRINK = 0.5
_PATIENCE = 2
# On c where positions are dropped. A stiffer start swings, and takes true positions to zero.
_SOFTENING = 0.25
_WORTH_DROPPING = 0.2  # of the columns, since conjugate gradients then start anew
_CG_STEPS, _CG_STEPS_WITH_FADING = 5, 2


class _AdmmFamily(Solver):
    """Splits x = z1 and A x = z2 (Afonso, Bioucas-Dias and Figueiredo 2011)."""

    vectors: ClassVar[int] = 4

    iterations: int = iteration_limit(50)
    rho: float = setting(
        2.0,
        "The penalty. It changes the speed and not the optimum; A and y are scaled so that one "
        "value serves all.",
        advanced=True,
        ge=1e-3,
        le=1e3,
        title="ρ",
    )
    relaxation: float = setting(
        1.7,
        "Over-relaxation. It changes the speed and not the optimum; with 1 the steps are the "
        "published ones.",
        advanced=True,
        gt=0,
        lt=2,
    )

    def _variances(self, problem: Problem) -> Array | None:
        """Return the pixels' relative variances, by which their penalties are divided."""
        return None

    def _patience(self, problem: Problem) -> int:
        return 0

    def _regulariser(self) -> tuple[float, bool]:
        """Return the weight of ‖x‖₁, and whether x must not be negative."""
        return 0.0, True

    @abstractmethod
    def _x_step(
        self, problem: Problem, unknowns: Unknowns, weight: float
    ) -> Generator[None, None, _XStep]: ...

    @abstractmethod
    def _data_term(self, problem: Problem) -> DataTerm: ...

    def iterate(self, problem: Problem) -> Iterates:
        """Yield z1 after each round of the x-step, the two proximal steps and the dual step."""
        y, alpha = problem.pixels, self.relaxation
        own = LocalUnknowns(problem.operator, y.dtype)
        unknowns, data = problem.shared_unknowns or own, self._data_term(problem)
        column_norm = unknowns.squared_norm() / problem.columns or 1.0
        patience = self._patience(problem)
        weight = self.rho / 2 * _SQUARED_COLUMN_NORM / column_norm * (_SOFTENING if patience else 1)
        x_step = yield from self._x_step(problem, unknowns, weight)
        l1_weight, nonnegative = self._regulariser()
        # The images of z1, u1 and d follow them, which saves a product in each iteration.
        az1, au1, ad = (np.zeros_like(y) for _ in range(3))
        # From zero everywhere, the first x-step gives zero; this is the rest of that round.
        z2 = u2 = data.move(np.zeros_like(y), az1)
        shrink = None if l1_weight else 0.0
        while True:
            yield from x_step(z2 + u2 - az1 - au1, ad)
            if shrink is None:
                total, squares = unknowns.step_sums().tolist()
                shrink = l1_weight * _SHRINK * squares / max(total, 1e-300) / self.rho
            ax = az1 + au1 + ad
            au1 -= az1 + alpha * (au1 + ad)
            az1, (moved, size) = unknowns.advance(Prox(alpha, shrink, nonnegative))
            au1 += az1
            before, point = z2, z2 + alpha * (ax - z2) - u2
            u2 = data.move(point, az1)
            z2 = point + u2
            change = max(norm(z2 - before), norm(z2 - ax)) / norm(y)
            change = max(change, math.sqrt(moved / max(size, 1e-300)))
            yield Estimate(own.operator, own.z1, az1, change)
            if patience:
                faded, columns = unknowns.count_faded(patience).tolist()
                if _WORTH_DROPPING * columns < faded < columns:
                    au1 = unknowns.drop_faded(patience)
                    ad[:] = 0
                    x_step = yield from self._x_step(problem, unknowns, weight)


class _WithinEpsilon(_AdmmFamily):
    epsilon: float | None = setting(
        None,
        "How far A x may stay from y: the norm of the noise, in the units of y. By default it "
        "is the measured noise with the model's error, or 0.8 of the least misfit so far "
        "if that is more. Too low is worse than too high.",
        ge=0,
        title="ε",
    )
    misfit: float | None = setting(
        None, "ε as a share of ‖y‖, used where ε itself is not given.", ge=0, lt=1
    )

    def _data_term(self, problem: Problem) -> DataTerm:
        if self.epsilon is not None:
            return Ball(problem, self.epsilon / problem.pixel_unit, None)
        if self.misfit is not None:
            return Ball(problem, self.misfit * norm(problem.pixels), None)
        return Ball(problem, None, self._variances(problem))


class _Exact(_WithinEpsilon):
    def _x_step(
        self, problem: Problem, unknowns: Unknowns, weight: float
    ) -> Generator[None, None, _XStep]:
        assert isinstance(unknowns, LocalUnknowns)
        ridge = RidgeSolver(problem.operator, weight, problem.pixels.dtype, self.name)
        yield from ridge.factorise()

        def step(gap: Array, ad: Array) -> Iterator[None]:
            unknowns.d[:] = ridge.solve(gap)
            ad[:] = problem.operator.forward(unknowns.d)
            yield None

        return step


class ConjugateGradient(_AdmmFamily):
    """The solvers that need nothing of A but products, so that workers can share its columns."""

    cg_steps: int | None = setting(
        None,
        "Conjugate-gradient steps in each iteration. More come closer to the exact step. By "
        "default 5, or 2 where positions are dropped.",
        advanced=True,
        ge=1,
        le=1000,
        title="CG steps",
    )

    patience: int | None = setting(
        None,
        "A position that has been zero for so many iterations is dropped, which makes later ones "
        "faster. With 0 all are kept, as in the paper. By default only recordings drop any.",
        advanced=True,
        ge=0,
        le=100,
    )

    def _patience(self, problem: Problem) -> int:
        if self.patience is None:
            return _PATIENCE * (problem.variances is not None)
        return self.patience

    def _x_step(
        self, problem: Problem, unknowns: Unknowns, weight: float
    ) -> Generator[None, None, _XStep]:
        """Iterate on (I/c + AAᵀ) λ = g, and not on x.

        The part of x that no pixel sees is then exact at once, where conjugate gradients on x
        would find it last.
        """
        y = problem.pixels
        if problem.magnitudes is None:
            diagonal = unknowns.gram(np.ones_like(y))
        else:
            diagonal = problem.operator.squared_row_norms()
        variances = self._variances(problem)
        ridge = 1 / weight if variances is None else variances / np.float32(weight)
        scales = (diagonal > 0) / (diagonal + ridge)
        negligible = float(np.finfo(y.dtype).eps) ** 2 * dot(y, scales * y)
        multipliers = np.zeros_like(y)
        steps = self.cg_steps or (_CG_STEPS_WITH_FADING if self._patience(problem) else _CG_STEPS)

        def step(gap: Array, ad: Array) -> Iterator[None]:
            residual = gap - ad - multipliers * ridge
            direction, size = np.zeros_like(y), math.inf
            for _ in range(steps):
                scaled = scales * residual
                before, size = size, dot(residual, scaled)
                if not size > negligible:
                    break
                combine(size / before, direction, 1.0, scaled)
                image = unknowns.gram(direction)
                damped = direction * ridge + image
                length = size / dot(direction, damped)
                combine(1.0, multipliers, length, direction)
                combine(1.0, ad, length, image)
                combine(1.0, residual, -length, damped)
                yield None
            unknowns.take_step(multipliers)

        yield None
        return step


class _Weighted(ConjugateGradient, _WithinEpsilon):
    def _variances(self, problem: Problem) -> Array | None:
        return problem.variances if self.epsilon is None and self.misfit is None else None


class _Sparse(_AdmmFamily):
    nonnegative: bool = setting(True, "Keep x from being negative. Off, r is ℓ1 alone.")

    def _regulariser(self) -> tuple[float, bool]:
        return 1.0, self.nonnegative


class Admm(_Exact):
    """ADMM+: an x ≥ 0 within ε of the images, with the exact step.

    It needs few iterations, but its Cholesky factor fits only small images.
    """

    name: Literal["admm"] = setting("admm", "The solver.", title="Solver")


class AdmmL1(_Sparse, _Exact):
    """ADMM: the x of least ℓ1 norm within ε of the images, with the exact step.

    It needs few iterations, but its Cholesky factor fits only small images.
    """

    name: Literal["admm-l1"] = setting("admm-l1", "The solver.", title="Solver")


class AdmmCg(_Weighted):
    """ADMM+ for any size: a few conjugate-gradient steps stand in for the exact step."""

    name: Literal["admm-cg"] = setting("admm-cg", "The solver.", title="Solver")


class AdmmCgL1(_Sparse, _Weighted):
    """ADMM with ℓ1 for any size: a few conjugate-gradient steps stand in for the exact step."""

    name: Literal["admm-cg-l1"] = setting("admm-cg-l1", "The solver.", title="Solver")


class AdmmKl(ConjugateGradient):
    """ADMM for shot noise: the x ≥ 0 whose images are nearest in the Kullback–Leibler distance.

    It needs no ε, and gives faint pixels the weight that their lower noise deserves.
    """

    multiplicative: ClassVar[bool] = True

    name: Literal["admm-kl"] = setting("admm-kl", "The solver.", title="Solver")

    def _data_term(self, problem: Problem) -> DataTerm:
        return KullbackLeibler(problem)
