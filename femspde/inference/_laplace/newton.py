"""The mode of p(x | y, θ), by Newton's method with step halving.

Each step is P⁻¹(Aᵀℓ′ − Qx), and a factor of P serves for as long as it guides well (Rue and Held
2005, "Gaussian Markov random fields", chapter 4).
"""

from typing import NamedTuple

import numpy as np

from femspde._errors import NumericalError
from femspde._types import Array
from femspde.inference._laplace.density import Factors, JointDensity
from femspde.linalg import NotPositiveDefiniteError

_MOST_STEPS = 300
# The sizes of steps are changes in η, relative to its scale.
_TOLERANCE = 1e-9
_ROUNDING_FLOOR = 1e-5  # in a badly conditioned problem, steps stop shrinking below this
_REUSE_BELOW = 0.3  # a change this small leaves the factor a good guide
_LONGEST_STEP = 10.0
_SHORTEST_STEP = 1e-12
_VALUE_ROUNDING = 1e-9  # a relative fall this small is not a fall


class _Point(NamedTuple):
    """log p(y, x) up to a constant, with the x, η and Qx that it came from."""

    value: float
    x: Array
    eta: Array
    q_x: Array


def find_mode(density: JointDensity, start: Array | None) -> tuple[Array, Factors]:
    """The mode, and P's factors there. The search begins at the better of zero and `start`."""
    predictor = density.predictor
    responses = predictor.responses.values()
    scales = np.concatenate([np.full(len(r.y), r.spread or 1.0) for r in responses])
    point = _evaluate(density, np.zeros(predictor.size))
    if (start := density.assembly.as_start(start)) is not None:
        point = max(point, _evaluate(density, start), key=lambda point: point.value)

    factors = None
    previous_size = np.inf
    for _ in range(_MOST_STEPS):
        first, second, _ = density.derivatives(point.eta)
        fresh = factors is None
        if factors is None:
            factors, concave = _factorise(density, -second)
        step = factors.constrained.solve(density.design.T @ first - point.q_x)
        size = float(np.abs(density.design @ step / scales).max())
        settled = size < _TOLERANCE or previous_size / 2 < size < _ROUNDING_FLOOR
        if settled and fresh:
            if not concave:
                raise NumericalError(
                    "The search for the latent field's mode ended at a saddle point."
                )
            return point.x + step, factors
        point, shortened = _advance(density, point, step, size)
        slow = not fresh and size > previous_size / 4
        if settled or slow or shortened or size > _REUSE_BELOW or not concave:
            factors = None
        previous_size = size
    raise NumericalError(
        "The latent field's mode was not found. The data may not bound the linear predictor "
        "(only zeros or only successes where a term is free), or a parameter is extreme."
    )


def _evaluate(density: JointDensity, x: Array) -> _Point:
    eta = density.eta(x)
    q_x = density.q_times(x)
    with np.errstate(all="ignore"):
        value = np.nan_to_num(density.log_kernel(eta) - x @ q_x / 2, nan=-np.inf)
    return _Point(float(value), x, eta, q_x)


def _factorise(density: JointDensity, weights: Array) -> tuple[Factors, bool]:
    """P's factors, and True. Where P is not definite, those without the negative weights."""
    try:
        return density.factorise(weights), True
    except NotPositiveDefiniteError:
        if weights.min() >= 0:
            raise
        return density.factorise(np.maximum(weights, 0)), False


def _advance(density: JointDensity, point: _Point, step: Array, size: float) -> tuple[_Point, bool]:
    """The first point along the step that is no worse, and whether it falls short of the end."""
    share = min(1.0, _LONGEST_STEP / size) if size else 1.0
    least = point.value - _VALUE_ROUNDING * (abs(point.value) + 1)
    while (trial := _evaluate(density, point.x + share * step)).value < least:
        share /= 2
        if share * size < _SHORTEST_STEP:
            raise NumericalError("No step towards the latent field's mode improves it.")
    return trial, share < 1
