"""Half spectra: for each spatial frequency, the covariance in time, (2π)⁻¹ ∫ S exp(iωu) dω."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from femspde._types import Array
from femspde.spectral._constants import flat_variance
from femspde.spectral._quadrature import finite, half_line
from femspde.spectral._symbol import Frequencies


def matern_correlation(scaled_distance: Any, nu: float) -> Array:
    """At κ · distance."""
    x = np.asarray(scaled_distance, float)
    safe = np.clip(x, 10 ** (-250 / max(nu, 1)), 1e4)
    return np.where(
        x == 0, 1.0, 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe)
    )


def first_order(rate: Array, power: float, lag: float) -> Array:
    """For S = |iω + rate|^(−2 · power): a Matérn process that turns at the speed Im(rate)."""
    if power <= 0.5:
        return np.full(np.shape(rate), np.inf)
    decay = np.abs(np.real(rate))
    variance = flat_variance(power, 1) * decay ** (1 - 2 * power)
    if not lag:
        return variance
    return (
        variance
        * matern_correlation(decay * abs(lag), power - 0.5)
        * np.exp(-1j * lag * np.imag(rate))
    )


def second_order(damping: Array, stiffness: Array, lag: float) -> Array:
    """For S = |(iω)² + damping · iω + stiffness|⁻², by residues."""
    gap = np.sqrt(damping**2 - 4 * stiffness + 0j)
    larger = -(damping + np.where(np.real(np.conj(damping) * gap) < 0, -gap, gap)) / 2
    # Reflecting a root across the imaginary axis leaves the spectrum as it is.
    a, b = (-np.abs(root.real) + 1j * root.imag for root in (larger, stiffness / larger))
    nudge = np.where(np.abs(a - b) < 1e-5 * np.abs(a.real), 1e-5 * a.real, 0)
    a, b = a + nudge, b - nudge
    first, second = (np.exp(r * abs(lag)) / ((r + np.conj(a)) * (r + np.conj(b))) for r in (a, b))
    value = np.where(a.real * b.real == 0, np.inf, (first - second) / (a - b))
    return value if lag >= 0 else np.conj(value)


def by_quadrature(
    spectrum: Callable[[Frequencies, Any], Array], xi: Frequencies, lag: float, scale: float
) -> Array:
    omega, weights = half_line(lag, scale)
    flat = [np.ravel(component) for component in np.broadcast_arrays(*xi)]
    waves = weights * np.exp(1j * omega * lag) / (2 * np.pi)
    result = np.empty(len(flat[0]), complex)
    for start in range(0, len(result), 500):
        part = [component[start : start + 500, None] for component in flat]
        forward, backward = (finite(spectrum(part, sign * omega)) for sign in (1, -1))
        result[start : start + 500] = (forward + backward) @ waves.real + 1j * (
            (forward - backward) @ waves.imag
        )
    return result.reshape(np.broadcast_shapes(*map(np.shape, xi)))
