"""Latent Gaussian models: data, a formula, fields and a family."""

from collections.abc import Iterable, Mapping
from typing import Any

from femspde import _checks
from femspde._errors import InputError
from femspde.inference._estimates import Estimates, infer
from femspde.inference._family import Family, Gaussian, require_family
from femspde.inference._fit import FitOptions, free_names
from femspde.inference._gradient import Gradient
from femspde.inference._objective import Objective
from femspde.inference._posterior import Posterior
from femspde.inference._response import Response, as_table
from femspde.inference._state import Setting, State, guarded
from femspde.inference._structure import Structure
from femspde.inference._support import Support, column_names
from femspde.inference._targets import Components
from femspde.inference._terms import as_terms
from femspde.linalg import checked_solver
from femspde.mesh import _crs

_METHODS = ("reml", "ml")


def _as_priors(priors: Any) -> dict[str, Any]:
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("priors must be a dict such as {'field.range': PCRange(0.3, 0.5)}.")
    return dict(priors or {})


class Model:
    """y | η ~ family, with η = offset + Xβ + the sum of the fields.

    Args:
        formula: As "temp ~ elevation", in formulaic's syntax. "z ~ 0" has no fixed effect.
        data: A DataFrame. A row whose response is missing is unobserved. A GeoDataFrame's points
            serve as `coords`, and its CRS is honoured.
        coords: The columns of the coordinates; (lon, lat) on a sphere.
        time: The column of the times, for space-time fields.
        fields: {name: a field or a `Term`}. Their parameters are called "<name>.<parameter>".
        family: By default `Gaussian()`. Its parameters are called "noise.<parameter>".
        priors: {parameter or coefficient: prior}. Coefficients are otherwise flat.
        offset: A column added to η.
        region: A column of polygons that observations average over. A row with none is a point.
        span: Two columns, with the start and end of the time that observations average over.
        total: Observations are integrals over the region and span, not averages.
        missing: "drop" leaves out rows with a missing coordinate or covariate.
        solver: "sparse", "banded" or "panel" overrides the choice by estimated cost. `Iterative`
            and `TimeSplit` serve models too large for one factor.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        coords: Any = None,
        time: str | None = None,
        fields: Any = None,
        family: Family | None = None,
        priors: Mapping[str, Any] | None = None,
        offset: str | None = None,
        region: str | None = None,
        span: Any = None,
        total: bool = False,
        missing: str = "error",
        solver: Any = "auto",
    ) -> None:
        terms = as_terms({} if fields is None else fields)
        self._priors = _as_priors(priors)
        family = Gaussian() if family is None else require_family(family)
        _checks.one_of("missing", missing, ("error", "drop"))
        if offset is not None and not isinstance(offset, str):
            raise InputError("offset must name a column of the data, not hold values.")
        meshes = [term._field.mesh for term in terms.values() if term._spatial]
        table, names, crs = _crs.adopt(
            as_table("data", data), column_names("coords", coords), meshes
        )
        support = Support(names, time, region, column_names("span", span), total)
        response = Response(
            formula, table, support, terms, family, offset, self._priors, missing, crs
        )
        if not terms and not response.formula.names:
            raise InputError("The model is empty: give it fields, or covariates in the formula.")
        self._structure = Structure({"": response}, self._priors, checked_solver(solver))

    @property
    def _arguments(self) -> dict[str, Any]:
        """What rebuilds the model, for saving."""
        response = self._structure.responses[""]
        provenance = {
            name: getattr(response, name) for name in ("used", "crs", "unobserved", "dropped")
        }
        return {
            "formula": response.formula.text,
            "data": response.data,
            **vars(response.support),
            "fields": response.terms,
            "family": response.family,
            "priors": self._priors,
            "offset": response.offset,
            "solver": self._structure.portable_solver,
            "provenance": provenance,
        }

    @property
    def params(self) -> dict[str, float]:
        """Every parameter's value: as given, or else a start value from the data."""
        return self._structure.complete(None)

    @property
    def solver(self) -> str:
        """The solver in use: "sparse", "banded", "iterative" or "split"."""
        return self._structure.engine(self._structure.given(), ()).solver_name

    def _shown(self, params: Any) -> list[str]:
        named = () if params is None else params
        return [
            name for name, p in self._structure.parameters.items() if not p.held or name in named
        ]

    def log_likelihood(
        self, params: Mapping[str, float] | None = None, *, method: str = "reml"
    ) -> float:
        """log p(y), with all constants, at `params` ({name: value}; others as in `self.params`).

        Flat coefficients are integrated out against the density 1, or with "ml" maximised over.
        Priors of parameters are not included. For non-Gaussian data it is Laplace's approximation.
        """
        values = self._structure.complete(params)
        engine = self._structure.engine(values, ())
        method = _checks.one_of("method", method, _METHODS)
        if engine.streams:
            with guarded():
                return Setting(engine, values, method).streamed_likelihood()
        return State(engine, values, method).log_likelihood

    def log_likelihood_and_gradient(
        self, params: Mapping[str, float] | None = None, *, method: str = "reml"
    ) -> tuple[float, dict[str, float]]:
        """`log_likelihood`, and {name: its derivative}. A held `nu` counts if it is in `params`."""
        values, names = self._structure.complete(params), self._shown(params)
        state = State(
            self._structure.engine(values, names),
            values,
            _checks.one_of("method", method, _METHODS),
        )
        return state.log_likelihood, dict(
            zip(names, Gradient(state, names).values.tolist(), strict=True)
        )

    def condition(
        self, params: Mapping[str, float] | None = None, *, correct_mean: bool = False
    ) -> Posterior:
        """The posterior at given parameters: kriging. `correct_mean` is as in `fit`."""
        objective = Objective(self._structure, self._structure.complete(params), (), "reml")
        state = State(self._structure.engine(objective.params, ()), objective.params, "reml")
        estimates = Estimates(objective, FitOptions(()), self._shown(params))
        return Posterior(self, Components(estimates, state, correct_mean))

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
        executor: Any = None,
    ) -> Posterior:
        """Estimate the parameters: by maximum likelihood or, with priors, at the posterior mode on
        the log scale.

        Args:
            fixed: Parameters to hold at their values.
            free: Parameters to estimate that are otherwise held, such as "field.nu".
            method: "reml" integrates the flat coefficients out; "ml" maximises over them.
            integrate: Average over the parameters' posterior. Any without a prior gets a vague one.
            start: Values that replace those in the fields and the family.
            correct_mean: For non-Gaussian data, move the latent field from its mode towards its
                mean. It matters most for small counts and binary data.
            progress: Show a bar on a terminal or in a notebook.
            executor: A Dask client or a `concurrent.futures` executor for the integration points.
        """
        structure = self._structure
        if isinstance(fixed, Mapping):
            start = {**fixed, **(start or {})}
        names = free_names(structure, fixed, free)
        for name, parameter in structure.parameters.items():
            if name not in names and parameter.value is None and name not in (start or {}):
                raise InputError(
                    f"{name} is fixed, but has no value. Give it one in the field or in start."
                )
        method = _checks.one_of("method", method, _METHODS)
        options = FitOptions(
            names, method, bool(integrate), _checks.count("max_iterations", max_iterations)
        )
        estimates, state = infer(
            structure, structure.complete(start), options, progress=progress, executor=executor
        )
        estimates.warn_of_doubts()
        estimates.warn_of_mesh()
        return Posterior(self, Components(estimates, state, correct_mean))

    def __repr__(self) -> str:
        parts = [
            f"{r.formula.text!r} ({len(r.y):,} observations)"
            for r in self._structure.responses.values()
        ]
        fields = ", ".join(self._structure.fields) or "none"
        return f"<{type(self).__name__}: {', '.join(parts)}; fields {fields}>"


class JointModel(Model):
    """Several responses, each a `Model` with its own data and family, that share fields.

    A field that is in more than one model, under one name, is shared: the first model has it as it
    is, and each later one times a parameter "<model>.<field>.scale". Coefficients and the families'
    parameters get their model's name in front, as "zinc.Intercept" and "zinc.noise.sigma".

    Args:
        models: {name: model}. Their priors carry over.
        priors: Further priors of parameters, by their joint names.
    """

    def __init__(
        self,
        models: Mapping[str, Model],
        *,
        priors: Mapping[str, Any] | None = None,
        solver: Any = "auto",
    ) -> None:
        if (
            not isinstance(models, Mapping)
            or not models
            or any(type(m) is JointModel or not isinstance(m, Model) for m in models.values())
        ):
            raise InputError("models must be a dict of Models, by name.")
        self._models, self._priors = dict(models), _as_priors(priors)
        responses, inherited = {}, {}
        for name, model in models.items():
            if not isinstance(name, str) or not name or "." in name:
                raise InputError(f"models: {name!r} cannot be a name. Use text without '.'.")
            responses[f"{name}."] = response = model._structure.responses[""]
            for key, (prior, _) in model._structure.priors.items():
                inherited[f"{name}.{key}" if key.startswith("noise.") else key] = prior
            if own := [
                key
                for key in self._priors
                if key.removeprefix(f"{name}.") in response.formula.names
            ]:
                raise InputError(
                    f"priors: give the prior of the coefficient {own[0]!r} to its own Model."
                )
        self._structure = Structure(responses, inherited | self._priors, checked_solver(solver))

    @property
    def _arguments(self) -> dict[str, Any]:
        return {
            "models": self._models,
            "priors": self._priors,
            "solver": self._structure.portable_solver,
        }
