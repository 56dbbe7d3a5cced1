"""Space-time without a factor: solves, draws, and estimates of log det P and of traces.

For a probe z ~ N(0, M), with the `Preconditioner` M and b = M⁻¹z,

    tr(Σ dP) = tr(M⁻¹ dM) + E[(Σz)ᵀ dP b − bᵀ dM b]

The first term is exact, and the second is small where M is good. The solve for Σz also gives
log det P − log det M (Ubaru, Chen and Saad 2017, "Fast estimation of tr(f(A)) via stochastic
Lanczos quadrature"). The probes stay the same as the parameters move (Stein, Chen and Anitescu
2013, "Stochastic approximation of score functions for Gaussian processes").
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from femspde._errors import ConvergenceWarning, warn
from femspde._types import Array, Sparse
from femspde.linalg._factor import Factor
from femspde.linalg._iterative.conjugate import Problem, Run, StalledError, lanes_of
from femspde.linalg._iterative.frequencies import Preconditioner, Spectrum
from femspde.linalg._iterative.multigrid import MultigridSystem
from femspde.linalg._iterative.options import Iterative
from femspde.linalg._iterative.panel import Panel, PanelGram
from femspde.linalg._iterative.products import Product, outer
from femspde.linalg._kronecker import KroneckerSum, Layout
from femspde.linalg._protocols import Effort, System

T = TypeVar("T")

_PROBES = (32, 8)  # for a small problem, and for a large one
_LARGE = 100_000  # unknowns
_MOST_PROBED = 1e7  # unknowns times probes
_MOST_PROBES = 1024
_MOST_REPLICATES = 32  # further probes are averaged into these
_STEPS_ALLOWED = 0.25  # of `max_iterations`
# A probe has the energy 1 in each direction, and no direction may be left unsolved.
_PROBE_ENERGY = 0.03
_PROBE_SHARE = 1e-6
_LEFT_SHARE = 1e-5  # the error of `unexplained`
_ROUNDING = 1e-14
_DRAWN_AT_ONCE = 8e6  # numbers, each kept at every step


class _Replicates(NamedTuple):
    """Independent estimates, along the first axis: of log det P, of each Zᵢ, and of the rows'
    variances."""

    logdets: Array
    traces: list[Array]
    variances: Array


def _small_beside_the_rest(whole: Array, first: Array, gained: Array) -> Array:
    return _LEFT_SHARE * np.clip(whole - gained, 0, first) + _ROUNDING * whole


class SpaceTimeSystem(System[PanelGram, "SpaceTimeFactor"]):
    """P as its ingredients, with a `Panel` for the preconditioner."""

    name = "iterative"

    def __init__(self, layouts: Sequence[Layout], design: Sparse, options: Iterative) -> None:
        self.panel = Panel(layouts, design)
        self.options = options
        self.strict = False
        self.sd_error = 1 / np.sqrt(2 * options.draws)
        self.probes = options.probes or _PROBES[self.panel.size >= _LARGE]
        affordable = int(np.clip(_MOST_PROBED / self.panel.size, self.probes, _MOST_PROBES))
        self.most_probes = options.probes or affordable

    def with_effort(self, effort: Effort) -> Self:
        changed = copy.copy(self)
        changed.probes = effort.probes or self.probes
        changed.strict = effort.strict
        return changed

    def gram(self, design: Sparse, weights: Array) -> PanelGram:
        return self.panel.gram(design, weights)

    def factorise(self, precisions: Sequence[KroneckerSum], gram: PanelGram) -> "SpaceTimeFactor":
        return SpaceTimeFactor(self, precisions, gram)

    def traces_and_variances(
        self, factor: "SpaceTimeFactor", rows: Sparse
    ) -> tuple[list[Array], Array]:
        """The `rows` must be the data's own. Their variances serve in sums only."""
        _, traces, variances = factor.replicates
        return [own.mean(axis=0) for own in traces], np.zeros(rows.shape[0]) + variances.mean(
            axis=0
        )

    def replicates(self, factor: "SpaceTimeFactor") -> tuple[list[Array], Array]:
        return factor.replicates[1:]


class SpaceTimeFactor(Factor):
    """Stands in for a factor of P, (size, size)."""

    def __init__(
        self, system: SpaceTimeSystem, precisions: Sequence[KroneckerSum], gram: PanelGram
    ) -> None:
        self._system = system
        self._options = system.options
        self._precisions = precisions
        self._pieces = [piece for piece in gram.pieces if len(piece.weights)]
        self.size = system.panel.size
        self._preconditioner = Preconditioner(system.panel, precisions, gram)
        self._product = Product(precisions, system.panel.parts, self._pieces)
        steps = int(np.ceil(_STEPS_ALLOWED * self._options.max_iterations))
        self._problem = Problem(self._product, self._preconditioner.solve, steps, foresee=True)
        self._multigrid: Factor | None = None

    def _run(
        self,
        rhs: Array,
        wanted: Callable[[Array, Array], Array],
        guess: Array | None = None,
        *,
        keep: bool = False,
    ) -> Run:
        try:
            return Run(self._problem, rhs, wanted, guess, keep=keep)
        except StalledError:
            raise StalledError(self._failure) from None

    @property
    def _failure(self) -> str:
        return (
            f"The iterative solver would need over {self._problem.steps} steps for each solve. Its "
            "preconditioner takes the same stations to report at most times, and fails on long "
            "gaps, on moving sites and on effects of time alone. Use solver='stations' for order A "
            "or C at up to about a thousand sites, or else solver='banded' on a coarser mesh. "
            "To go on regardless, raise max_iterations."
        )

    def _or_by_multigrid(self, own: Callable[[], T], other: Callable[[Factor], T]) -> T:
        """Kriging at given parameters has a slower way, which takes any data."""
        if self._multigrid is None:
            try:
                return own()
            except StalledError as error:
                if self._system.strict:
                    raise
                warn(f"{error} Kriging goes on by multigrid.", ConvergenceWarning)
            system = MultigridSystem(self._system.panel.layouts, self._options)
            first, *others = (system.gram(*piece) for piece in self._pieces)
            self._multigrid = system.factorise(self._precisions, sum(others, first))
        return other(self._multigrid)

    def solve(self, rhs: Array) -> Array:
        return self.solve_from(rhs, None)

    def solve_from(self, rhs: Array, start: Array | None) -> Array:
        return self._or_by_multigrid(
            lambda: self._solve(rhs, start), lambda other: other.solve(rhs)
        )

    def _solve(self, rhs: Array, start: Array | None) -> Array:
        columns = rhs.reshape(self.size, -1)
        x = np.zeros(columns.shape)
        known = 0.0  # of the solution's energy
        if start is not None:
            image = self._product(np.ascontiguousarray(start[:, None]))
            if (known := float(2 * rhs @ start - start @ image[:, 0])) > 0:
                x[:, 0] = start
                columns = columns - image
        share = self._options.tolerance**2
        for some in lanes_of(columns.shape[1]):
            run = self._run(columns[:, some], lambda _, gained: share * (gained + max(known, 0)))
            x[:, some] += run.x
        return x.reshape(rhs.shape)

    def unexplained(self, products: Array, rhs: Array) -> Array:
        solved = np.empty(rhs.shape)
        residuals = np.empty(rhs.shape)
        for some in lanes_of(rhs.shape[1]):
            run = self._run(rhs[:, some], partial(_small_beside_the_rest, np.diag(products)[some]))
            solved[:, some] = run.x
            residuals[:, some] = run.residual
        # In this form the error is of second order in the solves'.
        return products - rhs.T @ solved - solved.T @ residuals

    def _probe(self, white: Array, *, keep: bool = False) -> tuple[Run, Array, Spectrum]:
        z, guess, drawn = self._preconditioner.draw(white)
        run = self._run(
            z, lambda e, _: np.minimum(_PROBE_ENERGY, _PROBE_SHARE * e), guess, keep=keep
        )
        return run, guess, drawn

    def colour(self, white: Array) -> Array:
        draws = np.empty(white.shape)
        for some in lanes_of(white.shape[1], max(int(_DRAWN_AT_ONCE / self.size), 1)):
            draws[:, some] = self._probe(np.ascontiguousarray(white[:, some]), keep=True)[0].root()
        return draws

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._or_by_multigrid(
            lambda: Factor.sample(self, size, rng), lambda other: other.sample(size, rng)
        )

    @cached_property
    def _draws(self) -> Array:
        rng = np.random.default_rng(self._options.rng)
        draws = np.empty((self._options.draws, self.size), np.float32)
        for some in lanes_of(len(draws)):
            draws[some] = self.sample(some.stop - some.start, rng)
        return draws

    def variance(self, rows: Sparse) -> Array:
        return np.asarray(sum((rows @ draw) ** 2 for draw in self._draws)) / len(self._draws)

    @cached_property
    def replicates(self) -> _Replicates:
        panel = self._system.panel
        probes = self._system.probes
        count = min(probes, _MOST_REPLICATES)
        probes = -(-probes // count) * count
        rng = np.random.default_rng([self._options.rng, 1])
        even = len(self._pieces) < 2 and not any(np.ptp(piece.weights) for piece in self._pieces)
        rows = 1 if even else sum(len(piece.weights) for piece in self._pieces)
        logdets = np.full(count, self._preconditioner.logdet)
        traces = [np.repeat(own[None], count, axis=0) for own in self._preconditioner.traces]
        variances = np.zeros((count, rows), np.float32)
        share = count / probes
        for some in (run for _ in range(probes // count) for run in lanes_of(count)):
            # Signs have less variance than normals, and one probe's do not depend on the others.
            signs = [rng.integers(2, size=self.size, dtype=np.int8) for _ in range(count)[some]]
            run, guess, drawn = self._probe(2.0 * np.column_stack(signs) - 1)
            logdets[some] += share * run.log_excess()
            solved = run.x
            del run
            expected = self._preconditioner.probed_traces(drawn)
            for own, layout, part, mean in zip(
                traces, panel.layouts, panel.parts, expected, strict=True
            ):
                found = outer(layout.time_matrices, layout.space, solved[part], guess[part])
                own[some] += share * (found - mean)
            if not even:
                products = [(design @ solved) * (design @ guess) for design, _ in self._pieces]
                variances[some] += share * np.concatenate(products).T
        return _Replicates(logdets, traces, self._adjusted(variances, traces, even))

    def _adjusted(self, variances: Array, traces: Sequence[Array], even: bool) -> Array:
        """Variances that meet tr(Σ AᵀWA) = size − tr(ΣQ), which is known far better than they are.
        With one weight for all rows, nothing else of them matters."""
        if not self._pieces:
            return variances
        pairs = zip(traces, self._precisions, strict=True)
        totals = self.size - np.sum([np.tensordot(own, q.values) for own, q in pairs], axis=0)
        weights = np.concatenate([piece.weights for piece in self._pieces])
        if even:
            return totals[:, None] / weights.sum()
        return variances + ((totals - variances @ weights) / weights.sum())[:, None]

    @property
    def logdet(self) -> float:  # type: ignore[override]
        return float(self.replicates.logdets.mean())

    @property
    def logdets(self) -> Array:
        return self.replicates.logdets
