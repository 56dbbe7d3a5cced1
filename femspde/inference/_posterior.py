"""A model given its data."""

from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._types import Array, Seed, Sparse
from femspde.fields._field import Field
from femspde.inference import _checking, _excursions, _validation
from femspde.inference._formula import require_columns
from femspde.inference._optimise import Convergence
from femspde.inference._response import as_table
from femspde.inference._scores import score_table
from femspde.inference._state import State
from femspde.inference._summary import summarise
from femspde.inference._targets import Components, Targets

if TYPE_CHECKING:
    from femspde.inference._model import Model


class Posterior:
    """What `Model.fit` and `Model.condition` return.

    Intervals are central and hold 95% unless a `level` says otherwise. In a `JointModel`,
    `response` names the one to predict.
    """

    def __init__(self, model: "Model", components: Components) -> None:
        self._model, self._components, self._estimates = model, components, components.estimates

    @property
    def model(self) -> "Model":
        return self._model

    @property
    def params(self) -> dict[str, float]:
        """The parameters by name; their posterior means after `fit(integrate=True)`."""
        return {name: self._estimates.values[name] for name in self._estimates.shown}

    @property
    def convergence(self) -> Convergence | None:
        """How the fit ended; None after `condition`."""
        return self._estimates.convergence

    @property
    def log_likelihood(self) -> float:
        """At the estimates, or at the posterior mode, by the method of the fit."""
        return self._components.central.log_likelihood

    @property
    def fields(self) -> dict[str, Field]:
        """The model's fields on meshes, with the parameters found."""
        structure = self._components.structure
        return {
            name: term._field.with_params(
                **{
                    k: v
                    for k, v in structure.local(name, self._estimates.values).items()
                    if k in term._field.params
                }
            )
            for name, term in structure.terms.items()
            if hasattr(term._field, "_mesh")
        }

    def parameter_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """By parameter: estimate, sd, lower, upper; with the ratio and angle of any anisotropy.

        Without integration they come from the curvature on the log scale, which the first call
        computes. The sd is 0 for a parameter that was held, and ∞ for one the data leave open.
        """
        return self._estimates.table(_checks.probability("level", level))

    def marginal(self, name: str) -> pd.DataFrame:
        """A parameter's posterior density after `fit(integrate=True)`: value, density."""
        return self._estimates.marginal(name)

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        responses = self._components.structure.responses

        def rows_of(state: State) -> Iterator[tuple[Sparse, Array]]:
            for prefix, response in responses.items():
                part = state.engine.coefficient_parts[prefix]
                yield (
                    state.engine.placed(part, response.coefficients.basis),
                    response.coefficients.centre,
                )

        names = [prefix + name for prefix, r in responses.items() for name in r.formula.names]
        return pd.DataFrame(self._components.moments(rows_of).table(0.95), index=names)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fixed effects by name: mean, sd, lower, upper."""
        return self._components.with_error(self._coefficients.copy())

    def summary(self) -> str:
        """The model, the fit, the parameters and the coefficients, to print or to display."""
        return summarise(self)

    def predict(
        self,
        new: Any,
        *,
        kind: str = "latent",
        level: float = 0.95,
        outside: str = "error",
        response: str | None = None,
        region: str | None = None,
        span: Any = None,
        total: bool | None = None,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Mean, sd, lower and upper for each row of `new`, on its index.

        Times beyond the knots are forecast, and a new level of a group is a new draw.

        Args:
            kind: "latent" is the linear predictor, with the uncertainty of the coefficients;
                "response" is its inverse link; "observation" adds the observation noise.
            outside: "nan" gives NaN, not an error, to rows off the mesh or with missing values.
            region: A column of polygons to average over (block kriging).
            span: Two columns, with the start and end of a time span to average over.
            total: Integrate over the region and span, in place of averaging.
            rng: Only the intervals of non-Gaussian observations are simulated.
        """
        level = _checks.probability("level", level)
        targets = Targets(
            self._components,
            new,
            response,
            kind=kind,
            outside=outside,
            region=region,
            span=span,
            total=total,
        )
        predictive = targets.predictive()
        if kind == "observation":
            return targets.frame(predictive.observation(level, _checks.generator(rng)))
        return targets.frame(
            predictive.latent.table(level) if kind == "latent" else predictive.response(level)
        )

    def sample(
        self,
        new: Any,
        size: int = 1,
        *,
        rng: Seed = None,
        kind: str = "latent",
        response: str | None = None,
        region: str | None = None,
        span: Any = None,
        total: bool | None = None,
    ) -> Array:
        """Joint draws at the rows of `new`, as (size, len(new)). Options are those of `predict`."""
        targets = Targets(
            self._components, new, response, kind=kind, region=region, span=span, total=total
        )
        return targets.sample(_checks.count("size", size), kind, _checks.generator(rng))

    def field(self, name: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """One field at its nodes, times or levels: mean, sd, lower, upper."""
        fields = self._components.structure.fields
        name = (
            next(iter(fields))
            if name is None and len(fields) == 1
            else _checks.one_of("name", name, fields)
        )
        index = fields[name]._node_index()

        def rows_of(state: State) -> Iterator[tuple[Sparse, float]]:
            rows = state.engine.fields[name]._weights_at(sparse.eye_array(len(index), format="csr"))
            yield state.engine.placed(state.engine.parts[name], rows), 0.0

        table = self._components.moments(rows_of).table(_checks.probability("level", level))
        return self._components.with_error(pd.DataFrame(table, index=index))

    def exceedance(
        self, new: Any, threshold: Any, *, kind: str = "latent", response: str | None = None
    ) -> pd.Series:
        """The probability that each row's latent value, or its response, exceeds the threshold."""
        targets = Targets(
            self._components,
            new,
            response,
            kind=_checks.one_of("kind", kind, ("latent", "response")),
        )
        limits = _excursions.on_latent_scale(targets, threshold, kind)
        return pd.Series(
            targets.predictive().latent.survival(limits), targets.index, name="exceedance"
        )

    def excursion(
        self,
        new: Any,
        threshold: Any,
        *,
        probability: float = 0.95,
        below: bool = False,
        kind: str = "latent",
        response: str | None = None,
        size: int = 2000,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """The rows that all exceed the threshold at once, with the given probability.

        Rows join the set in the order of their own `marginal` probability. `joint` is the
        probability, from `size` draws, that a row and all before it exceed; `inside` marks the set.
        """
        targets = Targets(
            self._components,
            new,
            response,
            kind=_checks.one_of("kind", kind, ("latent", "response")),
        )
        limits = _excursions.on_latent_scale(targets, threshold, kind)
        table = _excursions.excursion(
            targets, limits, below, _checks.count("size", size), _checks.generator(rng)
        )
        return table.assign(
            inside=table["joint"] >= _checks.probability("probability", probability)
        )

    def score(
        self, new: Any, *, level: float = 0.95, response: str | None = None, rng: Seed = 0
    ) -> pd.DataFrame:
        """Scores, as from `femspde.score`, for the rows of `new` that hold an observed response."""
        _checking.require_observations(self._components)
        level, table = _checks.probability("level", level), as_table("new", new)
        observed = self._components.structure.responses[self._components.prefix(response)]
        require_columns("new", table, observed.formula.responses)
        targets = Targets(
            self._components,
            table.dropna(subset=observed.formula.responses),
            response,
            kind="observation",
        )
        y = observed.observations(targets.data).y
        facts = targets.predictive().observation(level, _checks.generator(rng), y)
        return score_table(y, facts, level, targets.index)

    def loo(self, *, full: bool = False, level: float = 0.95, rng: Seed = 0) -> pd.DataFrame:
        """Each observation predicted from all the others, with no further factorisation.

        The columns are mean, sd, log_score, crps and pit, or if `full` all those of `score`. For
        Gaussian noise at given parameters it is exact.
        """
        table = _checking.leave_one_out(
            self._components, _checks.probability("level", level), _checks.generator(rng)
        )
        return table if full else table[["mean", "sd", "log_score", "crps", "pit"]]

    def cross_validate(
        self,
        scheme: Any = "random",
        *,
        folds: int = 5,
        block_size: float | None = None,
        horizon: int = 1,
        refit: bool = True,
        level: float = 0.95,
        rng: Seed = 0,
        executor: Any = None,
    ) -> pd.DataFrame:
        """Scores of held-out rows, as from `score`, with each row's `fold`.

        Args:
            scheme: "random"; "blocks", which deals squares of `block_size` into the folds;
                "future", which forecasts each of the last `folds` times from `horizon` times
                before it; or one label for each row of the data.
            refit: Estimate the parameters again in each fold, as this fit did.
            executor: A Dask client or a `concurrent.futures` executor to run the folds on.
        """
        generator = _checks.generator(rng)
        level = _checks.probability("level", level)
        splits = _validation.make_splits(
            self._components.structure, scheme, folds, block_size, horizon, generator
        )
        return _validation.cross_validate(
            self._components, splits, refit, level, generator, executor
        )

    def criteria(self) -> pd.Series:
        """AIC, DIC and WAIC, with the effective numbers of parameters of the last two."""
        return _checking.criteria(self._components)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its data and meshes, for `femspde.load`."""
        from femspde.inference._saving import save

        save(self, path)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<Posterior: {values}>"

    def _repr_html_(self) -> str:
        return summarise(self)._repr_html_()
