"""The wall that mirror images show, beside the walls that the experiment declares."""

from dataclasses import replace
from typing import Any

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.findings import Finding, FindingKind, Remedy
from tomogui.experiment.loading import Experiment
from tomogui.image_model.model import Optics
from tomogui.solids.base import Solids
from tomogui.solids.plane import Plane

UNDECLARED_WALL = FindingKind(
    "undeclared_wall",
    "A shiny wall mirrors the particles, and its images are left out. For the flow beside it, add "
    "it to the experiment: `[[solids]]` with `point = {point}` and `normal = {normal}`.",
    title="Shiny wall",
)
SHINY_PLATE = FindingKind(
    "shiny_plate",
    "A flat face through {point} mm, with the normal {normal}, mirrors the particles, and its "
    "images are left out. Fluid lies behind its plane too, so give its body as a mesh.",
    title="Shiny plate",
)
REFINED_WALL = FindingKind(
    "refined_wall",
    "By its mirror images, solid {number} lies up to {distance:.2g} mm from where it is declared, "
    "and is taken to be there: `point = {point}`, `normal = {normal}`.",
    "note",
)

_SAME_WALL = 0.1  # of the box's longest side: more than a ruler errs by
_WORTH_SAYING = 0.5  # voxels


def measured_solids(experiment: Experiment, optics: Optics | None) -> Solids:
    """Return the solids, with the declared wall that mirrors the particles where it does so."""
    if not (optics and optics.mirror and (declared := _declared(experiment, optics.mirror.wall))):
        return experiment.solids
    parts = list(experiment.solids)
    parts[declared[0]] = replace(optics.mirror.wall, slip=parts[declared[0]].slip)
    return Solids(tuple(parts))


def wall_findings(experiment: Experiment, optics: Optics | None) -> list[Finding]:
    """Say where a shiny wall is, unless the experiment knows that."""
    if not (optics and optics.mirror):
        return []
    wall, grid = optics.mirror.wall, experiment.grid
    middle = (grid.low + grid.high) / 2
    foot = middle - wall.height(middle) * wall.normal
    plane: dict[str, Any] = {
        "point": _rounded(foot, grid.voxel / 100),
        "normal": _rounded(wall.normal, 1e-5),
    }
    tables = list(experiment.settings.tables().get("solids", ()))
    if declared := _declared(experiment, wall):
        index, distance = declared
        if distance < _WORTH_SAYING * optics.grid.voxel:
            return []
        tables[index] = tables[index] | plane
        remedy = Remedy("Move the wall", {"solids": tables})
        return [REFINED_WALL(number=index + 1, distance=distance, remedy=remedy, **plane)]
    faces = experiment.solids.surface(grid.low, grid.high, 4 * optics.grid.voxel)
    is_on_plane = abs(wall.height(faces.points)) < 4 * optics.grid.voxel
    if np.count_nonzero(is_on_plane & (faces.normals @ wall.normal > 0.99)) > 10:  # a mesh's face
        return []
    if not optics.mirror.is_whole:
        return [SHINY_PLATE(**plane)]
    return [UNDECLARED_WALL(remedy=Remedy("Add the wall", {"solids": [*tables, plane]}), **plane)]


def _declared(experiment: Experiment, wall: Plane) -> tuple[int, float] | None:
    """Return which of the solids is this wall, and the most mm between the two over the box."""
    grid = experiment.grid
    feet = grid.corners() - np.outer(wall.height(grid.corners()), wall.normal)
    distances = {
        index: float(abs(own.height(feet)).max())
        for index, own in enumerate(experiment.solids)
        if isinstance(own, Plane) and own.normal @ wall.normal > 0
    }
    nearest = min(distances.items(), key=lambda each: each[1], default=None)
    return nearest if nearest and nearest[1] < _SAME_WALL * (grid.high - grid.low).max() else None


def _rounded(values: Array, step: float) -> list[float]:
    return [round(float(each), -int(np.floor(np.log10(step)))) for each in values]
