"""SciPy's SuperLU, made to act as a Cholesky solver where CHOLMOD is missing."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from femspde._types import Array, Sparse
from femspde.linalg._factor import NotPositiveDefiniteError
from femspde.linalg._pattern import Pattern
from femspde.linalg._threads import serial_blas

_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


def _minimum_degree(lower: Pattern) -> Array:
    graph = lower.matrix(np.ones(lower.nnz))
    graph = sparse.csc_array(graph + graph.T)
    # Nearly full rows (fixed effects) make the ordering quadratic, and belong last anyway.
    crowded = np.diff(graph.indptr) > max(100, 10 * np.sqrt(lower.size))
    rest = np.flatnonzero(~crowded)
    if len(rest):
        dominant = graph[rest][:, rest] + 4.0 * lower.size * sparse.eye_array(len(rest))
        # SciPy has no call for the ordering alone; an LU that drops everything is the cheapest.
        sketch = spilu(
            dominant.tocsc(), drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_NO_PIVOTING
        )
        rest = rest[np.argsort(sketch.perm_c)]
    return np.concatenate([rest, np.flatnonzero(crowded)])


class SuperLU:
    """An ordering of a lower-triangular pattern, and the full matrix arranged by it."""

    def __init__(self, lower: Pattern) -> None:
        from femspde.linalg._symbolic import Symbolic

        order = _minimum_degree(lower)
        self._order = order[Symbolic(lower, order).postorder]
        self.symbolic = Symbolic(lower, self._order)
        numbered = lower.matrix(np.arange(1, lower.nnz + 1))
        full = sparse.csc_array(numbered + sparse.tril(numbered, -1).T)
        full = full[self._order][:, self._order].tocsc()
        full.sort_indices()
        self._full, self._source = Pattern(full), full.data - 1

    def factorise(self, values: Array) -> "SuperLUFactor":
        matrix = self._full.matrix(values[self._source])
        try:
            with serial_blas():
                factor = splu(matrix, permc_spec="NATURAL", **_NO_PIVOTING)
        except RuntimeError:
            raise NotPositiveDefiniteError from None
        natural = np.arange(self._full.size)
        if not (np.array_equal(factor.perm_r, natural) and np.array_equal(factor.perm_c, natural)):
            raise NotPositiveDefiniteError
        return SuperLUFactor(factor, self._order, self.symbolic.rank)


class SuperLUFactor:
    def __init__(self, factor: Any, order: Array, rank: Array) -> None:
        self._factor, self._order, self._rank = factor, order, rank
        self.pivots: Array = factor.U.diagonal()

    def solve(self, rhs: Array) -> Array:
        with serial_blas():
            return self._factor.solve(rhs[self._order])[self._rank]

    def colour(self, white: Array) -> Array:
        with serial_blas():
            return self._factor.solve(self._cholesky @ white)[self._rank]  # (LLᵀ)⁻¹L = L⁻ᵀ

    @cached_property
    def _cholesky(self) -> Sparse:
        return sparse.csc_array(self._factor.L @ sparse.diags_array(np.sqrt(self.pivots)))

    def lower(self) -> Sparse:
        return self._cholesky
