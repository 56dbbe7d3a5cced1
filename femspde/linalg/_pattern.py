"""Sparsity patterns that are computed once, so that a matrix is just a vector of values."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse


def structure(matrix: Sparse) -> Sparse:
    """Ones at every stored entry, zeros included, so that sums and products never cancel."""
    ones = sparse.csc_array(matrix, dtype=np.float32, copy=True)
    ones.data[:] = 1
    return ones


def summed_into(rows: Sparse, columns: Array, size: int) -> Sparse:
    """Compressed rows with each entry moved to one of `size` new columns, where entries add up."""
    matrix = sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], size), copy=True)
    matrix.sum_duplicates()
    return matrix


class Pattern:
    """The stored entries of a (size, size) matrix, column by column.

    `rows` and `columns` are (nnz,), and column j has the entries indptr[j] to indptr[j + 1].
    """

    def __init__(self, matrix: Sparse) -> None:
        matrix = sparse.csc_array(matrix)
        matrix.sum_duplicates()
        index = np.int32 if matrix.nnz < 2**31 else np.int64
        self.size: int = matrix.shape[0]
        self.indptr: Array = matrix.indptr.astype(index)
        self.rows: Array = matrix.indices.astype(index)

    @classmethod
    def union(cls, matrices: Iterable[Sparse]) -> "Pattern":
        """The symmetric pattern that holds the diagonal and all of these matrices."""
        first, *others = map(structure, matrices)
        total = sum(others, first) + sparse.eye_array(first.shape[0], dtype=np.float32)
        return cls(total + total.T)

    @property
    def nnz(self) -> int:
        return len(self.rows)

    @cached_property
    def columns(self) -> Array:
        return np.repeat(np.arange(self.size, dtype=self.rows.dtype), np.diff(self.indptr))

    def lower(self) -> "Pattern":
        return Pattern(sparse.tril(self.matrix(np.ones(self.nnz, np.float32))))

    def matrix(self, values: Array) -> Sparse:
        return sparse.csc_array((values, self.rows, self.indptr), shape=(self.size, self.size))

    def positions(self, rows: Array, columns: Array) -> Array:
        """Where these entries, which must all be in the pattern, stand among the values."""
        from femspde.linalg._entries import find_entries

        flat_rows = np.array(rows, self.rows.dtype).ravel()
        flat_columns = np.array(columns, self.rows.dtype).ravel()
        found = find_entries(self.indptr, self.rows, flat_rows, flat_columns)
        if found.size and found.min() < 0:
            raise AssertionError("an entry lies outside the fixed pattern")
        return found.reshape(np.shape(rows))

    def lower_positions(self, rows: Array, columns: Array) -> Array:
        """As `positions`, for a symmetric matrix of which this pattern is the lower triangle."""
        return self.positions(np.maximum(rows, columns), np.minimum(rows, columns))

    def product(self, left: tuple["Pattern", Array], right: tuple["Pattern", Array]) -> Array:
        """The values on this pattern of left @ right, which are each (pattern, values)."""
        from femspde.linalg._entries import product_values

        first, second = ((p.indptr, p.rows, values) for p, values in (left, right))
        return product_values((self.indptr, self.rows), first, second)

    def lay(self, matrix: Sparse) -> Array:
        """The values of a matrix on this pattern."""
        entries = sparse.csc_array(matrix)
        entries.sum_duplicates()
        entries = entries.tocoo()
        values = np.zeros(self.nnz, np.result_type(entries.dtype, float))
        values[self.positions(entries.row, entries.col)] = entries.data
        return values
