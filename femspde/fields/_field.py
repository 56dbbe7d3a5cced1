"""What users can do with any field, and how they write one."""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError, InputWarning, MeshWarning, warn
from femspde._types import Array, Params, Points, Scalar, Seed, Sparse, Times
from femspde.fields import _diagnosis
from femspde.fields._block import Block, PrecisionFactor
from femspde.fields._mesh_block import MatrixBlock, MeshBlock
from femspde.fields._parameter import Parameter, with_value
from femspde.fields._rounding import rounding_advice
from femspde.fields._subclasses import still_holds
from femspde.fields._times import TimeAxis
from femspde.linalg import batches
from femspde.mesh import Mesh, geometry_of


class Field:
    """A Gaussian field on a mesh, whose precision is Q = Σₖ cₖ(θ) Mₖ with fixed sparse Mₖ.

    To write one, pass the parameters to this constructor and define `matrices` and `coefficients`.
    Sampling, kriging, fitting and exact gradients follow. `log_determinant` may save a
    factorisation, and `with_times` lets a space-time field forecast. Fields are immutable.

    Args:
        mesh: Any mesh.
        parameters: {name: `Parameter`}. The field's own values can be read as attributes.
        times: The knots of a space-time field, as numbers or dates.
        period: Makes time cyclic: the first knot comes again after this long.

    Examples:
        >>> import femspde as fs
        >>> class White(fs.Field):
        ...     def __init__(self, mesh):
        ...         super().__init__(mesh, {"sigma": fs.Parameter(2.0, unit="response")})
        ...
        ...     def matrices(self):
        ...         return [self.mesh.mass()]
        ...
        ...     def coefficients(self, params):
        ...         return [params["sigma"] ** -2]
        >>> White(fs.interval_mesh([0, 1, 2])).variance().round(6).tolist()
        [8.0, 4.0, 8.0]
    """

    def __init__(
        self,
        mesh: Mesh,
        parameters: Mapping[str, Parameter],
        *,
        times: Times | None = None,
        period: float | None = None,
    ) -> None:
        axis = None if times is None else TimeAxis.of(times, period)
        self._hold(MatrixBlock(mesh, parameters, axis))

    def _hold(self, block: MeshBlock) -> None:
        """Become the definition of this block."""
        overridden = type(self).log_determinant is not Field.log_determinant
        rests_on = ("matrices", "coefficients")
        block.definition = self
        block.has_own_logdet = overridden and still_holds(self, "log_determinant", rests_on)
        self._block = block

    def _holding(self, block: MeshBlock) -> Self:
        """A copy of this field, with another block."""
        changed: Field = copy.copy(self)
        changed._hold(block)
        return changed  # type: ignore[return-value]

    def matrices(self) -> Sequence[Sparse | tuple[Sparse, Sparse]]:
        """The Mₖ, which are asked for once.

        Returns:
            Sparse matrices (n_nodes, n_nodes). In space-time each is a tuple (time matrix, space
            matrix), which stands for their Kronecker product.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define matrices().")

    def coefficients(self, params: Params) -> Sequence[Scalar]:
        """The cₖ. Any Python will do: derivatives are taken by the complex step where differences
        confirm it, and otherwise by differences.

        Args:
            params: {name: value}, for every parameter. A fit changes these, not the attributes.

        Returns:
            One number for each matrix.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define coefficients().")

    def log_determinant(self, params: Params) -> Scalar:
        """log det Q. Define it where it has a closed form, so that a likelihood and its gradient
        need no factor of Q. A subclass that overrides `matrices` or `coefficients` loses it.

        Args:
            params: {name: value}. A parameter that is left out keeps the field's own value.

        Returns:
            By default, the value from a factor. For an intrinsic field it is that within the
            constraints, up to a constant.
        """
        block, values = resolved(self.with_params(**params))
        return block.own_factor(values).logdet

    def with_times(self, times: Times) -> "Field":
        """The same space-time field on other knots. A posterior calls it to forecast, with the
        field's own knots continued in their first and last steps.

        Args:
            times: The new knots, as numbers or dates.

        Returns:
            A field of the same class, with the same mesh and the same parameters.
        """
        if self.times is None:
            raise InputError(f"{type(self).__name__} is a field in space alone, and has no times.")
        raise NotImplementedError(f"{type(self).__name__} does not define with_times().")

    @property
    def mesh(self) -> Mesh:
        """The mesh in space."""
        return self._block.mesh

    @property
    def times(self) -> Array | pd.DatetimeIndex | None:
        """The knots in time, or None for a spatial field."""
        return None if self._block.axis is None else self._block.axis.labels

    @property
    def params(self) -> dict[str, float | None]:
        """The parameters' values; None where one was left out."""
        return {name: parameter.value for name, parameter in self._block.parameters.items()}

    def with_params(self, **values: float | None) -> Self:
        """Change some parameters.

        Args:
            **values: The new values, by name.

        Returns:
            A copy, which shares all matrices with this field.
        """
        block = copy.copy(self._block)
        block.parameters = dict(block.parameters)
        for name, value in values.items():
            _checks.one_of("A parameter", name, block.parameters)
            block.parameters[name] = with_value(block.parameters[name], name, value)
        return self._holding(block)

    def precision(self) -> Sparse:
        """The precision Q of the weights.

        Returns:
            A sparse matrix. In space-time, the space index runs fastest.
        """
        block, params = resolved(self)
        return block.precision(params).tocsc().copy()

    def projector(self, points: Points) -> Sparse:
        """The matrix from the weights to the field at points. The weights are those of `precision`.
        Splines in time and fractional smoothness make them differ from the values of `sample`.

        Args:
            points: One row for each point. In space-time, time is the last column.

        Returns:
            A sparse matrix (n_points, n_weights).
        """
        block = self._block.resolve(self.params, ())
        # Where the two differ in number, a mix-up is an error of shape.
        if (axis := block.axis) and axis.at_knots is not None and axis.size == len(axis.knots):
            warn(
                "projector() takes the splines' coefficients. On a cycle they are as many as the "
                "values of sample() and of a posterior's field(), but not the same. Draw them with "
                "GMRF(field.precision()), or use a posterior's predict().",
                InputWarning,
            )
        return block.weights_at(node_projector(self._block, points))

    def variance(self) -> Array:
        """The marginal variances at the nodes.

        Returns:
            (n_nodes,), or (n_times, n_nodes).
        """
        block, params = resolved(self)
        factor = self._own_factor(block, params, of_variances=True)
        return factor.value_variances().reshape(block.shape)

    def sample(self, size: int = 1, *, rng: Seed = None) -> Array:
        """Draw the field at the nodes.

        Args:
            size: The number of draws.
            rng: A seed or a Generator.

        Returns:
            (size, n_nodes), or (size, n_times, n_nodes).
        """
        block, params = resolved(self)
        self._warn_of_mesh(params)
        factor = self._own_factor(block, params)
        draws = factor.sample(_checks.count("size", size), _checks.generator(rng))
        if block.value_map is not None:
            draws = (block.value_map @ draws.T).T
        return draws.reshape(size, *block.shape)

    def covariance(self, a: Points, b: Points) -> Array:
        """The covariances between two sets of points.

        Args:
            a: One row for each point. In space-time, time is the last column.
            b: Likewise.

        Returns:
            (len(a), len(b)).
        """
        block, params = resolved(self)
        left, right = (block.weights_at(node_projector(self._block, points)) for points in (a, b))
        if swapped := left.shape[0] < right.shape[0]:  # solve for the fewer
            left, right = right, left
        factor = self._own_factor(block, params)
        result = np.empty((left.shape[0], right.shape[0]))
        for batch in batches(*right.shape):
            result[:, batch] = left @ factor.solve(right[batch].toarray().T)
        return result.T if swapped else result

    def _own_factor(
        self, block: Block, params: Params, of_variances: bool = False
    ) -> PrecisionFactor:
        """The block's own, with a warning if rounding spoils it. Powers of one operator are
        factorised only for their variances, and only in space."""
        factor = block.own_factor(params)
        plain = isinstance(block, MatrixBlock)
        if self.mesh.dim == 1 and (plain or (of_variances and block.separable)):
            at_risk = block.separable.space if block.separable else block
            for advice in rounding_advice(at_risk, self.mesh, params):
                warn(advice, MeshWarning)
        return factor

    def _warn_of_mesh(self, params: Params) -> None:
        if (ranges := self._block.ranges(params)) is not None:
            for advice in _diagnosis.coarse_all_over(self.mesh, ranges):
                warn(advice, MeshWarning)

    def __repr__(self) -> str:
        values = (f"{k}={'?' if v is None else format(v, '.4g')}" for k, v in self.params.items())
        shape = " × ".join(map(str, self._block.shape))
        return f"<{type(self).__name__}({', '.join(values)}) on {shape} nodes>"

    def _has_parameter(self, name: str) -> bool:
        return "_block" in vars(self) and name in self._block.parameters

    if not TYPE_CHECKING:  # a type checker that saw these would accept any misspelt attribute

        def __getattr__(self, name):
            if self._has_parameter(name):
                return self._block.parameters[name].value
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

        def __setattr__(self, name, value):
            if self._has_parameter(name):
                raise AttributeError(f"Fields are immutable: use with_params({name}=...).")
            super().__setattr__(name, value)


def block_of(field: Field) -> MeshBlock:
    if "_block" not in vars(field):
        raise InputError(f"{type(field).__name__}.__init__ must call super().__init__(mesh, …).")
    return field._block  # noqa: SLF001  (the package's one way into a Field)


def require_field(name: str, field: object) -> Field:
    if not isinstance(field, Field):
        kind = type(field).__name__
        raise InputError(f"{name} must be a field such as Matern(mesh), not a {kind}.")
    return field


def resolved(field: Field) -> tuple[Block, Params]:
    """The block in the form that suits the field's own values, which must all be there."""
    block = block_of(field)
    params = field.params
    if missing := [name for name, value in params.items() if value is None]:
        raise InputError(
            f"{type(field).__name__} has no value for {' and '.join(missing)}. Give one, or "
            "fit the field in a Model."
        )
    return block.resolve(params, ()), params


def node_projector(block: MeshBlock, points: Points) -> Sparse:
    """The matrix from the values at the nodes to those at points; time comes last."""
    if block.axis is None:
        return block.mesh.projector(points)
    table = points if isinstance(points, pd.DataFrame) else pd.DataFrame(np.atleast_2d(points))
    widths = geometry_of(block.mesh).point_widths
    if table.shape[1] - 1 not in widths:
        raise InputError(
            f"points must have {widths[0]} column(s) for space and a last one for time, not "
            f"{table.shape[1]} in all."
        )
    in_time = block.axis.projector(block.axis.days(table.iloc[:, -1]), table.index)
    return row_products(in_time, block.mesh.projector(table.iloc[:, :-1]))


def row_products(outer: Sparse, inner: Sparse) -> Sparse:
    """Row i is the Kronecker product of the two matrices' rows i."""
    owner = np.repeat(np.arange(outer.shape[0]), np.diff(outer.indptr))
    copies = inner[owner]  # one for each entry of `outer`
    lengths = np.diff(copies.indptr)
    width = outer.shape[1] * inner.shape[1]
    index = np.int32 if max(width, copies.nnz) < 2**31 else np.int64
    columns = copies.indices + np.repeat(outer.indices.astype(index) * inner.shape[1], lengths)
    values = copies.data * np.repeat(outer.data, lengths)
    return sparse.csr_array((values, columns, copies.indptr[outer.indptr]), (outer.shape[0], width))
