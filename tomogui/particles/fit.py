"""Particles fitted to one frame's images, off the grid. `motion` states the objective."""

from collections.abc import Sequence

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.image_model import fields
from tomogui.image_model.model import Optics, typical_light
from tomogui.images.view import View
from tomogui.particles import rendering
from tomogui.particles.decoys import Decoys
from tomogui.particles.imaging import Imaging
from tomogui.particles.lags import Lags
from tomogui.particles.motion import (
    VELOCITY,
    SpotProjection,
    StepRule,
    move_particles,
    project_particles,
)
from tomogui.particles.rendering import BY_BLUR, COLUMN, LIGHT, MOMENT_FIELDS, ROW
from tomogui.particles.residuals import BORDER, ResidualImages
from tomogui.particles.rows import NO_LABEL, ParticleRows
from tomogui.particles.shadows import Shadows
from tomogui.particles.sharpening import sharpen_residual, sharpening_filters
from tomogui.projection.pruning import fewest_views


class ParticleFit:
    """Particles, and the images that they leave unexplained. Only a schedule changes it."""

    def __init__(self, views: Sequence[View], imaging: Imaging) -> None:
        self.imaging, optics = imaging, imaging.optics
        unit = optics.brightness * typical_light(views)
        self.images = ResidualImages(views, unit, imaging.heights)
        self.shadows = Shadows.of(views, optics.grid, self.images.light.shape)
        self.decoys = Decoys.of(imaging.jacobians)
        self.is_free = False
        """Whether each particle has its own size, and its own brightness in each camera."""
        self.streak_offsets = np.zeros((0, len(views), 2), np.float32)
        """`[label, camera, column or row]`: a long streak is two spots, so far to either side."""
        self.lags = Lags(np.zeros(len(views)))
        self.rows = ParticleRows.at(np.zeros((0, 3)), np.zeros(0), len(views))

    @property
    def rows(self) -> ParticleRows:
        """The particles."""
        return self._rows

    @rows.setter
    def rows(self, rows: ParticleRows) -> None:
        self._rows = rows
        self._drawn: tuple[Floats, Flags] | None = None

    @property
    def optics(self) -> Optics:
        """The optics in use."""
        return self.imaging.optics

    @optics.setter
    def optics(self, optics: Optics) -> None:
        # Gains and disparity change by little, and may wait for the next step to be drawn.
        if optics.spots is not self.optics.spots or not len(self.rows):
            self._drawn = None
        self.imaging.use(optics)
        self.images.heights = self.imaging.heights

    def draw(self) -> tuple[Floats, Flags]:
        """Bring the images up to date. Return the spots, and which cameras see each particle."""
        if self._drawn is None:
            spots, _ = self._drawn = self._project(self.rows)
            drawn = self._halved(spots, self.rows.labels)[0]
            if self.optics.drawn_mirror:
                drawn = np.concatenate([drawn, self.reflections()[0]], axis=1)
            self.images.draw(drawn, self.imaging.table.planes)
        return self._drawn

    def reflections(self) -> tuple[Floats, Flags]:
        """Return the spots of the particles' mirror images, and which cameras see each."""
        (mirror, grid), rows = (self.optics.mirror, self.optics.grid), self.rows
        assert mirror
        spots, seen = self._project(rows.changed(slice(3), mirror.reflected(rows.positions, grid)))
        shares = np.outer(mirror.reflectances, ~mirror.is_behind(rows.positions, grid))
        spots[..., LIGHT] = self.draw()[0][..., LIGHT] * shares * (spots[..., LIGHT] > 0)
        return spots, seen & (spots[..., LIGHT] > 0)

    def moments(
        self, chosen: Array | None = None, with_blur: bool = False, spots: Floats | None = None
    ) -> Floats:
        """Return `rendering`'s moments `[camera, particle, field]`, of all or of some indices.

        They are those of the particles' own spots, unless others are given.
        """
        spots, labels = self.draw()[0] if spots is None else spots, self.rows.labels
        if chosen is not None:
            spots, labels = spots.take(chosen, axis=1), labels[chosen]
        spots, halved = self._halved(spots, labels)
        moments = np.empty((*spots.shape[:2], MOMENT_FIELDS), np.float32)
        images = (self.images.weighted_residual, self.images.model)
        rendering.read_moments(spots, self.imaging.table.planes, *images, with_blur, moments)
        if len(halved):
            fields = slice(MOMENT_FIELDS if with_blur else BY_BLUR)
            moments[:, halved, fields] += moments[:, len(labels) :, fields]
            moments[:, halved, fields] /= 2
        return np.ascontiguousarray(moments[:, : len(labels)])

    def information(self) -> Floats:
        """Return `rendering`'s information `[camera, particle, field]`, over the dispersion."""
        spots, seen = self.draw()
        information = np.empty((*spots.shape[:2], rendering.INFORMATION_FIELDS), np.float32)
        images = (self.images.weights(), self.images.arrays)
        rendering.read_information(spots, self.imaging.table.planes, *images, information)
        information *= (seen / self.images.dispersion[:, None]).astype(np.float32)[..., None]
        return information

    def image_motion(self, rows: Array, velocities: Array) -> tuple[Array, Array]:
        """Return spots' bordered rows and particles' velocities as `Lags.offsets` takes them."""
        heights: Array = np.array(self.images.shapes)[:, :1]
        return (rows - BORDER) / heights - 0.5, velocities @ self.imaging.jacobians.mT

    def well_seen(self) -> Flags:
        """Tell which particles enough cameras see for them to be trusted."""
        seen = self.draw()[1]
        return np.asarray(seen.sum(axis=0) >= fewest_views(len(seen)))

    def in_box(self) -> Flags:
        """Tell which particles are in the box, no mirror images, and well seen."""
        positions, grid, mirror = self.rows.positions, self.optics.grid, self.optics.mirror
        is_real = ~mirror.images_among(positions, grid) if mirror else True
        return grid.contains(grid.to_world(positions)) & is_real & self.well_seen()

    def ghosts(self) -> float:
        """Return the share of ghosts that the decoys imply."""
        decoys = int(np.count_nonzero(self.rows.is_decoy))
        return min(decoys / self.decoys.share / max(len(self.rows) - decoys, 1), 1.0)

    def step(
        self,
        momentum: float,
        sparsity_weights: tuple[float, float] = (0.0, 0.0),
        sharpness: float = 0.0,
        learn_noise: bool = False,
    ) -> None:
        """Move every particle once. The weights are the `StepRule`'s two λ."""
        (spots, seen), rows, optics = self.draw(), self.rows, self.optics
        images, filters = self.images, sharpening_filters(self.imaging.table, sharpness)
        if sharpness:
            sharpen_residual(images.arrays, filters)
        moments, lattice = self.moments(with_blur=self.is_free), self.imaging.lattice
        rule = StepRule(
            (1 / images.dispersion).astype(np.float32),
            images.floors,
            images.measured_noise,
            np.array([lattice.start - 1, lattice.stop], np.float32),
            float(sparsity_weights[0]),
            float(sparsity_weights[1]),
            self.is_free * (optics.gain_spread**2 + 1e-4),
            self.is_free * (optics.size_spread**2 + 1e-4),
            float(momentum),
            filters,
        )
        state = (rows.values, rows.momenta, rows.priors, spots, moments, seen)
        move_particles(*state, self._projection(), self.imaging.table.properties, rule)
        if learn_noise:  # Last, since the moments were read with the old weights.
            images.learn_noise()
        self._drawn = None

    def learn_background(self) -> None:
        """Move what is smooth in the residual into the background."""
        self.draw()
        self.images.learn_background()
        self._drawn = None

    def _project(self, rows: ParticleRows) -> tuple[Floats, Flags]:
        table, usable = self.imaging.table, self.images.usable
        spots = np.empty((len(usable), len(rows), rendering.SPOT_FIELDS), np.float32)
        seen = np.empty(spots.shape[:2], np.bool_)
        optics = self._projection(), table, usable, self.shadows
        project_particles(rows.values, rows.priors, *optics, spots, seen)
        if self.lags and len(rows.priors):
            motion = self.image_motion(spots[..., ROW], rows.priors[:, VELOCITY])
            spots[..., COLUMN : ROW + 1] += self.lags.offsets(*motion)
        return spots, seen

    def _halved(self, spots: Floats, labels: Array) -> tuple[Floats, Array]:
        """Return the spots, with long streaks' second halves at the end, and whose those are."""
        if not len(self.streak_offsets):
            return spots, labels[:0]
        is_long = np.abs(self.streak_offsets).sum(axis=(1, 2)) > 0
        halved = np.flatnonzero(is_long[labels] & (labels != NO_LABEL))
        offsets, halves = self.streak_offsets[labels[halved]].swapaxes(0, 1), spots[:, halved]
        halves[..., LIGHT] /= 2
        halves[..., COLUMN : ROW + 1] += offsets
        spots = np.concatenate([spots, halves], axis=1)
        halves[..., COLUMN : ROW + 1] -= 2 * offsets
        spots[:, halved] = halves
        return np.ascontiguousarray(spots), halved

    def _projection(self) -> SpotProjection:
        nodes = self.imaging.lattice.nodes
        offsets = np.full((2, nodes.pixels.shape[3]), BORDER, np.float32)
        offsets[1, : self.decoys.offsets.size] += self.decoys.offsets.ravel()
        gains = fields.in_lanes(self.optics.gains)
        return SpotProjection(*nodes, offsets, gains, self.imaging.scale)
