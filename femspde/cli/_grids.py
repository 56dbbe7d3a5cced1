"""The command line's grid: where it lies, and whether it can be written, known before the fit."""

from __future__ import annotations

import re
import shutil
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import CRS, Array, Shape
from femspde.cli import _vertical
from femspde.cli._inputs import identifier, note, read_boundary
from femspde.cli._stations import Stations
from femspde.inference import NAMED_MASKS, Grid, GridOptions, data_bounds, is_backdrop
from femspde.io._grids import layout_of
from femspde.mesh import _projection

_COVER_POINTS = 12  # along each side of a grid, that a mesh is made to cover
_SEARCHED_CELLS = 2000  # along each side, for any that is near a station
_EXCEL_ROWS = 1_048_575
_LEAST_BYTES = 20  # of a cell in any format
_FLAGS = ("bounds", "like", "out_crs", "mask", "max_distance")


def given_flags(options: Namespace) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name in _FLAGS if getattr(options, name) is not None]


def _size(text: str | None) -> GridOptions:
    if not text:
        return {}
    if counts := re.fullmatch(r"(\d+)\s*[x×,]\s*([1-9]\d*)", text):
        return {"shape": (int(counts[1]), int(counts[2]))}
    try:
        return {"spacing": _checks.positive("--grid", float(text))}
    except ValueError as error:
        raise InputError(
            "--grid must be a positive spacing such as 0.5, or a size such as 400x200, "
            f"not {text!r}."
        ) from error


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _covariate(text: str) -> Path | float | str:
    return Path(text) if text.lower().endswith((".tif", ".tiff")) else _number_or_text(text)


class Layout:
    """The `grid` options that the flags give, for `stations` with these coordinates' `names`, of
    which the last may be `vertical`. `boundary` is the study area, which the mesh covers;
    `clipping` is as for `Grid`."""

    def __init__(
        self,
        options: Namespace,
        stations: Array,
        names: list[str],
        lonlat: bool,
        crs: CRS | None,
        *,
        vertical: bool,
    ) -> None:
        self._options = options
        self._section = vertical and len(names) == 2
        if self._section:
            _vertical.refuse_geography(options)
        self._level = names[2] if vertical and not self._section else None
        stations, names = stations[:, :2], names[:2]
        self._place = (stations, lonlat, crs)
        self.grid: dict[str, Any] = {**_size(options.grid), "max_distance": options.max_distance}
        self.grid |= {"bounds": options.bounds, "crs": options.out_crs}
        if options.like:
            if options.grid or options.bounds or options.out_crs:
                raise InputError(
                    "--like sets the cells and the CRS: leave out --bounds, --out-crs "
                    "and --grid's size."
                )
            self.grid |= layout_of(options.like)
        if options.out_crs and crs is None:
            raise InputError("--out-crs needs the stations' own CRS: give that as --crs.")
        if options.like and crs is None and self.grid["crs"] is not None:
            low, high = np.reshape(self.grid["bounds"], (2, 2))
            if not np.all((stations > 2 * low - high) & (stations < 2 * high - low), axis=1).any():
                raise InputError(
                    "The stations have no CRS, and lie far from the grid of --like. Give theirs as "
                    "--crs."
                )
            note("the stations have no CRS, and are taken to be in that of --like.")
        if options.mask and options.boundary:
            raise InputError(
                "Give --boundary, which the map covers, or --mask, which only clips it."
            )
        self.boundary: Shape | None = None
        self.clipping = options.mask is not None
        if options.mask in NAMED_MASKS:
            self.grid["mask"] = options.mask
        elif path := options.boundary or (options.mask and Path(options.mask)):
            shape = read_boundary(path, options, names, lonlat, crs)
            self.grid["mask"] = _in_crs(shape, crs, self.grid["crs"], lonlat)
            self.clipping |= (
                lonlat
                and len(stations) > 1
                and is_backdrop(shape, data_bounds(stations, True), True)
            )
            self.boundary = None if self.clipping else shape
        pairs = [pair.partition("=") for pair in options.raster]
        self.grid["covariates"] = {identifier(name): _covariate(text) for name, _, text in pairs}
        self.grid["times"] = options.times and [_number_or_text(time) for time in options.times]
        if self._level:
            self._require_level(self._level)

    def _require_level(self, name: str) -> None:
        options, level = self._options, self.grid["covariates"].get(name)
        if options.at and options.plot and "size" in options:
            raise InputError("Draws at targets in a volume make no map. Leave out --plot or --at.")
        needed = options.plot or (not options.at and (options.output or not options.report))
        unusable = isinstance(level, str) or (isinstance(level, float) and not np.isfinite(level))
        if unusable or (needed and level is None):
            raise InputError(
                f"A grid or a map is one slice of a volume: give --raster {name}=NUMBER, or a "
                f"surface as --raster {name}=FILE.tif."
            )

    def plan(self, stations: Stations, *, complete: bool) -> list[Array]:
        """Refuse a grid that cannot be made or written, and give points for the mesh to cover."""
        available = {*self.grid["covariates"], *stations.coords, stations.time}
        if complete and (
            lacking := [name for name in stations.covariates if name not in available]
        ):
            raise InputError(
                f"A grid needs {lacking[0]} in every cell: give --raster {lacking[0]}=FILE.tif, "
                "or one value."
            )
        for name, source in self.grid["covariates"].items():
            if isinstance(source, Path) and not source.is_file():
                raise InputError(f"--raster {name}: there is no file {str(source)!r}.")
        if len(self._place[0]) < 2:
            return []
        asked = GridOptions(**self.grid)  # type: ignore[typeddict-item]
        grid = Grid(*self._place, asked, clipping=self.clipping, section=self._section)
        times = len(self.grid["times"] or ()) or (
            stations.data[stations.time].nunique() if stations.time else 1
        )
        inside = grid.sample(100)
        if self._options.output:
            self._require_room(grid, times, len(inside))
        level = self.grid["covariates"].get(self._level)
        at_level = [np.r_[self._place[0][0], level][None]] if isinstance(level, float) else []
        if self.boundary is not None and self.grid["bounds"] is None:
            return at_level
        if not len(inside) and self.grid["max_distance"] is None:
            raise InputError(
                "No cell of the grid is in the mask. Are they in the same unit and CRS?"
            )
        if not len(inside) and not len(grid.sample(_SEARCHED_CELLS)):
            raise InputError(
                f"No cell of the grid is within --max-distance {self.grid['max_distance']:g} of a "
                f"station. It is in {'km' if grid.spherical else 'the unit of the coordinates'}."
            )
        return [
            grid.sample(_COVER_POINTS),
            *at_level,
            *([] if self.grid.get("mask") is None else [inside[::20]]),
        ]

    def _require_room(self, grid: Grid, times: int, sampled: int) -> None:
        path = self._options.output
        shape = grid.raster.shape
        cells = float(np.prod(shape, dtype=float)) * sampled / np.prod(np.minimum(shape, 100))
        if self._options.times or not self._options.time:  # readings may share a layer
            _limits.enforce("grid_cells", np.prod(shape, dtype=float) * times, "The grid")
        if path.suffix.lower() == ".xlsx" and cells * times > _EXCEL_ROWS:
            raise InputError(
                f"Excel holds {_EXCEL_ROWS:,} rows, and the grid has about {cells * times:,.0f}. "
                "Write .csv, .parquet or .nc, or use a coarser --grid."
            )
        if (free := shutil.disk_usage(path.parent).free) < _LEAST_BYTES * cells * times:
            raise InputError(
                f"{path} needs over {_LEAST_BYTES * cells * times / 1e9:.2g} GB, and "
                f"{free / 1e9:.2g} GB is free."
            )


def _in_crs(shape: Shape, source: CRS | None, target: CRS | None, lonlat: bool) -> Shape:
    if source is None or target is None:
        return shape
    return _projection.reprojected("The mask", shape, source, target, lonlat)
