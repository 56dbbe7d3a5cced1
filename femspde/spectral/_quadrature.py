"""What the integrals over frequencies share."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np
from scipy import special

from femspde._types import Array

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Rule = tuple[Array, Array]  # nodes and weights

# Numbers within this share of each other count as equal, so that rounding breaks no ties.
TIE = 1e-9


def quietly(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Spectra are probed at zero and over sixty decades, where powers overflow harmlessly."""

    @wraps(function)
    def quiet(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with np.errstate(all="ignore"):
            return function(*arguments, **options)

    return quiet


def finite(values: Array) -> Array:
    """Far out, powers overflow where the integrand has long been negligible."""
    return np.where(np.isfinite(values), values, 0)


def panels(edges: Array, order: int) -> Rule:
    """Gauss–Legendre nodes and weights between successive edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    middle = (edges[1:] + edges[:-1])[:, None] / 2
    return (middle + half * nodes).ravel(), (half * weights).ravel()


def fade(share: Array) -> Array:
    """From 1 at 0 to 0 at 1, so smoothly that it sums an oscillating tail."""
    return special.erfc(10 * (share - 0.5)) / 2


def radial_wave(x: Array, dim: int) -> Array:
    """The mean of cos(ξ·h) over all directions, at |ξ||h| = x."""
    if dim == 1:
        return np.cos(x)
    if dim == 2:
        return special.j0(x)
    return np.sinc(x / np.pi)
