"""Dense steps of a block Cholesky factorisation, in place on Fortran-ordered arrays.

A block column is a list: the diagonal block, then the blocks below it. Column k is eliminated by

    Lₖₖ Lₖₖᵀ = Pₖₖ        Lᵢₖ = Pᵢₖ Lₖₖ⁻ᵀ        Pᵢⱼ −= Lᵢₖ Lⱼₖᵀ  for i ≥ j > k

(Golub and Van Loan 2013, "Matrix Computations"). All calls go to SciPy's BLAS, so that only one
thread pool is ever awake.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from femspde._types import Array
from femspde.linalg._banded.blas import divide, multiply, subtract_product, subtract_square
from femspde.linalg._factor import NotPositiveDefiniteError

THREADED_FROM = 400  # block width
_PANEL = 128  # columns: enough for BLAS to be fast, and few enough to follow the zeros
_STRIP = 64  # columns mirrored at once


def _stairs(part: Array) -> list[tuple[slice, int]]:
    """Panels of columns, each with the number of rows that are not zero in it or before it.

    The outermost block of the band is a sparse, banded matrix, so its part of L is nearly upper
    triangular. Skipping the zeros halves its cost.
    """
    from femspde.linalg._entries import column_heights

    width = part.shape[1]
    if min(part.shape) <= _PANEL:
        return [(slice(0, width), len(part))]
    heights = column_heights(part)
    panels = (slice(start, min(start + _PANEL, width)) for start in range(0, width, _PANEL))
    return [(panel, int(heights[panel.stop - 1])) for panel in panels]


def factorise_column(column: Sequence[Array]) -> float:
    """Turn a fully updated block column of P into that of L; return its share of log det P."""
    diagonal = column[0]
    if not diagonal.size:
        return 0.0
    _, failed = lapack.dpotrf(diagonal, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise NotPositiveDefiniteError
    for part in column[1:]:
        for panel, height in _stairs(part):
            step = part[:height, panel]
            if height <= _PANEL:
                divide(step, diagonal[panel, panel], transposed=True)
            else:  # on so narrow a triangle, BLAS multiplies much faster than it solves
                multiply(step, lapack.dtrtri(diagonal[panel, panel], lower=True)[0])
            rest = slice(panel.stop, None)
            subtract_product(part[:height, rest], step, diagonal[rest, panel].T)
    logdet = 2 * float(np.log(diagonal.diagonal()).sum())
    if not np.isfinite(logdet):
        raise NotPositiveDefiniteError
    return logdet


def update_later(column: Sequence[Array], later: Sequence[Sequence[Array]]) -> None:
    """Take a column of L out of the columns that its parts fall in; the last is the corner."""
    for i, part in enumerate(column[1:], start=1):
        stairs = _stairs(part)
        if stairs[0][1] == len(part):  # no zeros to skip
            stairs = [(slice(None), len(part))]
        for panel, height in stairs:
            for j, target in enumerate(later[:i], start=1):
                if j == i:
                    subtract_square(target[0], part[:height, panel])
                else:
                    block = target[-1] if i == len(column) - 1 else target[i - j]
                    subtract_product(block[:height], part[:height, panel], column[j][:, panel].T)


def invert_triangle(triangle: Array) -> Array:
    """(LLᵀ)⁻¹ in full."""
    inverse = lapack.dpotri(triangle, lower=True)[0] if triangle.size else triangle
    mirror(inverse)
    return inverse


def invert_column(column: Sequence[Array], known: Callable[[int, int], Array]) -> list[Array]:
    """A block column of Σ, from that of L and the blocks Σᵢⱼ = known(i, j), for i ≥ j ≥ 1.

        Yᵢ = Lᵢ₀ L₀₀⁻¹        Σᵢ₀ = −sum(Σᵢⱼ Yⱼ)        Σ₀₀ = (L₀₀ L₀₀ᵀ)⁻¹ − sum(Yᵢᵀ Σᵢ₀)

    This is Takahashi's recursion, as in `_sparse/takahashi.py`, on dense blocks.
    """
    triangle = column[0]
    diagonal = lapack.dpotri(triangle, lower=True)[0]
    weights = [part.copy(order="F") for part in column[1:]]
    parts = [np.zeros(part.shape, order="F") for part in weights]
    for weight in weights:
        divide(weight, triangle, transposed=False)
    for i, part in enumerate(parts):
        for j, weight in enumerate(weights):
            covariance = known(i + 1, j + 1) if i >= j else known(j + 1, i + 1).T
            subtract_product(part, covariance, weight)
        for start in range(0, len(diagonal), 2 * _PANEL):  # the lower triangle is enough
            panel = slice(start, start + 2 * _PANEL)
            subtract_product(diagonal[start:, panel], weights[i][:, start:].T, part[:, panel])
    mirror(diagonal)
    return [diagonal, *parts]


def mirror(matrix: Array) -> None:
    """Copy the lower triangle onto the upper, in strips that stay in the cache."""
    for start in range(0, len(matrix), _STRIP):
        strip = slice(start, start + _STRIP)
        rest = slice(start + _STRIP, None)
        matrix[strip, rest] = matrix[rest, strip].T
        square = matrix[strip, strip]
        square[...] = np.where(np.tri(len(square), dtype=bool), square, square.T)
