"""Blocks that live on a mesh, and those whose precision is Σₖ cₖ(θ) Mₖ."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from femspde._errors import InputError
from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields import _diagnosis
from femspde.fields._block import Block, PrecisionFactor, structural
from femspde.fields._derivative import derivative
from femspde.fields._factorised import FactorisedPrecision
from femspde.fields._own_starts import suit_to_scales
from femspde.fields._parameter import Parameter, from_free
from femspde.fields._rounding import rounding_advice
from femspde.fields._subclasses import is_built_in
from femspde.fields._times import TimeAxis
from femspde.linalg import KroneckerSum, Layout, Pattern
from femspde.mesh import Mesh, geometry_of, require_mesh
from femspde.mesh._mesh import network_of

_ASYMMETRY = 1e-8  # of the largest entry; more than rounding leaves
_ANOTHER_VALUE = 0.37  # on the unbounded scale


def combine(weights: Array, stack: Array) -> Array:
    """weights @ stack, without making a complex copy of the large real stack."""
    if not np.iscomplexobj(weights):
        return weights @ stack
    result = np.empty((len(weights), stack.shape[1]), complex)
    result.real = weights.real @ stack
    result.imag = weights.imag @ stack
    return result


class MeshBlock(Block):
    """A block with a value at each node of a mesh and, if it has an `axis`, at each time."""

    mesh: Mesh
    needs_margin = True  # the boundary is free, and inflates the variance near it

    def __init__(
        self, mesh: Mesh, parameters: Mapping[str, Parameter], axis: TimeAxis | None = None
    ) -> None:
        super().__init__(parameters, require_mesh(mesh), axis)

    @property
    def shape(self) -> tuple[int, ...]:
        nodes = self.mesh.n_nodes
        return (nodes,) if self.axis is None else (len(self.axis.knots), nodes)

    @property
    def node_shares(self) -> Array:
        """The weights of a mean over the mesh."""
        measures = geometry_of(self.mesh).node_measures
        return measures / measures.sum()

    def node_index(self) -> pd.Index:
        nodes = pd.RangeIndex(self.mesh.n_nodes, name="node")
        if self.axis is None:
            return nodes
        return pd.MultiIndex.from_product([self.axis.labels, nodes], names=["time", "node"])

    def sum_rows(self) -> Sparse:
        """The mean over space, at each time."""
        each_time = sparse.eye_array(1 if self.axis is None else self.axis.size)
        return self.weights_at(sparse.kron(each_time, self.node_shares[None], "csr"))

    def ranges(self, params: Params) -> Array | None:
        """The range at each node, if the block has one."""
        lengths = [params[name] for name, p in self.parameters.items() if p.unit == "length"]
        return np.broadcast_to(lengths[0], self.mesh.n_nodes) if lengths else None

    def crowding_advice(self, params: Params) -> list[str]:
        """A network's junctions may crowd anywhere, while `ceilings` see the cells at the data."""
        return rounding_advice(self, self.mesh, params) if network_of(self.mesh) else []

    def advice(self, params: Params, nodes: Array) -> list[str]:
        advice = self.crowding_advice(params)
        if (ranges := self.ranges(params)) is None:
            return advice
        range_ = float(np.median(ranges[nodes]))
        return advice + _diagnosis.mesh_advice(self.mesh, range_, nodes, margin=self.needs_margin)

    def target_advice(self, params: Params, targets: Array, nodes: Array) -> list[str]:
        advice = self.crowding_advice(params)
        if (ranges := self.ranges(params)) is None:
            return advice
        advice += _diagnosis.coarse_targets(self.mesh, ranges, targets)
        if self.needs_margin:
            advice += _diagnosis.outer_targets(self.mesh, ranges, targets, nodes)
        return advice


class _Terms(NamedTuple):
    """The Mₖ = Tⱼ ⊗ Sₖ, laid on one pattern."""

    layout: Layout
    in_space: Array  # (terms, entries): each Sₖ
    pairing: Array  # (time matrices, terms): whether Sₖ goes with Tⱼ


class MatrixBlock(MeshBlock):
    """Q = Σₖ cₖ(θ) Mₖ, with the `matrices` and the `coefficients` of its definition."""

    def matrices(self) -> Sequence[Sparse | tuple[Sparse, Sparse]]:
        return self.definition.matrices()

    def coefficients(self, params: Params) -> Sequence[Scalar]:
        return self.definition.coefficients(params)

    @property
    def built_in(self) -> bool:
        return is_built_in(self.definition)

    def _pairs(self) -> list[tuple[Sparse, Sparse]]:
        """Each Mₖ as (time matrix, space matrix)."""
        given = [m if isinstance(m, tuple) else (m,) for m in self.matrices()]
        expected = [(size, size) for size in self.shape]
        if not given or any([np.shape(m) for m in factors] != expected for factors in given):
            shapes = " ⊗ ".join(map(str, expected))
            pairs = "" if self.axis is None else ", each as a tuple (time matrix, space matrix)"
            raise InputError(f"matrices() must give matrices of shape {shapes}{pairs}.")
        one_time = np.ones((1, 1))
        return [(one_time if self.axis is None else f[0], f[-1]) for f in given]

    @structural
    def _terms(self) -> _Terms:
        pairs = self._pairs()
        times = {id(time): time for time, _ in pairs}
        space = Pattern.union(matrix for _, matrix in pairs)
        temporal = self.axis is not None
        return _Terms(
            Layout(space, list(times.values()), temporal=temporal, dim=self.mesh.dim),
            np.array([space.lay(matrix) for _, matrix in pairs]),
            np.array([[id(time) == key for time, _ in pairs] for key in times]),
        )

    @property
    def layout(self) -> Layout:
        return self._terms.layout

    def _weighted(self, coefficients: Array) -> Array:
        _, in_space, pairing = self._terms
        if coefficients.shape != (len(in_space),):
            raise InputError(
                f"coefficients() must give one number for each of {len(in_space)} matrices."
            )
        return (pairing * coefficients) @ in_space

    def values(self, params: Params) -> Array:
        values = self._weighted(np.asarray(self.coefficients(params)))
        if not self.built_in and not self.shared.get("symmetric"):
            self._require_symmetric(KroneckerSum(self.layout, values))
            self.shared["symmetric"] = True
        return values

    def _require_symmetric(self, precision: KroneckerSum) -> None:
        """A factor reads one triangle only, so it would not notice. uᵀQv must equal vᵀQu."""
        probes = np.random.default_rng(0).standard_normal((self.layout.size, 2))
        images = precision @ probes
        products = probes.T @ images
        if abs(products[0, 1] - products[1, 0]) > _ASYMMETRY * np.linalg.norm(images):
            raise InputError(
                f"The precision of {type(self.definition).__name__} is not symmetric. Give both "
                "triangles of each matrix."
            )

    def derivative(self, params: Params, name: str) -> KroneckerSum:
        parameter = self.parameters[name]
        slopes = derivative(self.coefficients, params, name, parameter, analytic=self.built_in)
        if not slopes.any() and not self.built_in:
            self._require_read_from_params(params, name)
        return KroneckerSum(self.layout, self._weighted(slopes))

    def _require_read_from_params(self, params: Params, name: str) -> None:
        """An attribute keeps the field's own value while a fit moves the parameter."""
        parameter = self.parameters[name]
        moved = self.definition.with_params(**{name: from_free(parameter, _ANOTHER_VALUE)})
        if not np.array_equal(moved.coefficients(params), self.coefficients(params)):
            raise InputError(
                f"{type(self.definition).__name__}.coefficients() reads {name} from the field "
                f"itself, so a fit cannot move it. Read it as params[{name!r}]."
            )

    def own_factor(self, params: Params) -> PrecisionFactor:
        return FactorisedPrecision(self, params)

    def start(self, scales: Mapping[str, float]) -> dict[str, float]:
        values = super().start(scales)
        if self.built_in:
            return values

        def coefficients(params: Params) -> Array:
            return np.asarray(self.coefficients(params), float)

        def energies(vector: Array) -> Array:
            each_matrix = map(self._weighted, np.eye(len(self._terms.in_space)))
            return np.array([vector @ (KroneckerSum(self.layout, m) @ vector) for m in each_matrix])

        self.values(values)  # which explains any slip in the matrices or the coefficients
        return suit_to_scales(self, coefficients, energies, values, scales)


class IntrinsicBlock(MatrixBlock):
    """One fixed singular matrix, scaled so that sigma² is the mean variance over the mesh
    (Sørbye and Rue 2014, "Scaling intrinsic Gaussian Markov random field priors")."""

    @structural
    def mean_variance(self) -> float:
        unscaled = FactorisedPrecision(self, {}, self._terms.in_space[:1])
        return float(unscaled.diagonal() @ self.node_shares)

    def scale(self, sigma: Scalar) -> Scalar:
        """The matrix's coefficient."""
        return self.mean_variance / sigma**2
