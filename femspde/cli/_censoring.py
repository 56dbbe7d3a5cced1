"""Detection limits in the stations' file."""

import re
from collections.abc import Collection

import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Column
from femspde.cli import _places
from femspde.cli._table import Table, note
from femspde.io._contents import Distinct
from femspde.io._detection import ABOVE, BELOW, UNSTATED, with_limits
from femspde.io._names import loose, name_and_unit

# GHCN's flag of the source has a U too.
_QUALIFIER = re.compile(r"(?!sflag|source).*(qual|flag|remark|censor|detect)|q$")
_DETECTED = re.compile(r"(is|result)?detect(ed|ion)?(flag|yn|ind|indicator)?")
_UNDETECTED = re.compile(r".*(no[nt]detect(ed)?|censored|bdl|below(dl|lod|detection))(flag|yn)?")
_NO_ANALYTE = re.compile(r".*(limit|dilution|depth|year|id)|[lm]?(lo[dqr]|[dqr]l)|pql|x|y")
_SIGNS = dict.fromkeys(("<", "<=", "≤"), BELOW) | dict.fromkeys((">", ">=", "≥"), ABOVE)
_LIMIT = r"(detection|quanti|report|lo[dq])"
_BELOW_WORDS = (
    rf"uj?|ju|u[*, ]+j?|lt|n\.?d\.?|bdl|<\s*[a-z]+|no[nt][- ]?detect.*|.*below {_LIMIT}.*"
)


def _side(name: str, mark: str) -> str:
    """What a cell says of the value, in a column of this loose name."""
    if mark in _SIGNS:
        return _SIGNS[mark]
    if _UNDETECTED.fullmatch(name) and mark in ("y", "yes", "t", "true"):
        return BELOW
    if _DETECTED.fullmatch(name) and mark in ("n", "no", "f", "false"):
        return BELOW
    if _QUALIFIER.match(name):
        if re.fullmatch(_BELOW_WORDS, mark):
            return BELOW
        if re.fullmatch(rf"gt|.*above {_LIMIT}.*", mark):
            return ABOVE
    return ""


def _sides(source: Table, name: Column) -> pd.Series | None:
    """Those that a column marks, if it marks any."""
    column, text = source.table[name], source.reading.texts.get(name)
    if column.dtype.kind != "b" and (text is None or text.numeric or column.dtype.kind == "M"):
        return None
    distinct = Distinct((column if text is None else text.given()).astype(object))
    marks = distinct.values.dropna().astype(str)
    bare = loose(name)
    if not any(named.match(bare) for named in (_QUALIFIER, _DETECTED, _UNDETECTED)):
        marks = marks[marks.isin(list(_SIGNS))]
    sides = marks[~marks.isin(source.options.na)].map(lambda mark: _side(bare, mark.lower()))
    return distinct.spread(sides.astype(object)).fillna("") if (sides != "").any() else None


def _owners(source: Table, flag: Column, value: Column, flags: Collection[Column]) -> list[Column]:
    """The columns that a qualifier may be about: by its name, or else by its place."""
    names = list(source.table.columns)
    measured = [
        name
        for name in names
        if name == value or (name not in flags and _is_measured(source, name))
    ]
    words = f" {_words(flag)} "
    if named := [name for name in measured if f" {_words(name_and_unit(name)[0])} " in words]:
        return [max(named, key=lambda name: len(str(name)))]
    at = names.index(flag)
    before = [name for name in measured if names.index(name) < at][-1:]
    after = [name for name in measured if names.index(name) > at][:1]
    beside = [name for name in before + after if abs(names.index(name) - at) == 1]
    return beside or before or after


def _words(name: Column) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))


def _is_measured(source: Table, name: Column) -> bool:
    placing = _places.is_longitude(name) or _places.is_latitude(name)
    numeric = source.table[name].dtype.kind in "iuf"
    return numeric and not placing and not _NO_ANALYTE.fullmatch(loose(name_and_unit(name)[0]))


def _flags(source: Table, value: Column) -> dict[Column, pd.Series]:
    """The sides, by each column in which an archive keeps "<", "U" or the like for this value."""
    found = {name: _sides(source, name) for name in source.table.columns if name != value}
    marked = {name: sides for name, sides in found.items() if sides is not None}
    owners = {name: _owners(source, name, value, marked) for name in marked}
    own = {name: sides for name, sides in marked.items() if value in owners[name]}
    for name in [] if own else marked:
        if loose(name_and_unit(owners[name][0])[0]) not in loose(name):
            warn(
                f"The column {name!r} marks values beyond a detection limit, and is taken to be "
                f"about {owners[name][0]!r}. If it is about {value!r}, put it next to that.",
                InputWarning,
            )
    return own


def _limit(source: Table, text: str) -> float | pd.Series | None:
    if not text:
        return None
    try:
        number = float(text)
    except ValueError:
        return source.column(text, numeric=True)
    return _checks.finite("--censored", number)


def detection_limits(source: Table, values: pd.Series) -> pd.DataFrame | None:
    """With --censored, each row's `value`, `lower` and `upper`, unless none is beyond a limit."""
    options = source.options
    name = source.find(options.value)
    flags = _flags(source, name)
    if options.censored is None:
        for flag, marked in flags.items():
            line = marked.index[marked != ""][0]
            mark = str(source.cells[flag][line])
            raise source.fault(
                f"the column {flag!r} has {mark!r} in line {line}, which marks {name!r} as "
                "beyond a detection limit. Add --censored to use such values as bounds. If it is "
                f"about something else, give --na={mark!r}."
            )
        return None
    if options.family != "gaussian":
        raise InputError("--censored is for --family gaussian, with or without a --transform.")
    sides = source.reading.sides[name]
    for flag, marked in flags.items():
        note(f"{flag} says which values of {name} are beyond a limit.")
        sides = sides.where(sides != "", marked.mask((marked == BELOW) & values.isna(), UNSTATED))
    limit = _limit(source, options.censored)
    with source.named_in_errors():
        limits = with_limits(str(name), values, sides, limit, "--censored LIMIT")
    below, above = limits[["lower", "upper"]].notna().sum()
    note(f"of {limits['value'].count():,} values, {below:,} are below a limit and {above:,} above.")
    return limits if below or above else None
