"""Estimation of a model's parameters."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femspde import _checks
from femspde._errors import InputError, NumericalError
from femspde._types import Array
from femspde.inference._objective import Evaluation, Objective
from femspde.inference._optimise import Convergence, maximise
from femspde.inference._progress import progress_bar
from femspde.inference._structure import Structure

_log = logging.getLogger("femspde")
_REACH = 8.0  # how far the search may go from the data's own scales, on the unbounded scale
_REAL_REACH = 1e4


@dataclass(frozen=True)
class FitOptions:
    names: tuple[str, ...]  # the parameters that are estimated
    method: str = "reml"
    integrate: bool = False
    max_iterations: int = 200


def free_names(structure: Structure, fixed: Any, free: Any) -> tuple[str, ...]:
    def listed(argument: str, names: Iterable[str]) -> list[str]:
        names = [names] if isinstance(names, str) else list(names)
        return [
            _checks.one_of(f"A name in {argument}", name, structure.parameters) for name in names
        ]

    fixed, free = listed("fixed", fixed), listed("free", free)
    if both := set(fixed) & set(free):
        raise InputError(f"{both.pop()!r} is in both fixed and free.")
    held = {name for name, parameter in structure.parameters.items() if parameter.held} - set(free)
    return tuple(name for name in structure.parameters if name not in held | set(fixed))


def _require_enough_data(structure: Structure, count: int) -> None:
    responses = structure.responses.values()
    rows = sum(len(r.y) for r in responses)
    flat = sum(int(r.coefficients.flat.sum()) for r in responses)
    if rows <= flat + count:
        raise InputError(
            f"data has too few rows: {rows} observed, for {flat} coefficient(s) and {count} "
            "parameter(s)."
        )
    structure.require_variation()
    for response in responses:
        if np.ptp(response.y) == 0 and all(np.ptp(c) == 0 for c in response.columns.values()):
            raise InputError(
                f"The response of {response.formula.text!r} is constant ({response.y[0]:g} in "
                "every row): there is nothing to fit."
            )


def make_objective(structure: Structure, start: dict[str, float], options: FitOptions) -> Objective:
    objective = Objective(structure, start, options.names, options.method)
    if options.integrate:
        # A flat prior on the log scale has no proper posterior.
        centres = objective.position(structure.complete(None) | _data_scales(structure))
        objective.vague = {
            n: float(z)
            for n, z in zip(options.names, centres, strict=True)
            if n not in structure.priors
        }
    return objective


def _bounds(objective: Objective, position: Array, typical: Array) -> tuple[Array, Array]:
    unbounded = np.array([np.isinf(p.lower) and np.isinf(p.upper) for p in objective.parameters])
    reach = np.where(unbounded, _REAL_REACH, _REACH)
    ceilings = objective.structure.ceilings(objective.params)
    highest = np.log([ceilings.get(name, np.inf) for name in objective.names])
    upper = np.minimum(np.maximum(position, typical + reach), highest)
    return np.minimum(np.minimum(position, typical - reach), upper - 1), upper


def _noise_floors(objective: Objective) -> tuple[Array, Array]:
    """For each parameter a first lower bound, and the slope there that is a reason to go past it.

    Data without noise would drive its sd to where rounding swamps the likelihood, for no gain.
    """
    floors, pressures = np.full((2, len(objective.names)), [[-np.inf], [np.inf]])
    for prefix, response in objective.structure.responses.items():
        if (name := f"{prefix}noise.sigma") in objective.names and response.family._identity:
            k, rows = objective.names.index(name), len(response.y)
            floors[k], pressures[k] = (
                np.log(response.spread * min(3e-5 * np.sqrt(rows), 5e-3)),
                rows / 20,
            )
    return floors, pressures


def estimate(
    structure: Structure, start: dict[str, float], options: FitOptions, progress: bool
) -> tuple[Objective, Evaluation, Convergence]:
    if options.names:
        _require_enough_data(structure, len(options.names))
    objective = make_objective(structure, start, options)
    position = objective.position(start)
    if not options.names:
        return objective, objective(position), Convergence(True, 0, 1, 0.0, "nothing to estimate")

    typical = objective.position(start | _data_scales(structure))
    lower, upper = _bounds(objective, position, typical)
    position = np.minimum(position, upper)

    with progress_bar("Fitting", "evaluations", progress) as bar:

        def evaluate(position: Array) -> Evaluation:
            bar.update()
            point = objective(position)
            bar.set_postfix_str(f"log-likelihood {point.state.log_likelihood:.3f}", refresh=False)
            _log.debug("%.8f at %s", point.value, point.state.params)
            return point

        def first() -> Evaluation:
            try:
                return evaluate(position)
            except NumericalError:
                if np.allclose(position, typical):
                    raise
                return evaluate(typical)

        floors, pressures = _noise_floors(objective)
        floors = np.maximum(lower, np.minimum(floors, position))
        point, report = maximise(evaluate, first(), floors, upper, options.max_iterations)
        if np.any((point.position <= floors + 1e-9) & (-point.slope > pressures)):
            point, more = maximise(evaluate, point, lower, upper, options.max_iterations)
            report = replace(
                more,
                iterations=more.iterations + report.iterations,
                evaluations=more.evaluations + report.evaluations - 1,
            )

    doubts = []
    if not report.converged:
        doubts.append(
            f"The fit did not converge: {report.message}. Try other start values, priors, or a "
            "simpler model."
        )
    for k, name in enumerate(options.names):
        # A vanishing variance, or a family at its limit, is an answer; a runaway field is not.
        if point.position[k] >= upper[k] - 1e-9 and objective.parameters[k].unit:
            cause = (
                ""
                if point.state.engine.quadratic
                else ", as when a field separates zeros from the rest"
            )
            doubts.append(
                f"{name} grew to {point.state.params[name]:.3g}, the limit of the search: the data "
                f"do not determine it{cause}. Give it a prior, or hold it fixed."
            )
    return objective, point, replace(report, doubts=tuple(doubts))


def _data_scales(structure: Structure) -> dict[str, float]:
    """Values that the data suggest, whatever start the user gave."""
    return {
        name: value
        for name, value in structure.starts().items()
        if name in structure.parameters
        and (structure.parameters[name].unit or structure.parameters[name].value is None)
    }
