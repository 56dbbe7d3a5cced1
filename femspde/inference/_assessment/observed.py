"""A posterior's own observations, response by response."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._families import PointProcess
from femspde.inference._latent import ObservationModel
from femspde.inference._prediction import LatentPosterior, Predictive


def require_observations(posterior: LatentPosterior) -> None:
    if any(isinstance(r.family, PointProcess) for r in posterior.model.responses.values()):
        raise InputError(
            "The rows of a point pattern are not separate observations, so they cannot be scored "
            "one by one. Compare such models by log_likelihood, or by counts in held-out regions."
        )


def by_response(
    posterior: LatentPosterior, moments: Sequence[tuple[Array, Array]]
) -> Iterator[tuple[str, ObservationModel, Predictive]]:
    """Each response's predictive, from the means and variances of all η in each component."""
    means, variances = np.array(moments).swapaxes(0, 1)
    for prefix, rows in posterior.central.predictor.rows.items():
        response = posterior.model.responses[prefix]
        latent = posterior.mixture(means[:, rows], variances[:, rows])
        yield prefix, response, posterior.predictive(prefix, latent, response.columns)


def stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One response's table, or several under the responses' names."""
    if "" in tables:
        return tables[""]
    named = {prefix.removesuffix("."): table for prefix, table in tables.items()}
    return pd.concat(named, names=["response"])
