"""Compiled look-ups and updates of single entries in a column-compressed pattern."""

import numpy as np

from femspde._compiled import kernel
from femspde._types import Array

Compressed = tuple[Array, Array, Array]  # indptr, indices, values


@kernel(inline="always")
def search(values: Array, start: int, stop: int, wanted: int) -> int:
    """The position of `wanted` in the sorted values[start:stop], or -1."""
    low = np.int64(start)
    high = np.int64(stop)
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low if low < stop and values[low] == wanted else -1  # type: ignore[return-value]


@kernel(nogil=True)
def find_entries(indptr: Array, indices: Array, rows: Array, columns: Array) -> Array:
    """The position of each (row, column) among the stored entries, or -1."""
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        found[k] = search(indices, indptr[columns[k]], indptr[columns[k] + 1], rows[k])
    return found


@kernel(nogil=True)
def weighted_gram(
    indptr: Array, indices: Array, row_start: Array, columns: Array, data: Array, weights: Array
) -> Array:
    """The lower triangle of Aᵀ diag(weights) A on a pattern, for A in sorted compressed rows."""
    values = np.zeros(len(indices))
    for row in range(len(weights)):
        for a in range(row_start[row], row_start[row + 1]):
            at = np.int64(indptr[columns[a]])
            stop = indptr[columns[a] + 1]
            scaled = weights[row] * data[a]
            for b in range(a, row_start[row + 1]):
                if indices[at] != columns[b]:
                    at = np.int64(search(indices, at, stop, columns[b]))
                values[at] += scaled * data[b]
                at += 1
    return values


@kernel(nogil=True)
def product_values(target: tuple, left: tuple, right: tuple) -> Array:
    """left @ right on a pattern. Matrices are (indptr, rows, values); the target has no values."""
    target_start, target_rows = target[:2]
    left_start, left_rows, left_values = left
    right_start, right_rows, right_values = right
    values = np.zeros(len(target_rows), right_values.dtype)
    work = np.zeros(len(target_start), right_values.dtype)  # one dense column of the product
    for column in range(len(target_start) - 1):
        for b in range(right_start[column], right_start[column + 1]):
            middle = right_rows[b]
            weight = right_values[b]
            for a in range(left_start[middle], left_start[middle + 1]):
                work[np.uint64(left_rows[a])] += left_values[a] * weight
        for at in range(target_start[column], target_start[column + 1]):
            values[at] = work[target_rows[at]]
            work[target_rows[at]] = 0
    return values


@kernel(nogil=True)
def add_panel_variances(
    by_column: Compressed,
    by_row: Compressed,
    first: int,
    band_end: int,
    border: int,
    panel: Array,
    out: Array,
) -> None:
    """Add to each bᵀΣb what one block column of Σ contributes.

    The panel's columns start at `first`; its rows run from there to `band_end`, then from `border`.
    """
    column_start, rows, column_values = by_column
    row_start, columns, row_values = by_row
    last = first + panel.shape[1]
    for column in range(first, last):
        for a in range(column_start[column], column_start[column + 1]):
            row = rows[a]
            total = 0.0
            for b in range(row_start[row], row_start[row + 1]):
                other = columns[b]
                if first <= other < band_end:
                    entry = panel[other - first, column - first]
                elif other >= border:
                    entry = panel[other - border + band_end - first, column - first]
                else:
                    continue
                copies = 1 if other < last else 2  # a block below the diagonal has a mirror image
                total += copies * row_values[b] * entry
            out[row] += column_values[a] * total


@kernel(nogil=True)
def column_heights(matrix: Array) -> Array:
    """For each column, the rows down to the last entry that is not zero in it or before it."""
    heights = np.full(matrix.shape[1], 0)
    height = 0
    for column in range(matrix.shape[1]):
        for row in range(len(matrix) - 1, height - 1, -1):
            if matrix[row, column] != 0:
                height = row + 1
                break
        heights[column] = height
    return heights


@kernel(nogil=True)
def block_reach(
    row_start: Array, columns: Array, place: Array, width: int, count: int
) -> tuple[Array, Array]:
    """Each row's first and last of `count` blocks; `count` and −1 if it has none."""
    first = np.full(len(row_start) - 1, count)
    last = np.full(len(first), -1)
    for row in range(len(first)):
        low = count * width
        high = -1
        for at in range(row_start[row], row_start[row + 1]):
            if place[columns[at]] < count * width:
                low = min(low, place[columns[at]])
                high = max(high, place[columns[at]])
        first[row] = low // width
        last[row] = high // width
    return first, last


@kernel(nogil=True)
def panel_rows(
    by_row: Compressed, rows: Array, first: int, band_end: int, border: int, height: int
) -> Array:
    """Some rows, dense, over the rows of the panel of `add_panel_variances`."""
    row_start, columns, values = by_row
    dense = np.zeros((len(rows), height))
    for k, row in enumerate(rows):
        for at in range(row_start[row], row_start[row + 1]):
            if first <= columns[at] < band_end:
                dense[k, columns[at] - first] += values[at]
            elif columns[at] >= border:
                dense[k, columns[at] - border + band_end - first] += values[at]
    return dense
