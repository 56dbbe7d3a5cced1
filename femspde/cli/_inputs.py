"""The command line's files: their columns, coordinates and reference systems."""

from __future__ import annotations

import json
import keyword
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._frames import LAT, LON, NAME_ENDINGS, latitude_first
from femspde._optional import require
from femspde._types import CRS, Shape
from femspde.io._reading import VECTOR_SUFFIXES, find_column, loose, read
from femspde.mesh import _crs, _projection, _regions

if TYPE_CHECKING:
    import pyproj

_X = re.compile(f"(utm|point|coord)?(x|east|easting|s1){NAME_ENDINGS}")
_Y = re.compile(f"(utm|point|coord)?(y|north|northing|s2){NAME_ENDINGS}")
_NUMBER_AND_REST = r"^[-+−<>≤≥=~(\s]*([.,]?\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?)(.*)"
_UNIT = r"\s*(?:$|[%‰°º±*?)'\"]|(?:[kcmµμn]?[mgl]|s|h|ft|in|mi|ha|pp[mb])(?![a-z]))"
_PART_OF_A_CODE = r"(?i)[-_]?[a-z]|st|nd|rd|th|\s*[-–_/:]?[a-z]*\s*\d.*"
_FOR_EVERY_FILE = ("encoding", "delimiter", "decimal", "dayfirst", "keep_codes")


def by_lines(message: object) -> str:
    """A message that names rows, for a file whose rows are labelled by their lines."""
    return re.sub(r"(\d) row(s?) \(", r"\1 row\2 (line\2 ", str(message))


def note(message: str) -> None:
    print(f"femspde: {message}", file=sys.stderr)


def identifier(name: str) -> str:
    """A column's name as a formula can hold it."""
    plain = re.sub(r"\W+", "_", name).strip("_")
    return plain if plain.isidentifier() and not keyword.iskeyword(plain) else f"_{plain}"


def _could_be_degrees(points: pd.DataFrame) -> bool:
    return bool((points.abs().max() <= [360, 90]).all())


def _mostly_quantities(column: pd.Series) -> bool:
    """Whether most cells are numbers, if with a unit or a qualifier, and not codes such as 2b."""
    cells = column.dropna().astype(str).str.extract(_NUMBER_AND_REST)
    found = cells.dropna()
    number, rest = found[0], found[1]
    # What follows several different numbers is a unit too.
    shared = (number.groupby(rest).transform("nunique") > 1) & ~rest.str.fullmatch(_PART_OF_A_CODE)
    quantity = rest.str.match(_UNIT) | shared | number.str.contains("[.,]")
    return bool(quantity.sum() > len(cells) / 2)


def known_crs(crs: CRS) -> pyproj.CRS:
    try:
        return require("pyproj", "geo").CRS.from_user_input(crs)
    except RuntimeError as error:
        raise InputError(f"--crs {crs!r} is not a known coordinate reference system.") from error


class Source:
    """One table. Its rows are labelled by their lines in the file, where it has lines."""

    def __init__(
        self, path: Path, options: Namespace, *, first: bool, dates: Sequence[str | None] = ()
    ) -> None:
        self.path = path
        self._options = options
        shared = {name: getattr(options, name) for name in _FOR_EVERY_FILE}
        own = {"header": options.header, "sheet": options.sheet} if first else {}
        named = [name for name in dates if name]
        try:
            self._reading = read(path, na_values=options.na, dates=named, **shared, **own)
        except InputError as error:
            raise self.fault(error) from error
        self.table = self._reading.table

    @property
    def carried(self) -> pd.DataFrame:
        """The table, for columns that are only carried through to an output."""
        return self.table

    def fault(self, message: object) -> InputError:
        return InputError(f"{self.path.name}: {message}")

    def column(self, wanted: str, *, numeric: bool | None = None) -> pd.Series:
        """A column by its loose name. Text is a factor, unless most of it looks like numbers."""
        try:
            name = find_column(wanted, self.table.columns)
            self._reading.require_clear([name])
        except InputError as error:
            raise self.fault(error) from error
        column = self.table[name]
        if numeric is False and name in self._reading.zoned:
            return self._reading.zoned[name].where(column.notna())
        has_numbers = column.dtype.kind in "biuf"
        has_dates = column.dtype.kind == "M"
        if has_numbers or numeric is False or (has_dates and not numeric):
            return column
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        text = (numbers.isna() & column.notna()).to_numpy()
        if not text.any():
            return numbers
        if numeric or _mostly_quantities(column):
            row = column.index[text][0]
            raise self.fault(
                f"the column {name!r} should hold numbers, but has {column[row]!r} in line {row}. "
                f"If that means missing, give --na={column[row]!r}."
            )
        return column

    def labels(self, wanted: str) -> pd.Series:
        """A column of names, among which 9999 is no code for a missing value."""
        try:
            return self.table[find_column(wanted, self.table.columns)]
        except InputError as error:
            raise self.fault(error) from error

    def _coordinate_names(self, preferred: Sequence[str], lonlat: bool | None) -> list[str]:
        present = {loose(name) for name in self.table.columns}
        if preferred and all(loose(name) in present for name in preferred):
            return list(preferred)
        pairs = [(_X, _Y), (LON, LAT)] if lonlat is False else [(LON, LAT), (_X, _Y)]
        columns = self.table.columns
        for pair in pairs:
            found = [[name for name in columns if axis.fullmatch(loose(name))] for axis in pair]
            if all(len(names) == 1 for names in found):
                return [names[0] for names in found]
        raise self.fault(
            f"cannot tell the coordinates among {', '.join(map(repr, self.table.columns))}. Name "
            "them with --coords."
        )

    def locate(
        self, preferred: Sequence[str], lonlat: bool | None, *, exact: bool = False
    ) -> tuple[pd.DataFrame, bool, pyproj.CRS | None]:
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
        if latitude_first(names):
            names.reverse()
        named_degrees = bool(LON.fullmatch(loose(names[0])))
        columns = [self.column(name, numeric=True) for name in names]
        points = pd.concat(columns, axis=1).astype(float)
        if crs is not None:
            said = named_degrees if self._options.lonlat is None else self._options.lonlat
            if not crs.is_geographic and said and _could_be_degrees(points):
                crs = known_crs(_crs.LONLAT)  # --crs is for another file, which is planar
            return points, crs.is_geographic, crs
        return points, named_degrees if lonlat is None else lonlat, None

    def stations(self) -> tuple[pd.DataFrame, bool, str | None]:
        """As `locate`, by the user's options, and in WGS 84 if in degrees."""
        options = self._options
        given = options.coords or ()
        points, lonlat, crs = self.locate(given, options.lonlat, exact=bool(given))
        if crs is not None and options.lonlat not in (None, lonlat):
            raise self.fault(
                f"its CRS is {'in degrees' if lonlat else 'projected'}, which goes against "
                f"{'--lonlat' if options.lonlat else '--planar'}."
            )
        if options.lonlat is None and crs is None:
            names = " and ".join(map(str, points.columns))
            if lonlat:
                note(f"{names} are taken as degrees on the sphere; --planar overrides that.")
            elif _could_be_degrees(points):
                note(f"{names} are taken as planar; if they are degrees, add --lonlat.")
        if lonlat and options.crs is not None and not known_crs(options.crs).is_geographic:
            note("the stations are in degrees, so --crs applies only to planar tables.")
        if lonlat:
            return reproject(points, crs, _crs.LONLAT), True, _crs.LONLAT
        return points, False, None if crs is None else crs.to_wkt()

    def targets(self, names: Sequence[str], lonlat: bool, crs: CRS | None) -> pd.DataFrame:
        """The points, in the model's coordinates and under its names."""
        points, own = self.unprojected(names, lonlat, crs)
        return reproject(points, own, crs).set_axis(list(names), axis=1)

    def unprojected(
        self, names: Sequence[str], lonlat: bool, crs: CRS | None
    ) -> tuple[pd.DataFrame, CRS | None]:
        """The points as the file has them, and the CRS from which they go to the model's."""
        preferred = self._options.coords or names
        points, degrees, found = self.locate(preferred, lonlat)
        own: CRS | None = found
        renamed = list(map(loose, points.columns)) != list(map(loose, preferred))
        if renamed and not _crs.is_geo(self.table):
            # Columns under other names say for themselves whether they are degrees.
            named_degrees = bool(LON.fullmatch(loose(points.columns[0])))
            degrees = named_degrees or (found is None and lonlat and _could_be_degrees(points))
            if degrees and (found is None or not found.is_geographic):
                own = _crs.LONLAT
        if degrees != lonlat and (own is None or crs is None):
            raise self.fault(
                f"the targets are {'in degrees' if degrees else 'planar'} and the stations are "
                "not. Give the planar ones' CRS with --crs."
            )
        return points, own


def reproject(points: pd.DataFrame, source: CRS | None, target: CRS | None) -> pd.DataFrame:
    if source is None or target is None or source == target:
        return points
    transformer = require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)
    moved = np.column_stack(transformer.transform(*points.to_numpy().T))
    return pd.DataFrame(moved, points.index, points.columns)


def read_boundary(
    path: Path, options: Namespace, names: Sequence[str], lonlat: bool, crs: CRS | None
) -> Shape:
    """Polygons in the model's coordinates."""
    import shapely

    is_geojson = path.suffix.lower() in (".geojson", ".json")
    if is_geojson and crs in (None, _crs.LONLAT) and path.is_file():
        _limits.enforce("file_bytes", path.stat().st_size, "The file")
        try:  # plain GeoJSON needs none of the geospatial extras
            content = json.loads(path.read_bytes())
            if "crs" not in content or "CRS84" in str(content["crs"]):
                shapes = [shapely.from_geojson(json.dumps(part)) for part in _geometries(content)]
                return _regions.as_polygons("--boundary", shapes, lonlat=lonlat)
        except (json.JSONDecodeError, UnicodeDecodeError, shapely.errors.GEOSException) as error:
            raise InputError(f"{path.name} is not valid GeoJSON ({error}).") from error
    source = Source(path, options, first=False)
    if path.suffix.lower() in VECTOR_SUFFIXES or _crs.is_geo(source.table):
        if crs is None:
            _crs.require_planar("--boundary", source.table)
        return _projection.polygons_in("--boundary", source.table, crs, lonlat=lonlat)
    corners, own = source.unprojected(names, lonlat, crs)
    ring = _checks.points("--boundary", corners, (2,))
    return _projection.reprojected("--boundary", ring, own, crs, lonlat)


def _geometries(content: object) -> list[object]:
    """The parts of a GeoJSON document, without the features that have no geometry."""
    features = content.get("features") if isinstance(content, dict) else None
    if not isinstance(features, list):
        return [content]
    return [part for part in features if not isinstance(part, dict) or part.get("geometry")]
