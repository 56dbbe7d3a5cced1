"""CHOLMOD from cvxopt's wheel, which needs no compiler or system library."""

from __future__ import annotations

import ctypes
import operator
import os
import sys
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property, partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_info

from femspde._errors import NumericalError
from femspde._types import Array, Sparse
from femspde.linalg._factor import NotPositiveDefiniteError
from femspde.linalg._pattern import Pattern
from femspde.linalg._sparse import cholmod, dissection
from femspde.linalg._threads import serial_blas, serial_openmp

_AS_GIVEN = {"supernodal": 2, "nmethods": 1, "postorder": False}
_BLOCKED_FROM = 4  # right-hand sides; cvxopt takes them one at a time
_COMPILED_FROM = 10**7  # their number times the entries of L; less is not worth compiling for
_WHOLE, _TRANSPOSED = 0, 5  # cvxopt's numbers for LLᵀx = b and Lᵀx = b
# From the kernels that NumPy's OpenBLAS chose, to the best of those that cvxopt's has.
_KERNELS = {
    **dict.fromkeys(("skylakex", "cooperlake", "sapphirerapids"), "SkylakeX"),
    **dict.fromkeys(("haswell", "zen"), "Haswell"),
}

_lock = threading.RLock()  # cvxopt has one workspace and one set of options


def _renew_lock() -> None:
    """In a forked child, the thread that held the lock is gone."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def _current_kernels() -> Iterator[None]:
    """For the import. The wheel's old OpenBLAS takes a newer processor for a Pentium 4."""
    name = "OPENBLAS_CORETYPE"
    chosen = (str(library.get("architecture")).lower() for library in threadpool_info())
    kernels = next((_KERNELS[own] for own in chosen if own in _KERNELS), None)
    if kernels is None or name in os.environ or "cvxopt" in sys.modules:
        yield
        return
    os.putenv(name, kernels)  # for C alone: `os.environ` never shows it
    try:
        yield
    finally:
        os.unsetenv(name)


@cache
def _cvxopt() -> ModuleType:
    with _lock, _current_kernels():
        import_module("cvxopt.cholmod")
        import_module("cvxopt.amd")
        return import_module("cvxopt")


def _call(module: ModuleType, function: str, options: dict[str, Any], *arguments: Any) -> Any:
    """Call one of cvxopt's functions under our options, and put the caller's back."""
    with _lock:
        restore = partial(setattr, module, "options", module.options)
        swap = partial(setattr, module, "options", options)
        work = partial(getattr(module, function), *arguments)
        try:
            # No bytecode runs between the three, so no other thread sees our options.
            return list(map(operator.call, (swap, work, restore)))[1]
        except MemoryError as error:
            raise NumericalError("CHOLMOD ran out of memory. Use a coarser mesh.") from error
        finally:
            restore()


def _cholmod(function: str, *arguments: Any) -> Any:
    return _call(_cvxopt().cholmod, function, _AS_GIVEN, *arguments)


def _dense(values: Array) -> Any:
    """A copy as cvxopt's matrix, written through its buffer."""
    columns = values.reshape(len(values), -1)
    matrix = _cvxopt().matrix(0, columns.shape, "d")
    np.asarray(matrix)[:] = columns
    return matrix


def _integers(values: Array) -> Any:
    # From C's int: on Windows, cvxopt's buffers of integers misstate their width.
    return _cvxopt().matrix(values.astype(np.intc))


def _ones(lower: Pattern) -> Any:
    rows, columns = _integers(lower.rows), _integers(lower.columns)
    return _cvxopt().spmatrix(1.0, rows, columns, (lower.size, lower.size))


class _Header(ctypes.Structure):
    """The start of `cholmod_factor`, a public struct that is the same in CHOLMOD 3 to 5."""

    _fields_ = [
        (name, ctypes.c_size_t)
        for name in (
            *("n", "minor", "Perm", "ColCount", "IPerm", "nzmax", "p", "i", "x", "z", "nz"),
            *("next", "prev", "nsuper", "ssize", "xsize", "maxcsize", "maxesize"),
            *("super", "pi", "px", "s"),
        )
    ]


def _header(capsule: object) -> _Header:
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    label = name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return _Header.from_address(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, label))


def _view(address: int, count: int, dtype: type = np.intp) -> Array:
    memory = ctypes.c_char * (count * np.dtype(dtype).itemsize)
    return np.frombuffer(memoryview(memory.from_address(address)), dtype)


@cache
def obstacle() -> str | None:
    """Why cvxopt's CHOLMOD cannot be used, or None if it can."""
    try:
        _cvxopt()
    except ImportError as error:
        return f"cvxopt cannot be imported ({error})"
    # Check the struct on a known factor, and its counts before any of its pointers.
    matrix = _cvxopt().sparse(_dense(np.array([[4.0, 2.0], [2.0, 10.0]])))
    capsule = _cholmod("symbolic", matrix, _integers(np.arange(2)))
    _cholmod("numeric", matrix, capsule)
    own = _header(capsule)
    if (
        (own.n, own.minor, own.nsuper, own.ssize, own.xsize) == (2, 2, 1, 2, 4)
        and list(_view(own.px, 2)) == [0, 4]
        and np.allclose(_view(own.x, 4, np.float64)[[0, 1, 3]], [2, 1, 3])
    ):
        return None
    return f"the CHOLMOD in cvxopt {_cvxopt().__version__} is of a kind that femspde cannot read"


class CvxoptCholmod:
    """A `CholeskyBackend` on CHOLMOD's supernodal factorisation.

    L is read where CHOLMOD holds it: cvxopt's `getfactor` copies it thrice and destroys the factor.
    """

    BYTES_PER_ENTRY = 16

    @staticmethod
    def ordering(lower: Pattern) -> Array:
        if lower.size >= cholmod.DISSECT_FROM and dissection.available():
            return dissection.nested_dissection(lower)
        return np.fromiter(_call(_cvxopt().amd, "order", {}, _ones(lower)), np.intp)

    def __init__(self, lower: Pattern, entries: int, flops: float) -> None:
        self._matrix = _ones(lower)
        self._values = _dense(np.zeros(lower.nnz))
        self._natural = _integers(np.arange(lower.size))
        self._small = flops < cholmod.THREADED_FROM
        capsule = self._analyse()
        own = _header(capsule)
        if not np.array_equal(_view(own.Perm, own.n), np.arange(lower.size)):
            raise NumericalError("This CHOLMOD reorders unasked. Set FEMSPDE_BACKEND=superlu.")
        starts = [_view(address, own.nsuper + 1).copy() for address in (own.super, own.pi, own.px)]
        self.supernodes = (*starts, _view(own.s, own.ssize).copy())
        # The storage of a factor that nobody holds any more, which also saves a new analysis.
        self._spare = deque([capsule], maxlen=1)
        self._recycle = entries < cholmod.RECYCLED_UP_TO

    def _analyse(self) -> object:
        return _cholmod("symbolic", self._matrix, self._natural)

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The indices and indptr of L, which all its copies share."""
        from femspde.linalg._sparse import supernodal

        first, row_start, _, rows = self.supernodes
        return supernodal.pattern(first, row_start, rows)

    def factorise(self, values: Array) -> CvxoptFactor:
        with _lock, serial_openmp(), serial_blas(self._small):
            capsule = self._spare.pop() if self._spare else self._analyse()
            np.asarray(self._values)[:, 0] = values
            self._matrix.V = self._values
            try:
                _cholmod("numeric", self._matrix, capsule)
            except ArithmeticError:
                raise NotPositiveDefiniteError from None
        result = CvxoptFactor(capsule, self)
        if self._recycle:
            weakref.finalize(result, self._spare.append, capsule)
        return result


class CvxoptFactor:
    """A `Triangle` that cvxopt's CHOLMOD holds."""

    def __init__(self, capsule: object, analysis: CvxoptCholmod) -> None:
        self._capsule = capsule
        self._analysis = analysis
        own = _header(capsule)
        self._panels = _view(own.x, own.xsize, np.float64)  # valid while the capsule is held
        self.pivots: Array = np.asarray(_cholmod("diag", capsule))[:, 0] ** 2

    def solve(self, rhs: Array) -> Array:
        return self._solve(rhs, _WHOLE)

    def colour(self, white: Array) -> Array:
        return self._solve(white, _TRANSPOSED)

    def _solve(self, rhs: Array, system: int) -> Array:
        if not rhs.size:
            return np.zeros(rhs.shape)
        count = rhs.size // len(rhs)
        if count < _BLOCKED_FROM or count * len(self._panels) < _COMPILED_FROM:
            matrix = _dense(rhs)
            with serial_blas():
                _cholmod("solve", self._capsule, matrix, system)
            return np.array(matrix).reshape(rhs.shape)
        from femspde.linalg._sparse import supernodal

        result = np.array(rhs, float, order="C")
        first, row_start, value_start, rows = self._analysis.supernodes
        with serial_blas():
            if system == _WHOLE:
                supernodal.forward(first, row_start, value_start, rows, self._panels, result)
            supernodal.backward(first, row_start, value_start, rows, self._panels, result)
        return result

    def lower(self) -> Sparse:
        """A copy of the factor's values, so ask once."""
        from femspde.linalg._sparse import supernodal

        indices, indptr = self._analysis.pattern
        data = np.empty(len(indices))
        first, row_start, value_start, _ = self._analysis.supernodes
        supernodal.pack(first, row_start, value_start, self._panels, data)
        return sparse.csc_array((data, indices, indptr), shape=(len(self.pivots),) * 2)
