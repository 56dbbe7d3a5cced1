"""The one place that talks to scikit-sparse."""

import threading
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from femspde._errors import NumericalError
from femspde._types import Array, Sparse
from femspde.linalg._factor import NotPositiveDefiniteError
from femspde.linalg._pattern import Pattern
from femspde.linalg._threads import serial_blas, serial_openmp

_DISSECT_FROM = 15_000  # below this size, finding a nested dissection costs more than it saves
_THREADED_FROM = 5e9  # flops
_LONG_INDICES_FROM = 2**30  # entries of the factor, before CHOLMOD pads them


@cache
def obstacle() -> str | None:
    """Why CHOLMOD cannot be used, or None if it can."""
    try:
        version = getattr(import_module("sksparse"), "__version__", "unknown")
        import_module("sksparse.cholmod")
    except (ImportError, ValueError) as error:  # ValueError: built against another NumPy
        return f"scikit-sparse cannot be imported ({error})"
    if not version.startswith("0.4."):
        return f"scikit-sparse {version} is installed, and femspde drives only 0.4.x"
    return None


class Cholmod:
    """CHOLMOD's symbolic analysis of a lower-triangular pattern."""

    def __init__(self, lower: Pattern) -> None:
        from femspde.linalg._symbolic import Symbolic

        self._lower = lower
        self._api = import_module("sksparse.cholmod")
        # Factors that stem from one analysis share CHOLMOD's workspace.
        self._lock = threading.Lock()
        self._analyse(np.int32 if lower.nnz < _LONG_INDICES_FROM else np.int64)
        self.symbolic = Symbolic(lower, self._analysis.P())
        if self.symbolic.nnz >= _LONG_INDICES_FROM and self._index is np.int32:
            self._analyse(np.int64)
            self.symbolic = Symbolic(lower, self._analysis.P())

    def _matrix(self, values: Array) -> Sparse:
        matrix = sparse.csc_matrix(self._lower.matrix(values))
        matrix.indices = matrix.indices.astype(self._index, copy=False)
        matrix.indptr = matrix.indptr.astype(self._index, copy=False)
        return matrix

    def _analyse(self, index: type) -> None:
        self._index = index
        matrix = self._matrix(np.ones(self._lower.nnz))
        # Supernodal always: the simplicial LDLᵀ would accept an indefinite matrix.
        options = {"mode": "supernodal", "use_long": index is np.int64}
        ordering = "metis" if self._lower.size >= _DISSECT_FROM else "default"
        try:
            try:
                self._analysis = self._api.analyze(matrix, ordering_method=ordering, **options)
            except self._api.CholmodNotInstalledError:
                self._analysis = self._api.analyze(matrix, ordering_method="amd", **options)
        except (self._api.CholmodTooLargeError, self._api.CholmodOutOfMemoryError) as error:
            if index is np.int64:
                raise NumericalError(f"The matrix is too large to analyse: {error}") from error
            self._analyse(np.int64)

    def factorise(self, values: Array) -> "CholmodFactor":
        small = self.symbolic.flops < _THREADED_FROM
        try:
            with self._lock, serial_openmp(), serial_blas(small):
                return CholmodFactor(self._analysis.cholesky(self._matrix(values)), self._lock)
        except self._api.CholmodNotPositiveDefiniteError:
            raise NotPositiveDefiniteError from None
        except self._api.CholmodOutOfMemoryError as error:
            raise NumericalError("CHOLMOD ran out of memory. Use a coarser mesh.") from error


class CholmodFactor:
    def __init__(self, factor: Any, lock: Any) -> None:
        self._factor, self._lock = factor, lock
        self.pivots: Array = factor.D()

    def solve(self, rhs: Array) -> Array:
        with self._lock, serial_openmp(), serial_blas():
            return self._factor.solve_A(rhs)

    def colour(self, white: Array) -> Array:
        with self._lock, serial_openmp(), serial_blas():
            return self._factor.apply_Pt(self._factor.solve_Lt(white, use_LDLt_decomposition=False))

    def lower(self) -> Sparse:
        """A copy of the whole factor, so ask once."""
        with self._lock:
            return self._factor.L()
