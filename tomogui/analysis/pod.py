"""Proper orthogonal decomposition, by Sirovich's method of snapshots (1987).

The fluctuation is u′(x, t) = Σ aₖ(t) φₖ(x), and the aₖ are the eigenvectors of the fields' inner
products. Those are summed one slab of nodes at a time, so the fields need not fit the memory.
An inner product is the mean over the nodes that are valid in both fields, so gaps take no energy
away. Nodes that are valid in fewer than half of the fields are left out.
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Doubles, Flags, Floats


class Slab(NamedTuple):
    """Some nodes of all fields."""

    fluctuation: Floats
    """(fields, 3, nodes), and zero where not valid."""
    valid: Floats
    """(fields, nodes): 1 or 0."""
    mean: Doubles
    """(3, nodes), and NaN at nodes that are left out."""

    @classmethod
    def of(cls, velocity: Floats, valid: Flags) -> "Slab":
        """Take the mean out of `velocity`, in place."""
        counts = valid.sum(axis=0)
        is_used = 2 * counts >= len(valid)
        is_gap = ~(valid & is_used)[:, None]
        np.copyto(velocity, 0, where=is_gap)
        mean = velocity.sum(axis=0, dtype=float) / counts.clip(1)
        velocity -= mean.astype(np.float32)
        np.copyto(velocity, 0, where=is_gap)
        return cls(velocity, (~is_gap[:, 0]).astype(np.float32), np.where(is_used, mean, np.nan))


class InnerProducts:
    """The sums over all slabs."""

    def __init__(self, fields: int) -> None:
        self._products, self._overlaps = np.zeros((2, fields, fields))

    def add(self, slab: Slab) -> None:
        """Count in a slab."""
        flat, is_steady = slab.fluctuation.reshape(len(slab.valid), -1), slab.valid.all(axis=0)
        self._products += flat @ flat.T
        gappy = slab.valid[:, ~is_steady & slab.valid.any(axis=0)]
        self._overlaps += gappy @ gappy.T + is_steady.sum()

    def leading(self, count: int) -> tuple[Doubles, Doubles]:
        """Return the modes' shares of the energy, and their (fields, modes) coefficients in mm/s.

        There are fewer than `count` if the rest is rounding.
        """
        from scipy import linalg

        products, fields = self._products / self._overlaps.clip(1), len(self._products)
        first = max(fields - count, 0)
        values, vectors = linalg.eigh(products, subset_by_index=(first, fields - 1))
        kept = np.flatnonzero(values > 1e-6 * values[-1])[::-1]
        values, vectors = values[kept], vectors[:, kept]
        signs = np.sign(vectors[abs(vectors).argmax(axis=0), np.arange(len(kept))])
        return values / (np.trace(products) or 1), vectors * signs * np.sqrt(values)


def shapes_in(slab: Slab, coefficients: Doubles) -> Floats:
    """Return (modes, 3, nodes): each mode's fit to the valid vectors. Its mean square is 1."""
    own = coefficients.T.astype(np.float32)
    sums = np.tensordot(own, slab.fluctuation, 1)
    shapes = sums / (own**2 @ slab.valid + np.float32(1e-30))[:, None]
    return np.where(np.isfinite(slab.mean), shapes, np.float32(np.nan))


def phases_of_pair(coefficients: Doubles) -> Doubles:
    """Return each field's phase, in cycles from 0 to 1, from the two leading coefficients.

    It is 0 where the first peaks, and rises with time if the fields resolve the cycle.
    """
    first, second = (coefficients[:, :2] / coefficients[:, :2].std(axis=0)).T
    turns = first + 1j * second
    sense = 1 if (turns[1:] * turns[:-1].conj()).imag.sum() >= 0 else -1
    return np.asarray(sense * np.angle(turns) / (2 * np.pi) % 1)
