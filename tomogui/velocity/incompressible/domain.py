"""The space of a series of fields: its nodes, its solids, and the lattice of the forecasts."""

from functools import cached_property

import numpy as np
from scipy import fft

from tomogui.core.arrays import Doubles, Flags
from tomogui.solids.base import Solids
from tomogui.solids.sampling import SurfaceSamples
from tomogui.velocity.incompressible.sites import Sites, Targets
from tomogui.velocity.incompressible.tuning import TUNING
from tomogui.velocity.incompressible.walls import Beside, Walls
from tomogui.velocity.nodes import VectorGrid

_LATTICE_NODES = 80  # at most, for each particle: five times as many as in a full box
_LIFT = 1e-3  # mean distances, over which the shear is taken


class Domain:
    """What stays the same from one instant to the next. `distance` is the particles' mean one."""

    def __init__(self, nodes: VectorGrid, solids: Solids, distance: float, count: int) -> None:
        self.nodes, self.solids, self.distance = nodes, solids, distance
        self.low = nodes.first - nodes.spacing / 2
        self.high = self.low + nodes.spacing * np.array(nodes.shape[::-1])
        # What flows into the box has then been seen for a while.
        size = self.high - self.low + 2 * distance
        sparsest = float(np.prod(size) / (_LATTICE_NODES * count)) ** (1 / 3)
        spacing = max(TUNING.forecast_spacing * distance, sparsest)
        nx, ny, nz = (fft.next_fast_len(max(round(side / spacing), 5)) for side in size)
        first = (self.low + self.high - spacing * (np.array([nx, ny, nz]) - 1)) / 2
        self.lattice = VectorGrid(first, spacing, (nz, ny, nx))
        self.walls = Walls(solids, self.low - distance, self.high + distance, distance)

    def concerns(self, points: Doubles) -> Flags:
        """Tell which points are near enough to the nodes to matter."""
        margin = self.distance
        return np.asarray(
            ((points > self.low - margin) & (points < self.high + margin)).all(axis=1)
        )

    def locate(self, points: Doubles) -> Sites:
        """Return points with their place among the solids."""
        return Sites.among(self.solids, points, self.distance)

    @cached_property
    def on_nodes(self) -> Targets:
        """The nodes of the fields."""
        return Targets.of(self.locate(self.nodes.positions()), self.distance)

    @cached_property
    def nodes_beside_walls(self) -> Beside:
        """Those that a boundary layer may reach."""
        return self.walls.beside(self.on_nodes.sites)

    @cached_property
    def on_lattice(self) -> Targets:
        """The nodes of the forecasts."""
        return Targets.of(self.locate(self.lattice.positions()), self.distance)

    @cached_property
    def is_lattice_in_fluid(self) -> Flags:
        """For each of them. Beside a thin solid differences would reach through it."""
        least = 2 * self.lattice.spacing if self.has_thin_solid else 0.0
        return np.asarray(self.on_lattice.sites.clearance > least)

    @cached_property
    def has_thin_solid(self) -> bool:
        """Whether the lattice would mix the fluid on two sides of a solid."""
        sites, depth = self.walls.sites, 2 * self.lattice.spacing
        behind = self.locate(sites.points - depth * sites.normals)
        is_thin = (behind.clearance > 0) & ((behind.normals * sites.normals).sum(axis=1) < -0.5)
        return bool(is_thin.any())

    @cached_property
    def surface(self) -> SurfaceSamples:
        """The solids' surfaces, a node apart. A wall may lie just outside the outermost cells."""
        spacing = self.nodes.spacing
        return self.solids.surface(self.low - spacing / 2, self.high + spacing / 2, spacing)

    @cached_property
    def on_surface(self) -> tuple[Targets, Targets, Beside, float]:
        """Those points, the same a little further out, their boundary layer, and how far out."""
        points, normals = self.surface[:2]
        lift = _LIFT * self.distance
        on, above = (
            Sites(points + y * normals, np.full(len(points), y), normals) for y in (0.0, lift)
        )
        return (
            Targets.of(on, self.distance),
            Targets.of(above, self.distance),
            self.walls.beside(on),
            lift,
        )
