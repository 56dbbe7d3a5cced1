"""What a file holds, before its text becomes numbers and dates."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from femspde._types import CRS, Column

_SAMPLE = 1000


@dataclass
class Contents:
    """A table whose rows are labelled by their lines, and what the file says about it.

    Attributes:
        original: Gives the cells exactly as they came, where `table` has some converted.
        is_parsed: Whether a text file's plain numbers are converted already.
        delimiter: That of a text file.
        mark: The decimal mark, if it is settled already.
        axes: "x" or "y" for each column that is stated to be a coordinate.
        left_out: A sentence for each kind of row that `table` lacks.
    """

    table: pd.DataFrame
    original: Callable[[], pd.DataFrame] | None = None
    is_parsed: bool = False
    delimiter: str | None = None
    mark: str | None = None
    units: dict[Column, str] = field(default_factory=dict)
    axes: dict[Column, str] = field(default_factory=dict)
    crs: CRS | None = None
    left_out: list[str] = field(default_factory=list)

    def as_it_came(self) -> pd.DataFrame:
        return self.table if self.original is None else self.original()


class Distinct:
    """A column's distinct `values`, each labelled by its first line, to be judged once."""

    def __init__(self, cells: pd.Series) -> None:
        self._lines = cells.index
        self._codes, values = pd.factorize(cells.to_numpy(), use_na_sentinel=False)
        first = np.flatnonzero(np.diff(np.maximum.accumulate(self._codes), prepend=-1))
        self.values = pd.Series(values, cells.index[first], values.dtype)

    def spread(self, results: pd.Series) -> pd.Series:
        """From a result for some of the values to one for each cell."""
        return results.reindex(self.values.index).take(self._codes).set_axis(self._lines)


def example(values: pd.Series) -> str:
    """The first of them, for a message."""
    return f"{str(values.iloc[0])!r} (line {values.index[0]})"


def every(text: pd.Series, pattern: str) -> bool:
    """Stops at the first misfit, as pandas would not."""
    return all(map(re.compile(pattern).fullmatch, text.to_numpy()))


def most(text: pd.Series, pattern: str) -> bool:
    """Judged by evenly spaced cells."""
    sample = text.iloc[:: len(text) // _SAMPLE + 1].to_numpy()
    return sum(bool(re.fullmatch(pattern, cell)) for cell in sample) > len(sample) / 2
