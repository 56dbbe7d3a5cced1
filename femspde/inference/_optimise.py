"""Maximisation within bounds, by trust-region steps on an estimate of the curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from femspde._errors import NumericalError
from femspde._types import Array

_TOLERANCE = 1e-8  # gain in log-likelihood still to be had
_NEGLIGIBLE = 1e-4  # a gain this small is not chased along a flat ridge or into rounding noise
_ROUNDING = 0.2  # the largest gain that is given up to rounding
_LONGEST_STEP = 3.0
_LOCAL = 10.0  # squared length of a step, in standard errors, over which curvature is constant


@dataclass(frozen=True)
class Convergence:
    """How a fit ended. `gain` is the further rise in log-likelihood that the last step foresaw,
    and `doubts` holds what `fit` warned of."""

    converged: bool
    iterations: int
    evaluations: int
    gain: float
    message: str
    doubts: tuple[str, ...] = ()


class Point(Protocol):
    position: Array

    @property
    def value(self) -> float: ...

    @property
    def slope(self) -> Array: ...

    def curvature(self) -> Array: ...


P = TypeVar("P", bound=Point)


def _absolute(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.maximum(np.abs(values), 1e-12), vectors


def _with_secants(curvature: Array, history: list[tuple[Array, Array]]) -> Array:
    """BFGS updates, which bring in what recent steps showed of the true curvature."""
    values, vectors = _absolute(curvature)
    curvature = vectors * values @ vectors.T
    # With many rows even a short step spans several standard errors. The curvature changes along
    # it in the stiff directions, and that change would swamp the soft ones.
    local = [(step, fall) for step, fall in history if step @ curvature @ step < _LOCAL]
    for step, fall in local:
        image = curvature @ step
        # Powell's damping keeps the matrix definite where the function is not concave.
        if step @ fall < 0.2 * step @ image:
            share = 0.8 * (step @ image) / (step @ image - step @ fall)
            fall = share * fall + (1 - share) * image
        curvature = (
            curvature
            + np.outer(fall, fall) / (step @ fall)
            - np.outer(image, image) / (step @ image)
        )
    return curvature


def _step(
    slope: Array, curvature: Array, radius: float, below: Array, above: Array
) -> tuple[Array, float]:
    """The best step of the quadratic model within the radius and the bounds, and its gain."""
    step = np.zeros(len(slope))
    free = ~(((below >= 0) & (slope < 0)) | ((above <= 0) & (slope > 0)))
    while free.any():
        values, vectors = _absolute(curvature[np.ix_(free, free)])
        along, damping = vectors.T @ (slope - curvature[:, ~free] @ step[~free])[free], 0.0
        while (length := np.linalg.norm(along / (values + damping))) > radius * 1.01:
            damping += (
                (length / radius - 1) * length**2 / np.sum(along**2 / (values + damping) ** 3)
            )
        step[free] = vectors @ (along / (values + damping))
        crossing = (step < below) | (step > above)
        if not crossing.any():
            break
        step, free = np.clip(step, below, above), free & ~crossing
    return step, float(slope @ step - step @ curvature @ step / 2)


def maximise(
    evaluate: Callable[[Array], P], point: P, lower: Array, upper: Array, max_iterations: int
) -> tuple[P, Convergence]:
    slope, information = point.slope, point.curvature()
    history: list[tuple[Array, Array]] = []
    radius, iterations, evaluations, obstacle = 1.5, 0, 1, ""
    while True:
        curvature = _with_secants(information, history)
        room = (lower - point.position, upper - point.position)
        ideal, gain = _step(slope, curvature, 1.0, *room)
        flat = np.linalg.norm(ideal) > 0.1
        if 0 <= gain < (_NEGLIGIBLE if flat else _TOLERANCE):
            return point, Convergence(True, iterations, evaluations, gain, "converged")
        if iterations >= max_iterations:
            message = f"stopped after max_iterations = {max_iterations}"
            return point, Convergence(False, iterations, evaluations, gain, message)

        step, foreseen = _step(slope, curvature, radius, *room)
        length, rise = float(np.linalg.norm(step)), -np.inf
        if foreseen > 0:
            evaluations += 1
            try:
                trial = evaluate(point.position + step)
                rise = trial.value - point.value
            except NumericalError as error:
                obstacle = f" ({error})"
        # So short a step cannot miss its mark through curvature, only through rounding.
        blurred = length < 0.02 and 0 < foreseen < abs(rise - foreseen) < np.inf
        if (rise <= 0 and 0 <= gain < _NEGLIGIBLE) or (
            blurred and gain < min(10 * abs(rise - foreseen), _ROUNDING)
        ):
            return point, Convergence(
                True, iterations, evaluations, gain, "converged to rounding error"
            )
        if rise <= 0:
            if length < 1e-5:
                return point, Convergence(
                    False, iterations, evaluations, gain, "no step improves the fit" + obstacle
                )
            radius = length / 4
            continue

        point, iterations, previous = trial, iterations + 1, slope
        slope = point.slope
        information = point.curvature() if length > 0.05 else information
        # A long step says little about the curvature where it ends.
        history = [*history, (step, previous - slope)][-len(step) :] if length < 0.6 else []
        if rise < foreseen / 4:
            radius = length / 2
        elif rise > foreseen / 2:
            radius = min(max(radius, 2 * length), _LONGEST_STEP)
