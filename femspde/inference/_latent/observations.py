"""One table of observations with its formula, family and terms, checked once."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array, Column, Params
from femspde.inference._families import (
    NO_LIMITS,
    WEIGHTS,
    Delta,
    Likelihood,
    Presence,
    Weighted,
    as_recorded,
    report_faults,
    uncensored,
)
from femspde.inference._latent import longitudes
from femspde.inference._latent.by_level import for_data
from femspde.inference._latent.coefficients import Coefficients
from femspde.inference._latent.formula import Formula
from femspde.inference._latent.reading import Provenance, Reading
from femspde.inference._latent.schema import Roles, Schema
from femspde.inference._latent.support import Support
from femspde.inference._latent.tables import as_numbers, holds_numbers, is_missing, require_columns
from femspde.inference._latent.terms import effect_of, spatial_meshes
from femspde.inference._priors import Hyperprior, Normal
from femspde.mesh import _placing
from femspde.mesh._charted import takes_degrees

_NEIGHBOUR_ROWS = range(100, 10**6 + 1)  # with fewer the pairs say little; more take too long
_NEIGHBOUR_PAIRS = 5000
_NOISE_SHARE = 0.85  # of the neighbours' differences; the field makes the rest


class ObservationModel:
    """y | η for one response, and how its rows read the fields and the covariates.

    `data` holds the n_rows rows that are observed and complete, and `schema` what their columns
    mean. `y`, and each of the family's `columns`, is (n_rows,). `start_params` are the family's
    values that the data suggest. `weights` multiply the rows' log densities, or are None. With a
    `Delta`, this is its positive part, in which the zeros have no weight.
    """

    def __init__(self, reading: Reading, data: pd.DataFrame) -> None:
        self.reading = reading
        self.formula = Formula(reading.formula, data)
        self.support = support = reading.support
        self.terms = reading.terms
        self.effects = {name: effect_of(term) for name, term in self.terms.items()}
        self.meshes = spatial_meshes(self.terms)
        self.family = family = reading.family
        self.offset = reading.offset

        gaps = self.gaps("data", data, support, observed=True)
        further = [*self.optional, *([] if reading.weights is None else [reading.weights])]
        require_columns("data", data, [*further, *self.recording.values()])
        gaps |= {column: is_missing(data[column]) for column in further}
        for role, column in self.recording.items():  # an empty limit is none
            gaps[column] = gaps.get(column, is_missing(data[column]) & (role not in NO_LIMITS))
        self.provenance = self._select_rows(data, gaps, reading.missing, reading.crs)
        areal = [] if support.region is None else [support.region]
        kept = dict.fromkeys([*self.formula.responses, *gaps, *areal, *support.span])
        rows = pd.DataFrame(data.loc[self.provenance.used, list(kept)])
        roles = self._roles()
        self.schema = Schema(self._with_unbroken_longitudes(rows, roles.longitude), roles)
        self.data = self.schema.data
        self.effects = {name: for_data(effect, self.data) for name, effect in self.effects.items()}
        self.y, self.columns = self.observations(self.data)
        self.weights = self._weights()

        own = family.positive if isinstance(family, Delta) else family
        self.likelihood = Likelihood(own, self.y, self.columns)
        if support.total and not self.likelihood.additive:
            raise InputError(
                "total needs a family whose link is the identity; use an exposure instead."
            )
        covariates = self.formula.learn(self.data)
        self._priors = _coefficient_priors(self.formula.names, reading.priors)
        self._find_starts(covariates)
        self._check_family(covariates)

    @property
    def optional(self) -> list[Column]:
        """The columns that new rows need not have."""
        return [column for effect in self.effects.values() for column in effect.optional]

    @property
    def occasion(self) -> list[Column]:
        """The columns that tell one map of the fields from another: the time, and any
        replicates."""
        repeated = [e.replicate for e in self.effects.values() if e.spatial and e.replicate]
        return [c for c in dict.fromkeys([self.support.time, *repeated]) if c in self.data]

    @property
    def recording(self) -> dict[str, str]:
        """The family's columns that say how y was censored, which predictions do not need."""
        columns = {role: self.family.columns[role] for role in uncensored(self.family)}
        return {role: column for role, column in columns.items() if isinstance(column, str)}

    @property
    def given_weights(self) -> Array:
        return _numbers(self.data, "weights", self.reading.weights or 1.0)

    def _weights(self) -> Array | None:
        weights = None
        if (name := self.reading.weights) is not None:
            weights = self.given_weights
            report_faults({f"The weight {name!r} is negative": weights < 0}, self.data.index)
            if not weights.any():
                raise InputError(f"The weight {name!r} is zero in every row.")
        if not isinstance(self.family, Delta):
            return weights
        present = self.y[slice(None) if weights is None else weights > 0] > 0
        if present.all() or not present.any():
            raise InputError(
                f"Delta needs both zeros and positive values, and the response is zero in "
                f"{'no' if present.any() else 'every'} row."
            )
        return (self.y > 0) * (1.0 if weights is None else weights)

    @property
    def informative(self) -> Array:
        """Whether each row has any weight."""
        return np.ones(len(self.y), bool) if self.weights is None else self.weights > 0

    @property
    def fitted_y(self) -> Array:
        """y, with a value that the likelihood can hold in place of a `Delta`'s zeros."""
        if not isinstance(self.family, Delta):
            return self.y
        return np.where(self.y > 0, self.y, self.y.max() or 1.0)

    def weighted(self) -> tuple[Likelihood, dict[str, Array]]:
        """The likelihood that is fitted, and the columns that it reads."""
        if self.weights is None:
            return self.likelihood, self.columns
        return Weighted(self.likelihood), self.columns | {WEIGHTS: self.weights}

    def _roles(self) -> Roles:
        effects = self.effects.values()
        support = self.support
        clock = [*([] if support.time is None else [support.time]), *support.span]
        times = [*clock, *(c for effect in effects for c in effect.times)]
        by = [effect.by for effect in effects if effect.by is not None]
        own_coords = [c for effect in effects for c in effect.coords]
        spheres = [e for e in effects if e.field is not None and takes_degrees(e.field.mesh)]
        eastings = [c for effect in spheres for c in (effect.coords or support.coords)[:1]]
        flat = [c for effect in effects if effect not in spheres for c in effect.coords]
        numeric = {*self.formula.covariates, *by, *flat}
        return Roles(
            numbers=[*support.coords, *own_coords, *([self.offset] if self.offset else [])],
            times=times,
            groups=[c for effect in effects for c in effect.groups],
            covariates=self.formula.covariates,
            by=by,
            clock=clock,
            longitude=next((c for c in eastings if c in numeric), None),
        )

    def _with_unbroken_longitudes(self, rows: pd.DataFrame, name: Column | None) -> pd.DataFrame:
        """A trend must not jump by 360° within a region. Where the user has named particular
        longitudes, in a comparison or as knots, their convention stands."""
        if name not in rows or not holds_numbers(rows[name]) or self.formula.compares(name):
            return rows
        if any(
            name in effect.coords and not effect.follows_data for effect in self.effects.values()
        ):
            return rows
        given = rows[name].to_numpy(dtype=float)
        unbroken = longitudes.unbroken(given)
        if unbroken is not given:
            warn(
                f"{name!r} is a covariate, and jumps by 360° within the data. It is counted from "
                f"{np.nanmin(unbroken):g} to {np.nanmax(unbroken):g} instead.",
                InputWarning,
            )
            rows[name] = unbroken
        return rows

    def read(self, table: pd.DataFrame, support: Support) -> pd.DataFrame:
        """A new table in the terms of the data: its CRS, types, labels, zone and longitudes."""
        placed = _placing.placed(table, support.coords, support.region, self.provenance.crs)
        return self.schema.read(placed, support.span)

    def with_data(self, data: pd.DataFrame, crs: str | None) -> "ObservationModel":
        """The same model of the same rows, given in another CRS or time zone."""
        other = ObservationModel(replace(self.reading, priors=self._priors, crs=crs), data)
        other.provenance = replace(self.provenance, crs=crs)
        return other

    def _select_rows(
        self, data: pd.DataFrame, gaps: Mapping[Column, Array], missing: str, crs: str | None
    ) -> Provenance:
        observed = self.observed(data)
        used = observed.copy()
        for column, rows in gaps.items():
            if missing == "error" and (rows & used).any():
                raise InputError(
                    f"The column {column!r} has missing values in "
                    f"{_checks.describe_rows(rows & used, data.index)}. Pass missing='drop' to "
                    "leave such rows out."
                )
            used &= ~rows
        if not used.any():
            raise InputError(
                f"data has too few rows: none of its {len(data)} is observed and complete."
            )
        return Provenance(used, crs, int(np.sum(~observed)), int(np.sum(observed & ~used)))

    def observed(self, data: pd.DataFrame) -> Array:
        """Whether each row has a response."""
        observed = np.ones(len(data), bool)
        for column in self.formula.responses:
            observed &= ~is_missing(data[column])
        return observed

    def _find_starts(self, covariates: Array) -> None:
        rows = slice(None) if self.weights is None else self.informative
        y, data, covariates = self.y[rows], self.data[rows], covariates[rows]
        if not len(y):
            raise InputError("data has too few rows: none has any weight, or a positive value.")
        columns = {role: values[rows] for role, values in self.columns.items()}
        rough = self.likelihood.start_predictor(y, columns)
        if self.support.total:
            rough = rough / self.measures(data, self.support)
        rough = rough - self.offsets(data)
        self.coefficients = Coefficients(self.formula.names, covariates, rough, self._priors)
        noise = self._neighbour_noise(data, rough - covariates @ self.coefficients.centre)
        self.start_params = self.likelihood.start_params(y, columns, noise)
        unbounded = self.likelihood.unbounded(y, columns)
        if abs(unbounded.sum()) == len(y) and self.coefficients.flat.any():
            kind = "zero" if unbounded[0] < 0 else "a success"
            raise InputError(
                f"The response is {'censored' if uncensored(self.family) else kind} in every row, "
                "so its level has no finite estimate."
            )
        self.coefficients.require_overlap(covariates, unbounded)

    def _check_family(self, covariates: Array) -> None:
        """Try a user's family where the search for the mode will start."""
        if self.likelihood.analytic or self.explained_exactly:
            return
        eta = self.known_part(covariates, self.data, self.support)
        params = self.start_params | self.columns
        report_faults(self.likelihood.faults(self.y, eta, params), self.data.index)
        self.likelihood.compare_derivatives(self.y, eta, params, self.spread)

    def _neighbour_noise(self, data: pd.DataFrame, residuals: Array) -> float:
        """A start for the noise's sd, from the differences between nearest stations."""
        from scipy.spatial import KDTree

        usual = self.spread / 2
        coords = list(self.support.coords)
        at_points = coords and set(coords) <= set(data) and self.support.region is None
        comparable = self.likelihood.on_response_scale and self.support.time is None
        if not (at_points and comparable and len(data) in _NEIGHBOUR_ROWS):
            return usual
        points = _checks.points("coords", data[coords], (len(coords),))
        some = np.arange(0, len(points), 1 + len(points) // _NEIGHBOUR_PAIRS)
        _, pairs = KDTree(points, balanced_tree=False).query(points[some], k=2)
        between_neighbours = np.sqrt(np.mean(np.diff(residuals[pairs]) ** 2) / 2)
        return float(np.clip(_NOISE_SHARE * between_neighbours, usual / 10, usual))

    @property
    def spread(self) -> float:
        """The scale of η."""
        return self.coefficients.spread if self.likelihood.on_response_scale else 1.0

    @property
    def explained_exactly(self) -> bool:
        """Whether the covariates leave nothing for the fields and the noise."""
        return self.likelihood.on_response_scale and self.coefficients.explained_exactly

    def gaps(
        self, name: str, data: pd.DataFrame, support: Support, *, observed: bool
    ) -> dict[Column, Array]:
        """{each column that the model reads: the rows that lack a value in it}."""
        effects = self.effects.values()
        temporal = any(effect.base.axis is not None for effect in effects)
        needed = support.needs(name, data, space=bool(self.meshes), time=temporal)
        everywhere = [*self.formula.covariates, *(c for effect in effects for c in effect.columns)]
        if self.offset is not None:
            everywhere.append(self.offset)
        if observed:
            columns = self.family.columns.items()
            everywhere += [c for k, c in columns if isinstance(c, str) and k not in self.recording]
        needed |= dict.fromkeys(everywhere, np.ones(len(data), bool))
        require_columns(name, data, needed)
        return {column: is_missing(data[column]) & rows for column, rows in needed.items()}

    def family_columns(self, data: pd.DataFrame, *, recorded: bool) -> dict[str, Array]:
        """Unless they are for rows as `recorded`, they censor nothing."""
        given = self.family.columns
        columns = {}
        for role, none in uncensored(self.family).items():
            if not recorded:
                columns[role] = np.full(len(data), none)
            elif role in NO_LIMITS:
                columns[role] = _limits(data, role, given[role])
        columns |= {
            role: _numbers(data, role, c) for role, c in given.items() if role not in columns
        }
        report_faults(self.family.check_columns(columns), data.index)
        return columns

    def observations(self, data: pd.DataFrame) -> tuple[Array, dict[str, Array]]:
        """y and the family's columns, checked. A censored y is its limit."""
        y = self.formula.response(data)
        if isinstance(self.family, Presence):
            y = 1.0 * (y > 0)
        require_columns("new", data, self.recording.values())
        columns = self.family_columns(data, recorded=True)
        report_faults(self.family.check(y, columns), data.index)
        return as_recorded(self.family, y, columns), columns

    def offsets(self, data: pd.DataFrame) -> Array:
        return _numbers(data, "offset", self.offset or 0.0)

    def measures(self, data: pd.DataFrame, support: Support) -> Array:
        """Area times duration, by which a total exceeds an average."""
        if support.region is None:
            return support.durations(data)
        if not self.meshes:
            raise InputError("total over a region needs a field in space.")
        _, areas = support.in_space(self.meshes[0], data)
        return areas * support.durations(data)

    def known_part(
        self, covariates: Array, data: pd.DataFrame, support: Support, offset: bool = True
    ) -> Array:
        """η where the latent vector is zero: the offsets, and the coefficients at their centre."""
        known = covariates @ self.coefficients.centre + offset * self.offsets(data)
        return known * self.measures(data, support) if support.total else known

    def family_params(self, prefix: str, params: Params) -> dict[str, float]:
        """The family's values among a model's."""
        return {name: params[f"{prefix}noise.{name}"] for name in self.family.parameters}

    def subset(self, rows: Array, priors: Mapping[str, Normal]) -> "ObservationModel":
        """Some of the observations, with covariates encoded as for all of them, and with more
        priors of coefficients."""
        part: ObservationModel = copy.copy(self)
        part._priors = {**self._priors, **priors}
        part.data = self.data[rows]
        part.y = self.y[rows]
        part.columns = {role: values[rows] for role, values in self.columns.items()}
        part.weights = None if self.weights is None else self.weights[rows]
        part._find_starts(self.formula.covariates_at(part.data))
        return part


def _numbers(data: pd.DataFrame, role: str, column: str | float) -> Array:
    if not isinstance(column, str):
        return np.full(len(data), _checks.finite(role, column))
    return _checks.all_finite(column, _floats(data, column), data.index)


def _floats(data: pd.DataFrame, column: str) -> Array:
    return _checks.floats(column, as_numbers(f"The column {column!r}", data[column]))


def _limits(data: pd.DataFrame, role: str, column: str | float) -> Array:
    limits = _floats(data, column) if isinstance(column, str) else _checks.floats(role, column)
    return np.broadcast_to(np.where(np.isnan(limits), NO_LIMITS[role], limits), len(data)).copy()


def _coefficient_priors(names: list[str], priors: Mapping[str, Hyperprior]) -> dict[str, Normal]:
    found = {}
    for name in set(names) & set(priors):
        prior = priors[name]
        if not isinstance(prior, Normal) or type(prior).log_density is not Normal.log_density:
            raise InputError(f"priors[{name!r}] is for a coefficient, and must be Normal.")
        found[name] = prior
    return found
