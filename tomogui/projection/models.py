"""The three models by name."""

from collections.abc import Sequence

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.core.grid import Grid
from tomogui.projection.hybrid import HybridOperator
from tomogui.projection.lattice import Lattice
from tomogui.projection.sensors import SensorOperator
from tomogui.projection.settings import ModelSettings
from tomogui.projection.spot import SpotOperator, SpotTables
from tomogui.projection.tomographic import TomographicOperator, default_samples

MODELS: dict[str, type[SensorOperator]] = {
    "spot": SpotOperator,
    "tomographic": TomographicOperator,
    "hybrid": HybridOperator,
}


def build_operator(
    model: ModelSettings,
    lattice: Lattice,
    nodes: Array,
    spots: Sequence[tuple[float, float]] | SpotTables,
    gains: Sequence[float],
    rows: Flags | None = None,
) -> SensorOperator:
    """Return the model's A for some of its nodes. Only the spot model needs spots, or widths."""
    if model.name == "spot":
        tables = spots if isinstance(spots, SpotTables) else SpotTables.gaussian(spots)
        return SpotOperator(lattice, nodes, tables, gains, rows)
    kind = HybridOperator if model.name == "hybrid" else TomographicOperator
    return kind(lattice, nodes, model.samples or default_samples(lattice), gains, rows)


def form_images(
    cameras: Sequence[Camera],
    grid: Grid,
    model: ModelSettings,
    particles: Doubles,
    sigma: float = 0.7,
) -> list[Floats]:
    """Return y = A x as images, each of the (N, 4) particles in the box on its nearest node."""
    particles = particles[grid.contains(particles[:, :3])]
    subdivision = MODELS[model.name].subdivision
    nodes = np.floor((grid.to_voxels(particles[:, :3]) + 0.5) * subdivision)
    nodes = np.minimum(nodes, np.multiply(grid.size, subdivision) - 1).astype(np.int16, order="C")
    spots, gains = [(sigma, sigma)] * len(cameras), [1.0] * len(cameras)
    operator = build_operator(model, Lattice.of(cameras, grid), nodes, spots, gains)
    return operator.images(operator.forward(particles[:, 3]))
