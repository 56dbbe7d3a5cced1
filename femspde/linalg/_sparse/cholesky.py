"""General sparse Cholesky: one analysis of a pattern, then any number of factorisations."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from femspde._errors import NumericalError
from femspde._types import Array, Sparse
from femspde.linalg._factor import Factor, NotPositiveDefiniteError, require_memory
from femspde.linalg._pattern import Pattern, structure
from femspde.linalg._protocols import CholeskyBackend
from femspde.linalg._sparse.bindings import backend_class

if TYPE_CHECKING:
    from femspde.linalg._sparse.symbolic import Symbolic

_SOLVES_PER_ANALYSIS = 200  # about what a new analysis, factorisation and inverse cost
_WIDEST_EXTENSION = 100  # entries in a row; wider rows would fill the factor
_FEW_ROWS = 4  # solving for so few is cheaper than the selected inverse
_INVERSE_BYTES = 24  # for each entry of the factor: a copy of L, and the panels of Σ


class Cholesky:
    """The analysis of a symmetric pattern, given by its lower triangle with the diagonal."""

    def __init__(self, lower: Pattern) -> None:
        self.lower = lower

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Cholesky, (self.lower,)  # CHOLMOD's objects cannot be pickled

    @cached_property
    def plan(self) -> tuple["Symbolic", CholeskyBackend]:
        """The factor's shape under a good ordering, and the backend that works in that order."""
        from femspde.linalg._sparse.symbolic import Symbolic

        kind = backend_class()
        symbolic = Symbolic(self.lower, kind.ordering(self.lower))
        if np.any(np.diff(symbolic.postorder) != 1):  # subtrees must be runs of columns
            symbolic = Symbolic(self.lower, symbolic.order[symbolic.postorder])
        require_memory(kind.BYTES_PER_ENTRY * symbolic.nnz, "The Cholesky factor")
        return symbolic, kind(symbolic.permuted, symbolic.nnz, symbolic.flops)

    @cached_property
    def panel_positions(self) -> Array:
        """Where each entry of the pattern stands in the panels of the selected inverse."""
        from femspde.linalg._sparse.takahashi import panel_positions

        symbolic = self.plan[0]
        rows = symbolic.rank[self.lower.rows]
        columns = symbolic.rank[self.lower.columns]
        return panel_positions(symbolic.supernodes, rows, columns)

    def factorise(self, values: Array) -> "SparseFactor":
        return SparseFactor(self, values)


class SparseFactor(Factor):
    """P = LLᵀ in the analysis's order, with P⁻¹ on the pattern of L computed when first needed.

    `values` is P on its lower pattern, (nnz,). Vectors come and go in the caller's order.
    """

    def __init__(self, analysis: Cholesky, values: Array) -> None:
        if not np.isfinite(values).all():
            raise NumericalError("The precision matrix overflows: a parameter is far too extreme.")
        self._analysis = analysis
        self._values = values
        self._symbolic, solver = analysis.plan
        self._numeric = solver.factorise(values.take(self._symbolic.source))
        pivots = self._numeric.pivots[self._symbolic.rank]
        rounding = 4 * np.finfo(float).eps * np.sqrt(len(pivots))
        diagonal = values[analysis.lower.indptr[:-1]]
        if not np.all(pivots > rounding * np.abs(diagonal)):
            raise NotPositiveDefiniteError
        self.size = analysis.lower.size
        self.logdet = float(np.log(pivots).sum())

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SparseFactor, (self._analysis, self._values)

    def solve(self, rhs: Array) -> Array:
        if not rhs.size:
            return np.zeros(rhs.shape)
        return self._numeric.solve(rhs[self._symbolic.order])[self._symbolic.rank]

    def colour(self, white: Array) -> Array:
        return self._numeric.colour(white)[self._symbolic.rank]

    @cached_property
    def _panels(self) -> Array:
        from femspde.linalg._sparse.takahashi import selected_inverse

        symbolic = self._symbolic
        require_memory(_INVERSE_BYTES * symbolic.nnz, "The selected inverse")
        return selected_inverse(symbolic.supernodes, self._numeric.lower())

    def inverse_values(self) -> Array:
        """P⁻¹ on P's own lower pattern."""
        return self._panels[self._analysis.panel_positions]

    def diagonal(self) -> Array:
        return self._panels[self._analysis.panel_positions[self._analysis.lower.indptr[:-1]]]

    def variance(self, rows: Sparse) -> Array:
        from femspde.linalg._sparse.takahashi import row_variances

        rows = sparse.csr_array(rows)
        if rows.shape[0] <= _FEW_ROWS and "_panels" not in vars(self):
            return super().variance(rows)
        symbolic = self._symbolic
        entries = (rows.data.copy(), symbolic.rank[rows.indices], rows.indptr.astype(np.int64))
        ranked = sparse.csr_array(entries, shape=rows.shape)
        ranked.sum_duplicates()
        variances, complete = row_variances(
            symbolic.supernodes, self._panels, ranked.indptr, ranked.indices, ranked.data
        )
        narrow = np.flatnonzero(~complete & (np.diff(rows.indptr) <= _WIDEST_EXTENSION))
        if len(narrow) > _SOLVES_PER_ANALYSIS:
            variances[narrow] = self._extended(rows[narrow]).variance(rows[narrow])
            complete[narrow] = True
        left = np.flatnonzero(~complete)
        variances[left] = super().variance(rows[left])
        return variances

    def matrix(self) -> Sparse:
        return _symmetric(self._analysis.lower, self._values)

    def bare(self) -> "BareFactor":
        return BareFactor(self._analysis, self._values, self._numeric.lower(), self.logdet)

    def _extended(self, rows: Sparse) -> "SparseFactor":
        """The same matrix, factorised on a pattern that also holds the pairs in these rows."""
        matrix = self._analysis.lower.matrix(self._values)
        pairs = structure(rows)
        lower = Pattern.union([matrix, pairs.T @ pairs]).lower()
        return Cholesky(lower).factorise(lower.lay(matrix))


class BareFactor:
    """A copy of L that holds nothing of its backend, and keeps no inverse: for one of many.

    `lower` is L in compressed columns, whose column k is unknown `order[k]`.
    """

    def __init__(self, analysis: Cholesky, values: Array, lower: Sparse, logdet: float) -> None:
        self._analysis = analysis
        self._values = values
        self._triangle = lower
        lower.sort_indices()
        self.lower = (lower.indptr, lower.indices, lower.data)
        self.order = analysis.plan[0].order
        self.logdet = logdet

    def matrix(self) -> Sparse:
        return _symmetric(self._analysis.lower, self._values)

    def inverse_values(self) -> Array:
        from femspde.linalg._sparse.takahashi import selected_inverse

        panels = selected_inverse(self._analysis.plan[0].supernodes, self._triangle)
        return panels[self._analysis.panel_positions]


def _symmetric(lower: Pattern, values: Array) -> Sparse:
    half = lower.matrix(np.where(lower.rows == lower.columns, values / 2, values))
    return sparse.csr_array(half + half.T)


def factorise(matrix: Sparse) -> SparseFactor:
    """Analyse and factorise a symmetric matrix that is needed only once."""
    lower = Pattern.union([matrix]).lower()
    return Cholesky(lower).factorise(lower.lay(sparse.tril(matrix)))
