"""Latent Gaussian models: data, a formula, fields and a family."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Self

from femspde import _checks
from femspde._errors import BackendWarning, InputError, MeshWarning, recorded, warn
from femspde._types import Table
from femspde.inference._families import (
    Delta,
    Family,
    Gaussian,
    require_family,
)
from femspde.inference._fitting import FitOptions, Objective, ParameterPosterior, free_names, infer
from femspde.inference._laplace import (
    Assemblies,
    Estimated,
    Gradient,
    JointDensity,
    Laplace,
    gradient_covariance,
)
from femspde.inference._latent import (
    ColumnNames,
    LatentModel,
    ObservationModel,
    Reading,
    Support,
    Terms,
    as_table,
    as_terms,
    column_names,
    effect_of,
    in_order,
    presence_terms,
    spatial_meshes,
    transformed_family,
    two_parts,
    with_inherited,
)
from femspde.inference._posterior import Posterior
from femspde.inference._prediction import LatentPosterior
from femspde.inference._priors import Priors, checked_priors
from femspde.inference._tasks import Executor
from femspde.linalg import Effort, SolverOption, checked_solver
from femspde.mesh import _placing

_METHODS = ("reml", "ml")
_SLOW = 3600.0  # seconds
_STRICT = Effort(strict=True)


class Model:
    """y | η ~ family, with η = offset + Xβ + the sum of the fields.

    Args:
        formula: As "temp ~ elevation", in formulaic's syntax. "z ~ 0" has no fixed effect.
        data: A DataFrame of pandas or polars. A row whose response is missing is unobserved. A
            GeoDataFrame's points serve as `coords`, and its CRS is honoured.
        coords: The columns of the coordinates; (lon, lat) on a sphere.
        time: The column of the times, for space-time fields.
        fields: {name: a field or a `Term`}. Their parameters are called "<name>.<parameter>".
        family: By default `Gaussian()`. Its parameters are called "noise.<parameter>".
        priors: {parameter or coefficient: a `Hyperprior`, or a frozen distribution of
            `scipy.stats`}. A coefficient's must be normal; it is otherwise flat.
        offset: A column added to η.
        weights: A column that multiplies each row's log density: 2 counts a row twice, and 0 leaves
            it out of the fit. For readings of known precision, use `Gaussian(sd=)`.
        transform: "log", "sqrt", a Box–Cox power, or "boxcox" for the likeliest from 0 to 2. The
            Gaussian family is then that of the transformed response, on whose scale η is.
            Responses, observations, scores and the likelihood are on the response's own scale.
        region: A column of polygons that observations average over. A row with none is a point.
        span: Two columns, with the start and end of the time that observations average over.
        total: Observations are integrals over the region and span, not averages.
        missing: "drop" leaves out rows with a missing coordinate or covariate.
        solver: "sparse", "banded", "panel" or "stations" overrides the choice by estimated cost.
            `Iterative` and `TimeSplit` serve models too large for one factor.

    Examples:
        >>> import numpy as np
        >>> import femspde as fs
        >>> x = np.linspace(0, 10, 200)
        >>> data = {"x": x, "z": np.sin(2 * x) + 0.1 * (-1) ** np.arange(200)}
        >>> field = fs.Matern(fs.interval_mesh(np.linspace(-10, 20, 301)))
        >>> posterior = fs.Model("z ~ 1", data, coords="x", fields={"u": field}).fit()
        >>> list(posterior.params)
        ['u.range', 'u.sigma', 'noise.sigma']
        >>> posterior.predict({"x": [np.pi / 4]})["mean"].round(1).tolist()
        [1.0]
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        coords: ColumnNames = None,
        time: str | None = None,
        fields: Terms | None = None,
        family: Family | None = None,
        priors: Priors | None = None,
        offset: str | None = None,
        weights: str | None = None,
        transform: str | float | None = None,
        region: str | None = None,
        span: ColumnNames = None,
        total: bool = False,
        missing: str = "error",
        solver: SolverOption = "auto",
    ) -> None:
        with recorded() as warned:
            terms = as_terms({} if fields is None else fields)
            given_priors = checked_priors(priors)
            family = Gaussian() if family is None else require_family(family)
            _checks.one_of("missing", missing, ("error", "drop"))
            for name, column in (("offset", offset), ("weights", weights)):
                if column is not None and not isinstance(column, str):
                    raise InputError(f"{name} must name a column of the data, not hold values.")
            table = as_table("data", data)
            read = [
                *re.findall(r"\w+", str(formula)),
                time,
                offset,
                weights,
                *family.columns.values(),
            ]
            every = terms
            if isinstance(family, Delta):
                every = terms | presence_terms(family, terms)
                given_priors = with_inherited(given_priors, family, terms)
                read += re.findall(r"\w+", family.formula or "")
            read += [column for term in every.values() for column in effect_of(term).columns]
            meshes = spatial_meshes(every)
            names = in_order(column_names("coords", coords), meshes)
            support = Support(names, time, region, column_names("span", span), total)
            table, names, crs = _placing.adopt(table, names, meshes, region, read)
            support = replace(support, coords=names)
            reading = Reading(
                formula, support, terms, family, offset, weights, given_priors, missing, crs
            )
            if transform is not None:
                reading = replace(reading, family=transformed_family(reading, table, transform))
            if isinstance(family, Delta):
                responses = two_parts(reading, table)
            else:
                responses = {"": ObservationModel(reading, table)}
            if any(not r.terms and not r.formula.names for r in responses.values()):
                raise InputError(
                    "The model is empty: give it fields, or covariates in the formula."
                )
            self._assemblies = Assemblies(
                LatentModel(responses, given_priors, checked_solver(solver))
            )
        for response in responses.values():
            response.provenance.warnings = tuple(warned)

    @property
    def _latent(self) -> LatentModel:
        return self._assemblies.model

    @property
    def params(self) -> dict[str, float]:
        """Every parameter's value: as given, or else a start value from the data."""
        return self._latent.complete(None)

    @property
    def solver(self) -> str:
        """The solver in use: "sparse", "banded", "stations", "iterative" or "split"."""
        return self._assemblies.at(self._latent.given).system.name

    def _shown(self, params: Mapping[str, float] | None) -> list[str]:
        named = () if params is None else params
        return [name for name, p in self._latent.parameters.items() if not p.held or name in named]

    def log_likelihood(
        self, params: Mapping[str, float] | None = None, *, method: str = "reml"
    ) -> float:
        """log p(y), with all constants. For non-Gaussian data it is Laplace's approximation.

        Args:
            params: {name: value}. The others are as in `self.params`.
            method: "reml" integrates the flat coefficients out, against the density 1; "ml"
                maximises over them.

        Returns:
            The log-likelihood. Priors of parameters are not included. From `Iterative` it is an
            estimate, whose Monte Carlo standard error is its attribute `error`.
        """
        values = self._latent.complete(params)
        _checks.one_of("method", method, _METHODS)
        assembly = self._assemblies.at(values)
        if assembly.streams:
            return JointDensity(assembly, values).streamed_likelihood(method)
        return Laplace(assembly, values, method, effort=_STRICT).log_likelihood

    def log_likelihood_and_gradient(
        self, params: Mapping[str, float] | None = None, *, method: str = "reml"
    ) -> tuple[float, dict[str, float]]:
        """`log_likelihood`, with its exact gradient.

        Args:
            params: As for `log_likelihood`.
            method: Likewise.

        Returns:
            The log-likelihood, and {name: its derivative}. A held `nu` counts if it is in `params`.
            From `Iterative` each has an `error`.
        """
        values = self._latent.complete(params)
        _checks.one_of("method", method, _METHODS)
        names = self._shown(params)
        laplace = Laplace(self._assemblies.at(values, names), values, method, effort=_STRICT)
        log_likelihood = laplace.log_likelihood
        gradient = Gradient(laplace, names).values.tolist()
        if laplace.assembly.system.probes:
            covariance = gradient_covariance(laplace.density, laplace.unconstrained, names)
            gradient = list(map(Estimated, gradient, covariance.diagonal() ** 0.5))
        return log_likelihood, dict(zip(names, gradient, strict=True))

    def condition(
        self, params: Mapping[str, float] | None = None, *, correct_mean: bool = False
    ) -> Posterior[Self]:
        """Krige at given parameters.

        Args:
            params: As for `log_likelihood`.
            correct_mean: As for `fit`.

        Returns:
            The `Posterior` of the fields and the coefficients.
        """
        values = self._latent.complete(params)
        objective = Objective(self._assemblies, values, (), "reml")
        parameters = ParameterPosterior(objective, FitOptions(()), self._shown(params))
        for advice in parameters.rounding_advice:
            warn(advice, MeshWarning)
        laplace = Laplace(self._assemblies.at(values), values, "reml")
        return Posterior(self, LatentPosterior(parameters, laplace, correct_mean))

    def fit(
        self,
        *,
        fixed: Iterable[str] = (),
        free: Iterable[str] = (),
        method: str = "reml",
        integrate: bool = False,
        start: Mapping[str, float] | None = None,
        correct_mean: bool = False,
        max_iterations: int = 200,
        progress: bool = True,
        executor: Executor | None = None,
    ) -> Posterior[Self]:
        """Estimate the parameters: by maximum likelihood or, with priors, at the posterior mode on
        the log scale.

        Args:
            fixed: Parameters to hold at their values.
            free: Parameters to estimate that are otherwise held, such as "field.nu".
            method: "reml" integrates the flat coefficients out; "ml" maximises over them.
            integrate: Average over the parameters' posterior. Any without a prior gets a vague one.
            start: Values that replace those in the fields and the family. A family's, or one with
                no unit, gives way to the data's own scale if that is far off and likelier.
            correct_mean: For non-Gaussian data, move the latent field from its mode towards its
                mean. It matters most for small counts and binary data.
            max_iterations: The most steps that the search takes.
            progress: Show a bar on a terminal or in a notebook.
            executor: A Dask client or a `concurrent.futures` executor for the integration points.

        Returns:
            The `Posterior`. What is in doubt is kept in its `convergence`, and all but a collapsed
            field or a parameter at its natural limit is also warned of.
        """
        if isinstance(fixed, Mapping):
            start = {**fixed, **(start or {})}
        names = free_names(self._latent, fixed, free)
        for name, value in self._latent.given.items():
            if name not in names and value is None and name not in (start or {}):
                raise InputError(
                    f"{name} is fixed, but has no value. Give it one in the field or in start."
                )
        _checks.one_of("method", method, _METHODS)
        iterations = _checks.count("max_iterations", max_iterations)
        options = FitOptions(names, method, bool(integrate), iterations)
        values = self._latent.complete(start)
        with recorded() as warned:
            self._warn_if_slow(values, names)
            parameters, laplace = infer(
                self._assemblies, values, options, progress=progress, executor=executor
            )
            parameters.warn_of_doubts()
            parameters.warn_of_mesh()
        posterior = LatentPosterior(parameters, laplace, correct_mean)
        posterior.warnings = tuple(warned)
        return Posterior(self, posterior)

    def _warn_if_slow(self, values: Mapping[str, float], names: tuple[str, ...]) -> None:
        assembly = self._assemblies.at(values, names)
        work = assembly.system.fit_work
        if names and self._latent.solver == "auto" and work.seconds > _SLOW:
            remedy = "Fewer nodes or knots would shorten it."
            if assembly.quadratic:
                remedy = (
                    "If most stations report at most times, solver=fs.Iterative() is far faster."
                )
            warn(f"An exact fit of this model may take {work}. {remedy}", BackendWarning)

    def __repr__(self) -> str:
        responses = self._latent.observed.values()
        parts = [f"{r.formula.text!r} ({len(r.y):,} observations)" for r in responses]
        fields = ", ".join(self._latent.blocks) or "none"
        return f"<{type(self).__name__}: {', '.join(parts)}; fields {fields}>"


class JointModel(Model):
    """Several responses, each a `Model` with its own data and family, that share fields.

    A field that is in more than one model, under one name, is shared: the first model has it as it
    is, and each later one times a parameter "<model>.<field>.scale". Coefficients and the families'
    parameters get their model's name in front, as "zinc.Intercept" and "zinc.noise.sigma".

    Args:
        models: {name: model}. Their priors carry over.
        priors: Further priors of parameters, by their joint names.
        solver: As for `Model`.
    """

    def __init__(
        self,
        models: Mapping[str, Model],
        *,
        priors: Priors | None = None,
        solver: SolverOption = "auto",
    ) -> None:
        given = list(models.values()) if isinstance(models, Mapping) else []
        if not given or any(isinstance(m, JointModel) or not isinstance(m, Model) for m in given):
            raise InputError("models must be a dict of Models, by name.")
        parts = {name: assemblies_of(model).model for name, model in models.items()}
        latent = LatentModel.joining(parts, checked_priors(priors), checked_solver(solver))
        self._assemblies = Assemblies(latent)


def assemblies_of(model: Model) -> Assemblies:
    return model._assemblies  # noqa: SLF001  (the package's one way into a Model)
