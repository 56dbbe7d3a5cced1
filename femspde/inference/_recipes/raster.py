"""Predictions on a regular grid."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks, _limits, _lonlat
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array
from femspde.fields import as_dates, as_days
from femspde.inference._posterior import Posterior, latent_posterior_of
from femspde.inference._tasks import progress_bar
from femspde.mesh import _crs, _regions

_CHUNK = 1_000_000
_DEFAULT_CELLS = 300  # along the longer side


@dataclass
class Raster:
    """Cell centres, increasing along both axes, and layers of shape ([times,] len(y), len(x))."""

    x: Array
    y: Array
    crs: Any = None
    lonlat: bool = False
    times: Any = None
    layers: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def over(cls, bounds: Any, spacing: Any, shape: Any, crs: Any, lonlat: bool) -> "Raster":
        """Cells that cover (west, south, east, north), of a given spacing or (columns, rows)."""
        low, high = _checks.vector("bounds", bounds, 4).reshape(2, 2)
        if np.any(high <= low):
            raise InputError(
                "bounds must be (west, south, east, north), with some extent both ways."
            )
        if shape is not None:
            steps = (high - low) / [_checks.count("shape", n, least=2) for n in shape]
        else:
            steps = np.full(
                2,
                (high - low).max() / _DEFAULT_CELLS
                if spacing is None
                else _checks.positive("spacing", spacing),
            )
        counts = np.maximum(np.ceil((high - low) / steps - 1e-9), 2)
        _limits.enforce(
            "grid_cells",
            counts.prod(),
            "The grid",
            f"Is the spacing {steps[0]:g} in the right unit?",
        )
        x, y = (
            start + step * (np.arange(int(n)) + 0.5)
            for start, step, n in zip(low, steps, counts, strict=True)
        )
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
        if gaps.max() < 90:
            return np.array([-180.0, -90, 180, 90])
        low[0] = longitudes[(gaps.argmax() + 1) % len(gaps)]
        high[0] = low[0] + 360 - gaps.max()
    room = 0.02 * (high - low).max()
    limits = np.array([np.inf, 90 if lonlat else np.inf])
    return np.r_[np.maximum(low - room, -limits), np.minimum(high + room, limits)]


def _transformer(source: Any, target: Any) -> Any:
    return require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)


class Mapper:
    """Lays a grid over a posterior's data, and walks through its cells in chunks."""

    def __init__(
        self,
        posterior: Posterior,
        *,
        spacing: Any = None,
        shape: Any = None,
        bounds: Any = None,
        mask: Any = None,
        covariates: Mapping[str, Any] | None = None,
        times: Any = None,
        crs: Any = None,
        response: str | None = None,
    ) -> None:
        self.response = own = latent_posterior_of(posterior).response(response)
        self._covariates = dict(covariates or {})
        if len(own.support.coords) != 2:
            raise InputError("A grid needs a model with two coordinates.")
        spherical = any(mesh.radius for mesh in own.meshes)
        moved = crs is not None and own.provenance.crs is not None
        if crs is not None:
            try:
                crs = require("pyproj", "geo").CRS.from_user_input(crs)
            except RuntimeError as error:
                raise InputError(
                    f"crs {crs!r} is not a known coordinate reference system."
                ) from error
        self._to_model = _transformer(crs, own.provenance.crs) if moved else None
        lonlat = spherical if crs is None else crs.is_geographic
        crs = own.provenance.crs if crs is None else crs
        self._mask = (
            None if mask is None else _regions.as_polygons("mask", _crs.transformed(mask, crs))
        )
        if bounds is None and self._mask is not None:
            bounds = self._mask.bounds
        elif bounds is None:
            points = (
                own.data.reindex(columns=list(own.support.coords)).dropna().to_numpy(dtype=float)
            )
            if not len(points):
                raise InputError("bounds or mask must be given, since the data have no points.")
            bounds = data_bounds(
                np.column_stack(_transformer(own.provenance.crs, crs).transform(*points.T))
                if moved
                else points,
                lonlat,
            )
        self.raster = Raster.over(bounds, spacing, shape, crs, lonlat)

        knots = [e.base.axis.labels for e in own.effects.values() if e.base.axis is not None]
        if times is not None and not knots:
            raise InputError("times needs a space-time field.")
        if knots:
            self.raster.times = pd.Index(knots[0] if times is None else np.atleast_1d(times))
            if self.raster.times.dtype.kind not in "iufM":
                self.raster.times = as_dates(as_days("times", self.raster.times)[0])
        _limits.enforce("grid_cells", np.prod(self.raster.shape, dtype=float), "The grid")
        needed = own.gaps("data", own.data, own.support, observed=False)
        if lacking := [
            c for c in needed if c not in (*own.support.coords, own.support.time, *self._covariates)
        ]:
            raise InputError(
                f"The grid needs values of {', '.join(map(repr, lacking))}: give them in "
                "covariates."
            )

    def chunks(self, size: int = _CHUNK) -> Iterator[tuple[Array, pd.DataFrame]]:
        """The flat numbers of cells within the mask, and their table."""
        import shapely

        raster, support = self.raster, self.response.support
        total = int(np.prod(raster.shape))
        for start in range(0, total, size):
            cells = np.arange(start, min(start + size, total))
            x = raster.x[cells % len(raster.x)]
            y = raster.y[cells // len(raster.x) % len(raster.y)]
            if self._mask is not None:
                shapely.prepare(self._mask)
                turns = (-360, 0, 360) if raster.lonlat else (0,)
                inside = np.any(
                    [shapely.intersects_xy(self._mask, x + turn, y) for turn in turns], axis=0
                )
                cells, x, y = cells[inside], x[inside], y[inside]
            if self._to_model is not None:
                x, y = (np.where(np.isfinite(a), a, np.nan) for a in self._to_model.transform(x, y))
            table = pd.DataFrame(dict(zip(support.coords, (x, y), strict=True)))
            if raster.times is not None:
                table[support.time] = raster.times[cells // (len(raster.x) * len(raster.y))]
            for name, source in self._covariates.items():
                table[name] = self._covariate(name, source, table, cells)
            yield cells, table

    def _covariate(self, name: str, source: Any, table: pd.DataFrame, cells: Array) -> Any:
        if callable(source):
            return np.asarray(source(table))
        if np.ndim(source) == 0:
            return source
        if np.shape(source) not in (self.raster.shape, self.raster.shape[-2:]):
            raise InputError(
                f"covariates[{name!r}] must be one value, a function, or of shape "
                f"{self.raster.shape}."
            )
        return np.ravel(source)[cells % np.size(source)]

    def fill(self, compute: Callable[[pd.DataFrame], pd.DataFrame], chunk: int = _CHUNK) -> Raster:
        """The raster, with a layer for each column of the result, and NaN outside the mask."""
        raster = self.raster
        with progress_bar(
            "Predicting", "chunks", True, -(-int(np.prod(raster.shape)) // chunk)
        ) as bar:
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
    **grid: Any,
) -> Raster:
    return Mapper(posterior, response=response, **grid).fill(
        lambda table: posterior.predict(
            table, kind=kind, level=level, outside="nan", response=response
        ),
        _CHUNK,
    )
