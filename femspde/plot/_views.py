"""How a raster is laid on the page: its projection, coasts, borders and axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from femspde._errors import InputWarning, warn
from femspde._optional import install_advice, missing, require
from femspde._types import CRS, Array
from femspde.inference import Raster, data_bounds, transformer
from femspde.mesh import _crs, _land
from femspde.plot import _canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEEDS = [_land.LAND_DATA, ("pyproj", "plot")]
_PLAIN = (75, 35)  # degrees across and up, within which evenly spaced ones keep a region's shape
_SHEAR = 1.9  # the most that a parallel's length may change over such a map
_WIDE = 200  # degrees of longitude, from which a map is of the world or of a cap
_CAP = 5.0  # the least latitude of a cap's rim
_SECTION_ASPECT = 0.5
_DOWNWARD = ("depth", "pres")  # how the names of such coordinates begin
_PIXELS = 640  # along the longer side of a projected map
_ROUND_TRIP = 1.0  # metres; a pixel that does not come back so near is off the globe
_TRACED = 60  # points along each side, to find where a box lies in another CRS
_STEPS = np.array([1, 2, 5, 10, 20, 30, 60])  # degrees between the lines of a graticule
_LINES = {  # the widest map in degrees that has them, their colour and their width
    "coasts": (np.inf, "0.1", 0.5),
    "countries": (150, "0.25", 0.4),
    "states": (70, "0.35", 0.25),
}


def axis_labels(
    lonlat: bool, crs: CRS | None, names: tuple[object, ...] = ("x", "y")
) -> dict[str, str]:
    if lonlat:
        return {"xlabel": "longitude (°E)", "ylabel": "latitude (°N)"}
    if crs is None or missing(_NEEDS[1:]):
        return {"xlabel": _canvas.literal(names[0]), "ylabel": _canvas.literal(names[1])}
    unit = require("pyproj", "plot").CRS.from_user_input(crs).axis_info[0].unit_name
    unit = {"metre": "m", "kilometre": "km"}.get(unit, unit)
    return {"xlabel": f"easting ({unit})", "ylabel": f"northing ({unit})"}


def _projection(bounds: Array) -> str | None:
    """An equal-area one for a box in degrees, unless plain degrees serve."""
    west, south, east, north = np.clip(bounds, [-720, -90] * 2, [720, 90] * 2)
    lengths = np.cos(np.radians([south, north, np.clip(0, south, north)]))
    if (
        east - west <= _PLAIN[0]
        and north - south <= _PLAIN[1]
        and lengths.max() < _SHEAR * lengths.min()
    ):
        return None
    middle = (west + east) / 2
    if east - west <= _WIDE and north - south <= _WIDE / 2:
        return f"+proj=laea +lon_0={middle} +lat_0={(south + north) / 2} +R=6371000"
    if south > _CAP or north < -_CAP:
        return f"+proj=laea +lon_0={middle} +lat_0={90 * np.sign(south)} +R=6371000"
    return f"+proj=eqearth +lon_0={middle} +R=6371000"


def _lattice(bounds: Array, columns: int, rows: int) -> Array:
    x, y = np.linspace(bounds[0], bounds[2], columns), np.linspace(bounds[1], bounds[3], rows)
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


class View:
    """`bounds` is the box on the page, and `cells` (rows, columns) holds the flat number of the
    raster's cell at each pixel of a `projected` map, or −1; otherwise it is None."""

    def __init__(
        self, raster: Raster, *, projected: bool = True, names: tuple[object, ...] = ("x", "y")
    ) -> None:
        self.raster = raster
        self._names = names
        self._own = self.bounds = np.transpose(
            [_canvas.ends(raster.x), _canvas.ends(raster.y)]
        ).ravel()
        self.cells: Array | None = None
        self._crs = None if raster.lonlat else raster.crs
        self._located = raster.lonlat or raster.crs is not None
        if self._located and (lacking := missing(_NEEDS)):
            warn(f"For coastlines and projections: {install_advice(lacking)}", InputWarning)
            self._located = False
        if self._located and raster.lonlat and projected and (chosen := _projection(self._own)):
            self._crs = chosen
            self._project(chosen)

    def _project(self, crs: str) -> None:
        limits = np.clip(self._own, [-720, -90] * 2, [720, 90] * 2) + 1e-6 * np.array(
            [1, 1, -1, -1]
        )
        outline = self._from_degrees(_lattice(limits, 4 * _TRACED + 1, _TRACED + 1))
        low, high = np.nanmin(outline, axis=0), np.nanmax(outline, axis=0)
        self.bounds = np.r_[low, high]
        counts = np.ceil((high - low) / (high - low).max() * _PIXELS).astype(int)
        half = (high - low) / counts / 2
        pixels = _lattice(np.r_[low + half, high - half], *counts)
        degrees = np.column_stack(transformer(crs, _crs.LONLAT).transform(*pixels.T))
        degrees[~np.isfinite(degrees)] = np.nan
        sound = np.all(np.abs(self._from_degrees(degrees) - pixels) < _ROUND_TRIP, axis=1)
        shares = (self._unwrapped(degrees) - self._own[:2]) / (self._own[2:] - self._own[:2])
        sound &= np.all((shares >= 0) & (shares < 1), axis=1)
        column, row = (
            (np.where(sound[:, None], shares, 0) * [len(self.raster.x), len(self.raster.y)])
            .astype(int)
            .T
        )
        self.cells = np.where(sound, row * len(self.raster.x) + column, -1).reshape(counts[::-1])

    def _unwrapped(self, degrees: Array) -> Array:
        return np.column_stack([(degrees[:, 0] - self._own[0]) % 360 + self._own[0], degrees[:, 1]])

    def _from_degrees(self, degrees: Array) -> Array:
        if self._crs is None:
            return degrees
        points = np.column_stack(transformer(_crs.LONLAT, self._crs).transform(*degrees.T))
        return np.where(np.isfinite(points), points, np.nan)

    def place(self, points: Array) -> Array:
        """Points in the raster's coordinates, on the page."""
        return self._from_degrees(self._unwrapped(points)) if self.raster.lonlat else points

    def image(self, layer: Array) -> Array:
        return layer if self.cells is None else np.append(layer, np.nan)[self.cells]

    @property
    def stretch(self) -> float:
        if self.raster.section:
            return _SECTION_ASPECT * float(np.divide(*(self.bounds[2:] - self.bounds[:2])))
        return _canvas.stretch(self.raster.y if self.raster.lonlat and self.cells is None else None)

    @property
    def is_cap(self) -> bool:
        return (
            self.cells is not None
            and self._own[2] - self._own[0] > _WIDE
            and "laea" in str(self._crs)
        )

    @property
    def aspect(self) -> float:
        width, height = self.bounds[2:] - self.bounds[:2]
        return float(height / width * self.stretch)

    def _in_degrees(self) -> Array | None:
        """A box round the map."""
        if self.raster.lonlat:
            return self._own
        assert self._crs is not None
        corners = _lattice(self._own, _TRACED, _TRACED)
        degrees = np.column_stack(transformer(self._crs, _crs.LONLAT).transform(*corners.T))
        degrees = degrees[np.isfinite(degrees).all(axis=1)]
        return data_bounds(degrees, True) if len(degrees) else None

    def _add(self, ax: Axes, lines: list[Array], box: Array, **style: object) -> None:
        """Lines in degrees, as far as they are in or next to the box."""
        if not lines:
            return
        points = np.concatenate([np.vstack([line, [np.nan] * 2]) for line in lines])
        inside = np.all((points >= box[:2]) & (points <= box[2:]), axis=1)
        if self.cells is None:  # the axes clip the rest
            inside = np.convolve(inside, [1, 1, 1], "same") > 0
        else:
            points[:, 0] = np.clip(points[:, 0], box[0] + 1e-6, box[2] - 1e-6)
        points[~inside] = np.nan
        kept = np.convolve(np.isfinite(points[:, 0]), [0, 1, 1], "same") > 0
        path = require("matplotlib.collections", "plot").LineCollection
        drawn = self._from_degrees(points[kept])
        if not self.raster.lonlat and box[2] - box[0] > _WIDE:  # lines leap over the map's cut
            leaps = np.abs(np.diff(drawn[:, 0], prepend=np.nan)) > np.ptp(self.bounds[::2]) / 10
            drawn[leaps] = np.nan
        ax.add_collection(path([drawn], **style), autolim=False)

    def draw_lines(self, ax: Axes) -> None:
        """Coasts and borders, if the map's place on the Earth is known."""
        if not self._located or (box := self._in_degrees()) is None:
            return
        for name, (widest, colour, width) in _LINES.items():
            if np.max(box[2:] - box[:2]) <= widest:
                self._add(ax, _land.map_lines(name, box), box, colors=colour, linewidths=width)

    def dress(self, ax: Axes) -> None:
        """Limits, lines and labels."""
        west, south, east, north = self.bounds
        ax.set(xlim=(west, east), ylim=(south, north), aspect=self.stretch)
        if self.raster.section and str(self._names[1]).lower().startswith(_DOWNWARD):
            ax.yaxis.set_inverted(north > -south)  # a depth below zero counts up
        self.draw_lines(ax)
        if self.cells is not None:
            return self._graticule(ax)
        ax.set(**axis_labels(self.raster.lonlat, self.raster.crs, self._names))
        ax.locator_params(nbins=4)
        return ax.ticklabel_format(style="plain", useOffset=False)

    def _graticule(self, ax: Axes) -> None:
        """Meridians and parallels, which are labelled at their southern and western ends."""
        ax.set_axis_off()
        box = np.clip(self._own, [-720, -90] * 2, [720, 90] * 2)
        is_round = box[2] - box[0] > _WIDE
        is_cap = self.is_cap
        steps = [_STEPS[np.abs(_STEPS * 6 - span).argmin()] for span in box[2:] - box[:2]]
        ticks = [
            np.arange(np.ceil(box[k] / steps[k]), box[k + 2] / steps[k] + 1e-9) * steps[k]
            for k in (0, 1)
        ]
        meridians = [_lattice(np.array([x, box[1], x, box[3]]), 1, _TRACED) for x in ticks[0]]
        parallels = [_lattice(np.array([box[0], y, box[2], y]), 4 * _TRACED, 1) for y in ticks[1]]
        sides = (
            []
            if is_cap
            else [_lattice(np.array([x, box[1], x, box[3]]), 1, _TRACED) for x in box[::2]]
        )
        rim = [
            *sides,
            *(_lattice(np.array([box[0], y, box[2], y]), 4 * _TRACED, 1) for y in box[1::2]),
        ]
        self._add(ax, meridians + parallels, box, colors="0.5", linewidths=0.3, alpha=0.6)
        self._add(ax, rim, box, colors="0.3", linewidths=0.6, clip_on=False)
        style: dict[str, Any] = {
            "fontsize": 7,
            "color": "0.25",
            "textcoords": "offset points",
            "annotation_clip": False,
            "ha": "center",
            "va": "center",
        }
        outer = box[3] if is_cap and box[3] < 0 else box[1]
        for lon in ticks[0][(1 if is_round else 0) : (None if is_cap or not is_round else -1)]:
            (at,) = self._from_degrees(np.array([[lon, outer]]))
            away = 13 * at / np.linalg.norm(at) if is_cap else (0, -7)
            ax.annotate(_degrees((lon + 180) % 360 - 180, "EW"), at, away, **style)
        for lat in ticks[1][np.abs(ticks[1]) < 90]:
            (at,) = self._from_degrees(np.array([[box[0] + 1e-6 + 210 * is_cap, lat]]))
            ax.annotate(
                _degrees(lat, "NS"),
                at,
                (0, 0) if is_cap else (-14 - 8 * is_round * abs(lat) / 60, 0),
                **style,
            )


def _degrees(value: float, sides: str) -> str:
    return f"{abs(value):g}°{'' if value in (0, 180, -180) else sides[int(value < 0)]}"
