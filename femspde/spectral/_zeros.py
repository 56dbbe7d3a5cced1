"""The search for zeros of a symbol, in units of the corner frequencies."""

from typing import NamedTuple

import numpy as np

from femspde._types import Array
from femspde.spectral._equation import Equation

_CANDIDATES = 20_000  # random frequencies, over six decades
_STARTS = 3  # of each of the two kinds, from which a zero is sought
_DIP = 1e-5  # at a zero, |g| is less than this share of its values nearby
_NEARBY = 0.05  # a relative distance
_SLIDE = 100  # a search that changes |ξ| by this factor is heading for the origin or infinity
_TANGENT = 0.1  # the least singular value of a direction along the set of zeros
_ORDER_MARGIN = 0.1  # for the error in the estimated order of a pole


class Zero(NamedTuple):
    """A `point` (n_axes,) at which g = 0, and the codimension of the set of zeros there."""

    point: Array
    codimension: int


def _modulus(equation: Equation, points: Array) -> Array:
    """|g| at points (..., n_axes)."""
    lines = list((points * equation.corners).T)
    g = equation.symbol(lines[: equation.dim], lines[-1])
    return np.abs(g + np.zeros(points.shape[:-1]))


def _along_ray(equation: Equation, points: Array) -> Array:
    """The size of g a little further out and a little further in."""
    return _modulus(equation, points * 1.5) + _modulus(equation, points / 1.5)


def _settle(equation: Equation, start: Array, rng: np.random.Generator) -> Array | None:
    """The zero that a local search from here finds, if any."""
    from scipy.optimize import least_squares

    size = _along_ray(equation, start)
    radius = np.linalg.norm(start)
    search = least_squares(
        lambda x: [_modulus(equation, x * radius) / size],
        start / radius,
        xtol=1e-15,
        ftol=1e-15,
        gtol=None,
        max_nfev=150,
    )
    found = search.x * radius
    neighbours = found * (1 + _NEARBY * rng.normal(size=(9, len(start))))
    stayed = 1 / _SLIDE < np.linalg.norm(found) / radius < _SLIDE
    dips = _modulus(equation, found) < _DIP * _modulus(equation, neighbours).max()
    return found if stayed and dips else None


def _codimension(equation: Equation, zero: Array, rng: np.random.Generator) -> int:
    """Other zeros nearby span the tangent space of the set of zeros."""
    axes = len(zero)
    step = 1e-3 * np.linalg.norm(zero)
    others = [_settle(equation, zero + step * rng.normal(size=axes), rng) for _ in range(2 * axes)]
    offsets = [(other - zero) / step for other in others if other is not None]
    spread = np.linalg.svd(np.reshape(offsets, (-1, axes)), compute_uv=False)
    return max(1, axes - int(np.sum(spread > _TANGENT)))


def away_from_origin(equation: Equation) -> Zero | None:
    """A zero, sought from where |g| is small beside its values along the ray or across it."""
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(_CANDIDATES, len(equation.corners)))
    points = directions * 10 ** rng.uniform(-3, 3, (_CANDIDATES, 1))
    values = _modulus(equation, points)
    across_ray = _modulus(equation, np.roll(points, 1, axis=1) * 1.2)
    for reference in (_along_ray(equation, points), across_ray):
        ratios = np.nan_to_num(values / reference, nan=np.inf)
        for start in points[np.argsort(ratios)[:_STARTS]]:
            if (zero := _settle(equation, start, rng)) is not None:
                return Zero(zero, _codimension(equation, zero, rng))
    return None


def is_integrable_at(equation: Equation, zero: Zero) -> bool:
    """Whether S ~ distance^(−order) near the zeros has an order below their codimension."""
    direction = np.random.default_rng(1).normal(size=len(zero.point)) * np.linalg.norm(zero.point)

    def spectrum(step: float) -> Array:
        point = (zero.point + step * direction) * equation.corners
        return equation.spectrum(list(point[: equation.dim]), point[-1])

    order = np.log10(spectrum(1e-3) / spectrum(1e-2))
    return bool(order < zero.codimension - _ORDER_MARGIN)
