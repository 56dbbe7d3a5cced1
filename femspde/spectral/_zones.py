"""The frequencies that a grid cannot tell apart, each of which moves in its own way.

Along an axis, zone z holds the frequencies from z to z + 1 times Nyquist's, and so one alias of
each of the grid's own, which are zone 0. The first few zones are followed one by one, and all the
rest as one. A field is seen by its values or, if `averaged`, by its averages over the cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from femspde._types import Array
from femspde.spectral._folding import aliases
from femspde.spectral._grids import Grid
from femspde.spectral._multiplier import Density, Frequencies
from femspde.spectral._quadrature import panels

MOST_ZONES = {1: 32, 2: 7, 3: 3}  # that are followed along each axis, by the number of axes
_SUMMED = {1: 64, 2: 9, 3: 4}  # zones on each axis, beyond which an integral takes over
_SMALL_SUM = 2**17  # frequencies, up to which a small grid sums more zones
_LEVEL_ERROR = 1e-4  # relative, of the folded spectrum
_FAR_NODES = 5  # of that integral, on each side
_PROBES = {1: 16, 2: 4, 3: 4}  # frequencies on each axis at which errors are estimated
_VALUES_AT_ONCE = 2**19

Nodes = tuple[Array, Array]  # frequencies along one axis, and their weights


def _near(xi: Array, spacing: float, count: int, averaged: bool) -> Nodes:
    """The aliases of `xi` in the first zones, along a new first axis."""
    zone = np.arange(count).reshape(-1, *[1] * xi.ndim)
    periods = np.where(zone % 2, -(zone + 1) // 2, zone // 2)
    moved = xi + np.copysign(2 * np.pi / spacing, xi) * periods
    return moved, np.sinc(moved * spacing / (2 * np.pi)) ** (2 * averaged)


def _far(spacing: float, near: Nodes, averaged: bool) -> Nodes:
    """A rule for all further zones, by Gauss–Legendre in |ξ|^(−½)."""
    count, *shape = near[0].shape
    u, du = (np.tile(x, 2).reshape(-1, *[1] * len(shape)) for x in panels(np.r_[0, 1], _FAR_NODES))
    signs = np.repeat([1, -1], _FAR_NODES).reshape(u.shape)
    # The windows of all aliases add up to 1, and fall as |ξ|⁻².
    weights = u * du * np.maximum(1 - near[1].sum(axis=0), 0) if averaged else count * du / u**3
    return signs * count * np.pi / spacing / u**2, weights


def _crossed(lines: Sequence[Nodes]) -> tuple[list[Array], Array, Array]:
    """Every choice of one node on each axis: frequencies, weights, and the highest node's index."""
    choices = np.indices([len(xi) for xi, _ in lines]).reshape(len(lines), -1)
    xi, weights = ([line[k][i] for line, i in zip(lines, choices, strict=True)] for k in (0, 1))
    return xi, reduce(np.multiply, weights), choices.max(axis=0)


@dataclass(frozen=True)
class Zones:
    """The first `count` zones along each axis of a grid."""

    grid: Grid
    count: int
    averaged: bool

    @property
    def summed(self) -> int:
        """The zones on each axis whose power is added up, and not integrated."""
        dim = len(self.grid.shape)
        affordable = min(int((_SMALL_SUM / self.grid.size) ** (1 / dim)), _SUMMED[1])
        return max(_SUMMED[dim], affordable, self.count + 1)

    def modes(self, xi: Frequencies | None = None) -> tuple[list[Array], Array]:
        """The aliases of `xi`, by default the grid's frequencies, and their weights.

        A new first axis holds the zones, with the grid's own first.
        """
        axes = zip(xi or self.grid.frequencies(), self.grid.spacing, strict=True)
        return _crossed([_near(x, h, self.count, self.averaged) for x, h in axes])[:2]

    def rest(self, density: Density, *, smooth: bool) -> Array:
        """A spectrum, summed over all other zones. Its tail may fall very slowly."""
        if self.averaged:
            return np.maximum(self.rest_roughly(density), 0)
        xi, _ = self.modes()
        followed = density([x[1:] for x in xi]).sum(axis=0)
        folded = aliases(density, self.grid, smooth=smooth)
        if self.summed <= 2 * _SUMMED[len(xi)]:
            return np.maximum(folded - followed, 0)
        # A long sum is the more accurate, but for the level of a slow tail.
        rest = self.rest_roughly(density)
        missed, level = (self.grid.back(x).flat[0] for x in (folded - followed - rest, folded))
        return np.maximum(rest + np.sign(missed) * max(abs(missed) - _LEVEL_ERROR * level, 0), 0)

    def rest_roughly(self, density: Density, xi: Frequencies | None = None) -> Array:
        """The same for any function, if its weighted tail falls about as fast as the window."""
        dim, summed = len(self.grid.shape), self.summed
        at_once = self.grid.size * summed**dim < _VALUES_AT_ONCE
        groups = []
        for x, h in zip(xi or self.grid.frequencies(), self.grid.spacing, strict=True):
            near = _near(x, h, summed, self.averaged)
            runs = [[*range(self.count)], [*range(self.count, summed)]]
            runs = runs if at_once else [[zone] for zone in range(summed)]
            nodes = [(near[0][run], near[1][run], run[0] < self.count) for run in runs]
            groups.append([*nodes, (*_far(h, near, self.averaged), False)])

        def total(chosen: list[Array], followed: bool) -> Array:
            axis = len(chosen)
            if axis == dim:
                return np.zeros([1] * 2 * dim) if followed else density(chosen)
            others = tuple(k for k in range(dim) if k != axis)  # each axis has its own for nodes
            result = np.zeros(())
            for x, weights, inside in groups[axis]:
                inner = total([*chosen, np.expand_dims(x, others)], followed and inside)
                weighted = np.expand_dims(weights, others) * inner
                result = result + weighted.sum(axis - 2 * dim, keepdims=True)
            return result

        return total([], True).squeeze(tuple(range(-2 * dim, -dim)))


class Probe:
    """All the aliases `xi` (n_aliases, n_probes) of a few of a grid's frequencies."""

    def __init__(self, grid: Grid, averaged: bool, most_zones: int = 0) -> None:
        dim = len(grid.shape)
        most = max(most_zones, MOST_ZONES[dim])
        middles = (2 * np.arange(_PROBES[dim]) + 1) / _PROBES[dim] - 1
        shares = np.meshgrid(*[middles] * (dim - 1), middles[middles > 0])  # spectra are even
        lines = []
        for share, h in zip(shares, grid.spacing, strict=True):
            near = _near(share.ravel() * np.pi / h, h, max(_SUMMED[dim], most + 1), averaged)
            far = np.broadcast_arrays(*_far(h, near, averaged), share.ravel())
            lines.append((np.r_[near[0], far[0]], np.r_[near[1], far[1]]))
        self.xi, self._weights, highest = _crossed(lines)
        self._beyond = 1.0 * (highest >= np.arange(most + 1)[:, None])

    def rests(self, values: Array) -> Array:
        """In row z, the sum of the values that are left if z zones are followed."""
        return self._beyond @ (self._weights * values)


def ratio(above: Array, below: Array) -> Array:
    """Zero where there is nothing to divide by."""
    return np.where(below > 0, above / np.where(below > 0, below, 1), 0)
