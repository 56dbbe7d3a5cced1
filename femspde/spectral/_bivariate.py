"""The bivariate Matérn model.

See Gneiting, Kleiber and Schlather (2010), "Matérn cross-covariance functions for multivariate
random fields".
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array, Seed
from femspde.spectral._constants import flat_variance
from femspde.spectral._folding import folded
from femspde.spectral._grids import Grid
from femspde.spectral._named import matern
from femspde.spectral._quadrature import finite, quietly
from femspde.spectral._reach import reach
from femspde.spectral._spde import model_of

_ROUNDING = 1e-12
_POWERS = np.array([0.5, 0.5, -1])  # of the three spectra in √(S₁S₂) / S₁₂


class BivariateMatern:
    """Two Matérn fields whose cross-covariance is rho σ₁σ₂ times a third Matérn correlation.

    Args:
        rho: The correlation at one place. One that gives no valid covariance is refused.
        range: (first, second, cross). With only two, the cross term has the mean κ².
        nu: (first, second, cross). With only two, the cross term has the mean ν.
        sigma: The two standard deviations.
        dim: The dimension of space.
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
        self._nus = _with_cross(np.array([_checks.positive("nu", value) for value in nu]))
        ranges = np.array([_checks.positive("range", value) for value in range])
        self._kappas_squared = _with_cross(8 * self._nus[: len(ranges)] / ranges**2)
        ranges = np.sqrt(8 * self._nus / self._kappas_squared)
        self._dim = dim
        self._parts = [
            matern(range=r, nu=n, dim=dim) for r, n in zip(ranges, self._nus, strict=True)
        ]
        self._sigma = np.array([_checks.positive("sigma", value) for value in sigma])
        self._rho = _checks.finite("rho", rho)
        largest = self.largest_rho
        if abs(rho) > largest * (1 + _ROUNDING):
            cause = "" if largest else " The cross nu must be at least the mean of the other two."
            raise InputError(
                f"rho = {rho:g} gives no valid covariance: |rho| can be at most "
                f"{largest:.4g} here.{cause}"
            )

    @property
    def largest_rho(self) -> float:
        """The largest valid |rho|: the infimum over all frequencies of √(S₁S₂) / S₁₂."""
        # In t = |ξ|², log Sₖ = log_scales[k] − αₖ log(κₖ² + t).
        squares = self._kappas_squared
        alphas = self._nus + self._dim / 2
        log_scales = self._nus * np.log(squares) - np.log(flat_variance(alphas, self._dim))
        decay = _POWERS @ alphas  # the ratio falls as t^(−decay)
        if decay > _ROUNDING:
            return 0.0
        weights = _POWERS * alphas
        candidates = np.r_[0, _turning_points(weights, squares)]
        lowest = np.min(-np.log(squares + candidates[:, None]) @ weights)
        if decay > -_ROUNDING:  # the limit at infinity is a candidate too
            lowest = min(lowest, 0)
        return float(np.exp(_POWERS @ log_scales + lowest))

    def covariance(self, distance: ArrayLike) -> Array:
        """The covariance matrix between the two fields at one place and the two at another.

        Args:
            distance: Between the places, in any shape.

        Returns:
            The matrices, as (..., 2, 2).
        """
        first, second, cross = (part.covariance(distance) for part in self._parts)
        matrices = np.array([[first, self._rho * cross], [self._rho * cross, second]])
        return np.moveaxis(matrices, (0, 1), (-2, -1)) * np.outer(self._sigma, self._sigma)

    @quietly
    def simulate(
        self, shape: ArrayLike, spacing: ArrayLike = 1.0, *, size: int = 1, rng: Seed = None
    ) -> Array:
        """Draw pairs of fields on a grid.

        Args:
            shape: The number of points on each axis.
            spacing: The distance between points: one number, or one for each axis.
            size: The number of draws.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, 2, *shape).
        """
        grid = Grid.of(shape, spacing, self._dim)
        size = _checks.count("size", size)
        generator = _checks.generator(rng)
        _limits.enforce("grid_cells", 2 * size * grid.size, "The draws")
        models = [model_of(part) for part in self._parts]
        wide = grid.padded(np.max([reach(model) for model in models], axis=0))
        first, second, cross = (folded(model, wide) / wide.cell for model in models)
        # The Cholesky factor [[leading, 0], [shared, own]] of each frequency's matrix.
        leading = np.sqrt(first)
        shared = finite(self._rho * cross / leading)
        own = np.sqrt(np.maximum(second - shared**2, 0))
        draws = np.empty((size, 2, *grid.shape))
        for draw in draws:
            a, b = wide.white(2, generator)
            pair = [self._sigma[0] * leading * a, self._sigma[1] * (shared * a + own * b)]
            draw[:] = wide.back(np.array(pair))[grid.corner]
        return draws


def _with_cross(values: Array) -> Array:
    """Three values, of which the third is by default the mean of the others."""
    return values if len(values) == 3 else np.r_[values, values.mean()]


def _turning_points(weights: Array, shifts: Array) -> Array:
    """The t ≥ 0 at which Σₖ weights[k] log(shifts[k] + t) may turn: the roots of a quadratic."""
    slope = Polynomial([0.0])
    for k, weight in enumerate(weights):
        slope = slope + weight * Polynomial.fromroots(-np.delete(shifts, k))
    trimmed = slope.trim(_ROUNDING * np.abs(slope.coef).max())
    return np.maximum(trimmed.roots().real, 0)
