"""The public faces of a model: `SPDE` on flat space, and `OnSphere`. Each refers to the other."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array, Points, Seed
from femspde.spectral import _amplitudes, _covariance, _scattered, _simulation, _stepping
from femspde.spectral._grids import Grid, checked_lags, checked_times
from femspde.spectral._model import Model
from femspde.spectral._properties import Properties
from femspde.spectral._quadrature import quietly
from femspde.spectral._sphere import SphericalModel
from femspde.spectral._symbol import Symbol, multiplier_of

_LARGEST_ANGLE = np.pi * (1 + 1e-9)  # with room for rounding


class SPDE:
    """The stationary solution of L u = source, where L has the given symbol g.

    Its spectrum is S = S_source / |g|², and its covariance is (2π)⁻ᴰ ∫ S exp(i(ξ·h + ωu)).

    Args:
        symbol: A `Symbol`. If it holds `dt`, the model is in space and time.
        source: By default white noise, with S = 1. A model in space alone makes a source that is
            coloured in space and white in time.
        dim: The dimension of space, from 1 to 3. By default the source's, or else 2.

    Examples:
        >>> import femspde as fs
        >>> model = fs.spectral.SPDE(1 - fs.spectral.laplacian, dim=1)
        >>> model.properties.finite_variance
        True
        >>> round(model.variance(), 4)
        0.25
    """

    def __init__(
        self, symbol: Symbol, *, source: "SPDE | None" = None, dim: int | None = None
    ) -> None:
        if source is not None and not isinstance(source, SPDE):
            raise InputError(f"source must be a spectral model, not {source!r}.")
        if dim is None:
            dim = 2 if source is None else source.dim
        forcing = None if source is None else model_of(source)
        self._model = Model(multiplier_of(symbol), forcing, dim)

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return self._model.dim

    @property
    def temporal(self) -> bool:
        """Whether the model is in space and time."""
        return self._model.temporal

    @property
    def properties(self) -> Properties:
        """Whether a stationary solution exists, is unique, has finite variance, and so on."""
        return self._model.properties

    @quietly
    def spectrum(self, xi: ArrayLike, omega: ArrayLike | None = None) -> Array:
        """The spectral density S.

        Args:
            xi: Angular frequencies: lengths |ξ| for an isotropic model, else vectors (..., dim).
            omega: Angular frequencies in time, for a model in space and time only.

        Returns:
            S, in the shape to which the frequencies broadcast.
        """
        self._model.check_given_if_temporal("omega", omega)
        vectors = self._model.checked_vectors("xi", xi)
        in_time = _checks.floats("omega", 0 if omega is None else omega)
        return self._model.spectrum(list(np.moveaxis(vectors, -1, 0)), in_time)

    @quietly
    def variance(self) -> float:
        """The variance at a point.

        Returns:
            A number, which is infinite for a generalised field.
        """
        self._model.require_solution()
        if not self.properties.finite_variance:
            return np.inf
        return _covariance.variance(self._model)

    @quietly
    def covariance(self, h: ArrayLike, lag: ArrayLike = 0.0) -> Array:
        """Cov(u(x + h, t + lag), u(x, t)).

        It is a closed form, or else a quadrature that refines itself. Where that cannot reach its
        accuracy, a `ConvergenceWarning` gives the estimated error.

        Args:
            h: Distances for an isotropic model, and otherwise vectors (..., dim).
            lag: Differences in time, for a model in space and time.

        Returns:
            The covariances, in the shape to which `h` and `lag` broadcast.
        """
        self._model.require_solution()
        vectors = self._model.checked_vectors("h", h)
        lags = checked_lags(lag)
        self._model.check_lags(lags)
        return _covariance.covariance(self._model, vectors, lags)[()]

    def variogram(self, h: ArrayLike, lag: ArrayLike = 0.0) -> Array:
        """Half the variance of u(x + h, t + lag) − u(x, t).

        Args:
            h: Distances for an isotropic model, and otherwise vectors (..., dim).
            lag: Differences in time, for a model in space and time.

        Returns:
            The semivariances, in the shape to which `h` and `lag` broadcast.
        """
        if not np.isfinite(variance := self.variance()):
            raise InputError(f"{self._model.name} has an infinite variance, and so no variogram.")
        return variance - self.covariance(h, lag)

    def normalised(self, sigma: float = 1.0) -> Self:
        """The same model, scaled to a standard deviation that it keeps on a sphere too.

        Args:
            sigma: The standard deviation at a point.

        Returns:
            A new model.
        """
        if not np.isfinite(variance := self.variance()):
            name = self._model.name
            raise InputError(f"{name} has an infinite variance, so sigma cannot be set.")
        scaled: Self = copy.copy(self)
        scaled._model = self._model.rescaled(sigma, variance)
        return scaled

    @quietly
    def simulate(
        self,
        shape: ArrayLike,
        spacing: ArrayLike = 1.0,
        *,
        size: int = 1,
        times: ArrayLike | None = None,
        start: str | ArrayLike = "stationary",
        padding: ArrayLike | None = None,
        rng: Seed = None,
    ) -> Array:
        """Draw fields on a grid. One of infinite variance is given by its averages over the cells.

        Args:
            shape: The number of points on each axis. Axis k is coordinate k.
            spacing: The distance between points: one number, or one for each axis.
            size: The number of draws.
            times: For first-order and wave equations, any increasing times: the grid's frequencies
                and their near aliases are stepped exactly, and the far ones as one. For other
                models in space and time, equally spaced ones. Dates count in days.
            start: For those equations: "stationary", "zero", or the field at the first time.
            padding: The length by which the grid is extended against wrap-around. By default, that
                at which the correlation has fallen to 0.001. With 0 the field is periodic.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, *shape) or (size, len(times), *shape).

        Examples:
            >>> import femspde as fs
            >>> fs.spectral.matern(range=4).simulate((32, 16), 0.5, size=3, rng=0).shape
            (3, 32, 16)
            >>> fs.spectral.heat(dim=1).simulate(50, times=[0, 1, 5], start="zero", rng=0).shape
            (1, 3, 50)
        """
        model = self._model
        grid = Grid.of(shape, spacing, model.dim)
        size = _checks.count("size", size)
        generator = _checks.generator(rng)
        model.check_given_if_temporal("times", times)
        if isinstance(start, str):
            _checks.one_of("start", start, ("stationary", "zero"))
        if model.can_step:
            instants = checked_times(times)
            return _stepping.simulate(model, grid, instants, start, padding, size, generator)
        if not (isinstance(start, str) and start == "stationary"):
            raise InputError(
                "start is only for first-order and wave equations with a source white in time."
            )
        if times is None:
            return self._draw(grid, padding, size, generator)
        time_last = self._draw(grid.with_times(times), padding, size, generator)
        return np.moveaxis(time_last, -1, 1)

    @quietly
    def simulate_at(
        self, points: Points, *, size: int = 1, times: ArrayLike | None = None, rng: Seed = None
    ) -> Array:
        """Draw the stationary field at scattered points, by non-uniform FFTs; faster with ducc0.

        Covariances are right to 10⁻⁴ of the variance. At any one time, so is the semivariance of a
        close pair to 10⁻⁴ of itself. A `ConvergenceWarning` says where that fails. The frequencies
        are random, so the draws are Gaussian given those, and very nearly so overall.

        Args:
            points: (n, dim). Repeated points get equal values.
            size: The number of draws.
            times: Any increasing numbers, for a model in space and time.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, n) or (size, len(times), n).

        Examples:
            >>> import femspde as fs
            >>> fs.spectral.matern(nu=0.5).simulate_at([[0, 0], [0.3, 2]], size=3, rng=0).shape
            (3, 2)
        """
        model = self._model
        size = _checks.count("size", size)
        generator = _checks.generator(rng)
        model.check_given_if_temporal("times", times)
        instants = np.zeros(1) if times is None else checked_times(times)
        cloud = _scattered.Cloud.of(points, model.dim, size * len(instants))
        draws = None
        if not len(cloud.places):
            draws = np.empty((size, len(instants), 0))
        elif model.closed_form and times is None and self.properties.finite_variance:
            draws = _scattered.by_root(self.covariance, cloud, 1, size, generator)
        if draws is None:
            draws = self._draw_at(cloud, instants, size, generator)
        return draws[:, 0, cloud.which] if times is None else draws[..., cloud.which]

    def on_sphere(self, radius: float = 6371.0088) -> "OnSphere":
        """The same equation with the sphere's Laplacian. It must be isotropic, with dim 2.

        Args:
            radius: In the unit of the model's lengths; by default the Earth's in km.

        Returns:
            The model on the sphere.
        """
        return OnSphere(self, radius)

    def __repr__(self) -> str:
        return f"<{self._model.name} in {self.dim} dimension(s){' and time' * self.temporal}>"

    def _draw(
        self, grid: Grid, padding: ArrayLike | None, size: int, rng: np.random.Generator
    ) -> Array:
        """As (size, *grid.shape). A model without a density overrides this."""
        self._model.require_solution()
        return _simulation.simulate(self._model, grid, padding, size, rng)

    def _draw_at(
        self, cloud: _scattered.Cloud, times: Array, size: int, rng: np.random.Generator
    ) -> Array:
        """As (size, len(times), n_places). A model without a density overrides this."""
        return _amplitudes.draws_at(self._model, cloud, times, size, rng)


def model_of(spde: SPDE) -> Model:
    """What stands behind an `SPDE`."""
    return spde._model  # noqa: SLF001 - the one way from an SPDE to its Model


def by_eigenvalue(model: SPDE) -> Callable[[Array], Array]:
    """The spectrum as a function of the eigenvalues of −Δ, which is how a mesh sees it."""
    equation = model_of(model)
    if equation.temporal or not equation.isotropic:
        raise InputError("spectrum must be an isotropic model in space alone.")

    @quietly
    def spectrum(eigenvalues: Array) -> Array:
        return equation.spectrum(equation.along_first_axis(np.sqrt(eigenvalues)))

    return spectrum


class OnSphere:
    """An isotropic model on a sphere, as `SPDE.on_sphere` returns it.

    Args:
        model: An isotropic model with dim 2. If it was given a sigma, it keeps it.
        radius: In the unit of the model's lengths.
    """

    def __init__(self, model: SPDE, radius: float) -> None:
        self._sphere = SphericalModel(model_of(model), radius)

    def variance(self) -> float:
        """The variance at a point.

        Returns:
            A finite number.
        """
        return float(self.covariance(0.0))

    @quietly
    def covariance(self, distance: ArrayLike, lag: ArrayLike = 0.0) -> Array:
        """Σₖ (2k + 1) Sₖ Pₖ(cos θ) / (4πR²), at the angle θ = distance / R.

        Args:
            distance: Along great circles, in the radius's unit.
            lag: Differences in time, for a model in space and time.

        Returns:
            The covariances, in the shape to which `distance` and `lag` broadcast.
        """
        radius = self._sphere.radius
        angles = _checks.floats("distance", distance) / radius
        angles, lags = np.broadcast_arrays(angles, checked_lags(lag))
        if not np.all((angles >= 0) & (angles <= _LARGEST_ANGLE)):
            raise InputError(
                f"distance must lie from 0 to half the circumference, {np.pi * radius:g}."
            )
        self._sphere.flat.check_lags(lags)
        return self._sphere.covariance(angles, lags)[()]

    def variogram(self, distance: ArrayLike, lag: ArrayLike = 0.0) -> Array:
        """Half the variance of the difference between two values.

        Args:
            distance: Along great circles, in the radius's unit.
            lag: Differences in time, for a model in space and time.

        Returns:
            The semivariances, in the shape to which `distance` and `lag` broadcast.
        """
        return self.variance() - self.covariance(distance, lag)

    @quietly
    def simulate(
        self, shape: ArrayLike, *, size: int = 1, times: ArrayLike | None = None, rng: Seed = None
    ) -> Array:
        """Draw fields by spherical harmonics, which needs ducc0.

        They are at the centres of equal cells, from the south pole and from longitude −180.
        Waves that are shorter than the rows are apart are correlated only along each row.

        Args:
            shape: (n_lat, n_lon).
            size: The number of draws.
            times: Any increasing times, for a model in space and time.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, n_lat, n_lon) or (size, len(times), n_lat, n_lon).
        """
        if np.shape(shape) != (2,):
            raise InputError("shape must be (n_lat, n_lon).")
        self._sphere.flat.check_given_if_temporal("times", times)
        rows, columns = (_checks.count("shape", n) for n in np.asarray(shape, dtype=object))
        size = _checks.count("size", size)
        generator = _checks.generator(rng)
        instants = np.zeros(1) if times is None else checked_times(times)
        cells = float(size) * len(instants) * rows * max(columns, rows)
        _limits.enforce("grid_cells", cells, "The draws")
        draws = self._sphere.simulate(rows, columns, instants, size, generator)
        return draws[:, 0] if times is None else draws
