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
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array
from femspde.inference._latent import ObservationModel, require_columns
from femspde.inference._prediction import Facts, Mixture

_AVERAGED = ["log_score", "crps", "scaled_crps", "dawid_sebastiani", "interval_score"]


class Assessable(Protocol):
    """What `compare` asks of a `Posterior`."""

    def criteria(self) -> pd.Series: ...

    def loo(self, *, full: bool) -> pd.DataFrame: ...


def score_table(y: Array, facts: Facts, level: float, index: pd.Index) -> pd.DataFrame:
    """From E|X − y| ("distance"), E|X − X′| ("spread") and the like, for X the prediction."""
    if np.any(facts.get("cut_short", False)):
        warn(
            "Some lifetimes are censored, so only log_score can rank models, and only "
            "pit can check "
            "them. The other scores favour lifetimes that are too short.",
            InputWarning,
        )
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


def weighed(
    table: pd.DataFrame, response: ObservationModel, rows: Array | slice = slice(None)
) -> pd.DataFrame:
    """With the weights of these of the response's rows, if it has any."""
    if response.reading.weights is None:
        return table
    return table.assign(weight=response.given_weights[rows])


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


def _unscored(table: pd.DataFrame) -> Array:
    if not isinstance(table, pd.DataFrame):
        raise InputError("table must be a DataFrame from score, loo(full=True) or cross_validate.")
    require_columns("table", table, ["observed", "mean", "lower", "upper", *_AVERAGED])
    return table["mean"].isna().to_numpy()


def _scored_by_all(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """A model must not gain from the rows that it cannot predict."""
    if not any(_unscored(table).any() for table in tables.values()):
        return tables
    first = next(iter(tables.values()))
    lacking = np.zeros(len(first), bool)
    aligned = {}
    for name, table in tables.items():
        if table.index.is_unique and first.index.is_unique and table.index.isin(first.index).all():
            table = table.reindex(first.index)
        if not np.array_equal(table["observed"], first["observed"]):
            raise InputError(
                "models have rows with no prediction, and their tables' rows do not match. Give "
                "them the same index."
            )
        aligned[name] = table
        lacking |= _unscored(table)
    rows = _checks.describe_rows(lacking, first.index)
    warn(f"Every model's scores leave out {rows} that some model cannot predict.", InputWarning)
    return {name: table[~lacking] for name, table in aligned.items()}


def average_scores(table: pd.DataFrame) -> pd.Series:
    """Sum up a table of scores.

    Args:
        table: From `score`, `Posterior.score`, `loo(full=True)` or `cross_validate`.

    Returns:
        mae, rmse, the mean of each score, and the intervals' coverage. Rows with no prediction are
        left out of all of them, with a warning. A model's `weights`, in the column weight, count.
    """
    if (unscored := _unscored(table)).any():
        rows = _checks.describe_rows(unscored, table.index)
        warn(f"The averages leave out {rows} with no prediction.", InputWarning)
    table = table[~unscored]
    weights = table["weight"].fillna(1) if "weight" in table else pd.Series(1.0, table.index)
    errors = table["observed"] - table["mean"]
    covered = table["observed"].between(table["lower"], table["upper"])
    scores = {"mae": errors.abs(), "rmse": errors**2, **table[_AVERAGED], "coverage": covered}
    counted = pd.DataFrame(scores, dtype=float)[weights.to_numpy() > 0]
    averages = counted.mul(
        weights[weights > 0].to_numpy() / weights[weights > 0].mean(), axis=0
    ).mean()
    averages["rmse"] = np.sqrt(averages["rmse"])
    return averages


def by_horizon(table: pd.DataFrame) -> pd.DataFrame:
    """`average_scores` at each horizon, with the number of rows that were scored."""
    groups = table[~_unscored(table)].groupby("horizon")
    averages = pd.DataFrame({horizon: average_scores(rows) for horizon, rows in groups}).T
    return averages.assign(rows=groups.size()).rename_axis("horizon")


def compare(models: Mapping[str, Assessable | pd.DataFrame]) -> pd.DataFrame:
    """Rank models of the same observations.

    Args:
        models: By name, a `Posterior` or a table of scores, as from `cross_validate`.

    Returns:
        One row for each, best first by log score. A posterior gets its information criteria and
        its leave-one-out scores, and a table gets its averages. Scores cover the rows that every
        model predicts.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must be a dict of posteriors or tables of scores, by name.")
    tables = {}
    criteria = {}
    for name, model in models.items():
        if hasattr(model, "criteria"):
            tables[name] = model.loo(full=True)
            criteria[name] = model.criteria()
        else:
            _unscored(model)  # refuses what is no table of scores
            tables[name] = model
    observed = [np.sort(table["observed"].to_numpy()) for table in tables.values()]
    if any(not np.array_equal(values, observed[0]) for values in observed):
        raise InputError("models have different observations, so their scores cannot be compared.")
    rows = {
        name: pd.concat([criteria.get(name), average_scores(table)])
        for name, table in _scored_by_all(tables).items()
    }
    return pd.DataFrame(rows).T.sort_values("log_score")
