"""A posterior's own observations, response by response."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._families import PointProcess
from femspde.inference._latent import ObservationModel
from femspde.inference._prediction import DeltaPredictive, LatentPosterior, Predictive


def require_observations(posterior: LatentPosterior) -> None:
    if any(isinstance(r.family, PointProcess) for r in posterior.model.responses.values()):
        raise InputError(
            "The rows of a point pattern are not separate observations, so they cannot be scored, "
            "simulated or given residuals one by one. Compare such models by log_likelihood, or "
            "compare counts in regions with posterior.total."
        )


def by_part(
    posterior: LatentPosterior, moments: Sequence[tuple[Array, Array]], component: int | None = None
) -> Iterator[tuple[str, ObservationModel, Predictive]]:
    """Each response's predictive, from the means and variances of all η in each component, or in
    this one alone."""
    means, variances = np.array(moments).swapaxes(0, 1)
    for prefix, rows in posterior.central.predictor.rows.items():
        response = posterior.model.responses[prefix]
        latent = posterior.mixture(means[:, rows], variances[:, rows])
        if component is not None:
            latent.weights = np.ones((1, 1))
        yield prefix, response, posterior.predictive(prefix, latent, response.columns, component)


def by_response(
    posterior: LatentPosterior, moments: Sequence[tuple[Array, Array]], component: int | None = None
) -> Iterator[tuple[str, ObservationModel, Predictive]]:
    """The same, with the two parts of a `Delta` as one."""
    parts = list(by_part(posterior, moments, component))
    if posterior.model.is_delta:
        (prefix, response, positive), (_, _, presence) = parts
        parts = [(prefix, response, DeltaPredictive.of(presence, positive))]
    return iter(parts)


def in_all_parts(posterior: LatentPosterior, prefix: str, marked: Array) -> Array:
    """Whether each row of an observed response is marked, in a mask over all rows of η."""
    rows = posterior.central.predictor.rows
    parts = rows.values() if posterior.model.is_delta else [rows[prefix]]
    return np.all([marked[part] for part in parts], axis=0)


def stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One response's table, or several under the responses' names."""
    if "" in tables:
        return tables[""]
    named = {prefix.removesuffix("."): table for prefix, table in tables.items()}
    return pd.concat(named, names=["response"])
