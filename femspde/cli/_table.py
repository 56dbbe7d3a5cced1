"""One of the command line's tables, and its columns."""

from __future__ import annotations

import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import pandas as pd

from femspde._errors import InputError, InputWarning, warn
from femspde._types import Column
from femspde.cli import _carried, _times
from femspde.io._contents import Contents, example
from femspde.io._formats import load
from femspde.io._names import columns_like, find_column, loose
from femspde.io._reading import Reading
from femspde.io._writing import TEXT_SUFFIXES

_NUMBER_AND_REST = r"^[-+−<>≤≥=~(\s]*([.,]?\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?)(.*)"
_UNIT = r"\s*(?:$|[%‰°º±*?)'\"]|(?:[kcmµμn]?[mgl]|s|h|ft|in|mi|ha|pp[mb])(?![a-z]))"
_PART_OF_A_CODE = r"(?i)[-_]?[a-z]|st|nd|rd|th|\s*[-–_/:]?[a-z]*\s*\d.*"


def note(message: str) -> None:
    print(f"femspde: {''.join(c if c.isprintable() else '?' for c in message)}", file=sys.stderr)


def _mostly_quantities(column: pd.Series) -> bool:
    """Whether most cells are numbers, if with a unit or a qualifier, and not codes such as 2b."""
    cells = column.dropna().astype(str).str.extract(_NUMBER_AND_REST)
    found = cells.dropna()
    number, rest = found[0], found[1]
    # What follows several different numbers is a unit too.
    shared = (number.groupby(rest).transform("nunique") > 1) & ~rest.str.fullmatch(_PART_OF_A_CODE)
    quantity = rest.str.match(_UNIT) | shared | number.str.contains("[.,]")
    return bool(quantity.sum() > len(cells) / 2)


class Table:
    """A file's rows, labelled by their lines where it has lines. `dates` names its time, and
    `value` what is modelled. --header and --sheet are for the `first` file only."""

    def __init__(
        self,
        path: Path,
        options: Namespace,
        *,
        first: bool,
        dates: Sequence[str | None] = (),
        value: str | None = None,
    ) -> None:
        self.path = path
        self.options = options
        self._time = next(filter(None, dates), None)
        self._value = value
        self._used: set[Column] = set()
        shared = {"decimal": options.decimal, "na_values": options.na}
        own = {"header": options.header, "sheet": options.sheet} if first else {}
        with self.named_in_errors():
            text = {"encoding": options.encoding, "delimiter": options.delimiter}
            wanted = [name for name in (value, self._time) if name]
            contents = self._arranged(load(path, wanted=wanted, **text, **shared, **own))
            names = contents.table.columns
            times = columns_like(self._time or "", names) or columns_like(
                (self._time or "").partition(",")[0], names
            )
            modelled = columns_like(value, names) if value else []
            self.reading = Reading(
                contents,
                dayfirst=options.dayfirst,
                keep_codes=options.keep_codes,
                dates=dict.fromkeys(times if self._time else (), options.time_format),
                censored=modelled if modelled and options.censored is not None else (),
                modelled=modelled,
                **shared,
            )
        self.table = self.reading.table

    def _arranged(self, contents: Contents) -> Contents:
        return contents

    def fault(self, message: object) -> InputError:
        return InputError(f"{self.path.name}: {message}")

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.path.name}: "):
                raise
            raise self.fault(error) from error

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The table exactly as it came."""
        return self.reading.contents.as_it_came()

    @property
    def carried(self) -> pd.DataFrame:
        """The columns as they came, for the output; a text file's get types only if it has them."""
        contents = self.reading.contents
        if contents.delimiter is None:
            return self.cells.rename(columns=contents.headings)
        output = self.options.output
        typed = output is not None and output.suffix.lower() not in TEXT_SUFFIXES
        table = _carried.from_text(self.cells, self.table, self._used, typed=typed)
        return table.rename(columns=contents.headings)

    def has(self, wanted: str) -> bool:
        return bool(columns_like(wanted, self.table.columns))

    def find(self, wanted: str) -> Column:
        with self.named_in_errors():
            return find_column(wanted, self.table.columns)

    def _clear(self, name: Column) -> pd.Series:
        with self.named_in_errors():
            self.reading.require_clear([name])
        self._used.add(name)
        return self.table[name]

    def column(self, wanted: str, *, numeric: bool | None = None) -> pd.Series:
        """A column by its loose name. Text is a factor, unless most of it looks like numbers."""
        if self._time and loose(wanted) == loose(self._time):
            with self.named_in_errors():
                return self._times(self._time)
        name = self.find(wanted)
        column = self._clear(name)
        has_numbers = column.dtype.kind in "biuf"
        if has_numbers and column.hasnans and numeric is not False:
            return column.astype(float)  # the model knows NaN, and not pandas's NA
        has_dates = column.dtype.kind == "M"
        if has_numbers or numeric is False or (has_dates and not numeric):
            return column
        if has_dates and (stored := self.reading.contents.table[name]).dtype.kind in "iuf":
            return stored.where(column.notna())  # numbers that only its name made dates
        if name in self.reading.texts:
            column = self.reading.texts[name].given() if numeric else column
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        text = numbers.isna() & column.notna()
        if not text.any() and not numbers.abs().eq(float("inf")).any():
            return numbers
        if numeric or _mostly_quantities(column):
            advice = "Add --censored to use them as bounds." * (wanted == self._value)
            cause = self.reading.odd_cells(name, advice, numeric=True)
            odd = column[text] if text.any() else column
            cause = cause or f"should hold numbers, but has {example(odd)}."
            raise self.fault(f"the column {name!r} {cause}")
        return column

    def _times(self, wanted: str) -> pd.Series:
        for part in wanted.split(","):  # a date that is in doubt would pass for some other part
            self.reading.require_clear(columns_like(part, self.table.columns))
        as_numbers = self.options.time_format == "number"
        if not as_numbers and (parts := _times.time_parts(wanted, self.table)):
            if "," not in wanted:
                note(f"{self.path.name}: the time is from {', '.join(map(str, parts.values()))}.")
                if (finer := _times.unused_part(parts, self.table)) is not None:
                    listed = ",".join(map(str, [*parts.values(), finer]))
                    warn(f"To use {finer!r} in the time too, give --time {listed}.", InputWarning)
            valued = self._value is None or self.table[self.find(self._value)].notna()
            return _times.assembled({p: self._clear(name) for p, name in parts.items()}, valued)
        for part in [] if self.has(wanted) else wanted.split(","):
            self.find(part.strip())
        name = self.find(wanted)
        column = self._clear(name)
        if not as_numbers and (finer := _times.finer_part(name, self.table)) is not None:
            warn(
                f"The time is from {name!r} alone. To use {finer!r} too, give --time "
                f"{name},{finer}.",
                InputWarning,
            )
        if (text := self.reading.texts.get(name)) is None or column.dtype.kind in "iuf":
            return column
        if column.dtype.kind == "M":  # the model keeps a zone
            zoned = text.has_offsets and not self.options.time_format
            return text.text().where(column.notna()) if zoned else column
        given = text.given().dropna().astype(object)
        if given.map(re.compile(r"\d+").fullmatch).notna().all():
            return pd.to_numeric(text.given())
        cause = self.reading.odd_cells(name) or (
            f"should hold dates or numbers, but has {example(given)}. Say how they are written "
            "with --time-format, as %d/%m/%Y."
        )
        raise InputError(f"the column {name!r} {cause}")

    def labels(self, wanted: str) -> pd.Series:
        """A column of names, among which 9999 is no code for a missing value, nor is 1.10 1.1."""
        name = self.find(wanted)
        column = self.table[name]
        if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
            return self.cells[name].where(column.notna())
        return column
