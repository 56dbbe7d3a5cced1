"""Maps of predictions, on a grid or at scattered targets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde._errors import InputError
from femspde._optional import require
from femspde._types import CRS, Array, Covariate, FilePath, Region, Times
from femspde.inference import (
    ObservationModel,
    Posterior,
    Quantity,
    Raster,
    data_bounds,
    is_layered,
    latent_posterior_of,
    measured_places,
    predict_raster,
    section_bounds,
    some_of,
    transformer,
)
from femspde.io._grids import grid_options
from femspde.plot import _canvas
from femspde.plot._views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

_MARGINS = (1.15, 0.55, 1.05, 0.5)  # inches at a map's left, bottom, right and top
_DOTS_AREA = 20_000  # square points, shared among scattered targets
_STATIONS_AREA = 700  # likewise among the stations, which must not hide the map
_SKEWED = 5.0  # of the largest values over the median, from which a scale is logarithmic
_DECADES = 4  # the most that a log scale spans
_FEWEST_CELLS = 12  # targets, and the least share of their box, to be drawn as a raster
_LEAST_FILLED = 0.05
_ON_LATTICE = 0.02  # of a step


@dataclass
class Picture:
    """Layers to draw: those of the `raster`, or with `dots` (n, 2) ones of shape ([times,] n), for
    which the raster is only the frame. `stations` are in its coordinates, and `names` its axes'."""

    raster: Raster
    stations: Array
    names: tuple[object, ...]
    dots: Array | None = None

    @classmethod
    def of(cls, raster: Raster, response: ObservationModel, dots: Array | None = None) -> Picture:
        stations, crs = measured_places(response)[:, :2], response.provenance.crs
        raster.section = is_layered(response) and len(response.support.coords) == 2
        if crs is not None and raster.crs is not None and crs != raster.crs and len(stations):
            stations = np.column_stack(transformer(crs, raster.crs).transform(*stations.T))
        return cls(raster, stations, response.support.coords, dots)

    @classmethod
    def at(
        cls,
        table: pd.DataFrame,
        results: pd.DataFrame,
        response: ObservationModel,
        quantity: Quantity,
    ) -> Picture:
        """Results at a table's rows: a raster if those lie on a lattice, with a frame for each
        time."""
        points = table[list(response.support.coords)].to_numpy(float)
        lonlat = any(mesh.radius for mesh in response.meshes)
        known = np.isfinite(points).all(axis=1)
        if points.shape[1] != 2 or not known.any():
            raise InputError("A map needs targets with two coordinates.")
        frames, times = np.zeros(known.sum(), int), None
        if occasion := [name for name in response.occasion if name in table][:1]:
            frames, times = pd.factorize(
                table.loc[known, occasion[0]], sort=True, use_na_sentinel=False
            )
        upright = is_layered(response)
        bounds = section_bounds(points[known]) if upright else data_bounds(points[known], lonlat)
        if lonlat:
            points[:, 0] = (points[:, 0] - bounds[0]) % 360 + bounds[0]
        places, which = np.unique(points[known], axis=0, return_inverse=True)
        crs = response.provenance.crs
        if lattice := _lattice(places):
            x, y, cells = lattice
            raster, dots, size = Raster(x, y, crs, lonlat, times), None, len(x) * len(y)
            which = cells[which]
        else:
            room = 0.04 * np.ptp(places, axis=0).max() or 1.0
            bounds = bounds + room * np.array([-1, -1, 1, 1])
            if lonlat and bounds[2] - bounds[0] > 360:
                bounds[::2] = -180, 180
            raster = replace(Raster.over(bounds, None, None, crs, lonlat), times=times)
            dots, size = places, len(places)
        for name, values in results.items():
            layer = np.full((frames.max() + 1, size), np.nan)
            layer[frames, which.ravel()] = values.to_numpy()[known]
            shape = raster.shape if dots is None else (*raster.shape[:-2], size)
            raster.layers[str(name)] = layer.reshape(shape)
        raster.quantity = quantity
        return cls.of(raster, response, dots)


def _lattice(places: Array) -> tuple[Array, Array, Array] | None:
    """The axes of a lattice that holds these points, and the flat number of each one's cell."""
    axes, numbers = [], []
    for values in places.T:
        gaps = np.diff(np.unique(values))
        gaps = gaps[gaps > 1e-6 * np.ptp(values)]
        if len(places) < _FEWEST_CELLS or not len(gaps):
            return None
        count = int(np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum())
        steps = (values - values.min()) / np.ptp(values) * count
        if count > len(places) or np.abs(steps - np.rint(steps)).max() > _ON_LATTICE:
            return None
        axes.append(np.linspace(values.min(), values.max(), count + 1))
        numbers.append(np.rint(steps).astype(int))
    if len(places) < _LEAST_FILLED * len(axes[0]) * len(axes[1]):
        return None
    return axes[0], axes[1], numbers[1] * len(axes[0]) + numbers[0]


def on_lattice(points: Array) -> bool:
    return points.shape[1] == 2 and _lattice(np.unique(points, axis=0)) is not None


def frames_of(raster: Raster) -> list[int | None]:
    """Some of its times; or None alone."""
    return [None] if raster.times is None else list(some_of(len(raster.times)))


class Painter:
    """Draws a picture's layers, each on one colour scale for all times. `log` is by default
    chosen."""

    def __init__(
        self, picture: Picture, *, log: bool | None = None, projected: bool = True
    ) -> None:
        self.picture = picture
        raster = picture.raster
        self.view = View(raster, projected=projected, names=picture.names)
        first = next(iter(raster.layers.values()))
        if not np.isfinite(first).any():
            raise InputError("No target has a prediction to draw.")
        if log and not np.nanmin(first) >= 0 < np.nanmax(first):
            raise InputError(
                f"A log scale needs positive values, and the least is {np.nanmin(first):.3g}."
            )
        middle, top = np.nanquantile(first, [0.5, _canvas.SHOWN[1]])
        self._log = (
            bool(raster.quantity.skewed and top > _SKEWED * middle > 0) if log is None else log
        )

    def new_figure(self, rows: int, columns: int, width: float = 6.4) -> tuple[Figure, Array]:
        """With fixed margins, as a layout engine cuts off the labels of axes of a fixed shape."""
        inner = width - _MARGINS[0] - _MARGINS[2]
        tall = inner * float(np.clip(self.view.aspect, 0.15, 1.4))
        size = np.array([columns * width, rows * (tall + _MARGINS[1] + _MARGINS[3])])
        left, bottom, right, top = np.divide(_MARGINS, [*size, *size])
        places = {"left": left, "bottom": bottom, "right": 1 - right, "top": 1 - top}
        gaps = {"wspace": width / inner - 1, "hspace": (_MARGINS[1] + _MARGINS[3]) / tall}
        return require("matplotlib.pyplot", "plot").subplots(
            rows, columns, figsize=size, squeeze=False, gridspec_kw=places | gaps, layout="none"
        )

    def _style(self, name: str) -> tuple[dict[str, Any], str]:
        """For the artist, and which ends of the colour bar the values pass."""
        colors = require("matplotlib.colors", "plot")
        layer = self.picture.raster.layers[name]
        low, high = np.nanquantile(layer, _canvas.SHOWN)
        norm = colors.Normalize(low, high)
        if self._log and high > 0:
            low = max(low, high / 10**_DECADES)
            norm = colors.LogNorm(low, high, clip=True)
        slack = 0.02 * (high - low)
        passed = int(np.nanmin(layer) < low - slack) + 2 * int(np.nanmax(layer) > high + slack)
        style = {"norm": norm, "cmap": "magma" if name == "sd" else "viridis"}
        return style, ("neither", "min", "max", "both")[passed]

    def draw(self, ax: Axes, name: str, time: int | None, *, with_stations: bool) -> None:
        picture, view, raster = self.picture, self.view, self.picture.raster
        layer = raster.layers[name] if time is None else raster.layers[name][time]
        style, extend = self._style(name)
        artist: Any
        if picture.dots is None:
            west, south, east, north = view.bounds
            artist = ax.imshow(
                view.image(layer), origin="lower", extent=(west, east, south, north), **style
            )
        else:
            size = float(np.clip(_DOTS_AREA / len(layer), 1, 60))
            x, y = view.place(picture.dots).T
            artist = ax.scatter(x, y, size, layer, linewidths=0, zorder=3, rasterized=True, **style)
        view.dress(ax)
        if with_stations and len(picture.stations):
            size = float(np.clip(_STATIONS_AREA / len(picture.stations), 0.25, 5))
            x, y = view.place(picture.stations).T
            ax.scatter(x, y, size, "0.05", linewidths=0, alpha=0.7, rasterized=True)
        quantity = _canvas.literal(raster.quantity)
        bar = _canvas.colour_bar(
            ax,
            artist,
            extend=extend,
            label=f"sd of {quantity}" if name == "sd" and quantity else quantity,
        )
        if self._log:
            ticker = require("matplotlib.ticker", "plot")
            wide = style["norm"].vmax > 300 * style["norm"].vmin
            bar.locator = ticker.LogLocator(subs=(1,) if wide else (1, 2, 5))
            bar.formatter = ticker.StrMethodFormatter("{x:g}")
            bar.ax.yaxis.set_minor_formatter(ticker.NullFormatter())
        when = "" if raster.times is None else f", {raster.times.astype(str)[time]}"
        ax.set_title(_canvas.literal(name + when), pad=22 if view.is_cap else None)


def figure_of(
    picture: Picture,
    names: Sequence[str] = ("mean", "sd"),
    *,
    log: bool | None = None,
    projected: bool = True,
) -> Figure:
    """One column for each layer, and one row for each of up to four times."""
    painter = Painter(picture, log=log, projected=projected)
    times = frames_of(picture.raster)
    figure, axes = painter.new_figure(len(times), len(names))
    for row, time in zip(axes, times, strict=True):
        for ax, name in zip(row, names, strict=True):
            painter.draw(ax, name, time, with_stations=name == names[0])
    return figure


def maps(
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
    response: str | None = None,
    unit: str | None = None,
    log: bool | None = None,
    projected: bool = True,
) -> Figure:
    """The mean, with the stations, and the sd of a posterior on a grid. Coasts and borders are
    drawn where the CRS is known. `spacing`, `bounds`, `mask`, `max_distance`, `like`, `covariates`,
    `times`, `crs`, `kind`, `response` and `unit` are as for `femspde.predict_grid`.

    Args:
        posterior: A fit with two coordinates.
        log: Use a log scale. By default, positive quantities that are very skewed get one.
        projected: Large, polar and global maps in degrees get an equal-area projection. With False
            their axes are plain longitude and latitude, as those of smaller maps are.

    Returns:
        A figure with one row for each of up to four times.
    """
    require("matplotlib", "plot")
    where = {"spacing": spacing, "bounds": bounds, "mask": mask, "max_distance": max_distance}
    grid = grid_options(
        posterior, response, **where, like=like, covariates=covariates, times=times, crs=crs
    )
    raster = predict_raster(
        posterior, kind=kind, response=response, unit=unit, pictured=True, **grid
    )
    picture = Picture.of(raster, latent_posterior_of(posterior).response(response))
    return figure_of(picture, log=log, projected=projected)
