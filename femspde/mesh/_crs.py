"""GeoDataFrames and their coordinate reference systems. Nothing here imports geopandas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from femspde._errors import InputError, InputWarning, warn
from femspde._frames import as_pandas, longitude_first
from femspde._types import CRS, Array, Column

LONLAT = "EPSG:4326"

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


def xyz(data: Geo) -> Array:
    """(x, y, z) of each geometry, with NaN for what it lacks, and for any that is not a point."""
    import shapely

    shapes = np.array(data.geometry.values, dtype=object)
    shapes[shapely.is_empty(shapes)] = None
    return np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes), shapely.get_z(shapes)])


def point_coordinates(data: Geo, name: str = "The geometry", width: int = 2) -> Array:
    """(x, y) of each geometry, or (x, y, z) for a `width` of 3, with NaN for any but a point."""
    points = xyz(data)
    heights = points[~np.isnan(points[:, 2]), 2]
    if width == 3:
        if not len(heights) and not np.isnan(points).all():
            raise InputError(f"{name} has points with no Z, but the mesh is in three dimensions.")
        return points
    if heights.any():  # many formats write a Z of 0 for none
        warn(
            f"{name} has points with a Z coordinate, from {heights.min():g} to {heights.max():g}, "
            "which is ignored. Use it with vertical=True in krige, with a mesh in three dimensions "
            "or as a covariate, or drop it with .force_2d().",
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
    anything else as pandas has it, with a named longitude first on a sphere."""
    if not is_geo(data):
        return longitude_first(data) if lonlat else as_pandas(data)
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
    if width == 3 and has_columns and (crs == LONLAT or np.isnan(xyz(moved)[:, 2]).all()):
        width = 0 if crs in (None, LONLAT) else 2  # the third is a column of its own
    if width in (2, 3):
        points = point_coordinates(moved, name, width)
        if not len(points) or not np.isnan(points).all():
            if has_columns and data.crs == crs:  # the columns stand in where there is no point
                named = table[list(coords[:width])].apply(pd.to_numeric, errors="coerce")
                points = np.where(np.isnan(points), named.to_numpy(float, na_value=np.nan), points)
            table[list(coords[:width])] = points
    return table
