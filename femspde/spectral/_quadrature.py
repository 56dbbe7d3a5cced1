"""Fourier and Hankel integrals over all frequencies, for integrands of unknown scale."""

from collections.abc import Callable, Sequence
from functools import cache, reduce, wraps
from typing import ParamSpec, TypeVar

import numpy as np
from scipy import special

from femspde._types import Array
from femspde.spectral._multiplier import Density

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Rule = tuple[Array, Array]  # nodes and weights
Stretch = tuple[float, float, int]  # from one power of ten to another, in so many panels

# Numbers within this share of each other count as equal, so that rounding breaks no ties.
TIE = 1e-9
_HALF_PERIODS = 160  # over which an oscillating integrand is faded out
_VALUES_AT_ONCE = 10**6
# The area of the unit sphere over (2π)ᵈ.
_SHELL = {1: 1 / np.pi, 2: 1 / (2 * np.pi), 3: 1 / (2 * np.pi**2)}


def quietly(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Spectra are probed at zero and over eighty decades, where powers overflow harmlessly."""

    @wraps(function)
    def quiet(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with np.errstate(all="ignore"):
            return function(*arguments, **options)

    return quiet


def finite(values: Array) -> Array:
    """Far out, powers overflow where the integrand has long been negligible."""
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def panels(edges: Array, order: int) -> Rule:
    """Gauss–Legendre nodes and weights between successive edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    middle = (edges[1:] + edges[:-1])[:, None] / 2
    return (middle + half * nodes).ravel(), (half * weights).ravel()


def fade(share: Array) -> Array:
    """From 1 at 0 to 0 at 1, so smoothly that it sums an oscillating tail."""
    return special.erfc(10 * (share - 0.5)) / 2


def _logarithmic(*stretches: Stretch) -> Array:
    """The edges of panels that are equal in the logarithm within each stretch."""
    edges = [np.logspace(low, high, count + 1) for low, high, count in stretches]
    return np.unique(np.concatenate(edges))


@cache
def _steady_rule() -> Rule:
    edges = _logarithmic((-40, -12, 40), (-12, -3, 40), (-3, 3, 120), (3, 12, 40), (12, 40, 40))
    return panels(edges, order=8)


@cache
def _oscillating_rule() -> Rule:
    near_zero = _logarithmic((-30, -6, 30), (-6, -3, 12), (-3, 1.5, 45))
    half_periods = np.pi * np.arange(1, _HALF_PERIODS + 1)
    nodes, weights = panels(np.union1d(near_zero, half_periods), order=8)
    return nodes, weights * fade(nodes / half_periods[-1])


def half_line(lag: float, scale: float = 1.0) -> Rule:
    """A rule for ∫₀^∞ f(r) w(r · lag) dr, where w oscillates and f changes near `scale`."""
    nodes, weights = _oscillating_rule() if lag else _steady_rule()
    stretch = 1 / abs(lag) if lag else scale
    return nodes * stretch, weights * stretch


def radial_wave(x: Array, dim: int) -> Array:
    """The mean of cos(ξ·h) over all directions, at |ξ||h| = x."""
    if dim == 1:
        return np.cos(x)
    if dim == 2:
        return special.j0(x)
    return np.sinc(x / np.pi)


def hankel(
    density: Callable[[Array], Array], distance: float, dim: int, scale: float, beat: float = 0.0
) -> float:
    """(2π)⁻ᵈ ∫ density(|ξ|) exp(iξ·h) dξ, as ∫ density(r) rᵈ⁻¹ radial_wave(r|h|) dr over shells.

    `beat` is a lag at which the density itself oscillates.
    """
    r, weights = half_line(distance + beat, scale)
    on_shells = finite(np.real(density(r)) * r ** (dim - 1))
    integrand = on_shells * radial_wave(r * distance, dim)
    return float(weights @ integrand) * _SHELL[dim]


def _face_rule(dim: int) -> Rule:
    """A rule on [−1, 1] for each axis of a box's face, coarser the more axes there are.

    Its nodes crowd towards zero, where a field that is rougher in one direction keeps its power.
    """
    count = {3: 9, 4: 3}.get(dim, 30)
    edges = np.r_[0, np.geomspace(1e-4, 1, count)]
    nodes, weights = panels(edges, order=5 if dim < 4 else 3)
    return np.r_[-nodes, nodes], np.r_[weights, weights]


def beyond_box(density: Density, box: Sequence[float], *, whole: bool = False) -> float:
    """(2π)⁻ᴰ ∫ density over all ξ outside the box with these half-widths, or over everything.

    The box's faces are swept outwards: with ξ = s · box · p for p on a face of the unit cube, the
    volume element is Π box · sᴰ⁻¹ ds dp. The density is even, so one of two opposite faces does.
    """
    dim = len(box)
    side, side_weights = _face_rule(dim)
    inside = [(-9, -2, 8), (-2, 0, 10)] if whole else []
    sizes, size_weights = panels(_logarithmic(*inside, (0, 2, 10), (2, 14, 16)), order=5)
    total = 0.0
    for axis in range(dim):
        face = np.ix_(*(np.ones(1) if k == axis else side for k in range(dim)))
        weights = [np.ones(1) if k == axis else side_weights for k in range(dim)]
        area = reduce(np.multiply.outer, weights)
        chunks = 1 + area.size * len(sizes) // _VALUES_AT_ONCE
        for chunk in np.array_split(np.arange(len(sizes)), chunks):
            size = sizes[chunk].reshape(-1, *[1] * dim)
            thickness = size_weights[chunk].reshape(size.shape)
            xi = [size * line * half for line, half in zip(face, box, strict=True)]
            values = finite(np.real(density(xi)))
            total += np.sum(values * area * size ** (dim - 1) * thickness)
    return float(2 * total * np.prod(box) / (2 * np.pi) ** dim)
