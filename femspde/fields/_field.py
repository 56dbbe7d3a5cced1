"""The protocol that every field follows, and what users can do with any of them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params, Seed, Sparse
from femspde.fields import _diagnosis
from femspde.fields._parameter import Parameter, checked, derivative
from femspde.fields._prior import FactorisedPrior, Prior
from femspde.fields._times import TimeAxis
from femspde.linalg import KroneckerSum, Layout, Pattern, analyse, batches
from femspde.mesh import Mesh, geometry_of, require_mesh

if TYPE_CHECKING:
    from femspde.linalg._sparse.system import System

T = TypeVar("T")


class structural(Generic[T]):
    """A cached property that no parameter affects, so copies with other values share it."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, field: Any, owner: Any = None) -> T:
        if field is None:
            return self  # type: ignore[return-value]
        key = self._compute.__qualname__
        if key not in field._shared:
            field._shared[key] = self._compute(field)
        return field._shared[key]


def combine(weights: Array, stack: Array) -> Array:
    """weights @ stack, without making a complex copy of the large real stack."""
    if not np.iscomplexobj(weights):
        return weights @ stack
    result = np.empty((len(weights), stack.shape[1]), complex)
    result.real, result.imag = weights.real @ stack, weights.imag @ stack
    return result


def row_products(outer: Sparse, inner: Sparse) -> Sparse:
    """Row i is the Kronecker product of the two matrices' rows i."""
    owner = np.repeat(np.arange(outer.shape[0]), np.diff(outer.indptr))
    copies = inner[owner]
    lengths, width = np.diff(copies.indptr), outer.shape[1] * inner.shape[1]
    index = np.int32 if max(width, copies.nnz) < 2**31 else np.int64
    columns = copies.indices + np.repeat(outer.indices.astype(index) * inner.shape[1], lengths)
    entries = (copies.data * np.repeat(outer.data, lengths), columns, copies.indptr[outer.indptr])
    return sparse.csr_array(entries, shape=(outer.shape[0], width))


class Field:
    """A Gaussian field on a mesh, whose precision is Σₖ cₖ(θ) Mₖ with fixed sparse Mₖ.

    To write one, pass the parameters to this constructor and define `matrices` and
    `coefficients`. Sampling, kriging, fitting and exact gradients follow. Fields are immutable.
    """

    _arguments: dict[str, Any]  # what rebuilds a built-in field, for saving

    def __init__(
        self,
        mesh: Mesh,
        parameters: Mapping[str, Parameter],
        *,
        times: Any = None,
        period: float | None = None,
    ) -> None:
        self._mesh = require_mesh(mesh)
        self._parameters = checked(parameters)
        self._axis = None if times is None else TimeAxis.of(times, period)
        self._shared: dict[Any, Any] = {}

    def matrices(self) -> Sequence[Any]:
        """The Mₖ. In space-time each is a pair (time matrix, space matrix), for their Kronecker
        product."""
        raise NotImplementedError(f"{type(self).__name__} does not define matrices().")

    def coefficients(self, params: Params) -> Sequence[Any]:
        """The cₖ. Use NumPy functions that accept complex numbers (no `abs`, no comparisons):
        derivatives are taken by the complex step."""
        raise NotImplementedError(f"{type(self).__name__} does not define coefficients().")

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @property
    def times(self) -> Any:
        """The knots in time, or None for a spatial field."""
        return None if self._axis is None else self._axis.labels

    @property
    def params(self) -> dict[str, float | None]:
        """The parameters' values; None where one was left out."""
        return {name: parameter.value for name, parameter in self._parameters.items()}

    def with_params(self, **values: float | None) -> Self:
        """A copy with some parameters changed. It shares all matrices with this field."""
        changed = copy.copy(self)
        changed._parameters = dict(self._parameters)
        for name, value in values.items():
            _checks.one_of("A parameter", name, self._parameters)
            changed._parameters[name] = self._parameters[name]._with(name, value)
        return changed

    def precision(self) -> Sparse:
        """The sparse precision Q of the weights. In space-time, space runs fastest."""
        field, params = self._ready()
        return field._precision(params).tocsc().copy()

    def projector(self, points: Any) -> Sparse:
        """The matrix from the weights to the field at points; in space-time, time comes last."""
        field = self._resolve(self.params, ())
        return field._weights_at(self._node_projector(points))

    def variance(self) -> Array:
        """Marginal variances, as (n_nodes,) or (n_times, n_nodes)."""
        field, params = self._ready()
        variances = field._prior(params).diagonal()
        # The parts that the node map adds up are independent.
        node_map = field._node_map
        return (variances if node_map is None else node_map @ variances).reshape(self._shape)

    def sample(self, size: int = 1, *, rng: Seed = None) -> Array:
        """Draws at the nodes, as (size, n_nodes) or (size, n_times, n_nodes)."""
        field, params = self._ready()
        draws = field._prior(params).sample(_checks.count("size", size), _checks.generator(rng))
        if field._node_map is not None:
            draws = (field._node_map @ draws.T).T
        return draws.reshape(size, *self._shape)

    def covariance(self, a: Any, b: Any) -> Array:
        """The (len(a), len(b)) covariances between points; in space-time, time comes last."""
        field, params = self._ready()
        left, right = self.projector(a), self.projector(b)
        if swapped := left.shape[0] < right.shape[0]:
            left, right = right, left
        prior = field._prior(params)
        result = np.empty((left.shape[0], right.shape[0]))
        for batch in batches(*right.shape):
            result[:, batch] = left @ prior.solve(right[batch].toarray().T)
        return result.T if swapped else result

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_parameters", ()):
            return self._parameters[name].value
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_parameters", ()):
            raise AttributeError(f"Fields are immutable: use with_params({name}=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        values = (f"{k}={'?' if v is None else format(v, '.4g')}" for k, v in self.params.items())
        shape = " × ".join(map(str, self._shape))
        return f"<{type(self).__name__}({', '.join(values)}) on {shape} nodes>"

    # What follows is how `inference` sees a field. Built-in families override parts of it.

    @property
    def _shape(self) -> tuple[int, ...]:
        nodes = self._mesh.n_nodes
        return (nodes,) if self._axis is None else (len(self._axis.knots), nodes)

    @structural
    def _terms(self) -> tuple[Layout, Array, Array]:
        """The layout, each space matrix on its pattern, and which time matrix each goes with."""
        given = list(self.matrices())
        pairs = given if self._axis is not None else [(None, matrix) for matrix in given]
        expected = [(size, size) for size in self._shape]
        for pair in pairs:
            found = (
                [np.shape(m) for m in pair if m is not None] if isinstance(pair, tuple) else None
            )
            if found != expected:
                raise InputError(
                    f"matrices() must give matrices of shape {' ⊗ '.join(map(str, expected))}."
                )
        times = {id(time): time for time, _ in pairs}
        space = Pattern.union(matrix for _, matrix in pairs)
        temporal = self._axis is not None
        layout = Layout(
            space, list(times.values()) if temporal else None, temporal=temporal, dim=self._mesh.dim
        )
        belongs = np.array([[id(time) == key for time, _ in pairs] for key in times])
        return layout, np.array([space.lay(matrix) for _, matrix in pairs]), belongs

    @property
    def _layout(self) -> Layout:
        return self._terms[0]

    def _values(self, params: Params) -> Array:
        """The values of a `KroneckerSum` on the layout. Must accept complex parameters."""
        _, stack, belongs = self._terms
        coefficients = np.asarray(self.coefficients(params))
        if coefficients.shape != (len(stack),):
            raise InputError(
                f"coefficients() must give one number for each of {len(stack)} matrices."
            )
        return combine(belongs * coefficients, stack)

    def _precision(self, params: Params) -> KroneckerSum:
        return KroneckerSum(self._layout, self._values(params))

    def _derivative(self, params: Params, name: str) -> KroneckerSum:
        return KroneckerSum(self._layout, derivative(self._values, params, name))

    def _prior(self, params: Params) -> Prior:
        return FactorisedPrior(self, params)

    @structural
    def _system(self) -> "System":
        return analyse([self._layout], sparse.csr_array((0, self._layout.size)))

    @property
    def _node_map(self) -> Sparse | None:
        """The matrix from the weights to the values at the nodes, unless they are the same."""
        return None

    @property
    def _null_rows(self) -> Sparse | None:
        """For an intrinsic field, one weighted mean for each direction that Q leaves free."""
        return None

    def _sums(self) -> Sparse:
        """One row for each sum that `sum_to_zero` constrains: over space, at each time."""
        weights = (
            geometry_of(self._mesh).node_measures / geometry_of(self._mesh).node_measures.sum()
        )
        blocks = sparse.eye_array(int(np.prod(self._shape[:-1])))
        return self._weights_at(sparse.kron(blocks, weights[None], "csr"))

    def _node_index(self) -> pd.Index:
        nodes = pd.RangeIndex(self._shape[-1], name="node")
        if self._axis is None:
            return nodes
        return pd.MultiIndex.from_product([self._axis.labels, nodes], names=["time", "node"])

    def _resolve(self, params: Params, moving: Sequence[str]) -> "Field":
        """The form of this field whose layout suits these values, of which some will be varied."""
        return self

    def _on_axis(self, axis: TimeAxis) -> "Field":
        """This field on longer time knots; itself if it cannot be continued."""
        return self

    def _start(self, scales: Mapping[str, float]) -> dict[str, float]:
        """Start values for the parameters, from the data's length, time and response scales."""
        return {
            name: scales.get(str(p.unit), float(p._from_free(0.0)))
            for name, p in self._parameters.items()
        }

    def _ceilings(self, params: Params, nodes: Array) -> dict[str, float]:
        """Values above which rounding would swamp the likelihood, given data near these nodes."""
        return {}

    def _derived(self, params: Params) -> dict[str, float]:
        """Quantities that are easier to read than the parameters they follow from."""
        return {}

    def _diagnose(self, params: Params, nodes: Array) -> list[str]:
        """Advice if the mesh does not suit these values, given data near these nodes."""
        ranges = [params[name] for name, p in self._parameters.items() if p.unit == "length"]
        return _diagnosis.mesh_advice(self._mesh, ranges[0], nodes) if ranges else []

    def _ready(self) -> tuple["Field", Params]:
        params = self.params
        if missing := [name for name, value in params.items() if value is None]:
            raise InputError(
                f"{type(self).__name__} has no value for {' and '.join(missing)}. Give one, or "
                "fit the field in a Model."
            )
        return self._resolve(params, ()), params

    def _weights_at(self, node_rows: Sparse) -> Sparse:
        return node_rows if self._node_map is None else sparse.csr_array(node_rows @ self._node_map)

    def _node_projector(self, points: Any) -> Sparse:
        if self._axis is None:
            return self._mesh.projector(points)
        table = points if isinstance(points, pd.DataFrame) else pd.DataFrame(np.atleast_2d(points))
        if table.shape[1] - 1 not in geometry_of(self._mesh).point_widths:
            raise InputError(
                f"points must have {geometry_of(self._mesh).point_widths[0]} column(s) for space and a last "
                f"one for time, not {table.shape[1]} in all."
            )
        in_time = self._axis.projector(self._axis.days(table.iloc[:, -1]), table.index)
        return row_products(in_time, self._mesh.projector(table.iloc[:, :-1]))
