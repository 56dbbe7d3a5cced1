"""Meshes, and values at their nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._frames import longitude_first
from femspde._optional import require
from femspde._types import Array, Points
from femspde.inference import data_bounds
from femspde.mesh import Mesh, _crs, geometry_of, require_mesh
from femspde.mesh._mesh import network_of
from femspde.plot import _canvas
from femspde.plot._painters import Pixels, Strokes, network_bounds, network_lines
from femspde.plot._views import View, axis_labels

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EDGES_AT_ONCE = 500
_POLE = 90 - 1e-6  # a node beyond this latitude has no longitude of its own

Titles: TypeAlias = Sequence[object] | pd.Index


def _require_map(mesh: Mesh) -> None:
    surface = require_mesh(mesh).dim == 2 and 2 in geometry_of(mesh).point_widths
    if not surface and not network_of(mesh):
        raise InputError(
            "Maps need a mesh of the plane or the sphere, or a network. Write others as .vtu for "
            "ParaView."
        )


def _edges(mesh: Mesh) -> Array:
    """Lines to draw, as (n_edges, 2 ends, 2)."""
    pairs = np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    keys = np.unique(pairs[:, 0].astype(np.int64) * mesh.n_nodes + pairs[:, 1])
    edges = mesh.points[np.column_stack(np.divmod(keys, mesh.n_nodes))]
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

    A network has a ring at each dead end, which shows where lines have not been joined.

    Args:
        mesh: A mesh of the plane, the sphere or a network.
        points: Stations to mark, as (n, 2).
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.
    """
    _require_map(mesh)
    lonlat = mesh.radius is not None
    network = network_of(mesh)
    bounds = network_bounds(network) if network else data_bounds(mesh.points, lonlat)
    west, south, east, north = bounds
    stretch = _canvas.stretch(np.array([south, north]) if lonlat else None)
    ax = _canvas.own_axes(ax, (north - south) / (east - west) * stretch)
    collections = require("matplotlib.collections", "plot")
    edges = network_lines(network, (west + east) / 2) if network else _edges(mesh)
    edges = edges[(edges[..., 0].max(axis=1) >= west) & (edges[..., 0].min(axis=1) <= east)]
    # Broken lines of many edges each are drawn ten times as fast as single edges.
    broken = np.pad(edges, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    lines = [
        part.reshape(-1, 2) for part in np.array_split(broken, 1 + len(edges) // _EDGES_AT_ONCE)
    ]
    drawn = collections.LineCollection(lines, linewidths=0.8 if network else 0.3, colors="0.35")
    ax.add_collection(drawn, autolim=False)
    if network:
        x, y = mesh.points[network.boundary[:, 0]].T
        rings = {"facecolors": "none", "edgecolors": "C0", "linewidths": 0.7}
        ax.scatter(_east_of(west, x) if lonlat else x, y, 12, **rings)  # type: ignore[arg-type]
    if points is not None:
        points = _crs.plain("points", points, lonlat=lonlat) if network else points
        x, y = _checks.points("points", longitude_first(points) if lonlat else points, (2,)).T
        ax.plot(_east_of(west, x) if lonlat else x, y, ".", color="crimson", markersize=3)
    ax.set(xlim=(west, east), ylim=(south, north), aspect=stretch)
    ax.set(**axis_labels(lonlat, None))
    return _canvas.figure_of(ax)


def _painter(
    mesh: Mesh, values: ArrayLike, frames: bool, bounds: ArrayLike | None
) -> tuple[Pixels | Strokes, Array]:
    """What draws on this mesh, and the checked values."""
    _require_map(mesh)
    array = _checks.floats("values", values)
    if array.ndim != 1 + frames or array.shape[-1] != mesh.n_nodes:
        raise InputError(
            f"values must have shape ({'n_times, ' * frames}{mesh.n_nodes}), not {array.shape}."
        )
    network = network_of(mesh)
    return Strokes(network, bounds) if network else Pixels(mesh, bounds), array


def field(
    mesh: Mesh,
    values: ArrayLike,
    *,
    bounds: ArrayLike | None = None,
    ax: Axes | None = None,
    coastlines: bool = False,
    **style: object,
) -> Figure:
    """A map of values at the nodes, with a colour bar.

    Args:
        mesh: A mesh of the plane, the sphere or a network.
        values: One for each node.
        bounds: (west, south, east, north); by default those of the mesh.
        ax: Axes to draw on; by default those of a new figure.
        coastlines: Draw the Earth's, on a sphere.
        **style: Passed to matplotlib's `imshow`, or for a network its `LineCollection`.

    Returns:
        The figure.
    """
    painter, array = _painter(mesh, values, False, bounds)
    ax = _canvas.own_axes(ax, _canvas.aspect_of(painter.raster))
    image = painter.paint(array)
    artist = painter.draw(ax, image, **_canvas.shared_scale(image, style))
    _canvas.colour_bar(ax, artist)
    ax.set(**axis_labels(painter.raster.lonlat, None))
    if coastlines:
        View(painter.raster, projected=False).draw_lines(ax)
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
        mesh: A mesh of the plane, the sphere or a network.
        values: An array of shape (n_times, n_nodes).
        titles: One for each time; by default their numbers.
        columns: Maps in each row.
        bounds: (west, south, east, north); by default those of the mesh.
        **style: Passed to matplotlib's `imshow`, or for a network its `LineCollection`.

    Returns:
        The figure.
    """
    painter, array = _painter(mesh, values, True, bounds)
    columns = min(_checks.count("columns", columns), len(array))
    rows = math.ceil(len(array) / columns)
    figure, axes = _canvas.new_figure(rows, columns, _canvas.aspect_of(painter.raster), width=3.6)
    images = np.array([painter.paint(frame) for frame in array])
    style = _canvas.shared_scale(images, style)
    for ax, image, title in zip(axes.flat, images, _titles(titles, len(array)), strict=False):
        artist = painter.draw(ax, image, **style)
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
        mesh: A mesh of the plane, the sphere or a network.
        values: An array of shape (n_times, n_nodes).
        titles: One for each time; by default their numbers.
        bounds: (west, south, east, north); by default those of the mesh.
        interval: Milliseconds between frames.
        **style: Passed to matplotlib's `imshow`, or for a network its `LineCollection`.

    Returns:
        A matplotlib animation, to show or to `save`.
    """
    painter, array = _painter(mesh, values, True, bounds)
    ax = _canvas.own_axes(None, _canvas.aspect_of(painter.raster))
    labels = _titles(titles, len(array))
    artist = painter.draw(ax, painter.paint(array[0]), **_canvas.shared_scale(array, style))
    _canvas.colour_bar(ax, artist)

    def show(frame: int) -> None:
        artist.set_array(painter.paint(array[frame]))
        ax.set_title(labels[frame])

    animations = require("matplotlib.animation", "plot")
    return animations.FuncAnimation(ax.figure, show, len(array), interval=interval)
