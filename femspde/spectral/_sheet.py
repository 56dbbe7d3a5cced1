"""The fractional Brownian sheet, which is zero wherever a coordinate is."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from femspde import _checks, _limits
from femspde._types import Array, Points, Seed
from femspde.spectral._fractional import FractionalBrownian
from femspde.spectral._grids import Grid


class FractionalBrownianSheet:
    """The field whose covariance is the product over the axes of fractional Brownian motions'.

    Args:
        hurst: One exponent between 0 and 1 for each axis.
        sigma: The standard deviation at the point (1, …, 1).
    """

    def __init__(self, hurst: ArrayLike, *, sigma: float = 1.0) -> None:
        self._hurst = [_checks.probability("hurst", h) for h in np.ravel(hurst).tolist()]
        self._sigma = _checks.positive("sigma", sigma)

    def covariance(self, a: Points, b: Points) -> Array:
        """σ² Πₖ (|aₖ|^2Hₖ + |bₖ|^2Hₖ − |aₖ − bₖ|^2Hₖ) / 2.

        Args:
            a: Points, (n_a, dim).
            b: Points, (n_b, dim).

        Returns:
            The covariances, as (n_a, n_b).
        """
        first = _checks.points("a", a, (len(self._hurst),))
        second = _checks.points("b", b, (len(self._hurst),))
        factors = [
            FractionalBrownian(hurst).covariance(first[:, k], second[:, k])
            for k, hurst in enumerate(self._hurst)
        ]
        return self._sigma**2 * np.prod(factors, axis=0)

    def simulate(
        self, shape: ArrayLike, spacing: ArrayLike = 1.0, *, size: int = 1, rng: Seed = None
    ) -> Array:
        """Draw exactly on a grid that starts at the origin.

        The increments along each axis are stationary, and are drawn by circulant embedding. See
        Davies and Harte (1987), "Tests for Hurst effect".

        Args:
            shape: The number of points on each axis.
            spacing: The distance between points: one number, or one for each axis.
            size: The number of draws.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, *shape).
        """
        grid = Grid.of(shape, spacing, len(self._hurst))
        size = _checks.count("size", size)
        doubled = [2 * n for n in grid.shape]
        _limits.enforce("grid_cells", size * np.prod(doubled, dtype=float), "The padded draws")
        draws = self._sigma * _checks.generator(rng).standard_normal((size, *doubled))
        # Each pass takes the first axis of space and leaves it last, so the order comes back.
        for hurst, count, step in zip(self._hurst, grid.shape, grid.spacing, strict=True):
            white = fft.rfft(np.moveaxis(draws, 1, -1))
            increments = fft.irfft(white * _amplitude(hurst, count, step))[..., :count]
            draws = np.cumsum(increments, axis=-1) - increments
        return draws


def _amplitude(hurst: float, count: int, step: float) -> Array:
    """The root of the increments' spectrum on a circle of 2 · count points, as (count + 1,)."""
    variances = np.abs(np.arange(-1.0, count + 2) * step) ** (2 * hurst)
    covariance = np.diff(variances, 2) / 2
    return np.sqrt(np.maximum(fft.dct(covariance, type=1), 0))
