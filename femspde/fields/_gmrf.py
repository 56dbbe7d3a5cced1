"""A Gaussian with anyone's own sparse precision."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError, NumericalError
from femspde._types import Array, Seed, Sparse
from femspde.linalg import Constrained, Factor, NotPositiveDefiniteError, SparseFactor, factorise

_ASYMMETRY = 1e-10  # of the largest entry
_CONSTRAINT_TOLERANCE = 1e-8


def _matrix(name: str, given: Sparse | ArrayLike, columns: int | None = None) -> Sparse:
    matrix: Sparse = given if sparse.issparse(given) else np.atleast_2d(_checks.floats(name, given))
    if matrix.ndim != 2 or matrix.shape[1] != (columns or matrix.shape[0]) or not matrix.shape[1]:
        wanted = "square" if columns is None else f"a matrix with {columns} columns"
        raise InputError(f"{name} must be {wanted}, not of shape {matrix.shape}.")
    result = sparse.csr_array(matrix, dtype=float, copy=True)
    _checks.all_finite(name, result @ np.ones(result.shape[1]))
    return result


class GMRF:
    """N(mean, precision⁻¹). Immutable.

    Args:
        precision: A sparse, symmetric, positive definite matrix (n, n).
        mean: (n,), or one number; by default zero.

    Examples:
        >>> import femspde as fs
        >>> gmrf = fs.GMRF([[2.0, -1.0], [-1.0, 2.0]])
        >>> given = gmrf.condition([[1.0, 0.0]], [3.0], noise_sd=0)
        >>> given.mean.round(6).tolist(), given.variance().round(6).tolist()
        ([3.0, 1.5], [0.0, 0.5])
    """

    def __init__(self, precision: Sparse | ArrayLike, mean: ArrayLike | None = None) -> None:
        self._precision = _matrix("precision", precision)
        asymmetry = abs(self._precision - self._precision.T).max()
        if asymmetry > _ASYMMETRY * abs(self._precision).max():
            raise InputError("precision is not symmetric. Give both triangles.")
        self._size = self._precision.shape[0]
        self._free_mean = _checks.vector("mean", 0.0 if mean is None else mean, self._size)
        # The exact constraints: rows x = targets.
        self._rows = sparse.csr_array((0, self._size))
        self._targets = np.zeros(0)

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
        """The mean (n,), within any exact constraints."""
        mean = self._free_mean.copy()
        if len(self._targets):
            assert isinstance(self._factor, Constrained)
            mean -= self._factor.correction(self._rows @ mean - self._targets)
        mean.flags.writeable = False
        return mean

    def precision(self) -> Sparse:
        """The precision, before any exact constraints.

        Returns:
            A sparse matrix (n, n).
        """
        return self._precision.copy()

    def variance(self) -> Array:
        """The marginal variances.

        Returns:
            (n,).
        """
        return self._factor.diagonal()

    def sample(self, size: int = 1, *, rng: Seed = None) -> Array:
        """Draw from the distribution.

        Args:
            size: The number of draws.
            rng: A seed or a Generator.

        Returns:
            (size, n).
        """
        return self.mean + self._factor.sample(_checks.count("size", size), _checks.generator(rng))

    def log_density(self, x: ArrayLike) -> float | Array:
        """The log density. With exact constraints it is that within their subspace.

        Args:
            x: One vector (n,), or several as rows.

        Returns:
            A number, or one for each row; −∞ where the constraints do not hold.
        """
        values = _checks.floats("x", x)
        if values.ndim not in (1, 2) or values.shape[-1] != self._size:
            raise InputError(
                f"x must have {self._size} values, or rows of as many, not shape {values.shape}."
            )
        vectors = _checks.all_finite("x", np.atleast_2d(values))
        offsets = (vectors - self.mean).T
        logdet = self._factor.logdet - np.linalg.slogdet((self._rows @ self._rows.T).toarray())[1]
        energy = np.einsum("ij,ij->j", offsets, self._precision @ offsets)
        dimension = self._size - len(self._targets)
        result = (logdet - energy - dimension * np.log(2 * np.pi)) / 2
        magnitudes = np.outer(abs(self._rows).sum(axis=1), np.abs(vectors).max(axis=1))
        broken = np.abs(self._rows @ offsets) > _CONSTRAINT_TOLERANCE * magnitudes
        result[broken.any(axis=0)] = -np.inf
        return float(result[0]) if values.ndim == 1 else result

    def condition(
        self, projector: Sparse | ArrayLike, values: ArrayLike, noise_sd: ArrayLike
    ) -> "GMRF":
        """Condition on values = projector x + noise.

        Args:
            projector: (n_rows, n).
            values: (n_rows,).
            noise_sd: One number, or one for each row. A row with 0 is an exact constraint.

        Returns:
            The conditional distribution.
        """
        rows = _matrix("projector", projector, self._size)
        observed = _checks.vector("values", values, rows.shape[0])
        sd = _checks.vector("noise_sd", noise_sd, rows.shape[0])
        if np.any(sd < 0):
            raise InputError(f"noise_sd is negative in {_checks.describe_rows(sd < 0)}.")
        empty = (sd == 0) & (abs(rows).sum(axis=1) == 0)
        if empty.any():
            raise InputError(f"An exact constraint is all zero in {_checks.describe_rows(empty)}.")
        noisy, exact = np.flatnonzero(sd > 0), np.flatnonzero(sd == 0)
        result: GMRF
        if len(noisy):
            weighted = rows[noisy].T @ sparse.diags_array(sd[noisy] ** -2.0)
            residuals = (observed - rows @ self._free_mean)[noisy]
            result = GMRF(self._precision + weighted @ rows[noisy], self._free_mean)
            result._free_mean += result._free.solve(weighted @ residuals)
        else:
            result = GMRF(self._precision, self._free_mean)
            result._free = self._free
        result._rows = sparse.vstack([self._rows, rows[exact]], format="csr")
        result._targets = np.concatenate([self._targets, observed[exact]])
        result.mean  # noqa: B018  (so that repeated constraints are reported here)
        return result

    def constrain(self, matrix: Sparse | ArrayLike, values: ArrayLike = 0.0) -> "GMRF":
        """Condition on matrix x = values exactly. Each row costs one solve.

        Args:
            matrix: (n_rows, n).
            values: One number, or one for each row.

        Returns:
            The conditional distribution.
        """
        return self.condition(_matrix("matrix", matrix, self._size), values, 0.0)

    def __repr__(self) -> str:
        return (
            f"<GMRF: {self._size:,} variables, {self._precision.nnz:,} non-zeros, "
            f"{len(self._targets)} constraints>"
        )
