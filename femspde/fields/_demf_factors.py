"""DEMF precisions, which are never factorised: each spatial mode is a process in time."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.linalg import eigh

from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields._block import PrecisionFactor, Separable, structural
from femspde.fields._demf_block import DemfBlock
from femspde.fields._derivative import complex_step
from femspde.fields._temporal import Apply, ModeFactor, by_mode
from femspde.fields._whittle import Powers, WhittleBlock
from femspde.linalg import Chebyshev, Layout, factorise, require_memory

DENSE_MODES_UP_TO = 2500  # nodes; beyond, solves and samples use polynomials of the operator
_MOVING_MODES_UP_TO = 1000  # nodes, where each likelihood has modes of its own
_TOLERANCE = 1e-13  # of those polynomials
_OF_TIME = ("range_time", "sigma")


class SeparableBlock(DemfBlock):
    """A DEMF field with α_s = 0."""

    def unit_factor(self, params: Params) -> PrecisionFactor:
        return _SeparableFactor(self, params)

    @structural
    def separable(self) -> Separable:
        return Separable(self.energy.matrices, self.time_weights, _InSpace(self))


class _InSpace(WhittleBlock):
    """The Kₚ of a separable field's Q = T ⊗ Kₚ, with any covariates of sigma."""

    def __init__(self, whole: SeparableBlock) -> None:
        range_ = {whole.range_name: whole.parameters[whole.range_name]}
        super().__init__(whole.operator, range_, None)
        self.sigma_covariates = whole.sigma_covariates
        self.parameters = {k: p for k, p in whole.parameters.items() if k not in _OF_TIME}
        self.whole = whole

    @structural
    def layout(self) -> Layout:
        return Layout(self.whole.layout.space)

    def highest_power(self, params: Params) -> int:
        return self.whole.order.noise

    def unit_values(self, params: Params) -> Array:
        weights = np.eye(self.highest_power(params) + 1)[-1:]
        return self.operator.polynomials(self.whole.scales(params).kappa, params, weights)

    def unit_factor(self, params: Params) -> PrecisionFactor:
        return _InSpaceFactor(self, params)


class _InSpaceFactor(PrecisionFactor[_InSpace]):
    """Kₚ through the factor of K."""

    def __init__(self, block: _InSpace, params: Params) -> None:
        super().__init__(block, params)
        self.size = block.operator.size
        self._power = block.highest_power(params)
        self._powers = Powers(block.operator, *self._pencil(params))
        self.logdet = self._powers.logdet(self._power)

    def _pencil(self, params: Params) -> tuple[Array, Array]:
        return self.block.operator.pencil(self.block.whole.scales(params).kappa, params)

    def logdet_linearised(self, params: Params) -> Scalar:
        return self._powers.logdet_linearised(self._power, *self._pencil(params))

    def logdet_derivative(self, name: str) -> float:
        return float(complex_step(self.logdet_linearised, self.params, name))

    def solve(self, rhs: Array) -> Array:
        return self._powers.solve(self._power, rhs)

    def colour(self, white: Array) -> Array:
        return self._powers.colour(self._power, white)


class ModalBlock(DemfBlock):
    """A DEMF field with α_s > 0, in which finer patterns fade sooner."""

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


class _SpaceTimeFactor(PrecisionFactor[DemfBlock]):
    """What both kinds share. Vectors are held as (times, free nodes, columns)."""

    def __init__(self, block: DemfBlock, params: Params) -> None:
        super().__init__(block, params)
        self._operator = block.operator
        self._times = len(block.axis.knots)
        self._noise_power = block.order.noise
        self._powers = Powers(self._operator, *self._pencil(params))
        self.size = self._times * self._operator.size

    @abstractmethod
    def _logdet_linearised(self, params: Params) -> Scalar:
        """A function of complex parameters whose derivatives here are those of log det Q."""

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


class _SeparableFactor(_SpaceTimeFactor):
    """Q = T ⊗ Kₚ, so log det Q = nodes · log det T + times · log det Kₚ."""

    def __init__(self, block: DemfBlock, params: Params) -> None:
        super().__init__(block, params)
        self._time = self._in_time(params, np.ones(1))
        in_space = self._powers.logdet(self._noise_power)
        self.logdet = float(self._operator.size * self._time.logdet().real + self._times * in_space)

    def _logdet_linearised(self, params: Params) -> Scalar:
        in_time = self._in_time(params, np.ones(1)).logdet()
        in_space = self._powers.logdet_linearised(self._noise_power, *self._pencil(params))
        return self._operator.size * in_time + self._times * in_space

    def solve(self, rhs: Array) -> Array:
        vectors = self._solve_noise(rhs.reshape(self._times, self._operator.size, -1))
        return self._time.solve(vectors, by_mode).reshape(rhs.shape)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        noise = self._colour_noise(self._white(size, rng))
        return self._time.back_substitute(noise, -0.5, by_mode).reshape(self.size, size).T

    def diagonal(self) -> Array:
        power = self._noise_power
        kappa = self.block.scales(self.params).kappa
        (values,) = self._operator.polynomials(kappa, self.params, np.eye(power + 1)[-1:])
        in_space = factorise(self._operator.pattern(power).matrix(values)).diagonal()
        return (self._time.variances() * in_space).ravel()


class _ModalFactor(_SpaceTimeFactor):
    """With D^(−½) K D^(−½) = V Λ Vᵀ, the columns of D^(−½) V carry independent processes."""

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

    def diagonal(self) -> Array:
        time, scaled = self._dense
        return (time.variances() @ (scaled**2).T).ravel()
