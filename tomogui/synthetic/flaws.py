"""What a laboratory adds to the particles' images: uneven gains, steady light and vibration.

Each flaw draws from a random stream of its own, so that adding one changes nothing else.
"""

import math
from enum import IntEnum

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Doubles
from tomogui.core.grid import Grid
from tomogui.synthetic.exposure import add_spots
from tomogui.synthetic.settings import SceneSettings

_DISTINCT_SCATTERERS = 65_537
_EDGE_SIGMA, _HALO_SIGMA, _HALO_SHARE = 1.2, 8.0, 0.15


class _Stream(IntEnum):
    """0 and 1 are the particles' and the noise's."""

    GAIN = 2
    SCATTERING = 3
    TWINKLE = 4
    HOT_PIXELS = 5
    PATTERN = 6
    REFLECTIONS = 7
    FLICKER = 8
    STUCK = 9
    SHAKE = 10


class Laboratory:
    """The flaws of one scene. Cameras and frames count from 0."""

    def __init__(self, settings: SceneSettings, grid: Grid) -> None:
        self._settings, self._flaws, self._grid = settings, settings.flaws, grid
        motion = settings.motion
        self._floor = grid.low[2] + (motion.flow == "wall") * motion.wall_height * grid.voxel
        """The low z face of the box, or the wall that covers it."""

    def gain(self, camera: int) -> float:
        """Return the factor on all the light that a camera receives."""
        return math.exp(self._random(_Stream.GAIN, camera).normal(0, self._flaws.gain_spread))

    def brightness_factors(self, tracks: Array, frame: int, camera: int) -> Doubles:
        """Return how much brighter each particle is in one image than the truth says."""
        flaws, logs = self._flaws, np.zeros(len(tracks))
        if flaws.scattering_spread:
            lasting = self._random(_Stream.SCATTERING, camera).standard_normal(_DISTINCT_SCATTERERS)
            logs += flaws.scattering_spread * lasting[tracks % _DISTINCT_SCATTERERS]
        if flaws.twinkle:
            logs += self._random(_Stream.TWINKLE, frame, camera).normal(0, flaws.twinkle, len(logs))
        return np.exp(logs)

    def shift(self, frame: int, camera: int) -> Doubles:
        """Return how far a camera's image has moved, as (column, row) in pixels."""
        return self._random(_Stream.SHAKE, frame, camera).normal(0, self._flaws.shake, 2)

    def stuck_particles(self) -> Doubles:
        """Return (N, 4) particles on the two z faces of the box: x, y, z in mm, and counts."""
        rng, count = self._random(_Stream.STUCK), self._flaws.stuck
        seeding = self._settings.particles
        points = rng.uniform(self._grid.low, self._grid.high, (count, 3))
        points[:, 2] = rng.choice([self._floor, self._grid.z[1]], count)
        light = seeding.brightness * rng.lognormal(0, seeding.brightness_spread, count)
        return np.column_stack([points, light])

    def add_reflections(self, image: Doubles, model: Camera, frame: int, camera: int) -> None:
        """Add speckled bright lines, each with a halo. They lie on the low z face of the box."""
        flaws, grid = self._flaws, self._grid
        for number in range(flaws.reflections):
            ends = self._random(_Stream.REFLECTIONS, number).uniform(grid.low, grid.high, (2, 3))
            ends[:, 2] = self._floor
            length = float(np.linalg.norm(np.diff(model.project(ends), axis=0)))
            points = np.linspace(ends[0], ends[1], 2 + round(length))  # About one to a pixel.
            pixels = model.project(points) + self.shift(frame, camera)
            speckle = self._random(_Stream.REFLECTIONS, number, 1 + camera).gamma(
                3, 1 / 3, len(points)
            )
            flicker = self._random(_Stream.FLICKER, frame, number).lognormal(0, flaws.flicker)
            level = flaws.reflection_level * flicker * math.sqrt(2 * math.pi)
            for sigma, share in ((_EDGE_SIGMA, 1 - _HALO_SHARE), (_HALO_SIGMA, _HALO_SHARE)):
                add_spots(
                    image, pixels, level * share * sigma * speckle, np.full(len(pixels), sigma)
                )

    def dark_offsets(self, shape: tuple[int, ...], camera: int) -> Doubles | None:
        """Return the counts that a sensor adds to every image, if it adds any."""
        flaws = self._flaws
        if not (flaws.fixed_pattern or flaws.hot_pixels):
            return None
        rng = self._random(_Stream.PATTERN, camera)
        # Half of the variance is each pixel's own, and half its column's.
        offsets = rng.standard_normal(shape) + rng.standard_normal(shape[1])
        offsets *= flaws.fixed_pattern / math.sqrt(2)
        rng = self._random(_Stream.HOT_PIXELS, camera)
        hot = rng.choice(offsets.size, min(flaws.hot_pixels, offsets.size), replace=False)
        offsets.flat[hot] += self._settings.particles.brightness * rng.uniform(0.1, 1, len(hot))
        return offsets

    def _random(self, stream: _Stream, *counters: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, stream, *counters])
