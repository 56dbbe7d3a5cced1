"""Exact linear constraints, as a low-rank correction of any factor."""

import numpy as np
from scipy import sparse

from femspde._errors import NumericalError
from femspde._types import Array, Sparse
from femspde.linalg._factor import Factor
from femspde.linalg._kronecker import KroneckerSum

_SINGULAR = 1e-13  # an eigenvalue of S, scaled by its variances, that is lost in rounding


class Constrained(Factor):
    """A Gaussian given E x: Σ′ = Σ − Σ Eᵀ S⁻¹ E Σ, with S = E Σ Eᵀ − diag(slack).

    A row with no slack is an exact constraint. A row e with slack s takes eᵀe / s off the
    precision instead, which undoes a term added only to make a singular precision factorisable.
    `logdet` is that of the precision within the constraints, plus log det EEᵀ of the exact rows.

    E is `rows`, (k, n), and `slack` is (k,). A draw x becomes x − Σ Eᵀ S⁻¹ E x: conditioning by
    kriging (Rue and Held 2005, "Gaussian Markov Random Fields: Theory and Applications").
    """

    def __init__(self, base: Factor, rows: Sparse, slack: Array | None = None) -> None:
        self.base = base
        self.size = base.size
        self.rows = sparse.csr_array(rows)
        self._slack = np.zeros(rows.shape[0]) if slack is None else slack
        released = self._slack > 0
        cross = base.solve(self.rows.toarray().T)  # Σ Eᵀ
        covariance = self.rows @ cross  # E Σ Eᵀ
        scale = 1 / np.sqrt(np.diag(covariance))
        scaled = (covariance - np.diag(self._slack)) * np.outer(scale, scale)
        spectrum, vectors = np.linalg.eigh(scaled)
        singular = np.abs(spectrum).min() < _SINGULAR
        # Σ′ is a covariance only if S has one negative eigenvalue for each row with slack.
        improper = np.sum(spectrum < 0) != released.sum()
        if singular or improper:
            raise NumericalError(
                "The constraints repeat each other, or leave a direction that nothing determines, "
                "such as a slope that is both in the formula and in a second-order random walk."
            )
        self._whiten = scale[:, None] * vectors / np.sqrt(np.abs(spectrum))
        # Σ′ = Σ − directions diag(signs) directionsᵀ
        self.directions = cross @ self._whiten
        self.signs = np.sign(spectrum)
        logdet_s = np.log(np.abs(spectrum) / scale**2).sum()
        logdet_slack = np.log(self._slack[released]).sum()
        self.logdet = float(base.logdet + logdet_s - logdet_slack)

    def correction(self, mismatch: Array) -> Array:
        """Σ Eᵀ S⁻¹ mismatch: what to take off x when E x is too large by `mismatch`."""
        return self.directions @ ((self._whiten * self.signs).T @ mismatch)

    def trace_correction(self, matrix: Sparse | KroneckerSum, part: slice = slice(None)) -> float:
        """tr(Σ M) − tr(Σ′ M), for a matrix M on this part of the unknowns."""
        directions = self.directions[part]
        return float(np.einsum("ij,ij,j->", directions, matrix @ directions, self.signs))

    def solve(self, rhs: Array) -> Array:
        free = self.base.solve(rhs)
        return free - self.correction(self.rows @ free)

    def colour(self, white: Array) -> Array:
        """Takes `size` rows of normals, and one more for each row with slack."""
        draws = self.base.colour(white[: self.size])
        exact = self._slack == 0
        if exact.all():
            return draws - self.correction(self.rows @ draws)
        # Impose the exact rows, then add back the variance that the slack rows release.
        pinned = Constrained(self.base, self.rows[np.flatnonzero(exact)])
        loose = self.rows[np.flatnonzero(~exact)]
        cross = pinned.solve(loose.toarray().T)
        remaining_slack = np.diag(self._slack[~exact]) - loose @ cross
        root = np.linalg.cholesky(np.linalg.inv(remaining_slack))
        released = cross @ root @ white[self.size :]
        return draws - pinned.correction(pinned.rows @ draws) + released

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        length = self.size + np.count_nonzero(self._slack)
        return self.colour(rng.standard_normal((size, length)).T).T

    def diagonal(self) -> Array:
        explained = self.directions**2 @ self.signs
        return np.maximum(self.base.diagonal() - explained, 0)

    def variance(self, rows: Sparse) -> Array:
        explained = (rows @ self.directions) ** 2 @ self.signs
        # A constrained combination has variance zero, and rounding may land just below it.
        return np.maximum(self.base.variance(rows) - explained, 0)
