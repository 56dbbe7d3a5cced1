"""The shape of a Cholesky factor, found from the pattern alone."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from femspde._types import Array
from femspde.linalg._pattern import Pattern

# Wider supernodes are split, so that their triangles are cheap to invert without LAPACK.
_WIDEST = 96


class Supernodes(NamedTuple):
    """Runs of columns that share their rows. Each is stored as a dense (columns, rows) panel."""

    first: Array  # first column of each supernode, then the size of the matrix
    owner: Array  # supernode of each column
    row_start: Array
    rows: Array  # a supernode's own columns, then the rows below them
    value_start: Array


class Symbolic:
    """Elimination tree and column counts of a lower-triangular pattern under an ordering."""

    def __init__(self, lower: Pattern, order: Array) -> None:
        self.order, self.rank = order, np.empty(lower.size, np.int64)
        self.rank[order] = np.arange(lower.size)
        rows, columns = self.rank[lower.rows], self.rank[lower.columns]
        entries = (np.maximum(rows, columns), np.minimum(rows, columns))
        by_row = sparse.csr_array((np.arange(lower.nnz), entries), shape=(lower.size,) * 2)
        by_column = by_row.tocsc()
        # The reordered lower triangle, and where each of its entries comes from.
        self.permuted, self.source = Pattern(by_column), by_column.data
        self._by_row = (by_row.indptr.astype(np.int64), by_row.indices.astype(np.int32))
        self.parent = _elimination_tree(*self._by_row)
        self.postorder = _postorder(self.parent)
        self.counts = _column_counts(
            by_column.indptr.astype(np.int64),
            by_column.indices.astype(np.int32),
            self.parent,
            self.postorder,
        )
        self.nnz = int(self.counts.sum())
        self.flops = float(np.square(self.counts, dtype=float).sum())

    @cached_property
    def supernodes(self) -> Supernodes:
        first = _group_columns(self.parent, self.counts)
        widths = np.diff(first)
        heights = widths + self.counts[first[1:] - 1] - 1
        owner = np.repeat(np.arange(len(widths)), widths)
        row_start = np.concatenate([[0], np.cumsum(heights)])
        rows = _supernode_rows(*self._by_row, self.parent, first, owner, row_start)
        value_start = np.concatenate([[0], np.cumsum(widths * heights)])
        return Supernodes(first, owner, row_start, rows, value_start)


@njit(cache=True)
def _elimination_tree(row_start: Array, columns: Array) -> Array:
    size = len(row_start) - 1
    parent, shortcut = np.full(size, -1), np.full(size, -1)
    for row in range(size):
        for at in range(row_start[row], row_start[row + 1]):
            node = np.int64(columns[at])
            while 0 <= node < row:
                above = shortcut[node]
                shortcut[node] = row
                if above < 0:
                    parent[node] = row
                node = above
    return parent


@njit(cache=True)
def _postorder(parent: Array) -> Array:
    size = len(parent)
    # The extra last slot, which index -1 reaches, is the parent of every root.
    descendants, end = np.full(size + 1, 1), np.full(size + 1, size)
    for node in range(size):
        descendants[parent[node]] += descendants[node]
    order = np.full(size, 0)
    for node in range(size - 1, -1, -1):
        end[node] = end[parent[node]] - 1
        order[end[node]] = node
        end[parent[node]] -= descendants[node]
    return order


@njit(cache=True)
def _column_counts(column_start: Array, rows: Array, parent: Array, postorder: Array) -> Array:
    # Row i of the factor is the union of the tree paths from its entries up to i. Add one at each
    # entry, take one off where successive paths meet and above i, and sum over subtrees.
    size = len(parent)
    counts = np.full(size + 1, 0)
    previous = np.full(size, -1)
    merged = np.arange(size)
    for column in postorder:
        for at in range(column_start[column], column_start[column + 1]):
            counts[column] += 1
            meeting = previous[rows[at]]
            if meeting >= 0:
                while merged[meeting] != meeting:
                    merged[meeting] = merged[merged[meeting]]
                    meeting = merged[meeting]
                counts[meeting] -= 1
            previous[rows[at]] = column
        if parent[column] >= 0:
            merged[column] = parent[column]
    for column in range(size):
        counts[parent[column]] += counts[column] - 1
    return counts[:size]


@njit(cache=True)
def _group_columns(parent: Array, counts: Array) -> Array:
    size = len(parent)
    first = np.full(size + 1, 0)
    groups, true_entries = 0, counts[0]
    for column in range(1, size):
        width = column - first[groups] + 1
        true_entries += counts[column]
        stored = width * counts[column] + width * (width - 1) // 2
        # A few stored zeros are a fair price for larger BLAS calls.
        padding_allowed = 0.5 if width <= 8 else 0.15
        chained = parent[column - 1] == column
        if not chained or width > _WIDEST or stored - true_entries > padding_allowed * stored:
            groups += 1
            first[groups] = column
            true_entries = counts[column]
    first[groups + 1] = size
    return first[: groups + 2]


@njit(cache=True)
def _supernode_rows(
    entry_start: Array, columns: Array, parent: Array, first: Array, owner: Array, row_start: Array
) -> Array:
    rows = np.empty(row_start[-1], np.int32)
    filled, seen = row_start.copy(), np.full(len(first), -1)
    for row in range(len(parent)):
        rows[filled[owner[row]]] = row
        filled[owner[row]] += 1
        seen[owner[row]] = row
        for at in range(entry_start[row], entry_start[row + 1]):
            node = owner[columns[at]]
            while seen[node] != row:
                seen[node] = row
                rows[filled[node]] = row
                filled[node] += 1
                node = owner[parent[first[node + 1] - 1]]
    return rows
