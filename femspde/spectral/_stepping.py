"""Exact time stepping, frequency by frequency, of first-order and wave equations.

Each Fourier coefficient follows its own linear equation in time, whose transition over any step is
Gaussian and known. See Carrizo Vergara (2018), "Development of geostatistical models using
stochastic partial differential equations", on simulation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._folding import aliases
from femspde.spectral._grids import Grid, checked_padding
from femspde.spectral._model import Model
from femspde.spectral._multiplier import Frequencies
from femspde.spectral._quadrature import TIE, finite
from femspde.spectral._reach import drift, reach

Noise = Callable[[], Array]  # each call gives new coefficients of white noise in space
_VALUES_AT_ONCE = 2**20
_SMALL_ANGLE = 1e-3  # below which 1 − sinc cancels, and its limit is used


@dataclass(frozen=True)
class _Modes:
    """Fourier coefficients that are stepped together, in the layout of a real FFT.

    They move as the frequencies `xi` do, have the stationary spectrum `marginal`, and start at
    `given` unless the start is stationary. If `aliased`, they stand for all that the grid misses.
    """

    xi: Frequencies
    marginal: Array
    given: Array | float
    aliased: bool


def simulate(
    model: Model,
    grid: Grid,
    times: Array,
    start: str | ArrayLike,
    padding: ArrayLike | None,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """Draws, as (size, len(times), *grid.shape)."""
    stationary = isinstance(start, str) and start == "stationary"
    if stationary:
        model.require_solution()
    _limits.enforce("grid_cells", size * len(times) * grid.size, "The draws")
    if padding is None:
        wide = grid.padded(_default_padding(model, grid, np.ptp(times)))
    else:
        wide = grid.padded(checked_padding(padding, model.dim))
    given = 0.0 if isinstance(start, str) else fft.rfftn(_checked_start(start, grid), wide.shape)

    def marginal(xi: Frequencies) -> Array:
        return finite(np.real(model.half_spectrum(xi, 0.0)))

    xi = wide.frequencies()
    parts = [_Modes(xi, marginal(xi), given, aliased=False)]
    if model.properties.finite_variance and (stationary or model.time_order == 1):
        beyond = np.maximum(aliases(marginal, wide, smooth=model.isotropic), 0)
        parts.append(_Modes(_nearest_aliases(wide), beyond, given=0.0, aliased=True))

    draws = np.empty((size, len(times), *grid.shape))
    batch = max(1, _VALUES_AT_ONCE // int(wide.size))
    for first in range(0, size, batch):
        noise = partial(_noise, wide, min(batch, size - first), rng)
        paths = [_path(model, modes, stationary, np.diff(times), noise) for modes in parts]
        for k, states in enumerate(zip(*paths, strict=True)):
            draws[first : first + batch, k] = wide.back(reduce(np.add, states))[grid.corner]
    return draws


def _checked_start(start: ArrayLike, grid: Grid) -> Array:
    field = _checks.all_finite("start", _checks.floats("start", start))
    if field.shape != grid.shape:
        raise InputError(f"start must have the grid's shape {grid.shape}, not {field.shape}.")
    return field


def _default_padding(model: Model, grid: Grid, duration: float) -> Array:
    """The reach of the correlation, and the distance that patterns travel meanwhile."""
    speed = drift(model)
    if model.time_order == 2 and not model.wave_speed:
        _, (stiffness, _) = model.monic(list(np.diag(grid.nyquist)))
        speed = np.sqrt(np.real(stiffness)) / grid.nyquist  # of the fastest waves on the grid
    at_rest = reach(model) if model.properties.finite_variance else grid.extent
    return at_rest + speed * duration


def _nearest_aliases(grid: Grid) -> list[Array]:
    """Each frequency, moved by a period along the axis on which it is nearest to the edge."""
    xi = grid.frequencies()
    by_axis = [np.abs(x) / edge for x, edge in zip(xi, grid.nyquist, strict=True)]
    shares = np.array(np.broadcast_arrays(*by_axis))
    # On a diagonal two axes are equally near, and the first is taken.
    nearest = np.argmax(shares >= shares.max(axis=0) * (1 - TIE), axis=0)
    moved = []
    for axis, (x, edge) in enumerate(zip(xi, grid.nyquist, strict=True)):
        period = np.where(x < 0, -2 * edge, 2 * edge)
        moved.append(x - period * (nearest == axis))
    return moved


def _noise(grid: Grid, count: int, rng: np.random.Generator) -> Array:
    return grid.white(count, rng) / np.sqrt(grid.cell)


def _path(
    model: Model, modes: _Modes, stationary: bool, steps: Array, noise: Noise
) -> Iterator[Array]:
    """The coefficients at the start, and after each step."""
    forcing, lower = model.monic(modes.xi)
    forcing = finite(forcing)
    sd = np.sqrt(modes.marginal)
    state = sd * noise() if stationary else modes.given + np.zeros(sd.shape, complex)
    if model.time_order == 2:
        rate = np.sqrt(np.real(lower[0]))
        speed = rate * sd * noise() if stationary else np.zeros(state.shape)
        return _swing(state, speed, rate, forcing, steps, noise)
    rate = lower[0] + 0j
    if stationary:  # a growing mode's stationary solution is that of its mirror image
        rate = np.abs(rate.real) + 1j * rate.imag
    if modes.aliased:  # the forcing that keeps up their marginal spectrum
        forcing = 2 * np.abs(rate.real) * modes.marginal
    return _decay(state, rate, forcing, steps, noise)


def _decay(
    state: Array, rate: Array, forcing: Array, steps: Array, noise: Noise
) -> Iterator[Array]:
    """u′ + rate · u = white noise of the spectrum `forcing`.

    A step h multiplies u by exp(−rate · h), and adds the variance forcing · ∫₀ʰ |exp(−rate · t)|².
    """
    yield state
    for step in steps:
        exponent = 2 * rate.real * step
        integral = step * np.where(exponent == 0, 1, -np.expm1(-exponent) / exponent)
        state = np.exp(-rate * step) * state + np.sqrt(forcing * integral) * noise()
        yield state


def _swing(
    state: Array, speed: Array, rate: Array, forcing: Array, steps: Array, noise: Noise
) -> Iterator[Array]:
    """u″ + rate² u = white noise of the spectrum `forcing`.

    A step h turns (u, u′) by the angle rate · h. With s = sin(rate · t) / rate, it adds the
    covariance forcing · ∫₀ʰ (s, s′)ᵀ(s, s′) dt.
    """
    yield state
    for step in steps:
        angle = rate * step
        cosine = np.cos(angle)
        sine = step * np.sinc(angle / np.pi)  # sin(angle) / rate
        turned = cosine * state + sine * speed
        speed = cosine * speed - rate**2 * sine * state
        state = turned
        if forcing.any():
            doubled = np.sinc(2 * angle / np.pi)
            cubic = np.where(angle < _SMALL_ANGLE, 1 / 3, (1 - doubled) / (2 * angle**2))
            state_variance = step**3 * cubic
            speed_variance = step * (1 + doubled) / 2
            shared = sine**2 / 2
            # The speed's kick first, then the state's given that.
            left_over = np.maximum(state_variance - shared**2 / speed_variance, 0)
            kick = np.sqrt(forcing * speed_variance) * noise()
            own = np.sqrt(forcing * left_over) * noise()
            state = state + shared / speed_variance * kick + own
            speed = speed + kick
        yield state
