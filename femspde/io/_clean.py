"""The fast path for long, clean files: pandas's parser, where it must agree with the plain path.

The plain path judges the first lines and the last. The bytes between are shown to be an even grid
of cells, and a column that pandas might read differently is handed on as text."""

import io
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import Array, Column
from femspde.io import _cells
from femspde.io._contents import Contents
from femspde.io._layout import text_table
from femspde.io._remarks import is_marked, may_end_in_footer, numbered_names
from femspde.io._values import TextColumn, file_mark

_HEAD_LINES = 500  # more than the plain path looks at to find the delimiter and the header
_FEWEST_ROWS = 300
_PIECE = 2**18  # bytes that are checked at once, within the processor's cache
_EXACT_INTEGERS = 1e15
_NEWLINE, _QUOTE, _SPACE, _ZERO, _NINE = b'\n" 09'
_HARD_NUMBERS = ("0.1234567890123456789", "123456.78901234567", "2.2250738585072014e-308", "1e23")


@cache
def _exact_parsing() -> dict[str, str]:
    """Before version 3.1, pandas rounds the last digit wrongly unless told."""
    found = pd.read_csv(io.StringIO("\n".join(_HARD_NUMBERS)), header=None)[0].tolist()
    return {} if found == list(map(float, _HARD_NUMBERS)) else {"float_precision": "round_trip"}


def _cell_starts(data: Array, delimiter: int, width: int) -> Array | None:
    """Where each begins, if every line has `width` cells, and quotes only enclose cells."""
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
    return starts


def _may_be_codes(data: Array, starts: Array, delimiter: int) -> Array:
    """The cells that start as 007 does, or with a space that could hide that."""
    first, second = data.take(starts), data[1:].take(starts, mode="clip")
    padded = (first <= _SPACE) & (first != _NEWLINE) & (first != delimiter)
    return padded | ((first == _ZERO) & (second >= _ZERO) & (second <= _NINE))


def _coded_columns(content: bytes, start: int, delimiter: int, width: int) -> set[int] | None:
    """Those that may hold codes; None if the lines from `start` are no even grid."""
    coded: set[int] = set()
    while start < len(content):
        end = content.find(b"\n", start + _PIECE) + 1 or len(content)
        data = np.frombuffer(content, np.uint8, end - start, start)
        if (starts := _cell_starts(data, delimiter, width)) is None:
            return None
        coded |= set(np.flatnonzero(_may_be_codes(data, starts, delimiter)) % width)
        start = end
    return coded


@dataclass
class _Body:
    """The lines of data, which begin at this byte and this line."""

    content: bytes
    start: int
    line: int
    delimiter: str
    names: list[Column]

    def parse(self, **options: object) -> pd.DataFrame:
        stream = io.BytesIO(self.content)
        stream.seek(self.start)
        table = pd.read_csv(
            stream,
            sep=self.delimiter,
            header=None,
            names=self.names,
            index_col=False,
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            **_exact_parsing(),
            **options,
        )
        table.index += self.line
        return table

    def text(self, names: list[Column] | None = None) -> pd.DataFrame:
        table = self.parse(dtype=object, usecols=names)
        return pd.DataFrame(
            {name: cells.str.strip() for name, cells in table.items()}, dtype=object
        )


def _after_lines(text: str, count: int) -> int | None:
    end = 0
    for _ in range(count):
        if not (end := text.find("\n", end) + 1):
            return None
    return end


def _head(
    text: str, delimiter: str | None, header: int | None, na_values: Collection[str]
) -> Contents | None:
    """The first lines and the last, if the plain path takes each row under the header for data."""
    if (end := _after_lines(text, _HEAD_LINES)) is None:
        return None
    last = text.rfind("\n", 0, -1) + 1
    if last < end or text.startswith(("sep=", '"sep=')):
        return None
    try:
        rows, delimiter = _cells.text_rows(text[:end] + text[last:], delimiter)
        head = replace(text_table(rows, header, na_values), delimiter=delimiter)
    except InputError:
        return None
    if may_end_in_footer(rows):
        return None
    lines = head.table.index
    unbroken = lines[-1] == _HEAD_LINES + 1 == lines[0] + len(lines) - 1
    # A header of numbers would pass for data if it came again.
    worded = pd.to_numeric(head.table.columns.to_series(), errors="coerce").isna().all()
    one_byte = delimiter != " " and delimiter.isascii()
    return head if unbroken and worded and one_byte and len(lines) > _FEWEST_ROWS else None


def _are_plain_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "if" and not (
        column.max() >= _EXACT_INTEGERS or column.min() <= -_EXACT_INTEGERS
    )


def _may_have_comments(first: pd.Series) -> bool:
    starts = first.str.startswith("#", na=False)
    if starts.all():
        return False
    marked = set(filter(is_marked, first[starts].unique()))
    return bool(marked) and marked != numbered_names(marked, first[~starts].fillna(""))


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
    if (head := _head(text, delimiter, header, na_values)) is None or head.left_out:
        return None
    delimiter, names, line = str(head.delimiter), list(head.table.columns), head.table.index[0]
    content = text.encode()
    start = len(text[: _after_lines(text, line - 1)].encode())
    if (coded := _coded_columns(content, start, ord(delimiter), len(names))) is None:
        return None
    samples = {name: TextColumn(str(name), head.table[name], na_values) for name in names}
    numeric = {name: sample for name, sample in samples.items() if sample.numeric}
    mark = decimal or file_mark(numeric.values(), delimiter)
    if mark is None or mark == delimiter:
        return None

    body = _Body(content, start, line, delimiter, names)
    forced = {names[k]: object for k in coded if names[k] in numeric}
    absent = {name: ["", *numeric[name].absent] for name in numeric if name not in forced}
    table = body.parse(decimal=mark, na_values=absent, dtype=forced)
    parsed = [name for name in absent if _are_plain_numbers(table[name])]
    if table[parsed].isna().all(axis=1).any():  # such a row may be empty, a comment or a header
        return None
    texts = [n for n in names if n not in absent and pd.api.types.is_string_dtype(table[n])]
    for name in texts:
        table[name] = table[name].str.strip()
    misread = [name for name in names if name not in (*parsed, *texts)]
    for name, cells in body.text(misread).items() if misread else ():
        table[name] = cells
    if names[0] not in parsed and b"#" in content and _may_have_comments(table[names[0]]):
        return None
    for name in numeric.keys() - parsed:
        numeric[name] = TextColumn(str(name), table[name], na_values)
    if mark != (decimal or file_mark(numeric.values(), delimiter)):
        return None
    return replace(head, table=table, original=body.text, is_parsed=True, mark=mark)
