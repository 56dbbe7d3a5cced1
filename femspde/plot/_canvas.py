"""Figures and axes for maps, with matplotlib imported only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from femspde._optional import require
from femspde._types import Array
from femspde.inference import Raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_ASPECTS = (0.4, 1.4)  # the flattest and tallest panel
_AXES_SHARE = 0.8  # of a panel's width; the rest is for labels and the colour bar
_TITLE_INCHES = 0.7
_REGIONAL = 100  # degrees of latitude; no one stretch suits a taller map
_MOST_STRETCH = 4  # near the poles
SHOWN = (0.001, 0.999)  # quantiles at the ends of a colour scale, which outliers do not move
_BALANCED = (0.3, 3)  # ratios of the two ends for which a scale is centred on zero


def literal(text: object) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def new_figure(
    rows: int = 1, columns: int = 1, aspect: float = 0.75, width: float = 5.2
) -> tuple[Figure, Array]:
    """A figure and its (rows, columns) axes, each `width` inches wide."""
    pyplot = require("matplotlib.pyplot", "plot")
    height = _AXES_SHARE * width * float(np.clip(aspect, *_ASPECTS)) + _TITLE_INCHES
    size = (columns * width, rows * height)
    return pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")


def own_axes(ax: Axes | None, aspect: float) -> Axes:
    return new_figure(aspect=aspect, width=6.5)[1].item() if ax is None else ax


def figure_of(ax: Axes) -> Figure:
    return cast("Figure", ax.figure)


def stretch(latitudes: Array | None) -> float:
    """How much taller than wide a degree is drawn, so that a region keeps its shape."""
    if latitudes is None or np.ptp(latitudes) > _REGIONAL:
        return 1.0
    middle = (latitudes.min() + latitudes.max()) / 2
    return 1 / max(np.cos(np.radians(middle)), 1 / _MOST_STRETCH)


def aspect_of(raster: Raster) -> float:
    return float(np.ptp(raster.y) / np.ptp(raster.x) * stretch(raster.y if raster.lonlat else None))


def ends(centres: Array) -> tuple[float, float]:
    half_cell = (centres[1] - centres[0]) / 2
    return centres[0] - half_cell, centres[-1] + half_cell


def draw(ax: Axes, raster: Raster, values: Array, **style: Any) -> AxesImage:
    extent = (*ends(raster.x), *ends(raster.y))
    aspect = stretch(raster.y if raster.lonlat else None)
    image = ax.imshow(values, origin="lower", extent=extent, aspect=aspect, **style)
    ax.locator_params(nbins=5)
    return image


def colour_bar(ax: Axes, artist: ScalarMappable, **style: Any) -> Colorbar:
    return ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.035, 1)), **style)


def shared_scale(values: Array, style: dict[str, object]) -> dict[str, object]:
    """One colour scale for all frames; centred on zero if they lie on both sides of it."""
    low, high = np.nanquantile(values, SHOWN)
    if low < 0 < high and _BALANCED[0] < -low / high < _BALANCED[1]:
        extreme = max(-low, high)
        return {"vmin": -extreme, "vmax": extreme, "cmap": "RdBu_r"} | style
    return {"vmin": low, "vmax": high} | style
