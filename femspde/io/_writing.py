"""Tables for spreadsheets and GIS, in which text stays text."""

import re
from pathlib import Path
from typing import TextIO

import pandas as pd

from femspde import _checks
from femspde._atomic import replacing
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import FilePath
from femspde.io._reading import VECTOR_SUFFIXES

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", *VECTOR_SUFFIXES)
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # characters that XML cannot hold
_EXCEL_ROWS = 1_048_575


def _defused(value: object) -> object:
    """A spreadsheet would run text that starts like a formula; an apostrophe stops that."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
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


def _write_excel(table: pd.DataFrame, path: Path) -> None:
    openpyxl = require("openpyxl", "tables")
    if len(table) > _EXCEL_ROWS:
        raise InputError(
            f"Excel holds {_EXCEL_ROWS:,} rows, not {len(table):,}. Write .csv or .parquet."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("femspde")

    def cell(value: object) -> object:
        if pd.isna(value):
            return None
        if isinstance(value, pd.Timestamp):
            return value.tz_convert(None) if value.tz else value
        if isinstance(value, int | float):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, _CONTROL.sub("\ufffd", str(value)))
        text.data_type = "s"
        return text

    for row in (table.columns, *table.astype(object).itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(path)


def write_table(table: pd.DataFrame, path: FilePath) -> None:
    """Write .csv, .tsv, .xlsx or .parquet, or for a GeoDataFrame a vector file, without the index.

    In CSV and TSV, text that a spreadsheet would take for a formula gets a leading apostrophe.

    Args:
        table: The rows to write.
        path: The file, whose extension gives the format.
    """
    suffix = _checks.one_of("The file's extension", Path(path).suffix.lower(), TABLE_SUFFIXES)
    if suffix in VECTOR_SUFFIXES and not hasattr(table, "to_file"):
        raise InputError(f"A {suffix} file needs a GeoDataFrame.")
    with replacing(path) as temporary:
        if suffix in VECTOR_SUFFIXES:
            table.to_file(temporary, index=False)
        elif suffix == ".parquet":
            require("pyarrow", "tables")
            table.to_parquet(temporary, index=False)
        elif suffix == ".xlsx":
            _write_excel(pd.DataFrame(table), temporary)
        else:
            write_text(table, temporary, "," if suffix == ".csv" else "\t")
