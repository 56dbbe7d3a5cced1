"""Half spectra: for each spatial frequency, the covariance in time, (2π)⁻¹ ∫ S exp(iωu) dω."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from femspde._types import Array
from femspde.spectral._constants import flat_variance
from femspde.spectral._half_line import Effort, approximated, faded
from femspde.spectral._multiplier import Frequencies, common_shape
from femspde.spectral._pieces import Waves
from femspde.spectral._quadrature import finite

_DOUBLE_ROOT = 1e-5  # roots that are closer than this share of their decay are moved apart
_FREQUENCIES_AT_ONCE = 500
_EFFORT = Effort(1e-8)
_SEARCH = 10.0 ** np.arange(-120, 121, 4)  # for the frequencies in time that hold a mode's power


def matern_correlation(scaled_distance: ArrayLike, nu: float) -> Array:
    """2^(1 − ν) x^ν K_ν(x) / Γ(ν), at x = κ · distance."""
    x = np.asarray(scaled_distance, float)
    safe = np.clip(x, 1e-300, 1e6)
    bessel = special.kve(nu, safe)
    logs = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(safe) - safe + np.log(bessel)
    if (overflows := np.isinf(bessel)).any():  # there, three terms of the logarithm's series do
        a, b, c = (max(nu - k, 1) for k in (1, 2, 3))
        t = safe**2 / (4 * a)
        logs = np.where(overflows, -t * (1 - t / (2 * b) + 2 * t**2 / (3 * b * c)), logs)
    return np.where(x == 0, 1.0, np.exp(logs))


def first_order(rate: Array, power: float, lag: float) -> Waves:
    """For S = |iω + rate|^(−2 · power): a Matérn process that turns at the speed Im(rate)."""
    decay = np.abs(np.real(rate))
    variance = flat_variance(power, 1) * decay ** (1 - 2 * power)
    if not lag:
        return Waves(variance[None])
    scaled = decay * abs(lag)
    correlation = np.exp(-scaled) if power == 1 else matern_correlation(scaled, power - 0.5)
    return Waves((variance * correlation)[None], -lag * np.imag(rate)[None])


def second_order(damping: Array, stiffness: Array, lag: float) -> Waves:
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

    roots = np.where(a.imag >= b.imag, [a, b], [b, a])
    a, b = roots
    residues = np.exp(roots.real * abs(lag)) / ((roots + np.conj(a)) * (roots + np.conj(b)))
    first, second = residues / (a - b)
    phases = roots.imag * abs(lag)
    # Near a double root the two waves are large and cancel, so there they are kept as one.
    beat = phases[0] - phases[1]
    together = np.where(a.real * b.real == 0, np.inf, first - second * np.exp(-1j * beat))
    amplitudes = np.where(beat < 1, [together, np.zeros(a.shape)], [first, -second])
    if not lag:
        return Waves(amplitudes[:1])
    return Waves(amplitudes, phases) if lag > 0 else Waves(np.conj(amplitudes), -phases)


def _decaying(root: Array) -> Array:
    """Reflecting a root across the imaginary axis leaves the spectrum as it is."""
    return -np.abs(root.real) + 1j * root.imag


def by_quadrature(
    spectrum: Callable[[Frequencies, Array], Array], xi: Frequencies, lag: float, scale: float
) -> Waves:
    """For any S, whose power in time lies near the frequency `scale` if it has no peak."""
    flat = np.array([np.ravel(component) for component in np.broadcast_arrays(*xi)])
    chunks = np.array_split(flat, 1 + flat.shape[1] // _FREQUENCIES_AT_ONCE, axis=1)
    values, errors = np.hstack([_integrals(spectrum, chunk, lag, scale) for chunk in chunks])
    shape = common_shape(xi)
    return Waves(values.reshape(1, *shape), error=errors.real.reshape(shape))


def _integrals(
    spectrum: Callable[[Frequencies, Array], Array], xi: Array, lag: float, scale: float
) -> Array:
    """At xi (dim, n), the integrals and their errors. Each sign of ω is a function of its own."""
    count = xi.shape[1]
    signs = np.repeat([1.0, -1.0], count)

    def one_sided(owners: Array, omega: Array) -> Waves:
        return Waves(spectrum(list(xi[:, owners % count]), signs[owners] * omega)[None])

    search = scale * _SEARCH
    power = finite(spectrum(list(xi[..., None]), search) * search)
    peaks = power.argmax(axis=1)
    falls = power[np.arange(count), np.minimum(peaks + 1, len(search) - 1)] > 0
    scales = np.where(falls & (peaks > 0) & (peaks < len(search) - 1), search[peaks], scale)
    pieces, endless = approximated(one_sided, np.tile(scales, 2), _EFFORT)
    if endless.any():
        pieces = faded(pieces, lag * endless)
    values = pieces.transform(lag * signs[:, None])[:, 0]
    values[endless & (lag == 0)] = np.inf
    sides = np.array([values, pieces.by_owner(pieces.errors, 2 * count)])
    return (sides[:, :count] + sides[:, count:]) / (2 * np.pi)
