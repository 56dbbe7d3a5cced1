"""Columns that go from an input to an output unchanged."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from femspde._types import Column
from femspde.io._contents import Distinct, every

_NO_VALUE = ("", "NA", "NaN", "nan")
_ISO_TIME = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?"


def _typed_if_exact(cells: pd.Series) -> pd.Series:
    """Numbers or dates, if the text could be had back from them; 1.10 and 007 stay text."""
    distinct = Distinct(cells.astype(object))
    text = distinct.values.dropna()
    given = text[~text.isin(_NO_VALUE)]
    typed = None
    if len(given) and every(given, r"0|-?[1-9]\d{0,14}"):
        typed = given.astype(np.int64).astype("Int64" if len(given) < len(text) else np.int64)
    elif len(given) and every(given, r"-?\d+(\.\d+)?(e[-+]\d+)?"):
        numbers = given.astype(float)
        spelled = numbers.map(repr).astype(object)
        exact = (given == spelled) | (given + ".0" == spelled)
        typed = numbers if exact.all() and numbers.is_unique else None
    elif len(given) and every(given, _ISO_TIME):
        dates = pd.to_datetime(given, format="ISO8601", errors="coerce")
        typed = dates if dates.notna().all() else None
    return distinct.spread(text[text != ""].infer_objects() if typed is None else typed)


def _spells(cells: pd.Series, numbers: pd.Series) -> bool:
    """Whether any program would read these cells as these numbers."""
    given = numbers.notna()
    plain = pd.to_numeric(cells[given].astype(object), errors="coerce").to_numpy(float)
    return np.allclose(plain, numbers[given].to_numpy(float), rtol=1e-12, atol=0)


def from_text(
    cells: pd.DataFrame, parsed: pd.DataFrame, used: Collection[Column], *, typed: bool
) -> pd.DataFrame:
    """A text file's cells, for a format that is `typed` or is text too. Columns that the model
    `used` are written as it read them where that is clearer, as 52.1 is than 52°06′N."""
    table = cells.copy(deep=False)
    for name, column in cells.items():
        kind = parsed[name].dtype.kind if name in used else "O"
        if (kind == "M" and typed) or (
            kind in "iuf" and (typed or not _spells(column, parsed[name]))
        ):
            table[name] = parsed[name]
        elif typed:
            table[name] = _typed_if_exact(column)
    return table
