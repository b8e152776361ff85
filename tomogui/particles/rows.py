"""A frame's particles, as the rows that `motion`'s kernels take. Each call returns new ones."""

from dataclasses import dataclass, replace

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.particles import motion
from tomogui.particles.measured import DECOYS_APART, ExpectedParticles
from tomogui.particles.motion import DECOY, EXPECTED, EXPECTED_FIELDS, INTENSITY, LOG_GAIN, SIZE
from tomogui.particles.neighbours import brightest_neighbours, centroids, in_z_order, roots_of
from tomogui.particles.tuning import TUNING

NO_LABEL = -1


@dataclass(frozen=True, eq=False)
class ParticleRows:
    """Positions are voxel coordinates, and light is in typical particles."""

    values: Floats
    momenta: Floats
    labels: Array
    """The row of the prediction that each came from, or `NO_LABEL`."""
    priors: Floats
    """A row for each particle if any was predicted, and else none."""

    @classmethod
    def at(
        cls, positions: Array, light: Array, cameras: int, is_decoy: Array | bool = False
    ) -> "ParticleRows":
        """Return particles of which nothing else is known."""
        values = np.zeros((len(positions), LOG_GAIN + cameras), np.float32)
        values[:, :INTENSITY], values[:, DECOY] = positions, is_decoy
        values[:, INTENSITY] = np.maximum(light, motion.EXTINCT)
        priors = np.zeros((0, EXPECTED + EXPECTED_FIELDS * cameras), np.float32)
        return cls(values, np.zeros_like(values), np.full(len(values), NO_LABEL), priors)

    @classmethod
    def foreseen(
        cls, expected: ExpectedParticles, unit: float, flicker: float, blurs: Array | float
    ) -> "ParticleRows":
        """Return particles with priors, given a typical one's counts and how log gains flicker."""
        count, cameras = expected.log_gains.shape
        rows = cls.at(expected.starts, expected.light / unit, cameras, expected.is_decoy)
        rows.values[:, SIZE], rows.values[:, LOG_GAIN:] = expected.sizes, expected.log_gains
        priors = np.zeros((count, rows.priors.shape[1]), np.float32)
        priors[:, :3], priors[:, motion.VELOCITY] = expected.positions, expected.velocities
        priors[:, motion.PLACE_PRECISION] = 1 / (expected.variances.mean(axis=1) + 0.01)
        priors[:, motion.GAIN_VARIANCE] = flicker**2 * (1 + 2 / expected.lengths)
        priors[:, motion.SPARSITY_FACTOR] = np.where(
            expected.lengths > 2, TUNING.foreseen_penalty, 1
        )
        by_camera = priors[:, EXPECTED:].reshape(count, cameras, EXPECTED_FIELDS)
        by_camera[..., 0], by_camera[..., 1:] = expected.log_gains, blurs
        return replace(rows, labels=np.arange(count), priors=priors)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Array) -> "ParticleRows":
        chosen = np.flatnonzero(chosen) if chosen.dtype == np.bool_ else chosen
        return ParticleRows(
            *(own.take(chosen, 0) if len(own) else own for own in vars(self).values())
        )

    @property
    def positions(self) -> Floats:
        """(N, 3) x, y, z."""
        return self.values[:, :INTENSITY]

    @property
    def light(self) -> Floats:
        """Per view."""
        return self.values[:, INTENSITY]

    @property
    def is_decoy(self) -> Flags:
        """Which particles are decoys."""
        return self.values[:, DECOY] > 0

    @property
    def is_tracked(self) -> Flags:
        """Which particles a mature track has predicted."""
        if not len(self.priors):
            return np.zeros(len(self), bool)
        return self.priors[:, motion.SPARSITY_FACTOR] < 1

    def separate_positions(self) -> Floats:
        """Return the positions, with the decoys' far from all others."""
        return np.asarray(self.positions + self.values[:, DECOY, None] * DECOYS_APART)

    def changed(self, columns: int | slice, values: Array | float) -> "ParticleRows":
        """Return the particles with other values in some of `motion`'s columns."""
        rows = replace(self, values=self.values.copy())
        rows.values[:, columns] = values
        return rows

    def moved(self, moves: Array) -> "ParticleRows":
        """Return the particles, and their predictions, (N, 3) voxels further."""
        rows = self.changed(slice(3), self.positions + moves)
        if len(self.priors):
            rows = replace(rows, priors=self.priors.copy())
            rows.priors[:, :3] += moves
        return rows

    def with_velocities(self, velocities: Array) -> "ParticleRows":
        """Return particles of which nothing else is expected."""
        rows = self._with_flat_priors()
        rows.priors[:, motion.VELOCITY] = velocities
        return rows

    def joined(self, other: "ParticleRows") -> "ParticleRows":
        """Return both, in an order that keeps neighbours together."""
        parts = [self, other]
        if len(self.priors) or len(other.priors):
            parts = [each if len(each.priors) else each._with_flat_priors() for each in parts]
        both = ParticleRows(
            *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        )
        return both[in_z_order(both.positions)]

    def merged(self, radius: float) -> "ParticleRows":
        """Join particles within `radius` of a brighter one. A track takes in those without one."""
        is_tracked, places = self.is_tracked, self.separate_positions()
        rank = self.light * np.where(is_tracked, 1e3, 1).astype(np.float32)
        parents = brightest_neighbours(places, rank, radius)
        # Two tracks that come close are still two particles, until they cannot be told apart.
        is_apart = np.square(places[parents] - places).sum(axis=1) > TUNING.twin_radius**2
        roots = roots_of(np.where(is_tracked & is_apart, np.arange(len(self)), parents))
        kept = self[roots == np.arange(len(roots))]
        kept.positions[:], kept.light[:] = centroids(self.positions, self.light, roots)
        return kept

    def split(self, chosen: Array, offsets: Array) -> "ParticleRows":
        """Make two of each of the `chosen`, so far to either side."""
        rows, cameras = self[np.arange(len(self))], self.values.shape[1] - LOG_GAIN
        rows.light[chosen] /= 2
        rows.values[chosen, SIZE] = rows.momenta[chosen] = 0
        others = rows.positions[chosen] - offsets
        rows.positions[chosen] += offsets
        return rows.joined(self.at(others, rows.light[chosen], cameras, rows.is_decoy[chosen]))

    def _with_flat_priors(self) -> "ParticleRows":
        priors = np.zeros((len(self), self.priors.shape[1]), np.float32)
        priors[:, motion.SPARSITY_FACTOR] = 1
        return replace(self, priors=priors)
