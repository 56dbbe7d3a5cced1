"""The search for the parameters, where the likelihood and its gradient are estimated.

It steps on the average information, with few probes while it is far from the end. The estimates'
Monte Carlo covariance is H⁻¹ C H⁻¹, for the information H and the covariance C of the gradient.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from femspde._types import Array
from femspde.inference._fitting.objective import Evaluation, Objective
from femspde.inference._fitting.optimise import Bounds, Convergence, best_step, definite, maximise

FIRST_PROBES = 2
_FIRST_TOLERANCE = 3.0  # in log-likelihood
_TOLERANCE = 2e-3
_AGREEMENT = 4.0  # Monte Carlo errors
_WANTED = 0.08  # the Monte Carlo error, in standard errors
_SPARE = 1.5  # probes, over those that seem to be needed
_SAFE_STEP = 0.3


class Ending(NamedTuple):
    """The last point, how the search ended, the information there, and the covariance of the
    position's error."""

    point: Evaluation
    report: Convergence
    curvature: Array
    covariance: Array


class _Linked:
    """An evaluation whose value follows from the gradients at both ends of its step, where the two
    likelihoods' own errors would hide the gain."""

    def __init__(self, evaluation: Evaluation, before: "_Linked | None") -> None:
        self.evaluation = evaluation
        self.position = evaluation.position
        self.value = 0.0
        self.gradient = evaluation.gradient
        if before is not None:
            measured = evaluation.value - before.evaluation.value
            integrated = (self.position - before.position) @ (self.gradient + before.gradient) / 2
            hidden = abs(measured - integrated) < _AGREEMENT * evaluation.laplace.likelihood_error
            self.value = before.value + (integrated if hidden else measured)
        self._curvature: Array | None = None

    def curvature(self) -> Array:
        if self._curvature is None:
            self._curvature = self.evaluation.curvature()
        return self._curvature


def _climb(
    evaluate: Callable[[Array], Evaluation], start: Evaluation, box: Bounds, steps: int, gain: float
) -> tuple[_Linked, Convergence]:
    best = [_Linked(start, None)]
    del start

    def linked(position: Array) -> _Linked:
        trial = _Linked(evaluate(position), best[0])
        best[0] = max(best[0], trial, key=lambda point: point.value)
        return trial

    return maximise(linked, best[0], box, steps, gain)


def search(
    objective: Objective,
    evaluate: Callable[[Array], Evaluation],
    first: Callable[[], Evaluation],
    box: Bounds,
    max_iterations: int,
    tolerance: float,
) -> Ending:
    """`first` gives the point to start from."""
    system = objective.assemblies.at(objective.params, objective.names).system
    objective.probes = FIRST_PROBES
    point, report = _climb(evaluate, first(), box, max_iterations, _FIRST_TOLERANCE)
    iterations = report.iterations
    evaluations = report.evaluations
    objective.probes = system.probes
    while True:
        position = point.position + _last_step(point, box)
        del point  # frees its factors
        steps = max_iterations - iterations
        point, report = _climb(evaluate, evaluate(position), box, steps, max(tolerance, _TOLERANCE))
        iterations += report.iterations
        evaluations += report.evaluations
        values, vectors = definite(point.curvature())
        inverse = vectors / values @ vectors.T
        covariance = inverse @ point.evaluation.gradient_covariance() @ inverse
        excess = np.max(np.diag(covariance) / np.diag(inverse)) / _WANTED**2
        if excess <= 1 or not report.converged or 2 * objective.probes > system.most_probes:
            break
        needed = 2 ** np.ceil(np.log2(_SPARE * excess))
        objective.probes *= int(min(needed, system.most_probes // objective.probes))
    left = _last_step(point, box)
    report = replace(report, iterations=iterations, evaluations=evaluations)
    return Ending(point.evaluation, report, point.curvature(), covariance + np.outer(left, left))


def _last_step(point: _Linked, box: Bounds) -> Array:
    """The step that the search would have taken next."""
    room = Bounds(box.lower - point.position, box.upper - point.position)
    return best_step(point.gradient, point.curvature(), _SAFE_STEP, room)[0]
