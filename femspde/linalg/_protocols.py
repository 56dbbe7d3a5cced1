"""What a solver must offer. With `Factor`, this is all that other packages know of one.

    Solver ─(layouts, pattern of A)─► System ─(Q₁, Q₂, …, AᵀWA)─► Factor

Every solver works on a precision P = blockdiag(Q₁, Q₂, …) + AᵀWA, whose inverse is Σ.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from femspde._types import Array, Sparse
from femspde.linalg._factor import Factor
from femspde.linalg._kronecker import KroneckerSum, Layout
from femspde.linalg._pattern import Pattern


class Gram(Protocol):
    """AᵀWA in a solver's own form."""

    def __mul__(self, scale: float, /) -> Self: ...

    def __add__(self, other: Self, /) -> Self: ...


class Effort(NamedTuple):
    """For a stochastic solver: its `probes`, if not its own number. If `strict`, a likelihood is
    wanted, so that a failure cannot be worked round."""

    probes: int | None = None
    strict: bool = False


class Work(NamedTuple):
    """Roughly what a fit takes, on two cores."""

    seconds: float
    bytes: float

    def __str__(self) -> str:
        units = [(5400, 3600, "hours"), (90, 60, "minutes"), (0, 1, "seconds")]
        _, length, unit = next(own for own in units if self.seconds >= own[0])
        count = max(float(f"{self.seconds / length:.2g}"), 2)
        return f"about {count:,.0f} {unit} and {self.bytes / 1e9:.1f} GB"


G = TypeVar("G")
F = TypeVar("F", bound=Factor)


class System(Generic[G, F]):
    """The structure of P, analysed once. G is its kind of `Gram`, and F its kind of `Factor`."""

    name: str  # for users to read; code asks the attributes below
    has_logdet = True  # so that there is a likelihood, and `traces_and_variances` works
    can_stream = False  # `stream` works
    sd_error = 0.0  # the relative standard error of the factors' sds
    probes = 0  # random vectors behind its log-determinants and traces, if those are estimated
    most_probes = 0  # that a fit may take
    fit_work = Work(0.0, 0.0)  # for a field in time

    @property
    def exact_variances(self) -> bool:
        return self.sd_error == 0

    def with_effort(self, effort: Effort) -> Self:
        return self

    def gram(self, design: Sparse, weights: Array) -> G:
        """Aᵀ diag(weights) A, for an A within the pattern that was analysed."""
        raise NotImplementedError

    def factorise(self, precisions: Sequence[KroneckerSum], gram: G) -> F:
        raise NotImplementedError

    def traces_and_variances(self, factor: F, rows: Sparse) -> tuple[list[Array], Array]:
        """What a gradient needs of Σ.

        Returns:
            For each Qᵢ an array Zᵢ such that tr(Σ dQᵢ) = sum(Zᵢ * dQᵢ.values); and diag(B Σ Bᵀ),
            for B the `rows`.
        """
        raise NotImplementedError

    def replicates(self, factor: F) -> tuple[list[Array], Array]:
        """With `probes`: independent estimates of the same for the data's rows, along a first axis.
        Variances that are alike in all rows have one column."""
        raise NotImplementedError

    def stream(
        self, precisions: Sequence[KroneckerSum], gram: G, rhs: Array
    ) -> tuple[float, Array]:
        """log det P and rhsᵀ Σ rhs, without keeping a factor."""
        raise NotImplementedError


class Solver(Protocol):
    """Analyses P, given the layouts of the Qᵢ and the pattern of A."""

    def __call__(self, layouts: Sequence[Layout], design: Sparse, /) -> System: ...


class Triangle(Protocol):
    """The L of P = LLᵀ, as a `CholeskyBackend` holds it."""

    pivots: Array  # the squares of its diagonal

    def solve(self, rhs: Array) -> Array:
        """P⁻¹ rhs."""

    def colour(self, white: Array) -> Array:
        """L⁻ᵀ white."""

    def lower(self) -> Sparse:
        """L in compressed columns."""


class CholeskyBackend(Protocol):
    """Factorises matrices on one lower-triangular pattern, in the order in which they stand."""

    BYTES_PER_ENTRY: int  # of the factor

    def __init__(self, lower: Pattern, entries: int, flops: float) -> None:
        """`entries` and `flops` are the size and the cost of the factor."""

    @staticmethod
    def ordering(lower: Pattern) -> Array:
        """An order of the unknowns that keeps the factor sparse."""

    def factorise(self, values: Array) -> Triangle: ...
