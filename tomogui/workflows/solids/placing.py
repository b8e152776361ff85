"""What helps to place a solid: its outline on each image, and how many cameras see each place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job, Step, finish
from tomogui.experiment.loading import Experiment, loaded
from tomogui.formats.atomic import atomic_path
from tomogui.formats.export.content import GriddedData, Variable
from tomogui.formats.export.vti import write_vti
from tomogui.solids.base import Solid, Solids
from tomogui.solids.plane import Plane
from tomogui.solids.visibility import DepthMap, depth_map, visible

SLICES = ((0, 1, 2), (0, 2, 1), (2, 1, 0))
"""The axes across, up and through each of the three slices."""

_SLICE_SIDE, _LATTICE_SIDE = 200, 64
_WALL_LINES, _LINE_POINTS = 9, 65
_LEAST_ANGLE = 0.03  # radians, between the sides of a wall's triangle


@dataclass(frozen=True, eq=False)
class Coverage:
    """Which cameras see what."""

    solids: Solids
    maps: Sequence[DepthMap]
    grid: Grid

    def count(self, points: Array) -> Doubles:
        """Return how many cameras see each of the (…, 3) points; NaN in a solid."""
        flat = points.reshape(-1, 3)
        counts = np.where(self.solids.contains(flat), np.nan, visible(self.maps, flat).sum(axis=0))
        return counts.reshape(points.shape[:-1])

    def slice(self, axes: tuple[int, int, int], place: float) -> Doubles:
        """Return the counts `[up, across]` over the box, at a place along the third axis."""
        across, up = (self._cells(_SLICE_SIDE)[axis] for axis in axes[:2])
        points = np.full((len(up), len(across), 3), float(place))
        points[..., axes[0]], points[..., axes[1]] = np.meshgrid(across, up)
        return self.count(points)

    def lattice(self) -> tuple[list[Doubles], Doubles]:
        """Return x, y and z of points throughout the box, and their counts `[z, y, x]`."""
        axes = self._cells(_LATTICE_SIDE)
        return axes, self.count(np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1))

    def _cells(self, most: int) -> list[Doubles]:
        sides = self.grid.high - self.grid.low
        counts = np.ceil(most * sides / sides.max()).astype(int)
        rows = zip(self.grid.low, sides, counts, strict=True)
        return [low + side * (np.arange(count) + 0.5) / count for low, side, count in rows]


def covering(experiment: Experiment) -> Job[Coverage]:
    """Find what each camera sees."""
    maps: list[DepthMap] = []
    for camera in experiment.cameras:
        yield Step("Casting shadows", len(maps), len(experiment.cameras))
        maps.append(depth_map(experiment.solids, camera, experiment.grid))
    return Coverage(experiment.solids, maps, experiment.grid)


def describe_coverage(counts: Array) -> str:
    """Say which shares of the fluid are seen by how many cameras."""
    shares = np.bincount(counts[np.isfinite(counts)].astype(int)) / max(
        np.isfinite(counts).sum(), 1
    )
    parts = [f"{n} see {share:.1%}" for n, share in enumerate(shares) if share >= 0.0005]
    return f"Cameras: {', '.join(parts[::-1])} of the fluid." if parts else "The box is solid."


def saving_coverage(axes: list[Doubles], counts: Doubles, path: Path) -> Job[None]:
    """Write the counts of a lattice for ParaView."""
    x, y, z = axes
    with atomic_path(path) as temporary:
        yield from write_vti(GriddedData(x, y, z, {"cameras": Variable.of(counts, "")}), temporary)


def coverage(experiment: Experiment | str | PathLike[str], points: ArrayLike) -> Doubles:
    """Count the cameras that see each point, as `tomogui coverage` does over the box.

    Parameters
    ----------
    experiment : Experiment or path
    points : array, (N, 3)
        In mm.

    Returns
    -------
    array, (N,)
        The cameras on whose image a point falls, with no body before it. NaN in a solid.

    Examples
    --------
    >>> tomogui.coverage("scene/experiment.toml", [[0, 0, 0], [0, 40, 0]]).tolist()
    [4.0, 0.0]
    """
    if (places := np.asarray(points, float)).shape[-1:] != (3,):
        raise TomoguiError(f"Points must have the shape (N, 3), not {places.shape}.")
    return finish(covering(loaded(experiment))).count(places)


def outline(solid: Solid, camera: Camera, grid: Grid) -> Doubles:
    """Return (N, 2, 2) lines in pixels: a body's silhouette, or a net on a wall within the box."""
    if isinstance(solid, Plane):
        corners, axes = solid.triangles(grid.low, grid.high).reshape(-1, 3), solid.axes()
        if not len(corners):
            return np.zeros((0, 2, 2))
        own = corners @ axes.T
        shares = np.stack(
            np.meshgrid(np.linspace(0, 1, _LINE_POINTS), np.linspace(0, 1, _WALL_LINES)), -1
        )
        shares = np.pad(np.r_[shares, shares[..., ::-1]], ((0, 0), (0, 0), (0, 1)))
        lines = camera.project((own.min(axis=0) + shares * np.ptp(own, axis=0)) @ axes)
        return np.stack([lines[:, :-1], lines[:, 1:]], axis=2).reshape(-1, 2, 2)
    seen = depth_map(Solids((replace(solid, transparent=False),)), camera, grid)
    is_body, edges = np.isfinite(seen.depths), [np.zeros((0, 2, 2))]
    for axis, ends in ((1, [[0.5, -0.5], [0.5, 0.5]]), (0, [[-0.5, 0.5], [0.5, 0.5]])):
        edges.append(np.argwhere(np.diff(is_body, axis=axis))[:, None, ::-1] + np.array(ends))
    return np.asarray(seen.corner + seen.step * np.concatenate(edges))


def wall_through(points: Array, grid: Grid) -> Plane:
    """Return the wall through three points. Its normal faces the larger part of the box."""
    sides = np.linalg.norm(points - np.roll(points, 1, axis=0), axis=1)
    normal = np.cross(points[1] - points[0], points[2] - points[0])
    if not np.linalg.norm(normal) > _LEAST_ANGLE * sides.max() ** 2:
        raise TomoguiError(
            "The three points lie almost on a line, which fixes no wall. Spread them out: take the "
            "third in another view."
        )
    middle = points.mean(axis=0)
    return Plane(middle, normal if ((grid.low + grid.high) / 2 - middle) @ normal >= 0 else -normal)
