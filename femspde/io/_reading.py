"""Tables as people really save them."""

import io
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array, Column, FilePath
from femspde.io import _cells
from femspde.io._values import TextColumn, require_no_code

VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb")
_SAME_CODE = 1e-6  # relative; a code may have been stored in single precision

MissingValues = str | float | Iterable[str | float]


def loose(name: Column) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def find_column(wanted: str, names: Iterable[Column]) -> Column:
    names = list(names)
    if wanted in names:
        return wanted
    alike = [name for name in names if loose(name) == loose(wanted)]
    if len(alike) > 1:
        raise InputError(
            f"The columns {alike[0]!r} and {alike[1]!r} could both be {wanted!r}. Give the exact "
            "name."
        )
    return alike[0] if alike else _checks.one_of("The column", wanted, names)


@dataclass
class Reading:
    """A table, and for each ambiguous column the error that using it would be. The table
    has times in UTC; `zoned` keeps the text of those that came with an offset."""

    table: pd.DataFrame
    doubts: dict[Column, InputError]
    zoned: dict[Column, pd.Series]

    def require_clear(self, columns: Iterable[Column]) -> None:
        for column in columns:
            if column in self.doubts:
                raise self.doubts[column]


def _typed(path: Path, content: bytes) -> pd.DataFrame | None:
    """The table of a format that keeps its columns' types."""
    if path.suffix.lower() in VECTOR_SUFFIXES:
        return require("geopandas", "geo").read_file(path.resolve())
    if not content.startswith(b"PAR1"):
        return None
    metadata = require("pyarrow.parquet", "tables").read_metadata(io.BytesIO(content))
    size = 8.0 * metadata.num_rows * metadata.num_columns
    _limits.enforce("file_bytes", size, "Unpacked, the file")
    library = require("geopandas", "geo") if b"geo" in (metadata.metadata or {}) else pd
    table = library.read_parquet(io.BytesIO(content))
    return table.reset_index(drop=table.index.names == [None])


def _load(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    header: int | None,
    sheet: str | int | None,
) -> tuple[pd.DataFrame, str | None]:
    """The table, with text not yet converted, and the delimiter if it has one."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    _limits.enforce("file_bytes", path.stat().st_size, "The file")
    try:
        content = _cells.unpacked(path.read_bytes())
        if (table := _typed(path, content)) is not None:
            return table, None
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _cells.text_table(_cells.sheet_rows(content, sheet), header), None
    except (InputError, ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # each format's library has its own errors
        raise InputError(
            f"The file is damaged, or not of the format it seems ({type(error).__name__}: {error})."
        ) from error
    rows, delimiter = _cells.text_rows(_cells.decode(content, encoding), delimiter)
    return _cells.text_table(rows, header), delimiter


def _file_mark(texts: Collection[TextColumn], delimiter: str | None) -> str | None:
    """The decimal mark of the file as a whole, or None if it is in doubt."""
    marks = set().union(*(column.marks for column in texts))
    if len(marks) == 1:
        return marks.pop()
    # With no evidence either way, a point is decimal unless semicolons hint at decimal commas.
    in_doubt = marks or delimiter == ";" or any(column.has_commas for column in texts)
    return None if in_doubt else "."


def _numeric_codes(listed: list[str]) -> Array:
    """Those of the spellings of missing values that are numbers."""
    with_points = pd.Series(listed, dtype=object).str.replace(",", ".")
    return pd.to_numeric(with_points, errors="coerce").dropna().to_numpy(dtype=float)


def read(
    path: FilePath,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    na_values: MissingValues = (),
    keep_codes: bool = False,
    dates: Collection[str] = (),
) -> Reading:
    """As `read_table`, but with doubts kept for later. Columns named in `dates` may be 20110701."""
    if decimal is not None:
        _checks.one_of("decimal", decimal, (".", ","))
    table, delimiter = _load(Path(path), encoding, delimiter, header, sheet)
    several = [na_values] if np.isscalar(na_values) else cast(Iterable[object], na_values)
    listed = [str(value) for value in several]
    codes = _numeric_codes(listed)
    texts = {
        name: TextColumn(str(name), column.astype(object).fillna(""), listed)
        for name, column in table.items()
        if pd.api.types.infer_dtype(column) == "string"
    }
    file_mark = _file_mark(texts.values(), delimiter)
    doubts = {}
    for name in table.columns:
        try:
            if name in texts:
                dated = loose(name) in map(loose, dates)
                table[name] = texts[name].values(decimal, file_mark, dayfirst, dated)
            if table[name].dtype.kind in "iuf":
                numbers = table[name].to_numpy(dtype=float)
                coded = np.isclose(numbers[:, None], codes, rtol=_SAME_CODE, atol=0).any(axis=1)
                if coded.any():
                    table[name] = table[name].mask(coded)
                if not keep_codes:
                    require_no_code(name, table[name])
        except InputError as error:
            doubts[name] = error
    dated_texts = {name: text for name, text in texts.items() if table[name].dtype.kind == "M"}
    zoned = {name: text.text() for name, text in dated_texts.items() if text.has_offsets}
    return Reading(table, doubts, zoned)


def read_table(
    path: FilePath,
    *,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    na_values: MissingValues = (),
    keep_codes: bool = False,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel or Parquet, perhaps compressed; a vector file gives a GeoDataFrame.

    Encodings, delimiters, decimal commas, titles, empty rows, dates and spellings of missing values
    are recognised. What is ambiguous raises an error that names the option to settle it.

    Args:
        path: The file.
        columns: Keep only these, under these names; case, spaces and punctuation may differ.
        encoding: The text's code page, such as "cp1251".
        delimiter: One character, or "tab".
        decimal: The decimal mark, "." or ",".
        header: The line of the columns' names, counted from 1.
        sheet: A workbook's sheet, by its name or counted from 0.
        dayfirst: Whether 01/07/2011 is in July.
        na_values: More values that mean missing, such as -9999.
        keep_codes: Take outlying values such as -9999 as real numbers.

    Returns:
        The table, with numbers and dates converted, and its rows counted from 0.
    """
    reading = read(
        path,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        sheet=sheet,
        dayfirst=dayfirst,
        na_values=na_values,
        keep_codes=keep_codes,
    )
    table = reading.table.reset_index(drop=True)
    if columns is None:
        reading.require_clear(table.columns)
        return table
    wanted = [columns] if isinstance(columns, str) else columns
    names = {find_column(name, table.columns): name for name in wanted}
    reading.require_clear(names)
    kept = list(names)
    if hasattr(table, "to_crs") and table.geometry.name not in names:
        kept.append(table.geometry.name)
    return table[kept].rename(columns=names)
