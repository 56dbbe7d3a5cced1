"""The command line's files as places: their coordinates and reference systems."""

from __future__ import annotations

import json
import keyword
import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._frames import latitude_first
from femspde._types import CRS, Column, Shape
from femspde.cli import _outputs, _places
from femspde.cli._places import could_be_degrees, known_crs, reproject
from femspde.cli._table import Table, note
from femspde.io._hemispheres import EAST_WEST, NORTH_SOUTH, signed
from femspde.io._names import loose
from femspde.io._vectors import VECTOR_SUFFIXES
from femspde.mesh import _crs, _projection, _regions

if TYPE_CHECKING:
    import pyproj

__all__ = ["Source", "by_lines", "identifier", "known_crs", "note", "read_boundary"]


def by_lines(message: object) -> str:
    """A message that names rows, for a file whose rows are labelled by their lines."""
    return re.sub(r"(\d) row(s?) \((?!line)", r"\1 row\2 (line\2 ", str(message))


def identifier(name: str) -> str:
    """A column's name as a formula can hold it."""
    plain = re.sub(r"\W+", "_", name).strip("_")
    return plain if plain.isidentifier() and not keyword.iskeyword(plain) else f"_{plain}"


class Source(Table):
    """A table of places."""

    def _says_degrees(self, name: Column) -> bool:
        unit = self.reading.units.get(name, "")
        return _places.is_longitude(name) or bool(re.match("(?i)(decimal )?deg|°", unit))

    def _coordinate_names(self, preferred: Sequence[str], *, planar: bool) -> list[Column]:
        """Two columns, or one of WKT."""
        if preferred and all(map(self.has, preferred)):
            return [self.find(name) for name in preferred]
        names = list(self.table.columns)
        pairs = [_places.geographic_pair(names), _places.planar_pair(names)]
        stated = _places.stated_pair(self.reading.contents.axes)
        choices = [pairs[1], stated, pairs[0]] if planar else [stated, *pairs]
        if found := next(filter(None, choices), None):
            return found
        if len(found := [n for n in self.reading.texts if _places.holds_wkt(self.table[n])]) == 1:
            return found
        elsewhere = ", or give a table of the stations with --stations" * bool(self._value)
        raise self.fault(
            f"cannot tell the coordinates among {', '.join(map(repr, names[:30]))}. Name them with "
            f"--coords{elsewhere}."
        )

    def _signed(self, column: pd.Series, hemispheres: tuple[str, str]) -> pd.Series:
        if column.name in self.reading.spelled_hemispheres:
            return column
        unit = self.reading.units.get(column.name, "")
        with self.named_in_errors():
            column, letters = signed(column, unit, self.table, hemispheres)
        if letters is not None:
            note(f"{column.name} has its sign from {letters}.")
        return column

    def _from_columns(self, names: list[Column]) -> pd.DataFrame:
        """The two columns, with a longitude first."""
        with self.named_in_errors():
            for name in names:
                self.reading.read_angles(name)
        axes = [self.reading.axes.get(name) for name in names]
        for name, axis in zip(names, axes, strict=True):
            if (_places.is_longitude(name), _places.is_latitude(name), axis) in (
                (True, False, "y"),
                (False, True, "x"),
            ):
                raise self.fault(f"the column {name!r} holds the other coordinate. Rename it.")
        if axes[0] and axes[0] == axes[1]:
            raise self.fault(f"{names[0]!r} and {names[1]!r} are along the same axis.")
        turned = _places.is_latitude(names[0]) and _places.is_longitude(names[1])
        if turned or latitude_first(names) or axes[0] == "y" or axes[1] == "x":
            names = names[::-1]
        columns = [self.column(str(name), numeric=True).astype(float) for name in names]
        said = self.options.lonlat and could_be_degrees(pd.concat(columns, axis=1))
        if said or self._says_degrees(names[0]):
            columns = list(map(self._signed, columns, (EAST_WEST, NORTH_SOUTH)))
        return pd.concat(columns, axis=1)

    def _from_geometry(
        self, points: pd.DataFrame, crs: pyproj.CRS | None, lonlat: bool | None, *, own: bool
    ) -> tuple[pd.DataFrame, bool, pyproj.CRS | None]:
        if points.isna().all(axis=None):
            raise self.fault("the geometries must be points.")
        if crs and not own and self.options.lonlat and could_be_degrees(points):
            crs = crs if crs.is_geographic else known_crs(_crs.LONLAT)
        degrees = crs.is_geographic if crs else bool(lonlat)
        points = points.set_axis(["lon", "lat"] if degrees else ["x", "y"], axis=1)
        if crs and (degrees or not own):
            self._require_fit(points, crs)
        return points, degrees, crs

    def _require_fit(self, points: pd.DataFrame, crs: pyproj.CRS) -> None:
        with self.named_in_errors():
            _places.require_fit(points, crs, insisted=self.options.lonlat is False)

    def _require_agreement(self, points: pd.DataFrame, crs: pyproj.CRS) -> None:
        names = _places.geographic_pair(list(self.table.columns))
        if not names or any(self.table[name].dtype.kind not in "iuf" for name in names):
            return
        if could_be_degrees(self.table[names]):
            with self.named_in_errors():
                _places.require_agreement(points, self.table[names].astype(float), crs)
            note(f"{' and '.join(map(str, points))} are the coordinates, as --crs is projected.")

    def locate(
        self, preferred: Sequence[str], lonlat: bool | None, *, exact: bool = False
    ) -> tuple[pd.DataFrame, bool, pyproj.CRS | None]:
        """The two coordinates, whether they are degrees, and their CRS if it is known."""
        options = self.options
        crs = None if options.crs is None else known_crs(options.crs)
        if _crs.is_geo(self.table) and not exact:
            flat = _crs.xyz if options.vertical else _crs.point_coordinates  # which warns of a Z
            points = pd.DataFrame(flat(self.table)[:, :2], self.table.index)
            return self._from_geometry(
                points, self.table.crs or crs, lonlat, own=bool(self.table.crs)
            )
        projected = crs is not None and crs.is_projected
        if exact:
            names = [self.find(name) for name in preferred]
        else:
            planar = lonlat is False or (projected and lonlat is None)
            names = self._coordinate_names(preferred, planar=planar)
        if len(names) == 1 and _places.holds_wkt(self.table[names[0]]):
            with self.named_in_errors():
                points, stated = _places.wkt_points(self.table[names[0]])
            return self._from_geometry(points, stated or crs, lonlat, own=bool(stated))
        if len(names) != 2:
            raise InputError("--coords must name two columns, as lon,lat, or one of WKT points.")
        points = self._from_columns(names)
        named_degrees = self._says_degrees(points.columns[0])
        contents = self.reading.contents
        if contents.crs is not None and set(names) == set(contents.axes):
            own = known_crs(contents.crs)
            return points, own.is_geographic, own
        if options.coords and not named_degrees:
            points = _places.east_first(points, crs)
        if crs is None:
            return points, named_degrees if lonlat is None else lonlat, None
        said = named_degrees if options.lonlat is None else options.lonlat
        if not crs.is_geographic and said and could_be_degrees(points):
            return points, True, known_crs(_crs.LONLAT)  # --crs is for another file
        if projected and not preferred:
            self._require_agreement(points, crs)
        self._require_fit(points, crs)
        return points, crs.is_geographic, crs

    def stations(self) -> tuple[pd.DataFrame, bool, str | None]:
        """As `locate`, by the user's options, and in WGS 84 if in degrees."""
        options = self.options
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
            elif could_be_degrees(points):
                note(f"{names} are taken as planar; if they are degrees, add --lonlat.")
        if lonlat and options.crs is not None and not known_crs(options.crs).is_geographic:
            note("the stations are in degrees, so --crs applies only to planar tables.")
        if lonlat:
            return reproject(points, crs, _crs.LONLAT), True, _crs.LONLAT
        return points, False, None if crs is None else crs.to_wkt()

    def targets(self, names: Sequence[str], lonlat: bool, crs: CRS | None) -> pd.DataFrame:
        """The points, in the model's coordinates and under its names."""
        points, own = self.unprojected(names, lonlat, crs)
        with self.named_in_errors():
            _outputs.check_carried(self.options, lambda: self.carried, own or crs)
        return reproject(points, own, crs).set_axis(list(names), axis=1)

    def unprojected(
        self, names: Sequence[str], lonlat: bool, crs: CRS | None
    ) -> tuple[pd.DataFrame, CRS | None]:
        """The points as the file has them, and the CRS from which they go to the model's."""
        preferred = self.options.coords or names
        points, degrees, found = self.locate(preferred, lonlat)
        own: CRS | None = found
        renamed = sorted(map(loose, points.columns)) != sorted(map(loose, preferred))
        if renamed and not _crs.is_geo(self.table):
            # Columns under other names say for themselves whether they are degrees.
            named_degrees = self._says_degrees(points.columns[0])
            degrees = named_degrees or (found is None and lonlat and could_be_degrees(points))
            if degrees and (found is None or not found.is_geographic):
                own = _crs.LONLAT
        if degrees != lonlat and (own is None or crs is None):
            raise self.fault(
                f"the targets are {'in degrees' if degrees else 'planar'} and the stations are "
                "not. Give the planar ones' CRS with --crs."
            )
        return points, own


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
