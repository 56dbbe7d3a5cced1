"""Blocks on levels rather than on meshes: group effects, AR(1), random walks and replicates."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from femspde._errors import InputError
from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields import _temporal
from femspde.fields._block import Block, PrecisionFactor, Separable, structural
from femspde.fields._derivative import complex_step
from femspde.fields._factorised import FactorisedPrecision
from femspde.fields._mesh_block import IntrinsicBlock
from femspde.fields._parameter import Parameter
from femspde.fields._times import TimeAxis
from femspde.linalg import KroneckerSum, Layout, Pattern

_START_RHO = 0.5
_STRETCHING = 1.3


class Walk(IntrinsicBlock):
    """A random walk of order 1 or 2, with one weight at each of some knots of any spacing.

    Its mean under the weights `level` is zero; by default that is its mean over the knots. Unless
    it is `scaled`, sigma is that of the walk's noise over one unit of the column.
    """

    built_in = True

    def __init__(
        self,
        knots: TimeAxis,
        order: int,
        parameters: Mapping[str, Parameter],
        level: Array | None = None,
        *,
        scaled: bool = True,
    ) -> None:
        super().__init__(knots.mesh, parameters)
        self.knots = knots
        self._order = order
        self._level = level
        self._scaled = scaled

    @structural
    def unit_variance(self) -> float:
        """The mean variance over the knots, about the walk's level and line, for unit noise."""
        even = self if self._level is None else Walk(self.knots, self._order, self.parameters)
        return even.mean_variance

    def scale(self, sigma: Scalar) -> Scalar:
        return (self.unit_variance if self._scaled else 1.0) / sigma**2

    def start(self, scales: Mapping[str, float]) -> dict[str, float]:
        return {"sigma": scales["response"] * np.sqrt(self.scale(1.0) / self.unit_variance)}

    def sum_rows(self) -> Sparse:
        return self.null_rows[:1]

    def continued(self, values: Array) -> Sparse:
        """Weights at any values. Beyond the knots, order 1 is level and order 2 straight."""
        knots = self.knots
        if knots.period is not None:
            return knots.projector(values)
        within = np.clip(values, *knots.knots[[0, -1]])
        rows = knots.projector(within)
        if self._order == 1 or np.array_equal(within, values):
            return rows
        slopes = sparse.diags_array(1 / knots.steps) @ _temporal.differences(knots)
        last = np.where(values > within, len(knots.steps) - 1, 0)
        return sparse.csr_array(rows + sparse.diags_array(values - within) @ slopes.tocsr()[last])

    def innovations(self, values: Array) -> Sparse:
        """F, such that for sigma = 1 the walk departs from `continued` by F z, with independent
        standard normal z. Each z is the noise of one stretch beyond an end, and the stretches grow,
        so the variances are exact and the correlations nearly so."""
        knots = self.knots
        sides = [sparse.csr_array((len(values), 0))]
        ends = (knots.knots[0] - values, values - knots.knots[-1])
        for beyond, step in zip(ends, knots.steps[[0, -1]], strict=True):
            if knots.period is not None or not len(rows := np.flatnonzero(beyond > 0)):
                continue
            d = beyond[rows, None]
            count = int(np.log1p(d.max() / step) / np.log(_STRETCHING)) + 2
            left = np.maximum(d - step * (_STRETCHING ** np.arange(count) - 1), 0)
            variances = -np.diff(left)
            if self._order == 2:  # the terms in `step` make it that of further knots
                variances = -np.diff(left**3 / 3 + left * step**2 / 6)
                variances = np.hstack([d**2 * step / 2, variances])
            placed = sparse.eye_array(len(values), format="csc")[:, rows]
            sides.append(placed @ sparse.csr_array(np.sqrt(variances / self.scale(1.0))))
        return sparse.hstack(sides, format="csr")

    def matrices(self) -> Sequence[Sparse]:
        return [_temporal.energy_matrices(self.knots, self._order)[2 * self._order]]

    def coefficients(self, params: Params) -> Sequence[Scalar]:
        return [self.scale(params["sigma"])]

    @structural
    def null_rows(self) -> Sparse:
        shares = self.node_shares
        level = shares if self._level is None else self._level
        if self._order == 1 or self.knots.period is not None:
            return sparse.csr_array(level[None])
        centred = self.knots.knots - shares @ self.knots.knots
        slope = shares * centred / np.sqrt(shares @ centred**2)
        return sparse.csr_array(np.array([level, slope]))

    def node_index(self) -> pd.Index:
        return pd.Index(self.knots.labels, name="knot")


class Unit(Block):
    """One normal variable: what a group effect or a plain AR(1) repeats."""

    shape = ()

    def __init__(self, sigma: float | None) -> None:
        super().__init__({"sigma": Parameter(sigma, unit="response")}, None, None)

    @structural
    def layout(self) -> Layout:
        return Layout(Pattern(sparse.eye_array(1)))

    def values(self, params: Params) -> Array:
        return np.array([[params["sigma"] ** -2]])

    def own_factor(self, params: Params) -> PrecisionFactor:
        return FactorisedPrecision(self, params)

    def node_index(self) -> pd.Index:
        return pd.RangeIndex(1)

    def sum_rows(self) -> Sparse:
        return sparse.eye_array(1, format="csr")


class Repeated(Block):
    """A `base` block at each of some `levels`, so that Q = T ⊗ Q₀ and the weights are (levels,
    the base's weights). T is the identity or, if `linked`, the precision of an AR(1):

        T = (I + ρ² inner − ρ beside) / (1 − ρ²)

    `counted` marks the levels that the data had; later ones stay out of a sum-to-zero constraint.
    """

    def __init__(self, base: Block, levels: pd.Index, rho: Parameter | None = None) -> None:
        if rho is not None and base.null_rows is not None:
            raise InputError("field cannot be intrinsic in an AR1.")
        if rho is not None and "rho" in base.parameters:
            raise InputError("field has a parameter 'rho', as the AR1 has. Give it another name.")
        own = {} if rho is None else {"rho": rho}
        super().__init__(base.parameters | own, base.mesh, base.axis)
        self.base = base
        self.exact_steps = base.exact_steps
        self.levels = levels
        self.linked = rho is not None
        self.counted = np.ones(len(levels), bool)
        self.variants: dict[Block, Repeated] = {}

    def over(self, base: Block, levels: pd.Index) -> "Repeated":
        """The same repetition of another base, over these levels."""
        changed = self.restructured()
        changed.base = base
        changed.axis = base.axis
        changed.levels = levels
        changed.counted = levels.isin(self.levels[self.counted])
        changed.variants = {}
        return changed

    def is_link(self, name: str) -> bool:
        """Whether this parameter is T's, not the base's."""
        return self.linked and name == "rho"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.levels), *self.base.shape)

    @structural
    def links(self) -> list[Sparse]:
        """The matrices of T."""
        size = len(self.levels)
        if not self.linked:
            return [sparse.eye_array(size)]
        inner = np.ones(size)
        np.subtract.at(inner, [0, -1], 1)
        beside = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1)
        return [sparse.eye_array(size), sparse.diags_array(inner), beside]

    def link_weights(self, params: Params) -> Array:
        if not self.is_link("rho"):
            return np.ones(1)
        rho = params["rho"]
        return np.array([1, rho**2, -rho]) / (1 - rho**2)

    def link_logdet(self, params: Params) -> Array:
        """log det T."""
        rho = params["rho"] if self.is_link("rho") else 0.0
        return -(len(self.levels) - 1) * np.log(1 - rho**2)

    @structural
    def layout(self) -> Layout:
        inner = self.base.layout
        matrices = [sparse.kron(link, time) for link in self.links for time in inner.time_matrices]
        fields_in_sequence = self.linked and inner.time.size == 1 and inner.space.size > 1
        dim = 1 if self.mesh is None else self.mesh.dim
        return Layout(inner.space, matrices, temporal=inner.temporal or fields_in_sequence, dim=dim)

    def values(self, params: Params) -> Array:
        return np.kron(self.link_weights(params)[:, None], self.base.values(params))

    def derivative(self, params: Params, name: str) -> KroneckerSum:
        if self.is_link(name):
            weights = complex_step(self.link_weights, params, name)
            values = self.base.values(params)
        else:
            weights = self.link_weights(params)
            values = self.base.derivative(params, name).values
        return KroneckerSum(self.layout, np.kron(weights[:, None], values))

    def own_factor(self, params: Params) -> PrecisionFactor:
        return _RepeatedFactor(self, params)

    @property
    def separable(self) -> Separable | None:
        if (inner := self.base.separable) is None:
            return None
        return Separable(
            [sparse.kron(link, time) for link in self.links for time in inner.matrices],
            lambda params: np.kron(self.link_weights(params), inner.weights(params)),
            inner.space,
        )

    def resolve(self, params: Params, moving: Sequence[str]) -> Block:
        base = self.base.resolve(params, moving)
        if base is self.base:
            return self
        if base not in self.variants:
            self.variants[base] = self.over(base, self.levels)
        return self.variants[base]

    def at_each_level(self, rows: Sparse | None) -> Sparse | None:
        if rows is None:
            return None
        return sparse.kron(sparse.eye_array(len(self.levels)), rows, "csr")

    @structural
    def node_map(self) -> Sparse | None:
        return self.at_each_level(self.base.node_map)

    @structural
    def value_map(self) -> Sparse | None:
        return self.at_each_level(self.base.value_map)

    @structural
    def null_rows(self) -> Sparse | None:
        return self.at_each_level(self.base.null_rows)

    def sum_rows(self) -> Sparse:
        if self.mesh is None:
            return sparse.csr_array(self.counted[None] / self.counted.sum())
        return self.at_each_level(self.base.sum_rows())

    def node_index(self) -> pd.Index:
        if self.mesh is None:
            return self.levels
        inner = self.base.node_index().to_frame(index=False)
        return pd.MultiIndex.from_frame(self.levels.to_frame(index=False).merge(inner, how="cross"))

    def start(self, scales: Mapping[str, float]) -> dict[str, float]:
        values = self.base.start(scales)
        if self.is_link("rho"):
            given = self.parameters["rho"].value
            values["rho"] = _START_RHO if given is None else given
        return values

    def ceilings(self, params: Params, nodes: Array) -> dict[str, float]:
        return self.base.ceilings(params, nodes)

    def centres(self, nodes: Array) -> dict[str, dict[str, float]]:
        return self.base.centres(nodes)

    def derived(self, params: Params) -> dict[str, float]:
        return self.base.derived(params)

    def advice(self, params: Params, nodes: Array) -> list[str]:
        return self.base.advice(params, nodes)

    def target_advice(self, params: Params, targets: Array, nodes: Array) -> list[str]:
        return self.base.target_advice(params, targets, nodes)

    def step_advice(self, params: Params, busy: Array | None) -> list[str]:
        return self.base.step_advice(params, busy)

    def rounding_advice(self, params: Params, nodes: Array) -> list[str]:
        return self.base.rounding_advice(params, nodes)


class Walked(Repeated):
    """A `base` block at the first level, to which each later one adds an independent copy."""

    def __init__(self, base: Block, levels: pd.Index) -> None:
        if base.null_rows is not None:
            raise InputError("field cannot be intrinsic in a FieldWalk.")
        super().__init__(base, levels)
        self.linked = True

    def is_link(self, name: str) -> bool:
        return False

    @structural
    def links(self) -> list[Sparse]:
        change = sparse.eye_array(len(self.levels)) - sparse.eye_array(len(self.levels), k=-1)
        return [change.T @ change]


class _RepeatedFactor(PrecisionFactor[Repeated]):
    """Q = T ⊗ Q₀, through the factor of Q₀ alone."""

    def __init__(self, block: Repeated, params: Params) -> None:
        super().__init__(block, params)
        self._base = block.base.factor(params)
        self._count = len(block.levels)
        self.size = self._count * self._base.size
        self.logdet = float(self._count * self._base.logdet + self._link_logdet(params))
        self.pins = block.at_each_level(self._base.pins)
        self.slack = np.tile(self._base.slack, self._count)

    def _link_logdet(self, params: Params) -> Array:
        return self._base.size * self.block.link_logdet(params)

    def logdet_derivative(self, name: str) -> float:
        if self.block.is_link(name):
            return float(complex_step(self._link_logdet, self.params, name))
        return self._count * self._base.logdet_derivative(name)

    @property
    def definite(self) -> KroneckerSum:
        if self.pins is None:
            return self.precision
        return KroneckerSum(self.block.layout, self._base.definite.values)

    def solve(self, rhs: Array) -> Array:
        by_level = rhs.reshape(self._count, self._base.size, -1)
        solved = self._base.solve(by_level.transpose(1, 0, 2).reshape(self._base.size, -1))
        solved = solved.reshape(self._base.size, self._count, -1).transpose(1, 0, 2)
        if self.block.linked:
            weights = self.block.link_weights(self.params)[:, None]
            in_time = _temporal.ModeFactor(self.block.links, weights)
            solved = in_time.solve(solved, _temporal.by_mode)
        return solved.reshape(rhs.shape)
