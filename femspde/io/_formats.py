"""From a file of any format to its contents."""

import io
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import pandas as pd

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import FilePath
from femspde.io import _cells, _netcdf, _vectors
from femspde.io._clean import clean_table
from femspde.io._contents import Contents
from femspde.io._layout import gslib_table, text_table, warn_of_lines


def _parquet(content: bytes) -> pd.DataFrame:
    metadata = require("pyarrow.parquet", "tables").read_metadata(io.BytesIO(content))
    size = 8.0 * metadata.num_rows * metadata.num_columns
    _limits.enforce("file_bytes", size, "Unpacked, the file")
    library = require("geopandas", "geo") if b"geo" in (metadata.metadata or {}) else pd
    table = library.read_parquet(io.BytesIO(content))
    return table.reset_index(drop=table.index.names == [None])


def _binary(
    path: Path,
    content: bytes,
    header: int | None,
    sheet: str | int | None,
    na_values: Collection[str],
    wanted: Collection[str],
) -> Contents | None:
    if path.suffix.lower() in _vectors.VECTOR_SUFFIXES:
        return Contents(_vectors.read(path, sheet))
    if content.startswith(b"PAR1"):
        return Contents(_parquet(content))
    if content.startswith(_netcdf.MAGIC):
        return _netcdf.netcdf_table(content, wanted)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows, typed = _cells.sheet_rows(content, sheet)
        return warn_of_lines(text_table(rows, header, na_values, typed))
    return None


def load(
    file: FilePath,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    na_values: Collection[str] = (),
    wanted: Collection[str] = (),
) -> Contents:
    """The options are those of `read_table`. A file of several tables gives that with the `wanted`
    columns, where it can."""
    path = Path(file)
    if decimal is not None:
        _checks.one_of("decimal", decimal, (".", ","))
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    _limits.enforce("file_bytes", path.stat().st_size, "The file")
    try:
        content = _cells.unpacked(path.read_bytes())
        if (contents := _binary(path, content, header, sheet, na_values, wanted)) is not None:
            return contents
    except (InputError, ImportError, MemoryError, PermissionError, Warning):
        raise
    except Exception as error:  # each format's library has its own errors
        raise InputError(
            f"The file is damaged, or not of the format it seems ({type(error).__name__}: {error})."
        ) from error
    text = _cells.without_fence(_cells.decode(content, encoding))
    del content
    if header is None and (contents := gslib_table(text)) is not None:
        return contents
    if (contents := clean_table(text, delimiter, header, decimal, na_values)) is not None:
        return contents
    rows, delimiter = _cells.text_rows(text, delimiter)
    try:
        contents = text_table(rows, header, na_values)
    except InputError as error:
        if delimiter != " " or len({len(cells) for _, cells in rows[len(rows) // 2 :]}) < 2:
            raise
        raise InputError(
            f"{error} Spaces split its lines into different numbers of cells. If names have spaces "
            "in them, or columns of fixed width have blanks, save the file as CSV."
        ) from error
    return warn_of_lines(replace(contents, delimiter=delimiter))
