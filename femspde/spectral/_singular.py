"""Named models whose symbol has zeros, so that the spectrum is not simply 1 / |g|²."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gamma

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._fractional import FractionalBrownian
from femspde.spectral._grids import Grid
from femspde.spectral._quadrature import radial_wave
from femspde.spectral._spde import SPDE
from femspde.spectral._symbol import Frequencies, dt, laplacian, squared_norm


class _WithoutRange(SPDE):
    def __init__(self, alpha: float, dim: int) -> None:
        super().__init__((-laplacian) ** (alpha / 2), dim=dim)
        self._name, self._known = "matern_without_range", (alpha < dim / 2, False, False)
        self._hurst = alpha - dim / 2
        self._constant = gamma(-self._hurst) / (4**alpha * np.pi ** (dim / 2) * gamma(alpha))
        self._closed_form = lambda h: self._constant * h ** (2 * self._hurst)

    def variogram(self, h: Any, lag: Any = 0.0) -> Array:
        if not 0 < self._hurst < 1:
            raise InputError("matern_without_range has a variogram only for d/2 < alpha < d/2 + 1.")
        return -self._constant * np.abs(_checks.floats("h", h)) ** (2 * self._hurst)

    def _draw(self, grid: Grid, padding: Any, size: int, rng: np.random.Generator) -> Array:
        if not 0 < self._hurst < 1:
            return super()._draw(grid, padding, size, rng)
        motion = FractionalBrownian(self._hurst, sigma=np.sqrt(-2 * self._constant), dim=self._dim)
        return motion.simulate(grid.shape, grid.spacing, size=size, rng=rng)


def matern_without_range(alpha: float, *, dim: int = 2) -> SPDE:
    """(−Δ)^(α/2) u = W. Below α = d/2 it is a stationary generalised field. From there to d/2 + 1
    only its increments are stationary: it has a variogram, and its draws are zero at the origin.
    """
    return _WithoutRange(_checks.positive("alpha", alpha), dim)


class _Bessel(SPDE):
    def __init__(self, kappa: float, dim: int) -> None:
        super().__init__(kappa**2 + laplacian, dim=dim)
        self._name, self._known, self._kappa = "bessel", (True, False, True), kappa
        self._closed_form = lambda h: radial_wave(kappa * h, dim)

    def _spectrum(self, xi: Frequencies, omega: Any = 0.0) -> Array:
        raise InputError("The J-Bessel model has all its power at |ξ| = kappa, and so no density.")

    def _draw(self, grid: Grid, padding: Any, size: int, rng: np.random.Generator) -> Array:
        # Plane waves in so many directions that their mean is the Bessel function on all the grid.
        count = int(0.55 * self._kappa * np.linalg.norm(np.multiply(grid.shape, grid.spacing))) + 12
        turns = np.pi * np.arange(count) / count
        shares = np.full(count, 1 / count)
        directions = np.array([np.cos(turns), np.sin(turns)])
        if self._dim == 1:
            directions, shares = np.ones((1, 1)), np.ones(1)
        elif self._dim == 3:
            heights, weights = np.polynomial.legendre.leggauss(count)
            directions = np.vstack(
                [np.kron(directions, np.sqrt(1 - heights**2)), np.tile(heights, count)]
            )
            shares = np.kron(shares, weights / 2)
        _limits.enforce("grid_cells", float(len(shares)) * max(grid.shape), "The table of waves")
        waves = [
            np.exp(1j * self._kappa * np.outer(h * np.arange(n), d))
            for n, h, d in zip(grid.shape, grid.spacing, directions, strict=True)
        ]
        draws = np.empty((size, *grid.shape))
        for draw in draws:
            amplitudes = np.sqrt(self._gain * shares) * (
                [1, 1j] @ rng.standard_normal((2, len(shares)))
            )
            for index in np.ndindex(grid.shape[:-2]):
                weighted = amplitudes * (waves[0][index] if index else 1)
                draw[index] = np.real(
                    (waves[-2] * weighted if self._dim > 1 else weighted) @ waves[-1].T
                )
        return draws


def bessel(*, kappa: float = 1.0, sigma: float = 1.0, dim: int = 2) -> SPDE:
    """The J-Bessel model: the isotropic solution of (κ² + Δ)u = 0, waves of one length 2π/κ."""
    return _Bessel(_checks.positive("kappa", kappa), dim).normalised(sigma)


class _Waving(SPDE):
    def __init__(self, spatial: SPDE, speed: float) -> None:
        super().__init__(dt**2 - speed**2 * laplacian, dim=spatial.dim)
        self._name, self._spatial, self._wave_speed = "waving", spatial, speed
        self._isotropic, self._sigma = spatial._isotropic, spatial._sigma
        self._known = (spatial.properties.exists, False, spatial.properties.finite_variance)

    def _spectrum(self, xi: Frequencies, omega: Any = 0.0) -> Array:
        raise InputError(
            "A waving model has all its power on the cone |ω| = c|ξ|, and so no density."
        )

    def _source_spectrum(self, xi: Frequencies, omega: Any = 0.0) -> Any:
        return 0.0

    def _half_spectrum(self, xi: Frequencies, lag: float) -> Array:
        return (
            self._gain
            * self._spatial._spectrum(xi)
            * np.cos(self._wave_speed * lag * np.sqrt(squared_norm(xi)))
        )

    @cached_property
    def _corners(self) -> Array:
        return np.r_[self._spatial._corners, self._wave_speed * self._spatial._corners.min()]


def waving(spatial: SPDE, *, speed: float = 1.0) -> SPDE:
    """The stationary solution of ∂²u/∂t² = c²Δu that is this spatial model at any one time."""
    if not isinstance(spatial, SPDE) or spatial.temporal:
        raise InputError("spatial must be a spectral model in space alone.")
    return _Waving(spatial, _checks.positive("speed", speed))
