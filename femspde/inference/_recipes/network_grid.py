"""A grid over a network: only the cells at its lines have values."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femspde import _lonlat
from femspde._types import Array
from femspde.inference._recipes.grid import Grid, data_bounds
from femspde.mesh import Mesh
from femspde.mesh._mesh import network_of
from femspde.mesh._paths import Network


def grid_for(meshes: Sequence[Mesh]) -> Callable[..., Grid]:
    """What makes the grid of a response with these meshes."""
    network = next(filter(None, map(network_of, meshes)), None)
    return Grid if network is None else partial(_NetworkGrid, network)


class _NetworkGrid(Grid):
    """A cell stands for the place on the lines that is nearest to its centre, and is wanted if
    that is no farther away than its corners."""

    def __init__(self, network: Network, *arguments: Any, **options: Any) -> None:
        self._network = network
        super().__init__(*arguments, **options)

    def _default_bounds(self, lonlat: bool, clipping: bool, spacing: float | None) -> ArrayLike:
        if self._mask is not None:
            return super()._default_bounds(lonlat, clipping, spacing)
        return data_bounds(self.from_model(self._as_points(self._network.corners)), lonlat)

    def _as_points(self, places: Array) -> Array:
        return _lonlat.to_lonlat(places) if self.spherical else places

    def in_model(self, x: Array, y: Array) -> Array:
        points = super().in_model(x, y)
        known = np.isfinite(points).all(axis=1)
        points[known] = self._as_points(self._network.snapped(points[known]))
        return points

    def wanted(self, x: Array, y: Array) -> Array:
        across, up = ((axis[1] - axis[0]) / 2 for axis in (self.raster.x, self.raster.y))
        centres = super().in_model(x, y)
        corners = super().in_model(x + across, y - np.copysign(up, y))  # not beyond a pole
        kept = super().wanted(x, y) & np.isfinite(centres + corners).all(axis=1)
        middles = self._cartesian(centres[kept])
        misses, reaches = (
            np.linalg.norm(other - middles, axis=1)
            for other in (self._network.snapped(centres[kept]), self._cartesian(corners[kept]))
        )
        kept[kept] = misses <= reaches
        return kept

    def sample(self, side: int) -> Array:
        """The lines may slip between the cells that are tried."""
        points = super().sample(side)
        return points if len(points) else self.stations
