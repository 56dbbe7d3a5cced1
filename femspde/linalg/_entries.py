"""Compiled look-ups and updates of single entries in a column-compressed pattern."""

import numpy as np
from numba import njit

from femspde._types import Array


@njit(cache=True, inline="always")
def search(values: Array, start: int, stop: int, wanted: int) -> int:
    """The position of `wanted` in the sorted values[start:stop], or -1."""
    low, high = np.int64(start), np.int64(stop)
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low if low < stop and values[low] == wanted else -1  # type: ignore[return-value]


@njit(cache=True, nogil=True)
def find_entries(indptr: Array, indices: Array, rows: Array, columns: Array) -> Array:
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        found[k] = search(indices, indptr[columns[k]], indptr[columns[k] + 1], rows[k])
    return found


@njit(cache=True, nogil=True)
def weighted_gram(
    indptr: Array, indices: Array, row_start: Array, columns: Array, data: Array, weights: Array
) -> Array:
    """The lower triangle of Aᵀ diag(weights) A on a pattern, for A in sorted compressed rows."""
    values = np.zeros(len(indices))
    for row in range(len(weights)):
        for a in range(row_start[row], row_start[row + 1]):
            at, stop = np.int64(indptr[columns[a]]), indptr[columns[a] + 1]
            scaled = weights[row] * data[a]
            for b in range(a, row_start[row + 1]):
                if indices[at] != columns[b]:
                    at = np.int64(search(indices, at, stop, columns[b]))  # type: ignore[arg-type]
                values[at] += scaled * data[b]
                at += 1
    return values


@njit(cache=True, nogil=True)
def product_values(target: tuple, left: tuple, right: tuple) -> Array:
    """left @ right on a pattern. Matrices are (indptr, rows, values); the target has no values."""
    values = np.zeros(len(target[1]), right[2].dtype)
    work = np.zeros(len(target[0]), right[2].dtype)
    for column in range(len(target[0]) - 1):
        for b in range(right[0][column], right[0][column + 1]):
            middle, weight = right[1][b], right[2][b]
            for a in range(left[0][middle], left[0][middle + 1]):
                work[np.uint64(left[1][a])] += left[2][a] * weight
        for at in range(target[0][column], target[0][column + 1]):
            values[at] = work[target[1][at]]
            work[target[1][at]] = 0
    return values


@njit(cache=True, nogil=True)
def add_panel_variances(
    by_column: tuple,
    by_row: tuple,
    first: int,
    band_end: int,
    border: int,
    panel: Array,
    out: Array,
) -> None:
    """Add to each bᵀΣb what one block column of Σ contributes.

    The panel's columns start at `first`; its rows run from there to `band_end`, then from `border`.
    """
    last = first + panel.shape[1]
    for column in range(first, last):
        for a in range(by_column[0][column], by_column[0][column + 1]):
            row, total = by_column[1][a], 0.0
            for b in range(by_row[0][row], by_row[0][row + 1]):
                other = by_row[1][b]
                if first <= other < band_end:
                    entry = panel[other - first, column - first]
                elif other >= border:
                    entry = panel[other - border + band_end - first, column - first]
                else:
                    continue
                total += (1 if other < last else 2) * by_row[2][b] * entry
            out[row] += by_column[2][a] * total


@njit(cache=True, nogil=True)
def column_heights(matrix: Array) -> Array:
    """For each column, the rows down to the last entry that is not zero in it or before it."""
    heights, height = np.full(matrix.shape[1], 0), 0
    for column in range(matrix.shape[1]):
        for row in range(len(matrix) - 1, height - 1, -1):
            if matrix[row, column] != 0:
                height = row + 1
                break
        heights[column] = height
    return heights
