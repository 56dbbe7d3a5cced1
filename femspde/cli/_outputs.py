"""The command line's results: checked before the work starts, and written after it."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._atomic import replacing, require_writable
from femspde._errors import InputError
from femspde._optional import require
from femspde._report import SUFFIXES
from femspde._types import CRS
from femspde.cli import _needs
from femspde.cli._table import note
from femspde.inference import Raster
from femspde.io._grids import GRID_SUFFIXES, to_dataset, write_grid
from femspde.io._vectors import GEOJSON_SUFFIXES, VECTOR_SUFFIXES
from femspde.io._writing import require_room, write_table, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
_INPUTS = ("stations", "station_table", "source", "at", "boundary", "like")
_RESULTS = ("mean", "sd", "lower", "upper")


def check(options: Namespace, suffixes: Collection[str] | None) -> None:
    """Fail now on what would otherwise fail after a long fit, or overwrite an input."""
    inputs = [getattr(options, name, None) for name in _INPUTS]
    inputs += [Path(options.mask)] if getattr(options, "mask", None) else []
    inputs += [Path(pair.partition("=")[2]) for pair in getattr(options, "raster", [])]
    existing = [path for path in inputs if path and path.exists()]
    report = getattr(options, "report", None)
    outputs = [path for path in (options.output, options.plot, report) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("Two outputs have the same name.")
    if report:
        _checks.one_of("The extension of --report", report.suffix.lower(), SUFFIXES)
    for path in outputs:
        try:
            require_writable(path)
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Choose another folder."
            ) from error
        if path.exists() and any(map(path.samefile, existing)):
            raise InputError(f"{path} is an input, and would be overwritten.")
    suffix = None
    if options.output and suffixes is not None:
        suffix = _checks.one_of("The extension of -o", options.output.suffix.lower(), suffixes)
    if options.plot:
        _checks.one_of("The extension of --plot", options.plot.suffix.lower(), _PICTURE_SUFFIXES)
    _needs.check(options, suffix)


def check_crs(options: Namespace, crs: CRS | None) -> None:
    if crs is None and options.output and options.output.suffix.lower() in GEOJSON_SUFFIXES:
        raise InputError(
            "GeoJSON is in longitude and latitude, and these coordinates have no CRS. Give it "
            "with --crs, or write .gpkg or .csv."
        )


def check_carried(options: Namespace, carried: Callable[[], pd.DataFrame], crs: CRS | None) -> None:
    """Fail before the fit if the output cannot hold an input's columns beside the results."""
    check_crs(options, crs)
    if options.output and options.output.suffix.lower() in (".xlsx", *VECTOR_SUFFIXES):
        table = carried()
        results = () if "size" in options else _RESULTS  # draws have other names
        table = table.rename(columns=_renamed(table, results))
        require_room(table.join(pd.DataFrame(0.0, table.index, results)), options.output)


def _renamed(table: pd.DataFrame, taken: Collection[str]) -> dict[str, str]:
    renamed = {}
    for name in [name for name in table.columns if str(name).lower() in taken]:
        renamed[name] = f"{name}_input"
        while renamed[name] in table.columns:
            renamed[name] += "_"
    return renamed


def _making_way(table: pd.DataFrame, taken: Collection[str]) -> pd.DataFrame:
    renamed = _renamed(table, taken)
    for name, new in renamed.items():
        note(f"the input's column {name} is written as {new}, as the results need that name.")
    return table.rename(columns=renamed)


def beside(table: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The table's columns and then the results; an input column of the same name is kept too."""
    return _making_way(table, results.columns).join(results)


def emit_table(
    table: pd.DataFrame,
    path: Path | None,
    points: pd.DataFrame | None = None,
    crs: CRS | None = None,
) -> None:
    if path is None:
        return write_text(table, sys.stdout)
    needs_geometry = path.suffix.lower() in VECTOR_SUFFIXES and not hasattr(table, "to_file")
    if needs_geometry and points is not None:
        geopandas = require("geopandas", "geo")
        geometry = geopandas.points_from_xy(*points.to_numpy().T)
        table = _making_way(table, ["geometry"])
        table = geopandas.GeoDataFrame(table, geometry=geometry, crs=crs)
    return write_table(table, path)


def emit_raster(raster: Raster, path: Path | None) -> None:
    if path is not None and path.suffix.lower() in GRID_SUFFIXES:
        return write_grid(to_dataset(raster), path)
    names = ["lon", "lat"] if raster.lonlat else ["x", "y"]
    axes = {names[1]: raster.y, names[0]: raster.x}
    if raster.times is not None:
        axes = {"time": raster.times} | axes
    cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    layers = {name: np.ravel(layer) for name, layer in raster.layers.items()}
    table = cells[cells.columns[::-1]].assign(**layers).dropna(how="all", subset=list(layers))
    return emit_table(table, path, table[names], raster.crs)


def emit_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150, bbox_inches="tight")
    require("matplotlib.pyplot", "plot").close(figure)
