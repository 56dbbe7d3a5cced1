"""Isotropic models on the sphere, where degree k has the frequency √(k(k + 1)) / radius.

With Sₖ the spectrum there, the covariance at the angle θ is Σₖ (2k + 1) Sₖ Pₖ(cos θ) / (4πR²), and
the coefficients of the spherical harmonics are independent with the variances Sₖ / R². See Lang
and Schwab (2015), "Isotropic Gaussian random fields on the sphere".
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array
from femspde.spectral._model import Model
from femspde.spectral._quadrature import fade, hankel, quietly
from femspde.spectral._roots import clipped_root

_DEGREES = 2000  # that are summed
_SMALL_ANGLE = 0.1  # beyond which the higher degrees cancel each other
_LAG_DECIMALS = 12  # to which lags must agree to share their spectrum


class SphericalModel:
    """An isotropic model in two dimensions, on a sphere: what stands behind an `OnSphere`."""

    def __init__(self, flat: Model, radius: float) -> None:
        if flat.dim != 2 or not flat.isotropic:
            raise InputError("Only an isotropic model with dim=2 can be put on the sphere.")
        if not flat.properties.finite_variance:
            raise InputError(f"{flat.name} has no solution of finite variance.")
        self.flat = flat
        self.radius = _checks.positive("radius", radius)

    def covariance(self, angles: Array, lags: Array) -> Array:
        """At angles and lags of one shape."""
        values = np.empty(angles.shape)
        for lag in np.unique(lags):
            values[lags == lag] = self._gain * self._series(angles[lags == lag], lag)
        return values

    def simulate(
        self, rows: int, columns: int, times: Array, size: int, rng: np.random.Generator
    ) -> Array:
        """Draws, as (size, len(times), rows, columns)."""
        top = 2 * rows
        synthesise = _synthesis(rows, columns, top)
        *roots, unresolved_root = clipped_root(self._covariances_in_time(top, times))
        orders, degrees = np.triu_indices(top + 1)  # the transform's order of the harmonics
        ends = np.cumsum(np.arange(1, top + 1))
        by_degree = np.split(np.argsort(degrees, kind="stable"), ends)
        draws = np.empty((size, len(times), rows, columns))
        for draw in draws:
            real, imaginary = rng.standard_normal((2, len(times), len(orders)))
            harmonics = np.where(orders == 0, real, (real + 1j * imaginary) / np.sqrt(2))
            for root, members in zip(roots, by_degree, strict=True):
                harmonics[:, members] = root @ harmonics[:, members]
            draw[:] = np.tensordot(unresolved_root, rng.standard_normal(draw.shape), 1)
            for layer, coefficients in zip(draw, harmonics, strict=True):
                layer += synthesise(coefficients)
        return draws

    @property
    def _area(self) -> float:
        return 4 * np.pi * self.radius**2

    @cached_property
    @quietly
    def _gain(self) -> float:
        """The factor that restores the flat model's sigma, if it was given one."""
        if self.flat.sigma is None:
            return 1.0
        return self.flat.sigma**2 / self._series(np.zeros(1), 0.0)[0]

    def _power(self, degrees: Array, lag: float) -> Array:
        """Sₖ, without the gain."""
        lengths = np.sqrt(np.maximum(degrees * (degrees + 1), 0)) / self.radius
        return np.real(self.flat.half_spectrum(self.flat.along_first_axis(lengths), lag))

    def _series(self, angles: Array, lag: float) -> Array:
        """The head is summed and faded out; for the rest, the sphere is as good as flat.

        That is Hilb's formula, Pₖ(cos θ) ≈ √(θ / sin θ) J₀((k + ½)θ).
        """
        degrees = np.arange(_DEGREES, dtype=float)
        terms = (2 * degrees + 1) * self._power(degrees, lag) * fade(degrees / _DEGREES)
        values = np.polynomial.legendre.legval(np.cos(angles), terms) / self._area

        def rest(lengths: Array) -> Array:
            degrees = lengths * self.radius - 0.5
            faded_in = self._power(degrees, lag) * fade(1 - degrees / _DEGREES)
            return np.where(degrees > 0, faded_in, 0)

        for k in np.flatnonzero(angles < _SMALL_ANGLE):
            tail = hankel(rest, angles[k] * self.radius, dim=2, scale=_DEGREES / self.radius)
            values[k] += tail / np.sqrt(np.sinc(angles[k] / np.pi))
        return values

    def _covariances_in_time(self, top: int, times: Array) -> Array:
        """As (top + 2, n_times, n_times): of a coefficient of each degree, then of all the rest."""
        gaps = np.abs(times - times[:, None])
        lags, which = np.unique(gaps.round(_LAG_DECIMALS), return_inverse=True)
        degrees = np.arange(top + 1.0)
        power = self._gain * np.array([self._power(degrees, lag) for lag in lags]).T
        resolved = (2 * degrees + 1) @ power / self._area
        unresolved = self.covariance(np.zeros(len(lags)), lags) - resolved
        by_lag = np.vstack([power / self.radius**2, unresolved])
        return by_lag[:, which.reshape(gaps.shape)]


def _synthesis(rows: int, columns: int, top: int) -> Callable[[Array], Array]:
    """The transform from coefficients up to the degree `top` to values (rows, columns)."""
    sht = require("ducc0", "harmonics").sht
    layout = {
        "theta": np.pi * (1 - (np.arange(rows) + 0.5) / rows),
        "nphi": np.full(rows, columns, np.uint64),
        "phi0": np.full(rows, np.pi / columns - np.pi),
        "ringstart": np.arange(rows, dtype=np.uint64) * columns,
    }

    def synthesise(coefficients: Array) -> Array:
        values = sht.synthesis(alm=coefficients[None], lmax=top, spin=0, **layout)
        return values.reshape(rows, columns)

    return synthesise
