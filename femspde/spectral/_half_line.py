"""Functions of a frequency from zero to infinity, whose scale is known only roughly.

A probe over sixty decades finds where each has its mass, and any sharp peaks. Beyond the probe's
ends, a function is continued as the power that it follows there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from femspde._types import Array
from femspde.spectral._pieces import Integrand, Pieces, fitted, refined
from femspde.spectral._quadrature import finite

_DECADES = 30  # on each side of the scale
_CLOSE = 3  # decades on each side, which are probed closely
_OVERFLOW = 13  # decades beyond which a drop to zero is taken for an overflow
_BACK_OFF = 3  # decades before an overflow, where the values are still sound
_NEGLIGIBLE = 1e-2  # of the tolerance: the mass per e-fold at which a function has ended
_SHARP = 3.0  # a change in the slope of log f against log r, between neighbouring probes
_LEVEL = 1e-6  # the least power by which a tail must fall
_PERIODS = 500.0  # the product of a lag and the frequency at which an endless tail is faded out
_NARROW = 0.02  # a panel that had to be split below this share of its place holds a feature


@dataclass(frozen=True)
class Effort:
    """How closely a function is probed, how well it is approximated, and at what cost at most."""

    tolerance: float
    probes_per_decade: int = 8
    panels_per_decade: int = 2
    splits: int = 200

    @cached_property
    def probe(self) -> tuple[Array, Array]:
        """The probes' powers of ten, and which of them are always the edges of panels."""
        close = np.arange(_CLOSE * self.probes_per_decade + 1) / self.probes_per_decade
        sparse = self.panels_per_decade // 2
        far = np.arange(_CLOSE * sparse + 1, _DECADES * sparse + 1) / sparse
        powers = np.unique(np.r_[close, far, -close, -far])
        return powers, powers * self.panels_per_decade % 1 == 0


def approximated(
    function: Integrand, scales: Array, effort: Effort, floor: float = 0.0
) -> tuple[Pieces, Array]:
    """The pieces of a function for each of `scales`, and whether each has an endless mass.

    The tolerance is a share of the function's mass, or of `floor` if that is more. Of an endless
    mass, it is a share of what lies at lower frequencies.
    """
    powers, regular = effort.probe
    owners = np.arange(len(scales))
    places = scales[:, None] * 10**powers
    heights = finite(np.abs(function(owners[:, None], places).amplitudes).sum(axis=0) * places)
    so_far = np.cumsum(heights * np.gradient(powers) * np.log(10), axis=1)

    last, upper_rate, upper_doubt = _tail(heights, powers)
    first, lower_rate, lower_doubt = _tail(heights[:, ::-1], powers)
    first = len(powers) - 1 - first
    total = np.maximum(so_far[:, -1:], floor)
    negligible = _NEGLIGIBLE * effort.tolerance
    endless = (heights[owners, last] > negligible * total[:, 0]) & (upper_rate < _LEVEL)
    references = np.where(endless[:, None], so_far, total)
    live = heights > negligible * references
    reached = np.pad(live[:, 1:], ((0, 0), (0, 1))) | np.pad(live[:, :-1], ((0, 0), (1, 0))) | live
    index = np.arange(len(powers))
    lowest = np.maximum(first, reached.argmax(axis=1))[:, None]
    highest = np.minimum(last, len(powers) - 1 - reached[:, ::-1].argmax(axis=1))[:, None]
    edges = (regular | _near_sharp(heights + negligible * references, powers)) & (index > lowest)
    edges = (edges & (index < highest) | (index == lowest) | (index == highest)) & (
        lowest < highest
    )

    rows, columns = np.nonzero(edges & live.any(axis=1, keepdims=True))
    paired = rows[1:] == rows[:-1]
    rows, starts, ends = rows[1:][paired], columns[:-1][paired], columns[1:][paired]
    panels = rows, places[rows, starts], places[rows, ends], references[rows, ends]
    parts = [refined(function, *panels, effort.tolerance, effort.splits)]
    for end, rate, doubt, side in (
        (last, upper_rate, upper_doubt, 1.5),
        (first, lower_rate, lower_doubt, 1 / 1.5),
    ):
        rows = np.flatnonzero(live[owners, end] & (rate >= _LEVEL))
        if len(rows):
            edge, mass = places[rows, end[rows]], heights[rows, end[rows]] / rate[rows]
            parts.append(_remainder(function, rows, edge, edge * side, mass, doubt[rows]))
    return Pieces.joined(parts), endless


def _tail(heights: Array, powers: Array) -> tuple[Array, Array, Array]:
    """The last sound probe, the power by which the heights fall there, and the relative error
    of taking that power to go on for ever."""
    rows = np.arange(len(heights))
    last = len(powers) - 1 - np.argmax(heights[:, ::-1] > 0, axis=1)
    overflows = (last < len(powers) - 1) & (powers[last] > _OVERFLOW)
    last = np.where(overflows, np.searchsorted(powers, powers[last] - _BACK_OFF), len(powers) - 1)
    step = (powers[-1] - powers[-2]) * np.log(10)
    outer, middle, inner = (np.log(heights[rows, last - k]) for k in range(3))
    rate = np.nan_to_num((middle - outer) / step)
    return last, rate, np.minimum(finite(abs(inner - 2 * middle + outer) / (rate * step) ** 2), 1)


def _near_sharp(heights: Array, powers: Array) -> Array:
    """Which of the close probes lie at or next to a sharp bend."""
    slopes = np.diff(np.log(heights), axis=1) / (np.diff(powers) * np.log(10))
    sharp = (np.abs(np.diff(slopes, axis=1)) > _SHARP) & (np.abs(powers[1:-1]) < _CLOSE)
    return np.logical_or.reduce([np.pad(sharp, ((0, 0), (k, 2 - k))) for k in range(3)])


def _remainder(
    function: Integrand, owners: Array, edges: Array, beyond: Array, masses: Array, doubts: Array
) -> Pieces:
    """One panel past each edge, which is given all the mass that lies further out."""
    pieces = fitted(function, owners, np.minimum(edges, beyond), np.maximum(edges, beyond))
    waves = len(pieces.owners) // len(owners)
    factors = np.tile(finite(masses / pieces.masses.reshape(waves, -1).sum(axis=0)), waves)
    errors = pieces.errors * factors + np.tile(masses * doubts / waves, waves)
    return pieces._replace(values=pieces.values * factors[:, None], errors=errors)


def faded(pieces: Pieces, lags: Array) -> Pieces:
    """With each owner's tail faded out so smoothly that, if it oscillates at its lag, it is summed.

    The fading starts beyond all features. At the lag zero there is none.
    """
    features = np.zeros(len(lags))
    narrow = pieces.halves < _NARROW * pieces.middles
    np.maximum.at(features, pieces.owners[narrow], pieces.middles[narrow])
    ends = np.maximum(_PERIODS / np.abs(lags), 10 * features)[pieces.owners, None]
    shares = special.erfc(2 * np.log(pieces.nodes / ends)) / 2
    kept = pieces._replace(values=pieces.values * shares, errors=pieces.errors * shares[:, 0])
    return kept.chosen(shares[:, 0] > 0)
