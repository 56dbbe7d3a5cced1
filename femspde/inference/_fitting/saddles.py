"""Ways up from a point that has no slope and is no maximum: a saddle, or the foot of a plateau.

The search's own curvature is always positive, so it cannot see either. It leaves a saddle along a
direction of negative curvature (Nocedal and Wright 2006, "Numerical optimization", chapter 3).
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from femspde._errors import NumericalError
from femspde._types import Array
from femspde.inference._fitting.objective import FLAT_CURVATURE, Evaluation, Objective
from femspde.inference._fitting.optimise import Bounds

CONVEX = -1e-3  # a curvature below this is more than a flat direction's rounding
_LEAST_RISE = 1e-3  # in log-likelihood
_MULTIPLES = np.array([0.25, 1.0, 2.0, 4.0])  # of the distance over which a saddle rises by a half
_SAME = 1e-6  # on the unbounded scale
_FAR = 2.0  # from the data's own scale
_PLATEAU_STEP = 1.0
_MOST_PLATEAU_STEPS = 20


def may_be_saddle(objective: Objective, start: Array, end: Array) -> bool:
    """Whether a symmetry may have held the search: a parameter never moved, or two moved as one."""
    kinds = [name.rpartition(".")[2] for name in objective.names]
    twins = any(
        kinds[i] == kinds[j] and abs(start[i] - start[j]) < _SAME and abs(end[i] - end[j]) < _SAME
        for i, j in combinations(range(len(end)), 2)
    )
    return twins or bool(np.any(np.abs(end - start) < _SAME))


def saddle_paths(curvature: Array) -> Iterator[Array]:
    """Steps (count, n_names), both ways along each direction of negative curvature."""
    values, vectors = np.linalg.eigh(curvature)
    for value, vector in zip(values, vectors.T, strict=True):
        if value < CONVEX:
            steps = np.outer(_MULTIPLES, vector) / np.sqrt(max(-value, 1.0))
            yield from (steps, -steps)


def plateau_paths(objective: Objective, point: Evaluation, typical: Array) -> Iterator[Array]:
    """Steps back to the data's scale, for each parameter that is too far off to have an effect and
    whose faint slope leads there."""
    way_back = typical - point.position
    stranded = (np.abs(np.diag(objective.latest_curvature)) < FLAT_CURVATURE) & (
        np.abs(way_back) > _FAR
    )
    for k in np.flatnonzero(stranded):
        if point.gradient[k] * way_back[k] > 0:
            count = int(np.ceil(abs(way_back[k]) / _PLATEAU_STEP))
            shares = np.linspace(0, 1, min(count, _MOST_PLATEAU_STEPS) + 1)[1:]
            yield np.outer(shares * way_back[k], np.eye(len(typical))[k])


def higher_point(
    evaluate: Callable[[Array], Evaluation],
    point: Evaluation,
    paths: list[Array],
    bounds: Bounds,
    rounding: float,
) -> Evaluation | None:
    """The top of the first path that leads up by more than the `rounding` in the likelihood."""
    margin = max(_LEAST_RISE, rounding)
    for path in paths:
        best = point
        for step in path:
            try:
                trial = evaluate(np.clip(point.position + step, *bounds))
            except NumericalError:
                break
            if trial.value < best.value - margin:
                break
            best = max(best, trial, key=lambda found: found.value)
        if best.value > point.value + margin:
            return best
    return None
