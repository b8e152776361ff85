"""Drawing particles into the images, and reading the residual under each: A x, and Aᵀ W r.

A spot is one particle in one camera. The images lie in one array, with a border so wide that no
window needs clipping. A pixel's weight is w = 1/(m + floor), where m is the drawn light.
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats
from tomogui.core.jit import Share, f32, inline, own_range, parallel_kernel
from tomogui.core.lanes import WIDTH, Lanes, load, prefetch, spread, store, total
from tomogui.image_model.spline import KNOTS_PER_PIXEL, Triple, bends, locate, slopes, values
from tomogui.image_model.table import KNOT_ROW
from tomogui.particles.tiles import next_run

COLUMN, ROW, LIGHT, NODE, BLUR = range(5)
"""The fields of a spot. `NODE` is its entry in the table. From `BLUR` on is the covariance
(uu, uv, vv) in px² by which it is wider than that entry, as a large or a streaked particle is."""
SPOT_FIELDS = 7

BY_COLUMN, BY_ROW, BY_LIGHT, MEAN_MODEL, BY_BLUR = range(5)
"""The moments of a spot h: Σ w r ∂h/∂u, Σ w r ∂h/∂v, Σ w r h, Σ m h, and from `BY_BLUR` on Σ w r
times its three second derivatives."""
MOMENT_FIELDS = 7

PLACE_INFORMATION, LIGHT_INFORMATION, OVERLAP, MISFIT = 0, 3, 4, 5
"""What `read_information` gives: Σ w ∇h ∇hᵀ (uu, uv, vv), Σ w h², Σ w m h and Σ w r² h."""
INFORMATION_FIELDS = 6

CHUNK = 256
"""Particles that a thread takes at once."""

_AHEAD = 6  # spots
_PIXEL_ROW = KNOTS_PER_PIXEL * KNOT_ROW


class Images(NamedTuple):
    """The bordered images `[camera, row, column]`, and each camera's noise model."""

    light: Floats
    variance: Floats
    """A pixel's dark variance over its camera's. Negative if it is saturated, infinite if it says
    nothing."""
    model: Floats
    weighted_residual: Floats
    floors: Floats
    """The light whose shot noise equals a camera's dark noise."""
    tiles: Flags
    """Where the model may have changed, and the weighted residual holds: see `tiles`."""


@inline
def is_inside(column: float, row: float, height: int, width: int, side: int) -> bool:
    """Tell whether a window `side` wide around a place of the bordered image lies inside it."""
    half = side // 2
    return (
        (half <= column) & (column < width - half - 1) & (half <= row) & (row < height - half - 1)
    )


@inline
def _window(planes: Floats) -> tuple[int, int, int]:
    """Return a window's rows and columns, and a column's share of the coefficients of a strip."""
    _, strips, knot_rows, knots, _ = planes.shape
    return knot_rows // KNOTS_PER_PIXEL, strips * WIDTH, knot_rows * knots


@inline
def _entry(planes: Floats, node: float, row_knot: int, column_knot: int) -> int:
    """Return the flat index of the first coefficient of a spot."""
    first = int(node) * int(planes.shape[1] * planes.shape[2])
    return (first + row_knot) * KNOT_ROW + column_knot * WIDTH


@inline
def _fetch_ahead(image: Floats, spots: Floats, n: int, origin: int, rows: int) -> None:
    """Ask for the window of a spot that is soon due. A large image does not fit the cache."""
    later, width = min(n + _AHEAD, len(spots) - 1), image.shape[-1]
    middle = origin + int(spots[later, ROW]) * width + int(spots[later, COLUMN]) + WIDTH // 2
    for row in range(rows):
        prefetch(image, middle + row * width)


@inline
def _scaled(triple: Triple, factor: float) -> Triple:
    return triple[0] * factor, triple[1] * factor, triple[2] * factor


@inline
def _plus(first: Triple, second: Triple, factor: float) -> Triple:
    return (
        first[0] + second[0] * factor,
        first[1] + second[1] * factor,
        first[2] + second[2] * factor,
    )


@inline
def _mixed(first: Lanes, second: Lanes, third: Lanes, weights: Triple) -> Lanes:
    return first * weights[0] + second * weights[1] + third * weights[2]


@inline
def _across(planes: Floats, at: int, weights: Triple) -> Lanes:
    """Return eight pixels of one row of knots."""
    return _mixed(load(planes, at), load(planes, at + WIDTH), load(planes, at + 2 * WIDTH), weights)


@inline
def _spline_weights(
    spots: Floats, n: int, across: float, down: float
) -> tuple[Triple, Triple, Triple]:
    """Return the weights of 3×3 coefficients, for h + ½ Σ blur·∇∇h times the light."""
    light = spots[n, LIGHT]
    plain, by_row = _scaled(values(across), light), values(down)
    uu, uv, vv = spots[n, BLUR], spots[n, BLUR + 1], spots[n, BLUR + 2]
    if (uu == 0) & (vv == 0):
        return _scaled(plain, by_row[0]), _scaled(plain, by_row[1]), _scaled(plain, by_row[2])
    wide = _plus(plain, bends(), f32(0.5) * uu * light)
    tilted, slope = _scaled(slopes(across), uv * light), slopes(down)
    bend = _scaled(bends(), f32(0.5) * vv)
    return (
        _plus(_plus(_scaled(wide, by_row[0]), tilted, slope[0]), plain, bend[0]),
        _plus(_plus(_scaled(wide, by_row[1]), tilted, slope[1]), plain, bend[1]),
        _plus(_plus(_scaled(wide, by_row[2]), tilted, slope[2]), plain, bend[2]),
    )


@inline
def _draw_band(spots: Floats, planes: Floats, model: Floats, top: int, bottom: int) -> None:
    """Add the spots to the rows of one image from `top` to before `bottom`."""
    height, width = model.shape
    rows, columns, strip = _window(planes)
    for n in range(len(spots)):
        if not is_inside(spots[n, COLUMN], spots[n, ROW], height, width, columns):
            continue
        row, row_knot, down = locate(spots[n, ROW])
        row -= rows // 2 - 1
        first, last = max(0, top - row), min(rows, bottom - row)
        if first >= last:
            continue
        column, column_knot, across = locate(spots[n, COLUMN])
        upper, middle, lower = _spline_weights(spots, n, across, down)
        corner = row * width + column - (columns // 2 - 1)
        entry = _entry(planes, spots[n, NODE], row_knot, column_knot)
        for lane in range(0, columns, WIDTH):
            for r in range(first, last):
                at, knots = corner + r * width + lane, entry + r * _PIXEL_ROW + lane * strip
                line = load(model, at) + _across(planes, knots, upper)
                line = line + _across(planes, knots + KNOT_ROW, middle)
                store(model, at, line + _across(planes, knots + 2 * KNOT_ROW, lower))


@parallel_kernel
def draw_and_compare(
    share: Share,
    spots: Floats,
    planes: Floats,
    images: Images,
    parts: int,
    sums: Array,
) -> None:
    """In the tiles, draw `spots[camera, particle]`, and set the weighted residual w·(y − m).

    `sums[camera, row]` gets Σm² and Σ(y·m). Each image is cut into `parts` for the
    threads; every pixel adds its particles in the same order however it is cut.
    """
    light, variance, model, weighted_residual, floors, tiles = images
    cameras, height, width = light.shape
    for task in own_range(share, cameras * parts):
        camera, part = task // parts, task % parts
        top, bottom = height * part // parts, height * (part + 1) // parts
        for y in range(top, bottom):
            left, right = next_run(tiles[camera], y, 0, width)
            while left < right:
                line = model[camera, y, left:right]
                for x in range(len(line)):
                    line[x] = 0
                left, right = next_run(tiles[camera], y, right, width)
        _draw_band(spots[camera], planes, model[camera], top, bottom)
        floor, zero = floors[camera], np.float32(0)
        for y in range(top, bottom):
            energy, overlap = zero, zero
            left, right = next_run(tiles[camera], y, 0, width)
            while left < right:
                seen, drawn = light[camera, y, left:right], model[camera, y, left:]
                dark, out = variance[camera, y, left:], weighted_residual[camera, y, left:]
                for x in range(len(seen)):
                    # A blur can draw negative light. As a misfit, it would make its particle grow.
                    m = max(drawn[x], zero)
                    gap = seen[x] - m
                    is_ignored = (dark[x] == np.inf) | ((dark[x] < zero) & (gap < zero))
                    gap = zero if is_ignored else gap
                    out[x] = gap / (m + floor * abs(dark[x]))
                    m = seen[x] - gap
                    energy += m * m
                    overlap += m * seen[x]
                left, right = next_run(tiles[camera], y, right, width)
            sums[camera, y, 0], sums[camera, y, 1] = energy, overlap


@parallel_kernel
def read_moments(
    share: Share,
    spots: Floats,
    planes: Floats,
    residual: Floats,
    model: Floats,
    with_blur: bool,
    moments: Floats,
) -> None:
    """Fill `moments[camera, particle]` from the weighted `residual`; `BY_BLUR` only if asked."""
    cameras, height, width = residual.shape
    rows, columns, strip = _window(planes)
    chunks = -(-spots.shape[1] // CHUNK)
    for task in own_range(share, cameras * chunks):
        camera, begin = task // chunks, task % chunks * CHUNK
        own, out = spots[camera, begin : begin + CHUNK], moments[camera, begin : begin + CHUNK]
        origin = (camera * height - (rows // 2 - 1)) * width - (columns // 2 - 1)
        for n in range(len(own)):
            _fetch_ahead(residual, own, n, origin, rows)
            _fetch_ahead(model, own, n, origin, rows)
            if not is_inside(own[n, COLUMN], own[n, ROW], height, width, columns):
                for field in range(MOMENT_FIELDS):
                    out[n, field] = 0
                continue
            row, row_knot, down = locate(own[n, ROW])
            column, column_knot, across = locate(own[n, COLUMN])
            corner = origin + row * width + column
            entry = _entry(planes, own[n, NODE], row_knot, column_knot)
            # The residual's product with each of the 3×3 shifted windows of coefficients.
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = drawn = spread(0)
            for lane in range(0, columns, WIDTH):
                for r in range(rows):
                    at, a = corner + r * width + lane, entry + r * _PIXEL_ROW + lane * strip
                    b, c, line = a + KNOT_ROW, a + 2 * KNOT_ROW, load(residual, at)
                    centre = load(planes, b + WIDTH)
                    a0 = a0 + load(planes, a) * line
                    a1 = a1 + load(planes, a + WIDTH) * line
                    a2 = a2 + load(planes, a + 2 * WIDTH) * line
                    b0 = b0 + load(planes, b) * line
                    b1 = b1 + centre * line
                    b2 = b2 + load(planes, b + 2 * WIDTH) * line
                    c0 = c0 + load(planes, c) * line
                    c1 = c1 + load(planes, c + WIDTH) * line
                    c2 = c2 + load(planes, c + 2 * WIDTH) * line
                    drawn = drawn + centre * load(model, at)
            plain, sloped = values(down), slopes(down)
            p0, p1, p2 = (
                _mixed(a0, b0, c0, plain),
                _mixed(a1, b1, c1, plain),
                _mixed(a2, b2, c2, plain),
            )
            s0, s1, s2 = (
                _mixed(a0, b0, c0, sloped),
                _mixed(a1, b1, c1, sloped),
                _mixed(a2, b2, c2, sloped),
            )
            plain, sloped = values(across), slopes(across)
            out[n, BY_COLUMN] = total(_mixed(p0, p1, p2, sloped))
            out[n, BY_ROW] = total(_mixed(s0, s1, s2, plain))
            out[n, BY_LIGHT] = total(_mixed(p0, p1, p2, plain))
            out[n, MEAN_MODEL] = total(drawn)
            if with_blur:
                out[n, BY_BLUR] = total(_mixed(p0, p1, p2, bends()))
                out[n, BY_BLUR + 1] = total(_mixed(s0, s1, s2, sloped))
                p0, p1, p2 = (
                    _mixed(a0, a1, a2, plain),
                    _mixed(b0, b1, b2, plain),
                    _mixed(c0, c1, c2, plain),
                )
                out[n, BY_BLUR + 2] = total(_mixed(p0, p1, p2, bends()))


@parallel_kernel
def read_information(
    share: Share,
    spots: Floats,
    planes: Floats,
    weights: Floats,
    images: Images,
    information: Floats,
) -> None:
    """Fill `information[camera, particle]`, with the pixels' `weights`, which are positive."""
    model, residual = images.model, images.weighted_residual
    cameras, height, width = model.shape
    rows, columns, strip = _window(planes)
    chunks = -(-spots.shape[1] // CHUNK)
    for task in own_range(share, cameras * chunks):
        camera, begin = task // chunks, task % chunks * CHUNK
        own, out = spots[camera, begin : begin + CHUNK], information[camera, begin : begin + CHUNK]
        origin = (camera * height - (rows // 2 - 1)) * width - (columns // 2 - 1)
        for n in range(len(own)):
            _fetch_ahead(residual, own, n, origin, rows)
            _fetch_ahead(model, own, n, origin, rows)
            _fetch_ahead(weights, own, n, origin, rows)
            uu = uv = vv = energy = overlap = misfit = spread(0)
            if is_inside(own[n, COLUMN], own[n, ROW], height, width, columns):
                row, row_knot, down = locate(own[n, ROW])
                column, column_knot, across = locate(own[n, COLUMN])
                corner = origin + row * width + column
                entry = _entry(planes, own[n, NODE], row_knot, column_knot)
                plain, sloped = values(across), slopes(across)
                for lane in range(0, columns, WIDTH):
                    for r in range(rows):
                        at, a = corner + r * width + lane, entry + r * _PIXEL_ROW + lane * strip
                        upper = _across(planes, a, plain)
                        middle = _across(planes, a + KNOT_ROW, plain)
                        lower = _across(planes, a + 2 * KNOT_ROW, plain)
                        spot = _mixed(upper, middle, lower, values(down))
                        by_row = _mixed(upper, middle, lower, slopes(down))
                        upper = _across(planes, a, sloped)
                        middle = _across(planes, a + KNOT_ROW, sloped)
                        lower = _across(planes, a + 2 * KNOT_ROW, sloped)
                        by_column = _mixed(upper, middle, lower, values(down))
                        weight, line = load(weights, at), load(residual, at)
                        uu = uu + by_column * by_column * weight
                        uv = uv + by_column * by_row * weight
                        vv = vv + by_row * by_row * weight
                        energy = energy + spot * spot * weight
                        overlap = overlap + spot * load(model, at) * weight
                        misfit = misfit + spot * line * line / weight
            out[n, 0], out[n, 1], out[n, 2] = total(uu), total(uv), total(vv)
            out[n, LIGHT_INFORMATION], out[n, OVERLAP] = total(energy), total(overlap)
            out[n, MISFIT] = total(misfit)
