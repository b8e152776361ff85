"""Particles fitted to one frame's images, off the grid. `motion` states the objective."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from operator import is_

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.core.robust import robust_sigma
from tomogui.image_model import fields
from tomogui.image_model.model import Optics, typical_light
from tomogui.image_model.table import COVARIANCE, HEIGHT, SpotTable, tabulate
from tomogui.images.view import View
from tomogui.particles.decoys import Decoys
from tomogui.particles.motion import (
    DECOY,
    DOUBT,
    EXPECTED,
    EXPECTED_FIELDS,
    EXTINCT,
    INTENSITY,
    LOG_GAIN,
    SIZE,
    SPARSITY_FACTOR,
    Projection,
    StepRule,
    move_particles,
    project_particles,
)
from tomogui.particles.neighbours import brightest_neighbours, centroids, in_z_order, roots_of
from tomogui.particles.rendering import (
    BY_BLUR,
    COLUMN,
    INFORMATION_FIELDS,
    LIGHT,
    MOMENT_FIELDS,
    NODE,
    ROW,
    SPOT_FIELDS,
    read_information,
    read_moments,
)
from tomogui.particles.residuals import BORDER, ResidualImages
from tomogui.particles.sharpening import sharpen_residual, sharpening_filters
from tomogui.particles.twins import LEAST_RADIUS
from tomogui.projection.lattice import Lattice
from tomogui.projection.pruning import fewest_views

NO_LABEL = -1
_LEAST_SPREAD = 0.01
_SPLIT = 0.4  # voxels
_DECOYS_APART = np.array([8192, 0, 0], np.float32)


class Imaging:
    """Cameras and their optics, with the tables that kernels take. Frames may share one."""

    def __init__(self, cameras: Sequence[Camera], optics: Optics) -> None:
        self.cameras, self.optics = cameras, optics
        self.jacobians = optics.grid.jacobians(cameras)
        self.scale = fields.box_scale(optics.grid.size)
        self._calibrated = Lattice.of(cameras, optics.grid, optics.margins)
        self.lattice = self._with_disparity()
        self._tabulate()

    @classmethod
    def shared(cls, cameras: Sequence[Camera], optics: Optics) -> "Imaging":
        """Return an imaging of its own, without building the tables again for every frame."""
        known = _LATEST[:]
        if not (known and known[0].optics is optics and all(map(is_, known[0].cameras, cameras))):
            known = _LATEST[:] = [cls(cameras, optics)]
        return copy(known[0])

    def use(self, optics: Optics) -> None:
        """Change to other optics of the same grid, and rebuild the tables that differ."""
        before, self.optics = self.optics, optics
        if optics.margins is not before.margins:
            self._calibrated = Lattice.of(self.cameras, optics.grid, optics.margins)
        if optics.margins is not before.margins or optics.disparity is not before.disparity:
            self.lattice = self._with_disparity()
        if optics.spots is not before.spots:
            self._tabulate()

    @property
    def heights(self) -> Doubles:
        """The height of a typical spot in each camera, in typical particles."""
        return np.asarray(np.maximum(self.optics.gains[0], 0.02) * self._heights)

    def _tabulate(self) -> None:
        self.table: SpotTable = tabulate(self.optics.spots, self.optics.signal_to_noise)
        self._heights = self.table.typical(HEIGHT)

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


class ParticleFit:
    """Particles, and the images that they leave unexplained. Positions are voxel coordinates."""

    def __init__(self, views: Sequence[View], imaging: Imaging) -> None:
        self.imaging, optics = imaging, imaging.optics
        unit = optics.brightness * typical_light(views)
        self.images = ResidualImages(views, unit, imaging.heights)
        self.decoys = Decoys.of(imaging.jacobians)
        self.gain_variance = self.size_variance = 0.0
        """The variances of the priors on the log gains and the size; at zero, these are fixed."""
        self.particles = np.zeros((0, LOG_GAIN + len(views)), np.float32)
        self.priors = np.zeros((0, EXPECTED + EXPECTED_FIELDS * len(views)), np.float32)
        """A row for each particle, once any has been predicted."""
        self.labels = np.zeros(0, np.int64)
        """Follow the particles wherever they are sorted."""
        self.streak_offsets = np.zeros((0, len(views), 2), np.float32)
        """`[label, camera, column or row]`: a long streak is two spots, so far to either side."""
        self.lit_part: tuple[Array, Array] | None = None
        """The voxels from and before which seeds are sought, if not in all of the lattice."""
        self._velocity = self.particles.copy()
        self._drawn: tuple[Floats, Flags] | None = None

    def __len__(self) -> int:
        return len(self.particles)

    @property
    def optics(self) -> Optics:
        """The optics in use."""
        return self.imaging.optics

    @optics.setter
    def optics(self, optics: Optics) -> None:
        # Gains and disparity change by little, and may wait for the next step to be drawn.
        if optics.spots is not self.optics.spots or not len(self):
            self._drawn = None
        self.imaging.use(optics)
        self.images.heights = self.imaging.heights

    @property
    def positions(self) -> Floats:
        """(N, 3) x, y, z."""
        return self.particles[:, :INTENSITY]

    @property
    def intensities(self) -> Floats:
        """Light per view, in typical particles."""
        return self.particles[:, INTENSITY]

    @property
    def is_decoy(self) -> Flags:
        """Which particles are decoys."""
        return self.particles[:, DECOY] > 0

    def searched_lattice(self) -> Lattice:
        """Return the lattice, cut to the lit part."""
        if self.lit_part is None:
            return self.imaging.lattice
        return replace(self.imaging.lattice, start=self.lit_part[0], stop=self.lit_part[1])

    def add(self, positions: Array, intensities: Array, is_decoy: Array | bool = False) -> None:
        """Add particles of which nothing else is known."""
        rows = np.zeros((len(positions), self.particles.shape[1]), np.float32)
        rows[:, :INTENSITY], rows[:, INTENSITY] = positions, np.maximum(intensities, EXTINCT)
        rows[:, DECOY] = is_decoy
        rows[:, DOUBT] = self.particles[:, DOUBT].any()  # Where others are in doubt, so are these.
        self.add_rows(rows, None, np.full(len(rows), NO_LABEL))

    def add_rows(self, rows: Floats, priors: Floats | None, labels: Array) -> None:
        """Add whole rows, with their priors if they have any, and keep neighbours together."""
        if priors is not None or len(self.priors):
            own = self.priors if len(self.priors) else self._flat_priors(len(self))
            self.priors = np.vstack(
                [own, self._flat_priors(len(rows)) if priors is None else priors]
            )
        self.particles = np.vstack([self.particles, rows])
        self._velocity = np.vstack([self._velocity, np.zeros_like(rows)])
        self.labels = np.r_[self.labels, labels]
        self.select(in_z_order(self.positions))

    def select(self, chosen: Array) -> None:
        """Keep the particles of a mask, or of a list of indices."""
        chosen = np.flatnonzero(chosen) if chosen.dtype == np.bool_ else chosen
        self.particles = self.particles.take(chosen, axis=0)
        self._velocity = self._velocity.take(chosen, axis=0)
        self.labels = self.labels.take(chosen)
        if len(self.priors):
            self.priors = self.priors.take(chosen, axis=0)
        self._drawn = None

    @contextmanager
    def held_still(self) -> Iterator[None]:
        """Set the particles aside, and keep their light: those added meanwhile cost alone."""
        self.draw()
        held = self.particles, self.priors if len(self.priors) else None, self.labels
        self.images.base = self.images.model.copy()
        self.select(np.zeros(0, int))
        try:
            yield
        finally:
            self.images.base = self.images.model[:0]
            self.add_rows(*held)

    def outdate(self) -> None:
        """Note that particles or images were changed from outside."""
        self._drawn = None

    def draw(self) -> tuple[Floats, Flags]:
        """Bring the images up to date. Return the spots, and which cameras see each particle."""
        if self._drawn is None:
            table, usable = self.imaging.table, self.images.usable
            spots = np.empty((len(usable), len(self), SPOT_FIELDS), np.float32)
            seen = np.empty(spots.shape[:2], np.bool_)
            state = (self.particles, self.priors, self._projection())
            project_particles(*state, table, usable, spots, seen)
            self.images.draw(self._halved(spots, self.labels)[0], table.planes)
            self._drawn = spots, seen
        return self._drawn

    def moments(self, chosen: Array | None = None, with_blur: bool = False) -> Floats:
        """Return `rendering`'s moments `[camera, particle, field]`, of all or of some indices."""
        spots = self.draw()[0] if chosen is None else self.draw()[0].take(chosen, axis=1)
        count = spots.shape[1]
        spots, halved = self._halved(spots, self.labels if chosen is None else self.labels[chosen])
        moments = np.empty((*spots.shape[:2], MOMENT_FIELDS), np.float32)
        images = (self.images.weighted_residual, self.images.model)
        read_moments(spots, self.imaging.table.planes, *images, with_blur, moments)
        if len(halved):
            fields = slice(MOMENT_FIELDS if with_blur else BY_BLUR)
            moments[:, halved, fields] += moments[:, count:, fields]
            moments[:, halved, fields] /= 2
        return np.ascontiguousarray(moments[:, :count])

    def information(self) -> Floats:
        """Return `rendering`'s information `[camera, particle, field]`, over the dispersion."""
        spots, seen = self.draw()
        information = np.empty((*spots.shape[:2], INFORMATION_FIELDS), np.float32)
        images = (self.images.weights(), self.images.arrays)
        read_information(spots, self.imaging.table.planes, *images, information)
        information *= (seen / self.images.dispersion[:, None]).astype(np.float32)[..., None]
        return information

    def well_seen(self) -> Flags:
        """Tell which particles enough cameras see for them to be trusted."""
        seen = self.draw()[1]
        return np.asarray(seen.sum(axis=0) >= fewest_views(len(seen)))

    def net_counts(self) -> Doubles:
        """Return 1 for a particle, and for a decoy minus the ghosts that it stands for."""
        return np.where(self.is_decoy, -1 / self.decoys.share, 1.0)

    def in_box(self) -> Flags:
        """Tell which particles are in the box, and well seen."""
        grid = self.optics.grid
        return grid.contains(grid.to_world(self.positions)) & self.well_seen()

    def decoy_share(self, among: Flags | None = None) -> float:
        """Return the share of ghosts that the decoys imply, of all particles or `among` some."""
        is_decoy = self.is_decoy if among is None else self.is_decoy[among]
        decoys = int(np.count_nonzero(is_decoy))
        return min(decoys / self.decoys.share / max(len(is_decoy) - decoys, 1), 1.0)

    def misfit(self) -> float:
        """Return ‖y − A x‖/‖y‖."""
        self.draw()
        return self.images.agreement()["residual"]

    def step(
        self,
        momentum: float,
        sparsity_weight: float = 0.0,
        least: float = 0.0,
        learn_noise: bool = False,
        sharpness: float = 0.0,
    ) -> None:
        """Move every particle once. `sparsity_weight` and `least` are the `StepRule`'s two λ."""
        spots, seen = self.draw()
        images, filters = self.images, sharpening_filters(self.imaging.table, sharpness)
        if sharpness:
            sharpen_residual(images.arrays, filters)
        moments = self.moments(with_blur=self.size_variance > 0)
        lattice = self.imaging.lattice
        rule = StepRule(
            (1 / images.dispersion).astype(np.float32),
            images.floors,
            images.measured_noise,
            np.array([lattice.start - 1, lattice.stop], np.float32),
            float(sparsity_weight),
            float(least),
            float(self.gain_variance),
            float(self.size_variance),
            float(momentum),
            filters,
        )
        state = (self.particles, self._velocity, self.priors, spots, moments, seen)
        move_particles(*state, self._projection(), self.imaging.table.properties, rule)
        if learn_noise:  # Last, since the moments were read with the old weights.
            images.learn_noise()
        self._drawn = None

    def widening(self, spots: Floats, moments: Floats) -> Floats:
        """Return the moment by which each spot asks for a larger `SIZE`."""
        shapes = self.imaging.table.properties[:, COVARIANCE : COVARIANCE + 3]
        own = (shapes * np.array([0.5, 1, 0.5], np.float32)).take(
            spots[..., NODE].astype(np.int32), axis=0
        )
        return np.asarray(np.einsum("cnk,cnk->cn", moments[..., BY_BLUR:], own))

    def free_size_and_gain(self) -> None:
        """Let each particle have its own size, and its own brightness in each camera.

        Where these hardly vary, that is for the end: in a crowd, such freedom keeps ghosts alive.
        """
        self.gain_variance = max(self.optics.gain_spread, _LEAST_SPREAD) ** 2
        self.size_variance = max(self.optics.size_spread, _LEAST_SPREAD) ** 2

    def learn_background(self) -> None:
        """Move what is smooth in the residual into the background."""
        self.draw()
        self.images.learn_background()
        self._drawn = None

    def separate_positions(self) -> Floats:
        """Return the positions, with the decoys' far from all others."""
        return np.asarray(self.positions + self.particles[:, DECOY, None] * _DECOYS_APART)

    def merge_twins(self, radius: float) -> None:
        """Join particles within `radius` of a brighter one. A track takes in those without one."""
        is_tracked, places = np.zeros(len(self), bool), self.separate_positions()
        if len(self.priors):
            is_tracked = self.priors[:, SPARSITY_FACTOR] < 1
        rank = self.intensities * np.where(is_tracked, 1e3, 1).astype(np.float32)
        parents = brightest_neighbours(places, rank, radius)
        # Two tracks that come close are still two particles, until they cannot be told apart.
        is_apart = np.square(places[parents] - places).sum(axis=1) > LEAST_RADIUS**2
        roots = roots_of(np.where(is_tracked & is_apart, np.arange(len(self)), parents))
        centres, sums = centroids(self.positions, self.intensities, roots)
        self.select(roots == np.arange(len(roots)))
        self.positions[:], self.intensities[:] = centres, sums

    def split_pairs(self, significance: float, rng: np.random.Generator) -> None:
        """Split each particle whose spots ask to be wider by so many standard deviations."""
        if not len(self):
            return
        spots, seen = self.draw()
        wider = self.widening(spots, self.moments(with_blur=True))
        photons = seen * spots[..., LIGHT] / self.images.dispersion[:, None]
        photons /= 1 + np.outer(
            self.images.relative_errors**2 * self.images.heights / self.images.dispersion,
            self.intensities,
        )
        evidence = (photons * wider).sum(axis=0) / np.sqrt(photons.sum(axis=0) + 1e-9)
        chosen = np.flatnonzero(evidence > significance * max(robust_sigma(evidence), 1e-9))
        # Any direction will do: the fit turns the pair. Depth hides most, so it gets most.
        offsets = rng.normal(size=(len(chosen), 3))
        offsets *= _SPLIT / np.linalg.norm(offsets, axis=1, keepdims=True)
        offsets /= np.maximum(self.imaging.lattice.slopes.mean(axis=(0, 1)) * 2, 0.3)
        self.intensities[chosen] /= 2
        self.particles[chosen, SIZE] = self._velocity[chosen] = 0
        others = self.positions[chosen] - offsets
        self.positions[chosen] += offsets
        self.add(others, self.intensities[chosen], self.is_decoy[chosen])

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

    def _flat_priors(self, count: int) -> Floats:
        priors = np.zeros((count, self.priors.shape[1]), np.float32)
        priors[:, SPARSITY_FACTOR] = 1
        return priors

    def _projection(self) -> Projection:
        nodes = self.imaging.lattice.nodes
        offsets = np.full((2, nodes.pixels.shape[3]), BORDER, np.float32)
        offsets[1, : self.decoys.offsets.size] += self.decoys.offsets.ravel()
        gains = fields.in_lanes(self.optics.gains)
        return Projection(*nodes, offsets, gains, self.imaging.scale)
