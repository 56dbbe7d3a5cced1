"""Meshes that are fine at some spots and grow with the distance from them, without a mesher.

A coarse mesh of nearly equilateral triangles is split in four, level by level, near the spots.
Where a level ends, its unsplit neighbours are cut in two or three to meet it (red–green refinement;
Bank, Sherman and Weiser 1983, "Some refinement algorithms and data structures for regular local
mesh refinement"). Each doubling of the distance costs the same few nodes, so the mesh can reach
very far. Points are in one or two dimensions about the origin, or on the unit sphere.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from femspde._types import Array
from femspde.mesh._refine import _edges, _with_midpoints, subdivide
from femspde.mesh._simplices import drop_unused

STEEPEST = 0.5  # grading at which each level still lies well within the one before
_ICOSAHEDRON_EDGE = 1.2  # over the frequency, about the mean edge on the unit sphere
_FREQUENCIES = (5, 6, 7, 8, 9)  # which span a factor of two in the edge
_BASE_HALVINGS = 2  # the outermost cells are never split, so they start this small
_LEVEL_BIAS = 0.25  # a spot gets a finer level only once it is this far past halfway to it
_CLOSURES = 3
_LONGEST_ON_SPHERE = 0.7  # radians; with longer edges the cells would not follow the sphere
_SPACING = 0.75  # of the edge that is wanted: the least distance between nodes when thinning


class Spots(NamedTuple):
    """`points` (n, ambient) with the `edges` (n,) wanted there. Elsewhere, edges may grow to
    `grading` times the distance from a spot."""

    points: Array
    edges: Array
    grading: float


def graded(spots: Spots, radius: float) -> tuple[Array, Array]:
    """The vertices and cells of a mesh that covers at least this radius, or the whole sphere."""
    from scipy.spatial import KDTree

    vertices, cells, edge = _base(spots.points.shape[1], float(np.median(spots.edges)), radius)
    depths = np.rint(np.log2(edge / spots.edges) - _LEVEL_BIAS)
    finished = []
    for depth in range(int(depths.max())):
        near = KDTree(spots.points[depths > depth], balanced_tree=False)
        within = edge / 2**depth / min(spots.grading, STEEPEST)
        distances, _ = near.query(vertices[cells].mean(axis=1), distance_upper_bound=within)
        split = _split_segments if cells.shape[1] == 2 else _split_triangles
        vertices, cells, left = split(vertices, cells, np.isfinite(distances))
        finished.append(left)
    return vertices, np.concatenate([*finished, cells])


def _base(ambient: int, typical: float, radius: float) -> tuple[Array, Array, float]:
    """A coarse mesh and its edge, of which the `typical` one is a half, a quarter or so on."""
    if ambient == 3:
        levels = np.log2(_ICOSAHEDRON_EDGE / np.array(_FREQUENCIES) / typical)
        frequency = _FREQUENCIES[np.abs(levels - np.rint(levels)).argmin()]
        return *_icosphere(frequency), _ICOSAHEDRON_EDGE / frequency
    inradius = 1.0 if ambient == 1 else np.sqrt(3) / 2
    side = typical * 2 ** np.ceil(np.log2(radius / inradius / typical))
    if ambient == 1:
        nodes = np.arange(2 * 2**_BASE_HALVINGS + 1)
        vertices = np.linspace(-side, side, len(nodes))[:, None]
        return vertices, np.column_stack([nodes[:-1], nodes[1:]]), side / 2**_BASE_HALVINGS
    corners = np.arange(6)
    angles = corners * np.pi / 3
    vertices = np.vstack([side * np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = np.column_stack([np.full(6, 6), corners, np.roll(corners, -1)])
    for _ in range(_BASE_HALVINGS):
        vertices, cells = subdivide(vertices, cells)
    return vertices, cells, side / 2**_BASE_HALVINGS


def _icosphere(frequency: int) -> tuple[Array, Array]:
    """An icosahedron with each edge cut into so many parts, on the unit sphere."""
    golden = (1 + np.sqrt(5)) / 2
    rectangle = [(0, a, b) for a, b in product((-1, 1), (-golden, golden))]
    corners = np.concatenate([np.roll(rectangle, k, axis=1) for k in range(3)])
    shares = [s for s in product(range(frequency + 1), repeat=3) if sum(s) == frequency]
    points = (np.array(shares) @ corners[_delaunay(corners)]).reshape(-1, 3)
    points = points[np.unique(points.round(9) + 0.0, axis=0, return_index=True)[1]]
    vertices = points / np.linalg.norm(points, axis=1, keepdims=True)
    return vertices, _delaunay(vertices)


def _delaunay(points: Array) -> Array:
    """Segments, or triangles that turn anticlockwise. On a sphere they are the convex hull's."""
    from scipy.spatial import ConvexHull, Delaunay

    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    if points.shape[1] == 2:
        return Delaunay(points).simplices
    cells = ConvexHull(points).simplices
    inward = np.linalg.det(points[cells]) < 0
    cells[inward] = cells[inward, ::-1]
    return cells


def _split_segments(vertices: Array, cells: Array, marked: Array) -> tuple[Array, Array, Array]:
    """The vertices, the halves of the marked cells, and the other cells."""
    start, end = cells[marked].T
    middle = len(vertices) + np.arange(len(start))
    halves = np.column_stack([start, middle, middle, end]).reshape(-1, 2)
    return _with_midpoints(vertices, cells[marked]), halves, cells[~marked]


def _split_triangles(vertices: Array, cells: Array, marked: Array) -> tuple[Array, Array, Array]:
    """The vertices, the quarters of the marked cells, and the other cells, cut to meet them."""
    edges, opposite = _edges(cells, len(vertices))
    # An edge of one cell only borders a coarser level, which is finished.
    inner = (np.bincount(opposite.ravel()) == 2)[opposite].all(axis=1)
    split = np.zeros(len(edges), bool)
    split[opposite[marked & inner]] = True
    for _ in range(_CLOSURES):  # four good triangles in place of three poor ones
        split[opposite[(split[opposite].sum(axis=1) == 2) & inner]] = True
    middles = np.where(split, len(vertices) + np.cumsum(split) - 1, -1)[opposite]
    count = split[opposite].sum(axis=1)

    def turned(cuts: int) -> tuple[Array, Array]:
        """Corners and middles of the cells with so many cuts, the odd edge opposite the first."""
        chosen = count == cuts
        odd = (split[opposite[chosen]] == (cuts == 1)).argmax(axis=1)
        turn = (odd[:, None] + np.arange(3)) % 3
        corners = np.take_along_axis(cells[chosen], turn, axis=1)
        return corners.T, np.take_along_axis(middles[chosen], turn, axis=1).T

    (a, b, c), (bc, _, _) = turned(1)
    in_two = np.column_stack([a, b, bc, a, bc, c])
    (a, b, c), (_, ca, ab) = turned(2)
    in_three = np.column_stack([a, ab, ca, ab, b, c, ab, c, ca])
    (a, b, c), (bc, ca, ab) = turned(3)
    in_four = np.column_stack([a, ab, ca, b, bc, ab, c, ca, bc, ab, bc, ca])
    left = np.concatenate([cells[count == 0], in_two.reshape(-1, 3), in_three.reshape(-1, 3)])
    return _with_midpoints(vertices, edges[split]), in_four.reshape(-1, 3), left


def sparing(spots: Spots, radius: float) -> tuple[Array, Array]:
    """As `graded`, with as few nodes as can be, and at any grading: the spots themselves and then a
    finer mesh's nodes, each unless it is too near one before it."""
    from scipy.spatial import KDTree

    finer, _ = graded(spots._replace(edges=spots.edges / 2), radius)
    rim = np.zeros((0, 3))
    if spots.points.shape[1] == 1:
        rim = np.array([[-radius], [radius]])
    elif spots.points.shape[1] == 2:
        angles = np.linspace(0, 2 * np.pi, int(np.ceil(2 * np.pi / spots.grading)) + 1, False)
        rim = np.column_stack([np.cos(angles), np.sin(angles)]) * radius / np.cos(angles[1] / 2)
    distances, nearest = KDTree(spots.points).query(finer)
    wanted = np.maximum(spots.edges[nearest], spots.grading * distances)
    if not len(rim):
        wanted = np.minimum(wanted, _LONGEST_ON_SPHERE)
    else:  # a node just within the rim would leave a sliver
        inside = np.linalg.norm(finer, axis=1) < radius - _SPACING * wanted / 2
        finer = finer[inside]
        wanted = wanted[inside]
    order = np.argsort(wanted, kind="stable")
    candidates = np.concatenate([spots.points, finer[order]])
    rooms = _SPACING * np.concatenate([np.minimum(spots.edges, wanted.max()), wanted[order]])
    tree = KDTree(candidates)
    crowded = np.zeros(len(candidates), bool)
    kept = []
    for index, room in enumerate(rooms):
        if not crowded[index]:
            kept.append(index)
            crowded[tree.query_ball_point(candidates[index], room)] = True
    vertices = np.concatenate([candidates[kept], rim])
    return drop_unused(vertices, _delaunay(vertices))
