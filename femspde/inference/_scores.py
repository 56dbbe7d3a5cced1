"""Proper scores of predictions. For every one of them, lower is better."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._formula import require_columns
from femspde.inference._predictive import Mixture

_AVERAGED = ["log_score", "crps", "scaled_crps", "dawid_sebastiani", "interval_score"]


def score_table(
    y: Array, facts: Mapping[str, Array], level: float, index: pd.Index
) -> pd.DataFrame:
    """From E|X − y| ("distance"), E|X − X′| ("spread") and the like, for X the prediction."""
    lower = facts["lower"]
    upper = facts["upper"]
    spread = np.maximum(facts["spread"], 1e-300)
    missed = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    columns = {
        "observed": y,
        **{name: facts[name] for name in ("mean", "sd", "lower", "upper")},
        "log_score": -facts["log_density"],
        "crps": facts["distance"] - spread / 2,
        "scaled_crps": facts["distance"] / spread + np.log(spread) / 2,
        "dawid_sebastiani": ((y - facts["mean"]) / facts["sd"]) ** 2 + 2 * np.log(facts["sd"]),
        "interval_score": upper - lower + 2 / (1 - level) * missed,
        "pit": facts["pit"],
    }
    return pd.DataFrame(columns, index=index)


def score(observed: Any, mean: Any, sd: Any, *, level: float = 0.95) -> pd.DataFrame:
    """Score Gaussian predictions from any source, one row for each.

    The columns are observed, mean, sd, lower, upper, log_score (−log density), crps, scaled_crps,
    dawid_sebastiani, interval_score and pit.
    """
    y = _checks.points("observed", observed, (1,))[:, 0]
    means = _checks.vector("mean", mean, len(y))
    sds = _checks.vector("sd", sd, len(y))
    if np.any(sds <= 0):
        raise InputError(f"sd is not positive in {_checks.describe_rows(sds <= 0)}.")
    facts = Mixture(np.ones((1, 1)), means[None], sds[None]).against(
        y, _checks.probability("level", level)
    )
    return score_table(
        y, facts, level, observed.index if hasattr(observed, "iloc") else pd.RangeIndex(len(y))
    )


def average_scores(table: pd.DataFrame) -> pd.Series:
    """MAE, RMSE, the mean of each score, and coverage, from a table of scores by row."""
    if not isinstance(table, pd.DataFrame):
        raise InputError("table must be a DataFrame from score, loo(full=True) or cross_validate.")
    require_columns("table", table, ["observed", "mean", "lower", "upper", *_AVERAGED])
    errors = table["observed"] - table["mean"]
    return pd.Series(
        {
            "mae": errors.abs().mean(),
            "rmse": np.sqrt((errors**2).mean()),
            **table[_AVERAGED].mean(),
            "coverage": table["observed"].between(table["lower"], table["upper"]).mean(),
        }
    )


def compare(models: Mapping[str, Any]) -> pd.DataFrame:
    """One row for each named model, best first.

    A `Posterior` gets its information criteria and its leave-one-out scores; a table of scores,
    as from `cross_validate`, gets their averages.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must be a dict of posteriors or tables of scores, by name.")
    rows, observed = {}, []
    for name, model in models.items():
        table = model.loo(full=True) if hasattr(model, "criteria") else model
        rows[name] = average_scores(table)
        if hasattr(model, "criteria"):
            rows[name] = pd.concat([model.criteria(), rows[name]])
        observed.append(np.sort(table["observed"].to_numpy()))
    if any(not np.array_equal(values, observed[0]) for values in observed):
        raise InputError("models have different observations, so their scores cannot be compared.")
    return pd.DataFrame(rows).T.sort_values("log_score")
