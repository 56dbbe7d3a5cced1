"""Isotropic models on the sphere, where degree k has the frequency √(k(k + 1)) / radius."""

from functools import cached_property
from typing import Any

import numpy as np

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array, Seed
from femspde.spectral._grids import checked_times
from femspde.spectral._quadrature import fade, hankel
from femspde.spectral._spde import SPDE, quietly

_DEGREES = 2000


class OnSphere:
    """What `SPDE.on_sphere` returns. A model that was given a sigma keeps it."""

    def __init__(self, model: SPDE, radius: float) -> None:
        if model.dim != 2 or not model._isotropic:
            raise InputError("Only an isotropic model with dim=2 can be put on the sphere.")
        if not model.properties.finite_variance:
            raise InputError(f"{model._name} has no solution of finite variance.")
        self._model, self._radius = model, _checks.positive("radius", radius)

    def _power(self, degrees: Array, lag: float) -> Array:
        lengths = np.sqrt(np.maximum(degrees * (degrees + 1), 0)) / self._radius
        return np.real(self._model._half_spectrum(self._model._along_first_axis(lengths), lag))

    def _series(self, angles: Array, lag: float) -> Array:
        """The head is summed and faded out; for the rest, the sphere is as good as flat."""
        degrees = np.arange(_DEGREES, dtype=float)
        terms = (2 * degrees + 1) * self._power(degrees, lag) * fade(degrees / _DEGREES)
        values = np.polynomial.legendre.legval(np.cos(angles), terms) / (
            4 * np.pi * self._radius**2
        )

        def rest(r: Array) -> Array:
            degrees = r * self._radius - 0.5
            return np.where(
                degrees > 0, self._power(degrees, lag) * fade(1 - degrees / _DEGREES), 0
            )

        for k in np.flatnonzero(angles < 0.1):
            tail = hankel(rest, angles[k] * self._radius, 2, _DEGREES / self._radius)
            values[k] += tail / np.sqrt(np.sinc(angles[k] / np.pi))
        return values

    @cached_property
    @quietly
    def _gain(self) -> float:
        sigma = self._model._sigma
        return 1.0 if sigma is None else sigma**2 / self._series(np.zeros(1), 0.0)[0]

    def variance(self) -> float:
        return float(self.covariance(0.0))

    @quietly
    def covariance(self, distance: Any, lag: Any = 0.0) -> Array:
        """At great-circle distances, in the radius's unit: Σₖ (2k + 1) Sₖ Pₖ(cos θ) / (4πR²)."""
        angles, lags = np.broadcast_arrays(
            _checks.floats("distance", distance) / self._radius, _checks.floats("lag", lag)
        )
        if not np.all((angles >= 0) & (angles <= np.pi * (1 + 1e-9))):
            raise InputError(
                f"distance must lie from 0 to half the circumference, {np.pi * self._radius:g}."
            )
        if not np.isfinite(lags).all() or (lags.any() and not self._model.temporal):
            raise InputError("lag must be finite, and is only for models in space and time.")
        values = np.empty(angles.shape)
        for one in np.unique(lags):
            values[lags == one] = self._gain * self._series(angles[lags == one], one)
        return values[()]

    def variogram(self, distance: Any, lag: Any = 0.0) -> Array:
        return self.variance() - self.covariance(distance, lag)

    @quietly
    def simulate(self, shape: Any, *, size: int = 1, times: Any = None, rng: Seed = None) -> Array:
        """Draws by spherical harmonics, as (size, [len(times),] n_lat, n_lon).

        They are at the centres of equal cells, from the south pole and from longitude −180.
        Degrees above twice n_lat, which the grid cannot tell apart, enter as independent noise.
        """
        sht = require("ducc0", "harmonics").sht
        if np.shape(shape) != (2,):
            raise InputError("shape must be (n_lat, n_lon).")
        if (times is None) == self._model.temporal:
            raise InputError("times must be given for a model in space and time, and only then.")
        rows, columns = (_checks.count("shape", n) for n in shape)
        size, generator = _checks.count("size", size), _checks.generator(rng)
        instants = np.zeros(1) if times is None else checked_times(times)
        _limits.enforce(
            "grid_cells", float(size) * len(instants) * rows * max(columns, rows), "The draws"
        )

        top, gaps = 2 * rows, np.abs(instants - instants[:, None])
        lags, which = np.unique(gaps.round(12), return_inverse=True)
        power = self._gain * np.array([self._power(np.arange(top + 1.0), lag) for lag in lags]).T
        resolved = (2 * np.arange(top + 1) + 1) @ power / (4 * np.pi * self._radius**2)
        spectra = np.vstack([power / self._radius**2, self.covariance(0.0, lags) - resolved])
        values, vectors = np.linalg.eigh(spectra[:, which.reshape(gaps.shape)])
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]

        orders, degrees = np.triu_indices(top + 1)
        by_degree = np.split(np.argsort(degrees, kind="stable"), np.cumsum(np.arange(1, top + 1)))
        layout = {
            "theta": np.pi * (1 - (np.arange(rows) + 0.5) / rows),
            "nphi": np.full(rows, columns, np.uint64),
            "phi0": np.full(rows, np.pi / columns - np.pi),
            "ringstart": np.arange(rows, dtype=np.uint64) * columns,
        }
        draws = np.empty((size, len(instants), rows, columns))
        for draw in draws:
            real, imaginary = generator.standard_normal((2, len(instants), len(orders)))
            harmonics = np.where(orders == 0, real, (real + 1j * imaginary) / np.sqrt(2))
            for root, members in zip(roots, by_degree, strict=False):
                harmonics[:, members] = root @ harmonics[:, members]
            draw[:] = np.tensordot(roots[-1], generator.standard_normal(draw.shape), 1)
            for layer, coefficients in zip(draw, harmonics, strict=True):
                layer += sht.synthesis(alm=coefficients[None], lmax=top, spin=0, **layout).reshape(
                    rows, columns
                )
        return draws if self._model.temporal else draws[:, 0]
