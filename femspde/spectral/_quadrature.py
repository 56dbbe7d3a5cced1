"""Fourier and Hankel integrals over all frequencies, for integrands of unknown scale."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import special

from femspde._types import Array

_HALF_PERIODS = 160


def panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights between successive edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    middle = (edges[1:] + edges[:-1])[:, None] / 2
    return (middle + half * nodes).ravel(), (half * weights).ravel()


def fade(share: Array) -> Array:
    """From 1 at 0 to 0 at 1, so smoothly that it sums an oscillating tail."""
    return special.erfc(10 * (share - 0.5)) / 2


def _logarithmic(*breaks: tuple[float, int]) -> Array:
    """Edges between powers of ten, with so many panels after each."""
    return np.unique(
        np.concatenate([np.logspace(a, b, n + 1) for (a, n), (b, _) in pairwise(breaks)])
    )


@cache
def _rules() -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    steady = panels(_logarithmic((-40, 40), (-12, 40), (-3, 120), (3, 40), (12, 40), (40, 0)), 8)
    waves = np.pi * np.arange(1, _HALF_PERIODS + 1)
    nodes, weights = panels(
        np.unique(np.r_[_logarithmic((-30, 30), (-6, 12), (-3, 45), (1.5, 0)), waves]), 8
    )
    return steady, (nodes, weights * fade(nodes / waves[-1]))


def half_line(lag: float, scale: float = 1.0) -> tuple[Array, Array]:
    """A rule for ∫₀^∞ f(r) w(r · lag) dr, where w oscillates and f changes near `scale`."""
    nodes, weights = _rules()[bool(lag)]
    stretch = 1 / abs(lag) if lag else scale
    return nodes * stretch, weights * stretch


def radial_wave(x: Array, dim: int) -> Array:
    """The mean of cos(ξ·h) over all directions, at |ξ||h| = x."""
    return np.cos(x) if dim == 1 else special.j0(x) if dim == 2 else np.sinc(x / np.pi)


def finite(values: Array) -> Array:
    """Far out, powers overflow where the integrand has long been negligible."""
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def hankel(
    density: Callable[[Array], Array], distance: float, dim: int, scale: float, beat: float = 0.0
) -> float:
    """(2π)⁻ᵈ ∫ density(|ξ|) exp(iξ·h) dξ. `beat` is a lag at which the density oscillates."""
    r, weights = half_line(distance + beat, scale)
    values = finite(np.real(density(r)) * r ** (dim - 1)) * radial_wave(r * distance, dim)
    return float(weights @ values) * {1: 1 / np.pi, 2: 1 / (2 * np.pi), 3: 1 / (2 * np.pi**2)}[dim]


def beyond_box(
    density: Callable[[Sequence[Array]], Array], box: Sequence[float], *, whole: bool = False
) -> float:
    """(2π)⁻ᴰ ∫ density over all ξ outside the box with these half-widths, or over everything.

    The box's faces are swept outwards. Their nodes crowd towards the axes, where a field that is
    rougher in one direction keeps its power.
    """
    count = len(box)
    side, side_weights = panels(
        np.r_[0, np.geomspace(1e-4, 1, {3: 9, 4: 3}.get(count, 30))], 5 if count < 4 else 3
    )
    side, side_weights = np.r_[-side, side], np.r_[side_weights, side_weights]
    inner = ((-9, 8), (-2, 10)) if whole else ()
    sizes, size_weights = panels(_logarithmic(*inner, (0, 10), (2, 16), (14, 0)), 5)
    total = 0.0
    for axis in range(count):
        grids = np.ix_(*(np.ones(1) if k == axis else side for k in range(count)))
        area = np.prod(
            np.broadcast_arrays(
                *np.ix_(*(np.ones(1) if k == axis else side_weights for k in range(count)))
            ),
            axis=0,
        )
        for chunk in np.array_split(np.arange(len(sizes)), 1 + area.size * len(sizes) // 10**6):
            size = sizes[chunk].reshape(-1, *[1] * count)
            values = finite(
                np.real(
                    density([size * grid * half for grid, half in zip(grids, box, strict=True)])
                )
            )
            total += np.sum(
                values * area * size ** (count - 1) * size_weights[chunk].reshape(size.shape)
            )
    return float(2 * total * np.prod(box) / (2 * np.pi) ** count)
