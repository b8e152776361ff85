"""A camera of any model, with the correction that volume self-calibration found for it."""

from dataclasses import dataclass, field

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Doubles

DEGREE = 5


def _orders(degree: int) -> Array:
    return np.array(
        [
            (x, y, total - x - y)
            for total in range(degree + 1)
            for x in range(total, -1, -1)
            for y in range(total - x, -1, -1)
        ]
    )


ORDERS = _orders(DEGREE)
"""The order along x, y and z of each term, by rising degree. Saved cameras rely on it."""


def smooth_terms(points: Doubles, box: Doubles, degree: int = DEGREE) -> Doubles:
    """Return (N, terms) products of Legendre polynomials over `box`, given as [low, high].

    They level off just outside the box, where nothing was measured and a polynomial would run wild.
    """
    x, y, z = np.moveaxis(np.polynomial.legendre.legvander(_unit(points, box), degree), 2, 1)
    orders = ORDERS[ORDERS.sum(axis=1) <= degree]
    return np.asarray((x[orders[:, 0]] * y[orders[:, 1]] * z[orders[:, 2]]).T)


def _unit(points: Doubles, box: Doubles) -> Doubles:
    """Return (3, N) coordinates that run from −1 to 1 over the box."""
    unit = (2 * np.ascontiguousarray(points.T, float) - box.sum(axis=0)[:, None]) / np.diff(box.T)
    beyond = unit[is_outside := np.abs(unit) > 1]
    unit[is_outside] = np.sign(beyond) * (1 + 0.1 * np.tanh((np.abs(beyond) - 1) / 0.1))
    return np.asarray(unit)


def uncorrected(camera: Camera) -> Camera:
    """Return a camera as it was before any refinement."""
    return camera.base if isinstance(camera, CorrectedCamera) else camera


@dataclass(frozen=True, eq=False)
class CorrectedCamera(Camera):
    """pixel = base(rotation · X + translation) + a smooth shift that depends on X.

    The rigid motion undoes a knock. The shift holds what the model of `base` cannot.
    """

    base: Camera
    rotation: Doubles
    """(3, 3)."""
    translation: Doubles
    """(3,), in mm."""
    box: Doubles
    """(2, 3): the low and the high corner of the region where the shift was measured."""
    shift: Doubles
    """(len(ORDERS), 2): weights of `smooth_terms` for column and row, in pixels."""
    size: tuple[int, int] | None = field(default=None)

    @classmethod
    def unchanged(cls, base: Camera, box: Doubles) -> "CorrectedCamera":
        """Return `base` with no correction yet."""
        return cls(base, np.eye(3), np.zeros(3), box, np.zeros((len(ORDERS), 2)), base.size)

    def _project(self, points: Doubles) -> Doubles:
        pixels = self.base.project(points @ self.rotation.T + self.translation)
        if not self.shift.any():
            return pixels
        from tomogui.cameras._legendre import add_shift  # Reading a camera needs no numba.

        cube = np.zeros((*(DEGREE + 1,) * 3, 2))
        cube[*ORDERS.T] = self.shift
        pixels = np.array(pixels, float, order="C")
        add_shift(_unit(points, self.box), cube, pixels)
        return pixels
