"""What kind of stationary solution an SPDE has, and what symmetries its spectrum has."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femspde._types import Array
from femspde.spectral._equation import Equation
from femspde.spectral._multiplier import squared_norm

_PROBES = 12  # frequencies at which the spectrum is compared
_SAME = 1e-7  # the relative difference below which it counts as the same
_QUESTIONS = {"exists": "a solution exists", "finite_variance": "the variance is finite"}


@dataclass(frozen=True)
class Properties:
    """What kind of stationary solution an SPDE has. Printed, it is a sentence.

    Args:
        exists: Whether there is a stationary solution.
        unique: Whether there is at most one.
        finite_variance: Whether it has values at points, and is not only a generalised field.
        separable: Whether the covariance is a product of one in space and one in time. None for a
            model in space alone, or without a solution.
        symmetric: Whether the covariance is the same at the lags u and −u; None likewise.
        numerical: Whether the first three come from probing the symbol at many frequencies, which
            is evidence and not proof.
        undecided: Those of "exists" and "finite_variance" that probing could not settle. They are
            then a guess, and covariances and draws come with a `ConvergenceWarning`.
    """

    exists: bool
    unique: bool
    finite_variance: bool
    separable: bool | None
    symmetric: bool | None
    numerical: bool
    undecided: tuple[str, ...] = ()

    def __str__(self) -> str:
        ending = " (checked numerically)." if self.numerical else "."
        if self.undecided:
            ending += f" That is a guess: probing cannot tell if {_QUESTIONS[self.undecided[0]]}."
        if not self.exists:
            return f"There is no stationary solution{ending}"
        facts = [
            "unique" if self.unique else "not unique",
            "of finite variance" if self.finite_variance else "of infinite variance",
        ]
        if self.separable is not None:
            facts.append("separable" if self.separable else "not separable")
            facts.append("symmetric" if self.symmetric else "not symmetric")
        return f"A stationary solution exists: {', '.join(facts)}{ending}"


class Solvability(NamedTuple):
    """The verdicts among the `Properties`."""

    exists: bool
    unique: bool
    finite_variance: bool
    undecided: tuple[str, ...] = ()


def time_structure(equation: Equation) -> tuple[bool, bool]:
    """Whether the covariance is separable, and whether it is the same at the lags u and −u."""
    corners = equation.corners
    directions = np.random.default_rng(0).normal(size=(equation.dim, _PROBES, 1))
    xi = list(directions * corners[: equation.dim, None, None])
    steps = np.array([0.3, 1.1, -0.3, -1.1])
    if equation.time_order:
        columns = [equation.half_spectrum(xi, lag) for lag in steps / corners[-1]]
        values = np.hstack([np.broadcast_to(column, (_PROBES, 1)) for column in columns])
    else:
        values = equation.spectrum(xi, steps * corners[-1])
    ratios = values / values[:, :1]
    separable = np.allclose(ratios, ratios[0], atol=0, rtol=_SAME)
    symmetric = np.allclose(ratios[:, :2], ratios[:, 2:], atol=0, rtol=_SAME)
    return bool(separable), bool(symmetric)


def broken_symmetry(equation: Equation) -> str | None:
    """What is wrong, if the spectrum lacks a symmetry that every formula here relies on."""
    points = np.random.default_rng(0).normal(size=(len(equation.corners), _PROBES))
    *xi, omega = [*(points * equation.corners[:, None]), np.zeros(1)][: equation.dim + 1]
    values = equation.spectrum(xi, omega)

    def differs(others: Array) -> bool:
        return not np.allclose(values, others, atol=0, rtol=_SAME, equal_nan=True)

    if differs(equation.spectrum([-x for x in xi], -omega)):
        return "|g| differs between opposite frequencies, so no real field has this spectrum"
    lengths = np.sqrt(squared_norm(xi))
    if equation.isotropic and differs(equation.spectrum(equation.along_first_axis(lengths), omega)):
        return "it was declared isotropic, but depends on the direction"
    return None
