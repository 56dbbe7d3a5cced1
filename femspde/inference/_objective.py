"""The log posterior of the free parameters, on their unbounded scale."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from femspde._types import Array, Params
from femspde.inference._gradient import Gradient
from femspde.inference._state import State
from femspde.inference._structure import Structure

VAGUE_SD = 2.5  # of the prior that stands in, on the unbounded scale, where one is needed


class Objective:
    def __init__(
        self, structure: Structure, params: Params, names: Sequence[str], method: str
    ) -> None:
        self.structure = structure
        self.params = dict(params)
        self.names = list(names)
        self.method = method
        self.parameters = [structure.parameters[name] for name in names]
        self.vague: dict[str, float] = {}  # centres of the stand-in priors
        self.warm: Array | None = None  # where the search for the mode starts

    def position(self, params: Params) -> Array:
        return np.array(
            [p._to_free(params[name]) for name, p in zip(self.names, self.parameters, strict=True)]
        )

    def values(self, position: Array) -> dict[str, float]:
        triples = zip(self.names, self.parameters, position, strict=True)
        return self.params | {name: float(p._from_free(z)) for name, p, z in triples}

    def log_priors(self, position: Array) -> Array:
        """Each parameter's log prior density on the unbounded scale; zero if it has no prior."""
        terms: list[Any] = []
        for name, parameter, z in zip(self.names, self.parameters, position, strict=True):
            if name in self.structure.priors:
                prior, dim = self.structure.priors[name]
                terms.append(
                    prior._log_density(parameter._from_free(z), dim) + np.log(parameter._slope(z))
                )
            elif name in self.vague:
                terms.append(
                    -(((z - self.vague[name]) / VAGUE_SD) ** 2 + np.log(2 * np.pi * VAGUE_SD**2))
                    / 2
                )
            else:
                terms.append(0 * z)
        return np.array(terms)

    def prior_slope(self, position: Array) -> Array:
        return self.log_priors(position + 1e-30j).imag / 1e-30

    def __call__(self, position: Array) -> "Evaluation":
        params = self.values(position)
        engine = self.structure.engine(params, self.names)
        return Evaluation(self, position, State(engine, params, self.method, self.warm))


class Evaluation:
    def __init__(self, objective: Objective, position: Array, state: State) -> None:
        self._objective, self.position, self.state = objective, position, state
        self._chain = np.array(
            [p._slope(z) for p, z in zip(objective.parameters, position, strict=True)]
        )

    @cached_property
    def value(self) -> float:
        return self.state.log_likelihood + float(self._objective.log_priors(self.position).sum())

    @cached_property
    def _gradient(self) -> Gradient:
        return Gradient(self.state, self._objective.names)

    @property
    def slope(self) -> Array:
        self._objective.warm = self.state.mode  # only points that are kept get here
        return self._gradient.values * self._chain + self._objective.prior_slope(self.position)

    def curvature(self) -> Array:
        objective = self._objective
        bend = (
            objective.prior_slope(self.position - 1e-4)
            - objective.prior_slope(self.position + 1e-4)
        ) / 2e-4
        return self._gradient.information() * np.outer(self._chain, self._chain) + np.diag(bend)


def observed_curvature(objective: Objective, position: Array) -> Array:
    """Minus the Hessian, by differences of the exact gradient over a small part of each sd."""
    centre = objective(position)
    slope, rough, mode = centre.slope, centre.curvature(), centre.state.mode
    del centre  # frees its factor
    steps = 0.01 / np.sqrt(np.maximum(np.abs(np.diag(rough)), 1))
    columns = [(slope - objective(position + step).slope) / step.sum() for step in np.diag(steps)]
    objective.warm = mode
    return (np.array(columns) + np.array(columns).T) / 2
