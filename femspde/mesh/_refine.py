"""Refinement of meshes. On a sphere, which has radius 1 here, new nodes stay on it."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from femspde._types import Array


def _edges(cells: Array, nodes: int) -> tuple[Array, Array]:
    """The distinct edges, and for each cell the edge opposite each corner."""
    a = cells[:, [1, 2, 0]].astype(np.int64)
    b = cells[:, [2, 0, 1]].astype(np.int64)
    keys, opposite = np.unique(np.minimum(a, b) * nodes + np.maximum(a, b), return_inverse=True)
    return np.column_stack(np.divmod(keys, nodes)), opposite.reshape(-1, 3)


def _with_midpoints(vertices: Array, edges: Array) -> Array:
    middle = (vertices[edges[:, 0]] + vertices[edges[:, 1]]) / 2
    if vertices.shape[1] == 3:
        middle /= np.linalg.norm(middle, axis=1, keepdims=True)
    return np.concatenate([vertices, middle])


def subdivide(vertices: Array, cells: Array) -> tuple[Array, Array]:
    """Split every triangle into four of the same shape."""
    edges, opposite = _edges(cells, len(vertices))
    a, b, c = cells.T
    bc, ca, ab = (opposite + len(vertices)).T  # the new nodes
    children = np.column_stack([a, ab, ca, b, bc, ab, c, ca, bc, ab, bc, ca])
    return _with_midpoints(vertices, edges), children.reshape(-1, 3)


def enforce(vertices: Array, cells: Array, limit: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Bisect longest edges until none exceeds the `limit` at the centre of its triangles.

    A triangle with any edge split has its longest split too. So the mesh stays conforming, and no
    angle falls below half the smallest at the start (Rivara 1984, "Algorithms for refining
    triangular grids suitable for adaptive and multigrid techniques").
    """
    while True:
        edges, opposite = _edges(cells, len(vertices))
        lengths = np.linalg.norm(vertices[edges[:, 0]] - vertices[edges[:, 1]], axis=1)
        # Turn each triangle so that its longest edge is opposite its first corner.
        turn = (lengths[opposite].argmax(axis=1)[:, None] + np.arange(3)) % 3
        cells, opposite = (np.take_along_axis(a, turn, axis=1) for a in (cells, opposite))
        longest = opposite[:, 0]
        split = np.zeros(len(edges), bool)
        pending = lengths[longest] > limit(vertices[cells].mean(axis=1))
        if not pending.any():
            return vertices, cells
        # A triangle is always cut across its longest edge first, which keeps its angles sound.
        while pending.any():
            split[longest[pending]] = True
            pending = split[opposite].any(axis=1) & ~split[longest]

        middle = np.where(split, len(vertices) + np.cumsum(split) - 1, -1)
        vertices = _with_midpoints(vertices, edges[split])
        cut = split[longest]
        a, b, c = cells[cut].T
        bc, ca, ab = middle[opposite[cut]].T  # the new nodes, or −1 on an edge that stays whole
        pieces = [cells[~cut]]
        for start, end, between in ((a, b, ab), (c, a, ca)):
            pieces += [
                np.column_stack([start, end, bc])[between < 0],
                np.column_stack([start, between, bc])[between >= 0],
                np.column_stack([between, end, bc])[between >= 0],
            ]
        cells = np.concatenate(pieces)


def _all_edges(cells: Array, nodes: int) -> tuple[Array, Array, Array]:
    """The distinct edges of any simplices, each cell's, and the pairs of corners that they join."""
    pairs = np.array(list(combinations(range(cells.shape[1]), 2)))
    ends = np.sort(cells[:, pairs], axis=2).astype(np.int64)
    keys, of_cells = np.unique(ends @ [nodes, 1], return_inverse=True)
    return np.column_stack(np.divmod(keys, nodes)), of_cells.reshape(len(cells), -1), pairs


def subdivide_tetrahedra(vertices: Array, cells: Array) -> tuple[Array, Array]:
    """Split each into four at its corners, and four round the shortest diagonal of what is left."""
    edges, of_cells, pairs = _all_edges(cells, len(vertices))
    middles = of_cells + len(vertices)  # columns k and 5 − k are on opposite edges
    vertices = np.concatenate([vertices, vertices[edges].mean(axis=1)])
    children = [np.c_[cells[:, k], middles[:, (pairs == k).any(axis=1)]] for k in range(4)]
    diagonals = np.linalg.norm(vertices[middles[:, :3]] - vertices[middles[:, :2:-1]], axis=2)
    for k in range(3):
        own = middles[diagonals.argmin(axis=1) == k]
        a, b = (k + 1) % 3, (k + 2) % 3
        children += [own[:, [k, 5 - k, i, j]] for i in (a, 5 - a) for j in (b, 5 - b)]
    return vertices, np.concatenate(children)


def halve_long_edges(
    vertices: Array, cells: Array, limit: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Halve the edges of flat simplices until none exceeds the `limit` at its middle. Of those in
    one cell, the longest goes first."""
    finished = []
    while len(cells):
        edges, of_cells, pairs = _all_edges(cells, len(vertices))
        middles = vertices[edges].mean(axis=1)
        lengths = np.linalg.norm(vertices[edges[:, 0]] - vertices[edges[:, 1]], axis=1)
        split = lengths > limit(middles)
        pending = split[of_cells].any(axis=1)
        finished.append(cells[~pending])
        cells, of_cells = cells[pending], of_cells[pending]
        ranks = np.where(split, lengths.argsort().argsort(), -1)[of_cells]
        first = ranks.argmax(axis=1)
        split[of_cells[np.arange(len(pairs)) != first[:, None]]] = False
        chosen = of_cells[np.arange(len(cells)), first]
        cut = np.flatnonzero(split[chosen])
        new = (len(vertices) + np.cumsum(split) - 1)[chosen[cut]]
        others = cells[cut]
        others[np.arange(len(cut)), pairs[first[cut], 0]] = new
        cells[cut, pairs[first[cut], 1]] = new
        vertices, cells = (
            np.concatenate([vertices, middles[split]]),
            np.concatenate([cells, others]),
        )
    return vertices, np.concatenate(finished)
