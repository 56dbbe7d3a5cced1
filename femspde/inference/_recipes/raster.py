"""Predictions on a regular grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks, _limits, _lonlat
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import CRS, Array, Covariate, Region, Times
from femspde.fields import as_dates, as_days
from femspde.inference._latent import nearest
from femspde.inference._posterior import Posterior, latent_posterior_of
from femspde.inference._prediction import check_grid
from femspde.inference._tasks import progress_bar
from femspde.mesh import _geography, _projection, _regions

if TYPE_CHECKING:
    import pyproj

_CHUNK = 1_000_000
_DEFAULT_CELLS = 300  # along the longer side
_JUDGED_CELLS = 100  # along each side, from which the share of far ones is found
_ROOM = 0.02  # round the stations, as a share of their extent


@dataclass
class Raster:
    """Cell centres, increasing along both axes, and layers of shape ([times,] len(y), len(x))."""

    x: Array
    y: Array
    crs: CRS | None = None
    lonlat: bool = False
    times: pd.Index | None = None
    layers: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def over(
        cls,
        bounds: ArrayLike,
        spacing: float | None,
        shape: Sequence[int] | None,
        crs: CRS | None,
        lonlat: bool,
    ) -> Raster:
        """Cells that cover (west, south, east, north), of a given spacing or (columns, rows)."""
        low, high = _checks.vector("bounds", bounds, 4).reshape(2, 2)
        if np.any(high <= low):
            raise InputError(
                "bounds must be (west, south, east, north), with some extent both ways."
            )
        if shape is not None:
            steps = (high - low) / [_checks.count("shape", n, least=2) for n in shape]
        elif spacing is not None:
            steps = np.full(2, _checks.positive("spacing", spacing))
        else:
            steps = np.full(2, (high - low).max() / _DEFAULT_CELLS)
        counts = np.maximum(np.ceil((high - low) / steps - 1e-9), 2)
        advice = f"Is the spacing {steps[0]:g} in the right unit?"
        _limits.enforce("grid_cells", counts.prod(), "The grid", advice)
        x, y = (low[k] + steps[k] * (np.arange(int(counts[k])) + 0.5) for k in (0, 1))
        return cls(x, y[np.abs(y) <= 90] if lonlat else y, crs, lonlat)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*([] if self.times is None else [len(self.times)]), len(self.y), len(self.x))


def data_bounds(points: Array, lonlat: bool) -> Array:
    """The box round some points. Across the date line its longitudes run on beyond 180."""
    low, high = points.min(axis=0), points.max(axis=0)
    if lonlat:
        _lonlat.to_directions(points)  # refuses what cannot be degrees
        longitudes = np.sort((points[:, 0] + 180) % 360 - 180)
        gaps = np.diff(longitudes, append=longitudes[0] + 360)
        if gaps.max() < _geography.GLOBAL_GAP:
            # Points within one hemisphere go round its pole, not round the globe.
            south = low[1] - _ROOM * 2 * (90 - low[1]) if low[1] > 0 else -90
            north = high[1] + _ROOM * 2 * (90 + high[1]) if high[1] < 0 else 90
            return np.array([-180.0, south, 180, north])
        low[0] = longitudes[(gaps.argmax() + 1) % len(gaps)]
        high[0] = low[0] + 360 - gaps.max()
    room = _ROOM * (high - low).max()
    limits = np.array([np.inf, 90 if lonlat else np.inf])
    return np.r_[np.maximum(low - room, -limits), np.minimum(high + room, limits)]


def _transformer(source: CRS, target: CRS) -> pyproj.Transformer:
    return require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)


def _known_crs(crs: CRS) -> pyproj.CRS:
    try:
        return require("pyproj", "geo").CRS.from_user_input(crs)
    except RuntimeError as error:
        raise InputError(f"crs {crs!r} is not a known coordinate reference system.") from error


class GridOptions(TypedDict, total=False):
    """Where a grid lies and what it is given, as for `predict_grid`."""

    spacing: float | None
    shape: Sequence[int] | None
    bounds: ArrayLike | None
    mask: Region | None
    covariates: Mapping[str, Covariate] | None
    times: Times | None
    crs: CRS | None


class Mapper:
    """Lays a `raster` over a posterior's data, and walks through its cells in chunks."""

    def __init__(
        self, posterior: Posterior, *, response: str | None = None, **grid: Unpack[GridOptions]
    ) -> None:
        latent = latent_posterior_of(posterior)
        self.response = latent.response(response)
        if len(self.response.support.coords) != 2:
            raise InputError("A grid needs a model with two coordinates.")
        self._covariates = dict(grid.get("covariates") or {})
        crs: CRS | None = self.response.provenance.crs
        lonlat = any(mesh.radius for mesh in self.response.meshes)
        self._to_model = None
        if (asked := grid.get("crs")) is not None:
            known = _known_crs(asked)
            self._to_model = None if crs is None else _transformer(known, crs)
            crs = known
            lonlat = known.is_geographic
        self._mask = None
        if (mask := grid.get("mask")) is not None:
            self._mask = _projection.polygons_in("mask", mask, crs, lonlat=lonlat)
        if (bounds := grid.get("bounds")) is None:
            bounds = self._default_bounds(lonlat)
        self.raster = Raster.over(bounds, grid.get("spacing"), grid.get("shape"), crs, lonlat)
        self.raster.times = self._times(grid.get("times"), latent.automatic)
        _limits.enforce("grid_cells", np.prod(self.raster.shape, dtype=float), "The grid")
        self._require_covariates()
        if grid.get("bounds") is None and mask is None:
            self._report_extrapolation()

    def _report_extrapolation(self) -> None:
        lines = (line[:: 1 + len(line) // _JUDGED_CELLS] for line in (self.raster.x, self.raster.y))
        x, y = (a.ravel() for a in np.meshgrid(*lines))
        if self._to_model is not None:
            x, y = self._to_model.transform(x, y)
        cells = np.column_stack([x, y])
        stations = self.response.data.reindex(columns=list(self.response.support.coords)).dropna()
        spherical = any(mesh.radius for mesh in self.response.meshes)
        check_grid(stations.to_numpy(float), cells[np.isfinite(cells).all(axis=1)], spherical)

    def _default_bounds(self, lonlat: bool) -> ArrayLike:
        if self._mask is not None:
            return self._mask.bounds
        stations = self.response.data.reindex(columns=list(self.response.support.coords))
        points = stations.dropna().to_numpy(dtype=float)
        if not len(points):
            raise InputError("bounds or mask must be given, since the data have no points.")
        if self._to_model is not None:
            x, y = points.T
            points = np.column_stack(self._to_model.transform(x, y, direction="INVERSE"))
        return data_bounds(points, lonlat)

    def _times(self, asked: Times | None, automatic: bool) -> pd.Index | None:
        axes = [e.base.axis for e in self.response.effects.values() if e.base.axis is not None]
        if not axes:
            if asked is not None:
                raise InputError("times needs a space-time field.")
            return None
        times = pd.Index(axes[0].labels if asked is None else np.atleast_1d(asked))
        if automatic and asked is None:  # the data's times, without the knots that fill their gaps
            days, _ = self.response.support.limits(axes[0], self.response.data)
            times = times[np.unique(nearest(axes[0].knots, days))]
        if asked is not None:
            times = self.response.schema.times("times", times)
        plain = isinstance(times.dtype, np.dtype) and times.dtype.kind in "iufM"
        return times if plain else as_dates(as_days("times", times)[0])

    def _require_covariates(self) -> None:
        support = self.response.support
        needed = self.response.gaps("data", self.response.data, support, observed=False)
        given = (*support.coords, support.time, *self._covariates)
        if lacking := ", ".join(repr(column) for column in needed if column not in given):
            raise InputError(f"The grid needs values of {lacking}: give them in covariates.")

    def chunks(self, size: int = _CHUNK) -> Iterator[tuple[Array, pd.DataFrame]]:
        """The flat numbers of cells within the mask, and their table."""
        raster = self.raster
        support = self.response.support
        total = int(np.prod(raster.shape))
        for start in range(0, total, size):
            cells = np.arange(start, min(start + size, total))
            x = raster.x[cells % len(raster.x)]
            y = raster.y[cells // len(raster.x) % len(raster.y)]
            if self._mask is not None:
                if raster.lonlat:
                    inside = _regions.covers_lonlat(self._mask, x, y)
                else:
                    inside = _regions.covers(self._mask, np.column_stack([x, y]))
                cells, x, y = cells[inside], x[inside], y[inside]
            if self._to_model is not None:
                x, y = (np.where(np.isfinite(a), a, np.nan) for a in self._to_model.transform(x, y))
            table = pd.DataFrame(dict(zip(support.coords, (x, y), strict=True)))
            if raster.times is not None:
                times = self.response.schema.instants(raster.times)
                table[support.time] = times[cells // (len(raster.x) * len(raster.y))]
            for name, source in self._covariates.items():
                table[name] = self._covariate(name, source, table, cells)
            yield cells, table

    def _covariate(self, name: str, source: Covariate, table: pd.DataFrame, cells: Array) -> object:
        if callable(source):
            return np.asarray(source(table))
        values = np.asarray(source)
        if values.ndim == 0:
            return source
        if values.shape not in (self.raster.shape, self.raster.shape[-2:]):
            raise InputError(
                f"covariates[{name!r}] must be one value, a function, or of shape "
                f"{self.raster.shape}."
            )
        return values.ravel()[cells % values.size]

    def fill(self, compute: Callable[[pd.DataFrame], pd.DataFrame], chunk: int = _CHUNK) -> Raster:
        """The raster, with a layer for each column of the result, and NaN outside the mask."""
        raster = self.raster
        count = len(range(0, int(np.prod(raster.shape)), chunk))
        with progress_bar("Predicting", "chunks", True, count) as bar:
            for cells, table in self.chunks(chunk):
                for name, column in compute(table).items():
                    if name not in raster.layers:
                        raster.layers[str(name)] = np.full(raster.shape, np.nan)
                    raster.layers[str(name)].flat[cells] = column
                bar.update()
        if all(np.isnan(layer).all() for layer in raster.layers.values()):
            raise InputError(
                "No cell of the grid is on the mesh and in the mask. Are they in the same unit "
                "and CRS?"
            )
        return raster


def predict_raster(
    posterior: Posterior,
    *,
    kind: str = "latent",
    level: float = 0.95,
    response: str | None = None,
    **grid: Unpack[GridOptions],
) -> Raster:
    def predict(table: pd.DataFrame) -> pd.DataFrame:
        return posterior.predict(table, kind=kind, level=level, outside="nan", response=response)

    return Mapper(posterior, response=response, **grid).fill(predict, _CHUNK)
