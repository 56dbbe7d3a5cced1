"""Half spectra: for each spatial frequency, the covariance in time, (2π)⁻¹ ∫ S exp(iωu) dω."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from femspde._types import Array
from femspde.spectral._constants import flat_variance
from femspde.spectral._multiplier import Frequencies, common_shape
from femspde.spectral._quadrature import finite, half_line

_DOUBLE_ROOT = 1e-5  # roots that are closer than this share of their decay are moved apart
_FREQUENCIES_AT_ONCE = 500


def matern_correlation(scaled_distance: ArrayLike, nu: float) -> Array:
    """2^(1 − ν) x^ν K_ν(x) / Γ(ν), at x = κ · distance."""
    x = np.asarray(scaled_distance, float)
    smallest = 10 ** (-250 / max(nu, 1))  # below which K_ν overflows
    safe = np.clip(x, smallest, 1e4)
    correlation = 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe)
    return np.where(x == 0, 1.0, correlation)


def first_order(rate: Array, power: float, lag: float) -> Array:
    """For S = |iω + rate|^(−2 · power): a Matérn process that turns at the speed Im(rate)."""
    if power <= 0.5:
        return np.full(np.shape(rate), np.inf)
    decay = np.abs(np.real(rate))
    variance = flat_variance(power, 1) * decay ** (1 - 2 * power)
    if not lag:
        return variance
    correlation = matern_correlation(decay * abs(lag), power - 0.5)
    turn = np.exp(-1j * lag * np.imag(rate))
    return variance * correlation * turn


def second_order(damping: Array, stiffness: Array, lag: float) -> Array:
    """For S = |(iω)² + damping · iω + stiffness|⁻², by residues.

    With the roots a and b in the left half-plane, and f(r) = exp(ru) / ((r + ā)(r + b̄)), the
    covariance at u ≥ 0 is (f(a) − f(b)) / (a − b).
    """
    gap = np.sqrt(damping**2 - 4 * stiffness + 0j)
    cancels = np.real(np.conj(damping) * gap) < 0
    larger = -(damping + np.where(cancels, -gap, gap)) / 2
    a = _decaying(larger)
    b = _decaying(stiffness / larger)
    double = np.abs(a - b) < _DOUBLE_ROOT * np.abs(a.real)
    nudge = np.where(double, _DOUBLE_ROOT * a.real, 0)
    a = a + nudge
    b = b - nudge

    def f(root: Array) -> Array:
        return np.exp(root * abs(lag)) / ((root + np.conj(a)) * (root + np.conj(b)))

    undamped = a.real * b.real == 0
    value = np.where(undamped, np.inf, (f(a) - f(b)) / (a - b))
    return value if lag >= 0 else np.conj(value)


def _decaying(root: Array) -> Array:
    """Reflecting a root across the imaginary axis leaves the spectrum as it is."""
    return -np.abs(root.real) + 1j * root.imag


def by_quadrature(
    spectrum: Callable[[Frequencies, Array], Array], xi: Frequencies, lag: float, scale: float
) -> Array:
    """For any S: (2π)⁻¹ ∫₀^∞ (S(ω) + S(−ω)) cos ωu + i (S(ω) − S(−ω)) sin ωu dω."""
    omega, weights = half_line(lag, scale)
    flat = [np.ravel(component) for component in np.broadcast_arrays(*xi)]
    waves = weights * np.exp(1j * omega * lag) / (2 * np.pi)
    result = np.empty(len(flat[0]), complex)
    for start in range(0, len(result), _FREQUENCIES_AT_ONCE):
        rows = slice(start, start + _FREQUENCIES_AT_ONCE)
        part = [component[rows, None] for component in flat]
        forward = finite(spectrum(part, omega))
        backward = finite(spectrum(part, -omega))
        even = (forward + backward) @ waves.real
        odd = (forward - backward) @ waves.imag
        result[rows] = even + 1j * odd
    return result.reshape(common_shape(xi))
