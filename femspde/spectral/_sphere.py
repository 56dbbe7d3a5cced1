"""Isotropic models on the sphere, where degree k has the frequency √(k(k + 1)) / radius.

With Sₖ the spectrum there, the covariance at the angle θ is Σₖ (2k + 1) Sₖ Pₖ(cos θ) / (4πR²), and
the coefficients of the spherical harmonics are independent with the variances Sₖ / R². See Lang
and Schwab (2015), "Isotropic Gaussian random fields on the sphere".
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft

from femspde import _checks
from femspde._errors import ConvergenceWarning, InputError, warn
from femspde._optional import require
from femspde._types import Array
from femspde.spectral._covariance import RADIAL_ACCURACY, warn_if_rough
from femspde.spectral._hankel import hankel
from femspde.spectral._model import Model
from femspde.spectral._pieces import Waves
from femspde.spectral._quadrature import fade, finite, quietly
from femspde.spectral._roots import clipped_root

_HEADS = 1000 * 2 ** np.arange(8)  # the numbers of degrees that are summed, until two agree
_SMALL_ANGLE = 0.1  # beyond which the higher degrees of a smooth spectrum cancel each other
_FAR_PROBES = np.geomspace(_SMALL_ANGLE, 3, 16)
_ANTIPODE = 3.1  # the angle from which Hilb's formula fails
_ECHOES = np.geomspace(_ANTIPODE, 2 * np.pi, 6)  # angles by which a flat tail must have died
_FOCUS = 10  # roughly what the antipode makes of such an echo
_SAME_LAG = 1e-9  # the share of the shortest step within which lags count as equal
_TOP_PER_ROW = 3  # the highest degree that is synthesised, for each row of the grid
_TABULATED_ANGLES = 100
_BETWEEN_ROWS = 0.02  # the correlation that draws may lose without a warning

Weight = Callable[[Array], Array]  # of degrees


class SphericalModel:
    """An isotropic model in two dimensions, on a sphere: what stands behind an `OnSphere`."""

    @quietly
    def __init__(self, flat: Model, radius: float) -> None:
        if flat.dim != 2 or not flat.isotropic:
            raise InputError("Only an isotropic model with dim=2 can be put on the sphere.")
        if not flat.properties.finite_variance:
            raise InputError(f"{flat.name} has no solution of finite variance.")
        self.flat = flat
        self.radius = _checks.positive("radius", radius)
        if not np.isfinite(self._waves(np.zeros(1), 0.0).total()).all():
            raise InputError(
                f"The symbol of {flat.name} is zero at the frequency zero, so on a sphere its mean "
                "has no stationary variance. Add a small constant to the symbol."
            )

    def covariance(self, angles: Array, lags: Array) -> Array:
        """At angles and lags of one shape."""
        values = np.empty(angles.shape)
        for lag in np.unique(lags):
            distinct, which = np.unique(angles[lags == lag], return_inverse=True)
            values[lags == lag] = self._gain * self._settled(distinct, lag, self._variance)[which]
        return values

    def simulate(
        self, rows: int, columns: int, times: Array, size: int, rng: np.random.Generator
    ) -> Array:
        """Draws, as (size, len(times), rows, columns).

        Low degrees are synthesised. The rest is correlated along each row, but not between rows.
        """
        top = _TOP_PER_ROW * rows

        def fine(degrees: Array) -> Array:
            return np.sin(np.pi / 2 * np.clip((degrees - rows) / (top - rows), 0, 1)) ** 2

        synthesise = _synthesis(rows, columns, top)
        *roots, fine_root = clipped_root(self._covariances_in_time(top, fine, times))
        along_rows = self._filter_along_rows(rows, columns, fine)
        orders, degrees = np.triu_indices(top + 1)  # the transform's order of the harmonics
        ends = np.cumsum(np.arange(1, top + 1))
        by_degree = np.split(np.argsort(degrees, kind="stable"), ends)
        draws = np.empty((size, len(times), rows, columns))
        for draw in draws:
            real, imaginary = rng.standard_normal((2, len(times), len(orders)))
            harmonics = np.where(orders == 0, real, (real + 1j * imaginary) / np.sqrt(2))
            for root, members in zip(roots, by_degree, strict=True):
                harmonics[:, members] = root @ harmonics[:, members]
            noise = np.tensordot(fine_root, rng.standard_normal(draw.shape), 1)
            draw[:] = fft.irfft(fft.rfft(noise) * along_rows, columns)
            for layer, coefficients in zip(draw, harmonics, strict=True):
                layer += synthesise(coefficients)
        return draws

    @property
    def _area(self) -> float:
        return 4 * np.pi * self.radius**2

    @cached_property
    @quietly
    def _variance(self) -> float:
        """Without the gain."""
        origin = np.zeros(1)
        return self._settled(origin, 0.0, self._series(origin, 0.0)[0, 0])[0]

    @property
    def _gain(self) -> float:
        """The factor that restores the flat model's sigma, if it was given one."""
        return 1.0 if self.flat.sigma is None else self.flat.sigma**2 / self._variance

    def _waves(self, degrees: Array, lag: float) -> Waves:
        """Sₖ, without the gain."""
        lengths = np.sqrt(np.maximum(degrees * (degrees + 1), 0)) / self.radius
        return self.flat.waves(self.flat.along_first_axis(lengths), lag)

    def _settled(self, angles: Array, lag: float, variance: float) -> Array:
        """The series, whose head is doubled at each angle until that changes nothing.

        It must also hold every peak so narrow that its waves reach round the sphere.
        """
        values, errors, _ = self._series(angles, lag)
        unsettled = np.arange(len(angles))
        for head in _HEADS[1:]:
            longer, unresolved, echo = self._series(angles[unsettled], lag, head)
            changes = np.abs(longer - values[unsettled]) + _FOCUS * echo
            values[unsettled], errors[unsettled] = longer, changes + unresolved
            unsettled = unsettled[changes > RADIAL_ACCURACY * variance / 2]
            if not len(unsettled):
                break
        warn_if_rough(self.flat, errors.max() / variance, RADIAL_ACCURACY)
        return values

    def _series(
        self, angles: Array, lag: float, head: int = _HEADS[0], weight: Weight = np.ones_like
    ) -> Array:
        """Values, errors, and the largest value that the tail has beyond the antipode.

        The head is summed and faded out; for the tail, the sphere is flat.
        That is Hilb's formula, Pₖ(cos θ) ≈ √(θ / sin θ) J₀((k + ½)θ).
        """
        degrees = np.arange(head, dtype=float)
        waves = self._waves(degrees, lag)
        shares = (2 * degrees + 1) * weight(degrees) * fade(degrees / head) / self._area
        values = np.polynomial.legendre.legval(np.cos(angles), shares * waves.total().real)
        errors = np.full(len(angles), np.sum(shares * waves.error))
        size = shares @ np.abs(waves.amplitudes).sum(axis=0)

        def rest(lengths: Array) -> Waves:
            degrees = lengths * self.radius - 0.5
            faded_in = weight(degrees) * fade(1 - degrees / head) * (degrees > 0)
            return self._waves(degrees, lag).times(faded_in)

        def tail(angles: Array) -> Array:
            distances, scale = angles * self.radius, head / self.radius
            found = hankel(rest, distances, 2, scale, variance=size, costly=self.flat.costly)
            return np.array(found) / np.sqrt(np.sinc(angles * (angles < _ANTIPODE) / np.pi))

        wanted = angles < _ANTIPODE
        if np.sum(wanted) > _TABULATED_ANGLES and waves.phases is None:
            far_reaching = np.abs(tail(_FAR_PROBES)[0]).max() > RADIAL_ACCURACY * size / 100
            wanted &= far_reaching | (angles < _SMALL_ANGLE)
        echoes, found = np.split(tail(np.r_[_ECHOES, angles[wanted]]), [len(_ECHOES)], axis=1)
        series = np.array([values, errors, np.full(len(angles), np.abs(echoes[0]).max())])
        series[:2, wanted] += found
        return series

    def _covariances_in_time(self, top: int, fine: Weight, times: Array) -> Array:
        """As (top + 2, n_times, n_times): of a coefficient of each degree, then of all the rest."""
        gaps = np.abs(times - times[:, None])
        keys = np.round(gaps / (_SAME_LAG * np.diff(times).min(initial=np.inf)))
        _, first, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        lags = gaps.ravel()[first]
        degrees = np.arange(top + 1.0)
        power = np.array([self._waves(degrees, lag).total().real for lag in lags])
        rest = [self._series(np.zeros(1), lag, weight=fine)[0, 0] for lag in lags]
        by_lag = np.c_[power * (1 - fine(degrees)) / self.radius**2, rest].T
        return self._gain * by_lag[:, which.reshape(gaps.shape)]

    def _filter_along_rows(self, rows: int, columns: int, fine: Weight) -> Array:
        """The filter that gives white noise the fine part's correlation along each row."""
        from scipy.interpolate import CubicSpline

        circles = np.sin(np.pi * (np.arange(rows) + 0.5) / rows)[:, None]
        angles = 2 * np.arcsin(circles * np.sin(np.pi * np.arange(1, columns) / columns))
        table = np.geomspace(angles.min(initial=1 / rows), np.pi, _TABULATED_ANGLES)
        values = self._series(np.r_[0, table], 0.0, weight=fine)[0]
        lost = np.abs(values[1:][table >= np.pi / rows]).max() / self._variance
        if lost > _BETWEEN_ROWS:
            warn(
                f"{self.flat.name} has waves that are shorter than the grid's rows are apart, so "
                f"correlations between rows are off by up to {lost:.2f}. Take more rows.",
                ConvergenceWarning,
            )
        spline = CubicSpline(np.log(table), finite(values[1:] / values[0]))
        correlations = np.c_[np.ones(rows), spline(np.log(angles))]
        return np.sqrt(np.maximum(fft.rfft(correlations).real, 0))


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
