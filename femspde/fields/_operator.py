"""The spatial operator 1 − κ⁻² ∇·H∇ on a mesh, which Matérn and DEMF fields are powers of.

It is held as a pencil: a diagonal mass D = κᵈC and K = D + κᵈ⁻²G. The eigenvalues of D⁻¹K start
at 1 whatever the unit of length, and a range that varies in space is just a change of metric.
"""

from functools import cached_property
from math import comb
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from femspde import _checks, _lonlat
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields import _anisotropy
from femspde.fields._covariates import Covariates, OfPoints, log_linear, node_covariates, slopes
from femspde.fields._mesh_block import combine
from femspde.fields._parameter import real
from femspde.fields._scales import OverallScales
from femspde.linalg import Cholesky, Pattern, SparseFactor
from femspde.mesh import Mesh, _crs, _projection, _regions, _simplices, geometry_of
from femspde.mesh._mesh import network_of
from femspde.spectral import flat_variance, sphere_variance

if TYPE_CHECKING:
    from shapely import Geometry

Tensor: TypeAlias = OfPoints
Barrier: TypeAlias = "Geometry | ArrayLike | pd.DataFrame | pd.Series"
Mask: TypeAlias = bool | ArrayLike

HIGHEST_POWER = 12  # of the operator; rounding swamps any higher one


def cell_centres(mesh: Mesh) -> Array:
    return mesh.vertices[mesh.cells[:, 0]] + geometry_of(mesh).spans.sum(axis=1) / (mesh.dim + 1)


def local_axes(mesh: Mesh, vectors: Array) -> Array:
    """The (n, axes, ambient) directions in which users give vectors: east and north on a sphere."""
    if mesh.radius is not None:
        return _lonlat.east_north(vectors)
    return np.broadcast_to(np.eye(vectors.shape[1]), (len(vectors), *[vectors.shape[1]] * 2))


class Operator:
    """The pencil (D, K) on the `size` nodes that no Dirichlet condition holds, which `free` marks.

    `parameters` are those that the options add, and `arguments` rebuild the options for saving.
    In a barrier, the stiffness and the noise are scaled by the square of its share of the range
    (Bakka, Vanhatalo, Illian, Simpson and Rue 2019, "Non-stationary Gaussian models with physical
    barriers").
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        anisotropy: _anisotropy.Anisotropy | bool | None = None,
        range_covariates: Covariates | None = None,
        tensor: Tensor | None = None,
        barrier: "Barrier | None" = None,
        barrier_range: float = 0.1,
        dirichlet: Mask = False,
    ) -> None:
        self.mesh = mesh
        if network_of(mesh) and (anisotropy or tensor is not None):
            raise InputError(
                "A network has only the direction of its lines, so no anisotropy or tensor. For a "
                "range that varies, give range_covariates."
            )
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
        self._openness = np.ones(len(mesh.cells))
        if self.land is not None:
            self._openness[self.land] = share**2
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
        self.scales = OverallScales(self)
        self._patterns: dict[int, Pattern] = {}
        self._stacks: dict[int, Array] = {}

    def _add_anisotropy(self, anisotropy: _anisotropy.Anisotropy | bool | None) -> list[str]:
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

    def _cell_tensors(self, tensor: Tensor) -> Array:
        mesh = self.mesh
        width = geometry_of(mesh).point_widths[0]
        if callable(tensor):
            centres = cell_centres(mesh)
            tensor = tensor(centres if mesh.radius is None else _lonlat.to_lonlat(centres))
        array = _checks.floats("tensor", tensor)
        if array.shape == (mesh.n_nodes, width, width) and mesh.n_nodes != len(mesh.cells):
            array = array[mesh.cells].mean(axis=1)
        by_cell = (len(mesh.cells), width, width)
        if array.shape not in ((width, width), by_cell):
            raise InputError(f"tensor must be {width} × {width}, once or for each node or cell.")
        array = _checks.all_finite("tensor", np.broadcast_to(array, by_cell).copy())
        skew = ~np.isclose(array, array.swapaxes(1, 2)).all(axis=(1, 2))
        bad = skew | (np.linalg.eigvalsh(array)[:, 0] <= 0)
        if bad.any():
            raise InputError(
                f"tensor is not symmetric positive definite in {_checks.describe_rows(bad)}."
            )
        return array

    def _land_cells(self, barrier: Barrier) -> Array:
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
        lonlat = mesh.radius is not None
        if not lonlat:
            _crs.require_planar("barrier", barrier)
        crs = _crs.LONLAT if lonlat else None
        land = _projection.polygons_in("barrier", barrier, crs, lonlat=lonlat)
        cells = _regions.covers(land, cell_centres(mesh))
        if not cells.any():
            warn(
                "barrier covers no cell of the mesh, and so has no effect. Are both in the same "
                "unit and CRS? If it is thin, give it to the mesh as its coastline.",
                InputWarning,
            )
        return cells

    def _free_nodes(self, dirichlet: Mask) -> Array:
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
                starts = np.arange(0, cells.size + 1, cells.shape[1])
                corners = sparse.csr_array((np.ones(cells.size, bool), cells.ravel(), starts))
                corners = corners[:, self.free] if self.dirichlet else corners
                matrix = corners.T @ corners
            else:
                near, far = self.pattern(1), self.pattern(power - 1)
                matrix = near.matrix(np.ones(near.nnz, bool)) @ far.matrix(np.ones(far.nnz, bool))
            self._patterns[power] = Pattern(matrix)
        return self._patterns[power]

    def restrict(self, matrix: Sparse) -> Sparse:
        """A matrix over all nodes, on the free ones."""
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
        shape = (self.pattern(1).nnz, len(local))
        return sparse.csr_array((local[kept], (positions, cell[kept])), shape)

    @cached_property
    def _elements(self) -> list[Sparse]:
        """Stiffness by cell weight: one matrix, or one for each entry H[i, j], i ≤ j."""
        gradients = _simplices.basis_gradients(geometry_of(self.mesh).spans)
        weights = (self.cell_measures * self._openness)[:, None, None]
        if not self.anisotropy_names and self.tensor is None:
            return [self.scatter(gradients @ gradients.swapaxes(1, 2) * weights)]
        axes = local_axes(self.mesh, cell_centres(self.mesh))
        along_axes = np.einsum("cka,cia->cki", gradients, axes)
        weighted = along_axes * weights
        if self.tensor is not None:
            return [self.scatter(weighted @ self.tensor @ along_axes.swapaxes(1, 2))]
        elements = []
        for i, j in zip(*np.triu_indices(self.mesh.dim), strict=True):
            outer = weighted[:, :, None, i] * along_axes[:, None, :, j]
            elements.append(self.scatter(outer if i == j else outer + outer.swapaxes(1, 2)))
        return elements

    @cached_property
    def _stiffness(self) -> Array:
        if self.tensor is None and self.land is None and not self.anisotropy_names:
            return self.pattern(1).lay(self.restrict(geometry_of(self.mesh).stiffness))[None]
        return np.array([elements.sum(axis=1) for elements in self._elements])

    @cached_property
    def cell_measures(self) -> Array:
        """Each cell's measure in the tensor's metric, so that the variance stays sigma²."""
        mesh = self.mesh
        tensor = self.tensor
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
            for weight in (self.cell_measures, self.cell_measures * self._openness)
        ]

    @cached_property
    def _diagonal(self) -> Array:
        nodes = np.arange(self.size)
        return self.pattern(1).positions(nodes, nodes)

    def log_factors(self, params: Params) -> Array:
        """log(the range at each node / range)."""
        return log_linear("range", self.covariates, params)

    def pencil(self, kappa: Scalar, params: Params) -> tuple[Array, Array]:
        """The diagonal of D, and K on `pattern(1)`."""
        dim = self.mesh.dim
        parts = self._stiffness
        log_factors = self.log_factors(params)
        local = kappa * np.exp(-log_factors)
        if self.covariates and dim != 2:
            by_cell = np.exp((2 - dim) * log_factors[self.mesh.cells].mean(axis=1))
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

    def polynomials(self, kappa: Scalar, params: Params, weights: Array) -> Array:
        """Row r is Σₚ weights[r, p] D(D⁻¹K)ᵖ, on the pattern of the highest power."""
        top = weights.shape[1] - 1
        if not self.uniform:
            needed = np.flatnonzero(weights.any(axis=0))
            return weights[:, needed] @ self._powers(*self.pencil(kappa, params), top, needed)
        if top not in self._stacks:
            every = np.arange(top + 1)
            self._stacks[top] = self._powers(self._masses[0], self._stiffness[0], top, every)
        # D(D⁻¹K)ᵖ = Σⱼ (p choose j) κ^(d − 2j) C(C⁻¹G)ʲ
        binomials = np.array([[comb(p, j) for j in range(top + 1)] for p in range(top + 1)])
        scales = kappa ** (self.mesh.dim - 2.0 * np.arange(top + 1))
        return combine(weights @ binomials * scales, self._stacks[top])

    def _powers(self, mass: Array, values: Array, top: int, needed: Array) -> Array:
        """D(D⁻¹K)ᵖ for each of the `needed` powers, on the pattern of the `top` one."""
        ring = self.pattern(1)
        widest = self.pattern(top)
        kind = np.result_type(mass, values)
        step = (values / mass[ring.columns]).astype(kind)  # KD⁻¹
        stack = np.zeros((len(needed), widest.nnz), kind)
        current = mass.astype(kind)
        for power in range(top + 1):
            pattern = self.pattern(power)
            if power:
                current = pattern.product((ring, step), (self.pattern(power - 1), current))
            if power in needed:
                row = stack[list(needed).index(power)]
                if power == top:
                    row[:] = current
                else:
                    row[widest.positions(pattern.rows, pattern.columns)] = current
        return stack

    def variance(self, kappa: Scalar, alpha: Scalar, params: Params) -> Scalar:
        """The variance of the continuous field whose precision D(D⁻¹K)^α discretises."""
        if self.mesh.radius is None or self.mesh.dim == 1:
            return flat_variance(alpha, self.mesh.dim)
        mean_kappa = self.scales.mean_kappa(kappa, self.log_factors(params))
        return sphere_variance(alpha, mean_kappa * self.mesh.radius)

    @cached_property
    def _analysis(self) -> tuple[Cholesky, Array, Array]:
        """K's analysis, which of its entries are in the lower triangle, and where each is there."""
        ring = self.pattern(1)
        lower = ring.lower()
        in_lower = ring.rows >= ring.columns
        return Cholesky(lower), in_lower, lower.lower_positions(ring.rows, ring.columns)

    def shifted(self, mass: Array, values: Array, shift: Scalar) -> Array:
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
        entries = [params[name] for name in self.anisotropy_names]
        return _anisotropy.from_entries(entries, self.mesh.dim)
