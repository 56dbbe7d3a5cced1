"""A model given its data."""

from functools import cached_property
from typing import Generic, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._types import Array, FilePath, Seed, Table, Times
from femspde.fields import Field
from femspde.inference import _assessment, _prediction
from femspde.inference._fitting import Convergence
from femspde.inference._latent import ColumnNames, as_table, require_columns
from femspde.inference._prediction import LatentPosterior, NewRows, PredictionRows
from femspde.inference._saving import write_fit
from femspde.inference._summary import Summary, summarise
from femspde.inference._tasks import Executor

M = TypeVar("M", covariant=True)


class Posterior(Generic[M]):
    """What `Model.fit`, `Model.condition` and `load` return. Intervals are central."""

    def __init__(self, model: M, components: LatentPosterior) -> None:
        self._model = model
        self._latent = components
        self._parameters = components.parameters

    @property
    def model(self) -> M:
        """The `Model` that was fitted."""
        return self._model

    @property
    def params(self) -> dict[str, float]:
        """The parameters by name; their posterior means after `fit(integrate=True)`."""
        return {name: self._parameters.values[name] for name in self._parameters.shown}

    @property
    def convergence(self) -> Convergence | None:
        """How the fit ended; None after `condition`."""
        return self._parameters.convergence

    @property
    def log_likelihood(self) -> float:
        """At the estimates, or at the posterior mode, by the method of the fit. From `Iterative`
        it has an attribute `error`."""
        return self._latent.central.log_likelihood

    @property
    def fields(self) -> dict[str, Field]:
        """The model's fields on meshes, with the parameters found."""
        return self._latent.model.fields(self._parameters.values)

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        return self._latent.coefficient_table(0.95)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fixed effects by name: mean, sd, lower, upper (95%)."""
        return self._coefficients.copy()

    def parameter_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """The parameters with their uncertainty, and the ratio and angle of any anisotropy.

        Without integration it comes from the curvature on the log scale, at the first call.

        Args:
            level: The probability of the intervals.

        Returns:
            By name: estimate, sd, lower, upper. The sd is 0 if held, and ∞ if undetermined. After
            a fit by `Iterative`, mc_error is each estimate's Monte Carlo standard error.
        """
        return self._parameters.table(_checks.probability("level", level))

    def marginal(self, name: str) -> pd.DataFrame:
        """A parameter's posterior density, after `fit(integrate=True)`.

        Args:
            name: An estimated parameter.

        Returns:
            A table of value and density.
        """
        return self._parameters.marginal(name)

    def summary(self) -> str:
        """The model, the fit, the parameters and the coefficients.

        Returns:
            Text to print, which a notebook shows as tables.
        """
        return self._summary()

    def _summary(self) -> Summary:
        tables = {"Parameters": self.parameter_table(), "Coefficients": self.coefficients}
        return summarise(self._latent, tables)

    def predict(
        self,
        new: NewRows,
        *,
        kind: str = "latent",
        level: float = 0.95,
        outside: str = "error",
        response: str | None = None,
        region: str | None = None,
        span: ColumnNames = None,
        total: bool | None = None,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Predict rows. Times beyond the knots are forecast, and a new group is a new draw.

        Args:
            new: A table with the model's columns, or an array of coordinates.
            kind: "latent" is the linear predictor, with the uncertainty of the coefficients;
                "response" is its inverse link; "observation" adds the observation noise.
            level: The probability of the intervals.
            outside: "nan" gives NaN, not an error, to rows off the mesh, beyond a spline, at an
                unseen level of a factor, or with missing values.
            response: In a `JointModel`, the one to predict.
            region: A column of polygons to average over (block kriging).
            span: Two columns, with the start and end of a time span to average over.
            total: Integrate over the region and span, in place of averaging.
            rng: Only the intervals of non-Gaussian observations are simulated.

        Returns:
            mean, sd, lower and upper for each row of `new`, on its index.

        Examples:
            >>> import femspde as fs
            >>> model = fs.Model("z ~ x", {"x": [0, 1, 2], "z": [1, 3, 5]}, family=fs.Gaussian(1.0))
            >>> model.condition().predict({"x": [1]}).round(2)
               mean    sd  lower  upper
            0   3.0  0.58   1.87   4.13
        """
        level = _checks.probability("level", level)
        rows = PredictionRows(
            self._latent,
            new,
            response,
            kind=kind,
            outside=outside,
            region=region,
            span=span,
            total=total,
        )
        return rows.table(level, _checks.generator(rng))

    def sample(
        self,
        new: NewRows,
        size: int = 1,
        *,
        rng: Seed = None,
        kind: str = "latent",
        response: str | None = None,
        region: str | None = None,
        span: ColumnNames = None,
        total: bool | None = None,
    ) -> Array:
        """Draw rows jointly. `new`, `kind`, `response`, `region`, `span` and `total` are as for
        `predict`.

        Args:
            size: The number of draws.
            rng: A seed or a Generator.

        Returns:
            (size, len(new)).
        """
        rows = PredictionRows(
            self._latent, new, response, kind=kind, region=region, span=span, total=total
        )
        return rows.sample(_checks.count("size", size), _checks.generator(rng))

    def field(self, name: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """One field by itself.

        Args:
            name: Its name, which a model with one field does not need.
            level: The probability of the intervals.

        Returns:
            mean, sd, lower and upper at each of its nodes, times or levels.
        """
        names = list(self._latent.model.blocks)
        name = names[0] if name is None and len(names) == 1 else _checks.one_of("name", name, names)
        return self._latent.block_table(str(name), _checks.probability("level", level))

    def exceedance(
        self,
        new: NewRows,
        threshold: ArrayLike,
        *,
        kind: str = "latent",
        response: str | None = None,
    ) -> pd.Series:
        """The probability that each row exceeds a threshold. `new` and `response` are as for
        `predict`.

        Args:
            threshold: One number, or one for each row.
            kind: Whether it is on the "latent" scale or on that of the "response".

        Returns:
            A probability for each row of `new`, on its index.
        """
        rows, limits = _prediction.thresholds(self._latent, new, threshold, kind, response)
        return pd.Series(rows.predictive().latent.survival(limits), rows.index, name="exceedance")

    def excursion(
        self,
        new: NewRows,
        threshold: ArrayLike,
        *,
        probability: float = 0.95,
        below: bool = False,
        kind: str = "latent",
        response: str | None = None,
        size: int = 2000,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """The rows that all exceed a threshold at once. `new`, `threshold`, `kind` and `response`
        are as for `exceedance`.

        Args:
            probability: That the whole set exceeds it.
            below: Look for rows that fall short of it instead.
            size: The number of draws behind the joint probabilities.
            rng: A seed or a Generator.

        Returns:
            For each row, its own `marginal` probability; the `joint` one with all likelier rows;
            and whether it is `inside` the set.
        """
        probability = _checks.probability("probability", probability)
        rows, limits = _prediction.thresholds(self._latent, new, threshold, kind, response)
        size = _checks.count("size", size)
        table = _prediction.excursion(rows, limits, below, size, _checks.generator(rng))
        return table.assign(inside=table["joint"] >= probability)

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
        rows = PredictionRows(self._latent, table, response, kind="observation")
        y, _ = observed.observations(rows.data)
        facts = rows.predictive().observation(level, _checks.generator(rng), y)
        return _assessment.score_table(y, facts, level, rows.index)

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

    def save(self, path: FilePath) -> None:
        """Write the fit, with its data and meshes, for `femspde.load`.

        Args:
            path: The file, which is replaced whole or not at all.
        """
        write_fit(self._latent, path)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<Posterior: {values}>"

    def _repr_html_(self) -> str:
        return self._summary().html


def latent_posterior_of(posterior: Posterior) -> LatentPosterior:
    return posterior._latent  # noqa: SLF001  (the package's one way into a Posterior)
