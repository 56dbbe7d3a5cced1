"""Tables as people really save them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._frames import LAT, LON
from femspde._types import Column, FilePath
from femspde.io import _angles, _codes
from femspde.io._contents import Contents, Distinct, example
from femspde.io._dates import DATE_SHAPE, DateReader, odd_dates
from femspde.io._detection import CENSORED, split_bounds, with_limits
from femspde.io._formats import load
from femspde.io._names import find_column, loose, name_and_unit
from femspde.io._remarks import warn_of_statistics
from femspde.io._values import NUMBER, TextColumn, file_mark, not_numbers
from femspde.io._vectors import VECTOR_SUFFIXES

__all__ = ["VECTOR_SUFFIXES", "Reading", "loose", "read_table"]

_FEW_SPELLINGS = 3  # more different odd cells are no marks of missing values

MissingValues = str | float | Iterable[str | float]


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


class Reading:
    """A file's `table` of numbers, dates in UTC and text. An ambiguous column's error, and the
    remark on a choice made for one, wait until the column is used.

    `dates` has a format or None for the columns that hold times. The columns in `censored` may
    hold "<0.5" or "ND", as `sides` then tells. In those that are `modelled`, any likely code for
    missing values is an error."""

    def __init__(
        self,
        contents: Contents,
        *,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        na_values: Collection[str] = (),
        keep_codes: bool = False,
        dates: Mapping[Column, str | None] | None = None,
        censored: Collection[Column] = (),
        modelled: Collection[Column] = (),
    ) -> None:
        self.contents = contents
        self.table = table = contents.table.copy(deep=False)
        self.axes = dict(contents.axes)
        in_names = {name: name_and_unit(name)[1] for name in table.columns}
        self.units = {name: unit for name, unit in in_names.items() if unit} | contents.units
        self.sides = {name: pd.Series("", table.index, object) for name in censored}
        self.texts: dict[Column, TextColumn] = {}
        self.spelled_hemispheres: set[Column] = set()
        self._doubts: dict[Column, InputError] = {}
        self._remarks: dict[Column, str] = {}
        for name in [name for name, column in table.items() if _is_text(column)]:
            cells = table[name]
            if name in censored:
                cells, self.sides[name] = split_bounds(cells.mask(cells.isin(na_values)))
            self.texts[name] = TextColumn(str(name), cells, na_values)
        if (first := self.texts.get(next(iter(table.columns), None))) and not first.numeric:
            warn_of_statistics(first.distinct)
        mark = contents.mark or file_mark(self.texts.values(), contents.delimiter)
        with_points = pd.Series(list(na_values), dtype=object).str.replace(",", ".")
        codes = pd.to_numeric(with_points, errors="coerce").dropna().to_numpy(dtype=float)
        dates = dates or {}
        for name in table.columns:
            reader = DateReader(str(name), name in dates, dayfirst, dates.get(name))
            try:
                if name in self.texts:
                    table[name] = self.texts[name].values(decimal, mark, reader)
                    if any(axis.fullmatch(loose(name_and_unit(name)[0])) for axis in (LON, LAT)):
                        self.read_angles(name)
                if table[name].dtype.kind in "iuf":
                    table[name] = _numbers_or_dates(_codes.masked(table[name], codes), reader)
                if table[name].dtype.kind in "iuf" and not keep_codes:
                    self._check_codes(name, strictly=name in modelled)
            except InputError as error:
                self._doubts[name] = error
            if reader.remark:
                self._remarks[name] = reader.remark

    def _check_codes(self, name: Column, *, strictly: bool) -> None:
        if code := _codes.find_code(name, self.table):
            if strictly or code.certain:
                raise InputError(code.message)
            self._remarks[name] = code.message

    def read_angles(self, name: Column) -> bool:
        """Turn a column of text into degrees, if it spells them."""
        if name not in self.texts or not _is_text(self.table[name]):
            return False
        if (found := _angles.degrees(str(name), self.texts[name].given())) is None:
            return False
        self.table[name], axis = found
        self.units[name] = "degrees"
        if axis:
            self.axes[name] = axis
            self.spelled_hemispheres.add(name)
        return True

    def require_clear(self, columns: Iterable[Column]) -> None:
        for column in columns:
            if column in self._doubts:
                raise self._doubts[column]
            if column in self._remarks:
                warn(self._remarks.pop(column), InputWarning)

    def odd_cells(self, name: Column, advice: str = "", *, numeric: bool = False) -> str | None:
        """Why a column is text, though it is mostly numbers or dates or has to be `numeric`.
        `advice` is for detection limits."""
        if name not in self.texts or self.table[name].dtype.kind in "biufM":
            return None
        column = self.texts[name]
        if numeric or column.mostly(f"[−–]?(?:{NUMBER})|{CENSORED}"):
            kind, find = "numbers", not_numbers
        elif column.mostly(DATE_SHAPE):
            kind, find = "dates", odd_dates
        else:
            return None
        text = column.given().dropna().astype(object)
        has_digits = numeric or text.str.contains(r"\d").any()  # ND is also North Dakota
        if not has_digits or not len(odd := find(text)):
            return None
        limits = odd.str.fullmatch(CENSORED) & (kind == "numbers")
        shown = odd if limits.all() else odd[~limits]
        cell = shown.iloc[0]
        more = f" (one of {len(odd):,} such cells)" * (len(odd) > 1)
        found = f"should hold {kind}, but has {cell!r} in line {shown.index[0]}{more}."
        if not limits.all() and shown.nunique() > _FEW_SPELLINGS and kind == "numbers":
            return f"{found} Write them as -12.5 is, with any unit in the header."
        if not limits.all():
            return f"{found} Mend it or, if it means missing, give na_values={cell!r}."
        return (
            f"{found} That marks a value beyond a detection limit, and leaving such rows out "
            f"would bias the results. {advice or 'Put numbers in their place.'} If it does mean "
            f"missing, give na_values={cell!r}."
        )


def _numbers_or_dates(numbers: pd.Series, reader: DateReader) -> pd.Series:
    if not reader.expects_dates:
        return numbers
    distinct = Distinct(numbers.astype(float))
    dates = reader.of_numbers(distinct.values.dropna())
    return numbers if dates is None else distinct.spread(dates)


def _add_limits(reading: Reading, name: Column, limit: float | str | None) -> list[str]:
    """The names of the two columns that are added."""
    table = reading.table
    limits: float | pd.Series | None
    used = [name, *([find_column(limit, table.columns)] if isinstance(limit, str) else [])]
    reading.require_clear(used)
    for column in used:
        if table[column].dtype.kind not in "iuf":
            cause = reading.odd_cells(column, numeric=True) or f"has {example(table[column])}."
            raise InputError(f"censored: the column {column!r} {cause}")
    if isinstance(limit, str):
        limits = table[used[1]]
    else:
        limits = None if limit is None else _checks.finite(f"censored[{name!r}]", limit)
    argument = f"censored={{{name!r}: LIMIT}}"
    found = with_limits(str(name), table[name], reading.sides[name], limits, argument)
    added = [f"{name}_lower", f"{name}_upper"]
    if taken := table.columns.intersection(added).tolist():
        raise InputError(f"censored: the file has a column {taken[0]!r} already. Rename it.")
    table[[name, *added]] = found.to_numpy()
    return added


def read_table(
    path: FilePath,
    *,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    na_values: MissingValues = (),
    keep_codes: bool = False,
    date_formats: Mapping[str, str] | None = None,
    censored: Mapping[str, float | str | None] | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, GSLIB, Excel, Parquet or CF NetCDF, perhaps compressed; a vector file gives a
    GeoDataFrame.

    Encodings, delimiters, decimal commas, titles, units, empty rows, dates, angles and spellings of
    missing values are recognised. What is ambiguous raises an error that names the option to settle
    it, and a column that a few odd cells leave as text gets a warning.

    Args:
        path: The file.
        columns: Keep only these, under these names; case, spaces and punctuation may differ.
        encoding: The text's code page, such as "cp1251".
        delimiter: One character, or "tab".
        decimal: The decimal mark, "." or ",".
        header: The line of the columns' names, counted from 1.
        sheet: A workbook's sheet or a GeoPackage's layer, by its name or counted from 0.
        dayfirst: Whether 01/07/2011 is in July.
        na_values: More values that mean missing, such as -9999.
        keep_codes: Take outlying values such as -9999 as real numbers.
        date_formats: {column: a format such as "%y%m%d", "excel" or "excel1904" for serial dates,
            or "number" for no date}.
        censored: {column with cells such as "<0.5" and "ND": the limit of those that state none,
            as a number or a column, or None}. Such cells become their limits, and the columns
            `<name>_lower` and `<name>_upper` are added for `Censored`.

    Returns:
        The table, with numbers and dates converted, and its rows counted from 0. Any units that the
        file states are in `attrs["units"]`, by column.
    """
    several = [na_values] if np.isscalar(na_values) else cast(Iterable[object], na_values)
    listed = [str(value) for value in several]
    wanted = [columns] if isinstance(columns, str) else columns
    contents = load(
        path,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        sheet=sheet,
        na_values=listed,
        wanted=wanted or (),
    )
    present = list(contents.table.columns)
    limits = {find_column(name, present): limit for name, limit in (censored or {}).items()}
    reading = Reading(
        contents,
        decimal=decimal,
        dayfirst=dayfirst,
        na_values=listed,
        keep_codes=keep_codes,
        dates={find_column(name, present): form for name, form in (date_formats or {}).items()},
        censored=limits,
    )
    names = {find_column(n, present): n for n in wanted} if wanted is not None else {}
    for name, limit in limits.items():
        added = _add_limits(reading, name, limit)
        if name in names:
            names |= {own: own.replace(str(name), names[name], 1) for own in added}
    table = reading.table
    kept = list(table.columns if wanted is None else names)
    reading.require_clear(kept)
    for name in kept:
        advice = f"For the censored model, give censored={{{name!r}: None}}."
        if cause := reading.odd_cells(name, advice):
            warn(f"The column {name!r} was left as text: it {cause}", InputWarning)
    if hasattr(table, "to_crs") and table.geometry.name not in kept:
        kept.append(table.geometry.name)
    table = table[kept].rename(columns=names).reset_index(drop=True)
    if units := {names.get(n, n): unit for n, unit in reading.units.items() if n in kept}:
        table.attrs["units"] = units
    return table
