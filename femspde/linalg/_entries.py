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
