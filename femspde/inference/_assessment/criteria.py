"""Information criteria (Gelman, Hwang and Vehtari 2014, "Understanding predictive information
criteria for Bayesian models"). With ℓ a row's log density, and sums over the rows,

    DIC = 2 Σ ℓ(E η) − 4 Σ E ℓ        WAIC = 2 Σ Var ℓ − 2 Σ log E exp ℓ
"""

import numpy as np
import pandas as pd

from femspde._types import Array, Params
from femspde.inference._assessment.loo import require_exact_variances
from femspde.inference._assessment.observed import by_part, require_observations
from femspde.inference._laplace import Laplace
from femspde.inference._latent import ObservationModel
from femspde.inference._prediction import LatentPosterior, Predictive


def _log_density_sums(
    response: ObservationModel, predictive: Predictive, estimates: Params
) -> Array:
    """Summed over a response's rows: ℓ at the posterior mean, E ℓ, Var ℓ and log E exp ℓ."""
    y = response.fitted_y
    likelihood = response.likelihood
    mean = predictive.latent.mean
    constants: dict[tuple[float, ...], Array] = {}

    def log_density(eta: Array, params: Params) -> Array:
        key = tuple(params[name] for name in response.family.parameters)
        if key not in constants:  # the costly part, which η does not change
            whole = likelihood.log_density(y, mean, params)
            constants[key] = whole - likelihood.log_kernel(y, mean, params)
        return constants[key] + likelihood.log_kernel(y, eta, params)

    at_mean = likelihood.log_density(y, mean, {**estimates, **response.columns})
    expected = predictive.expect(log_density)
    variance = predictive.expect(lambda eta, params: (log_density(eta, params) - expected) ** 2)
    weighted = predictive.log_densities(y) + np.log(predictive.latent.weights)
    terms = np.array([at_mean, expected, variance, np.logaddexp.reduce(weighted, axis=0)])
    return terms.sum(axis=1) if response.weights is None else terms @ response.weights


def information_criteria(posterior: LatentPosterior) -> pd.Series:
    require_observations(posterior)
    require_exact_variances(posterior.central)
    moments = [
        (laplace.density.eta(posterior.mean(laplace)), laplace.row_variances)
        for laplace in posterior.components(latent=False)
    ]
    estimates = posterior.parameters.values
    sums = [
        _log_density_sums(response, predictive, response.family_params(prefix, estimates))
        for prefix, response, predictive in by_part(posterior, moments)
    ]
    at_mean, expected, variance, pointwise = np.sum(sums, axis=0)

    full = posterior.central
    if full.method != "ml":  # a restricted likelihood cannot compare different fixed effects
        full = Laplace(full.assembly, full.params, "ml", full.mode)
    count = len(posterior.parameters.objective.names) + full.assembly.flat_rows.shape[0]
    return pd.Series(
        {
            "aic": 2 * count - 2 * full.log_likelihood,
            "dic": 2 * at_mean - 4 * expected,
            "dic_parameters": 2 * (at_mean - expected),
            "waic": 2 * (variance - pointwise),
            "waic_parameters": variance,
        }
    )
