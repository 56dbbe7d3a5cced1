"""Checks of a posterior against its own data: leave-one-out and information criteria."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import softmax

from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._predictive import Mixture
from femspde.inference._response import Response
from femspde.inference._scores import score_table
from femspde.inference._state import State
from femspde.inference._targets import Components


def require_observations(components: Components) -> None:
    if any(getattr(r.family, "_pseudo", False) for r in components.structure.responses.values()):
        raise InputError(
            "The rows of a point pattern are not separate observations, so they cannot be scored "
            "one by one. Compare such models by log_likelihood, or by counts in held-out regions."
        )


def _by_response(
    components: Components, means: Array, variances: Array
) -> Iterator[tuple[str, Response, Mixture]]:
    for prefix, rows in components.central.engine.rows.items():
        latent = Mixture(
            components.weights[:, None], means[:, rows], np.sqrt(np.maximum(variances[:, rows], 0))
        )
        yield prefix, components.structure.responses[prefix], latent


def stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One response's table, or several under the responses' names."""
    if "" in tables:
        return tables[""]
    return pd.concat({prefix[:-1]: table for prefix, table in tables.items()}, names=["response"])


def _without_own_row(state: State) -> tuple[Array, Array]:
    """Each η's Gaussian with its own row's likelihood divided out."""
    if state.engine.solver_name == "iterative":
        raise InputError("Leave-one-out needs exact variances. Use cross_validate(refit=False).")
    first, second, _ = state.derivatives(state.eta)
    variances = state.row_variances / np.maximum(1 + state.row_variances * second, 1e-14)
    return state.eta - variances * first, variances


def leave_one_out(components: Components, level: float, rng: np.random.Generator) -> pd.DataFrame:
    require_observations(components)
    means, variances = np.array(
        [_without_own_row(state) for state in components.states()]
    ).swapaxes(0, 1)
    tables = {}
    for prefix, response, latent in _by_response(components, means, variances):
        predictive = components.predictive(prefix, latent, response.columns)
        if len(latent.weights) > 1:
            # Leaving a row out also changes the parameters' posterior.
            latent.weights = softmax(
                np.log(latent.weights) - predictive.log_densities(response.y), axis=0
            )
        facts = predictive.observation(level, rng, response.y)
        tables[prefix] = score_table(response.y, facts, level, response.data.index)
    return stacked(tables)


def _log_density_moments(
    components: Components, prefix: str, latent: Mixture, estimates: dict[str, float]
) -> Array:
    """Summed over a response's rows: log p at the posterior mean, E log p, Var log p, log E p."""
    response = components.structure.responses[prefix]
    y = response.y
    family = response.family
    predictive = components.predictive(prefix, latent, response.columns)
    at_mean = family.log_density(
        y, latent.mean, response.family_params(prefix, estimates) | response.columns
    )
    constants: dict[int, Array] = {}

    def log_density(eta: Array, params: dict) -> Array:
        key = hash(tuple(params[name] for name in family._parameters))
        if key not in constants:  # the costly part, which η does not change
            constants[key] = family.log_density(y, latent.mean, params) - family._kernel(
                y, latent.mean, params
            )
        return constants[key] + family._kernel(y, eta, params)

    expected = predictive.expect(log_density)
    variance = predictive.expect(lambda eta, params: (log_density(eta, params) - expected) ** 2)
    pointwise = np.logaddexp.reduce(predictive.log_densities(y) + np.log(latent.weights), axis=0)
    return np.sum([at_mean, expected, variance, pointwise], axis=1)


def criteria(components: Components) -> pd.Series:
    require_observations(components)
    state, estimates = components.central, components.estimates
    moments = [
        (s.eta + s.design @ (components.mean(s) - s.mode), s.row_variances)
        for s in components.states()
    ]
    at_mean, expected, variance, pointwise = sum(
        _log_density_moments(components, prefix, latent, estimates.values)
        for prefix, _, latent in _by_response(components, *np.array(moments).swapaxes(0, 1))
    )  # type: ignore[misc]
    # A restricted likelihood cannot compare different fixed effects.
    full = state if state.method == "ml" else State(state.engine, state.params, "ml", state.mode)
    count = len(estimates.objective.names) + state.engine.flat_rows.shape[0]
    return pd.Series(
        {
            "aic": 2 * count - 2 * full.log_likelihood,
            "dic": 2 * at_mean - 4 * expected,
            "dic_parameters": 2 * (at_mean - expected),
            "waic": 2 * (variance - pointwise),
            "waic_parameters": variance,
        }
    )
