"""Which columns are the coordinates, and whether they fit their CRS."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from femspde._errors import InputError, InputWarning, warn
from femspde._frames import LAT, LON, NAME_ENDINGS
from femspde._optional import require
from femspde._types import CRS, Array, Column
from femspde.io._contents import Distinct, example
from femspde.io._hemispheres import without_hemisphere
from femspde.io._names import loose, name_and_unit
from femspde.mesh import _crs

if TYPE_CHECKING:
    import pyproj

_LON = re.compile(f"{LON.pattern}|geo(gr|graphische)?l(ae|ä)nge|l(ae|ä)ngengrad")
_LAT = re.compile(f"{LAT.pattern}|geo(gr|graphische)?breite|breitengrad")
_X = re.compile(f"(utm|point|coord)?(x|east|easting|s1){NAME_ENDINGS}(loc|location)?")
_Y = re.compile(f"(utm|point|coord)?(y|north|northing|s2){NAME_ENDINGS}(loc|location)?")
_WKT = re.compile(r"(?i)(?:SRID=(\d+);)?\s*((?:MULTI)?POINT\s*[ZM]*\s*(?:\(.*\)|EMPTY))")
_OUTSIDE = 0.5  # degrees beyond a CRS's area, from which another reading of the numbers is tried
_FAR_OUTSIDE = 5.0  # countries stretch one UTM zone over its neighbours
_SAME_PLACES = 0.02  # of the extent
_OTHER_DATUM = 500.0  # metres


def known_crs(crs: CRS) -> pyproj.CRS:
    try:
        return require("pyproj", "geo").CRS.from_user_input(crs)
    except RuntimeError as error:
        raise InputError(f"--crs {crs!r} is not a known coordinate reference system.") from error


def reproject(points: pd.DataFrame, source: CRS | None, target: CRS | None) -> pd.DataFrame:
    if source is None or target is None or source == target:
        return points
    transformer = require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)
    moved = np.column_stack(transformer.transform(*points.to_numpy().T))
    return pd.DataFrame(moved, points.index, points.columns)


def could_be_degrees(points: pd.DataFrame) -> bool:
    return bool((points.abs().max() <= [360, 90]).all())


def _is_named(axis: re.Pattern[str], name: Column) -> bool:
    bare = name_and_unit(name)[0]
    return bool(axis.fullmatch(loose(without_hemisphere(bare) if axis in (_LON, _LAT) else bare)))


def is_longitude(name: Column) -> bool:
    return _is_named(_LON, name)


def is_latitude(name: Column) -> bool:
    return _is_named(_LAT, name)


def _pair(names: Sequence[Column], axes: Sequence[re.Pattern[str]]) -> list[Column]:
    found = [[name for name in names if _is_named(axis, name)] for axis in axes]
    return [own[0] for own in found] if all(len(own) == 1 for own in found) else []


def geographic_pair(names: Sequence[Column]) -> list[Column]:
    return _pair(names, (_LON, _LAT))


def planar_pair(names: Sequence[Column]) -> list[Column]:
    return _pair(names, (_X, _Y))


def stated_pair(axes: Mapping[Column, str]) -> list[Column]:
    return sorted(axes, key=axes.__getitem__) if sorted(axes.values()) == ["x", "y"] else []


def holds_wkt(column: pd.Series) -> bool:
    return any(isinstance(cell, str) and _WKT.fullmatch(cell) for cell in column.dropna().iloc[:9])


def wkt_points(column: pd.Series) -> tuple[pd.DataFrame, pyproj.CRS | None]:
    """The points' coordinates, and their CRS if they begin with one, as PostGIS writes them."""
    import shapely

    distinct = Distinct(column.astype(object))
    text = distinct.values.dropna()
    parts = text.str.extract(f"^{_WKT.pattern[4:]}$", flags=re.IGNORECASE).astype(object)
    shapes = shapely.from_wkt(parts[1].where(parts[1].notna(), None).to_numpy(), "ignore")
    if (odd := shapely.is_missing(shapes) | (shapely.get_num_coordinates(shapes) > 1)).any():
        raise InputError(f"in the column {column.name!r}, {example(text[odd])} is not one point.")
    if parts[0].nunique() > 1:
        raise InputError(f"the column {column.name!r} has points in more than one CRS.")
    coordinates, rows = shapely.get_coordinates(shapes, return_index=True)
    found = pd.DataFrame(coordinates, text.index[rows])
    points = pd.concat([distinct.spread(found[k]) for k in (0, 1)], axis=1)
    return points, next((known_crs(f"EPSG:{code}") for code in parts[0].dropna()), None)


def _beyond_area(place: Array, crs: pyproj.CRS) -> float:
    """By how many degrees a point lies outside the area that the CRS is for."""
    point = pd.DataFrame([place])
    geographic = reproject(point, crs, crs.geodetic_crs)
    back = reproject(geographic, crs.geodetic_crs, crs)
    if not np.allclose(back, point, rtol=1e-4, atol=1):  # a projection may wrap round the globe
        return np.inf
    if crs.area_of_use is None:
        return 0.0
    lon, lat = reproject(point, crs, _crs.LONLAT).iloc[0]
    west, south, east, north = crs.area_of_use.bounds
    width = (east - west) % 360 or 360
    along = (lon - west) % 360
    return max(south - lat, lat - north, min(along - width, 360 - along), 0.0)


def fits(points: pd.DataFrame, crs: pyproj.CRS) -> bool:
    return _beyond_area(points.median().to_numpy(), crs) <= _OUTSIDE


def require_fit(points: pd.DataFrame, crs: pyproj.CRS, *, insisted: bool) -> None:
    """Refuse numbers that plainly belong to another CRS; if the user has `insisted`, warn."""
    if points.isna().all().any():
        return
    x, y = points.columns
    said = f"{x} and {y} lie about ({points[x].median():.7g}, {points[y].median():.7g})"
    if crs.is_geographic and (points.abs().median() > 360).any():
        raise InputError(
            f"{said}, which are not degrees, as {crs.name} has. Give their own CRS with --crs."
        )
    if not crs.is_projected:
        return
    middle = points.median().to_numpy()
    beyond = _beyond_area(middle, crs)
    outside = f"{said}, outside the area of {crs.name}"
    if could_be_degrees(points) and crs.axis_info[0].unit_conversion_factor <= 1:
        cause = (
            f"{said} and look like degrees, but {crs.name} is projected. If they are, add --lonlat"
        )
    elif beyond > _OUTSIDE and not _beyond_area(middle[::-1], crs):
        cause = f"{outside}. They would fit it if the northing came first: give --coords {y},{x}"
    elif beyond > _OUTSIDE and not _beyond_area(1000 * middle, crs):
        cause = f"{outside}. They would fit it if they were in km: give a CRS in that unit"
    else:
        if beyond > _FAR_OUTSIDE:
            warn(f"{outside}. Is that their CRS?", InputWarning)
        return
    if not insisted:
        raise InputError(f"{cause}. If they are right as they are, add --planar.")
    warn(f"{cause.partition('. ')[0]}.", InputWarning)


def require_agreement(planar: pd.DataFrame, geographic: pd.DataFrame, crs: pyproj.CRS) -> None:
    """Where a file has both kinds of coordinates, they show whether the CRS is right."""
    moved = reproject(geographic, _crs.LONLAT, crs)
    apart = pd.Series(np.hypot(*(moved.to_numpy() - planar.to_numpy()).T)).median()
    extent = (planar.max() - planar.min()).max()
    if apart > max(_SAME_PLACES * extent, _OTHER_DATUM / crs.axis_info[0].unit_conversion_factor):
        names = [",".join(map(str, points.columns)) for points in (planar, geographic)]
        raise InputError(
            f"in {crs.name}, {names[0]} are about {apart:.3g} away from {names[1]}. Mend --crs, or "
            f"choose with --coords {names[0]} or --coords {names[1]}."
        )


def east_first(points: pd.DataFrame, crs: pyproj.CRS | None) -> pd.DataFrame:
    """Planar columns that the user gave as northing,easting, turned round."""
    first, second = points.columns
    if not (_is_named(_Y, first) and _is_named(_X, second)):
        return points
    turned = points[[second, first]]
    known = crs is not None and crs.is_projected
    if crs is not None and known and fits(points, crs) and not fits(turned, crs):
        return points
    if "north" in loose(first):
        return turned
    warn(  # surveyors in many countries do call the northing x
        f"{first} is taken as the easting and {second} as the northing, in the order of --coords. "
        f"If it is the other way round, give --coords {second},{first}.",
        InputWarning,
    )
    return points
