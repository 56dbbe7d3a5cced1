"""A model at given parameters: the mode of x, the factor of P there, and the likelihood.

With W = −∂² log p(y | η) / ∂η² at the mode and P = Q + AᵀWA,

    log p(y) ≈ log p(y | η̂) − ½ x̂ᵀQx̂ + ½ log det Q − ½ log det P,

which is Laplace's approximation, and exact for Gaussian noise.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from femspde._errors import InputError, NumericalError
from femspde._types import Array, Params, Sparse
from femspde.inference._engine import Engine
from femspde.linalg import Constrained, Factor, NotPositiveDefiniteError, serial_numpy

_NEWTON_STEPS = 300
_NEWTON_TOLERANCE = 1e-9  # on η, relative to its scale
_REUSE_BELOW = 0.3  # a change in η this small leaves the factor a good guide


@contextmanager
def guarded() -> Iterator[None]:
    """Turn overflow into a clear error, so that it cannot pass as NaN."""
    try:
        with serial_numpy(), np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except (FloatingPointError, OverflowError, ZeroDivisionError) as error:
        raise NumericalError("The likelihood overflows: a parameter is far too extreme.") from error


class Setting:
    """The priors and the families at given parameters, before anything is solved."""

    def __init__(self, engine: Engine, params: Params, method: str) -> None:
        self.engine, self.params, self.method = engine, params, method
        structure = engine.structure
        self.priors = {
            name: f._prior(structure.local(name, params)) for name, f in engine.fields.items()
        }
        self.design = engine.design(params)

    @cached_property
    def constrained_priors(self) -> dict[str, Factor]:
        """Each prior given its sum-to-zero constraints, which an intrinsic one has built in."""
        sums = self.engine.sums
        return {
            name: Constrained(prior, sums[name]) if name in sums and prior.pins is None else prior
            for name, prior in self.priors.items()
        }

    @property
    def _precisions(self) -> list[Any]:
        return [
            replace(p.definite, forcing=p.forcing) for p in self.priors.values()
        ] + self.engine.coefficient_priors

    def _prior_logdet(self) -> float:
        engine = self.engine
        improper = sum(
            field._null_rows.shape[0] - engine.sums[name].shape[0]
            for name, field in engine.fields.items()
            if field._null_rows is not None
        )
        return (
            sum(prior.logdet for prior in self.constrained_priors.values())
            + sum(response.coefficients.logdet for response in engine.responses.values())
            + improper * np.log(2 * np.pi)
        )

    def by_response(self, method: str, eta: Array, params: Params | None = None) -> list[Any]:
        """One method of each family, on its own rows."""
        return [
            getattr(r.family, method)(
                r.y,
                eta[self.engine.rows[prefix]],
                r.family_params(prefix, params or self.params) | r.columns,
            )
            for prefix, r in self.engine.responses.items()
        ]

    def derivatives(self, eta: Array, params: Params | None = None) -> list[Array]:
        """The first three derivatives of each row's log density."""
        pieces = zip(
            self.by_response("derivatives", eta, params),
            self.engine.responses.values(),
            strict=True,
        )
        whole = [[np.broadcast_to(d, len(response.y)) for d in three] for three, response in pieces]
        return (
            whole[0] if len(whole) == 1 else [np.concatenate(ds) for ds in zip(*whole, strict=True)]
        )

    def _total(self, method: str, eta: Array) -> float:
        return float(sum(np.sum(values) for values in self.by_response(method, eta)))

    def streamed_likelihood(self) -> float:
        """The likelihood from one pass through time, for an engine that `streams`."""
        engine, stream = self.engine, self.engine.system.stream
        first, second, _ = self.derivatives(engine.offset)
        held = engine.flat_rows.toarray() if self.method == "ml" else np.zeros((0, engine.size))
        rhs = np.column_stack([self.design.T @ first, *held])
        logdet, products = stream(self._precisions, engine.gram(self.design, -second), rhs)
        logdet += np.linalg.slogdet(2 * np.pi * products[1:, 1:])[1]
        at_offset = self._total("log_density", engine.offset)
        return float(at_offset + (products[0, 0] + self._prior_logdet() - logdet) / 2)


class State(Setting):
    def __init__(
        self, engine: Engine, params: Params, method: str, start: Array | None = None
    ) -> None:
        with guarded():
            super().__init__(engine, params, method)
            if engine.quadratic:
                first, second, _ = self.derivatives(engine.offset)
                self._factorise(-second)
                self.mode = self.factor.solve(self.design.T @ first)
            else:
                self.mode = self._find_mode(start)
            self.eta = engine.offset + self.design @ self.mode

    def _factorise(self, weights: Array) -> None:
        engine = self.engine
        if not engine.system.has_logdet and (
            not engine.quadratic or engine.sums or not self.priors
        ):
            raise InputError(
                "The iterative solver needs a field, Gaussian noise and no constraints."
            )
        vars(self).pop("factor", None)  # free the old one first
        vars(self).pop("bare", None)
        self.bare = self.factor = engine.system.factorise(
            self._precisions, engine.gram(self.design, weights)
        )
        if engine.sums:
            rows: list[Sparse] = [
                engine.placed(engine.parts[name], e) for name, e in engine.sums.items()
            ]
            slack = [np.zeros(sum(block.shape[0] for block in rows))]
            for name, prior in self.priors.items():
                if prior.pins is not None:
                    rows.append(engine.placed(engine.parts[name], prior.pins))
                    slack.append(prior.slack)
            self.factor = Constrained(self.bare, sparse.vstack(rows), np.concatenate(slack))

    def _pull(self, x: Array) -> Array:
        """Q x."""
        engine = self.engine
        fields = [prior.precision @ x[engine.parts[name]] for name, prior in self.priors.items()]
        parts = engine.coefficient_parts
        fixed = [
            r.coefficients.precision @ x[parts[prefix]] for prefix, r in engine.responses.items()
        ]
        return np.concatenate(fields + fixed)

    def _find_mode(self, start: Array | None) -> Array:
        """Newton's method with step halving, reusing a factor for as long as it guides well."""
        engine = self.engine
        spread = np.concatenate(
            [np.full(len(r.y), r.spread or 1.0) for r in engine.responses.values()]
        )

        def evaluate(x: Array) -> tuple[float, Array, Array, Array]:
            eta, pull = engine.offset + self.design @ x, self._pull(x)
            with np.errstate(all="ignore"):
                return (
                    float(np.nan_to_num(self._total("_kernel", eta) - x @ pull / 2, nan=-np.inf)),
                    x,
                    eta,
                    pull,
                )

        starts = [
            np.zeros(engine.size),
            *([start] if start is not None and len(start) == engine.size else []),
        ]
        value, x, eta, pull = max(map(evaluate, starts), key=lambda point: point[0])
        refactorise, previous, exact = True, np.inf, True
        for _ in range(_NEWTON_STEPS):
            first, second, _ = self.derivatives(eta)
            if refactorise:
                exact = self._factorise_safely(-second)
            gradient = self.design.T @ first - pull
            step = self.factor.solve(gradient)
            change = float(np.abs(self.design @ step / spread).max())
            # In a badly conditioned problem, rounding sets a floor above the tolerance.
            settled = change < _NEWTON_TOLERANCE or (change < 1e-5 and change > previous / 2)
            if settled and refactorise:
                if not exact:
                    raise NumericalError(
                        "The search for the latent field's mode ended at a saddle point."
                    )
                return x + step
            length = min(1.0, 10 / change) if change else 1.0
            noise = 1e-9 * (abs(value) + 1)
            while (trial := evaluate(x + length * step))[0] < value - noise:
                length /= 2
                if length * change < 1e-12:
                    raise NumericalError("No step towards the latent field's mode improves it.")
            value, x, eta, pull = trial
            slow = not refactorise and change > previous / 4
            refactorise = settled or slow or change > _REUSE_BELOW or length < 1 or not exact
            previous = change
        raise NumericalError(
            "The latent field's mode was not found. The data may not bound the linear predictor "
            "(only zeros or only successes where a term is free), or a parameter is extreme."
        )

    def _factorise_safely(self, weights: Array) -> bool:
        """Factorise with these weights or, if that fails, without the negative ones."""
        try:
            self._factorise(weights)
        except NotPositiveDefiniteError:
            if weights.min() >= 0:
                raise
            self._factorise(np.maximum(weights, 0))
            return False
        return True

    @cached_property
    def corrections(self) -> list[Constrained]:
        """What log det P is conditional on: constraints and, for ML, the coefficients."""
        layers = [self.factor] if isinstance(self.factor, Constrained) else []
        if self.method == "ml" and self.engine.flat_rows.shape[0]:
            layers.append(Constrained(self.factor, self.engine.flat_rows))
        return layers

    @cached_property
    def log_likelihood(self) -> float:
        with guarded():
            logdet = (self.corrections[-1] if self.corrections else self.factor).logdet
            if self.method == "ml":
                logdet += self.engine.flat_rows.shape[0] * np.log(2 * np.pi)
            energy = self.mode @ self._pull(self.mode)
            value = (
                self._total("log_density", self.eta) + (self._prior_logdet() - logdet - energy) / 2
            )
        return float(value)

    @cached_property
    def row_variances(self) -> Array:
        return self.factor.variance(self.design)

    @cached_property
    def skew(self) -> Array:
        """The mean of x less its mode, to first order in the likelihood's third derivative."""
        if self.engine.quadratic:
            return np.zeros(self.engine.size)
        return self.factor.solve(
            self.design.T @ (self.row_variances * self.derivatives(self.eta)[2] / 2)
        )
