"""One camera's image, ready for a solver."""

from dataclasses import dataclass
from typing import NamedTuple

from tomogui.core.arrays import Doubles, Flags, Floats


class Horizon(NamedTuple):
    """How far a camera sees. A point is hidden if `point @ forward` exceeds its pixel's depth."""

    depths: Floats
    """In mm, and infinite where no body is in the way."""
    forward: Doubles


@dataclass(frozen=True, eq=False)
class View:
    """Particle light in one camera, with what was measured about it."""

    light: Floats
    """Counts above the background. Noise makes some negative; masked pixels are zero."""
    masked: Flags
    """Pixels that say nothing."""
    saturated: Flags
    """Pixels whose true light is at least the recorded one."""
    noise: float
    """Standard deviation of a dark pixel, in counts."""
    sigma: tuple[float, float]
    """Width of the Gaussian spot along columns and rows, before the pixel integrates it."""
    brightness: float
    """Counts in a typical particle's spot; zero in a blank image."""
    density: float
    """Particles per pixel where there are particles."""
    gain: float = 1.0
    """Brightness of a particle here, relative to its geometric mean over the cameras."""
    sigma_is_given: bool = False
    """Whether the user set `sigma`."""
    steady_variance: Floats | None = None
    """The variance in counts² that the removal of steady light has added to each pixel."""
    shift: tuple[float, float] = (0.0, 0.0)
    """The columns and rows by which the steady light, and so the image, is off its usual place."""
    horizon: Horizon | None = None
    """Known if the experiment has bodies."""
