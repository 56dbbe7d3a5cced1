"""Draws at scattered points: sums of waves with normal amplitudes, by non-uniform FFTs.

This is the spectral method of Carrizo Vergara (2018), "Development of geostatistical models using
stochastic partial differential equations", section 6.2, with one lattice for each band of
frequencies. Each draw shifts each lattice at random, so that no period shows in the covariance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array, Points
from femspde.spectral._bands import ACCURACY, Band, Level
from femspde.spectral._nufft import TRANSFORM_ERROR, series_at
from femspde.spectral._roots import clipped_root

# From frequencies (dim, m) to amplitudes (n_channels, m), whose real and imaginary parts each have
# the spectrum as their variance. A channel is a time or a component.
Amplitudes = Callable[[Array, np.random.Generator], Array]

_EXTREME = 1e40  # a length, or its inverse, beyond which spectra overflow
_MOST_DENSE = 1000  # values that are drawn by a root of their covariance matrix
_FREQUENCIES_PER_POINT = 8
_MOST_VALUES = 2**24  # up to which a lattice grows with the points
_VALUES_AT_ONCE = 2**18
_NEIGHBOURS = 30.0  # the phase at a band's edge up to which two points are correlated in it
_OFF_NODE = 0.7390851  # a phase that keeps the origin off the joints of the transform's kernel
_ASKEW = np.array([[0, 0.61, 0.37], [-0.61, 0, 0.83], [-0.37, -0.83, 0]])


class Cloud(NamedTuple):
    """Distinct `places`, `which` of them each point is, and the `gaps` to nearest neighbours.

    The places are moved towards zero, and the points' own zero is then at `origin`.
    """

    places: Array
    which: Array
    gaps: Array
    origin: Array

    @classmethod
    def of(cls, points: Points, dim: int, layers: int) -> "Cloud":
        """From a user's points, at each of which so many values are to be drawn."""
        from scipy.spatial import KDTree

        given = _checks.points("points", points, (dim,))
        _limits.enforce("grid_cells", float(layers) * len(given), "The draws")
        # No coordinate grows by this move, so none loses digits.
        origin = -np.clip(0, given.min(axis=0), given.max(axis=0)) if len(given) else np.zeros(dim)
        given = given + origin
        order = np.lexsort(given.T)
        new = np.diff(given[order], axis=0, prepend=np.nan).any(axis=1)
        places = given[order[new]]
        which = np.empty(len(given), int)
        which[order] = np.cumsum(new) - 1
        gaps = KDTree(places).query(places, k=2)[0][:, 1]
        if np.any(gaps < 1 / _EXTREME) or np.any(np.abs(places - origin) > _EXTREME):
            raise InputError(
                f"points must lie within {_EXTREME:g} of zero, and either coincide or be at least "
                f"{1 / _EXTREME:g} apart. Round them, or change their unit."
            )
        return cls(places, which, gaps, origin)

    @property
    def closest(self) -> float:
        return float(self.gaps.min(initial=np.inf))

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(np.ptp(self.places, axis=0)))


def by_root(
    covariance: Callable[[Array], Array],
    cloud: Cloud,
    channels: int,
    size: int,
    rng: np.random.Generator,
) -> Array | None:
    """Draws (size, channels, n_places) from a function of distance with values (..., p, p).

    None if there are too many places, or if rounding would spoil the closest pair's difference.
    """
    count = channels * len(cloud.places)
    if count > _MOST_DENSE:
        return None
    if not count:
        return np.empty((size, channels, 0))
    distances = np.linalg.norm(cloud.places[:, None] - cloud.places, axis=2)
    blocks = covariance(distances).reshape(*distances.shape, channels, channels)
    matrix = blocks.transpose(2, 0, 3, 1).reshape(count, count)
    semivariances = np.diagonal(blocks[0, 0] - blocks[distances > 0], axis1=1, axis2=2)
    rounding = (count + 100) * np.finfo(float).eps * np.abs(matrix).sum(axis=1).max()
    if np.any(ACCURACY * semivariances < rounding):
        return None
    return (rng.standard_normal((size, count)) @ clipped_root(matrix)).reshape(size, channels, -1)


def by_bands(
    levels: list[Level],
    amplitudes: Amplitudes,
    cloud: Cloud,
    channels: int,
    size: int,
    rng: np.random.Generator,
    travel: Array | float = 0.0,
) -> Array:
    """Draws, as (size, channels, n_places). Patterns `travel` so far along each axis, in all."""
    draws = np.zeros((size, channels, len(cloud.places)))
    for band in _fitted(levels, cloud, channels, np.broadcast_to(travel, cloud.origin.shape)):
        nodes = np.prod(band.counts, dtype=float)
        _limits.enforce("grid_cells", nodes * channels, "The table of waves")
        waves = _LatticeSums(band, cloud.places)
        batch = max(1, int(_VALUES_AT_ONCE / (channels * max(nodes, len(cloud.places)))))
        for start in range(0, size, batch):
            shifts = rng.random((min(batch, size - start), len(band.counts)))
            inside, xi, weights = band.lattice(shifts)
            coefficients = np.zeros((channels, *inside.shape), complex)
            coefficients[:, inside] = amplitudes(xi, rng) * np.sqrt(weights)
            draws[start : start + batch] += waves(coefficients, shifts)
    return draws


class _LatticeSums:
    """Sums over the shifted lattices of a band, at places."""

    def __init__(self, band: Band, places: Array) -> None:
        self._phases = places @ (band.frame * 2 / band.counts) + _OFF_NODE  # of one lattice step
        self._series = series_at(self._phases, band.counts)

    def __call__(self, coefficients: Array, shifts: Array) -> Array:
        """From coefficients (channels, b, *counts) to real values (b, channels, n_places)."""
        turns = np.exp(1j * np.fmod(shifts[:, None] * self._phases, 2 * np.pi).sum(axis=2))
        sums = self._series(coefficients.reshape(-1, *coefficients.shape[2:]))
        return np.real(sums.reshape(-1, *turns.shape) * turns).swapaxes(0, 1)


def _fitted(levels: list[Level], cloud: Cloud, channels: int, travel: Array) -> list[Band]:
    """The bands, with lattices so fine that a period spans the cloud, or holds its points apart.

    Points that fall close together modulo a period are correlated within a draw, with a random
    sign. That leaves the covariance as it is, but is not Gaussian, and so is made rare.
    """
    total = np.sum([level.power for level in levels], axis=0)
    seen = channels if travel.any() else 1  # in a moving pattern, each time is a new place
    bands = []
    for level in levels:
        close = np.sum(
            cloud.gaps * np.abs(np.linalg.det(level.frame)) ** (1 / len(level.frame)) < _NEIGHBOURS
        )
        share = min(1, 4 * np.max(level.power / total) * level.bands[0].gain)
        wanted = _FREQUENCIES_PER_POINT * max(close, share**2 * seen * len(cloud.places))
        budget = min(wanted, _MOST_VALUES / channels) / len(level.bands)
        for band in map(_askew, level.bands):
            spans = (np.ptp(cloud.places @ band.frame, axis=0) + travel @ abs(band.frame)) / np.pi
            while np.prod(spans + band.counts) > budget and spans.max() >= 1:
                spans = np.minimum(spans, min(0.9 * spans.max(), budget))
            halves = (spans + band.counts).astype(int) // 2
            bands.append(replace(band, counts=tuple(2 * fft.next_fast_len(n) for n in halves)))
    return bands


def _askew(band: Band) -> Band:
    """Turned, so that points along an axis or a diagonal do not meet again after one period."""
    from scipy.linalg import expm

    dim = len(band.counts)
    if not band.round or np.linalg.cond(band.frame) > 1 / np.sqrt(TRANSFORM_ERROR):
        return band
    turn = expm(_ASKEW[:dim, :dim])
    return replace(band, frame=band.frame @ turn, window=lambda eta: band.window(turn @ eta))


def complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """With standard normal real and imaginary parts."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]
