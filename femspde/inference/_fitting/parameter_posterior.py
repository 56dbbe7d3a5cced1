"""What is known of a model's parameters: their values and, after a fit, their uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from femspde import _checks
from femspde._errors import ConvergenceWarning, InputError, MeshWarning, warn
from femspde._types import Array
from femspde.fields import from_free, jacobian
from femspde.inference._fitting.doubts import Doubt, doubt
from femspde.inference._fitting.fit import FitOptions, estimate
from femspde.inference._fitting.integration import IntegrationPoints, integrate
from femspde.inference._fitting.objective import Objective, observed_curvature
from femspde.inference._fitting.optimise import Bounds, Convergence
from femspde.inference._fitting.saddles import higher_point, saddle_paths
from femspde.inference._laplace import Assemblies, Laplace
from femspde.inference._tasks import Executor

_UNDETERMINED = 1e-3  # curvature on the unbounded scale below which there is no interval
_INVOLVED = 0.1  # a parameter's least part in a direction that it is named for
_SURE_RISE = 0.2  # in log-likelihood; a search may give up less than this as rounding
_DELTA_STEP = 1e-6
_MARGINAL_BINS = 200
_MARGINAL_TAIL = 1e-5
_MARGINAL_SMOOTHING = 2.0  # bins


@dataclass
class ParameterPosterior:
    """p(θ | y): a point, a normal on the unbounded scale about it, or integration `points`.

    The `objective`'s params are the estimates, or the mode if there are points. `shown` names the
    parameters that users see: all but those that are held at their defaults. `found` are the
    doubts of a fit made in this process, and `unsettled` the parameters that get no interval.
    `monte_carlo` is the covariance of the error that a stochastic solver leaves in the position.
    If `mesh_free`, the estimates and their `curvature` come from a likelihood with no mesh.
    """

    objective: Objective
    options: FitOptions
    shown: list[str]
    convergence: Convergence | None = None
    points: IntegrationPoints | None = None
    found: list[Doubt] = field(default_factory=list)
    unsettled: tuple[str, ...] = ()
    monte_carlo: Array | None = None
    mesh_free: bool = False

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
        params = map(self.objective.plain_values, positions)
        return list(zip(weights.tolist(), params, strict=True))

    def _cloud(self, name: str) -> tuple[Array, Array]:
        """Positions that stand for one parameter's marginal, and their weights."""
        assert self.points is not None
        positions, weights = self.points.cloud
        return positions[:, self.objective.names.index(name)], weights

    @cached_property
    def values(self) -> dict[str, float]:
        """The estimates, or the posterior means. A range or a sigma with covariates has its mean
        at the data, and is carried from there to their zero by the slopes' means."""
        objective = self.objective
        if self.points is None:
            return dict(objective.params)
        plain, weights = self.points.cloud
        mean = weights @ plain
        centred = mean + np.linalg.solve(objective.to_plain, (plain - mean).T).T
        pairs = zip(objective.parameters.items(), centred.T, strict=True)
        return objective.params | {name: float(weights @ from_free(p, z)) for (name, p), z in pairs}

    @cached_property
    def _saddle(self) -> Doubt | None:
        """Where the curvature is negative and the likelihood does rise, not just its rounding."""
        objective = self.objective
        if self.points is not None or not objective.names or self.unsettled or self.mesh_free:
            return None
        if self.monte_carlo is not None:  # the average information cannot show one
            return None
        if self.convergence is not None and not self.convergence.converged:
            return None
        if not (paths := list(saddle_paths(self.curvature))):
            return None
        mode = objective.warm
        anywhere = Bounds(self._position - np.inf, self._position + np.inf)
        here = objective(self._position)
        higher = higher_point(objective, here, paths, anywhere, _SURE_RISE)
        objective.warm = mode
        names = ", ".join(np.array(objective.names)[np.abs(_unit(paths[0][0])) > _INVOLVED])
        if higher is None:
            return doubt(f"The likelihood does not curve downwards along {names}: no interval.")
        start = ", ".join(f"{n!r}: {higher.laplace.params[n]:.4g}" for n in objective.names)
        message = (
            f"The fit ended at a saddle point: the likelihood rises along {names}. Fit again with "
            f"start={{{start}}}."
        )
        warn(message, ConvergenceWarning)
        return doubt(message, warned=True, affects_predictions=True)

    @cached_property
    def _covariance(self) -> tuple[Array, Array]:
        """On each parameter's unbounded scale, and which parameters the data determine at all."""
        if self.points is not None:
            positions, weights = self.points.cloud
            covariance = np.atleast_2d(np.cov(positions.T, aweights=weights))
            return covariance, np.ones(len(covariance), bool)
        known = np.diag(self.curvature) > _UNDETERMINED
        known &= ~np.isin(self.objective.names, self.unsettled)  # whose curvature may be rounding
        among_known = np.ix_(known, known)
        values, vectors = np.linalg.eigh(self.curvature[among_known])
        covariance = np.zeros(self.curvature.shape)
        # A direction that is flat or convex gives all its parameters a variance beyond the limit.
        covariance[among_known] = vectors / np.maximum(values, _UNDETERMINED**3) @ vectors.T
        known &= np.diag(covariance) < 1 / _UNDETERMINED
        to_plain = self.objective.to_plain
        return to_plain @ covariance @ to_plain.T, (to_plain != 0) @ ~known == 0

    def table(self, level: float) -> pd.DataFrame:
        _ = self._saddle  # which warns
        tails = np.array([1 - level, 1 + level]) / 2
        rows = {}
        for name in self.shown:
            value = self.values[name]
            free = name in self.objective.names
            with np.errstate(over="ignore"):  # a value far from its covariates may be that unsure
                rows[name] = [value, *(self._spread(name, tails) if free else [0.0, value, value])]
        for name, (value, sd) in self._derived(lambda: self._covariance).items():
            lower, upper = value + sd * ndtri(tails)
            rows[name] = [value, sd, max(lower, 1.0) if ".ratio" in name else lower, upper]
        columns = ["estimate", "sd", "lower", "upper"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns, float)
        return table if self.monte_carlo is None else table.assign(mc_error=self._errors())

    def _errors(self) -> pd.Series:
        """The Monte Carlo standard errors of the estimates, and of what is derived from them."""
        assert self.monte_carlo is not None
        objective = self.objective
        slopes = objective.jacobian(self._position)
        own = np.sqrt(np.diag(slopes @ self.monte_carlo @ slopes.T))
        errors = dict.fromkeys(self.shown, 0.0) | dict(zip(objective.names, own, strict=True))
        plain = objective.to_plain @ self.monte_carlo @ objective.to_plain.T
        derived = self._derived(lambda: (plain, np.ones(len(plain), bool)))
        return pd.Series(errors | {name: error for name, (_, error) in derived.items()})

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
        z = self.objective.plain(self._position)[k]
        sd = np.sqrt(covariance[k, k])
        return [float(sd * jacobian(parameter, z)), *from_free(parameter, z + sd * ndtri(tails))]

    def _derived(self, spread: Callable[[], tuple[Array, Array]]) -> dict[str, tuple[float, float]]:
        """Ratios and angles of anisotropy, with sds by the delta method. `spread` gives the likes
        of `_covariance`."""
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
        position = objective.plain(objective.position(self.values))
        steps = _DELTA_STEP * np.eye(len(position))
        moved = [derive(objective.plain_values(position + step)) for step in steps]
        covariance, known = spread()
        found = {}
        for name, value in centre.items():
            gradient = np.array([values[name] - value for values in moved]) / _DELTA_STEP
            variance = np.inf if gradient[~known].any() else gradient @ covariance @ gradient
            found[name] = (value, float(np.sqrt(variance)))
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
        """Those of the fit, and that of the curvature once a `table` has needed it."""
        of_fit = self.convergence.doubts if self.convergence else ()
        of_curvature = vars(self).get("_saddle")
        return of_fit if of_curvature is None else (*of_fit, of_curvature)

    @property
    def rounding_advice(self) -> list[str]:
        assembly = self.objective.assemblies.at(self.values, self.objective.names)
        return assembly.rounding_advice(self.values)

    @property
    def advice(self) -> list[str]:
        if self.mesh_free:
            return []
        return self.objective.model.advice(self.values) + self.rounding_advice

    def warn_of_doubts(self, *, predictions_only: bool = False) -> None:
        """With `predictions_only`, for a caller who is not shown the parameters."""
        for found in self.found:
            if found.affects_predictions if predictions_only else found.warned:
                warn(str(found), ConvergenceWarning)

    def warn_of_mesh(self) -> None:
        for advice in self.advice:
            warn(advice, MeshWarning)


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def infer(
    assemblies: Assemblies,
    start: dict[str, float],
    options: FitOptions,
    *,
    progress: bool,
    executor: Executor | None = None,
) -> tuple[ParameterPosterior, Laplace]:
    """Find the best parameters and, if asked, integrate about them; with `Laplace` there."""
    found = estimate(assemblies, start, options, progress)
    objective, best, convergence, curvature, doubts, monte_carlo = found
    shown = [
        name
        for name, parameter in assemblies.model.parameters.items()
        if not parameter.held or name in options.names or start[name] != parameter.value
    ]
    posterior = ParameterPosterior(objective, options, shown, convergence)
    if best is None:
        return posterior, Laplace(assemblies.at(start), start, options.method)
    objective.params = dict(best.laplace.params)
    if curvature is not None:
        posterior.curvature = curvature
    posterior.found = list(doubts)
    posterior.monte_carlo = monte_carlo
    if options.integrate:
        posterior.points, more = integrate(
            objective, best.position, best.value, posterior.curvature, executor, progress
        )
        posterior.found += more
    posterior.unsettled = tuple(name for each in doubts for name in each.unsettled)
    posterior.convergence = replace(convergence, doubts=tuple(map(str, posterior.found)))
    return posterior, best.laplace
