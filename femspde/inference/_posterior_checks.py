"""The methods by which a `Posterior` is checked against data."""

from collections.abc import Iterable

import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._types import Array, Seed, Table, Times
from femspde.inference import _assessment
from femspde.inference._latent import as_table, require_columns
from femspde.inference._prediction import LatentPosterior, rows_for
from femspde.inference._tasks import Executor


class Checks:
    """Scores, residuals and simulated data."""

    _latent: LatentPosterior

    def score(
        self, new: Table, *, level: float = 0.95, response: str | None = None, rng: Seed = 0
    ) -> pd.DataFrame:
        """Score new observations. `level`, `response` and `rng` are as for `predict`.

        Args:
            new: A table with the model's columns, the response's among them.

        Returns:
            The columns of `femspde.score`, for the rows whose response is not missing.
        """
        _assessment.require_observations(self._latent)
        level = _checks.probability("level", level)
        observed = self._latent.response(response)
        table = as_table("new", new)
        require_columns("new", table, observed.formula.responses)
        table = table[observed.observed(table)]
        if response == "positive" and self._latent.model.is_delta:
            table = table[observed.observations(table)[0] > 0]
        rows = rows_for(self._latent, table, response, kind="observation")
        y, facts = rows.scored(level, _checks.generator(rng))
        scores = _assessment.score_table(y, facts, level, rows.index)
        if (name := observed.reading.weights) is not None and name in table:
            scores["weight"] = _checks.floats(name, table[name])
        return scores

    def loo(
        self,
        *,
        by: str | ArrayLike | None = None,
        full: bool = False,
        level: float = 0.95,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Predict each observation from all the others, with no further factorisation. For Gaussian
        noise at given parameters it is exact. `level` and `rng` are as for `predict`.

        Args:
            by: Leave out whole groups: "station", a column that the model reads, or one label for
                each row of the data. Only a group of over 2,000 rows, or one without which a
                coefficient may have no estimate, gets a factorisation of its own.
            full: Give all the columns of `femspde.score`.

        Returns:
            mean, sd, log_score, crps and pit for each observation. They are NaN, with a warning,
            in a row without which a coefficient has no estimate.
        """
        level = _checks.probability("level", level)
        generator = _checks.generator(rng)
        if by is None:
            table = _assessment.leave_one_out(self._latent, level, generator)
        else:
            labels = _assessment.group_labels(self._latent.model, by)
            table = _assessment.leave_groups_out(self._latent, labels, level, generator)
        return table if full else table[["mean", "sd", "log_score", "crps", "pit"]]

    def cross_validate(
        self,
        scheme: str | ArrayLike = "random",
        *,
        folds: int = 5,
        block_size: float | None = None,
        horizon: int = 1,
        refit: bool = True,
        level: float = 0.95,
        rng: Seed = 0,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Score rows that are held out, fold by fold.

        Args:
            scheme: "random"; "blocks", which deals squares into the folds; "future", which
                forecasts each of the last times; or one label for each row of the data.
            folds: Their number.
            block_size: The squares' side; by default about six make a fold.
            horizon: How many times ahead "future" forecasts.
            refit: Estimate the parameters again in each fold, as this fit did.
            level: The probability of the intervals.
            rng: A seed or a Generator.
            executor: A Dask client or a `concurrent.futures` executor to run the folds on.

        Returns:
            The columns of `femspde.score`, with each row's `fold`. A row is NaN, with a warning,
            if a coefficient that it needs has no estimate without its fold.
        """
        generator = _checks.generator(rng)
        level = _checks.probability("level", level)
        made = _assessment.make_folds(
            self._latent.model, scheme, folds, block_size, horizon, generator
        )
        return _assessment.cross_validate(self._latent, made, refit, level, generator, executor)

    def forecast_scores(
        self,
        horizon: int = 7,
        *,
        origins: int | Times = 12,
        window: int | None = None,
        full: bool = False,
        level: float = 0.95,
        rng: Seed = 0,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Score forecasts of the data from their own past, at this fit's parameters. `level`, `rng`
        and `executor` are as for `cross_validate`.

        Args:
            horizon: How many of the data's usual steps ahead to forecast.
            origins: A list of the last times that forecasts know, or how many to spread evenly:
                from half of the times, or from the first full window, to the end.
            window: How many steps up to its origin a forecast knows; by default all.
            full: Give each row's scores, with its `horizon` and its origin as `fold`.

        Returns:
            For each horizon, the `femspde.average_scores` and the number of rows.
        """
        level = _checks.probability("level", level)
        folds = _assessment.forecast_folds(self._latent.model, horizon, origins, window)
        generator = _checks.generator(rng)
        table = _assessment.cross_validate(self._latent, folds, False, level, generator, executor)
        return table if full else _assessment.by_horizon(table)

    def criteria(self) -> pd.Series:
        """The information criteria.

        Returns:
            aic, dic and waic, with the effective numbers of parameters of the last two.
        """
        return _assessment.information_criteria(self._latent)

    def residuals(self, *, rng: Seed = 0) -> pd.Series:
        """Randomised quantile residuals, at one posterior draw of the fields and the coefficients.
        If the model is right they are independent and standard normal, in any family.

        Args:
            rng: A seed or a Generator.

        Returns:
            One for each observation, on the data's index.
        """
        return _assessment.residuals(self._latent, _checks.generator(rng))

    def simulate(
        self,
        size: int = 1,
        *,
        rng: Seed = None,
        new_fields: bool | Iterable[str] = False,
        response: str | None = None,
    ) -> Array:
        """Simulate the observed rows again, to compare with the data. Values are censored at their
        rows' limits, but lifetimes are whole. `rng` and `response` are as for `sample`.

        Args:
            size: The number of data sets.
            new_fields: By default all comes from the posterior. The fields named here are drawn
                anew at the estimated parameters instead, and the rest is held at its estimate. True
                names all but the smooths of covariates.

        Returns:
            (size, the number of observations).
        """
        count = _checks.count("size", size)
        generator = _checks.generator(rng)
        return _assessment.simulate(self._latent, response, count, new_fields, generator)
