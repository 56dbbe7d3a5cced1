"""Fourier transforms of isotropic functions, (2π)⁻ᵈ ∫ f(|ξ|) exp(iξ·h) dξ, with their errors."""

from collections.abc import Callable

import numpy as np
from scipy import special

from femspde._types import Array
from femspde.spectral._half_line import Effort, approximated, faded
from femspde.spectral._pieces import Pieces, Waves
from femspde.spectral._quadrature import radial_wave

# The area of the unit sphere over (2π)ᵈ.
_SHELL = {1: 1 / np.pi, 2: 1 / (2 * np.pi), 3: 1 / (2 * np.pi**2)}
_EFFORT = Effort(1e-8, probes_per_decade=256, panels_per_decade=8, splits=5000)
_EFFORT_IF_COSTLY = Effort(3e-8, probes_per_decade=16, panels_per_decade=4, splits=150)
_PIECES_AT_ONCE = 20_000
_ASYMPTOTIC = 1e3  # from where three terms give the Hankel function to 1e-10
_CANCELLING = 1e-13  # the share of an endless mass that its oscillations leave over
_UNENDED = 1e-3  # the share of an endless integral in its last decades at which it diverges


def hankel(
    density: Callable[[Array], Waves],
    distances: Array,
    dim: int,
    scale: float,
    *,
    variance: float = 0.0,
    costly: bool = False,
) -> tuple[Array, Array]:
    """The transform at each distance, and a bound on what could not be resolved there.

    The density changes near the frequency `scale`. Errors need not be small beside more than the
    `variance`. On a line, the density may be complex, and the distances have signs.
    """

    def on_shells(_: Array, lengths: Array) -> Waves:
        return density(lengths).times(_SHELL[dim] * lengths ** (dim - 1))

    effort = _EFFORT_IF_COSTLY if costly else _EFFORT
    pieces, (endless,) = approximated(on_shells, np.array([scale]), effort, variance)
    chunks = np.array_split(distances, 1 + len(distances) * len(pieces.owners) // _PIECES_AT_ONCE)
    values, errors = np.hstack([_transform(pieces, chunk, dim, endless) for chunk in chunks])
    if endless and not distances.all():
        outermost = pieces.chosen(pieces.middles > pieces.middles.max() / 100)
        still_growing = abs(outermost.transform(np.zeros((1, 1))).item())
        values[(distances == 0) & (still_growing > _UNENDED * np.abs(values))] = np.inf
    return values, errors


def _transform(pieces: Pieces, distances: Array, dim: int, endless: bool) -> Array:
    """Each distance gets a copy of the pieces, times the part of its kernel that varies slowly."""
    count = len(pieces.owners)
    pieces = pieces.chosen(np.tile(np.arange(count), len(distances)))
    pieces = pieces._replace(owners=np.repeat(np.arange(len(distances)), count))
    if endless:
        pieces = faded(pieces, distances)
        pieces = pieces._replace(errors=pieces.errors + _CANCELLING * pieces.masses)
    reach = np.maximum(pieces.middles * np.abs(distances[pieces.owners]), 1)
    errors = pieces.by_owner(pieces.errors * reach ** ((1 - dim) / 2), len(distances))
    if dim == 1:
        return np.array([pieces.transform(distances[:, None])[:, 0].real, errors])
    oscillates = (pieces.middles - pieces.halves) * np.abs(distances[pieces.owners]) > 1
    values = np.zeros(len(distances))
    for which, kernel, lags in (
        (~oscillates, radial_wave, np.zeros(len(distances))),
        (oscillates, _envelope, distances),
    ):
        part = pieces.chosen(which)
        slow = kernel(part.nodes * distances[part.owners, None], dim)
        values += part._replace(values=part.values * slow).transform(lags[:, None])[:, 0].real
    return np.array([values, errors])


def _envelope(x: Array, dim: int) -> Array:
    """The smooth e for which radial_wave(x) = Re(e(x) exp(ix))."""
    if dim == 3:
        return -1j / x
    series = (1 - 1j / (8 * x) - 9 / (128 * x**2)) * (1 - 1j) / np.sqrt(np.pi * x)
    small = x < _ASYMPTOTIC
    near = x[small]
    series[small] = (special.j0(near) + 1j * special.y0(near)) * np.exp(-1j * near)
    return series
