"""Flat meshes whose points are not given in the coordinates of their vertices."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks, _lonlat
from femspde._errors import InputError, InputWarning, warn
from femspde._frames import as_pandas, latitude_first
from femspde._types import Array, FilePath, Points
from femspde.mesh import _crs
from femspde.mesh._geometry import Geometry
from femspde.mesh._mesh import Mesh

_WIDEST = 0.65  # radians from the middle, at which the map stretches some lengths by 7%


class Chart(NamedTuple):
    """From points to vertices. With a `centre` (lon, lat), the first two coordinates go from
    degrees to km east and north of it, on the azimuthal equidistant map. With a `matrix`, all then
    go to (x − origin) @ matrix."""

    centre: Array | None = None
    origin: Array | None = None
    matrix: Array | None = None

    def _map(self) -> tuple[_lonlat.Azimuthal, Array]:
        """The map, and the matrix that turns north up and gives km."""
        middle = _lonlat.to_directions(np.reshape(np.asarray(self.centre), (1, 2)))
        azimuthal = _lonlat.Azimuthal(middle)
        bearings = azimuthal.forward(_lonlat.east_north(middle)[0]) / (np.pi / 2)
        return azimuthal, _lonlat.EARTH_RADIUS * bearings.T

    def forward(self, points: Array, name: str = "points", labels: pd.Index | None = None) -> Array:
        if self.centre is not None:
            azimuthal, turn = self._map()
            directions = _lonlat.to_directions(points[:, :2], name, labels)
            points = np.c_[azimuthal.forward(directions) @ turn, points[:, 2:]]
        return points if self.matrix is None else (points - self.origin) @ self.matrix

    def inverse(self, vertices: Array) -> Array:
        if self.matrix is not None and self.origin is not None:
            vertices = vertices @ np.linalg.inv(self.matrix) + self.origin
        if self.centre is None:
            return vertices
        azimuthal, turn = self._map()
        directions = azimuthal.inverse(vertices[:, :2] @ np.linalg.inv(turn))
        return np.c_[_lonlat.to_lonlat(directions), vertices[:, 2:]]


def chart_round(stations: Array, lonlat: bool) -> Chart:
    """The map of a region's (lon, lat, depth); or else the coordinates as they are."""
    if not lonlat:
        return Chart()
    directions = _lonlat.to_directions(stations[:, :2])
    middle = _lonlat.Azimuthal(directions).inverse(np.zeros((1, 2)))
    chart = Chart(_lonlat.to_lonlat(middle)[0].round(6))
    reach = np.linalg.norm(chart.forward(stations)[:, :2], axis=1).max()
    if reach > _WIDEST * _lonlat.EARTH_RADIUS:
        raise InputError(
            f"points reach {reach:,.0f} km from their middle. A volume in degrees lies on a flat "
            f"map, which holds up to {_WIDEST * _lonlat.EARTH_RADIUS:,.0f} km. Take one region at "
            "a time, or one depth at a time on the sphere."
        )
    return chart


def with_heights(name: str, points: Points, *, lonlat: bool, width: int = 3) -> Points:
    """As `_crs.plain`, for points whose last coordinate is vertical."""
    if not lonlat:
        return _crs.plain(name, points, lonlat=False, width=width)
    if _crs.is_geo(points):
        moved = _crs.transformed(points, _crs.LONLAT)
        return pd.DataFrame(_crs.point_coordinates(moved, name, 3), points.index)
    table = as_pandas(points)
    if isinstance(table, pd.DataFrame) and latitude_first(list(table.columns[:2])):
        return table.iloc[:, [1, 0, *range(2, table.shape[1])]]
    return table


class _ChartedGeometry(Geometry):
    """Takes points through the `chart` before it locates them."""

    chart: Chart

    def cartesian(self, points: Points) -> Array:
        lonlat = self.chart.centre is not None
        points = with_heights("points", points, lonlat=lonlat, width=self.dim)
        array = _checks.points("points", points, (self.dim,))
        return self.chart.forward(array, labels=_checks.row_labels(points))


class ChartedMesh(Mesh):
    """A mesh whose points go through a `Chart`, which the other arguments make."""

    def __init__(
        self,
        vertices: Points,
        cells: ArrayLike,
        centre: Array | None = None,
        origin: Array | None = None,
        matrix: Array | None = None,
    ) -> None:
        super().__init__(vertices, cells)
        self.chart = Chart(centre, origin, matrix)
        geometry = _ChartedGeometry(self._vertices, self._cells)
        geometry.chart = self.chart
        self._geometry = geometry

    @property
    def points(self) -> Array:
        """The nodes as `projector` takes them."""
        return self.chart.inverse(self._vertices)

    def write(self, path: FilePath, *, point_data: Mapping[str, ArrayLike] | None = None) -> None:
        super().write(path, point_data=point_data)
        if self.chart.centre is not None:
            lon, lat = self.chart.centre
            warn(
                f"The file's coordinates are km east and north of ({lon:g}, {lat:g}), on the "
                "azimuthal equidistant map. A mesh that is read from it takes those, not degrees.",
                InputWarning,
            )

    def _outside_error(self, name: str, points: Points, outside: Array) -> InputError:
        rows = _checks.describe_rows(outside, _checks.row_labels(points))
        first = self.chart.inverse(self._geometry.cartesian(points)[outside][:1])[0]
        return InputError(
            f"{name} has {rows} of {len(outside):,} outside the mesh, such as "
            f"({', '.join(f'{x:.7g}' for x in first)}). Are they in the mesh's units and column "
            "order? If so, build the mesh round these points too, or with a wider margin."
        )


def chart_of(mesh: Mesh) -> Chart:
    return mesh.chart if isinstance(mesh, ChartedMesh) else Chart()


def takes_degrees(mesh: Mesh) -> bool:
    """Whether its points begin with (lon, lat)."""
    return mesh.radius is not None or chart_of(mesh).centre is not None


def on_chart(vertices: Array, cells: Array, chart: Chart) -> Mesh:
    """The mesh of vertices that the chart's `matrix` has not been applied to."""
    if chart.centre is None:
        return Mesh(vertices, cells)
    return ChartedMesh(vertices, cells, chart.centre)
