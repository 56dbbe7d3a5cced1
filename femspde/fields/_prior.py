"""A field's distribution at given parameters: log-determinant, solves and samples."""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from femspde._types import Array, Params, Sparse
from femspde.fields._parameter import derivative
from femspde.linalg import Constrained, Factor, KroneckerSum

if TYPE_CHECKING:
    from femspde.fields._field import Field


class Prior(Factor):
    """A factor of Q that can also differentiate log det Q."""

    # For a singular Q: weights whose diagonal was raised to factorise it, and by 1 / slack.
    pins: Sparse | None = None
    slack: Array = np.zeros(0)

    def __init__(self, field: "Field", params: Params) -> None:
        self.field, self.params = field, params

    @abstractmethod
    def tangent(self, params: Params) -> Any:
        """A function of complex parameters whose derivatives here are those of log det Q."""

    def logdet_derivative(self, name: str) -> float:
        return float(derivative(self.tangent, self.params, name))

    @cached_property
    def precision(self) -> KroneckerSum:
        return self.field._precision(self.params)

    @property
    def definite(self) -> KroneckerSum:
        """The precision with any pins added."""
        return self.precision

    @cached_property
    def _cholesky(self) -> Factor:
        system = self.field._system
        nothing = sparse.csr_array((0, self.precision.layout.size))
        return system.factorise([self.definite], system.gram(nothing, np.zeros(0)))

    def colour(self, white: Array) -> Array:
        return self._cholesky.colour(white)

    def forcing(self, size: int, rng: np.random.Generator) -> Array:
        """Columns drawn from N(0, Q)."""
        return self.precision @ self.sample(size, rng).T

    def diagonal(self) -> Array:
        return self._cholesky.diagonal()


class FactorisedPrior(Prior):
    """The plain way, for any field: factorise Q itself."""

    def __init__(self, field: "Field", params: Params) -> None:
        super().__init__(field, params)
        self.size, null = field._layout.size, field._null_rows
        if null is None:
            self._factor = self._cholesky
            self.logdet = self._factor.logdet
            return
        # One pin for each null vector, where they differ most, makes Q definite.
        self._pinned = qr(null.toarray(), mode="r", pivoting=True)[1][: null.shape[0]]
        self.pins = sparse.eye_array(self.size, format="csr")[self._pinned]
        diagonal = field._layout.space.matrix(self.precision.values[0]).diagonal()
        self.slack = 1 / diagonal[self._pinned]
        slack = np.concatenate([np.zeros(null.shape[0]), self.slack])
        self._factor = Constrained(self._cholesky, sparse.vstack([null, self.pins]), slack)
        self.logdet = self._factor.logdet

    @cached_property
    def definite(self) -> KroneckerSum:
        if self.pins is None:
            return self.precision
        layout, values = self.precision.layout, self.precision.values.copy()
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
        return self.field._system.traces_and_variances(
            self._cholesky, sparse.csr_array((0, self.size))
        )[0][0]

    def tangent(self, params: Params) -> Any:
        values = self.field._values(params)
        total = np.sum(self._traces * values)
        if isinstance(self._factor, Constrained):
            change = KroneckerSum(self.field._layout, np.imag(values))
            total -= 1j * self._factor.trace_correction(change)
        return total
