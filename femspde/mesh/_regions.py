"""Polygons: reading them from users, and drawing them round stations."""

from typing import cast

from femspde import _checks
from femspde._errors import InputError
from femspde._lonlat import to_lonlat
from femspde._types import Array, Shape
from femspde.mesh._crs import Geo

_CONCAVITY = 0.15  # shapely's ratio: 0 hugs the points, and 1 is the convex hull
# In units of the distance. Rounded corners and simplifying both cut into a buffer, so it is wider.
_BUFFER = 1.12
_SIMPLIFIED = 0.08


def as_polygons(name: str, region: object) -> Shape:
    """One valid shapely area from a polygon, a ring of coordinates, or a list of either."""
    import shapely

    shape: Shape
    if isinstance(region, shapely.LinearRing):
        shape = shapely.Polygon(region)
    elif isinstance(region, shapely.Geometry):
        shape = region
    else:
        if hasattr(region, "geom_type"):  # a GeoSeries or GeoDataFrame
            region = list(cast(Geo, region).geometry)
        if isinstance(region, list | tuple) and region and _is_part(region[0]):
            return shapely.union_all([as_polygons(name, part) for part in region])
        ring = _checks.points(name, region, (2,))
        if len(ring) < 3:
            raise InputError(f"{name} needs at least 3 corners, and has {len(ring)}.")
        shape = shapely.Polygon(ring)
    if shape.geom_type not in ("Polygon", "MultiPolygon") or shape.is_empty:
        kind = "an empty shape" if shape.is_empty else f"a {shape.geom_type}"
        raise InputError(f"{name} must be a polygon or several, not {kind}.")
    parts = shapely.get_parts(shapely.force_2d(shape))
    for part in parts:
        if not part.is_valid:
            raise InputError(
                f"{name} crosses itself or has no area: {shapely.is_valid_reason(part)}. Are its "
                "corners in order? shapely.make_valid can mend it."
            )
    return parts[0] if len(parts) == 1 else shapely.union_all(parts)


def _is_part(item: object) -> bool:
    """Whether a list's item is a whole polygon or ring, not one corner."""
    return hasattr(item, "geom_type") or _checks.floats("A polygon", item).ndim == 2


def covers(region: Shape, points: Array) -> Array:
    """Whether each point is in the region; one in (lon, lat), for points in three dimensions."""
    import shapely

    shapely.prepare(region)
    if points.shape[1] == 2:
        return shapely.intersects_xy(region, *points.T)
    lon, lat = to_lonlat(points).T
    return shapely.intersects_xy(region, lon, lat) | shapely.intersects_xy(region, lon + 360, lat)


def without_holes(region: Shape) -> Shape:
    import shapely

    return shapely.union_all([shapely.Polygon(part.exterior) for part in shapely.get_parts(region)])


def hull_of(points: Array, kind: str) -> Shape:
    import shapely

    if len(points) < 3:
        return shapely.multipoints(points).convex_hull
    cloud = shapely.linestrings(points)  # one geometry, not one for each point
    return cloud.convex_hull if kind == "convex" else shapely.concave_hull(cloud, ratio=_CONCAVITY)


def widened(region: Shape, distance: float) -> Shape:
    """An outline with few corners, no holes, and at least `distance` from the region."""
    grown = region.buffer(_BUFFER * distance, quad_segs=4)
    return without_holes(grown).simplify(_SIMPLIFIED * distance)
