"""Precisions of the form Σₖ Tₖ ⊗ Sₖ, held without forming the products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.linalg._pattern import Pattern


class Layout:
    """What never changes in such a precision: the Tₖ, and the one pattern of all Sₖ.

    T indexes blocks (usually times), and a purely spatial precision has the single T = [[1]].
    `temporal` says that the blocks are successive times, and `dim` is the dimension of space: 0
    for unknowns that have no place, such as coefficients. `neighbours` is the pattern of the nodes
    that are next to each other, if that is narrower than `space`. `new_rows` gives the pattern of
    rows whose variances will be asked for, if theirs is wider.
    """

    def __init__(
        self,
        space: Pattern,
        time_matrices: Sequence[Sparse] | None = None,
        *,
        temporal: bool = False,
        dim: int = 2,
        neighbours: Pattern | None = None,
        new_rows: Callable[[], Sparse] | None = None,
    ) -> None:
        self.space = space
        self.temporal = temporal
        self.dim = dim
        self.new_rows = new_rows
        self._neighbours = neighbours or space
        self.time_matrices = [sparse.csr_array(m) for m in time_matrices or [np.ones((1, 1))]]
        self.time = Pattern.union(self.time_matrices)
        # weights[e, k] is entry e of Tₖ.
        self.weights = np.column_stack([self.time.lay(m) for m in self.time_matrices])
        self.size = self.time.size * space.size

    def graph(self) -> Sparse:
        """Ones between the unknowns that are next to each other, in space and in time."""
        in_time, in_space = (p.matrix(np.ones(p.nnz)) for p in (self.time, self._neighbours))
        return sparse.kron(in_time, in_space, "csr")

    def through_time(self, time_matrices: Sequence[Sparse], dim: int) -> "Layout":
        """That of Σₖ Tₖ ⊗ a precision of this layout, whose own blocks must be independent. Their
        values, one after another, are those on the new spatial pattern."""
        space, neighbours = self.space, self._neighbours
        if self.time.size > 1:
            whole = sparse.block_diag([space.matrix(np.ones(space.nnz, bool))] * self.time.size)
            space, neighbours = Pattern(whole), Pattern(self.graph())
        return Layout(
            space,
            time_matrices,
            temporal=True,
            dim=dim,
            neighbours=neighbours,
            new_rows=self.new_rows,
        )

    def entries(self) -> tuple[Array, Array]:
        """Rows and columns of the full matrix, each as (time entries, space entries)."""
        n = np.int64(self.space.size)
        rows = self.time.rows[:, None] * n + self.space.rows
        columns = self.time.columns[:, None] * n + self.space.columns
        return rows, columns


@dataclass(frozen=True)
class KroneckerSum:
    """Σₖ Tₖ ⊗ Sₖ. `values` is (terms, space.nnz), and its row k is Sₖ on the spatial pattern.

    `forcing(size, rng)` gives columns drawn from N(0, this matrix), for solvers with no factor.
    """

    layout: Layout
    values: Array
    forcing: Callable[[int, np.random.Generator], Array] | None = None

    @cached_property
    def _space_matrices(self) -> list[Sparse]:
        return [self.layout.space.matrix(row) for row in self.values]

    def block_values(self) -> Array:
        """Every entry, in the arrangement of `Layout.entries`."""
        if self.layout.weights.shape == (1, 1):
            return self.values * self.layout.weights
        return self.layout.weights @ self.values

    def __matmul__(self, vectors: Array) -> Array:
        """By (T ⊗ S) vec(X) = vec(T X Sᵀ), where X is a vector laid out as (times, nodes)."""
        times = self.layout.time.size
        nodes = self.layout.space.size
        result = np.zeros(vectors.shape)
        if not result.size:
            return result
        for time, space in zip(self.layout.time_matrices, self._space_matrices, strict=True):
            mixed = (time @ vectors.reshape(times, -1)).reshape(times, nodes, -1)
            product = space @ mixed.transpose(1, 0, 2).reshape(nodes, -1)
            result += product.reshape(nodes, times, -1).transpose(1, 0, 2).reshape(vectors.shape)
        return result

    def tocsc(self) -> Sparse:
        if self.layout.time.size == 1:
            return self.layout.space.matrix(self.block_values()[0])
        rows, columns = self.layout.entries()
        entries = (self.block_values().ravel(), (rows.ravel(), columns.ravel()))
        return sparse.csc_array(entries, shape=(self.layout.size,) * 2)
