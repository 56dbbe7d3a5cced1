"""Detection limits in the stations' file."""

import re

import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Column
from femspde.cli._table import Table, note
from femspde.io._detection import ABOVE, BELOW, UNSTATED, with_limits

_QUALIFIER = re.compile("qual|flag|remark|censor|detect", re.IGNORECASE)


def _flags(source: Table, value: Column) -> pd.Series | None:
    """The sides, from the column beside the values in which some archives keep "<" or "U"."""
    position = source.table.columns.get_loc(value)
    for name in source.table.columns[max(position - 1, 0) : position + 2]:
        if name in source.reading.texts and name != value:
            flags = source.table[name]
            signs = {BELOW: BELOW, ABOVE: ABOVE}
            if _QUALIFIER.search(str(name)):
                signs |= dict.fromkeys(("U", "ND", "BDL"), BELOW)
            if flags.isin(list(signs)).any():
                return flags.map(signs).astype(object).fillna("")
    return None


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
        if flags is not None:
            line = flags.index[flags != ""][0]
            mark = source.table[flags.name][line]
            raise source.fault(
                f"the column {flags.name!r} has {mark!r} in line {line}, which marks {name!r} as "
                "beyond a detection limit. Add --censored to use such values as bounds. If it is "
                f"about something else, give --na={mark!r}."
            )
        return None
    if options.family != "gaussian":
        raise InputError("--censored is for --family gaussian, with or without a --transform.")
    sides = source.reading.sides[name]
    if flags is not None:
        sides = sides.where(sides != "", flags.mask((flags == BELOW) & values.isna(), UNSTATED))
    limit = _limit(source, options.censored)
    with source.named_in_errors():
        limits = with_limits(str(name), values, sides, limit, "--censored LIMIT")
    below, above = limits[["lower", "upper"]].notna().sum()
    note(f"of {limits['value'].count():,} values, {below:,} are below a limit and {above:,} above.")
    return limits if below or above else None
