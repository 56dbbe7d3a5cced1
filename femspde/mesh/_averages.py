"""Integrals of the basis functions over polygons and intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.mesh import _simplices
from femspde.mesh._mesh import Mesh

_SPHERE_PIECES = (40, 600)  # least and most pieces along the longer side of a polygon


def integrals(mesh: Mesh, polygons: Sequence[Any]) -> Sparse:
    """∫ ψⱼ over each polygon, as (n_polygons, n_nodes).

    Exact on the plane. On the sphere, polygons are in (lon, lat) and are cut into small pieces.
    """
    import shapely

    shapes = np.array(polygons, dtype=object)
    if (mesh.radius is None and mesh.vertices.shape[1] != 2) or mesh.dim != 2:
        raise InputError("Averages over polygons need a mesh of the plane or the sphere.")
    if mesh.radius is None:
        triangles = shapely.polygons(mesh.vertices[mesh.cells])
        owner, cells = shapely.STRtree(triangles).query(shapes, predicate="intersects")
        centres, areas = _clip(triangles[cells], shapes[owner])
        expected = shapely.area(shapes)
    else:
        owner, centres, areas = _sphere_pieces(mesh, shapes)
        expected = np.bincount(owner, areas, len(shapes))
    counted = areas > 0
    counted[counted] = mesh.contains(centres[counted])
    owner, areas = owner[counted], areas[counted]
    bare = np.bincount(owner, areas, len(shapes)) < expected * (1 - 1e-6)
    if bare.any():
        raise InputError(
            f"region reaches outside the mesh in {_checks.describe_rows(bare)}. Are both in the "
            "same unit? If so, build the mesh round the polygons too."
        )
    sums = sparse.csr_array(
        (areas, (owner, np.arange(len(owner)))), shape=(len(shapes), len(owner))
    )
    return sums @ mesh.projector(centres[counted])


def _clip(pieces: Array, shapes: Array) -> tuple[Array, Array]:
    """Centroid and area of each piece within its shape; a linear function needs no more."""
    import shapely

    shapely.prepare(shapes)
    cut = ~shapely.contains(shapes, pieces)
    pieces = pieces.copy()
    pieces[cut] = shapely.intersection(pieces[cut], shapes[cut])
    areas, centres = shapely.area(pieces), np.zeros((len(pieces), 2))
    centres[areas > 0] = shapely.get_coordinates(shapely.centroid(pieces[areas > 0]))
    return centres, areas


def _sphere_pieces(mesh: Mesh, shapes: Array) -> tuple[Array, Array, Array]:
    import shapely

    assert mesh.radius is not None
    edge = np.degrees(np.quantile(_simplices.edge_lengths(mesh._spans), 0.1) / mesh.radius)
    found = []
    for index, shape in enumerate(shapes):
        west, south, east, north = shape.bounds
        if max(-south, north) > 90 + 1e-9:
            raise InputError(
                "region has a latitude beyond ±90°; on the sphere it is in (lon, lat)."
            )
        side = max(east - west, north - south)
        step = side / np.clip(4 * side / edge, *_SPHERE_PIECES)
        x, y = (
            a.ravel()
            for a in np.meshgrid(np.arange(west, east, step), np.arange(south, north, step))
        )
        boxes = shapely.box(x, y, x + step, y + step)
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
    if mesh._period is not None:
        turns = (np.array([starts.min(), ends.max()]) - knots[0]) // mesh._period
        knots = (knots + mesh._period * np.arange(turns[0], turns[1] + 1)[:, None]).ravel()
    first, last = np.searchsorted(knots, starts, "right"), np.searchsorted(knots, ends, "left")
    counts = last - first + 1
    owner = np.repeat(np.arange(len(starts)), counts)
    upper = first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    padded = np.concatenate([[-np.inf], knots, [np.inf]])
    low, high = np.maximum(padded[upper], starts[owner]), np.minimum(padded[upper + 1], ends[owner])
    sums = sparse.csr_array((high - low, (owner, np.arange(len(owner)))), (len(starts), len(owner)))
    return sums @ mesh.projector((low + high) / 2)
