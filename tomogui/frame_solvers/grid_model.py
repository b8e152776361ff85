"""What a solver on the grid knows of a frame's optics: measured from the images, or learnt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Doubles
from tomogui.core.blas import one_blas_thread
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job
from tomogui.frame_solvers.base import FrameInput
from tomogui.image_model import fields
from tomogui.image_model.model import Optics
from tomogui.image_model.spline import normalised, spot_image
from tomogui.image_model.spots import SpotModel, combined, polynomial_terms
from tomogui.images.view import View
from tomogui.particles.recording import start_schedule
from tomogui.particles.tuning import TUNING
from tomogui.projection.sensors import SensorOperator
from tomogui.projection.settings import ModelSettings
from tomogui.projection.spot import MOST_CELLS, SpotTables, phase_offsets
from tomogui.projection.support import Extent, pruned_operator

_MOST_REGIONS, _REGION_STEP = 16, 0.08  # the latter is a relative change of the spot
_PADDING = 64  # pixels, more than the spot model adds to an image
_CUT_ENERGY = 0.002  # the share of Σ h² that a window may leave out


@dataclass(frozen=True, eq=False)
class GridModel:
    """All that A is built from."""

    cameras: Sequence[Camera]
    views: Sequence[View]
    grid: Grid
    settings: ModelSettings
    optics: Optics | None = None

    @property
    def margins(self) -> Array | None:
        """(2, 3): the voxels beyond the faces at which the light goes on."""
        if self.optics is None:
            return None
        lit = self.optics.margins * (self.optics.margins > TUNING.margin) * self.optics.grid.edges
        room = (2**14 - np.array(self.grid.size)) // 2  # Voxels are numbered in 16 bits.
        return np.asarray(np.clip(np.ceil(lit / self.grid.voxel), 0, room.clip(0)), np.int64)

    def operator(
        self, column_bytes: int, slab: tuple[int, int] | None = None
    ) -> Job[SensorOperator]:
        """Return A with the columns that pruning keeps, in all of the volume or in a slab."""
        spots = None
        is_given = any(view.sigma_is_given for view in self.views)
        if self.optics and self.settings.name == "spot" and not is_given:
            padded = (np.max([view.light.shape for view in self.views], axis=0) + _PADDING).prod()
            spots = spot_tables(self.optics, self.grid, min(_MOST_REGIONS, MOST_CELLS // padded))
        scene = self.cameras, self.views, self.grid, self.settings
        return pruned_operator(*scene, column_bytes, Extent(self.margins, slab), spots)


def learnt_model(frame: FrameInput, settings: ModelSettings) -> GridModel:
    """Return the model with the frame's optics, moved as its cameras have shaken."""
    cameras, views, grid, _ = frame
    with one_blas_thread():
        schedule = start_schedule(*frame)
        schedule.align()
    optics = schedule.fit.optics
    displaced = [_Displaced(own, optics, number) for number, own in enumerate(cameras)]
    gains = np.maximum(optics.gains[0], 0.02).tolist()
    views = [replace(view, gain=gain) for view, gain in zip(views, gains, strict=True)]
    return GridModel(displaced, views, grid, settings, optics)


def spot_tables(optics: Optics, grid: Grid, most_regions: int) -> SpotTables:
    """Tabulate the learnt spots for the voxels of `grid`."""
    counts = np.array([_region_counts(model, most_regions) for model in optics.spots])
    tables = list(map(_tabulated, optics.spots, counts))
    side = max(map(_window_side, tables))
    spots = np.zeros((len(tables), counts.prod(axis=1).max(), *tables[0].shape[1:3], side, side))
    for own, table in zip(spots, tables, strict=True):
        window = slice((table.shape[-1] - side) // 2, (table.shape[-1] + side) // 2)
        own[: len(table)] = table[..., window, window]
    to_working = np.eye(4)
    to_working[:3, 3] = optics.grid.to_voxels(grid.to_world(np.zeros((1, 3))))[0]
    to_working[range(3), range(3)] = grid.voxel / optics.grid.edges
    maps = np.array([model.axes @ to_working + [0, 0, 0, 1] for model in optics.spots])
    return SpotTables(spots, maps * counts[..., None] / 2, counts)


class _Displaced(Camera):
    """A camera whose images are moved by the learnt disparity."""

    def __init__(self, camera: Camera, optics: Optics, number: int) -> None:
        self._camera, self._grid, self.size = camera, optics.grid, camera.size
        self._disparity = optics.disparity[..., number].T

    def _project(self, points: Doubles) -> Doubles:
        scale = fields.box_scale(self._grid.size)
        terms = fields.quadratic_terms(self._grid.to_voxels(points), scale, extrapolate=True)
        return np.asarray(self._camera.project(points) + terms @ self._disparity)


def _region_counts(model: SpotModel, most: int) -> Array:
    """Halve the regions along the axis with the greatest change, as long as that is worth it."""
    counts, changes = np.ones(3, int), model.variation()
    while 2 * counts.prod() <= most and (changes / counts).max() > _REGION_STEP:
        counts[(changes / counts).argmax()] *= 2
    return counts


def _tabulated(model: SpotModel, counts: Array) -> Doubles:
    """Return `[region, phase along rows, phase along columns, row, column]`."""
    centres = (2 * np.indices(counts.tolist()).reshape(3, -1).T + 1) / counts - 1
    terms = polynomial_terms(centres, len(model.coefficients))
    splines, phases = normalised(combined(terms, model.coefficients)), phase_offsets()
    images = np.array([[spot_image(splines, column, row) for column in phases] for row in phases])
    return np.moveaxis(images, 2, 0)


def _window_side(table: Doubles) -> int:
    energy, side = np.square(table).sum(axis=(0, 1, 2)), table.shape[-1]
    offsets = np.abs(np.arange(side) - side // 2)
    reach, allowed = np.maximum.outer(offsets, offsets), _CUT_ENERGY * energy.sum()
    return next((n for n in range(5, side, 2) if energy[reach > n // 2].sum() < allowed), int(side))
