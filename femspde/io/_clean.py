"""The fast path for long, clean files: pandas's parser, where it must agree with the plain path.

The plain path judges the first lines and the last. The bytes between are shown to be an even grid
of cells, and a column that pandas might read differently is handed on as text."""

import io
from collections.abc import Collection
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import Array, Column
from femspde.io import _cells
from femspde.io._contents import Contents
from femspde.io._layout import text_table
from femspde.io._values import TextColumn, file_mark

_HEAD_LINES = 500  # more than the plain path looks at to find the delimiter and the header
_FEWEST_ROWS = 300
_EXACT_INTEGERS = 1e15
_NEWLINE, _QUOTE, _SPACE, _ZERO, _NINE = b'\n" 09'
_HARD_NUMBERS = ("0.1234567890123456789", "123456.78901234567", "2.2250738585072014e-308", "1e23")


@cache
def _exact_parsing() -> dict[str, str]:
    """Before version 3.1, pandas rounds the last digit wrongly unless told."""
    found = pd.read_csv(io.StringIO("\n".join(_HARD_NUMBERS)), header=None)[0].tolist()
    return {} if found == list(map(float, _HARD_NUMBERS)) else {"float_precision": "round_trip"}


def _cell_starts(data: Array, delimiter: int, width: int) -> Array | None:
    """(rows, width), if each line has that many cells, and quotation marks only enclose cells."""
    ends = np.flatnonzero((data == delimiter) | (data == _NEWLINE))
    if len(quotes := np.flatnonzero(data == _QUOTE)):
        beside = np.r_[data[quotes[::2] - 1], data[quotes[1::2] + 1]]
        if len(quotes) % 2 or not np.isin(beside, [delimiter, _NEWLINE, _QUOTE]).all():
            return None
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    lines = np.count_nonzero(data == _NEWLINE)
    if len(ends) != lines * width or (data[ends[width - 1 :: width]] != _NEWLINE).any():
        return None
    starts = np.r_[0, ends[:-1] + 1]
    if len(quotes):
        starts += data[starts] == _QUOTE
    return starts.reshape(lines, width)


def _may_be_codes(data: Array, starts: Array, delimiter: int) -> bool:
    """Whether a cell starts as 007 does, or with a space that could hide that."""
    first = data[starts]
    second = data[starts[first == _ZERO] + 1]
    padded = ((first <= _SPACE) & (first != _NEWLINE) & (first != delimiter)).any()
    return bool(padded or ((second >= _ZERO) & (second <= _NINE)).any())


def _stripped(cells: pd.Series) -> pd.Series:
    return pd.Series(list(map(str.strip, cells.to_numpy())), cells.index, dtype=object)


class _Body:
    """The lines of data, for pandas."""

    def __init__(self, content: bytes, delimiter: str, names: list[Column], line: int) -> None:
        self._content = content
        self._line = line
        self._options = {"sep": delimiter, "header": None, "names": names, "index_col": False}

    def parse(self, **options: object) -> pd.DataFrame:
        table = pd.read_csv(
            io.BytesIO(self._content),
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            **self._options,
            **_exact_parsing(),
            **options,
        )
        return table.set_axis(table.index + self._line)

    def text(self, names: list[Column] | None = None) -> pd.DataFrame:
        table = self.parse(dtype=object, usecols=names)
        return pd.DataFrame({name: _stripped(cells) for name, cells in table.items()}, dtype=object)


def _head(text: str, delimiter: str | None, header: int | None) -> Contents | None:
    """The first lines and the last, if the plain path takes each row under the header for data."""
    end = 0
    for _ in range(_HEAD_LINES):
        if not (end := text.find("\n", end) + 1):
            return None
    last = text.rfind("\n", 0, -1) + 1
    if last < end or text.startswith(("sep=", '"sep=')):
        return None
    try:
        rows, delimiter = _cells.text_rows(text[:end] + text[last:], delimiter)
        head = replace(text_table(rows, header), delimiter=delimiter)
    except InputError:
        return None
    lines = head.table.index
    unbroken = lines[-1] == _HEAD_LINES + 1 == lines[0] + len(lines) - 1
    # A header of numbers would pass for data if it came again.
    worded = pd.to_numeric(head.table.columns.to_series(), errors="coerce").isna().all()
    one_byte = delimiter != " " and delimiter.isascii()
    return head if unbroken and worded and one_byte and len(lines) > _FEWEST_ROWS else None


def _are_plain_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "if" and not column.astype(float).abs().max() >= _EXACT_INTEGERS


def clean_table(
    text: str,
    delimiter: str | None,
    header: int | None,
    decimal: str | None,
    na_values: Collection[str],
) -> Contents | None:
    """The contents with their numbers parsed, or None if the file needs the plain path."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.endswith("\n\n") or not text.endswith("\n"):
        text = text.rstrip("\n") + "\n"
    if (head := _head(text, delimiter, header)) is None or head.left_out:
        return None
    delimiter, names, line = str(head.delimiter), list(head.table.columns), head.table.index[0]
    content = text.encode().split(b"\n", line - 1)[-1]
    data = np.frombuffer(content, np.uint8)
    if (starts := _cell_starts(data, ord(delimiter), len(names))) is None:
        return None
    coded = [
        name for k, name in enumerate(names) if _may_be_codes(data, starts[:, k], ord(delimiter))
    ]
    del starts
    samples = {name: TextColumn(str(name), head.table[name], na_values) for name in names}
    numeric = {name: sample for name, sample in samples.items() if sample.numeric}
    mark = decimal or file_mark(numeric.values(), delimiter)
    if mark is None or mark == delimiter:
        return None

    body = _Body(content, delimiter, names, line)
    absent = {name: ["", *numeric[name].absent] for name in numeric if name not in coded}
    as_text = [name for name in names if name not in absent]
    table = body.parse(decimal=mark, na_values=absent, dtype=dict.fromkeys(as_text, object))
    odd = [name for name in absent if not _are_plain_numbers(table[name])]
    parsed = [name for name in absent if name not in odd]
    if table[parsed].isna().all(axis=1).any():  # such a row may be empty, a comment or a header
        return None
    for name in as_text:
        table[name] = _stripped(table[name])
    for name, cells in body.text(odd).items() if odd else ():
        table[name] = cells
    for name in numeric.keys() - parsed:
        numeric[name] = TextColumn(str(name), table[name], na_values)
    if mark != (decimal or file_mark(numeric.values(), delimiter)):
        return None
    return replace(head, table=table, original=body.text, is_parsed=True, mark=mark)
