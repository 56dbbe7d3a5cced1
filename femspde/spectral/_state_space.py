"""A first-order model on a periodic grid, as one small Kalman filter for each frequency.

A Fourier coefficient of the data is a sum of independent autoregressions, one for each alias that
is followed and one for the rest, plus noise. See Sigrist, Künsch and Stahel (2015), "Stochastic
partial differential equation based modelling of large space-time data sets".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from femspde._errors import InputError, NumericalError
from femspde._types import Array
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._multiplier import Frequencies
from femspde.spectral._transition import marginal, steady_rate
from femspde.spectral._zones import Probe, Zones, ratio

# The fewest and the most zones to follow, unless fewer are exact, by the number of axes.
_ZONES = {1: (6, 24), 2: (2, 5), 3: (2, 3)}
# Errors in a coefficient's covariance at a lag, as shares of what that lag leaves unexplained.
_EXACT = 1e-10
_ENOUGH = 1e-2
_CHEAP = 2e7  # updates of the states' covariances, within which a filter aims at being exact
_MOST_CHEAP_ZONES = 48
_LEAST_CORRELATION = 1e-300
_SAME_STEP = 1e-12  # relative
_VALUES_AT_ONCE = 2**16  # of the states' covariances, which then stay in the processor's cache
_FREQUENCIES_AT_ONCE = 2**12


class Forward(NamedTuple):
    """At one time, for each frequency: what the earlier data say of the field's coefficient."""

    mean: Array  # (size, n)
    variance: Array  # (n,)
    with_states: Array  # the covariance of each state with the coefficient, (n_states, n)


@dataclass(frozen=True)
class Block:
    """Frequencies at the flat `index` (n,) whose states have `power` and `rate` (n_states, n)."""

    index: Array
    power: Array
    rate: Array

    def _moves(self, steps: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each step: the factors of the states and of their covariances, and new variances."""
        last = np.inf
        for step in steps.tolist():
            if abs(step - last) > _SAME_STEP * step:
                last, move = step, np.exp(-self.rate * step)
                added = -self.power * np.expm1(-2 * self.rate.real * step)
                result = move, move[:, None] * move.conj(), added
            yield result

    def forward(self, times: Array, data: list[Array | None], noise: float) -> Iterator[Forward]:
        """The Kalman filter, over coefficients (size, n) or None at each time."""
        size = next(len(frame) for frame in data if frame is not None)
        diagonal = np.diag_indices(len(self.power))
        mean = np.zeros((size, *self.power.shape), complex)
        covariance = np.zeros((len(self.power), *self.power.shape), self.rate.dtype)
        covariance[diagonal] = self.power
        moves = self._moves(np.diff(times, prepend=times[0]))
        for frame, (move, both, added) in zip(data, moves, strict=True):
            mean *= move
            covariance *= both
            covariance[diagonal] += added
            with_states = covariance.sum(axis=1)
            now = Forward(mean.sum(axis=1), with_states.sum(axis=0).real, with_states)
            yield now
            if frame is not None:
                total = now.variance + noise**2
                if not np.all((total > 0) & (total < np.inf)):
                    raise NumericalError(
                        "The model leaves some frequencies of the data no variance, as it is very "
                        "smooth in space or time. Give a positive noise."
                    )
                gain = with_states / total
                mean += gain * (frame - now.mean)[:, None]
                covariance -= gain[:, None] * with_states.conj()

    def filtered(self, times: Array, data: list[Array | None], noise: float) -> tuple[Array, Array]:
        """Means (n_times, size, n) and variances (n_times, n), given the data up to each time."""
        means, variances = [], []
        for frame, now in zip(data, self.forward(times, data, noise), strict=True):
            total = now.variance + noise**2
            seen = frame is not None
            means.append(now.mean + now.variance / total * (frame - now.mean) if seen else now.mean)
            variances.append(now.variance * noise**2 / total if seen else now.variance)
        return np.array(means), np.array(variances)

    def smoothed(self, times: Array, data: list[Array | None], noise: float) -> tuple[Array, Array]:
        """The same given all data, by de Jong's recursion, which inverts nothing.

        It carries back the gradient and the curvature of the later data's log-likelihood.
        """
        passed = list(self.forward(times, data, noise))
        score = np.zeros((len(passed[0].mean), *self.power.shape), complex)
        curvature = np.zeros((len(self.power), *self.power.shape), self.rate.dtype)
        moves = self._moves(np.diff(times, append=times[-1])[::-1])
        means, variances = [], []
        for frame, now, (move, both, _) in zip(data[::-1], passed[::-1], moves, strict=True):
            score *= move.conj()
            curvature *= both.conj()
            if frame is not None:
                total = now.variance + noise**2
                gain = now.with_states / total
                score += ((frame - now.mean) / total - np.sum(gain.conj() * score, axis=1))[:, None]
                bent = np.sum(curvature * gain, axis=1)
                curvature += np.sum(gain.conj() * bent, axis=0).real + 1 / total
                curvature -= bent[:, None] + bent.conj()
            row = now.with_states.conj()
            explained = np.sum(row * np.sum(curvature * now.with_states, axis=1), axis=0).real
            means.append(now.mean + np.sum(row * score, axis=1))
            variances.append(now.variance - explained)
        return np.array(means[::-1]), np.array(variances[::-1])


def _lagged(model: Model, lag: float, xi: Frequencies) -> Array:
    return marginal(model, xi) * np.exp(-steady_rate(model, xi) * lag)


def _rest_rate(lagged: Array, power: Array, own_rate: Array, step: float) -> Array:
    """The rate that gives this covariance over one step, and turns most nearly as `own_rate`."""
    correlation = ratio(lagged * np.exp(1j * own_rate.imag * step), power)
    decay = -np.log(np.clip(np.abs(correlation), _LEAST_CORRELATION, 1))
    return (decay - 1j * np.angle(correlation)) / step + 1j * own_rate.imag


def usual_step(steps: Array) -> float:
    return float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else 1.0


def cheap_zones(grid: Grid, n_frames: int) -> int:
    """As many as can be followed in a fraction of a second."""
    # Up to two frequencies on each axis have twice the states, and so count four times.
    updates = n_frames * np.prod(np.add(grid.shape, 6.0))
    return min(int((_CHEAP / updates) ** (0.5 / len(grid.shape))), _MOST_CHEAP_ZONES)


def zones_needed(
    model: Model, grid: Grid, steps: Array, noise: float, cheap: int = 0
) -> tuple[Zones, float]:
    """The zones of aliases to follow over these steps, and the error that is left.

    Up to `cheap` zones, no error is too small to be worth another.
    """
    averaged = not model.properties.finite_variance
    probe = Probe(grid, averaged, cheap)
    step = usual_step(steps)
    power, rate = marginal(model, probe.xi), steady_rate(model, probe.xi)
    rests = probe.rests(power)
    rest_rates = _rest_rate(probe.rests(power * np.exp(-rate * step)), rests, rate[0], step)
    errors = np.zeros(len(rests))
    for lag in (steps.min(initial=step), 2 * step, 4 * step, 16 * step):
        lagged = probe.rests(power * np.exp(-rate * lag))
        unexplained = rests[0] - np.abs(lagged[0] * ratio(lagged[0], rests[0]))
        error = np.abs(lagged - rests * np.exp(-rest_rates * lag))
        errors = np.maximum(errors, ratio(error, unexplained + noise**2 * grid.cell).mean(axis=1))
    fewest, most = (max(count, cheap) for count in _ZONES[model.dim])
    for count in range(1, most + 1):
        if errors[count] < (_ENOUGH if count >= fewest else _EXACT):
            break
    return Zones(grid, count, averaged), float(errors[count])


def _states(
    model: Model, zones: Zones, xi: Frequencies, origin: Frequencies, step: float
) -> list[Array]:
    """Powers and rates at `xi`, which stand for the grid's frequencies at the index `origin`."""
    density = partial(marginal, model)
    modes, weights = zones.modes(xi)
    power, rate = weights * density(modes), steady_rate(model, modes)
    rough = zones.rest_roughly(density, xi)
    rest = rough
    if not zones.averaged:
        on_grid = (..., *(slice(x.size) for x in zones.grid.frequencies()))
        followed = power.sum(axis=0)
        total = zones.rest(density, smooth=False) + followed[on_grid]
        rest = np.maximum(total[tuple(origin)] - followed, 0)
    lagged = zones.rest_roughly(partial(_lagged, model, step), xi)
    return [np.r_[power, [rest]], np.r_[rate, [_rest_rate(lagged, rough, rate[0], step)]]]


def blocks(model: Model, grid: Grid, steps: Array, zones: Zones | None) -> list[Block]:
    """The states of all frequencies, zero first and alone. Without `zones` there are no aliases.

    Zero and Nyquist's frequency are their own opposites, though under advection the two signs, or
    their aliases, move apart. So there the states of both signs enter, with half the power each.
    """
    lines = [x.ravel() for x in grid.frequencies()]
    shape = [len(line) for line in lines]
    if not np.isfinite(model.half_spectrum(grid.frequencies(), 0.0)).all():
        raise InputError(
            f"{model.name} does not damp every frequency of the grid, so on a periodic grid it has "
            "no stationary solution. Add a positive constant to its symbol."
        )
    twofold = [
        np.flatnonzero(2 * np.arange(n) % m == 0) for n, m in zip(shape, grid.shape, strict=True)
    ]
    xi = np.ix_(*(np.r_[line, -line[twice]] for line, twice in zip(lines, twofold, strict=True)))
    if zones is None:
        power, rate = marginal(model, xi)[None], steady_rate(model, xi)[None]
    else:
        origin = np.ix_(*(np.r_[:n, twice] for n, twice in zip(shape, twofold, strict=True)))
        power, rate = _states(model, zones, xi, origin, usual_step(steps))
    rate = rate if rate.imag.any() else rate.real
    # Along each axis, the places of the ordinary frequencies, and those of the twofold ones' signs.
    kinds = [
        ([twice, n + np.arange(len(twice))], [np.setdiff1d(np.arange(n), twice)])
        for n, twice in zip(shape, twofold, strict=True)
    ]
    result: list[Block] = []
    for kind in product(*kinds):
        signs = [np.ix_(*places) for places in product(*kind)]
        index = np.ravel_multi_index(signs[0], shape).ravel()
        flat = [np.ravel_multi_index(sign, power.shape[1:]).ravel() for sign in signs]
        powers, rates = (
            np.concatenate([x.reshape(len(x), -1)[:, k] for k in flat]) for x in (power, rate)
        )
        powers /= len(signs) * grid.cell
        width = np.clip(_VALUES_AT_ONCE // len(powers) ** 2, 1, _FREQUENCIES_AT_ONCE).item()
        cuts = np.unique(np.r_[0 : len(index) : width, int(not result), len(index)])
        for part in map(slice, cuts[:-1], cuts[1:]):
            result.append(Block(index[part], powers[:, part].copy(), rates[:, part].copy()))
    return result
