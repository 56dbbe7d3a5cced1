"""Coastlines on the sphere: lines in (lon, lat) that become chains of mesh edges."""

import numpy as np

from femspde import _lonlat
from femspde._types import Array, Shape
from femspde.mesh import _geography, _sizing

_SPLITS = 3  # times that a segment is halved before it is given up
# Other vertices must leave a shore's node this share of the local edge, or they make slivers,
_NODE_ROOM = 0.6
# and a segment's middle this share of its length. Anything over a half makes it a Delaunay edge.
_SEGMENT_ROOM = 0.65


def segments(land: Shape, spacing: float) -> Array:
    """The shores, as (segments, 2 ends, 3) on the unit sphere, no longer than `spacing`."""
    import shapely

    step = np.degrees(spacing)
    rings = shapely.get_rings(shapely.get_parts(land.simplify(step / 8)))
    points, ring = shapely.get_coordinates(shapely.segmentize(rings, step), return_index=True)
    ends = np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]
    # Files cut polygons along the date line and round the pole; those cuts are no shores.
    cut = np.any(_geography.on_cuts(land, ends).all(axis=1), axis=1)
    return _lonlat.to_directions(ends[~cut].reshape(-1, 2), "coastline").reshape(-1, 2, 3)


def chains(shores: Array, cutoff: float) -> tuple[Array, Array]:
    """Nodes at least `cutoff` apart, and the pairs of them that edges must join."""
    from scipy.spatial import KDTree

    nodes = _sizing.thin(shores.reshape(-1, 3), cutoff)
    pairs = np.unique(np.sort(KDTree(nodes).query(shores)[1], axis=1), axis=0)
    return nodes, pairs[pairs[:, 0] != pairs[:, 1]]


def conform(vertices: Array, nodes: Array, pairs: Array, cutoff: float) -> tuple[Array, Array]:
    """Triangulate the sphere's vertices anew, so that the chains are among the edges.

    The convex hull of points on a sphere is their Delaunay triangulation, and it holds every
    segment once that is short enough.
    """
    from scipy.spatial import ConvexHull, KDTree

    tree = KDTree(vertices)
    nearest = vertices[tree.query(nodes)[1]]
    local_edges = tree.query(nearest, k=2)[0][:, 1]
    lengths = np.linalg.norm(nodes[pairs[:, 0]] - nodes[pairs[:, 1]], axis=1)
    centres = np.concatenate([nodes, nodes[pairs].mean(axis=1)])
    radii = np.concatenate([_NODE_ROOM * local_edges, _SEGMENT_ROOM * lengths])
    clear = np.ones(len(vertices), bool)
    for crowding in tree.query_ball_point(centres, radii):
        clear[crowding] = False
    points = np.concatenate([nodes, vertices[clear]])
    for attempt in range(_SPLITS + 1):
        cells = ConvexHull(points).simplices.astype(np.int64)
        edges = np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
        as_key = [len(points), 1]  # one number for each pair of nodes
        missing = ~np.isin(pairs @ as_key, edges @ as_key)
        # Shores that cross or graze each other at this scale are left be, not split into slivers.
        middles = points[pairs].mean(axis=1)
        missing &= KDTree(points).query(middles)[0] > cutoff / 2
        gaps = KDTree(middles[missing]).query(middles[missing], k=2)[0][:, 1]
        missing[missing] = gaps > cutoff / 2
        if not missing.any() or attempt == _SPLITS:
            break
        middles = middles[missing]
        numbers = len(points) + np.arange(len(middles))
        halves = [np.column_stack([ends, numbers]) for ends in pairs[missing].T]
        pairs = np.concatenate([pairs[~missing], *halves])
        points = np.concatenate([points, middles / np.linalg.norm(middles, axis=1, keepdims=True)])
    return points, cells
