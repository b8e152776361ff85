"""Giving fine detail more weight in the misfit, so that a crowd of particles settles sooner.

What a crowd leaves unexplained is not white noise, but the spots of missing particles. Its broad
part limits every step, while its detail says where the particles are. So the weights W become

    √W F √W,    F = (1 + a (1 − B)) / (1 + a q),

where B is the 3×3 binomial blur, and q the share of a spot's energy that 1 − B passes. A lone
spot's light then counts as much as before. The sharpness is a·q.
"""

import numpy as np

from tomogui.core.arrays import Floats
from tomogui.core.jit import Share, f32, inline, own_range, parallel_kernel
from tomogui.image_model.table import INFORMATION, SpotTable
from tomogui.particles.rendering import Images
from tomogui.particles.tiles import next_run

CENTRE, BLURRED = range(2)
"""A filter's factors: F = centre − blurred·B."""


def sharpening_filters(table: SpotTable, sharpness: float) -> Floats:
    """Return each camera's filter, for a `sharpness` that suits four cameras.

    Detail is shared among the cameras, and the mean is not. So fewer cameras bear less sharpening.
    """
    information = table.typical(INFORMATION) + table.typical(INFORMATION + 2)
    sharpness *= min(len(information), 5) / 4
    amounts = sharpness * (8 + information) / information
    return np.asarray(np.c_[1 + amounts, amounts] / (1 + sharpness), np.float32)


@inline
def curvature_factor(
    filters: Floats, camera: int, properties: Floats, node: int, purity: float
) -> float:
    """Return the factor on a spot's curvature: F's gain for a mean, and for its own moves."""
    information = properties[node, INFORMATION] + properties[node, INFORMATION + 2]
    kept, blurred = f32(8) / (f32(8) + information), filters[camera, BLURRED]
    return float(filters[camera, CENTRE] - blurred * (f32(1) - purity * (f32(1) - kept * kept)))


@parallel_kernel
def sharpen_residual(share: Share, images: Images, filters: Floats) -> None:
    """Turn the weighted residual W r into √W F √W r. That fails in the tiles' outermost pixels."""
    _, variance, model, residual, floors, tiles = images
    cameras, height, width = model.shape
    for camera in own_range(share, cameras):
        centre, around = filters[camera, CENTRE], filters[camera, BLURRED] / f32(16)
        # Rows change in place, so rings keep the last three as they were.
        roots, whitened = np.zeros((3, width), np.float32), np.zeros((3, width), np.float32)
        sums, floor = np.zeros(width, np.float32), floors[camera]
        for y in range(height):
            first, stop = next_run(tiles[camera], y, 0, width)
            while first < stop:
                drawn, dark = model[camera, y, first:stop], variance[camera, y, first:]
                line = residual[camera, y, first:]
                root, own = roots[y % 3, first:], whitened[y % 3, first:]
                for x in range(len(drawn)):
                    spread = np.sqrt(min(max(drawn[x], f32(0)) + floor * abs(dark[x]), f32(1e20)))
                    root[x], own[x] = f32(1) / spread, line[x] * spread
                first, stop = next_run(tiles[camera], y, stop, width)
            first, stop = next_run(tiles[camera], y - 1, 0, width) if y > 1 else (0, 0)
            while first < stop:
                above, middle = whitened[(y - 2) % 3, first:], whitened[(y - 1) % 3, first:]
                below = whitened[y % 3, first:]
                for x in range(stop - first):
                    sums[x] = above[x] + f32(2) * middle[x] + below[x]
                left, here, right, middle = sums, sums[1:], sums[2:], middle[1:]
                root, out = roots[(y - 1) % 3, first + 1 :], residual[camera, y - 1, first + 1 :]
                for x in range(stop - first - 2):
                    blurred = left[x] + f32(2) * here[x] + right[x]
                    out[x] = (centre * middle[x] - around * blurred) * root[x]
                first, stop = next_run(tiles[camera], y - 1, stop, width)
