"""Times that a file spreads over several columns, such as year, month and day."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from femspde._errors import InputError, InputWarning, warn
from femspde._types import Column
from femspde.io._contents import example
from femspde.io._dates import full_years
from femspde.io._names import columns_like, loose

_PARTS = {
    "year": "year|yr|yy|yyyy|jahr|jaar|année|annee|año|ano",
    "month": "month(ofyear|no|num|number|name)?|mon?|mm|mth|monat|maand|mois|mes",
    "day": "day((of|in)(the)?month)?|mday|dy|dd|da|dom|tag|dag|jour|día|dia",
    "day of year": "doy|yday|jday|dayofyear|julianday",
    "hour": "(hour|hr|hh|time)(utc|gmt|local|lst|ofday)?|hhmm(ss)?|stunde|heure|hora",
    "minute": "minute|min|mn|mi",
    "second": "second|sec|ss",
}
_IN_ORDER = [part for part in _PARTS if part != "day of year"]
_MONTHS = [name.lower() for name in pd.date_range("2000", periods=12, freq="MS").month_name()]
_OTHER_MONTHS = [  # German, Dutch, French, Spanish, Italian and Portuguese
    "januar jänner januari janvier enero gennaio janeiro",
    "februar februari février fevrier febrero febbraio fevereiro",
    "märz maerz mrz maart mrt mars marzo março",
    "avril abril aprile",
    "mai mei mayo maggio maio",
    "juni juin junio giugno junho",
    "juli juillet julio luglio julho",
    "augustus août aout agosto",
    "septembre septiembre settembre setembro",
    "oktober octobre octubre ottobre outubro",
    "novembre noviembre novembro",
    "dezember décembre decembre diciembre dicembre dezembro",
]
_CLOCK = r"(?i)^(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?$"
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_MOST = {"month": 12, "day": 31, "day of year": 366, "hour": 24, "minute": 59, "second": 60}


def month_number(name: object) -> int | None:
    start = loose(str(name))
    found = [
        k
        for k, (english, others) in enumerate(zip(_MONTHS, _OTHER_MONTHS, strict=True), 1)
        if len(start) > 2 and any(word.startswith(start) for word in (english, *others.split()))
    ]
    return found[0] if len(found) == 1 else None


def named_parts(names: Sequence[Column]) -> dict[str, Column]:
    """Those of a time that these columns are named for. In NDBC's files, MM comes before mm."""
    found: dict[str, Column] = {}
    for name in names:
        part = next((p for p, named in _PARTS.items() if re.fullmatch(named, loose(name))), None)
        if loose(name) == "mm" and "month" in found:
            part = "minute"
        if loose(name) == "min" and "max" in map(loose, names):
            part = None
        if part:
            found.setdefault(part, name)
    return found


def _chain(parts: Mapping[str, Column], last: str = "second") -> dict[str, Column]:
    """The parts from the year down, as far as none is lacking."""
    dated = {"month", "day"} <= parts.keys() and last != "day of year"
    by_number = "day of year" in parts and not dated and last != "month"
    order = ["year", "day of year", *_SECONDS] if by_number else _IN_ORDER
    chain = {}
    for part in order:
        if part not in parts:
            break
        chain[part] = parts[part]
        if part == last:
            break
    return chain if len(chain) > 1 else {}


def _listed(columns: Sequence[Column], table: pd.DataFrame) -> dict[str, Column]:
    """The part that each plays, by its name or else by its place."""
    dates = [name for name in columns if table[name].dtype.kind == "M"]
    others = [name for name in columns if name not in dates[:1]]
    parts = named_parts(others)
    if len(parts) < len(others):
        parts = dict(zip(_SECONDS if dates else _IN_ORDER, others, strict=False))
    if "day" in parts and "month" not in parts:
        parts["day of year"] = parts.pop("day")
    parts = {"date": dates[0], **parts} if dates else _chain(parts)
    if len(parts) < len(columns) or (dates and not parts.keys() <= {"date", *_SECONDS}):
        raise InputError(
            f"cannot make a time of {', '.join(map(repr, columns))}. Give --time as "
            "year,month,day and any hour and minute, as year,doy or as date,hour."
        )
    return parts


def _counts_within(column: pd.Series, part: str) -> bool:
    if column.dtype.kind not in "iuf":
        return column.dtype.kind != "M"
    return bool(column.dropna().between(0, _MOST[part]).all())


def time_parts(wanted: str, table: pd.DataFrame) -> dict[str, Column]:
    """The columns that make up the time, by part; none if it is one column or is not there."""
    names = list(table.columns)
    parts = named_parts(names)
    if own := columns_like(wanted, names):
        # A month or a day alone starts again each year.
        part = next((p for p, name in parts.items() if name == own[0] and p != "year"), None)
        if part is None or not _counts_within(table[own[0]], part):
            return {}
        if part == "day" and "month" not in parts:
            part, parts = "day of year", parts | {"day of year": own[0]}
        dates = [name for name in names if table[name].dtype.kind == "M"]
        if part == "hour" and len(dates) == 1 and dates[0] != own[0]:
            whole_days = table[dates[0]].dropna().eq(table[dates[0]].dropna().dt.normalize()).all()
            return {"date": dates[0], "hour": own[0]} if whole_days else {}
        chain = _chain(parts, part)
        return chain if part in chain else {}
    for separator in ",_":  # a saved fit has year,month,day as year_month_day
        listed = [columns_like(name.strip(), names) for name in wanted.split(separator)]
        if len(listed) > 1 and all(listed):
            return _listed([found[0] for found in listed], table)
    dates = [name for name in names if table[name].dtype.kind == "M"]
    if len(dates) == 1 and len(named_parts(re.split("[,_]", wanted))) > 1:
        return {"date": dates[0]} | {part: parts[part] for part in _SECONDS if part in parts}
    return {} if "," in wanted else _chain(parts)


def finer_part(name: Column, table: pd.DataFrame) -> Column | None:
    """A column that would tell apart times which this one does not."""
    parts = named_parts([other for other in table.columns if other != name])
    column = table[name].dropna()
    if named_parts([name]).keys() == {"year"}:
        found = parts.get("month", parts.get("day of year"))
    else:
        daily = column.dtype.kind == "M" and column.eq(column.dt.normalize()).all()
        found = parts.get("hour") if daily else None
    return found if found is not None and table[found].nunique() > 1 else None


def unused_part(parts: Mapping[str, Column], table: pd.DataFrame) -> Column | None:
    """A column that is named somewhat like the next finer part, and could be it."""
    finer = {"month": "day", "day": "hour", "day of year": "hour"}.get(list(parts)[-1])
    for name, column in table.items() if finer else ():
        words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
        alike = finer in words and name not in parts.values() and column.nunique() > 1
        if alike and _counts_within(column, str(finer)):
            return name
    return None


def _hours(cells: pd.Series, numbers: pd.Series) -> pd.Series:
    """From hours, HHMM or HHMMSS. Cells that begin with zeros are text, and tell by their width."""
    name, largest = loose(str(cells.name)), numbers.max()
    padded = cells.dropna().astype(str).str.extract(r"^(0\d+)$")[0].dropna()
    width = max(map(len, padded), default=0)
    if width > 4 or largest >= 10_000 or name == "hhmmss":
        given = numbers.dropna()
        in_seconds = largest <= 86_400 and (given % 900 == 0).all() and (given % 10_000).any()
        if in_seconds and width <= 4 and name != "hhmmss":
            raise InputError(
                f"the column {cells.name!r} could hold HHMMSS or seconds. Write it as HH:MM:SS."
            )
        minutes, seconds = numbers // 100 % 100, numbers % 100
        hours = numbers // 10_000 + minutes / 60 + seconds / 3600
        return hours.where((minutes < 60) & (seconds < 60))
    if width > 2 or largest >= 100 or name == "hhmm":
        return (numbers // 100 + numbers % 100 / 60).where(numbers % 100 < 60)
    if 0 < largest < 1 and name.startswith("time"):
        warn(
            f"The column {cells.name!r} is taken as hours, though all are below 1. If they are "
            "parts of a day, write them as HH:MM.",
            InputWarning,
        )
    return numbers


def _numbers(part: str, cells: pd.Series) -> pd.Series:
    """NaN for a cell that is no such part of a time."""
    numbers = pd.to_numeric(cells.astype(object), errors="coerce").astype(float)
    if part == "month":
        words = cells[numbers.isna()].dropna().unique()
        numbers = numbers.fillna(cells.map({w: month_number(w) for w in words}).astype(float))
    if part == "hour":
        numbers = _hours(cells, numbers)
    if part == "hour" and (cells.notna() & numbers.isna()).any():
        clock = cells.astype(str).str.extract(_CLOCK)
        hours = clock[0].astype(float)
        hours = hours.where(clock[3].isna(), hours % 12 + 12 * clock[3].isin(["pm", "PM"]))
        fraction = clock[1].astype(float) / 60 + clock[2].astype(float).fillna(0) / 3600
        numbers = numbers.fillna(hours + fraction)
    if part == "year" and (short := numbers.between(0, 99)).any():
        numbers[short] = full_years(str(cells.name), numbers[short])
        warn(
            f"The years of two digits in the column {cells.name!r} were read as "
            f"{numbers[short].min():.0f} to {numbers[short].max():.0f}.",
            InputWarning,
        )
    whole = part in _SECONDS or numbers % 1 == 0
    return numbers.where(numbers.between(part not in _SECONDS, _MOST.get(part, 9999)) & whole)


def assembled(parts: Mapping[str, pd.Series], needed: pd.Series | bool = True) -> pd.Series:
    """Dates from their parts. One that does not exist is an error where it is `needed`."""
    numbers = {part: _numbers(part, cells) for part, cells in parts.items() if part != "date"}
    if "date" in parts:
        dates = parts["date"]
    else:
        digits = 10_000 * numbers["year"] + 100 * numbers.get("month", 1) + numbers.get("day", 1)
        text = digits.fillna(0).astype(int).astype(str)
        dates = pd.to_datetime(text, format="%Y%m%d", errors="coerce")
    if "day of year" in numbers:
        later = dates + pd.to_timedelta(numbers["day of year"] - 1, unit="D")
        dates = later.where(later.dt.year == dates.dt.year)
    for part in numbers.keys() & _SECONDS.keys():
        dates = dates + pd.to_timedelta((numbers[part] * _SECONDS[part]).round(3), unit="s")
    cells = pd.concat(parts.values(), axis=1)
    if (odd := dates.isna() & cells.notna().all(axis=1) & needed).any():
        spelled = cells[odd].iloc[:1].astype(str).agg(" ".join, axis=1)
        raise InputError(f"{', '.join(map(str, cells))} give no time in {example(spelled)}.")
    return dates.dt.as_unit("us")
