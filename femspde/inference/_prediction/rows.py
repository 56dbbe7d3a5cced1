"""New rows to predict: checked, and turned into moments or draws of the linear predictor."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError, MeshWarning, warn
from femspde._types import Array, Column, Params, Points, Sparse, Table
from femspde.inference._laplace import Assemblies, Laplace, means, sampler
from femspde.inference._latent import (
    ColumnNames,
    LinearPredictor,
    ObservationModel,
    Selection,
    Support,
    as_table,
    column_names,
    completed,
    select,
)
from femspde.inference._prediction.completion import Completion
from femspde.inference._prediction.joint import Draw, Rows
from femspde.inference._prediction.latent_posterior import LatentPosterior, RowsOf
from femspde.inference._prediction.layered import (
    LayeredCompletion,
    check_layered_targets,
    in_degrees,
    is_layered,
)
from femspde.inference._prediction.mixture import Facts, Mixture
from femspde.inference._prediction.placement import check_targets
from femspde.inference._prediction.predictive import Predictive
from femspde.inference._prediction.transformed import TransformedPredictive
from femspde.mesh import _crs

NewRows: TypeAlias = Table | Points
KINDS = ("latent", "response", "observation")
_CHUNK = 1_000_000  # rows whose design is held at once
_SMALL_CHUNK = 250_000  # where no pass over a factor comes with each


def table_of(new: NewRows | None, response: ObservationModel) -> pd.DataFrame:
    """A user's rows as a table; with None, the response's own."""
    support = response.support
    if new is None:
        return response.data
    if _crs.is_geo(new):
        return new if new.ndim == 2 else new.to_frame("geometry")
    if isinstance(new, np.ndarray | list | tuple) and support.coords:
        names = [*support.coords, *([] if support.time is None else [support.time])]
        return pd.DataFrame(_checks.points("new", new, (len(names),)), columns=names)
    return as_table("new", new)


class PredictionRows(Rows):
    """A user's table of one response. The options are those of `Posterior.predict`. `held_out`
    rows were among the data, so the fit has already judged the mesh at them. With `centred`, the
    chosen `terms`' covariates are counted from their means in the data."""

    def __init__(
        self,
        posterior: LatentPosterior,
        new: NewRows | None,
        response: str | None,
        *,
        kind: str = "latent",
        outside: str = "error",
        region: Column | None = None,
        span: ColumnNames = None,
        total: bool | None = None,
        terms: str | Iterable[str] | None = None,
        centred: bool = False,
        held_out: bool = False,
    ) -> None:
        self._held_out = held_out or new is None
        self.kind = _checks.one_of("kind", kind, KINDS)
        lenient = _checks.one_of("outside", outside, ("error", "nan")) == "nan"
        self.posterior = posterior
        self.prefix = posterior.prefix(response)
        self.response = posterior.response(response)
        table = table_of(new, self.response)
        self.index = table.index
        self.support = self._support(table, region, span, total)
        self._only = None if terms is None else self._selection(terms, centred)
        self._exact = posterior.exact and self.support.region is None and terms is None
        if self._exact:  # what the fit took for noise belongs to the field
            kind = self.kind = "observation"
        table = self._read(table)
        averaged = (region is not None or span is not None) and kind != "latent"
        if (self.support.total or averaged) and not self.response.likelihood.additive:
            raise InputError(
                "With a non-linear link, only the latent average over a region or span is exact. "
                "For the response, use posterior.total."
            )
        self.usable = self._complete(table, lenient)
        if posterior.automatic and self.support.region is None:
            self._check_places(table[self.usable], lenient)
        if lenient or len(table) > _CHUNK:
            self._leave_out_uncovered(table, lenient)
        self.data = table if self.usable.all() else table[self.usable]
        self.columns = {}
        if kind == "observation":
            self.columns = self.response.family_columns(self.data, recorded=False)

    def at(self, rows: Array) -> Self:
        other = copy.copy(self)
        vars(other).pop("_completion", None)
        vars(other).pop("_for_draws", None)
        vars(other)["_held_out"] = self._held_out or hasattr(self, "on_mesh")  # warned of once
        other.data = self.data.iloc[rows]
        other.columns = {role: values[rows] for role, values in self.columns.items()}
        other.usable = np.zeros(len(self.usable), bool)
        other.usable[np.flatnonzero(self.usable)[rows]] = True
        return other

    def _selection(self, terms: str | Iterable[str], centred: bool) -> Selection:
        if self.kind == "observation":
            raise InputError("terms gives a part of η, so kind must be 'latent' or 'response'.")
        response = self.response
        only = select(response, terms, self.support)
        if centred:
            return only._replace(origin=response.formula.covariates_at(response.data).mean(axis=0))
        return only

    def _read(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._only is None:
            return self.response.read(table, self.support)
        unread = [name for name in self.response.data if name not in self._only.columns]
        table = table.drop(columns=unread, errors="ignore")
        placed = not self._only.columns.isdisjoint(self.support.coords)
        table = self.response.read(table if placed else pd.DataFrame(table), self.support)
        return completed(table, self.response, self._only)

    @property
    def _blocks(self) -> list[str]:
        names = self.response.effects
        return [name for name in names if self._only is None or name in self._only.blocks]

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
        gaps = self.response.gaps("new", table, self.support, observed=self.kind == "observation")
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
        check = check_layered_targets if is_layered(self.response) else check_targets
        check(stations, targets, in_degrees(self.response), table.index, refuse=not lenient)

    def _leave_out_uncovered(self, table: pd.DataFrame, lenient: bool) -> None:
        if lenient and self.response.formula.covariates:
            complete = table if self.usable.all() else table[self.usable]
            complete = complete if self._only is None else self._only.for_formula(complete)
            self.usable[self.usable] = self.response.formula.defined(complete)
        for name in self._blocks:
            effect = self.response.effects[name]
            block = self.posterior.model.blocks[name]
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
                        self.prefix, chunk, self.support, touched, self._only
                    )
                design, offset = kept[predictor, start]
                yield predictor.loaded(self.prefix, design, laplace.params), offset

        return rows_of

    def _beyond(self) -> Array:
        return self.posterior.model.beyond(self.prefix, self.data, self.support)

    def _covering(self, data: pd.DataFrame) -> Assemblies:
        longer = Assemblies(self.posterior.model.covering(self.prefix, data, self.support))
        parameters = self.posterior.parameters
        for advice in longer.at(parameters.values).rounding_advice(parameters.values):
            if not (self._held_out or parameters.rounding_advice):
                warn(f"With knots added for these times, {advice}", MeshWarning)
        return longer

    @cached_property
    def _completion(self) -> Completion | None:
        if not (self.posterior.automatic and self.support.region is None and len(self.data)):
            return None
        if "field" not in self._blocks:
            return None
        kind = LayeredCompletion if is_layered(self.response) else Completion
        return kind(self.posterior, self.data, self.support, noisy=self.kind == "observation")

    def known(self) -> tuple[Array, Array]:
        if not self._exact or self._completion is None:
            return super().known()
        rows, residuals = self._completion.at_stations()
        if not len(rows):
            return rows, residuals
        (means,) = self.posterior.moments(self._rows_of(self.data.iloc[rows], {})).means
        return rows, self.response.family.inverse_link(means + residuals)

    def _fresh(self, params: Params) -> Sparse:
        return self.posterior.model.fresh(
            self.prefix, self.data, self.support, params, self._blocks
        )

    def _warn_of_mesh(self, touched: dict[str, Array]) -> None:
        if self._held_out:
            return
        posterior = self.posterior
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
        posterior = self.posterior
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
                part = posterior.moments(rows_of, longer, latent=self.kind == "latent")
                means[:, rows] = part.means
                sds[:, rows] = part.sds
        self.on_mesh = posterior.weights @ sds**2
        if self._completion is not None:
            sds = self._completion.sds(sds)
        for own, (_, params) in zip(sds, posterior.parameters.mixture, strict=True):
            own[:] = np.sqrt(own**2 + self._fresh(params).power(2).sum(axis=1))
        self._warn_of_mesh(touched)
        latent = Mixture(posterior.weights[:, None], means, sds)
        return posterior.predictive(self.prefix, latent, self.columns)

    @cached_property
    def _for_draws(self) -> tuple[Assemblies | None, RowsOf, dict[str, Array]]:
        """The model that reaches all rows, if it is another; their design; and their nodes."""
        touched: dict[str, Array] = {}
        longer = self._covering(self.data) if self._beyond().any() else None
        return longer, self._rows_of(self.data, touched), touched

    def sampler(self, component: int, paired: bool) -> tuple[Draw, int]:
        posterior = self.posterior
        longer, rows_of, touched = self._for_draws
        laplace = posterior.component(component, longer, latent=self.kind == "latent")
        designs, offsets = zip(*rows_of(laplace), strict=True)
        self._warn_of_mesh(touched)
        self._held_out = True  # any warning has now been given
        design = sparse.vstack(designs, format="csr")
        draw_latent, length = sampler(laplace, design, posterior.mean(laplace))
        offset = np.concatenate(offsets)
        fresh = self._fresh(laplace.params)
        params = self.response.family_params(self.prefix, laplace.params) | self.columns
        likelihood = self.response.likelihood
        stations, known = self.known()
        centre = offset + means(laplace, design, posterior.mean(laplace)) if paired else offset

        def draw(size: int, rng: np.random.Generator) -> Array:
            count = size - paired * (size // 2)
            draws = draw_latent(count, rng)
            draws += offset
            if self._completion is not None:
                draws += self._completion.draws(count, rng)
            if fresh.nnz:
                draws += rng.standard_normal((count, fresh.shape[1])) @ fresh.T
            if paired:
                draws = np.concatenate([draws, 2 * centre - draws[: size - count]])
            if self.kind == "observation":
                draws = likelihood.family.sample(draws, params, rng).astype(float)
            elif self.kind == "response":
                draws = likelihood.response(draws, params)
            draws[:, stations] = known
            return draws

        return draw, length

    def sketch(self, sample: Array, like: Array) -> Predictive:
        posterior = self.posterior
        sampled = self.at(sample).predictive().latent
        self._held_out = True  # any warning has now been given
        longer, *_ = self._for_draws
        found = np.empty((len(posterior.weights), len(self.data)))
        for own, laplace in zip(
            found, posterior.components(longer, latent=self.kind == "latent"), strict=True
        ):
            predictor, mean = laplace.assembly.whole, posterior.mean(laplace)
            for start in range(0, len(self.data), _SMALL_CHUNK):
                chunk = self.data.iloc[(rows := slice(start, start + _SMALL_CHUNK))]
                if laplace.assembly.at_sites:
                    ((design, offset),) = self._rows_of(chunk, {})(laplace)
                    own[rows] = offset + means(laplace, design, mean)
                else:
                    own[rows] = predictor.means(
                        self.prefix, chunk, self.support, mean, laplace.params
                    )
        latent = Mixture(sampled.weights, found, sampled.sds[:, like])
        return posterior.predictive(self.prefix, latent, self.columns)

    def summed(self, weights: Sparse) -> Mixture | None:
        linear = self.kind == "latent" or (
            self.kind == "response" and self.response.likelihood.identity_link
        )
        if not linear or self._completion is not None:
            return None
        longer, chunks, touched = self._for_draws

        def rows_of(laplace: Laplace) -> Iterator[tuple[Sparse, Array]]:
            parts = [
                weights[:, start : start + _CHUNK] for start in range(0, len(self.data), _CHUNK)
            ]
            pairs = zip(parts, chunks(laplace), strict=True)
            designs, offsets = zip(
                *((w @ rows, w @ offset) for w, (rows, offset) in pairs), strict=True
            )
            yield sparse.csr_array(sum(designs)), np.sum(offsets, axis=0)

        found = self.posterior.moments(rows_of, longer)
        for own, (_, params) in zip(found.sds, self.posterior.parameters.mixture, strict=True):
            own[:] = np.sqrt(own**2 + (weights @ self._fresh(params)).power(2).sum(axis=1))
        self._warn_of_mesh(touched)
        return found

    def facts(self, level: float, rng: np.random.Generator, *, own_scale: bool) -> Facts:
        predictive = self.predictive()
        if isinstance(predictive, TransformedPredictive) and self.kind == "latent" and own_scale:
            facts = predictive.signal(level)
        else:
            facts = self._facts_of(predictive, level, rng)
        rows, known = self.known()
        for name, column in facts.items():
            column[rows] = 0 if name == "sd" else known
        return facts
