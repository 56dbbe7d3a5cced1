"""Matérn fields of several components, whose cross-covariances are Matérn too.

See Gneiting, Kleiber and Schlather (2010), "Matérn cross-covariance functions for multivariate
random fields".
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array, Points, Seed
from femspde.spectral._bands import levels_of
from femspde.spectral._folding import folded
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._named import matern
from femspde.spectral._quadrature import finite, quietly
from femspde.spectral._reach import reach
from femspde.spectral._roots import triangular_root
from femspde.spectral._scattered import Cloud, by_bands, by_root, complex_normal
from femspde.spectral._spde import SPDE, model_of

_ROUNDING = 1e-10
_SINGLE_ROUNDING = 1e-6  # by which a matrix that was computed in float32 may lack symmetry
_PEAKS = 8  # of the search over frequencies, which are polished


class MultivariateMatern:
    """p Matérn fields, with the cross-covariances ρᵢⱼ σᵢσⱼ times a Matérn correlation.

    The model is valid if its matrix of spectra is positive semi-definite at every frequency. Any
    other is refused, even if each pair of its components is valid.

    Args:
        rho: The correlations at one place, (p, p).
        range: One number, one for each component, or a symmetric matrix with the cross terms. By
            default a cross term has the mean κ² = 8ν / range² of its two components.
        nu: Likewise. By default a cross term has the mean ν.
        sigma: The standard deviations: one number, or one for each component.
        dim: The dimension of space.

    Examples:
        >>> import femspde as fs
        >>> rho = [[1, 0.5, -0.3], [0.5, 1, 0], [-0.3, 0, 1]]
        >>> model = fs.spectral.MultivariateMatern(rho=rho, nu=[0.5, 1, 2], range=[4, 5, 6])
        >>> model.simulate((32, 16), rng=0).shape
        (1, 3, 32, 16)
    """

    def __init__(
        self,
        *,
        rho: ArrayLike,
        range: ArrayLike = 1.0,
        nu: ArrayLike = 1.0,
        sigma: ArrayLike = 1.0,
        dim: int = 2,
    ) -> None:
        self._rho = _checked_correlations(rho)
        count = len(self._rho)
        self._dim = _checks.one_of("dim", dim, (1, 2, 3))
        self._sigma = _checked_terms("sigma", _checks.vector("sigma", sigma, count), count)
        self._nus = _with_cross(_checked_terms("nu", nu, count))
        ranges = _checked_terms("range", range, count)
        nus = self._nus if ranges.ndim == 2 else np.diag(self._nus)
        self._kappas_squared = _with_cross(8 * nus / ranges**2)
        self._require_valid()
        ranges = np.sqrt(8 * self._nus / self._kappas_squared)
        shared = cache(matern)  # equal terms are computed once
        self._parts = {
            (i, j): shared(range=ranges[i, j], nu=self._nus[i, j], dim=dim)
            for i, j in combinations_with_replacement(np.arange(count).tolist(), 2)
            if self._rho[i, j]
        }

    def covariance(self, distance: ArrayLike) -> Array:
        """The covariance matrix between the fields at one place and those at another.

        Args:
            distance: Between the places, in any shape.

        Returns:
            The matrices, as (..., p, p).
        """
        return self._correlation(distance) * np.outer(self._sigma, self._sigma)

    @quietly
    def simulate(
        self, shape: ArrayLike, spacing: ArrayLike = 1.0, *, size: int = 1, rng: Seed = None
    ) -> Array:
        """Draw the fields on a grid.

        Args:
            shape: The number of points on each axis.
            spacing: The distance between points: one number, or one for each axis.
            size: The number of draws.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, p, *shape).
        """
        grid = Grid.of(shape, spacing, self._dim)
        size = _checks.count("size", size)
        generator = _checks.generator(rng)
        count = len(self._rho)
        _limits.enforce("grid_cells", count * size * grid.size, "The draws")
        reaches = [reach(model_of(part), grid) for part in set(self._parts.values())]
        wide = grid.padded(np.max(reaches, axis=0))
        _limits.enforce("grid_cells", count**2 * wide.size / 4, "The table of spectra")
        roots = triangular_root(self._matrices(lambda model: folded(model, wide) / wide.cell))
        draws = np.empty((size, count, *grid.shape))
        for draw in draws:
            mixed = np.einsum(
                "i,ij...,j...->i...", self._sigma, roots, wide.white(count, generator)
            )
            draw[:] = wide.back(mixed)[grid.corner]
        return draws

    @quietly
    def simulate_at(self, points: Points, *, size: int = 1, rng: Seed = None) -> Array:
        """Draw the fields at scattered points, as `SPDE.simulate_at` does.

        Args:
            points: (n, dim).
            size: The number of draws.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, p, n).
        """
        size = _checks.count("size", size)
        generator = _checks.generator(rng)
        count = len(self._rho)
        cloud = Cloud.of(points, self._dim, size * count)
        own = [model_of(part) for (i, j), part in self._parts.items() if i == j]

        def powers(xi: Array) -> Array:
            return finite(np.array([model.half_spectrum(list(xi), 0.0) for model in own]))

        def amplitudes(xi: Array, rng: np.random.Generator) -> Array:
            spectra = self._matrices(lambda model: finite(model.half_spectrum(list(xi), 0.0)))
            white = complex_normal((count, xi.shape[1]), rng)
            return np.einsum("ijm,jm->im", triangular_root(spectra), white)

        draws = by_root(self._correlation, cloud, count, size, generator)
        if draws is None:
            corners = np.min([model.corners for model in own], axis=0)
            levels = levels_of(powers, np.ones(count), corners, cloud.closest, isotropic=True)
            draws = by_bands(levels, amplitudes, cloud, count, size, generator)
        return draws[..., cloud.which] * self._sigma[:, None]

    def _correlation(self, distance: ArrayLike) -> Array:
        matrices = self._assembled(lambda part: part.covariance(distance))
        return np.moveaxis(matrices, (0, 1), (-2, -1))

    def _matrices(self, function: Callable[[Model], Array]) -> Array:
        return self._assembled(lambda part: function(model_of(part)))

    def _assembled(self, function: Callable[[SPDE], Array]) -> Array:
        """ρᵢⱼ times the value of each term, as (p, p, ...)."""
        value = cache(function)
        matrices = np.zeros((*self._rho.shape, *value(self._parts[0, 0]).shape))
        for (i, j), part in self._parts.items():
            matrices[i, j] = matrices[j, i] = self._rho[i, j] * value(part)
        return matrices

    def _require_valid(self) -> None:
        if rough := np.argwhere((_excess(self._nus) < 0) & (self._rho != 0)).tolist():
            raise InputError(
                f"nu gives no valid covariance: the cross nu of components {rough[0][0]} and "
                f"{rough[0][1]} must be at least the mean of their own, unless their rho is 0."
            )
        factor, frequency = self._largest_factor(self._rho)
        if factor < 1 - _ROUNDING:
            where = f"at the frequency {frequency:.3g}" if frequency < np.inf else "at fine scales"
            unit = 10 ** (np.floor(np.log10(factor)) - 3)  # to round down, so that the advice holds
            raise InputError(
                "rho gives no valid covariance with these ranges and nu: the matrix of spectra is "
                f"not positive semi-definite {where}. The correlations between components can be "
                f"at most {np.floor(factor / unit + 1e-7) * unit:.4g} times those given."
            )

    @quietly
    def _largest_factor(self, rho: Array) -> tuple[float, float]:
        """The largest valid multiple of rho's cross terms, and the frequency |ξ| that limits it.

        With the cross terms O of the coherences Sᵢⱼ / √(SᵢᵢSⱼⱼ), I + factor · O must be
        semi-definite. It is searched in s = log |ξ|², where O is smooth, and has limits.
        """
        from scipy.optimize import minimize_scalar

        cross = rho - np.diag(np.diag(rho))
        excess = np.where(cross != 0, _excess(self._nus), 0)
        if np.any(excess < 0):
            return 0.0, np.inf
        alphas, knees = self._nus + self._dim / 2, np.log(self._kappas_squared)
        scales = self._nus * knees + gammaln(alphas) - gammaln(self._nus)

        def lowest(s: Array) -> Array:
            # log Sᵢⱼ = scalesᵢⱼ − αᵢⱼ log(κᵢⱼ² + eˢ), whose part αᵢⱼ s cancels but for the excess.
            s = np.asarray(s)[..., None, None]
            bends = _less_own(scales - alphas * np.logaddexp(knees - s, 0))
            coherences = np.where(
                cross != 0, cross * np.exp(np.minimum(bends - excess * s, 300)), 0
            )
            return np.linalg.eigvalsh(coherences)[..., 0]

        # A small excess takes very long to tell; the last s stands for infinity.
        bent = np.arange(knees.min() - 30, knees.max() + 30, 0.05)
        s = np.r_[bent, bent[-1] + np.geomspace(0.05, 1e13, 700)]
        values = lowest(s)
        dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        found = [(values[k], s[k]) for k in (0, -1)]
        for k in dips[np.argsort(values[dips])[:_PEAKS]]:
            dip = minimize_scalar(lowest, bounds=s[[k - 1, k + 1]], options={"xatol": 1e-8})
            found.append((dip.fun, dip.x))
        value, place = min(found)
        place = -np.inf if place < knees.min() - 15 else np.inf if place > bent[-1] - 15 else place
        return float(-1 / value) if value < 0 else np.inf, float(np.exp(place / 2))


class BivariateMatern(MultivariateMatern):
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
        rho = _checks.finite("rho", rho)
        ranges, nus = (
            np.asarray(terms)[[[0, 2], [2, 1]]] if len(terms) == 3 else terms
            for terms in (range, nu)
        )
        super().__init__(rho=[[1, rho], [rho, 1]], range=ranges, nu=nus, sigma=sigma, dim=dim)

    @property
    def largest_rho(self) -> float:
        """The largest valid |rho|: the infimum over all frequencies of √(S₁S₂) / S₁₂."""
        return self._largest_factor(np.ones((2, 2)))[0]

    def _require_valid(self) -> None:
        rho, largest = self._rho[0, 1], self.largest_rho
        if abs(rho) > largest * (1 + _ROUNDING):
            cause = "" if largest else " The cross nu must be at least the mean of the other two."
            raise InputError(
                f"rho = {rho:g} gives no valid covariance: |rho| can be at most "
                f"{largest:.4g} here.{cause}"
            )


def _checked_correlations(rho: ArrayLike) -> Array:
    matrix = _checks.all_finite("rho", _checks.floats("rho", rho))
    if matrix.ndim != 2 or not matrix.size or not _is_symmetric(matrix):
        raise InputError("rho must be a symmetric matrix, with a row for each component.")
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=_SINGLE_ROUNDING):
        raise InputError("rho must have ones on its diagonal; sigma sets the variances.")
    return np.where(np.eye(len(matrix)), 1.0, (matrix + matrix.T) / 2)


def _checked_terms(name: str, values: ArrayLike, count: int) -> Array:
    """Positive numbers, as (count,) or (count, count)."""
    terms = _checks.all_finite(name, _checks.floats(name, values))
    if terms.shape not in ((), (count,), (count, count)) or not _is_symmetric(terms):
        raise InputError(
            f"{name} must be one number, {count}, or a symmetric matrix of {count} rows, as rho is."
        )
    _checks.positive(name, terms.min())
    return (terms + terms.T) / 2 + np.zeros(count)


def _is_symmetric(matrix: Array) -> bool:
    square = matrix.shape == matrix.T.shape
    return square and np.allclose(matrix, matrix.T, _SINGLE_ROUNDING, 1e-15 * abs(matrix).max())


def _with_cross(terms: Array) -> Array:
    """A matrix, whose cross terms are by default the means of the components' own."""
    return terms if terms.ndim == 2 else np.add.outer(terms, terms) / 2


def _less_own(matrices: Array) -> Array:
    """Each entry of (..., p, p), less the mean of the two on the diagonal."""
    own = np.diagonal(matrices, axis1=-2, axis2=-1)
    return matrices - (own[..., None] + own[..., None, :]) / 2


def _excess(nus: Array) -> Array:
    """The power of |ξ|⁻² at which each coherence falls in the end."""
    excess = _less_own(nus)
    return np.where(np.abs(excess) < 1e-12 * np.maximum(nus, 1), 0, excess)
