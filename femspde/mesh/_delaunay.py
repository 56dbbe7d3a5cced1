"""Delaunay refinement of a planar mesh: it removes needles, and brings shores among the edges.

The rim is kept exactly. Shores give way where they cross or graze each other, since following them
there would take needles. The method is Ruppert's, with many points added in each round.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femspde._types import Array, Shape
from femspde.mesh import _simplices

_NEEDLE = 15  # degrees; a mesh with no smaller angle is left as it is
_LEAST_ANGLE = 20  # degrees; refinement is sure to end only up to about this
_LEAST_IN_A_CORNER = 11  # degrees, which the sharpest corner of an outline allows
# Refinement is given up after so many rounds, or so many nodes plus a multiple of the first.
_ROUNDS = 100
_MOST_ADDED = 50_000
_MOST_GROWTH = 10
_ACUTE = 0.5  # cosine; rim edges that meet more sharply would split each other for ever
_SAME_DISTANCE = 1e-3  # relative
_APART = 0.7  # of a triangle's circumradius, between its new node and others of the same round
_FRAME = 3 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])  # keeps the rim off the convex hull


@dataclass
class Skeleton:
    """Nodes (n, 2), with the pairs of them (k, 2) that edges must join on the rim and on shores."""

    nodes: Array
    rim: Array
    shores: Array

    def split(self, pairs: Array, chosen: Array, shares: Array | float = 0.5) -> Array:
        """The pairs, with a new node at this share of the way along each chosen one."""
        start, end = self.nodes[pairs[chosen].T]
        numbers = len(self.nodes) + np.arange(len(start))
        added = start + np.reshape(shares, (-1, 1)) * (end - start)
        self.nodes = np.concatenate([self.nodes, added])
        halves = [np.column_stack([ends, numbers]) for ends in pairs[chosen].T]
        return np.concatenate([pairs[~chosen], *halves])

    def circles(self, pairs: Array) -> tuple[Array, Array]:
        """The middle and half the length of each pair."""
        start, end = self.nodes[pairs.T]
        return (start + end) / 2, np.linalg.norm(end - start, axis=1) / 2


def has_needles(vertices: Array, cells: Array) -> bool:
    return bool(_smallest_angles(vertices[cells]).min() < _NEEDLE)


def refined(
    skeleton: Skeleton, domain: Shape, snap: float, limit: Callable[[Array], Array]
) -> tuple[Array, Array] | None:
    """A mesh of the domain on these nodes and more, with edges within the `limit` at its centres.

    New nodes on shores stay `snap` / 2 from all others. None if the refinement does not settle.
    """
    acute = _acute_corners(skeleton)
    most_nodes = _MOST_ADDED + _MOST_GROWTH * len(skeleton.nodes)
    for _ in range(_ROUNDS):
        nodes = skeleton.nodes
        every, cells = _triangulated(nodes, domain)
        edges = every[:, [0, 1, 1, 2, 2, 0]]
        too_long = np.sqrt(_by_length(nodes, cells)[1][:, 2]) > limit(nodes[cells].mean(axis=1))
        poor = cells[too_long | _needles(skeleton, cells, acute)]
        if not _smallest_angles(nodes[poor]).all():  # flat, and so without a circumcircle
            break
        centres, radii = _circumcircles(nodes[poor])

        # A node too near the rim or a shore would break it, so that is split in its place.
        cut_rim, off_rim = _encroached(*skeleton.circles(skeleton.rim), centres)
        cut_rim |= ~_among(skeleton.rim, edges)
        inside = _within(domain, centres)
        if (off_rim & ~inside).any():
            cut_rim |= _among(skeleton.rim, _obtuse_bases(nodes, cells))
        middles, halves = skeleton.circles(skeleton.shores)
        roomy = _has_room(middles, nodes, domain, snap / 2)
        cut_shores, off_shores = _encroached(middles, halves * roomy, centres)
        cut_shores = roomy & (cut_shores | ~_among(skeleton.shores, edges))
        free = off_rim & off_shores & inside
        if not (free.any() or cut_rim.any() or cut_shores.any()):
            return _simplices.drop_unused(nodes, cells)

        cut_shores[cut_shores] = _spread(middles[cut_shores], np.full(cut_shores.sum(), snap / 2))
        skeleton.shores = skeleton.split(skeleton.shores, cut_shores)
        skeleton.rim = skeleton.split(skeleton.rim, cut_rim, _rim_shares(skeleton, acute)[cut_rim])
        added = centres[free][_spread(centres[free], _APART * radii[free])]
        skeleton.nodes = np.concatenate([skeleton.nodes, added])
        if len(skeleton.nodes) > most_nodes:
            break
    return None


def _has_room(points: Array, nodes: Array, domain: Shape, distance: float) -> Array:
    """Which points are in the domain, and this far from its rim and from every node."""
    import shapely
    from scipy.spatial import KDTree

    rim = domain.boundary
    shapely.prepare(rim)
    inland = _within(domain, points) & ~shapely.dwithin(rim, shapely.points(points), distance)
    return inland & (KDTree(nodes).query(points)[0] > distance)


def _within(domain: Shape, points: Array) -> Array:
    import shapely

    shapely.prepare(domain)
    return shapely.contains_xy(domain, *points.T)


def _triangulated(nodes: Array, domain: Shape) -> tuple[Array, Array]:
    """The Delaunay triangles, and those of them in the domain."""
    from scipy.spatial import Delaunay

    frame = nodes.mean(axis=0) + _FRAME * np.ptp(nodes, axis=0).max()
    every = Delaunay(np.concatenate([nodes, frame])).simplices.astype(np.int64)
    cells = every[(every < len(nodes)).all(axis=1)]
    return every, cells[_within(domain, nodes[cells].mean(axis=1))]


def _smallest_angles(corners: Array) -> Array:
    return _simplices.smallest_angles(corners[:, 1:] - corners[:, :1])


def _among(pairs: Array, others: Array) -> Array:
    """Which pairs of nodes are among the others, in either order."""
    as_key = [2**31, 1]
    return np.isin(np.sort(pairs) @ as_key, np.sort(others.reshape(-1, 2)) @ as_key)


def _by_length(nodes: Array, cells: Array) -> tuple[Array, Array]:
    """Each cell's edges (n, 3, 2) and their squared lengths (n, 3), the shortest first."""
    edges = cells[:, [[0, 1], [1, 2], [2, 0]]]
    squares = np.sum((nodes[edges[..., 0]] - nodes[edges[..., 1]]) ** 2, axis=2)
    order = np.argsort(squares, axis=1)
    return np.take_along_axis(edges, order[..., None], axis=1), np.sort(squares, axis=1)


def _obtuse_bases(nodes: Array, cells: Array) -> Array:
    """The edges that face an obtuse angle."""
    edges, squares = _by_length(nodes, cells)
    return edges[squares[:, 2] > squares[:, 0] + squares[:, 1], 2]


def _acute_corners(skeleton: Skeleton) -> Array:
    """The nodes at which edges of the rim meet at an acute angle, or at which rings touch."""
    start, end = np.concatenate([skeleton.rim, skeleton.rim[:, ::-1]]).T
    rays = skeleton.nodes[end] - skeleton.nodes[start]
    sums = np.zeros_like(skeleton.nodes)
    np.add.at(sums, start, rays / np.linalg.norm(rays, axis=1, keepdims=True))
    cosines = np.sum(sums**2, axis=1) / 2 - 1
    return np.flatnonzero((cosines > _ACUTE) | (np.bincount(start, minlength=len(sums)) > 2))


def _rim_shares(skeleton: Skeleton, acute: Array) -> Array:
    """Where to split: at a power of two from an acute corner, so that its two sides match."""
    from_start, from_end = np.isin(skeleton.rim, acute).T
    halves = skeleton.circles(skeleton.rim)[1]
    shares = 2 ** np.round(np.log2(halves)) / (2 * halves)
    return np.select([from_start == from_end, from_start], [0.5, shares], 1 - shares)


def _needles(skeleton: Skeleton, cells: Array, acute: Array) -> Array:
    """Which cells have too small an angle, and can be mended."""
    from scipy.spatial import KDTree

    nodes = skeleton.nodes
    angles = _smallest_angles(nodes[cells])
    thin = angles < _LEAST_ANGLE
    if len(acute) and thin.any():
        # No node can help a triangle whose short edge spans the two sides of an acute corner.
        short = _by_length(nodes, cells[thin])[0][:, 0]
        corner = acute[KDTree(nodes[acute]).query(nodes[short].mean(axis=1))[1]]
        first, second = np.linalg.norm(nodes[short.T] - nodes[corner], axis=2)
        spanning = np.isin(short, skeleton.rim).all(axis=1)
        spanning &= np.abs(first - second) < _SAME_DISTANCE * first
        thin[thin] = ~spanning | (angles[thin] < _LEAST_IN_A_CORNER)
    return thin


def _circumcircles(corners: Array) -> tuple[Array, Array]:
    spans = corners[:, 1:] - corners[:, :1]
    offsets = np.einsum("nk,nka->na", np.sum(spans**2, axis=2) / 2, _simplices.gradients(spans))
    return corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)


def _encroached(middles: Array, radii: Array, points: Array) -> tuple[Array, Array]:
    """Which circles hold a point, and which points are in no circle."""
    from scipy.spatial import KDTree

    held = KDTree(points).query_ball_point(middles, radii)
    clear = np.ones(len(points), bool)
    clear[[index for indices in held for index in indices]] = False
    return np.array([len(indices) > 0 for indices in held], dtype=bool), clear


def _spread(points: Array, radii: Array) -> Array:
    """Which points to take, the widest first, so that none is within the radius of another."""
    from scipy.spatial import KDTree

    near = KDTree(points).query_ball_point(points, radii)
    taken = np.zeros(len(points), bool)
    barred = np.zeros(len(points), bool)
    for index in np.argsort(-radii, kind="stable"):
        if not barred[index]:
            taken[index] = True
            barred[near[index]] = True
    return taken
