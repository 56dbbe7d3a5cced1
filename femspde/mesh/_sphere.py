"""Meshes of the sphere, whole or regional."""

from typing import Any

import numpy as np

from femspde import _checks, _lonlat
from femspde._errors import InputError
from femspde._types import Array
from femspde.mesh import _coast, _crs, _gmsh, _plane, _refine, _regions, _sizing
from femspde.mesh._mesh import Mesh
from femspde.mesh._simplices import drop_unused, renumbered

WIDEST_REGION = 2.0  # radians from the middle of a regional mesh to its rim
_COARSEST = 0.5  # longest edge on the unit sphere
_FINEST = 2e-6  # gmsh cannot resolve less on a whole sphere


def sphere_mesh(
    points: Any = None,
    *,
    max_edge: float | tuple[float, float] | None = None,
    radius: float = _lonlat.EARTH_RADIUS,
    cutoff: float | None = None,
    margin: float | None = None,
    coastline: Any = None,
) -> Mesh:
    """Triangulate the sphere, uniformly or more finely near stations.

    Args:
        points: Stations, as (lon, lat) in degrees.
        max_edge: No edge is longer, as a chord. A pair is (near the stations, elsewhere).
        radius: The Earth's in km by default. Every length is in its unit.
        cutoff: Stations closer than this count as one, which bounds the refinement.
        margin: If given, mesh only the stations' region and a band of this width round it.
        coastline: Polygons in (lon, lat) whose shores the edges follow, for a `barrier`.
    """
    radius = _checks.positive("radius", radius)
    stations = np.zeros((0, 3))
    if points is not None:
        points = _crs.plain("points", points, lonlat=True)
        labels = points.index if hasattr(points, "iloc") else None
        stations = _lonlat.to_directions(_checks.points("points", points, (2,)), labels=labels)
    if coastline is not None:
        coastline = _regions.as_polygons("coastline", _crs.transformed(coastline, _crs.LONLAT))
    if margin is not None:
        return _regional(stations, radius, max_edge, margin, cutoff, coastline)

    if cutoff is not None:
        cutoff = max(_checks.positive("cutoff", cutoff, or_zero=True) / radius, _FINEST)
    near, far = _plane.edge_limits(max_edge)
    near = near / radius if near else _sizing.default_max_edge(4 * np.pi, len(stations), cutoff)
    far = min(far / radius if far else near, _COARSEST)
    near = min(near, far)
    nodes = _sizing.uniform_nodes(4 * np.pi, far)
    advice = f"Is max_edge = {far * radius:g} meant for a sphere of radius {radius:g}?"
    _sizing.check_node_count(nodes, advice)
    if near < _FINEST:
        raise InputError("max_edge is too small for a whole sphere. Give a margin for a region.")

    kept, cutoff, halvings = _sizing.plan(stations, nodes, near, cutoff)
    _sizing.check_node_count(nodes + 2 * len(kept), "Raise cutoff or max_edge.")
    target = _sizing.TARGET_SHARE * 2**halvings
    # The stations are not nodes here, so triangles must be smaller to tell them apart.
    sizes = np.clip(_sizing.spacing(kept) / 2, min(cutoff, near * target), near * target)
    shores = np.zeros((0, 2, 3)) if coastline is None else _coast.segments(coastline, 0.7 * near)
    if len(shores):
        shore_nodes, pairs = _coast.chains(shores, near / 4)
        kept = np.concatenate([kept, shore_nodes])
        sizes = np.concatenate([sizes, np.full(len(shore_nodes), 0.7 * near * target)])
    vertices, cells = _gmsh.mesh_unit_sphere(far * target, kept, sizes)
    for _ in range(halvings):
        vertices, cells = _refine.subdivide(vertices, cells)
    if len(shores):
        vertices, cells = drop_unused(*_coast.conform(vertices, shore_nodes, pairs, near / 4))
    inward = np.linalg.det(vertices[cells]) < 0
    cells[inward] = cells[inward, ::-1]

    def limit(centres: Array) -> Array:
        from scipy.spatial import KDTree

        close = near < far and len(stations) > 0 and KDTree(stations).query(centres)[0] < 1.5 * near
        return np.where(close, near, far) * (1 - 1e-9)

    vertices, cells = _refine.enforce(vertices, cells, limit)
    return Mesh(*renumbered(vertices * radius, cells))


def _regional(
    stations: Array,
    radius: float,
    max_edge: Any,
    margin: float,
    cutoff: Any,
    land: Any,
) -> Mesh:
    import shapely

    if not len(stations):
        raise InputError("margin asks for a regional mesh, which needs points.")
    margin = _checks.positive("margin", margin)
    chart = _lonlat.Azimuthal(stations)
    mapped = chart.forward(stations)
    if np.linalg.norm(mapped, axis=1).max() + margin / radius > WIDEST_REGION:
        raise InputError("points and margin cover most of the sphere. Leave margin out.")
    inner, outer = _plane.edge_limits(max_edge)
    if inner is not None:
        widest = _COARSEST * radius
        max_edge = (min(inner, widest), min(outer, widest)) if outer else min(inner, widest)
    shores = None
    if land is not None:
        spacing = max((inner or margin / 10) / radius, 1e-3)
        ends = chart.forward(_coast.segments(land, spacing).reshape(-1, 3)).reshape(-1, 2, 2)
        ends = ends[np.linalg.norm(ends, axis=2).max(axis=1) < 2.8].round(12)
        shores = shapely.line_merge(shapely.multilinestrings(ends * radius)) if len(ends) else None
    flat, cells = _plane.triangulate(
        mapped * radius, None, shores, max_edge, margin, cutoff, "convex"
    )
    vertices, cells = _refine.enforce(
        chart.inverse(flat / radius), cells, lambda centres: np.array(_COARSEST)
    )
    return Mesh(vertices * radius, cells)
