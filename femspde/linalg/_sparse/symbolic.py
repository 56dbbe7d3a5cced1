"""The shape of a Cholesky factor, found from the pattern alone."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femspde._compiled import kernel
from femspde._types import Array
from femspde.linalg._pattern import Pattern

# Wider supernodes are split, so that their triangles are cheap to invert without LAPACK.
_WIDEST = 96
# A few stored zeros are a fair price for larger BLAS calls, above all in a narrow supernode.
_NARROW = 8  # columns
_NARROW_PADDING = 0.5  # share of the stored entries
_WIDE_PADDING = 0.15


class Supernodes(NamedTuple):
    """Runs of columns that share their rows. Each is stored as a dense (columns, rows) panel.

    Rows need only be nearly the same, and the gaps are stored as zeros (Ashcraft and Grimes 1989,
    "The influence of relaxed supernode partitions on the multifrontal method").
    """

    first: Array  # (n_supernodes + 1,): first column of each, then the size of the matrix
    owner: Array  # (size,): supernode of each column
    row_start: Array  # (n_supernodes + 1,): where each begins in `rows`
    rows: Array  # a supernode's own columns, then the rows below them
    value_start: Array  # (n_supernodes + 1,): where each panel begins among the values


class Symbolic:
    """Elimination tree and column counts of a lower-triangular pattern under an ordering.

    Column k of L is unknown `order[k]`, and `rank` is the inverse of `order`. These, `parent`,
    `postorder` and `counts` are (size,). `nnz` and `flops` are the size and the cost of L.
    """

    def __init__(self, lower: Pattern, order: Array) -> None:
        self.order = order
        self.rank = np.empty(lower.size, np.int64)
        self.rank[order] = np.arange(lower.size)
        rows = self.rank[lower.rows]
        columns = self.rank[lower.columns]
        entries = (np.maximum(rows, columns), np.minimum(rows, columns))
        by_row = sparse.csr_array((np.arange(lower.nnz), entries), shape=(lower.size,) * 2)
        by_column = by_row.tocsc()
        self.permuted = Pattern(by_column)  # the reordered lower triangle
        self.source = by_column.data  # where each of its entries comes from
        self._by_row = (by_row.indptr.astype(np.int64), by_row.indices.astype(np.int32))
        self.parent = _elimination_tree(*self._by_row)
        self.postorder = _postorder(self.parent)
        column_start = by_column.indptr.astype(np.int64)
        column_rows = by_column.indices.astype(np.int32)
        self.counts = _column_counts(column_start, column_rows, self.parent, self.postorder)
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


@kernel()
def _elimination_tree(row_start: Array, columns: Array) -> Array:
    """parent[j] = min {i > j : Lᵢⱼ ≠ 0}, or −1 for a root.

    Each entry of a row climbs to the root of its tree so far, and shortens the path behind it
    (Liu 1990, "The role of elimination trees in sparse factorization").
    """
    size = len(row_start) - 1
    parent = np.full(size, -1)
    shortcut = np.full(size, -1)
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


@kernel()
def _postorder(parent: Array) -> Array:
    """An order in which each subtree is a run that ends with its root."""
    size = len(parent)
    # The extra last slot, which index -1 reaches, is the parent of every root.
    descendants = np.full(size + 1, 1)
    end = np.full(size + 1, size)
    for node in range(size):
        descendants[parent[node]] += descendants[node]
    order = np.full(size, 0)
    for node in range(size - 1, -1, -1):
        end[node] = end[parent[node]] - 1
        order[end[node]] = node
        end[parent[node]] -= descendants[node]
    return order


@kernel()
def _column_counts(column_start: Array, rows: Array, parent: Array, postorder: Array) -> Array:
    """counts[j] = #{i ≥ j : Lᵢⱼ ≠ 0}, without forming L.

    Row i of the factor is the union of the tree paths from its entries up to i. Add one at each
    entry, take one off where successive paths meet and above i, and sum over subtrees (Gilbert, Ng
    and Peyton 1994, "An efficient algorithm to compute row and column counts for sparse Cholesky
    factorization").
    """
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


@kernel()
def _group_columns(parent: Array, counts: Array) -> Array:
    """`Supernodes.first`. A column joins the run of its child if that adds few zeros."""
    size = len(parent)
    first = np.full(size + 1, 0)
    groups = 0
    true_entries = counts[0]
    for column in range(1, size):
        width = column - first[groups] + 1
        true_entries += counts[column]
        stored = width * counts[column] + width * (width - 1) // 2
        padding_allowed = _NARROW_PADDING if width <= _NARROW else _WIDE_PADDING
        chained = parent[column - 1] == column
        if not chained or width > _WIDEST or stored - true_entries > padding_allowed * stored:
            groups += 1
            first[groups] = column
            true_entries = counts[column]
    first[groups + 1] = size
    return first[: groups + 2]


@kernel()
def _supernode_rows(
    entry_start: Array, columns: Array, parent: Array, first: Array, owner: Array, row_start: Array
) -> Array:
    """`Supernodes.rows`. A row is in each supernode on the tree paths from its entries up to it."""
    rows = np.empty(row_start[-1], np.int32)
    filled = row_start.copy()
    seen = np.full(len(first), -1)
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
