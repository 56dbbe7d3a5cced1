"""New rows to predict: checked, and turned into moments or draws of the linear predictor."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.inference._estimates import Estimates
from femspde.inference._predictive import Mixture, Predictive
from femspde.inference._response import as_table
from femspde.inference._state import State
from femspde.inference._structure import Structure
from femspde.inference._support import column_names
from femspde.linalg import Iterative, batches, serial_numpy
from femspde.mesh import _crs

_CHUNK = 1_000_000  # rows whose design is held at once


class Components:
    """The Gaussian approximations of x that a posterior mixes, one for each set of parameters."""

    def __init__(self, estimates: Estimates, state: State | None, correct_mean: bool) -> None:
        self.estimates, self.correct_mean, self._state = estimates, correct_mean, state
        self.structure = estimates.objective.structure
        self.weights = np.array([weight for weight, _ in estimates.mixture])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_state": None}

    @property
    def central(self) -> State:
        """At the estimates, or at the mode. Only this one is kept."""
        if self._state is None:
            self._state = self.at(self.estimates.objective.params, self.structure)
        return self._state

    def at(self, params: dict[str, float], structure: Structure) -> State:
        objective = self.estimates.objective
        if self._state is not None and structure is self.structure and params is objective.params:
            return self._state
        return State(
            structure.engine(params, objective.names), params, objective.method, objective.warm
        )

    def states(self, structure: Structure | None = None) -> Iterator[State]:
        if self.estimates.design is None and structure is None:
            yield self.central
            return
        for _, params in self.estimates.mixture:
            yield self.at(params, structure or self.structure)

    def mean(self, state: State) -> Array:
        return state.mode + state.skew if self.correct_mean else state.mode

    def moments(self, rows_of: Any, structure: Structure | None = None) -> Mixture:
        """The mixture of offset + B x, where rows_of(state) yields chunks (B, offset)."""
        means, variances = [], []
        for state in self.states(structure):
            with serial_numpy():
                pieces = [
                    (o + b @ self.mean(state), state.factor.variance(b)) for b, o in rows_of(state)
                ]
            means.append(np.concatenate([mean for mean, _ in pieces]))
            variances.append(np.concatenate([variance for _, variance in pieces]))
        return Mixture(self.weights[:, None], np.array(means), np.sqrt(np.maximum(variances, 0)))

    def with_error(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the standard error of the sds, if they come from simulation."""
        solver = self.structure.solver
        return (
            table.assign(sd_error=table["sd"] / np.sqrt(2 * solver.draws))
            if isinstance(solver, Iterative)
            else table
        )

    def prefix(self, response: str | None) -> str:
        names = [prefix[:-1] for prefix in self.structure.responses]
        if names == [""] and response is not None:
            raise InputError("response is for a JointModel; this model has only one.")
        return "" if names == [""] else _checks.one_of("response", response, names) + "."

    def predictive(self, prefix: str, latent: Mixture, columns: dict[str, Array]) -> Predictive:
        response = self.structure.responses[prefix]
        params = [response.family_params(prefix, params) for _, params in self.estimates.mixture]
        return Predictive(latent, response.family, params, columns)


class Targets:
    def __init__(
        self,
        components: Components,
        new: Any,
        response: str | None,
        *,
        kind: str = "latent",
        outside: str = "error",
        region: Any = None,
        span: Any = None,
        total: bool | None = None,
    ) -> None:
        _checks.one_of("kind", kind, ("latent", "response", "observation"))
        _checks.one_of("outside", outside, ("error", "nan"))
        self._components, self.prefix = components, components.prefix(response)
        self.response = components.structure.responses[self.prefix]
        table = self._table(new)
        self.index = table.index
        self.support = self._support(table, region, span, total)
        asked = region is not None or span is not None
        if not self.response.family._identity and (
            self.support.total or (asked and kind != "latent")
        ):
            raise InputError(
                "With a non-linear link, only the latent average over a region or span is exact. "
                "For the response, sum draws from sample(..., kind='response') over a fine grid."
            )

        self.usable = np.ones(len(table), bool)
        for column, rows in self.response.gaps(
            "new", table, self.support, observed=kind == "observation"
        ).items():
            if outside == "error" and rows.any():
                raise InputError(
                    f"The column {column!r} has missing values in "
                    f"{_checks.describe_rows(rows, table.index)}. With outside='nan', predict "
                    "gives such rows NaN."
                )
            self.usable &= ~rows
        if outside == "nan" or len(table) > _CHUNK:
            for name, term in self.response.terms.items():
                field, rest = components.structure.fields[name], table[self.usable]
                covered = term._covered(field, rest, self.support)
                if outside == "error" and not covered.all():
                    term._node_rows(field, rest, self.support)  # says which rows, of all chunks
                self.usable[self.usable] = covered
        self.data = table if self.usable.all() else table[self.usable]
        self.columns = self.response.family_columns(self.data) if kind == "observation" else {}

    def _table(self, new: Any) -> pd.DataFrame:
        support = self.response.support
        if _crs.is_geo(new):
            return _crs.with_coordinates(new, support.coords, self.response.crs)
        if isinstance(new, np.ndarray | list | tuple) and support.coords:
            names = [*support.coords, *([] if support.time is None else [support.time])]
            return pd.DataFrame(_checks.points("new", new, (len(names),)), columns=names)
        return as_table("new", new)

    def _support(self, table: pd.DataFrame, region: Any, span: Any, total: bool | None) -> Any:
        """The caller's columns, or else the model's own where the table has them."""
        own = self.response.support
        inherited = replace(
            own,
            region=own.region if own.region in table.columns else None,
            span=own.span if set(own.span) <= set(table.columns) else (),
            total=False,
        )
        if total is None:
            total = own.total and (inherited.region is not None or bool(inherited.span))
        return replace(
            inherited,
            region=inherited.region if region is None else region,
            span=column_names("span", span) or inherited.span,
            total=total,
        )

    def _rows_of(self, data: pd.DataFrame) -> Any:
        kept: dict[Any, tuple[Sparse, Array]] = {}

        def rows_of(state: State) -> Iterator[tuple[Sparse, Array]]:
            engine = state.engine
            for start in range(0, len(data), _CHUNK):
                if (engine, start) not in kept:
                    kept.clear()
                    kept[engine, start] = engine.design_at(
                        self.prefix, data.iloc[start : start + _CHUNK], self.support
                    )
                matrix, offset = kept[engine, start]
                yield engine.scaled(self.prefix, matrix, state.params), offset

        return rows_of

    def predictive(self) -> Predictive:
        components, structure = self._components, self._components.structure
        means, sds = np.zeros((2, len(components.weights), len(self.data)))
        # Rows within the knots come from the model as it is, whatever else is asked for.
        beyond = structure.beyond(self.prefix, self.data, self.support)
        for rows, extend in ((~beyond, False), (beyond, True)):
            if rows.any():
                data = self.data if rows.all() else self.data[rows]
                longer = structure.covering(self.prefix, data, self.support) if extend else None
                part = components.moments(self._rows_of(data), longer)
                means[:, rows], sds[:, rows] = part.means, part.sds
        return components.predictive(
            self.prefix, Mixture(components.weights[:, None], means, sds), self.columns
        )

    def sample(self, size: int, kind: str, rng: np.random.Generator) -> Array:
        components, structure = self._components, self._components.structure
        draws, family = np.empty((size, len(self.data))), self.response.family
        if not len(self.data):
            return draws
        if structure.beyond(self.prefix, self.data, self.support).any():
            structure = structure.covering(self.prefix, self.data, self.support)
        rows_of = self._rows_of(self.data)
        which = rng.choice(len(components.weights), size, p=components.weights)
        for k in np.unique(which):
            state = components.at(components.estimates.mixture[k][1], structure)
            matrices, offsets = zip(*rows_of(state), strict=True)
            matrix = sparse.vstack(matrices, format="csr")
            chosen = np.flatnonzero(which == k)
            centre = np.concatenate(offsets) + matrix @ components.mean(state)
            params = self.response.family_params(self.prefix, state.params) | self.columns
            for batch in batches(len(chosen), max(matrix.shape) // 4):
                eta = centre + (matrix @ state.factor.sample(len(chosen[batch]), rng).T).T
                if kind != "latent":
                    eta = (
                        family.inverse_link(eta)
                        if kind == "response"
                        else family.sample(eta, params, rng)
                    )
                draws[chosen[batch]] = eta
        return draws

    def frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        """A table on the caller's index, with NaN in the rows that could not be predicted."""
        values = np.full((len(self.usable), len(columns)), np.nan)
        values[self.usable] = np.column_stack(list(columns.values()))
        return self._components.with_error(pd.DataFrame(values, self.index, list(columns)))
