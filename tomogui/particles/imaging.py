"""How a particle is imaged, as the tables that kernels take."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from operator import is_

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Doubles
from tomogui.core.overlap import AT_ONCE
from tomogui.image_model import fields
from tomogui.image_model.model import Optics
from tomogui.image_model.spline import separation_of
from tomogui.image_model.table import HEIGHT, SpotTable, tabulate
from tomogui.projection.lattice import Lattice


class Imaging:
    """Cameras and their optics, with the tables that kernels take. Frames may share one."""

    def __init__(self, cameras: Sequence[Camera], optics: Optics) -> None:
        self.cameras, self.optics = cameras, optics
        self.jacobians = optics.grid.jacobians(cameras)
        self.scale = fields.box_scale(optics.grid.size)
        self._calibrated = self._as_calibrated()
        self.lattice = self._with_disparity()
        self._tabulate()

    @classmethod
    def shared(cls, cameras: Sequence[Camera], optics: Optics) -> "Imaging":
        """Return an imaging of its own, without building the tables again for every frame."""
        for known in _LATEST[:]:
            if known.optics is optics and all(map(is_, known.cameras, cameras)):
                return copy(known)
        known = cls(cameras, optics)
        _LATEST[:] = [*_LATEST[1 - AT_ONCE :], known]
        return copy(known)

    def use(self, optics: Optics) -> None:
        """Change to other optics of the same grid, and rebuild the tables that differ."""
        before, self.optics = self.optics, optics
        if optics.margins is not before.margins:
            self._calibrated = self._as_calibrated()
        if optics.margins is not before.margins or optics.disparity is not before.disparity:
            self.lattice = self._with_disparity()
        if optics.spots is not before.spots:
            self._tabulate()

    @property
    def heights(self) -> Doubles:
        """The height of a typical spot in each camera, in typical particles."""
        return np.asarray(np.maximum(self.optics.gains[0], 0.02) * self._heights)

    def _tabulate(self) -> None:
        self.table: SpotTable = tabulate(
            self.optics.spots, self.optics.signal_to_noise, self.optics.model_error
        )
        self._heights = self.table.typical(HEIGHT)
        middle = np.array([self.optics.grid.size]) / 2
        self.separations = [separation_of(own.at(middle)[0]) for own in self.optics.spots]
        """The pixels between the two peaks of each camera's spot; zero if it has one."""

    def _as_calibrated(self) -> Lattice:
        grid, margins, mirror = self.optics.grid, self.optics.margins, self.optics.drawn_mirror
        if not mirror:
            return Lattice.of(self.cameras, grid, margins)
        # Mirror images are drawn beyond where particles are sought.
        images = mirror.reflected(mirror.fluid_corners(margins, grid), grid)
        beyond = np.ceil([-images.min(axis=0), images.max(axis=0) - grid.size]).astype(int)
        whole = Lattice.of(self.cameras, grid, np.maximum(margins, beyond))
        return replace(whole, start=-margins[0], stop=grid.size + margins[1])

    def _with_disparity(self) -> Lattice:
        lattice, disparity = self._calibrated, self.optics.disparity
        if not disparity.any():
            return lattice
        nodes, scale = (
            lattice.nodes._replace(pixels=lattice.nodes.pixels.copy()),
            np.array(self.scale, np.float32),
        )
        by_lane = fields.in_lanes(disparity.transpose(1, 2, 0).reshape(fields.TERMS, -1))
        fields.add_on_nodes(
            nodes.pixels,
            np.array(nodes.origin, np.float32) * scale - 1,
            nodes.spacing * scale,
            by_lane,
        )
        return replace(lattice, nodes=nodes)


_LATEST: list[Imaging] = []
