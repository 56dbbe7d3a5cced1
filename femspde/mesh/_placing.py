"""Tables whose points and polygons are brought into a model's coordinate reference system."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from femspde._errors import InputWarning, warn
from femspde._optional import require
from femspde._types import CRS, Array, Column
from femspde.mesh._charted import takes_degrees
from femspde.mesh._crs import (
    LONLAT,
    Geo,
    is_geo,
    require_planar,
    transformed,
    with_coordinates,
    xyz,
)
from femspde.mesh._mesh import Mesh
from femspde.mesh._projection import each_reprojected

_ROUNDED = 0.01  # of the points' extent: a column this close to their coordinates repeats them
_SHIFT = 3  # sds of the differences from the geometry; truncation shifts by 1.7
_SCATTER = 0.3  # of the points' sd
_NOISE = 1e-9  # of the coordinates' size


def _column_crs(data: pd.DataFrame, column: Column | None) -> CRS | None:
    """Each column of geometries has a CRS of its own, even in a plain table."""
    return getattr(getattr(data.get(column), "array", None), "crs", None)


def _moved_regions(column: pd.Series, source: CRS, target: CRS) -> Array:
    shapes = column.to_numpy(dtype=object, na_value=None)
    # Space-time tables repeat their polygons.
    _, first, which = np.unique([id(s) for s in shapes], return_index=True, return_inverse=True)
    return each_reprojected(f"The column {column.name!r}", shapes[first], source, target)[which]


def _with_regions(
    table: pd.DataFrame, given: Geo, region: Column | None, crs: CRS | None
) -> pd.DataFrame:
    """The table, with its polygons in this CRS. `given` is the table as the user had it."""
    if crs is None or region is None or region not in table.columns:
        return table
    # The table's own copy of the active geometry has had only its corners moved.
    original = given if given.ndim == 2 else given.to_frame("geometry")
    if (own := _column_crs(original, region)) is None:
        if is_geo(given) and given.crs is not None and given.crs != crs:
            warn(
                f"The polygons in {region!r} have no CRS, and are taken to be in the model's, not "
                "in that of the table's geometry. Make the column a GeoSeries with a CRS.",
                InputWarning,
            )
        return table
    if own == crs:
        return table
    table = pd.DataFrame(table).copy(deep=False)
    table[region] = _moved_regions(original[region], own, crs)
    return table


def placed(
    data: Geo, coords: Sequence[Column], region: Column | None, crs: CRS | None
) -> pd.DataFrame:
    """Any new table, as a plain one whose points and polygons are in a model's CRS."""
    table = with_coordinates(data, coords, crs) if is_geo(data) else pd.DataFrame(data)
    return _with_regions(table, data, region, crs)


def moved_table(
    table: pd.DataFrame, coords: Sequence[Column], region: Column | None, source: CRS, target: CRS
) -> pd.DataFrame:
    """A plain table's coordinates and polygons, in another CRS."""
    move = require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True).transform
    table = table.copy()
    if coords and set(coords) <= set(table.columns):
        points = table[list(coords)].to_numpy(dtype=float)
        table[list(coords)] = np.where(np.isnan(points), np.nan, np.column_stack(move(*points.T)))
    if region is not None:
        table[region] = _moved_regions(table[region], source, target)
    return table


def _numbers(data: pd.DataFrame, columns: Sequence[Column]) -> Array:
    numbers = data[list(columns)].apply(pd.to_numeric, errors="coerce")
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _repeats_geometry(data: pd.DataFrame, coords: Sequence[Column]) -> bool:
    points = xyz(data)[:, : len(coords)]
    if np.isnan(points[:, -1]).all():  # a depth may be a column beside flat points
        points = points[:, :2]
    named = _numbers(data, coords[: points.shape[1]])
    return len(coords) > 1 and np.allclose(named, points, equal_nan=True)


def _crs_of_columns(data: pd.DataFrame, coords: Sequence[Column]) -> str | None:
    """The geometry's CRS, if the columns scatter about it, as when rounded. Another CRS would
    shift them all one way."""
    import shapely

    if len(coords) < 2 or data.crs is None or data.crs.is_geographic:
        return None
    points = xyz(data.geometry.centroid)[:, :2]
    named = _numbers(data, coords[:2])
    known = np.isfinite(named + points).all(axis=1)
    if not known.any():
        return None
    points, named = points[known], named[known]
    apart = named - points
    scatter = apart.std(axis=0)
    centred = np.abs(apart.mean(axis=0)) <= _SHIFT * scatter + _NOISE * np.abs(points).max()
    if centred.all() and np.hypot(*scatter) <= _SCATTER * np.hypot(*points.std(axis=0)):
        return str(data.crs.to_wkt())
    # From farther off, a geometry that is taken for these coordinates would miss the mesh.
    if shapely.intersects(*(shapely.box(*p.min(axis=0), *p.max(axis=0)) for p in (points, named))):
        warn(
            f"The columns {coords[0]!r} and {coords[1]!r} lie up to {np.abs(apart).max():.3g} from "
            "the geometry, so their CRS is unknown, and new geometries will not be moved to it. "
            "Leave coords out to use the geometry, or drop the geometry.",
            InputWarning,
        )
    return None


def _default_names(
    data: pd.DataFrame, width: int, crs: CRS | None, read: Collection[Column]
) -> tuple[Column, ...]:
    """Names for the points' coordinates, which must not replace other values that are `read`."""
    names = [*(("lon", "lat") if crs == LONLAT else "xy"), "z"][:width]
    for k, name in enumerate(names):
        if name in read and name in data.columns:
            coordinate = pd.Series(xyz(transformed(data, crs))[:, k])
            apart = _numbers(data, [name])[:, 0] - coordinate
            apart = (apart + 180) % 360 - 180 if name == "lon" else apart
            if not apart.abs().max() <= _ROUNDED * (coordinate.max() - coordinate.min()):
                names[k] = f"geometry_{name}"
    return tuple(names)


def adopt(
    data: pd.DataFrame,
    coords: tuple[Column, ...],
    meshes: Sequence[Mesh],
    region: Column | None = None,
    read: Collection[Column] = (),
) -> tuple[pd.DataFrame, tuple[Column, ...], str | None]:
    """A model's plain table, the names of its coordinates, and their CRS if it is known. `read`
    names the columns that the model has another use for."""
    spherical = any(map(takes_degrees, meshes))
    crs = LONLAT if spherical else None
    if not meshes:
        return data, coords, crs
    table = pd.DataFrame(data)
    # Named columns count. They are in the geometry's CRS only if they repeat it, or nearly.
    named = bool(coords) and set(coords) <= set(data.columns)
    if is_geo(data) and (not named or (not spherical and _repeats_geometry(data, coords))):
        if not spherical:
            require_planar("data", data)
            crs = None if data.crs is None else data.crs.to_wkt()
        on_sphere = any(mesh.radius is not None for mesh in meshes)
        width = 2 if on_sphere else max(2, *(mesh.vertices.shape[1] for mesh in meshes))
        coords = coords or _default_names(data, width, crs, read)
        table = with_coordinates(data, coords, crs, "data")
    elif is_geo(data) and not spherical:
        crs = _crs_of_columns(data, coords)
    of_regions = _column_crs(table, region)
    if crs is None and getattr(of_regions, "is_projected", False):
        crs = require("pyproj", "geo").CRS.from_user_input(of_regions).to_wkt()
    return _with_regions(table, data, region, crs), coords, crs
