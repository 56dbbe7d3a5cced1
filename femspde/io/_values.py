"""From columns of text to numbers and dates, refusing to guess where a value is ambiguous."""

import re
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde.io._contents import Distinct, every, example, most
from femspde.io._dates import DateReader

_MISSING_ANYWHERE = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"}
# These are missing among numbers and dates, but may be meant in a column of text.
_MISSING_WORDS = {"none", "nil", "missing", "nat", "no data", "nodata", "unknown"}
_MISSING_SHORT = {"n.a.", "n.a", "-", "--", "---", "–", "—", ".", "..", "?"}
_SPREADSHEET_ERRORS = {"#n/v", "#nv", "#div/0!", "#value!", "#num!", "#null!", "#ref!"}
MISSING = _MISSING_ANYWHERE | _MISSING_WORDS | _MISSING_SHORT | _SPREADSHEET_ERRORS


def _spelling(mark: str, grouping: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
NUMBER = "|".join(_SPELLINGS.values())
_TIDY = str.maketrans("−–’", "--'")


def _tidied(text: pd.Series) -> pd.Series:
    """As Python's strings, for its patterns, and with plain digits and signs."""
    text = text.astype(object)
    plain = all(map(str.isascii, text.to_numpy()))
    return text if plain else text.str.normalize("NFKC").str.translate(_TIDY)


class TextColumn:
    """A column's distinct values, each judged once. The first alone rules most things out."""

    def __init__(self, name: str, cells: pd.Series, na_values: Collection[str]) -> None:
        self.name = name
        self._listed = list(na_values)
        self._distinct = Distinct(cells)
        values = self._distinct.values.fillna("")
        absent = values.str.lower().isin(MISSING) | values.isin(self._listed)
        self.absent, self._given = values[absent].astype(object), values[~absent]
        self._first = _tidied(self._given.iloc[:1])
        self.numeric = every(self._first, NUMBER) and every(self._tidy, NUMBER)

    @property
    def distinct(self) -> pd.Series:
        """The values that are not missing, each by its first line."""
        return self._given

    @cached_property
    def _tidy(self) -> pd.Series:
        return _tidied(self._given)

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some value here can only be read with."""
        if not self.numeric:
            return set()
        return {mark for mark, other in (".,", ",.") if not every(self._tidy, _SPELLINGS[other])}

    @property
    def has_commas(self) -> bool:
        return self.numeric and not every(self._tidy, "[^,]*")

    @property
    def has_offsets(self) -> bool:
        """Whether some value ends as a time with a zone does."""
        return bool(self._tidy.str.contains(r"[T ]\d\d.*(?:Z|[-+]\d\d(?::?\d\d)?)$").any())

    def text(self) -> pd.Series:
        missing = self.absent[
            self.absent.str.lower().isin(_MISSING_ANYWHERE) | self.absent.isin(self._listed)
        ]
        if every(self._given, "[A-Z]{2}"):  # among country codes, NA is Namibia
            missing = missing[missing != "NA"]
        values = self._distinct.values
        kept = values[~values.index.isin(missing.index)] if len(missing) else values
        return self._distinct.spread(kept.infer_objects())

    def given(self) -> pd.Series:
        """The text, without any spelling of a missing value."""
        return self._distinct.spread(self._given)

    def mostly(self, pattern: str) -> bool:
        """Whether most cells that are not missing fit."""
        return most(self._distinct.spread(self._given, spaced=True).dropna(), pattern)

    def values(self, decimal: str | None, file_mark: str | None, dates: DateReader) -> pd.Series:
        """The column as dates, truth values, numbers or text: the first that fits every value."""
        given, spread = self._given, self._distinct.spread
        codes = every(given, r"\d+") and not every(given, r"0|[1-9]\d{0,14}")  # such as 007
        if self.numeric and not codes:
            return spread(self._numbers(decimal, file_mark))
        if (
            not codes
            and dates.could_read(self._first)
            and (found := dates.of_text(self._tidy)) is not None
        ):
            return spread(found)
        if codes and dates.expects_dates and (found := dates.of_digits(self._tidy)) is not None:
            return spread(found)
        if every(given, "(?i)true|false"):
            return spread((given.str.lower() == "true").astype(float))
        return self.text()

    def _numbers(self, decimal: str | None, file_mark: str | None) -> pd.Series:
        if len(self.marks) == 2 or (decimal and self.marks - {decimal}):
            odd = self._given[~self._tidy.str.fullmatch(_SPELLINGS[decimal or "."])]
            raise InputError(
                f"The column {self.name!r} mixes decimal points and commas, or goes against "
                f"decimal=: {example(odd)}."
            )
        mark = decimal or next(iter(self.marks), file_mark)
        if mark is None and (marked := self._tidy.str.contains("[.,]").astype(bool)).any():
            raise InputError(
                f"In the column {self.name!r}, {example(self._given[marked])} could have a decimal "
                "mark or a thousands separator. Give decimal='.' or decimal=','."
            )
        grouping = "[. ']" if mark == "," else "[, ']"
        plain = self._tidy.str.replace(grouping, "", regex=True).str.replace(",", ".")
        return plain.astype(np.int64 if every(plain, r"[-+]?\d{1,15}") else float)


def file_mark(texts: Collection[TextColumn], delimiter: str | None) -> str | None:
    """The decimal mark of the file as a whole, or None if it is in doubt."""
    marks = set().union(*(column.marks for column in texts))
    if len(marks) == 1:
        return marks.pop()
    # With no evidence either way, a point is decimal unless semicolons hint at decimal commas.
    in_doubt = marks or delimiter == ";" or any(column.has_commas for column in texts)
    return None if in_doubt else "."


def not_numbers(text: pd.Series) -> pd.Series:
    """The cells that are neither numbers nor missing."""
    distinct = text.drop_duplicates()
    tidy = _tidied(distinct)
    fit = tidy.map(re.compile(NUMBER).fullmatch).notna() | tidy.str.lower().isin(MISSING)
    return text[text.isin(distinct[~fit])]
