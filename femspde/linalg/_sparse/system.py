"""Posterior precisions P = blockdiag(Q₁, Q₂, …) + Aᵀ W A, by general sparse Cholesky."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.linalg._factor import require_memory
from femspde.linalg._kronecker import KroneckerSum, Layout
from femspde.linalg._pattern import Pattern, structure
from femspde.linalg._protocols import System
from femspde.linalg._sparse.cholesky import Cholesky, SparseFactor


class SparseSystem(System[Array, SparseFactor]):
    """P on one fixed pattern. AᵀWA is the vector of its values on that pattern's lower triangle."""

    name = "sparse"

    def __init__(self, layouts: Sequence[Layout], design: Sparse) -> None:
        entry_count = sum(layout.time.nnz * layout.space.nnz for layout in layouts)
        require_memory(80.0 * entry_count, "The precision matrix")
        self._layouts = layouts
        blocks = [
            sparse.kron(*(p.matrix(np.ones(p.nnz, np.float32)) for p in (a.time, a.space)), "csc")
            for a in layouts
        ]
        pairs = structure(design)
        self._lower = Pattern(sparse.tril(sparse.block_diag(blocks, "csc") + pairs.T @ pairs))
        self._cholesky = Cholesky(self._lower)
        self._positions, start = [], 0
        for layout in layouts:
            rows, columns = layout.entries()
            self._positions.append(self._lower.lower_positions(rows + start, columns + start))
            start += layout.size

    def gram(self, design: Sparse, weights: Array) -> Array:
        from femspde.linalg._entries import weighted_gram

        lower = self._lower
        design.sort_indices()
        row_start = design.indptr.astype(np.int64)
        columns = design.indices.astype(np.int32)
        return weighted_gram(lower.indptr, lower.rows, row_start, columns, design.data, weights)

    def factorise(self, precisions: Sequence[KroneckerSum], gram: Array) -> SparseFactor:
        values = np.zeros(self._lower.nnz)
        for precision, positions in zip(precisions, self._positions, strict=True):
            values[positions] = precision.block_values()
        values += gram
        return self._cholesky.factorise(values)

    def traces_and_variances(self, factor: SparseFactor, rows: Sparse) -> tuple[list[Array], Array]:
        inverse = factor.inverse_values()
        pairs = zip(self._layouts, self._positions, strict=True)
        return [layout.weights.T @ inverse[at] for layout, at in pairs], factor.variance(rows)
