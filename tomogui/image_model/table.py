"""All cameras' spots, tabulated as the kernels take them.

A camera's spot is tabulated at as many nodes as keep neighbours alike, and a particle takes the
nearest. Optics that do not vary have one node, and the window is no larger than the noise asks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats, aligned
from tomogui.core.lanes import WIDTH
from tomogui.image_model.spline import KNOTS_PER_PIXEL, cropped, knot_offsets, normalised
from tomogui.image_model.spots import SpotModel, combined, polynomial_terms

INFORMATION, COVARIANCE, HEIGHT, ENERGY = 0, 3, 6, 7
"""Columns of a node's properties. The first two are symmetric matrices (uu, uv, vv): Σ ∇h ∇hᵀ/h,
which is a photon's information on its spot's place, and its inverse. Then max h, and Σ h²."""

KNOT_ROW = (KNOTS_PER_PIXEL + 2) * WIDTH
"""The coefficients from one knot along rows to the next."""

_NODE_STEP = 0.04  # the relative change of the spot from one node to the next
_MOST_NODES = 600

_CUT_MISFIT = 2.0  # the χ² that a typical spot may leave outside its window
_CUT_ENERGY = (2e-5, 1e-2)  # the least and the most of Σ h² that this may be


class SpotTable(NamedTuple):
    """The spots at the nodes of all cameras."""

    planes: Floats
    """`[node, strip of eight columns, knot along rows, knot of the first column, column]`: spline
    coefficients. With `KNOT_ROW` fixed, a kernel reaches all that a row needs from one address."""
    properties: Floats
    """`[node, property]`."""
    node_maps: Floats
    """`[axis, x or y or z or constant, camera]`: a position's node along each axis, plus ½."""
    node_counts: Array
    """`[camera, axis]`, and in a fourth column the camera's first node."""

    @property
    def rows(self) -> int:
        """The height of the window, in pixels."""
        return int(self.planes.shape[2] - 2) // KNOTS_PER_PIXEL

    def typical(self, column: int) -> Doubles:
        """Return each camera's median of a property."""
        parts = np.split(self.properties[:, column], self.node_counts[1:, 3])
        return np.array([np.sort(part)[len(part) // 2] for part in parts], float)


def tabulate(models: Sequence[SpotModel], signal_to_noise: Array, error: float = 0.0) -> SpotTable:
    """Tabulate the models, but no finer than their relative `error` is worth.

    `signal_to_noise` is each camera's typical light over its dark noise.
    """
    counts = np.array([_node_counts(model, max(_NODE_STEP, error / 3)) for model in models])
    spots = [_at_nodes(model, own) for model, own in zip(models, counts, strict=True)]
    rows = max(map(_window_rows, spots, signal_to_noise))
    columns = -(-rows // WIDTH) * WIDTH
    kept = np.concatenate([cropped(own, rows, columns) for own in spots])
    kept[kept < 1e-7] = 0  # Products of far tails would be slow subnormal numbers.
    planes = [kept[:, :, knot::KNOTS_PER_PIXEL][..., :columns] for knot in range(5)]
    strips = np.stack(planes, axis=2).reshape(*kept.shape[:2], len(planes), -1, WIDTH)
    maps = np.zeros((3, 4, -(-len(models) // WIDTH) * WIDTH), np.float32)
    for camera, model in enumerate(models):
        maps[..., camera] = (model.axes + np.array([0, 0, 0, 1])) * counts[camera, :, None] / 2
    firsts = np.cumsum([0, *map(len, spots)])[:-1]
    return SpotTable(
        aligned(strips.transpose(0, 3, 1, 2, 4)),
        properties_of(kept),
        maps,
        np.column_stack([counts, firsts]).astype(np.int64),
    )


def properties_of(spots: Floats) -> Floats:
    """Return the properties of `[node, row, column]` coefficients."""
    across, down = np.diff(spots, axis=2), np.diff(spots, axis=1)
    by_column, by_row = across[:, 1:] + across[:, :-1], down[:, :, 1:] + down[:, :, :-1]
    middle = spots[:, 1:, 1:] + spots[:, :-1, :-1] + spots[:, 1:, :-1] + spots[:, :-1, 1:]
    heights = spots.max(axis=(1, 2))
    # The offset keeps the noise of a learnt tail from counting as information.
    middle += np.float32(0.02) * heights[:, None, None] + np.float32(1e-12)
    uu, uv, vv = (
        np.einsum("nij,nij->n", first / middle, second) * 1.1
        for first, second in ((by_column, by_column), (by_column, by_row), (by_row, by_row))
    )
    uu, vv = uu + 0.01, vv + 0.01
    inverse = np.array([vv, -uv, uu]) / (uu * vv - uv**2)
    energy = np.einsum("nij,nij->n", spots, spots) / KNOTS_PER_PIXEL**2
    return np.ascontiguousarray(np.array([uu, uv, vv, *inverse, heights, energy], np.float32).T)


def _node_counts(model: SpotModel, step: float) -> Array:
    """Return how many nodes the change of the spot along each axis asks for."""
    lengths = model.variation()
    while (counts := np.maximum(np.ceil(lengths / step), 1)).prod() > _MOST_NODES:
        step *= 1.15
    return np.asarray(counts, int)


def _at_nodes(model: SpotModel, counts: Array) -> Floats:
    nodes = (2 * np.indices(counts.tolist()).reshape(3, -1).T + 1) / counts - 1
    terms = polynomial_terms(nodes, len(model.coefficients))
    return normalised(combined(terms, model.coefficients))


def _window_rows(spots: Floats, signal_to_noise: float) -> int:
    """Return the even side of the least square outside which a spot is lost in the noise."""
    energy = np.einsum("nij,nij->ij", spots, spots) / len(spots) / KNOTS_PER_PIXEL**2
    side = (len(energy) - 2) // KNOTS_PER_PIXEL
    offsets = np.abs(knot_offsets(side))
    reach = np.maximum.outer(offsets, offsets)
    allowed = np.clip(
        _CUT_MISFIT / max(signal_to_noise, 1) ** 2, *np.multiply(_CUT_ENERGY, energy.sum())
    )
    return next((n for n in range(4, side, 2) if energy[reach > n / 2].sum() < allowed), side)
