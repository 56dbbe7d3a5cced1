"""What the fields built on the Whittle operator have in common."""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from femspde._errors import InputError
from femspde._types import Array, Params, Scalar, Sparse, Times
from femspde.fields import _diagnosis
from femspde.fields._anisotropy import Anisotropy
from femspde.fields._block import PrecisionFactor, structural
from femspde.fields._covariates import Covariates, log_linear, node_covariates, slopes
from femspde.fields._derivative import complex_step
from femspde.fields._field import Field
from femspde.fields._mesh_block import MeshBlock
from femspde.fields._operator import Operator
from femspde.fields._parameter import Parameter
from femspde.fields._times import TimeAxis
from femspde.linalg import SparseFactor

_WORST_CONDITION = 1e13
_NEAR_INTEGER = 1e-5  # at an integer α, all parts but one would have infinite precision


def off_whole(nu: Scalar, half_dim: float, whole: int) -> tuple[Scalar, Scalar]:
    """ν, and the fraction by which α exceeds `whole`, both moved a little if that is 0 or 1."""
    fraction = nu + half_dim - whole
    nudge = np.clip(fraction.real, _NEAR_INTEGER, 1 - _NEAR_INTEGER) - fraction.real
    return nu + nudge, fraction + nudge


class WhittleBlock(MeshBlock):
    """A function of one `Operator`, times a sigma that may vary in space."""

    range_name = "range"

    def __init__(
        self,
        operator: Operator,
        parameters: Mapping[str, Parameter],
        sigma_covariates: Covariates | None,
        axis: TimeAxis | None = None,
    ) -> None:
        self.operator = operator
        self.needs_margin = not operator.dirichlet
        self.sigma_covariates = node_covariates("sigma_covariates", sigma_covariates, operator.mesh)
        extra = operator.parameters | slopes("sigma", self.sigma_covariates)
        if clash := set(extra) & set(parameters):
            raise InputError(f"A covariate's name gives a second parameter {clash.pop()!r}.")
        super().__init__(operator.mesh, {**parameters, **extra}, axis)
        self.arguments = {
            "mesh": self.mesh,
            **operator.arguments,
            "sigma_covariates": self.sigma_covariates,
        }

    @abstractmethod
    def unit_values(self, params: Params) -> Array:
        """`values`, but for the covariates of sigma."""

    @abstractmethod
    def unit_factor(self, params: Params) -> PrecisionFactor:
        """`own_factor`, for a block with no covariates of sigma."""

    @abstractmethod
    def highest_power(self, params: Params) -> float:
        """Of the operator, in the precision."""

    def log_scale(self, params: Params) -> Array:
        """log(sigma at each free node / sigma)."""
        return log_linear("sigma", self.sigma_covariates, params)[self.operator.free]

    def values(self, params: Params) -> Array:
        values = self.unit_values(params)
        if not self.sigma_covariates:
            return values
        inverse = np.exp(-self.log_scale(params))
        space = self.layout.space
        return values * (inverse[space.rows] * inverse[space.columns])

    def own_factor(self, params: Params) -> PrecisionFactor:
        if not self.sigma_covariates:
            return self.unit_factor(params)
        return _ScaledFactor(self, params, self._unit.unit_factor(params))

    @structural
    def _unit(self) -> "WhittleBlock":
        """This block without the covariates of sigma."""
        plain = copy.copy(self)
        plain.sigma_covariates = {}
        return plain

    def on_axis(self, axis: TimeAxis) -> Self:
        changed = self.restructured()
        changed.axis = axis
        changed.arguments = {**self.arguments, "times": axis}
        return changed

    def ceilings(self, params: Params, nodes: Array) -> dict[str, float]:
        # The precision's condition number is about (range / edge)^(2 · power).
        edge = _diagnosis.typical_edge(self.mesh, nodes)
        longest = edge * _WORST_CONDITION ** (0.5 / self.highest_power(params))
        log_factors = np.broadcast_to(self.operator.log_factors(params), self.mesh.n_nodes)
        return {self.range_name: longest * float(np.exp(-log_factors[nodes].mean()))}

    def centres(self, nodes: Array) -> dict[str, dict[str, float]]:
        scaled = [
            (self.range_name, "range", self.operator.covariates),
            ("sigma", "sigma", self.sigma_covariates),
        ]
        return {
            name: {f"{prefix}_{key}": float(v[nodes].mean()) for key, v in covariates.items()}
            for name, prefix, covariates in scaled
            if covariates
        }

    def derived(self, params: Params) -> dict[str, float]:
        found = self.operator.anisotropy(params)
        if found is None:
            return {}
        names = ["ratio", "angle"]
        if self.mesh.dim == 3:
            names = ["ratio_middle", "ratio", "yaw", "pitch", "roll"]
        return dict(zip(names, np.r_[found.ratio, found.angle].tolist(), strict=True))

    def ranges(self, params: Params) -> Array:
        factors = np.exp(self.operator.log_factors(params))
        return np.broadcast_to(params[self.range_name] * factors, self.mesh.n_nodes)


class WhittleField(Field):
    """A field whose block is a `WhittleBlock`. Its precision is no sum of fixed matrices."""

    _block: WhittleBlock

    def _hold(self, block: MeshBlock) -> None:
        kind = type(self)
        if kind.matrices is not Field.matrices or kind.coefficients is not Field.coefficients:
            raise InputError(
                f"{kind.__name__} overrides matrices() or coefficients(), which its parent does "
                "not use. To define a precision that way, derive from Field itself."
            )
        super()._hold(block)

    def _on_knots(self, times: Times) -> Self:
        """`with_times`, for a field whose formulas hold on any knots."""
        assert self._block.axis is not None
        return self._holding(self._block.on_axis(TimeAxis.of(times, self._block.axis.period)))

    @property
    def anisotropy(self) -> Anisotropy | None:
        """The ratio and angle, if the field has geometric anisotropy."""
        return self._block.operator.anisotropy(self.params)


class _ScaledFactor(PrecisionFactor[WhittleBlock]):
    """Q = S⁻¹ Q₀ S⁻¹, through the factor of Q₀. The diagonal S scales the field at each node."""

    def __init__(self, block: WhittleBlock, params: Params, unit: PrecisionFactor) -> None:
        super().__init__(block, params)
        self._unit = unit
        self._copies = block.layout.time.size
        self._scale = np.tile(np.exp(block.log_scale(params)), self._copies)
        self.size = unit.size
        self.logdet = unit.logdet + float(self._logdet_change(params))

    def _logdet_change(self, params: Params) -> Array:
        return -2 * self._copies * self.block.log_scale(params).sum()

    def logdet_derivative(self, name: str) -> float:
        of_scale = complex_step(self._logdet_change, self.params, name)
        return self._unit.logdet_derivative(name) + float(of_scale)

    def solve(self, rhs: Array) -> Array:
        scaled = (rhs.T * self._scale).T
        return (self._unit.solve(scaled).T * self._scale).T

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._unit.sample(size, rng) * self._scale

    def value_variances(self) -> Array:
        at_nodes = np.exp(2 * log_linear("sigma", self.block.sigma_covariates, self.params))
        return (self._unit.value_variances().reshape(-1, len(at_nodes)) * at_nodes).ravel()

    def variance(self, rows: Sparse) -> Array:
        return self._unit.variance(rows @ sparse.diags_array(self._scale))


class Powers:
    """The precisions Kₚ = D(D⁻¹K)ᵖ, handled through one factor of the much sparser K.

    `mass` is the diagonal of D, and `values` is K on the operator's `pattern(1)`.
    """

    def __init__(self, operator: Operator, mass: Array, values: Array) -> None:
        self.operator = operator
        self.mass = mass
        self.values = values

    @cached_property
    def factor(self) -> SparseFactor:
        return self.operator.factorise(self.values)

    @cached_property
    def _inverse(self) -> Array:
        return self.operator.inverse(self.factor)

    def shifted(self, shift: float) -> "Powers":
        """Those of K + shift · D."""
        return Powers(
            self.operator, self.mass, self.operator.shifted(self.mass, self.values, shift)
        )

    def logdet(self, power: int) -> float:
        """log det Kₚ = p log det K − (p − 1) log det D."""
        of_k = power * self.factor.logdet if power else 0.0
        return of_k - (power - 1) * float(np.log(self.mass).sum())

    def logdet_linearised(self, power: int, mass: Array, values: Array) -> Scalar:
        """For a pencil that is a complex step away, a number whose imaginary part is that of
        `logdet` there: d log det K = tr(K⁻¹ dK)."""
        of_k = power * (self._inverse @ np.imag(values)) * 1j if power else 0.0
        return of_k - (power - 1) * np.log(mass).sum()

    def smooth(self, vectors: Array, times: int) -> Array:
        """(K⁻¹D)^times vectors."""
        for _ in range(times):
            vectors = self.factor.solve((vectors.T * self.mass).T)
        return vectors

    def solve(self, power: int, rhs: Array) -> Array:
        return self.smooth((rhs.T / self.mass).T, power)

    def colour(self, power: int, white: Array) -> Array:
        """Draws from N(0, Kₚ⁻¹): each smoothing raises the power by two."""
        start = self.factor.colour(white) if power % 2 else white / np.sqrt(self.mass)[:, None]
        return self.smooth(start, power // 2)

    def draw_shifted(
        self,
        shifted: "Powers",
        shift: float,
        power: int,
        size: int,
        rng: np.random.Generator,
        *,
        sparing: bool = False,
    ) -> Array:
        """Columns drawn with the precision (K + tD)(D⁻¹K)ᵖ, for the `shifted` K + tD. If `sparing`,
        factors that are not there yet are held one at a time."""
        passing = [powers for powers in (self, shifted) if "factor" not in vars(powers)]

        def release() -> None:
            for powers in passing if sparing else ():
                vars(powers).pop("factor", None)

        def white() -> Array:
            return rng.standard_normal((size, len(self.mass))).T

        if power % 2:
            # (K + tD)D⁻¹K = K(D⁻¹ + tK⁻¹)K has no sparse root: draw with this covariance, then
            # solve, in which the outer K cancels.
            rough = self.colour(0, white()) + np.sqrt(shift) * self.colour(1, white())
            release()
            draw = shifted.smooth(rough, 1)
        else:
            draw = shifted.colour(1, white())
        release()
        return self.smooth(draw, power // 2)
