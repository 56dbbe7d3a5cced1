"""Functions as polynomials on panels, which are split until their highest terms are negligible.

That bounds the error of a Fourier integral at every distance at once. Many functions are treated
together; each panel's `owner` says which it belongs to.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from femspde._types import Array
from femspde.spectral._quadrature import finite

_DEGREES = 12
_NARROWEST = 1e-14  # a panel's width, as a share of its place
_PHASE_ROUNDING = 4e-15
_TOWARDS_ZERO = 8  # the factor by which a panel that starts at zero is cut


def legendre_rule(count: int) -> tuple[Array, Array, Array]:
    """Gauss nodes and weights on [−1, 1], and the matrix from values to Legendre coefficients."""
    nodes, weights = legendre.leggauss(count)
    analysis = legendre.legvander(nodes, count - 1) * np.outer(weights, np.arange(count) + 0.5)
    return nodes, weights, analysis


_NODES, _WEIGHTS, _ANALYSIS = legendre_rule(_DEGREES)


class Waves(NamedTuple):
    """Σ amplitudes · exp(i phases) over the first axis, known to within `error`.

    The amplitudes vary slowly, so a fast wave whose phase is nearly linear needs few panels.
    """

    amplitudes: Array
    phases: Array | None = None
    error: Array | float = 0.0

    def total(self) -> Array:
        if self.phases is not None:
            return np.sum(self.amplitudes * np.exp(1j * self.phases), axis=0)
        return self.amplitudes[0]

    def times(self, factor: Array | float) -> "Waves":
        error = self.error * np.abs(factor) if np.ndim(self.error) else 0.0
        return Waves(self.amplitudes * factor, self.phases, error)


Integrand = Callable[[Array, Array], Waves]  # of owners (n, 1) and places (n, k)


class Pieces(NamedTuple):
    """On each panel, a polynomial through `values` times exp(i (phase + slope · (r − middle))).

    `errors` are the integrals of whatever could not be resolved.
    """

    owners: Array
    middles: Array
    halves: Array
    slopes: Array
    phases: Array
    values: Array
    errors: Array

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def chosen(self, which: Array) -> "Pieces":
        return Pieces(*(column[which] for column in self))

    @property
    def nodes(self) -> Array:
        return self.middles[:, None] + self.halves[:, None] * _NODES

    @property
    def masses(self) -> Array:
        """The integral of each piece's modulus."""
        return np.abs(self.values) @ _WEIGHTS * self.halves

    def by_owner(self, values: Array, count: int) -> Array:
        return np.bincount(self.owners, values, count).astype(float)

    def transform(self, lags: Array) -> Array:
        """∫ f(r) exp(i lag r) dr for each owner's function, at its lags (n_owners, m)."""
        if not (lags.any() or self.slopes.any() or self.phases.any()):
            integrals = self.values @ _WEIGHTS * self.halves
            real, imaginary = (
                self.by_owner(x, len(lags)) for x in (integrals.real, integrals.imag)
            )
            return (real + 1j * imaginary)[:, None] + lags
        from femspde.spectral._filon import fourier_sums

        weights = self.values @ _ANALYSIS * (2 * self.halves[:, None] * 1j ** np.arange(_DEGREES))
        places = self.owners, self.middles, self.halves, self.slopes, self.phases
        return fourier_sums(*places, weights, np.ascontiguousarray(lags, float))


def fitted(function: Integrand, owners: Array, lows: Array, highs: Array) -> Pieces:
    """The pieces on these panels: all of the first wave's, then all of the next one's."""
    middles, halves = (highs + lows) / 2, (highs - lows) / 2
    offsets = halves[:, None] * _NODES
    waves = function(owners[:, None], middles[:, None] + offsets)
    values = finite(waves.amplitudes)
    slopes = phases = np.zeros(values.shape[:2])
    if waves.phases is not None:
        given = finite(waves.phases)
        phases = (given[..., -1] + given[..., 0]) / 2
        slopes = (given[..., -1] - phases) / offsets[:, -1]
        bend = given - phases[..., None] - slopes[..., None] * offsets
        values = values * np.exp(1j * np.where(abs(bend) < _PHASE_ROUNDING * abs(given), 0, bend))
    count = len(values)
    errors = finite(np.broadcast_to(waves.error, offsets.shape)) @ _WEIGHTS * halves / count
    return Pieces(
        owners=np.tile(owners, count),
        middles=np.tile(middles, count),
        halves=np.tile(halves, count),
        slopes=slopes.ravel(),
        phases=phases.ravel(),
        values=values.reshape(-1, _DEGREES),
        errors=np.tile(errors, count),
    )


def refined(
    function: Integrand,
    owners: Array,
    lows: Array,
    highs: Array,
    references: Array,
    tolerance: float,
    most: int,
) -> Pieces:
    """Split panels until each errs by less than `tolerance` times its mass or its reference.

    No function is split more than `most` times. What is unresolved then counts as its error.
    """
    done = []
    splits = np.zeros(owners.max(initial=0) + 1, int)
    while True:
        pieces = fitted(function, owners, lows, highs)
        if not len(owners):
            return pieces
        highest = np.abs(pieces.values @ _ANALYSIS[:, -2:]).sum(axis=1) * pieces.halves
        truncation, masses, inherited = (
            column.reshape(-1, len(owners)).sum(axis=0)
            for column in (highest, pieces.masses, pieces.errors)
        )
        rough = truncation > tolerance * np.maximum(references, masses) + inherited
        splits += np.bincount(owners[rough], minlength=len(splits))
        split = rough & (splits[owners] <= most) & (highs - lows > _NARROWEST * highs)
        waves = len(highest) // len(owners)
        errors = pieces.errors + highest * np.tile(rough, waves)
        done.append(pieces._replace(errors=errors).chosen(~np.tile(split, waves)))
        if not split.any():
            return Pieces.joined(done)
        lows, highs = lows[split], highs[split]
        cuts = np.where(lows > 0, np.sqrt(lows) * np.sqrt(highs), highs / _TOWARDS_ZERO)
        owners, references = np.tile(owners[split], 2), np.tile(references[split], 2)
        lows, highs = np.r_[lows, cuts], np.r_[cuts, highs]
