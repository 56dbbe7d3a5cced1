"""Self-similar fields: fractional Brownian motions, sheets and operator motions. All are zero at
the origin, which is the grid's first point, and all are simulated exactly."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from scipy import fft
from scipy.special import gamma

from femspde import _checks, _limits
from femspde._errors import InputError, NumericalError
from femspde._types import Array, Seed
from femspde.spectral._grids import Grid

_MOST_DENSE = 8000  # values that are drawn by a dense factorisation where the embedding fails


def _root(matrices: Array) -> Array | None:
    """Square roots of symmetric matrices, or None unless all are positive semi-definite."""
    values, vectors = np.linalg.eigh(matrices)
    if values.min() < -1e-10 * values.max():
        return None
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _lengths(a: Any, b: Any, dim: int) -> tuple[Array, Array, Array]:
    a, b = _checks.points("a", a, (dim,)), _checks.points("b", b, (dim,))
    return (
        np.linalg.norm(a, axis=1)[:, None],
        np.linalg.norm(b, axis=1),
        np.linalg.norm(a[:, None] - b, axis=2),
    )


class OperatorFractionalBrownian:
    """Y(t) = ∫ (exp(i t·r) − 1) |r|^(−D − dim/2) W(dr), with as many components as the matrix D.

    Y(ct) has the law of c^D Y(t). The real parts of D's eigenvalues must lie between 0 and 1.
    """

    def __init__(self, exponent: Any, *, dim: int = 1) -> None:
        matrix = np.atleast_2d(_checks.floats("exponent", exponent))
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
            raise InputError("exponent must be a square matrix of finite numbers.")
        real_parts = np.linalg.eigvals(matrix).real
        if not np.all((real_parts > 0) & (real_parts < 1)):
            raise InputError(
                "exponent's eigenvalues must have real parts between 0 and 1, not "
                f"{real_parts.round(4).tolist()}."
            )
        self._dim = _checks.one_of("dim", dim, (1, 2, 3))
        self._count = len(matrix)
        self._matrices = [matrix]
        if np.linalg.cond(np.linalg.eig(matrix)[1]) > 1e3:
            # An analytic function at a defective matrix is its mean over a small circle of others.
            push = np.random.default_rng(0).normal(size=matrix.shape)
            push *= min(real_parts.min(), 1 - real_parts.max(), 0.1) ** len(matrix) / (
                20 * np.abs(push).sum() * max(1, np.abs(matrix).max()) ** len(matrix)
            )
            self._matrices = [matrix + push * np.exp(2j * np.pi * (k + 0.5) / 6) for k in range(6)]

    def _weight(self, s: Array) -> Array:
        """2 ∫ (1 − cos r₁) |r|^(−s − dim) dr."""
        return (
            np.pi ** (self._dim / 2)
            * gamma(1 - s / 2)
            * 2 ** (2 - s)
            / (s * gamma((self._dim + s) / 2))
        )

    def _lift(self, function: Callable[[Array], Array]) -> Array:
        """From what a scalar motion with Var Y(t) = |t|^s has as function(s), this one's matrix."""
        total: Any = 0
        for matrix in self._matrices:
            values, vectors = np.linalg.eig(matrix)
            s, inverse = np.add.outer(values, values), np.linalg.inv(vectors)
            total = (
                total + vectors @ (inverse @ inverse.T * self._weight(s) * function(s)) @ vectors.T
            )
        return np.real(total) / len(self._matrices)

    def _variances(self, distances: Array) -> Array:
        r = np.abs(distances)[..., None, None]
        return self._lift(lambda s: (r > 0) * np.where(r > 0, r, 1) ** s)

    def variogram(self, distance: Any) -> Array:
        """Half the covariance matrix of an increment over this distance, as (..., p, p)."""
        return self._variances(_checks.floats("distance", distance)) / 2

    def covariance(self, a: Any, b: Any) -> Array:
        """Between points, as (len(a), len(b), p, p)."""
        first, second, between = map(self._variances, _lengths(a, b, self._dim))
        return (first + second - between) / 2

    def simulate(self, shape: Any, spacing: Any = 1.0, *, size: int = 1, rng: Seed = None) -> Array:
        """Draws, as (size, p, *shape), by Stein's intrinsic embedding."""
        grid = Grid.of(shape, spacing, self._dim)
        size = _checks.count("size", size)
        generator = _checks.generator(rng)
        _limits.enforce(
            "grid_cells", size * self._count * np.prod(grid.shape, dtype=float), "The draws"
        )
        points = np.moveaxis(np.indices(grid.shape), 0, -1) * grid.spacing
        for cutoff in (2.0, 4.0):
            if (draws := self._embedded(grid, points, cutoff, size, generator)) is not None:
                return draws
        flat = points.reshape(-1, self._dim)
        if len(flat) * self._count <= _MOST_DENSE:
            covariance = OperatorFractionalBrownian.covariance(self, flat, flat).transpose(
                2, 0, 3, 1
            )
            if (root := _root(covariance.reshape(len(flat) * self._count, -1))) is not None:
                return (generator.standard_normal((size, len(root))) @ root.T).reshape(
                    size, self._count, *grid.shape
                )
        raise NumericalError(
            "This exponent has no circulant embedding. Use at most "
            f"{_MOST_DENSE // self._count:,} points."
        )

    def _embedded(
        self, grid: Grid, points: Array, cutoff: float, size: int, rng: np.random.Generator
    ) -> Array | None:
        # Within the grid's diameter, the covariance is c₀ − r^s + c₂r², and it ends at `cutoff`
        # diameters. A random plane then makes up for the c₂r².
        diameter = float(np.linalg.norm(np.multiply(grid.shape, grid.spacing)))
        wide = grid.padded(cutoff * diameter)

        def constants(s: Array) -> tuple[Array, Array]:
            outer = s * (2 - s) / (3 * cutoff * (cutoff**2 - 1))
            return outer, (s - outer * (cutoff - 1) ** 2 * (cutoff + 2)) / 2

        def periodic(s: Array) -> Array:
            (outer, square), total = constants(s), 0
            for image in product((0, 1), repeat=self._dim):
                lines = [
                    (np.arange(n) - k * n) * h
                    for n, h, k in zip(wide.shape, wide.spacing, image, strict=True)
                ]
                r = np.sqrt(sum(line**2 for line in np.ix_(*lines)))[..., None, None] / diameter
                near = (
                    outer * (cutoff - 1) ** 3
                    + 1
                    - square
                    + square * r**2
                    - (r > 0) * np.where(r > 0, r, 1) ** s
                )
                total = total + np.where(
                    r <= 1, near, outer * np.maximum(cutoff - r, 0) ** 3 / np.maximum(r, 1)
                )
            return total * diameter**s / 2

        roots = _root(fft.rfftn(self._lift(periodic), axes=range(self._dim)).real)
        tilt = _root(self._lift(lambda s: constants(s)[1] * diameter ** (s - 2)))
        if roots is None or tilt is None:
            return None
        draws = np.empty((size, self._count, *grid.shape))
        for draw in draws:
            field = wide.back(np.einsum("...ij,j...->i...", roots, wide.white(self._count, rng)))[
                grid.corner
            ]
            plane = np.moveaxis(
                points @ (tilt @ rng.standard_normal((self._count, self._dim))).T, -1, 0
            )
            draw[:] = field - field[(..., *[slice(1)] * self._dim)] + plane
        return draws


class FractionalBrownian(OperatorFractionalBrownian):
    """The fractional Brownian motion or field: Var(u(a) − u(b)) = σ²|a − b|^2H."""

    def __init__(self, hurst: float, *, sigma: float = 1.0, dim: int = 1) -> None:
        super().__init__(_checks.probability("hurst", hurst), dim=dim)
        self._sigma = _checks.positive("sigma", sigma)

    def _weight(self, s: Array) -> Array:
        return np.full(s.shape, self._sigma**2)

    def variogram(self, distance: Any) -> Array:
        return super().variogram(distance)[..., 0, 0]

    def covariance(self, a: Any, b: Any) -> Array:
        """Between points, as (len(a), len(b))."""
        return super().covariance(a, b)[..., 0, 0]

    def simulate(self, shape: Any, spacing: Any = 1.0, *, size: int = 1, rng: Seed = None) -> Array:
        """Draws, as (size, *shape)."""
        return super().simulate(shape, spacing, size=size, rng=rng)[:, 0]


class FractionalBrownianSheet:
    """The field whose covariance is the product over the axes of fractional Brownian motions'."""

    def __init__(self, hurst: Any, *, sigma: float = 1.0) -> None:
        self._hurst = [_checks.probability("hurst", h) for h in np.ravel(hurst).tolist()]
        self._sigma = _checks.positive("sigma", sigma)

    def covariance(self, a: Any, b: Any) -> Array:
        """Between points, as (len(a), len(b))."""
        a, b = (_checks.points(name, p, (len(self._hurst),)) for name, p in (("a", a), ("b", b)))
        factors = [
            FractionalBrownian(h).covariance(a[:, k], b[:, k]) for k, h in enumerate(self._hurst)
        ]
        return self._sigma**2 * np.prod(factors, axis=0)

    def simulate(self, shape: Any, spacing: Any = 1.0, *, size: int = 1, rng: Seed = None) -> Array:
        """Draws, as (size, *shape), by circulant embedding of the increments along each axis."""
        grid = Grid.of(shape, spacing, len(self._hurst))
        size = _checks.count("size", size)
        _limits.enforce(
            "grid_cells", size * np.prod(2.0 * np.array(grid.shape)), "The padded draws"
        )
        draws = self._sigma * _checks.generator(rng).standard_normal(
            (size, *(2 * n for n in grid.shape))
        )
        for hurst, count, step in zip(self._hurst, grid.shape, grid.spacing, strict=True):
            increments = np.diff(np.abs(np.arange(-1.0, count + 2) * step) ** (2 * hurst), 2) / 2
            amplitude = np.sqrt(np.maximum(fft.dct(increments, type=1), 0))
            noise = fft.irfft(fft.rfft(np.moveaxis(draws, 1, -1)) * amplitude)[..., :count]
            draws = np.cumsum(noise, axis=-1) - noise
        return draws
