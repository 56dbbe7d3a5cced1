"""Fractional Brownian motions, and operator motions with several components.

All are zero at the origin, which is the grid's first point, and all are simulated exactly.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.special import gamma

from femspde import _checks, _limits
from femspde._errors import InputError, NumericalError
from femspde._types import Array, Points, Seed
from femspde.spectral._grids import Grid
from femspde.spectral._multiplier import squared_norm
from femspde.spectral._roots import root_if_semidefinite

_CUTOFFS = (2.0, 4.0)  # in diameters of the grid: the embeddings that are tried
_MOST_DENSE = 8000  # values that are drawn by a dense factorisation where the embedding fails
_DEFECTIVE = 1e3  # the condition number beyond which eigenvectors are no use
_ON_CIRCLE = 6  # matrices that stand for a defective one


class OperatorFractionalBrownian:
    """Y(t) = ∫ (exp(i t·r) − 1) |r|^(−D − dim/2) W(dr), with p components.

    Y(ct) has the law of c^D Y(t).

    Args:
        exponent: The matrix D, (p, p). The real parts of its eigenvalues must lie between 0 and 1.
        dim: The dimension of t, from 1 to 3.
    """

    def __init__(self, exponent: ArrayLike, *, dim: int = 1) -> None:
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
        self._components = len(matrix)
        self._matrices = _diagonalisable(matrix, real_parts)

    def variogram(self, distance: ArrayLike) -> Array:
        """Half the covariance matrix of an increment.

        Args:
            distance: The lengths of the increments, in any shape.

        Returns:
            The matrices, as (..., p, p).
        """
        return self._variances(_checks.floats("distance", distance)) / 2

    def covariance(self, a: Points, b: Points) -> Array:
        """Cov(Y(a), Y(b)) = (V(|a|) + V(|b|) − V(|a − b|)) / 2, where V(|t|) = Var Y(t).

        Args:
            a: Points, (n_a, dim).
            b: Points, (n_b, dim).

        Returns:
            The matrices, as (n_a, n_b, p, p).
        """
        a = _checks.points("a", a, (self._dim,))
        b = _checks.points("b", b, (self._dim,))
        return self._between(a, b)

    def simulate(
        self, shape: ArrayLike, spacing: ArrayLike = 1.0, *, size: int = 1, rng: Seed = None
    ) -> Array:
        """Draw on a grid, by Stein's intrinsic embedding.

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
        _limits.enforce("grid_cells", size * self._components * grid.size, "The draws")
        points = np.moveaxis(np.indices(grid.shape), 0, -1) * grid.spacing
        for cutoff in _CUTOFFS:
            if (draws := self._embedded(grid, points, cutoff, size, generator)) is not None:
                return draws
        if (draws := self._dense(grid, points, size, generator)) is not None:
            return draws
        raise NumericalError(
            "This exponent has no circulant embedding. Use at most "
            f"{_MOST_DENSE // self._components:,} points."
        )

    def _weight(self, s: Array) -> Array:
        """2 ∫ (1 − cos r₁) |r|^(−s − dim) dr."""
        numerator = np.pi ** (self._dim / 2) * gamma(1 - s / 2) * 2 ** (2 - s)
        return numerator / (s * gamma((self._dim + s) / 2))

    def _lift(self, function: Callable[[Array], Array]) -> Array:
        """From what a scalar motion with Var Y(t) = |t|^s has as function(s), this one's matrix.

        With D = VΛV⁻¹ and sᵢⱼ = λᵢ + λⱼ, it is V (V⁻¹V⁻ᵀ ∘ weight(s) ∘ function(s)) Vᵀ, which does
        not depend on the choice of V.
        """

        def lifted(matrix: Array) -> Array:
            values, vectors = np.linalg.eig(matrix)
            s = np.add.outer(values, values)
            inverse = np.linalg.inv(vectors)
            in_eigenbasis = inverse @ inverse.T * self._weight(s) * function(s)
            return vectors @ in_eigenbasis @ vectors.T

        total = reduce(np.add, map(lifted, self._matrices))
        return total.real / len(self._matrices)

    def _variances(self, distances: Array) -> Array:
        """Of increments over these distances, as (..., p, p)."""
        r = np.abs(distances)[..., None, None]
        return self._lift(lambda s: _power(r, s))

    def _between(self, a: Array, b: Array) -> Array:
        of_a = self._variances(np.linalg.norm(a, axis=1)[:, None])
        of_b = self._variances(np.linalg.norm(b, axis=1))
        of_difference = self._variances(np.linalg.norm(a[:, None] - b, axis=2))
        return (of_a + of_b - of_difference) / 2

    def _embedded(
        self, grid: Grid, points: Array, cutoff: float, size: int, rng: np.random.Generator
    ) -> Array | None:
        """Draws as Z(t) − Z(0) + a random plane, or None if no such stationary Z exists.

        Within the grid's diameter Z has the covariance c₀ − r^s + c₂r², and the plane makes up for
        the c₂r². See Stein (2002), "Fast and exact simulation of fractional Brownian surfaces".
        """
        diameter = grid.diameter
        wide = grid.padded(cutoff * diameter)

        def plane_variance(s: Array) -> Array:
            _, c2, _ = _stein_constants(s, cutoff)
            return c2 * diameter ** (s - 2)

        covariance = self._lift(lambda s: _periodic_covariance(s, wide, diameter, cutoff))
        roots = root_if_semidefinite(fft.rfftn(covariance, axes=range(self._dim)).real)
        plane_root = root_if_semidefinite(self._lift(plane_variance))
        if roots is None or plane_root is None:
            return None
        origin = Grid((1,) * self._dim, grid.spacing).corner
        draws = np.empty((size, self._components, *grid.shape))
        for draw in draws:
            coefficients = np.einsum("...ij,j...->i...", roots, wide.white(self._components, rng))
            stationary = wide.back(coefficients)[grid.corner]
            slopes = plane_root @ rng.standard_normal((self._components, self._dim))
            plane = np.moveaxis(points @ slopes.T, -1, 0)
            draw[:] = stationary - stationary[origin] + plane
        return draws

    def _dense(
        self, grid: Grid, points: Array, size: int, rng: np.random.Generator
    ) -> Array | None:
        """Draws by a root of the whole covariance matrix, or None if there is none to be had."""
        flat = points.reshape(-1, self._dim)
        count = len(flat) * self._components
        if count > _MOST_DENSE:
            return None
        covariance = self._between(flat, flat).transpose(2, 0, 3, 1).reshape(count, count)
        if (root := root_if_semidefinite(covariance)) is None:
            return None
        draws = rng.standard_normal((size, count)) @ root.T
        return draws.reshape(size, self._components, *grid.shape)


class FractionalBrownian(OperatorFractionalBrownian):
    """The fractional Brownian motion or field: Var(u(a) − u(b)) = σ²|a − b|^2H.

    Args:
        hurst: H, between 0 and 1.
        sigma: σ, the standard deviation of an increment over a unit distance.
        dim: The dimension of space, from 1 to 3.

    Examples:
        >>> import femspde as fs
        >>> brownian = fs.spectral.FractionalBrownian(0.5)  # its covariance is min(a, b)
        >>> brownian.covariance([1, 3], [2]).round(6).tolist()
        [[1.0], [2.0]]
    """

    def __init__(self, hurst: float, *, sigma: float = 1.0, dim: int = 1) -> None:
        super().__init__(_checks.probability("hurst", hurst), dim=dim)
        self._sigma = _checks.positive("sigma", sigma)

    def variogram(self, distance: ArrayLike) -> Array:
        """Half the variance of an increment.

        Args:
            distance: The lengths of the increments.

        Returns:
            σ² distance^2H / 2, in the shape of `distance`.
        """
        return super().variogram(distance)[..., 0, 0]

    def covariance(self, a: Points, b: Points) -> Array:
        """σ² (|a|^2H + |b|^2H − |a − b|^2H) / 2.

        Args:
            a: Points, (n_a, dim).
            b: Points, (n_b, dim).

        Returns:
            The covariances, as (n_a, n_b).
        """
        return super().covariance(a, b)[..., 0, 0]

    def simulate(
        self, shape: ArrayLike, spacing: ArrayLike = 1.0, *, size: int = 1, rng: Seed = None
    ) -> Array:
        """Draw on a grid, by Stein's intrinsic embedding.

        Args:
            shape: The number of points on each axis.
            spacing: The distance between points: one number, or one for each axis.
            size: The number of draws.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, *shape).
        """
        return super().simulate(shape, spacing, size=size, rng=rng)[:, 0]

    def _weight(self, s: Array) -> Array:
        return np.full(s.shape, self._sigma**2)


def _diagonalisable(matrix: Array, real_parts: Array) -> list[Array]:
    """Matrices with good eigenvectors, over which an analytic function's mean is its value here.

    For a defective matrix they lie on a small circle around it.
    """
    if np.linalg.cond(np.linalg.eig(matrix).eigenvectors) <= _DEFECTIVE:
        return [matrix]
    # A push of ε can move an eigenvalue by ε^(1/p), and they must stay well between 0 and 1.
    p = len(matrix)
    room = min(real_parts.min(), 1 - real_parts.max(), 0.1)
    scale = max(1, np.abs(matrix).max())
    push = np.random.default_rng(0).normal(size=matrix.shape)
    push *= room**p / (20 * np.abs(push).sum() * scale**p)
    return [matrix + push * np.exp(2j * np.pi * (k + 0.5) / _ON_CIRCLE) for k in range(_ON_CIRCLE)]


def _power(r: Array, s: Array) -> Array:
    """r^s, which is 0 at r = 0 for complex s too."""
    return (r > 0) * np.where(r > 0, r, 1) ** s


def _stein_constants(s: Array, cutoff: float) -> tuple[Array, Array, Array]:
    """c₀, c₂ and β, with which c₀ − r^s + c₂r² joins β (cutoff − r)³ / r smoothly at r = 1."""
    beta = s * (2 - s) / (3 * cutoff * (cutoff**2 - 1))
    c2 = (s - beta * (cutoff - 1) ** 2 * (cutoff + 2)) / 2
    c0 = beta * (cutoff - 1) ** 3 + 1 - c2
    return c0, c2, beta


def _periodic_covariance(s: Array, wide: Grid, diameter: float, cutoff: float) -> Array:
    """Stein's covariance, summed over its periodic images, as (*wide.shape, p, p)."""
    c0, c2, beta = _stein_constants(s, cutoff)
    total = np.zeros(())
    for image in product((0, 1), repeat=len(wide.shape)):
        axes = zip(wide.shape, wide.spacing, image, strict=True)
        offsets = np.ix_(*((np.arange(n) - k * n) * h for n, h, k in axes))
        r = np.sqrt(squared_norm(offsets))[..., None, None] / diameter
        near = c0 + c2 * r**2 - _power(r, s)
        far = beta * np.maximum(cutoff - r, 0) ** 3 / np.maximum(r, 1)
        total = total + np.where(r <= 1, near, far)
    return total * diameter**s / 2
