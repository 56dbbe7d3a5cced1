"""λ^(−f) ≈ Σⱼ rⱼ τⱼ(λ) / ((λ + tⱼ)(1 + sⱼλ)), where part j's mesh passes only the share τⱼ.

The finest part follows the power over the frequencies that it alone can hold. That leaves too
little at the low ones, which each coarser part makes up in turn. As f nears 1, what a part leaves
falls off as 1 / (λ(λ + t)), so the next one is given that second pole: sⱼ = 1 / tⱼ₋₁. Up to f = ½
it has none. The tⱼ have a closed form, as a fit of them would have two minima, and the rⱼ are
fitted. Complex steps give the derivatives of all. As f nears 0 or 1, or as the range nears a coarse
mesh's edge, that mesh's part fades away.
"""

from typing import NamedTuple

import numpy as np

from femspde._types import Array, Scalar

STEEP_FROM = 0.5  # the f above which the coarse parts have a second pole

_POINTS = np.linspace(0, 1, 48)
_MOST_STEPS = 60
_SETTLED = 1e-8  # a step, as a share, after which Newton's error is that of rounding
_BOLDEST = 0.8  # the share of a weight that one step may take off
_TOP = 7.0  # (frequency × edge)², up to which the finest mesh serves
_HANDOVER = 1.35  # that below which a coarse mesh helps
_HALF_PASSED = 9.0  # that at which it passes about half
_BLUR = 0.08  # what its rounding takes off, for each unit of that
_FINE_POINTS = (0.62, 0.94)  # where in its band the finest part has the power's own shape
_COARSE_POINTS = (0.0, 0.3)
_VARIANCE = 0.3  # the weight of the modes' variance, beside that of their number
_MANY = 0.4  # the power of λ by which the latter grows
_UNEVENNESS = 0.3  # the weight of what the coarse meshes miss between their nodes
_BARRIER = 3e-5  # keeps the weights positive
_STEEPEST = 500.0  # sλ at the finest frequency, by which the condition number may grow


class Cascade(NamedTuple):
    """One number for each mesh, finest first."""

    shifts: Array  # t
    steepness: Array  # s
    weights: Array  # r


def coefficients(fraction: Scalar, nu: Scalar, scaled_edges: Array) -> Cascade:
    """For meshes whose edges times κ are given."""
    squares = scaled_edges**2
    top = 1 + _TOP / squares[0]
    start = _start(fraction, top, 1 + _HANDOVER / squares[1:])
    modes = top**_POINTS
    column = modes[:, None]
    scaled = (column - 1) * squares
    passed = 1 / (1 + _BLUR * scaled + (scaled / _HALF_PASSED) ** 3)
    passed[:, 0] = 1

    # All errors vanish with this. The variance is then right anyway, and the likelihood's slope in
    # ν depends on the many high modes.
    between = 4 * fraction * (1 - fraction)
    shares = between * modes**-nu / np.sum(modes**-nu)
    importance = np.sqrt(_VARIANCE * shares + modes**_MANY / np.sum(modes**_MANY))
    missed = _UNEVENNESS * shares[:, None] / (1 + _HALF_PASSED / (column * squares))
    missed[:, 0] = 0
    parts = (
        column**fraction * start.weights / (column + start.shifts) / (1 + start.steepness * column)
    )
    design = np.vstack([importance[:, None] * passed * parts, np.sum(missed * parts, axis=0)])
    factors = _positive_fit(design, np.append(importance, 0), _BARRIER * between**2)
    return start._replace(weights=start.weights * factors)


def _positive_fit(design: Array, target: Array, barrier: Scalar) -> Array:
    """The x that minimises ½‖design x − target‖² + barrier Σ (x − log x), by Newton's method. That
    is strictly convex, so x is smooth in the arguments."""
    gram = design.T @ design
    x = np.ones(len(gram))
    for _ in range(_MOST_STEPS):
        slope = design.T @ (design @ x - target) + barrier * (1 - 1 / x)
        step = np.linalg.solve(gram + np.diag(barrier / x**2), slope)
        shrinking = (step.real / x.real).max()
        settled = np.abs(step.real / x.real).max() < _SETTLED
        x = x - step / max(1, shrinking / _BOLDEST)
        if settled:
            break
    return x


def _start(fraction: Scalar, top: Scalar, handovers: Array) -> Cascade:
    """Each part meets the power at two points of its own band, less what the finer ones give."""
    ends = np.log([top, *handovers, 1])
    places = np.transpose([_FINE_POINTS, *[_COARSE_POINTS] * len(handovers)])
    low, high = np.exp(ends[1:] + places * (ends[:-1] - ends[1:]))
    shifts = (high ** (1 - fraction) - low ** (1 - fraction)) / (low**-fraction - high**-fraction)
    weights = (low + shifts) * low**-fraction
    of_finer = weights[:-1] / (low[1:] + shifts[:-1])
    weights[1:] *= 1 - of_finer * low[1:] ** fraction
    steepness = np.zeros_like(shifts)
    if fraction.real > STEEP_FROM:
        beyond = (fraction - STEEP_FROM) / (1 - STEEP_FROM)
        onset = beyond**3 * (10 - 15 * beyond + 6 * beyond**2)
        steepness[1:] = onset / (shifts[:-1] + top / _STEEPEST)
    return Cascade(shifts, steepness, weights * (1 + steepness * low))
