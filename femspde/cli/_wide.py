"""Wide tables, with a column for each time or each station, as one row for each reading."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from femspde._errors import InputError, InputWarning, warn
from femspde._types import Column
from femspde.cli._table import note
from femspde.cli._times import month_number, named_parts
from femspde.io._contents import Contents, most
from femspde.io._dates import DATE_SHAPE, full_years
from femspde.io._names import loose, name_and_unit
from femspde.io._values import NUMBER

_YEAR = r"(?:1[89]|2[01])\d\d"
_TIME = rf"{_YEAR}(?:[-./]\d\d?|\d\d|\d{{4}}|\d{{6}})?|[2-4]\d{{4}}|(?=.*\d\D.*\d){DATE_SHAPE}"
_COUNTED = r"\d{1,3}"
_FEWEST_COUNTED = 3  # x1 and x2 are more likely coordinates
_FOOTNOTE = r"(?<=\w)\s*(?:[*†‡]+|[(\[][^\W\d]{1,4}\.?[)\]])$"
_NO_VARIABLE = re.compile(r".?|val(ue)?|year|yr|fy|month|mon?|day|doy|date|time|week|wk")


def _variable_and_time(name: Column, pattern: str) -> tuple[str, str] | None:
    """Of a name such as temp_2011, 2011_temp or 2011*."""
    text = re.sub(_FOOTNOTE, "", name_and_unit(name)[0].replace("_", "-"))
    found = re.fullmatch(rf"(?P<variable>\D*?)[-. ]?(?P<time>{pattern})", text)
    if not found and pattern == _TIME:
        found = re.fullmatch(rf"(?P<time>{pattern})[-. ](?P<variable>\D+)", text)
    if not found:
        return None
    variable, time = found["variable"], found["time"]
    if pattern == _TIME and (month := month_number(variable)):  # as in Jul 2011
        return "", f"{time}-{month:02}" if re.fullmatch(_YEAR, time) else text
    if found := re.fullmatch(r"(\d{4})[.-](\d\d?)", time):
        time = f"{found[1]}-{found[2]:0>2}"
    return loose(variable), time


def _groups(names: Sequence[Column], pattern: str) -> dict[str, dict[Column, str]]:
    groups: dict[str, dict[Column, str]] = defaultdict(dict)
    for name in names:
        if found := _variable_and_time(name, pattern):
            groups[found[0]][name] = found[1]
    fewest = _FEWEST_COUNTED if pattern == _COUNTED else 2
    return {variable: group for variable, group in groups.items() if len(group) >= fewest}


def _by_prefix(names: Sequence[Column], pattern: str, value: str) -> dict[Column, str]:
    """{column: its time}, of those like temp_2011 that hold this value."""
    groups = _groups(names, pattern)
    if len(groups) > 1 and loose(value) not in groups:
        raise InputError(
            f"it has a column for each time of {' and '.join(map(repr, groups))}. Name one of "
            "these as --value."
        )
    return groups.get(loose(value)) or next(iter(groups.values()), {})


def _short_months(names: Sequence[Column]) -> dict[Column, str]:
    """Those such as Nov-11, if they step evenly through the months."""
    split = {name: re.fullmatch(r"([^\W\d]+)[-_. ']*(\d\d)", str(name)) for name in names}
    pairs = {n: (m, int(f[2])) for n, f in split.items() if f and (m := month_number(f[1]))}
    if len(pairs) < 2:
        return {}
    first, *_, last = pairs
    months, short = pd.DataFrame(pairs.values()).T.to_numpy()
    years = full_years(str(first), pd.Series(short)).to_numpy()
    if abs(np.median(np.diff(12 * years + months))) not in (1, 2, 3, 6):
        raise InputError(
            f"the columns {first!r} to {last!r} could name days or years. Write them as 2011-07 or "
            "2011-07-01."
        )
    labels = {n: f"{y}-{m:02}" for n, y, m in zip(pairs, years, months, strict=True)}
    warn(
        f"The columns {first!r} to {last!r} are taken as the months {labels[first]} to "
        f"{labels[last]}. If they are days, write them as 2011-07-01.",
        InputWarning,
    )
    return labels


def require_variable(labels: Collection[Column], value: str) -> None:
    """Columns that say what they hold must not be modelled under another name."""
    first = next(iter(labels))
    found = _variable_and_time(first, _TIME) or _variable_and_time(first, _COUNTED)
    variable = found[0] if found else ""
    if variable != loose(value) and not (
        _NO_VARIABLE.fullmatch(variable) or month_number(variable)
    ):
        raise InputError(
            f"it has no column {value!r}, and those such as {first!r} hold {variable!r}. To model "
            f"these, give --value {variable}."
        )


def strays(
    table: pd.DataFrame, labels: Collection[Column], used: Collection[Column]
) -> list[Column]:
    """Columns of numbers that lie among or after those of the times, and are none of them."""
    names = list(table.columns)
    start = names.index(next(iter(labels)))
    if start and month_number(names[start]) == 2:  # January may be spelled in another way
        start -= 1
    groups = [*_groups(names, _TIME).values(), *_groups(names, _COUNTED).values()]
    known = {*labels, *used, *named_parts(names).values()}.union(*groups)
    return [
        name
        for k, name in enumerate(names)
        if name not in known
        and (k >= start or re.search(_YEAR, str(name)))
        and most(table[name].dropna().astype(str).loc[lambda cells: cells != ""], NUMBER)
    ]


def time_columns(names: Sequence[Column], value: str) -> tuple[dict[Column, str], str | None]:
    """{column: its time}, and the part of a date that this is if other columns have the rest."""
    if dated := _by_prefix(names, _TIME, value) or _short_months(names):
        return dated, None
    parts = named_parts(names)
    months = {
        name: str(number)
        for name in names
        if (number := month_number(re.sub(_FOOTNOTE, "", name_and_unit(name)[0])))
    }
    if len(months) > 1 and "month" not in parts:
        return months, "month" if "year" in parts else None
    counted = {name: str(int(k)) for name, k in _by_prefix(names, _COUNTED, value).items()}
    if "year" not in parts or "day" in parts:
        return counted, None
    return counted, "day" if "month" in parts else "month" if len(counted) == 12 else "doy"


def melted(contents: Contents, labels: Mapping[Column, str], key: str, value: str) -> Contents:
    """The columns in `labels` as one, `value`, beside their labels in `key`. A row is known by its
    line and its column."""
    columns = list(labels)
    table = contents.as_it_came() if contents.is_parsed else contents.table
    if key in table.columns or value in table.columns:
        raise InputError(f"it is wide, and has a column {key!r} already. Rename that.")
    units = {contents.units.get(name) or name_and_unit(name)[1] for name in columns}
    if len(stated := sorted(filter(None, units))) > 1:
        raise InputError(f"its columns of values are in different units: {' and '.join(stated)}.")
    filled = table[columns].notna() & (table[columns] != "")
    rows, places = np.nonzero(filled.to_numpy())
    index = [f"{table.index[row]}:{columns[k]}" for row, k in zip(rows, places, strict=True)]
    keys = np.array(list(labels.values()), dtype=object)[places]

    def long(wide: pd.DataFrame) -> pd.DataFrame:
        values = pd.Series(wide[columns].to_numpy()[rows, places], index).infer_objects()
        rest = wide.drop(columns=columns).iloc[rows].set_axis(index)
        return rest.assign(**{key: keys, value: values})

    left_out = list(contents.left_out)
    if empty := filled.size - len(rows):
        left_out.append(f"Left out {empty:,} of the wide table's {filled.size:,} cells, as empty.")
        note(left_out[-1])
    return replace(
        contents,
        table=long(table),
        original=lambda: long(contents.as_it_came()),
        is_parsed=False,
        units=contents.units | ({value: stated[0]} if stated else {}),
        left_out=left_out,
    )
