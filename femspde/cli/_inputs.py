"""The command line's files: their columns, coordinates and reference systems."""

import json
import keyword
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._optional import require
from femspde.io._reading import VECTOR_SUFFIXES, find_column, loose, read
from femspde.mesh import _crs, _regions

_UNITS = "(deg|degrees?|dd|e|n|east|north|wgs84|m|km|utm|coord|coordinate)*"
_LON, _LAT = (
    re.compile(f"(decimal|station)?({names}){_UNITS}")
    for names in ("lon|long|lng|longitude", "lat|latitude")
)
_X, _Y = (
    re.compile(f"(utm|point|coord)?({names}){_UNITS}")
    for names in ("x|east|easting|s1", "y|north|northing|s2")
)


def note(message: str) -> None:
    print(f"femspde: {message}", file=sys.stderr)


def identifier(name: str) -> str:
    """A column's name as a formula can hold it."""
    plain = re.sub(r"\W+", "_", name).strip("_")
    return plain if plain.isidentifier() and not keyword.iskeyword(plain) else f"_{plain}"


def known_crs(crs: Any) -> Any:
    try:
        return require("pyproj", "geo").CRS.from_user_input(crs)
    except RuntimeError as error:
        raise InputError(f"--crs {crs!r} is not a known coordinate reference system.") from error


class Source:
    """One table. Its rows are labelled by their lines in the file, where it has lines."""

    def __init__(
        self, path: Path, options: Namespace, *, first: bool, dates: Sequence[Any] = ()
    ) -> None:
        self.path, self._options = path, options
        shared = {
            name: getattr(options, name)
            for name in ("encoding", "delimiter", "decimal", "dayfirst", "keep_codes")
        }
        own = {"header": options.header, "sheet": options.sheet} if first else {}
        try:
            self._reading = read(
                path, na_values=options.na, dates=[d for d in dates if d], **shared, **own
            )
        except InputError as error:
            raise self.fault(error) from error
        self.table = self._reading.table

    def fault(self, message: Any) -> InputError:
        return InputError(f"{self.path.name}: {message}")

    def column(self, wanted: str, *, numeric: bool | None = None) -> pd.Series:
        """A column by its loose name. Text is a factor, unless most of it looks like numbers."""
        try:
            name = find_column(wanted, self.table.columns)
            self._reading.require_clear([name])
        except InputError as error:
            raise self.fault(error) from error
        column = self.table[name]
        if (
            column.dtype.kind in "biuf"
            or numeric is False
            or (column.dtype.kind == "M" and not numeric)
        ):
            return column
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        text = (numbers.isna() & column.notna()).to_numpy()
        if not text.any():
            return numbers
        if numeric or column.dropna().astype(str).str.match(r"[-+−<>~(]?\s*[.,]?\d").mean() > 0.5:
            row = column.index[text][0]
            raise self.fault(
                f"the column {name!r} should hold numbers, but has {column[row]!r} in line {row}. "
                f"If that means missing, give --na={column[row]!r}."
            )
        return column

    def _coordinate_names(self, preferred: Sequence[str], lonlat: bool | None) -> list[Any]:
        present = {loose(name) for name in self.table.columns}
        if preferred and all(loose(name) in present for name in preferred):
            return list(preferred)
        pairs = [(_LON, _LAT), (_X, _Y)][:: -1 if lonlat is False else 1]
        for pair in pairs:
            found = [
                [name for name in self.table.columns if pattern.fullmatch(loose(name))]
                for pattern in pair
            ]
            if all(len(names) == 1 for names in found):
                return [names[0] for names in found]
        raise self.fault(
            f"cannot tell the coordinates among {', '.join(map(repr, self.table.columns))}. Name "
            "them with --coords."
        )

    def locate(
        self, preferred: Sequence[str], lonlat: bool | None, *, exact: bool = False
    ) -> tuple[pd.DataFrame, bool, Any]:
        """The two coordinates, whether they are degrees, and their CRS if it is known."""
        if preferred and len(preferred) != 2:
            raise InputError("--coords must name two columns, as lon,lat.")
        crs = None if self._options.crs is None else known_crs(self._options.crs)
        if _crs.is_geo(self.table) and not exact:
            points = pd.DataFrame(_crs.point_coordinates(self.table), self.table.index)
            if points.isna().all(axis=None):
                raise self.fault("the geometries must be points.")
            crs = self.table.crs or crs
            degrees = crs.is_geographic if crs else bool(lonlat)
            return points.set_axis(["lon", "lat"] if degrees else ["x", "y"], axis=1), degrees, crs
        names = list(preferred) if exact else self._coordinate_names(preferred, lonlat)
        if _LAT.fullmatch(loose(names[0])) and _LON.fullmatch(loose(names[1])):
            names.reverse()
        named_degrees = bool(_LON.fullmatch(loose(names[0])))
        points = pd.concat([self.column(name, numeric=True) for name in names], axis=1).astype(
            float
        )
        if crs is not None:
            return points, crs.is_geographic, crs
        return points, named_degrees if lonlat is None else lonlat, None

    def stations(self) -> tuple[pd.DataFrame, bool, Any]:
        """As `locate`, by the user's options, and in WGS 84 if in degrees."""
        options = self._options
        points, lonlat, crs = self.locate(
            options.coords or (), options.lonlat, exact=bool(options.coords)
        )
        if crs is not None and options.lonlat not in (None, lonlat):
            raise self.fault(
                f"its CRS is {'in degrees' if lonlat else 'projected'}, which goes against "
                f"{'--lonlat' if options.lonlat else '--planar'}."
            )
        if options.lonlat is None and crs is None:
            names = " and ".join(map(str, points.columns))
            if lonlat:
                note(f"{names} are taken as degrees on the sphere; --planar overrides that.")
            elif (points.abs().max() <= [360, 90]).all():
                note(f"{names} are taken as planar; if they are degrees, add --lonlat.")
        return (
            (reproject(points, crs, _crs.LONLAT), True, _crs.LONLAT)
            if lonlat
            else (points, False, crs and crs.to_wkt())
        )

    def targets(self, names: Sequence[str], lonlat: bool, crs: Any) -> pd.DataFrame:
        """The points, in the model's coordinates and under its names."""
        preferred = self._options.coords or names
        points, degrees, own = self.locate(preferred, lonlat)
        if not _crs.is_geo(self.table) and [loose(name) for name in points.columns] != [
            loose(name) for name in preferred
        ]:
            # Columns under other names say for themselves whether they are degrees.
            degrees = bool(_LON.fullmatch(loose(points.columns[0])))
            degrees = degrees or (
                own is None and lonlat and bool((points.abs().max() <= [360, 90]).all())
            )
            if degrees and (own is None or not own.is_geographic):
                own = _crs.LONLAT
        if degrees != lonlat and (own is None or crs is None):
            raise self.fault(
                f"the targets are {'in degrees' if degrees else 'planar'} and the stations are "
                "not. Give the planar ones' CRS with --crs."
            )
        return reproject(points, own, crs).set_axis(list(names), axis=1)


def reproject(points: pd.DataFrame, source: Any, target: Any) -> pd.DataFrame:
    if source is None or target is None or source == target:
        return points
    transformer = require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)
    return pd.DataFrame(
        np.column_stack(transformer.transform(*points.to_numpy().T)), points.index, points.columns
    )


def read_boundary(
    path: Path, options: Namespace, names: Sequence[str], lonlat: bool, crs: Any
) -> Any:
    """Polygons in the model's coordinates."""
    import shapely

    if (
        path.suffix.lower() in (".geojson", ".json")
        and crs in (None, _crs.LONLAT)
        and path.is_file()
    ):
        _limits.enforce("file_bytes", path.stat().st_size, "The file")
        try:  # plain GeoJSON needs none of the geospatial extras
            content = json.loads(path.read_bytes())
            if "crs" not in content or "CRS84" in str(content["crs"]):
                return _regions.as_polygons(
                    "--boundary", list(shapely.get_parts(shapely.from_geojson(json.dumps(content))))
                )
        except (json.JSONDecodeError, UnicodeDecodeError, shapely.errors.GEOSException) as error:
            raise InputError(f"{path.name} is not valid GeoJSON ({error}).") from error
    source = Source(path, options, first=False)
    if path.suffix.lower() in VECTOR_SUFFIXES or _crs.is_geo(source.table):
        if crs is None:
            _crs.require_planar("--boundary", source.table)
        return _regions.as_polygons("--boundary", _crs.transformed(source.table, crs))
    return _regions.as_polygons(
        "--boundary", _checks.points("--boundary", source.targets(names, lonlat, crs), (2,))
    )
