"""Coarser meshes of the same region: equilateral where they can be, and with the same boundary."""

import numpy as np

from femspde._errors import InputError
from femspde._types import Array
from femspde.mesh import _simplices
from femspde.mesh._mesh import Mesh, geometry_of

_SPACING = 0.7  # of the edge that is wanted: the least distance between nodes
_FINER = 0.7  # of that edge; where the mesh's own are shorter, a lattice takes their place
_GRADING = 0.8  # of the distance from the boundary, whose nodes all stay
_FLAT = 1e-9  # of the longest edge squared: a triangle of less area lies along the boundary
_ROW = np.sqrt(3) / 2
_OFFSET = np.array([0.2137, 0.1291])  # edges, so that no node of a lattice lies halfway


def coarsened(mesh: Mesh, edge: float) -> Mesh | None:
    """A plane's or a sphere's mesh with edges of about this length wherever its own are shorter.
    None if Delaunay's triangles of its nodes do not follow the boundary."""
    boundary = geometry_of(mesh).boundary
    rim, facets = np.unique(boundary, return_inverse=True)
    points = _nodes(mesh, rim, edge)
    cells = _triangles(mesh, points)
    if not len(cells) or len(np.unique(cells)) < len(points):
        return None
    own = _simplices.boundary_facets(cells)
    if not np.array_equal(_sorted(own), _sorted(facets.reshape(boundary.shape))):
        return None
    try:
        coarse = Mesh(points, cells, sphere=mesh.radius is not None)
    except InputError:
        return None
    return coarse if coarse.contains(mesh.vertices).all() else None


def _sorted(facets: Array) -> Array:
    return np.unique(np.sort(facets, axis=1), axis=0)


def _snapped(points: Array, edge: float) -> Array:
    """The distinct points of a triangular lattice that are near these, in the plane."""
    x, y = (points / edge + _OFFSET).T
    rows = np.rint(y / _ROW)
    cells = np.unique(np.rint(x - rows / 2) + 1j * rows)
    return (np.column_stack([cells.real + cells.imag / 2, cells.imag * _ROW]) - _OFFSET) * edge


def _lattice(points: Array, edge: float, radius: float | None) -> Array:
    """On a sphere there is one in each of six stereographic charts, the first at the points."""
    if radius is None:
        centre = points.mean(axis=0)
        return _snapped(points - centre, edge) + centre
    axes = np.linalg.qr(np.column_stack([points.mean(axis=0) / radius + 1e-3, np.eye(3)]))[0]
    turned = points @ axes / radius
    nearest = np.abs(turned).argmax(axis=1)
    found = []
    for axis in range(3):
        for sign in (1, -1):
            own = sign * np.roll(turned[(nearest == axis) & (sign * turned[:, axis] > 0)], -axis, 1)
            flat = _snapped(own[:, 1:] / (1 + own[:, :1]), edge / radius / 2)
            squares = np.sum(flat**2, axis=1, keepdims=True)
            found.append(
                sign * np.roll(np.hstack([1 - squares, 2 * flat]) / (1 + squares), axis, 1)
            )
    return np.concatenate(found) @ axes.T * radius


def _nodes(mesh: Mesh, rim: Array, edge: float) -> Array:
    """The rim; then the lattice's points and the mesh's nodes, unless one before is too near."""
    from scipy.spatial import KDTree

    fine = geometry_of(mesh).node_measures < _ROW * (_FINER * edge) ** 2
    lattice = _lattice(mesh.vertices[fine], edge, mesh.radius) if fine.any() else mesh.vertices[:0]
    lattice = lattice[mesh.contains(lattice)] if len(lattice) else lattice
    candidates = np.concatenate([lattice, np.delete(mesh.vertices, rim, axis=0)])
    rooms = np.full(len(candidates), _SPACING * edge)
    crowded = np.zeros(len(candidates), bool)
    if len(rim):
        inwards, _ = KDTree(mesh.vertices[rim]).query(candidates, distance_upper_bound=edge)
        rooms = np.minimum(rooms, _GRADING * inwards)
        crowded[: len(lattice)] = inwards[: len(lattice)] < edge
    tree = KDTree(candidates, balanced_tree=False)
    kept = []
    for index in range(len(candidates)):
        if not crowded[index]:
            kept.append(index)
            crowded[tree.query_ball_point(candidates[index], rooms[index])] = True
    return np.concatenate([mesh.vertices[rim], candidates[kept]])


def _triangles(mesh: Mesh, points: Array) -> Array:
    """Delaunay's, as far as they lie on the mesh."""
    from scipy.spatial import ConvexHull, Delaunay, QhullError

    try:
        if mesh.radius is None:
            cells = Delaunay(
                (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
            ).simplices
        else:
            hull = ConvexHull(points / mesh.radius)
            cells = hull.simplices[hull.equations[:, -1] < 0]
    except QhullError:
        return np.zeros((0, 3), int)
    spans = points[cells[:, 1:]] - points[cells[:, :1]]
    longest = _simplices.edge_lengths(spans).max(axis=1)
    cells = cells[_simplices.measures(spans) > _FLAT * longest**2]
    centres = points[cells].mean(axis=1)
    if mesh.radius is not None:
        centres *= mesh.radius / np.linalg.norm(centres, axis=1, keepdims=True)
    return cells[mesh.contains(centres)]
