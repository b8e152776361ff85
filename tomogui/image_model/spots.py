"""One camera's spot as a smooth function of the place in the volume: its OTF.

The spline coefficients are polynomials in three coordinates that run from −1 to 1 across the lit
volume. The first lies along the direction in which the spot changes most, which is that of the
defocus, and has degree six. Other terms go up to degree four, as the particles allow.

Source: Schanz, Gesemann, Schröder, Wieneke and Novara, "Non-uniform optical transfer functions in
particle imaging", Meas. Sci. Technol. 24 (2013) 024009, who keep a spot for each block instead.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.image_model.spline import normalised, side_of

_DEGREES = np.transpose(
    sorted(
        (
            each
            for each in product(range(7), range(5), range(5))
            if sum(each) <= 4 or each[0] == sum(each)
        ),
        key=lambda each: (sum(each) > 2 and each[0] < sum(each), sum(each)),
    )
)
LINEAR, QUADRATIC, DEFOCUSED, CUBIC, QUARTIC = 4, 10, 14, 23, 37
"""Numbers of terms: each adds to those before, `DEFOCUSED` the powers of the first coordinate."""


@dataclass(frozen=True, eq=False)
class SpotModel:
    """The spots of one camera."""

    coefficients: Floats
    """`[term, row, column]`, for as many of the terms as are in use."""
    axes: Doubles
    """3×4: the affine map from voxel coordinates to those of the polynomials."""

    @classmethod
    def uniform(cls, spot: Floats) -> "SpotModel":
        """Return the model that has one spot everywhere."""
        return cls(spot[None], np.zeros((3, 4)))

    @property
    def side(self) -> int:
        """The width in pixels of the window."""
        return side_of(self.coefficients)

    def terms(self, positions: Array) -> Doubles:
        """Return the (N, terms) polynomials at (N, 3) voxel coordinates."""
        return polynomial_terms(mapped(self.axes, positions), len(self.coefficients))

    def variation(self) -> Doubles:
        """Return by how much of itself the spot changes along each axis, from end to end."""
        flat = self.coefficients.reshape(len(self.coefficients), -1).astype(float)
        products, lines = flat @ flat.T, np.linspace(-1, 1, 17)[:, None] * np.eye(3)[:, None]
        terms = polynomial_terms(lines.reshape(-1, 3), len(flat)).reshape(3, -1, len(flat))
        steps, sizes = np.diff(terms, axis=1), (terms @ products * terms).sum(axis=2).mean(axis=1)
        squares = np.abs((steps @ products * steps).sum(axis=2))
        return np.asarray(np.sqrt(squares / sizes[:, None]).sum(axis=1))

    def at(self, positions: Array) -> Floats:
        """Return the spots `[position, row, column]` at (N, 3) voxel coordinates."""
        return normalised(combined(self.terms(positions), self.coefficients))


def mapped(axes: Doubles, positions: Array) -> Doubles:
    """Apply a 3×4 affine map."""
    return np.asarray(positions @ axes[:, :3].T + axes[:, 3])


def polynomial_terms(coordinates: Array, count: int) -> Doubles:
    """Return the first `count` Chebyshev terms, which stay as they are beyond ±1."""
    inside = np.clip(coordinates, -1, 1).T.astype(float)
    powers = np.moveaxis(np.polynomial.chebyshev.chebvander(inside, 6), -1, 0)
    i, j, k = _DEGREES[:, :count]
    return np.asarray((powers[i, 0] * powers[j, 1] * powers[k, 2]).T)


def combined(weights: Array, coefficients: Array) -> Floats:
    """Return the sums `[row of weights, row, column]` of the terms' coefficients."""
    flat = np.asarray(weights, np.float32) @ coefficients.reshape(len(coefficients), -1)
    return np.asarray(flat.reshape(len(weights), *coefficients.shape[1:]), np.float32)
