"""The mesh: vertices, cells, and the matrices that follow from them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from femspde import _checks, _lonlat
from femspde._errors import InputError
from femspde._types import Array, FilePath, Points, Sparse
from femspde.mesh import _crs, _distances, _files, _simplices
from femspde.mesh._geometry import Geometry
from femspde.mesh._paths import Network

_CELL_NAMES = {1: "segments", 2: "triangles", 3: "tetrahedra"}
_FLAT = 1e-14  # a cell's measure, relative to its longest edge, that is lost in rounding


class Mesh:
    """Segments, triangles or tetrahedra, flat or embedded in a space of higher dimension.

    Triangles that follow a sphere about the origin make a sphere mesh, on which points are
    (lon, lat) in degrees.

    Args:
        vertices: Cartesian coordinates, as (n_nodes, 1 to 3).
        cells: Each cell's nodes, counted from 0, as (n_cells, 2 to 4).
        sphere: False treats a sphere as any other surface.

    Examples:
        >>> import femspde as fs
        >>> square = fs.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
        >>> square
        <Mesh: 4 nodes, 2 triangles in [0, 1] × [0, 1]; edges 1 to 1.41, angles from 45°>
        >>> square.contains([[0.5, 0.2], [2, 0]]).tolist()
        [True, False]
    """

    def __init__(self, vertices: Points, cells: ArrayLike, *, sphere: bool = True) -> None:
        nodes = np.array(_checks.points("vertices", vertices, (1, 2, 3)), order="C")
        self._hold(Geometry(nodes, _checked_cells(cells, nodes)))
        longest = _simplices.edge_lengths(self._geometry.spans).max(axis=1)
        flat = self._geometry.measures <= _FLAT * longest**self.dim
        if flat.any():
            raise InputError(f"cells has no extent in {_checks.describe_rows(flat)}.")
        if sphere:
            self._geometry.radius = self._geometry.sphere_radius()

    def _hold(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._vertices, self._cells = geometry.vertices, geometry.cells
        self._vertices.flags.writeable = self._cells.flags.writeable = False

    @classmethod
    def read(cls, path: FilePath) -> "Mesh":
        """Read any format that meshio knows, keeping the cells of the highest dimension.

        Unused and duplicate nodes and a constant last coordinate are dropped, and
        quadrilaterals are split. A network that `write` wrote comes back as it was.

        Args:
            path: The file, whose extension gives the format.

        Returns:
            The mesh in the file.
        """
        found = _files.read(path)
        return mesh_of(found) if isinstance(found, Network) else cls(*found)

    def write(self, path: FilePath, *, point_data: Mapping[str, ArrayLike] | None = None) -> None:
        """Write any format that meshio knows, unless it would drop the cells or the values.

        A network's file has the bends of its lines as further points, after the nodes.

        Args:
            path: The file, whose extension gives the format.
            point_data: Arrays by name, each with one row for each node.
        """
        if self._geometry.period is not None:
            raise InputError("Mesh files cannot hold a cyclic interval; keep its knots instead.")
        _files.write(path, self._geometry, point_data or {})

    @property
    def vertices(self) -> Array:
        """Cartesian coordinates, one row for each node."""
        return self._vertices

    @property
    def cells(self) -> Array:
        """The nodes of each cell, as (n_cells, dim + 1)."""
        return self._cells

    @property
    def points(self) -> Array:
        """The nodes as `projector` takes them: (lon, lat) on a sphere, otherwise `vertices`."""
        return self._vertices if self.radius is None else _lonlat.to_lonlat(self._vertices)

    @property
    def n_nodes(self) -> int:
        """The number of nodes, and so of basis functions ψ."""
        return len(self._vertices)

    @property
    def dim(self) -> int:
        """The dimension of the cells: 2 for a plane, a sphere or any other surface."""
        return self._cells.shape[1] - 1

    @property
    def radius(self) -> float | None:
        """The radius of a sphere mesh or of a network in (lon, lat), and None for any other."""
        return self._geometry.radius

    def mass(self, *, lumped: bool = True) -> Sparse:
        """The mass matrix C, with Cᵢⱼ = ∫ ψᵢψⱼ.

        Args:
            lumped: Whether to put each row's sum on the diagonal, as the fields do.

        Returns:
            A sparse (n_nodes, n_nodes) matrix.
        """
        if lumped:
            return sparse.diags_array(self._geometry.node_measures.copy(), format="csr")
        return self._geometry.mass()

    def stiffness(self) -> Sparse:
        """The stiffness matrix G, with Gᵢⱼ = ∫ ∇ψᵢ · ∇ψⱼ.

        Returns:
            A sparse (n_nodes, n_nodes) matrix.
        """
        return self._geometry.stiffness.copy()

    def projector(self, points: Points) -> Sparse:
        """The matrix A that interpolates node values at the points: Aᵢⱼ = ψⱼ(pointᵢ).

        On a network, or a surface other than the sphere, each point moves to the nearest cell.

        Args:
            points: One row for each, as (lon, lat) on a sphere. All must be on the mesh.

        Returns:
            A sparse (n_points, n_nodes) matrix, whose rows sum to 1.

        Examples:
            >>> import femspde as fs
            >>> mesh = fs.interval_mesh([0, 1, 2])
            >>> mesh.projector([0.25, 2]).toarray().round(6).tolist()
            [[0.75, 0.25, 0.0], [0.0, 0.0, 1.0]]
        """
        cells, weights = self._located(points)
        row_start = np.arange(len(cells) + 1) * (self.dim + 1)
        entries = (weights.ravel(), self._cells[cells].ravel(), row_start)
        matrix = sparse.csr_array(entries, shape=(len(cells), self.n_nodes))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def contains(self, points: Points) -> Array:
        """Whether each point is on the mesh. The boundary counts as inside, and so does all
        within a network's `max_distance`.

        Args:
            points: One row for each, as (lon, lat) on a sphere.

        Returns:
            Booleans, as (n_points,).
        """
        return self._geometry.locate(points)[0] >= 0

    def snap(self, points: Points) -> Array:
        """The places on the mesh that stand for these points: on a network, the nearest.

        Args:
            points: One row for each, as (lon, lat) on a sphere. All must be on the mesh.

        Returns:
            One row for each, in the coordinates of `Mesh.points`.
        """
        self._located(points)
        places = self._geometry.snapped(points)
        return places if self.radius is None else _lonlat.to_lonlat(places)

    def distances(self, a: Points, b: Points | None = None) -> Array:
        """The shortest distances along a network, or along any other mesh of segments.

        Args:
            a: Points, which are first snapped to the lines.
            b: Other points; by default the same.

        Returns:
            (len(a), len(b)), with infinity between lines that are not connected.
        """
        if self.dim != 1:
            raise InputError(f"distances needs a mesh of segments, not of {_CELL_NAMES[self.dim]}.")
        geometry = self._geometry
        lengths = geometry.lengths if isinstance(geometry, Network) else geometry.measures
        first = self._located(a, "a")
        second = first if b is None else self._located(b, "b")
        found = _distances.along(self._cells, lengths, first, second)
        return np.minimum(found, found.T) if b is None else found  # symmetric to the last digit

    def quality(self) -> dict[str, float]:
        """Summarise the sizes and shapes of the cells.

        Returns:
            The counts of `nodes` and `cells`; the total length, area or volume as `measure`;
                `min_edge`, `median_edge` and `max_edge`; and for triangles `min_angle` and
                `median_min_angle`, in degrees.
        """
        edges = _simplices.edge_lengths(self._geometry.spans)
        summary = {
            "nodes": self.n_nodes,
            "cells": len(self._cells),
            "measure": float(self._geometry.measures.sum()),
            "min_edge": float(edges.min()),
            "median_edge": float(np.median(edges)),
            "max_edge": float(edges.max()),
        }
        if self.dim == 2:
            angles = _simplices.smallest_angles(self._geometry.spans)
            summary["min_angle"] = float(angles.min())
            summary["median_min_angle"] = float(np.median(angles))
        return summary

    def __repr__(self) -> str:
        facts = self.quality()
        if isinstance(self._geometry, Network):
            parts = self._geometry.parts.max() + 1
            length = f"{facts['measure']:.6g}{'' if self.radius is None else ' km'}"
            place = f"on a network of length {length} in {parts:,} part{'s' * int(parts > 1)}"
        elif self._geometry.radius is not None:
            place = f"on a sphere of radius {self._geometry.radius:g}"
        elif self._geometry.period is not None:
            place = f"on a cycle of period {self._geometry.period:g}"
        else:
            place = f"in {_box(self._vertices)}"
        angle = f", angles from {facts['min_angle']:.0f}°" if self.dim == 2 else ""
        return (
            f"<Mesh: {self.n_nodes:,} nodes, {len(self._cells):,} {_CELL_NAMES[self.dim]} {place}; "
            f"edges {facts['min_edge']:.3g} to {facts['max_edge']:.3g}{angle}>"
        )

    def _located(self, points: Points, name: str = "points") -> tuple[Array, Array]:
        cells, weights = self._geometry.locate(points)
        if np.any(cells < 0):
            raise self._outside_error(name, points, cells < 0)
        return cells, weights

    def _outside_error(self, name: str, points: Points, outside: Array) -> InputError:
        width = self.vertices.shape[1]
        points = _crs.plain("points", points, lonlat=self.radius is not None, width=width)
        array = _checks.points("points", points, self._geometry.point_widths)
        nodes = self.points if array.shape[1] == 2 else self._vertices
        rows = _checks.describe_rows(outside, _checks.row_labels(points))
        where = "outside the mesh"
        remedy = "build the mesh round these points too, or with a wider margin"
        if isinstance(self._geometry, Network):
            where = f"too far from the network: {self._geometry.describe_misses(points)}"
            remedy = "leave those rows out, or give network_mesh a larger max_distance"
        return InputError(
            f"{name} has {rows} of {len(array):,} {where}. The points span {_box(array)} and the "
            f"mesh spans {_box(nodes)}: are they in the same unit and column order? "
            f"If so, {remedy}."
        )


def geometry_of(mesh: Mesh) -> Geometry:
    return mesh._geometry  # noqa: SLF001  (the package's one way into a Mesh)


def mesh_of(network: Network) -> Mesh:
    mesh = Mesh.__new__(Mesh)
    mesh._hold(network)  # noqa: SLF001  (a network has no public constructor)
    return mesh


def network_of(mesh: Mesh) -> Network | None:
    geometry = geometry_of(mesh)
    return geometry if isinstance(geometry, Network) else None


def require_mesh(mesh: object) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, as from plane_mesh, not a {type(mesh).__name__}.")
    return mesh


def _box(points: Array) -> str:
    limits = zip(points.min(axis=0), points.max(axis=0), strict=True)
    return " × ".join(f"[{low:.7g}, {high:.7g}]" for low, high in limits)


def _checked_cells(cells: ArrayLike, vertices: Array) -> Array:
    numbers = _checks.points("cells", cells, (2, 3, 4))
    if not len(numbers):
        raise InputError("cells is empty.")
    if numbers.shape[1] - 1 > vertices.shape[1]:
        kind = _CELL_NAMES[numbers.shape[1] - 1]
        raise InputError(f"cells holds {kind}, but vertices has {vertices.shape[1]} column(s).")
    bad = ((numbers < 0) | (numbers >= len(vertices)) | (numbers != np.rint(numbers))).any(axis=1)
    if bad.any():
        raise InputError(
            f"cells must hold whole numbers from 0 to {len(vertices) - 1}, and does not in "
            f"{_checks.describe_rows(bad)}. If they count from 1, as in R, subtract 1."
        )
    indices = numbers.astype(np.int32, order="C")
    unused = np.bincount(indices.ravel(), minlength=len(vertices)) == 0
    if unused.any():
        raise InputError(f"vertices has {_checks.describe_rows(unused)} that no cell uses.")
    return indices
