"""Users' frames as pandas has them, with coordinates by name and dates in days.

Polars and Arrow are not imported.
"""

import re
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array, Column, Times

T = TypeVar("T")

_EPOCH = pd.Timestamp("1970-01-01")
_DAY = pd.Timedelta(days=1)

# Columns' names, in lower case and without punctuation.
NAME_ENDINGS = "(deg|degrees?|dd|e|n|east|north|wgs84|m|km|utm|coord|coordinate)*"
LON = re.compile(f"(decimal|station)?(lon|long|lng|longitude){NAME_ENDINGS}")
LAT = re.compile(f"(decimal|station)?(lat|latitude){NAME_ENDINGS}")


def as_pandas(data: T) -> T | pd.DataFrame | pd.Series:
    """A frame or a column of polars or Arrow, with its types; anything else as it is."""
    if type(data).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return data
    require("pyarrow", "tables")
    collected = data.collect() if hasattr(data, "collect") else data
    return collected.to_pandas() if hasattr(collected, "to_pandas") else data


def as_days(name: str, values: Times) -> tuple[Array, bool]:
    """Numbers as they are, and dates as days since 1970 (in UTC); also whether they were dates."""
    values = as_pandas(values)
    if np.ndim(values) != 1:
        raise InputError(f"{name} must be a sequence of numbers or dates.")
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    series = series.astype(object) if isinstance(series.dtype, pd.CategoricalDtype) else series
    series = series.infer_objects()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    if series.dtype.kind == "m":
        return _checks.floats(name, series / _DAY), False
    if pd.api.types.is_numeric_dtype(series) or pd.api.types.infer_dtype(series) == "decimal":
        return _checks.floats(name, series), False
    try:
        dates = pd.to_datetime(series, format="ISO8601", utc=True).dt.tz_localize(None)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} must hold numbers, dates, or text such as '2011-07-05'. Parse other spellings "
            f"first, with pandas.to_datetime or read_table. ({str(error).splitlines()[0]})"
        ) from error
    return _checks.floats(name, (dates - _EPOCH) / _DAY), True


def _is_named(axis: re.Pattern[str], name: Column) -> bool:
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))
    return any(axis.fullmatch(word.lower()) for word in [*words, re.sub(r"[\W_]", "", str(name))])


def latitude_first(names: Sequence[Column]) -> bool:
    """Whether these are two names that plainly say (lat, lon)."""
    said = [(_is_named(LAT, name), _is_named(LON, name)) for name in names]
    return said == [(True, False), (False, True)]


def longitude_first(data: T) -> T | pd.DataFrame | pd.Series:
    """A table whose columns say (lat, lon), as (lon, lat); anything else as pandas has it."""
    table = as_pandas(data)
    if isinstance(table, pd.DataFrame) and latitude_first(list(table.columns)):
        return table.iloc[:, ::-1]
    return table
