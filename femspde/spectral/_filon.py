"""Filon's method: a polynomial times a wave is integrated exactly, however fast the wave is.

∫ Pₖ(x) exp(iwx) dx = 2 iᵏ jₖ(w) over [−1, 1], with Legendre's Pₖ and the spherical Bessel jₖ.
"""

import numpy as np

from femspde._compiled import kernel
from femspde._types import Array

_UPWARDS = 2.0  # from here on, the recurrence of jₖ in rising k loses nothing that matters
_SERIES_TERMS = 7
_ROUNDING = 4e-15


@kernel()
def _scaled_bessel(k: int, w: float) -> float:
    """jₖ(w) (2k + 1)!! / wᵏ, by its series."""
    total = 1.0
    for n in range(_SERIES_TERMS, 0, -1):
        total = 1 - total * w * w / (2 * n * (2 * k + 2 * n + 1))
    return total


@kernel()
def _bessel_sum(weights: Array, w: float) -> complex:
    """Σₖ weights[k] jₖ(w)."""
    last = len(weights) - 1
    if abs(w) > _UPWARDS:
        inverse = 1 / w
        before, bessel = np.cos(w) * inverse, np.sin(w) * inverse
        total = weights[0] * bessel
        for k in range(1, last + 1):
            before, bessel = bessel, (2 * k - 1) * inverse * bessel - before
            total += weights[k] * bessel
        return total
    after, scaled = _scaled_bessel(last + 1, w), _scaled_bessel(last, w)
    total = weights[last] * scaled
    for k in range(last, 0, -1):
        after, scaled = scaled, scaled - w * w / ((2 * k + 1) * (2 * k + 3)) * after
        total = weights[k - 1] * scaled + total * (w / (2 * k + 1))
    return total


@kernel()
def _cancelled(first: float, second: float) -> float:
    """The sum, in which rounding leaves nothing over: on a wave's crest it is exactly zero."""
    total = first + second
    return 0.0 if abs(total) < _ROUNDING * abs(first) else total


@kernel()
def fourier_sums(
    owners: Array,
    middles: Array,
    halves: Array,
    slopes: Array,
    phases: Array,
    weights: Array,
    lags: Array,
) -> Array:
    """For each of lags (n_owners, m), the sum over that owner's pieces of ∫ piece · exp(i lag r).

    `weights` (n_pieces, n_degrees) are the Legendre coefficients, times 2 iᵏ · halves.
    """
    sums = np.zeros(lags.shape, np.complex128)
    for piece, owner in enumerate(owners):
        for column in range(lags.shape[1]):
            lag = lags[owner, column]
            w = _cancelled(slopes[piece], lag) * halves[piece]
            angle = _cancelled(phases[piece], lag * middles[piece])
            turn = complex(np.cos(angle), np.sin(angle))
            sums[owner, column] += turn * _bessel_sum(weights[piece], w)
    return sums
