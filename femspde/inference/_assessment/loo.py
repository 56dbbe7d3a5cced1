"""Each observation predicted from all the others, with no further factorisation.

Dividing a row's own Gaussian factor out of η's posterior N(η̂, v) leaves the variance
v′ = v / (1 + vℓ″) and the mean η̂ − v′ℓ′ (Vehtari, Mononen, Tolvanen, Sivula and Winther 2016,
"Bayesian leave-one-out cross-validation approximations for Gaussian latent variable models").
The other rows' share of the correction towards the mean grows by v′ / v, as all covariances with
the row do.
"""

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._assessment.determined import FlatDesign, blanked, starved, warn_of_unscored
from femspde.inference._assessment.observed import (
    by_response,
    in_all_parts,
    require_observations,
    stacked,
)
from femspde.inference._assessment.scores import score_table, weighed
from femspde.inference._laplace import Laplace
from femspde.inference._prediction import LatentPosterior

_LEAST_SHARE = 1e-13  # of a row's precision that the other rows give


def require_exact_variances(laplace: Laplace) -> None:
    if not laplace.assembly.system.exact_variances:
        raise InputError(
            "Leave-one-out and the criteria need exact variances, which the iterative solver "
            "lacks. Use cross_validate(refit=False)."
        )


def _others_share(laplace: Laplace) -> Array:
    require_exact_variances(laplace)
    _, second, _ = laplace.density.derivatives(laplace.eta)
    return 1 + laplace.row_variances * second


def _predictable(posterior: LatentPosterior) -> Array:
    central = posterior.central
    predictable = _others_share(central) > _LEAST_SHARE
    first, _, _ = central.density.derivatives(central.eta)
    for prefix, rows in central.predictor.rows.items():
        design = FlatDesign(posterior.model.responses[prefix])
        predictable[rows] &= design.predictable_alone(first[rows])
        predictable[rows] &= ~starved(posterior.model, prefix, np.ones(len(first[rows]), bool), less=1)
    return predictable


def _without_own_row(
    laplace: Laplace, correct_mean: bool, predictable: Array
) -> tuple[Array, Array]:
    """Means and variances. A row that is not `predictable` gets harmless ones, to be blanked."""
    first, _, _ = laplace.density.derivatives(laplace.eta)
    others_share = np.where(predictable, np.maximum(_others_share(laplace), _LEAST_SHARE), 1)
    variances = laplace.row_variances / others_share
    means = laplace.eta - variances * first
    if correct_mean:
        of_others = laplace.design @ laplace.skew - laplace.row_variances * laplace.tilt
        means += of_others / others_share
    return means, variances


def leave_one_out(
    posterior: LatentPosterior, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    require_observations(posterior)
    predictable = _predictable(posterior)
    moments = [
        _without_own_row(laplace, posterior.correct_mean, predictable)
        for laplace in posterior.components(latent=False)
    ]
    tables = {}
    for prefix, response, predictive in by_response(posterior, moments):
        if len(posterior.weights) > 1:  # leaving a row out also changes the parameters' posterior
            predictive.reweigh(-response.given_weights * predictive.log_densities(response.y))
        facts = predictive.observation(level, rng, response.y)
        table = score_table(response.y, facts, level, response.data.index)
        tables[prefix] = weighed(
            blanked(table, in_all_parts(posterior, prefix, predictable)), response
        )
    scores = stacked(tables)
    warn_of_unscored(scores)
    return scores
