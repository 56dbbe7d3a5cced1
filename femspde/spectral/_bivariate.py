"""The bivariate Matérn model of Gneiting, Kleiber and Schlather."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array, Seed
from femspde.spectral import _grids
from femspde.spectral._constants import flat_variance
from femspde.spectral._named import matern
from femspde.spectral._spde import quietly


class BivariateMatern:
    """Two Matérn fields whose cross-covariance is rho σ₁σ₂ times a third Matérn correlation.

    `range` and `nu` are (first, second, cross). With only two, the cross term has the mean ν and
    the mean κ². Parameters that give no valid covariance are refused.
    """

    def __init__(
        self,
        *,
        rho: float,
        range: Sequence[float] = (1.0, 1.0),
        nu: Sequence[float] = (1.0, 1.0),
        sigma: Sequence[float] = (1.0, 1.0),
        dim: int = 2,
    ) -> None:
        if np.shape(sigma) != (2,) or not {np.shape(range), np.shape(nu)} <= {(2,), (3,)}:
            raise InputError("sigma needs two values, and range and nu two or three.")
        nus = [_checks.positive("nu", value) for value in nu]
        nus = [*nus, sum(nus) / 2][:3]
        squares = [
            8 * n / _checks.positive("range", r) ** 2 for n, r in zip(nus, range, strict=False)
        ]
        self._nus = np.array(nus)
        self._squares = np.array([*squares, sum(squares) / 2][:3])
        self._dim = dim
        self._parts = [
            matern(range=np.sqrt(8 * n / k), nu=n, dim=dim)
            for n, k in zip(self._nus, self._squares, strict=True)
        ]
        self._sigma = np.array([_checks.positive("sigma", value) for value in sigma])
        self._rho = _checks.finite("rho", rho)
        if abs(rho) > self.largest_rho * (1 + 1e-12):
            cause = (
                ""
                if self.largest_rho
                else " The cross nu must be at least the mean of the other two."
            )
            raise InputError(
                f"rho = {rho:g} gives no valid covariance: |rho| can be at most "
                f"{self.largest_rho:.4g} here.{cause}"
            )

    @property
    def largest_rho(self) -> float:
        """The infimum over all frequencies of √(S₁S₂) / S₁₂."""
        signs, alphas = np.array([0.5, 0.5, -1]), self._nus + self._dim / 2
        if (excess := signs @ alphas) > 1e-12:
            return 0.0
        # In t = |ξ|², the turning points are the roots of a quadratic.
        slope: Any = sum(
            s * a * np.polynomial.Polynomial.fromroots(-np.delete(self._squares, k))
            for k, (s, a) in enumerate(zip(signs, alphas, strict=True))
        )
        turning = np.r_[0, np.maximum(slope.trim(1e-12 * np.abs(slope.coef).max()).roots().real, 0)]
        constant = signs @ (
            self._nus * np.log(self._squares) - np.log(flat_variance(alphas, self._dim))
        )
        logs = -np.log(self._squares + turning[:, None]) @ (signs * alphas)
        return float(np.exp(constant + min(logs.min(), 0 if excess > -1e-12 else np.inf)))

    def covariance(self, distance: Any) -> Array:
        """As (..., 2, 2)."""
        first, second, cross = (part.covariance(distance) for part in self._parts)
        matrices = np.array([[first, self._rho * cross], [self._rho * cross, second]])
        return np.moveaxis(matrices, (0, 1), (-2, -1)) * np.outer(self._sigma, self._sigma)

    @quietly
    def simulate(self, shape: Any, spacing: Any = 1.0, *, size: int = 1, rng: Seed = None) -> Array:
        """Draws, as (size, 2, *shape)."""
        grid = _grids.Grid.of(shape, spacing, self._dim)
        size = _checks.count("size", size)
        generator = _checks.generator(rng)
        _limits.enforce("grid_cells", 2.0 * size * np.prod(grid.shape, dtype=float), "The draws")
        wide = grid.padded(np.max([_grids.reach(part) for part in self._parts], axis=0))
        first, second, cross = (_grids.folded(part, wide) / wide.cell for part in self._parts)
        shared = np.nan_to_num(self._rho * cross / np.sqrt(first), posinf=0.0, neginf=0.0)
        own = np.sqrt(np.maximum(second - shared**2, 0))
        draws = np.empty((size, 2, *grid.shape))
        for draw in draws:
            a, b = wide.white(2, generator)
            pair = [self._sigma[0] * np.sqrt(first) * a, self._sigma[1] * (shared * a + own * b)]
            draw[:] = wide.back(np.array(pair))[grid.corner]
        return draws
