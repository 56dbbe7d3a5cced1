"""A block of the latent vector, and its precision Q(θ): all that `inference` sees of a field.

    Block ─θ─► PrecisionFactor: log det Q, its derivatives, solves and draws

A block's unknowns are its *weights*. They are usually the values at the nodes, and `node_map`
leads from them to the nodes where they are not. With splines in time it leads to each node's
coefficients, and only `value_map` to what the field is at the knots.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from femspde._errors import ConvergenceWarning, InputError, warn
from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields._derivative import complex_step, derivative
from femspde.fields._parameter import Parameter, checked_parameters, start_value
from femspde.fields._times import TimeAxis
from femspde.linalg import Factor, KroneckerSum, Layout, System, analyse
from femspde.mesh import Mesh

T = TypeVar("T")
_LOGDET_TOLERANCE = 0.05  # by which a field's own log-determinant may differ from its factor's


class structural(Generic[T]):
    """A cached property that no parameter affects, so that copies with other values share it."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, block: "Block", owner: type | None = None) -> T:
        if block is None:
            return self
        key = self._compute.__qualname__
        if key not in block.shared:
            block.shared[key] = self._compute(block)
        return block.shared[key]


class Definition(Protocol):
    """The members through which a public `Field` defines its block."""

    def matrices(self) -> Sequence[Sparse | tuple[Sparse, Sparse]]: ...

    def coefficients(self, params: Params) -> Sequence[Scalar]: ...

    def log_determinant(self, params: Params) -> Scalar: ...

    def with_params(self, **values: float | None) -> Self: ...


class Separable(NamedTuple):
    """Q = (Σₖ weights(θ)[k] matrices[k]) ⊗ the Q of `space`. The weights are analytic in θ."""

    matrices: Sequence[Sparse]
    weights: Callable[[Params], Array]
    space: "Block"


class Block(ABC):
    """`layout.size` weights with the prior N(0, Q(θ)⁻¹), which give values of this `shape`."""

    definition: Definition  # the field that the block belongs to, if there is one
    exact_steps = False  # a further knot in time leaves the field at the others as it is
    has_own_logdet = False  # the definition's `log_determinant` takes the place of the factor's

    def __init__(
        self, parameters: Mapping[str, Parameter], mesh: Mesh | None, axis: TimeAxis | None
    ) -> None:
        self.parameters = checked_parameters(parameters)
        self.mesh = mesh
        self.axis = axis
        self.arguments: dict[str, object] = {}  # what rebuilds a built-in field, for saving
        self.shared: dict[str, Any] = {}

    def restructured(self) -> Self:
        """A copy that shares no `structural` property, so that its structure may be changed."""
        changed = copy.copy(self)
        changed.shared = {}
        return changed

    # The precision

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The pattern of Q, which no parameter changes."""

    @abstractmethod
    def values(self, params: Params) -> Array:
        """Q on the layout, as (time matrices, entries in space)."""

    def precision(self, params: Params) -> KroneckerSum:
        return KroneckerSum(self.layout, self.values(params))

    def derivative(self, params: Params, name: str) -> KroneckerSum:
        """∂Q/∂name. This default needs `values` to be analytic in the parameters."""
        return KroneckerSum(self.layout, complex_step(self.values, params, name))

    @abstractmethod
    def own_factor(self, params: Params) -> "PrecisionFactor":
        """The best way that this kind of block knows to handle Q."""

    def factor(self, params: Params) -> "PrecisionFactor":
        return _GivenLogdet(self, params) if self.has_own_logdet else self.own_factor(params)

    @property
    def needs_dense_modes(self) -> bool:
        """Whether log det Q takes a dense eigendecomposition that is too large to be cheap."""
        return False

    @structural
    def system(self) -> System:
        """The analysis of Q alone."""
        return analyse([self.layout], sparse.csr_array((0, self.layout.size)))

    @property
    def separable(self) -> Separable | None:
        """Q as a product of time and space, if it is a proper one on a mesh."""
        if self.mesh is None or self.axis is not None or self.null_rows is not None:
            return None
        return Separable([sparse.eye_array(1)], lambda params: np.ones(1), self)

    def resolve(self, params: Params, moving: Sequence[str]) -> "Block":
        """The form of this block whose layout suits these values, while those in `moving` vary."""
        return self

    # From the weights to the nodes

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """([levels,] [times,] [nodes])."""

    @abstractmethod
    def node_index(self) -> pd.Index:
        """A label for each value."""

    @property
    def node_map(self) -> Sparse | None:
        """The matrix from the weights to the values at the nodes, unless they are the same."""
        return None

    def weights_at(self, node_rows: Sparse) -> Sparse:
        """Rows over the nodes, as rows over the weights."""
        return node_rows if self.node_map is None else sparse.csr_array(node_rows @ self.node_map)

    @property
    def value_map(self) -> Sparse | None:
        """The matrix from the weights to the values of `shape`, unless they are the same."""
        return self.node_map

    def value_rows(self) -> Sparse:
        """Each of those values as a row over the weights."""
        rows = self.value_map
        return sparse.csr_array(sparse.eye_array(self.layout.size) if rows is None else rows)

    # Constraints

    @property
    def null_rows(self) -> Sparse | None:
        """For an intrinsic field, one weighted mean for each direction that Q leaves free."""
        return None

    @abstractmethod
    def sum_rows(self) -> Sparse:
        """One row over the weights for each sum that `sum_to_zero` constrains."""

    # Starts and advice. `nodes` are those that have data.

    def start(self, scales: Mapping[str, float]) -> dict[str, float]:
        """The values that suit the data's scales, which are by unit. A parameter with no unit keeps
        the value that it has."""
        return {
            name: start_value(p, scales) if p.unit or p.value is None else p.value
            for name, p in self.parameters.items()
        }

    def ceilings(self, params: Params, nodes: Array) -> dict[str, float]:
        """Values above which rounding would swamp the likelihood."""
        return {}

    def centres(self, nodes: Array) -> dict[str, dict[str, float]]:
        """{a parameter that exp(Σ slope · covariate) scales: {slope: its covariate's mean}}."""
        return {}

    def derived(self, params: Params) -> dict[str, float]:
        """Quantities that are easier to read than the parameters they follow from."""
        return {}

    def advice(self, params: Params, nodes: Array) -> list[str]:
        """What to change, if the mesh does not suit these values."""
        return []

    def target_advice(self, params: Params, targets: Array, nodes: Array) -> list[str]:
        """The same for new rows, whose nodes are the `targets`."""
        return []

    def step_advice(self, params: Params, busy: Array | None) -> list[str]:
        """The same for the knots. With `exact_steps`, only the `busy` ones matter: with data."""
        return []

    def rounding_advice(self, params: Params, nodes: Array) -> list[str]:
        """The same, if rounding spoils a solver that has the precision's entries."""
        return []


B = TypeVar("B", bound=Block)


class PrecisionFactor(Factor, Generic[B]):
    """A block's Q at given parameters: a `Factor` that can also differentiate log det Q.

    A singular Q is factorised with `pins`: rows (k, size) that pick the weights whose diagonal was
    raised, each by 1 / `slack`.
    """

    pins: Sparse | None = None
    slack: Array = np.zeros(0)

    def __init__(self, block: B, params: Params) -> None:
        self.block = block
        self.params = params

    @abstractmethod
    def logdet_derivative(self, name: str) -> float:
        """∂ log det Q / ∂name."""

    def logdet_derivatives(self, name: str) -> Array | float:
        """Independent estimates of that, up to a constant, if it is their mean."""
        return 0.0

    @cached_property
    def precision(self) -> KroneckerSum:
        return self.block.precision(self.params)

    def derivative(self, name: str) -> KroneckerSum:
        """∂Q/∂name."""
        return self.block.derivative(self.params, name)

    @property
    def definite(self) -> KroneckerSum:
        """The precision with any pins added."""
        return self.precision

    @cached_property
    def cholesky(self) -> Factor:
        """The plain factor of `definite`, which subclasses avoid where they can."""
        system = self.block.system
        no_rows = sparse.csr_array((0, self.precision.layout.size))
        return system.factorise([self.definite], system.gram(no_rows, np.zeros(0)))

    def colour(self, white: Array) -> Array:
        return self.cholesky.colour(white)

    def diagonal(self) -> Array:
        return self.cholesky.diagonal()

    def value_variances(self) -> Array:
        """Those of the block's values, in one vector."""
        if (rows := self.block.value_map) is None:
            return self.diagonal()
        picks = np.all(rows.data == 1)  # one weight of each independent part
        return rows @ self.diagonal() if picks else self.variance(rows)

    def forcing(self, size: int, rng: np.random.Generator) -> Array:
        """Columns drawn from N(0, Q)."""
        return self.precision @ self.sample(size, rng).T


class _GivenLogdet(PrecisionFactor[Block]):
    """Q with the log-determinant that a user's field gives. It is factorised only if need be."""

    def __init__(self, block: Block, params: Params) -> None:
        super().__init__(block, {name: params[name] for name in block.parameters})
        self.size = block.layout.size
        given = block.definition.log_determinant(self.params)
        if np.ndim(given):
            raise InputError(f"log_determinant() must give one number, not {np.shape(given)}.")
        self.logdet = float(np.real(given))
        if block.null_rows is not None:
            self.pins = self._factor.pins
            self.slack = self._factor.slack

    @cached_property
    def _factor(self) -> PrecisionFactor:
        factor = self.block.own_factor(self.params)
        agrees = abs(self.logdet - factor.logdet) < _LOGDET_TOLERANCE
        if not agrees and not self.block.shared.get("logdet doubted"):
            self.block.shared["logdet doubted"] = True
            warn(
                f"{type(self.block.definition).__name__}.log_determinant() gives "
                f"{self.logdet:.8g} at {self.params}, but the precision has {factor.logdet:.8g}. "
                "Likelihoods and estimates rest on the first.",
                ConvergenceWarning,
            )
        return factor

    def logdet_derivative(self, name: str) -> float:
        function = self.block.definition.log_determinant
        parameter = self.block.parameters[name]
        return float(derivative(function, self.params, name, parameter, analytic=False))

    @property
    def definite(self) -> KroneckerSum:
        return self.precision if self.pins is None else self._factor.definite

    def solve(self, rhs: Array) -> Array:
        return self._factor.solve(rhs)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._factor.sample(size, rng)

    def diagonal(self) -> Array:
        return self._factor.diagonal()
