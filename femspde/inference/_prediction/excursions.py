"""Where the linear predictor exceeds a threshold (Bolin and Lindgren 2015, "Excursion and contour
uncertainty regions for latent Gaussian models")."""

import numpy as np
import pandas as pd

from femspde._types import Array
from femspde.inference._prediction.joint import Rows


def excursion(
    rows: Rows, limits: Array, below: bool, size: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Each row's own probability, and the joint one with all rows that are likelier."""
    marginal = rows.survival(limits, rng)
    marginal = 1 - marginal if below else marginal
    order = np.argsort(-marginal, kind="stable")
    joint = np.zeros(len(limits))
    for _, draws in rows.batches(size, rng):
        passed = draws <= limits if below else draws > limits
        joint[order] += np.logical_and.accumulate(passed[:, order], axis=1).sum(axis=0) / size
    return pd.DataFrame({"marginal": marginal, "joint": np.minimum(joint, marginal)}, rows.index)
