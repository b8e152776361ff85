"""A scene becomes a picture: depth buffer, deferred shading, then the words.

A still picture has a shadow map (Williams 1978), screen-space ambient occlusion and four samples
in each pixel. A moving one has none of these, and leaves out detail to stay within a fixed cost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from PIL import Image

from tomogui.core.arrays import Array, Floats
from tomogui.core.jit import in_threads, thread_count
from tomogui.core.jobs import Job, Step
from tomogui.core.limits import require_memory
from tomogui.rendering import _raster
from tomogui.rendering.annotations import annotate, room_for_box
from tomogui.rendering.scene import ColorScale, Facets, Scene, Tubes, color_table
from tomogui.rendering.viewpoint import Projection, Viewpoint, corners_of, radius_of

_LIGHT = np.array([-0.42, -0.58, 0.70]) / np.linalg.norm([-0.42, -0.58, 0.70])
_GROUNDS = {True: ("#1a2130", "#05070b"), False: ("#ffffff", "#ffffff")}
_EDGE_COLORS = {True: "#66738a", False: "#7d8797"}
_SHADOW_SIDE = 1600
_PIXELS_PER_STEP = 150_000
_POINTS_PER_STEP = 100_000
_BYTES_PER_SAMPLE = 16
_NOTHING = np.zeros((0, 0), np.float32)
_STEP = Step("Drawing")


@dataclass(frozen=True)
class Quality:
    """What is spent on a picture."""

    samples: int
    """Along each side of a pixel."""
    occlusion_taps: int
    has_shadows: bool
    is_thinned: bool = False


STILL = Quality(2, 8, True)
PLAYING = Quality(1, 6, False)
MOVING = Quality(1, 0, False, is_thinned=True)


def rendering(
    scene: Scene, viewpoint: Viewpoint, size: tuple[int, int], quality: Quality = STILL
) -> Job[Image.Image]:
    """Draw a scene on `size` pixels. The layout is the same at any size of the same shape."""
    width, height = size
    shape = (height * quality.samples, width * quality.samples)
    require_memory(_BYTES_PER_SAMPLE * shape[0] * shape[1], "The picture", "Choose a smaller one.")
    projection = Projection.of(viewpoint, scene.box, room_for_box(scene, size))
    fine, solids = projection.scaled(quality.samples), list(scene.layers.values())
    layers = [*solids, *([_edges(scene, viewpoint.zoom)] if scene.has_axes else [])]
    depth, surface = np.full(shape, _raster.EMPTY, np.float32), np.empty((*shape, 5), np.uint8)
    yield from _draw(layers, fine, quality.is_thinned, depth, surface)

    from_light, to_light = projection.from_light(_LIGHT, _SHADOW_SIDE)
    shadow = ambient = _NOTHING
    if quality.has_shadows:
        shadow = np.full((_SHADOW_SIDE, _SHADOW_SIDE), _raster.EMPTY, np.float32)
        lit = [layer for layer in solids if layer.is_lit]
        yield from _draw(lit, from_light, False, shadow, np.empty((0, 0, 5), np.uint8))
    if quality.occlusion_taps:
        ambient, pattern = np.ones_like(depth), _raster.occlusion_pattern(quality.occlusion_taps)
        occlude = partial(_raster.ambient_light, depth, surface, pattern, fine.lens[2])
        yield from _in_bands(occlude, ambient)

    tables = _squared([color_table(layer.scale.color_map) for layer in layers]).reshape(-1, 256, 3)
    ground = _squared([color_table(color)[0] for color in _GROUNDS[scene.is_dark]])
    is_lit = np.array([layer.is_lit for layer in layers], bool)
    buffers, pixels = (depth, surface, ambient, shadow), np.empty((height, width, 3), np.uint8)
    shade = partial(_raster.shade, buffers, fine.lens, to_light, tables, is_lit, ground)
    yield from _in_bands(shade, pixels)
    picture = Image.fromarray(pixels)
    annotate(picture, scene, projection)
    return picture


def _draw(
    layers: list[Tubes | Facets], projection: Projection, thin: bool, depth: Floats, surface: Array
) -> Job[None]:
    per_mm = float(np.linalg.norm(projection.matrix[0, :3]))
    for number, layer in enumerate(layers):
        while thin and layer.coarse:
            layer = layer.coarse
        seen = _raster.project(_floats(layer.points), projection.matrix, projection.lens)
        levels = layer.scale.levels(layer.values)
        if isinstance(layer, Tubes):
            radii, starts = _floats(layer.radii * per_mm), np.asarray(layer.starts, np.int64)
            lines = max(_POINTS_PER_STEP * len(starts) // max(len(seen), 1), 1)
            for first in range(0, len(starts) - 1, lines):
                some = starts[first : first + lines + 1]
                _raster.draw_tubes(seen, some, radii, levels, number, depth, surface)
                yield _STEP
        else:
            normals = _floats(layer.normals) @ _floats(projection.matrix[:, :3].T / per_mm)
            triangles = np.ascontiguousarray(layer.triangles, np.int32)
            for first in range(0, len(triangles), 4 * _POINTS_PER_STEP):
                faces = triangles[first : first + 4 * _POINTS_PER_STEP]
                _raster.draw_triangles(seen, faces, normals, levels, number, depth, surface)
                yield _STEP


def _edges(scene: Scene, zoom: float) -> Tubes:
    """Return the box's edges, in pieces so short that perspective does not bend their depth."""
    corners, pieces = corners_of(scene.box), 17
    pairs = [(a, b) for a, b in combinations(range(8), 2) if (a ^ b).bit_count() == 1]
    points = np.concatenate([np.linspace(corners[a], corners[b], pieces) for a, b in pairs])
    radii = np.full(len(points), 0.0013 * radius_of(scene.box) / zoom)
    starts, scale = np.arange(13) * pieces, ColorScale(_EDGE_COLORS[scene.is_dark])
    return Tubes(points, starts, radii, np.zeros(len(points)), scale, is_lit=False)


def _in_bands(fill: Callable[[int, int, Array], None], out: Array) -> Job[None]:
    """Have `fill` write all rows of `out`, a band on each thread in a step."""
    rows = max(_PIXELS_PER_STEP // out.shape[1], 1)
    firsts, threads = range(0, len(out), rows), thread_count()
    for start in range(0, len(firsts), threads):
        in_threads(lambda y: fill(y, min(y + rows, len(out)), out), firsts[start : start + threads])
        yield _STEP


def _floats(values: Array) -> Floats:
    return np.ascontiguousarray(values, np.float32)


def _squared(colors: list[Array]) -> Floats:
    return _floats((np.array(colors) / 255) ** 2)
