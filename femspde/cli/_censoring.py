"""Detection limits in the stations' file."""

import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Column
from femspde.cli._table import Table, note
from femspde.io._detection import ABOVE, BELOW, with_limits


def _flags(source: Table, value: Column) -> pd.Series | None:
    """The column beside the values in which some archives keep the "<"."""
    position = source.table.columns.get_loc(value)
    for name in source.table.columns[max(position - 1, 0) : position + 2]:
        if name in source.reading.texts and name != value:
            flags = source.table[name]
            marked = flags.isin([BELOW, ABOVE])
            if marked.any() and not flags.isin(source.options.na).any():
                return flags.astype(object).where(marked, "")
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
            raise source.fault(
                f"the column {flags.name!r} has '<' or '>' beside {name!r}, which marks a value "
                "beyond a detection limit. Add --censored to use them as bounds. If it is about "
                "something else, give --na='<' --na='>'."
            )
        return None
    if options.family != "gaussian":
        raise InputError("--censored is for --family gaussian, with or without a --transform.")
    sides = source.reading.sides[name]
    sides = sides if flags is None else sides.where(sides != "", flags)
    limit = _limit(source, options.censored)
    with source.named_in_errors():
        limits = with_limits(str(name), values, sides, limit, "--censored LIMIT")
    below, above = limits[["lower", "upper"]].notna().sum()
    note(f"of {limits['value'].count():,} values, {below:,} are below a limit and {above:,} above.")
    return limits if below or above else None
