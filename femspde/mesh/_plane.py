"""Meshes of planar regions."""

from typing import Any

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.mesh import _crs, _gmsh, _refine, _regions, _simplices, _sizing
from femspde.mesh._mesh import Mesh


def plane_mesh(
    points: Any = None,
    *,
    boundary: Any = None,
    max_edge: float | tuple[float, float] | None = None,
    margin: float | None = None,
    cutoff: float | None = None,
    hull: str = "convex",
    coastline: Any = None,
) -> Mesh:
    """Triangulate the region of some stations, of a polygon, or of both.

    Args:
        points: Stations, (n, 2). They become nodes, and triangles shrink where they are dense.
        boundary: The region: a shapely polygon or multipolygon, a ring of coordinates, or a list
            of these. Its holes are left out. By default, the hull of the stations.
        max_edge: No edge in the region is longer. A pair bounds the margin's edges too.
        margin: Width of the coarser band round the region, which keeps the boundary's effect
            away. It should be at least the range. By default 30% of the region's diagonal.
        cutoff: Stations closer than this share a node. By default a fifth of `max_edge`, or more
            where there are many thousands of stations.
        hull: "convex", or "concave" to follow the stations closely.
        coastline: Polygons whose shores the edges follow, for a `barrier`. Both sides are meshed.
    """
    if _crs.is_geo(points):
        boundary, coastline = (_crs.transformed(a, points.crs) for a in (boundary, coastline))
    _crs.require_planar("boundary", boundary)
    _crs.require_planar("coastline", coastline)
    points = _crs.plain("points", points, lonlat=False)
    stations = np.zeros((0, 2)) if points is None else _checks.points("points", points, (2,))
    region = None if boundary is None else _regions.as_polygons("boundary", boundary)
    shores = None if coastline is None else _regions.as_polygons("coastline", coastline).boundary
    return Mesh(*triangulate(stations, region, shores, max_edge, margin, cutoff, hull))


def edge_limits(max_edge: Any) -> tuple[float | None, float | None]:
    """The bounds on edges inside the region and in the margin, where given."""
    if max_edge is None:
        return None, None
    if np.ndim(max_edge) == 0:
        return _checks.positive("max_edge", max_edge), None
    limits = [_checks.positive("max_edge", value) for value in max_edge]
    if len(limits) != 2 or limits[0] > limits[1]:
        raise InputError(f"max_edge must be a number or (inner, larger outer), not {max_edge!r}.")
    return limits[0], limits[1]


def triangulate(
    stations: Array,
    region: Any,
    shores: Any,
    max_edge: Any,
    margin: Any,
    cutoff: Any,
    hull: str,
) -> tuple[Array, Array]:
    import shapely

    _checks.one_of("hull", hull, ["convex", "concave"])
    inner, outer = edge_limits(max_edge)
    margin = None if margin is None else _checks.positive("margin", margin, or_zero=True)
    cutoff = None if cutoff is None else _checks.positive("cutoff", cutoff, or_zero=True)

    # gmsh breaks silently far from the origin, so everything below has a diagonal of 1.
    centre, scale = _frame(stations, region, margin)
    stations = (stations - centre) / scale
    inner, outer, cutoff = (
        None if size is None else size / scale for size in (inner, outer, cutoff)
    )
    margin = _sizing.MARGIN_SHARE if margin is None else margin / scale
    if region is None:
        region, inner = _round_stations(stations, hull, inner, margin, cutoff)
    else:
        region = shapely.transform(region, lambda xy: (xy - centre) / scale).simplify(1e-12)
        inner = inner or _sizing.default_max_edge(region.area, len(stations), cutoff)
    outer = outer or max(inner, margin / 2.5, min(4 * inner, margin))

    solid = _regions.without_holes(region)
    band = _regions.widened(solid, margin).difference(solid) if margin else shapely.Polygon()
    _require_inside(stations, region.union(band))
    nodes = _sizing.uniform_nodes(region.area, inner) + _sizing.uniform_nodes(band.area, outer)
    advice = f"Is max_edge = {inner * scale:g} meant for a region {scale:g} across?"
    _sizing.check_node_count(nodes + region.length / inner, advice)

    kept, cutoff, halvings = _sizing.plan(stations, nodes, inner, cutoff)
    _sizing.check_node_count(nodes + 2 * len(kept), "Raise cutoff or max_edge.")
    target = _sizing.TARGET_SHARE * 2**halvings
    if shores is not None:
        shores = shapely.transform(shores, lambda xy: (xy - centre) / scale).simplify(inner / 10)
    vertices, cells = _mesh_faces(
        region, band, shores, kept, cutoff, inner * target, outer * target
    )

    shapely.prepare(region)

    def limit(centres: Array) -> Array:
        inside = shapely.contains_xy(region, *centres.T)
        return np.where(inside, inner, outer) * 2**halvings * (1 - 1e-9)

    vertices, cells = _refine.enforce(vertices, cells, limit)
    for _ in range(halvings):
        vertices, cells = _refine.subdivide(vertices, cells)
    return _simplices.renumbered(vertices * scale + centre, cells)


def _frame(stations: Array, region: Any, margin: float | None) -> tuple[Array, float]:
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
) -> tuple[Any, float]:
    """The region of the stations, and the bound on its edges."""
    outline = _regions.hull_of(stations, hull)
    max_edge = max_edge or _sizing.default_max_edge(max(outline.area, 0.03), len(stations), cutoff)
    if margin == 0 and outline.area > 1e-3:
        return outline.simplify(1e-12), max_edge
    # A little room makes the outermost stations ordinary nodes, and gives a line of them an area.
    return _regions.widened(outline, min(0.8 * max_edge, 0.1)), max_edge


def _require_inside(stations: Array, domain: Any) -> None:
    import shapely

    tolerant = domain.buffer(5e-10, quad_segs=1)
    shapely.prepare(tolerant)
    outside = ~shapely.intersects_xy(tolerant, *stations.T)
    if outside.any():
        raise InputError(
            f"points has {_checks.describe_rows(outside)} outside the boundary and its margin, or "
            "in a hole. Are both in the same unit and column order?"
        )


def _mesh_faces(
    region: Any, band: Any, shores: Any, stations: Array, cutoff: float, inner: float, outer: float
) -> tuple[Array, Array]:
    import shapely

    polygons = [(part, inner) for part in shapely.get_parts(region)]
    polygons += [(part, outer) for part in shapely.get_parts(band) if not part.is_empty]
    outlines = shapely.union_all([polygon.boundary for polygon, _ in polygons])
    if shores is not None:
        box = np.array(outlines.bounds) + np.array([-1, -1, 1, 1])
        pieces = shapely.polygonize(
            shapely.get_parts(outlines.union(shapely.clip_by_rect(shores, *box)))
        ).geoms
        polygons = [
            (piece, size)
            for piece in pieces
            for whole, size in ((region, inner), (band, outer))
            if whole.contains(piece.representative_point())
        ]
        outlines = shapely.union_all([polygon.boundary for polygon, _ in polygons])
    shapely.prepare(outlines)
    # A node very near an outline would leave a sliver.
    stations = stations[
        ~shapely.dwithin(outlines, shapely.points(stations), min(cutoff, inner) / 2)
    ]
    faces = [(p, size, stations[shapely.contains_xy(p, *stations.T)]) for p, size in polygons]

    nodes = np.concatenate([stations, np.unique(shapely.get_coordinates(outlines), axis=0)])
    sizes = np.maximum(_sizing.spacing(nodes), min(cutoff, inner) / 2)
    finer = sizes < np.where(shapely.intersects_xy(region, *nodes.T), inner, outer)
    rim = shapely.get_coordinates(shapely.segmentize(region.boundary, inner))
    spots = np.concatenate([nodes[finer], rim])
    sizes = np.concatenate([sizes[finer], np.full(len(rim), inner)])
    vertices, cells = _gmsh.mesh_polygons(faces, spots, sizes)

    spans = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    areas = _simplices.measures(spans)
    rim_length = np.linalg.norm(
        np.diff(vertices[_simplices.boundary_facets(cells)], axis=1), axis=2
    )
    whole = region.union(band)
    if not np.allclose([areas.sum(), rim_length.sum()], [whole.area, whole.length], rtol=1e-6):
        raise InputError("gmsh left a gap or a seam in the region. Simplify the boundary.")
    clockwise = np.linalg.det(spans) < 0
    cells[clockwise] = cells[clockwise, ::-1]
    return vertices, cells
