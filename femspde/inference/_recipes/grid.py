"""Where a regular grid lies, and which of its cells are wanted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks, _limits, _lonlat
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import CRS, Array, Covariate, Region, Shape, Times
from femspde.mesh import _crs, _geography, _land, _projection, _regions

if TYPE_CHECKING:
    import pyproj
    from scipy.spatial import KDTree

NAMED_MASKS = ("land", "sea")
_DEFAULT_CELLS = 300  # along the longer side
_ROOM = 0.02  # round the stations, as a share of their extent
_POLAR_SLACK = 5  # degrees; a grid with cells centred on the poles reaches beyond them
_FEWEST_CELLS = 10  # across the data, for a spacing to be meant for them and not for a vast mask
_WORLDWIDE = 300  # degrees of longitude
_SECTION_CELLS = (400, 200)
_DWARFING = 20  # a planar mask's side over the data's


class Quantity(NamedTuple):
    """What a map shows. If it is `skewed`, it cannot be negative, and may want a log scale."""

    name: str = ""
    unit: str | None = None
    skewed: bool = False

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


@dataclass
class Raster:
    """Cell centres, increasing along both axes, and layers of shape ([times,] len(y), len(x)).
    In a `section`, y is a depth or a height, and has a scale of its own."""

    x: Array
    y: Array
    crs: CRS | None = None
    lonlat: bool = False
    times: pd.Index | None = None
    layers: dict[str, Array] = field(default_factory=dict)
    quantity: Quantity = field(default_factory=Quantity)
    level: float = 0.95
    section: bool = False

    @classmethod
    def over(
        cls,
        bounds: ArrayLike,
        spacing: float | None,
        shape: Sequence[int] | None,
        crs: CRS | None,
        lonlat: bool,
    ) -> Raster:
        """Cells that cover (west, south, east, north), of a given spacing or (columns, rows)."""
        low, high = _checks.vector("bounds", bounds, 4).reshape(2, 2)
        if np.any(high <= low):
            raise InputError(
                "bounds must be (west, south, east, north), with some extent both ways."
            )
        if shape is not None:
            steps = (high - low) / [_checks.count("shape", n, least=2) for n in shape]
        elif spacing is not None:
            steps = np.full(2, _checks.positive("spacing", spacing))
        else:
            steps = np.full(2, (high - low).max() / _DEFAULT_CELLS)
        counts = np.maximum(np.ceil((high - low) / steps - 1e-9), 2)
        advice = f"Is the spacing {steps[0]:g} in the right unit?"
        _limits.enforce("grid_cells", counts.prod(), "The grid", advice)
        x, y = (low[k] + steps[k] * (np.arange(int(counts[k])) + 0.5) for k in (0, 1))
        return cls(x, y[np.abs(y) < 90 + 1e-6].clip(-90, 90) if lonlat else y, crs, lonlat)

    def halved(self) -> Raster:
        """With cells of twice the side, and no layers."""
        x, y = (a[:-1:2] + (a[1] - a[0]) / 2 if len(a) > 3 else a for a in (self.x, self.y))
        return Raster(x, y, self.crs, self.lonlat)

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
        if gaps.max() < _geography.GLOBAL_GAP:
            # Points within one hemisphere go round its pole, not round the globe.
            south = low[1] - _ROOM * 2 * (90 - low[1]) if low[1] > 0 else -90
            north = high[1] + _ROOM * 2 * (90 + high[1]) if high[1] < 0 else 90
            return np.array([-180.0, south, 180, north])
        low[0] = longitudes[(gaps.argmax() + 1) % len(gaps)]
        high[0] = low[0] + 360 - gaps.max()
    room = _ROOM * (high - low).max()
    limits = np.array([np.inf, 90 if lonlat else np.inf])
    return np.r_[np.maximum(low - room, -limits), np.minimum(high + room, limits)]


def section_bounds(points: Array) -> Array:
    """As `data_bounds`, with room in proportion to each side."""
    room = _ROOM * np.ptp(points, axis=0)
    room[room == 0] = 1
    return np.r_[points.min(axis=0) - room, points.max(axis=0) + room]


def transformer(source: CRS, target: CRS) -> pyproj.Transformer:
    return require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)


def _known_crs(crs: CRS) -> pyproj.CRS:
    try:
        return require("pyproj", "geo").CRS.from_user_input(crs)
    except RuntimeError as error:
        raise InputError(f"crs {crs!r} is not a known coordinate reference system.") from error


class GridOptions(TypedDict, total=False):
    """Where a grid lies and what it is given, as for `predict_grid`."""

    spacing: float | None
    shape: Sequence[int] | None
    bounds: ArrayLike | None
    mask: Region | str | None
    max_distance: float | None
    covariates: Mapping[str, Covariate] | None
    times: Times | None
    crs: CRS | None


def is_backdrop(mask: Shape, bounds: Array, lonlat: bool) -> bool:
    """Whether a mask is the likes of all land round regional data, and no study area."""
    own, data = (np.ptp(np.reshape(box, (2, 2)), axis=0) for box in (mask.bounds, bounds))
    if lonlat:
        return bool(own[0] >= _WORLDWIDE > 2 * data[0])
    return bool(own.max() > _DWARFING * data.max())


class Grid:
    """A `raster` about some `stations` (n, 2), which are in the model's `crs`, and in degrees if it
    is `spherical`. With `clipping`, the mask does not set the bounds. In a `section`, the second
    coordinate is vertical."""

    def __init__(
        self,
        stations: Array,
        spherical: bool,
        crs: CRS | None,
        options: GridOptions,
        *,
        clipping: bool = False,
        section: bool = False,
    ) -> None:
        self.stations = stations
        self.spherical = spherical
        self._model_crs = crs
        self._to_model = None
        lonlat = spherical
        if (asked := options.get("crs")) is not None:
            known = _known_crs(asked)
            self._to_model = None if crs is None else transformer(known, crs)
            crs = known
            lonlat = known.is_geographic
        self._mask = self._named = None
        if isinstance(mask := options.get("mask"), str):
            self._named = _checks.one_of("mask", mask, NAMED_MASKS)
            if crs is None:
                raise InputError(f"The mask {mask!r} needs to know where the data are: give a CRS.")
        elif mask is not None:
            self._mask = _projection.polygons_in("mask", mask, crs, lonlat=lonlat)
        self._reach = options.get("max_distance")
        if self._reach is not None:
            _checks.positive("max_distance", self._reach)
            if not len(stations):
                raise InputError("max_distance needs data at points.")
        bounds, spacing, shape = options.get("bounds"), options.get("spacing"), options.get("shape")
        if section:
            bounds = section_bounds(stations) if bounds is None else bounds
            if spacing is not None and spacing > np.ptp(stations[:, 1]) / 2:
                raise InputError(
                    f"The spacing {spacing:g} is too wide for the section's height. Leave it out, "
                    "or on the command line give columns and rows, as --grid 400x200."
                )
            shape = _SECTION_CELLS if shape is None and spacing is None else shape
        elif bounds is None:
            bounds = self._default_bounds(lonlat, clipping, spacing)
        elif lonlat:
            bounds = _in_degrees(bounds)
        self.raster = Raster.over(bounds, spacing, shape, crs, lonlat)
        self.raster.section = section

    def _default_bounds(self, lonlat: bool, clipping: bool, spacing: float | None) -> ArrayLike:
        if not len(self.stations):
            if self._mask is None:
                raise InputError("bounds or mask must be given, since the data have no points.")
            return self._mask.bounds
        own = data_bounds(self.from_model(self.stations), lonlat)
        is_fine = spacing is None or _FEWEST_CELLS * spacing < (own[2:] - own[:2]).max()
        if self._mask is None or clipping or (is_fine and is_backdrop(self._mask, own, lonlat)):
            return own
        return self._mask.bounds

    def from_model(self, points: Array) -> Array:
        if self._to_model is None:
            return points
        return np.column_stack(
            self._to_model.transform(points[:, 0], points[:, 1], direction="INVERSE")
        )

    def in_model(self, x: Array, y: Array) -> Array:
        """Places on the grid, as the model's points (n, 2); NaN where there is none."""
        points = np.column_stack(
            [x, y] if self._to_model is None else self._to_model.transform(x, y)
        )
        if self._to_model is not None and not self.raster.lonlat:
            # Beyond the world's outline, some projections give a place that the map has elsewhere.
            astray = np.abs(self.from_model(points) - np.column_stack([x, y])).max(axis=1)
            points[astray > self.raster.x[1] - self.raster.x[0]] = np.nan
        return np.where(np.isfinite(points), points, np.nan)

    @cached_property
    def _tree(self) -> KDTree:
        from scipy.spatial import KDTree

        return KDTree(self._cartesian(self.stations), balanced_tree=False)

    def _cartesian(self, points: Array) -> Array:
        return _lonlat.EARTH_RADIUS * _lonlat.to_directions(points) if self.spherical else points

    def wanted(self, x: Array, y: Array) -> Array:
        """Whether each of these places on the grid passes the mask and the distance."""
        raster = self.raster
        kept = np.ones(len(x), bool)
        if self._mask is not None and raster.lonlat:
            kept &= _regions.covers_lonlat(self._mask, x, y)
        elif self._mask is not None:
            kept &= _regions.covers(self._mask, np.column_stack([x, y]))
        elif self._named is not None:
            assert raster.crs is not None
            degrees = (
                (x, y) if raster.lonlat else transformer(raster.crs, _crs.LONLAT).transform(x, y)
            )
            kept &= _land.on_land(*degrees) == (self._named == "land")
        if (reach := self._reach) is not None:
            points = self.in_model(x, y)
            kept &= np.isfinite(points).all(axis=1)
            if self.spherical:  # from an arc to its chord
                diameter = 2 * _lonlat.EARTH_RADIUS
                reach = diameter * np.sin(min(reach / diameter, np.pi / 2))
            kept[kept] = (
                self._tree.query(self._cartesian(points[kept]), distance_upper_bound=reach)[0]
                <= reach
            )
        return kept

    def sample(self, side: int) -> Array:
        """About side × side cells, the outermost among them, as the model's points if wanted."""
        picks = (
            a[np.unique(np.linspace(0, len(a) - 1, side).astype(int))]
            for a in (self.raster.x, self.raster.y)
        )
        x, y = (a.ravel() for a in np.meshgrid(*picks))
        points = self.in_model(x, y)[self.wanted(x, y)]
        return points[np.isfinite(points).all(axis=1)]


def _in_degrees(bounds: ArrayLike) -> Array:
    """A box may cross the date line, as from 170 to −170."""
    west, south, east, north = _checks.vector("bounds", bounds, 4)
    if max(abs(west), abs(east)) > 2 * 360 or min(abs(south), abs(north)) > 90 + _POLAR_SLACK:
        raise InputError("bounds must be (west, south, east, north) in degrees, as the grid is.")
    return np.array([west, south, east + 360 * (east < 0 < west and west - east > 90), north])
