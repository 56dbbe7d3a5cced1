"""A stationary field as the solution of L u = source, whose spectrum is the source's over |g|²."""

import copy
from collections.abc import Callable
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Seed
from femspde.spectral import _grids, _in_time, _properties, _stepping
from femspde.spectral._properties import Properties
from femspde.spectral._quadrature import beyond_box, hankel
from femspde.spectral._symbol import Frequencies, Symbol, as_symbol

if TYPE_CHECKING:
    from femspde.spectral._sphere import OnSphere

F = TypeVar("F", bound=Callable[..., Any])


def quietly(method: F) -> F:
    """Spectra are probed at zero and over eighty decades, where powers overflow harmlessly."""

    @wraps(method)
    def quiet(*arguments: Any, **options: Any) -> Any:
        with np.errstate(all="ignore"):
            return method(*arguments, **options)

    return quiet  # type: ignore[return-value]


class SPDE:
    """The stationary solution of L u = source, where L has the given symbol g.

    Its spectrum is S = S_source / |g|², and its covariance is (2π)⁻ᴰ ∫ S exp(i(ξ·h + ωu)).

    Args:
        symbol: A `Symbol`. If it holds `dt`, the model is in space and time.
        source: By default white noise, with S = 1. A model in space alone makes a source that is
            coloured in space and white in time.
        dim: The dimension of space, from 1 to 3.
    """

    def __init__(
        self, symbol: Symbol, *, source: "SPDE | None" = None, dim: int | None = None
    ) -> None:
        if source is not None and not isinstance(source, SPDE):
            raise InputError(f"source must be a spectral model, not {source!r}.")
        self._symbol, self._source, self._gain = as_symbol(symbol), source, 1.0
        self._dim = int(
            _checks.one_of("dim", (source.dim if source else 2) if dim is None else dim, (1, 2, 3))
        )
        if source is not None and source.dim != self._dim:
            raise InputError(
                f"source is in {source.dim} dimension(s), and the model in {self._dim}."
            )
        self._isotropic: bool = self._symbol._isotropic and (source is None or source._isotropic)
        self._name = "SPDE"
        self._known: tuple[bool, bool, bool] | None = None  # exists, unique, finite variance
        self._closed_form: Callable[[Array], Array] | None = None  # of distance, for a gain of 1
        self._sigma: float | None = None
        self._wave_speed = 0.0

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def temporal(self) -> bool:
        return self._symbol._temporal or (self._source is not None and self._source.temporal)

    @cached_property
    @quietly
    def properties(self) -> Properties:
        """Whether a stationary solution exists, is unique, has finite variance, and so on."""
        solvable = self._known or _properties.solvability(self)
        in_time = (
            _properties.time_structure(self) if self.temporal and solvable[0] else (None, None)
        )
        return Properties(*solvable, in_time[0], in_time[1], numerical=self._known is None)

    @quietly
    def spectrum(self, xi: Any, omega: Any = None) -> Array:
        """S at angular frequencies: lengths |ξ| for an isotropic model, else vectors (..., dim)."""
        if (omega is None) == self.temporal:
            raise InputError("omega must be given for a model in space and time, and only then.")
        frequencies = self._vectors("xi", xi)
        return self._spectrum(
            list(np.moveaxis(frequencies, -1, 0)),
            _checks.floats("omega", 0 if omega is None else omega),
        )

    @quietly
    def variance(self) -> float:
        """The variance at a point; infinite for a generalised field."""
        self._require_solution()
        if not self.properties.finite_variance:
            return np.inf
        if self._isotropic:
            return float(self.covariance(0.0))
        return beyond_box(
            lambda xi: self._half_spectrum(xi, 0.0), self._corners[: self._dim].tolist(), whole=True
        )

    @quietly
    def covariance(self, h: Any, lag: Any = 0.0) -> Array:
        """Cov(u(x + h, t + lag), u(x, t)).

        `h` holds distances for an isotropic model, and otherwise vectors (..., dim). The method is
        a closed form, or else Hankel quadrature, or for anisotropic models a folded FFT.
        """
        self._require_solution()
        vectors, lags = self._vectors("h", h), _checks.floats("lag", lag)
        if not np.isfinite(lags).all() or (lags.any() and not self.temporal):
            raise InputError("lag must be finite, and is only for models in space and time.")
        distances, lags = np.broadcast_arrays(np.linalg.norm(vectors, axis=-1), lags)
        if self._closed_form is not None:
            return (self._gain * self._closed_form(distances))[()]
        if self._isotropic:
            pairs, which = np.unique(
                np.c_[distances.ravel(), lags.ravel()], axis=0, return_inverse=True
            )
            values = np.array([self._radial_covariance(*pair) for pair in pairs])[which.ravel()]
        else:
            vectors = np.broadcast_to(vectors, (*lags.shape, self._dim)).reshape(-1, self._dim)
            values = _grids.interpolated_covariance(self, vectors, lags.ravel())
        if not self.properties.finite_variance:
            values[(distances.ravel() == 0) & (lags.ravel() == 0)] = np.inf
        return values.reshape(lags.shape)[()]

    def variogram(self, h: Any, lag: Any = 0.0) -> Array:
        """Half the variance of u(x + h, t + lag) − u(x, t)."""
        if not np.isfinite(variance := self.variance()):
            raise InputError(f"{self._name} has an infinite variance, and so no variogram.")
        return variance - self.covariance(h, lag)

    def normalised(self, sigma: float = 1.0) -> Self:
        """The same model, scaled to this standard deviation; on a sphere too."""
        if not np.isfinite(variance := self.variance()):
            raise InputError(f"{self._name} has an infinite variance, so sigma cannot be set.")
        scaled = copy.copy(self)
        scaled._sigma = _checks.positive("sigma", sigma)
        scaled._gain = self._gain * sigma**2 / variance
        return scaled

    @quietly
    def simulate(
        self,
        shape: Any,
        spacing: Any = 1.0,
        *,
        size: int = 1,
        times: Any = None,
        start: Any = "stationary",
        padding: Any = None,
        rng: Seed = None,
    ) -> Array:
        """Draws on a grid, as (size, *shape) or (size, len(times), *shape). Axis k is coordinate k.

        A field of infinite variance is given by its averages over the cells.

        Args:
            times: For first-order and wave equations, any increasing times: each frequency is
                stepped exactly. For other models, equally spaced ones.
            start: For those equations: "stationary", "zero", or the field at the first time.
            padding: The length by which the grid is extended against wrap-around. By default, that
                at which the correlation has fallen to 0.001. With 0 the field is periodic.
        """
        grid = _grids.Grid.of(shape, spacing, self._dim)
        size, generator = _checks.count("size", size), _checks.generator(rng)
        if (times is None) == self.temporal:
            raise InputError("times must be given for a model in space and time, and only then.")
        stationary = (
            isinstance(start, str)
            and _checks.one_of("start", start, ("stationary", "zero")) == "stationary"
        )
        if self.temporal and _stepping.applies(self):
            return _stepping.simulate(
                self, grid, _grids.checked_times(times), start, padding, size, generator
            )
        if not stationary:
            raise InputError(
                "start is only for first-order and wave equations with a source white in time."
            )
        return self._draw(
            grid if times is None else grid.with_times(times), padding, size, generator
        )

    def on_sphere(self, radius: float = 6371.0088) -> "OnSphere":
        """The same equation with the sphere's Laplacian. It must be isotropic, with dim 2."""
        from femspde.spectral._sphere import OnSphere

        return OnSphere(self, radius)

    def __repr__(self) -> str:
        return f"<{self._name} in {self._dim} dimension(s){' and time' * self.temporal}>"

    def _draw(
        self, grid: "_grids.Grid", padding: Any, size: int, rng: np.random.Generator
    ) -> Array:
        self._require_solution()
        draws = _grids.simulate(self, grid, padding, size, rng)
        return np.moveaxis(draws, -1, 1) if self.temporal else draws

    def _require_solution(self) -> None:
        if not self.properties.exists:
            hint = (
                " It can be simulated from start='zero'."
                if self.temporal and _stepping.applies(self)
                else ""
            )
            raise InputError(
                f"{self._name} in {self._dim} dimension(s) has no stationary solution.{hint}"
            )

    def _vectors(self, name: str, values: Any) -> Array:
        array = _checks.floats(name, values)
        if not np.isfinite(array).all():
            raise InputError(f"{name} must be finite.")
        if self._isotropic or self._dim == 1:
            return array[..., None] * np.eye(self._dim)[0]
        if array.shape[-1:] != (self._dim,):
            raise InputError(
                f"{name} must hold vectors (..., {self._dim}), as the model is not isotropic."
            )
        return array

    def _source_spectrum(self, xi: Frequencies, omega: Any = 0.0) -> Any:
        return (
            self._gain if self._source is None else self._gain * self._source._spectrum(xi, omega)
        )

    def _spectrum(self, xi: Frequencies, omega: Any = 0.0) -> Array:
        symbol = self._symbol(xi, omega)
        power = symbol.real**2 + symbol.imag**2 if np.iscomplexobj(symbol) else symbol**2
        shape = np.broadcast_shapes(*map(np.shape, xi), np.shape(omega) if self.temporal else ())
        return np.broadcast_to(self._source_spectrum(xi, omega) / power, shape)

    @property
    def _time_form(self) -> int:
        """The order in time, if the covariance in time has a closed form; otherwise 0."""
        terms = self._symbol._terms
        if (
            not self._symbol._temporal
            or not terms
            or (self._source is not None and self._source.temporal)
        ):
            return 0
        if set(terms) <= {0, 1}:
            return 1
        return 2 if set(terms) <= {0, 1, 2} and self._symbol._exponent == 1 else 0

    def _monic(self, xi: Frequencies) -> tuple[Array, list[Array]]:
        """The spectrum of the forcing, and the lower coefficients, once the highest is made 1."""
        terms, order = self._symbol._terms or {}, self._time_form
        zeros = np.zeros(np.broadcast_shapes(*map(np.shape, xi)))
        *lower, top = (terms[k](xi) + zeros if k in terms else zeros for k in range(order + 1))
        return self._source_spectrum(xi) / np.abs(top) ** (2 * self._symbol._exponent), [
            a / top for a in lower
        ]

    def _half_spectrum(self, xi: Frequencies, lag: float) -> Array:
        """The spectrum in space of the covariance at this lag in time."""
        if not self.temporal:
            return self._spectrum(xi)
        if not self._time_form:
            return _in_time.by_quadrature(self._spectrum, xi, lag, self._corners[-1])
        forcing, lower = self._monic(xi)
        if self._time_form == 1:
            return forcing * _in_time.first_order(lower[0], self._symbol._exponent, lag)
        return forcing * _in_time.second_order(lower[1], lower[0], lag)

    def _along_first_axis(self, lengths: Array) -> list[Array]:
        return [lengths, *[np.zeros(1)] * (self._dim - 1)]

    def _radial_covariance(self, distance: float, lag: float) -> float:
        def density(r: Array) -> Array:
            return self._half_spectrum(self._along_first_axis(r), lag)

        return hankel(density, distance, self._dim, self._corners[0], self._wave_speed * abs(lag))

    @quietly
    def _by_eigenvalue(self, eigenvalues: Array) -> Array:
        """The spectrum as a function of the eigenvalue of −Δ, for `sample_spectrum`."""
        if self.temporal or not self._isotropic:
            raise InputError("spectrum must be an isotropic model in space alone.")
        return self._spectrum(self._along_first_axis(np.sqrt(eigenvalues)))

    @cached_property
    @quietly
    def _corners(self) -> Array:
        """Along each axis, time last, the frequency about which the spectrum starts to fall."""
        probe, corners = np.logspace(-12, 12, 481), []
        for axis in range(self._dim + self.temporal):
            line = [probe * (k == axis) for k in range(self._dim + 1)]
            peak = int(
                np.argmax(np.nan_to_num(self._spectrum(line[:-1], line[-1]) * probe, posinf=0.0))
            )
            corners.append(probe[peak] if 0 < peak < len(probe) - 1 else 1.0)
        return np.array(corners)
