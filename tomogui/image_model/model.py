"""The optics of a recording: all that its frames share, once it has been learnt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.image_model.autocorrelation import SpotGuess
from tomogui.image_model.fields import TERMS
from tomogui.image_model.mirror import Mirror
from tomogui.image_model.spline import spot_image
from tomogui.image_model.spots import SpotModel
from tomogui.image_model.working_grid import WorkingGrid
from tomogui.images.view import View

SIDES = (16, 24)
"""Pixels. The wider window is for spots that do not end within the narrower."""


@dataclass(frozen=True, eq=False)
class Optics:
    """How a particle appears in each camera. Positions are voxel coordinates of `grid`."""

    grid: WorkingGrid
    """The experiment's box, with voxels of about a pixel."""
    margins: Array
    """(2, 3): the voxels beyond the low and the high faces in which particles shine."""
    guesses: tuple[SpotGuess, ...]
    spots: tuple[SpotModel, ...]
    gains: Doubles
    """`[term, camera]`: a field of `image_model.fields`."""
    disparity: Doubles
    """`[column or row, term, camera]`: the pixels by which the calibrations are off."""
    signal_to_noise: Doubles
    """A typical particle's light over the noise of a pixel, which sets the spots' window."""
    brightness: float = 1.0
    """A typical particle's light, over what `typical_light` tells from the images alone."""
    faintest: float = 1.0
    """The factor on the faintest particle that is sought at first, down to which more are found."""
    gain_spread: float = 0.0
    """The relative spread of one particle's light between the cameras."""
    size_spread: float = 0.0
    """The relative spread of the spots' variance between particles."""
    twin_radius: float = 0.8
    """The voxels within which two fitted particles are taken for one."""
    shot_noise: float = 0.0
    """The variance that a count of light adds to a pixel, in counts."""
    model_error: float = 0.0
    """The share of the drawn light by which it errs."""
    is_crowded: bool = False
    """Whether the frames that taught them were too dense to be solved, so that they are rough."""
    shakes: bool = False
    """Whether the cameras' images were seen to shift from frame to frame."""
    mirror: Mirror | None = None

    @property
    def drawn_mirror(self) -> Mirror | None:
        """The mirror, if its images are drawn with their particles."""
        return self.mirror if self.mirror and self.mirror.is_whole else None

    @classmethod
    def guessed(
        cls,
        views: Sequence[View],
        guesses: tuple[SpotGuess, ...],
        grid: WorkingGrid,
        margins: Array,
    ) -> "Optics":
        """Return what the images tell before any particle is known."""
        side = SIDES[max(guess.reach for guess in guesses) > SIDES[0] / 2 - 1]
        spots = tuple(SpotModel.uniform(guess.coefficients(side)) for guess in guesses)
        gains = np.zeros((TERMS, len(views)))
        gains[0] = [view.gain for view in views]
        disparity = np.zeros((2, *gains.shape))
        ratios = np.array(
            [view.brightness / max(view.noise, 1e-3 * view.brightness, 1e-30) for view in views]
        )
        return cls(grid, margins, guesses, spots, gains, disparity, ratios)

    def of_cameras(self, cameras: Sequence[int]) -> "Optics":
        """Return the optics of some of the cameras."""
        return replace(
            self,
            guesses=tuple(self.guesses[camera] for camera in cameras),
            spots=tuple(self.spots[camera] for camera in cameras),
            gains=self.gains[:, list(cameras)],
            disparity=self.disparity[..., list(cameras)],
            signal_to_noise=self.signal_to_noise[list(cameras)],
            mirror=self.mirror
            and replace(self.mirror, reflectances=self.mirror.reflectances[list(cameras)]),
        )

    def spot_at(self, camera: int, point: Array, zoom: int = 1) -> Doubles:
        """Return a camera's spot of a particle at x, y, z in mm, as shares of its light.

        The particle's image is at the centre. With a `zoom`, each pixel has that many samples.
        """
        spot = self.spots[camera].at(self.grid.to_voxels(np.reshape(point, (1, 3))))[0]
        shifts = (zoom - 1 - 2 * np.arange(zoom)) / (2 * zoom)
        images = np.array([[spot_image(spot, column, row) for column in shifts] for row in shifts])
        return np.asarray(images.transpose(2, 0, 3, 1).reshape(zoom * images.shape[2], -1))


def typical_light(views: Sequence[View]) -> float:
    """Return the counts of a typical particle in a camera of gain one, from the images alone."""
    return float(np.median([view.brightness / view.gain for view in views])) or 1.0
