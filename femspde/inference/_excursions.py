"""Where the linear predictor exceeds a threshold."""

from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._types import Array
from femspde.inference._targets import Targets

_HELD_DRAWS = 2**26  # numbers


def on_latent_scale(targets: Targets, threshold: Any, kind: str) -> Array:
    limits = _checks.vector("threshold", threshold, len(targets.index))
    family = targets.response.family
    if kind == "latent" or family._identity:
        return limits
    # A family gives only its inverse link, which is increasing.
    distinct, which = np.unique(limits, return_inverse=True)
    low, high = np.full((2, len(distinct)), [[-700.0], [700.0]])
    for _ in range(64):
        middle = (low + high) / 2
        above = family.inverse_link(middle) > distinct
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return high[which]


def excursion(
    targets: Targets, limits: Array, below: bool, size: int, rng: np.random.Generator
) -> pd.DataFrame:
    latent = targets.predictive().latent
    marginal = latent.cdf(limits) if below else latent.survival(limits)
    order = np.argsort(-marginal, kind="stable")
    joint = np.zeros(len(limits))
    batch = max(1, _HELD_DRAWS // max(len(limits), 1))
    for start in range(0, size, batch):
        draws = targets.sample(min(batch, size - start), "latent", rng)
        passed = draws < limits if below else draws > limits
        joint[order] += np.logical_and.accumulate(passed[:, order], axis=1).sum(axis=0) / size
    return pd.DataFrame({"marginal": marginal, "joint": np.minimum(joint, marginal)}, targets.index)
