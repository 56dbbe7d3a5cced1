"""Polygons from any coordinate reference system into another. Edges are straight in their own."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from femspde._errors import InputError
from femspde._optional import require
from femspde._types import CRS, Array, Shape
from femspde.mesh import _crs, _geography, _regions

if TYPE_CHECKING:
    import pyproj

Move = Callable[[Array], Array]

_FIRST_PIECES = 32  # of a ring, at least, so that no bend hides between two corners
_BEND = 1e-5  # of a ring's extent, by which its pieces may miss the true curve
_STRAIGHT = 1e-3  # of a polygon's width: an edge that bends less stays one edge
_HALVINGS = 16  # of a piece, at most; through a pole no number would do
_AT_A_POLE = 90 - 1e-9
_BEYOND_USE = 30  # degrees round a projection's area of use, within which it is trusted
_OFF_THE_TEAR = 1e-6  # degrees
_NO_TEAR = 100  # metres or feet between the map's two sides
_FAR_OFF = 1e8  # metres or feet; a pole that lies farther out is at infinity
_HIGHEST_ON_MERCATOR = 89
_HALF_REACH = 100  # degrees; halves of the globe overlap, to leave no seam
_CENTRAL_LONGITUDES = ("8802", "8812", "8822", "8833")  # EPSG's codes for such parameters


def polygons_in(name: str, region: object, crs: CRS | None, *, lonlat: bool) -> Shape:
    """A user's polygons as one area in this CRS, which they are taken to have if they name none."""
    return reprojected(name, region, region.crs if _crs.is_geo(region) else None, crs, lonlat)


def reprojected(
    name: str, region: object, source: CRS | None, target: CRS | None, lonlat: bool
) -> Shape:
    """As `polygons_in`, for polygons whose CRS is known apart from them."""
    if source is None or target is None or source == target:
        return _regions.as_polygons(name, region, lonlat=lonlat)
    start, end = map(require("pyproj", "geo").CRS.from_user_input, (source, target))
    shape = _regions.as_polygons(name, region, lonlat=start.is_geographic)
    if start.equals(end, ignore_axis_order=True):
        return shape
    if end.is_geographic:
        return _to_degrees(name, shape, start, end)
    if end.geodetic_crs is not None:
        degrees = _to_degrees(name, shape, start, _crs.LONLAT)
        if (mappable := _mappable(degrees, end)) is not degrees:
            return _to_plane(name, mappable, _mover(name, _crs.LONLAT, end))
    return _to_plane(name, shape, _mover(name, start, end))


def each_reprojected(name: str, shapes: Array, source: CRS, target: CRS) -> Array:
    """Many polygons, or None. Most are so small that their corners alone need moving."""
    import shapely

    transformer = _transformer(source, target)

    def move(points: Array) -> Array:
        return np.column_stack(transformer.transform(*points.T))

    moved = shapely.transform(shapes, move)
    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    image = shapely.get_coordinates(moved)
    with np.errstate(invalid="ignore"):
        # A third of the way along, as an edge that bends like an S is true at its middle.
        misses = move((corners[1:] + 2 * corners[:-1]) / 3) - (image[1:] + 2 * image[:-1]) / 3
        widths = np.sqrt(shapely.area(moved))[owners[1:]]
        straight = np.linalg.norm(misses, axis=1) <= _STRAIGHT * widths
    lonlat = transformer.target_crs is not None and transformer.target_crs.is_geographic
    if lonlat:  # such an edge could later be read the other way round
        straight &= np.abs(np.diff(image[:, 0])) <= 180
    for k in np.unique(owners[1:][~straight & (np.diff(owners) == 0)]):
        moved[k] = reprojected(name, shapes[k], source, target, lonlat)
    return moved


def _transformer(source: CRS, target: CRS) -> pyproj.Transformer:
    return require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)


def _mover(name: str, source: CRS, target: CRS) -> Move:
    transformer = _transformer(source, target)

    def move(points: Array) -> Array:
        moved = np.column_stack(transformer.transform(*points.T))
        if not np.isfinite(moved).all():
            raise InputError(
                f"{name} reaches beyond where its CRS can be transformed to the other. Is its CRS "
                "the right one? If so, clip it to the area of the study."
            )
        return moved

    return move


def _traced(ring: Shape, move: Move, *, degrees: bool) -> Array:
    """A ring's image, with corners added wherever its edges bend."""
    import shapely

    def steps(start: Array, end: Array) -> Array:
        step = end - start
        return np.column_stack([_geography.wrapped(step[:, 0]), step[:, 1]]) if degrees else step

    points = shapely.get_coordinates(ring.segmentize(ring.length / _FIRST_PIECES))
    image = move(points)
    tolerance = _BEND * np.ptp(np.cumsum(steps(image[:-1], image[1:]), axis=0), axis=0).max()
    doubtful = np.arange(len(points) - 1)
    for _ in range(_HALVINGS):
        middles = (points[doubtful] + points[doubtful + 1]) / 2
        moved = move(middles)
        misses = (steps(image[doubtful], moved) - steps(moved, image[doubtful + 1])) / 2
        bent = np.linalg.norm(misses, axis=1) > tolerance
        if not bent.any():
            break
        points = np.insert(points, doubtful[bent] + 1, middles[bent], axis=0)
        image = np.insert(image, doubtful[bent] + 1, moved[bent], axis=0)
        first_halves = doubtful[bent] + np.arange(bent.sum())
        doubtful = np.column_stack([first_halves, first_halves + 1]).ravel()
    return image


def _to_plane(name: str, shape: Shape, move: Move) -> Shape:
    import shapely

    def area(ring: Shape) -> Shape:
        return _regions.mended(shapely.Polygon(_traced(ring, move, degrees=False)))

    moved = _regions.ring_by_ring(shape, area)
    if moved.is_empty:
        raise InputError(f"{name} has no area in the other CRS. Is its own the right one?")
    return moved


def _to_degrees(name: str, shape: Shape, source: pyproj.CRS, target: CRS) -> Shape:
    import shapely

    move = _mover(name, source, target)
    rotated = source.is_geographic and _unbound(source).is_derived
    if source.is_geographic and not rotated:

        def shifted(points: Array) -> Array:
            moved = move(points)
            moved[:, 0] = points[:, 0] + _geography.wrapped(moved[:, 0] - points[:, 0])
            return moved

        return _regions.mended(shapely.transform(shape, shifted))
    latitudes = np.array([-90.0, 90.0])
    poles = _transformer(target, source).transform(np.zeros(2), latitudes)

    holds = _regions.covers_lonlat if rotated else shapely.intersects_xy

    def area(ring: Shape) -> Shape:
        held = latitudes[holds(shapely.Polygon(ring), *poles)]
        image = _opened_at_poles(_traced(ring, move, degrees=True))
        return _geography.enclosed(image, held[0] if len(held) == 1 else None)

    pieces = _halves(shape, poles[0][1]) if rotated else [shape]
    areas = [_regions.ring_by_ring(piece, area) for piece in pieces]
    return _geography.gathered(shapely.union_all(areas))


def _halves(shape: Shape, middle: float) -> list[Shape]:
    """An area's parts about this longitude and the opposite one, so that none has both poles."""
    import shapely

    pieces = []
    for centre in (middle, middle + 180):
        half = shapely.box(centre - _HALF_REACH, -90, centre + _HALF_REACH, 90)
        pieces.append(_regions.areas_of(_geography.cut(shape, centre - 180).intersection(half)))
    return [piece for piece in pieces if not piece.is_empty]


def _opened_at_poles(ring: Array) -> Array:
    """A corner at a pole has no longitude of its own, so it takes those of both its neighbours."""
    corners = ring[:-1]
    polar = np.abs(corners[:, 1]) > _AT_A_POLE
    lone = polar & ~np.roll(polar, 1) & ~np.roll(polar, -1)
    twice = np.stack([corners, corners], axis=1)
    twice[lone, 0, 0] = np.roll(corners[:, 0], 1)[lone]
    twice[lone, 1, 0] = np.roll(corners[:, 0], -1)[lone]
    opened = twice[np.column_stack([np.ones_like(lone), lone])]
    return np.concatenate([opened, opened[:1]])


def _unbound(crs: pyproj.CRS) -> pyproj.CRS:
    """A CRS without its heights and its datum shift."""
    flat = crs.to_2d()
    return (flat.is_bound and flat.source_crs) or flat


def _central_longitude(crs: pyproj.CRS) -> float:
    operation = _unbound(crs).coordinate_operation
    for parameter in [] if operation is None else operation.params:
        if parameter.code in _CENTRAL_LONGITUDES:
            return math.degrees(float(parameter.value) * parameter.unit_conversion_factor)
    return 0.0 if crs.area_of_use is None else crs.area_of_use.west


def _trusted_box(crs: pyproj.CRS, middle: float) -> Shape:
    """The longitudes and latitudes that a projection shows: not its tear, nor the far side."""
    import shapely

    forward = _transformer(_crs.LONLAT, crs).transform
    reach = 180 - _OFF_THE_TEAR
    low = np.array([middle - reach, -90])
    high = np.array([middle + reach, 90])
    if math.dist(forward(low[0], 45), forward(high[0], 45)) < _NO_TEAR:
        low[0], high[0] = middle - 180, middle + 180
    for corner in (low, high):
        if not math.hypot(*forward(middle, corner[1])) < _FAR_OFF:
            corner[1] = np.copysign(_HIGHEST_ON_MERCATOR, corner[1])
    if (use := crs.area_of_use) is not None:
        width = (use.east - use.west) % 360 or 360
        if width < 180:
            west = middle + _geography.wrapped(np.array(use.west - middle))
            low[0] = max(low[0], west - _BEYOND_USE)
            high[0] = min(high[0], west + width + _BEYOND_USE)
        low[1] = max(low[1], use.south - _BEYOND_USE)
        high[1] = min(high[1], use.north + _BEYOND_USE)
    return shapely.box(*low, *high)


def _mappable(degrees: Shape, crs: pyproj.CRS) -> Shape:
    """The part of an area in (lon, lat) that a projection can show."""
    middle = _central_longitude(crs)
    window = _trusted_box(crs, middle)
    centred = _geography.cut(degrees, middle - 180)
    if window.covers(centred) or not window.intersects(centred):
        return degrees
    return _regions.areas_of(centred.intersection(window))
