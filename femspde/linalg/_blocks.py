"""Dense steps of a block Cholesky factorisation, in place on Fortran-ordered arrays.

A block column is a list: the diagonal block, then the blocks below it. All calls go to SciPy's
BLAS, so that only one thread pool is ever awake.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from femspde._types import Array
from femspde.linalg._factor import NotPositiveDefiniteError

THREADED_FROM = 400  # block width


def subtract_product(
    target: Array, a: Array, b: Array, *, ta: bool = False, tb: bool = False
) -> None:
    """target −= a b, with either transposed on request."""
    if target.size and a.size:
        result = blas.dgemm(-1.0, a, b, 1.0, target, trans_a=ta, trans_b=tb, overwrite_c=True)
        if result is not target:
            target[...] = result


def subtract_square(target: Array, a: Array) -> None:
    """The lower triangle of target −= a aᵀ."""
    if a.size:
        blas.dsyrk(-1.0, a, 1.0, target, lower=True, overwrite_c=True)


def solve_lower(triangle: Array, rhs: Array, *, transposed: bool = False) -> Array:
    return blas.dtrsm(1.0, triangle, rhs, lower=True, trans_a=transposed) if rhs.size else rhs


def factorise_column(column: Sequence[Array]) -> float:
    """Turn a fully updated block column of P into that of L; return its share of log det P."""
    diagonal = column[0]
    if not diagonal.size:
        return 0.0
    if lapack.dpotrf(diagonal, lower=True, overwrite_a=True, clean=False)[1]:
        raise NotPositiveDefiniteError
    for part in column[1:]:
        if part.size:
            blas.dtrsm(1.0, diagonal, part, side=1, lower=True, trans_a=True, overwrite_b=True)
    logdet = 2 * float(np.log(diagonal.diagonal()).sum())
    if not np.isfinite(logdet):
        raise NotPositiveDefiniteError
    return logdet


def update_later(column: Sequence[Array], later: Sequence[Sequence[Array]]) -> None:
    """Take a column of L out of the columns that its parts fall in; the last is the corner."""
    for j, target in enumerate(later, start=1):
        subtract_square(target[0], column[j])
        for i in range(j + 1, len(column)):
            part = target[-1] if i == len(column) - 1 else target[i - j]
            subtract_product(part, column[i], column[j], tb=True)


def invert_column(column: Sequence[Array], known: Callable[[int, int], Array]) -> list[Array]:
    """Takahashi's step: a block column of Σ, from that of L and the blocks Σ[i, j], i ≥ j ≥ 1."""
    triangle = column[0]
    if not triangle.size:
        return [triangle]
    diagonal = lapack.dpotri(triangle, lower=True)[0]
    weights = [
        blas.dtrsm(1.0, triangle, p, side=1, lower=True) if p.size else p for p in column[1:]
    ]
    parts = [np.zeros(part.shape, order="F") for part in weights]
    for i, part in enumerate(parts):
        for j, weight in enumerate(weights):
            subtract_product(part, known(max(i, j) + 1, min(i, j) + 1), weight, ta=j > i)
        subtract_product(diagonal, weights[i], part, ta=True)
    mirror(diagonal)
    return [diagonal, *parts]


def mirror(matrix: Array) -> None:
    """Copy the lower triangle onto the upper, in strips that stay in the cache."""
    for start in range(0, len(matrix), 64):
        strip, rest = slice(start, start + 64), slice(start + 64, None)
        matrix[strip, rest] = matrix[rest, strip].T
        square = matrix[strip, strip]
        square[...] = np.where(np.tri(len(square), dtype=bool), square, square.T)
