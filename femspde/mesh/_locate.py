"""Point location in a balanced tree of bounding boxes, whatever the grading of the mesh."""

from functools import reduce

import numpy as np

from femspde._compiled import kernel
from femspde._types import Array
from femspde.mesh import _simplices

_LEAF = 4  # cells
_SORTED_FROM = 20_000  # points; fewer are not worth sorting
_SAMPLED = 32  # cells that suffice to find the widest axis of a group
_STACK = 128  # a search keeps at most two nodes for each level of the tree
# A point is inside if it misses by this share of the mesh's extent, and a few last digits.
_MISS = 1e-9
_MISS_ULPS = 8
_NO_WEIGHT = 1e-13  # a smaller weight is rounding, and would widen the projector's pattern


class Locator:
    """Finds the cell and barycentric coordinates of points; the cell is -1 outside the mesh.

    `origins` is each cell's first corner, (n_cells, ambient), and `spans` is the edges out of it,
    (n_cells, dim, ambient). Corner k ≥ 1 has the coordinate λₖ = ∇λₖ · (x − origin), and a cell
    holds x if no λ is negative. Cells are halved at the median of their widest axis, as in a k-d
    tree (Friedman, Bentley and Finkel 1977, "An algorithm for finding best matches in logarithmic
    expected time"). Embedded cells take the points within `reach`, by default the mesh's extent.
    """

    def __init__(
        self, origins: Array, spans: Array, radius: float | None, *, reach: float | None = None
    ) -> None:
        dim, ambient = spans.shape[1:]
        low = origins + reduce(np.minimum, spans.swapaxes(0, 1), 0.0)
        high = origins + reduce(np.maximum, spans.swapaxes(0, 1), 0.0)
        extent = float(np.linalg.norm(high.max(axis=0) - low.min(axis=0)))
        self._reach = extent if reach is None else reach
        last_digit = float(np.spacing(np.abs(origins).max()))
        tolerance = _MISS * extent + _MISS_ULPS * last_digit
        self._order = order = _tree_order((low + high) / 2)
        self._origins = origins = origins[order]
        self._spans = spans = spans[order]
        self._radial = radius is not None
        self._nearest = dim < ambient and not self._radial

        padding = np.full((len(order), 1), tolerance)
        if radius is not None:
            longest = _simplices.edge_lengths(spans).max(axis=1, keepdims=True)
            padding += longest**2 / (2 * radius)  # the sphere bulges less than this above a cell
            # A third coordinate along the ray from the centre makes the projection radial.
            spans = np.concatenate([spans, origins[:, None]], axis=1)
        self._gradients = np.ascontiguousarray(_simplices.gradients(spans))
        own = self._gradients[:, :dim]
        every = np.concatenate([own.sum(axis=1, keepdims=True), own], axis=1)
        self._slack = tolerance * np.linalg.norm(every, axis=2)
        self._boxes = _tree_boxes(low[order] - padding, high[order] + padding)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The cells (n,) of points (n, ambient), and their weights (n, dim + 1)."""
        if len(points) < _SORTED_FROM:
            return self._search(np.array(points, order="C"))
        # Neighbours in turn walk the same branches, which stay in the cache.
        order = _spatial_order(np.array(points, order="C"), self._boxes[1])
        found, weights = self._search(points.take(order, axis=0))
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return found.take(back), weights.take(back, axis=0)

    def _search(self, points: Array) -> tuple[Array, Array]:
        shared = (points, self._boxes, self._origins, self._gradients)
        if self._nearest:
            found, weights = _nearest(*shared, self._spans, self._reach)
        else:
            found, weights = _containing(*shared, self._slack, self._radial)
        return np.where(found < 0, -1, self._order[found]), weights


def _tree_order(centres: Array) -> Array:
    """Cells in the order of the leaves, a few of them twice so that the tree is complete."""
    levels = max(0, int(np.ceil(np.log2(len(centres) / _LEAF))))
    slots = -(-len(centres) // 2**levels) * 2**levels
    order = np.arange(slots) * len(centres) // slots
    columns = np.ascontiguousarray(centres.T)
    for level in range(levels):
        groups = order.reshape(2**level, -1)
        sample = groups[:, :: max(1, groups.shape[1] // _SAMPLED)]
        widest = np.ptp(columns[:, sample], axis=2).argmax(0)
        halves = np.argpartition(columns[widest[:, None], groups], groups.shape[1] // 2, axis=1)
        order = np.take_along_axis(groups, halves, axis=1).ravel()
    return order


def _tree_boxes(low: Array, high: Array) -> Array:
    """(node, low or high, axis). The root is node 1, and node k has children 2k and 2k + 1."""
    leaves = 2 ** max(0, int(np.ceil(np.log2(len(low) / _LEAF))))
    boxes = np.zeros((2 * leaves, 2, low.shape[1]))
    while leaves:
        low = low.reshape(leaves, -1, low.shape[1]).min(axis=1)
        high = high.reshape(leaves, -1, high.shape[1]).max(axis=1)
        boxes[leaves : 2 * leaves, 0] = low
        boxes[leaves : 2 * leaves, 1] = high
        leaves //= 2
    return boxes


@kernel(nogil=True)
def _spatial_order(points: Array, box: Array) -> Array:
    """A counting sort of the points by the cell of a lattice over the box."""
    side = int(len(points) ** (1 / points.shape[1]) / 2) + 1
    keys = np.full(len(points), 0)
    starts = np.full(side ** points.shape[1] + 1, 0)
    for p in range(len(points)):
        for axis in range(points.shape[1]):
            share = (points[p, axis] - box[0, axis]) / (box[1, axis] - box[0, axis])
            keys[p] = keys[p] * side + int(min(max(share * side, 0), side - 1))
        starts[keys[p] + 1] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    order = np.full(len(points), 0)
    for p in range(len(points)):
        order[starts[keys[p]]] = p
        starts[keys[p]] += 1
    return order


@kernel(inline="always")
def _squared_gap(points: Array, p: int, boxes: Array, node: int) -> float:
    """The squared distance from point p to a node's box."""
    total = 0.0
    for axis in range(points.shape[1]):
        x = points[p, axis]
        total += max(boxes[node, 0, axis] - x, x - boxes[node, 1, axis], 0.0) ** 2
    return total


@kernel(inline="always")
def _coordinates(
    points: Array, p: int, origins: Array, gradients: Array, cell: int, result: Array
) -> None:
    """Put λ₁, λ₂, … of point p in this cell into result[1:]."""
    for k in range(gradients.shape[1]):
        total = 0.0
        for axis in range(points.shape[1]):
            total += gradients[cell, k, axis] * (points[p, axis] - origins[cell, axis])
        result[k + 1] = total


@kernel(nogil=True)
def _containing(
    points: Array, boxes: Array, origins: Array, gradients: Array, slack: Array, radial: bool
) -> tuple[Array, Array]:
    """The first cell that holds each point, depth first through the boxes that hold it."""
    corners = slack.shape[1]
    leaves = len(boxes) // 2
    per_leaf = len(origins) // leaves
    found = np.full(len(points), -1)
    weights = np.zeros((len(points), corners))
    stack = np.full(_STACK, 0)
    trial = np.zeros(4)
    for p in range(len(points)):
        stack[0] = 1
        depth = 1
        while depth and found[p] < 0:
            depth -= 1
            node = stack[depth]
            if node < leaves:
                for child in range(2 * node, 2 * node + 2):
                    stack[depth] = child
                    depth += _squared_gap(points, p, boxes, child) == 0
                continue
            for cell in range((node - leaves) * per_leaf, (node - leaves + 1) * per_leaf):
                _coordinates(points, p, origins, gradients, cell, trial)
                scale = 1 + trial[3] if radial else 1.0
                trial[0] = scale
                inside = scale > 0
                for k in range(1, corners):
                    trial[0] -= trial[k]
                for k in range(corners):
                    inside &= trial[k] >= -slack[cell, k]
                if inside:
                    found[p] = cell
                    total = 0.0
                    for k in range(corners):
                        weights[p, k] = trial[k] if trial[k] > _NO_WEIGHT else 0.0
                        total += weights[p, k]
                    for k in range(corners):
                        weights[p, k] /= total
                    break
    return found, weights


@kernel()
def _squared_miss(offset: Array, spans: Array, weights: Array) -> float:
    total = 0.0
    for axis in range(len(offset)):
        miss = offset[axis]
        for k in range(len(spans)):
            miss -= weights[k + 1] * spans[k, axis]
        total += miss**2
    return total


@kernel()
def _closest_in_cell(offset: Array, spans: Array, trial: Array) -> float:
    """Move the coordinates in `trial` to the cell's closest point; return its squared distance."""
    trial[0] = 1.0
    inside = True
    for k in range(1, len(trial)):
        trial[0] -= trial[k]
        inside = inside and trial[k] >= 0
    if inside and trial[0] >= 0:
        return _squared_miss(offset, spans, trial)
    best = np.inf
    on_edge = np.zeros(len(trial))
    for a in range(1, len(trial)):
        for b in range(a):
            # On the edge e from corner b to corner a, the closest point is at (x − b) · e / e · e.
            reach = 0.0
            length = 0.0
            for axis in range(len(offset)):
                start = spans[b - 1, axis] if b else 0.0
                reach += (offset[axis] - start) * (spans[a - 1, axis] - start)
                length += (spans[a - 1, axis] - start) ** 2
            on_edge[a] = min(max(reach / length, 0.0), 1.0)
            on_edge[b] = 1 - on_edge[a]
            distance = _squared_miss(offset, spans, on_edge)
            if distance < best:
                best = distance
                for k in range(len(trial)):
                    trial[k] = on_edge[k]
            on_edge[a] = 0.0
            on_edge[b] = 0.0
    return best


@kernel(nogil=True)
def _nearest(
    points: Array, boxes: Array, origins: Array, gradients: Array, spans: Array, reach: float
) -> tuple[Array, Array]:
    """The closest cell within `reach` of each point, skipping boxes beyond the best so far."""
    corners = spans.shape[1] + 1
    leaves = len(boxes) // 2
    per_leaf = len(origins) // leaves
    found = np.full(len(points), -1)
    weights = np.zeros((len(points), corners))
    stack = np.full(_STACK, 0)
    trial = np.zeros(corners)
    for p in range(len(points)):
        stack[0] = 1
        depth = 1
        best = reach**2
        while depth:
            depth -= 1
            node = stack[depth]
            if _squared_gap(points, p, boxes, node) >= best:
                continue
            if node < leaves:
                left = _squared_gap(points, p, boxes, 2 * node)
                closer = 2 * node + (_squared_gap(points, p, boxes, 2 * node + 1) < left)
                stack[depth] = closer ^ 1  # its sibling waits
                stack[depth + 1] = closer
                depth += 2
                continue
            for cell in range((node - leaves) * per_leaf, (node - leaves + 1) * per_leaf):
                _coordinates(points, p, origins, gradients, cell, trial)
                distance = _closest_in_cell(points[p] - origins[cell], spans[cell], trial)
                if distance < best:
                    found[p] = cell
                    best = distance
                    for k in range(corners):
                        weights[p, k] = trial[k]
    return found, weights
