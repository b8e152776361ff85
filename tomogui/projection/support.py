"""Which columns of a model the images leave possible, and a first guess at their values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.core.jit import Share, own_range, parallel_kernel
from tomogui.core.jobs import Job, Step
from tomogui.core.limits import MAX_VOXELS_PER_AXIS
from tomogui.images.view import View
from tomogui.projection.lattice import Lattice
from tomogui.projection.models import MODELS, build_operator
from tomogui.projection.pruning import LIT, UNKNOWN, fewest_views, lit_positions, penalties_of
from tomogui.projection.sensors import SensorOperator, chunks
from tomogui.projection.settings import ModelSettings
from tomogui.projection.spot import SpotTables, pixel_shares

_NOISE_MULTIPLE = 3.0
_PROBES = 300_000
# The voxel nearest to a particle may project a pixel away from it, on a third of its peak.
_LEAST_PEAK_SHARE, _MOST_PEAK_SHARE = 0.08, 0.3


class Extent(NamedTuple):
    """The voxels that a model has columns for."""

    margins: Array | None = None
    """(2, 3): voxels beyond the box's low and high faces."""
    slab: tuple[int, int] | None = None
    """The voxels along y from which and before which to keep, if not all."""


def peak_of(view: View) -> float:
    """Return the counts in the middle of a typical spot."""
    return view.brightness * math.prod(float(pixel_shares(np.zeros(1), s)[0]) for s in view.sigma)


def threshold_of(view: View, model: ModelSettings) -> float:
    """Return the light up to which a pixel is dark."""
    if model.pruning == "exact":
        return 0.0
    if model.threshold is not None:
        return model.threshold
    if not (peak := peak_of(view)):
        return math.inf
    return min(max(_NOISE_MULTIPLE * view.noise, _LEAST_PEAK_SHARE * peak), _MOST_PEAK_SHARE * peak)


def pruned_operator(
    cameras: Sequence[Camera],
    views: Sequence[View],
    grid: Grid,
    model: ModelSettings,
    column_bytes: int,
    extent: Extent | None = None,
    spots: SpotTables | None = None,
) -> Job[SensorOperator]:
    """Return A with the columns that pruning keeps; refuse if `column_bytes` each would not fit."""
    (margins, slab), subdivision = extent or Extent(), MODELS[model.name].subdivision
    of_nodes = lattice = Lattice.of(cameras, grid, margins)
    if subdivision > 1:
        finer = _finer(grid, subdivision)
        of_nodes = Lattice.of(cameras, finer, None if margins is None else subdivision * margins)
    if slab:
        start, stop = of_nodes.start.copy(), of_nodes.stop.copy()
        start[1], stop[1] = np.multiply(slab, subdivision)
        of_nodes = replace(of_nodes, start=start, stop=stop)
    penalties = [_penalties(view, model) for view in views]
    outside = LIT if model.pruning == "none" else UNKNOWN
    blind = len(views) - fewest_views(len(views))
    nodes = yield from lit_positions(of_nodes, penalties, blind, outside, column_bytes)

    masked = np.concatenate([view.masked.ravel() for view in views])
    sigmas, gains = [view.sigma for view in views], [view.gain for view in views]
    rows = ~masked if masked.any() else None
    operator = build_operator(model, lattice, nodes, spots or sigmas, gains, rows)
    if model.pruning != "exact":
        return operator
    yield Step("Pruning")
    dark = np.concatenate([view.light.ravel() <= 0 for view in views])
    in_the_dark = operator.adjoint(dark)
    return operator.restricted(in_the_dark <= operator.negligible_share * min(gains))


def even_slabs(
    cameras: Sequence[Camera],
    views: Sequence[View],
    grid: Grid,
    model: ModelSettings,
    margins: Array | None,
    count: int,
) -> list[tuple[int, int]]:
    """Cut the voxels along y into at most `count` slabs, of which pruning keeps about as many."""
    lattice = Lattice.of(cameras, grid, margins)
    probes = np.random.default_rng(0).uniform(lattice.start, lattice.stop, (_PROBES, 3))
    pixels, spent = np.rint(lattice.project(probes)).astype(int), np.zeros(_PROBES, int)
    for view, (column, row) in zip(views, pixels.transpose(1, 2, 0), strict=True):
        padded = np.pad(_penalties(view, model), 1, constant_values=UNKNOWN)
        height, width = view.light.shape
        spent += padded[row.clip(-1, height) + 1, column.clip(-1, width) + 1]
    kept = probes[spent <= len(views) - fewest_views(len(views)), 1]
    cuts = np.quantile(
        kept if len(kept) > 20 * count else probes[:, 1], np.arange(1, count) / count
    )
    return list(
        pairwise(np.unique([lattice.start[1], *cuts.astype(int), lattice.stop[1]]).tolist())
    )


def _penalties(view: View, model: ModelSettings) -> Array:
    if model.pruning == "none":
        return np.full(view.light.shape, LIT, np.uint8)
    lit = view.light > threshold_of(view, model)
    if model.pruning == "exact" and model.name == "tomographic":
        # This is only a first cut, and sub-voxels need not fall on the pixel of the centre.
        lit = _dilated(_dilated(lit).T).T
    return penalties_of(lit, view.masked)


def _dilated(flags: Flags) -> Flags:
    wider = flags.copy()
    wider[1:] |= flags[:-1]
    wider[:-1] |= flags[1:]
    return wider


def _finer(grid: Grid, subdivision: int) -> Grid:
    if max(grid.size) * subdivision >= MAX_VOXELS_PER_AXIS:
        raise TomoguiError(
            f"model.name: this model takes fewer than {MAX_VOXELS_PER_AXIS // subdivision:,} "
            "voxels along an axis. Shrink the box, or choose the spot model.",
            "model.name",
        )
    x, y, z = zip(grid.low, grid.low + np.multiply(grid.size, grid.voxel), strict=True)
    return grid.model_copy(update={"x": x, "y": y, "z": z, "voxel": grid.voxel / subdivision})


def lines_of_sight(operator: SensorOperator, views: Sequence[View], unit: float) -> Floats:
    """Return MLOS: the geometric mean over the cameras of the light where each column projects.

    Light counts in `unit`s. A camera that does not see the place has no say.
    """
    width, height = np.max(operator.lattice.sizes, axis=0)
    images = np.full((len(views), height + 2, width + 2), np.nan, np.float32)
    for image, view in zip(images, views, strict=True):
        light = np.maximum(view.light, view.noise / 10) / np.float32(unit * view.gain)
        light[view.masked] = np.nan
        image[: light.shape[0] + 2, : light.shape[1] + 2] = np.pad(light, 1, "edge")
    means = np.empty(operator.shape[1], np.float32)
    for part in chunks(len(means)):
        pixels = np.ascontiguousarray(operator.lattice.project(operator.points(part)))
        _geometric_means(pixels, images, means[part])
    return means


@parallel_kernel
def _geometric_means(share: Share, pixels: Floats, images: Floats, means: Floats) -> None:
    cameras, height, width = images.shape
    for n in own_range(share, len(means)):
        product, seen = 1.0, 0
        for camera in range(cameras):
            u, v = pixels[n, camera, 0] + 1.0, pixels[n, camera, 1] + 1.0
            if 0 <= u < width - 1 and 0 <= v < height - 1:
                i, j = np.uint32(u), np.uint32(v)
                u, v = u - i, v - j
                upper = images[camera, j, i] * (1 - u) + images[camera, j, i + 1] * u
                lower = images[camera, j + 1, i] * (1 - u) + images[camera, j + 1, i + 1] * u
                light = upper * (1 - v) + lower * v
                if light >= 0:
                    product, seen = product * light, seen + 1
        if seen == 4:  # The usual case, at a fraction of the cost of a power.
            means[n] = math.sqrt(math.sqrt(product))
        else:
            means[n] = product ** (1 / seen) if seen else 0.0
