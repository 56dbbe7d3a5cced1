"""SciPy's BLAS in place on parts of matrices, which its Python wrappers would copy."""

import ctypes
from collections.abc import Callable
from functools import cache

from scipy.linalg import cython_blas

from femspde._types import Array

_DOUBLE = 8  # bytes

_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, count: int) -> Callable[..., None]:
    capsule = cython_blas.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(_address(capsule, _name(capsule)))


def _by_columns(matrix: Array) -> bool:
    return matrix.strides[0] == _DOUBLE or matrix.shape[0] == 1


def _operand(matrix: Array) -> tuple[bytes, Array]:
    """BLAS's flag for a transpose, and the matrix in contiguous columns."""
    return (b"N", matrix) if _by_columns(matrix) else (b"T", matrix.T)


def _call(name: str, *arguments: bytes | int | float | Array) -> None:
    """Fortran takes everything by reference, and each matrix with the stride of its columns."""
    passed: list[object] = []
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
            stride = argument.strides[1] // _DOUBLE if argument.shape[1] > 1 else len(argument)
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
    flag_a, left = _operand(a)
    flag_b, right = _operand(b)
    _call("dgemm", flag_a, flag_b, *target.shape, a.shape[1], -1.0, left, right, 1.0, target)


def subtract_square(target: Array, a: Array) -> None:
    """The lower triangle of target −= a aᵀ."""
    if a.size:
        _call("dsyrk", b"L", b"N", *a.shape, -1.0, a, 1.0, target[: len(a), : len(a)])


def divide(matrix: Array, lower: Array, *, transposed: bool) -> None:
    """matrix ← matrix L⁻¹, or matrix L⁻ᵀ."""
    if matrix.size:
        flag = b"T" if transposed else b"N"
        _call("dtrsm", b"R", b"L", flag, b"N", *matrix.shape, 1.0, lower, matrix)


def multiply(matrix: Array, lower: Array) -> None:
    """matrix ← matrix Lᵀ."""
    _call("dtrmm", b"R", b"L", b"T", b"N", *matrix.shape, 1.0, lower, matrix)
