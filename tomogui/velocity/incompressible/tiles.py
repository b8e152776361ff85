"""Space cut into tiles that hold equally many vectors, so that they follow the seeding."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from tomogui.core.arrays import Array, Doubles
from tomogui.core.neighbours import BALL
from tomogui.velocity.incompressible.sites import SOLID_REACH, Sites
from tomogui.velocity.incompressible.tuning import TUNING

_AROUND = 24  # neighbours over which seeding and roughness are averaged: a scatter of a fifth
_SPARSEST = 4.0  # mean distances. A particle that is lonelier tells nothing of its surroundings.


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Who is near whom, among some particles."""

    points: Doubles
    around: Array
    """The rows of each particle's nearest, itself first."""
    distances: Doubles
    """The edge of the cube that holds one particle, around each."""

    @classmethod
    def of(cls, points: Doubles) -> "Neighbourhoods":
        """Measure the seeding of at least two points."""
        tree, count = KDTree(points), min(_AROUND, len(points))
        gaps, around = map(np.asarray, tree.query(points, count))
        own = gaps[:, count // 2] * (BALL / (count // 2)) ** (1 / 3)
        local = np.sort(own[around], axis=1)[:, count * 2 // 5]
        usual = float(np.median(local)) or float(np.ptp(points)) or 1.0
        return cls(points, around, np.clip(local, usual / 100, _SPARSEST * usual))

    def means(self, values: Doubles) -> Doubles:
        """Return the mean of the particles' values, or rows of them, around each."""
        count, size = self.around.shape
        links = np.full(count * size, 1 / size), self.around.ravel(), size * np.arange(count + 1)
        return np.asarray(sparse.csr_array(links, (count, count)) @ values)

    @cached_property
    def tree(self) -> KDTree:
        """Of the particles."""
        return KDTree(self.points)

    @property
    def distance(self) -> float:
        """The mean distance where the particles typically are."""
        return float(np.median(self.distances))


@dataclass(frozen=True, eq=False)
class Tiles:
    """Boxes that fill the space near the particles. One that a thin solid cuts stands twice."""

    boxes: Doubles
    """`[tile, low or high, axis]`."""
    distances: Doubles
    """The local mean distance."""
    anchors: Sites
    """A site of each tile. The tile serves whatever is on that side of the solids."""
    rows: Array
    """`[tile, n]`: the sites in and around each tile, nearest first, and then −1."""
    owners: Array
    """The tile of each site, or −1 for those that are no particles."""

    @classmethod
    def of(cls, sites: Sites, seeding: Neighbourhoods, context: int) -> "Tiles":
        """Tile the particles, with which `sites` begins."""
        count = len(seeding.distances)
        boxes, order, starts = _split(sites.points[:count])
        sizes, ordered = np.diff(starts, append=count), sites.points[order]
        distances = np.add.reduceat(seeding.distances[order], starts) / sizes
        centres = np.add.reduceat(ordered, starts) / sizes[:, None]
        held = np.stack([each.reduceat(ordered, starts) for each in (np.minimum, np.maximum)], 1)
        margin = (TUNING.reach * distances)[:, None]
        inner = np.clip(
            boxes, (held[:, 0] - margin / 4)[:, None], (held[:, 1] + margin / 4)[:, None]
        )
        boxes = np.clip(boxes, (held[:, 0] - margin)[:, None], (held[:, 1] + margin)[:, None])
        tree = seeding.tree if count == len(sites.points) else KDTree(sites.points)
        wanted = min(context + TUNING.tile_vectors, len(sites.points))
        gaps, rows = map(np.asarray, tree.query(centres, wanted))
        outside = _outside(inner, sites.points[rows])
        rows = np.take_along_axis(rows, np.argsort(outside + gaps / 4, axis=1), axis=1)
        owners = np.full(len(sites.points), -1)
        owners[order] = np.repeat(np.arange(len(starts)), sizes)
        tiles = cls(boxes, distances, sites.part(rows[:, 0]), rows, owners)
        return tiles._cut(sites) if sites.normals.any() else tiles

    def nearest(self, sites: Sites) -> Array:
        """Return `[tile, n]`: the rows of some other sites that are near each tile, or −1."""
        count = min(TUNING.sources, len(sites.points))
        if not count:
            return np.zeros((len(self.rows), 0), np.int64)
        reach = SOLID_REACH * float(np.median(self.distances))
        found = KDTree(sites.points).query(self.anchors.points, count, distance_upper_bound=reach)
        rows = np.reshape(found[1], (-1, count))
        return np.where(rows < len(sites.points), rows, -1)

    def _cut(self, sites: Sites) -> "Tiles":
        """Keep each tile to one side of the solids, and repeat it for the other."""

        def parted(rows: Array, anchors: Array) -> Array:
            return sites.part(anchors[:, None]).parted_from(sites.part(rows))

        beyond = parted(self.rows, self.rows[:, 0])
        is_within = _outside(self.boxes, sites.points[self.rows]) < self.distances[:, None] / 2
        cut = np.flatnonzero((beyond & is_within).any(axis=1))
        second = self.rows[cut, (beyond & is_within)[cut].argmax(axis=1)]
        owners, numbers = self.owners.copy(), np.full(len(self.rows) + 1, -1)
        numbers[cut] = len(self.rows) + np.arange(len(cut))
        moved = (numbers[owners] >= 0) & self.anchors.part(owners).parted_from(sites)
        owners[moved] = numbers[owners[moved]]
        both = np.r_[np.arange(len(self.rows)), cut]
        beyond = np.r_[beyond, parted(self.rows[cut], second)]
        order = np.argsort(beyond, axis=1, kind="stable")
        rows = np.take_along_axis(np.where(beyond, -1, self.rows[both]), order, axis=1)
        anchors = self.anchors.joined(sites.part(second))
        return Tiles(self.boxes[both], self.distances[both], anchors, rows, owners)


def _outside(boxes: Doubles, points: Doubles) -> Doubles:
    """Return how far `[box, n]` points are from their box."""
    offsets = points - np.clip(points, boxes[:, :1], boxes[:, 1:])
    return np.asarray(np.sqrt(np.einsum("bni,bni->bn", offsets, offsets)))


def _split(points: Doubles) -> tuple[Doubles, Array, Array]:
    """Halve boxes across their points' longest side. Return them, the points' order and starts."""
    total = -(-len(points) // TUNING.tile_vectors)
    boxes, order = np.array([[[-np.inf] * 3, [np.inf] * 3]]), np.arange(len(points))
    firsts = np.array([0])  # each box's first tile
    ranks = np.argsort(np.argsort(points.T, kind="stable"))
    while True:
        starts, tiles = firsts * len(points) // total, np.diff(firsts, append=total)
        if len(firsts) == total:
            return boxes, order, starts
        ordered = points.take(order, axis=0)
        axes = (np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)).argmax(
            1
        )
        box = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(points)))
        order = order[np.argsort(box * len(points) + ranks[axes[box], order])]
        split = np.flatnonzero(tiles > 1)
        middles, axis = firsts[split] + tiles[split] // 2, axes[split]
        at, upper = middles * len(points) // total, boxes[split]
        plane = (points[order[at - 1], axis] + points[order[at], axis]) / 2
        boxes[split, 1, axis] = upper[np.arange(len(split)), 0, axis] = plane
        boxes, firsts = np.insert(boxes, split + 1, upper, 0), np.insert(firsts, split + 1, middles)
