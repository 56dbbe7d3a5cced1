"""Frames and columns of polars and Arrow, as those of pandas. Neither library is imported."""

from typing import TypeVar

import pandas as pd

from femspde._optional import require

T = TypeVar("T")


def as_pandas(data: T) -> T | pd.DataFrame | pd.Series:
    """A frame or a column of polars or Arrow, with its types; anything else as it is."""
    if type(data).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return data
    require("pyarrow", "tables")
    collected = data.collect() if hasattr(data, "collect") else data
    return collected.to_pandas() if hasattr(collected, "to_pandas") else data
