"""Grids as xarray, CF NetCDF and GeoTIFF."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks, _limits
from femspde._atomic import replacing
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import CRS, Array, Column, Covariate, FilePath, Region, Times
from femspde.inference import Posterior, Raster, latent_posterior_of, predict_raster

if TYPE_CHECKING:
    from xarray import Dataset

GRID_SUFFIXES = (".tif", ".tiff", ".nc")
_UNEVEN = 1e-5  # relative spread of a grid's steps that a GeoTIFF may ignore
_DESCRIPTIONS = {
    "mean": "posterior mean",
    "sd": "posterior standard deviation",
    "lower": "lower end of the interval",
    "upper": "upper end of the interval",
}


def to_dataset(raster: Raster) -> Dataset:
    xarray = require("xarray", "geo")
    crs = None if raster.crs is None else require("pyproj", "geo").CRS.from_user_input(raster.crs)
    names = ("lon", "lat") if raster.lonlat else ("x", "y")
    axes = {a["axis"]: a for a in crs.cs_to_cf()} if crs else {}
    coords: dict[str, tuple[object, ...]] = {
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
    path: FilePath, coords: tuple[Column, ...], crs: CRS | None
) -> Callable[[pd.DataFrame], Array]:
    """A function from a table of points in this CRS to the values of a GeoTIFF's cells there."""
    if not os.path.isfile(path):
        raise InputError(f"There is no file {os.fspath(path)!r}.")
    rasterio = require("rasterio", "geo")
    try:
        with rasterio.open(Path(path).resolve(), driver="GTiff") as source:
            _limits.enforce("grid_cells", float(source.width) * source.height, "The raster")
            stored = source.read(1, masked=True).astype(np.float64).filled(np.nan)
            values = stored * source.scales[0] + source.offsets[0]
            inverse = ~source.transform
            own = source.crs
            west = source.bounds.left
    except rasterio.errors.RasterioIOError as error:
        raise InputError(f"{os.fspath(path)!r} is not a readable GeoTIFF ({error}).") from error

    def sample(table: pd.DataFrame) -> Array:
        x, y = table[list(coords)].to_numpy(dtype=float).T
        if own and crs:
            pyproj = require("pyproj", "geo")
            x, y = pyproj.Transformer.from_crs(crs, own.to_wkt(), always_xy=True).transform(x, y)
        x = (x - west) % 360 + west if own and own.is_geographic else x
        column = inverse.a * x + inverse.b * y + inverse.c
        row = inverse.d * x + inverse.e * y + inverse.f
        inside = (column >= 0) & (column < values.shape[1]) & (row >= 0) & (row < values.shape[0])
        found = np.full(len(table), np.nan)
        found[inside] = values[row[inside].astype(int), column[inside].astype(int)]
        return found

    return sample


def with_samplers(
    posterior: Posterior, covariates: Mapping[str, Covariate] | None, response: str | None = None
) -> dict[str, Covariate]:
    own = latent_posterior_of(posterior).response(response)
    ready = dict(covariates or {})
    for name, source in ready.items():
        names_a_geotiff = isinstance(source, str) and source.lower().endswith((".tif", ".tiff"))
        if names_a_geotiff or isinstance(source, os.PathLike):
            ready[name] = sampler(cast(FilePath, source), own.support.coords, own.provenance.crs)
    return ready


def predict_grid(
    posterior: Posterior,
    *,
    spacing: float | None = None,
    bounds: ArrayLike | None = None,
    mask: Region | None = None,
    covariates: Mapping[str, Covariate] | None = None,
    times: Times | None = None,
    crs: CRS | None = None,
    kind: str = "latent",
    level: float = 0.95,
    response: str | None = None,
) -> Dataset:
    """Mean, sd, lower and upper on a regular grid, as an xarray Dataset, predicted in chunks.

    Cells off the mesh, outside the mask or without a covariate are NaN.

    Args:
        posterior: A fit with two coordinates.
        spacing: The side of a cell, in degrees on the sphere. By default 1/300 of the longer side.
        bounds: (west, south, east, north); by default those of the mask, or of the data.
        mask: Polygons to predict within.
        covariates: {column: one value, an array of the grid's shape, a GeoTIFF's path, or a
            function of the table of cells}.
        times: For a space-time model; by default its knots.
        crs: The grid's CRS. Where the model's is not known, this only names it.
        kind: "latent", "response" or "observation", as in `Posterior.predict`.
        level: The probability between lower and upper.
        response: Which response of a joint model.

    Returns:
        The four variables on (y, x) or (lat, lon), with time first if the model has it.

    Examples:
        >>> import femspde as fs
        >>> field = fs.Matern(fs.grid_mesh(range(11), range(11), margin=6), range=6, sigma=1)
        >>> data = {"x": [2, 5, 8], "y": [3, 7, 4], "z": [1.0, 2.0, 0.5]}
        >>> noise = fs.Gaussian(sd=0.1)
        >>> model = fs.Model("z ~ 1", data, coords=("x", "y"), fields=field, family=noise)
        >>> grid = fs.predict_grid(model.condition(), spacing=2, bounds=(0, 0, 10, 8))
        >>> list(grid.data_vars), grid["mean"].shape
        (['mean', 'sd', 'lower', 'upper'], (4, 5))
    """
    require("xarray", "geo")
    raster = predict_raster(
        posterior,
        spacing=spacing,
        bounds=bounds,
        mask=mask,
        covariates=with_samplers(posterior, covariates, response),
        times=times,
        crs=crs,
        kind=kind,
        level=level,
        response=response,
    )
    return to_dataset(raster)


def _evenly_spaced(axis: Array) -> bool:
    return len(axis) >= 2 and np.allclose(np.diff(axis), axis[1] - axis[0], rtol=_UNEVEN, atol=0)


def _write_geotiff(grid: Dataset, path: Path) -> None:
    rasterio = require("rasterio", "geo")
    east, north = ("lon", "lat") if "lon" in grid.dims else ("x", "y")
    grid = grid.sortby(east).sortby(north, ascending=False).transpose(..., north, east)
    x, y = grid[east].to_numpy(), grid[north].to_numpy()
    if not (_evenly_spaced(x) and _evenly_spaced(y)):
        raise InputError("A GeoTIFF needs at least two equally spaced cells along each axis.")
    dx = np.ptp(x) / (len(x) - 1)
    dy = -np.ptp(y) / (len(y) - 1)
    layers = {str(name): layer for name, layer in grid.data_vars.items() if layer.ndim >= 2}
    bands = {name: layer for name, layer in layers.items() if "time" not in layer.dims}
    for name, layer in layers.items():
        if "time" in layer.dims:
            times = layer.indexes["time"].astype(str)
            bands |= {f"{name} {time}": layer[k] for k, time in enumerate(times)}
    profile = {
        "width": len(x),
        "height": len(y),
        "count": len(bands),
        "dtype": "float64",
        "nodata": np.nan,
        "transform": rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2),
        "crs": grid["crs"].attrs["crs_wkt"] if "crs" in grid.variables else None,
        "compress": "deflate",
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    with rasterio.open(path, "w", driver="GTiff", **profile) as target:
        for number, (name, band) in enumerate(bands.items(), start=1):
            target.write(band.to_numpy(), number)
            target.set_band_description(number, name)


def _write_netcdf(grid: Dataset, path: Path) -> None:
    require("netCDF4", "geo")
    of_axes = {name: {"_FillValue": None} for name in grid.dims}  # CF forbids gaps in coordinates
    of_layers = {name: {"zlib": True} for name in grid.data_vars}
    grid.reset_coords().to_netcdf(path, engine="netcdf4", encoding=of_axes | of_layers)


def write_grid(grid: Dataset, path: FilePath) -> None:
    """Write a grid as CF NetCDF, or as a GeoTIFF with one named band for each variable and time.

    Args:
        grid: A Dataset from `predict_grid`.
        path: The file, ending in .nc, .tif or .tiff.
    """
    suffix = _checks.one_of("The file's extension", Path(path).suffix.lower(), GRID_SUFFIXES)
    if not hasattr(grid, "data_vars"):
        raise InputError("grid must be a Dataset, as from predict_grid.")
    with replacing(path) as temporary:
        if suffix == ".nc":
            _write_netcdf(grid, temporary)
        else:
            _write_geotiff(grid, temporary)
