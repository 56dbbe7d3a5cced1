"""SciPy's BLAS in place on parts of matrices, which its Python wrappers would copy."""

import ctypes
from functools import cache
from typing import Any

from scipy.linalg import cython_blas

from femspde._types import Array

_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, count: int) -> Any:
    capsule = cython_blas.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(_address(capsule, _name(capsule)))


def _by_columns(matrix: Array) -> bool:
    return matrix.strides[0] == 8 or matrix.shape[0] == 1


def _call(name: str, *arguments: Any) -> None:
    """Fortran takes everything by reference, and each matrix with the stride of its columns."""
    passed: list[Any] = []
    for argument in arguments:
        if isinstance(argument, bytes):
            passed.append(argument)
        elif isinstance(argument, int):
            passed.append(ctypes.byref(ctypes.c_int(argument)))
        elif isinstance(argument, float):
            passed.append(ctypes.byref(ctypes.c_double(argument)))
        else:
            if argument.dtype != float or not _by_columns(argument):
                raise AssertionError("BLAS needs doubles in contiguous columns")
            stride = argument.strides[1] // 8 if argument.shape[1] > 1 else len(argument)
            passed += [argument.ctypes.data, ctypes.byref(ctypes.c_int(stride))]
    _routine(name, len(passed))(*passed)


def subtract_product(target: Array, a: Array, b: Array) -> None:
    """target −= a @ b. Each may lie in memory by rows or by columns."""
    if target.shape != (len(a), b.shape[1]) or a.shape[1] != len(b):
        raise AssertionError("the shapes do not match")
    if not (target.size and a.size):
        return
    if not _by_columns(target):
        target, a, b = target.T, b.T, a.T
    (flag_a, left), (flag_b, right) = ((b"N", m) if _by_columns(m) else (b"T", m.T) for m in (a, b))
    _call("dgemm", flag_a, flag_b, *target.shape, a.shape[1], -1.0, left, right, 1.0, target)


def subtract_square(target: Array, a: Array) -> None:
    """The lower triangle of target −= a aᵀ."""
    if a.size:
        _call("dsyrk", b"L", b"N", *a.shape, -1.0, a, 1.0, target[: len(a), : len(a)])


def divide(matrix: Array, lower: Array, *, transposed: bool) -> None:
    """matrix ← matrix L⁻¹, or matrix L⁻ᵀ."""
    if matrix.size:
        _call(
            "dtrsm",
            b"R",
            b"L",
            b"T" if transposed else b"N",
            b"N",
            *matrix.shape,
            1.0,
            lower,
            matrix,
        )


def multiply(matrix: Array, lower: Array) -> None:
    """matrix ← matrix Lᵀ."""
    _call("dtrmm", b"R", b"L", b"T", b"N", *matrix.shape, 1.0, lower, matrix)
