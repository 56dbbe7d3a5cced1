"""A model given its data."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Generic, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._types import Array, FilePath, Seed
from femspde.fields import Field
from femspde.inference import _prediction
from femspde.inference._fitting import Convergence
from femspde.inference._latent import ColumnNames
from femspde.inference._posterior_checks import Checks
from femspde.inference._prediction import LatentPosterior, NewRows, rows_for
from femspde.inference._saving import write_fit
from femspde.inference._summary import Summary, summarise

M = TypeVar("M", covariant=True)


class Posterior(Checks, Generic[M]):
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
        """The posterior density of a coefficient or, after `fit(integrate=True)`, of a parameter.

        Args:
            name: A coefficient, or an estimated parameter.

        Returns:
            A table of value and density.
        """
        coefficients = self._latent.coefficient_names
        if _checks.one_of("name", name, [*self._parameters.values, *coefficients]) in coefficients:
            return self._latent.coefficient_density(name)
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
        new: NewRows | None = None,
        *,
        kind: str = "latent",
        terms: str | Iterable[str] | None = None,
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
            new: A table with the model's columns, or an array of coordinates. By default the
                observed rows.
            kind: "latent" is the linear predictor, with the uncertainty of the coefficients;
                "response" is the expected value given that, for one unit of exposure or one trial;
                "observation" adds the observation noise.
            terms: Only these parts of the linear predictor: fields, terms of the formula, or
                columns that it reads. `new` then needs only their columns.
            level: The probability of the intervals.
            outside: "nan" gives NaN, not an error, to rows off the mesh, beyond a spline, at an
                unseen level of a factor, or with missing values.
            response: In a `JointModel`, the one to predict; with `Delta`, "presence" or "positive".
            region: A column of polygons to average over (block kriging).
            span: Two columns, with the start and end of a time span to average over.
            total: Integrate over the region and span, in place of averaging.
            rng: Only the intervals of non-Gaussian observations are simulated.

        Returns:
            mean, sd, lower and upper for each row of `new`, on its index. A model with a
            `transform` adds the median, on the response's scale.

        Examples:
            >>> import femspde as fs
            >>> model = fs.Model("z ~ x", {"x": [0, 1, 2], "z": [1, 3, 5]}, family=fs.Gaussian(1.0))
            >>> model.condition().predict({"x": [1]}).round(2)
               mean    sd  lower  upper
            0   3.0  0.58   1.87   4.13
        """
        level = _checks.probability("level", level)
        rows = rows_for(
            self._latent,
            new,
            response,
            kind=kind,
            terms=terms,
            outside=outside,
            region=region,
            span=span,
            total=total,
        )
        return rows.table(level, _checks.generator(rng))

    def sample(
        self,
        new: NewRows | None = None,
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
        rows = rows_for(
            self._latent, new, response, kind=kind, region=region, span=span, total=total
        )
        return rows.sample(_checks.count("size", size), _checks.generator(rng))

    def total(
        self,
        new: NewRows,
        *,
        weights: str | float = 1.0,
        by: str | Iterable[str] | None = None,
        average: bool = False,
        centre: str | None = None,
        region: str | None = None,
        kind: str = "response",
        level: float = 0.95,
        response: str | None = None,
        size: int = 1000,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Add up the response over rows or polygons: an abundance index, or the expected number of
        events. `new`, `kind`, `level` and `response` are as for `predict`.

        The mean is that of the posterior, free of the bias of plugging in the mode: it is the sum
        of the means that `predict` gives after `fit(correct_mean=True)`. Up to 500 sums of Gaussian
        values need no draws; other sds and intervals come from joint draws.

        Args:
            weights: A column that multiplies each row, such as a cell's area; or one number.
            by: One column or several, for a total of each group. By default there is one total, or
                with `region` one for each row.
            average: Divide by the sum of the weights.
            centre: A column whose mean to give instead, weighted by each row's share of the total.
                For a coordinate, that is the centre of gravity. Dates give dates, with sds in days.
            region: A column of polygons to integrate over, each with its row's covariates. A point
                pattern takes those that `new` lacks from its own `covariates`.
            size: The number of draws.
            rng: A seed or a Generator.

        Returns:
            mean, sd, lower and upper for each group.

        Examples:
            >>> import femspde as fs
            >>> counts = {"n": [380, 420, 400, 400]}
            >>> posterior = fs.Model("n ~ 1", counts, family=fs.Poisson()).fit()
            >>> cells = {"bay": ["east", "east", "west"], "area": [1, 2, 4]}
            >>> posterior.total(cells, weights="area", by="bay")["mean"].round().tolist()
            [1200.0, 1600.0]
        """
        request = _prediction.Summing(weights, by, average, centre, region)
        level = _checks.probability("level", level)
        draws = _checks.count("size", size, least=2), _checks.generator(rng)
        return _prediction.total(self._latent, new, response, kind, request, level, *draws)

    def derive(
        self,
        new: NewRows,
        function: Callable[[pd.Series], object],
        *,
        kind: str = "response",
        level: float = 0.95,
        response: str | None = None,
        size: int = 1000,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """The posterior of any function of all the rows at once, such as the area above a limit.
        `new`, `kind`, `level`, `response`, `size` and `rng` are as for `total`.

        Args:
            function: Takes one joint draw, as a Series on the index of `new`, and gives a number,
                an array, a dict or a Series.

        Returns:
            mean, sd, lower and upper for each value that it gives.
        """
        rows = rows_for(self._latent.corrected(), new, response, kind=kind)
        level = _checks.probability("level", level)
        draws = _checks.count("size", size, least=2), _checks.generator(rng)
        return _prediction.derive(rows, function, level, *draws)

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
        rng: Seed = 0,
    ) -> pd.Series:
        """The probability that each row exceeds a threshold. `new` and `response` are as for
        `predict`.

        Args:
            threshold: One number, or one for each row.
            kind: Whether it is for the "latent" value, the "response" or an "observation".
            rng: Only non-Gaussian observations are simulated.

        Returns:
            A probability for each row of `new`, on its index.
        """
        rows = rows_for(self._latent, new, response, kind=kind)
        limits = _checks.vector("threshold", threshold, len(rows.index))
        chances = rows.survival(limits, _checks.generator(rng))
        return pd.Series(chances, rows.index, name="exceedance")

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
        rows = rows_for(self._latent, new, response, kind=kind)
        limits = _checks.vector("threshold", threshold, len(rows.index))
        size = _checks.count("size", size)
        table = _prediction.excursion(rows, limits, below, size, _checks.generator(rng))
        return table.assign(inside=table["joint"] >= probability)

    def report(
        self,
        path: FilePath,
        *,
        title: str | None = None,
        unit: str | None = None,
        targets: NewRows | None = None,
        response: str | None = None,
        **grid: Any,
    ) -> None:
        """Write one HTML file that needs no network: maps, the model in plain words, its checks,
        the rows left out, and every warning. It needs the extra `plot`.

        Args:
            path: The file, ending in .html.
            title: By default the response's name.
            unit: That of the response.
            targets: Rows to map in place of a grid, as for `predict`. With covariates that neither
                they nor the grid give, the maps show the fields alone.
            response: In a `JointModel`, the one to report.
            **grid: Where the maps lie: the options of `femspde.predict_grid`.
        """
        from femspde._report import report  # which draws, and so lies above this layer

        report(self, path, title=title, unit=unit, targets=targets, response=response, **grid)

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
