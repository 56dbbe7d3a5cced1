"""Integrals of the basis functions over polygons and intervals."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femspde import _checks, _lonlat
from femspde._errors import InputError
from femspde._types import Array, Shape, Sparse
from femspde.mesh import _geography, _regions
from femspde.mesh._mesh import Mesh, geometry_of

_SPHERE_PIECES = (40, 600)  # least and most pieces along the longer side of a polygon
_SLIVER = 1e-14  # share of a polygon's area below which a piece is only rounding
_UNCOVERED = 1e-6  # share of a polygon's area that may lie off the mesh

# A triangle's quarters, and their quarters, by the barycentric coordinates of their corners.
_QUARTERS = np.array([*(np.eye(3) + corner for corner in np.eye(3)), 1 - np.eye(3)]) / 2
_SIXTEENTHS = (_QUARTERS[:, None] @ _QUARTERS).reshape(-1, 3, 3)


def _pieces(mesh: Mesh, polygons: Sequence[Shape]) -> tuple[Array, Array, Array]:
    """Small parts of the polygons, on which the basis is linear: owner, centroid and area."""
    import shapely

    shapes = np.array(polygons, dtype=object)
    if mesh.dim != 2 or 2 not in geometry_of(mesh).point_widths:
        raise InputError("Averages over polygons need a mesh of the plane or the sphere.")
    if mesh.radius is None:
        triangles = shapely.polygons(mesh.vertices[mesh.cells])
        owner, cells = shapely.STRtree(triangles).query(shapes, predicate="intersects")
        centres, areas = _clip(triangles[cells], shapes[owner])
        expected = shapely.area(shapes)
    else:
        owner, centres, areas = _sphere_pieces(mesh, shapes)
        expected = np.bincount(owner, areas, len(shapes))
    counted = areas > _SLIVER * expected[owner]
    counted[counted] = mesh.contains(centres[counted])
    covered = np.bincount(owner[counted], areas[counted], len(shapes))
    bare = covered < expected * (1 - _UNCOVERED)
    if bare.any():
        raise InputError(
            f"region reaches outside the mesh in {_checks.describe_rows(bare)}. Are both in the "
            "same unit? If so, build the mesh round the polygons too."
        )
    return owner[counted], centres[counted], areas[counted]


def _summing(owner: Array, weights: Array, count: int) -> Sparse:
    """The (count, n_pieces) matrix that adds up each owner's pieces, with these weights."""
    return sparse.csr_array((weights, (owner, np.arange(len(owner)))), shape=(count, len(owner)))


def integrals(mesh: Mesh, polygons: Sequence[Shape]) -> Sparse:
    """∫ ψⱼ over each polygon, as (n_polygons, n_nodes).

    Exact on the plane. On the sphere, polygons are in (lon, lat) and are cut into small pieces.
    """
    owner, centres, areas = _pieces(mesh, polygons)
    return _summing(owner, areas, len(polygons)) @ mesh.projector(centres)


def quadrature(mesh: Mesh, window: Shape) -> tuple[Array, Array]:
    """Points and weights for integrals over a polygon, exact for quadratics on whole triangles.

    A quarter of the weight is on the nodes and the rest on the centroids. The nodes alone would
    overstate ∫ exp(u) for a rough u, and so bias a point pattern's range upwards.
    """
    _, centres, areas = _pieces(mesh, [window])
    cells, shares = geometry_of(mesh).locate(centres)
    by_cell = _summing(cells, areas, len(mesh.cells)) @ shares
    if mesh.radius is not None:
        # Whole triangles need no pieces, which on a fine mesh would be too few to be even.
        whole = _whole_cells(mesh, window)
        excess = _spherical_excess(mesh.vertices[mesh.cells[whole]] / mesh.radius)
        by_cell[whole] = excess[:, None] * mesh.radius**2 / 3
        by_cell *= areas.sum() / by_cell.sum()
    used = by_cell.any(axis=1)
    measures = by_cell[used].sum(axis=1)
    barycentric = by_cell[used] / measures[:, None]
    centroids = np.einsum("ck,cka->ca", barycentric, mesh.vertices[mesh.cells[used]])
    on_nodes = np.bincount(mesh.cells.ravel(), by_cell.ravel(), mesh.n_nodes)
    points = np.concatenate([mesh.vertices[on_nodes > 0], centroids])
    weights = np.concatenate([on_nodes[on_nodes > 0] / 4, measures * 3 / 4])
    return points if mesh.radius is None else _lonlat.to_lonlat(points), weights


def inner_quadrature(mesh: Mesh, polygon: Shape, name: str) -> tuple[Array, Array]:
    """Points within a polygon and their areas, fine enough for a curved function of a field."""
    import shapely

    try:
        _, centres, areas = _pieces(mesh, [polygon])
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    if mesh.radius is not None:
        return centres, areas
    triangles = shapely.polygons(mesh.vertices[mesh.cells])
    corners = mesh.vertices[mesh.cells[shapely.STRtree(triangles).query(polygon, "intersects")]]
    small = shapely.polygons(np.einsum("psk,cka->cpsa", _SIXTEENTHS, corners).reshape(-1, 3, 2))
    centres, areas = _clip(small, np.full(len(small), polygon))
    counted = areas > _SLIVER * polygon.area
    counted[counted] = mesh.contains(centres[counted])
    return centres[counted], areas[counted]


def _whole_cells(mesh: Mesh, window: Shape) -> Array:
    """Which cells of a sphere mesh have their corners in the window, and none of its rim."""
    import shapely

    rim = shapely.get_coordinates(shapely.segmentize(window.boundary, _piece_side(mesh, window)))
    off_the_cuts = ~_geography.on_cuts(window, rim).any(axis=1)  # those are no rim
    crossed, _ = geometry_of(mesh).locate(rim[off_the_cuts])
    whole = np.asarray(_regions.covers(window, mesh.vertices)[mesh.cells].all(axis=1))
    whole[crossed] = False
    return whole


def _spherical_excess(corners: Array) -> Array:
    """The areas E of triangles on the unit sphere, from their corners (n, 3, 3).

        tan(E / 2) = |a · (b × c)| / (1 + a·b + b·c + c·a)

    (Van Oosterom and Strackee 1983, "The solid angle of a plane triangle").
    """
    a, b, c = corners.swapaxes(0, 1)
    triple_product = np.abs(np.linalg.det(corners))
    return 2 * np.arctan2(triple_product, 1 + np.sum(a * b + b * c + c * a, axis=1))


def _clip(pieces: Array, shapes: Array) -> tuple[Array, Array]:
    """Centroid and area of each piece within its shape; a linear function needs no more."""
    import shapely

    shapely.prepare(shapes)
    cut = ~shapely.contains(shapes, pieces)
    pieces = pieces.copy()
    pieces[cut] = shapely.intersection(pieces[cut], shapes[cut])
    areas = shapely.area(pieces)
    centres = np.zeros((len(pieces), 2))
    centres[areas > 0] = shapely.get_coordinates(shapely.centroid(pieces[areas > 0]))
    return centres, areas


def _piece_side(mesh: Mesh, shape: Shape) -> float:
    """In degrees: about a quarter of a short edge."""
    side = float(np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max())
    small_area = np.quantile(geometry_of(mesh).measures, 0.1)
    edge = np.degrees(np.sqrt(2 * small_area) / mesh.radius)
    return side / np.clip(4 * side / edge, *_SPHERE_PIECES)


def _sphere_pieces(mesh: Mesh, shapes: Array) -> tuple[Array, Array, Array]:
    import shapely

    assert mesh.radius is not None
    found = []
    for index, shape in enumerate(shapes):
        west, south, east, north = shape.bounds
        if max(-south, north) > _lonlat.HIGHEST_LATITUDE:
            raise InputError(
                "region has a latitude beyond ±90°; on the sphere it is in (lon, lat)."
            )
        step = _piece_side(mesh, shape)
        x, y = np.meshgrid(np.arange(west, east, step), np.arange(south, north, step))
        boxes = shapely.box(x, y, x + step, y + step).ravel()
        shapely.prepare(shape)
        boxes = boxes[shapely.intersects(shape, boxes)]
        centres, areas = _clip(boxes, np.full(len(boxes), shape))
        areas *= np.cos(np.radians(centres[:, 1])) * np.radians(mesh.radius) ** 2
        found.append((np.full(len(areas), index), centres, areas))
    owner, centres, areas = map(np.concatenate, zip(*found, strict=True))
    return owner, centres, areas


def interval_integrals(mesh: Mesh, starts: Array, ends: Array) -> Sparse:
    """∫ ψⱼ from each start to its end, on a mesh from `interval_mesh`."""
    knots = mesh.vertices[:, 0]
    period = geometry_of(mesh).period
    if period is not None:
        first_turn, last_turn = (np.array([starts.min(), ends.max()]) - knots[0]) // period
        turns = np.arange(first_turn, last_turn + 1)
        knots = (knots + period * turns[:, None]).ravel()
    # The knots cut each interval into pieces, on which the midpoint rule is exact.
    first = np.searchsorted(knots, starts, "right")
    last = np.searchsorted(knots, ends, "left")
    counts = last - first + 1
    owner = np.repeat(np.arange(len(starts)), counts)
    first_piece = np.cumsum(counts) - counts
    upper = first[owner] + np.arange(len(owner)) - first_piece[owner]  # the knot above each piece
    padded = np.concatenate([[-np.inf], knots, [np.inf]])
    low = np.maximum(padded[upper], starts[owner])
    high = np.minimum(padded[upper + 1], ends[owner])
    return _summing(owner, high - low, len(starts)) @ mesh.projector((low + high) / 2)
