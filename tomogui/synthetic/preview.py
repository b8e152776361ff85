"""A first look at a scene, before it is written."""

import math
from dataclasses import dataclass

from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.synthetic.scene import SyntheticScene

_MOST_PIXELS = 2**26
_MOST_PARTICLES = 2_000_000


@dataclass(frozen=True, eq=False)
class FirstImages:
    """The images of the first frame, as they will be written."""

    scene: SyntheticScene
    images: list[Array]

    def summary(self) -> str:
        """Describe the scene in a line."""
        scene = self.scene
        return (
            f"{scene.count:,} particles · {len(self.images)} cameras of {scene.sensor[0]} × "
            f"{scene.sensor[1]} px at {scene.settings.rig.distance_to(scene.grid):.4g} mm · "
            f"{scene.pixels_per_voxel:.3g} px per voxel · {scene.file_bytes / 1e6:,.1f} MB"
        )

    def warnings(self) -> list[str]:
        """Name what would make the scene hard to reconstruct."""
        return self.scene.warnings(max(map(self.scene.saturated_share, self.images)))


def previewing(scene: SyntheticScene) -> Job[FirstImages]:
    """Make the first frame's images, unless they are too large to follow every edit."""
    if math.prod(scene.sensor) * len(scene.cameras) > _MOST_PIXELS or scene.count > _MOST_PARTICLES:
        raise TomoguiError("This scene is too large for a preview. It can still be made.")
    images = []
    for image in scene.images(next(scene.frames())):
        images.append(image)
        yield Step("Previewing", len(images), len(scene.cameras))
    return FirstImages(scene, images)
