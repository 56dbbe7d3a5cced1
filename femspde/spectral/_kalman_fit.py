"""Maximum likelihood through the Kalman filter, by Fisher scoring within a trust region.

The derivatives of the innovations and of their variances give both the gradient and the
information, so that a step costs one filter for each parameter.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import ConvergenceWarning, InputError, InputWarning, NumericalError, warn
from femspde._types import Array
from femspde.spectral._innovations import Frames, Innovations
from femspde.spectral._kalman import Kalman, first_order
from femspde.spectral._model import Model
from femspde.spectral._quadrature import quietly
from femspde.spectral._spde import SPDE
from femspde.spectral._state_space import blocks, usual_step, zones_needed
from femspde.spectral._transition import steady_rate
from femspde.spectral._zones import Zones, ratio

_DIFFERENCE = 1e-6  # the step of a derivative, in the parameter's unit
_LONGEST_STEP = 1.5
_SHORTEST_STEP = 1e-7
_GAIN = 1e-4  # in the log-likelihood, below which the search ends
_STALLED = 0.05  # a gain that is still promised by the shortest step that fails
_ITERATIONS = 100
_SEARCHES = 4
_VAGUE = 2.0  # a standard error of a logarithm that leaves the parameter undetermined
_EDGE_EFFECT = 1.0  # in standard errors
_SAME_TRAVEL = 2.0  # in cells
_SINGULAR = 1e-9  # the least eigenvalue of the information, scaled to a unit diagonal


@dataclass(frozen=True)
class KalmanFit:
    """What `fit_kalman` returns.

    Args:
        params: The estimates, by name.
        sd: Their standard errors, from the Fisher information.
        model: The model that they give, without any noise.
        log_likelihood: The log-likelihood there.
        converged: Whether the search met its tolerance, and found the motion of the data.
        kalman: That model given the data, for its `mean` and its predictions.
    """

    params: dict[str, float]
    sd: dict[str, float]
    model: SPDE
    log_likelihood: float
    converged: bool
    kalman: Kalman


@quietly
def fit_kalman(
    family: Callable[..., SPDE],
    fields: ArrayLike,
    spacing: ArrayLike = 1.0,
    *,
    start: Mapping[str, float],
    times: ArrayLike | None = None,
    noise: float = 0.0,
    mean: ArrayLike | None = None,
    border: ArrayLike | None = None,
    aliases: bool = True,
) -> KalmanFit:
    """Fit a first-order model to gridded data, by the likelihood of `Kalman`.

    Args:
        family: A named model such as `demf`, or any function from parameters to a first-order
            model. Hold other arguments with `functools.partial`.
        fields: (n_times, *shape) or (size, n_times, *shape). Each time is complete or wholly NaN.
        spacing: The distance between points: one number, or one for each axis.
        start: {parameter: start value}. One that starts positive stays so: start a velocity of
            unknown sign at 0. "noise" is the sd of independent noise on top of the model.
        times: Any increasing numbers, or dates, which count in days. By default 0, 1, 2, …
        noise: That sd, if it is known and so not in `start`.
        mean: A number, or an array of the grid's shape. By default a constant is estimated.
        border: Required. The width that is left out at each edge, or 0 for periodic data.
        aliases: False cuts the model off at the grid's highest frequency.

    Returns:
        The estimates, and the model that they give.

    Examples:
        >>> import femspde as fs
        >>> def family(speed):
        ...     return fs.spectral.advection_diffusion([speed], kappa=0.3, diffusion=0.5)
        >>> fields = family(-2).simulate(64, times=range(40), padding=0, rng=0)
        >>> fit = fs.spectral.fit_kalman(family, fields, start={"speed": 0}, border=0)
        >>> round(fit.params["speed"])
        -2
    """
    if not isinstance(start, Mapping) or not start:
        raise InputError("start must name the parameters to fit.")
    if isinstance(family, SPDE) or not callable(family):
        raise InputError(f"family must be a function from parameters to a model, not {family!r}.")
    first = np.array([_checks.finite(f"start[{name!r}]", value) for name, value in start.items()])
    if _checks.positive("noise", noise, or_zero=True) and "noise" in start:
        raise InputError("noise is either known or in start, not both.")
    _checks.positive("start['noise']", start.get("noise", 1))
    try:
        inspect.signature(family).bind(**{name: 0 for name in start if name != "noise"})
    except TypeError as error:
        raise InputError(f"start must name the arguments of family: {error}.") from error
    positive = first > 0

    def build(free: Array) -> tuple[dict[str, float], SPDE, float]:
        params = dict(zip(start, np.where(positive, np.exp(free), free).tolist(), strict=True))
        arguments = {name: value for name, value in params.items() if name != "noise"}
        return params, family(**arguments), params.get("noise", noise)

    def innovations(frames: Frames, free: Array) -> Innovations:
        _, model, sd = build(free)
        followed = zones and replace(zones, grid=frames.grid)
        states = blocks(first_order(model), frames.grid, frames.steps, followed)
        return frames.innovations(states, sd)

    free = np.where(positive, np.log(first), first)
    equation = first_order(build(free)[1])
    equation.require_solution()
    frames = Frames(fields, spacing, times, mean, border, equation.dim)
    if not frames.coefficients[..., 1:].any() and frames.grid.size > 1:
        raise InputError("fields is constant in space.")
    # The aliases that are followed must not change within a search, or the likelihood would jump.
    zones = Zones(frames.grid, 1, not equation.properties.finite_variance) if aliases else None
    for _ in range(_SEARCHES):
        top = _maximised(partial(innovations, frames), free, positive)
        free, converged = top.free, top.converged
        params, model, sd = build(free)
        if zones is None:
            break
        needed = zones_needed(first_order(model), frames.grid, frames.steps, sd)[0]
        if needed.count <= zones.count and needed.averaged == zones.averaged:
            break
        zones = needed
    else:
        converged = False
    kalman = Kalman(
        model, fields, spacing, times=times, noise=sd, mean=mean, border=border, aliases=aliases
    )
    if fault := _missed_motion(first_order(model), frames, innovations(frames, free)):
        converged = False
        warn(
            f"The Kalman fit did not converge to the motion of the data: {fault}. Start nearer to "
            "the true velocity, and with a field that outlasts a step. Give a pattern that stands "
            "still as the mean.",
            ConvergenceWarning,
        )
    elif not converged:
        warn("The Kalman fit did not converge. Try other start values.", ConvergenceWarning)
    elif frames.border.any():
        shift = _shift(partial(innovations, frames.mirrored()), top)
        if shift > _EDGE_EFFECT:
            warn(
                f"The estimates move by up to {shift:.1f} standard errors with what lies beyond "
                "the grid's edges. Give a wider border.",
                InputWarning,
            )
    errors = _standard_errors(params, top.information, positive)
    return KalmanFit(params, errors, model, kalman.log_likelihood, converged, kalman)


Innovate = Callable[[Array], Innovations]  # of the parameters on their free scale


class _Top(NamedTuple):
    """Where a search ended, and the derivatives there, with the steps of their differences."""

    free: Array
    differences: Array
    gradient: Array
    information: Array
    converged: bool


def _tried(innovations: Innovate, free: Array) -> Innovations | None:
    try:
        return innovations(free)
    except (InputError, NumericalError, OverflowError):
        return None


def _missed_motion(model: Model, frames: Frames, innovations: Innovations) -> str | None:
    """A velocity has many local maxima, at which patterns match by chance or after a lap."""
    if not len(frames.steps):
        return None
    grid, step = frames.grid, usual_step(frames.steps)
    slow = grid.nyquist / grid.shape
    velocity = steady_rate(model, list(np.diag(slow))).imag / slow
    if np.any((np.abs(velocity) * frames.steps.min() > grid.extent / 2) & (grid.nyquist > slow)):
        return "its patterns cross more than half the grid in each step"
    shift = innovations.echo(np.flatnonzero(np.isclose(frames.steps, step, rtol=0.05, atol=0)))
    if shift is None:
        return None
    inner = np.array(innovations.residuals.shape[2:])
    apart = (velocity * step / grid.spacing - shift + inner / 2) % inner - inner / 2
    if np.abs(apart).max() <= _SAME_TRAVEL:
        return None
    found = ", ".join(f"{speed:.3g}" for speed in shift * grid.spacing / step)
    return f"it misses patterns that have a velocity of about ({found})"


def _shift(innovations: Innovate, top: _Top) -> float:
    """The length, in standard errors, of the step to the maximum for slightly different data."""
    gradient, _ = _scored(innovations, top.free, innovations(top.free), top.differences)
    inverse_root = _inverse_root(top.information)
    return float(np.linalg.norm((gradient - top.gradient) @ inverse_root))


def _maximised(innovations: Innovate, free: Array, logarithmic: Array) -> _Top:
    now = innovations(free)
    units = np.where(logarithmic | (free == 0), 1, np.abs(free))
    radius = _LONGEST_STEP
    for _ in range(_ITERATIONS):
        differences = units * _DIFFERENCE
        gradient, information = _scored(innovations, free, now, differences)
        # Whatever its dimension, a parameter's unit is the change that one value could just tell.
        telling = np.sqrt(now.residuals.size / np.diag(information))
        units = np.where(logarithmic | ~np.isfinite(telling), units, telling)
        while True:
            step = units * _step(gradient * units, information * np.outer(units, units), radius)
            promised = gradient @ step - step @ information @ step / 2
            if promised < _GAIN or radius < _SHORTEST_STEP:
                bold = units * _step(gradient * units, information * np.outer(units, units), 0.1)
                converged = bool(gradient @ bold / 2 < _STALLED)
                return _Top(free, differences, gradient, information, converged)
            trial = _tried(innovations, free + step)
            gained = trial.log_likelihood - now.log_likelihood if trial else -np.inf
            length = np.abs(step / units).max()
            radius = min(2 * radius, _LONGEST_STEP) if gained > promised / 4 else length / 3
            if trial and gained > 0:
                free, now = free + step, trial
                break
    return _Top(free, differences, gradient, information, converged=False)


def _scored(
    innovations: Innovate, free: Array, now: Innovations, steps: Array
) -> tuple[Array, Array]:
    """The gradient of the log-likelihood and the Fisher information, by one-sided differences."""
    of_residuals = np.empty((len(free), now.residuals.size))
    of_variances = np.empty((len(free), now.log_variances.size))
    for k, (shift, step) in enumerate(zip(np.diag(steps), steps, strict=True)):
        if (other := _tried(innovations, free + shift)) is None:  # beyond the valid models
            other, step = _tried(innovations, free - shift) or now, -step
        of_residuals[k] = (other.residuals - now.residuals).ravel() / step
        of_variances[k] = (other.log_variances - now.log_variances).ravel() / step
    weights = np.tile(now.weights, len(now.log_variances))
    gradient = -of_variances @ weights / 2 - of_residuals @ now.residuals.ravel()
    return gradient, of_residuals @ of_residuals.T + (of_variances * weights) @ of_variances.T / 4


def _step(gradient: Array, information: Array, radius: float) -> Array:
    """Newton's step, damped until no entry is longer than the radius."""
    values, vectors = np.linalg.eigh(information)
    dampings = np.geomspace(1e-14, 2, 150) * (np.linalg.norm(gradient) / radius + values[-1] + 1)
    steps = (gradient @ vectors / (np.maximum(values, 0) + dampings[:, None])) @ vectors.T
    return steps[np.argmax(np.abs(steps).max(axis=1) <= radius)]


def _inverse_root(information: Array) -> Array:
    """R such that R Rᵀ is the inverse, with a row of zeros for a parameter without any effect."""
    scale = ratio(np.ones(1), np.sqrt(np.diag(information)))
    values, vectors = np.linalg.eigh(np.nan_to_num(information * np.outer(scale, scale)))
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, _SINGULAR))


def _standard_errors(
    params: dict[str, float], information: Array, logarithmic: Array
) -> dict[str, float]:
    """They are infinite, with a warning, for parameters that the data do not determine."""
    free_sd = np.linalg.norm(_inverse_root(information), axis=1)
    inflation = free_sd**2 * np.diag(information)
    free_sd[(inflation == 0) | (inflation > 0.01 / _SINGULAR)] = np.inf
    errors, vague = {}, []
    for (name, value), sd, logged in zip(params.items(), free_sd, logarithmic, strict=True):
        if name == "noise" and sd < np.inf:  # which may well be zero, where its square is regular
            errors[name] = float(value * (np.sqrt(1 + 2 * sd) - 1))
        elif sd < (_VAGUE if logged else np.inf):
            errors[name] = float(sd * value if logged else sd)
        else:
            errors[name] = np.inf
            vague.append(name)
    if vague:
        warn(
            f"The data do not determine {', '.join(vague)}. Hold some parameters, or try other "
            "start values. One that starts positive stays so, and may have run to zero.",
            ConvergenceWarning,
        )
    return errors
