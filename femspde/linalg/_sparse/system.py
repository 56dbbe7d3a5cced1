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

_FEW_COEFFICIENTS = 4
_BYTES_PER_ENTRY = 80.0  # of the Qᵢ: their indices, positions and values while P is assembled


def _ones(layout: Layout) -> Sparse:
    """Ones at every entry that a precision of this layout can have, or that new rows need."""
    in_time = layout.time.matrix(np.ones(layout.time.nnz, np.float32))
    in_space = layout.space.matrix(np.ones(layout.space.nnz, np.float32))
    if layout.new_rows is not None:
        rows = layout.new_rows()
        in_space = in_space + rows.T @ rows
    return sparse.kron(in_time, in_space, "csc")


def _coefficient_rows(layouts: Sequence[Layout]) -> Sparse:
    """Ones between a few coefficients and all else, which any new row's variance then finds in
    the selected inverse. The factor's rows for them are nearly full anyway."""
    placeless = np.repeat([not a.dim for a in layouts], [a.size for a in layouts])
    chosen = placeless & (placeless.sum() <= _FEW_COEFFICIENTS)
    everything = np.ones((1, len(chosen)), np.float32)
    return sparse.csc_array(chosen[:, None]) @ sparse.csc_array(everything)


class SparseSystem(System[Array, SparseFactor]):
    """P on one fixed pattern. AᵀWA is the vector of its values on that pattern's lower triangle."""

    name = "sparse"

    def __init__(self, layouts: Sequence[Layout], design: Sparse) -> None:
        entry_count = sum(layout.time.nnz * layout.space.nnz for layout in layouts)
        require_memory(_BYTES_PER_ENTRY * entry_count, "The precision matrix")
        self._layouts = layouts
        blocks = [_ones(layout) for layout in layouts]
        pairs = structure(design)
        ones = sparse.block_diag(blocks, "csc") + pairs.T @ pairs + _coefficient_rows(layouts)
        self._lower = Pattern(sparse.tril(ones))
        self._cholesky = Cholesky(self._lower)
        self._positions = []  # of each Qᵢ's entries among P's
        start = 0
        for layout in layouts:
            rows, columns = layout.entries()
            self._positions.append(self._lower.lower_positions(rows + start, columns + start))
            start += layout.size

    @property
    def entries(self) -> int:
        """In P's lower triangle."""
        return self._lower.nnz

    @property
    def factor_entries(self) -> int:
        return self._cholesky.plan[0].nnz

    def positions(self, rows: Array, columns: Array) -> Array:
        return self._lower.lower_positions(rows, columns)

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

    def traces(self, inverse: Array) -> list[Array]:
        """Those of `traces_and_variances`, from Σ on P's lower pattern."""
        pairs = zip(self._layouts, self._positions, strict=True)
        return [layout.weights.T @ inverse[positions] for layout, positions in pairs]

    def traces_and_variances(self, factor: SparseFactor, rows: Sparse) -> tuple[list[Array], Array]:
        return self.traces(factor.inverse_values()), factor.variance(rows)
