"""CHOLMOD through scikit-sparse 0.4, and whether scikit-sparse can be used at all."""

from __future__ import annotations

import threading
import weakref
from collections import deque
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from femspde._errors import NumericalError
from femspde._types import Array, Sparse
from femspde.linalg._factor import NotPositiveDefiniteError
from femspde.linalg._pattern import Pattern
from femspde.linalg._threads import serial_blas, serial_openmp

if TYPE_CHECKING:
    from sksparse.cholmod import Factor as NativeFactor

DISSECT_FROM = 15_000  # below this size, finding a nested dissection costs more than it saves
THREADED_FROM = 5e9  # flops
RECYCLED_UP_TO = 10**8  # entries of the factor
LONG_INDICES_FROM = 2**30  # entries of the factor, before CHOLMOD pads them


def version() -> str:
    return getattr(import_module("sksparse"), "__version__", "unknown")


@cache
def obstacle() -> str | None:
    """Why scikit-sparse cannot be used, or None if it can."""
    try:
        import_module("sksparse.cholmod")
    except (ImportError, ValueError) as error:  # ValueError: built against another NumPy
        return f"scikit-sparse cannot be imported ({error})"
    if not version().startswith(("0.4.", "0.5.")):
        return f"scikit-sparse {version()} is installed, while femspde drives only 0.4 and 0.5"
    return None


def _analyse(lower: Pattern, ordering: str, long: bool) -> tuple[NativeFactor, Sparse]:
    """CHOLMOD's analysis, and a matrix of the pattern with the index type that it wants."""
    api = import_module("sksparse.cholmod")
    index = np.int64 if long else np.int32
    matrix = sparse.csc_matrix(lower.matrix(np.ones(lower.nnz)))
    matrix.indices = matrix.indices.astype(index, copy=False)
    matrix.indptr = matrix.indptr.astype(index, copy=False)
    try:
        # Supernodal always: the simplicial LDLᵀ would accept an indefinite matrix.
        analysis = api.analyze(matrix, mode="supernodal", ordering_method=ordering, use_long=long)
    except api.CholmodNotInstalledError:  # built without METIS
        return _analyse(lower, "amd", long)
    except (api.CholmodTooLargeError, api.CholmodOutOfMemoryError) as error:
        if long:
            raise NumericalError(f"The matrix is too large to analyse: {error}") from error
        return _analyse(lower, ordering, True)
    return analysis, matrix


class Cholmod:
    """A `CholeskyBackend` on CHOLMOD's supernodal factorisation."""

    BYTES_PER_ENTRY = 12

    @staticmethod
    def ordering(lower: Pattern) -> Array:
        method = "metis" if lower.size >= DISSECT_FROM else "default"
        analysis, _ = _analyse(lower, method, lower.nnz >= LONG_INDICES_FROM)
        return np.array(analysis.P())

    def __init__(self, lower: Pattern, entries: int, flops: float) -> None:
        self._analysis, self._matrix = _analyse(lower, "natural", entries >= LONG_INDICES_FROM)
        if not np.array_equal(self._analysis.P(), np.arange(lower.size)):
            raise NumericalError("This CHOLMOD reorders unasked. Set FEMSPDE_BACKEND=superlu.")
        self._api = import_module("sksparse.cholmod")
        self._small = flops < THREADED_FROM
        # Factors that stem from one analysis share CHOLMOD's workspace.
        self._lock = threading.Lock()
        # The storage of a factor that nobody holds any more; new pages cost a fifth of the time.
        self._spare: deque[NativeFactor] = deque(maxlen=int(entries < RECYCLED_UP_TO))

    def factorise(self, values: Array) -> CholmodFactor:
        try:
            with self._lock, serial_openmp(), serial_blas(self._small):
                factor = self._spare.pop() if self._spare else self._analysis.copy()
                self._matrix.data = values
                factor.cholesky_inplace(self._matrix)
        except self._api.CholmodNotPositiveDefiniteError:
            raise NotPositiveDefiniteError from None
        except self._api.CholmodOutOfMemoryError as error:
            raise NumericalError("CHOLMOD ran out of memory. Use a coarser mesh.") from error
        result = CholmodFactor(factor, self._lock)
        weakref.finalize(result, self._spare.append, factor)
        return result


class CholmodFactor:
    """A `Triangle` that CHOLMOD holds. The lock guards the workspace of its analysis."""

    def __init__(self, factor: NativeFactor, lock: threading.Lock) -> None:
        self._factor = factor
        self._lock = lock
        self.pivots: Array = factor.D()

    def solve(self, rhs: Array) -> Array:
        with self._lock, serial_openmp(), serial_blas():
            return self._factor.solve_A(rhs)

    def colour(self, white: Array) -> Array:
        with self._lock, serial_openmp(), serial_blas():
            return self._factor.solve_Lt(white, use_LDLt_decomposition=False)

    def lower(self) -> Sparse:
        """A copy of the whole factor, so ask once."""
        with self._lock:
            return self._factor.L()
