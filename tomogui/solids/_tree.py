"""A hierarchy of bounding boxes over triangles, for nearest points and for rays.

The tree is complete: node k has the children 2k and 2k + 1, and the root is node 1.
"""

import math

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import Share, inline, own_range, parallel_kernel

_LEAF = 4  # triangles, at most
_CHUNK = 256  # queries that share a stack
_ASKEW = np.array([0.0137035999, 0.0271828183, 1.0])  # runs along no edge that a person drew

Vector = tuple[float, float, float]


class TriangleTree:
    """Answers in a time that grows with the logarithm of the number of triangles."""

    def __init__(self, triangles: Array) -> None:
        if not len(triangles):  # One empty leaf.
            self._axes, self._first = np.eye(3), np.zeros(2, np.int64)
            self._corners, self._boxes = np.zeros((0, 3, 3)), np.zeros((2, 2, 3))
            return
        # Boxes along the mesh's own axes stay tight round the long slivers that CAD makes.
        edges = (triangles - np.roll(triangles, 1, axis=1)).reshape(-1, 3)
        axes = np.linalg.eigh(edges.T @ edges)[1][:, ::-1]
        self._axes = axes * np.linalg.det(axes)
        if _box_areas(triangles @ self._axes) > 0.8 * _box_areas(triangles):
            self._axes = np.eye(3)
        own = triangles @ self._axes
        leaves = 2 ** max(math.ceil(math.log2(len(own) / _LEAF)), 0)
        self._first = np.arange(leaves + 1) * len(own) // leaves
        self._corners = np.ascontiguousarray(own[_median_order(own.mean(axis=1), leaves)])
        boxes = np.zeros((2 * leaves, 2, 3))
        slack = 1e-9 * np.ptp(own)
        boxes[leaves:, 0] = np.minimum.reduceat(self._corners.min(1), self._first[:-1]) - slack
        boxes[leaves:, 1] = np.maximum.reduceat(self._corners.max(1), self._first[:-1]) + slack
        while leaves > 1:
            pairs, leaves = boxes[leaves : 2 * leaves].reshape(-1, 2, 2, 3), leaves // 2
            boxes[leaves : 2 * leaves, 0] = pairs[:, :, 0].min(axis=1)
            boxes[leaves : 2 * leaves, 1] = pairs[:, :, 1].max(axis=1)
        self._boxes = boxes

    def offsets(self, points: Array, reach: float) -> tuple[Doubles, Doubles]:
        """Return each point less its nearest surface point, and the area vector there, or NaN."""
        found = np.full((len(points), 2, 3), np.nan)
        _nearest(self._boxes, self._first, self._corners, self._own(points), reach**2, found)
        return found[:, 0] @ self._axes.T, found[:, 1] @ self._axes.T

    def first_hit(self, starts: Array, ends: Array) -> Doubles:
        """Return the share of each segment before its first triangle, or inf."""
        return self._cast(self._own(starts), self._own(ends - starts), counting=False)

    def winding(self, points: Array) -> Doubles:
        """Return how many closed surfaces enclose each point; those inside out count −1."""
        own, (low, high) = self._own(points), self._boxes[1]
        numbers, is_near = np.zeros(len(own)), ((own >= low) & (own <= high)).all(axis=1)
        ways = np.tile(2 * np.linalg.norm(high - low) * _ASKEW, (is_near.sum(), 1))
        numbers[is_near] = self._cast(own[is_near], ways, counting=True)
        return numbers

    def _cast(self, starts: Array, ways: Array, counting: bool) -> Doubles:
        answers = np.empty(len(starts))
        _cast_rays(self._boxes, self._first, self._corners, starts, ways, counting, answers)
        return answers

    def _own(self, points: Array) -> Doubles:
        return np.ascontiguousarray(points @ self._axes, float)


def _box_areas(triangles: Array) -> float:
    sides = np.ptp(triangles[:: len(triangles) // 10_000 + 1], axis=1)
    return float((sides * np.roll(sides, 1, axis=1)).sum())


def _median_order(centres: Array, leaves: int) -> Array:
    """Order points so that each node's halves are split across its longest side."""
    order, nodes, centres = np.arange(len(centres)), 1, centres.astype(np.float32)
    while nodes < leaves:
        first = np.arange(nodes + 1) * len(order) // nodes
        low = np.minimum.reduceat(centres, first[:-1])
        sides = np.maximum.reduceat(centres, first[:-1]) - low + 1e-30
        node = np.repeat(np.arange(nodes), np.diff(first))
        axis = sides.argmax(axis=1)[node]
        place = (centres[np.arange(len(node)), axis] - low[node, axis]) / sides[node, axis]
        change = np.argsort(node + 0.5 * place)
        order, centres, nodes = order[change], centres[change], 2 * nodes
    return order


@inline
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _from_corner(corners: Array, triangle: int, corner: int, point: Vector) -> Vector:
    at = corners[triangle, corner, 0], corners[triangle, corner, 1], corners[triangle, corner, 2]
    return _minus(point, at)


@inline
def _off_edge(a: Vector, b: Vector) -> Vector:
    """Return a point's offset from an edge, given its offsets from the two ends."""
    edge = _minus(a, b)
    return _minus(a, _scaled(edge, min(max(_dot(a, edge) / (_dot(edge, edge) + 1e-300), 0), 1)))


@inline
def _off_triangle(a: Vector, b: Vector, c: Vector, normal: Vector) -> Vector:
    """Return a point's offset from a triangle, given its offsets from the corners."""
    if min(_dot(_cross(a, b), normal), _dot(_cross(b, c), normal), _dot(_cross(c, a), normal)) > 0:
        return _scaled(normal, _dot(a, normal) / _dot(normal, normal))
    best = _off_edge(a, b)
    for other in (_off_edge(b, c), _off_edge(c, a)):
        if _dot(other, other) < _dot(best, best):
            best = other
    return best


@inline
def _box_distance(boxes: Array, node: int, point: Vector) -> float:
    square = 0.0
    for axis in range(3):
        gap = max(boxes[node, 0, axis] - point[axis], point[axis] - boxes[node, 1, axis], 0.0)
        square += gap * gap
    return square


@parallel_kernel
def _nearest(
    share: Share,
    boxes: Array,
    first: Array,
    corners: Array,
    points: Array,
    limit: float,
    found: Array,
) -> None:
    leaves = len(first) - 1
    for chunk in own_range(share, (len(points) + _CHUNK - 1) // _CHUNK):
        stack = np.empty(64, np.int64)
        for row in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(points))):
            point = points[row, 0], points[row, 1], points[row, 2]
            best, stack[0], top = limit, 1, int(math.isfinite(_dot(point, point)))
            while top:
                top -= 1
                node = stack[top]
                if _box_distance(boxes, node, point) > best:
                    continue
                if node < leaves:
                    left = _box_distance(boxes, 2 * node, point)
                    nearer = 2 * node + (_box_distance(boxes, 2 * node + 1, point) < left)
                    stack[top], stack[top + 1] = nearer ^ 1, nearer
                    top += 2
                    continue
                for triangle in range(first[node - leaves], first[node - leaves + 1]):
                    a = _from_corner(corners, triangle, 0, point)
                    b = _from_corner(corners, triangle, 1, point)
                    c = _from_corner(corners, triangle, 2, point)
                    normal = _cross(_minus(a, b), _minus(a, c))
                    if _dot(a, normal) ** 2 >= best * _dot(normal, normal):
                        continue
                    offset = _off_triangle(a, b, c, normal)
                    if _dot(offset, offset) < best:
                        best = _dot(offset, offset)
                        for axis in range(3):
                            found[row, 0, axis], found[row, 1, axis] = offset[axis], normal[axis]


@inline
def _meets_box(boxes: Array, node: int, start: Vector, inverse: Vector, end: float) -> bool:
    begin = 0.0
    for axis in range(3):
        low = (boxes[node, 0, axis] - start[axis]) * inverse[axis]
        high = (boxes[node, 1, axis] - start[axis]) * inverse[axis]
        begin, end = max(begin, min(low, high)), min(end, max(low, high))
    return begin <= end


@parallel_kernel
def _cast_rays(
    share: Share,
    boxes: Array,
    first: Array,
    corners: Array,
    starts: Array,
    ways: Array,
    counting: bool,
    answers: Array,
) -> None:
    """Give each segment's first hit or, if `counting`, its exits less its entries."""
    leaves = len(first) - 1
    # A first hit must not slip between two triangles, and a count must not take both.
    slack = 0.0 if counting else 1e-9
    for chunk in own_range(share, (len(starts) + _CHUNK - 1) // _CHUNK):
        stack = np.empty(64, np.int64)
        for row in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(starts))):
            start = starts[row, 0], starts[row, 1], starts[row, 2]
            way = ways[row, 0], ways[row, 1], ways[row, 2]
            inverse = 1 / way[0], 1 / way[1], 1 / way[2]
            hit, exits, stack[0], top = np.inf, 0.0, 1, int(math.isfinite(_dot(start, way)))
            while top:
                top -= 1
                node = stack[top]
                if not _meets_box(boxes, node, start, inverse, min(hit, 1.0)):
                    continue
                if node < leaves:
                    stack[top], stack[top + 1] = 2 * node, 2 * node + 1
                    top += 2
                    continue
                for triangle in range(first[node - leaves], first[node - leaves + 1]):
                    # Möller and Trumbore's test.
                    a = _from_corner(corners, triangle, 0, start)
                    one = _minus(a, _from_corner(corners, triangle, 1, start))
                    two = _minus(a, _from_corner(corners, triangle, 2, start))
                    p, q = _cross(way, two), _cross(a, one)
                    scale = 1 / _dot(one, p)
                    u, v, along = _dot(a, p) * scale, _dot(way, q) * scale, _dot(two, q) * scale
                    if u >= -slack and v >= -slack and u + v <= 1 + slack and 0 <= along <= 1:
                        if counting:
                            exits += 1.0 if scale < 0 else -1.0
                        else:
                            hit = min(hit, along)
            answers[row] = exits if counting else hit
