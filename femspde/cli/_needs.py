"""Which optional libraries a command's files and options call for."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from femspde._optional import Need, missing, require_all
from femspde._report import NEEDS
from femspde._types import CRS
from femspde.inference import NAMED_MASKS
from femspde.io._grids import GRID_SUFFIXES
from femspde.io._reading import VECTOR_SUFFIXES
from femspde.mesh._land import LAND_DATA

_GEOPANDAS = ("geopandas", "geo")
_PYPROJ = ("pyproj", "geo")
_RASTERIO = ("rasterio", "geo")
_XARRAY = ("xarray", "geo")
_OPENPYXL = ("openpyxl", "tables")
_PYARROW = ("pyarrow", "tables")
_TO_WRITE: dict[str, tuple[Need, ...]] = {
    **dict.fromkeys((".tif", ".tiff"), (_RASTERIO, _XARRAY)),
    **dict.fromkeys(VECTOR_SUFFIXES, (_GEOPANDAS,)),
    ".nc": (("netCDF4", "geo"), _XARRAY),
    ".xlsx": (_OPENPYXL,),
    ".parquet": (_PYARROW,),
}


def _to_read(path: Path) -> Iterator[Need]:
    """Tables are known by their content, as the reader knows them."""
    if not path.is_file():
        return
    if path.suffix.lower() in VECTOR_SUFFIXES:
        yield _GEOPANDAS
    with path.open("rb") as file:
        start = file.read(4)
    if start[:3] == b"CDF" or start == b"\x89HDF":
        yield ("netCDF4", "geo")
    elif start == b"PAR1":
        yield _PYARROW
    elif start == b"\xd0\xcf\x11\xe0":
        yield ("xlrd", "tables")
    elif start == b"PK\x03\x04" and path.suffix.lower() in (".xlsx", ".xlsm"):
        yield _OPENPYXL


def check(options: Namespace, output_suffix: str | None) -> None:
    """Name all that is missing at once. `output_suffix` is that of a table or a grid."""
    given = vars(options)
    tables = [given.get("stations"), given.get("at"), given.get("station_table")]
    boundary = given.get("boundary")
    if boundary and boundary.suffix.lower() not in (".geojson", ".json"):  # those may need nothing
        tables.append(boundary)
    needs = [need for path in tables if path for need in _to_read(path)]
    georeferenced = list(_TO_WRITE[output_suffix]) if output_suffix in GRID_SUFFIXES else []
    if any(pair.lower().endswith((".tif", ".tiff")) for pair in given.get("raster") or ()):
        georeferenced.append(_RASTERIO)
    needs += [*_TO_WRITE.get(output_suffix or "", ()), *georeferenced]
    if options.plot:
        needs.append(("matplotlib", "plot"))
    needs += NEEDS if given.get("report") else []
    needs += [LAND_DATA] if given.get("mask") in NAMED_MASKS else []
    if like := given.get("like"):
        needs += _TO_WRITE[".nc"] if str(like).lower().endswith(".nc") else [_RASTERIO]
    # Whether the stations have a CRS shows only later; better one package more than two errors.
    if given.get("crs") or given.get("out_crs") or like or (georeferenced and missing(needs)):
        needs.append(_PYPROJ)
    require_all(needs)


def check_crs(options: Namespace, crs: CRS | None) -> None:
    """What depends on the stations' CRS, once that is known."""
    files = [str(options.output), *options.raster]
    if crs is not None and any(name.lower().endswith(GRID_SUFFIXES) for name in files):
        require_all([_PYPROJ])
