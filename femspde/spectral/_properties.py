"""Whether an SPDE has a stationary solution, and of what kind.

One exists if source / |g|² is locally integrable, it is unique if g has no zero, and its variance
is finite if the same function is integrable over all frequencies. See Theorem 1 of Carrizo Vergara,
Allard and Desassis (2018), "A general framework for SPDE-based stationary random fields".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femspde._types import Array
from femspde.spectral import _zeros
from femspde.spectral._equation import Equation
from femspde.spectral._multiplier import Density, Frequencies

_PROBES = 12  # frequencies at which the behaviour in time is compared
_SAME = 1e-7  # the relative difference below which it counts as the same
_DECADES = 10  # in each of the three bands whose masses are compared
_DECADE_STEPS = {1: 0.1, 2: 0.25, 3: 1.0, 4: 2.5}  # by the number of axes
_DYING = 0.5  # the largest ratio of one band's mass to the last's in a convergent integral


@dataclass(frozen=True)
class Properties:
    """What kind of stationary solution an SPDE has. Printed, it is a sentence.

    Args:
        exists: Whether there is a stationary solution.
        unique: Whether there is at most one.
        finite_variance: Whether it has values at points, and is not only a generalised field.
        separable: Whether the covariance is a product of one in space and one in time. None for a
            model in space alone, or without a solution.
        symmetric: Whether the covariance is the same at the lags u and −u; None likewise.
        numerical: Whether the first three come from probing the symbol at many frequencies, which
            is evidence and not proof.
    """

    exists: bool
    unique: bool
    finite_variance: bool
    separable: bool | None
    symmetric: bool | None
    numerical: bool

    def __str__(self) -> str:
        ending = " (checked numerically)." if self.numerical else "."
        if not self.exists:
            return f"There is no stationary solution{ending}"
        facts = [
            "unique" if self.unique else "not unique",
            "of finite variance" if self.finite_variance else "of infinite variance",
        ]
        if self.separable is not None:
            facts.append("separable" if self.separable else "not separable")
            facts.append("symmetric" if self.symmetric else "not symmetric")
        return f"A stationary solution exists: {', '.join(facts)}{ending}"


class Solvability(NamedTuple):
    """The first three of the `Properties`."""

    exists: bool
    unique: bool
    finite_variance: bool


def time_structure(equation: Equation) -> tuple[bool, bool]:
    """Whether the covariance is separable, and whether it is the same at the lags u and −u."""
    corners = equation.corners
    directions = np.random.default_rng(0).normal(size=(equation.dim, _PROBES, 1))
    xi = list(directions * corners[: equation.dim, None, None])
    steps = np.array([0.3, 1.1, -0.3, -1.1])
    if equation.time_order:
        columns = [equation.half_spectrum(xi, lag) for lag in steps / corners[-1]]
        values = np.hstack([np.broadcast_to(column, (_PROBES, 1)) for column in columns])
    else:
        values = equation.spectrum(xi, steps * corners[-1])
    ratios = values / values[:, :1]
    separable = np.allclose(ratios, ratios[0], atol=0, rtol=_SAME)
    symmetric = np.allclose(ratios[:, :2], ratios[:, 2:], atol=0, rtol=_SAME)
    return bool(separable), bool(symmetric)


def _converges(density: Density, dims: Sequence[int], corners: Array, *, outwards: bool) -> bool:
    """Whether the mass that each further ten decades add, at one end, is dying away.

    Axis k stands for dims[k] isotropic dimensions, so a decade at r holds density · r^dims[k].
    """
    powers = np.arange(-3 * _DECADES, 3 * _DECADES + 0.1, _DECADE_STEPS[len(dims)])
    if not outwards:
        powers = powers[powers <= 0]
    # The density is even, so the first axis needs only one sign.
    exponents = np.ix_(powers, *[np.r_[powers, powers]] * (len(dims) - 1))
    xi = []
    for k, exponent in enumerate(exponents):
        signs = np.where(np.arange(exponent.size) < len(powers), 1, -1)
        xi.append(signs.reshape(exponent.shape) * 10.0**exponent * corners[k])
    mass = np.nan_to_num(np.real(density(xi)), nan=0.0, posinf=np.inf)
    for exponent, dim in zip(exponents, dims, strict=True):
        mass = mass * 10.0 ** (exponent * dim)
    depths = [exponent if outwards else -exponent for exponent in exponents]
    depth = np.maximum.reduce(np.broadcast_arrays(*depths))
    bands = [(depth > k * _DECADES) & (depth <= (k + 1) * _DECADES) for k in range(3)]
    near, middle, far = (mass[band].sum() for band in bands)
    return bool(np.isfinite(near + middle + far) and far <= _DYING * middle)


def solvability(equation: Equation) -> Solvability:
    """Existence, uniqueness and finite variance, by probing."""
    dim = equation.dim
    axes = 1 if equation.isotropic else dim
    with_omega = equation.temporal and not equation.time_order  # or it is integrated exactly
    dims = [dim // axes] * axes + [1] * with_omega
    scales = np.r_[equation.corners[:axes], equation.corners[dim:]]

    def density(lines: Frequencies) -> Array:
        xi = [*lines[:axes], *[np.zeros(1)] * (dim - axes)]
        return equation.spectrum(xi, lines[-1]) if with_omega else equation.half_spectrum(xi, 0.0)

    exists = _converges(density, dims, scales, outwards=False)
    at_origin = equation.symbol([np.zeros(1)] * dim, np.zeros(1))
    unique = bool(np.abs(at_origin).min() > 0)
    if (zero := _zeros.away_from_origin(equation)) is not None:
        unique = False
        exists = exists and _zeros.is_integrable_at(equation, zero)
    finite_variance = exists and _converges(density, dims, scales, outwards=True)
    return Solvability(exists, unique, finite_variance)
