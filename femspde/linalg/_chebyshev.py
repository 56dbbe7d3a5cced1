"""Functions of a symmetric sparse matrix applied to vectors, by Chebyshev polynomials."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from femspde._errors import NumericalError
from femspde._types import Array, Sparse

_MOST_TERMS = 2**17


def spectral_bound(matrix: Sparse) -> float:
    """An upper bound on the eigenvalues: Gershgorin's, tightened by a few power steps on |S|."""
    size, weights = abs(matrix), np.ones(matrix.shape[0])
    for _ in range(8):
        weights = size @ weights
        weights = weights / weights.max() + 1e-12
    return float((size @ weights / weights).max())


class Chebyshev:
    """Polynomials in a matrix whose eigenvalues are at least `lowest`."""

    def __init__(self, matrix: Sparse, lowest: float) -> None:
        self.lowest = lowest
        self.highest = max(spectral_bound(matrix), lowest * (1 + 1e-6))
        centre, half = (self.highest + lowest) / 2, (self.highest - lowest) / 2
        identity = sparse.eye_array(matrix.shape[0])
        self._doubled = sparse.csr_array((matrix - centre * identity) * (2 / half))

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
        count = 64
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
        allowed = tolerance * np.maximum(values, 1e-3 * values.max())
        too_few, enough = 0, len(series)
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            error = dct(np.where(np.arange(len(series)) < middle, 0, series), type=1) / 2
            too_few, enough = (
                (too_few, middle) if np.all(np.abs(error) <= allowed) else (middle, enough)
            )
        return series[:enough]

    def apply(self, series: Sequence[Array], vectors: Sequence[Array]) -> Array:
        """Σⱼ pⱼ(S) vectorsⱼ, by Clenshaw's recurrence."""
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
