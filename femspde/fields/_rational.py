"""λ^(−f) ≈ k + Σᵢ rᵢ / (λ + tᵢ) on [1, top], with k, rᵢ, tᵢ > 0, smoothly in f and top.

λ^(−f) = (sin πf / π) ∫ t^(−f) dt / (λ + t) is a Stieltjes function, so its rational interpolant at
any 2m + 1 positive points has these signs. The tᵢ are the nodes of Gauss's rule for the measure
t^(−f) dt / Π(t + λⱼ). Unlike a minimax iteration, this is a closed recipe with exact derivatives
(multipoint Padé approximation; Baker and Graves-Morris 1996, "Padé approximants").
"""

import numpy as np
from numpy.polynomial import polynomial

from femspde._types import Array, Scalar

_STEP = 0.25
_LOG_T = np.arange(-45, 60, _STEP)


def _interpolation_points(nu: Scalar, top: Scalar, order: int) -> Array:
    # The variance beyond λ falls as λ^(−ν), so smooth fields need no points far up. The constants
    # minimise the covariance error for ν from 0.3 to 2.5, in one to three dimensions.
    span = np.log(top + 3)
    span = span / np.sqrt(1 + (span * nu / (4 * order + 1)) ** 2)
    return np.exp(span * ((np.arange(2 * order + 1) + 0.6) / (2 * order + 1)) ** 1.65)


def coefficients(fraction: Scalar, nu: Scalar, top: Scalar, order: int) -> tuple[Array, Array]:
    """The shifts t, and the weights r followed by k. Arguments may be complex."""
    points = _interpolation_points(nu, top, order)
    t = np.exp(_LOG_T)
    density = t ** (1 - fraction) * np.prod(1 / (1 + t[:, None] / points), axis=1)
    density[0] /= -np.expm1(-_STEP * (1 - fraction))  # the geometric tail towards t = 0
    moments = np.array([np.sum(density * t**power) for power in range(2 * order)])
    hankel = moments[np.add.outer(np.arange(order), np.arange(order))]
    orthogonal = np.append(np.linalg.solve(hankel, -moments[order:]), 1)
    shifts = np.sort(polynomial.polyroots(orthogonal.real).real)
    for _ in range(2):  # Newton's steps carry the imaginary parts into the roots
        slope = polynomial.polyval(shifts, polynomial.polyder(orthogonal))
        shifts = shifts - polynomial.polyval(shifts, orthogonal) / slope
    chosen = points[::2]
    basis = np.column_stack([1 / (chosen[:, None] + shifts), np.ones(order + 1)])
    return shifts, np.linalg.solve(basis, chosen**-fraction)
