"""What a picture shows: tubes and meshes in a box, each coloured by a scale or plainly."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from tomogui.core.arrays import Array, Doubles

DIVERGING = "blue-red"
COLOR_MAPS = ("viridis", "turbo", "plasma", "inferno", "cividis", "gray", DIVERGING)

_MOST_MOVING_POINTS = 90_000


@cache
def color_table(name: str) -> Array:
    """Return the (256, 3) bytes of one of `COLOR_MAPS`, or of one colour `#rrggbb`."""
    if name.startswith("#"):
        return np.tile(np.frombuffer(bytes.fromhex(name[1:]), np.uint8), (256, 1))
    from matplotlib import colormaps

    shares = np.linspace(0, 1, 256)
    if name == DIVERGING:  # Its darkest ends would vanish in the shade.
        name, shares = "RdBu_r", np.linspace(0.06, 0.94, 256)
    return np.asarray(colormaps[name](shares, bytes=True)[:, :3])


@dataclass(frozen=True)
class ColorScale:
    """Colours for the values from `low` to `high`. One without a label has no colour bar."""

    color_map: str
    low: float = 0.0
    high: float = 1.0
    label: str = ""

    def levels(self, values: Array) -> Array:
        """Return the place of each value in the colour table, as float32 from 0 to 255."""
        shares = (values - self.low) / ((self.high - self.low) or 1.0)
        return np.asarray(255 * np.clip(np.nan_to_num(shares), 0, 1), np.float32)


@dataclass(frozen=True, eq=False)
class Tubes:
    """Lines with a round section. A line of one point is a sphere."""

    points: Array
    """(N, 3) in mm, line after line."""
    starts: Array
    """(L + 1,): where each line begins among the points, and N."""
    radii: Array
    """(N,) in mm."""
    values: Array
    scale: ColorScale
    is_lit: bool = True

    @cached_property
    def coarse(self) -> "Tubes | None":
        """Fewer and thicker lines, which stand in for very many while the picture moves."""
        stride, counts = 1 + len(self.points) // _MOST_MOVING_POINTS, np.diff(self.starts)
        if stride == 1 or len(counts) < stride:
            return None
        rows = np.repeat(np.arange(len(counts)) % stride == 0, counts)
        starts, radii = np.r_[0, np.cumsum(counts[::stride])], self.radii[rows] * stride**0.4
        return Tubes(self.points[rows], starts, radii, self.values[rows], self.scale, self.is_lit)


@dataclass(frozen=True, eq=False)
class Facets:
    """Triangles, seen from both sides."""

    points: Array
    """(N, 3) in mm."""
    triangles: Array
    """(T, 3) indices of points."""
    normals: Array
    values: Array
    scale: ColorScale
    is_lit: bool = True
    """Without light and shade, the colours are exactly those of the colour bar."""
    coarse: "Facets | None" = None
    """Stands in for a large mesh while the picture moves."""


@dataclass(frozen=True, eq=False)
class Scene:
    """Named layers in a box, and the words around them."""

    box: Doubles
    """(2, 3): the low and the high corner, in mm."""
    layers: dict[str, Tubes | Facets]
    title: str = ""
    legend: tuple[str, ...] = ()
    """A line on each layer."""
    is_dark: bool = True
    has_axes: bool = True
    has_words: bool = True
