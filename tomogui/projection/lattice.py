"""Every camera's projection, tabulated on a coarse lattice, so that kernels know no camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.grid import Grid
from tomogui.core.jit import Share, f32, in_threads, inline, own_range, parallel_kernel
from tomogui.core.lanes import WIDTH, Lanes, load, store
from tomogui.core.limits import require_memory

BLOCK = 4
"""Side in voxels of the blocks that pruning tests. A cell of the lattice is a whole number."""
CAMERAS_PER_LANES = WIDTH // 2
NOWHERE = -1e6
"""The pixel coordinate of a point that has no image."""

_TOLERANCE = 0.015  # pixels, at the worst place; a bright spot is located to about 0.02
_SPACINGS = (32, 16, 8, BLOCK)
_MOST_NODES = 2_000_000


class LatticeNodes(NamedTuple):
    """The lattice as kernels take it."""

    pixels: Floats
    """`[y, x, z, 2·camera + (column or row)]`, the last axis padded to whole lanes."""
    origin: tuple[float, float, float]
    """Voxel coordinates of the first node."""
    spacing: int


@dataclass(frozen=True, eq=False)
class Lattice:
    """Trilinear interpolation of the projections of the voxels from `start` to before `stop`."""

    grid: Grid
    sizes: tuple[tuple[int, int], ...]
    """Each camera's (width, height)."""
    start: Array
    stop: Array
    nodes: LatticeNodes
    slopes: Doubles
    """`[camera, column or row, axis]`: the most pixels that a step of one voxel moves an image."""

    @classmethod
    def of(cls, cameras: Sequence[Camera], grid: Grid, margins: Array | None = None) -> "Lattice":
        """Tabulate the box, widened by `margins` voxels: (2, 3), at the low and high faces."""
        sizes = tuple(camera.size or (0, 0) for camera in cameras)
        margins = np.zeros((2, 3), np.int64) if margins is None else margins
        start, stop = -margins[0], grid.size + margins[1]
        spacing = _widest_spacing(cameras, grid, start, stop)
        origin = start - BLOCK
        counts = -((origin - stop - BLOCK) // spacing) + 1
        lanes = -(-len(cameras) // CAMERAS_PER_LANES) * WIDTH
        needed = counts.prod(dtype=float) * (4 * lanes + 300)
        require_memory(needed, "The box", "Shrink it or raise the voxel.")
        x, y, z = (origin[axis] + spacing * np.arange(counts[axis]) for axis in range(3))
        points = grid.to_world(np.stack(np.meshgrid(x, y, z), axis=-1).reshape(-1, 3))
        pixels = np.zeros((len(y), len(x), len(z), lanes), np.float32)

        def tabulate(index: int) -> Doubles:
            own = cameras[index].project(points).reshape(*pixels.shape[:3], 2)
            pixels[..., 2 * index : 2 * index + 2] = np.where(abs(own) < -NOWHERE, own, NOWHERE)
            return _steepest(own, sizes[index]) / spacing

        slopes = np.array(in_threads(tabulate, range(len(cameras))))
        corner = (float(origin[0]), float(origin[1]), float(origin[2]))
        return cls(grid, sizes, start, stop, LatticeNodes(pixels, corner, spacing), slopes)

    @property
    def camera_count(self) -> int:
        """Number of cameras."""
        return len(self.sizes)

    def shifted(self, shifts: Array) -> "Lattice":
        """Return the lattice with `shifts[camera, column or row]` added, in pixels."""
        lanes = np.zeros(self.nodes.pixels.shape[3], np.float32)
        lanes[: shifts.size] = shifts.ravel()
        return replace(self, nodes=self.nodes._replace(pixels=self.nodes.pixels + lanes))

    def project(self, positions: Array) -> Floats:
        """Map (N, 3) voxel coordinates to (N, camera, 2) pixels."""
        pixels = np.empty((len(positions), self.nodes.pixels.shape[3]), np.float32)
        _project(*self.nodes, np.ascontiguousarray(positions, np.float32), pixels)
        return pixels[:, : 2 * self.camera_count].reshape(len(positions), self.camera_count, 2)


@inline
def interpolate(
    nodes: Floats,
    origin: tuple[float, float, float],
    spacing: int,
    point: tuple[float, float, float],
    lane: int,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the pixels of a point in four cameras, and their derivatives by x, y and z.

    `lane` is twice the first of the cameras, a multiple of eight.
    """
    ny, nx, nz, step_z = nodes.shape
    step_x = step_z * nz
    step_y = step_x * nx
    scale = f32(1 / spacing)
    x = (f32(point[0]) - f32(origin[0])) * scale
    y = (f32(point[1]) - f32(origin[1])) * scale
    z = (f32(point[2]) - f32(origin[2])) * scale
    i, j, k = min(max(int(x), 0), nx - 2), min(max(int(y), 0), ny - 2), min(max(int(z), 0), nz - 2)
    x, y, z = x - f32(i), y - f32(j), z - f32(k)
    at = j * step_y + i * step_x + k * step_z + lane
    low, low_by_x, low_by_z = _in_plane(nodes, at, step_x, step_z, x, z)
    high, high_by_x, high_by_z = _in_plane(nodes, at + step_y, step_x, step_z, x, z)
    return (
        low + (high - low) * y,
        (low_by_x + (high_by_x - low_by_x) * y) * scale,
        (high - low) * scale,
        (low_by_z + (high_by_z - low_by_z) * y) * scale,
    )


@inline
def linearise(
    nodes: Array,
    origin: tuple[float, float, float],
    spacing: int,
    point: tuple[float, float, float],
    shift: float,
    maps: Array,
) -> None:
    """Set the rows of `maps` to a point's pixels, and to their derivatives by x, y and z."""
    lanes = maps.shape[1]
    for lane in range(0, lanes, WIDTH):
        pixels, by_x, by_y, by_z = interpolate(nodes, origin, spacing, point, lane)
        store(maps, lane, pixels + shift)
        store(maps, lanes + lane, by_x)
        store(maps, 2 * lanes + lane, by_y)
        store(maps, 3 * lanes + lane, by_z)


@inline
def _in_plane(
    nodes: Floats, at: int, step_x: int, step_z: int, x: float, z: float
) -> tuple[Lanes, Lanes, Lanes]:
    left, right = load(nodes, at), load(nodes, at + step_x)
    left_by_z = load(nodes, at + step_z) - left
    right_by_z = load(nodes, at + step_x + step_z) - right
    left = left + left_by_z * z
    by_x = right + right_by_z * z - left
    return left + by_x * x, by_x, left_by_z + (right_by_z - left_by_z) * x


@parallel_kernel
def _project(
    share: Share,
    nodes: Floats,
    origin: tuple[float, float, float],
    spacing: int,
    positions: Floats,
    pixels: Floats,
) -> None:
    lanes = pixels.shape[1]
    for n in own_range(share, len(positions)):
        point = (positions[n, 0], positions[n, 1], positions[n, 2])
        for lane in range(0, lanes, WIDTH):
            store(pixels, n * lanes + lane, interpolate(nodes, origin, spacing, point, lane)[0])


def _on_sensor(pixels: Array, size: tuple[int, int] | None) -> Array:
    width, height = size or (0, 0)
    column, row = pixels[..., 0], pixels[..., 1]
    return np.asarray((column > -1) & (column < width) & (row > -1) & (row < height))


def _steepest(pixels: Doubles, size: tuple[int, int]) -> Doubles:
    """Return the largest step between nodes on the sensor, as `[column or row, axis]`."""
    base = pixels[:-1, :-1, :-1]
    stride = max(1, round((base.size / 4000) ** (1 / 3)))
    thin = (slice(None, None, stride),) * 3
    ahead = np.stack(
        [pixels[:-1, 1:, :-1][thin], pixels[1:, :-1, :-1][thin], pixels[:-1, :-1, 1:][thin]]
    )
    steps = np.nan_to_num(np.abs(ahead - base[thin]), posinf=0)
    seen = _on_sensor(base[thin], size)
    return np.asarray((steps[:, seen] if seen.any() else steps.reshape(3, -1, 2)).max(axis=1).T)


def _widest_spacing(cameras: Sequence[Camera], grid: Grid, start: Array, stop: Array) -> int:
    """Choose the spacing from the curvature: linear interpolation errs by h²/8 times that."""
    axes = np.linspace(start, stop, 5).T
    probes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    around = probes + BLOCK * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])[:, None]
    curvature = 0.0
    for camera in cameras:
        pixels = camera.project(grid.to_world(around))
        bend = np.abs(pixels[1:4] + pixels[4:] - 2 * pixels[0]).sum(axis=0).max(axis=1) / BLOCK**2
        bend = bend[_on_sensor(pixels[0], camera.size) & np.isfinite(bend)]
        curvature = max(curvature, float(bend.max(initial=0)))
    voxels = (stop - start).prod(dtype=float)
    for spacing in _SPACINGS:
        # Only a kink, as of a tabulated correction, asks for the finest: it is not worth as much.
        most = _MOST_NODES // (1 if spacing > 2 * BLOCK else 8)
        if spacing**2 / 8 * curvature <= _TOLERANCE or voxels / (spacing / 2) ** 3 > most:
            break
    return spacing
