"""What is known of a model's parameters: their values and, after a fit, their uncertainty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from femspde import _checks
from femspde._errors import ConvergenceWarning, InputError, MeshWarning, warn
from femspde._types import Array
from femspde.fields import from_free, jacobian
from femspde.inference._fitting.fit import FitOptions, estimate
from femspde.inference._fitting.integration import IntegrationPoints, integrate
from femspde.inference._fitting.objective import Objective, observed_curvature
from femspde.inference._fitting.optimise import Convergence
from femspde.inference._laplace import Assemblies, Laplace
from femspde.inference._tasks import Executor

_UNDETERMINED = 1e-3  # curvature on the unbounded scale below which there is no interval
_DELTA_STEP = 1e-6
_MARGINAL_BINS = 200
_MARGINAL_TAIL = 1e-5
_MARGINAL_SMOOTHING = 2.0  # bins


@dataclass
class ParameterPosterior:
    """p(θ | y): a point, a normal on the unbounded scale about it, or integration `points`.

    The `objective`'s params are the estimates, or the mode if there are points. `shown` names the
    parameters that users see: all but those that are held at their defaults.
    """

    objective: Objective
    options: FitOptions
    shown: list[str]
    convergence: Convergence | None = None
    points: IntegrationPoints | None = None

    @cached_property
    def _position(self) -> Array:
        return self.objective.position(self.objective.params)

    @cached_property
    def curvature(self) -> Array:
        return observed_curvature(self.objective, self._position)

    @cached_property
    def mixture(self) -> list[tuple[float, dict[str, float]]]:
        """The weights and the parameters over which predictions are averaged."""
        if self.points is None:
            return [(1.0, self.objective.params)]
        positions, weights = self.points.mixture()
        return list(zip(weights.tolist(), map(self.objective.values, positions), strict=True))

    def _cloud(self, name: str) -> tuple[Array, Array]:
        """Positions that stand for one parameter's marginal, and their weights."""
        assert self.points is not None
        positions, weights = self.points.cloud
        return positions[:, self.objective.names.index(name)], weights

    @cached_property
    def values(self) -> dict[str, float]:
        """The estimates, or the posterior means."""
        values = dict(self.objective.params)
        if self.points is not None:
            for name, parameter in self.objective.parameters.items():
                free, weights = self._cloud(name)
                values[name] = float(weights @ from_free(parameter, free))
        return values

    @cached_property
    def _covariance(self) -> tuple[Array, Array]:
        """On the unbounded scale, and which parameters the data determine at all."""
        if self.points is not None:
            positions, weights = self.points.cloud
            covariance = np.atleast_2d(np.cov(positions.T, aweights=weights))
            return covariance, np.ones(len(covariance), bool)
        known = np.diag(self.curvature) > _UNDETERMINED
        among_known = np.ix_(known, known)
        values, vectors = np.linalg.eigh(self.curvature[among_known])
        covariance = np.zeros(self.curvature.shape)
        covariance[among_known] = vectors / np.maximum(values, _UNDETERMINED**3) @ vectors.T
        return covariance, known & (np.diag(covariance) < 1 / _UNDETERMINED)

    def table(self, level: float) -> pd.DataFrame:
        tails = np.array([1 - level, 1 + level]) / 2
        rows = {}
        for name in self.shown:
            value = self.values[name]
            free = name in self.objective.names
            rows[name] = [value, *(self._spread(name, tails) if free else [0.0, value, value])]
        for name, (value, sd) in self._derived().items():
            lower, upper = value + sd * ndtri(tails)
            rows[name] = [value, sd, max(lower, 1.0) if ".ratio" in name else lower, upper]
        columns = ["estimate", "sd", "lower", "upper"]
        return pd.DataFrame(list(rows.values()), list(rows), columns, float)

    def _spread(self, name: str, tails: Array) -> list[float]:
        """A free parameter's sd, and its quantiles at the two tails."""
        parameter = self.objective.parameters[name]
        if self.points is not None:
            free, weights = self._cloud(name)
            sd = np.sqrt(weights @ (from_free(parameter, free) - self.values[name]) ** 2)
            ends = np.quantile(free, tails, weights=weights, method="inverted_cdf")
            return [float(sd), *from_free(parameter, ends)]
        covariance, known = self._covariance
        k = self.objective.names.index(name)
        if not known[k]:
            return [np.inf, parameter.lower, parameter.upper]
        z = self._position[k]
        sd = np.sqrt(covariance[k, k])
        return [float(sd * jacobian(parameter, z)), *from_free(parameter, z + sd * ndtri(tails))]

    def _derived(self) -> dict[str, tuple[float, float]]:
        """Ratios and angles of anisotropy, with sds by the delta method."""
        objective = self.objective
        model = objective.model

        def derive(params: dict[str, float]) -> dict[str, float]:
            return {
                f"{name}.{key}": value
                for name, block in model.blocks.items()
                for key, value in block.derived(model.local(name, params)).items()
            }

        centre = derive(self.values)
        if not centre or not objective.names:
            return {name: (value, 0.0) for name, value in centre.items()}
        position = objective.position(self.values)
        steps = _DELTA_STEP * np.eye(len(position))
        moved = [derive(objective.values(position + step)) for step in steps]
        covariance, _ = self._covariance
        found = {}
        for name, value in centre.items():
            gradient = np.array([values[name] - value for values in moved]) / _DELTA_STEP
            found[name] = (value, float(np.sqrt(gradient @ covariance @ gradient)))
        return found

    def marginal(self, name: str) -> pd.DataFrame:
        from scipy.ndimage import gaussian_filter1d

        if self.points is None:
            raise InputError("Marginals of parameters need fit(integrate=True).")
        parameter = self.objective.parameters[_checks.one_of("name", name, self.objective.names)]
        free, weights = self._cloud(name)
        tails = [_MARGINAL_TAIL, 1 - _MARGINAL_TAIL]
        limits = tuple(np.quantile(free, tails, weights=weights, method="inverted_cdf"))
        density, edges = np.histogram(free, _MARGINAL_BINS, limits, density=True, weights=weights)
        centres = (edges[1:] + edges[:-1]) / 2
        smooth = gaussian_filter1d(density, _MARGINAL_SMOOTHING) / jacobian(parameter, centres)
        return pd.DataFrame({"value": from_free(parameter, centres), "density": smooth})

    @property
    def doubts(self) -> tuple[str, ...]:
        return self.convergence.doubts if self.convergence else ()

    @property
    def advice(self) -> list[str]:
        return self.objective.model.advice(self.values)

    def warn_of_doubts(self) -> None:
        for doubt in self.doubts:
            warn(doubt, ConvergenceWarning)

    def warn_of_mesh(self) -> None:
        for advice in self.advice:
            warn(advice, MeshWarning)


def infer(
    assemblies: Assemblies,
    start: dict[str, float],
    options: FitOptions,
    *,
    progress: bool,
    executor: Executor | None = None,
) -> tuple[ParameterPosterior, Laplace]:
    """Find the best parameters and, if asked, integrate about them; with `Laplace` there."""
    objective, best, convergence = estimate(assemblies, start, options, progress)
    shown = [
        name
        for name, parameter in assemblies.model.parameters.items()
        if not parameter.held or name in options.names or start[name] != parameter.value
    ]
    posterior = ParameterPosterior(objective, options, shown, convergence)
    if best is None:
        return posterior, Laplace(assemblies.at(start), start, options.method)
    objective.params = dict(best.laplace.params)
    if options.integrate:
        posterior.points = integrate(
            objective, best.position, best.value, posterior.curvature, executor, progress
        )
    return posterior, best.laplace
