"""The precision of a DEMF field: Q = s Σₖ gᵏ Jₖ ⊗ D(D⁻¹K)^power(k).

See Lindgren, Bakka, Bolin, Krainski and Rue 2024, "A diffusion-based spatio-temporal extension of
Gaussian Matérn fields". The Jₖ are those of `_temporal`, and (D, K) is the `Operator`'s pencil.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gamma

from femspde._errors import InputError
from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields import _temporal
from femspde.fields._block import structural
from femspde.fields._operator import Covariates, Operator
from femspde.fields._parameter import Parameter
from femspde.fields._times import TimeAxis
from femspde.fields._whittle import WhittleBlock
from femspde.linalg import Layout

_LEAST_RETAINED = 0.85  # of the variance; time steps that leave less get a warning
_WAVE_NUMBERS = np.geomspace(1e-3, 1e3, 400)  # in units of κ


class Order(NamedTuple):
    """(α_t, α_s, α_e)."""

    time: int
    space: int
    noise: int

    @property
    def alpha(self) -> float:
        """The α of the Matérn field at one time."""
        return self.noise + self.space * (self.time - 0.5)

    def power(self, k: int) -> int:
        """The power of the spatial operator that goes with Jₖ."""
        return self.space * (2 * self.time - k) // 2 + self.noise


class Scales(NamedTuple):
    """The numbers in Q."""

    kappa: Scalar
    lag: Scalar  # g, the slowest time constant
    scale: Scalar  # s


class DemfBlock(WhittleBlock):
    """The weights are (times, free nodes). Subclasses know how to handle Q without its factor."""

    range_name = "range_space"
    axis: TimeAxis

    def __init__(
        self,
        operator: Operator,
        parameters: Mapping[str, Parameter],
        sigma_covariates: Covariates | None,
        axis: TimeAxis,
        order: Order,
    ) -> None:
        super().__init__(operator, parameters, sigma_covariates, axis)
        self.order = order
        self.nu = order.alpha - self.mesh.dim / 2
        self.arguments |= {"times": axis, "order": tuple(order)}
        self.modes: dict[bool, tuple[Array, Array]] = {}  # which copies on other knots share
        self._require_knots(axis)

    def _require_knots(self, axis: TimeAxis) -> None:
        if len(axis.knots) <= self.order.time:
            raise InputError("times needs at least 3 distinct knots where α_t = 2.")

    def on_axis(self, axis: TimeAxis) -> Self:
        self._require_knots(axis)
        return super().on_axis(axis)

    def highest_power(self, params: Params) -> float:
        return self.order.power(0)

    @structural
    def energy(self) -> dict[int, Sparse]:
        """{k: Jₖ}."""
        return _temporal.energy_matrices(self.axis, self.order.time)

    @structural
    def layout(self) -> Layout:
        return Layout(
            self.operator.pattern(self.order.power(0)),
            list(self.energy.values()),
            temporal=True,
            dim=self.mesh.dim,
            neighbours=self.operator.pattern(1),
        )

    @structural
    def node_map(self) -> Sparse | None:
        return self.operator.node_map(times=len(self.axis.knots))

    def scales(self, params: Params) -> Scales:
        time = self.order.time
        kappa = np.sqrt(8 * self.nu) / params["range_space"]
        lag = params["range_time"] / np.sqrt(8 * time - 4)
        in_time = gamma(time - 0.5) / (gamma(time) * np.sqrt(4 * np.pi))
        in_space = self.operator.variance(kappa, self.order.alpha, params)
        return Scales(kappa, lag, in_time * in_space / (lag * params["sigma"] ** 2))

    def mode_weights(self, params: Params, eigenvalues: Array) -> Array:
        """The weight of each Jₖ in each mode's precision, less the factor λ^α_e that all share."""
        _, lag, scale = self.scales(params)
        powers = {k: self.order.power(k) - self.order.noise for k in self.energy}
        return np.array([scale * lag**k * eigenvalues**power for k, power in powers.items()])

    def unit_values(self, params: Params) -> Array:
        kappa, lag, scale = self.scales(params)
        which_power = np.eye(self.order.power(0) + 1)[[self.order.power(k) for k in self.energy]]
        weights = np.array([scale * lag**k for k in self.energy])[:, None] * which_power
        return self.operator.polynomials(kappa, params, weights)

    def retained_variance(self, range_time: float) -> float:
        """The share of sigma² that the time steps leave, in continuous space."""
        step = float(np.median(self.axis.steps))
        eigenvalues = 1 + _WAVE_NUMBERS**2
        shares = _WAVE_NUMBERS**self.mesh.dim * eigenvalues**-self.order.alpha
        slowest_rate = np.sqrt(8 * self.order.time - 4) / range_time
        rates = slowest_rate * eigenvalues ** (self.order.space / 2)
        by_mode = _temporal.retained_variance(rates * step, self.order.time)
        return float(np.average(by_mode, weights=shares))

    def step_advice(self, range_time: float) -> list[str]:
        retained = self.retained_variance(range_time)
        if retained >= _LEAST_RETAINED:
            return []
        return [
            f"Time steps of {np.median(self.axis.steps):.3g} are too coarse for range_time = "
            f"{range_time:.3g}: the field keeps only about {retained:.0%} of the variance sigma². "
            "Use closer time knots."
        ]

    def advice(self, params: Params, nodes: Array) -> list[str]:
        return super().advice(params, nodes) + self.step_advice(params["range_time"])
