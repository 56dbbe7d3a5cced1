"""CF NetCDF files of stations as tables: points, and time series in arrays or ragged."""

from __future__ import annotations

from collections.abc import Collection
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from femspde import _limits
from femspde._errors import InputError, InputWarning, warn
from femspde._optional import require
from femspde._types import CRS, Array
from femspde.io._contents import Contents
from femspde.io._names import columns_like

MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n")
_STANDARD_AXES = {
    "longitude": "x",
    "latitude": "y",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}

Variable = Any  # of netCDF4
Dimensions = tuple[str, ...]
Links = dict[str, tuple[str, Array]]  # a dimension of samples: that of their owners, and each's


def _dimensions(variable: Variable) -> Dimensions:
    """Without that along the letters of a text."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


def _links(variables: dict[str, Variable]) -> Links:
    """Takes the counts and indexes of ragged arrays out of `variables`."""
    links = {}
    for name, variable in list(variables.items()):
        if samples := getattr(variable, "sample_dimension", None):
            counts = np.ma.filled(variables.pop(name)[:], 0)
            _limits.enforce("file_bytes", 8.0 * counts.sum(dtype=float), "Unpacked, the file")
            links[samples] = (variable.dimensions[0], np.repeat(np.arange(len(counts)), counts))
        elif owners := getattr(variable, "instance_dimension", None):
            index = variables.pop(name)[:].astype(np.int64)
            links[variable.dimensions[0]] = (owners, np.ma.filled(index, -1))
    return links


def _reach(dimensions: Dimensions, links: Links) -> set[str]:
    reached = set(dimensions)
    for _ in links:
        reached |= {links[name][0] for name in reached if name in links}
    return reached


def _positions(dimensions: Dimensions, sizes: dict[str, int], links: Links) -> dict[str, Array]:
    """Where each row lies along each dimension."""
    grid = np.indices([sizes[name] for name in dimensions]).reshape(len(dimensions), -1)
    positions = dict(zip(dimensions, grid, strict=True))
    while pending := [n for n in positions if n in links and links[n][0] not in positions]:
        owners, owner_of = links[pending[0]]
        # Room that is kept for later samples has no owner.
        found = np.r_[owner_of, -1][np.minimum(positions[pending[0]], len(owner_of))]
        positions = {name: own[found >= 0] for name, own in (positions | {owners: found}).items()}
    return positions


def _times(variable: Variable, numbers: Array) -> Array:
    """As ISO text, which any calendar has."""
    codes, distinct = pd.factorize(numbers)
    calendar = getattr(variable, "calendar", "standard")
    try:
        dates = require("netCDF4", "geo").num2date(distinct, variable.units, calendar)
    except (ValueError, OverflowError) as error:
        warn(f"The times in {variable.name!r} were left as numbers ({error}).", InputWarning)
        return numbers
    return np.array([*(date.isoformat() for date in dates), ""], dtype=object)[codes]


def _values(variable: Variable) -> Array:
    """Flat, with NaN for fill values."""
    variable.set_auto_chartostring(False)
    stored = variable[...]
    if variable.dtype == "S1":
        letters = np.atleast_1d(np.ma.filled(stored, b""))
        words = (b"".join(word) for word in letters.reshape(-1, letters.shape[-1]))
        return np.array([word.decode(errors="replace").strip() for word in words], dtype=object)
    if variable.dtype is str:
        return np.ravel(np.array(stored, dtype=object))
    stored = np.ma.ravel(stored)
    whole = stored.dtype.kind in "iu" and not np.ma.is_masked(stored)
    numbers = np.array(stored) if whole else np.ma.filled(stored.astype(float), np.nan)
    return _times(variable, numbers) if " since " in getattr(variable, "units", "") else numbers


def _axes(variables: dict[str, Variable]) -> dict[Any, str]:
    """Longitude and latitude if the file has them, and otherwise its projected coordinates."""
    geographic, projected = {}, {}
    for name, variable in variables.items():
        standard, units = (str(getattr(variable, key, "")) for key in ("standard_name", "units"))
        if standard.startswith("projection") and standard in _STANDARD_AXES:
            projected[name] = _STANDARD_AXES[standard]
        elif axis := _STANDARD_AXES.get(standard):
            geographic[name] = axis
        elif units in ("degrees_east", "degrees_north"):
            geographic[name] = "x" if units.endswith("east") else "y"
    return geographic or projected


def _crs(mappings: list[Variable], axes: list[Variable]) -> CRS | None:
    """That of these coordinates, where the file states one."""
    if not mappings or not axes:
        return None
    crs = require("pyproj", "geo").CRS.from_cf(mappings[0].__dict__)
    projected = getattr(axes[0], "standard_name", "").startswith("projection")
    in_km = getattr(axes[0], "units", "").startswith(("km", "kilo"))
    return crs if crs.is_projected == projected and not in_km else None


def _table(file: Any, wanted: Collection[str]) -> Contents:
    variables = dict(file.variables)
    mappings = [
        variables.pop(n) for n, v in file.variables.items() if "grid_mapping_name" in vars(v)
    ]
    for variable in file.variables.values():
        variables.pop(getattr(variable, "bounds", ""), None)
    links = _links(variables)
    sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
    # A dimension of one, such as a buoy's depth, adds no rows.
    spans = {n: tuple(d for d in _dimensions(v) if sizes[d] != 1) for n, v in variables.items()}

    def covered(dimensions: Dimensions) -> list[str]:
        return [name for name, span in spans.items() if set(span) <= _reach(dimensions, links)]

    needed = {name for own in wanted for name in columns_like(own, spans)}

    def merit(dimensions: Dimensions) -> tuple[int, int]:
        names = covered(dimensions)
        return len(needed.intersection(names)), len(names)

    main = max(spans.values(), key=merit, default=())
    if not main:
        raise InputError("The NetCDF file has no variable with several values in its root group.")
    kept = covered(main)
    rows = prod(sizes[name] for name in main)
    _limits.enforce("file_bytes", 8.0 * rows * len(kept), "Unpacked, the file")
    if others := [name for name in variables if name not in kept]:
        warn(
            f"The NetCDF variables {', '.join(map(repr, others))} were left out, as they do not "
            f"run along {' and '.join(main)} as the others do.",
            InputWarning,
        )
    positions = _positions(main, sizes, links)
    columns = {}
    for name in kept:
        at = np.zeros_like(positions[main[0]])
        for dimension in spans[name]:
            at = at * sizes[dimension] + positions[dimension]
        columns[name] = _values(variables[name])[at]
    table = pd.DataFrame(columns)
    # Series of unequal lengths are padded with rows that have not even a time.
    own = [name for name in kept if set(spans[name]) == set(main)]
    if len(main) > 1 and any(" since " in getattr(variables[n], "units", "") for n in own):
        table = table[(table[own].notna() & (table[own] != "")).any(axis=1)]
    axes = _axes({name: variables[name] for name in kept})
    units: dict[Any, str] = {
        n: str(variables[n].units) for n in kept if "units" in vars(variables[n])
    }
    for name in axes:
        if getattr(variables[name], "standard_name", "") in ("longitude", "latitude"):
            units.setdefault(name, "degrees")
    return Contents(
        table.set_axis(range(1, len(table) + 1)),
        mark=".",
        units={name: unit for name, unit in units.items() if unit and " since " not in unit},
        axes=axes,
        crs=_crs(mappings, [variables[name] for name in axes]),
    )


def netcdf_table(content: bytes, wanted: Collection[str]) -> Contents:
    """One row for each reading, with its station's variables repeated."""
    try:
        with require("netCDF4", "geo").Dataset("table", memory=content) as file:
            return _table(file, wanted)
    except (OSError, IndexError, KeyError) as error:
        raise InputError(f"The NetCDF file is damaged, or does not follow CF ({error}).") from error
