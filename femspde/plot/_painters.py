"""Values at a mesh's nodes as colours: on pixels for a surface, and along a network's lines."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from femspde._lonlat import to_lonlat
from femspde._optional import require
from femspde._types import Array
from femspde.inference import Raster, data_bounds
from femspde.mesh import Mesh
from femspde.mesh._paths import Network
from femspde.plot import _canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_PIXELS = 600  # along the longer side
_ROOM = 0.03  # round a network, as a share of its longer side
_FLATTEST = 0.1  # a straight line's map is this high for its width
_SHADES = 200  # along the longer side of a network's map, at least
_MOST_SHADES = 16  # in one cell


def _raster(bounds: ArrayLike, lonlat: bool) -> Raster:
    box = np.reshape(bounds, (2, 2))
    return Raster.over(box.ravel(), np.ptp(box, axis=0).max() / _PIXELS, None, None, lonlat)


def _places(network: Network) -> Array:
    return network.corners if network.radius is None else to_lonlat(network.corners)


def network_bounds(network: Network) -> Array:
    box = data_bounds(_places(network), network.radius is not None).reshape(2, 2)
    sides = box[1] - box[0]
    room = np.maximum(_ROOM * sides.max(), (_FLATTEST * sides.max() - sides) / 2)
    limits = np.array([np.inf, np.inf if network.radius is None else 90])
    return np.clip([box[0] - room, box[1] + room], -limits, limits).ravel()


def network_lines(network: Network, middle: float) -> Array:
    """Its pieces, as (n, 2 ends, 2). Longitudes are those nearest to this `middle` of the map."""
    lines = _places(network)[network.pieces]
    if network.radius is not None:
        lines[:, 0, 0] = (lines[:, 0, 0] - middle + 180) % 360 - 180 + middle
        lines[:, 1, 0] = (lines[:, 1, 0] - lines[:, 0, 0] + 180) % 360 - 180 + lines[:, 0, 0]
    return lines


class Pixels:
    """Interpolating at pixels, not drawing triangles, leaves nothing to smear across the date line.

    `paint` turns node values into what `draw`, or its artist's `set_array`, takes.
    """

    def __init__(self, mesh: Mesh, bounds: ArrayLike | None) -> None:
        lonlat = mesh.radius is not None
        self.raster = _raster(
            data_bounds(mesh.points, lonlat) if bounds is None else bounds, lonlat
        )
        pixels = np.stack(np.meshgrid(self.raster.x, self.raster.y), axis=-1).reshape(-1, 2)
        self._inside = mesh.contains(pixels)
        self._rows = mesh.projector(pixels[self._inside])

    def paint(self, nodes: Array) -> Array:
        image = np.full(len(self._inside), np.nan)
        image[self._inside] = self._rows @ nodes
        return image.reshape(self.raster.shape)

    def draw(self, ax: Axes, image: Array, **style: Any) -> ScalarMappable:
        return _canvas.draw(ax, self.raster, image, **style)


class Strokes:
    """As `Pixels`, for a network. A stroke has one colour, so long cells are drawn as several."""

    def __init__(self, network: Network, bounds: ArrayLike | None) -> None:
        box = network_bounds(network) if bounds is None else bounds
        self.raster = _raster(box, network.radius is not None)
        longest = np.ptp(network.corners, axis=0).max() / _SHADES
        counts = np.minimum(np.ceil(network.lengths / longest), _MOST_SHADES).astype(int)
        finer = network.divided(counts)
        self._lines = network_lines(finer, float(self.raster.x.mean()))
        cells = np.repeat(np.arange(len(counts)), counts)[finer.owners]
        within = finer.owners - (np.cumsum(counts) - counts)[cells] + finer.shares.mean(axis=1)
        self._ends, self._shares = network.cells[cells].T, within / counts[cells]

    def paint(self, nodes: Array) -> Array:
        first, second = nodes[self._ends]
        return first + self._shares * (second - first)

    def draw(self, ax: Axes, image: Array, **style: Any) -> ScalarMappable:
        limits = [style.pop(name, None) for name in ("vmin", "vmax")]
        width = {} if {"lw", "linewidth", "linewidths"} & set(style) else {"linewidth": 2.0}
        strokes = require("matplotlib.collections", "plot").LineCollection(
            self._lines, array=image, **{"capstyle": "round", **width, **style}
        )
        if "norm" not in style:
            strokes.set_clim(*limits)
        ax.add_collection(strokes, autolim=False)
        raster = self.raster
        ax.set(xlim=_canvas.ends(raster.x), ylim=_canvas.ends(raster.y))
        # On white, the middle of a diverging scale would not show.
        ax.set(aspect=_canvas.stretch(raster.y if raster.lonlat else None), facecolor="0.8")
        ax.locator_params(nbins=5)
        return strokes
