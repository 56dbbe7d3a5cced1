"""Symmetric square roots V √Λ Vᵀ of covariance matrices.

V √Λ is a root too, but rounding chooses the signs and rotations of the eigenvectors, so with it one
seed would give different draws on different processors.
"""

import numpy as np

from femspde._types import Array

_INDEFINITE = 1e-10  # a negative eigenvalue beyond this share of the largest is not rounding
_SINGULAR = 1e-13  # a pivot below this share of its variance is rounding


def clipped_root(matrices: Array) -> Array:
    """Roots of Hermitian matrices (..., n, n), whose negative eigenvalues count as zero."""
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
    return (vectors * roots[..., None, :]) @ vectors.conj().mT


def triangular_root(matrices: Array) -> Array:
    """Cholesky factors of many small semi-definite matrices (p, p, ...), whatever their scales."""
    roots = np.zeros(matrices.shape)
    for i, row in enumerate(roots):
        left = np.maximum(matrices[i, i], 0)
        for j in range(i):
            rest = matrices[i, j] - np.sum(row[:j] * roots[j, :j], axis=0)
            # At a singular matrix this is rounding over rounding, and must not add variance.
            ratio = np.divide(rest, roots[j, j], out=np.zeros(left.shape), where=roots[j, j] > 0)
            row[j] = np.clip(ratio, -np.sqrt(left), np.sqrt(left))
            left = np.maximum(left - row[j] ** 2, 0)
        row[i] = np.sqrt(np.where(left > _SINGULAR * matrices[i, i], left, 0))
    return roots
