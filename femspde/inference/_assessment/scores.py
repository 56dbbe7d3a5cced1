"""Proper scores of predictions. For every one of them, lower is better.

See Gneiting and Raftery 2007, "Strictly proper scoring rules, prediction, and estimation", and for
the scaled CRPS Bolin and Wallin 2023, "Local scale invariance and robustness of proper scoring
rules".
"""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._latent import require_columns
from femspde.inference._prediction import Facts, Mixture

_AVERAGED = ["log_score", "crps", "scaled_crps", "dawid_sebastiani", "interval_score"]


class Assessable(Protocol):
    """What `compare` asks of a `Posterior`."""

    def criteria(self) -> pd.Series: ...

    def loo(self, *, full: bool) -> pd.DataFrame: ...


def score_table(y: Array, facts: Facts, level: float, index: pd.Index) -> pd.DataFrame:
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


def score(
    observed: ArrayLike, mean: ArrayLike, sd: ArrayLike, *, level: float = 0.95
) -> pd.DataFrame:
    """Score Gaussian predictions from any source.

    Args:
        observed: The true values, (n,).
        mean: The predictions, (n,) or one number.
        sd: Their standard deviations, likewise.
        level: The probability of the intervals.

    Returns:
        One row for each value: observed, mean, sd, lower, upper, log_score (−log density), crps,
        scaled_crps, dawid_sebastiani, interval_score and pit.

    Examples:
        >>> import femspde as fs
        >>> fs.score([0.0, 1.0], mean=0.0, sd=1.0)["crps"].round(3).tolist()
        [0.234, 0.602]
    """
    y = _checks.points("observed", observed, (1,))[:, 0]
    means = _checks.vector("mean", mean, len(y))
    sds = _checks.vector("sd", sd, len(y))
    if np.any(sds <= 0):
        raise InputError(f"sd is not positive in {_checks.describe_rows(sds <= 0)}.")
    predictions = Mixture(np.ones((1, 1)), means[None], sds[None])
    facts = predictions.against(y, _checks.probability("level", level))
    return score_table(y, facts, level, _checks.row_labels(observed))


def average_scores(table: pd.DataFrame) -> pd.Series:
    """Sum up a table of scores.

    Args:
        table: From `score`, `Posterior.score`, `loo(full=True)` or `cross_validate`.

    Returns:
        mae, rmse, the mean of each score, and the intervals' coverage.
    """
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


def compare(models: Mapping[str, Assessable | pd.DataFrame]) -> pd.DataFrame:
    """Rank models of the same observations.

    Args:
        models: By name, a `Posterior` or a table of scores, as from `cross_validate`.

    Returns:
        One row for each, best first by log score. A posterior gets its information criteria and
        its leave-one-out scores, and a table gets its averages.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must be a dict of posteriors or tables of scores, by name.")
    rows = {}
    observed = []
    for name, model in models.items():
        if hasattr(model, "criteria"):
            table = model.loo(full=True)
            rows[name] = pd.concat([model.criteria(), average_scores(table)])
        else:
            table = model
            rows[name] = average_scores(table)
        observed.append(np.sort(table["observed"].to_numpy()))
    if any(not np.array_equal(values, observed[0]) for values in observed):
        raise InputError("models have different observations, so their scores cannot be compared.")
    return pd.DataFrame(rows).T.sort_values("log_score")
