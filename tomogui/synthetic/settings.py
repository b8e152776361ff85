"""What a synthetic recording shows, and how it is recorded."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator
from pydantic.fields import FieldInfo

from tomogui.cameras.rigs import Rig
from tomogui.core.errors import TomoguiError, suggestion
from tomogui.core.grid import Grid
from tomogui.core.limits import MAX_VOXELS, MAX_VOXELS_PER_AXIS
from tomogui.core.settings import Settings, setting

MAX_PARTICLES = 20_000_000
MAX_FRAMES = 100_000

Side = Annotated[int, Field(ge=1, le=MAX_VOXELS_PER_AXIS)]


class Box(Settings):
    """The box, centred on the origin."""

    size: tuple[Side, Side, Side] = setting((200, 200, 60), "Along x, y and z.", unit="voxels")
    voxel: float = setting(0.05, "Edge of a voxel.", unit="mm", ge=1e-5, le=1e4)

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if self.size[0] * self.size[1] * self.size[2] > MAX_VOXELS:
            raise ValueError(f"size is too large: the limit is {MAX_VOXELS:.0e} voxels. Lower it.")
        return self

    def grid(self) -> Grid:
        """Return the box as an experiment states it."""
        x, y, z = (float(f"{side * self.voxel / 2:.12g}") for side in self.size)
        return Grid(x=(-x, x), y=(-y, y), z=(-z, z), voxel=self.voxel)


class Seeding(Settings):
    """The particles."""

    ppp: float = setting(0.05, "Particles per pixel.", title="Density", unit="ppp", ge=0, le=2)
    count: int | None = setting(
        None, "Particles in the box, in place of the density.", ge=0, le=MAX_PARTICLES
    )
    spot_sigma: float = setting(
        0.7, "Gaussian width of a particle's image.", unit="px", ge=0.2, le=4
    )
    size_spread: float = setting(
        0, "Standard deviation of the logarithm of that width among particles.", ge=0, le=0.5
    )
    brightness: float = setting(
        3000, "Median light of a particle in one image.", unit="counts", gt=0, le=1e9
    )
    brightness_spread: float = setting(
        0.25, "Standard deviation of the logarithm of that light among particles.", ge=0, le=2
    )
    placement: Literal["free", "voxel", "sub-voxel"] = setting(
        "free",
        "'free' is anywhere, as in a laboratory. 'voxel' is on voxel centres, and 'sub-voxel' on "
        "the hybrid model's grid, which is twice as fine.",
    )
    overhang: float = setting(
        0,
        "How far the light reaches past the box on each side in x and y.",
        unit="voxels",
        advanced=True,
        ge=0,
        le=MAX_VOXELS_PER_AXIS,
    )
    ppp_of: Literal["box", "sensor"] = setting(
        "box",
        "The pixels that the density counts: those that the box's x–y face would cover head-on, "
        "or the whole sensor.",
        title="Density counts",
        advanced=True,
    )


class SpotShape(Settings):
    """How the lenses draw a particle. By default it is a round Gaussian."""

    elongation: float = setting(
        1, "Long axis over short axis, at the area that the spot's width gives.", ge=1, le=4
    )
    tilt: float = setting(
        0,
        "Direction of the long axis, and of the second image, from the rows towards rising row "
        "numbers.",
        unit="°",
        ge=-180,
        le=180,
    )
    defocus: float = setting(
        0,
        "Gaussian blur on the z faces of the box. The middle plane is in focus.",
        unit="px",
        ge=0,
        le=4,
    )
    astigmatism: float = setting(
        0,
        "Blur in the middle plane, by which the two axes focus at different depths. With defocus, "
        "the ellipse turns by a right angle between the front and the back.",
        unit="px",
        ge=0,
        le=2,
    )
    ring: float = setting(
        0,
        "Radius of a ring around the spot on the z faces; half of that in the middle plane.",
        unit="px",
        ge=0,
        le=8,
    )
    twin_share: float = setting(
        0,
        "Share of the light in a second image, as the glare points of a bubble give.",
        title="Second image",
        ge=0,
        le=0.5,
    )
    exposure: float = setting(
        0,
        "Share of the time between frames that the light is on. Particles streak by that much of "
        "their shift.",
        ge=0,
        le=1,
    )
    tilt_step: float = setting(
        0, "What each further camera adds to the tilt.", unit="°", advanced=True, ge=-180, le=180
    )
    ring_share: float = setting(0.5, "Share of the light in the ring.", advanced=True, ge=0, le=1)
    twin_distance: float = setting(
        3,
        "Between the two images in the middle plane; from 0.5 to 1.5 times that along z.",
        title="Second image's distance",
        unit="px",
        advanced=True,
        ge=0,
        le=12,
    )


class Flaws(Settings):
    """What a real recording holds besides moving particles. By default, nothing."""

    gain_spread: float = setting(
        0, "Standard deviation of the logarithm of the gain among cameras.", ge=0, le=1
    )
    scattering_spread: float = setting(
        0,
        "Standard deviation of the logarithm of a particle's light among cameras. It lasts along "
        "the track.",
        ge=0,
        le=1,
    )
    hot_pixels: int = setting(
        0, "In each camera, at 0.1 to 1 times a particle's whole light.", ge=0, le=10**6
    )
    fixed_pattern: float = setting(
        0,
        "Standard deviation of the lasting offsets of pixels and columns.",
        unit="counts",
        ge=0,
        le=1e9,
    )
    reflections: int = setting(0, "Bright lines on the low z face of the box.", ge=0, le=100)
    stuck: int = setting(
        0,
        "Particles that stick to the two z faces. They are not in the truth.",
        title="Stuck particles",
        ge=0,
        le=10**6,
    )
    shake: float = setting(
        0, "Standard deviation of each image's shift along each axis.", unit="px", ge=0, le=20
    )
    twinkle: float = setting(
        0,
        "Standard deviation of the logarithm of a particle's light from image to image.",
        advanced=True,
        ge=0,
        le=1,
    )
    reflection_level: float = setting(
        1000, "Typical level along a reflection.", unit="counts", advanced=True, ge=0, le=1e9
    )
    flicker: float = setting(
        0.2,
        "Standard deviation of the logarithm of each reflection's level among frames.",
        advanced=True,
        ge=0,
        le=1,
    )


class SensorSettings(Settings):
    """How light becomes counts."""

    background: float = setting(100, "Level of a dark pixel.", unit="counts", ge=0, le=1e9)
    read_noise: float = setting(
        10, "Standard deviation that every pixel has.", unit="counts", ge=0, le=1e9
    )
    shot_noise: bool = setting(True, "Poisson noise on the light, with one electron to a count.")
    proportional_noise: float = setting(
        0, "Standard deviation of a pixel, as a share of its light.", ge=0, le=2
    )
    depth: Literal["8-bit", "12-bit", "16-bit", "float"] = setting(
        "16-bit", "Whole counts are rounded, and clip at zero and at their highest value."
    )
    threshold: float = setting(
        0,
        "Take away the background, and set what is then below this to zero, as is often done.",
        unit="counts",
        ge=0,
        le=1e9,
    )
    jpeg_quality: int = setting(
        0,
        "Put 8-bit images through JPEG at this quality; 0 for none.",
        title="JPEG quality",
        ge=0,
        le=100,
    )
    formation: Literal["spot", "hybrid"] = setting(
        "spot",
        "'spot' draws each particle as a Gaussian that the pixels integrate. 'hybrid' applies "
        "the hybrid model's own matrix, as the published experiments do.",
        advanced=True,
    )
    disclose: bool = setting(
        False,
        "Write the background, noise and spot width into the experiment, so that they are not "
        "measured from the images.",
        advanced=True,
    )

    @model_validator(mode="after")
    def _check_jpeg(self) -> Self:
        if self.jpeg_quality and self.depth != "8-bit":
            raise ValueError("JPEG holds 8 bits. Set depth to '8-bit', or jpeg_quality to 0.")
        return self


class Motion(Settings):
    """The sequence of frames, the steady flow that carries the particles, and what it passes."""

    frames: int = setting(1, "Number of frames.", ge=1, le=MAX_FRAMES)
    flow: Literal["abc", "vortex", "shear", "uniform", "wall", "cylinder", "none"] = setting(
        "abc",
        "'abc' is an Arnold–Beltrami–Childress flow, which varies along all axes. 'vortex' is a "
        "Lamb–Oseen vortex about z. 'shear' runs along x and grows with y. 'uniform' runs along x. "
        "'wall' is a boundary layer over a shiny wall, and 'cylinder' the potential flow past a "
        "body that hides particles. With 'none' the particles stand still.",
    )
    shift: float = setting(
        4, "Largest component of the velocity.", unit="voxels/frame", ge=0, le=100
    )
    wavelength: float = setting(
        256,
        "Period of the 'abc' flow. The core radius of the vortex is an eighth of it.",
        unit="voxels",
        ge=8,
        le=1e6,
    )
    double_frame: bool = setting(
        False, "Record pairs of frames, each pair with new particles, as a PIV camera does."
    )
    wall_height: float = setting(
        10, "Of the wall, above the low z face of the box.", unit="voxels", advanced=True, ge=0
    )
    boundary_layer: float = setting(
        12,
        "Height above the wall at which the flow has 76% of its speed.",
        unit="voxels",
        advanced=True,
        ge=1,
        le=1e6,
    )
    reflectivity: float = setting(
        0.4, "Share of a particle's light in its mirror image.", advanced=True, ge=0, le=1
    )
    radius: float = setting(
        12, "Of the cylinder, which lies along y.", unit="voxels", advanced=True, ge=1
    )
    circulation: float = setting(
        0.5,
        "Around the cylinder, over its circumference and the stream's speed. It lifts along z.",
        advanced=True,
        ge=-2,
        le=2,
    )
    declare_solid: bool = setting(
        True, "Write the wall or the cylinder into the experiment.", advanced=True
    )

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        if self.double_frame and self.frames % 2:
            raise ValueError(f"{self.frames} frames do not make pairs; give an even number.")
        return self


class SceneSettings(Settings):
    """A synthetic recording. No two settings share a name, so the name alone finds each."""

    volume: Box = setting(Box(), "The box.")
    rig: Rig = setting(Rig(), "The cameras.", title="Cameras")
    particles: Seeding = setting(Seeding(), "The particles.")
    recording: SensorSettings = setting(SensorSettings(), "The sensor and its noise.")
    motion: Motion = setting(Motion(), "The frames and the flow.")
    spots: SpotShape = setting(SpotShape(), "The shape of the spots.")
    flaws: Flaws = setting(Flaws(), "The flaws of a laboratory.")
    seed: int = setting(0, "The same seed and settings give the same scene.", ge=0, lt=2**62)

    @model_validator(mode="after")
    def _check_formation(self) -> Self:
        if self.recording.formation == "hybrid" and (
            self.particles.placement != "sub-voxel" or self.particles.overhang
        ):
            raise ValueError(
                "the 'hybrid' formation knows only the points of its own grid. Set placement to "
                "'sub-voxel' and overhang to 0, or formation to 'spot'."
            )
        is_ideal = self.recording.formation == "hybrid" or self.recording.disclose
        changed = [
            name
            for each in (self.spots, self.flaws)
            for name in each.model_dump(exclude_defaults=True)
        ]
        if is_ideal and changed:
            raise ValueError(
                f"'{changed[0]}' needs the formation 'spot', and disclose off: the others stand "
                "for round spots on an even ground. Change them, or reset it."
            )
        return self

    @model_validator(mode="after")
    def _check_solid(self) -> Self:
        motion, (width, _, depth) = self.motion, self.volume.size
        if motion.flow == "wall" and motion.wall_height > depth / 2:
            raise ValueError(f"the wall fills the box. Set wall_height to at most {depth / 2:g}.")
        if motion.flow == "cylinder" and motion.radius > width / 4:
            raise ValueError(f"the cylinder fills the box. Set radius to at most {width / 4:g}.")
        if motion.flow in ("wall", "cylinder") and self.particles.placement != "free":
            raise ValueError(
                f"particles on the grid would lie in the {motion.flow}. Set placement to 'free', "
                "or choose another flow."
            )
        return self

    def flat(self) -> dict[str, Any]:
        """Return every setting by its own name."""
        return {
            name: getattr(getattr(self, table) if table else self, name)
            for name, (table, _) in scene_fields().items()
        }

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with settings changed by their own names, such as `ppp`."""
        tables, homes = self.model_dump(), scene_fields()
        for name, value in changes.items():
            if name not in homes:
                raise TomoguiError(f"A scene has no setting '{name}'. {suggestion(name, homes)}")
            table = homes[name][0]
            (tables[table] if table else tables)[name] = value
        if "ppp" in changes and "count" not in changes:
            tables["particles"]["count"] = None
        return self.parse(tables)


def scene_fields() -> dict[str, tuple[str, FieldInfo]]:
    """Return every setting of a scene by name, with the name of its table (empty for none)."""
    fields: dict[str, tuple[str, FieldInfo]] = {}
    for table, field in SceneSettings.model_fields.items():
        if isinstance(field.default, Settings):
            inner = type(field.default).model_fields
            fields |= {name: (table, info) for name, info in inner.items()}
        else:
            fields[table] = ("", field)
    return fields


SCENE_PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "example": {"size": (256, 256, 80), "ppp": 0.04, "frames": 2, "wavelength": 192},
    "laboratory": {
        "size": (400, 400, 150),
        "focal_length": 25,
        "distortion": -0.2,
        "size_spread": 0.1,
        "brightness_spread": 0.4,
        "overhang": 40,
        "depth": "12-bit",
    },
    "flawed": {
        "size": (256, 256, 80),
        "ppp": 0.03,
        "frames": 12,
        "wavelength": 192,
        "elongation": 1.5,
        "tilt": 30,
        "tilt_step": 40,
        "defocus": 0.7,
        "gain_spread": 0.2,
        "scattering_spread": 0.2,
        "hot_pixels": 30,
        "fixed_pattern": 5,
        "reflections": 3,
        "stuck": 40,
        "shake": 0.3,
    },
    "wall": {"size": (160, 120, 60), "ppp": 0.02, "frames": 12, "flow": "wall"},
    "cylinder": {"size": (160, 120, 60), "ppp": 0.02, "frames": 12, "flow": "cylinder"},
    # Barbu and Herzet, Meas. Sci. Technol. 27, 104002 (2016). The paper gives no poses.
    "published": {
        "size": (61, 61, 21),
        "voxel": 1,
        "layout": "cross",
        "focal_length": 4.4,
        "pixel_size": 10 / 61,
        "distance": 51.5,
        "sensor": (61, 61),
        "ppp_of": "sensor",
        "brightness": 1000,
        "brightness_spread": 0,
        "placement": "sub-voxel",
        "background": 0,
        "read_noise": 0,
        "shot_noise": False,
        "proportional_noise": 0.1,
        "depth": "float",
        "formation": "hybrid",
        "disclose": True,
    },
}


def scene_preset(name: str) -> SceneSettings:
    """Return the settings of a named scene."""
    if name not in SCENE_PRESETS:
        raise TomoguiError(f"There is no scene preset '{name}'. {suggestion(name, SCENE_PRESETS)}")
    return SceneSettings().changed(SCENE_PRESETS[name])
