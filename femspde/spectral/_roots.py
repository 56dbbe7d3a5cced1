"""Symmetric square roots V √Λ Vᵀ of covariance matrices.

V √Λ is a root too, but rounding chooses the signs and rotations of the eigenvectors, so with it one
seed would give different draws on different processors.
"""

import numpy as np

from femspde._types import Array

_INDEFINITE = 1e-10  # a negative eigenvalue beyond this share of the largest is not rounding


def clipped_root(matrices: Array) -> Array:
    """Roots of symmetric matrices (..., n, n), whose negative eigenvalues count as zero."""
    return _root(*np.linalg.eigh(matrices))


def root_if_semidefinite(matrices: Array) -> Array | None:
    """Roots of symmetric matrices (..., n, n), or None unless all are positive semi-definite."""
    values, vectors = np.linalg.eigh(matrices)
    if values.min() < -_INDEFINITE * values.max():
        return None
    return _root(values, vectors)


def _root(values: Array, vectors: Array) -> Array:
    # An eigenvalue of zero comes out as about ±ε, whose root would be noise of the size √ε.
    rounding = values.shape[-1] * np.finfo(float).eps * np.abs(values[..., -1:])
    roots = np.sqrt(np.maximum(values - rounding, 0))
    return (vectors * roots[..., None, :]) @ vectors.mT
