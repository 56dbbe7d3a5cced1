"""Grids as xarray, CF NetCDF and GeoTIFF."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks, _limits
from femspde._atomic import replacing
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array
from femspde.inference import Posterior, Raster, latent_posterior_of, predict_raster

GRID_SUFFIXES = (".tif", ".tiff", ".nc")
_DESCRIPTIONS = {
    "mean": "posterior mean",
    "sd": "posterior standard deviation",
    "lower": "lower end of the interval",
    "upper": "upper end of the interval",
}


def to_dataset(raster: Raster) -> Any:
    xarray = require("xarray", "geo")
    crs = None if raster.crs is None else require("pyproj", "geo").CRS.from_user_input(raster.crs)
    names = ("lon", "lat") if raster.lonlat else ("x", "y")
    axes = {a["axis"]: a for a in crs.cs_to_cf()} if crs else {}
    coords: dict[str, Any] = {
        name: (name, values, axes.get(axis, {"axis": axis}))
        for name, values, axis in zip(names, (raster.x, raster.y), "XY", strict=True)
    }
    if raster.times is not None:
        coords["time"] = ("time", raster.times.to_numpy(), {"axis": "T"})
    if crs:
        coords["crs"] = ((), np.int32(0), crs.to_cf())
    dims = (*(["time"] if "time" in coords else []), *names[::-1])
    mapping = {"grid_mapping": "crs"} if crs else {}
    variables = {
        name: (dims, layer, {"long_name": _DESCRIPTIONS.get(name, name), **mapping})
        for name, layer in raster.layers.items()
    }
    return xarray.Dataset(variables, coords, {"Conventions": "CF-1.8", "source": "femspde"})


def sampler(
    path: str | os.PathLike[str], coords: tuple[Any, ...], crs: Any
) -> Callable[[pd.DataFrame], Array]:
    """A function from a table of points in this CRS to the values of a GeoTIFF's cells there."""
    if not os.path.isfile(path):
        raise InputError(f"There is no file {os.fspath(path)!r}.")
    rasterio = require("rasterio", "geo")
    try:
        with rasterio.open(Path(path).resolve(), driver="GTiff") as source:
            _limits.enforce("grid_cells", float(source.width) * source.height, "The raster")
            values = (
                source.read(1, masked=True).astype(np.float64).filled(np.nan) * source.scales[0]
                + source.offsets[0]
            )
            inverse, own, west = ~source.transform, source.crs, source.bounds.left
    except rasterio.errors.RasterioIOError as error:
        raise InputError(f"{os.fspath(path)!r} is not a readable GeoTIFF ({error}).") from error

    def sample(table: pd.DataFrame) -> Array:
        x, y = table[list(coords)].to_numpy(dtype=float).T
        if own and crs:
            x, y = (
                require("pyproj", "geo")
                .Transformer.from_crs(crs, own.to_wkt(), always_xy=True)
                .transform(x, y)
            )
        x = (x - west) % 360 + west if own and own.is_geographic else x
        column = inverse.a * x + inverse.b * y + inverse.c
        row = inverse.d * x + inverse.e * y + inverse.f
        inside = (column >= 0) & (column < values.shape[1]) & (row >= 0) & (row < values.shape[0])
        found = np.full(len(table), np.nan)
        found[inside] = values[row[inside].astype(int), column[inside].astype(int)]
        return found

    return sample


def with_samplers(
    posterior: Posterior, covariates: Mapping[str, Any] | None, response: str | None = None
) -> dict[str, Any]:
    own = latent_posterior_of(posterior).response(response)
    return {
        name: sampler(source, own.support.coords, own.provenance.crs)
        if isinstance(source, os.PathLike)
        or (isinstance(source, str) and source.lower().endswith((".tif", ".tiff")))
        else source
        for name, source in (covariates or {}).items()
    }


def predict_grid(
    posterior: Posterior,
    *,
    spacing: float | None = None,
    bounds: Any = None,
    mask: Any = None,
    covariates: Mapping[str, Any] | None = None,
    times: Any = None,
    crs: Any = None,
    kind: str = "latent",
    level: float = 0.95,
    response: str | None = None,
) -> Any:
    """Mean, sd, lower and upper on a regular grid, as an xarray Dataset, predicted in chunks.

    Cells off the mesh, outside the mask or without a covariate are NaN.

    Args:
        spacing: The side of a cell, in degrees on the sphere. By default 1/300 of the longer side.
        bounds: (west, south, east, north); by default those of the mask, or of the data.
        mask: Polygons to predict within.
        covariates: {column: one value, an array of the grid's shape, a GeoTIFF's path, or a
            function of the table of cells}.
        times: For a space-time model; by default its knots.
        crs: The grid's CRS. Where the model's is not known, this only names it.
    """
    require("xarray", "geo")
    grid = {"spacing": spacing, "bounds": bounds, "mask": mask, "times": times, "crs": crs}
    covariates = with_samplers(posterior, covariates, response)
    return to_dataset(
        predict_raster(
            posterior, kind=kind, level=level, response=response, covariates=covariates, **grid
        )
    )


def _write_geotiff(grid: Any, path: Path) -> None:
    rasterio = require("rasterio", "geo")
    east, north = ("lon", "lat") if "lon" in grid.dims else ("x", "y")
    grid = grid.sortby(east).sortby(north, ascending=False).transpose(..., north, east)
    x, y = grid[east].to_numpy(), grid[north].to_numpy()
    if min(len(x), len(y)) < 2 or not all(
        np.allclose(np.diff(a), a[1] - a[0], rtol=1e-5, atol=0) for a in (x, y)
    ):
        raise InputError("A GeoTIFF needs at least two equally spaced cells along each axis.")
    dx, dy = np.ptp(x) / (len(x) - 1), -np.ptp(y) / (len(y) - 1)
    layers = {str(name): layer for name, layer in grid.data_vars.items() if layer.ndim >= 2}
    bands = {name: layer for name, layer in layers.items() if "time" not in layer.dims}
    for name, layer in layers.items():
        if "time" in layer.dims:
            bands |= {
                f"{name} {time}": layer[k]
                for k, time in enumerate(layer.indexes["time"].astype(str))
            }
    profile = {
        "width": len(x),
        "height": len(y),
        "count": len(bands),
        "dtype": "float64",
        "nodata": np.nan,
        "transform": rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2),
        "crs": grid["crs"].attrs["crs_wkt"] if "crs" in grid.variables else None,
    }
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        compress="deflate",
        interleave="band",
        bigtiff="if_safer",
        **profile,
    ) as target:
        for number, (name, band) in enumerate(bands.items(), start=1):
            target.write(band.to_numpy(), number)
            target.set_band_description(number, name)


def write_grid(grid: Any, path: str | os.PathLike[str]) -> None:
    """Write a Dataset from `predict_grid` as CF NetCDF (.nc), or as a GeoTIFF (.tif) with one named
    band for each variable and time."""
    suffix = _checks.one_of("The file's extension", Path(path).suffix.lower(), GRID_SUFFIXES)
    if not hasattr(grid, "data_vars"):
        raise InputError("grid must be a Dataset, as from predict_grid.")
    with replacing(path) as temporary:
        if suffix != ".nc":
            return _write_geotiff(grid, temporary)
        require("netCDF4", "geo")
        encoding = {name: {"_FillValue": None} for name in grid.dims} | {
            name: {"zlib": True} for name in grid.data_vars
        }
        return grid.reset_coords().to_netcdf(temporary, engine="netcdf4", encoding=encoding)
