"""The log posterior of the free parameters, on their unbounded scale."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from femspde._errors import NumericalError
from femspde._types import Array, Params
from femspde.fields import (
    Kinked,
    Parameter,
    derivative,
    from_free,
    is_built_in,
    jacobian,
    log_jacobian_derivative,
    to_free,
)
from femspde.inference._laplace import Assemblies, Gradient, Laplace, gradient_covariance, guarded
from femspde.inference._priors import Normal, PCCorrelation, SciPyPrior
from femspde.linalg import Effort

VAGUE_SD = 2.5  # of the prior that stands in, on the unbounded scale, where one is needed
FLAT_CURVATURE = 0.01  # that of a standard error of 10, from which the likelihood counts as flat
_INSIDE = 0.05  # how far into a prior's support a value outside it is moved
_PRIOR_STEP = 1e-4  # for the prior's curvature
_OVER_KINK = 1.0  # one that spreads a kink's out
_HESSIAN_STEP = 0.01  # of a standard error


class Objective:
    """z ↦ log p(y | θ(z)) + log p(z). A position z is (n_names,), and moves the parameters in
    `names`; the others stay at their `params`.

    A range or a sigma with covariates is moved as its value where they have their mean at the
    data, so that no step, bound or stand-in prior depends on where their zero is. `plain` gives the
    parameters' own unbounded values, and `to_plain` (n_names, n_names) is its matrix.

    Attributes:
        parameters: Those in `names`, with their bounds narrowed to their priors' supports.
        vague: The centres of the normal priors on z that stand in for missing ones.
        warm: The latent vector from which the search for the mode starts.
        probes: Those of a stochastic solver, if not its own number.
        latest_curvature: The last estimate that an `Evaluation` gave.
    """

    def __init__(
        self, assemblies: Assemblies, params: Params, names: Sequence[str], method: str
    ) -> None:
        self.assemblies = assemblies
        self.model = assemblies.model
        self.params = dict(params)
        self.names = list(names)
        self.method = method
        self.parameters = {name: self._narrowed(name) for name in names}
        self.vague: dict[str, float] = {}
        self.warm: Array | None = None
        self.probes: int | None = None
        self.latest_curvature = np.zeros((len(names), len(names)))
        self.to_plain = np.eye(len(names))
        for name, means in self._centres.items():
            for slope in means.keys() & set(names):
                step = means[slope] * float(jacobian(self.parameters[slope], 0.0))
                self.to_plain[self.names.index(name), self.names.index(slope)] = -step

    @cached_property
    def _centres(self) -> dict[str, dict[str, float]]:
        """Those of the free parameters that are estimated on the log scale."""
        return {
            name: means
            for name, means in self.model.centres.items()
            if (p := self.parameters.get(name)) and (p.lower, p.upper) == (0, math.inf)
        }

    def _narrowed(self, name: str) -> Parameter:
        parameter = self.model.parameters[name]
        if name not in self.model.priors:
            return parameter
        prior = self.model.priors[name].prior
        if isinstance(prior, PCCorrelation) and not prior.base:  # it has a peak at zero
            parameter = Kinked(**vars(parameter))
        lower, upper = map(float, prior.support)
        return replace(
            parameter, lower=max(lower, parameter.lower), upper=min(upper, parameter.upper)
        )

    def position(self, params: Params) -> Array:
        """That of these values. Where held slopes differ from ours, the value at the data stays."""
        free = np.array([to_free(p, _inside(p, params[n])) for n, p in self.parameters.items()])
        return free + self.shifts(params)

    def shifts(self, params: Params) -> Array:
        """A position less its plain values, at the slopes in `params`."""
        shifts = np.zeros(len(self.names))
        for name, means in self._centres.items():
            shifts[self.names.index(name)] = sum(params[s] * mean for s, mean in means.items())
        return shifts

    def plain(self, position: Array) -> Array:
        """Each parameter on its own unbounded scale."""
        return position - self.shifts(self.plain_values(position)) if self._centres else position

    def plain_values(self, plain: Array) -> dict[str, float]:
        pairs = zip(self.parameters.items(), plain, strict=True)
        return self.params | {name: float(from_free(p, z)) for (name, p), z in pairs}

    def values(self, position: Array) -> dict[str, float]:
        return self.plain_values(self.plain(position))

    def jacobian(self, position: Array) -> Array:
        """d values / dz, (n_names, n_names)."""
        pairs = zip(self.parameters.values(), self.plain(position), strict=True)
        return np.array([[jacobian(parameter, z)] for parameter, z in pairs]) * self.to_plain

    def log_prior(self, position: Array) -> float:
        """log p(z), where a parameter with no prior counts as flat."""
        pairs = zip(self.names, position, strict=True)
        vague = [(Normal(self.vague[name], VAGUE_SD), z) for name, z in pairs if name in self.vague]
        given = sum(map(self._log_prior, self.names, self.plain(position)))
        return given + sum(prior.log_density(z, 1).real for prior, z in vague)

    def prior_gradient(self, position: Array) -> Array:
        pairs = zip(self.names, position, strict=True)
        vague = np.array([self.vague.get(name, z) - z for name, z in pairs]) / VAGUE_SD**2
        given = np.fromiter(map(self._prior_derivative, self.names, self.plain(position)), float)
        return given @ self.to_plain + vague

    def _log_prior(self, name: str, z: float) -> float:
        if name not in self.model.priors:
            return 0.0
        prior, dim = self.model.priors[name]
        value = float(from_free(self.parameters[name], z))
        log_density = float(np.real(prior.log_density(value, dim)))
        if not math.isfinite(log_density):
            raise NumericalError(
                f"The prior of {name} has the log density {log_density} at {value:.6g}. If it is "
                "zero outside an interval, give that as its `support`."
            )
        return log_density + np.log(jacobian(self.parameters[name], z))

    def _prior_derivative(self, name: str, z: float) -> float:
        if name not in self.model.priors:
            return 0.0
        prior, dim = self.model.priors[name]
        parameter = self.parameters[name]
        by_value = derivative(
            lambda params: prior.log_density(params[name], dim),
            {name: float(from_free(parameter, z))},
            name,
            parameter,
            analytic=is_built_in(prior) and not isinstance(prior, SciPyPrior),
        )
        return float(by_value) * jacobian(parameter, z) + log_jacobian_derivative(parameter, z)

    def __call__(self, position: Array) -> "Evaluation":
        with guarded():
            params = self.values(position)
        assembly = self.assemblies.at(params, self.names)
        effort = Effort(self.probes, strict=True)
        return Evaluation(self, position, Laplace(assembly, params, self.method, self.warm, effort))


def _inside(parameter: Parameter, value: float) -> float:
    """The value, moved within the bounds if it lies on one, or a prior has left it outside."""
    lower, upper = parameter.lower, parameter.upper
    if lower < value < upper:
        return value
    nearest = lower if value <= lower else upper
    room = min(upper - lower, abs(nearest) or parameter.scale)
    return lower + _INSIDE * room if value <= lower else upper - _INSIDE * room


class Evaluation:
    """The objective at one `position`, with its gradient and curvature when they are asked for."""

    def __init__(self, objective: Objective, position: Array, laplace: Laplace) -> None:
        self._objective = objective
        self.position = position
        self.laplace = laplace
        self.value = laplace.log_likelihood + objective.log_prior(position)
        self._jacobian = objective.jacobian(position)

    @cached_property
    def _by_values(self) -> Gradient:
        return Gradient(self.laplace, self._objective.names)

    @property
    def gradient(self) -> Array:
        self._objective.warm = self.laplace.mode  # only points that are kept get here
        of_prior = self._objective.prior_gradient(self.position)
        return self._by_values.values @ self._jacobian + of_prior

    def gradient_covariance(self) -> Array:
        """That of the gradient's Monte Carlo error, for a solver that has probes."""
        laplace = self.laplace
        by_values = gradient_covariance(
            laplace.density, laplace.unconstrained, self._objective.names
        )
        return self._jacobian.T @ by_values @ self._jacobian

    def curvature(self) -> Array:
        """An estimate of minus the Hessian: the average information, and the priors' own."""
        objective = self._objective
        curvature = self._jacobian.T @ self._by_values.information() @ self._jacobian
        if objective.vague or objective.model.priors:
            kinked = [isinstance(p, Kinked) for p in objective.parameters.values()]
            for k, step in enumerate(np.diag(np.where(kinked, _OVER_KINK, _PRIOR_STEP))):
                before = objective.prior_gradient(self.position - step)
                after = objective.prior_gradient(self.position + step)
                curvature[k] += (before - after) / (2 * step[k])
        objective.latest_curvature = curvature
        return curvature


def observed_curvature(objective: Objective, position: Array) -> Array:
    """Minus the Hessian, by differences of the exact gradient over a small part of each sd. Kinks
    would spoil those, so where there are any the average information stands in."""
    centre = objective(position)
    if any(isinstance(parameter, Kinked) for parameter in objective.parameters.values()):
        return centre.curvature()
    gradient = centre.gradient
    mode = centre.laplace.mode
    curvature = centre.curvature().copy()
    steps = _HESSIAN_STEP / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1))
    del centre  # frees its factor
    for k, step in enumerate(np.diag(steps)):
        # At the edge of what can be evaluated, the other side or the estimate has to serve.
        for sign in (1, -1):
            with suppress(NumericalError):
                fall = gradient - objective(position + sign * step).gradient
                curvature[k] = fall / (sign * steps[k])
                break
    objective.warm = mode
    return (curvature + curvature.T) / 2
