"""Fields on levels rather than on meshes: group effects, AR(1), random walks and replicates."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from femspde._errors import InputError
from femspde._types import Array, Params, Sparse
from femspde.fields import _temporal
from femspde.fields._field import Field, structural
from femspde.fields._markov import IntrinsicField
from femspde.fields._parameter import Parameter, checked
from femspde.fields._prior import Prior
from femspde.fields._times import TimeAxis
from femspde.linalg import KroneckerSum, Layout, Pattern
from femspde.mesh import geometry_of


class Walk(IntrinsicField):
    """A random walk of order 1 or 2 on knots of any spacing."""

    def __init__(self, axis: TimeAxis, order: int, sigma: float | None) -> None:
        super().__init__(axis.mesh, {"sigma": Parameter(sigma, unit="response")})
        self.knots, self._order = axis, order

    def _structure(self) -> Sparse:
        return _temporal.energy_matrices(self.knots, self._order)[2 * self._order]

    @structural
    def _null_rows(self) -> Sparse:
        weights = (
            geometry_of(self._mesh).node_measures / geometry_of(self._mesh).node_measures.sum()
        )
        if self._order == 1 or self.knots.period is not None:
            return sparse.csr_array(weights[None])
        centred = self.knots.knots - weights @ self.knots.knots
        return sparse.csr_array(
            np.array([weights, weights * centred / np.sqrt(weights @ centred**2)])
        )

    def _node_index(self) -> pd.Index:
        return pd.Index(self.knots.labels, name="knot")


class Unit(Field):
    """One normal variable: what a group effect or a plain AR(1) repeats."""

    def __init__(self, sigma: float | None) -> None:
        self._parameters = checked({"sigma": Parameter(sigma, unit="response")})
        self._axis, self._shared = None, {}

    @property
    def _shape(self) -> tuple[int, ...]:
        return ()

    @structural
    def _layout(self) -> Layout:
        return Layout(Pattern(sparse.eye_array(1)))

    def _values(self, params: Params) -> Array:
        return np.array([[params["sigma"] ** -2]])


class Repeated(Field):
    """A field at each of some levels: independent, or an AR(1) over them if `rho` is given.

    `counted` marks the levels that the data had; later ones stay out of a sum-to-zero constraint.
    """

    def __init__(self, base: Field, levels: pd.Index, rho: Parameter | None = None) -> None:
        if base._null_rows is not None and rho is not None:
            raise InputError("field cannot be intrinsic in an AR1.")
        self.base, self.levels, self._linked = base, levels, rho is not None
        self.counted = np.ones(len(levels), bool)
        self._parameters = {**base._parameters, **({} if rho is None else checked({"rho": rho}))}
        self._axis, self._shared = base._axis, {}
        self._variants: dict[Field, Repeated] = {}
        if not isinstance(base, Unit):
            self._mesh = base._mesh

    def over(self, base: Field, levels: pd.Index) -> "Repeated":
        changed = copy.copy(self)
        changed.base, changed.levels, changed._axis = base, levels, base._axis
        changed.counted = levels.isin(self.levels[self.counted])
        changed._shared, changed._variants = {}, {}
        return changed

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.levels), *self.base._shape)

    @structural
    def _links(self) -> list[Sparse]:
        size = len(self.levels)
        if not self._linked:
            return [sparse.eye_array(size)]
        inner = np.ones(size)
        np.subtract.at(inner, [0, -1], 1)
        beside = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1)
        return [sparse.eye_array(size), sparse.diags_array(inner), beside]

    def _link_weights(self, params: Params) -> Array:
        if not self._linked:
            return np.ones(1)
        return np.array([1, params["rho"] ** 2, -params["rho"]]) / (1 - params["rho"] ** 2)

    @structural
    def _layout(self) -> Layout:
        inner = self.base._layout
        matrices = [sparse.kron(link, time) for link in self._links for time in inner.time_matrices]
        temporal = inner.temporal or (
            self._linked and inner.time.size == 1 and inner.space.size > 1
        )
        dim = 1 if isinstance(self.base, Unit) else self._mesh.dim
        return Layout(inner.space, matrices, temporal=temporal, dim=dim)

    def _values(self, params: Params) -> Array:
        values = self.base._values(params)
        return np.concatenate([weight * values for weight in self._link_weights(params)])

    def _prior(self, params: Params) -> Prior:
        return _RepeatedPrior(self, params)

    def _each(self, rows: Sparse | None) -> Sparse | None:
        return (
            None if rows is None else sparse.kron(sparse.eye_array(len(self.levels)), rows, "csr")
        )

    @structural
    def _node_map(self) -> Sparse | None:
        return self._each(self.base._node_map)

    @structural
    def _null_rows(self) -> Sparse | None:
        return self._each(self.base._null_rows)

    def _sums(self) -> Sparse:
        if isinstance(self.base, Unit):
            return sparse.csr_array(self.counted[None] / self.counted.sum())
        return self._each(self.base._sums())

    def _node_index(self) -> pd.Index:
        if isinstance(self.base, Unit):
            return self.levels
        inner = self.base._node_index().to_frame(index=False)
        return pd.MultiIndex.from_frame(self.levels.to_frame(index=False).merge(inner, how="cross"))

    def _resolve(self, params: Params, moving: Sequence[str]) -> Field:
        base = self.base._resolve(params, moving)
        if base is self.base:
            return self
        if base not in self._variants:
            self._variants[base] = self.over(base, self.levels)
        return self._variants[base]

    def _start(self, scales: Mapping[str, float]) -> dict[str, float]:
        return {"rho": 0.5} | self.base._start(scales)

    def _ceilings(self, params: Params, nodes: Array) -> dict[str, float]:
        return self.base._ceilings(params, nodes)

    def _derived(self, params: Params) -> dict[str, float]:
        return self.base._derived(params)

    def _diagnose(self, params: Params, nodes: Array) -> list[str]:
        return self.base._diagnose(params, nodes)


class _RepeatedPrior(Prior):
    """Q = T ⊗ Q₀, through the prior of Q₀ alone."""

    field: Repeated

    def __init__(self, field: Repeated, params: Params) -> None:
        super().__init__(field, params)
        self._base, self._count = field.base._prior(params), len(field.levels)
        self.size = self._count * self._base.size
        self.logdet = float(self._count * self._base.logdet + self._link_logdet(params))
        self.pins = field._each(self._base.pins)
        self.slack = np.tile(self._base.slack, self._count)

    def _link_logdet(self, params: Params) -> Any:
        rho = params["rho"] if self.field._linked else 0.0
        return -self._base.size * (self._count - 1) * np.log(1 - rho**2)

    def tangent(self, params: Params) -> Any:
        return self._count * self._base.tangent(params) + self._link_logdet(params)

    @property
    def definite(self) -> KroneckerSum:
        if self.pins is None:
            return self.precision
        return KroneckerSum(self.field._layout, self._base.definite.values)

    def solve(self, rhs: Array) -> Array:
        by_level = rhs.reshape(self._count, self._base.size, -1)
        solved = self._base.solve(by_level.transpose(1, 0, 2).reshape(self._base.size, -1))
        solved = solved.reshape(self._base.size, self._count, -1).transpose(1, 0, 2)
        if self.field._linked:
            weights = self.field._link_weights(self.params)[:, None]
            solved = _temporal.ModeFactor(self.field._links, weights).solve(
                solved, _temporal.by_mode
            )
        return solved.reshape(rhs.shape)
