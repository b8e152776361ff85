"""Cameras, boxes and results in other axes. A point X becomes rotation · X + translation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from tomogui.analysis.probes import corners_of, node_spacing, values_at
from tomogui.cameras.base import Camera
from tomogui.cameras.corrected import CorrectedCamera
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.core.arrays import Array, Doubles
from tomogui.core.grid import Grid
from tomogui.core.result import Result
from tomogui.velocity.field import VelocityField
from tomogui.velocity.surface import Surface

_POINTS = ("measured_position",)
_VECTORS = ("velocity", "acceleration")
_DEVIATIONS = ("uncertainty", "velocity_uncertainty", "acceleration_uncertainty")


@dataclass(frozen=True, eq=False)
class RigidMotion:
    """A change of the world's axes."""

    rotation: Doubles
    translation: Doubles

    def points(self, points: Array) -> Doubles:
        """Return (…, 3) points in the new axes."""
        return np.asarray(points @ self.rotation.T + self.translation)

    def vectors(self, vectors: Array) -> Doubles:
        """Return (…, 3) vectors in the new axes."""
        return np.asarray(vectors @ self.rotation.T)

    def camera(self, camera: Camera, grid: Grid) -> Camera:
        """Return the camera that shows each moved point where `camera` showed it before."""
        back, offset = self.rotation.T, -self.rotation.T @ self.translation
        if isinstance(camera, PinholeCamera) and camera.wall is None:
            translation = camera.translation + camera.rotation @ offset
            return replace(camera, rotation=camera.rotation @ back, translation=translation)
        box = np.array([grid.low, grid.high])
        moved = replace(CorrectedCamera.unchanged(camera, box), rotation=back, translation=offset)
        # Self-calibration begins by dropping the outermost correction, which must not be this one.
        return CorrectedCamera.unchanged(moved, box)

    def grid(self, grid: Grid) -> Grid:
        """Return the least box of whole voxels that holds the moved box."""
        corners = self.points(grid.corners())
        middle = corners.mean(axis=0)
        half = np.ceil(np.ptp(corners, axis=0) / grid.voxel - 1e-6) * grid.voxel / 2
        x, y, z = np.c_[middle - half, middle + half].round(9).tolist()
        return grid.replace(x=x, y=y, z=z)

    def frame(self, frame: Result) -> Result:
        """Return a frame's particles, tracks and volume in the new axes."""
        grid = self.grid(frame.grid)
        changes: dict[str, Any] = {}
        for names, change in (
            (_POINTS, self.points),
            (_VECTORS, self.vectors),
            (_DEVIATIONS, lambda each: np.sqrt(each**2 @ self.rotation.T**2)),
        ):
            changes |= {n: change(v) for n in names if (v := getattr(frame, n)) is not None}
        places = grid.to_voxels(self.points(frame.grid.to_world(frame.sparse.positions)))
        return replace(
            frame,
            particles=np.c_[self.points(frame.particles[:, :3]), frame.particles[:, 3]],
            sparse=replace(frame.sparse, grid=grid, positions=places.astype(np.float32)),
            settings={**frame.settings, "volume": grid.model_dump()},
            **changes,
        )

    def field(self, field: VelocityField) -> VelocityField:
        """Return a field on new nodes, by cubic splines. A node beside an invalid one is NaN."""
        (low, high), step = corners_of(field), node_spacing(field)
        corners = self.points(np.where(np.indices((2, 2, 2)).reshape(3, -1).T, high, low))
        counts = np.floor(np.ptp(corners, axis=0) / step + 1e-6) + 1
        middle = corners.mean(axis=0)
        x, y, z = (
            at + step * (np.arange(n) - (n - 1) / 2) for at, n in zip(middle, counts, strict=True)
        )
        nodes = np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1)
        before = (nodes.reshape(-1, 3) - self.translation) @ self.rotation
        places = [
            np.interp(along, at, np.arange(len(at)))
            for along, at in zip(before.T[::-1], (field.z, field.y, field.x), strict=True)
        ]

        def resampled(values: Doubles) -> Doubles:
            is_known = np.isfinite(values_at(field, [values], before)[:, 0])
            is_gap = ~(field.valid & np.isfinite(values))
            nearest = ndimage.distance_transform_edt(
                is_gap, return_distances=False, return_indices=True
            )
            smooth = ndimage.map_coordinates(values[tuple(nearest)], places, mode="nearest")
            return np.where(is_known, smooth, np.nan).reshape(nodes.shape[:3])

        def deviations(values: Doubles | None) -> Doubles | None:
            return None if values is None else resampled(values).clip(0)

        vectors = np.stack([resampled(each) for each in (field.u, field.v, field.w)], axis=-1)
        u, v, w = np.moveaxis(self.vectors(vectors), -1, 0)
        return replace(
            field,
            x=x,
            y=y,
            z=z,
            u=u,
            v=v,
            w=w,
            valid=np.isfinite(u),
            pressure=None if field.pressure is None else resampled(field.pressure),
            uncertainty=deviations(field.uncertainty),
            pressure_uncertainty=deviations(field.pressure_uncertainty),
            surface=field.surface and self._surface(field.surface),
            pairs=np.c_[self.points(field.pairs[:, :3]), self.vectors(field.pairs[:, 3:])],
        )

    def _surface(self, surface: Surface) -> Surface:
        moved = replace(
            surface,
            points=self.points(surface.points),
            normals=self.vectors(surface.normals),
            shear_rate=self.vectors(surface.shear_rate),
        )
        if surface.force is None or surface.moment is None:
            return moved
        force = self.vectors(surface.force)
        moment = self.vectors(surface.moment) + np.cross(self.translation, force)
        return replace(moved, force=force, moment=moment)
