"""Meshes of planar regions."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

import numpy as np

from femspde import _checks
from femspde._errors import InputError, MeshWarning, warn
from femspde._types import Array, Points, Region, Shape
from femspde.mesh import (
    _crs,
    _delaunay,
    _gmsh,
    _outlines,
    _projection,
    _refine,
    _regions,
    _shores,
    _simplices,
    _sizing,
)
from femspde.mesh._mesh import Mesh

MaxEdge = float | tuple[float, float] | None
Face = tuple[Shape, float]  # a polygon, and the size of its triangles

# Lengths and areas here are those of a region whose diagonal is 1.
_COLLINEAR = 1e-12  # corners this close to a straight line add nothing to an outline
_ON_THE_EDGE = 5e-10  # a station no farther outside is still on the mesh
_THIN_AREA = 0.03  # a thinner hull is sized as if it had this area
_NO_AREA = 1e-3  # a thinner hull needs room round it, even with no margin
_ROOM_IN_EDGES = 0.8  # that room, so that one row of triangles fills it
_MOST_ROOM = 0.1
_MISMATCH = 1e-6  # relative, in area or rim between the mesh and its region
_EDGES_ACROSS_MARGIN = 2.5  # a few suffice to keep the boundary away
_MARGIN_COARSENING = 4  # a narrow margin's edges may still be this many inner edges long
_MOST_EDGES_ALONG = 1500  # by default, from end to end of a thread of a region
_DETAIL_IN_EDGES = 0.2  # by default, the least feature of an outline that is worth following
_LEAST_DETAIL_IN_EDGES = 0.01
_DETAILS = (2e-6, 0.02)  # least and most, unless a cutoff asks for more


def plane_mesh(
    points: Points | None = None,
    *,
    boundary: Region | None = None,
    max_edge: float | tuple[float, float] | None = None,
    margin: float | None = None,
    cutoff: float | None = None,
    hull: str = "convex",
    coastline: Region | None = None,
) -> Mesh:
    """Triangulate the region of some stations, of a polygon, or of both.

    Args:
        points: Stations, (n, 2). They become nodes, and triangles shrink where they are dense.
        boundary: The region: a shapely polygon or multipolygon, a ring of coordinates, or a list
            of these. Its holes are left out. Slivers are closed, and a detailed outline is
            simplified outwards, so that it stays covered. By default, the hull of the stations.
        max_edge: No edge in the region is longer. A pair bounds the margin's edges too.
        margin: Width of the coarser band round the region, which keeps the boundary's effect
            away. It should be at least the range. By default 30% of the region's diagonal.
        cutoff: Stations closer than this share a node. By default a fifth of `max_edge`, or more
            where there are many thousands of stations. It is also the scale to which a detailed
            boundary or coastline is simplified.
        hull: "convex", or "concave" to follow the stations closely.
        coastline: Polygons whose shores the edges follow, for a `barrier`. Both sides are meshed.

    Returns:
        A mesh of the region and its margin.

    Examples:
        >>> import femspde as fs
        >>> stations = [[0, 0], [10, 0], [4, 8]]
        >>> mesh = fs.plane_mesh(stations, max_edge=(1, 2), margin=4)
        >>> mesh.quality()["max_edge"] <= 2
        True
        >>> mesh.contains([[-3, 0], [-30, 0]]).tolist()
        [True, False]
    """
    named = [data.crs for data in (points, boundary, coastline) if _crs.is_geo(data)]
    crs = next((crs for crs in named if crs is not None), None)
    points = _crs.plain("points", points, lonlat=False)
    stations = np.zeros((0, 2)) if points is None else _checks.points("points", points, (2,))

    def planar(name: str, polygons: Region) -> Shape:
        if crs is None or crs.is_geographic:
            _crs.require_planar(name, polygons)
        return _projection.polygons_in(name, polygons, crs, lonlat=False)

    region = None if boundary is None else planar("boundary", boundary)
    shores = None if coastline is None else planar("coastline", coastline).boundary
    return Mesh(*triangulate(stations, region, shores, max_edge, margin, cutoff, hull))


def edge_limits(max_edge: MaxEdge) -> tuple[float | None, float | None]:
    """The bounds on edges inside the region and in the margin, where given."""
    if max_edge is None:
        return None, None
    if np.ndim(max_edge) == 0:
        return _checks.positive("max_edge", max_edge), None
    limits = [_checks.positive("max_edge", value) for value in cast(Iterable[float], max_edge)]
    if len(limits) != 2 or limits[0] > limits[1]:
        raise InputError(f"max_edge must be a number or (inner, larger outer), not {max_edge!r}.")
    return limits[0], limits[1]


def triangulate(
    stations: Array,
    region: Shape | None,
    shores: Shape | None,
    max_edge: MaxEdge,
    margin: float | None,
    cutoff: float | None,
    hull: str,
) -> tuple[Array, Array]:
    """The vertices and cells of `plane_mesh`, for checked stations, polygons and shore lines."""
    import shapely

    _checks.one_of("hull", hull, ["convex", "concave"])
    inner, outer = edge_limits(max_edge)
    margin = None if margin is None else _checks.positive("margin", margin, or_zero=True)
    cutoff = None if cutoff is None else _checks.positive("cutoff", cutoff, or_zero=True)

    # gmsh breaks silently far from the origin, so everything below has a diagonal of 1.
    centre, scale = _frame(stations, region, margin)
    stations = (stations - centre) / scale
    inner = None if inner is None else inner / scale
    outer = None if outer is None else outer / scale
    cutoff = None if cutoff is None else cutoff / scale
    margin = _sizing.MARGIN_SHARE if margin is None else margin / scale

    def scaled(shape: Shape) -> Shape:
        return shapely.transform(shape, lambda xy: (xy - centre) / scale)

    given = None if region is None else _regions.areas_of(scaled(region))
    if given is None:
        region, inner = _round_stations(stations, hull, inner, margin, cutoff)
    else:
        region = given
        inner = inner or _default_max_edge(region, len(stations), cutoff)
    advice = f"Is max_edge = {inner * scale:g} meant for a region {scale:g} across?"
    detail = _detail(inner, cutoff)
    if given is not None or (shores is not None and margin < detail):
        _sizing.check_node_count(_sizing.uniform_nodes(region.area, inner), advice)
        region, margin = _fit_to_mesh(region, inner, margin, detail)
    few_across = margin / _EDGES_ACROSS_MARGIN
    coarsened = min(_MARGIN_COARSENING * inner, margin)
    outer = outer or max(inner, few_across, coarsened)

    solid = _regions.without_holes(region)
    band = _regions.widened(solid, margin).difference(solid) if margin else shapely.Polygon()
    domain = region.union(band)
    _require_inside(stations, domain)
    if given is not None:
        _outlines.warn_of_gaps(given, domain, detail, scale, margin=margin > 0)
    nodes = _sizing.uniform_nodes(region.area, inner) + _sizing.uniform_nodes(band.area, outer)
    _sizing.check_node_count(nodes + region.length / inner, advice)

    kept, cutoff, halvings = _sizing.plan(stations, nodes, inner, cutoff)
    _sizing.check_node_count(nodes + 2 * len(kept), "Raise cutoff or max_edge.")
    target = _sizing.TARGET_SHARE * 2**halvings
    shapely.prepare(region)

    def bound(points: Array) -> Array:
        return np.where(shapely.contains_xy(region, *points.T), inner, outer)

    def limit(centres: Array) -> Array:
        return bound(centres) * 2**halvings * _sizing.JUST_UNDER

    lines, snap = np.zeros(0, object), detail
    if shores is not None:
        lines, snap = _shores.simplified(scaled(shores), domain, detail)
        kept = _clear_of(shapely.multilinestrings(lines), kept, min(cutoff, inner) / 2)
    faces = [(part, inner * target) for part in shapely.get_parts(region)]
    faces += [(part, outer * target) for part in shapely.get_parts(band) if not part.is_empty]
    vertices, cells = _mesh_faces(faces, region, kept, cutoff, inner * target, outer * target)
    _require_seamless(vertices, cells, domain)
    if not len(lines):
        vertices, cells = _refine.enforce(vertices, _anticlockwise(vertices, cells), limit)
    has_inlets = given is not None or hull == "concave"
    if len(lines) or (has_inlets and _delaunay.has_needles(vertices, cells)):
        skeleton = _shores.skeleton(vertices, cells, kept, lines, snap, lambda p: bound(p) * target)
        if refined := _delaunay.refined(skeleton, domain, snap, limit):
            vertices, cells = refined
        elif len(lines):
            raise InputError("coastline cannot be followed among such fine detail. Raise cutoff.")
        else:
            warn(
                "The mesh has needle triangles among its finest detail. Raise cutoff.", MeshWarning
            )
        _require_seamless(vertices, cells, domain)
        vertices, cells = _refine.enforce(vertices, _anticlockwise(vertices, cells), limit)
    for _ in range(halvings):
        vertices, cells = _refine.subdivide(vertices, cells)
    return _simplices.renumbered(vertices * scale + centre, cells)


def _frame(stations: Array, region: Shape | None, margin: float | None) -> tuple[Array, float]:
    """The centre and diagonal of the region."""
    corners = stations if region is None else np.reshape(region.bounds, (2, 2))
    if not len(corners):
        raise InputError("A mesh needs points, a boundary or both.")
    low, high = corners.min(axis=0), corners.max(axis=0)
    scale = float(np.linalg.norm(high - low)) or margin
    if not scale:
        raise InputError("points are all in one place, which sets no size. Give a margin.")
    return (low + high) / 2, scale


def _round_stations(
    stations: Array, hull: str, max_edge: float | None, margin: float, cutoff: float | None
) -> tuple[Shape, float]:
    """The region of the stations, and the bound on its edges."""
    outline = _regions.hull_of(stations, hull)
    area = max(outline.area, _THIN_AREA)
    max_edge = max_edge or _sizing.default_max_edge(area, len(stations), cutoff)
    if margin == 0 and outline.area > _NO_AREA:
        return outline.simplify(_COLLINEAR), max_edge
    # A little room makes the outermost stations ordinary nodes, and gives a line of them an area.
    return _regions.widened(outline, min(_ROOM_IN_EDGES * max_edge, _MOST_ROOM)), max_edge


def _require_inside(stations: Array, domain: Shape) -> None:
    import shapely

    tolerant = domain.buffer(_ON_THE_EDGE, quad_segs=1)
    shapely.prepare(tolerant)
    outside = ~shapely.intersects_xy(tolerant, *stations.T)
    if outside.any():
        raise InputError(
            f"points has {_checks.describe_rows(outside)} outside the boundary and its margin, or "
            "in a hole. Are both in the same unit and column order?"
        )


def _default_max_edge(region: Shape, stations: int, cutoff: float | None) -> float:
    import shapely

    length = 2 * shapely.minimum_bounding_radius(shapely.get_parts(region)).max()
    return max(_sizing.default_max_edge(region.area, stations, cutoff), length / _MOST_EDGES_ALONG)


def _detail(max_edge: float, cutoff: float | None) -> float:
    """The size of the smallest features of a detailed outline that the mesh follows."""
    least, most = _DETAILS
    wanted = min(_DETAIL_IN_EDGES * max_edge, most) if cutoff is None else min(cutoff, max_edge)
    return max(wanted, _LEAST_DETAIL_IN_EDGES * min(max_edge, 1), least)


def _fit_to_mesh(
    region: Shape, max_edge: float, margin: float, detail: float
) -> tuple[Shape, float]:
    """A region that covers the user's and can be meshed, and the margin still to go round it."""
    nodes = _sizing.uniform_nodes(region.area, max_edge)
    if margin >= detail:
        room = min(max_edge, margin, _MOST_ROOM)
        return _outlines.within_margin(region, detail, room, nodes), margin
    if margin:  # too narrow for a row of triangles of its own
        solid = _regions.without_holes(region)
        wider = solid.buffer(margin, join_style="mitre", mitre_limit=2)
        region = wider.difference(solid.difference(region))
    return _outlines.fit_to_mesh(region, detail, nodes), 0.0


def _clear_of(lines: Shape, stations: Array, distance: float) -> Array:
    """The stations that can be nodes. One very near a line would leave a sliver."""
    import shapely

    shapely.prepare(lines)
    return stations[~shapely.dwithin(lines, shapely.points(stations), distance)]


def _mesh_faces(
    faces: list[Face], region: Shape, stations: Array, cutoff: float, inner: float, outer: float
) -> tuple[Array, Array]:
    """Triangles with the stations as nodes, and finer where stations or corners crowd."""
    import shapely

    outlines = shapely.union_all([polygon.boundary for polygon, _ in faces])
    shortest = min(cutoff, inner) / 2
    stations = _clear_of(outlines, stations, shortest)
    filled = [(p, size, stations[shapely.contains_xy(p, *stations.T)]) for p, size in faces]

    nodes = np.concatenate([stations, np.unique(shapely.get_coordinates(outlines), axis=0)])
    sizes = np.maximum(_sizing.spacing(nodes), shortest)
    finer = sizes < np.where(shapely.intersects_xy(region, *nodes.T), inner, outer)
    rim = shapely.get_coordinates(shapely.segmentize(region.boundary, inner))
    spots = np.concatenate([nodes[finer], rim])
    sizes = np.concatenate([sizes[finer], np.full(len(rim), inner)])
    return _gmsh.mesh_polygons(filled, spots, sizes)


def _anticlockwise(vertices: Array, cells: Array) -> Array:
    clockwise = np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]]) < 0
    return np.where(clockwise[:, None], cells[:, ::-1], cells)


def _require_seamless(vertices: Array, cells: Array, domain: Shape) -> None:
    """A gap changes the mesh's area, and a seam the length of its rim."""
    area = _simplices.measures(vertices[cells[:, 1:]] - vertices[cells[:, :1]]).sum()
    rim = vertices[_simplices.boundary_facets(cells)]
    length = np.linalg.norm(np.diff(rim, axis=1), axis=2).sum()
    if not np.allclose([area, length], [domain.area, domain.length], rtol=_MISMATCH):
        raise InputError("gmsh left a gap or a seam in the region. Simplify the boundary.")
