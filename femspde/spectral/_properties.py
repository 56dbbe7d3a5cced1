"""Whether an SPDE has a stationary solution, and of what kind (Carrizo et al., Theorem 1).

One exists if source / |g|² is locally integrable, it is unique if g has no zero, and its variance
is finite if the same function is integrable over all frequencies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from femspde._types import Array

if TYPE_CHECKING:
    from femspde.spectral._spde import SPDE


@dataclass(frozen=True)
class Properties:
    """`separable` and `symmetric` are None for a model in space alone. If `numerical`, the first
    three come from probing the symbol at many frequencies, which is evidence and not proof."""

    exists: bool
    unique: bool
    finite_variance: bool
    separable: bool | None
    symmetric: bool | None
    numerical: bool

    def __str__(self) -> str:
        if not self.exists:
            text = "There is no stationary solution"
        else:
            facts = ["unique" if self.unique else "not unique"]
            facts += ["of finite variance" if self.finite_variance else "of infinite variance"]
            facts += [
                ("" if getattr(self, name) else "not ") + name
                for name in ("separable", "symmetric")
                if self.separable is not None
            ]
            text = f"A stationary solution exists: {', '.join(facts)}"
        return text + (" (checked numerically)." if self.numerical else ".")


def time_structure(model: "SPDE") -> tuple[bool, bool]:
    """Whether the covariance is separable, and whether it is the same at the lags u and −u."""
    xi = list(
        np.random.default_rng(0).normal(size=(model.dim, 12, 1))
        * model._corners[: model.dim, None, None]
    )
    if model._time_form:
        lags = np.array([0.3, 1.1, -0.3, -1.1]) / model._corners[-1]
        values = np.hstack(
            [np.broadcast_to(model._half_spectrum(xi, lag), (12, 1)) for lag in lags]
        )
    else:
        values = model._spectrum(xi, np.array([0.3, 1.1, -0.3, -1.1]) * model._corners[-1])
    ratios = values / values[:, :1]
    return bool(np.allclose(ratios, ratios[0], atol=0, rtol=1e-7)), bool(
        np.allclose(ratios[:, :2], ratios[:, 2:], atol=0, rtol=1e-7)
    )


def _converges(
    density: Callable[[Sequence[Array]], Array], dims: Sequence[int], corners: Array, outwards: bool
) -> bool:
    """Whether the mass that each further ten decades add, at one end, is dying away.

    Axis k stands for dims[k] isotropic dimensions.
    """
    powers = np.arange(-30, 30.1, {1: 0.1, 2: 0.25, 3: 1.0, 4: 2.5}[len(dims)])
    powers = powers if outwards else powers[powers <= 0]
    signed = [np.r_[powers, powers] if k else powers for k in range(len(dims))]
    grids, exponents = [], np.ix_(*signed)
    for k, exponent in enumerate(exponents):
        signs = np.where(np.arange(exponent.size) < len(powers), 1, -1).reshape(exponent.shape)
        grids.append(signs * 10.0**exponent * corners[k])
    mass = np.nan_to_num(np.real(density(grids)), nan=0.0, posinf=np.inf)
    for exponent, dim in zip(exponents, dims, strict=True):
        mass = mass * 10.0 ** (exponent * dim)
    depth = np.maximum.reduce(np.broadcast_arrays(*(e if outwards else -e for e in exponents)))
    near, middle, far = (mass[(depth > low) & (depth <= low + 10)].sum() for low in (0, 10, 20))
    return bool(np.isfinite(near + middle + far) and far <= 0.5 * middle)


def _zero_away_from_origin(model: "SPDE") -> tuple[Array, int] | None:
    """A zero of the symbol, in units of the corner frequencies, and the zeros' codimension."""
    from scipy.optimize import least_squares

    rng, count = np.random.default_rng(0), len(model._corners)

    def value(points: Array) -> Array:
        scaled = list((points * model._corners).T)
        return np.abs(model._symbol(scaled[: model.dim], scaled[-1]) + np.zeros(points.shape[:-1]))

    def settle(start: Array) -> Array | None:
        size = value(start * 1.5) + value(start / 1.5)
        radius = np.linalg.norm(start)
        found = (
            least_squares(
                lambda x: [value(x * radius) / size],
                start / radius,
                xtol=1e-15,
                ftol=1e-15,
                gtol=None,
                max_nfev=150,
            ).x
            * radius
        )
        # A dip, not the slide towards the origin or infinity.
        around = value(found * (1 + 0.05 * rng.normal(size=(9, count)))).max()
        return (
            found
            if 0.01 < np.linalg.norm(found) / radius < 100 and value(found) < 1e-5 * around
            else None
        )

    points = rng.normal(size=(20_000, count)) * 10 ** rng.uniform(-3, 3, (20_000, 1))
    dips = np.nan_to_num(value(points) / (value(points * 1.5) + value(points / 1.5)), nan=np.inf)
    sideways = np.nan_to_num(value(points) / value(np.roll(points, 1, axis=1) * 1.2), nan=np.inf)
    for start in [*points[np.argsort(dips)[:3]], *points[np.argsort(sideways)[:3]]]:
        if (zero := settle(start)) is not None:
            # Other zeros nearby span the set's tangent space.
            step = 1e-3 * np.linalg.norm(zero)
            others = [settle(zero + step * rng.normal(size=count)) for _ in range(2 * count)]
            spread = np.array(
                [(other - zero) / step for other in others if other is not None]
            ).reshape(-1, count)
            return zero, max(1, count - int(np.sum(np.linalg.svd(spread, compute_uv=False) > 0.1)))
    return None


def solvability(model: "SPDE") -> tuple[bool, bool, bool]:
    """Existence, uniqueness and finite variance, by probing."""
    dim, corners = model.dim, model._corners
    in_time = model.temporal and not model._time_form
    axes = 1 if model._isotropic else dim
    dims, scales = [dim // axes] * axes + [1] * in_time, np.r_[corners[:axes], corners[dim:]]

    def density(grids: Sequence[Array]) -> Array:
        xi = [*grids[:axes], *[np.zeros(1)] * (dim - axes)]
        return model._spectrum(xi, grids[-1]) if in_time else model._half_spectrum(xi, 0.0)

    exists = _converges(density, dims, scales, outwards=False)
    unique = bool(np.abs(model._symbol([np.zeros(1)] * dim, np.zeros(1))).min() > 0)
    if (found := _zero_away_from_origin(model)) is not None:
        (zero, codimension), unique = found, False
        direction = np.random.default_rng(1).normal(size=len(zero)) * np.linalg.norm(zero)
        near, far = ((zero + step * direction) * corners for step in (1e-3, 1e-2))
        order = np.log10(
            model._spectrum(list(near[:dim]), near[-1]) / model._spectrum(list(far[:dim]), far[-1])
        )
        exists = exists and bool(order < codimension - 0.1)
    return exists, unique, exists and _converges(density, dims, scales, outwards=True)
