"""Maximisation within bounds, by trust-region steps on an estimate of the curvature.

Each step maximises gᵀs − ½ sᵀHs within a radius. H is the point's own estimate, with damped BFGS
updates from the last few steps (Nocedal and Wright 2006, "Numerical optimization", chapters 4 and
18). Gains are in units of log-likelihood, and lengths are on the unbounded scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from femspde._errors import NumericalError
from femspde._types import Array

# The search ends when the gain still to be had is below one of these.
TOLERANCE = 1e-8
NEGLIGIBLE = 1e-4  # along a flat ridge, or where a step fails
_ROUNDING = 0.2  # where rounding hides the gain of even a short step
_ROUNDING_MARGIN = 10.0  # the gain that is given up, in units of the rounding that was seen
_UNEXPLAINED = 0.25  # the share of a miss that the gradients must leave, for it to be rounding

_FIRST_RADIUS = 1.5
_LONGEST_STEP = 3.0
_RIDGE_STEP = 0.1  # a longer step that gains next to nothing runs along a ridge
_SHORT_STEP = 0.02  # it cannot miss its mark through curvature, only through rounding
_SHORTEST_STEP = 1e-5
_NEW_CURVATURE_FROM = 0.05  # after a shorter step, the last estimate still serves
_SECANT_UP_TO = 0.6  # a longer step says little about the curvature where it ends
_LOCAL = 10.0  # squared length of a step, in standard errors, over which curvature is constant
_ON_MARK = 0.25  # the share of its foreseen gain by which a step may miss
_POWELL = 0.2  # the least share of the curvature along a step that an update leaves
_TIMID = 1.8  # a step that gains this many times what was foreseen stopped far short
_PATIENCE = 2  # such steps, after which each further one divides the curvature by four
_LEAST_CURVATURE = 1e-12


@dataclass(frozen=True)
class Convergence:
    """How a fit ended.

    Attributes:
        converged: Whether it reached an optimum.
        iterations: The steps that it took.
        evaluations: The likelihoods that it computed.
        gain: The further rise in log-likelihood that the last step foresaw.
        message: Why it stopped.
        doubts: What `fit` warned of, and each parameter that ended at a limit or whose field
            collapsed.
    """

    converged: bool
    iterations: int
    evaluations: int
    gain: float
    message: str
    doubts: tuple[str, ...] = ()


class Point(Protocol):
    """A function at one `position` (n,), with its `gradient` (n,) and `curvature` (n, n)."""

    position: Array
    value: float

    @property
    def gradient(self) -> Array: ...

    def curvature(self) -> Array: ...


P = TypeVar("P", bound=Point)


class Bounds(NamedTuple):
    """The box of the search, each side (n,)."""

    lower: Array
    upper: Array


class _Secant(NamedTuple):
    """A step that was taken, and how far the gradient fell along it."""

    step: Array
    fall: Array


def maximise(
    evaluate: Callable[[Array], P],
    point: P,
    bounds: Bounds,
    max_iterations: int,
    tolerance: float = TOLERANCE,
    ridge_tolerance: float = NEGLIGIBLE,
) -> tuple[P, Convergence]:
    gradient = point.gradient
    information = point.curvature()
    secants: list[_Secant] = []
    radius = _FIRST_RADIUS
    iterations = 0
    evaluations = 1
    timid_steps = 0
    came_near = False  # whether the gain to be had was once as small as a short step's miss
    obstacle = ""

    def ending(converged: bool, message: str) -> tuple[P, Convergence]:
        return point, Convergence(converged, iterations, evaluations, remaining_gain, message)

    while True:
        curvature = _with_secants(information / 4.0 ** max(timid_steps - _PATIENCE, 0), secants)
        room = Bounds(bounds.lower - point.position, bounds.upper - point.position)
        unit_step, remaining_gain = best_step(gradient, curvature, 1.0, room)
        on_ridge = np.linalg.norm(unit_step) > _RIDGE_STEP
        if 0 <= remaining_gain < (ridge_tolerance if on_ridge else tolerance):
            return ending(True, "converged")
        if iterations >= max_iterations:
            return ending(False, f"stopped after max_iterations = {max_iterations}")

        step, predicted_gain = best_step(gradient, curvature, radius, room)
        step_length = float(np.linalg.norm(step))
        actual_gain = -np.inf
        if predicted_gain > 0:
            evaluations += 1
            try:
                trial = evaluate(point.position + step)
                actual_gain = trial.value - point.value
            except NumericalError as error:
                obstacle = f" ({error})"

        timid = 0 < _TIMID * predicted_gain < actual_gain
        timid_steps = timid_steps + 1 if timid else max(timid_steps - 1, 0)
        model_error = abs(actual_gain - predicted_gain)
        lost_in_rounding = step_length < _SHORT_STEP and 0 < predicted_gain < model_error < np.inf
        hidden = lost_in_rounding and remaining_gain < min(
            _ROUNDING_MARGIN * model_error, _ROUNDING
        )
        if hidden:
            came_near = True
            hidden = _rounding(trial, step, gradient, actual_gain) > _UNEXPLAINED * model_error
        if hidden or (actual_gain <= 0 and 0 <= remaining_gain < max(NEGLIGIBLE, tolerance)):
            return ending(True, "converged to rounding error")
        if actual_gain <= 0:
            if step_length < _SHORTEST_STEP:
                if came_near and remaining_gain < _ROUNDING:
                    return ending(True, "converged to rounding error")
                return ending(False, "no step improves the fit" + obstacle)
            radius = step_length / 4
            continue

        point = trial
        iterations += 1
        # A whole Newton step that gains what was foreseen leaves a small share of that.
        whole = step_length < min(radius / 2, _RIDGE_STEP / _ON_MARK)
        if whole and model_error < _ON_MARK * predicted_gain < tolerance / _ON_MARK:
            remaining_gain = float(model_error**2 / predicted_gain)
            return ending(True, "converged")
        previous_gradient = gradient
        gradient = point.gradient
        if step_length > _NEW_CURVATURE_FROM:
            information = point.curvature()
        secants = [*secants, _Secant(step, previous_gradient - gradient)][-len(step) :]
        if step_length >= _SECANT_UP_TO:
            secants = []
        if actual_gain < predicted_gain / 4:
            radius = step_length / 2
        elif actual_gain > predicted_gain / 2:
            radius = min(max(radius, 2 * step_length), _LONGEST_STEP)


def _rounding(trial: Point, step: Array, gradient_before: Array, gain: float) -> float:
    """The part of a short step's gain that the slopes at its two ends do not explain. Where the
    function is convex or stiff a step misses its mark too, but they explain all of it."""
    try:
        return abs(gain - step @ (gradient_before + trial.gradient) / 2)
    except NumericalError:
        return np.inf


def definite(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, made positive, and the eigenvectors."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.maximum(np.abs(values), _LEAST_CURVATURE), vectors


def _with_secants(curvature: Array, secants: list[_Secant]) -> Array:
    """H ← H + ffᵀ / sᵀf − HssᵀH / sᵀHs, for each step s and fall f."""
    values, vectors = definite(curvature)
    curvature = vectors * values @ vectors.T
    # With many rows even a short step spans several standard errors. The curvature changes along
    # it in the stiff directions, and that change would swamp the soft ones.
    local = [secant for secant in secants if secant.step @ curvature @ secant.step < _LOCAL]
    for step, fall in local:
        foreseen_fall = curvature @ step
        foreseen_bend = step @ foreseen_fall
        # Powell's damping keeps the matrix definite where the function is not concave.
        if step @ fall < _POWELL * foreseen_bend:
            share = (1 - _POWELL) * foreseen_bend / (foreseen_bend - step @ fall)
            fall = share * fall + (1 - share) * foreseen_fall
        curvature = curvature + np.outer(fall, fall) / (step @ fall)
        curvature -= np.outer(foreseen_fall, foreseen_fall) / foreseen_bend
    return curvature


def best_step(
    gradient: Array, curvature: Array, radius: float, room: Bounds
) -> tuple[Array, float]:
    """The best step of the quadratic model within the radius and the room, and its gain."""
    step = np.zeros(len(gradient))
    blocked = ((room.lower >= 0) & (gradient < 0)) | ((room.upper <= 0) & (gradient > 0))
    free = ~blocked
    while free.any():
        pull = (gradient - curvature[:, ~free] @ step[~free])[free]
        step[free] = _within_radius(pull, curvature[np.ix_(free, free)], radius)
        crossing = (step < room.lower) | (step > room.upper)
        if not crossing.any():
            break
        step = np.clip(step, *room)
        free &= ~crossing
    return step, float(gradient @ step - step @ curvature @ step / 2)


def _within_radius(gradient: Array, curvature: Array, radius: float) -> Array:
    """(H + λI)⁻¹g, for about the least λ ≥ 0 that keeps it within the radius (Newton on 1/‖s‖)."""
    values, vectors = definite(curvature)
    along = vectors.T @ gradient
    damping = 0.0
    while (length := np.linalg.norm(along / (values + damping))) > radius * 1.01:
        damping += (length / radius - 1) * length**2 / np.sum(along**2 / (values + damping) ** 3)
    return vectors @ (along / (values + damping))
