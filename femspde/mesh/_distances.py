"""Shortest distances along a mesh of segments."""

import numpy as np
from scipy import sparse

from femspde._types import Array

_HELD = 2**22  # distances to nodes, at once

Located = tuple[Array, Array]  # the cells of some points, and the weights on their two nodes


def along(cells: Array, lengths: Array, a: Located, b: Located) -> Array:
    """From each point of `a` to each of `b`. The way leaves a cell by one of its two nodes,
    unless both points are in it."""
    from scipy.sparse.csgraph import dijkstra

    if len(b[0]) < len(a[0]):
        return along(cells, lengths, b, a).T
    size = int(cells.max()) + 1
    order = np.argsort(lengths)  # of two cells between the same nodes, the shorter counts
    pairs, first = np.unique(np.sort(cells[order], axis=1), axis=0, return_index=True)
    graph = sparse.csr_array((lengths[order][first], tuple(pairs.T)), shape=(size, size))
    (cells_a, to_a), (cells_b, to_b) = ((c, lengths[c, None] * w[:, ::-1]) for c, w in (a, b))
    result = np.empty((len(cells_a), len(cells_b)))
    step = max(1, _HELD // max(size, len(cells_b)))
    for start in range(0, len(result), step):
        rows = slice(start, start + step)
        nodes, which = np.unique(cells[cells_a[rows]], return_inverse=True)
        from_nodes = dijkstra(graph, directed=False, indices=nodes)
        reached = np.min(from_nodes[which.reshape(-1, 2)] + to_a[rows, :, None], axis=1)
        round_about = np.min(reached[:, cells[cells_b]] + to_b, axis=2)
        direct = np.where(cells_a[rows, None] == cells_b, abs(to_a[rows, :1] - to_b[:, 0]), np.inf)
        result[rows] = np.minimum(round_about, direct)
    return result
