"""GeoDataFrames and their coordinate reference systems. Nothing here imports geopandas."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Protocol, TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from femspde._errors import InputError, InputWarning, warn
from femspde._frames import as_pandas
from femspde._optional import require
from femspde._types import CRS, Array, Column

LONLAT = "EPSG:4326"
_ROUNDED = 0.01  # of the points' extent: a column this close to their coordinates repeats them

# A GeoDataFrame or a GeoSeries, by the base classes that are there without geopandas.
Geo: TypeAlias = pd.DataFrame | pd.Series
T = TypeVar("T")


def is_geo(data: object) -> TypeGuard[Geo]:
    """Whether this is a GeoSeries, or a GeoDataFrame with a geometry."""
    return isinstance(data, Geo) and hasattr(data, "to_crs") and hasattr(data, "geometry")


def is_geographic(data: object) -> bool:
    return is_geo(data) and data.crs is not None and data.crs.is_geographic


def transformed(data: T, crs: CRS | None) -> T:
    """Geo data in this CRS, if both are known; anything else as it is."""
    return data.to_crs(crs) if is_geo(data) and data.crs is not None and crs is not None else data


def _xyz(data: Geo) -> Array:
    """(x, y, z) of each geometry, with NaN for what it lacks, and for any that is not a point."""
    import shapely

    shapes = np.array(data.geometry.values, dtype=object)
    shapes[shapely.is_empty(shapes)] = None
    return np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes), shapely.get_z(shapes)])


def point_coordinates(data: Geo, name: str = "The geometry", width: int = 2) -> Array:
    """(x, y) of each geometry, or (x, y, z) for a `width` of 3, with NaN for any but a point."""
    points = _xyz(data)
    heights = points[~np.isnan(points[:, 2]), 2]
    if width == 3:
        if not len(heights) and not np.isnan(points).all():
            raise InputError(f"{name} has points with no Z, but the mesh is in three dimensions.")
        return points
    if heights.any():  # many formats write a Z of 0 for none
        warn(
            f"{name} has points with a Z coordinate, from {heights.min():g} to {heights.max():g}, "
            "which is ignored. Use it with a mesh in three dimensions or as a covariate, or drop "
            "it with .force_2d().",
            InputWarning,
        )
    return points[:, :2]


def require_planar(name: str, data: object) -> None:
    if is_geographic(data):
        raise InputError(
            f"{name} is in longitude and latitude, which are not planar. Use sphere_mesh, or "
            "project it first: .to_crs(data.estimate_utm_crs())."
        )


def plain(name: str, data: T, *, lonlat: bool, width: int = 2) -> T | pd.DataFrame | pd.Series:
    """The coordinates of geo points, for a sphere or for a flat space of `width` dimensions;
    anything else as it is, or as pandas has it."""
    if not is_geo(data):
        return as_pandas(data)
    if not lonlat:
        require_planar(name, data)
    moved = transformed(data, LONLAT if lonlat else None)
    return pd.DataFrame(point_coordinates(moved, name, 2 if lonlat else width), data.index)


def with_coordinates(
    data: Geo, coords: Sequence[Column], crs: CRS | None, name: str = "new"
) -> pd.DataFrame:
    """A plain table in this CRS, whose `coords` hold the points' coordinates."""
    has_columns = set(coords) <= set(data.columns if data.ndim == 2 else ())
    if crs is None and data.crs is not None and has_columns:
        return pd.DataFrame(data)
    if crs is None:
        require_planar(name, data)
    moved = transformed(data if data.ndim == 2 else data.to_frame("geometry"), crs)
    table = pd.DataFrame(moved).copy(deep=False)
    width = len(coords)
    if width == 3 and has_columns and (crs == LONLAT or np.isnan(_xyz(moved)[:, 2]).all()):
        width = 0 if crs in (None, LONLAT) else 2  # the third is a column of its own
    if width in (2, 3):
        points = point_coordinates(moved, name, width)
        if not np.isnan(points).all():
            table[list(coords[:width])] = points
    return table


def _column_crs(data: pd.DataFrame, column: Column | None) -> CRS | None:
    """Each column of geometries has a CRS of its own, even in a plain table."""
    return getattr(getattr(data.get(column), "array", None), "crs", None)


def _with_regions(
    table: pd.DataFrame, given: Geo, region: Column | None, crs: CRS | None
) -> pd.DataFrame:
    """The table, with its polygons in this CRS. `given` is the table as the user had it."""
    if crs is None or region is None or region not in table.columns:
        return table
    if (own := _column_crs(table, region)) is None:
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
    table[region] = table[region].array.to_crs(crs)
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
    import shapely

    move = require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True).transform
    table = table.copy()
    if coords and set(coords) <= set(table.columns):
        points = table[list(coords)].to_numpy(dtype=float)
        table[list(coords)] = np.where(np.isnan(points), np.nan, np.column_stack(move(*points.T)))
    if region is not None:
        shapes = table[region].to_numpy(dtype=object, na_value=None)
        table[region] = shapely.transform(shapes, move, interleaved=False)
    return table


class _Placed(Protocol):
    """What `adopt` asks of a mesh."""

    @property
    def radius(self) -> float | None: ...

    @property
    def vertices(self) -> Array: ...


def _numbers(data: pd.DataFrame, columns: Sequence[Column]) -> Array:
    numbers = data[list(columns)].apply(pd.to_numeric, errors="coerce")
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _repeats_geometry(data: pd.DataFrame, coords: Sequence[Column]) -> bool:
    points = _xyz(data)[:, : len(coords)]
    if np.isnan(points[:, -1]).all():  # a depth may be a column beside flat points
        points = points[:, :2]
    named = _numbers(data, coords[: points.shape[1]])
    return len(coords) > 1 and np.allclose(named, points, equal_nan=True)


def _default_names(
    data: pd.DataFrame, width: int, crs: CRS | None, read: Collection[Column]
) -> tuple[Column, ...]:
    """Names for the points' coordinates, which must not replace other values that are `read`."""
    names = ["lon", "lat"] if crs == LONLAT else ["x", "y", "z"][:width]
    for k, name in enumerate(names):
        if name in read and name in data.columns:
            coordinate = pd.Series(_xyz(transformed(data, crs))[:, k])
            apart = _numbers(data, [name])[:, 0] - coordinate
            apart = (apart + 180) % 360 - 180 if name == "lon" else apart
            if not apart.abs().max() <= _ROUNDED * (coordinate.max() - coordinate.min()):
                names[k] = f"geometry_{name}"
    return tuple(names)


def adopt(
    data: pd.DataFrame,
    coords: tuple[Column, ...],
    meshes: Sequence[_Placed],
    region: Column | None = None,
    read: Collection[Column] = (),
) -> tuple[pd.DataFrame, tuple[Column, ...], str | None]:
    """A model's plain table, the names of its coordinates, and their CRS if it is known. `read`
    names the columns that the model has another use for."""
    spherical = any(mesh.radius is not None for mesh in meshes)
    crs = LONLAT if spherical else None
    if not meshes:
        return data, coords, crs
    table = pd.DataFrame(data)
    # Named columns count. They are in the geometry's CRS only if they repeat it.
    named = bool(coords) and set(coords) <= set(data.columns)
    if is_geo(data) and (not named or (not spherical and _repeats_geometry(data, coords))):
        if not spherical:
            require_planar("data", data)
            crs = None if data.crs is None else data.crs.to_wkt()
        width = max(2, *(mesh.vertices.shape[1] for mesh in meshes))
        coords = coords or _default_names(data, width, crs, read)
        table = with_coordinates(data, coords, crs, "data")
    of_regions = _column_crs(table, region)
    if crs is None and getattr(of_regions, "is_projected", False):
        crs = require("pyproj", "geo").CRS.from_user_input(of_regions).to_wkt()
    return _with_regions(table, data, region, crs), coords, crs
