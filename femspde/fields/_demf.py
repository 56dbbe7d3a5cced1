"""The diffusion-based extension of the Matérn field (Lindgren, Bakka, Bolin, Krainski and Rue)."""

import copy
from typing import Any, Self

import numpy as np
from scipy.special import gamma

from femspde import _checks
from femspde._errors import InputError, MeshWarning, warn
from femspde._types import Array, Params, Sparse
from femspde.fields import _temporal
from femspde.fields._demf_prior import ModalPrior, SeparablePrior
from femspde.fields._field import structural
from femspde.fields._operator import Operator
from femspde.fields._parameter import Parameter
from femspde.fields._prior import Prior
from femspde.fields._times import TimeAxis
from femspde.fields._whittle import WhittleField
from femspde.linalg import Layout
from femspde.mesh import Mesh, require_mesh
from femspde.spectral._named import demf_order

_LEAST_RETAINED = 0.85


def _checked_order(order: Any, dim: int, cyclic: bool) -> tuple[int, int, int]:
    time, space, noise = (round(a, 9) for a in demf_order(order))
    if time not in (1, 2):
        raise InputError(f"order has α_t = {time:g}; only α_t = 1 or 2 has a sparse form here.")
    powers = [space * (time - k / 2) + noise for k in range(0, int(2 * time) + 1, 1 + cyclic)]
    if any(power % 1 for power in powers):
        raise InputError(
            f"order ({time:g}, {space:g}, {noise:g}) is not sparse: it needs the powers "
            f"{', '.join(f'{p:g}' for p in powers)} of the spatial operator, and only whole ones "
            "are. Take an even α_s and a whole α_e, or use femspde.spectral.demf."
        )
    if powers[0] > 12:
        raise InputError(
            f"order needs the power {powers[0]:g} of the spatial operator, which rounding would "
            "swamp."
        )
    if (nu := noise + space * (time - 0.5) - dim / 2) <= 0:
        raise InputError(
            f"order ({time:g}, {space:g}, {noise:g}) has ν_s = α_e + α_s(α_t − ½) − d/2 = {nu:g} "
            f"in {dim} dimension(s), and so an infinite variance. ν_s must be positive: raise α_e."
        )
    return int(time), int(space), int(noise)


class DEMF(WhittleField):
    """The solution of (γ_t ∂/∂t + (γ_s² − Δ)^(α_s/2))^α_t u = noise, which is white in time and
    has the precision γ_e² (γ_s² − Δ)^α_e in space. At any one time it is a Matérn field.

    Args:
        mesh: Any mesh.
        times: The knots, as numbers or dates, in any steps. The field is linear between them.
        order: (α_t, α_s, α_e), or the name "A" (1, 0, 2), "B" (1, 2, 1), "C" (2, 0, 2) or
            "D" (2, 2, 0). A and C are separable.
        range_space: The Matérn range at one time.
        range_time: The range in time of a pattern that is constant in space, in days for dates.
        sigma: The marginal standard deviation, which non-separable models reach only if the time
            steps are short.
        period: Makes time cyclic: the first knot comes again after this long.

    The other options are those of `Matern`.
    """

    _range_name = "range_space"
    _axis: TimeAxis

    def __init__(
        self,
        mesh: Mesh,
        times: Any,
        *,
        order: Any = (1, 2, 1),
        range_space: float | None = None,
        range_time: float | None = None,
        sigma: float | None = None,
        period: float | None = None,
        anisotropy: Any = None,
        range_covariates: Any = None,
        sigma_covariates: Any = None,
        tensor: Any = None,
        barrier: Any = None,
        barrier_range: float = 0.1,
        dirichlet: Any = False,
    ) -> None:
        axis = TimeAxis.of(times, period)
        self._order = _checked_order(order, require_mesh(mesh).dim, axis.period is not None)
        if len(axis.knots) <= self._order[0]:
            raise InputError("times needs at least 3 distinct knots where α_t = 2.")
        parameters = {
            "range_space": Parameter(range_space, unit="length"),
            "range_time": Parameter(range_time, unit="time"),
            "sigma": Parameter(sigma, unit="response"),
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
        super().__init__(mesh, parameters, operator, sigma_covariates, axis)
        self._arguments |= {"times": axis, "order": self._order}
        self._modes: dict[bool, Any] = {}  # eigenpairs, which copies on other knots share
        if range_time is not None:
            for advice in self._step_advice(range_time):
                warn(advice, MeshWarning)

    @property
    def order(self) -> tuple[int, int, int]:
        return self._order

    @property
    def smoothness(self) -> tuple[float, float, float]:
        """(ν_t, ν_s, non-separability), the last from 0 (separable) to 1."""
        time, space, noise = self._order
        nu = self._alpha - self._mesh.dim / 2
        return min(time - 0.5, nu / space if space else np.inf), nu, 1 - noise / self._alpha

    @staticmethod
    def order_for(
        nu_time: float, nu_space: float, nonseparability: float, *, dim: int = 2
    ) -> tuple[float, float, float]:
        """The (α_t, α_s, α_e) that have this `smoothness`; not all of them are sparse."""
        nu_time = _checks.positive("nu_time", nu_time)
        nu_space = _checks.positive("nu_space", nu_space)
        if not 0 <= _checks.finite("nonseparability", nonseparability) <= 1:
            raise InputError(f"nonseparability must lie from 0 to 1, not {nonseparability:g}.")
        alpha = nu_space + _checks.count("dim", dim) / 2
        critical = nonseparability * alpha / nu_space
        order = (nu_time * max(1, critical) + 0.5, nu_space / nu_time * min(1, critical))
        return round(order[0], 12), round(order[1], 12), round(alpha * (1 - nonseparability), 12)

    @property
    def gammas(self) -> tuple[float, float, float]:
        """(γ_t, γ_s, γ_e)."""
        kappa, lag, scale = self._scales(self._ready()[1])
        noise = scale / kappa ** (2 * self._power(0) - self._mesh.dim)
        return float(lag * kappa ** self._order[1]), float(kappa), float(np.sqrt(noise))

    def with_gammas(self, gamma_t: float, gamma_s: float, gamma_e: float) -> Self:
        """A copy with the ranges and sigma that these γ's imply."""
        names = ("gamma_t", "gamma_s", "gamma_e")
        gamma_t, gamma_s, gamma_e = map(_checks.positive, names, (gamma_t, gamma_s, gamma_e))
        unit = self.with_params(
            range_space=np.sqrt(8 * self.smoothness[1]) / gamma_s,
            range_time=gamma_t * np.sqrt(8 * self._order[0] - 4) / gamma_s ** self._order[1],
            sigma=1.0,
        )
        return unit.with_params(sigma=unit.gammas[2] / gamma_e)

    @property
    def _alpha(self) -> float:
        return self._order[2] + self._order[1] * (self._order[0] - 0.5)

    def _highest_power(self, params: Params) -> float:
        return self._power(0)

    def _power(self, k: int) -> int:
        """The power of the spatial operator that goes with Jₖ."""
        return self._order[1] * (2 * self._order[0] - k) // 2 + self._order[2]

    @structural
    def _energy(self) -> dict[int, Sparse]:
        return _temporal.energy_matrices(self._axis, self._order[0])

    @structural
    def _layout(self) -> Layout:
        space = self._operator.pattern(self._power(0))
        return Layout(
            space,
            list(self._energy.values()),
            temporal=True,
            dim=self._mesh.dim,
            neighbours=self._operator.pattern(1),
        )

    @structural
    def _node_map(self) -> Sparse | None:
        return self._operator.node_map(times=len(self._axis.knots))

    def _scales(self, params: Params) -> tuple[Any, Any, Any]:
        """κ, the slowest time constant g, and s in Q = s Σₖ gᵏ Jₖ ⊗ D(D⁻¹K)^power(k)."""
        time = self._order[0]
        kappa = np.sqrt(8 * self.smoothness[1]) / params["range_space"]
        lag = params["range_time"] / np.sqrt(8 * time - 4)
        in_time = gamma(time - 0.5) / (gamma(time) * np.sqrt(4 * np.pi))
        in_space = self._operator.variance(kappa, self._alpha)
        return kappa, lag, in_time * in_space / (lag * params["sigma"] ** 2)

    def _mode_weights(self, params: Params, eigenvalues: Array) -> Array:
        """The weight of each Jₖ in each mode's precision, less the factor λ^α_e that all share."""
        _, lag, scale = self._scales(params)
        shared = self._order[2]
        return np.array(
            [scale * lag**k * eigenvalues ** (self._power(k) - shared) for k in self._energy]
        )

    def _unit_values(self, params: Params) -> Array:
        kappa, lag, scale = self._scales(params)
        powers = np.eye(self._power(0) + 1)[[self._power(k) for k in self._energy]]
        weights = np.array([scale * lag**k for k in self._energy])[:, None] * powers
        return self._operator.polynomials(kappa, params, weights)

    def _unit_prior(self, params: Params) -> Prior:
        return (ModalPrior if self._order[1] else SeparablePrior)(self._unit, params)

    def _on_axis(self, axis: TimeAxis) -> "DEMF":
        longer = copy.copy(self)
        longer._axis, longer._shared = axis, {}
        longer._arguments = {**self._arguments, "times": axis}
        return longer

    def _retained(self, range_time: float) -> float:
        """The share of sigma² that the time steps leave, in continuous space."""
        (time, space, _), step = self._order, float(np.median(self._axis.steps))
        waves = np.geomspace(1e-3, 1e3, 400)
        share = waves**self._mesh.dim * (1 + waves**2) ** -self._alpha
        rates = np.sqrt(8 * time - 4) / range_time * (1 + waves**2) ** (space / 2)
        return float(np.average(_temporal.retained_variance(rates * step, time), weights=share))

    def _step_advice(self, range_time: float) -> list[str]:
        step = float(np.median(self._axis.steps))
        retained = self._retained(range_time)
        if retained >= _LEAST_RETAINED:
            return []
        return [
            f"Time steps of {step:.3g} are too coarse for range_time = {range_time:.3g}: the field "
            f"keeps only about {retained:.0%} of the variance sigma². Use closer time knots."
        ]

    def _diagnose(self, params: Params, nodes: Array) -> list[str]:
        return super()._diagnose(params, nodes) + self._step_advice(params["range_time"])
