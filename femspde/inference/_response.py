"""One table of observations with its formula, family and terms, checked once."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params
from femspde.inference._coefficients import Coefficients
from femspde.inference._family import Family, report_faults
from femspde.inference._formula import Formula, require_columns
from femspde.inference._priors import Normal
from femspde.inference._support import Support
from femspde.inference._terms import Term


def as_table(name: str, data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, Mapping):
        raise InputError(f"{name} must be a DataFrame, not a {type(data).__name__}.")
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise InputError(f"{name} is not a table: {error}.") from error


class Observations(NamedTuple):
    y: Array
    columns: dict[str, Array]  # what the family reads beside y


class Response:
    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        support: Support,
        terms: Mapping[str, Term],
        family: Family,
        offset: str | None,
        priors: Mapping[str, Any],
        missing: str,
        crs: str | None,
    ) -> None:
        self.formula = Formula(formula, data)
        self.support = support
        self.terms = terms
        self.family, self.offset, self.crs = family, offset, crs
        if support.total and not family._identity:
            raise InputError(
                "total needs a family whose link is the identity; use an exposure instead."
            )

        self.used = data[self.formula.responses].notna().all(axis=1).to_numpy().copy()
        self.unobserved = int(np.sum(~self.used))
        gaps = self.gaps("data", data, support, observed=True)
        advice = " Pass missing='drop' to leave such rows out."
        for column, rows in gaps.items():
            if missing == "error" and (rows & self.used).any():
                where = _checks.describe_rows(rows & self.used, data.index)
                raise InputError(f"The column {column!r} has missing values in {where}.{advice}")
            self.used &= ~rows
        self.dropped = int(np.sum(~self.used)) - self.unobserved
        if not self.used.any():
            raise InputError(
                f"data has too few rows: none of its {len(data)} is observed and complete."
            )

        areal = [] if support.region is None else [support.region]
        kept = dict.fromkeys([*self.formula.responses, *gaps, *areal, *support.span])
        self.data = pd.DataFrame(data.loc[self.used, list(kept)])
        self.y, self.columns = self.observations(self.data)
        design = self.formula.learn(self.data)
        normal = {name: priors[name] for name in self.formula.names if name in priors}
        for name, prior in normal.items():
            if not isinstance(prior, Normal):
                raise InputError(f"priors[{name!r}] is for a coefficient, and must be Normal.")
        self._normal = normal
        self._estimate(design)

    def _estimate(self, design: Array) -> None:
        linked = self.family._linked(self.y, self.columns) - self.offsets(self.data)
        if self.support.total:
            linked = linked / self.measures(self.data, self.support)
        self.coefficients = Coefficients(self.formula.names, design, linked, self._normal)
        self.noise = self._neighbour_noise(linked - design @ self.coefficients.centre)
        unbounded = self.family._unbounded(self.y, self.columns)
        if abs(unbounded.sum()) == len(self.y) and self.coefficients.flat.any():
            kind = "zero" if unbounded[0] < 0 else "a success"
            raise InputError(
                f"The response is {kind} in every row, so its level has no finite estimate."
            )
        self.coefficients.require_overlap(design, unbounded)

    def _neighbour_noise(self, residuals: Array) -> float:
        """A start for the noise's sd, from the differences between nearest stations."""
        from scipy.spatial import KDTree

        usual, coords = self.spread / 2, list(self.support.coords)
        at_points = coords and set(coords) <= set(self.data.columns) and self.support.region is None
        if (
            not (at_points and self.family._identity and 100 <= len(self.y) <= 10**6)
            or self.support.time is not None
        ):
            return usual
        points = _checks.points("coords", self.data[coords], (len(coords),))
        some = np.arange(0, len(points), 1 + len(points) // 5000)
        pairs = KDTree(points, balanced_tree=False).query(points[some], k=2)[1]
        return float(
            np.clip(0.85 * np.sqrt(np.mean(np.diff(residuals[pairs]) ** 2) / 2), usual / 10, usual)
        )

    @property
    def spread(self) -> float:
        """The scale of η."""
        return self.coefficients.spread if self.family._identity else 1.0

    def gaps(
        self, name: str, data: pd.DataFrame, support: Support, *, observed: bool
    ) -> dict[Any, Array]:
        """{each column that the model reads: the rows that lack a value in it}."""
        terms = self.terms.values()
        needed = support.needs(
            name,
            data,
            space=any(term._spatial for term in terms),
            time=any(term._field._axis is not None for term in terms),
        )
        everywhere = [*self.formula.covariates, *(c for term in terms for c in term._columns)]
        everywhere += [] if self.offset is None else [self.offset]
        everywhere += [c for c in self.family._columns.values() if observed and isinstance(c, str)]
        needed |= dict.fromkeys(everywhere, np.ones(len(data), bool))
        require_columns(name, data, needed)
        return {column: data[column].isna().to_numpy() & rows for column, rows in needed.items()}

    def _numbers(self, data: pd.DataFrame, role: str, column: Any) -> Array:
        if not isinstance(column, str):
            return np.full(len(data), _checks.finite(role, column))
        return _checks.all_finite(column, _checks.floats(column, data[column]), data.index)

    def family_columns(self, data: pd.DataFrame) -> dict[str, Array]:
        columns = {role: self._numbers(data, role, c) for role, c in self.family._columns.items()}
        report_faults(self.family._column_faults(columns), data.index)
        return columns

    def observations(self, data: pd.DataFrame) -> Observations:
        y, columns = self.formula.response(data), self.family_columns(data)
        report_faults(self.family._faults(y, columns), data.index)
        return Observations(y, columns)

    def offsets(self, data: pd.DataFrame) -> Array:
        return self._numbers(data, "offset", self.offset or 0.0)

    def measures(self, data: pd.DataFrame, support: Support) -> Array:
        """Area times duration, by which a total exceeds an average."""
        meshes = [term._field.mesh for term in self.terms.values() if term._spatial]
        if support.region is not None and not meshes:
            raise InputError("total over a region needs a field in space.")
        areas = 1.0 if support.region is None else support.in_space(meshes[0], data)[1]
        return areas * support.durations(data)

    def family_params(self, prefix: str, params: Params) -> dict[str, Any]:
        return {name: params[f"{prefix}noise.{name}"] for name in self.family._parameters}

    def subset(self, rows: Array) -> "Response":
        """Some of the observations, with covariates encoded as for all of them."""
        part = copy.copy(self)
        part.data, part.y = self.data[rows], self.y[rows]
        part.columns = {role: values[rows] for role, values in self.columns.items()}
        part._estimate(self.formula.design(part.data))
        return part
