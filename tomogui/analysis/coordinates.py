"""The coordinate along which a profile runs, and the components that go with it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.solids.base import Solid
from tomogui.solids.plane import Plane


class Placed(NamedTuple):
    """Points in a profile's own terms."""

    along: Doubles
    """(N,) in mm."""
    across: Doubles
    """(N, 2): the two coordinates that are averaged over."""
    axes: Doubles
    """(3, 3) or (N, 3, 3): the rows are the directions of u, v and w."""


class Coordinate(Protocol):
    """A way to measure where a point is."""

    @property
    def component(self) -> int:
        """Which of u, v and w points along the coordinate."""

    def place(self, points: Array) -> Placed:
        """Return (N, 3) points in this coordinate's terms."""


def wall_axes(normal: Array, component: int) -> Doubles:
    """Return right-handed (…, 3, 3) axes whose row `component` is the normal.

    The world's x keeps its direction along the wall; or y, if the normal takes the place of x.
    """
    kept = int(component == 0)
    axes = np.empty((*normal.shape, 3))
    along = np.eye(3)[kept] - normal[..., kept, None] * normal
    axes[..., component, :] = normal
    axes[..., kept, :] = along / (np.linalg.norm(along, axis=-1, keepdims=True) + 1e-300)
    last = 3 - kept - component
    axes[..., last, :] = np.cross(axes[..., (last + 1) % 3, :], axes[..., (last + 2) % 3, :])
    return axes


@dataclass(frozen=True)
class AlongAxis:
    """x, y or z, with the world's components."""

    component: int

    def place(self, points: Array) -> Placed:
        others = np.delete(points, self.component, axis=1)
        return Placed(points[:, self.component], others, np.eye(3))


@dataclass(frozen=True)
class FromWall:
    """The distance from a solid. The normal takes the place of the nearest axis; on a body, z."""

    solid: Solid

    @property
    def component(self) -> int:
        return int(abs(self.solid.normal).argmax()) if isinstance(self.solid, Plane) else 2

    def place(self, points: Array) -> Placed:
        if isinstance(self.solid, Plane):
            axes = wall_axes(self.solid.normal, self.component)
            across = points @ np.delete(axes, self.component, axis=0).T
            return Placed(self.solid.height(points), across, axes)
        distance, normal, _ = self.solid.nearest(points)
        return Placed(distance, points[:, :2], wall_axes(normal, self.component))


@dataclass(frozen=True)
class AboutAxis:
    """The distance from a line. u is along the line, v away from it, and w round it."""

    origin: Doubles
    direction: Doubles
    component = 1

    def place(self, points: Array) -> Placed:
        line = Plane(self.origin, self.direction)
        first, second, axial = line.axes()
        a, b = ((points - self.origin) @ each for each in (first, second))
        angle = np.arctan2(b, a)
        outward = np.outer(np.cos(angle), first) + np.outer(np.sin(angle), second)
        axes = np.stack(
            [np.broadcast_to(axial, outward.shape), outward, np.cross(axial, outward)], 1
        )
        return Placed(np.hypot(a, b), np.c_[line.height(points), angle], axes)
