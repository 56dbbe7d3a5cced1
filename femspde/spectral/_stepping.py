"""Time stepping, frequency by frequency, of first-order and wave equations.

The linear part and its noise are stepped exactly, but for the far aliases. A forcing or a drift is
held over each step, which is the exponential Euler method. That would feed a wave energy, so there
the drift is a kick to the speed at both ends of the step, which is symmetric in time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from femspde import _checks, _limits
from femspde._errors import ConvergenceWarning, InputError, InputWarning, NumericalError, warn
from femspde._types import Array
from femspde.spectral._grids import Grid, checked_padding
from femspde.spectral._model import Model
from femspde.spectral._quadrature import panels
from femspde.spectral._reach import drift as drift_speed
from femspde.spectral._reach import reach
from femspde.spectral._subgrid import (
    RUNAWAY,
    Subgrid,
    blown_up,
    check_growth,
    sampled_models,
    subgrid,
)
from femspde.spectral._transition import Schedule, Transition, marginal
from femspde.spectral._zones import Zones, ratio

_VALUES_AT_ONCE = 2**20
_FORGOTTEN = 7  # the distance without correlation, times the frequency at half the power
_CELLS_ROUND_A_POLE = 3  # on each side, whose missing power it is given
# How much of a step's change the drift feeds back into the next, and how much of the field that is.
_COARSE = (0.5, 0.01)
_UNSTABLE = (2.0, 0.1)
_OUT_OF_PHASE = 0.1  # the error that a wave may gather, as a share of its amplitude
_ROUNDING = 1e-7  # of the values, below which a variation does not count
_SHORTER = "Take a shorter step. If that does not put it off, the equation itself explodes."


@dataclass(frozen=True)
class Forces:
    """What acts beside the linear part: noise, `forcing` of the time, and `drift` of the field."""

    random: bool = True
    forcing: Callable[[float], Array] | None = None
    drift: Callable[[Array], Array] | None = None


def simulate(
    model: Model,
    grid: Grid,
    times: Array,
    start: str | ArrayLike,
    padding: ArrayLike | None,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """Draws of one linear equation, as (size, len(times), *grid.shape)."""
    stationary = isinstance(start, str) and start == "stationary"
    schedule = Schedule(times, model, [model] * (len(times) - 1), stationary, steady=stationary)
    return run(schedule, Forces(), grid, np.arange(len(times)), start, padding, size, rng)


def run(
    schedule: Schedule,
    forces: Forces,
    grid: Grid,
    kept: Array,
    start: str | ArrayLike,
    padding: ArrayLike | None,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """Draws at those of the schedule's times that are `kept`, as (size, len(kept), *grid.shape)."""
    if schedule.stationary:
        schedule.first.require_solution()
    _limits.enforce("grid_cells", size * len(kept) * grid.size, "The draws")
    if padding is None:
        wide = grid.padded(_default_padding(schedule, grid))
    else:
        wide = grid.padded(checked_padding(padding, len(grid.shape)))
    given = 0.0 if isinstance(start, str) else fft.rfftn(_checked_start(start, grid), wide.shape)
    fine = subgrid(schedule, wide) if forces.random else None
    if fine and fine.zones.averaged and forces.drift:
        warn(
            "This field has an infinite variance, so the drift acts on its averages over the cells "
            "and the result depends on the spacing. Give the model a smoother source.",
            InputWarning,
        )
    stepper = _Stepper(schedule, forces, wide, fine, rng)
    draws = np.empty((size, len(kept), *grid.shape))
    slots = {index: slot for slot, index in enumerate(kept.tolist())}
    batch = max(1, _VALUES_AT_ONCE // stepper.weights.size)
    for first in range(0, size, batch):
        for k, coefficients in enumerate(stepper.path(given, min(batch, size - first))):
            if k in slots:
                draws[first : first + batch, slots[k]] = wide.back(coefficients)[grid.corner]
    if stepper.coarse_at < np.inf:
        warn(
            "The drift changes so much within a step that the result is inaccurate from time "
            f"{stepper.coarse_at:g} on. Take a shorter step.",
            ConvergenceWarning,
        )
    return draws


def _checked_start(start: ArrayLike, grid: Grid) -> Array:
    field = _checks.all_finite("start", _checks.floats("start", start))
    if field.shape != grid.shape:
        raise InputError(f"start must have the grid's shape {grid.shape}, not {field.shape}.")
    return field


def _default_padding(schedule: Schedule, grid: Grid) -> Array:
    """The reach of the correlation, and the distance that patterns travel meanwhile."""
    speeds = {model: _speed(model, grid) for model in dict.fromkeys(schedule.models)}
    steps = zip(schedule.models, np.diff(schedule.times), strict=True)
    travel = sum(speeds[model] * step for model, step in steps)
    return travel + np.max([_at_rest(schedule, m, grid) for m in sampled_models(schedule)], axis=0)


def _speed(model: Model, grid: Grid) -> Array:
    if model.time_order == 1 or model.wave_speed:
        return drift_speed(model)
    # Noise sends the fastest waves on the grid both ways, so they tie points twice as far apart.
    _, (stiffness, _) = model.monic(list(np.diag(grid.nyquist)))
    return 2 * np.sqrt(np.real(stiffness)) / grid.nyquist


def _at_rest(schedule: Schedule, model: Model, grid: Grid) -> Array:
    if model.properties.finite_variance:
        return reach(model, grid)
    shares = np.geomspace(1e-9, 1, 200)
    xi = [line[:, None] * shares for line in np.diag(grid.nyquist)]
    waves = model.time_order == 2 and not schedule.stationary  # whose travel is counted apart
    power = model.monic(xi)[0] if waves else schedule.variance(model, xi)
    halved = power < power[:, :1] / 2
    first = np.argmax(halved, axis=1)
    # Beside a pole the correlation never dies out, and no padding would be enough.
    levels_off = halved.any(axis=1) & np.isclose(power[:, 0], power[:, 1], rtol=1e-3, atol=0)
    return np.maximum(grid.extent, levels_off * _FORGOTTEN / (shares[first] * grid.nyquist))


def _power_at_pole(model: Model, grid: Grid) -> float:
    """What a sum over the frequencies round a pole at zero misses of the spectrum's integral."""
    cells = np.minimum(_CELLS_ROUND_A_POLE, (np.array(grid.shape) - 1) // 2)
    units = 2 * np.pi / grid.extent
    u, du = panels(np.r_[-np.geomspace(1, 1e-4, 9), 0, np.geomspace(1e-4, 1, 9)], 3)
    nodes = np.ix_(*(u * half for half in (cells + 0.5) * units))
    weights = reduce(np.multiply.outer, [du * half for half in cells + 0.5])
    lattice = np.ix_(*(np.arange(-n, n + 1) * unit for n, unit in zip(cells, units, strict=True)))
    return max(np.sum(weights * marginal(model, nodes)) - marginal(model, lattice).sum(), 0)


def _applied(matrix: Array, state: Array) -> Array:
    """For each draw and frequency, a matrix (k, k, ...) times a state (k, size, ...)."""
    return reduce(np.add, (matrix[:, j, None] * entry for j, entry in enumerate(state)))


def _half_kick(step: Transition) -> Array:
    """Half the step, less for fast waves, which would resonate with steps of half their period."""
    return step.push[1, 0] / 2


class _Stepper:
    """The coefficients of draws on a periodic grid, in the layout of a real FFT."""

    def __init__(
        self,
        schedule: Schedule,
        forces: Forces,
        grid: Grid,
        fine: Subgrid | None,
        rng: np.random.Generator,
    ) -> None:
        self._schedule, self._forces, self._grid = schedule, forces, grid
        self._fine, self._rng = fine, rng
        self._xi, self.weights = (fine.zones if fine else Zones(grid, 1, False)).modes()
        # The noise is complex throughout, since a mode at Nyquist's frequency may travel too. Where
        # the inverse FFT keeps only the real part, it needs twice the variance.
        last = np.arange(self.weights.shape[-1])
        self._unit = np.where(2 * last % grid.shape[-1], 0.5, 1) * grid.size / grid.cell
        self._noise_sd = np.sqrt(self._unit * self.weights)
        self._start_sd = schedule.start(self._xi)
        origin = [np.zeros(1)] * len(grid.shape)
        if schedule.stationary and not np.isfinite(schedule.first.half_spectrum(origin, 0.0)).all():
            self._start_sd.flat[0] = np.sqrt(_power_at_pole(schedule.first, grid))
        self.coarse_at = np.inf

    def path(self, given: Array | float, size: int) -> Iterator[Array]:
        """The coefficients at the start, and after each step."""
        schedule, forces = self._schedule, self._forces
        state = np.zeros((len(self._start_sd), size, *self.weights.shape), complex)
        if schedule.stationary and self._fine:
            state += (self._start_sd * self._noise_sd)[:, None] * self._noise(state.shape)
        state[0, :, 0] += given
        rest = self._next_rest(np.zeros(state[0, :, 0].shape), 0, None)
        field = state[0].sum(axis=1) + rest
        yield field
        drift = self._drift(field, schedule.times[0])
        swings = drift is not None and schedule.first.time_order == 2
        put_in, growth, last = np.abs(field).max(), 0.0, None
        watch = _DriftWatch(field, swings)
        for k, step in enumerate(schedule.transitions(self._xi), start=1):
            time = schedule.times[k]
            if step is not last:
                last, root, fastest = step, step.root * self._noise_sd, step.growth[0].max()
                kick = root[0].max() if self._fine else 0.0
            growth = max(growth, 0) * (drift is None) + fastest  # a drift may hold it in check
            check_growth(growth, time)
            if swings:
                state[1, :, 0] += _half_kick(step) * drift
            state = _applied(step.move, state)
            if self._fine and kick:
                state += _applied(root, self._noise(state.shape))
            if forces.forcing:
                values = forces.forcing((schedule.times[k - 1] + time) / 2)
                pushed = step.push[:, 0] * self._transformed(values)
                state[:, :, 0] += pushed[:, None]
                put_in = max(put_in, np.abs(pushed[0]).max())
            if drift is not None and not swings:
                state[0, :, 0] += step.push[0, 0] * drift
            rest = self._next_rest(rest, k, step)
            before, field = field, state[0].sum(axis=1) + rest
            peak = np.abs(field).max()
            put_in = max(put_in, kick) or peak
            if not peak < np.inf or (drift is not None and peak > RUNAWAY * put_in):
                raise blown_up(time, f"its values run away. {_SHORTER}")
            if drift is not None:
                held, drift = drift, self._drift(field, time)
                if swings:
                    state[1, :, 0] += _half_kick(step) * drift
                if watch.coarse(step.push[0, 0] * (drift - held), before, field, time):
                    self.coarse_at = min(self.coarse_at, time)
            yield field

    def _noise(self, shape: tuple[int, ...]) -> Array:
        return self._rng.standard_normal((*shape, 2)).view(complex)[..., 0]

    def _next_rest(self, rest: Array, k: int, step: Transition | None) -> Array:
        """The part beyond the zones at time k, from that at the time before."""
        if not self._fine:
            return rest
        levels, correlation = self._fine.levels, self._fine.correlations[k]
        if step:
            rest = rest * (step.turn[0] * correlation * np.sqrt(ratio(levels[k], levels[k - 1])))
        variance = self._fine.spectrum * (self._unit * levels[k] * (1 - correlation**2))
        return rest + np.sqrt(variance) * self._noise(rest.shape)

    def _drift(self, field: Array, time: float) -> Array | None:
        if self._forces.drift is None:
            return None
        values = self._forces.drift(self._grid.back(field))
        if not np.isfinite(values).all():
            raise NumericalError(
                f"The drift is not finite at time {time:g}: the field has blown up, or left the "
                f"range in which the drift is defined. {_SHORTER}"
            )
        return self._transformed(values)

    def _transformed(self, values: Array) -> Array:
        """A number holds everywhere, and an array is zero beyond its ends."""
        grid = self._grid
        return fft.rfftn(values if values.ndim else np.full(grid.shape, values), grid.shape)


class _DriftWatch:
    """Steps that overshoot may swing within bounds for ever, and never overflow."""

    def __init__(self, start: Array, swings: bool) -> None:
        # Variations count from the first mean, or a large one would hide every error.
        self._mean = np.zeros_like(start)
        self._mean.flat[:: start[0].size] = start.flat[:: start[0].size]
        self._largest = np.maximum(_norms(start - self._mean), _ROUNDING * _norms(start))
        self._swings, self._gathered = swings, np.zeros(len(start))

    def coarse(self, feedback: Array, before: Array, field: Array, time: float) -> bool:
        """Whether the steps are too long. `feedback` is what the drift's change does in a step."""
        self._largest = np.maximum(self._largest, _norms(field - self._mean))
        size, moved = _norms(feedback), _norms(field - before)
        coarse, unstable = (
            np.any((size > gain * moved) & (size > share * self._largest))
            for gain, share in (_COARSE, _UNSTABLE)
        )
        if unstable:
            raise blown_up(time, f"the drift changes faster than the steps can follow. {_SHORTER}")
        # Nothing damps a wave's errors. A step through the angle a feeds back a³/2, and errs a³/24.
        self._gathered += self._swings * size / 12
        return bool(coarse or np.any(self._gathered > _OUT_OF_PHASE * self._largest))


def _norms(coefficients: Array) -> Array:
    return np.linalg.norm(coefficients.reshape(len(coefficients), -1), axis=1)
