"""Functions of a symmetric sparse matrix applied to vectors, by Chebyshev polynomials."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from femspde._errors import NumericalError
from femspde._types import Array, Sparse

_FEWEST_TERMS = 64
_MOST_TERMS = 2**17
_POWER_STEPS = 8  # any number gives a true bound; more only tighten it
_LEAST_WEIGHT = 1e-12  # the bound needs positive weights
_LEAST_SPREAD = 1e-6  # relative; keeps the interval from being a point
_SMALL_VALUE = 1e-3  # of the largest; below it a function needs no relative accuracy


def spectral_bound(matrix: Sparse) -> float:
    """An upper bound on the eigenvalues: Gershgorin's, tightened by a few power steps on |S|.

    For any positive w, no eigenvalue exceeds maxᵢ (|S| w)ᵢ / wᵢ.
    """
    magnitudes = abs(matrix)
    weights = np.ones(matrix.shape[0])
    for _ in range(_POWER_STEPS):
        weights = magnitudes @ weights
        weights = weights / weights.max() + _LEAST_WEIGHT
    return float((magnitudes @ weights / weights).max())


class Chebyshev:
    """Polynomials in a symmetric (n, n) matrix S whose eigenvalues are at least `lowest`.

        f(S) ≈ Σₖ cₖ Tₖ(X),    X = (S − centre · I) / half_width

    X has its eigenvalues in [−1, 1], and the cₖ are a cosine transform of f at the `nodes`
    (Trefethen 2013, "Approximation Theory and Approximation Practice").
    """

    def __init__(self, matrix: Sparse, lowest: float) -> None:
        self.lowest = lowest
        self.highest = max(spectral_bound(matrix), lowest * (1 + _LEAST_SPREAD))
        centre = (self.highest + lowest) / 2
        half_width = (self.highest - lowest) / 2
        identity = sparse.eye_array(matrix.shape[0])
        self._doubled = sparse.csr_array((matrix - centre * identity) * (2 / half_width))  # 2X

    def nodes(self, count: int) -> Array:
        """Chebyshev's extreme points, so that a feature at either end cannot be missed."""
        share = np.sin(np.linspace(np.pi / 2, 0, count + 1)) ** 2
        return self.lowest + (self.highest - self.lowest) * share

    @staticmethod
    def coefficients(values: Array) -> Array:
        """From a function's values at the nodes, along the last axis."""
        from scipy.fft import dct

        series = dct(values, type=1) / (values.shape[-1] - 1)
        series[..., [0, -1]] /= 2
        return series

    def resolve(self, function: Callable[[Array], Array], tolerance: float) -> Array:
        """The function's values at enough nodes for its series to fall below the tolerance."""
        count = _FEWEST_TERMS
        while count <= _MOST_TERMS:
            values = function(self.nodes(count))
            tail = np.abs(self.coefficients(values)[..., 3 * count // 4 :]).max(axis=-1)
            if np.all(tail <= tolerance * np.abs(values).max(axis=-1)):
                return values
            count *= 2
        raise NumericalError(
            f"A polynomial of degree {_MOST_TERMS:,} does not resolve this spectrum: it has a "
            "jump, or the range spans very many of the mesh's shortest edges."
        )

    def truncated(self, values: Array, tolerance: float) -> Array:
        """A short series that is within `tolerance` of each value, or of 0.001 of the largest."""
        from scipy.fft import dct

        series = self.coefficients(values)
        allowed = tolerance * np.maximum(values, _SMALL_VALUE * values.max())
        too_few = 0
        enough = len(series)
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            dropped = np.where(np.arange(len(series)) < middle, 0, series)
            error = dct(dropped, type=1) / 2  # at the nodes
            if np.all(np.abs(error) <= allowed):
                enough = middle
            else:
                too_few = middle
        return series[:enough]

    def apply(self, series: Sequence[Array], vectors: Sequence[Array]) -> Array:
        """Σⱼ pⱼ(S) vⱼ, for polynomials pⱼ with the coefficients cⱼₖ in `series`.

            bₖ = 2X bₖ₊₁ − bₖ₊₂ + Σⱼ cⱼₖ vⱼ

        runs down to the result b₀, in which X replaces 2X (Clenshaw 1955, "A note on the summation
        of Chebyshev series").
        """
        current = np.zeros(vectors[0].shape)
        previous = np.zeros(vectors[0].shape)
        scratch = np.empty(vectors[0].shape)
        for k in range(max(map(len, series)) - 1, -1, -1):
            step = self._doubled @ current
            if k == 0:
                step /= 2
            step -= previous
            for terms, vector in zip(series, vectors, strict=True):
                if k < len(terms):
                    step += np.multiply(vector, terms[k], out=scratch)
            current, previous = step, current
        return current
