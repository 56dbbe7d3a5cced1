"""GeoDataFrames and their coordinate reference systems. Nothing here imports geopandas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from femspde._errors import InputError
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


def point_coordinates(data: Geo) -> Array:
    """(x, y) of each geometry, with NaN for any that is not a point."""
    import shapely

    shapes = np.array(data.geometry.values, dtype=object)
    shapes[shapely.is_empty(shapes)] = None
    return np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])


def require_planar(name: str, data: object) -> None:
    if is_geographic(data):
        raise InputError(
            f"{name} is in longitude and latitude, which are not planar. Use sphere_mesh, or "
            "project it first: .to_crs(data.estimate_utm_crs())."
        )


def plain(name: str, data: T, *, lonlat: bool) -> T | pd.DataFrame:
    """The coordinates of geo points, for a sphere or for a plane; anything else as it is."""
    if not is_geo(data):
        return data
    if not lonlat:
        require_planar(name, data)
    moved = transformed(data, LONLAT if lonlat else None)
    return pd.DataFrame(point_coordinates(moved), data.index)


def with_coordinates(data: Geo, coords: Sequence[Column], crs: CRS | None) -> pd.DataFrame:
    """A plain table in this CRS, whose `coords` hold the points' coordinates."""
    has_columns = set(coords) <= set(data.columns if data.ndim == 2 else ())
    if crs is None and data.crs is not None and has_columns:
        return pd.DataFrame(data)
    if crs is None:
        require_planar("new", data)
    moved = transformed(data if data.ndim == 2 else data.to_frame("geometry"), crs)
    table = pd.DataFrame(moved)
    points = point_coordinates(moved)
    if len(coords) == 2 and not np.isnan(points).all():
        table[list(coords)] = points
    return table


class _Placed(Protocol):
    """What `adopt` asks of a mesh."""

    @property
    def radius(self) -> float | None: ...


def adopt(
    data: pd.DataFrame, coords: tuple[Column, ...], meshes: Sequence[_Placed]
) -> tuple[pd.DataFrame, tuple[Column, ...], str | None]:
    """A model's plain table, the names of its coordinates, and their CRS if it is known."""
    spherical = any(mesh.radius is not None for mesh in meshes)
    crs = LONLAT if spherical else None
    if not is_geo(data) or not meshes:
        return data, coords, crs
    if coords and set(coords) <= set(data.columns):
        # The named columns count. They are in the geometry's CRS only if they repeat it.
        named = data[list(coords)].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        points = point_coordinates(data)
        repeated = named.shape == points.shape and np.allclose(named, points, equal_nan=True)
        if spherical or not repeated:
            return pd.DataFrame(data), coords, crs
    if not spherical:
        require_planar("data", data)
        crs = None if data.crs is None else data.crs.to_wkt()
    coords = coords or (("lon", "lat") if spherical else ("x", "y"))
    return with_coordinates(data, coords, crs), coords, crs
