"""Dates as words, as runs of digits and as spreadsheets count them."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde.io._contents import every, example

_DATE_NAME = r"(?i:(?<![a-z])(date|datum|fecha)|(yy+m+d*|ymd)$)|Date"
_TIME_NAME = r"(?i)date|dat(um|a)$|time|day|fecha|ymd"
_MONTH_NAME = r"(?i)month|monat|period|(yy+|y(ea)?r)_?mo?n?$|y_?mon?$"
_SHORTEST_DATE = 6  # characters, as in 1/7/11
_PLAIN_FORMATS = [  # those that leave no doubt about the month
    "%Y %m %d",
    "%Y %b %d",
    *map(" ".join, product(("%d %b", "%d %B", "%b %d", "%B %d"), ("%Y", "%y"))),
]
_MONTH_FORMATS = ["%Y %m", "%m %Y", "%b %Y", "%B %Y", "%Y %b"]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]
_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DOUBTFUL = {6: ("%y%m%d", "%d%m%y", "%m%d%y"), 8: ("%d%m%Y", "%m%d%Y"), 10: ("%y%m%d%H%M",)}
_DOTTED_MONTHS = {"%m.%Y": 4, "%Y.%m": 2}  # with their decimals
_UNPADDED_MONTHS = {float(f"0.{month}") for month in range(1, 13)}
_YEARS = (1800, 2199)
_MOSTLY = 0.8
_ORIGINS = {"excel": "1899-12-30", "excel1904": "1904-01-01"}
_SERIALS = (20_000, 51_500)  # 1954 to 2040; modified Julian days are higher, and R's are lower
_ANY_SERIAL = (61, 130_000)  # Excel takes 1900 for a leap year
_UNBROKEN = 5  # years; a series with no longer gap lies in one stretch
DATE_SHAPE = r"\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}([T ].*)?"


@dataclass
class DateReader:
    """Reads one column's distinct values. It is `dated` if the user says that it holds times, and
    `remark` is what they should know of a choice that was made."""

    name: str
    dated: bool = False
    dayfirst: bool | None = None
    form: str | None = None
    remark: str | None = None

    @property
    def expects_dates(self) -> bool:
        named = (re.search(pattern, self.name) for pattern in (_TIME_NAME, _MONTH_NAME, _DATE_NAME))
        return self.form != "number" and bool(self.form or self.dated or any(named))

    def _option(self, form: str) -> str:
        return f"date_formats={{{self.name!r}: {form!r}}}"

    def of_numbers(self, numbers: pd.Series) -> pd.Series | None:
        if not len(numbers):
            return None
        if self.form in _ORIGINS:
            return self._serial(numbers, self.form)
        named = re.search(_DATE_NAME, self.name)
        if self.form is None and named and numbers.between(*_SERIALS).all():
            dates = self._serial(numbers, "excel")
            self.remark = (
                f"The column {self.name!r} was read as a spreadsheet's serial dates, from "
                f"{dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}. If they are plain numbers, "
                f"give {self._option('number')}."
            )
            return dates
        if not ((numbers % 1 == 0) & numbers.between(0, 1e14)).all():
            return self._of_fractions(numbers)
        if self.form is None and numbers.min() < 10**4:
            return None
        return self.of_digits(numbers.astype(np.int64).astype(str))

    def _of_fractions(self, numbers: pd.Series) -> pd.Series | None:
        """Months, as in 11.2011 and 2011.10. A number has lost any zero that it ended with."""
        if self.form not in (None, *_DOTTED_MONTHS):
            return self._by_form(numbers.astype(str))
        named = re.search(_DATE_NAME, self.name) or re.search(_MONTH_NAME, self.name)
        if not (self.form or self.dated or named):
            return None
        fractions = set((numbers % 1).round(6))
        unpadded = fractions & {0.11, 0.12} and fractions <= _UNPADDED_MONTHS
        if self.dated and unpadded and max(fractions) > 0.12 and numbers.between(*_YEARS).all():
            raise InputError(
                f"The column {self.name!r} seems to hold years and months, but as numbers, 2011.1 "
                "and 2011.10 are the same. Write them as 2011-01, or give "
                f"{self._option('number')}."
            )
        for form, decimals in _DOTTED_MONTHS.items():
            text = numbers.map(f"{{:07.{decimals}f}}".format).astype(object)
            exact = (text.astype(float) - numbers).abs().max() < 1e-9
            if self.form == form:
                return self._by_form(text if exact else numbers.astype(str))
            tenths = fractions in ({0.1}, {0.2}) and not named
            if (
                not self.form
                and exact
                and not tenths
                and (dates := _compact(text, form)).notna().all()
            ):
                self.remark = (
                    f"The column {self.name!r} was read as months, from {dates.min():%Y-%m} to "
                    f"{dates.max():%Y-%m}. If they are plain numbers, give "
                    f"{self._option('number')}."
                )
                return dates
        return None

    def _serial(self, numbers: pd.Series, system: str) -> pd.Series:
        if not (fit := numbers.between(*_ANY_SERIAL)).all():
            raise InputError(
                f"In the column {self.name!r}, {example(numbers[~fit])} is not a serial date."
            )
        seconds = pd.to_timedelta((numbers * 86_400.0).round(), unit="s")
        return (pd.Timestamp(_ORIGINS[system]) + seconds).dt.as_unit("us")

    def of_digits(self, digits: pd.Series) -> pd.Series | None:
        """As in 20110701. A number has lost any zero that it began with."""
        if self.form:
            return self._by_form(digits.str.zfill(len(f"{pd.Timestamp('2011-11-11'):{self.form}}")))
        width = int(digits.str.len().mode().max())
        surely = self.dated or re.search(_DATE_NAME, self.name)
        if width not in _COMPACT and width != 5:
            return None
        if width < 8 and not (surely or re.search(_MONTH_NAME, self.name)):
            return None  # such as a time of day
        dates = _compact(digits, _COMPACT.get(width, "%Y%m"))
        if dates.notna().all():
            if width == 6 and _compact(digits, "%y%m%d").notna().all():
                self.remark = (
                    f"The column {self.name!r} was read as years and months, from "
                    f"{dates.min():%Y-%m} to {dates.max():%Y-%m}. If it has days, give "
                    f"{self._option('%y%m%d')}."
                )
            return dates
        if not surely:
            return None
        even = width + width % 2
        for form in _DOUBTFUL.get(even, ()):
            if _compact(digits.str.zfill(even), form).notna().all():
                serial = digits.astype(np.int64).between(*_SERIALS).all()
                excel = f"{self._option('excel')} for a spreadsheet's serial dates or " * int(
                    serial
                )
                raise InputError(
                    f"In the column {self.name!r}, {example(digits)} could be a date. Say how it "
                    f"is written, as {excel}{self._option(form)}, or give {self._option('number')}."
                )
        if dates.notna().mean() >= _MOSTLY:
            raise InputError(
                f"The column {self.name!r} holds dates, but {example(digits[dates.isna()])} is "
                f"not one. Mend it, or give {self._option('number')}."
            )
        return None

    def _by_form(self, text: pd.Series) -> pd.Series:
        form = str(self.form)
        if (dates := _iso(text)) is not None and not form.startswith("%Y"):
            return dates  # a file of targets need not be written as the stations' is
        try:
            found = pd.to_datetime(text, format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f"{self._option(form)} is not a format ({error}).") from error
        if found.notna().all():
            found = found.dt.tz_localize(None).dt.as_unit("us")
            return self._in_century(found) if "%y" in form else found
        if dates is None:
            raise InputError(
                f"In the column {self.name!r}, {example(text[found.isna()])} does not fit "
                f"{self._option(form)}."
            )
        return dates

    def could_read(self, first: pd.Series) -> bool:
        """Whether a column that starts so is worth trying."""
        return bool(self.form) or every(first, r"\d{4}.*") or bool(self._readings(first))

    def of_text(self, text: pd.Series) -> pd.Series | None:
        if self.form not in (None, "number", *_ORIGINS):
            return self._by_form(text)
        if (dates := _iso(text)) is not None:
            return dates
        if self.expects_dates and every(text, r"\d{8}[T _]?\d\d(:?\d\d){0,2}"):
            return self.of_digits(text.str.replace(r"\D", "", regex=True))
        return self._of_words(text) if self._readings(text.iloc[:1]) else None

    def _readings(self, text: pd.Series) -> dict[str, pd.Series]:
        """The dates by each order of day, month and year that fits them all."""
        if not every(text, rf"(?s)(?=.{{{_SHORTEST_DATE}}}).*\d.*\d.*"):
            return {}
        words = _date_words(text)
        orders = {
            "plain": _PLAIN_FORMATS + _MONTH_FORMATS * self.expects_dates,
            "day": ["%d %m %Y", "%d %m %y"],
            "month": ["%m %d %Y", "%m %d %y"],
            "year": ["%y %m %d"],
        }
        found = {order: _parsed(words, formats) for order, formats in orders.items()}
        return {order: dates for order, dates in found.items() if dates is not None}

    def _of_words(self, text: pd.Series) -> pd.Series | None:
        readings = self._readings(text)
        by_year = readings.pop("year", None)
        if by_year is not None and self.dayfirst is None and "plain" not in readings:
            spans = [np.ptp(dates.to_numpy()) for dates in readings.values()]
            closest = np.ptp(by_year.to_numpy()) < min(spans) if spans else self.expects_dates
            if closest:
                form = re.sub(r"^\d+(\D)\d+(\D)\d+.*", r"%y\1%m\2%d", text.iloc[0])
                raise InputError(
                    f"In the column {self.name!r}, the date {example(text)} could have the year "
                    f"first. Give {self._option(form)}, dayfirst=True or dayfirst=False."
                )
        if not readings:
            return None
        dates = readings["plain"] if "plain" in readings else self._ordered(text, readings)
        return self._in_century(dates, short=~text.str.contains(r"\d{4}"))

    def _ordered(self, text: pd.Series, readings: dict[str, pd.Series]) -> pd.Series:
        by_day, by_month = readings.get("day"), readings.get("month")
        if self.dayfirst is not None:
            if (chosen := by_day if self.dayfirst else by_month) is None:
                raise InputError(
                    f"The dates in the column {self.name!r} cannot all be read with "
                    f"dayfirst={self.dayfirst}."
                )
            return chosen
        if by_day is None or by_month is None or by_day.equals(by_month):
            return by_month if by_day is None else by_day
        if text.str.match(r"\d+\.\d+\.\d{4}").all():  # nobody puts the month first with dots
            return by_day
        raise InputError(
            f"In the column {self.name!r}, the date {example(text[by_day != by_month])} could "
            "have the day or the month first. Give dayfirst=True or dayfirst=False."
        )

    def _in_century(self, dates: pd.Series, short: pd.Series | bool = True) -> pd.Series:
        """strptime would put 68 in 2068, and 69 in 1969."""
        short = pd.Series(short, dates.index)
        if not short.any():
            return dates
        years = full_years(self.name, dates.dt.year[short] % 100)
        centuries = ((dates.dt.year - years) // 100).fillna(0)
        for back in centuries[centuries != 0].unique():
            dates = dates.mask(centuries == back, dates - pd.DateOffset(years=100 * int(back)))
        if centuries.any():
            self.remark = (
                f"The years of two digits in the column {self.name!r} were read as {years.min()} "
                f"to {years.max()}. If that is wrong, write them with four."
            )
        return dates


def full_years(name: str, short: pd.Series) -> pd.Series:
    """Years of two digits as the latest that are not in the future, with no jump in a series."""
    latest = pd.Timestamp.now().year + 1
    for last in range(latest, latest - 100, -1):
        years = last - (last - short) % 100
        if years.max() - years.min() < 100 - _UNBROKEN:
            return years
    raise InputError(
        f"The years of two digits in the column {name!r} go all round a century, so its start "
        "cannot be told. Write them with four."
    )


def _iso(text: pd.Series) -> pd.Series | None:
    if not every(text, r"\d{4}-\d\d.*"):
        return None
    if len(text) and text.iloc[0].endswith(("UTC", "GMT")):
        text = text.str.replace(r"\s*(UTC|GMT)$", "", regex=True)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return dates.dt.tz_localize(None) if dates.notna().all() else None


def _compact(digits: pd.Series, form: str) -> pd.Series:
    """NaT for those that do not fill the format. The hour 24 ends its day."""
    whole = digits.where(digits.str.len() == len(f"{pd.Timestamp('2011-11-11'):{form}}"), "")
    late = whole.str.fullmatch(r"\d{8}240*") & form.startswith("%Y%m%d%H")
    early = whole.mask(late, whole.str[:8] + "00" + whole.str[10:])
    dates = pd.to_datetime(early, format=form, errors="coerce").dt.as_unit("us")
    return dates.mask(late, dates + pd.Timedelta(days=1)).where(dates.dt.year.between(*_YEARS))


def _date_words(text: pd.Series) -> pd.Series:
    """Dates as words between single spaces, without weekdays and endings such as "th"."""
    ornaments = r"(?<=\d)(st|nd|rd|th)\b|^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*"
    separators = (
        r"[-/.,_\s年月日]+|(?<=\d)T(?=\d)|(?<=\d)(?=[A-Za-z]{3}\d)|(?<=\d[A-Za-z]{3})(?=\d)"
    )
    words = text.str.replace(ornaments, "", regex=True)
    words = words.str.replace(separators, " ", regex=True)
    return words.str.replace(r"\bSept\b", "Sep", regex=True).str.strip()


def _parsed(words: pd.Series, formats: list[str]) -> pd.Series | None:
    """Every value by one of these formats, with or without a time of day; or None."""
    clocks = _CLOCKS if words.str.contains(":").any() else [""]
    dates = pd.Series(pd.NaT, words.index, "datetime64[us]")
    for day, clock in product(formats, clocks):
        left = dates.isna()
        if not left.any():
            break
        found = pd.to_datetime(words[left], format=day + clock, errors="coerce")
        dates[left] = found.where(found.dt.year > 1000)  # %Y must not take a year of two digits
    return None if dates.isna().any() else dates


def odd_dates(text: pd.Series) -> pd.Series:
    """The cells that keep a column of mostly dates from being read."""
    distinct = text.drop_duplicates()
    dates = pd.to_datetime(distinct, format="mixed", errors="coerce", utc=True)
    odd = dates.isna() | ~distinct.str.fullmatch(DATE_SHAPE)
    if odd.mean() > 0.5 and text.isin(distinct[odd]).mean() > 0.5:
        return text.iloc[:0]  # codes such as 12-AB-3
    if not odd.any():  # then each is a date, but not all of one kind
        kinds = distinct.str.replace(r"\d{4}", "Y", regex=True).str.replace(r"\d+", "", regex=True)
        odd = kinds != kinds.mode().iloc[0]
    return text[text.isin(distinct[odd])]
