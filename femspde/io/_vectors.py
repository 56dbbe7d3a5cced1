"""Vector files, and what each of their formats cannot hold."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._optional import require
from femspde.mesh import _crs

GEOJSON_SUFFIXES = (".geojson", ".json")
VECTOR_SUFFIXES = (*GEOJSON_SUFFIXES, ".gpkg", ".shp", ".fgb")
_EXACT_FLOATS = 2**53
_DBF_NAME = 10  # bytes
_DBF_TEXT = 254  # bytes
_DBF_COLUMNS = 255
_DBF_MAGNITUDES = (1e-9, 1e18)  # a number has 15 decimals, in 24 characters


def read(path: Path, layer: str | int | None) -> pd.DataFrame:
    geopandas = require("geopandas", "geo")
    names = list(geopandas.list_layers(path.resolve())["name"])
    if layer is None and len(names) > 1:
        layer = path.stem if path.stem in names else names[0]
        warn(
            f"{path.name} has the layers {', '.join(map(repr, names))}, of which {layer!r} was "
            "read. Choose another with sheet=.",
            InputWarning,
        )
    elif isinstance(layer, str):
        _checks.one_of("The layer", layer, names)
    return _with_stated_types(geopandas.read_file(path.resolve(), layer=layer), path, layer)


def _with_stated_types(table: pd.DataFrame, path: Path, layer: str | int | None) -> pd.DataFrame:
    """Integers and truth values come as floats if one is NULL."""
    gapped = [name for name, cells in table.items() if cells.dtype.kind == "f" and cells.hasnans]
    if not gapped:
        return table
    pyogrio = require("pyogrio", "geo")
    info = pyogrio.read_info(path.resolve(), layer=layer)
    stated = dict(zip(info["fields"], map(str, info["dtypes"]), strict=True))
    for name in gapped:
        if stated.get(name) == "bool":
            table[name] = table[name].astype("boolean")
        elif stated.get(name, "").startswith("int"):
            given = table[name].dropna()
            if given.abs().max() >= _EXACT_FLOATS:
                quoted = name.replace('"', '""')
                exact = pyogrio.read_dataframe(
                    path.resolve(),
                    layer=layer,
                    read_geometry=False,
                    where=f'"{quoted}" IS NOT NULL',
                )
                given = exact[name].set_axis(given.index)
            table[name] = given.astype("Int64").reindex(table.index)
    return table


def _attributes(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(table.drop(columns=table.geometry.name) if _crs.is_geo(table) else table)


def _lost_in_shapefile(name: str, column: pd.Series) -> str | None:
    if len(name.encode()) > _DBF_NAME:
        return f"the name {name!r}, which is over {_DBF_NAME} bytes long"
    given = column.dropna()
    if column.dtype.kind == "O" and any(len(str(cell).encode()) > _DBF_TEXT for cell in given):
        return f"the text in {name!r}, which is over {_DBF_TEXT} bytes long"
    if column.dtype.kind in "iuf" and (largest := given.abs().to_numpy(float).max(initial=0)):
        least, most = _DBF_MAGNITUDES
        return None if least <= largest < most else f"numbers like {largest:.3g} in {name!r}"
    return None


def _warn_of_small_numbers(table: pd.DataFrame) -> None:
    for name, column in _attributes(table).select_dtypes("floating").items():
        sizes = column.dropna().abs()
        if len(small := sizes[(sizes > 0) & (sizes < _DBF_MAGNITUDES[0])]):
            warn(
                f"A .shp file keeps 15 decimals, so {len(small):,} of the numbers in {name!r}, "
                f"such as {small.min():.7g}, lose digits. Write .gpkg or .parquet to keep them.",
                InputWarning,
            )


def _require_own_layer(path: Path) -> None:
    if not path.is_file():
        return
    # A file that cannot be opened is refused when it is copied.
    with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as database:
        for (name,) in database.execute("SELECT table_name FROM gpkg_contents").fetchall():
            if name != path.stem and name.lower() == path.stem.lower():
                raise InputError(
                    f"{path} has a layer {name!r}, and a GeoPackage cannot tell the new layer "
                    f"{path.stem!r} from it. Rename that layer, or write to another file."
                )


def require_room(table: pd.DataFrame, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".gpkg":
        _require_own_layer(path)
    attributes = _attributes(table)
    names = attributes.columns.map(str)
    lost: list[str | None] = []
    if suffix in (".shp", ".gpkg"):
        twins = names[names.str.lower().duplicated(keep=False)] if len(names) else names
        if len(twins):
            raise InputError(
                f"A {suffix} file cannot tell the columns {' and '.join(map(repr, twins))} apart. "
                "Rename one, or write .fgb or .parquet."
            )
    if suffix == ".shp":
        lost = [f"over {_DBF_COLUMNS} columns"] if len(names) > _DBF_COLUMNS else []
        lost += [_lost_in_shapefile(str(name), column) for name, column in attributes.items()]
    elif suffix in GEOJSON_SUFFIXES:
        floats = attributes.select_dtypes("floating").astype(float)
        lost = [
            f"the infinite values in {name!r}" for name in floats if np.isinf(floats[name]).any()
        ]
    if cause := next(filter(None, lost), None):
        raise InputError(f"A {suffix} file cannot hold {cause}. Write .gpkg or .parquet.")


def _in_wgs84(table: pd.DataFrame) -> pd.DataFrame:
    import shapely

    if table.crs is None:
        message = "GeoJSON is in longitude and latitude, and the table has no CRS"
        if (np.abs(table.total_bounds) > [360, 90, 360, 90]).any():
            raise InputError(f"{message}. Give it one with .set_crs(), or write .gpkg.")
        warn(f"{message}, so its coordinates will be read as degrees.", InputWarning)
        return table
    moved = table.to_crs(_crs.LONLAT)
    shapes = moved.geometry.to_numpy().copy()
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(
            "GeoJSON is in longitude and latitude, and some coordinates have none in the table's "
            "CRS. Check that, or write .gpkg."
        )
    eastern = shapely.bounds(shapes)[:, 0] > 180
    shapes[eastern] = moved.geometry[eastern].translate(-360).to_numpy()
    moved[moved.geometry.name] = require("geopandas", "geo").array.from_shapely(shapes, moved.crs)
    return moved


def _layers(database: sqlite3.Connection) -> set[str]:
    return {name.lower() for (name,) in database.execute("SELECT table_name FROM gpkg_contents")}


def _copy_geopackage(source: Path, copy: Path) -> set[str]:
    """Its layers, rasters among them."""
    if not source.is_file() or not source.stat().st_size:
        return set()
    try:
        with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(copy)) as new:
            layers = _layers(old)
            old.backup(new)
    except sqlite3.Error as error:
        raise InputError(
            f"{source} is there already, and cannot be opened as a GeoPackage ({error}). Remove "
            "it, or write to another file."
        ) from error
    if Path(f"{source}-wal").exists():  # the last program to close the file removes this
        raise InputError(
            f"{source} is open in another program, whose changes would be lost. Close it there, "
            "or write to another file."
        )
    return layers


def _unused(name: str, table: pd.DataFrame) -> str:
    taken = {str(column).lower() for column in _attributes(table)}
    while name in taken:
        name += "_"
    return name


def _write_geopackage(table: pd.DataFrame, path: Path, existing: Path) -> None:
    before = _copy_geopackage(existing, path)
    # GDAL would take a column called fid for the key, and sort the rows by it.
    own = {"FID": _unused("fid", table), "GEOMETRY_NAME": _unused("geom", table)}
    table.to_file(path, layer=path.stem, index=False, **own)
    with closing(sqlite3.connect(path)) as written:
        if lost := before - _layers(written):
            raise InputError(
                f"Writing to {existing} would lose its layer {min(lost)!r}. Write to another file."
            )


def write(table: pd.DataFrame, path: Path, existing: Path) -> None:
    """Write to `path`, which is then to replace `existing`."""
    suffix = path.suffix.lower()
    durations = [name for name, column in table.items() if column.dtype.kind == "m"]
    table = table.astype(dict.fromkeys(durations, "string")) if durations else table
    if suffix == ".gpkg":
        _write_geopackage(table, path, existing)
    elif suffix in GEOJSON_SUFFIXES:
        _in_wgs84(table).to_file(path, driver="GeoJSON", index=False)
    elif suffix == ".fgb":  # the index would reorder the rows, and drop those with no place
        table.to_file(path, index=False, SPATIAL_INDEX="NO")
    else:  # a Shapefile's dates have no time of day
        _warn_of_small_numbers(table)
        times = table.select_dtypes(["datetime", "datetimetz"])
        as_text = table.astype(dict.fromkeys(times.columns, "string"))
        as_text.to_file(path, index=False)
