"""From columns of text to numbers and dates, refusing to guess where a value is ambiguous."""

import re
from collections.abc import Collection
from itertools import product

import numpy as np
import pandas as pd

from femspde._errors import InputError

_MISSING_ANYWHERE = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"}
# These are missing among numbers and dates, but may be meant in a column of text.
_MISSING_WORDS = {"none", "nil", "missing", "nat", "no data", "nodata", "unknown"}
_MISSING_SHORT = {"n.a.", "n.a", "nd", "n.d.", "-", "--", "---", "–", "—", ".", "..", "?"}
_SPREADSHEET_ERRORS = {"#n/v", "#nv", "#div/0!", "#value!", "#num!", "#null!", "#ref!"}
_MISSING = _MISSING_ANYWHERE | _MISSING_WORDS | _MISSING_SHORT | _SPREADSHEET_ERRORS
_CODES = (99, 999, 9999, 99999, 999999, 99.9, 999.9, 9999.9, 99.99, 999.99, 9999.99, 32767, 32768)
_DATE_NAME = re.compile("date|dat(um|a)$|time|day|fecha|ymd", re.IGNORECASE)
_FILL_VALUES_FROM = 1e20  # as NetCDF and GeoTIFF use for missing cells
_SHORTEST_DATE = 6  # characters, as in 1/7/11
_PLAIN_FORMATS = [  # those that leave no doubt about the month
    "%Y %m %d",
    "%Y %b %d",
    *map(" ".join, product(("%d %b", "%d %B", "%b %d", "%B %d"), ("%Y", "%y"))),
]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]


def _spelling(mark: str, grouping: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TIDY = str.maketrans("−–’", "--'")


class TextColumn:
    """A column's distinct values, each judged once."""

    def __init__(self, name: str, cells: pd.Series, na_values: Collection[str]) -> None:
        self.name = name
        self._cells = cells
        self._codes, distinct = pd.factorize(cells.to_numpy())
        self._distinct = pd.Series(distinct, dtype=object)
        self._folded = self._distinct.str.lower()
        self._listed = self._distinct.isin(na_values)
        self._given = self._distinct[~(self._folded.isin(_MISSING) | self._listed)]
        self._tidy = self._given.str.normalize("NFKC").str.translate(_TIDY)
        matches = self._tidy.str.fullmatch
        self._fits = {mark: matches(pattern).astype(bool) for mark, pattern in _SPELLINGS.items()}
        self._numeric = bool((self._fits["."] | self._fits[","]).all())

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some value here can only be read with."""
        if not self._numeric:
            return set()
        return {mark for mark, other in (".,", ",.") if not self._fits[other].all()}

    @property
    def has_commas(self) -> bool:
        return self._numeric and bool(self._tidy.str.contains(",").any())

    @property
    def has_offsets(self) -> bool:
        """Whether some value ends as a time with a zone does."""
        return bool(self._tidy.str.contains(r"[T ]\d\d.*(?:Z|[-+]\d\d(?::?\d\d)?)$").any())

    def _example(self, mask: pd.Series) -> str:
        value = self._given[mask].iloc[0]
        return f"{value!r} (line {self._cells.index[self._cells.to_numpy() == value][0]})"

    def _spread(self, values: pd.Series) -> pd.Series:
        """From a result for each distinct value to one for each cell."""
        return values.reindex(self._distinct.index).take(self._codes).set_axis(self._cells.index)

    def text(self) -> pd.Series:
        missing = self._folded.isin(_MISSING_ANYWHERE) | self._listed
        if self._given.str.fullmatch("[A-Z]{2}").all():  # among country codes, NA is Namibia
            missing &= self._distinct != "NA"
        return self._spread(self._distinct[~missing]).infer_objects()

    def values(
        self, decimal: str | None, file_mark: str | None, dayfirst: bool | None, dated: bool
    ) -> pd.Series:
        """The column as dates, truth values, numbers or text: the first that fits every value."""
        given = self._given
        named_as_date = dated or _DATE_NAME.search(self.name)
        compact_dates = named_as_date and given.str.fullmatch(r"(1[89]|2[01])\d{6}").all()
        may_be_dates = len(given) and (compact_dates or not self._numeric)
        if may_be_dates and (dates := self._dates(dayfirst)) is not None:
            return self._spread(dates)
        folded = self._folded[given.index]
        if len(given) and folded.isin(["true", "false"]).all():
            return self._spread((folded == "true").astype(float))
        digits = given.str.fullmatch(r"\d+").all()
        if not self._numeric or (digits and given.str.fullmatch(r"0\d+|\d{16,}").any()):
            return self.text()  # codes such as 007 are not numbers
        return self._spread(self._numbers(decimal, file_mark))

    def _numbers(self, decimal: str | None, file_mark: str | None) -> pd.Series:
        if len(self.marks) == 2 or (decimal and self.marks - {decimal}):
            odd = self._example(~self._fits[decimal or "."])
            raise InputError(
                f"The column {self.name!r} mixes decimal points and commas, or goes against "
                f"decimal=: {odd}."
            )
        mark = decimal or next(iter(self.marks), file_mark)
        marked = self._tidy.str.contains("[.,]").astype(bool)
        if mark is None and marked.any():
            raise InputError(
                f"In the column {self.name!r}, {self._example(marked)} could have a decimal mark "
                "or a thousands separator. Give decimal='.' or decimal=','."
            )
        grouping = "[. ']" if mark == "," else "[, ']"
        plain = self._tidy.str.replace(grouping, "", regex=True).str.replace(",", ".")
        return plain.astype(np.int64 if plain.str.fullmatch(r"[-+]?\d{1,15}").all() else float)

    def _dates(self, dayfirst: bool | None) -> pd.Series | None:
        two_digits = self._tidy.str.contains(r"\d.*\d").all()
        if not two_digits or self._tidy.str.len().min() < _SHORTEST_DATE:
            return None
        if self._tidy.str.match(r"\d{4}-\d\d|\d{8}$").all():
            dates = pd.to_datetime(self._tidy, format="ISO8601", errors="coerce", utc=True)
            if dates.notna().all():
                return dates.dt.tz_localize(None)
        words = _date_words(self._tidy)
        if (dates := _parsed(words, _PLAIN_FORMATS)) is not None:
            return dates
        by_day = _parsed(words, ["%d %m %Y", "%d %m %y"])
        by_month = _parsed(words, ["%m %d %Y", "%m %d %y"])
        if by_day is None and by_month is None:
            return None
        if dayfirst is not None:
            if (chosen := by_day if dayfirst else by_month) is None:
                raise InputError(
                    f"The dates in the column {self.name!r} cannot all be read with "
                    f"dayfirst={dayfirst}."
                )
            return chosen
        if by_day is None or by_month is None or by_day.equals(by_month):
            return by_month if by_day is None else by_day
        if self._tidy.str.match(r"\d+\.\d+\.\d{4}").all():  # nobody puts the month first with dots
            return by_day
        raise InputError(
            f"In the column {self.name!r}, the date {self._example(by_day != by_month)} could "
            "have the day or the month first. Give dayfirst=True or dayfirst=False."
        )


def _date_words(text: pd.Series) -> pd.Series:
    """Dates as words between single spaces, without weekdays and endings such as "th"."""
    ornaments = r"(?<=\d)(st|nd|rd|th)\b|^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*"
    separators = r"[-/.,\s年月日]+|(?<=\d)T(?=\d)"
    words = text.str.replace(ornaments, "", regex=True)
    words = words.str.replace(separators, " ", regex=True)
    return words.str.replace(r"\bSept\b", "Sep", regex=True).str.strip()


def _parsed(words: pd.Series, formats: list[str]) -> pd.Series | None:
    """Every value by one of these formats, with or without a time of day; or None."""
    clocks = _CLOCKS if words.str.contains(":").any() else [""]
    for part in (words[:1], words):  # the first value alone rules out most columns at once
        dates = pd.Series(pd.NaT, part.index, "datetime64[us]")
        for day, clock in product(formats, clocks):
            left = dates.isna()
            found = pd.to_datetime(part[left], format=day + clock, errors="coerce")
            dates[left] = found.where(found.dt.year > 1000)  # %Y must not take a year of two digits
        if dates.isna().any():
            return None
    return dates


def require_no_code(name: str, column: pd.Series) -> None:
    """Refuse a number such as −9999 that lies far from all the column's others."""
    values = column.dropna().to_numpy(dtype=float)
    suspect = np.isin(np.abs(values).round(2), _CODES) | (np.abs(values) >= _FILL_VALUES_FROM)
    rest = values[~suspect]
    for code in np.unique(values[suspect]):
        gap = np.abs(rest - code).min(initial=np.inf)
        spread = np.ptp(rest) if len(rest) else 0
        # 99 is so ordinary a number that it must stand much further out, and never counts alone.
        ordinary = abs(code) < 100
        least_gap = max((3 if ordinary else 0.5) * spread, abs(code) / 4)
        if gap > least_gap and (len(rest) or not ordinary):
            raise InputError(
                f"The column {name!r} holds {code:g} in {np.sum(values == code):,} of "
                f"{len(values):,} rows, which looks like a code for missing values. If it is, "
                f"give na_values={code:g}; if not, keep_codes=True."
            )
