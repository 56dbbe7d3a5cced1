"""Each observation predicted from all the others, with no further factorisation.

Dividing a row's own Gaussian factor out of η's posterior N(η̂, v) leaves the variance
v′ = v / (1 + vℓ″) and the mean η̂ − v′ℓ′ (Vehtari, Mononen, Tolvanen, Sivula and Winther 2016,
"Bayesian leave-one-out cross-validation approximations for Gaussian latent variable models").
"""

import numpy as np
import pandas as pd
from scipy.special import softmax

from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._assessment.observed import by_response, require_observations, stacked
from femspde.inference._assessment.scores import score_table
from femspde.inference._laplace import Laplace
from femspde.inference._prediction import LatentPosterior

_LEAST_SHARE = 1e-14  # of a row's precision that the other rows give


def _without_own_row(laplace: Laplace) -> tuple[Array, Array]:
    if not laplace.assembly.system.exact_variances:
        raise InputError("Leave-one-out needs exact variances. Use cross_validate(refit=False).")
    first, second, _ = laplace.density.derivatives(laplace.eta)
    others_share = np.maximum(1 + laplace.row_variances * second, _LEAST_SHARE)
    variances = laplace.row_variances / others_share
    return laplace.eta - variances * first, variances


def leave_one_out(
    posterior: LatentPosterior, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    require_observations(posterior)
    moments = [_without_own_row(laplace) for laplace in posterior.components()]
    tables = {}
    for prefix, response, predictive in by_response(posterior, moments):
        latent = predictive.latent
        if len(latent.weights) > 1:  # leaving a row out also changes the parameters' posterior
            log_weights = np.log(latent.weights) - predictive.log_densities(response.y)
            latent.weights = softmax(log_weights, axis=0)
        facts = predictive.observation(level, rng, response.y)
        tables[prefix] = score_table(response.y, facts, level, response.data.index)
    return stacked(tables)
