"""What each column meant in the data, so that it means the same in every later table."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Column
from femspde.inference._latent import longitudes
from femspde.inference._latent.labels import label_codes, listed, sorts_of
from femspde.inference._latent.tables import (
    as_numbers,
    holds_numbers,
    is_whole,
    plain,
    without_categories,
)
from femspde.inference._latent.zones import Zone, as_times, in_zone, zone_of

_YEARS = (1000, 9999)
_YEAR = re.compile(r"\s*\d{4}\s*")


@dataclass(frozen=True)
class Roles:
    """The columns that a model reads, by what for. A column may have several roles.

    `clock` are the times of the fields in space and time, which share one zone, and `longitude`
    is that of a sphere, if it is also read as a plain number.
    """

    numbers: Collection[Column] = ()
    times: Collection[Column] = ()
    groups: Collection[Column] = ()
    covariates: Collection[Column] = ()
    by: Collection[Column] = ()
    clock: Sequence[Column] = ()
    longitude: Column | None = None


class Kind(Protocol):
    """What one column holds."""

    def read(self, column: pd.Series) -> pd.Series:
        """The column of a new table, in the data's terms."""


@dataclass(frozen=True)
class Numbers:
    """Numbers or booleans."""

    def read(self, column: pd.Series) -> pd.Series:
        return as_numbers(f"The column {column.name!r}, as in the data,", column)


@dataclass(frozen=True)
class Longitudes:
    """Degrees east, counted from `west`."""

    west: float

    def read(self, column: pd.Series) -> pd.Series:
        degrees = longitudes.wrapped(Numbers().read(column).to_numpy(dtype=float), self.west)
        return pd.Series(degrees, column.index, name=column.name)


@dataclass(frozen=True)
class Durations:
    """Lengths of time."""

    def read(self, column: pd.Series) -> pd.Series:
        return without_categories(column)


@dataclass(frozen=True)
class Times:
    """Timestamps in a `zone`, or in none. If each began a year, they are `yearly`."""

    zone: Zone
    yearly: bool = False

    def read(self, column: pd.Series) -> pd.Series:
        column = without_categories(column)
        if column.isna().all():
            return column
        whole_days = pd.api.types.infer_dtype(column) in ("date", "period")
        if holds_numbers(column) or column.dtype.kind == "m":
            column = self._years(column)
            whole_days = True
        return in_zone(as_times(column, self.zone), self.zone, whole_days=whole_days)

    def _years(self, column: pd.Series) -> pd.Series:
        given = column.dropna()
        whole = holds_numbers(given) and is_whole(given.to_numpy(dtype=float))
        if self.yearly and whole and given.between(*_YEARS).all():
            return pd.to_datetime(column.astype("Int64").astype("string"), format="%Y")
        raise InputError(f"{column.name!r} holds numbers, but the data had dates there.")


@dataclass(frozen=True, eq=False)
class Labels:
    """Some `levels`, of the type `dtype`. Other labels are kept, for each term to judge."""

    levels: pd.Index
    dtype: object

    def read(self, column: pd.Series) -> pd.Series:
        categorical = isinstance(self.dtype, pd.CategoricalDtype)
        alike = column.dtype == self.dtype and column.dtype != object
        if alike and not categorical:
            return column
        if self.levels.dtype.kind == "M":
            column = Times(zone_of(self.levels)).read(column)
        codes = label_codes(self.levels, column)
        levels = self.levels
        if (other := (codes < 0) & column.notna().to_numpy()).any():
            which, more = pd.factorize(column[other].astype(object))
            if not (codes >= 0).any():
                self._warn_of_another_sort(column.name, pd.Index(more))
            codes[other] = len(levels) + which
            levels = levels.astype(object).append(pd.Index(more, dtype=object))
        ordered = getattr(self.dtype, "ordered", False) and not other.any()  # those have no rank
        values = pd.Categorical.from_codes(codes, levels, ordered=ordered)
        labelled = pd.Series(values, column.index, name=column.name)
        return labelled if categorical else without_categories(labelled)

    def _warn_of_another_sort(self, name: Column, labels: pd.Index) -> None:
        """Text may name a new group of any sort. Other labels are likelier a mistake."""
        given = sorts_of(labels)
        known = sorts_of(self.levels)
        if not given & {"text", *known}:
            warn(
                f"{name!r} holds {min(given)} ({listed(labels)}), but the data's labels were "
                f"{min(known)} ({listed(self.levels)}), so none of them matches.",
                InputWarning,
            )


class Schema:
    """The `kinds` of a model's columns, and the `zone` of its clock. `data` is the table that they
    were learned from, in plain types; learning from that again gives the same schema, which is how
    a saved fit keeps it."""

    def __init__(self, data: pd.DataFrame, roles: Roles) -> None:
        columns = {name: _typed(column, roles) for name, column in data.items()}
        clock = [
            name for name in roles.clock if name in columns and columns[name].dtype.kind == "M"
        ]
        self.zone = next(filter(None, (zone_of(columns[name]) for name in clock)), None)
        for name in clock:
            columns[name] = in_zone(columns[name], self.zone)
        read = {*roles.numbers, *roles.times, *roles.groups, *roles.covariates, *roles.by}
        self.kinds = {name: _kind(columns[name], roles) for name in columns if name in read}
        self._clock = self.kinds.get(clock[0]) if clock else None
        self.data = _with_columns(data, columns)

    def read(self, table: pd.DataFrame, span: Sequence[Column] = ()) -> pd.DataFrame:
        """A new table in the data's terms. `span` names any columns of times of its own."""
        kinds = self.kinds | ({} if self._clock is None else dict.fromkeys(span, self._clock))
        present = [name for name in kinds if isinstance(table.get(name), pd.Series)]
        return _with_columns(table, {name: kinds[name].read(table[name]) for name in present})

    def times(self, name: str, values: pd.Index) -> pd.Index:
        """Times that a user gives, as the clock reads them."""
        if self._clock is None:
            return values
        return pd.Index(self._clock.read(pd.Series(values, name=name)))

    def instants(self, utc: pd.Index) -> pd.Index:
        """Knots, which are in UTC and have no zone, as the clock reads them."""
        if self.zone is None or zone_of(utc) is not None:
            return utc
        return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(self.zone)


def _with_columns(table: pd.DataFrame, columns: dict[Column, pd.Series]) -> pd.DataFrame:
    changed = pd.DataFrame(table).copy(deep=False)
    for name, column in columns.items():
        changed[name] = column
    return changed


def _typed(column: pd.Series, roles: Roles) -> pd.Series:
    """One of the data's columns, in the type that its roles call for."""
    name = column.name
    column = plain(column)
    if name in roles.by and name not in roles.covariates:
        return _multipliers_or_labels(column)
    if name in roles.covariates or name in roles.groups or column.isna().all():
        return column
    if name in roles.times:
        if name not in roles.clock and name not in roles.numbers and _spells_years(column):
            return as_numbers(str(name), without_categories(column))
        return _numbers_or_times(without_categories(column))
    if name in roles.numbers and column.dtype.kind not in "Mm":
        return as_numbers(f"The column {name!r}", column)
    return column


def _multipliers_or_labels(column: pd.Series) -> pd.Series:
    """Text is a factor, unless it spells fractions."""
    if pd.api.types.infer_dtype(column) == "string":
        with suppress(InputError):
            if not is_whole(as_numbers("by", column.drop_duplicates()).to_numpy(dtype=float)):
                return as_numbers("by", column)
    return column


def _spells_years(column: pd.Series) -> bool:
    """Steps are counted in years then, as they are if the years are numbers."""
    return all(isinstance(text, str) and _YEAR.fullmatch(text) for text in column.dropna().unique())


def _numbers_or_times(column: pd.Series) -> pd.Series:
    if holds_numbers(column) or column.dtype.kind == "m":
        return column
    try:
        return as_times(column)
    except InputError:
        with suppress(InputError):
            return as_numbers(str(column.name), column)
        raise


def _kind(column: pd.Series, roles: Roles) -> Kind:
    name = column.name
    if column.dtype.kind == "M":
        return Times(zone_of(column), _is_yearly(column.dropna()))
    if column.dtype.kind == "m":
        return Durations()
    counted = name in (*roles.numbers, *roles.times, *roles.covariates, *roles.by)
    if holds_numbers(column) and counted:
        if name == roles.longitude:
            return Longitudes(longitudes.western_limit(_checks.floats(str(name), column)))
        return Numbers()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Labels(column.cat.categories, column.dtype)
    return Labels(pd.Index(column.dropna().unique(), tupleize_cols=False), column.dtype)


def _is_yearly(times: pd.Series) -> bool:
    # The first time settles most tables.
    return all(
        (some.dt.is_year_start & (some.dt.hour == 0)).all() for some in (times.iloc[:1], times)
    )
