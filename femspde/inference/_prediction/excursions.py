"""Where the linear predictor exceeds a threshold (Bolin and Lindgren 2015, "Excursion and contour
uncertainty regions for latent Gaussian models")."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._types import Array
from femspde.inference._prediction.latent_posterior import LatentPosterior
from femspde.inference._prediction.rows import NewRows, PredictionRows

_HELD_DRAWS = 2**26  # numbers
_WIDEST_ETA = 700.0  # beyond it, exp(η) overflows
_BISECTIONS = 64


def thresholds(
    posterior: LatentPosterior, new: NewRows, threshold: ArrayLike, kind: str, response: str | None
) -> tuple[PredictionRows, Array]:
    """The rows, and each one's threshold on the scale of η."""
    _checks.one_of("kind", kind, ("latent", "response"))
    rows = PredictionRows(posterior, new, response, kind=kind)
    limits = _checks.vector("threshold", threshold, len(rows.index))
    likelihood = rows.response.likelihood
    if kind == "latent" or likelihood.identity_link:
        return rows, limits
    # A family gives only its inverse link, which is increasing.
    distinct, which = np.unique(limits, return_inverse=True)
    low = np.full(len(distinct), -_WIDEST_ETA)
    high = np.full(len(distinct), _WIDEST_ETA)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = likelihood.family.inverse_link(middle) > distinct
        low = np.where(above, low, middle)
        high = np.where(above, middle, high)
    return rows, high[which]


def excursion(
    rows: PredictionRows, limits: Array, below: bool, size: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Each row's own probability, and the joint one with all rows that are likelier."""
    latent = rows.predictive().latent
    marginal = latent.cdf(limits) if below else latent.survival(limits)
    order = np.argsort(-marginal, kind="stable")
    joint = np.zeros(len(limits))
    batch = max(1, _HELD_DRAWS // max(len(limits), 1))
    for start in range(0, size, batch):
        draws = rows.sample(min(batch, size - start), rng)
        passed = draws < limits if below else draws > limits
        joint[order] += np.logical_and.accumulate(passed[:, order], axis=1).sum(axis=0) / size
    return pd.DataFrame({"marginal": marginal, "joint": np.minimum(joint, marginal)}, rows.index)
