"""Users' frames as pandas has them, with coordinates by name. Polars and Arrow are not imported."""

import re
from collections.abc import Sequence
from typing import TypeVar

import pandas as pd

from femspde._optional import require
from femspde._types import Column

T = TypeVar("T")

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
