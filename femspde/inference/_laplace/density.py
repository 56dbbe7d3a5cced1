"""The joint density p(y, x | θ) = p(y | η) p(x | θ), before anything is solved."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femspde._errors import NumericalError
from femspde._types import Array, Params
from femspde.inference._families import Likelihood
from femspde.inference._laplace.assembly import Assembly
from femspde.linalg import Constrained, Effort, Factor, KroneckerSum, System, serial_numpy

LOG_2PI = np.log(2 * np.pi)
USUAL = Effort()


@contextmanager
def guarded() -> Iterator[None]:
    """Turn overflow into a clear error, so that it cannot pass as NaN."""
    try:
        with serial_numpy(), np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except (FloatingPointError, OverflowError, ZeroDivisionError) as error:
        raise NumericalError("The likelihood overflows: a parameter is far too extreme.") from error


def require_finite(log_likelihood: float) -> float:
    if not np.isfinite(log_likelihood):
        raise NumericalError(
            f"The log-likelihood is {log_likelihood}: a parameter is too extreme for the family or "
            "a field."
        )
    return float(log_likelihood)


class Factors(NamedTuple):
    """P's own factor, and the same given the model's constraints."""

    unconstrained: Factor
    constrained: Factor


class ResponseRows(NamedTuple):
    """One response's share of the likelihood. `params` holds the family's values and columns."""

    likelihood: Likelihood
    y: Array
    rows: slice
    params: Params


class JointDensity:
    """The blocks' precisions and the families at given `params`.

    x is (n_latent,), η = offset + design · x is (n_rows,), and `factors` are those of each Qᵢ.
    """

    def __init__(self, assembly: Assembly, params: Params, effort: Effort = USUAL) -> None:
        self.assembly = assembly
        self._effort = effort
        self.predictor = assembly.predictor
        self.params = params
        model = assembly.model
        with guarded():
            self.factors = {n: assembly.prior_factor(n, params, effort) for n in assembly.blocks}
            self.design = self.predictor.design(params)
        self.responses = {}
        for prefix, response in model.responses.items():
            likelihood, columns = response.weighted()
            own = response.family_params(prefix, params) | columns
            rows = self.predictor.rows[prefix]
            self.responses[prefix] = ResponseRows(likelihood, response.fitted_y, rows, own)

    # p(y | η)

    def eta(self, x: Array) -> Array:
        return self.predictor.offset + self.design @ x

    def log_likelihood(self, eta: Array) -> float:
        parts = self.responses.values()
        return float(
            sum(np.sum(r.likelihood.log_density(r.y, eta[r.rows], r.params)) for r in parts)
        )

    def log_kernel(self, eta: Array) -> float:
        """`log_likelihood`, up to a constant."""
        parts = self.responses.values()
        return float(
            sum(np.sum(r.likelihood.log_kernel(r.y, eta[r.rows], r.params)) for r in parts)
        )

    def derivatives(self, eta: Array) -> list[Array]:
        """The first three derivatives of each row's log density."""
        parts = self.responses.values()
        pieces = [r.likelihood.derivatives(r.y, eta[r.rows], r.params) for r in parts]
        if len(pieces) == 1:
            return pieces[0]
        return [np.concatenate(of_one_order) for of_one_order in zip(*pieces, strict=True)]

    # p(x | θ)

    @cached_property
    def constrained_factors(self) -> dict[str, Factor]:
        """Each Qᵢ given its sum-to-zero constraints, which an intrinsic one has built in."""
        constraints = self.assembly.constraints
        return {
            name: Constrained(q, constraints[name]) if name in constraints and q.pins is None else q
            for name, q in self.factors.items()
        }

    def q_logdet(self) -> float:
        """log det Q. Each direction with a flat prior has the density 1, which adds log 2π."""
        assembly = self.assembly
        of_blocks = sum(factor.logdet for factor in self.constrained_factors.values())
        of_coefficients = sum(r.coefficients.logdet for r in assembly.model.responses.values())
        flat_directions = sum(
            block.null_rows.shape[0] - assembly.constraints[name].shape[0]
            for name, block in assembly.blocks.items()
            if block.null_rows is not None
        )
        return of_blocks + of_coefficients + flat_directions * LOG_2PI

    def q_times(self, x: Array) -> Array:
        predictor = self.predictor
        pieces = [q.precision @ x[predictor.parts[name]] for name, q in self.factors.items()]
        for prefix, response in predictor.responses.items():
            pieces.append(response.coefficients.precision @ x[predictor.coefficient_parts[prefix]])
        return np.concatenate(pieces)

    # P = Q + AᵀWA

    @property
    def system(self) -> System:
        return self.assembly.system.with_effort(self._effort)

    @property
    def _precisions(self) -> list[KroneckerSum]:
        of_blocks = [replace(q.definite, forcing=q.forcing) for q in self.factors.values()]
        return of_blocks + self.assembly.coefficient_precisions

    def factorise(self, weights: Array) -> Factors:
        """The factors of P, for the diagonal `weights` of W."""
        assembly = self.assembly
        assembly.require_solvable()
        factor = self.system.factorise(self._precisions, assembly.gram(self.design, weights))
        if not assembly.constraints:
            return Factors(factor, factor)
        exact = assembly.constraints
        pins = {name: q.pins for name, q in self.factors.items() if q.pins is not None}
        rows = [
            self.predictor.placed(self.predictor.parts[name], own)
            for name, own in (*exact.items(), *pins.items())
        ]
        slack = [np.zeros(own.shape[0]) for own in exact.values()]
        slack += [self.factors[name].slack for name in pins]
        return Factors(factor, Constrained(factor, sparse.vstack(rows), np.concatenate(slack)))

    def streamed_likelihood(self, method: str) -> float:
        """log p(y) from one pass through time, for an assembly that `streams`.

        With b = Aᵀℓ′ at x = 0, the quadratic ℓ gives 2 log p(y) = 2ℓ(0) + bᵀP⁻¹b + log det Q/P.
        """
        with guarded():
            predictor = self.predictor
            first, second, _ = self.derivatives(predictor.offset)
            maximised = predictor.flat_rows.toarray() if method == "ml" else []
            rhs = np.column_stack([self.design.T @ first, *maximised])
            gram = self.assembly.gram(self.design, -second)
            p_logdet, products = self.assembly.system.stream(self._precisions, gram, rhs)
            p_logdet += np.linalg.slogdet(2 * np.pi * products[1:, 1:])[1]
            at_zero = self.log_likelihood(predictor.offset)
            return require_finite(at_zero + (products[0, 0] + self.q_logdet() - p_logdet) / 2)
