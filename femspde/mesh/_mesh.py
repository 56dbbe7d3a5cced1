"""The mesh: vertices, cells, and the matrices that follow from them."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse

from femspde import _checks, _lonlat
from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.mesh import _crs, _files, _simplices
from femspde.mesh._geometry import Geometry

_CELL_NAMES = {1: "segments", 2: "triangles", 3: "tetrahedra"}


class Mesh:
    """Segments, triangles or tetrahedra, flat or embedded in a space of higher dimension.

    `vertices` is (n_nodes, 1 to 3), and `cells` is (n_cells, 2 to 4) with indices from 0.
    Triangles that follow a sphere about the origin make a sphere mesh, on which points are
    (lon, lat) in degrees; `sphere=False` treats them as any other surface.
    """

    def __init__(self, vertices: Any, cells: Any, *, sphere: bool = True) -> None:
        self._vertices = np.array(_checks.points("vertices", vertices, (1, 2, 3)), order="C")
        self._cells = _checked_cells(cells, self._vertices)
        self._vertices.flags.writeable = self._cells.flags.writeable = False
        self._geometry = Geometry(self._vertices, self._cells)
        longest = _simplices.edge_lengths(self._geometry.spans).max(axis=1)
        flat = self._geometry.measures <= 1e-14 * longest**self.dim
        if flat.any():
            raise InputError(f"cells has no extent in {_checks.describe_rows(flat)}.")
        if sphere:
            self._geometry.radius = self._geometry.sphere_radius()

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "Mesh":
        """Read any format that meshio knows, keeping the cells of the highest dimension.

        Unused and duplicate nodes and a constant last coordinate are dropped, and
        quadrilaterals are split.
        """
        return cls(*_files.read(path))

    def write(
        self, path: str | PathLike[str], *, point_data: Mapping[str, Any] | None = None
    ) -> None:
        """Write in the format of the file's extension, with optional values at the nodes."""
        if self._geometry.period is not None:
            raise InputError("Mesh files cannot hold a cyclic interval; keep its knots instead.")
        _files.write(path, self._vertices, self._cells, point_data or {})

    @property
    def vertices(self) -> Array:
        """Cartesian coordinates, one row for each node."""
        return self._vertices

    @property
    def cells(self) -> Array:
        return self._cells

    @property
    def points(self) -> Array:
        """The nodes as `projector` takes them: (lon, lat) on a sphere, otherwise `vertices`."""
        return (
            self._vertices if self._geometry.radius is None else _lonlat.to_lonlat(self._vertices)
        )

    @property
    def n_nodes(self) -> int:
        return len(self._vertices)

    @property
    def dim(self) -> int:
        """The dimension of the cells: 2 for a plane, a sphere or any other surface."""
        return self._cells.shape[1] - 1

    @property
    def radius(self) -> float | None:
        """The radius of a sphere mesh, and None for any other."""
        return self._geometry.radius

    def mass(self, *, lumped: bool = True) -> Sparse:
        """C, with Cᵢⱼ = ∫ ψᵢψⱼ, or its row sums on the diagonal if lumped."""
        if lumped:
            return sparse.diags_array(self._geometry.node_measures.copy(), format="csr")
        from femspde.mesh import _assembly

        return _assembly.mass(self._vertices, self._cells, self._geometry.spans)

    def stiffness(self) -> Sparse:
        """G, with Gᵢⱼ = ∫ ∇ψᵢ · ∇ψⱼ."""
        return self._geometry.stiffness.copy()

    def projector(self, points: Any) -> Sparse:
        """The (n_points, n_nodes) matrix that interpolates node values at the points.

        On a surface other than the sphere, each point is first moved to the nearest cell.
        """
        cells, weights = self._geometry.locate(points)
        if np.any(cells < 0):
            raise self._outside_error(points, cells < 0)
        corners = self.dim + 1
        matrix = sparse.csr_array(
            (weights.ravel(), self._cells[cells].ravel(), np.arange(len(cells) + 1) * corners),
            shape=(len(cells), self.n_nodes),
        )
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def contains(self, points: Any) -> Array:
        """Whether each point is on the mesh. The boundary counts as inside."""
        return self._geometry.locate(points)[0] >= 0

    def quality(self) -> dict[str, float]:
        """Counts, total length, area or volume, edge lengths, and angles of triangles."""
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
        if self._geometry.radius is not None:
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

    def _outside_error(self, points: Any, outside: Array) -> InputError:
        points = _crs.plain("points", points, lonlat=self._geometry.radius is not None)
        array = _checks.points("points", points, self._geometry.point_widths)
        nodes = self.points if array.shape[1] == 2 else self._vertices
        rows = _checks.describe_rows(outside, _checks.row_labels(points))
        return InputError(
            f"points has {rows} of {len(array):,} outside the mesh. The points span {_box(array)} "
            f"and the mesh spans {_box(nodes)}: are they in the same unit and column order? "
            "If so, build the mesh round these points too, or with a wider margin."
        )


def geometry_of(mesh: Mesh) -> Geometry:
    return mesh._geometry  # noqa: SLF001  (the package's one way into a Mesh)


def require_mesh(mesh: object) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, as from plane_mesh, not a {type(mesh).__name__}.")
    return mesh


def _box(points: Array) -> str:
    limits = zip(points.min(axis=0), points.max(axis=0), strict=True)
    return " × ".join(f"[{low:.7g}, {high:.7g}]" for low, high in limits)


def _checked_cells(cells: Any, vertices: Array) -> Array:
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
