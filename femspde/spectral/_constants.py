"""Variances of Whittle–Matérn fields in closed form. All accept complex arguments."""

from typing import Any

import numpy as np
from scipy.special import gamma

_HEAD = 256


def flat_variance(alpha: Any, dim: int) -> Any:
    """The variance of u in (1 − Δ)^(α/2) u = W on flat space: Γ(ν) / (Γ(α) (4π)^(d/2))."""
    return gamma(alpha - dim / 2) / (gamma(alpha) * (4 * np.pi) ** (dim / 2))


def sphere_variance(alpha: Any, radius: Any) -> Any:
    """The same on a sphere: Σₖ (2k + 1) / (4πR² (1 + k(k + 1)/R²)^α).

    The head is summed, and the tail is its integral with one Euler–Maclaurin term.
    """
    k, area = np.arange(_HEAD), radius**2
    head = np.sum((2 * k + 1) * (1 + k * (k + 1) / area) ** -alpha)
    base = 1 + (_HEAD**2 - 0.25) / area
    slope = 2 * base**-alpha - alpha * 4 * _HEAD**2 / area * base ** (-alpha - 1)
    return (head + area * base ** (1 - alpha) / (alpha - 1) + slope / 24) / (4 * np.pi * area)


def oscillating_variance(theta: Any, dim: int, radius: Any = None) -> Any:
    """The variance for the spectrum 1 / (1 + 2 cos(πθ) w² + w⁴), on flat space or a sphere."""
    if radius is None:
        if dim == 2:
            return 1 / (4 * np.pi * np.sinc(theta))
        return 1 / (np.cos(np.pi * theta / 2) * (4 if dim == 1 else 8 * np.pi))
    cosine = np.cos(np.pi * theta)
    head = _HEAD * (1 + int(np.real(radius)) // 8)  # far past the peak, near k = radius
    k = np.arange(head)
    w2 = k * (k + 1) / radius**2
    edge = (head**2 - 0.25) / radius**2
    tail = 1 / edge - cosine / edge**2 + (4 * cosine**2 - 1) / (3 * edge**3)
    return (np.sum((2 * k + 1) / (1 + 2 * cosine * w2 + w2**2)) / radius**2 + tail) / (4 * np.pi)


def is_positive_polynomial(coefficients: Any) -> bool:
    """Whether Σₖ aₖxᵏ, with aₖ in rising order, is positive for every x ≥ 0."""
    polynomial = np.polynomial.Polynomial(coefficients)
    if coefficients[0] <= 0 or coefficients[-1] <= 0:
        return False
    turning = np.maximum(polynomial.deriv().roots().real, 0)
    return bool(np.all(polynomial(turning) > 0))
