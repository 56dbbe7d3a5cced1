"""Lines: reading them from users and from files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from femspde import _checks, _limits, _lonlat
from femspde._errors import InputError, InputWarning, warn
from femspde._frames import as_pandas, longitude_first
from femspde._optional import require
from femspde._types import Array, FilePath
from femspde.mesh import _crs

_STEEP = 1.1  # heights that would lengthen the lines by more get a warning


class Lines(NamedTuple):
    """The vertices (n, 2) of all lines in turn, and the number of the line that each is on.
    `metre` is its length in the unit of the mesh, if that is known."""

    coordinates: Array
    owners: Array
    lonlat: bool
    metre: float | None


def loaded(lines: object) -> object:
    """A vector file, or a GeoSeries' `.values`, as geo data; and an iterator as a list."""
    if isinstance(lines, str | os.PathLike):
        return _read(lines)
    if isinstance(lines, pd.api.extensions.ExtensionArray) and hasattr(lines, "crs"):
        return require("geopandas", "geo").GeoSeries(lines)
    return list(lines) if isinstance(lines, Iterator) else lines


def _read(path: FilePath) -> pd.DataFrame:
    file = Path(path)
    if not (file.is_file() or file.is_dir()):
        raise InputError(f"lines: there is no file {os.fspath(path)!r}.")
    members = file.iterdir() if file.is_dir() else [file]  # a geodatabase is a folder
    _limits.enforce("file_bytes", sum(m.stat().st_size for m in members if m.is_file()), "The file")
    geopandas = require("geopandas", "geo")
    try:
        if file.suffix.lower() in (".parquet", ".geoparquet"):
            return geopandas.read_parquet(file)
        layers = geopandas.list_layers(file.resolve())
        kinds = layers["geometry_type"].astype(str)
        linear = layers["name"][kinds.str.contains("Line|Curve|Unknown|Geometry")].tolist()
        if len(linear) <= 1:
            return geopandas.read_file(file.resolve(), layer=linear[0] if linear else 0)
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(f"lines: {file.name} is not a readable vector file ({error}).") from error
    raise InputError(
        f"lines: {file.name} has lines in the layers {', '.join(map(repr, linear))}. Choose one "
        "with geopandas.read_file(path, layer=...)."
    )


def as_lines(lines: object, lonlat: bool | None) -> Lines:
    """Rows that are missing or empty, and points beside the lines, are left out."""
    metre = None
    if _crs.is_geo(lines):
        if lines.crs is not None:
            if lonlat is not None and lonlat != lines.crs.is_geographic:
                raise InputError(f"lonlat is {lonlat}, but lines has the CRS {lines.crs.name}.")
            lonlat = lines.crs.is_geographic
            metre = 1 / lines.crs.axis_info[0].unit_conversion_factor
        lines = _crs.transformed(lines.geometry, _crs.LONLAT if lonlat else None)
    rows = as_pandas(lines)
    labels = rows.index if isinstance(rows, pd.Series) else None
    found = [
        (row, line)
        for row, item in enumerate(_items(rows) or [rows])
        for line in _single_lines(item, bool(lonlat))
    ]
    if not found:
        raise InputError("lines holds no line. Give LineStrings, or arrays of their coordinates.")
    owners = np.repeat(np.arange(len(found)), [len(line) for _, line in found])
    vertices = np.concatenate([line for _, line in found])
    row_of = np.array([row for row, _ in found])[owners]

    def describe(bad: Array) -> str:
        return _checks.describe_rows(np.bincount(row_of, bad) > 0, labels)

    if (missing := ~np.isfinite(vertices[:, :2]).all(axis=1)).any():
        raise InputError(f"lines has missing or infinite coordinates in {describe(missing)}.")
    if not lonlat:
        _warn_if_steep(np.diff(vertices, axis=0)[np.diff(owners) == 0])
    elif (beyond := (np.abs(vertices[:, :2]) > [720, _lonlat.HIGHEST_LATITUDE]).any(axis=1)).any():
        raise InputError(
            f"lines has a latitude beyond ±90° or an impossible longitude in {describe(beyond)}. "
            "Are the columns swapped, or the coordinates projected?"
        )
    return Lines(vertices[:, :2], owners, bool(lonlat), 1e-3 if lonlat else metre)


def _is_missing(item: object) -> bool:
    return item is None or item is pd.NA or (isinstance(item, float) and np.isnan(item))


def _items(lines: object) -> list[object] | None:
    """The members of a collection of lines, or None for anything else, such as one line."""
    if isinstance(lines, pd.DataFrame | str | bytes) or not np.iterable(lines):
        return None
    if isinstance(lines, np.ndarray) and lines.dtype != object and lines.ndim < 3:
        return None
    assert isinstance(lines, Iterable)
    items = list(lines)
    for item in items:
        if np.iterable(item) and not isinstance(item, pd.DataFrame):
            if np.isscalar(first := next(iter(item), None)):  # so the item is a vertex
                return None
            if first is not None:
                break
    return None if any(np.isscalar(item) and not _is_missing(item) for item in items) else items


def _single_lines(item: object, lonlat: bool) -> Iterator[Array]:
    """The vertices (n, 3) of each line, with NaN for heights that are not given."""
    import shapely

    if isinstance(item, shapely.LineString):
        if not item.is_empty:
            yield shapely.get_coordinates(item, include_z=True)
    elif isinstance(item, shapely.Geometry):
        if isinstance(item, shapely.Polygon) and not item.is_empty:
            raise InputError("lines holds polygons. For their outlines, give their .boundary.")
        for part in getattr(item, "geoms", ()):
            yield from _single_lines(part, lonlat)
    elif _crs.is_geo(item) and item.crs is not None:
        raise InputError("lines holds geo data, whose CRS would be lost. Join them with pd.concat.")
    elif (parts := _items(item)) is not None:
        for part in parts:
            yield from _single_lines(part, lonlat)
    elif not _is_missing(item):
        _require_vertices(item)
        line = _checks.floats("lines", longitude_first(item) if lonlat else item)
        if line.size and (line.ndim != 2 or line.shape[1] not in (2, 3)):
            raise InputError(
                f"lines must hold LineStrings, or arrays with a row (x, y) for each vertex, not "
                f"an array of shape {line.shape}."
            )
        if line.size:
            yield np.column_stack([line, np.full((len(line), 3 - line.shape[1]), np.nan)])


def _require_vertices(item: object) -> None:
    """A table of several lines' vertices would pass for one line that zigzags between them."""
    members = item if isinstance(item, list | tuple | pd.Series) else [item]
    if any(isinstance(member, str | os.PathLike) for member in members):
        raise InputError(
            "lines holds text. Read WKT with GeoSeries.from_wkt, and several files with "
            "geopandas.read_file and pd.concat."
        )
    if not isinstance(table := as_pandas(item), pd.DataFrame):
        return
    labelled = table.index.has_duplicates and table.index.nunique() > 1
    if labelled or any(str(name).lower() not in ("z", "2") for name in table.columns[2:]):
        raise InputError(
            "lines, as a plain table, must be the vertices of one line, with the columns x, y and "
            "perhaps z, and no row label twice. Give a GeoDataFrame, or a list with a table for "
            "each line."
        )


def _warn_if_steep(steps: Array) -> None:
    level = np.linalg.norm(steps[:, :2], axis=1)
    sloping = np.hypot(level, np.where(np.isfinite(steps[:, 2]), steps[:, 2], 0)).sum()
    if sloping > _STEEP * level.sum() > 0:
        warn(
            f"lines has Z coordinates, which are ignored, though they would make it "
            f"{sloping / level.sum():.3g} times as long. Drop them with force_2d, or for lengths "
            "in three dimensions use Mesh(vertices, cells).",
            InputWarning,
        )
