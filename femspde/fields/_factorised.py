"""The plain way to handle any block's precision: factorise Q itself."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from femspde._types import Array, Params, Sparse
from femspde.fields._block import Block, PrecisionFactor
from femspde.linalg import Constrained, KroneckerSum

_TIE_BREAK = 1e-3  # far above rounding, and too small to make a poor pin


def _pinned_weights(null_rows: Sparse) -> Array:
    """One weight for each null vector, where they differ most."""
    # On a regular mesh many weights tie, and a seed's draw must not hang on how they round.
    tilt = 1 + _TIE_BREAK * np.linspace(1, 0, null_rows.shape[1])
    pivots = qr(null_rows.toarray() * tilt, mode="r", pivoting=True)[1]
    return pivots[: null_rows.shape[0]]


class FactorisedPrecision(PrecisionFactor[Block]):
    """Q by its own Cholesky factor, so that ∂ log det Q = tr(Q⁻¹ ∂Q) needs the selected inverse.

    A singular Q is pinned to make it definite. The pins are then taken off exactly, together with
    the constraint that the null directions are zero. `values` stands in for the block's, if given.
    """

    def __init__(self, block: Block, params: Params, values: Array | None = None) -> None:
        super().__init__(block, params)
        if values is not None:
            self.precision = KroneckerSum(block.layout, values)
        self.size = block.layout.size
        self._factor = self.cholesky if block.null_rows is None else self._pin(block.null_rows)
        self.logdet = self._factor.logdet

    def _pin(self, null_rows: Sparse) -> Constrained:
        self._pinned = _pinned_weights(null_rows)
        self.pins = sparse.eye_array(self.size, format="csr")[self._pinned]
        diagonal = self.block.layout.space.matrix(self.precision.values[0]).diagonal()
        self.slack = 1 / diagonal[self._pinned]
        rows = sparse.vstack([null_rows, self.pins])
        return Constrained(self.cholesky, rows, np.r_[np.zeros(null_rows.shape[0]), self.slack])

    @cached_property
    def definite(self) -> KroneckerSum:
        if self.pins is None:
            return self.precision
        layout = self.precision.layout
        values = self.precision.values.copy()
        values[0, layout.space.positions(self._pinned, self._pinned)] += 1 / self.slack
        return KroneckerSum(layout, values)

    def solve(self, rhs: Array) -> Array:
        return self._factor.solve(rhs)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._factor.sample(size, rng)

    def diagonal(self) -> Array:
        return self._factor.diagonal()

    @cached_property
    def _traces(self) -> Array:
        no_rows = sparse.csr_array((0, self.size))
        (traces,), _ = self.block.system.traces_and_variances(self.cholesky, no_rows)
        return traces

    def logdet_derivative(self, name: str) -> float:
        dq = self.block.derivative(self.params, name)
        trace = float(np.vdot(self._traces, dq.values))
        if isinstance(self._factor, Constrained):
            trace -= self._factor.trace_correction(dq)
        return trace
