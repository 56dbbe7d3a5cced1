"""DEMF priors, whose precision is never factorised: each spatial mode is a process in time."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import eigh

from femspde._types import Array, Params, Sparse
from femspde.fields._prior import Prior
from femspde.fields._temporal import Apply, ModeFactor, by_mode
from femspde.fields._whittle import Powers
from femspde.linalg import Chebyshev, factorise, require_memory

if TYPE_CHECKING:
    from femspde.fields._demf import DEMF

DENSE_MODES_UP_TO = 2500  # nodes; beyond, solves and samples use polynomials of the operator
_TOLERANCE = 1e-13


def _decompose(matrix: Sparse, vectors: bool) -> tuple[Array, Any]:
    size = matrix.shape[0]
    require_memory((32.0 if vectors else 9.0) * size**2, f"Finding the modes of {size:,} nodes")
    found = eigh(
        matrix.toarray(order="F"), eigvals_only=not vectors, driver="evd", overwrite_a=True
    )
    return found if vectors else (found, None)


class _SpaceTimePrior(Prior):
    field: "DEMF"

    def __init__(self, field: Any, params: Params) -> None:
        super().__init__(field, params)
        self._operator, self._times = field._operator, len(field._axis.knots)
        self._noise_power = field.order[2]
        self._powers = Powers(self._operator, *self._pencil(params))
        self.size = self._times * self._operator.size

    def _pencil(self, params: Params) -> tuple[Array, Array]:
        return self._operator.pencil(self.field._scales(params)[0], params)

    def _in_time(self, params: Params, eigenvalues: Array) -> ModeFactor:
        return ModeFactor(
            list(self.field._energy.values()), self.field._mode_weights(params, eigenvalues)
        )

    def _in_space(self, act: Callable[[Array], Array], vectors: Array) -> Array:
        """Apply a spatial map to (times, space, columns)."""
        flat = act(vectors.transpose(1, 0, 2).reshape(self._operator.size, -1))
        return np.ascontiguousarray(flat.reshape(len(flat), self._times, -1).transpose(1, 0, 2))

    def _white(self, size: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((size, self._times, self._operator.size)).transpose(1, 2, 0)


class SeparablePrior(_SpaceTimePrior):
    """Q = T ⊗ Kₚ."""

    def __init__(self, field: Any, params: Params) -> None:
        super().__init__(field, params)
        self._time = self._in_time(params, np.ones(1))
        in_space = self._powers.logdet(self._noise_power)
        self.logdet = float(self._operator.size * self._time.logdet() + self._times * in_space)

    def tangent(self, params: Params) -> Any:
        in_space = self._powers.tangent(self._noise_power, *self._pencil(params))
        return (
            self._operator.size * self._in_time(params, np.ones(1)).logdet()
            + self._times * in_space
        )

    def solve(self, rhs: Array) -> Array:
        vectors = rhs.reshape(self._times, self._operator.size, -1)
        vectors = self._in_space(lambda x: self._powers.solve(self._noise_power, x), vectors)
        return self._time.solve(vectors, by_mode).reshape(rhs.shape)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        draws = self._in_space(
            lambda z: self._powers.colour(self._noise_power, z), self._white(size, rng)
        )
        return self._time.back_substitute(draws, -0.5, by_mode).reshape(self.size, size).T

    def diagonal(self) -> Array:
        power, kappa = self._noise_power, self.field._scales(self.params)[0]
        values = self._operator.polynomials(kappa, self.params, np.eye(power + 1)[-1:])[0]
        in_space = factorise(self._operator.pattern(power).matrix(values)).diagonal()
        return (self._time.variances() * in_space).ravel()


class ModalPrior(_SpaceTimePrior):
    """With D^(−½) K D^(−½) = V Λ Vᵀ, the columns of D^(−½) V carry independent processes."""

    def _modes(self, params: Params, vectors: bool) -> tuple[Array, Any]:
        """Eigenvalues at these parameters, which may be complex, and eigenvectors if asked."""
        if not self._operator.uniform:
            values, basis = self._own_modes
            if params is not self.params:  # first-order perturbation theory
                change = self._operator.symmetric(*self._pencil(params)).imag
                values = values + 1j * np.einsum("ij,ij->j", basis, change @ basis)
            return values, basis
        # K − D is a multiple of G, so one decomposition serves every range.
        stored = self.field._modes
        vectors = vectors or True in stored or self._operator.size <= DENSE_MODES_UP_TO
        if vectors not in stored:
            stored[vectors] = _decompose(self._operator.laplacian(), vectors)
        values, basis = stored[vectors]
        return 1 + np.maximum(values, 0) / self.field._scales(params)[0] ** 2, basis

    @cached_property
    def _own_modes(self) -> tuple[Array, Any]:
        return _decompose(self._operator.symmetric(self._powers.mass, self._powers.values), True)

    def _logdet(self, params: Params) -> Any:
        values = self._modes(params, vectors=False)[0]
        shared = self._noise_power * np.log(values).sum() + np.log(self._pencil(params)[0]).sum()
        return self._in_time(params, values).logdet() + self._times * shared

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        return float(self._logdet(self.params))

    def tangent(self, params: Params) -> Any:
        return self._logdet(params)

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
            time, basis = self._dense
            vectors = time.solve(self._in_space(basis.T.__matmul__, vectors), by_mode)
            return self._in_space(basis.__matmul__, vectors).reshape(rhs.shape)
        root, (time, apply) = np.sqrt(self._powers.mass)[:, None], self._polynomial
        vectors = time.solve(vectors / root, apply) * root
        return self._in_space(lambda x: self._powers.solve(self._noise_power, x), vectors).reshape(
            rhs.shape
        )

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        white = self._white(size, rng)
        if self._operator.size <= DENSE_MODES_UP_TO:
            time, basis = self._dense
            # Noise that starts on the nodes makes the root V f(Λ) Vᵀ, which is the same whatever
            # signs and rotations rounding gave the eigenvectors.
            vectors = self._modes(self.params, vectors=True)[1]
            on_modes = self._in_space(vectors.T.__matmul__, white)
            draws = self._in_space(basis.__matmul__, time.back_substitute(on_modes, -0.5, by_mode))
        else:
            root, (time, apply) = np.sqrt(self._powers.mass)[:, None], self._polynomial
            noise = self._in_space(
                lambda z: self._powers.colour(self._noise_power, z) * root, white
            )
            draws = time.back_substitute(noise, -0.5, apply) / root
        return draws.reshape(self.size, size).T

    def diagonal(self) -> Array:
        time, basis = self._dense
        return (time.variances() @ (basis**2).T).ravel()
