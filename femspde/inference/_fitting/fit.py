"""Estimation of a model's parameters."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from femspde import _checks
from femspde._errors import InputError, NumericalError
from femspde._types import Array
from femspde.fields import Kinked, Parameter, to_free
from femspde.inference._fitting import stochastic
from femspde.inference._fitting.doubts import AT_BOUND, Doubt, find_doubts
from femspde.inference._fitting.objective import Evaluation, Objective, observed_curvature
from femspde.inference._fitting.optimise import NEGLIGIBLE, TOLERANCE, Bounds, Convergence, maximise
from femspde.inference._fitting.saddles import (
    higher_point,
    may_be_saddle,
    plateau_paths,
    saddle_paths,
)
from femspde.inference._laplace import Assemblies
from femspde.inference._latent import LatentModel
from femspde.inference._tasks import progress_bar

_log = logging.getLogger("femspde")
# How far the search may go from the values that the data suggest, on the unbounded scale.
_LEEWAY = 8.0
_REAL_LEEWAY = 1e4  # for a parameter with no bounds
_FAR_START = 3.0  # from here, a start may lie where the likelihood has no slope to follow
# The first lower bound of a noise's sd, as a share of the response's spread.
_NOISE_FLOOR_PER_ROOT_ROW = 3e-5
_HIGHEST_NOISE_FLOOR = 5e-3
_RELEASE_PER_ROW = 0.05  # a steeper gradient than this lifts that bound
_MOST_RESTARTS = 3
_AT_KINK = 1e-3


@dataclass(frozen=True)
class FitOptions:
    """What a fit was asked to do. `names` are the parameters that it estimates, and `tolerance`
    is the rise in log-likelihood that it may leave, or `ridge_tolerance` along a flat ridge."""

    names: tuple[str, ...]
    method: str = "reml"
    integrate: bool = False
    max_iterations: int = 200
    tolerance: float = TOLERANCE
    ridge_tolerance: float = NEGLIGIBLE


class Estimate(NamedTuple):
    """The objective, its maximum if any parameter is free, and how the search ended. `curvature`
    is the observed one there, if it was needed. A stochastic solver gives the average information
    instead, and the covariance of the position's `monte_carlo` error."""

    objective: Objective
    point: Evaluation | None
    report: Convergence
    curvature: Array | None = None
    doubts: tuple[Doubt, ...] = ()
    monte_carlo: Array | None = None


def free_names(model: LatentModel, fixed: Iterable[str], free: Iterable[str]) -> tuple[str, ...]:
    def listed(argument: str, names: Iterable[str]) -> set[str]:
        names = [names] if isinstance(names, str) else names
        return {_checks.one_of(f"A name in {argument}", name, model.parameters) for name in names}

    fixed_names = listed("fixed", fixed)
    freed_names = listed("free", free)
    if both := fixed_names & freed_names:
        raise InputError(f"{both.pop()!r} is in both fixed and free.")
    held = {name for name, parameter in model.parameters.items() if parameter.held} - freed_names
    return tuple(name for name in model.parameters if name not in held | fixed_names)


def estimate(
    assemblies: Assemblies, start: dict[str, float], options: FitOptions, progress: bool
) -> Estimate:
    model = assemblies.model
    objective = Objective(assemblies, start, options.names, options.method)
    if not options.names:
        return Estimate(objective, None, Convergence(True, 0, 1, 0.0, "nothing to estimate"))
    _require_enough_data(model, len(options.names))
    system = assemblies.at(start, options.names).system
    if system.probes and options.integrate:
        raise InputError("integrate=True needs an exact solver, such as solver='auto'.")
    # Where the data suggest nothing, the search is centred on its start. Slopes stay at zero, so
    # that a suggested range or sigma is that at the data.
    own = [n for n, p in objective.parameters.items() if not _is_real(p)]
    unsuggested = {n: start[n] for n in own if model.suggested[n] == model.given[n]}
    typical = objective.position(model.suggested | unsuggested)
    if options.integrate:  # a flat prior on the log scale has no proper posterior
        centres = zip(options.names, objective.position(model.suggested).tolist(), strict=True)
        objective.vague = {name: z for name, z in centres if name not in model.priors}
    bounds = _bounds(objective, objective.position(start), typical)

    with progress_bar("Fitting", "evaluations", progress) as bar:

        def evaluate(position: Array) -> Evaluation:
            bar.update()
            point = objective(position)
            bar.set_postfix_str(f"log-likelihood {point.laplace.log_likelihood:.3f}", refresh=False)
            _log.debug("%.8f at %s", point.value, point.laplace.params)
            return point

        search = _stochastic_search if system.probes else _search
        return search(objective, evaluate, typical, bounds, options)


def _require_enough_data(model: LatentModel, count: int) -> None:
    responses = model.responses.values()
    rows = sum(int(r.informative.sum()) for r in responses)
    flat = sum(int(r.coefficients.flat.sum()) for r in responses)
    if rows <= flat + count:
        raise InputError(
            f"data has too few rows: {rows} observed, for {flat} coefficient(s) and {count} "
            "parameter(s)."
        )
    for response in responses:
        if np.ptp(response.y) == 0 and all(np.ptp(c) == 0 for c in response.columns.values()):
            raise InputError(
                f"The response of {response.formula.text!r} is constant ({response.y[0]:g} in "
                "every row): there is nothing to fit."
            )


def _free_limit(parameter: Parameter, value: float, otherwise: float) -> float:
    """A limit on the unbounded scale, unless it lies outside the parameter's own bounds."""
    return to_free(parameter, value) if parameter.lower < value < parameter.upper else otherwise


def _is_real(parameter: Parameter) -> bool:
    return math.isinf(parameter.lower) and math.isinf(parameter.upper)


def _bounds(objective: Objective, start: Array, typical: Array) -> Bounds:
    parameters = objective.parameters
    is_real = [_is_real(p) for p in parameters.values()]
    leeway = np.where(is_real, _REAL_LEEWAY, _LEEWAY)
    ceilings = objective.model.ceilings(objective.params)
    highest = [_free_limit(p, ceilings.get(n, np.inf), np.inf) for n, p in parameters.items()]
    shifts = objective.shifts(objective.params)
    upper = np.minimum(np.maximum(start, typical + leeway), highest + shifts)
    lower = np.minimum(np.minimum(start, typical - leeway), upper - 1)
    return Bounds(lower, upper)


def _above_floors(objective: Objective, bounds: Bounds) -> tuple[Array, Bounds, Array]:
    """The start, the bounds with the noise's floors, and the slopes that lift those."""
    start = np.minimum(objective.position(objective.params), bounds.upper)
    floors, release_slopes = _noise_floors(objective)
    floors = np.maximum(bounds.lower, np.minimum(floors, start))
    return start, Bounds(floors, bounds.upper), release_slopes


def _stochastic_search(
    objective: Objective,
    evaluate: Callable[[Array], Evaluation],
    typical: Array,
    bounds: Bounds,
    options: FitOptions,
) -> Estimate:
    start, box, _ = _above_floors(objective, bounds)
    first = partial(_first_point, objective, evaluate, start, typical)
    point, report, curvature, covariance = stochastic.search(
        objective, evaluate, first, box, options.max_iterations, options.tolerance
    )
    doubts = find_doubts(objective, point, report, typical, box)
    return Estimate(objective, point, report, curvature, doubts, covariance)


def _search(
    objective: Objective,
    evaluate: Callable[[Array], Evaluation],
    typical: Array,
    bounds: Bounds,
    options: FitOptions,
) -> Estimate:
    """Maximise above the noise's floor, and go below it only if the likelihood presses on it. Go
    on from wherever the end proves to be no maximum."""
    start, box, release_slopes = _above_floors(objective, bounds)
    floors = box.lower
    point = _first_point(objective, evaluate, start, typical)
    start = point.position
    iterations = 0
    evaluations = 1

    def counted(position: Array) -> Evaluation:
        nonlocal evaluations
        evaluations += 1
        return evaluate(position)

    def climb(point: Evaluation, box: Bounds) -> tuple[Evaluation, Convergence]:
        nonlocal iterations
        point, report = maximise(
            counted, point, box, options.max_iterations, options.tolerance, options.ridge_tolerance
        )
        iterations += report.iterations
        return point, report

    for restarts in range(_MOST_RESTARTS + 1):
        point, report = climb(point, box)
        idle = _idle(objective, point.position, typical)
        if not report.converged and report.iterations < options.max_iterations and idle.any():
            # With nothing to hold them, they wander to where rounding swamps the likelihood.
            held = Bounds(np.where(idle, start, box.lower), np.where(idle, start, box.upper))
            point, _ = climb(counted(np.where(idle, start, point.position)), held)
            point, report = climb(point, box)
        if not report.converged and (kinks := _at_kinks(objective, point)).any():
            point, report = climb(point, Bounds(*np.where(kinks, point.position, box)))
        on_floor = point.position <= floors + AT_BOUND
        pressed = on_floor.any() and np.any(on_floor & (-point.gradient > release_slopes))
        if box is not bounds and pressed:
            box = bounds
            point, report = climb(point, box)
        curvature = None
        if not report.converged:
            break
        paths = list(plateau_paths(objective, point, typical))
        if options.integrate or may_be_saddle(objective, start, point.position):
            curvature = observed_curvature(objective, point.position)
            paths += saddle_paths(curvature)
        if (higher := higher_point(counted, point, paths, box, report.gain)) is None:
            break
        if restarts == _MOST_RESTARTS:
            report = replace(report, converged=False, message="it ended at a saddle point")
            break
        point = higher

    objective.warm = point.laplace.mode
    doubts = find_doubts(objective, point, report, typical, box)
    report = replace(report, iterations=iterations, evaluations=evaluations)
    return Estimate(objective, point, report, curvature, doubts)


def _at_kinks(objective: Objective, point: Evaluation) -> Array:
    """The parameters that sit on a kink, where a maximum need have no zero slope."""
    values = np.array([point.laplace.params[name] for name in objective.names])
    kinked = np.array([isinstance(p, Kinked) for p in objective.parameters.values()])
    return kinked & (np.abs(values - np.round(values)) < _AT_KINK)


def _idle(objective: Objective, position: Array, typical: Array) -> Array:
    """The other parameters of the fields whose sigma has vanished."""
    sigmas = np.array([p.unit == "response" for p in objective.parameters.values()])
    vanished = set(np.array(objective.names)[sigmas & (position < typical - _FAR_START)])
    fields = [set(names.values()) for names in objective.model.names.values()]
    idle = [name for names in fields if names & vanished for name in names]
    return np.isin(objective.names, idle) & ~sigmas


def _first_point(
    objective: Objective, evaluate: Callable[[Array], Evaluation], start: Array, typical: Array
) -> Evaluation:
    """The user's start, unless it fails, or the data's own scales are far off and do better."""
    model = objective.model
    of_fields = {full for names in model.names.values() for full in names.values()}
    # A field's range and sigma are left to the user, who may be after one optimum of several.
    open_to_data = [
        model.suggested[name] != p.value and not (p.unit and name in of_fields)
        for name, p in objective.parameters.items()
    ]
    far = np.array(open_to_data) & (np.abs(start - typical) > _FAR_START)
    points = []
    for position in [start, np.where(far, typical, start)] if far.any() else [start]:
        try:
            points.append(evaluate(position))
        except NumericalError:
            if not points and np.allclose(position, typical):
                raise
    return max(points, key=lambda point: point.value) if points else evaluate(typical)


def _noise_floors(objective: Objective) -> tuple[Array, Array]:
    """For each parameter a first lower bound, and the slope there that is a reason to go past it.

    Data without noise would drive its sd to where rounding swamps the likelihood, for no gain.
    """
    floors = np.full(len(objective.names), -np.inf)
    release_slopes = np.full(len(objective.names), np.inf)
    for prefix, response in objective.model.responses.items():
        name = f"{prefix}noise.sigma"
        if name in objective.names and response.likelihood.on_response_scale:
            rows = len(response.y)
            share = min(_NOISE_FLOOR_PER_ROOT_ROW * np.sqrt(rows), _HIGHEST_NOISE_FLOOR)
            k = objective.names.index(name)
            floors[k] = _free_limit(objective.parameters[name], share * response.spread, -np.inf)
            release_slopes[k] = _RELEASE_PER_ROW * rows
    return floors, release_slopes
