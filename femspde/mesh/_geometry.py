"""What follows from a mesh's vertices and cells, computed when it is first needed."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from femspde import _checks, _lonlat
from femspde._errors import InputError
from femspde._types import Array, Points, Sparse
from femspde.mesh import _crs, _simplices

if TYPE_CHECKING:
    from femspde.mesh._locate import Locator

_ROUNDNESS = 1e-6  # spread of the vertices' distances from the centre that a sphere may have
_LOWEST_FACE = 0.75  # of the radius; a cube's corners lie on a sphere too, but its faces are lower
_FARTHEST_POINT = 0.25  # of the radius, by which a point in three dimensions may miss the sphere


class Geometry:
    """The inside of a `Mesh`, with `vertices` (n_nodes, ambient) and `cells` (n_cells, dim + 1).

    `radius` is that of a sphere and `period` that of a cyclic interval; otherwise they are None.
    """

    def __init__(self, vertices: Array, cells: Array) -> None:
        self.vertices = vertices
        self.cells = cells
        self.dim: int = cells.shape[1] - 1
        self.radius: float | None = None
        self.period: float | None = None

    def close(self, period: float) -> None:
        """Make an interval cyclic: the cell back to the first node then goes round the end."""
        self.period = period
        del self.measures

    @property
    def spans(self) -> Array:
        """The edges out of each cell's first corner, as (n_cells, dim, ambient)."""
        spans = self.vertices[self.cells[:, 1:]] - self.vertices[self.cells[:, :1]]
        return spans if self.period is None else spans % self.period

    @property
    def point_widths(self) -> tuple[int, ...]:
        """How many columns users' points may have, the usual number first."""
        return (self.vertices.shape[1],) if self.radius is None else (2, 3)

    @cached_property
    def measures(self) -> Array:
        """The length, area or volume of each cell."""
        return _simplices.measures(self.spans)

    @cached_property
    def node_measures(self) -> Array:
        """Each node's share of the cells round it: the diagonal of the lumped mass."""
        shares = np.repeat(self.measures / (self.dim + 1), self.dim + 1)
        return np.bincount(self.cells.ravel(), shares, len(self.vertices))

    @cached_property
    def stiffness(self) -> Sparse:
        from femspde.mesh import _assembly

        return _assembly.stiffness(self.vertices, self.cells, self.spans)

    def mass(self) -> Sparse:
        from femspde.mesh import _assembly

        return _assembly.mass(self.vertices, self.cells, self.spans)

    @cached_property
    def boundary(self) -> Array:
        """The nodes of each facet that only one cell has, as (n_facets, dim)."""
        return _simplices.boundary_facets(self.cells)

    def sphere_radius(self) -> float | None:
        """The radius of the sphere about the origin that the cells follow, if there is one."""
        if (self.dim, self.vertices.shape[1]) != (2, 3):
            return None
        lengths = np.linalg.norm(self.vertices, axis=1)
        radius = float(lengths.mean())
        if np.ptp(lengths) > _ROUNDNESS * radius:
            return None
        normals = np.cross(*self.spans.swapaxes(0, 1)) / (2 * self.measures[:, None])
        heights = np.abs(np.einsum("ij,ij->i", normals, self.vertices[self.cells[:, 0]]))
        return float(f"{radius:.13g}") if heights.min() > _LOWEST_FACE * radius else None

    def cartesian(self, points: Points) -> Array:
        """Users' points in the coordinates of the vertices."""
        width = self.vertices.shape[1]
        points = _crs.plain("points", points, lonlat=self.radius is not None, width=width)
        array = _checks.points("points", points, self.point_widths)
        if self.period is not None:
            return (array - self.vertices[0]) % self.period + self.vertices[0]
        if self.radius is None:
            return array
        if array.shape[1] == 2:
            return self.radius * _lonlat.to_directions(array, labels=_checks.row_labels(points))
        lengths = np.linalg.norm(array, axis=1, keepdims=True)
        astray = np.abs(lengths[:, 0] / self.radius - 1) > _FARTHEST_POINT
        if astray.any():
            raise InputError(
                f"points has three columns, but {_checks.describe_rows(astray)} lie far from the "
                f"sphere of radius {self.radius:g}. Give (lon, lat) in degrees."
            )
        return array * (self.radius / lengths)

    @cached_property
    def _locator(self) -> "Locator":
        from femspde.mesh._locate import Locator

        return Locator(self.vertices[self.cells[:, 0]], self.spans, self.radius)

    def locate(self, points: Points) -> tuple[Array, Array]:
        """Each point's cell, −1 outside the mesh, and its weights on that cell's corners."""
        return self._locator.locate(self.cartesian(points))

    def snapped(self, points: Points) -> Array:
        """The places on the cells that stand for these points, in the vertices' coordinates."""
        cells, weights = self.locate(points)
        steps = np.einsum("nk,nka->na", weights[:, 1:], self.spans[cells])
        return self.vertices[self.cells[cells, 0]] + steps
