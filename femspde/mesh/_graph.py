"""Points joined by straight segments: searching, splitting and merging them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femspde._types import Array
from femspde.mesh._paths import rounding


class Graph(NamedTuple):
    """`points` (n, 2 or 3), the distinct `segments` (m, 2) between them, and whether a line `ends`
    at each point."""

    points: Array
    segments: Array
    ends: Array

    @property
    def spans(self) -> Array:
        return self.points[self.segments[:, 1]] - self.points[self.segments[:, 0]]

    @property
    def directions(self) -> Array:
        spans = self.spans
        return spans / np.linalg.norm(spans, axis=1, keepdims=True)

    @property
    def flat(self) -> Array:
        """The points in two dimensions. Seen from above, no two things are farther apart."""
        flat = self.points - self.points.mean(axis=0)
        return flat if flat.shape[1] == 2 else flat @ np.linalg.eigh(flat.T @ flat)[1][:, 1:]

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.spans, axis=1).sum())

    @property
    def degrees(self) -> Array:
        return np.bincount(self.segments.ravel(), minlength=len(self.points))

    @property
    def size(self) -> float:
        """The diagonal, unless the parts lie farther apart than they are long."""
        return min(float(np.linalg.norm(np.ptp(self.points, axis=0))), self.length)

    @property
    def mean_reach(self) -> float:
        """The mean length from one junction or dead end to the next."""
        degrees = self.degrees
        return self.length / max(degrees[degrees != 2].sum() / 2, 1)


def connected(pairs: Array, count: int) -> Array:
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def least(groups: Array, *keys: Array) -> Array:
    """The member of each group that comes first by these keys."""
    order = np.lexsort([*keys[::-1], groups])
    return order[np.diff(groups[order], prepend=-1) > 0]


def merged(graph: Graph, pairs: Array) -> Graph:
    """Each pair of points as one, which lies where most segments meet."""
    groups = connected(pairs, len(graph.points))
    kept = least(groups, -graph.degrees)
    low, high = np.sort(groups[graph.segments], axis=1).astype(np.int64).T
    keys = np.unique((low * len(kept) + high)[low < high])
    used, segments = np.unique(np.column_stack(np.divmod(keys, len(kept))), return_inverse=True)
    ends = np.bincount(groups, graph.ends) > 0
    return Graph(graph.points[kept[used]], segments.reshape(-1, 2), ends[used])


def split(graph: Graph, segments: Array, shares: Array, points: Array) -> Graph:
    """With these new points at these shares of these segments. They are numbered last."""
    count = len(graph.segments)
    owners = np.r_[np.arange(count), segments]
    order = np.lexsort([np.r_[np.full(count, -1.0), shares], owners])
    starts = np.r_[graph.segments[:, 0], len(graph.points) + np.arange(len(points))][order]
    owners = owners[order]
    stops = np.where(np.diff(owners, append=-1), graph.segments[owners, 1], np.roll(starts, -1))
    ends = np.pad(graph.ends, (0, len(points)))
    return Graph(np.vstack([graph.points, points]), np.column_stack([starts, stops]), ends)


def nearest_on(graph: Graph, points: Array, segments: Array) -> tuple[Array, Array]:
    """The share of each segment at which it is nearest to its point, and the distance."""
    starts, stops = graph.points[graph.segments[segments]].swapaxes(0, 1)
    spans, offsets = stops - starts, points - starts
    shares = np.clip(np.sum(offsets * spans, axis=1) / np.sum(spans**2, axis=1), 0, 1)
    return shares, np.linalg.norm(offsets - shares[:, None] * spans, axis=1)


def within(graph: Graph, points: Array, distance: float) -> tuple[Array, Array, Array, Array]:
    """The pairs of one of these points and a segment that are so near; `nearest_on` for each."""
    import shapely

    flat = graph.flat
    tree = shapely.STRtree(shapely.linestrings(flat[graph.segments]))
    which, segments = tree.query(shapely.points(flat[points]), "dwithin", distance)
    shares, widths = nearest_on(graph, graph.points[points[which]], segments)
    near = widths <= distance
    return points[which][near], segments[near], shares[near], widths[near]


def linked(graph: Graph, points: Array, segments: Array, shares: Array) -> Graph:
    """With each of these points joined to that share of that segment."""
    starts, stops = graph.points[graph.segments[segments]].swapaxes(0, 1)
    feet = starts + shares[:, None] * (stops - starts)
    longer = split(graph, segments, shares, feet)
    links = np.column_stack([points, len(graph.points) + np.arange(len(feet))])
    empty = np.linalg.norm(longer.spans, axis=1) <= rounding(graph.points)
    return merged(longer, np.vstack([links, longer.segments[empty]]))


def walked(graph: Graph, is_node: Array) -> tuple[Array, Array]:
    """The segments in order along each reach from node to node, and which points are nodes.

    Those given must include all junctions and dead ends. A ring without any gets one.
    Segment s is walked forwards as step 2s, and backwards as 2s + 1.
    """
    origins, is_node = graph.segments.ravel(), is_node.copy()
    passing = np.flatnonzero(~is_node[origins])
    out = passing[np.argsort(origins[passing], kind="stable")].reshape(-1, 2)
    following = np.full(len(origins), -1)
    following[out ^ 1] = out[:, ::-1]
    onwards, done, steps = following.tolist(), bytearray(len(graph.segments)), []
    for step in np.argsort(~is_node[origins], kind="stable").tolist():
        if not done[step // 2]:
            is_node[origins[step]] = True
        while step >= 0 and not done[step // 2]:
            done[step // 2] = True
            steps.append(step)
            step = onwards[step]
    return origins[np.array(steps)[:, None] ^ [0, 1]], is_node
