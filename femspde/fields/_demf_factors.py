"""Non-separable DEMF precisions, which are never factorised: each mode is a process in time."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.linalg import eigh

from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields._block import PrecisionFactor, structural
from femspde.fields._demf_block import DemfBlock
from femspde.fields._derivative import complex_step
from femspde.fields._temporal import Apply, ModeFactor, by_mode
from femspde.fields._whittle import Powers
from femspde.linalg import Chebyshev, Layout, require_memory

DENSE_MODES_UP_TO = 2500  # nodes; beyond, solves and samples use polynomials of the operator
_MOVING_MODES_UP_TO = 1000  # nodes, where each likelihood has modes of its own
_TOLERANCE = 1e-13  # of those polynomials


class ModalBlock(DemfBlock):
    """A DEMF field with α_s > 0, in which finer patterns fade sooner."""

    @structural
    def layout(self) -> Layout:
        return Layout(
            self.operator.pattern(int(self.order.power(0))),
            self.energy.matrices,
            temporal=True,
            dim=self.mesh.dim,
            neighbours=self.operator.pattern(1),
        )

    @structural
    def node_map_in_space(self) -> Sparse | None:
        return self.operator.node_map()

    def _weights(self, params: Params) -> Array:
        """s gᵏ for each of the energy's matrices."""
        return self.time_weights(params) * self.scales(params).in_space

    def mode_weights(self, params: Params, eigenvalues: Array) -> Array:
        """The weight of each time matrix in each mode, less the factor λ^α_e that all share."""
        powers = [self.order.power(k) - self.order.noise for k in self.energy.ks]
        return self._weights(params)[:, None] * np.array([eigenvalues**p for p in powers])

    def unit_values(self, params: Params) -> Array:
        powers = [int(self.order.power(k)) for k in self.energy.ks]
        weights = self._weights(params)[:, None] * np.eye(max(powers) + 1)[powers]
        return self.operator.polynomials(self.scales(params).kappa, params, weights)

    def unit_factor(self, params: Params) -> PrecisionFactor:
        return _ModalFactor(self, params)

    @property
    def needs_dense_modes(self) -> bool:
        cheap = DENSE_MODES_UP_TO if self.operator.uniform else _MOVING_MODES_UP_TO
        return self.operator.size > cheap


def _decompose(matrix: Sparse, vectors: bool) -> tuple[Array, Array]:
    """The eigenvalues, and the eigenvectors or else an empty array."""
    size = matrix.shape[0]
    require_memory((32.0 if vectors else 9.0) * size**2, f"Finding the modes of {size:,} nodes")
    dense = matrix.toarray(order="F")
    found = eigh(dense, eigvals_only=not vectors, driver="evd", overwrite_a=True)
    return found if vectors else (found, np.zeros((size, 0)))


class _ModalFactor(PrecisionFactor[ModalBlock]):
    """With D^(−½) K D^(−½) = V Λ Vᵀ, the columns of D^(−½) V carry independent processes. Vectors
    are held as (times, free nodes, columns)."""

    def __init__(self, block: ModalBlock, params: Params) -> None:
        super().__init__(block, params)
        self._operator = block.operator
        self._times = block.axis.size
        self._noise_power = int(block.order.noise)
        self._powers = Powers(self._operator, *self._pencil(params))
        self.size = self._times * self._operator.size

    def logdet_derivative(self, name: str) -> float:
        return float(complex_step(self._logdet_linearised, self.params, name))

    def _pencil(self, params: Params) -> tuple[Array, Array]:
        return self._operator.pencil(self.block.scales(params).kappa, params)

    def _in_time(self, params: Params, eigenvalues: Array) -> ModeFactor:
        weights = self.block.mode_weights(params, eigenvalues)
        return ModeFactor(self.block.energy.matrices, weights)

    def _in_space(self, act: Callable[[Array], Array], vectors: Array) -> Array:
        """Apply a spatial map at every time."""
        flat = act(vectors.transpose(1, 0, 2).reshape(self._operator.size, -1))
        return np.ascontiguousarray(flat.reshape(len(flat), self._times, -1).transpose(1, 0, 2))

    def _solve_noise(self, vectors: Array) -> Array:
        """Solve with the noise's precision in space."""
        return self._in_space(partial(self._powers.solve, self._noise_power), vectors)

    def _white(self, size: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((size, self._times, self._operator.size)).transpose(1, 2, 0)

    def _colour_noise(self, white: Array) -> Array:
        return self._in_space(partial(self._powers.colour, self._noise_power), white)

    def _modes(self, params: Params, vectors: bool) -> tuple[Array, Array]:
        """Λ at these parameters, which may be complex, and V if asked."""
        if not self._operator.uniform:
            values, basis = self._own_modes
            if params is not self.params:  # first-order perturbation theory: dλ = vᵀ dS v
                change = self._operator.symmetric(*self._pencil(params)).imag
                values = values + 1j * np.einsum("ij,ij->j", basis, change @ basis)
            return values, basis
        # K − D is a multiple of G, so one decomposition serves every range.
        stored = self.block.modes
        vectors = vectors or True in stored or self._operator.size <= DENSE_MODES_UP_TO
        if vectors not in stored:
            stored[vectors] = _decompose(self._operator.laplacian(), vectors)
        values, basis = stored[vectors]
        return 1 + np.maximum(values, 0) / self.block.scales(params).kappa ** 2, basis

    @cached_property
    def _own_modes(self) -> tuple[Array, Array]:
        return _decompose(self._operator.symmetric(self._powers.mass, self._powers.values), True)

    def _logdet_linearised(self, params: Params) -> Scalar:
        """A function of complex parameters whose derivatives here are those of log det Q."""
        values, _ = self._modes(params, vectors=False)
        mass, _ = self._pencil(params)
        at_each_time = self._noise_power * np.log(values).sum() + np.log(mass).sum()
        return self._in_time(params, values).logdet() + self._times * at_each_time

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        return float(self._logdet_linearised(self.params).real)

    @cached_property
    def _dense(self) -> tuple[ModeFactor, Array]:
        """The factor in time, and the modes scaled by the square root of the shared λ^(−α_e)."""
        values, basis = self._modes(self.params, vectors=True)
        scaled = basis / np.sqrt(self._powers.mass)[:, None] * values ** (-self._noise_power / 2)
        return self._in_time(self.params, values), scaled

    @cached_property
    def _polynomial(self) -> tuple[ModeFactor, Apply]:
        """The factor in time at Chebyshev nodes, and how to apply its entries to D^½ x."""
        matrix = self._operator.symmetric(self._powers.mass, self._powers.values)
        chebyshev = Chebyshev(matrix, 1.0)

        def hardest(nodes: Array) -> Array:
            return self._in_time(self.params, nodes).pivots[[0, self._times // 2, -1]] ** -1.0

        count = chebyshev.resolve(hardest, _TOLERANCE).shape[1] - 1

        def apply(functions: Sequence[Array], vectors: Sequence[Array]) -> Array:
            series = []
            for values in functions:
                terms = chebyshev.coefficients(values)
                kept = np.flatnonzero(np.abs(terms) > _TOLERANCE * np.abs(values).max())
                series.append(terms[: kept.max(initial=0) + 1])
            return chebyshev.apply(series, [np.ascontiguousarray(v) for v in vectors])

        return self._in_time(self.params, chebyshev.nodes(count)), apply

    def solve(self, rhs: Array) -> Array:
        vectors = rhs.reshape(self._times, self._operator.size, -1)
        if self._operator.size <= DENSE_MODES_UP_TO:
            time, scaled = self._dense
            on_modes = time.solve(self._in_space(scaled.T.dot, vectors), by_mode)
            return self._in_space(scaled.dot, on_modes).reshape(rhs.shape)
        time, apply = self._polynomial
        root = np.sqrt(self._powers.mass)[:, None]
        return self._solve_noise(time.solve(vectors / root, apply) * root).reshape(rhs.shape)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        white = self._white(size, rng)
        if self._operator.size <= DENSE_MODES_UP_TO:
            # Noise that starts on the nodes makes the root V f(Λ) Vᵀ, which is the same whatever
            # signs and rotations rounding gave the eigenvectors.
            _, basis = self._modes(self.params, vectors=True)
            time, scaled = self._dense
            on_modes = time.back_substitute(self._in_space(basis.T.dot, white), -0.5, by_mode)
            draws = self._in_space(scaled.dot, on_modes)
        else:
            time, apply = self._polynomial
            root = np.sqrt(self._powers.mass)[:, None]
            draws = time.back_substitute(self._colour_noise(white) * root, -0.5, apply) / root
        return draws.reshape(self.size, size).T

    def value_variances(self) -> Array:
        time, scaled = self._dense
        squares = scaled**2
        if (placed := self.block.node_map_in_space) is not None:
            squares = placed @ squares
        return (time.variances(self.block.axis.at_knots) @ squares.T).ravel()
