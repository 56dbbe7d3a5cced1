"""Polygons: reading them from users, and drawing them round stations."""

from collections.abc import Callable
from typing import cast

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._frames import longitude_first
from femspde._lonlat import to_directions, to_lonlat
from femspde._types import Array, Shape
from femspde.mesh import _geography, _sizing
from femspde.mesh._crs import Geo

_CONCAVITY = 0.15  # shapely's ratio: 0 hugs the points, and 1 is the convex hull
# In units of the distance. Rounded corners and simplifying both cut into a buffer, so it is wider.
_BUFFER = 1.12
_SIMPLIFIED = 0.08
_DOUBTFUL_AREA = 1e-3  # share of an invalid polygon that may depend on how it is mended
_POINTS_ACROSS = 30  # of those that stand for a region


def as_polygons(name: str, region: object, *, lonlat: bool = False) -> Shape:
    """One valid shapely area from polygons, rings of coordinates, or collections of either.

    Lines and points beside the polygons have no area, and are left out. With `lonlat`, rings may
    jump across the date line or go round a pole.
    """
    import shapely

    shapes = _shapes(name, region, lonlat)
    polygons = [shape for shape in shapes if shape.geom_type == "Polygon"]
    if not polygons:
        kind = f"a {shapes[0].geom_type}" if shapes else "an empty shape"
        raise InputError(f"{name} must be a polygon or several, not {kind}.")
    if not np.isfinite(shapely.get_coordinates(polygons)).all():
        raise InputError(f"{name} has a corner that is missing or infinite.")
    read = _on_the_globe if lonlat else _valid
    parts = [read(name, shapely.force_2d(polygon)) for polygon in polygons]
    whole = parts[0] if len(parts) == 1 else shapely.union_all(parts)
    if whole.is_empty:
        raise InputError(f"{name} crosses itself or has no area. Are its corners on one line?")
    return _geography.gathered(whole) if lonlat and _geography.in_degrees(whole) else whole


def _shapes(name: str, region: object, lonlat: bool) -> list[Shape]:
    """The single geometries in a region, none of them empty."""
    import shapely

    if isinstance(region, shapely.LinearRing):
        region = shapely.Polygon(region)
    if isinstance(region, shapely.Geometry):
        if hasattr(region, "geoms"):
            return [shape for part in region.geoms for shape in _shapes(name, part, lonlat)]
        return [] if region.is_empty else [region]
    if hasattr(region, "geom_type"):  # a GeoSeries or GeoDataFrame
        region = cast(Geo, region).geometry.to_numpy()
    if isinstance(region, list | tuple | np.ndarray) and np.iterable(region):
        items = [item for item in region if item is not None]
        if not items or _is_part(items[0]):
            return [shape for item in items for shape in _shapes(name, item, lonlat)]
    ring = _checks.points(name, longitude_first(region) if lonlat else region, (2,))
    if len(ring) < 3:
        raise InputError(f"{name} needs at least 3 corners, and has {len(ring)}.")
    return [shapely.Polygon(ring)]


def _valid(name: str, polygon: Shape) -> Shape:
    """The polygon, mended if it only touches itself or doubles back, which leaves no doubt."""
    import shapely

    if polygon.is_valid:
        return polygon
    result = mended(polygon)
    # The signed area counts a twisted loop against the rest, and an overlap twice.
    if abs(result.area - polygon.area) > _DOUBTFUL_AREA * result.area:
        raise InputError(
            f"{name} crosses itself or has no area: {shapely.is_valid_reason(polygon)}. Are its "
            "corners in order? shapely.make_valid can mend it."
        )
    return result


def _on_the_globe(name: str, polygon: Shape) -> Shape:
    import shapely

    if not polygon.envelope.intersects(shapely.box(*_geography.WORLD)):
        to_directions(shapely.get_coordinates(polygon), name)  # refuses what cannot be degrees
    if not _geography.in_degrees(polygon):  # a generous box, that reaches beyond the poles
        return _valid(name, polygon)
    rings = shapely.get_rings(polygon)
    jumping = {ring: _geography.jumps(name, shapely.get_coordinates(ring)) for ring in rings}
    if not any(jumping.values()):
        return _valid(name, polygon)

    def area(ring: Shape) -> Shape:
        if not jumping[ring]:
            return _geography.cut(_valid(name, shapely.Polygon(ring)))
        corners = shapely.get_coordinates(ring)
        lon = np.unwrap(corners[:, 0], period=360)
        if abs(lon[-1] - lon[0]) < 180:
            _valid(name, shapely.Polygon(np.column_stack([lon, corners[:, 1]])[:-1]))
        return _geography.enclosed(corners)

    return ring_by_ring(polygon, area)


def mended(shape: Shape) -> Shape:
    import shapely

    return shapely.make_valid(shape, method="structure", keep_collapsed=False)


def areas_of(shape: Shape) -> Shape:
    """A valid shape without the lines and points that operations on polygons leave."""
    import shapely

    if shape.geom_type not in ("Polygon", "MultiPolygon"):
        parts = shapely.get_parts(shapely.get_parts(shape))
        shape = shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
    return shape if shape.is_valid else mended(shape)


def ring_by_ring(shape: Shape, area: Callable[[Shape], Shape]) -> Shape:
    """Polygons put together again from the `area` within each of their rings."""
    import shapely

    parts = []
    for part in shapely.get_parts(shape):
        outer, *holes = map(area, shapely.get_rings(part))
        parts.append(outer.difference(shapely.union_all(holes)) if holes else outer)
    return areas_of(shapely.union_all(parts))


def spread_over(region: Shape) -> Array:
    """Points along a region's outline and within it, as many for a detailed as for a plain one."""
    import shapely

    low, high = np.reshape(region.bounds, (2, 2))
    step = (high - low).max() / _POINTS_ACROSS
    outline = _sizing.thin(shapely.get_coordinates(region.segmentize(step / 2)), step / 2)
    axes = [np.arange(a + step, b, 2 * step) for a, b in zip(low, high, strict=True)]
    lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return np.concatenate([outline, lattice[covers(region, lattice)]])


def _is_part(item: object) -> bool:
    """Whether a list's item is a whole polygon or ring, not one corner."""
    return hasattr(item, "geom_type") or _checks.floats("A polygon", item).ndim == 2


def covers(region: Shape, points: Array) -> Array:
    """Whether each point is in the region; one in (lon, lat), for points in three dimensions."""
    import shapely

    shapely.prepare(region)
    if points.shape[1] == 2:
        return shapely.intersects_xy(region, *points.T)
    return covers_lonlat(region, *to_lonlat(points).T)


def covers_lonlat(region: Shape, lon: Array, lat: Array) -> Array:
    """Whether each point is in the region, whichever turn of longitude either is given in."""
    import shapely

    shapely.prepare(region)
    west = region.bounds[0]
    turned = lon - 360 * ((lon - west) // 360)
    return shapely.intersects_xy(region, turned, lat)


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
