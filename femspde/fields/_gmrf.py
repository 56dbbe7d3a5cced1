"""A Gaussian with anyone's own sparse precision."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError, NumericalError
from femspde._types import Array, Seed, Sparse
from femspde.linalg import Constrained, Factor, NotPositiveDefiniteError, SparseFactor, factorise


def _matrix(name: str, matrix: Any, columns: int | None = None) -> Sparse:
    if not sparse.issparse(matrix):
        matrix = np.atleast_2d(_checks.floats(name, matrix))
    if matrix.ndim != 2 or matrix.shape[1] != (columns or matrix.shape[0]) or not matrix.shape[1]:
        wanted = "square" if columns is None else f"a matrix with {columns} columns"
        raise InputError(f"{name} must be {wanted}, not of shape {matrix.shape}.")
    result = sparse.csr_array(matrix, dtype=float, copy=True)
    _checks.all_finite(name, result @ np.ones(result.shape[1]))
    return result


class GMRF:
    """N(mean, precision⁻¹), for a sparse, symmetric, positive definite precision. Immutable."""

    def __init__(self, precision: Any, mean: Any = None) -> None:
        self._precision = _matrix("precision", precision)
        if abs(self._precision - self._precision.T).max() > 1e-10 * abs(self._precision).max():
            raise InputError("precision is not symmetric. Give both triangles.")
        size = self._precision.shape[0]
        self._free_mean = _checks.vector("mean", 0.0 if mean is None else mean, size)
        self._rows, self._targets = sparse.csr_array((0, size)), np.zeros(0)

    @cached_property
    def _free(self) -> SparseFactor:
        try:
            return factorise(self._precision)
        except NotPositiveDefiniteError:
            raise NumericalError(
                "precision is not positive definite: it is singular (an intrinsic field, which "
                "needs conditioning on data first), or has a negative eigenvalue."
            ) from None

    @cached_property
    def _factor(self) -> Factor:
        return Constrained(self._free, self._rows) if len(self._targets) else self._free

    @cached_property
    def mean(self) -> Array:
        mean = self._free_mean.copy()
        if len(self._targets):
            assert isinstance(self._factor, Constrained)
            mean -= self._factor.correction(self._rows @ mean - self._targets)
        mean.flags.writeable = False
        return mean

    def precision(self) -> Sparse:
        """The sparse precision, before any exact constraints."""
        return self._precision.copy()

    def variance(self) -> Array:
        """The marginal variances."""
        return self._factor.diagonal()

    def sample(self, size: int = 1, *, rng: Seed = None) -> Array:
        """Draws, as (size, n)."""
        return self.mean + self._factor.sample(_checks.count("size", size), _checks.generator(rng))

    def log_density(self, x: Any) -> Any:
        """The log density at one vector, or at each row of a matrix.

        With exact constraints it is the density within their subspace, and −∞ outside it.
        """
        values, size = _checks.floats("x", x), len(self._free_mean)
        if values.ndim not in (1, 2) or values.shape[-1] != size:
            raise InputError(
                f"x must have {size} values, or rows of as many, not shape {values.shape}."
            )
        offsets = (_checks.all_finite("x", np.atleast_2d(values)) - self.mean).T
        logdet = self._factor.logdet - np.linalg.slogdet((self._rows @ self._rows.T).toarray())[1]
        energy = np.einsum("ij,ij->j", offsets, self._precision @ offsets)
        result = (logdet - energy - (size - len(self._targets)) * np.log(2 * np.pi)) / 2
        allowed = (
            1e-8 * abs(self._rows).sum(axis=1)[:, None] * np.abs(np.atleast_2d(values)).max(axis=1)
        )
        result[(np.abs(self._rows @ offsets) > allowed).any(axis=0)] = -np.inf
        return float(result[0]) if values.ndim == 1 else result

    def condition(self, projector: Any, values: Any, noise_sd: Any) -> "GMRF":
        """This field given values = projector x + noise. A row whose `noise_sd` is 0 is exact."""
        rows = _matrix("projector", projector, len(self._free_mean))
        values = _checks.vector("values", values, rows.shape[0])
        sd = _checks.vector("noise_sd", noise_sd, rows.shape[0])
        if np.any(sd < 0):
            raise InputError(f"noise_sd is negative in {_checks.describe_rows(sd < 0)}.")
        empty = (sd == 0) & (abs(rows).sum(axis=1) == 0)
        if empty.any():
            raise InputError(f"An exact constraint is all zero in {_checks.describe_rows(empty)}.")
        noisy, exact = np.flatnonzero(sd > 0), np.flatnonzero(sd == 0)
        weighted = rows[noisy].T @ sparse.diags_array(sd[noisy] ** -2.0) if len(noisy) else None
        result = GMRF(
            self._precision + (0 if weighted is None else weighted @ rows[noisy]), self._free_mean
        )
        if weighted is not None:
            result._free_mean += result._free.solve(
                weighted @ (values - rows @ self._free_mean)[noisy]
            )
        else:
            result._free = self._free
        result._rows = sparse.vstack([self._rows, rows[exact]], format="csr")
        result._targets = np.concatenate([self._targets, values[exact]])
        result.mean  # noqa: B018  (so that repeated constraints are reported here)
        return result

    def constrain(self, matrix: Any, values: Any = 0.0) -> "GMRF":
        """This field given that matrix x = values exactly. Each row costs one solve."""
        return self.condition(_matrix("matrix", matrix, len(self._free_mean)), values, 0.0)

    def __repr__(self) -> str:
        return (
            f"<GMRF: {len(self._free_mean):,} variables, {self._precision.nnz:,} non-zeros, "
            f"{len(self._targets)} constraints>"
        )
