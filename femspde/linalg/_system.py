"""Posterior precisions P = blockdiag(Q₁, Q₂, …) + Aᵀ W A, by general sparse Cholesky."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.linalg._cholesky import Cholesky
from femspde.linalg._factor import Factor, require_memory
from femspde.linalg._kronecker import KroneckerSum, Layout
from femspde.linalg._pattern import Pattern, structure


class System(Protocol):
    """The structure of P, analysed once, for given layouts of the Qᵢ and a given pattern of A."""

    name: str

    def gram(self, design: Sparse, weights: Array) -> Any:
        """Aᵀ W A in the solver's own form, which can be scaled and added."""

    def factorise(self, priors: Sequence[KroneckerSum], gram: Any) -> Factor: ...

    def contract(self, factor: Any, rows: Sparse) -> tuple[list[Array], Array]:
        """What a gradient needs of Σ = P⁻¹: for each Qᵢ an array Z such that tr(Σ dQᵢ) is
        sum(Z * dQᵢ.values), and the variances of these rows."""


class SparseSystem:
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

    def factorise(self, priors: Sequence[KroneckerSum], gram: Any) -> Factor:
        values = np.zeros(self._lower.nnz)
        for prior, positions in zip(priors, self._positions, strict=True):
            values[positions] = prior.block_values()
        values += gram
        return self._cholesky.factorise(values)

    def contract(self, factor: Any, rows: Sparse) -> tuple[list[Array], Array]:
        inverse = factor.inverse_values()
        pairs = zip(self._layouts, self._positions, strict=True)
        return [layout.weights.T @ inverse[at] for layout, at in pairs], factor.variance(rows)
