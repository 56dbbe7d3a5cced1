"""SciPy's SuperLU, made to act as a Cholesky solver where CHOLMOD is missing."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU as NativeFactor
from scipy.sparse.linalg import spilu, splu

from femspde._types import Array, Sparse
from femspde.linalg._factor import NotPositiveDefiniteError
from femspde.linalg._pattern import Pattern
from femspde.linalg._threads import serial_blas

_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}
# A row is crowded beyond this many entries, and this multiple of √size.
_CROWDED_ENTRIES = 100
_CROWDED_MULTIPLE = 10


def _minimum_degree(lower: Pattern) -> Array:
    graph = lower.matrix(np.ones(lower.nnz))
    graph = sparse.csc_array(graph + graph.T)
    # Nearly full rows (fixed effects) make the ordering quadratic, and belong last anyway.
    crowded = np.diff(graph.indptr) > max(_CROWDED_ENTRIES, _CROWDED_MULTIPLE * np.sqrt(lower.size))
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
    """A `CholeskyBackend` on an LU without pivoting: P = L₁DL₁ᵀ, so L = L₁√D."""

    BYTES_PER_ENTRY = 48

    @staticmethod
    def ordering(lower: Pattern) -> Array:
        return _minimum_degree(lower)

    def __init__(self, lower: Pattern, entries: int, flops: float) -> None:
        numbered = lower.matrix(np.arange(1, lower.nnz + 1))
        full = sparse.csc_array(numbered + sparse.tril(numbered, -1).T)
        full.sort_indices()
        self._full = Pattern(full)
        self._source = full.data - 1  # where each entry stands in the lower triangle

    def factorise(self, values: Array) -> "SuperLUFactor":
        matrix = self._full.matrix(values[self._source])
        try:
            with serial_blas():
                factor = splu(matrix, permc_spec="NATURAL", **_NO_PIVOTING)
        except RuntimeError:
            raise NotPositiveDefiniteError from None
        if np.any(np.array([factor.perm_r, factor.perm_c]) != np.arange(self._full.size)):
            raise NotPositiveDefiniteError
        return SuperLUFactor(factor)


class SuperLUFactor:
    """A `Triangle` that SuperLU holds, as L₁ and U = DL₁ᵀ."""

    def __init__(self, factor: NativeFactor) -> None:
        self._factor = factor
        self.pivots: Array = factor.U.diagonal()

    def solve(self, rhs: Array) -> Array:
        with serial_blas():
            return self._factor.solve(rhs)

    def colour(self, white: Array) -> Array:
        return self.solve(self._cholesky @ white)  # (LLᵀ)⁻¹L = L⁻ᵀ

    @cached_property
    def _cholesky(self) -> Sparse:
        return sparse.csc_array(self._factor.L @ sparse.diags_array(np.sqrt(self.pivots)))

    def lower(self) -> Sparse:
        return self._cholesky
