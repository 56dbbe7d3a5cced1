"""What a file holds, before its text becomes numbers and dates."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from femspde._types import CRS, Column

_SAMPLE = 1000
_LONG = 100_000


@dataclass
class Contents:
    """A table whose rows are labelled by their lines, and what the file says about it.

    Attributes:
        original: Gives the cells exactly as they came, where `table` has some converted.
        is_parsed: Whether a text file's plain numbers are converted already.
        delimiter: That of a text file.
        mark: The decimal mark, if it is settled already.
        axes: "x" or "y" for each column that is stated to be a coordinate.
        headings: The header's own spelling of the names that `table` has without a #.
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
    headings: dict[Column, str] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)

    def as_it_came(self) -> pd.DataFrame:
        return self.table if self.original is None else self.original()


def _spacing(count: int) -> slice:
    return slice(None, None, count // _SAMPLE + 1)


def _seem_to_differ(cells: pd.Series) -> bool:
    return cells.iloc[:_SAMPLE].is_unique and cells.iloc[_spacing(len(cells))].is_unique


class Distinct:
    """A column's distinct `values`, each labelled by its first line, to be judged once. A long
    column of identifiers is not searched for the few that may repeat."""

    def __init__(self, cells: pd.Series) -> None:
        self._lines = cells.index
        if len(cells) > _LONG and _seem_to_differ(cells):
            self._codes, self.values = np.arange(len(cells)), cells
            return
        self._codes, values = pd.factorize(cells.array, use_na_sentinel=False)
        first = np.flatnonzero(np.diff(np.maximum.accumulate(self._codes), prepend=-1))
        self.values = pd.Series(values, cells.index[first], cells.dtype)

    def spread(self, results: pd.Series, *, spaced: bool = False) -> pd.Series:
        """From a result for some of the values to one for each cell, or for a `spaced` few."""
        each = results.reindex(self.values.index)
        rows = _spacing(len(self._codes)) if spaced else slice(None)
        return pd.Series(each.array.take(self._codes[rows]), self._lines[rows], each.dtype)


def example(values: pd.Series) -> str:
    """The first of them, for a message."""
    return f"{str(values.iloc[0])!r} (line {values.index[0]})"


def every(text: pd.Series, pattern: str) -> bool:
    """Stops at the first misfit, as pandas would not."""
    fits = re.compile(pattern).fullmatch
    return all(
        all(map(fits, part.to_numpy())) for part in (text.iloc[:_SAMPLE], text.iloc[_SAMPLE:])
    )


def most(text: pd.Series, pattern: str) -> bool:
    """Judged by evenly spaced cells."""
    sample = text.iloc[_spacing(len(text))].to_numpy()
    return sum(bool(re.fullmatch(pattern, cell)) for cell in sample) > len(sample) / 2
