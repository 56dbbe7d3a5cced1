"""Variances of Whittle–Matérn fields in closed form. All accept complex arguments.

The formulas are in Lindgren, Rue and Lindström (2011), "An explicit link between Gaussian fields
and Gaussian Markov random fields".
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from scipy.special import gamma, loggamma

from femspde._types import Array, Scalar

Values = TypeVar("Values", float, complex, Array)
_OVERFLOWS = 160  # near which Γ does
_HEAD = 256  # degrees that are summed before an integral takes over


def flat_variance(alpha: Values, dim: int) -> Values:
    """The variance of u in (1 − Δ)^(α/2) u = W on flat space: Γ(ν) / (Γ(α) (4π)^(d/2))."""
    nu = alpha - dim / 2
    if np.max(np.real(alpha)) > _OVERFLOWS:
        return np.exp(loggamma(nu) - loggamma(alpha)) / (4 * np.pi) ** (dim / 2)
    return gamma(nu) / (gamma(alpha) * (4 * np.pi) ** (dim / 2))


def sphere_variance(alpha: Scalar, radius: Scalar) -> Scalar:
    """The same on a sphere: Σₖ (2k + 1) / (4πR² (1 + k(k + 1)/R²)^α).

    The head is summed, and the tail is its integral with one Euler–Maclaurin term.
    """
    k = np.arange(_HEAD)
    r2 = radius**2
    head = np.sum((2 * k + 1) * (1 + k * (k + 1) / r2) ** -alpha)
    base = 1 + (_HEAD**2 - 0.25) / r2  # at k = _HEAD − ½, where the integral starts
    integral = r2 * base ** (1 - alpha) / (alpha - 1)
    slope = 2 * base**-alpha - alpha * 4 * _HEAD**2 / r2 * base ** (-alpha - 1)
    return (head + integral + slope / 24) / (4 * np.pi * r2)


def oscillating_variance(theta: Scalar, dim: int, radius: Scalar | None = None) -> Scalar:
    """The variance for the spectrum 1 / (1 + 2 cos(πθ) w² + w⁴), on flat space or a sphere."""
    if radius is None:
        if dim == 2:
            return 1 / (4 * np.pi * np.sinc(theta))
        return 1 / (np.cos(np.pi * theta / 2) * (4 if dim == 1 else 8 * np.pi))
    cosine = np.cos(np.pi * theta)
    degrees = _HEAD * (1 + int(radius.real) // 8)  # far past the peak, near k = radius
    k = np.arange(degrees)
    w2 = k * (k + 1) / radius**2
    head = np.sum((2 * k + 1) / (1 + 2 * cosine * w2 + w2**2)) / radius**2
    # The integral over w² from `edge` on, expanded in 1 / edge.
    edge = (degrees**2 - 0.25) / radius**2
    tail = 1 / edge - cosine / edge**2 + (4 * cosine**2 - 1) / (3 * edge**3)
    return (head + tail) / (4 * np.pi)


def is_positive_polynomial(coefficients: Array | Sequence[float]) -> bool:
    """Whether Σₖ aₖxᵏ, with aₖ in rising order, is positive for every x ≥ 0."""
    polynomial = np.polynomial.Polynomial(coefficients)
    if coefficients[0] <= 0 or coefficients[-1] <= 0:
        return False
    turning_points = np.maximum(polynomial.deriv().roots().real, 0)
    return bool(np.all(polynomial(turning_points) > 0))
