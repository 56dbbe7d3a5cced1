"""The precision of a DEMF field: Q = s Σₖ gᵏ Jₖ ⊗ D(D⁻¹K)^power(k).

See Lindgren, Bakka, Bolin, Krainski and Rue 2024, "A diffusion-based spatio-temporal extension of
Gaussian Matérn fields". The Jₖ are those of `_temporal` or `_splines`, and (D, K) is the
`Operator`'s pencil.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import gamma

from femspde._errors import InputError
from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields import _diagnosis, _splines, _temporal
from femspde.fields._block import structural
from femspde.fields._covariates import Covariates
from femspde.fields._operator import Operator
from femspde.fields._parameter import Parameter
from femspde.fields._splines import SplineAxis
from femspde.fields._times import TimeAxis
from femspde.fields._whittle import WhittleBlock

_LEAST_RETAINED = 0.85  # of the variance; time steps that leave less get a warning
_MOST_ROUNDING = 0.05  # of the energy; knots that are close enough for more get a warning
_MOST_JOINT_ROUNDING = 0.5  # the same for a bound with the mesh; sds then err by up to about 1%
_WAVE_NUMBERS = np.geomspace(1e-3, 1e3, 400)  # in units of κ


class Order(NamedTuple):
    """(α_t, α_s, α_e)."""

    time: int
    space: int
    noise: float  # whole, unless α_s = 0

    @property
    def alpha(self) -> float:
        """The α of the Matérn field at one time."""
        return self.noise + self.space * (self.time - 0.5)

    def power(self, k: int) -> float:
        """The power of the spatial operator that goes with Jₖ."""
        return self.space * (2 * self.time - k) // 2 + self.noise


def can_be_exact(alpha_time: float, alpha_space: float) -> bool:
    """Whether a field of this order can be the continuous one at its knots."""
    return (alpha_time, alpha_space) == (1, 0)


class Scales(NamedTuple):
    """The numbers in Q, whose s is the product of the last two."""

    kappa: Scalar
    lag: Scalar  # g, the slowest time constant
    in_time: Scalar
    in_space: Scalar


class Energy(NamedTuple):
    """The time matrices, each a Jₖ or a part of one; their k; and the lengths of exact steps."""

    matrices: list[Sparse]
    ks: list[int]
    lengths: Array


class DemfBlock(WhittleBlock):
    """The weights are (basis functions of time, weights in space). Subclasses know how to handle
    Q without its factor.

    With `exact_steps`, the field at the knots is exactly the continuous one in time. A separable
    field of first order can be, and is wherever its steps are unequal. With `scaled_cycle`, sigma
    is the sd on a cycle too. Fits that were saved in format version 1 have neither.
    """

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
        self.arguments |= {"times": TimeAxis.on(axis), "order": tuple(order)}
        if isinstance(axis, SplineAxis):
            self.arguments["time_basis"] = "quadratic"
        self.modes: dict[bool, tuple[Array, Array]] = {}  # which copies on other knots share
        self._require_knots(axis)
        self.set_time_scheme(self._can_be_exact and not axis.is_even, scaled_cycle=True)

    @property
    def _can_be_exact(self) -> bool:
        splines = isinstance(self.axis, SplineAxis)
        return can_be_exact(self.order.time, self.order.space) and not splines

    def set_time_scheme(self, exact_steps: bool, scaled_cycle: bool) -> None:
        """For a block that has computed nothing yet."""
        self.exact_steps = exact_steps and self._can_be_exact
        self.scaled_cycle = scaled_cycle
        scheme = {"exact_steps": self.exact_steps, "scaled_cycle": scaled_cycle}
        self.arguments = {**self.arguments, **scheme}

    def _require_knots(self, axis: TimeAxis) -> None:
        if axis.size <= self.order.time:
            raise InputError("times needs at least 3 distinct knots where α_t = 2.")

    def on_axis(self, axis: TimeAxis) -> Self:
        changed = super().on_axis(axis)
        changed.axis = self.axis.on(axis)  # `arguments` keeps the plain knots
        self._require_knots(changed.axis)
        turns_uneven = self.axis.is_even and not axis.is_even
        changed.set_time_scheme(self.exact_steps or turns_uneven, self.scaled_cycle)
        return changed

    def highest_power(self, params: Params) -> float:
        return np.ceil(self.order.power(0))

    @structural
    def energy(self) -> Energy:
        if not self.exact_steps:
            if isinstance(self.axis, SplineAxis):
                by_k = self.axis.energy_matrices(self.order.time)
            else:
                by_k = _temporal.energy_matrices(self.axis, self.order.time)
            return Energy(list(by_k.values()), list(by_k), np.zeros(0))
        lengths, masses, stiffnesses = _temporal.energy_by_step(self.axis)
        ends = [j for k, j in _temporal.energy_matrices(self.axis, 1).items() if k == 1]
        ks = [0] * len(lengths) + [2] * len(lengths) + [1] * len(ends)
        return Energy(masses + stiffnesses + ends, ks, lengths)

    def time_weights(self, params: Params) -> Array:
        """For each of the energy's matrices: gᵏ, time's part of s, and any exact step's factor."""
        lag, in_time = self._time_scales(params)
        weights = in_time * lag ** np.array(self.energy.ks)
        factors = np.concatenate(_temporal.step_factors(self.energy.lengths / lag))
        weights[: len(factors)] *= factors
        return weights

    @property
    @abstractmethod
    def node_map_in_space(self) -> Sparse | None:
        """`node_map` at one time."""

    @structural
    def node_map(self) -> Sparse | None:
        if (in_space := self.node_map_in_space) is None:
            return None
        return sparse.kron(sparse.eye_array(self.axis.size), in_space, "csr")

    @structural
    def value_map(self) -> Sparse | None:
        if (in_time := self.axis.at_knots) is None:
            return self.node_map
        return self.weights_at(sparse.kron(in_time, sparse.eye_array(self.mesh.n_nodes), "csr"))

    def _time_scales(self, params: Params) -> tuple[Scalar, Scalar]:
        time = self.order.time
        lag = params["range_time"] / np.sqrt(8 * time - 4)
        variance = gamma(time - 0.5) / (gamma(time) * np.sqrt(4 * np.pi))
        if self.scaled_cycle and (period := self.axis.period):
            variance = variance * self._mode_average(
                lambda r: _temporal.cyclic_variance(r * period, time), lag
            )
        return lag, variance / lag

    def scales(self, params: Params) -> Scales:
        kappa = np.sqrt(8 * self.nu) / params["range_space"]
        in_space = self.operator.variance(kappa, self.order.alpha, params) / params["sigma"] ** 2
        return Scales(kappa, *self._time_scales(params), in_space)

    def _mode_average(self, of_rate: Callable[[Array], Array], lag: Scalar) -> Scalar:
        """The mean of a function of the modes' rates, by their variances in continuous space."""
        eigenvalues = 1 + _WAVE_NUMBERS**2
        shares = _WAVE_NUMBERS**self.mesh.dim * eigenvalues**-self.order.alpha
        return of_rate(eigenvalues ** (self.order.space / 2) / lag) @ shares / shares.sum()

    def retained_variance(self, range_time: float, step: float | None = None) -> float:
        """The share of sigma² that steps of this length leave; by default the usual one."""
        length = float(np.median(self.axis.steps)) if step is None else step
        time = self.order.time
        lag = range_time / np.sqrt(8 * time - 4)
        if self.exact_steps:  # only between the knots is any lost, and most in the middle
            return float(1 + np.exp(-length / lag)) / 2
        basis = _splines if isinstance(self.axis, SplineAxis) else _temporal
        return self._mode_average(lambda r: basis.retained_variance(r * length, time), lag).real

    def step_advice(self, params: Params, busy: Array | None) -> list[str]:
        range_time = params["range_time"]
        return self._short_step_advice(range_time) or self._long_step_advice(range_time, busy)

    def rounding_advice(self, params: Params, nodes: Array) -> list[str]:
        """Entries must cancel over space and over time at once, so the two losses multiply."""
        range_ = float(np.median(self.ranges(params)[nodes]))
        edges = range_ / _diagnosis.typical_edge(self.mesh, nodes)
        finest = 1 + self.mesh.dim * edges**2 / (2 * self.nu)  # the operator's eigenvalue
        traces = [
            matrix.trace() * finest ** self.order.power(k)
            for matrix, k in zip(self.energy.matrices, self.energy.ks, strict=True)
        ]
        if np.finfo(float).eps * self.time_weights(params).real @ traces < _MOST_JOINT_ROUNDING:
            return []
        other = "" if self.order.space else ", or solver='stations'"
        return [
            f"The ranges span {edges:,.0f} edges of the mesh and "
            f"{params['range_time'] / self.axis.steps.min():,.0f} of the shortest time step, so "
            "rounding may distort the sds and the likelihood. Use fewer knots, a coarser mesh, a "
            f"rougher order{other}."
        ]

    def _short_step_advice(self, range_time: float) -> list[str]:
        """The entries of g³J₄ grow as (g / step)³, and must cancel to leave about 1."""
        if self.order.time == 1:
            return []
        curvature = self.energy.matrices[self.energy.ks.index(4)].diagonal()
        if np.finfo(float).eps * (range_time / np.sqrt(12)) ** 3 * curvature.sum() < _MOST_ROUNDING:
            return []
        near = self.axis.labels[min(curvature.argmax(), len(self.axis.knots) - 1)]
        return [
            f"The time knots near {near} are too close for range_time = {range_time:.3g}: rounding "
            "distorts the field's variance. Use fewer knots there."
        ]

    def _long_step_advice(self, range_time: float, busy: Array | None) -> list[str]:
        steps = self.axis.steps
        if self.exact_steps:
            steps = steps * (0 if busy is None else busy)
        usual = float(np.median(steps))
        worst = steps.max()
        if not self.exact_steps:
            # A knot's variance follows the mean of the steps on either side of it. A spline's is
            # least within the longer one, which so counts for more.
            share = 2 / 3 if isinstance(self.axis, SplineAxis) else 1 / 2
            worst = np.convolve(steps, [share, 1 - share]).max()
        if (retained := self.retained_variance(range_time, usual)) < _LEAST_RETAINED:
            return [
                f"Time steps of {usual:.3g} are too coarse for range_time = {range_time:.3g}: the "
                f"field keeps only about {retained:.0%} of the variance sigma². Use closer time "
                "knots."
            ]
        if (retained := self.retained_variance(range_time, worst)) < _LEAST_RETAINED:
            after = self.axis.labels[steps.argmax()]
            return [
                f"The time step of {steps.max():.3g} after {after} is too long for range_time = "
                f"{range_time:.3g}: the field keeps only about {retained:.0%} of the variance "
                "sigma² there. Add knots in that gap."
            ]
        return []
