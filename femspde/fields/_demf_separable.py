"""A DEMF field with α_s = 0: Q = T ⊗ S, where S is the precision of a Matérn field of any ν."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields._block import PrecisionFactor, Separable, structural
from femspde.fields._covariates import Covariates
from femspde.fields._demf_block import DemfBlock, Order
from femspde.fields._derivative import complex_step
from femspde.fields._matern import MaternBlock
from femspde.fields._operator import Operator
from femspde.fields._parameter import Parameter
from femspde.fields._temporal import ModeFactor, by_mode
from femspde.fields._times import TimeAxis
from femspde.fields._whittle import WhittleBlock
from femspde.linalg import Layout
from femspde.mesh import Mesh


class SeparableBlock(DemfBlock):
    """The weights at each time are those of the Matérn block `space`, with all its parts."""

    def __init__(
        self,
        operator: Operator,
        parameters: Mapping[str, Parameter],
        sigma_covariates: Covariates | None,
        axis: TimeAxis,
        order: Order,
        rational_order: int | None,
    ) -> None:
        super().__init__(operator, parameters, sigma_covariates, axis, order)
        own = {name: parameters[name] for name in (self.range_name, "sigma")}
        self._matern = MaternBlock(
            operator, own | {"nu": Parameter(self.nu)}, self.sigma_covariates, rational_order
        )
        self._matern.range_name = self.range_name
        self._matern.fix_nu()
        if self._matern.form.fractional:
            self.arguments["rational_order"] = self._matern.arguments["rational_order"]

    def set_coarser(self, meshes: Sequence[Mesh]) -> None:
        """Those of the parts, for a block that has computed nothing yet."""
        self.arguments["coarser"] = self._matern.arguments["coarser"] = list(meshes)

    @structural
    def space(self) -> WhittleBlock:
        block = self._matern.resolve({}, ())
        if "coarser" in self._matern.arguments:
            self.set_coarser(cast(list[Mesh], self._matern.arguments["coarser"]))
        return block

    @structural
    def layout(self) -> Layout:
        return self.space.layout.through_time(self.energy.matrices, self.mesh.dim)

    @property
    def node_map_in_space(self) -> Sparse | None:
        return self.space.node_map

    @structural
    def separable(self) -> Separable:
        return Separable(self.energy.matrices, self.time_weights, self.space)

    def values(self, params: Params) -> Array:
        return np.outer(self.time_weights(params), self.space.values(params))

    def own_factor(self, params: Params) -> PrecisionFactor:
        return _SeparableFactor(self, params)

    # Any covariates of sigma are `space`'s to apply.
    unit_values = values
    unit_factor = own_factor


class _SeparableFactor(PrecisionFactor[SeparableBlock]):
    """Through the factors of T and S. Vectors are held as (times, weights in space, columns)."""

    def __init__(self, block: SeparableBlock, params: Params) -> None:
        super().__init__(block, params)
        self._space = block.space.own_factor(params)
        self._time = self._in_time(params)
        self._shape = times, width = block.axis.size, self._space.size
        self.size = times * width
        self.logdet = float(width * self._time.logdet().real + times * self._space.logdet)

    def _in_time(self, params: Params) -> ModeFactor:
        return ModeFactor(self.block.energy.matrices, self.block.time_weights(params)[:, None])

    def _logdet_in_time(self, params: Params) -> Scalar:
        return self._in_time(params).logdet()

    def logdet_derivative(self, name: str) -> float:
        times, width = self._shape
        if name in self.block.space.parameters:
            return times * self._space.logdet_derivative(name)
        return width * float(complex_step(self._logdet_in_time, self.params, name))

    def solve(self, rhs: Array) -> Array:
        times, width = self._shape
        solved = self._space.solve(rhs.reshape(times, width, -1).swapaxes(0, 1).reshape(width, -1))
        vectors = np.ascontiguousarray(solved.reshape(width, times, -1).swapaxes(0, 1))
        return self._time.solve(vectors, by_mode).reshape(rhs.shape)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        noise = self._space.sample(size * self._shape[0], rng).reshape(size, *self._shape)
        vectors = np.ascontiguousarray(noise.transpose(1, 2, 0))
        return self._time.back_substitute(vectors, -0.5, by_mode).reshape(self.size, size).T

    def value_variances(self) -> Array:
        in_time = self._time.variances(self.block.axis.at_knots)
        return (in_time * self._space.value_variances()).ravel()
