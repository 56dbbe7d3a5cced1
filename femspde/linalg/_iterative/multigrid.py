"""Kriging with no factor: conjugate gradients, preconditioned by algebraic multigrid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array, Sparse
from femspde.linalg._chebyshev import spectral_bound
from femspde.linalg._factor import Factor
from femspde.linalg._iterative.conjugate import Problem, Run, lanes_of
from femspde.linalg._iterative.options import Iterative
from femspde.linalg._kronecker import KroneckerSum, Layout
from femspde.linalg._protocols import System
from femspde.linalg._sparse import factorise

COARSEST = 100_000  # unknowns that are left to a Cholesky factor
_SMOOTHING_STEPS = 3


class _Level:
    """One level of a V-cycle for an (n, n) matrix P. `apply(b)` is roughly P⁻¹b, for b of (n, k).

    The next level is RPRᵀ, where Rᵀ holds the smoothed indicators of groups of neighbours in
    `graph` (Vaněk, Mandel and Brezina 1996, "Algebraic multigrid by smoothed aggregation for second
    and fourth order elliptic problems"). The smoother is a polynomial, so many vectors go at once.
    """

    def __init__(self, matrix: Sparse, graph: Sparse) -> None:
        self._matrix = matrix
        if matrix.shape[0] <= COARSEST:
            self.apply: Callable[[Array], Array] = factorise(matrix).solve
            return
        aggregation = require("pyamg.aggregation", "multigrid")
        self._scale = 1 / matrix.diagonal()[:, None]
        root = sparse.diags_array(np.sqrt(self._scale[:, 0]))
        self._top = spectral_bound(root @ matrix @ root)
        graph.indices = graph.indices.astype(np.int32)
        graph.indptr = graph.indptr.astype(np.int32)
        groups = sparse.csr_array(aggregation.standard_aggregation(graph)[0], dtype=float)
        # The precision is of fourth order, so the coarse functions are smoothed twice.
        average = sparse.diags_array(1 / graph.sum(axis=1)) @ graph
        self._prolong = sparse.csr_array(average @ (average @ groups))
        self._restrict = sparse.csr_array(self._prolong.T)
        coarse_graph = sparse.csr_array(groups.T @ graph @ groups)
        coarse_graph.data[:] = 1
        coarse = sparse.csr_array(self._restrict @ (matrix @ self._prolong))
        self._coarse = _Level(coarse, coarse_graph)
        self.apply = self._cycle

    def _smooth(self, residual: Array) -> Array:
        """Fourth-kind Chebyshev iteration, which needs only the top ρ of the spectrum of D⁻¹P.

            dₖ = (2k − 1)/(2k + 3) dₖ₋₁ + (8k + 4)/((2k + 3) ρ) D⁻¹rₖ

        D is P's diagonal (Lottes 2023, "Optimal polynomial smoothers for multigrid V-cycles").
        """
        step = residual * (self._scale * (4 / (3 * self._top)))
        total = step.copy()
        for k in range(1, _SMOOTHING_STEPS):
            residual = residual - self._matrix @ step
            momentum = (2 * k - 1) / (2 * k + 3)
            gain = (8 * k + 4) / ((2 * k + 3) * self._top)
            step *= momentum
            step += residual * (self._scale * gain)
            total += step
        return total

    def _cycle(self, rhs: Array) -> Array:
        x = self._smooth(rhs)
        x += self._prolong @ self._coarse.apply(self._restrict @ (rhs - self._matrix @ x))
        x += self._smooth(rhs - self._matrix @ x)
        return x


class MultigridFactor(Factor):
    """Stands in for a factor of P, (size, size): it solves by iteration, and estimates variances.

    `graph` joins the neighbours among the fields' unknowns, which come before the fixed effects.
    `perturb(size, rng)` must give columns drawn from N(0, P); solving turns them into draws.
    """

    def __init__(
        self,
        matrix: Sparse,
        graph: Sparse,
        options: Iterative,
        perturb: Callable[[int, np.random.Generator], Array],
    ) -> None:
        self._matrix = matrix
        self._options = options
        self._perturb = perturb
        self.size = matrix.shape[0]
        self._fields = slice(graph.shape[0])
        self._fixed = slice(graph.shape[0], None)
        self._multigrid = _Level(sparse.csr_array(matrix[self._fields, self._fields]), graph)
        self._fixed_inverse = np.linalg.inv(matrix[self._fixed, self._fixed].toarray())

    @property
    def logdet(self) -> float:  # type: ignore[override]
        raise InputError(
            "The iterative solver has no likelihood without a field in time. Fit on a coarser mesh "
            "or on part of the region, and pass those parameters to condition."
        )

    def _precondition(self, residual: Array) -> Array:
        of_fields = self._multigrid.apply(residual[self._fields])
        of_fixed = self._fixed_inverse @ residual[self._fixed]
        return np.vstack([of_fields, of_fixed])

    def solve(self, rhs: Array) -> Array:
        columns = rhs.reshape(self.size, -1)
        problem = Problem(self._matrix.dot, self._precondition, self._options.max_iterations)
        share = self._options.tolerance**2
        x = np.empty(columns.shape)
        for some in lanes_of(columns.shape[1]):
            x[:, some] = Run(problem, columns[:, some], lambda first, _: share * first).x
        return x.reshape(rhs.shape)

    def colour(self, white: Array) -> Array:
        raise NotImplementedError("draws come from sample")

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        draws = np.empty((size, self.size))
        for some in lanes_of(size):
            draws[some] = self.solve(self._perturb(some.stop - some.start, rng)).T
        return draws

    @cached_property
    def _draws(self) -> Array:
        return self.sample(self._options.draws, np.random.default_rng(self._options.rng))

    def variance(self, rows: Sparse) -> Array:
        return np.asarray(sum((rows @ draw) ** 2 for draw in self._draws)) / self._options.draws


@dataclass(frozen=True)
class WeightedRows:
    """AᵀWA by its ingredients, which the draws need: A is (n_rows, n), and `weights` (n_rows,)."""

    design: Sparse
    weights: Array

    def __mul__(self, scale: float) -> "WeightedRows":
        return WeightedRows(self.design, self.weights * scale)

    def __add__(self, other: "WeightedRows") -> "WeightedRows":
        design = sparse.vstack([self.design, other.design], format="csr")
        return WeightedRows(design, np.concatenate([self.weights, other.weights]))


class MultigridSystem(System[WeightedRows, MultigridFactor]):
    """P as one sparse matrix, with multigrid on the fields and a dense inverse on the rest.

    If b ~ N(0, P) then P⁻¹b ~ N(0, Σ), and such a b is a sum of independent draws from N(0, Qᵢ)
    and N(0, AᵀWA) (Papandreou and Yuille 2010, "Gaussian sampling by local perturbations").
    """

    name = "iterative"
    has_logdet = False

    def __init__(self, layouts: Sequence[Layout], options: Iterative) -> None:
        self._fields = [layout for layout in layouts if layout.dim]
        self._options = options
        self.sd_error = 1 / np.sqrt(2 * options.draws)

    def gram(self, design: Sparse, weights: Array) -> WeightedRows:
        return WeightedRows(design, weights)

    def factorise(self, precisions: Sequence[KroneckerSum], gram: WeightedRows) -> MultigridFactor:
        design = gram.design
        weighted = sparse.diags_array(gram.weights) @ design
        matrix = _block_diagonal(precisions) + sparse.csr_array(design.T) @ weighted
        del weighted
        graph = sparse.block_diag([layout.graph() for layout in self._fields], format="csr")
        forcings = [precision.forcing for precision in precisions if precision.forcing]

        def perturb(size: int, rng: np.random.Generator) -> Array:
            of_blocks = np.vstack([forcing(size, rng) for forcing in forcings])
            noise = rng.standard_normal((len(gram.weights), size))
            return of_blocks + design.T @ (np.sqrt(gram.weights)[:, None] * noise)

        return MultigridFactor(matrix, graph, self._options, perturb)


def _block_diagonal(precisions: Sequence[KroneckerSum]) -> Sparse:
    """In compressed rows, with fewer copies than SciPy's `block_diag` makes."""
    size = sum(precision.layout.size for precision in precisions)
    stripes = []
    start = 0
    for precision in precisions:
        block = precision.tocsc()  # symmetric, so its columns serve as rows
        entries = (block.data, block.indices + start, block.indptr)
        stripes.append(sparse.csr_array(entries, (block.shape[0], size)))
        start += block.shape[0]
    return sparse.vstack(stripes, format="csr")
