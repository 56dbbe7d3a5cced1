"""Loops over a factor in CHOLMOD's supernodal storage.

Supernode k has the columns from `first[k]`, the rows `rows[row_start[k]:row_start[k + 1]]`, which
begin with its own columns, and a dense panel, column by column, from `values[value_start[k]]`.
"""

import numpy as np

from femspde._compiled import kernel
from femspde._types import Array

_STRIP = 32  # columns that are solved by loops, before one product updates the other rows


def pattern(first: Array, row_start: Array, rows: Array) -> tuple[Array, Array]:
    """The indices and indptr of L in compressed columns."""
    widths = np.diff(first)
    ends = np.repeat(row_start[1:], widths)
    starts = np.repeat(row_start[:-1] - first[:-1], widths) + np.arange(first[-1])
    indptr = np.concatenate([[0], np.cumsum(ends - starts)])
    index = np.int32 if indptr[-1] < 2**31 else np.int64
    indices = np.empty(indptr[-1], index)
    _join(rows, starts, ends, indices)
    return indices, indptr.astype(index)


@kernel(nogil=True)
def _join(source: Array, starts: Array, ends: Array, joined: Array) -> None:
    at = 0
    for run in range(len(starts)):
        part = source[starts[run] : ends[run]]
        target = joined[at : at + len(part)]
        for i in range(len(part)):
            target[i] = part[i]
        at += len(part)


def pack(first: Array, row_start: Array, value_start: Array, values: Array, data: Array) -> None:
    """Fill `data` with the values of L in compressed columns."""
    widths = np.diff(first)
    within = np.arange(first[-1]) - np.repeat(first[:-1], widths)
    heights = np.repeat(np.diff(row_start), widths)
    tops = np.repeat(value_start[:-1], widths) + within * heights
    _join(values, tops + within, tops + heights, data)


@kernel(nogil=True, fastmath={"contract"})
def forward(
    first: Array, row_start: Array, value_start: Array, rows: Array, values: Array, x: Array
) -> None:
    """x ← L⁻¹x, for x of shape (size, count)."""
    count = x.shape[1]
    for node in range(len(first) - 1):
        own = rows[row_start[node] : row_start[node + 1]]
        width = first[node + 1] - first[node]
        panel = values[value_start[node] : value_start[node + 1]].reshape(width, len(own))
        top = x[first[node] : first[node + 1]]
        for start in range(0, width, _STRIP):
            stop = min(start + _STRIP, width)
            for j in range(start, stop):
                for i in range(start, j):
                    weight = panel[i, j]
                    for k in range(count):
                        top[j, k] -= weight * top[i, k]
                scale = 1 / panel[j, j]
                for k in range(count):
                    top[j, k] *= scale
            update = np.dot(panel[start:stop].T, top[start:stop])
            for i in range(stop, len(own)):
                row = x[own[i]]
                for k in range(count):
                    row[k] -= update[i, k]


@kernel(nogil=True, fastmath={"contract"})
def backward(
    first: Array, row_start: Array, value_start: Array, rows: Array, values: Array, x: Array
) -> None:
    """x ← L⁻ᵀx, for x of shape (size, count)."""
    count = x.shape[1]
    for node in range(len(first) - 2, -1, -1):
        own = rows[row_start[node] : row_start[node + 1]]
        width = first[node + 1] - first[node]
        panel = values[value_start[node] : value_start[node + 1]].reshape(width, len(own))
        top = x[first[node] : first[node + 1]]
        known = np.zeros((len(own), count))  # zero in the rows that are still to be solved
        for i in range(width, len(own)):
            row = x[own[i]]
            for k in range(count):
                known[i, k] = row[k]
        for stop in range(width, 0, -_STRIP):
            start = max(stop - _STRIP, 0)
            update = np.dot(panel[start:stop], known)
            for j in range(stop - 1, start - 1, -1):
                total = update[j - start]
                for i in range(j + 1, stop):
                    weight = panel[j, i]
                    for k in range(count):
                        total[k] += weight * known[i, k]
                scale = 1 / panel[j, j]
                for k in range(count):
                    known[j, k] = top[j, k] = (top[j, k] - total[k]) * scale
