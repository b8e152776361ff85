"""Walking along the lines of sight of image peaks, to the places that all cameras find lit.

The work follows the peaks and the depth of the volume, and not its voxels.
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import Share, f32, i64, inline, kernel, parallel_kernel
from tomogui.core.vertex import vertex
from tomogui.particles.residuals import BORDER
from tomogui.particles.shadows import Shadows, is_hidden
from tomogui.projection.lattice import LatticeNodes, linearise

UNSEEN, UNSEEN_HEIGHT = 2, 0.5
"""The penalty and the height of a view that says nothing."""

STRIDE = 32
"""Steps of one voxel over which the projections are taken as linear, until a place is lit."""
_RAYS_PER_TASK = 16
_LONGEST_CLIMB = 5
_BESIDE_BAND = 2.5  # voxels, from which a place may climb in or outscore one there
_STEPS = np.vstack([np.eye(3), -np.eye(3)]).astype(np.float32)

Point = tuple[float, float, float]


class RatedImages(NamedTuple):
    """The bordered images `[camera, row, column]` of what is unexplained."""

    heights: Floats
    penalties: Array
    hopeful: Array
    """The penalties if all that a body might hide were unseen."""
    budget: int
    """The most that the penalties of a place may add up to."""


@kernel
def list_peaks(heights: Floats, is_chosen: Flags) -> Floats:
    """Return (N, 2): the column and the row of an image's peaks among the chosen pixels."""
    peaks, count = np.empty((heights.size // 4, 2), np.float32), 0
    for y in range(1, len(heights) - 1):
        above, line, below, chosen = heights[y - 1], heights[y], heights[y + 1], is_chosen[y]
        for x in range(1, len(line) - 1):
            if not chosen[x]:
                continue
            own = line[x]
            before = max(line[x - 1], above[x - 1], above[x], above[x + 1])
            if own > before and own >= max(line[x + 1], below[x - 1], below[x], below[x + 1]):
                peaks[count, 0] = x + vertex(own - line[x - 1], own - line[x + 1])
                peaks[count, 1] = y + vertex(own - above[x], own - below[x])
                count += 1
    return peaks[:count].copy()


@inline
def _onto_ray(maps: Floats, lane: int, point: Point, column: float, row: float) -> Point:
    """Return the nearest place that a camera shows at a pixel, by the `linearise`d projection."""
    ux, uy, uz = maps[1, lane], maps[2, lane], maps[3, lane]
    vx, vy, vz = maps[1, lane + 1], maps[2, lane + 1], maps[3, lane + 1]
    uu, uv, vv = (
        ux * ux + uy * uy + uz * uz,
        ux * vx + uy * vy + uz * vz,
        vx * vx + vy * vy + vz * vz,
    )
    right, down = column - maps[0, lane], row - maps[0, lane + 1]
    scale = f32(1) / (uu * vv - uv * uv + f32(1e-20))
    a, b = (vv * right - uv * down) * scale, (uu * down - uv * right) * scale
    return point[0] + a * ux + b * vx, point[1] + a * uy + b * vy, point[2] + a * uz + b * vz


@inline
def _sight(maps: Floats, lane: int) -> Point:
    """Return the unit step that does not move a camera's image."""
    x = maps[2, lane] * maps[3, lane + 1] - maps[3, lane] * maps[2, lane + 1]
    y = maps[3, lane] * maps[1, lane + 1] - maps[1, lane] * maps[3, lane + 1]
    z = maps[1, lane] * maps[2, lane + 1] - maps[2, lane] * maps[1, lane + 1]
    scale = f32(1) / (np.sqrt(x * x + y * y + z * z) + f32(1e-20))
    return x * scale, y * scale, z * scale


@inline
def _along(point: Point, sight: Point, steps: float) -> Point:
    steps = f32(steps)
    return point[0] + steps * sight[0], point[1] + steps * sight[1], point[2] + steps * sight[2]


@inline
def _crossing(point: Point, sight: Point, limits: Floats) -> tuple[float, float]:
    """Return the steps at which a ray enters and leaves the box `[low or high, axis]`."""
    near, far = f32(-1e6), f32(1e6)
    for axis in range(3):
        slope = sight[axis] if abs(sight[axis]) > f32(1e-6) else f32(1e-6)
        one, other = (
            (limits[0, axis] - point[axis]) / slope,
            (limits[1, axis] - point[axis]) / slope,
        )
        near, far = max(near, min(one, other)), min(far, max(one, other))
    return near, far


@inline
def _is_near_band(y: float, reach: float, bands: tuple[float, float]) -> bool:
    """Tell whether a place within `reach` of `y` could become a seed of `Decoys.bands`."""
    period, width = f32(bands[0]), f32(bands[1])
    turns = (y - f32(0.5) * width) / period
    apart = abs(turns - np.floor(turns) - f32(0.5)) * period
    return bool(apart <= f32(0.5) * width + f32(reach) + f32(_BESIDE_BAND))


@inline
def _add_penalties(
    flat: Array, width: int, maps: Floats, camera: int, move: Point, sight: Point, sums: Array
) -> int:
    """Add one camera's penalties along a stride that begins `move` from the place of `maps`.

    Return the least of the sums. The look-ups have a loop of their own, so the others vectorise.
    """
    lane = 2 * camera
    ux, uy, uz = maps[1, lane], maps[2, lane], maps[3, lane]
    vx, vy, vz = maps[1, lane + 1], maps[2, lane + 1], maps[3, lane + 1]
    u = maps[0, lane] + f32(0.5) + ux * move[0] + uy * move[1] + uz * move[2]
    v = maps[0, lane + 1] + f32(0.5) + vx * move[0] + vy * move[1] + vz * move[2]
    across, down = (
        ux * sight[0] + uy * sight[1] + uz * sight[2],
        vx * sight[0] + vy * sight[1] + vz * sight[2],
    )
    right, bottom, spent, places = f32(width - 1), f32(len(flat) // width - 1), sums[0], sums[1]
    for step in range(STRIDE):
        column = np.int32(min(max(u + f32(step) * across, f32(0)), right))
        places[step] = (
            np.int32(min(max(v + f32(step) * down, f32(0)), bottom)) * np.int32(width) + column
        )
    for step in range(STRIDE):
        places[step] = flat[np.uint32(places[step])]
    least = np.int32(2**30)
    for step in range(STRIDE):
        spent[step] += places[step]
        least = min(least, spent[step])
    return i64(least)


@inline
def _score(
    heights: Floats, penalties: Array, budget: int, shadows: Shadows, maps: Floats, point: Point
) -> float:
    """Return the product of the heights at the place of `maps`, or zero if it is not lit."""
    (cameras, height, width), (depths, slopes) = heights.shape, shadows
    product, spent, one = 1.0, 0, np.uint32(1)
    for camera in range(cameras):
        column = min(max(maps[0, 2 * camera], f32(0)), f32(width - 2))
        row = min(max(maps[0, 2 * camera + 1], f32(0)), f32(height - 2))
        i, j = np.uint32(column + f32(0.5)), np.uint32(row + f32(0.5))
        if len(depths) and is_hidden(depths, slopes, camera, point, j, i):
            product, spent = product * UNSEEN_HEIGHT, spent + UNSEEN
            continue
        spent += int(penalties[camera, j, i])
        i, j = np.uint32(column), np.uint32(row)
        across, down = column - f32(i), row - f32(j)
        upper, lower = heights[camera, j, i], heights[camera, j + one, i]
        upper += across * (heights[camera, j, i + one] - upper)
        lower += across * (heights[camera, j + one, i + one] - lower)
        product *= upper + down * (lower - upper)
    return min(max(product, 1e-37), 1e37) if spent <= budget else 0.0


@parallel_kernel
def walk_rays(
    share: Share,
    source: int,
    peaks: Floats,
    lattice: LatticeNodes,
    limits: Floats,
    bands: tuple[float, float],
    images: RatedImages,
    shadows: Shadows,
    found: Floats,
    counts: Array,
) -> None:
    """List in `found[peak]` the places (x, y, z, score) where its ray's score peaks.

    The `peaks` are those of the camera `source`. `counts` gets the length of each list.
    """
    (nodes, origin, spacing), (heights, penalties, hopeful, budget) = lattice, images
    depths, slopes = shadows
    (cameras, height, width), lane = heights.shape, 2 * source
    flat, half = hopeful.reshape(cameras, height * width), f32(0.5)
    centre = np.empty(3, np.float32)
    for axis in range(3):
        centre[axis] = half * (limits[0, axis] + limits[1, axis])
    for task in range(share[0], -(-len(peaks) // _RAYS_PER_TASK), share[1]):
        maps, sums = np.empty((4, nodes.shape[3]), np.float32), np.empty((2, STRIDE), np.int32)
        begin = task * _RAYS_PER_TASK
        for n in range(begin, min(begin + _RAYS_PER_TASK, len(peaks))):
            column, row, count = peaks[n, 0], peaks[n, 1], 0
            point = (centre[0], centre[1], centre[2])
            sight, near, far = point, f32(0), f32(0)
            for _ in range(4):
                linearise(nodes, origin, spacing, point, f32(BORDER), maps)
                point, sight = _onto_ray(maps, lane, point, column, row), _sight(maps, lane)
                near, far = _crossing(point, sight, limits)
                point = _along(point, sight, half * (near + far) if far > near else f32(0))
            length = int(far - near) + 1 if 0 < far - near < 1e5 else 0
            first, last, before = _along(point, sight, -half * (length - 1)), -2, 0.0
            for done in range(0, length, STRIDE):
                ahead = min(STRIDE // 2, length - 1 - done)
                middle = _along(first, sight, done + ahead)
                if not _is_near_band(middle[1], abs(sight[1]) * (STRIDE // 2), bands):
                    continue
                linearise(nodes, origin, spacing, middle, f32(BORDER), maps)
                start = _along(_onto_ray(maps, lane, middle, column, row), sight, -ahead)
                move = (start[0] - middle[0], start[1] - middle[1], start[2] - middle[2])
                if not abs(move[0]) + abs(move[1]) + abs(move[2]) < 2 * STRIDE:
                    continue  # The camera has no image of this place.
                sums[0], least = 0, 0
                for other in range(cameras):
                    if other != source and least <= budget:
                        least = _add_penalties(flat[other], width, maps, other, move, sight, sums)
                for step in range(min(STRIDE, length - done) if least <= budget else 0):
                    if sums[0, step] > budget:
                        continue
                    place = _along(start, sight, step)
                    if not _is_near_band(place[1], 0, bands):
                        continue
                    linearise(nodes, origin, spacing, place, f32(BORDER), maps)
                    score = _score(heights, penalties, budget, Shadows(depths, slopes), maps, place)
                    is_next = last == done + step - 1
                    if score > (before if is_next else 0.0):
                        # A place that the next one outscores is no peak.
                        count -= is_next and count > 0 and found[n, count - 1, 3] == f32(before)
                        if count < found.shape[1]:
                            found[n, count, 0], found[n, count, 1] = place[0], place[1]
                            found[n, count, 2], found[n, count, 3] = place[2], score
                            count += 1
                    last, before = done + step, score
            counts[n] = count


@kernel
def climb(lattice: LatticeNodes, images: RatedImages, shadows: Shadows, places: Floats) -> None:
    """Move each of the places (x, y, z, score) uphill, a voxel at a time, to a peak in space."""
    (nodes, origin, spacing), (heights, penalties, _, budget) = lattice, images
    maps = np.empty((4, nodes.shape[3]), np.float32)
    for place in places:
        for _ in range(_LONGEST_CLIMB):
            start, before = (place[0], place[1], place[2]), place[3]
            for step in _STEPS:
                point = _along(start, (step[0], step[1], step[2]), 1)
                linearise(nodes, origin, spacing, point, f32(BORDER), maps)
                score = f32(_score(heights, penalties, budget, shadows, maps, point))
                if score > place[3]:
                    place[0], place[1], place[2], place[3] = point[0], point[1], point[2], score
            if place[3] == before:
                break
