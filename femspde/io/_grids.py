"""Grids as xarray, CF NetCDF and GeoTIFF."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks, _limits
from femspde._atomic import replacing
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import CRS, Array, Column, Covariate, FilePath, Region, Times
from femspde.inference import (
    GridOptions,
    Posterior,
    Raster,
    latent_posterior_of,
    predict_raster,
)
from femspde.io._cf_units import cf_unit

if TYPE_CHECKING:
    import pyproj
    from xarray import Dataset

GRID_SUFFIXES = (".tif", ".tiff", ".nc")
_UNEVEN = 5e-3  # of a step, which allows for axes in single precision
_DESCRIPTIONS = {
    "mean": "posterior mean",
    "sd": "posterior standard deviation",
    "lower": "lower end of the interval",
    "upper": "upper end of the interval",
    "median": "posterior median",
    "sd_error": "Monte Carlo error of the standard deviation",
}


def _axis_attributes(crs: pyproj.CRS | None) -> list[dict[str, str]]:
    if crs is None:
        return [{"long_name": f"{a.lower()} coordinate", "axis": a, "units": "1"} for a in "XY"]
    axes = {a["axis"]: a for a in crs.cs_to_cf()}
    return [axes.get(axis, {"axis": axis}) for axis in "XY"]


def _grid_mapping(crs: pyproj.CRS) -> dict[str, Any]:
    mapping = crs.to_cf()
    if mapping.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in mapping:
        mapping["latitude_of_projection_origin"] = 90.0 * np.sign(mapping["standard_parallel"])
    return mapping


def _layer_attributes(name: str, raster: Raster) -> dict[str, str]:
    quantity = raster.quantity
    described = _DESCRIPTIONS.get(name, name.replace("_", " "))
    described = described.replace("the interval", f"the {100 * raster.level:g}% interval")
    attributes = {"long_name": f"{described} of {quantity}" if quantity.name else described}
    if quantity.unit and (unit := cf_unit(quantity.unit)):
        attributes["units"] = unit
    return attributes


def to_dataset(raster: Raster) -> Dataset:
    xarray = require("xarray", "geo")
    crs = None if raster.crs is None else require("pyproj", "geo").CRS.from_user_input(raster.crs)
    names = ("lon", "lat") if raster.lonlat else ("x", "y")
    axes = zip(names, (raster.x, raster.y), _axis_attributes(crs), strict=True)
    coords: dict[str, tuple[object, ...]] = {axis[0]: axis for axis in axes}
    if raster.times is not None:
        dated = {"axis": "T", "standard_name": "time"} if raster.times.dtype.kind == "M" else {}
        coords["time"] = ("time", raster.times.to_numpy(), {"long_name": "time", **dated})
    if crs:
        coords["crs"] = ((), np.int32(0), _grid_mapping(crs))
    dims = (*(["time"] if "time" in coords else []), *names[::-1])
    mapping = {"grid_mapping": "crs"} if crs else {}
    variables = {
        name: (dims, layer, _layer_attributes(name, raster) | mapping)
        for name, layer in raster.layers.items()
    }
    about = {
        "Conventions": "CF-1.8",
        "title": str(raster.quantity) or "Predictions",
        "source": "femspde",
        "history": f"Predicted by femspde {version('femspde')}",
    }
    return xarray.Dataset(variables, coords, about)


def layout_of(like: FilePath | Dataset) -> GridOptions:
    """The bounds, the shape and any CRS of a GeoTIFF, a NetCDF grid or a Dataset."""
    if isinstance(like, str | os.PathLike):
        if not os.path.isfile(like):
            raise InputError(f"like: there is no file {os.fspath(like)!r}.")
        if Path(like).suffix.lower() != ".nc":
            return _layout_of_geotiff(like)
        require("netCDF4", "geo")
        with require("xarray", "geo").open_dataset(like, engine="netcdf4") as dataset:
            return layout_of(dataset)
    pairs = [("lon", "lat"), ("longitude", "latitude"), ("x", "y")]
    names = next((p for p in pairs if set(p) <= set(getattr(like, "dims", ()))), None)
    if names is None or not all(_evenly_spaced(like[name].to_numpy()) for name in names):
        raise InputError(
            "like must be a GeoTIFF, or a grid with even axes x and y, or lon and lat."
        )
    axes = [like[name].to_numpy().astype(float) for name in names]
    halves = np.array([np.ptp(axis) / (len(axis) - 1) / 2 for axis in axes])
    mappings = (own.attrs for own in like.variables.values())
    known = [
        require("pyproj", "geo").CRS.from_cf(attributes).to_wkt()
        for attributes in mappings
        if attributes.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    ]
    return {
        "bounds": np.r_[[a.min() for a in axes] - halves, [a.max() for a in axes] + halves],
        "shape": list(map(len, axes)),
        "crs": known[0] if known else None if names[0] == "x" else "EPSG:4326",
    }


def _layout_of_geotiff(path: FilePath) -> GridOptions:
    rasterio = require("rasterio", "geo")
    try:
        with rasterio.open(Path(path).resolve(), driver="GTiff") as source:
            if source.transform.b or source.transform.d or source.transform.is_identity:
                raise InputError(f"like: {os.fspath(path)!r} is rotated, or has no coordinates.")
            corners = np.sort(np.reshape(source.bounds, (2, 2)), axis=0)
            crs = source.crs.to_wkt() if source.crs else None
            return {"bounds": corners.ravel(), "shape": source.shape[::-1], "crs": crs}
    except rasterio.errors.RasterioIOError as error:
        raise InputError(f"{os.fspath(path)!r} is not a readable GeoTIFF ({error}).") from error


def grid_options(posterior: Posterior, response: str | None, **given: Any) -> GridOptions:
    """Those of `predict_grid`, with their files read."""
    if unknown := given.keys() - {"like", *GridOptions.__annotations__}:
        raise InputError(f"{min(unknown)!r} is not an option of a grid.")
    options = {name: value for name, value in given.items() if value is not None}
    if (like := options.pop("like", None)) is not None:
        if clash := options.keys() & {"bounds", "spacing", "shape", "crs"}:
            raise InputError(f"like sets the grid's cells and CRS, so leave out {min(clash)}.")
        options |= layout_of(like)
    options["covariates"] = with_samplers(posterior, options.get("covariates"), response)
    return cast(GridOptions, options)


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
            ready[name] = sampler(
                cast(FilePath, source), own.support.coords[:2], own.provenance.crs
            )
    return ready


def predict_grid(
    posterior: Posterior,
    *,
    spacing: float | None = None,
    bounds: ArrayLike | None = None,
    mask: Region | str | None = None,
    max_distance: float | None = None,
    like: FilePath | Dataset | None = None,
    covariates: Mapping[str, Covariate] | None = None,
    times: Times | None = None,
    crs: CRS | None = None,
    kind: str = "latent",
    level: float = 0.95,
    response: str | None = None,
    unit: str | None = None,
) -> Dataset:
    """Mean, sd, lower and upper on a regular grid, as an xarray Dataset, predicted in chunks.

    Cells off the mesh, outside the mask or without a covariate are NaN.

    Args:
        posterior: A fit with two coordinates.
        spacing: The side of a cell, in degrees on the sphere. By default 1/300 of the longer side.
        bounds: (west, south, east, north); by default those of the mask, or of the data.
        mask: Polygons to predict within, or "land" or "sea". Those two, and polygons that dwarf the
            data as all continents do, only clip the data's own bounds.
        max_distance: Leave out cells farther than this from any station; in km on the sphere.
        like: A GeoTIFF, a NetCDF grid or a Dataset whose cells and CRS to take.
        covariates: {column: one value, an array of the grid's shape, a GeoTIFF's path, or a
            function of the table of cells}.
        times: For a space-time model; by default its knots.
        crs: The grid's CRS. Where the model's is not known, this only names it.
        kind: "latent", "response" or "observation", as in `Posterior.predict`.
        level: The probability between lower and upper.
        response: Which response of a joint model.
        unit: That of the response, for the variables' attributes.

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
    where = {"spacing": spacing, "bounds": bounds, "mask": mask, "max_distance": max_distance}
    grid = grid_options(
        posterior, response, **where, like=like, covariates=covariates, times=times, crs=crs
    )
    raster = predict_raster(posterior, kind=kind, level=level, response=response, unit=unit, **grid)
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
            target.set_band_unit(number, band.attrs.get("units", ""))
            target.update_tags(number, long_name=band.attrs.get("long_name", name))
        target.update_tags(TIFFTAG_IMAGEDESCRIPTION=grid.attrs.get("title", ""))


def _write_netcdf(grid: Dataset, path: Path) -> None:
    require("netCDF4", "geo")
    # CF forbids gaps in coordinates, and integers of 64 bits.
    of_axes: dict[Any, dict[str, object]] = {name: {"_FillValue": None} for name in grid.dims}
    for name in grid.dims:
        if grid[name].dtype.kind in "iuM":
            of_axes[name]["dtype"] = "float64"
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
