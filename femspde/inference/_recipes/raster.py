"""Predictions on a regular grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Unpack

import numpy as np
import pandas as pd

from femspde import _limits
from femspde._errors import InputError
from femspde._types import Array, Column, Covariate, Times
from femspde.fields import as_dates, as_days
from femspde.inference._families import Delta, PointProcess, Presence
from femspde.inference._latent import ObservationModel, nearest
from femspde.inference._posterior import Posterior, latent_posterior_of
from femspde.inference._prediction import check_grid, in_degrees, vertical_of
from femspde.inference._recipes.grid import GridOptions, Quantity, Raster
from femspde.inference._recipes.network_grid import grid_for
from femspde.inference._tasks import progress_bar

_CHUNK = 1_000_000
_PICTURED_TIMES = 4
_JUDGED_CELLS = 100  # along each side, from which the share of far ones is found


def stations_of(response: ObservationModel) -> Array:
    """The distinct points of its data."""
    points = response.data.reindex(columns=list(response.support.coords))
    return points.dropna().drop_duplicates().to_numpy(dtype=float)


def measured_places(response: ObservationModel) -> Array:
    """Its stations; of a point pattern, the events and not the points that carry the integral."""
    if not isinstance(response.family, PointProcess):
        return stations_of(response)
    return response.data.loc[response.y > 0, list(response.support.coords)].to_numpy(dtype=float)


def quantity_of(
    response: ObservationModel, kind: str, unit: str | None = None, part: str | None = None
) -> Quantity:
    """What predictions of this kind are, or with "measured" the data. `part` is the response that
    was asked for by name."""
    name = response.provenance.label or response.formula.text.partition("~")[0].strip()
    family, likelihood = response.family, response.likelihood
    unit = unit or response.provenance.unit
    if isinstance(family, PointProcess):
        name = "intensity of events"
    elif isinstance(family, Presence):
        name, unit = f"chance that {name} is positive", None
    elif isinstance(family, Delta) and part:
        name = f"{name} where it is positive"
    elif kind == "observation":
        name = f"a new reading of {name}"
    elif kind == "response":
        for role in ("exposure", "trials"):
            if isinstance(column := family.columns.get(role, 1), str):
                name = f"{name} per unit of {column}"
            elif column != 1:
                name = f"{name} per {'trial' if role == 'trials' else 'unit of exposure'}"
    if kind == "latent" and not likelihood.additive:
        return Quantity(f"linear predictor of {name}")
    return Quantity(name, unit, likelihood.has_log_link or likelihood.transformed is not None)


def some_of(count: int) -> Array:
    """The positions of the times that a picture shows, evenly spread."""
    return np.unique(np.linspace(0, count - 1, _PICTURED_TIMES).round().astype(int))


class Mapper:
    """Lays a `raster` over a posterior's data, and walks through its cells in chunks."""

    def __init__(
        self,
        posterior: Posterior,
        *,
        response: str | None = None,
        clipping: bool = False,
        complete: bool = True,
        pictured: bool = False,
        **options: Unpack[GridOptions],
    ) -> None:
        """`clipping` is as for `Grid`. Unless it must be `complete`, covariates may be lacking.
        A grid that is only `pictured` needs few times, and with those fewer cells."""
        latent = latent_posterior_of(posterior)
        self.response = own = latent.response(response)
        vertical = vertical_of(own)
        section = vertical is not None and len(own.support.coords) == 2
        self._level = None if section else vertical
        if len(own.support.coords) != 2 and vertical is None:
            raise InputError("A grid needs a model with two coordinates.")
        self._covariates = dict(options.get("covariates") or {})
        if self._level is not None and self._level not in self._covariates:
            if complete:
                raise InputError(
                    f"A grid is one slice of a volume: give its {vertical!r} in covariates."
                )
            self._covariates[self._level] = float(own.data[self._level].median())  # type: ignore[index]
        spherical, crs = in_degrees(own), own.provenance.crs
        places = stations_of(own)[:, :2]
        self.grid = grid_for(own.meshes)(
            places, spherical, crs, options, clipping=clipping, section=section
        )
        times = self._times(options.get("times"), latent.automatic)
        has_arrays = any(np.asarray(source).ndim for source in self._covariates.values())
        if pictured and times is not None and not has_arrays:
            times = times[some_of(len(times))]
            if options.get("spacing") is None and options.get("shape") is None:
                self.grid.raster = self.grid.raster.halved()
        self.raster = self.grid.raster
        self.raster.times = times
        _limits.enforce("grid_cells", np.prod(self.raster.shape, dtype=float), "The grid")
        if complete and (lacking := ", ".join(map(repr, self.lacking))):
            raise InputError(f"The grid needs values of {lacking}: give them in covariates.")
        if not section and all(options.get(n) is None for n in ("bounds", "mask", "max_distance")):
            check_grid(self.grid.stations, self.grid.sample(_JUDGED_CELLS), spherical)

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

    @property
    def lacking(self) -> list[Column]:
        """The columns that the model reads and the grid does not have."""
        support = self.response.support
        needed = self.response.gaps("data", self.response.data, support, observed=False)
        given = (*support.coords, support.time, *self._covariates)
        return [column for column in needed if column not in given]

    def chunks(self, size: int = _CHUNK) -> Iterator[tuple[Array, pd.DataFrame]]:
        """The flat numbers of cells within the mask, and their table."""
        raster = self.raster
        support = self.response.support
        total = int(np.prod(raster.shape))
        for start in range(0, total, size):
            cells = np.arange(start, min(start + size, total))
            x = raster.x[cells % len(raster.x)]
            y = raster.y[cells // len(raster.x) % len(raster.y)]
            kept = self.grid.wanted(x, y)
            cells = cells[kept]
            places = self.grid.in_model(x[kept], y[kept])
            table = pd.DataFrame(places, columns=list(support.coords[:2]))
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
        if self._level is not None and isinstance(
            level := self._covariates[str(self._level)], Real
        ):
            name = f"{raster.quantity.name} at {self._level} = {level:g}"
            raster.quantity = raster.quantity._replace(name=name)
        return raster


def predict_raster(
    posterior: Posterior,
    *,
    kind: str = "latent",
    level: float = 0.95,
    response: str | None = None,
    unit: str | None = None,
    pictured: bool = False,
    **grid: Unpack[GridOptions],
) -> Raster:
    def predict(table: pd.DataFrame) -> pd.DataFrame:
        return posterior.predict(table, kind=kind, level=level, outside="nan", response=response)

    mapper = Mapper(posterior, response=response, pictured=pictured, **grid)
    mapper.raster.quantity = quantity_of(mapper.response, kind, unit, response)
    mapper.raster.level = level
    return mapper.fill(predict, _CHUNK)
