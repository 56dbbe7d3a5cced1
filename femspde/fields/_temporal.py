"""Matérn processes in time: the precision Σₖ κ^(2α − k) Jₖ, and its factor for many κ at once."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from scipy import sparse

from femspde._types import Array, Scalar, Sparse
from femspde.fields._times import TimeAxis
from femspde.linalg import NotPositiveDefiniteError
from femspde.mesh import geometry_of

_STEP_DIGITS = 7  # of log h, to which two steps are equal
_MOST_LENGTHS = 16
_LOG_STEP = 0.25


def differences(axis: TimeAxis) -> Sparse:
    """u₊ − u for each step."""
    steps = len(axis.steps)
    knots = len(axis.knots)
    identity = sparse.eye_array(knots, format="csr")
    return identity[np.arange(1, steps + 1) % knots] - identity[np.arange(steps)]


def energy_matrices(axis: TimeAxis, order: int) -> dict[int, Sparse]:
    """The Jₖ of the stationary energy of (κ + d/dt)^order u = W. A cycle has no odd ones.

    order 1:  ∫(u′² + κ²u²) + κ(u₀² + u_T²)
    order 2:  ∫(u″² + 2κ²u′² + κ⁴u²) + 2κ³(u₀² + u_T²) + 2κ²(u_T u_T′ − u₀u₀′) + 2κ(u₀′² + u_T′²)
    """
    steps = axis.steps
    size = len(axis.knots)
    slope = sparse.diags_array(1 / steps) @ differences(axis)
    weights = geometry_of(axis.mesh).node_measures
    mass = sparse.diags_array(weights)
    stiffness = slope.T @ sparse.diags_array(steps) @ slope
    if order == 1:
        if axis.period is not None:
            return {0: mass, 2: stiffness}
        return {0: mass, 1: sparse.diags_array(np.r_[1.0, np.zeros(size - 2), 1.0]), 2: stiffness}

    inner = np.arange(size) if axis.period is not None else np.arange(1, size - 1)
    bend = slope[inner] - slope[inner - 1]
    curvature = bend.T @ sparse.diags_array(1 / weights[inner]) @ bend
    if axis.period is not None:
        return {0: mass, 2: 2 * stiffness, 4: curvature}

    def ends(corner: list[list[float]], power: int) -> Sparse:
        """The corner times h^power at the start, and mirrored at the end."""
        total = sparse.csr_array((size, size))
        for step, knots in ((steps[0], [0, 1]), (steps[-1], [size - 1, size - 2])):
            positions = (np.repeat(knots, 2), np.tile(knots, 2))
            total += sparse.csr_array((np.ravel(corner) * step**power, positions), (size, size))
        return total

    # The boundary terms are taken in the middle of the first and last steps, where both the value
    # and the slope are second-order accurate.
    return {
        0: mass + ends([[0, 0], [0, -0.5]], 1),
        1: ends([[1.25, -0.25], [-0.25, 1.25]], 0),
        2: 2 * stiffness + ends([[0, 1], [1, -2]], -1),
        3: ends([[2, -2], [-2, 2]], -2),
        4: curvature,
    }


def energy_by_step(axis: TimeAxis) -> tuple[Array, list[Sparse], list[Sparse]]:
    """A few lengths of step, and the parts of J₀ and of J₂ (of order 1) that go with each.

    A step h of an Ornstein–Uhlenbeck process has exactly the energy of linear elements, with the
    mass times tanh(κh/2) / (κh/2) and the stiffness times κh / sinh(κh). Where the steps have many
    lengths, those factors are interpolated by cubics in log h, to about four digits.
    """
    logs = np.log(axis.steps)
    nodes, which = np.unique(logs.round(_STEP_DIGITS), return_inverse=True)
    if len(nodes) <= _MOST_LENGTHS:
        shares = np.eye(len(nodes))[which].T
    else:
        nodes, shares = _cubic_shares(logs)
    change = differences(axis)
    masses = [sparse.diags_array(abs(change).T @ (share * axis.steps / 2)) for share in shares]
    stiffnesses = [change.T @ sparse.diags_array(share / axis.steps) @ change for share in shares]
    return np.exp(nodes), masses, stiffnesses


def _cubic_shares(x: Array) -> tuple[Array, Array]:
    """The nodes of a lattice that are near some x, and Lagrange's weights as (nodes, len(x))."""
    cell, t = np.divmod(x / _LOG_STEP, 1)
    weights = [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]
    nodes, which = np.unique(cell + np.arange(-1, 3)[:, None], return_inverse=True)
    shares = np.zeros((len(nodes), len(x)))
    shares[which.reshape(4, -1), np.arange(len(x))] = weights
    return nodes * _LOG_STEP, shares


def step_factors(rate_times_step: Array) -> tuple[Array, Array]:
    """Those of `energy_by_step`, for the mass and the stiffness."""
    x = rate_times_step
    return np.tanh(x / 2) / (x / 2), -2 * x * np.exp(-x) / np.expm1(-2 * x)


def cyclic_variance(rate_times_period: Array, order: int) -> Array:
    """The variance on a cycle over that on the line: the sum of correlations at whole turns."""
    x = rate_times_period
    one_turn = np.exp(-x)
    rest = -np.expm1(-x)
    return (1 + one_turn) / rest + (order == 2) * 2 * x * one_turn / rest**2


def retained_variance(rate_times_step: Array, order: int) -> Array:
    """The share of its nominal variance that a mode of rate κ keeps on steps of length h."""
    quarter = rate_times_step**2 / 4
    return (1 + quarter) ** -0.5 if order == 1 else (1 + 2 * quarter) * (1 + quarter) ** -1.5


class ModeFactor:
    """L diag(pivots) Lᵀ = Σₖ weights[k, m] Jₖ for every mode m at once, with unit lower L.

    `pivots` is (times, modes), and below[j] maps each row i to L[i, j] over the modes.
    Weights may be complex.
    """

    def __init__(self, matrices: Sequence[Sparse], weights: Array) -> None:
        size = matrices[0].shape[0]
        columns: list[dict[int, Array]] = [{} for _ in range(size)]
        for matrix, weight in zip(matrices, weights, strict=True):
            lower = sparse.tril(matrix, format="coo")
            for i, j, value in zip(lower.row.tolist(), lower.col.tolist(), lower.data, strict=True):
                columns[j][i] = columns[j].get(i, 0) + value * weight
        self.pivots = np.empty((size, weights.shape[1]), weights.dtype)
        self.below: list[dict[int, Array]] = []
        for j, column in enumerate(columns):
            self.pivots[j] = column.pop(j)
            if not np.all(self.pivots[j].real > 0):
                raise NotPositiveDefiniteError
            self.below.append({i: entry / self.pivots[j] for i, entry in column.items()})
            for k, entry in column.items():
                for i in column:
                    if i >= k:
                        columns[k][i] = columns[k].get(i, 0) - self.below[j][i] * entry

    def logdet(self) -> Scalar:
        return np.log(self.pivots).sum()

    def back_substitute(self, vectors: Array, power: float, apply: "Apply") -> Array:
        """L⁻ᵀ pivots^power vectors, in place on (times, space, columns)."""
        for j in range(len(vectors) - 1, -1, -1):
            later = self.below[j]
            functions = [self.pivots[j] ** power, *(-entry for entry in later.values())]
            vectors[j] = apply(functions, [vectors[j], *(vectors[i] for i in later)])
        return vectors

    def solve(self, vectors: Array, apply: "Apply") -> Array:
        for j, later in enumerate(self.below):
            for i, entry in later.items():
                vectors[i] -= apply([entry], [vectors[j]])
        return self.back_substitute(vectors, -1.0, apply)

    def variances(self, rows: Sparse | None) -> Array:
        """The diagonal of the inverse, as (times, modes), by Takahashi's recursion. With `rows`,
        the variances of those combinations of neighbouring times."""
        known: dict[tuple[int, int], Array | float] = {}
        for j in range(len(self.pivots) - 1, -1, -1):
            later = self.below[j]
            for i in later:
                known[i, j] = -sum(known[max(i, k), min(i, k)] * later[k] for k in later)
            known[j, j] = 1 / self.pivots[j] - sum(known[k, j] * later[k] for k in later)
        if rows is None:
            return np.array([known[j, j] for j in range(len(self.pivots))])
        listed = rows.tolil()
        pairs = (
            product(zip(*row, strict=True), repeat=2)
            for row in zip(listed.rows, listed.data, strict=True)
        )
        return np.array(
            [sum(a * b * known[max(i, j), min(i, j)] for (i, a), (j, b) in own) for own in pairs]
        )


# Σⱼ fⱼ(S) vectorsⱼ, with each function given by its values on the modes.
Apply = Callable[[Sequence[Array], Sequence[Array]], Array]


def by_mode(functions: Sequence[Array], vectors: Sequence[Array]) -> Array:
    """`Apply` for vectors that are already in the basis of the modes."""
    return sum(f[:, None] * v for f, v in zip(functions, vectors, strict=True))  # type: ignore[return-value]
