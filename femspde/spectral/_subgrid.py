"""How a simulation follows what is finer than its grid.

The first zones of aliases are stepped exactly. The rest is one autoregression, with the right
variance at each time and the right covariance between successive times. A probe of all aliases
measures the error in the other covariances, and so sets the number of zones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from femspde._errors import ConvergenceWarning, NumericalError, warn
from femspde._types import Array
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._multiplier import Frequencies
from femspde.spectral._quadrature import TIE, finite, panels
from femspde.spectral._transition import Schedule, Transition
from femspde.spectral._zones import Probe, Zones, ratio

RUNAWAY = 1e15  # a growth beside which all that went in is lost in rounding
_ENOUGH = 2e-3  # error in a covariance, as a share of the variance
_TOO_MUCH = 1e-2
_SAMPLED_MODELS = 5  # of those that change in time
_STEPS_PROBED = 256  # after which a probe that has settled is no longer stepped


@dataclass(frozen=True)
class Subgrid:
    """The `zones` to step, and the rest.

    At time i the rest has the spectrum `spectrum` · `levels[i]`. Step i turns it as it does the
    grid's own frequencies, and leaves it the correlation `correlations[i]`.
    """

    zones: Zones
    spectrum: Array
    levels: Array
    correlations: Array


def blown_up(time: float, cause: str) -> NumericalError:
    return NumericalError(f"The field blows up in the step that ends at time {time:g}: {cause}")


def check_growth(growth: float, time: float) -> None:
    """Refuse a growth whose logarithm is too large."""
    if not growth < np.log(RUNAWAY):
        raise blown_up(
            time,
            f"some of the model's frequencies have grown more than {RUNAWAY:g} times, as the real "
            "part of its symbol is negative there. Check its signs, add damping, or stop earlier.",
        )


def sampled_models(schedule: Schedule) -> list[Model]:
    """A few different ones, from first to last."""
    models = [schedule.first, *schedule.models]
    picks = np.linspace(0, len(models) - 1, _SAMPLED_MODELS).astype(int)
    return list(dict.fromkeys(models[k] for k in picks))


def has_values(schedule: Schedule, model: Model, grid: Grid) -> bool:
    """Whether the variance is finite. From a given start it can be, without a stationary one."""
    if schedule.stationary:
        return model.properties.finite_variance
    decades = np.ix_(*[np.arange(0, 24.1, 0.5)] * model.dim)
    xi = [edge * 10**decade for edge, decade in zip(grid.nyquist, decades, strict=True)]
    mass = schedule.variance(model, xi) * 10 ** sum(decades)
    band = np.ceil(reduce(np.maximum, decades) / 8)
    return bool(mass[band == 3].sum() <= 0.7 * mass[band == 2].sum())


class _Moments:
    """The covariances of the states at some frequencies, stepped through a schedule."""

    def __init__(self, schedule: Schedule, xi: Frequencies) -> None:
        sd = schedule.start(xi)
        self.transitions = schedule.transitions(xi)
        self._now = np.einsum("ij,j...->ij...", np.eye(len(sd)), sd**2)
        self.anchor()

    @property
    def variance(self) -> Array:
        return self._now[0, 0]

    def anchor(self) -> None:
        """Keep the covariance with the present value from here on."""
        self._with_anchor = self._now[:, 0]

    def step(self, step: Transition) -> tuple[Array, Array]:
        """The new value's covariances with the last one, and with the anchor."""
        moved = np.einsum("ij...,jk...->ik...", step.move, self._now)
        added = np.einsum("ij...,kj...->ik...", step.root, step.root)
        self._now = finite(np.einsum("ij...,kj...->ik...", moved, step.move.conj()).real + added)
        self._with_anchor = np.einsum("ij...,j...->i...", step.move, self._with_anchor)
        return finite(moved[0, 0]), finite(self._with_anchor[0])


def _own_rule(grid: Grid, averaged: bool) -> tuple[list[Array], Array]:
    """A rough rule for the mean over the grid's own frequencies, which crowds towards zero."""
    u, du = panels(np.r_[-1, 0, 1], 6)
    weights = 2 * np.abs(u) ** 3 * du * np.sinc(u**4 / 2) ** (2 * averaged)
    xi = np.ix_(*(np.sign(u) * u**4 * edge for edge in grid.nyquist))
    return list(xi), reduce(np.multiply.outer, [weights] * len(xi))


def _probed(
    schedule: Schedule, grid: Grid, averaged: bool, probe: Probe, spectrum: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """At each time and for each number of zones, the rest's level, correlation and errors.

    The errors are shares of each frequency's own variance, and of the field's.
    """
    own_xi, own_weights = _own_rule(grid, averaged)
    moments, own = _Moments(schedule, probe.xi), _Moments(schedule, own_xi)

    def measure() -> tuple[Array, Array, Array]:
        rests = probe.rests(moments.variance)
        total = np.sum(own_weights * own.variance) + rests[1].mean()
        return rests, ratio(rests.mean(axis=1), spectrum.mean(axis=1)), np.r_[rests[0], total]

    def errors(error: Array, first: Array, second: Array) -> Array:
        size, scale = np.abs(error), np.sqrt(first * second)
        return np.array([ratio(size, scale[:-1]), ratio(size, scale[-1])]).mean(axis=-1)

    rests, level, scale = measure()
    result = level, 0 * level, errors(rests - spectrum * level[:, None], scale, scale)
    yield result
    anchors = (0, 1 - schedule.stationary, len(schedule.models) // 2)
    growth, settled = 0.0, None
    for k, (step, own_step) in enumerate(zip(moments.transitions, own.transitions, strict=True)):
        growth = max(growth + step.growth[1:].max(), 0)  # the grid's own are checked as they go
        check_growth(growth, schedule.times[k + 1])
        if step is not settled:
            if k in anchors:
                moments.anchor()
                with_anchor, anchor_scale = spectrum * level[:, None], scale
            last_level, last_scale = level, scale
            successive, anchored = map(probe.rests, moments.step(step))
            own.step(own_step)
            rests, level, scale = measure()
            turn = step.turn[0]
            shared = ratio(np.mean(successive / turn, axis=1).real, spectrum.mean(axis=1))
            with_anchor = with_anchor * turn * ratio(shared, last_level)[:, None]
            found = [
                errors(rests - spectrum * level[:, None], scale, scale),
                errors(successive - spectrum * turn * shared[:, None], scale, last_scale),
                errors(anchored - with_anchor, scale, anchor_scale),
            ]
            result = level, ratio(shared, np.sqrt(level * last_level)), np.max(found, axis=0)
            steady = k > _STEPS_PROBED and np.allclose(level, last_level, rtol=TIE, atol=0)
            settled = step if steady else None
        yield result


def subgrid(schedule: Schedule, grid: Grid) -> Subgrid:
    """The fewest zones that give the covariances accurately, and what is left beyond them."""
    models = sampled_models(schedule)
    averaged = not all(has_values(schedule, model, grid) for model in models)
    probe = Probe(grid, averaged)
    spectra = {model: probe.rests(schedule.variance(model, probe.xi)) for model in models}
    model = max(spectra, key=lambda model: spectra[model][1].sum())
    found = zip(*_probed(schedule, grid, averaged, probe, spectra[model]), strict=True)
    levels, correlations, errors = map(np.array, found)
    by_frequency, overall = errors.max(axis=0)
    # Next to Nyquist's frequency the first alias is as strong as the grid's own, however weak.
    enough = np.r_[by_frequency[1], overall[2:]] < _ENOUGH
    count = 1 + int(np.argmax(enough)) if enough.any() else len(enough)
    if overall[count] > _TOO_MUCH:
        warn(
            "Much of this field is finer than the grid, so the draws' covariances over time may be "
            f"off by {overall[count]:.0%} of the variance. Take a smaller spacing.",
            ConvergenceWarning,
        )
    zones = Zones(grid, count, averaged)
    smooth = model.isotropic and (schedule.stationary or model.time_order == 1)
    spectrum = zones.rest(partial(schedule.variance, model), smooth=smooth)
    return Subgrid(zones, spectrum, levels[:, count], np.clip(correlations[:, count], -1, 1))
