"""Figures and axes for maps, with matplotlib imported only when one is drawn."""

from typing import Any

import numpy as np

from femspde._optional import require
from femspde._types import Array
from femspde.inference import Raster


def literal(text: Any) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def new_figure(
    rows: int = 1, columns: int = 1, aspect: float = 0.75, width: float = 5.2
) -> tuple[Any, Array]:
    size = (columns * width, rows * (0.8 * width * float(np.clip(aspect, 0.4, 1.4)) + 0.7))
    return require("matplotlib.pyplot", "plot").subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained"
    )


def own_axes(ax: Any, aspect: float) -> Any:
    return new_figure(aspect=aspect, width=6.5)[1].item() if ax is None else ax


def stretch(latitudes: Array | None) -> float:
    """How much taller than wide a degree is drawn, so that a region keeps its shape."""
    if latitudes is None or np.ptp(latitudes) > 100:
        return 1.0
    return 1 / max(np.cos(np.radians((latitudes.min() + latitudes.max()) / 2)), 0.25)


def aspect_of(raster: Raster) -> float:
    return float(np.ptp(raster.y) / np.ptp(raster.x) * stretch(raster.y if raster.lonlat else None))


def draw(ax: Any, raster: Raster, values: Array, **style: Any) -> Any:
    half = [(line[1] - line[0]) / 2 for line in (raster.x, raster.y)]
    extent = (
        raster.x[0] - half[0],
        raster.x[-1] + half[0],
        raster.y[0] - half[1],
        raster.y[-1] + half[1],
    )
    image = ax.imshow(
        values,
        origin="lower",
        extent=extent,
        aspect=stretch(raster.y if raster.lonlat else None),
        **style,
    )
    ax.locator_params(nbins=5)
    return image


def colour_bar(ax: Any, artist: Any) -> None:
    ax.figure.colorbar(artist, cax=ax.inset_axes([1.03, 0, 0.035, 1]))


def shared_scale(values: Array, style: dict[str, Any]) -> dict[str, Any]:
    """One colour scale for all frames; centred on zero if they lie on both sides of it."""
    low, high = np.nanquantile(values, [0.001, 0.999])
    if low < 0 < high and 0.3 < -low / high < 3:
        return {"vmin": -max(-low, high), "vmax": max(-low, high), "cmap": "RdBu_r"} | style
    return {"vmin": low, "vmax": high} | style
