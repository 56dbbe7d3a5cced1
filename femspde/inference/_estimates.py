"""What is known of a model's parameters: their values and, after a fit, their uncertainty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from femspde import _checks
from femspde._errors import ConvergenceWarning, InputError, MeshWarning, warn
from femspde._types import Array
from femspde.inference._fit import FitOptions, estimate
from femspde.inference._integrate import Design, integrate
from femspde.inference._objective import Objective, observed_curvature
from femspde.inference._optimise import Convergence
from femspde.inference._state import State
from femspde.inference._structure import Structure

_UNDETERMINED = 1e-3  # curvature on the unbounded scale below which there is no interval


@dataclass
class Estimates:
    objective: Objective  # its `params` are the estimates, or the mode if integrated
    options: FitOptions
    shown: list[str]
    convergence: Convergence | None = None
    design: Design | None = None

    @cached_property
    def _position(self) -> Array:
        return self.objective.position(self.objective.params)

    @cached_property
    def curvature(self) -> Array:
        return observed_curvature(self.objective, self._position)

    @cached_property
    def mixture(self) -> list[tuple[float, dict[str, float]]]:
        if self.design is None:
            return [(1.0, self.objective.params)]
        positions, weights = self.design.mixture()
        return [
            (float(w), self.objective.values(z)) for z, w in zip(positions, weights, strict=True)
        ]

    def _cloud(self, name: str) -> tuple[Array, Array]:
        assert self.design is not None
        positions, weights = self.design.cloud
        return positions[:, self.objective.names.index(name)], weights

    @cached_property
    def values(self) -> dict[str, float]:
        values = dict(self.objective.params)
        if self.design is not None:
            for name, parameter in zip(
                self.objective.names, self.objective.parameters, strict=True
            ):
                free, weights = self._cloud(name)
                values[name] = float(weights @ parameter._from_free(free))
        return values

    @cached_property
    def _covariance(self) -> tuple[Array, Array]:
        """On the unbounded scale, and which parameters the data determine at all."""
        if self.design is not None:
            positions, weights = self.design.cloud
            return np.atleast_2d(np.cov(positions.T, aweights=weights)), np.ones(
                len(self._position), bool
            )
        known = np.diag(self.curvature) > _UNDETERMINED
        values, vectors = np.linalg.eigh(self.curvature[np.ix_(known, known)])
        covariance = np.zeros(self.curvature.shape)
        covariance[np.ix_(known, known)] = (
            vectors / np.maximum(values, _UNDETERMINED**3) @ vectors.T
        )
        return covariance, known & (np.diag(covariance) < 1 / _UNDETERMINED)

    def table(self, level: float) -> pd.DataFrame:
        tails = np.array([1 - level, 1 + level]) / 2
        rows = {
            name: [self.values[name], 0.0, self.values[name], self.values[name]]
            for name in self.shown
        }
        for k, (name, parameter) in enumerate(
            zip(self.objective.names, self.objective.parameters, strict=True)
        ):
            covariance, known = self._covariance
            if self.design is not None:
                free, weights = self._cloud(name)
                sd = np.sqrt(weights @ (parameter._from_free(free) - self.values[name]) ** 2)
                ends = np.quantile(free, tails, weights=weights, method="inverted_cdf")
                rows[name][1:] = [sd, *parameter._from_free(ends)]
            elif known[k]:
                z, sd = self._position[k], np.sqrt(covariance[k, k])
                rows[name][1:] = [
                    sd * parameter._slope(z),
                    *parameter._from_free(z + sd * ndtri(tails)),
                ]
            else:
                rows[name][1:] = [np.inf, parameter.lower, parameter.upper]
        for name, (value, sd) in self._derived().items():
            lower, upper = value + sd * ndtri(tails)
            rows[name] = [value, sd, max(lower, 1.0) if ".ratio" in name else lower, upper]
        return pd.DataFrame(
            list(rows.values()), list(rows), ["estimate", "sd", "lower", "upper"], float
        )

    def _derived(self) -> dict[str, tuple[float, float]]:
        """Ratios and angles of anisotropy, with sds by the delta method."""
        structure = self.objective.structure

        def derive(params: dict[str, float]) -> dict[str, float]:
            return {
                f"{name}.{key}": value
                for name, field in structure.fields.items()
                for key, value in field._derived(structure.local(name, params)).items()
            }

        centre = derive(self.values)
        position = self.objective.position(self.values)
        if not centre or not len(position):
            return {name: (value, 0.0) for name, value in centre.items()}
        moved = [
            derive(self.objective.values(position + step)) for step in 1e-6 * np.eye(len(position))
        ]
        slopes = {
            name: np.array([m[name] - value for m in moved]) / 1e-6
            for name, value in centre.items()
        }
        return {
            n: (v, float(np.sqrt(slopes[n] @ self._covariance[0] @ slopes[n])))
            for n, v in centre.items()
        }

    def warn_of_doubts(self) -> None:
        for doubt in self.convergence.doubts if self.convergence else ():
            warn(doubt, ConvergenceWarning)

    def warn_of_mesh(self) -> None:
        for advice in self.objective.structure.advice(self.values):
            warn(advice, MeshWarning)

    def marginal(self, name: str) -> pd.DataFrame:
        from scipy.ndimage import gaussian_filter1d

        if self.design is None:
            raise InputError("Marginals of parameters need fit(integrate=True).")
        _checks.one_of("name", name, self.objective.names)
        (free, weights), parameter = self._cloud(name), self.objective.structure.parameters[name]
        limits = np.quantile(free, [1e-5, 1 - 1e-5], weights=weights, method="inverted_cdf")
        density, edges = np.histogram(free, 200, tuple(limits), density=True, weights=weights)
        centres = (edges[1:] + edges[:-1]) / 2
        smooth = gaussian_filter1d(density, 2.0) / parameter._slope(centres)
        return pd.DataFrame({"value": parameter._from_free(centres), "density": smooth})


def infer(
    structure: Structure,
    start: dict[str, float],
    options: FitOptions,
    *,
    progress: bool,
    executor: Any = None,
) -> tuple[Estimates, State]:
    """Find the best parameters and, if asked, integrate about them."""
    objective, best, convergence = estimate(structure, start, options, progress)
    objective.params = dict(best.state.params)
    shown = [
        name
        for name, p in structure.parameters.items()
        if not p.held or name in options.names or start[name] != p.value
    ]
    estimates = Estimates(objective, options, shown, convergence)
    if options.integrate and options.names:
        estimates.design = integrate(
            objective, best.position, best.value, estimates.curvature, executor, progress
        )
    return estimates, best.state
