"""The Gauss–Newton Hessian JᵀJ of a large medium, cut to what the prior does not outweigh.

Two facts make it cheap. The light between a few neighbouring sources and detectors crosses only a
band of the voxels, so JᵀJ is a sum of small products. And scattering blurs detail, so its
eigenvalues fall quickly: a pivoted Cholesky factorisation gives JᵀJ ≈ U Uᵀ, stopping where the
rest is small beside the prior's matrix P. Then, by Woodbury's identity,

    (P + U Uᵀ)⁻¹ = P⁻¹ − Z Zᵀ,    Z = P⁻¹ U (I + Uᵀ P⁻¹ U)^(−ᵀ/₂)

and P, which couples only neighbours, is block tridiagonal. Gradients stay exact, so the cut
changes the steps and the variances a little, and not the minimum of a given cost.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy import linalg, sparse

from tomogui.core.arrays import Array, Doubles
from tomogui.core.blas import one_blas_thread
from tomogui.core.fortran import call_fortran
from tomogui.core.jit import kernel, thread_count
from tomogui.core.jobs import Job, Step
from tomogui.core.limits import require_memory
from tomogui.optical.dense import Cholesky, gram, mirror_upper
from tomogui.optical.threads import computed_ahead, side_by_side

Tiles = Callable[[float], Iterator[tuple[Array, Doubles]]]
"""Yields parts of Jᵀ as rising voxels and their rows, without the rows below a given norm."""

# Curvature counts from this share of the prior's, taken at the voxels where the prior is weak.
_NEGLIGIBLE_SHARE = 0.05
_WEAK_QUANTILE = 0.01
_SPARE = 4.0  # The prior may weaken this much before the Hessian is built again.
_ROW_CUT = 0.1  # of the root of the negligible curvature
_DIAGONAL_CUT = 1e-4  # of the first tile's largest entry
# Limits of the negligible curvature, as shares of the mean one. What a coarser cut drops is smooth,
# and a prior on differences does not outweigh that. Below the least, the rank is high and
# Woodbury's difference loses digits.
_MOST_NEGLIGIBLE, _LEAST_IN_SINGLE_PRECISION, _LEAST_NEGLIGIBLE = 2e-4, 2e-6, 1e-8
_HIGHEST_RANK_SHARE = 0.6  # Above it, the dense factor is quicker.
_UNDERFLOW = 1e-18  # Products of smaller lengths would be subnormal, which is slow.
_RIDGE = 1e-3  # of the negligible curvature. It makes P definite, which knows only differences.
_LOW_RANK_RIDGE = 1e-4  # The same, as a share of the prior's curvature.


class CompressedHessian:
    """JᵀJ at one medium. It is built when the first prior says how finely."""

    def __init__(self, tiles: Tiles, shape: tuple[int, ...], diagonal: Doubles) -> None:
        """`diagonal` is that of a nearby medium, or empty. It serves until this one is built."""
        self._diagonal = diagonal
        self._tiles, self._shape, self._size = tiles, shape, shape[0] * shape[1]
        self._built_for = np.inf
        self._whole: Doubles | None = None
        self._columns = self._used = np.empty((self._size, 0))
        self._pivots = np.empty(0)

    def diagonal(self) -> Doubles:
        """Return the diagonal."""
        if not len(self._diagonal):
            self._diagonal = np.zeros(self._size)
            first = [np.abs(rows).max() for _, rows in islice(self._tiles(0.0), 1)]
            for voxels, rows in self._tiles(_DIAGONAL_CUT * max(first, default=0.0)):
                self._diagonal[voxels] += np.einsum("ij,ij->i", rows, rows)
        return self._diagonal

    def __matmul__(self, vector: Doubles) -> Doubles:
        """Multiply by the matrix that the last factor stands for."""
        if self._whole is not None:
            return self._whole @ vector
        return self._used @ (vector @ self._used)

    def factor(self, prior: sparse.coo_array) -> Job["Cholesky | Woodbury"]:
        """Factor the sum with a prior that couples each voxel to its four neighbours."""
        negligible = _NEGLIGIBLE_SHARE * float(np.quantile(prior.diagonal(), _WEAK_QUANTILE))
        negligible = min(negligible, _MOST_NEGLIGIBLE * float(self.diagonal().mean()))
        if _SPARE * negligible < self._built_for:
            yield from self._build(negligible)
        if self._whole is not None:
            return Cholesky(self._whole, prior)
        self._used = self._columns[:, : max(np.count_nonzero(self._pivots > negligible), 1)]
        return (yield from Woodbury.of(prior, _RIDGE * negligible, self._used, self._shape[1]))

    def _build(self, negligible: float) -> Job[None]:
        self._built_for, self._whole = negligible, None
        self._columns = self._used = np.empty((self._size, 0))
        is_coarse = negligible > _LEAST_IN_SINGLE_PRECISION * self.diagonal().mean()
        tiles = self._tiles(_ROW_CUT * negligible**0.5)
        upper = yield from _upper_triangle(tiles, self._size, np.float32 if is_coarse else float)
        self._diagonal = upper.diagonal().astype(float)
        if negligible > _LEAST_NEGLIGIBLE * self._diagonal.mean():
            self._columns, self._pivots = _pivoted_cholesky(upper, negligible)
            if len(self._pivots) <= _HIGHEST_RANK_SHARE * self._size:
                return
            del upper
            upper = yield from gram(self._columns, np.ones(len(self._pivots)))
            self._columns = np.empty((self._size, 0))
        what = "With so little noise, this medium"
        require_memory(2 * upper.nbytes, what, "Use fewer, larger voxels.")
        self._whole = mirror_upper(upper)


class LowRankHessian:
    """JᵀJ of a Jacobian with few rows, which is kept as it is. `columns` is Jᵀ."""

    def __init__(self, columns: Doubles, width: int) -> None:
        self._columns, self._width = columns, width

    def diagonal(self) -> Doubles:
        """Return the diagonal."""
        return np.asarray(np.vecdot(self._columns, self._columns))

    def __matmul__(self, vector: Doubles) -> Doubles:
        return self._columns @ (vector @ self._columns)

    def factor(self, prior: sparse.coo_array) -> Job["Woodbury"]:
        """Factor the sum with a prior that couples each voxel to its four neighbours."""
        ridge = _LOW_RANK_RIDGE * float(np.quantile(prior.diagonal(), _WEAK_QUANTILE))
        return Woodbury.of(prior, ridge, self._columns, self._width)


class Woodbury:
    """The inverse of P + U Uᵀ, with the methods of `Cholesky`."""

    def __init__(self, prior: "_BlockTridiagonal", reduction: Doubles) -> None:
        self._prior, self._reduction = prior, reduction

    @classmethod
    def of(cls, prior: sparse.coo_array, ridge: float, u: Doubles, width: int) -> Job["Woodbury"]:
        """Factor it for a medium that is `width` voxels wide. `ridge` is added to P's diagonal."""
        with one_blas_thread():
            blocks = _BlockTridiagonal(prior, ridge, width)
        z, (size, rank) = u.copy(), u.shape
        parts = np.array_split(z, min(thread_count(), rank), axis=1)
        side_by_side(size, blocks.forward, parts)
        inner, failed = np.eye(rank), np.zeros(1, np.intc)
        yield Step("Factoring")
        call_fortran("blas", "dsyrk", "L", "N", rank, size, 1.0, z, rank, 1.0, inner, rank)
        call_fortran("lapack", "dpotrf", "L", rank, inner, rank, failed)
        if failed[0]:
            raise FloatingPointError("the Hessian is not finite")
        yield Step("Factoring")
        call_fortran("blas", "dtrsm", "L", "L", "N", "N", rank, size, 1.0, inner, rank, z, rank)
        side_by_side(size, blocks.backward, parts)
        return cls(blocks, z)

    def solve(self, right: Doubles) -> Doubles:
        """Return the inverse times a vector."""
        alone = self._prior.backward(self._prior.forward(right[:, None].copy()))[:, 0]
        return alone - self._reduction @ (right @ self._reduction)

    def into_inverse(self, rows: Array, columns: Array) -> Doubles:
        """Return entries of the inverse that belong to one voxel, or to two neighbours."""
        first, second = np.minimum(rows, columns), np.maximum(rows, columns)
        with one_blas_thread():
            entries = self._prior.near_inverse(first, second)
        _subtract_row_products(self._reduction, first, second, entries)
        return entries


class _BlockTridiagonal:
    """The factor P = L Lᵀ, with a block for each layer of the medium."""

    def __init__(self, matrix: sparse.coo_array, ridge: float, width: int) -> None:
        self._width, layers = width, matrix.shape[0] // width
        (layer, row), (other, column) = np.divmod(matrix.row, width), np.divmod(matrix.col, width)
        own, below = np.zeros((2, layers, width, width))
        for blocks, chosen in ((own, layer == other), (below, layer == other + 1)):
            np.add.at(blocks, (other[chosen], row[chosen], column[chosen]), matrix.data[chosen])
        # They become the inverses of L's diagonal blocks, and the blocks of L below those.
        identity = np.eye(width)
        for k in range(layers):
            rest = own[k] + ridge * identity - (below[k - 1] @ below[k - 1].T if k else 0)
            own[k] = linalg.solve_triangular(np.linalg.cholesky(rest), identity, lower=True)
            below[k] = below[k] @ own[k].T
        self._inverses, self._below = own, below

    def forward(self, right: Doubles) -> Doubles:
        """Overwrite `right` with L⁻¹ · right, and return it."""
        out = right.reshape(len(self._inverses), self._width, -1)
        for k, inverse in enumerate(self._inverses):
            earlier = self._below[k - 1] @ out[k - 1] if k else 0
            np.matmul(inverse, out[k] - earlier, out=out[k])
        return right

    def backward(self, right: Doubles) -> Doubles:
        """Overwrite `right` with L⁻ᵀ · right, and return it."""
        out = right.reshape(len(self._inverses), self._width, -1)
        for k in reversed(range(len(out))):
            later = self._below[k].T @ out[k + 1] if k + 1 < len(out) else 0
            np.matmul(self._inverses[k].T, out[k] - later, out=out[k])
        return right

    def near_inverse(self, first: Array, second: Array) -> Doubles:
        """Return entries of P⁻¹, each `second` being in the layer of `first` or in the next."""
        entries = np.empty((2, *self._inverses.shape))
        later = np.zeros((self._width, self._width))
        for k in reversed(range(len(self._inverses))):  # Takahashi's recursion
            inverse = self._inverses[k]
            coupling = inverse.T @ self._below[k].T
            entries[1, k] = -coupling @ later
            later = entries[0, k] = inverse.T @ inverse - entries[1, k] @ coupling.T
        (layer, row), (other, column) = divmod(first, self._width), divmod(second, self._width)
        return np.asarray(entries[other - layer, layer, row, column])


def _upper_triangle(
    tiles: Iterator[tuple[Array, Doubles]], size: int, precision: type
) -> Job[Array]:
    """Return the sum of the tiles' products, in that `precision`."""
    upper: Array = np.zeros((size, size), precision)
    for voxels, product in computed_ahead(_products(computed_ahead(tiles), precision)):
        _add_upper(product, voxels, upper)
        yield Step("Computing the Hessian")
    return upper


def _products(
    tiles: Iterator[tuple[Array, Doubles]], precision: type
) -> Iterator[tuple[Array, Array]]:
    """Yield each tile's voxels and product, which stays valid while the next is computed."""
    room: Array = np.empty(0, precision)
    one: Array = np.ones(1, precision)
    spare = room
    routine = "ssyrk" if precision is np.float32 else "dsyrk"
    for voxels, rows in tiles:
        count, pairs = rows.shape
        cast: Array = np.where(np.abs(rows) > _UNDERFLOW, rows, 0).astype(precision)
        room, spare = spare, room
        if len(room) < count**2:
            room = np.empty(count**2, precision)
        product = room[: count**2].reshape(count, count)
        with one_blas_thread():
            call_fortran(
                "blas", routine, "L", "T", count, pairs, one, cast, pairs, 0 * one, product, count
            )
        yield voxels, product


def _pivoted_cholesky(upper: Array, negligible: float) -> tuple[Doubles, Doubles]:
    """Return U, and the falling pivots of its columns. `upper` is used up."""
    size = len(upper)
    order, rank, failed = (np.zeros(count, np.intc) for count in (size, 1, 1))
    work, least = np.empty(2 * size, upper.dtype), np.full(1, negligible, upper.dtype)
    routine = "spstrf" if upper.dtype == np.float32 else "dpstrf"
    call_fortran("lapack", routine, "L", size, upper, size, order, rank, least, work, failed)
    columns = np.empty((size, rank[0]))
    for first in range(0, size, 256):  # A transpose in parts stays in the cache.
        columns[order[first : first + 256] - 1] = upper[: rank[0], first : first + 256].T
    return columns, upper.diagonal()[: rank[0]].astype(float) ** 2


@kernel
def _add_upper(product: Array, voxels: Array, upper: Array) -> None:
    # The voxels lie in runs, whose entries can be added as vectors.
    ends, runs = np.empty(len(voxels), np.int64), 0
    for j in range(1, len(voxels) + 1):
        if j == len(voxels) or voxels[j] != voxels[j - 1] + 1:
            ends[runs], runs = j, runs + 1
    for i in range(len(voxels)):
        row, source, first = upper[voxels[i]], product[i], i
        for run in range(runs):
            if ends[run] > i:
                shift = voxels[first] - first
                for j in range(first, ends[run]):
                    row[np.uint64(j + shift)] += source[np.uint64(j)]
                first = ends[run]


@kernel
def _subtract_row_products(matrix: Doubles, rows: Array, others: Array, out: Doubles) -> None:
    for entry in range(len(out)):
        one, other, total = matrix[rows[entry]], matrix[others[entry]], 0.0
        for index in range(len(one)):
            total += one[index] * other[index]
        out[entry] -= total
