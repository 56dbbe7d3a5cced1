"""Meshes, fields and predictions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array
from femspde.inference import Posterior, Raster, data_bounds, latent_posterior_of, predict_raster
from femspde.mesh import Mesh, geometry_of, require_mesh
from femspde.plot import _canvas

_PIXELS = 600


def _require_map(mesh: Mesh) -> None:
    if require_mesh(mesh).dim != 2 or 2 not in geometry_of(mesh).point_widths:
        raise InputError(
            "Maps need a mesh of the plane or the sphere. Write others as .vtu for ParaView."
        )


def mesh(mesh: Mesh, points: Any = None, *, ax: Any = None) -> Any:
    """A mesh's edges, and stations if given. The sphere is drawn in longitude and latitude."""
    _require_map(mesh)
    lonlat = mesh.radius is not None
    west, south, east, north = data_bounds(mesh.points, lonlat)
    stretch = _canvas.stretch(np.array([south, north]) if lonlat else None)
    ax = _canvas.own_axes(ax, (north - south) / (east - west) * stretch)
    edges = mesh.points[
        np.unique(np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1), axis=0)
    ]
    if lonlat:
        # An edge goes the short way round, and is drawn again beyond each side of the date line.
        edges[:, 1, 0] = edges[:, 0, 0] + (edges[:, 1, 0] - edges[:, 0, 0] + 180) % 360 - 180
        at_pole = np.abs(edges[..., 1]) > 90 - 1e-6
        edges[..., 0] = np.where(at_pole, edges[:, ::-1, 0], edges[..., 0])
        edges = np.concatenate([edges + np.array([turn, 0]) for turn in (-360, 0, 360)])
    ax.add_collection(
        require("matplotlib.collections", "plot").LineCollection(
            edges, linewidths=0.3, colors="0.35"
        )
    )
    if points is not None:
        x, y = _checks.points("points", points, (2,)).T
        ax.plot((x - west) % 360 + west if lonlat else x, y, ".", color="crimson", markersize=3)
    ax.set(xlim=(west, east), ylim=(south, north), aspect=stretch)
    return ax.figure


def _painter(
    mesh: Mesh, values: Any, frames: bool, bounds: Any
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


def field(mesh: Mesh, values: Any, *, bounds: Any = None, ax: Any = None, **style: Any) -> Any:
    """Values at the nodes, within `bounds` (west, south, east, north). `style` goes to imshow."""
    raster, array, paint = _painter(mesh, values, False, bounds)
    ax = _canvas.own_axes(ax, _canvas.aspect_of(raster))
    image = paint(array)
    _canvas.colour_bar(ax, _canvas.draw(ax, raster, image, **_canvas.shared_scale(image, style)))
    return ax.figure


def _titles(titles: Any, count: int) -> list[str]:
    labels = (
        range(count)
        if titles is None
        else titles.astype(str)
        if hasattr(titles, "strftime")
        else titles
    )
    if len(labels) != count:
        raise InputError(f"titles has {len(labels)} entries, for {count} frames.")
    return [_canvas.literal(label) for label in labels]


def panels(
    mesh: Mesh,
    values: Any,
    titles: Sequence[Any] | None = None,
    *,
    columns: int = 3,
    bounds: Any = None,
    **style: Any,
) -> Any:
    """Values (n_times, n_nodes) side by side, on one colour scale."""
    raster, array, paint = _painter(mesh, values, True, bounds)
    columns = min(_checks.count("columns", columns), len(array))
    figure, axes = _canvas.new_figure(
        -(-len(array) // columns), columns, _canvas.aspect_of(raster), 3.6
    )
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
    values: Any,
    titles: Sequence[Any] | None = None,
    *,
    bounds: Any = None,
    interval: float = 100,
    **style: Any,
) -> Any:
    """Values (n_times, n_nodes) as a matplotlib animation, with frames `interval` ms apart."""
    raster, array, paint = _painter(mesh, values, True, bounds)
    ax = _canvas.own_axes(None, _canvas.aspect_of(raster))
    labels = _titles(titles, len(array))
    artist = _canvas.draw(ax, raster, paint(array[0]), **_canvas.shared_scale(array, style))
    _canvas.colour_bar(ax, artist)

    def show(frame: int) -> None:
        artist.set_data(paint(array[frame]))
        ax.set_title(labels[frame])

    return require("matplotlib.animation", "plot").FuncAnimation(
        ax.figure, show, len(array), interval=interval
    )


def raster_maps(
    raster: Raster, names: Sequence[str] = ("mean", "sd"), stations: Array | None = None
) -> Any:
    """One column for each layer, and one row for each of up to four times."""
    times = (
        [None]
        if raster.times is None
        else np.unique(np.linspace(0, len(raster.times) - 1, 4).round().astype(int))
    )
    figure, axes = _canvas.new_figure(len(times), len(names), _canvas.aspect_of(raster))
    for row, time in zip(axes, times, strict=True):
        for ax, name in zip(row, names, strict=True):
            layer = raster.layers[name]
            style = {
                "cmap": "magma" if name == "sd" else "viridis",
                "vmin": np.nanmin(layer),
                "vmax": np.nanmax(layer),
            }
            _canvas.colour_bar(
                ax, _canvas.draw(ax, raster, layer if time is None else layer[time], **style)
            )
            ax.set_title(name if time is None else f"{name}, {raster.times.astype(str)[time]}")
            if name == "sd" and stations is not None and len(stations) < 3000:
                x = (
                    (stations[:, 0] - raster.x[0]) % 360 + raster.x[0]
                    if raster.lonlat
                    else stations[:, 0]
                )
                ax.plot(
                    x,
                    stations[:, 1],
                    ".",
                    color="white",
                    markersize=1.2,
                    scalex=False,
                    scaley=False,
                )
    return figure


def point_maps(points: Array, table: Any, lonlat: bool) -> Any:
    """Each column of a table, at scattered targets."""
    stretch = _canvas.stretch(points[:, 1] if lonlat else None)
    figure, axes = _canvas.new_figure(
        1, table.shape[1], stretch * (np.ptp(points[:, 1]) or 1) / (np.ptp(points[:, 0]) or 1)
    )
    for ax, name in zip(axes.flat, table.columns, strict=True):
        colours = "magma" if name == "sd" else "viridis"
        size = float(np.clip(20_000 / len(points), 1, 40))
        _canvas.colour_bar(
            ax, ax.scatter(*points.T, c=table[name], s=size, cmap=colours, linewidths=0)
        )
        ax.set(title=name, aspect=stretch)
        ax.locator_params(nbins=5)
    return figure


def maps(
    posterior: Posterior,
    *,
    spacing: float | None = None,
    bounds: Any = None,
    mask: Any = None,
    covariates: Any = None,
    times: Any = None,
    kind: str = "latent",
    response: str | None = None,
) -> Any:
    """The mean and the sd of a posterior on a grid, with the options of `femspde.predict_grid`."""
    require("matplotlib", "plot")
    grid = {
        "spacing": spacing,
        "bounds": bounds,
        "mask": mask,
        "covariates": covariates,
        "times": times,
    }
    raster = predict_raster(posterior, kind=kind, response=response, **grid)
    own = latent_posterior_of(posterior).response(response)
    return raster_maps(
        raster,
        stations=own.data.reindex(columns=list(own.support.coords))
        .drop_duplicates()
        .to_numpy(dtype=float),
    )
