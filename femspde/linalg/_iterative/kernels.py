"""Compiled products for a few vectors at once, which lie side by side as (size, lanes).

`lanes` is a tuple of that length: the compiler then knows it, and turns each loop over the vectors
into one instruction.
"""

import numpy as np
from numba import uint64

from femspde._compiled import kernel
from femspde._types import Array

Compressed = tuple[Array, Array, Array]  # indptr, indices, values
Lanes = tuple[int, ...]
_FAST = {"contract", "reassoc"}
_TIMES_AT_ONCE = 16


@kernel(nogil=True, fastmath=_FAST)
def add_gram_product(
    design: Compressed, weights: Array, rows: tuple[int, int], x: Array, out: Array, lanes: Lanes
) -> None:
    """out += AᵀWA x, for a run of A's rows."""
    row_start, columns, values = design
    eta = np.empty(len(lanes))
    for row in range(*rows):
        eta[:] = 0
        for at in range(uint64(row_start[row]), uint64(row_start[row + 1])):
            column, value = uint64(columns[at]), values[at]
            for lane in range(len(lanes)):
                eta[lane] += value * x[column, lane]
        for at in range(uint64(row_start[row]), uint64(row_start[row + 1])):
            column, value = uint64(columns[at]), values[at] * weights[row]
            for lane in range(len(lanes)):
                out[column, lane] += value * eta[lane]


@kernel(nogil=True, fastmath=_FAST)
def _mix(time: Compressed, row: int, x: Array, mixed: Array) -> bool:
    """One row of a time matrix times x, (times, numbers). False if that row is empty."""
    row_start, columns, values = time
    mixed[:] = 0
    for at in range(row_start[row], row_start[row + 1]):
        source, value = x[columns[at]], values[at]
        for k in range(len(mixed)):
            mixed[k] += value * source[k]
    return row_start[row] < row_start[row + 1]


@kernel(nogil=True, fastmath=_FAST)
def add_kronecker_product(
    time: Compressed, space: Compressed, times: tuple[int, int], x: Array, out: Array, lanes: Lanes
) -> None:
    """out += (T ⊗ S) x for a run of times, where both are (times, nodes, lanes)."""
    row_start, columns, values = space
    mixed = np.empty(x.shape[1:])
    total = np.empty(len(lanes))
    for t in range(*times):
        if not _mix(time, t, x.reshape(len(x), -1), mixed.reshape(-1)):
            continue
        for node in range(len(mixed)):
            total[:] = 0
            for at in range(uint64(row_start[node]), uint64(row_start[node + 1])):
                column, value = uint64(columns[at]), values[at]
                for lane in range(len(lanes)):
                    total[lane] += value * mixed[column, lane]
            for lane in range(len(lanes)):
                out[t, node, lane] += total[lane]


@kernel(nogil=True, fastmath=_FAST)
def outer_products(
    time: Compressed, rows: Array, columns: Array, a: Array, b: Array, lanes: Lanes
) -> Array:
    """Z, (entries, lanes), such that aᵀ(T ⊗ S)b = Σ Z ⊙ S for any S with these entries."""
    found = np.zeros((len(rows), len(lanes)))
    used = np.flatnonzero(np.diff(time[0]))
    nodes = a.shape[1]
    mixed = np.empty((nodes, len(lanes)))
    for start in range(0, len(used), _TIMES_AT_ONCE):
        some = used[start : start + _TIMES_AT_ONCE]
        left = np.empty((nodes, len(some), len(lanes)))
        right = np.empty(left.shape)
        for k, t in enumerate(some):
            _mix(time, t, b.reshape(len(b), -1), mixed.reshape(-1))
            for node in range(nodes):
                for lane in range(len(lanes)):
                    left[node, k, lane] = a[t, node, lane]
                    right[node, k, lane] = mixed[node, lane]
        for entry in range(len(rows)):
            row, column = uint64(rows[entry]), uint64(columns[entry])
            for k in range(len(some)):
                for lane in range(len(lanes)):
                    found[entry, lane] += left[row, k, lane] * right[column, k, lane]
    return found


@kernel(nogil=True, fastmath=_FAST)
def triangular_solves(lower: Compressed, order: Array, vectors: Array, forward: bool) -> None:
    """In place on (count, size, lanes): solve with LLᵀ, or if not `forward` with Lᵀ alone."""
    column_start, rows, values = lower
    count, size, lanes = vectors.shape
    width = count * lanes
    work = np.empty((size, width))
    for k in range(count):
        for j in range(size):
            for lane in range(lanes):
                work[j, k * lanes + lane] = vectors[k, order[j], lane]
    own = np.empty(width)
    for j in range(size if forward else 0):
        for c in range(width):
            own[c] = work[j, c] / values[column_start[j]]
            work[j, c] = own[c]
        for at in range(uint64(column_start[j] + 1), uint64(column_start[j + 1])):
            row, value = uint64(rows[at]), values[at]
            for c in range(width):
                work[row, c] -= value * own[c]
    for j in range(size - 1, -1, -1):
        for c in range(width):
            own[c] = work[j, c]
        for at in range(uint64(column_start[j] + 1), uint64(column_start[j + 1])):
            row, value = uint64(rows[at]), values[at]
            for c in range(width):
                own[c] -= value * work[row, c]
        for c in range(width):
            work[j, c] = own[c] / values[column_start[j]]
    for k in range(count):
        for j in range(size):
            for lane in range(lanes):
                vectors[k, order[j], lane] = work[j, k * lanes + lane]


@kernel(nogil=True, fastmath=_FAST)
def dots(a: Array, b: Array, lanes: Lanes) -> Array:
    total = np.zeros(len(lanes))
    for row in range(len(a)):
        for lane in range(len(lanes)):
            total[lane] += a[row, lane] * b[row, lane]
    return total


@kernel(nogil=True, fastmath=_FAST)
def combine(a: Array, keep: Array, b: Array, add: Array, lanes: Lanes) -> None:
    """a ← keep · a + add · b, with one factor of each for each vector."""
    for row in range(len(a)):
        for lane in range(len(lanes)):
            a[row, lane] = keep[lane] * a[row, lane] + add[lane] * b[row, lane]
