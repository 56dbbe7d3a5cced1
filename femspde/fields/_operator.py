"""The spatial operator 1 − κ⁻² ∇·H∇ on a mesh, which Matérn and DEMF fields are powers of.

It is held as a pencil: a diagonal mass D = κᵈC and K = D + κᵈ⁻²G. The eigenvalues of D⁻¹K start
at 1 whatever the unit of length, and a range that varies in space is just a change of metric.
"""

from collections.abc import Mapping
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks, _lonlat
from femspde._errors import InputError
from femspde._types import Array, Params, Sparse
from femspde.fields import _anisotropy
from femspde.fields._field import combine
from femspde.fields._parameter import Parameter, real
from femspde.linalg import Cholesky, Pattern, SparseFactor
from femspde.mesh import Mesh, _crs, _regions, _simplices, geometry_of
from femspde.spectral._constants import flat_variance, sphere_variance


def node_covariates(name: str, covariates: Any, mesh: Mesh) -> dict[str, Array]:
    """Named vectors over the nodes, from a mapping, a DataFrame or the columns of an array."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping | pd.DataFrame):
        array = _checks.floats(name, covariates)
        covariates = {str(k): column for k, column in enumerate(np.atleast_2d(array.T), start=1)}
    return {
        str(key): _checks.vector(
            f"{name}[{key!r}]", v(mesh.points) if callable(v) else v, mesh.n_nodes
        )
        for key, v in covariates.items()
    }


def slopes(prefix: str, covariates: Mapping[str, Array]) -> dict[str, Parameter]:
    return {f"{prefix}_{key}": real(scale=1 / (np.ptp(v) or 1)) for key, v in covariates.items()}


def log_linear(prefix: str, covariates: Mapping[str, Array], params: Params) -> Any:
    return sum(params[f"{prefix}_{key}"] * values for key, values in covariates.items())


def cell_centres(mesh: Mesh) -> Array:
    return mesh.vertices[mesh.cells[:, 0]] + geometry_of(mesh).spans.sum(axis=1) / (mesh.dim + 1)


def local_axes(mesh: Mesh, vectors: Array) -> Array:
    """The (n, axes, ambient) directions in which users give vectors: east and north on a sphere."""
    if mesh.radius is not None:
        return _lonlat.east_north(vectors)
    return np.broadcast_to(np.eye(vectors.shape[1]), (len(vectors), *[vectors.shape[1]] * 2))


class Operator:
    def __init__(
        self,
        mesh: Mesh,
        *,
        anisotropy: Any = None,
        range_covariates: Any = None,
        tensor: Any = None,
        barrier: Any = None,
        barrier_range: float = 0.1,
        dirichlet: Any = False,
    ) -> None:
        self.mesh = mesh
        self.covariates = node_covariates("range_covariates", range_covariates, mesh)
        self.parameters = slopes("range", self.covariates)
        self.anisotropy_names = self._add_anisotropy(anisotropy)
        self.tensor = None if tensor is None else self._cell_tensors(tensor)
        if self.tensor is not None and self.anisotropy_names:
            raise InputError("Give anisotropy or tensor, not both.")
        self.land = None if barrier is None else self._land_cells(barrier)
        share = _checks.positive("barrier_range", barrier_range)
        if share > 1:
            raise InputError("barrier_range is a share of the range, and cannot exceed 1.")
        self._openness = (
            np.ones(len(mesh.cells)) if self.land is None else np.where(self.land, share**2, 1)
        )
        self.free = self._free_nodes(dirichlet)
        self.size = int(self.free.sum())
        self.dirichlet = self.size < mesh.n_nodes
        # A uniform operator is κᵈC + κᵈ⁻²G with fixed matrices, and has fixed eigenvectors.
        self.uniform = not self.parameters and self.land is None
        self.arguments = {
            "anisotropy": bool(self.anisotropy_names),
            "range_covariates": self.covariates,
            "tensor": self.tensor,
            "barrier": self.land,
            "barrier_range": share,
            "dirichlet": ~self.free,
        }
        self._patterns: dict[int, Pattern] = {}
        self._stacks: dict[int, Array] = {}

    def _add_anisotropy(self, anisotropy: Any) -> list[str]:
        if anisotropy is None or anisotropy is False:
            return []
        anisotropy = _anisotropy.Anisotropy() if anisotropy is True else anisotropy
        if not isinstance(anisotropy, _anisotropy.Anisotropy):
            raise InputError(f"anisotropy must be True or an Anisotropy, not {anisotropy!r}.")
        dim = self.mesh.dim
        if dim == 1 or dim not in geometry_of(self.mesh).point_widths:
            raise InputError(
                "anisotropy needs a plane, a sphere or a volume; elsewhere give a tensor."
            )
        names = _anisotropy.names(dim)
        entries = _anisotropy.to_entries(anisotropy, dim)
        self.parameters |= {name: real(entry) for name, entry in zip(names, entries, strict=True)}
        return names

    def _cell_tensors(self, tensor: Any) -> Array:
        mesh, width = self.mesh, geometry_of(self.mesh).point_widths[0]
        if callable(tensor):
            centres = cell_centres(mesh)
            tensor = tensor(centres if mesh.radius is None else _lonlat.to_lonlat(centres))
        array = _checks.floats("tensor", tensor)
        if array.shape == (mesh.n_nodes, width, width) and mesh.n_nodes != len(mesh.cells):
            array = array[mesh.cells].mean(axis=1)
        if array.shape not in ((width, width), (len(mesh.cells), width, width)):
            raise InputError(f"tensor must be {width} × {width}, once or for each node or cell.")
        array = _checks.all_finite(
            "tensor", np.broadcast_to(array, (len(mesh.cells), width, width)).copy()
        )
        skew = ~np.isclose(array, array.swapaxes(1, 2)).all(axis=(1, 2))
        bad = skew | (np.linalg.eigvalsh(array)[:, 0] <= 0)
        if bad.any():
            raise InputError(
                f"tensor is not symmetric positive definite in {_checks.describe_rows(bad)}."
            )
        return array

    def _land_cells(self, barrier: Any) -> Array:
        mesh = self.mesh
        if isinstance(barrier, np.ndarray) and barrier.dtype == bool:
            if barrier.shape != (len(mesh.cells),):
                raise InputError(
                    f"barrier, as a mask, needs one entry for each of {len(mesh.cells)} cells."
                )
            return barrier.copy()
        if mesh.dim != 2 or 2 not in geometry_of(mesh).point_widths:
            raise InputError(
                "barrier polygons need a plane or a sphere; elsewhere give a mask of cells."
            )
        if mesh.radius is None:
            _crs.require_planar("barrier", barrier)
        else:
            barrier = _crs.transformed(barrier, _crs.LONLAT)
        return _regions.covers(_regions.as_polygons("barrier", barrier), cell_centres(mesh))

    def _free_nodes(self, dirichlet: Any) -> Array:
        fixed = np.zeros(self.mesh.n_nodes, bool)
        if dirichlet is True:
            fixed[geometry_of(self.mesh).boundary] = True
            if not fixed.any():
                raise InputError("dirichlet=True needs a boundary, and this mesh is closed.")
        elif dirichlet is not False:
            fixed = np.array(dirichlet)
            if fixed.dtype != bool or fixed.shape != (self.mesh.n_nodes,):
                raise InputError("dirichlet must be True, False, or a mask of the nodes.")
        if fixed.all():
            raise InputError("dirichlet leaves no node free.")
        return ~fixed

    def pattern(self, power: int) -> Pattern:
        """The pattern of D(D⁻¹K)ᵖ: nodes at most `power` edges apart."""
        if power not in self._patterns:
            if power == 0:
                matrix = sparse.eye_array(self.size)
            elif power == 1:
                cells = self.mesh.cells
                entries = (
                    np.ones(cells.size, bool),
                    cells.ravel(),
                    np.arange(0, cells.size + 1, cells.shape[1]),
                )
                corners = sparse.csr_array(entries)
                corners = corners[:, self.free] if self.dirichlet else corners
                matrix = corners.T @ corners
            else:
                near, far = self.pattern(1), self.pattern(power - 1)
                matrix = near.matrix(np.ones(near.nnz, bool)) @ far.matrix(np.ones(far.nnz, bool))
            self._patterns[power] = Pattern(matrix)
        return self._patterns[power]

    def restrict(self, matrix: Sparse) -> Sparse:
        return sparse.csr_array(matrix)[self.free][:, self.free] if self.dirichlet else matrix

    def scatter(self, local: Array) -> Sparse:
        """The matrix from one weight per cell to the weighted sum of these element matrices."""
        number = np.cumsum(self.free) - 1
        rows, columns, cell = np.broadcast_arrays(
            self.mesh.cells[:, :, None],
            self.mesh.cells[:, None, :],
            np.arange(len(local))[:, None, None],
        )
        kept = self.free[rows] & self.free[columns]
        positions = self.pattern(1).positions(number[rows[kept]], number[columns[kept]])
        return sparse.csr_array(
            (local[kept], (positions, cell[kept])), (self.pattern(1).nnz, len(local))
        )

    @cached_property
    def _elements(self) -> list[Sparse]:
        """Stiffness by cell weight: one matrix, or one for each entry H[i, j], i ≤ j."""
        mesh = self.mesh
        axes = local_axes(mesh, cell_centres(mesh))
        slope = np.einsum("cka,cia->cki", _simplices.basis_gradients(geometry_of(mesh).spans), axes)
        weighted = slope * (self._density * self._openness)[:, None, None]
        if self.anisotropy_names:
            pairs = zip(*np.triu_indices(mesh.dim), strict=True)
            outer = [(weighted[:, :, None, i] * slope[:, None, :, j], i == j) for i, j in pairs]
            return [self.scatter(m if same else m + m.swapaxes(1, 2)) for m, same in outer]
        if self.tensor is not None:
            return [self.scatter(weighted @ self.tensor @ slope.swapaxes(1, 2))]
        slope = _simplices.basis_gradients(geometry_of(mesh).spans)
        return [
            self.scatter(
                slope @ slope.swapaxes(1, 2) * (self._density * self._openness)[:, None, None]
            )
        ]

    @cached_property
    def _stiffness(self) -> Array:
        if self.tensor is None and self.land is None and not self.anisotropy_names:
            return self.pattern(1).lay(self.restrict(geometry_of(self.mesh).stiffness))[None]
        return np.array([elements.sum(axis=1) for elements in self._elements])

    @cached_property
    def _density(self) -> Array:
        """Each cell's measure in the tensor's metric, so that the variance stays sigma²."""
        mesh, tensor = self.mesh, self.tensor
        if tensor is None:
            return geometry_of(mesh).measures
        if tensor.shape[1] > mesh.dim:  # only its part along the cell counts
            tangent = np.linalg.qr(geometry_of(mesh).spans.swapaxes(1, 2))[0]
            tensor = tangent.swapaxes(1, 2) @ tensor @ tangent
        return geometry_of(mesh).measures / np.sqrt(np.linalg.det(tensor))

    @cached_property
    def _masses(self) -> list[Array]:
        """C, and the mass that scales the noise, which a barrier damps."""
        corners = self.mesh.dim + 1
        return [
            np.bincount(self.mesh.cells.ravel(), np.repeat(weight / corners, corners))[self.free]
            for weight in (self._density, self._density * self._openness)
        ]

    @cached_property
    def _diagonal(self) -> Array:
        nodes = np.arange(self.size)
        return self.pattern(1).positions(nodes, nodes)

    def pencil(self, kappa: Any, params: Params) -> tuple[Array, Array]:
        """The diagonal of D, and K on `pattern(1)`."""
        dim, parts = self.mesh.dim, self._stiffness
        local = kappa * np.exp(-log_linear("range", self.covariates, params))
        if self.covariates and dim != 2:
            by_cell = np.exp((dim - 2) * np.log(local / kappa)[self.mesh.cells].mean(axis=1))
            parts = np.array([elements @ by_cell for elements in self._elements])
        weights = np.ones(1)
        if self.anisotropy_names:
            tensor = _anisotropy.tensor([params[name] for name in self.anisotropy_names], dim)
            weights = tensor[np.triu_indices(dim)]
        density = (local[self.free] if self.covariates else local) ** dim
        values = (kappa ** (dim - 2) * weights) @ parts
        values = values.astype(np.result_type(values, density), copy=False)
        values[self._diagonal] += density * self._masses[0]
        return density * self._masses[1], values

    def polynomials(self, kappa: Any, params: Params, weights: Array) -> Array:
        """Row r is Σₚ weights[r, p] D(D⁻¹K)ᵖ, on the pattern of the highest power."""
        top = weights.shape[1] - 1
        if not self.uniform:
            needed = np.flatnonzero(weights.any(axis=0))
            return weights[:, needed] @ self._powers(*self.pencil(kappa, params), top, needed)
        if top not in self._stacks:
            self._stacks[top] = self._powers(
                self._masses[0], self._stiffness[0], top, np.arange(top + 1)
            )
        # D(D⁻¹K)ᵖ = Σⱼ (p choose j) κ^(d − 2j) C(C⁻¹G)ʲ
        binomials = np.array([[comb(p, j) for j in range(top + 1)] for p in range(top + 1)])
        scales = kappa ** (self.mesh.dim - 2.0 * np.arange(top + 1))
        return combine(weights @ binomials * scales, self._stacks[top])

    def _powers(self, mass: Array, values: Array, top: int, needed: Array) -> Array:
        from femspde.linalg._entries import product_values

        ring = self.pattern(1)
        widest = self.pattern(top)
        kind = np.result_type(mass, values)
        left = (ring.indptr, ring.rows, (values / mass[ring.columns]).astype(kind))
        stack = np.zeros((len(needed), widest.nnz), kind)
        current = mass.astype(kind)
        for power in range(top + 1):
            pattern = self.pattern(power)
            if power:
                right = (self.pattern(power - 1).indptr, self.pattern(power - 1).rows, current)
                current = product_values((pattern.indptr, pattern.rows), left, right)
            if power in needed:
                at = (
                    slice(None) if power == top else widest.positions(pattern.rows, pattern.columns)
                )
                stack[list(needed).index(power), at] = current
        return stack

    def variance(self, kappa: Any, alpha: Any) -> Any:
        """The variance of the continuous field whose precision D(D⁻¹K)^α discretises."""
        if self.mesh.radius is None:
            return flat_variance(alpha, self.mesh.dim)
        return sphere_variance(alpha, kappa * self.mesh.radius)

    @cached_property
    def _analysis(self) -> tuple[Cholesky, Array, Array]:
        ring = self.pattern(1)
        lower = ring.lower()
        return (
            Cholesky(lower),
            ring.rows >= ring.columns,
            lower.lower_positions(ring.rows, ring.columns),
        )

    def shifted(self, mass: Array, values: Array, shift: Any) -> Array:
        """K + shift · D."""
        result = values.astype(np.result_type(values, mass, shift))
        result[self._diagonal] += shift * mass
        return result

    def factorise(self, values: Array) -> SparseFactor:
        cholesky, in_lower, _ = self._analysis
        return cholesky.factorise(values[in_lower])

    def inverse(self, factor: SparseFactor) -> Array:
        """The inverse of a factorised matrix, on `pattern(1)`."""
        return factor.inverse_values()[self._analysis[2]]

    def symmetric(self, mass: Array, values: Array) -> Sparse:
        """D^(−½) K D^(−½)."""
        ring = self.pattern(1)
        return ring.matrix(values / np.sqrt(mass[ring.rows] * mass[ring.columns]))

    def laplacian(self) -> Sparse:
        """C^(−½) G C^(−½), for a uniform operator."""
        return self.symmetric(self._masses[0], self._stiffness[0])

    def node_map(self, parts: int = 1, times: int = 1) -> Sparse | None:
        """The matrix that adds up independent parts, and puts zeros at Dirichlet nodes."""
        if parts == 1 and not self.dirichlet:
            return None
        placed = sparse.eye_array(self.mesh.n_nodes, format="csc")[:, self.free]
        return sparse.kron(sparse.eye_array(times), sparse.hstack([placed] * parts), "csr")

    def anisotropy(self, params: Params) -> _anisotropy.Anisotropy | None:
        if not self.anisotropy_names:
            return None
        return _anisotropy.from_entries(
            [params[name] for name in self.anisotropy_names], self.mesh.dim
        )
