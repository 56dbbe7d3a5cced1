"""What every solver offers once it has factorised a precision matrix."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from femspde._errors import NumericalError
from femspde._resources import available_memory
from femspde._types import Array, Sparse

_DENSE_BATCH = 2**24  # numbers in one batch of right-hand sides
_NOT_POSITIVE_DEFINITE = (
    "The precision matrix is not positive definite to working precision. Likely causes: "
    "a range of thousands of mesh edges (fewer for smoother fields), a noise sd many "
    "orders below the field's, or terms of the model that the data cannot tell apart."
)


class NotPositiveDefiniteError(NumericalError):
    """A Cholesky factorisation met a pivot that is negative, or lost in rounding."""

    def __init__(self, message: str = _NOT_POSITIVE_DEFINITE) -> None:  # pickle passes it back
        super().__init__(message)


class Factor(ABC):
    """A factorised precision P, (size, size), whose inverse is Σ. `logdet` is log det P."""

    size: int
    logdet: float

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """Σ rhs, for a vector or for the columns of a matrix."""

    def solve_from(self, rhs: Array, start: Array | None) -> Array:
        """`solve` for one vector, from an earlier solution where that helps."""
        return self.solve(rhs)

    def unexplained(self, products: Array, rhs: Array) -> Array:
        """products − rhsᵀ Σ rhs, which is known to be positive definite."""
        return products - rhs.T @ self.solve(rhs)

    @property
    def logdets(self) -> Array | float:
        """Independent estimates of `logdet`, if it is their mean."""
        return self.logdet

    @abstractmethod
    def colour(self, white: Array) -> Array:
        """Turn columns of independent standard normals into draws from N(0, Σ)."""

    def variance(self, rows: Sparse) -> Array:
        """diag(B Σ Bᵀ) for the sparse matrix B. This plain version solves once for each row."""
        rows = sparse.csr_array(rows)
        result = np.empty(rows.shape[0])
        for batch in batches(rows.shape[0], self.size):
            columns = rows[batch].toarray().T
            result[batch] = np.einsum("ij,ij->j", columns, self.solve(columns))
        return result

    def diagonal(self) -> Array:
        """The marginal variances, diag(Σ)."""
        return self.variance(sparse.eye_array(self.size, format="csr"))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draws from N(0, Σ), as (size, n)."""
        return self.colour(rng.standard_normal((size, self.size)).T).T


def batches(count: int, length: int) -> list[slice]:
    """Split `count` vectors of this length into groups that are cheap to hold densely."""
    step = max(1, _DENSE_BATCH // max(length, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def require_memory(size: float, purpose: str) -> None:
    """Refuse `size` bytes that are not there, before they are allocated."""
    available = available_memory()
    if size > available:
        raise NumericalError(
            f"{purpose} needs about {size / 1e9:.3g} GB of memory, and {available / 1e9:.3g} GB "
            "is available. Use a coarser mesh (a larger max_edge or cutoff), fewer time knots "
            "or a lower smoothness."
        )
