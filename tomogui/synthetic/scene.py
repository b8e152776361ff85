"""A synthetic recording in memory: its cameras, and each frame's particles and images."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tomogui.cameras.rigs import lay_out
from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.errors import TomoguiError
from tomogui.core.limits import require_memory
from tomogui.core.volume import BLOB_SIGMA
from tomogui.projection.settings import ModelSettings
from tomogui.solids.mesh import Mesh
from tomogui.solids.plane import Plane
from tomogui.synthetic.exposure import HIGHEST_COUNT, record
from tomogui.synthetic.flaws import Laboratory
from tomogui.synthetic.flows import acceleration, advect, velocity
from tomogui.synthetic.settings import MAX_PARTICLES, SceneSettings
from tomogui.synthetic.solids import solid_of
from tomogui.synthetic.spots import DrawnSpots, add_shaped_spots

_NODES_PER_VOXEL = {"voxel": 1, "sub-voxel": 2}
_HARMLESS_SATURATION = 0.001


@dataclass(frozen=True, eq=False)
class Frame:
    """The particles at one instant."""

    number: int
    particles: Doubles
    """(N, 4): x, y, z in mm, and counts in one image."""
    sigmas: Doubles
    """The width of each one's spot, in pixels."""
    tracks: Array
    """A number that stays with each particle, and that no other particle of the scene has."""


class SyntheticScene:
    """Checks the settings at once, and computes frames and images when they are asked for."""

    def __init__(self, settings: SceneSettings) -> None:
        self.settings = settings
        self.grid = settings.volume.grid()
        self.cameras = lay_out(settings.rig, self.grid)
        self.sensor = self.cameras[0].size or (0, 0)
        self.laboratory = Laboratory(settings, self.grid)
        self.solid = solid_of(settings, self.grid)
        overhang = settings.particles.overhang * self.grid.voxel * np.array([1, 1, 0])
        self._low, self._high = self.grid.low - overhang, self.grid.high + overhang
        lit_share = np.prod((self._high - self._low) / (self.grid.high - self.grid.low))
        self.count = round(self._count_in_box() * float(lit_share))
        if self.count > MAX_PARTICLES:
            raise TomoguiError(
                f"particles.ppp: {self.count:.3g} particles are too many: the limit is "
                f"{MAX_PARTICLES:,}. Lower the density or the overhang, or shrink the box.",
                "particles.ppp",
            )
        needed = 300 * self.count + 40 * math.prod(self.sensor)
        require_memory(needed, "This scene", "Shrink the box or the sensor.")

    @property
    def pixels_per_voxel(self) -> float:
        """The magnification at the centre of the box."""
        rig = self.settings.rig
        return rig.focal_pixels * self.grid.voxel / rig.distance_to(self.grid)

    @property
    def spot_sigma(self) -> float:
        """The Gaussian width of a typical particle's image, in pixels."""
        if self.settings.recording.formation == "spot":
            return self.settings.particles.spot_sigma
        # The blob, widened by the cube of a voxel.
        return min(max(math.hypot(BLOB_SIGMA, 12**-0.5) * self.pixels_per_voxel, 0.2), 4)

    @property
    def dark_noise(self) -> float:
        """The standard deviation of a pixel without light, rounding included."""
        recording = self.settings.recording
        is_rounded = recording.depth != "float" and recording.read_noise > 0
        return math.hypot(recording.read_noise, is_rounded * 12**-0.5)

    @property
    def file_bytes(self) -> int:
        """About how much the images and the truth take on disk."""
        pixel = {"8-bit": 1, "float": 4}.get(self.settings.recording.depth, 2)
        row = 53 if self.settings.motion.frames == 1 else 135
        frame = pixel * math.prod(self.sensor) * len(self.cameras) + row * self.count
        return self.settings.motion.frames * frame

    def frames(self) -> Iterator[Frame]:
        """Yield the frames in order."""
        motion, rng = self.settings.motion, np.random.default_rng([self.settings.seed, 0])
        cloud, tracks, begun = np.zeros((0, 5)), np.zeros(0, np.int64), 0
        for number in range(motion.frames):
            is_new = number % 2 == 0 if motion.double_frame else number == 0
            if is_new:
                cloud, tracks = self._seed(rng), tracks[:0]
            else:
                cloud, stayed = self._move(cloud, rng)
                tracks = tracks[stayed]
            new = begun + np.arange(len(cloud) - len(tracks))
            tracks, begun = np.append(tracks, new), begun + len(new)
            particles = np.c_[self._placed(cloud[:, :3]), cloud[:, 3]]
            yield Frame(number, particles, cloud[:, 4], tracks)

    def motion_of(self, frame: Frame) -> Doubles:
        """Return (N, 6): each particle's velocity in mm/frame, and acceleration in mm/frame²."""
        flow = (self.settings.motion, self.grid, frame.particles[:, :3])
        return np.hstack([velocity(*flow), acceleration(*flow)])

    def images(self, frame: Frame) -> Iterator[Array]:
        """Yield what each camera records of a frame."""
        for index, light in enumerate(self._light(frame)):
            # The noise has streams of its own, so that changing it keeps the particles.
            rng = np.random.default_rng([self.settings.seed, 1, frame.number, index])
            offsets = self.laboratory.dark_offsets(light.shape, index)
            yield record(light, self.settings.recording, rng, offsets)

    def saturated_share(self, image: Array) -> float:
        """Return the share of an image's pixels that are at the sensor's highest count."""
        return float(np.mean(image >= HIGHEST_COUNT.get(self.settings.recording.depth, math.inf)))

    def warnings(self, saturated_share: float) -> list[str]:
        """Name what would make the scene hard to reconstruct."""
        found = []
        corners = np.array([camera.project(self.grid.corners()) for camera in self.cameras])
        if not ((corners >= -0.5) & (corners <= np.array(self.sensor) - 0.5)).all():
            found.append("Part of the box is outside the images. Enlarge the sensor, or unset it.")
        if saturated_share > _HARMLESS_SATURATION:
            found.append(f"{saturated_share:.1%} of an image is saturated. Lower the brightness.")
        return found

    def _light(self, frame: Frame) -> Iterator[Array]:
        if self.settings.recording.formation == "hybrid":
            from tomogui.projection.models import form_images

            yield from form_images(
                self.cameras, self.grid, ModelSettings(name="hybrid"), frame.particles
            )
            return
        laboratory = self.laboratory
        for index, camera in enumerate(self.cameras):
            image = np.zeros(self.sensor[::-1])
            add_shaped_spots(image, self._spots(frame, index), self.settings.spots, index)
            if isinstance(self.solid, Plane):
                mirrored = self._spots(frame, index, self.solid)
                add_shaped_spots(image, mirrored, self.settings.spots, index)
            laboratory.add_reflections(image, camera, frame.number, index)
            yield image * laboratory.gain(index)

    def _spots(self, frame: Frame, index: int, mirror: Plane | None = None) -> DrawnSpots:
        """Return the moving and the stuck particles as a camera sees them, or in a `mirror`."""
        camera, laboratory, moving = self.cameras[index], self.laboratory, len(frame.particles)
        particles = np.vstack([frame.particles, laboratory.stuck_particles()])
        points, light = particles[:, :3], particles[:, 3]
        light[:moving] *= laboratory.brightness_factors(frame.tracks, frame.number, index)
        sigmas = np.full(len(points), self.settings.particles.spot_sigma, float)
        sigmas[:moving] = frame.sigmas
        half = np.zeros_like(points)
        if exposure := self.settings.spots.exposure:
            half[:moving] = (
                exposure / 2 * velocity(self.settings.motion, self.grid, points[:moving])
            )
        if mirror:
            points, half = mirror.mirrored(points), mirror.mirrored_vectors(half)
            light *= self.settings.motion.reflectivity
        if isinstance(self.solid, Mesh):
            light *= np.isinf(
                self.solid.first_hit(points, np.tile(camera.position, (len(light), 1)))
            )
        travel = np.zeros((len(points), 2))
        if exposure:
            travel = camera.project(points + half) - camera.project(points - half)
        pixels = camera.project(points) + laboratory.shift(frame.number, index)
        depths = np.interp(points[:, 2], self.grid.z, [-1, 1])
        return DrawnSpots(pixels, light, sigmas, depths, travel)

    def _count_in_box(self) -> float:
        seeding, (nx, ny, _) = self.settings.particles, self.grid.size
        if seeding.count is not None:
            return seeding.count
        if seeding.ppp_of == "sensor":
            return seeding.ppp * math.prod(self.sensor)
        return seeding.ppp * nx * ny * self.pixels_per_voxel**2

    def _seed(self, rng: np.random.Generator) -> Doubles:
        """Return new particles all over the light: position, brightness and spot width."""
        seeding = self.settings.particles
        positions = rng.uniform(self._low, self._high, (self.count, 3))
        while self.solid and (inside := self.solid.contains(positions)).any():
            positions[inside] = rng.uniform(self._low, self._high, (inside.sum(), 3))
        spreads = [seeding.brightness_spread, seeding.size_spread]
        factors = np.exp(spreads * rng.standard_normal((self.count, 2)))
        return np.hstack([positions, factors * [seeding.brightness, seeding.spot_sigma]])

    def _move(self, cloud: Doubles, rng: np.random.Generator) -> tuple[Doubles, Flags]:
        """Carry particles on by a frame, and tell which of them stayed in the light.

        Those come first. The inflow after them keeps their density, however long it runs.
        """
        motion = self.settings.motion
        moved = np.c_[advect(motion, self.grid, cloud[:, :3]), cloud[:, 3:]]
        new = self._seed(rng)
        flowed_in = ~self._lit(advect(motion, self.grid, new[:, :3], -1))
        stayed = self._lit(moved[:, :3])
        return np.vstack([moved[stayed], new[flowed_in]]), stayed

    def _lit(self, points: Doubles) -> Flags:
        return np.asarray(((points >= self._low) & (points < self._high)).all(axis=1))

    def _placed(self, points: Doubles) -> Doubles:
        if self.settings.particles.placement == "free":
            return points
        pitch = self.grid.voxel / _NODES_PER_VOXEL[self.settings.particles.placement]
        return np.asarray(
            self.grid.low + (np.floor((points - self.grid.low) / pitch) + 0.5) * pitch
        )
