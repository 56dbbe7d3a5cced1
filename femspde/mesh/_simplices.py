"""Geometry and connectivity of many segments, triangles or tetrahedra at once."""

import math
from itertools import combinations

import numpy as np

from femspde._types import Array


def measures(spans: Array) -> Array:
    """Lengths, areas or volumes, from the (cells, dim, ambient) edges out of the first corner."""
    dim, ambient = spans.shape[1:]
    if dim == 1:
        return np.linalg.norm(spans[:, 0], axis=1)
    if ambient == 2:
        return np.abs(spans[:, 0, 0] * spans[:, 1, 1] - spans[:, 0, 1] * spans[:, 1, 0]) / 2
    normal = np.cross(spans[:, 0], spans[:, 1])
    if dim == 2:
        return np.linalg.norm(normal, axis=1) / 2
    return np.abs(np.einsum("ij,ij->i", normal, spans[:, 2])) / math.factorial(3)


def gradients(spans: Array) -> Array:
    """Gradients (cells, dim, ambient) of the barycentric coordinates of corners 1, …, dim."""
    dim, ambient = spans.shape[1:]
    if dim == 1:
        return spans / np.sum(spans**2, axis=2, keepdims=True)
    if ambient == 2:
        turned = np.stack([spans[:, 1, ::-1] * [1, -1], spans[:, 0, ::-1] * [-1, 1]], axis=1)
        return turned / np.einsum("ij,ij->i", turned[:, 0], spans[:, 0])[:, None, None]
    first, second = spans[:, 0], spans[:, 1]
    normal = np.cross(first, second)
    third = spans[:, 2] if dim == 3 else normal
    dual = np.stack([np.cross(second, third), np.cross(third, first), normal][:dim], axis=1)
    return dual / np.einsum("ij,ij->i", normal, third)[:, None, None]


def basis_gradients(spans: Array) -> Array:
    """Gradients (cells, corners, ambient) of the basis functions of all corners."""
    later = gradients(spans)
    return np.concatenate([-later.sum(axis=1, keepdims=True), later], axis=1)


def edge_lengths(spans: Array) -> Array:
    """(cells, edges of a cell)."""
    across = [spans[:, a] - spans[:, b] for a, b in combinations(range(spans.shape[1]), 2)]
    return np.column_stack([np.linalg.norm(e, axis=1) for e in [*spans.swapaxes(0, 1), *across]])


def smallest_angles(spans: Array) -> Array:
    """The smallest angle of each triangle, in degrees."""
    longer = np.sort(edge_lengths(spans), axis=1)[:, 1:]  # the two edges that meet at it
    sines = 2 * measures(spans) / longer.prod(axis=1)
    return np.degrees(np.arcsin(np.minimum(sines, 1)))


def boundary_facets(cells: Array) -> Array:
    """The facets that belong to one cell only."""
    corners = cells.shape[1]
    ordered = np.sort(cells, axis=1)
    faces = combinations(range(corners), corners - 1)
    facets = np.concatenate([ordered[:, face] for face in faces])
    facets = facets[np.lexsort(facets.T)]
    differs = np.concatenate([[True], (facets[1:] != facets[:-1]).any(axis=1), [True]])
    return facets[differs[:-1] & differs[1:]]


def renumbered(vertices: Array, cells: Array) -> tuple[Array, Array]:
    """The same mesh with neighbours close in memory, which speeds up every product with it."""
    from scipy.spatial import KDTree

    order = KDTree(vertices, balanced_tree=False, compact_nodes=False).indices
    cells = np.argsort(order)[cells]
    return vertices[order], cells[np.argsort(cells[:, 0], kind="stable")]


def drop_unused(vertices: Array, cells: Array) -> tuple[Array, Array]:
    used = np.zeros(len(vertices), bool)
    used[cells] = True
    return vertices[used], (np.cumsum(used) - 1)[cells]
