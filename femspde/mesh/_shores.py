"""Coastlines on the plane: lines that become chains of nodes among those of a mesh."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from femspde._types import Array, Shape
from femspde.mesh import _outlines, _simplices, _sizing
from femspde.mesh._delaunay import Skeleton

_SNAPS = (0.05, 0.3, 1)  # of the detail; the fewer its corners, the closer a shore is followed
_SHIFT = 0.5  # of that distance, by which simplifying may move a shore
_NODE_ROOM = 0.65  # of the local edge, that other nodes leave a shore
_ROUNDING = 1e-9


def simplified(shores: Shape, domain: Shape, detail: float) -> tuple[Array, float]:
    """The shores in the domain as lines, and the distance within which their nodes merge."""
    import shapely

    box = np.array(domain.bounds) + detail * np.array([-1, -1, 1, 1])
    near = shapely.line_merge(shapely.clip_by_rect(shores, *box))
    for share in _SNAPS:
        snap = share * detail
        parts = shapely.get_parts(near.simplify(_SHIFT * snap).intersection(domain))
        lines = parts[shapely.length(parts) > 0]
        if shapely.get_num_coordinates(lines).sum() <= _outlines.affordable_corners(0):
            break
    islets = shapely.is_closed(lines) & (shapely.minimum_bounding_radius(lines) < snap)
    return lines[~islets], snap


def skeleton(
    vertices: Array,
    cells: Array,
    stations: Array,
    lines: Array,
    snap: float,
    size: Callable[[Array], Array],
) -> Skeleton:
    """The mesh's nodes and rim, with chains along the lines in place of the nodes beside them."""
    import shapely
    from scipy.spatial import KDTree

    rim = _simplices.boundary_facets(cells).astype(np.int64)
    if not len(lines):
        return Skeleton(vertices, rim, rim[:0])
    chains, corner_count = _chains(lines, size)
    tree = shapely.STRtree(shapely.linestrings(chains.nodes[chains.shores]))
    room = _NODE_ROOM * KDTree(vertices).query(vertices, k=2)[0][:, 1]
    crowding = tree.query(shapely.points(vertices), "dwithin", np.maximum(room, snap))[0]
    kept = np.ones(len(vertices), bool)
    kept[crowding] = False
    kept[rim] = True
    kept[KDTree(stations).query(vertices)[0] < _ROUNDING] = True
    result = Skeleton(vertices[kept], (np.cumsum(kept) - 1)[rim], rim[:0])

    afloat = _land_on_rim(result, chains.nodes, snap)
    # Corners come first, so that the nodes between them are the ones to give way.
    is_corner = np.arange(len(chains.nodes)) < corner_count
    for group in (is_corner, ~is_corner):
        points = chains.nodes[group & afloat]
        points = points[KDTree(result.nodes).query(points)[0] > snap]
        result.nodes = np.concatenate([result.nodes, _sizing.thin(points, snap)])
    nearest = KDTree(result.nodes).query(chains.nodes)[1]
    pairs = np.unique(np.sort(nearest[chains.shores]), axis=0)
    result.shores = pairs[pairs[:, 0] != pairs[:, 1]]
    return result


def _chains(lines: Array, size: Callable[[Array], Array]) -> tuple[Skeleton, int]:
    """The lines in pieces no longer than the local size, and how many nodes are their corners."""
    import shapely

    corners, line = shapely.get_coordinates(lines, return_index=True)
    starts = np.flatnonzero(line[:-1] == line[1:])
    pairs = np.column_stack([starts, starts + 1])
    chains = Skeleton(corners, pairs[:0], pairs)
    while True:
        middles, halves = chains.circles(chains.shores)
        pieces = np.ceil(2 * halves / size(middles))
        long = pieces > 1
        if not long.any():
            return chains, len(corners)
        chains.shores = chains.split(chains.shores, long, pieces[long] // 2 / pieces[long])


def _land_on_rim(mesh: Skeleton, points: Array, snap: float) -> Array:
    """Give the rim a node for each point within `snap` of it, and say which points are not."""
    import shapely

    edges = shapely.STRtree(shapely.linestrings(mesh.nodes[mesh.rim]))
    afloat = np.ones(len(points), bool)
    afloat[edges.query(shapely.points(points), "dwithin", snap)[0]] = False
    for point in points[~afloat]:
        start, end = mesh.nodes[mesh.rim.T]
        along = end - start
        shares = np.clip(np.sum((point - start) * along, axis=1) / np.sum(along**2, axis=1), 0, 1)
        nearest = np.linalg.norm(start + shares[:, None] * along - point, axis=1).argmin()
        share = shares[nearest]
        if min(share, 1 - share) * np.linalg.norm(along[nearest]) > snap:
            mesh.rim = mesh.split(mesh.rim, np.arange(len(mesh.rim)) == nearest, share)
    return afloat
