"""A space-time precision whose log-determinant is estimated, as the iterative solver's own is."""

from functools import cached_property

import numpy as np
from scipy import sparse

from femspde._types import Array, Params
from femspde.fields._block import Block, PrecisionFactor
from femspde.linalg import Factor, System


class EstimatedPrecision(PrecisionFactor[Block]):
    """Q through a stochastic `system` of Q alone, which does no work until it is asked."""

    def __init__(self, block: Block, params: Params, system: System) -> None:
        super().__init__(block, params)
        self.size = block.layout.size
        self._system = system

    @cached_property
    def cholesky(self) -> Factor:
        no_data = self._system.gram(sparse.csr_array((0, self.size)), np.zeros(0))
        return self._system.factorise([self.precision], no_data)

    @property
    def logdet(self) -> float:  # type: ignore[override]
        return self.cholesky.logdet

    @property
    def logdets(self) -> Array | float:
        return self.cholesky.logdets

    def logdet_derivative(self, name: str) -> float:
        return float(np.mean(self.logdet_derivatives(name)))

    def logdet_derivatives(self, name: str) -> Array:
        (traces,), _ = self._system.replicates(self.cholesky)
        return np.tensordot(traces, self.derivative(name).values)

    def solve(self, rhs: Array) -> Array:
        return self.cholesky.solve(rhs)
