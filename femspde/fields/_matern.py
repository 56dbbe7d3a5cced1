"""The Whittle–Matérn field."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params, Sparse
from femspde.fields import _rational
from femspde.fields._field import structural
from femspde.fields._operator import Operator
from femspde.fields._parameter import Parameter
from femspde.fields._prior import Prior
from femspde.fields._whittle import Powers, WhittleField
from femspde.linalg import Chebyshev, Layout, spectral_bound
from femspde.mesh import Mesh, geometry_of, require_mesh

_NEAR_INTEGER = 1e-5  # at an integer α, all parts but one would have infinite precision
_SMOOTHEST = 10.0


class Matern(WhittleField):
    """The solution of (κ² − Δ)^(α/2) τu = W, with α = ν + d/2 and κ = √(8ν) / range.

    For an integer α the precision is τ² C(C⁻¹K)^α, with K = κ²C + G. For any other, the field is
    a sum of `rational_order` + 1 independent GMRFs, and `precision()` is block diagonal over them.

    Args:
        mesh: Any mesh. On a sphere, the variance uses the sphere's own constant.
        range: The distance at which the correlation has fallen to about 0.14.
        sigma: The marginal standard deviation, away from the boundary.
        nu: The smoothness; by default 2 − d/2. `fit` holds it unless it is named in `free`.
        anisotropy: True, or an `Anisotropy` to start from. Adds "stretch" and "shear".
        range_covariates: {name: values at the nodes}. Adds "range_<name>", a slope of log range.
        sigma_covariates: The same for log sigma.
        tensor: A fixed H in ∇·H∇: one matrix, one for each node or cell, or a function of points.
        barrier: Polygons, or a mask of cells, that correlation goes round.
        barrier_range: The range inside the barrier, as a share of the range outside.
        dirichlet: True, or a mask of nodes, to hold the field at zero on the boundary.
        rational_order: By default 3 up to nu = 1 and 2 above it, or 4 in one dimension.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        range: float | None = None,
        sigma: float | None = None,
        nu: float | None = None,
        anisotropy: Any = None,
        range_covariates: Any = None,
        sigma_covariates: Any = None,
        tensor: Any = None,
        barrier: Any = None,
        barrier_range: float = 0.1,
        dirichlet: Any = False,
        rational_order: int | None = None,
    ) -> None:
        dim = require_mesh(mesh).dim
        parameters = {
            "range": Parameter(range, unit="length"),
            "sigma": Parameter(sigma, unit="response"),
            "nu": Parameter(2 - dim / 2 if nu is None else nu, upper=_SMOOTHEST, held=True),
        }
        operator = Operator(
            mesh,
            anisotropy=anisotropy,
            range_covariates=range_covariates,
            tensor=tensor,
            barrier=barrier,
            barrier_range=barrier_range,
            dirichlet=dirichlet,
        )
        super().__init__(mesh, parameters, operator, sigma_covariates)
        default = 4 if dim == 1 else 3 if self.nu <= 1 else 2
        order = default if rational_order is None else rational_order
        self._order = self._arguments["rational_order"] = _checks.count("rational_order", order)
        if self._order > 6:
            raise InputError(f"rational_order must be at most 6, not {order}.")
        self._forms: dict[tuple[int, bool], Matern] = {}
        self._whole, self._fractional = self._form(self.params, ())

    def _highest_power(self, params: Params) -> float:
        return np.ceil(params["nu"] + self._mesh.dim / 2 - 1e-9)

    def _form(self, params: Params, moving: Sequence[str]) -> tuple[int, bool]:
        alpha = params["nu"] + self._mesh.dim / 2
        if abs(alpha - round(alpha)) < 1e-12:
            return round(alpha), "nu" in moving
        return int(alpha), True

    def _resolve(self, params: Params, moving: Sequence[str]) -> "Matern":
        form = self._form(params, moving)
        if form not in self._forms:
            variant = self._forms[form] = self.with_params()
            variant._shared = {}
            variant._whole, variant._fractional = form
        return self._forms[form]

    @structural
    def _layout(self) -> Layout:
        space = self._operator.pattern(self._whole + self._fractional)
        parts = np.eye(self._order + 1 if self._fractional else 1)
        return Layout(
            space,
            [sparse.diags_array(part) for part in parts],
            neighbours=self._operator.pattern(1),
        )

    @structural
    def _node_map(self) -> Sparse | None:
        return self._operator.node_map(self._layout.time.size)

    @structural
    def _highest_mode(self) -> float:
        """A bound on the eigenvalues of C⁻¹G."""
        scale = sparse.diags_array(geometry_of(self._mesh).node_measures ** -0.5)
        return spectral_bound(scale @ geometry_of(self._mesh).stiffness @ scale)

    def _parts(self, params: Params) -> tuple[Any, Array, Array]:
        """κ, shifts tᵢ and scales sᵢ: part i has precision sᵢ (K + tᵢD)(D⁻¹K)ⁿ, and the last, with
        no shift, has s D(D⁻¹K)ⁿ."""
        nu, half = params["nu"], self._mesh.dim / 2
        if self._fractional:
            fraction = nu + half - self._whole
            nudge = np.clip(fraction.real, _NEAR_INTEGER, 1 - _NEAR_INTEGER) - fraction.real
            nu, fraction = nu + nudge, fraction + nudge
        kappa = np.sqrt(8 * nu) / params["range"]
        scale = self._operator.variance(kappa, nu + half) / params["sigma"] ** 2
        if not self._fractional:
            return kappa, np.zeros(0), np.array([scale])
        top = 1 + self._highest_mode / kappa**2
        shifts, weights = _rational.coefficients(fraction, nu, top, self._order)
        return kappa, shifts, scale / weights

    def _unit_values(self, params: Params) -> Array:
        kappa, shifts, scales = self._parts(params)
        weights = np.zeros((len(scales), self._whole + self._fractional + 1), scales.dtype)
        weights[:, self._whole] = scales * np.append(shifts, 1)
        weights[:-1, -1] = scales[:-1]
        return self._operator.polynomials(kappa, params, weights)

    def _unit_prior(self, params: Params) -> Prior:
        return _MaternPrior(self._unit, params)


class _MaternPrior(Prior):
    """Everything but the variances comes from K and its shifts; Q itself is not factorised."""

    field: Matern

    def __init__(self, field: Any, params: Params) -> None:
        super().__init__(field, params)
        operator, self._power = field._operator, field._whole
        kappa, self._shifts, self._scales = field._parts(params)
        mass, values = operator.pencil(kappa, params)
        self._plain = Powers(operator, mass, values)
        self._shifted = [
            Powers(operator, mass, operator.shifted(mass, values, t)) for t in self._shifts
        ]
        self.size = operator.size * len(self._scales)

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        return (
            self.field._operator.size * float(np.log(self._scales).sum())
            + len(self._scales) * self._plain.logdet(self._power)
            + sum(part.logdet(1) - part.logdet(0) for part in self._shifted)
        )

    def forcing(self, size: int, rng: np.random.Generator) -> Array:
        """With S = D^(−½) K D^(−½), the root of Q is D^½ S^(α/2): no factor is needed."""
        if self._shifted:
            return super().forcing(size, rng)
        mass = self._plain.mass
        chebyshev = Chebyshev(self.field._operator.symmetric(mass, self._plain.values), 1.0)
        draws = rng.standard_normal((len(mass), size))
        for _ in range(self._power // 2):
            draws = chebyshev.apply([chebyshev.coefficients(chebyshev.nodes(1))], [draws])
        if self._power % 2:
            draws = chebyshev.apply(
                [chebyshev.truncated(chebyshev.resolve(np.sqrt, 1e-8), 1e-4)], [draws]
            )
        return draws * np.sqrt(self._scales[0] * mass)[:, None]

    def tangent(self, params: Params) -> Any:
        operator = self.field._operator
        kappa, shifts, scales = self.field._parts(params)
        mass, values = operator.pencil(kappa, params)
        total = operator.size * np.log(scales).sum()
        total += len(scales) * self._plain.tangent(self._power, mass, values)
        for part, shift in zip(self._shifted, shifts, strict=True):
            total += (
                part.tangent(1, mass, operator.shifted(mass, values, shift)) - np.log(mass).sum()
            )
        return total

    def solve(self, rhs: Array) -> Array:
        *pieces, last = np.split(rhs, len(self._scales))
        solved = [
            self._plain.smooth(part.factor.solve(piece), self._power)
            for part, piece in zip(self._shifted, pieces, strict=True)
        ]
        solved.append(self._plain.solve(self._power, last))
        return np.concatenate([x / scale for x, scale in zip(solved, self._scales, strict=True)])

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        plain, draws = self._plain, []

        def white() -> Array:
            return rng.standard_normal((size, len(plain.mass))).T

        for part, shift in zip(self._shifted, self._shifts, strict=True):
            if self._power % 2:
                # (K + tD)D⁻¹K = K(D⁻¹ + tK⁻¹)K has no sparse root: draw with this covariance,
                # then solve, in which the outer K cancels.
                rough = plain.colour(0, white()) + np.sqrt(shift) * plain.colour(1, white())
                draw = part.smooth(rough, 1)
            else:
                draw = part.colour(1, white())
            draws.append(plain.smooth(draw, self._power // 2))
        draws.append(plain.colour(self._power, white()))
        return np.concatenate([x / np.sqrt(s) for x, s in zip(draws, self._scales, strict=True)]).T
