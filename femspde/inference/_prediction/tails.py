"""The probability beyond an observation that few draws or none get past.

It is the sum or the integral of the predictive density from y outwards, so a family needs no
distribution function. The nodes spread geometrically, and the log density is linear between them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from femspde._types import Array

_NODES = 72
_SPREAD = np.geomspace(2e-3, 2e3, _NODES - 1)[:, None]  # in distances from y to the bulk
_TOWARDS_END = np.geomspace(2e-3, 500, _NODES - 1)[:, None]  # e-foldings of the gap to the end


class Tails(NamedTuple):
    """One tail for each row, all (n_rows,).

    Attributes:
        y: Where it begins.
        side: +1 for an upper tail, and −1 for a lower one.
        scale: The distance from y to the bulk of the distribution.
        end: Where the support ends on that side, which may be infinite.
        whole: Whether the values are whole numbers.
    """

    y: Array
    side: Array
    scale: Array
    end: Array
    whole: Array


def beyond(tails: Tails, log_density: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The probability strictly beyond y, and that of y itself. `log_density` takes values
    (nodes, n_rows), and is −∞ outside the support."""
    y, side, scale, end, whole = tails
    gap = np.abs(end - y)
    to_end = np.isfinite(end) & ~whole
    with np.errstate(all="ignore"):
        counts = np.maximum(np.rint(scale * _SPREAD), np.arange(1, _NODES)[:, None])
        offsets = np.where(whole, np.minimum(counts, gap + 1), scale * _SPREAD)
        # Towards an end the variable is the log of the gap, in which a power law is a line.
        nodes = np.vstack([np.zeros(len(y)), np.where(to_end, _TOWARDS_END, offsets)])
        values = np.where(to_end, end - side * gap * np.exp(-nodes), y + side * nodes)
        logs = log_density(values) + np.where(to_end, np.log(gap) - nodes, 0)
        logs = np.where(np.isfinite(logs) & (~whole | (nodes <= gap)), logs, -np.inf)

        # From the higher end of each piece, so that nothing overflows.
        widths = np.diff(nodes, axis=0)
        highest = np.exp(np.maximum(logs[:-1], logs[1:]))
        fall = -np.abs(np.diff(logs, axis=0))
        integrals = highest * widths * exprel(fall)
        # The whole numbers after a piece's start, up to its end: a geometric series.
        sums = integrals / exprel(-np.diff(logs, axis=0) / widths)
        pieces = np.where(whole, sums, integrals)
    return np.nansum(pieces, axis=0), np.where(whole, np.exp(logs[0]), 0.0)
