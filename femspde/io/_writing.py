"""Tables for spreadsheets and GIS, in which text stays text."""

import datetime
import math
import re
from pathlib import Path
from typing import TextIO

import pandas as pd

from femspde import _checks
from femspde._atomic import replacing
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import FilePath
from femspde.io import _vectors
from femspde.io._vectors import VECTOR_SUFFIXES

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
TABLE_SUFFIXES = (*TEXT_SUFFIXES, ".xlsx", ".parquet", *VECTOR_SUFFIXES)
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_HARMLESS = re.compile(r"[-+][\d.,]*\d\.?([eE][-+]?\d+)?|-+|\+")  # numbers, and signs alone
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # characters that XML cannot hold
_EXCEL_SHAPE = (1_048_575, 16_384)
_EXCEL_TEXT = 32_767
_EXCEL_EXACT = 10**15
_EXCEL_FIRST_YEAR = 1900


def _defused(value: object) -> object:
    """A spreadsheet would run text that starts like a formula; an apostrophe stops that."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _HARMLESS.fullmatch(value)
    return f"'{value}" if risky else value


def write_text(table: pd.DataFrame, destination: Path | TextIO, delimiter: str = ",") -> None:
    safe = pd.DataFrame(table).rename(columns=_defused)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufM":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_defused))
    # With this terminator, a cell is quoted if it holds a bare return, which would split it.
    text = safe.to_csv(sep=delimiter, index=False, lineterminator="\r\n")
    if isinstance(destination, Path):
        destination.write_bytes(text.encode())
    else:
        destination.write(text.replace("\r\n", "\n"))


def _require_room_in_excel(table: pd.DataFrame) -> None:
    for count, most, what in zip(table.shape, _EXCEL_SHAPE, ("rows", "columns"), strict=True):
        if count > most:
            raise InputError(f"Excel holds {most:,} {what}, not {count:,}. Write .csv or .parquet.")
    for name, column in table.items():
        if column.dtype.kind == "O" and (column.dropna().map(str).map(len) > _EXCEL_TEXT).any():
            raise InputError(
                f"Excel holds {_EXCEL_TEXT:,} characters in a cell, and the column {name!r} has "
                "more. Write .csv or .parquet."
            )


def _is_excel_value(value: object) -> bool:
    """Whether Excel keeps this as a number or a date; it gets all else as text."""
    if isinstance(value, datetime.date):
        return value.year >= _EXCEL_FIRST_YEAR
    if isinstance(value, int):
        return abs(value) < _EXCEL_EXACT
    return isinstance(value, float) and math.isfinite(value)


def _write_excel(table: pd.DataFrame, path: Path) -> None:
    openpyxl = require("openpyxl", "tables")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("femspde")

    def cell(value: object) -> object:
        if pd.isna(value) is True:
            return None
        if isinstance(value, datetime.datetime) and value.tzinfo:
            value = value.astimezone(datetime.UTC).replace(tzinfo=None)
        if _is_excel_value(value):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, _CONTROL.sub("\ufffd", str(value)))
        text.data_type = "s"
        return text

    for row in (table.columns, *table.astype(object).itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(path)


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    require("pyarrow", "tables")
    mixed = [
        name
        for name, column in table.items()
        if column.dtype == object and {str} < set(map(type, column.dropna()))
    ]
    table.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)


def require_room(table: pd.DataFrame, path: FilePath) -> None:
    """Refuse a format that would drop or change some of the table's names or values."""
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        _require_room_in_excel(table)
    elif suffix in VECTOR_SUFFIXES:
        _vectors.require_room(table, Path(path))


def write_table(table: pd.DataFrame, path: FilePath) -> None:
    """Write .csv, .tsv, .xlsx or .parquet, or for a GeoDataFrame a vector file, without the index.

    In CSV and TSV, text that a spreadsheet would take for a formula gets a leading apostrophe.
    GeoJSON is in WGS 84. In a GeoPackage, the layer has the file's name, and other layers are kept.
    A format that would drop or change values is refused.

    Args:
        table: The rows to write.
        path: The file, whose extension gives the format.
    """
    suffix = _checks.one_of("The file's extension", Path(path).suffix.lower(), TABLE_SUFFIXES)
    if suffix in VECTOR_SUFFIXES and not hasattr(table, "to_file"):
        raise InputError(f"A {suffix} file needs a GeoDataFrame.")
    require_room(table, path)
    with replacing(path) as temporary:
        if suffix in VECTOR_SUFFIXES:
            _vectors.write(table, temporary, Path(path))
        elif suffix == ".parquet":
            _write_parquet(table, temporary)
        elif suffix == ".xlsx":
            _write_excel(pd.DataFrame(table), temporary)
        else:
            write_text(table, temporary, "," if suffix == ".csv" else "\t")
