"""What the fields built on the Whittle operator have in common."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from femspde._errors import InputError
from femspde._types import Array, Params
from femspde.fields import _diagnosis
from femspde.fields._anisotropy import Anisotropy
from femspde.fields._field import Field, structural
from femspde.fields._operator import Operator, log_linear, node_covariates, slopes
from femspde.fields._parameter import Parameter
from femspde.fields._prior import Prior
from femspde.fields._times import TimeAxis
from femspde.linalg import SparseFactor
from femspde.mesh import Mesh

_WORST_CONDITION = 1e13


class WhittleField(Field):
    """A field that is a function of one `Operator`, times a sigma that may vary in space."""

    _range_name = "range"

    def __init__(
        self,
        mesh: Mesh,
        parameters: Mapping[str, Parameter],
        operator: Operator,
        sigma_covariates: Any,
        axis: TimeAxis | None = None,
    ) -> None:
        self._operator = operator
        self._sigma_covariates = node_covariates("sigma_covariates", sigma_covariates, mesh)
        extra = operator.parameters | slopes("sigma", self._sigma_covariates)
        if clash := set(extra) & set(parameters):
            raise InputError(f"A covariate's name gives a second parameter {clash.pop()!r}.")
        super().__init__(mesh, {**parameters, **extra}, times=axis)
        self._arguments = {
            "mesh": mesh,
            **operator.arguments,
            "sigma_covariates": self._sigma_covariates,
        }

    @property
    def anisotropy(self) -> Anisotropy | None:
        """The ratio and angle, if the field has geometric anisotropy."""
        return self._operator.anisotropy(self.params)

    def _unit_values(self, params: Params) -> Array:
        """`_values`, but for the covariates of sigma."""
        raise NotImplementedError

    def _unit_prior(self, params: Params) -> Prior:
        raise NotImplementedError

    def _log_scale(self, params: Params) -> Array:
        return log_linear("sigma", self._sigma_covariates, params)[self._operator.free]

    def _values(self, params: Params) -> Array:
        values = self._unit_values(params)
        if not self._sigma_covariates:
            return values
        inverse, space = np.exp(-self._log_scale(params)), self._layout.space
        return values * (inverse[space.rows] * inverse[space.columns])

    def _prior(self, params: Params) -> Prior:
        prior = self._unit_prior(params)
        return _ScaledPrior(self, params, prior) if self._sigma_covariates else prior

    @structural
    def _unit(self) -> "WhittleField":
        """This field without the covariates of sigma."""
        if not self._sigma_covariates:
            return self
        plain = self.with_params()
        plain._sigma_covariates = {}
        return plain

    def _highest_power(self, params: Params) -> float:
        raise NotImplementedError

    def _ceilings(self, params: Params, nodes: Array) -> dict[str, float]:
        # The precision's condition number is about (range / edge)^(2 · power).
        edge = _diagnosis.typical_edge(self._mesh, nodes)
        return {self._range_name: edge * _WORST_CONDITION ** (0.5 / self._highest_power(params))}

    def _derived(self, params: Params) -> dict[str, float]:
        found = self._operator.anisotropy(params)
        if found is None:
            return {}
        if self._mesh.dim == 2:
            return {"ratio": found.ratio, "angle": found.angle}
        names = ["ratio_middle", "ratio", "yaw", "pitch", "roll"]
        return dict(zip(names, [*found.ratio, *found.angle], strict=True))

    def _diagnose(self, params: Params, nodes: Array) -> list[str]:
        operator = self._operator
        local = np.exp(
            log_linear("range", operator.covariates, params) + np.zeros(self._mesh.n_nodes)
        )
        reach = params[self._range_name] * float(np.median(local[nodes]))
        return _diagnosis.mesh_advice(self._mesh, reach, nodes, margin=not operator.dirichlet)


class _ScaledPrior(Prior):
    """Another prior's field, multiplied node by node."""

    field: WhittleField

    def __init__(self, field: WhittleField, params: Params, unit: Prior) -> None:
        super().__init__(field, params)
        self._unit, self.size, self._blocks = unit, unit.size, field._layout.time.size
        self._scale = np.tile(np.exp(field._log_scale(params)), self._blocks)
        self.logdet = unit.logdet - 2 * float(np.log(self._scale).sum())

    def tangent(self, params: Params) -> Any:
        return self._unit.tangent(params) - 2 * self._blocks * self.field._log_scale(params).sum()

    def solve(self, rhs: Array) -> Array:
        return (self._unit.solve((rhs.T * self._scale).T).T * self._scale).T

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._unit.sample(size, rng) * self._scale

    def diagonal(self) -> Array:
        return self._unit.diagonal() * self._scale**2


class Powers:
    """The precisions Kₚ = D(D⁻¹K)ᵖ, handled through one factor of the much sparser K."""

    def __init__(self, operator: Operator, mass: Array, values: Array) -> None:
        self.operator, self.mass, self.values = operator, mass, values

    @cached_property
    def factor(self) -> SparseFactor:
        return self.operator.factorise(self.values)

    @cached_property
    def _inverse(self) -> Array:
        return self.operator.inverse(self.factor)

    def logdet(self, power: int) -> float:
        own = power * self.factor.logdet if power else 0.0
        return own - (power - 1) * float(np.log(self.mass).sum())

    def tangent(self, power: int, mass: Array, values: Array) -> Any:
        """`logdet` to first order, at a nearby complex pencil."""
        own = power * (self._inverse @ np.imag(values)) * 1j if power else 0.0
        return own - (power - 1) * np.log(mass).sum()

    def smooth(self, vectors: Array, times: int) -> Array:
        """(K⁻¹D)^times vectors."""
        for _ in range(times):
            vectors = self.factor.solve((vectors.T * self.mass).T)
        return vectors

    def solve(self, power: int, rhs: Array) -> Array:
        return self.smooth((rhs.T / self.mass).T, power)

    def colour(self, power: int, white: Array) -> Array:
        start = self.factor.colour(white) if power % 2 else white / np.sqrt(self.mass)[:, None]
        return self.smooth(start, power // 2)
