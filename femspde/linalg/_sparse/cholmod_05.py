"""CHOLMOD through scikit-sparse 0.5, whose API is not that of 0.4."""

from __future__ import annotations

import threading
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from femspde._errors import NumericalError
from femspde._types import Array, Sparse
from femspde.linalg._factor import NotPositiveDefiniteError
from femspde.linalg._pattern import Pattern
from femspde.linalg._sparse import cholmod
from femspde.linalg._threads import serial_blas, serial_openmp


def _analyse(lower: Pattern, ordering: str, long: bool) -> tuple[Any, Sparse]:
    """CHOLMOD's analysis, and a matrix of the pattern with the index type that it wants."""
    api = import_module("sksparse.cholmod")
    matrix = sparse.csc_array(lower.matrix(np.ones(lower.nnz)))
    matrix.indices = matrix.indices.astype(np.int64 if long else np.int32)
    matrix.indptr = matrix.indptr.astype(matrix.indices.dtype)
    try:
        analysis = api.CholeskyFactor(
            matrix, lower=True, order=ordering, supernodal_mode="supernodal"
        )
    except api.CholmodNotInstalledError:  # built without METIS
        return _analyse(lower, "amd", long)
    except (api.CholmodOverflowError, api.CholmodOutOfMemoryError) as error:
        if long:
            raise NumericalError(f"The matrix is too large to analyse: {error}") from error
        return _analyse(lower, ordering, True)
    return analysis, matrix


class Cholmod05:
    """A `CholeskyBackend` on CHOLMOD's supernodal factorisation.

    It factorises SPS, with S diagonal such that the diagonal is 1. Otherwise scikit-sparse would
    warn of a nearly singular matrix wherever unknowns merely have different units.
    """

    BYTES_PER_ENTRY = 24  # only a copy of L shows the pivots

    @staticmethod
    def ordering(lower: Pattern) -> Array:
        method = "metis" if lower.size >= cholmod.DISSECT_FROM else "default"
        return np.array(_analyse(lower, method, lower.nnz >= cholmod.LONG_INDICES_FROM)[0].perm)

    def __init__(self, lower: Pattern, entries: int, flops: float) -> None:
        long = entries >= cholmod.LONG_INDICES_FROM
        self._analysis, self._matrix = _analyse(lower, "natural", long)
        if not np.array_equal(self._analysis.perm, np.arange(lower.size)):
            raise NumericalError("This CHOLMOD reorders unasked. Set FEMSPDE_BACKEND=cvxopt.")
        self._api = import_module("sksparse.cholmod")
        self._lower = lower
        self._small = flops < cholmod.THREADED_FROM
        self._lock = threading.Lock()

    def factorise(self, values: Array) -> Cholmod05Factor:
        diagonal = values[self._lower.indptr[:-1]]
        if not np.all(diagonal > 0):
            raise NotPositiveDefiniteError
        scales = diagonal**-0.5
        try:
            with self._lock, serial_openmp(), serial_blas(self._small):
                self._matrix.data = values * scales[self._lower.rows] * scales[self._lower.columns]
                factor = self._analysis.copy()
                factor.factorize(self._matrix, ldl=False)
            return Cholmod05Factor(factor, scales)
        except self._api.CholmodNotPositiveDefiniteError:
            raise NotPositiveDefiniteError from None
        except self._api.CholmodOutOfMemoryError as error:
            raise NumericalError("CHOLMOD ran out of memory. Use a coarser mesh.") from error


class Cholmod05Factor:
    """A `Triangle` that CHOLMOD holds as SL. The lock guards its workspace."""

    def __init__(self, factor: Any, scales: Array) -> None:
        self._factor = factor
        self._scales = scales
        self._lock = threading.Lock()
        self._lower = factor.get_factor("LL", lower=True)
        self._lower.data /= scales[self._lower.indices]
        self.pivots: Array = self._lower.diagonal() ** 2

    def solve(self, rhs: Array) -> Array:
        return self._solve((rhs.T * self._scales).T, "A")

    def colour(self, white: Array) -> Array:
        return self._solve(white, "Lt")

    def _solve(self, rhs: Array, system: str) -> Array:
        with self._lock, serial_openmp(), serial_blas():
            return (self._factor.solve(rhs, system=system).T * self._scales).T

    def lower(self) -> Sparse:
        return self._lower
