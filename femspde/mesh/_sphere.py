"""Meshes of the sphere, whole or regional."""

from __future__ import annotations

import numpy as np

from femspde import _checks, _lonlat
from femspde._errors import InputError
from femspde._types import Array, Points, Region, Shape
from femspde.mesh import _coast, _crs, _gmsh, _plane, _projection, _refine, _sizing
from femspde.mesh._mesh import Mesh
from femspde.mesh._simplices import drop_unused, renumbered

WIDEST_REGION = 2.0  # radians from the middle of a regional mesh to its rim
_COARSEST = 0.5  # longest edge on the unit sphere
_FINEST = 2e-6  # gmsh cannot resolve less on a whole sphere
_NEAR = 1.5  # edges from a station, within which the finer bound holds
_SHORE_SEGMENT = 0.7  # in edges; short enough for the Delaunay triangulation to keep it
_SHORE_CUTOFF = 0.25  # in edges, between the nodes of a shore
_FINEST_SHORE = 1e-3  # radians; all the world's shores are cut up, even for a small region
_FARTHEST_SHORE = 2.8  # radians from the middle of a map, which tears at π


def sphere_mesh(
    points: Points | None = None,
    *,
    max_edge: float | tuple[float, float] | None = None,
    radius: float = _lonlat.EARTH_RADIUS,
    cutoff: float | None = None,
    margin: float | None = None,
    coastline: Region | None = None,
) -> Mesh:
    """Triangulate the sphere, uniformly or more finely near stations.

    Args:
        points: Stations, as (lon, lat) in degrees.
        max_edge: No edge is longer, as a chord. A pair is (near the stations, elsewhere).
        radius: The Earth's in km by default. Every length is in its unit.
        cutoff: Stations closer than this count as one, which bounds the refinement.
        margin: If given, mesh only the stations' region and a band of this width round it.
        coastline: Polygons in (lon, lat) whose shores the edges follow, for a `barrier`.

    Returns:
        A mesh on which points are (lon, lat) in degrees.

    Examples:
        >>> import femspde as fs
        >>> globe = fs.sphere_mesh(max_edge=2000)
        >>> round(globe.radius), globe.quality()["max_edge"] <= 2000
        (6371, True)
        >>> globe.contains([[180, 0], [0, 90]]).tolist()
        [True, True]
    """
    radius = _checks.positive("radius", radius)
    stations = np.zeros((0, 3))
    if points is not None:
        points = _crs.plain("points", points, lonlat=True)
        labels = _checks.row_labels(points)
        stations = _lonlat.to_directions(_checks.points("points", points, (2,)), labels=labels)
    land = None
    if coastline is not None:
        land = _projection.polygons_in("coastline", coastline, _crs.LONLAT, lonlat=True)
    if margin is not None:
        return _regional(stations, radius, max_edge, margin, cutoff, land)
    return _whole(stations, radius, max_edge, cutoff, land)


def _whole(
    stations: Array,
    radius: float,
    max_edge: _plane.MaxEdge,
    cutoff: float | None,
    land: Shape | None,
) -> Mesh:
    """Mesh the unit sphere, with edges up to `near` by the stations and `far` elsewhere."""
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
    shore_edge = _SHORE_SEGMENT * near
    shore_cutoff = _SHORE_CUTOFF * near
    shores = np.zeros((0, 2, 3)) if land is None else _coast.segments(land, shore_edge)
    if len(shores):
        shore_nodes, pairs = _coast.chains(shores, shore_cutoff)
        kept = np.concatenate([kept, shore_nodes])
        sizes = np.concatenate([sizes, np.full(len(shore_nodes), shore_edge * target)])
    vertices, cells = _gmsh.mesh_unit_sphere(far * target, kept, sizes)
    for _ in range(halvings):
        vertices, cells = _refine.subdivide(vertices, cells)
    if len(shores):
        vertices, cells = drop_unused(*_coast.conform(vertices, shore_nodes, pairs, shore_cutoff))
    inward = np.linalg.det(vertices[cells]) < 0
    cells[inward] = cells[inward, ::-1]

    def limit(centres: Array) -> Array:
        from scipy.spatial import KDTree

        graded = near < far and len(stations) > 0
        close = graded and KDTree(stations).query(centres)[0] < _NEAR * near
        return np.where(close, near, far) * _sizing.JUST_UNDER

    vertices, cells = _refine.enforce(vertices, cells, limit)
    return Mesh(*renumbered(vertices * radius, cells))


def _regional(
    stations: Array,
    radius: float,
    max_edge: _plane.MaxEdge,
    margin: float,
    cutoff: float | None,
    land: Shape | None,
) -> Mesh:
    """Mesh a map of the stations' region as a plane, and lift it onto the sphere."""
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
        spacing = max((inner or margin / 10) / radius, _FINEST_SHORE)
        ends = chart.forward(_coast.segments(land, spacing).reshape(-1, 3)).reshape(-1, 2, 2)
        on_the_map = np.linalg.norm(ends, axis=2).max(axis=1) < _FARTHEST_SHORE
        ends = ends[on_the_map].round(12)  # so that successive segments meet exactly
        shores = shapely.line_merge(shapely.multilinestrings(ends * radius)) if len(ends) else None
    mapped = mapped * radius
    flat, cells = _plane.triangulate(mapped, None, shores, max_edge, margin, cutoff, "convex")
    lifted = chart.inverse(flat / radius)
    vertices, cells = _refine.enforce(lifted, cells, lambda centres: np.array(_COARSEST))
    return Mesh(vertices * radius, cells)
