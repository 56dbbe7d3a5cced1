"""New rows to predict: checked, and turned into moments or draws of the linear predictor."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError, MeshWarning, warn
from femspde._types import Array, Column, Params, Points, Sparse, Table
from femspde.inference._laplace import Assemblies, Laplace, sampler
from femspde.inference._latent import (
    ColumnNames,
    LinearPredictor,
    Support,
    as_table,
    column_names,
)
from femspde.inference._prediction.completion import Completion
from femspde.inference._prediction.latent_posterior import LatentPosterior, RowsOf
from femspde.inference._prediction.mixture import Mixture
from femspde.inference._prediction.placement import check_targets
from femspde.inference._prediction.predictive import Predictive
from femspde.linalg import batches
from femspde.mesh import _crs

NewRows: TypeAlias = Table | Points
KINDS = ("latent", "response", "observation")
_CHUNK = 1_000_000  # rows whose design is held at once


class PredictionRows:
    """A user's table of one response. `usable` marks its rows that can be predicted, which `data`
    holds, and `index` labels them all. The options are those of `Posterior.predict`. `held_out`
    rows were among the data, so the fit has already judged the mesh at them."""

    def __init__(
        self,
        posterior: LatentPosterior,
        new: NewRows,
        response: str | None,
        *,
        kind: str = "latent",
        outside: str = "error",
        region: Column | None = None,
        span: ColumnNames = None,
        total: bool | None = None,
        held_out: bool = False,
    ) -> None:
        self._held_out = held_out
        self._kind = _checks.one_of("kind", kind, KINDS)
        lenient = _checks.one_of("outside", outside, ("error", "nan")) == "nan"
        self._posterior = posterior
        self.prefix = posterior.prefix(response)
        self.response = posterior.response(response)
        table = self._table(new)
        self.index = table.index
        self.support = self._support(table, region, span, total)
        self._exact = posterior.exact and self.support.region is None
        if self._exact:  # what the fit took for noise belongs to the field
            kind = self._kind = "observation"
        table = self.response.read(table, self.support)
        averaged = (region is not None or span is not None) and kind != "latent"
        if (self.support.total or averaged) and not self.response.likelihood.on_response_scale:
            raise InputError(
                "With a non-linear link, only the latent average over a region or span is exact. "
                "For the response, sum draws from sample(..., kind='response') over a fine grid."
            )
        self.usable = self._complete(table, lenient)
        if posterior.automatic and self.support.region is None:
            self._check_places(table[self.usable], lenient)
        if lenient or len(table) > _CHUNK:
            self._leave_out_uncovered(table, lenient)
        self.data = table if self.usable.all() else table[self.usable]
        self.columns = self.response.family_columns(self.data) if kind == "observation" else {}

    def _table(self, new: NewRows) -> pd.DataFrame:
        support = self.response.support
        if _crs.is_geo(new):
            return new if new.ndim == 2 else new.to_frame("geometry")
        if isinstance(new, np.ndarray | list | tuple) and support.coords:
            names = [*support.coords, *([] if support.time is None else [support.time])]
            return pd.DataFrame(_checks.points("new", new, (len(names),)), columns=names)
        return as_table("new", new)

    def _support(
        self, table: pd.DataFrame, region: Column | None, span: ColumnNames, total: bool | None
    ) -> Support:
        """The caller's columns, or else the model's own where the table has them."""
        own = self.response.support
        own_region = own.region if own.region in table.columns else None
        own_span = own.span if set(own.span) <= set(table.columns) else ()
        if total is None:
            total = own.total and (own_region is not None or bool(own_span))
        return replace(
            own,
            region=own_region if region is None else region,
            span=column_names("span", span) or own_span,
            total=total,
        )

    def _complete(self, table: pd.DataFrame, lenient: bool) -> Array:
        gaps = self.response.gaps("new", table, self.support, observed=self._kind == "observation")
        complete = np.ones(len(table), bool)
        for column, rows in gaps.items():
            if rows.any() and not lenient:
                raise InputError(
                    f"The column {column!r} has missing values in "
                    f"{_checks.describe_rows(rows, table.index)}. With outside='nan', predict "
                    "gives such rows NaN."
                )
            complete &= ~rows
        return complete

    def _check_places(self, table: pd.DataFrame, lenient: bool) -> None:
        """An automatic mesh reaches so far that it does not catch targets in another unit."""
        coords = list(self.support.coords)
        stations = _checks.points("points", self.response.data[coords], (len(coords),))
        targets = _checks.points("new", table[coords], (len(coords),))
        lonlat = self.response.meshes[0].radius is not None
        check_targets(stations, targets, lonlat, table.index, refuse=not lenient)

    def _leave_out_uncovered(self, table: pd.DataFrame, lenient: bool) -> None:
        if lenient and self.response.formula.covariates:
            complete = table if self.usable.all() else table[self.usable]
            self.usable[self.usable] = self.response.formula.defined(complete)
        for name, effect in self.response.effects.items():
            block = self._posterior.model.blocks[name]
            rest = table[self.usable]
            covered = effect.covered(block, rest, self.support)
            if not covered.all() and not lenient:
                effect.node_rows(block, rest, self.support)  # says which rows, of all chunks
            self.usable[self.usable] = covered

    def _rows_of(self, data: pd.DataFrame, touched: dict[str, Array]) -> RowsOf:
        """The design of these rows. The last chunk is kept, which serves all components if it is
        the only one. Their nodes are added to `touched`."""
        kept: dict[tuple[LinearPredictor, int], tuple[Sparse, Array]] = {}

        def rows_of(laplace: Laplace) -> Iterator[tuple[Sparse, Array]]:
            predictor = laplace.assembly.whole
            for start in range(0, len(data), _CHUNK):
                if (predictor, start) not in kept:
                    kept.clear()
                    chunk = data.iloc[start : start + _CHUNK]
                    kept[predictor, start] = predictor.unloaded(
                        self.prefix, chunk, self.support, touched
                    )
                design, offset = kept[predictor, start]
                yield predictor.loaded(self.prefix, design, laplace.params), offset

        return rows_of

    def _beyond(self) -> Array:
        return self._posterior.model.beyond(self.prefix, self.data, self.support)

    def _covering(self, data: pd.DataFrame) -> Assemblies:
        return Assemblies(self._posterior.model.covering(self.prefix, data, self.support))

    @cached_property
    def _completion(self) -> Completion | None:
        if not (self._posterior.automatic and self.support.region is None and len(self.data)):
            return None
        return Completion(
            self._posterior, self.data, self.support, noisy=self._kind == "observation"
        )

    def _through_stations(self) -> tuple[Array, Array]:
        """The rows at which an exact interpolator has no doubt, and its values there."""
        if not self._exact or self._completion is None:
            return np.zeros(0, int), np.zeros(0)
        rows, residuals = self._completion.at_stations()
        if not len(rows):
            return rows, residuals
        return rows, self._posterior.moments(self._rows_of(self.data.iloc[rows], {})).means[
            0
        ] + residuals

    def _fresh(self, params: Params) -> Sparse:
        return self._posterior.model.fresh(self.prefix, self.data, self.support, params)

    def _warn_of_mesh(self, touched: dict[str, Array]) -> None:
        if self._held_out:
            return
        posterior = self._posterior
        values = posterior.parameters.values
        if not posterior.automatic:
            for advice in posterior.model.target_advice(values, touched):
                warn(advice, MeshWarning)
            return
        (name, block), *_ = posterior.model.blocks.items()
        if block.axis is None or not block.step_advice(posterior.model.local(name, values), None):
            return
        limits = self.support.limits(block.axis, self.data)
        between = block.axis.enters(limits, np.ones(len(block.axis.steps), bool))
        if between.any():
            warn(
                f"time has {_checks.describe_rows(between, self.data.index)} between the data's "
                "own times, whose steps are long for this field, so their sds are too small. "
                "Order A is exact at any time.",
                MeshWarning,
            )

    def predictive(self) -> Predictive:
        posterior = self._posterior
        means = np.zeros((len(posterior.weights), len(self.data)))
        sds = np.zeros(means.shape)
        # Rows within the knots come from the model as it is, whatever else is asked for.
        beyond = self._beyond()
        touched: dict[str, Array] = {}
        for rows, continued in ((~beyond, False), (beyond, True)):
            if rows.any():
                data = self.data if rows.all() else self.data[rows]
                longer = self._covering(data) if continued else None
                rows_of = self._rows_of(data, touched)
                part = posterior.moments(rows_of, longer, latent=self._kind == "latent")
                means[:, rows] = part.means
                sds[:, rows] = part.sds
        self._on_mesh = posterior.weights @ sds**2
        if self._completion is not None:
            sds = self._completion.sds(sds)
        for own, (_, params) in zip(sds, posterior.parameters.mixture, strict=True):
            own[:] = np.sqrt(own**2 + self._fresh(params).power(2).sum(axis=1))
        self._warn_of_mesh(touched)
        latent = Mixture(posterior.weights[:, None], means, sds)
        return posterior.predictive(self.prefix, latent, self.columns)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Joint draws, as (size, len(data))."""
        posterior = self._posterior
        draws = np.empty((size, len(self.data)))
        if not len(self.data):
            return draws
        longer = self._covering(self.data) if self._beyond().any() else None
        touched: dict[str, Array] = {}
        rows_of = self._rows_of(self.data, touched)
        components = rng.choice(len(posterior.weights), size, p=posterior.weights)
        for k in np.unique(components):
            laplace = posterior.component(k, longer, latent=self._kind == "latent")
            designs, offsets = zip(*rows_of(laplace), strict=True)
            design = sparse.vstack(designs, format="csr")
            draw, length = sampler(laplace, design, posterior.mean(laplace))
            fresh = self._fresh(laplace.params)
            chosen = np.flatnonzero(components == k)
            for batch in batches(len(chosen), length // 4):
                eta = np.concatenate(offsets) + draw(len(chosen[batch]), rng)
                if self._completion is not None:
                    eta += self._completion.draws(len(eta), rng)
                eta += rng.standard_normal((len(eta), fresh.shape[1])) @ fresh.T
                draws[chosen[batch]] = self._of_kind(eta, laplace, rng)
        rows, values = self._through_stations()
        draws[:, rows] = values
        self._warn_of_mesh(touched)
        return draws

    def _of_kind(self, eta: Array, laplace: Laplace, rng: np.random.Generator) -> Array:
        kind = self._kind
        family = self.response.family
        if kind == "observation":
            params = self.response.family_params(self.prefix, laplace.params) | self.columns
            return family.sample(eta, params, rng)
        unchanged = kind == "latent" or self.response.likelihood.identity_link
        return eta if unchanged else family.inverse_link(eta)

    def table(self, level: float, rng: np.random.Generator) -> pd.DataFrame:
        """Predictions on the caller's index, with NaN in the rows that could not be predicted."""
        predictive = self.predictive()
        if self._kind == "observation":
            facts = predictive.observation(level, rng)
        elif self._kind == "response":
            facts = predictive.response(level)
        else:
            facts = predictive.latent.table(level)
        rows, known = self._through_stations()
        for name, column in facts.items():
            column[rows] = 0 if name == "sd" else known
        values = np.full((len(self.usable), len(facts)), np.nan)
        values[self.usable] = np.column_stack(list(facts.values()))
        simulated = np.full(len(values), np.nan)
        simulated[self.usable] = self._on_mesh
        return self._posterior.with_error(pd.DataFrame(values, self.index, list(facts)), simulated)
