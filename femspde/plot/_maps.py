"""Meshes, fields and predictions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._frames import longitude_first
from femspde._optional import require
from femspde._types import Array, Covariate, Points, Region, Times
from femspde.inference import Posterior, Raster, data_bounds, latent_posterior_of, predict_raster
from femspde.mesh import Mesh, geometry_of, require_mesh
from femspde.plot import _canvas

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PIXELS = 600  # along the longer side
_POLE = 90 - 1e-6  # a node beyond this latitude has no longitude of its own
_MOST_TIMES = 4  # rows of maps
_MOST_STATIONS = 3000  # more would hide the map
_DOTS_AREA = 20_000  # square points, shared among scattered targets

Titles: TypeAlias = Sequence[object] | pd.Index


def _require_map(mesh: Mesh) -> None:
    if require_mesh(mesh).dim != 2 or 2 not in geometry_of(mesh).point_widths:
        raise InputError(
            "Maps need a mesh of the plane or the sphere. Write others as .vtu for ParaView."
        )


def _edges(mesh: Mesh) -> Array:
    """Lines to draw, as (n_edges, 2 ends, 2)."""
    pairs = np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    edges = mesh.points[np.unique(pairs, axis=0)]
    if mesh.radius is None:
        return edges
    # An edge goes the short way round, and is drawn again beyond each side of the date line.
    edges[:, 1, 0] = edges[:, 0, 0] + (edges[:, 1, 0] - edges[:, 0, 0] + 180) % 360 - 180
    at_pole = np.abs(edges[..., 1]) > _POLE
    edges[..., 0] = np.where(at_pole, edges[:, ::-1, 0], edges[..., 0])
    return np.concatenate([edges + np.array([turn, 0]) for turn in (-360, 0, 360)])


def _east_of(west: float, longitudes: Array) -> Array:
    return (longitudes - west) % 360 + west


def mesh(mesh: Mesh, points: Points | None = None, *, ax: Axes | None = None) -> Figure:
    """A mesh's edges. The sphere is drawn in longitude and latitude.

    Args:
        mesh: A mesh of the plane or the sphere.
        points: Stations to mark, as (n, 2).
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.
    """
    _require_map(mesh)
    lonlat = mesh.radius is not None
    west, south, east, north = data_bounds(mesh.points, lonlat)
    stretch = _canvas.stretch(np.array([south, north]) if lonlat else None)
    ax = _canvas.own_axes(ax, (north - south) / (east - west) * stretch)
    collections = require("matplotlib.collections", "plot")
    ax.add_collection(collections.LineCollection(_edges(mesh), linewidths=0.3, colors="0.35"))
    if points is not None:
        x, y = _checks.points("points", longitude_first(points) if lonlat else points, (2,)).T
        ax.plot(_east_of(west, x) if lonlat else x, y, ".", color="crimson", markersize=3)
    ax.set(xlim=(west, east), ylim=(south, north), aspect=stretch)
    return _canvas.figure_of(ax)


def _painter(
    mesh: Mesh, values: ArrayLike, frames: bool, bounds: ArrayLike | None
) -> tuple[Raster, Array, Callable[[Array], Array]]:
    """A raster, the checked values, and the map from node values to its pixels.

    Interpolating at pixels, not drawing triangles, leaves nothing to smear across the date line.
    """
    _require_map(mesh)
    array = _checks.floats("values", values)
    lonlat = mesh.radius is not None
    if array.ndim != 1 + frames or array.shape[-1] != mesh.n_nodes:
        raise InputError(
            f"values must have shape ({'n_times, ' * frames}{mesh.n_nodes}), not {array.shape}."
        )
    box = np.reshape(data_bounds(mesh.points, lonlat) if bounds is None else bounds, (2, 2))
    raster = Raster.over(box.ravel(), np.ptp(box, axis=0).max() / _PIXELS, None, None, lonlat)
    pixels = np.stack(np.meshgrid(raster.x, raster.y), axis=-1).reshape(-1, 2)
    inside = mesh.contains(pixels)
    rows = mesh.projector(pixels[inside])

    def paint(nodes: Array) -> Array:
        image = np.full(len(pixels), np.nan)
        image[inside] = rows @ nodes
        return image.reshape(raster.shape)

    return raster, array, paint


def field(
    mesh: Mesh,
    values: ArrayLike,
    *,
    bounds: ArrayLike | None = None,
    ax: Axes | None = None,
    **style: object,
) -> Figure:
    """A map of values at the nodes, with a colour bar.

    Args:
        mesh: A mesh of the plane or the sphere.
        values: One for each node.
        bounds: (west, south, east, north); by default those of the mesh.
        ax: Axes to draw on; by default those of a new figure.
        **style: Passed to matplotlib's `imshow`.

    Returns:
        The figure.
    """
    raster, array, paint = _painter(mesh, values, False, bounds)
    ax = _canvas.own_axes(ax, _canvas.aspect_of(raster))
    image = paint(array)
    artist = _canvas.draw(ax, raster, image, **_canvas.shared_scale(image, style))
    _canvas.colour_bar(ax, artist)
    return _canvas.figure_of(ax)


def _titles(titles: Titles | None, count: int) -> list[str]:
    labels: Titles = range(count) if titles is None else titles
    if hasattr(labels, "strftime"):  # dates, which then show no time of day unless they have one
        labels = cast(pd.Index, labels).astype(str)
    if len(labels) != count:
        raise InputError(f"titles has {len(labels)} entries, for {count} frames.")
    return [_canvas.literal(label) for label in labels]


def panels(
    mesh: Mesh,
    values: ArrayLike,
    titles: Titles | None = None,
    *,
    columns: int = 3,
    bounds: ArrayLike | None = None,
    **style: object,
) -> Figure:
    """Maps of several times side by side, on one colour scale.

    Args:
        mesh: A mesh of the plane or the sphere.
        values: An array of shape (n_times, n_nodes).
        titles: One for each time; by default their numbers.
        columns: Maps in each row.
        bounds: (west, south, east, north); by default those of the mesh.
        **style: Passed to matplotlib's `imshow`.

    Returns:
        The figure.
    """
    raster, array, paint = _painter(mesh, values, True, bounds)
    columns = min(_checks.count("columns", columns), len(array))
    rows = math.ceil(len(array) / columns)
    figure, axes = _canvas.new_figure(rows, columns, _canvas.aspect_of(raster), width=3.6)
    images = np.array([paint(frame) for frame in array])
    style = _canvas.shared_scale(images, style)
    for ax, image, title in zip(axes.flat, images, _titles(titles, len(array)), strict=False):
        artist = _canvas.draw(ax, raster, image, **style)
        ax.set(title=title, xticks=[], yticks=[])
    for ax in axes.flat[len(array) :]:
        ax.set_axis_off()
    figure.colorbar(artist, ax=axes, shrink=0.7)
    return figure


def animation(
    mesh: Mesh,
    values: ArrayLike,
    titles: Titles | None = None,
    *,
    bounds: ArrayLike | None = None,
    interval: float = 100,
    **style: object,
) -> FuncAnimation:
    """Maps of several times in turn, on one colour scale.

    Args:
        mesh: A mesh of the plane or the sphere.
        values: An array of shape (n_times, n_nodes).
        titles: One for each time; by default their numbers.
        bounds: (west, south, east, north); by default those of the mesh.
        interval: Milliseconds between frames.
        **style: Passed to matplotlib's `imshow`.

    Returns:
        A matplotlib animation, to show or to `save`.
    """
    raster, array, paint = _painter(mesh, values, True, bounds)
    ax = _canvas.own_axes(None, _canvas.aspect_of(raster))
    labels = _titles(titles, len(array))
    artist = _canvas.draw(ax, raster, paint(array[0]), **_canvas.shared_scale(array, style))
    _canvas.colour_bar(ax, artist)

    def show(frame: int) -> None:
        artist.set_data(paint(array[frame]))
        ax.set_title(labels[frame])

    animations = require("matplotlib.animation", "plot")
    return animations.FuncAnimation(ax.figure, show, len(array), interval=interval)


def _colours(name: str) -> str:
    return "magma" if name == "sd" else "viridis"


def raster_maps(
    raster: Raster, names: Sequence[str] = ("mean", "sd"), stations: Array | None = None
) -> Figure:
    """One column for each layer, and one row for each of up to four times."""
    times: list[int | None] = [None]
    if raster.times is not None:
        spread_out = np.linspace(0, len(raster.times) - 1, _MOST_TIMES)
        times = list(np.unique(spread_out.round().astype(int)))
    figure, axes = _canvas.new_figure(len(times), len(names), _canvas.aspect_of(raster))
    for row, time in zip(axes, times, strict=True):
        for ax, name in zip(row, names, strict=True):
            layer = raster.layers[name]
            style = {"cmap": _colours(name), "vmin": np.nanmin(layer), "vmax": np.nanmax(layer)}
            image = layer if time is None else layer[time]
            _canvas.colour_bar(ax, _canvas.draw(ax, raster, image, **style))
            labels = raster.times
            ax.set_title(name if labels is None else f"{name}, {labels.astype(str)[time]}")
            if name == "sd" and stations is not None and len(stations) < _MOST_STATIONS:
                x = _east_of(raster.x[0], stations[:, 0]) if raster.lonlat else stations[:, 0]
                y = stations[:, 1]
                ax.plot(x, y, ".", color="white", markersize=1.2, scalex=False, scaley=False)
    return figure


def point_maps(points: Array, table: pd.DataFrame, lonlat: bool) -> Figure:
    """Each column of a table, at scattered targets."""
    stretch = _canvas.stretch(points[:, 1] if lonlat else None)
    width = np.ptp(points[:, 0]) or 1
    height = np.ptp(points[:, 1]) or 1
    figure, axes = _canvas.new_figure(1, table.shape[1], stretch * height / width)
    size = float(np.clip(_DOTS_AREA / len(points), 1, 40))
    for ax, name in zip(axes.flat, table.columns, strict=True):
        dots = ax.scatter(*points.T, c=table[name], s=size, cmap=_colours(name), linewidths=0)
        _canvas.colour_bar(ax, dots)
        ax.set(title=name, aspect=stretch)
        ax.locator_params(nbins=5)
    return figure


def maps(
    posterior: Posterior,
    *,
    spacing: float | None = None,
    bounds: ArrayLike | None = None,
    mask: Region | None = None,
    covariates: Mapping[str, Covariate] | None = None,
    times: Times | None = None,
    kind: str = "latent",
    response: str | None = None,
) -> Figure:
    """The mean and the sd of a posterior on a grid, as from `femspde.predict_grid`.

    Args:
        posterior: A fit with two coordinates.
        spacing: The side of a cell, in degrees on the sphere. By default 1/300 of the longer side.
        bounds: (west, south, east, north); by default those of the mask, or of the data.
        mask: Polygons to predict within.
        covariates: {column: one value, an array of the grid's shape, or a function of the table of
            cells}.
        times: For a space-time model; by default its knots. Up to four are drawn.
        kind: "latent", "response" or "observation", as in `Posterior.predict`.
        response: Which response of a joint model.

    Returns:
        A figure with one row for each time.
    """
    require("matplotlib", "plot")
    raster = predict_raster(
        posterior,
        spacing=spacing,
        bounds=bounds,
        mask=mask,
        covariates=covariates,
        times=times,
        kind=kind,
        response=response,
    )
    own = latent_posterior_of(posterior).response(response)
    stations = own.data.reindex(columns=list(own.support.coords)).drop_duplicates()
    return raster_maps(raster, stations=stations.to_numpy(dtype=float))
