"""Exact time stepping, frequency by frequency, of first-order and wave equations."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral import _grids
from femspde.spectral._grids import Grid
from femspde.spectral._quadrature import finite

if TYPE_CHECKING:
    from femspde.spectral._spde import SPDE

Noise = Callable[[], Array]


def applies(model: "SPDE") -> bool:
    if model._time_form == 1:
        return model._symbol._exponent == 1
    if model._time_form != 2:
        return False
    stiffness, damping = model._monic([np.logspace(-3, 3, 7)] * model.dim)[1]
    return (
        not damping.any() and not np.imag(stiffness).any() and bool(np.all(np.real(stiffness) >= 0))
    )


def _noise(grid: Grid, count: int, rng: np.random.Generator) -> Array:
    return grid.white(count, rng) / np.sqrt(grid.cell)


def _decay(
    state: Array, rate: Array, forcing: Array, steps: Array, noise: Noise
) -> Iterator[Array]:
    """u′ + rate · u = white noise of this spectrum."""
    yield state
    for step in steps:
        twice = 2 * rate.real * step
        gained = step * np.where(twice == 0, 1, -np.expm1(-twice) / twice)
        state = np.exp(-rate * step) * state + np.sqrt(forcing * gained) * noise()
        yield state


def _swing(
    state: Array, speed: Array, rate: Array, forcing: Array, steps: Array, noise: Noise
) -> Iterator[Array]:
    """u″ + rate² u = white noise of this spectrum."""
    yield state
    for step in steps:
        angle = rate * step
        cosine = np.cos(angle)
        sine = step * np.sinc(angle / np.pi)
        doubled = np.sinc(2 * angle / np.pi)
        state, speed = cosine * state + sine * speed, cosine * speed - rate**2 * sine * state
        if forcing.any():
            # The covariance of what the noise adds to the two, factorised from the speed's side.
            of_speed, shared = step * (1 + doubled) / 2, sine**2 / 2
            of_state = step**3 * np.where(angle < 1e-3, 1 / 3, (1 - doubled) / (2 * angle**2))
            kick = np.sqrt(forcing * of_speed) * noise()
            own = np.sqrt(forcing * np.maximum(of_state - shared**2 / of_speed, 0)) * noise()
            state, speed = state + shared / of_speed * kick + own, speed + kick
        yield state


def _padding(model: "SPDE", grid: Grid, duration: float) -> Array:
    moved = _grids.drift(model) * duration
    if model._time_form == 2:  # the speed of the fastest waves that the grid holds
        moved = moved + np.sqrt(
            np.real(model._monic(list(np.diag(grid.nyquist)))[1][0])
        ) / grid.nyquist * duration * (not model._wave_speed)
    if model.properties.finite_variance:
        return _grids.reach(model) + moved
    return np.multiply(grid.shape, grid.spacing) + moved


def simulate(
    model: "SPDE",
    grid: Grid,
    times: Array,
    start: Any,
    padding: Any,
    size: int,
    rng: np.random.Generator,
) -> Array:
    stationary = isinstance(start, str) and start == "stationary"
    if stationary:
        model._require_solution()
    _limits.enforce("grid_cells", size * len(times) * np.prod(grid.shape, dtype=float), "The draws")
    wide = grid.padded(
        _padding(model, grid, np.ptp(times))
        if padding is None
        else _grids.checked_padding(padding, model.dim)
    )
    given = 0.0
    if not isinstance(start, str):
        field = _checks.all_finite("start", _checks.floats("start", start))
        if field.shape != grid.shape:
            raise InputError(f"start must have the grid's shape {grid.shape}, not {field.shape}.")
        given = fft.rfftn(field, wide.shape)

    def marginal(xi: Sequence[Array]) -> Array:
        return finite(np.real(model._half_spectrum(xi, 0.0)))

    # The grid's own frequencies; and what lies beyond them, moving as its nearest alias does.
    xi = wide.frequencies()
    parts = [(xi, marginal(xi), given)]
    if model.properties.finite_variance and (stationary or model._time_form == 1):
        shares = np.broadcast_arrays(
            *(np.abs(x) / edge for x, edge in zip(xi, wide.nyquist, strict=True))
        )
        nearest = np.argmax(shares, axis=0)
        mirrored = [
            x - 2 * edge * np.sign(x + 1e-300) * (nearest == k)
            for k, (x, edge) in enumerate(zip(xi, wide.nyquist, strict=True))
        ]
        parts.append(
            (mirrored, np.maximum(_grids.aliases(marginal, wide, smooth=model._isotropic), 0), 0.0)
        )

    draws = np.empty((size, len(times), *grid.shape))
    batch = max(1, 2**20 // int(np.prod(wide.shape)))
    for first in range(0, size, batch):
        count = min(batch, size - first)
        noise = partial(_noise, wide, count, rng)
        paths = [
            _path(model, *part, stationary, k > 0, np.diff(times), noise)
            for k, part in enumerate(parts)
        ]
        for k, states in enumerate(zip(*paths, strict=True)):
            draws[first : first + batch, k] = wide.back(sum(states))[grid.corner]  # type: ignore[arg-type]
    return draws


def _path(
    model: "SPDE",
    xi: Sequence[Array],
    marginal: Array,
    given: Any,
    stationary: bool,
    aliased: bool,
    steps: Array,
    noise: Noise,
) -> Iterator[Array]:
    forcing, lower = model._monic(xi)
    forcing = finite(forcing)
    state = np.sqrt(marginal) * noise() if stationary else given + np.zeros(marginal.shape, complex)
    if model._time_form == 2:
        rate = np.sqrt(np.real(lower[0]))
        speed = rate * np.sqrt(marginal) * noise() if stationary else np.zeros(state.shape)
        return _swing(state, speed, rate, forcing, steps, noise)
    rate = lower[0] + 0j
    if stationary:  # a growing mode's stationary solution is that of its mirror image
        rate = np.abs(rate.real) + 1j * rate.imag
    return _decay(
        state, rate, 2 * np.abs(rate.real) * marginal if aliased else forcing, steps, noise
    )
