"""From a file's bytes to rows of text cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO

import pandas as pd

from femspde import _limits
from femspde._errors import InputError, warn
from femspde._optional import require

Rows = list[tuple[int, list[str]]]  # each with its line number
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_OPENERS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_PIECE = 2**22  # bytes unpacked between two checks of the limit

# How much of a file's start is enough to judge by.
_ENCODING_BYTES = 400
_DELIMITER_CHARACTERS = 100_000
_DELIMITER_LINES = 200
_SHEET_LINES = 50

_HANDICAPS = {",": 0.8, " ": 0.3}  # commas may be decimal marks, and spaces are in any text
_LEAST_SHARE = 0.15  # of the lines; a delimiter that splits fewer alike is there by chance


def checked_zip(content: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(content))
    size = sum(member.file_size for member in archive.infolist())
    _limits.enforce("file_bytes", size, "Unpacked, the file")
    return archive


def unpacked(content: bytes) -> bytes:
    for magic, opener in _OPENERS.items():
        if content.startswith(magic):
            whole = bytearray()
            with opener(io.BytesIO(content)) as stream:
                while piece := stream.read(_PIECE):
                    whole += piece
                    _limits.enforce("file_bytes", len(whole), "Unpacked, the file")
            return bytes(whole)
    if content.startswith(b"PK\x03\x04"):
        archive = checked_zip(content)
        files = [name for name in archive.namelist() if not name.endswith("/")]
        members = [name for name in files if not name.startswith("__MACOSX")]
        if len(members) == 1:
            return archive.read(members[0])
    return content


def _evident_encoding(content: bytes) -> str | None:
    """By its byte order mark, or by the zeros that UTF-16 puts beside each Latin letter."""
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    start = content[:_ENCODING_BYTES]
    if start.count(0) <= len(start) // 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[0::2].count(0) else "utf-16-be"


def decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or _evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"encoding={encoding!r} is not a known encoding.") from error
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        text = content.decode("cp1252", "replace")
        # Western words have an accent here and there; runs of them mean another alphabet.
        if encoding or re.search("[^\x00-\x7f]{3}|\ufffd", text):
            raise InputError(
                f"Line {line} is not {encoding or 'UTF-8'} text. Name the file's code page with "
                "encoding=, as cp1251 or shift_jis."
            ) from error
        warn(
            f"Line {line} is not UTF-8, so the file was read as Windows-1252. If names look "
            "wrong, give encoding=.",
            UserWarning,
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" not in text:
        return text
    if re.search("[\x01-\x08]", text):
        raise InputError(
            "The file is not text, Excel, Parquet or NetCDF. If it is text, give encoding=."
        )
    return text.replace("\0", "")


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, [cell for cell in cells if cell] if delimiter == " " else cells


def _split_alike(text: str, delimiter: str) -> tuple[set[int], int]:
    """The lines that it splits into the most usual number of cells, and how many there are."""
    rows = islice(_split(text[:_DELIMITER_CHARACTERS], delimiter), _DELIMITER_LINES)
    widths = {line: len(cells) for line, cells in rows}
    counts = Counter(width for width in widths.values() if width > 1)
    usual = max(counts, key=counts.__getitem__, default=None)
    return {line for line, width in widths.items() if width == usual}, max(len(widths), 1)


def _delimiter(text: str) -> str:
    """The one that splits most lines alike. Commas lose ties, as they may be decimal marks."""
    found = {candidate: _split_alike(text, candidate) for candidate in "\t;|, "}
    shares = {c: len(alike) / total * _HANDICAPS.get(c, 1) for c, (alike, total) in found.items()}
    best = max(shares, key=shares.__getitem__)
    in_cells_only = found[best][0] < found[","][0]  # commas split the header too
    return best if shares[best] > _LEAST_SHARE and not in_cells_only else ","


def without_fence(text: str) -> str:
    """Text that was copied with its Markdown fence, with those two lines left blank."""
    return re.sub(r"(?m)^```\w*(?=\r?$)", "", text) if text.startswith("```") else text


def text_rows(text: str, delimiter: str | None) -> tuple[Rows, str]:
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):  # Excel's own hint
        delimiter = delimiter or declared[1]
        text = text[declared.end() - 1 :]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"delimiter= must be one character, not {delimiter!r}.")
    try:
        delimiter = delimiter or _delimiter(text)
        rows = list(_split(text, delimiter))
    except csv.Error as error:
        raise InputError(
            f"The file cannot be split into cells ({error}). Is a quotation mark left open?"
        ) from error
    if text.count('"') % 2 and rows and "\n" in rows[-1][1][-1]:
        raise InputError("A quotation mark is left open, so the last lines run together.")
    return rows, delimiter


def _cell_text(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.17e}"  # a spelling that no decimal mark can make ambiguous
    return value.isoformat() if hasattr(value, "isoformat") else str(value).strip()


def _sheets_with_data(book: pd.ExcelFile) -> list[str]:
    """Those with numbers under a first row or, failing any, with anything there."""
    bodies = {
        name: pd.read_excel(book, name, header=None, nrows=_SHEET_LINES).dropna(how="all").iloc[1:]
        for name in book.sheet_names
    }
    filled = [name for name, body in bodies.items() if len(body)]

    def has_numbers(name: str) -> bool:
        cells = pd.Series(bodies[name].to_numpy(dtype=object).ravel(), dtype=object).map(str)
        return bool(cells.str.fullmatch(r"[-+−]?[\d.,]*\d(e[-+]?\d+)?").any())

    return list(filter(has_numbers, filled)) or filled


def sheet_rows(content: bytes, sheet: str | int | None) -> tuple[Rows, pd.DataFrame]:
    """The rows as text, and the typed cells by line and position."""
    engine = "openpyxl" if content.startswith(b"PK") else "xlrd"
    require(engine, "tables")
    with pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
        names = book.sheet_names
        if sheet is None:
            filled = _sheets_with_data(book)
            if len(filled) > 1:
                raise InputError(
                    f"The workbook has several sheets with data: {', '.join(map(repr, filled))}. "
                    "Choose one with sheet=."
                )
            sheet = (filled or names)[0]
        elif sheet not in names and not (isinstance(sheet, int) and 0 <= sheet < len(names)):
            raise InputError(f"sheet={sheet!r} is not among {', '.join(map(repr, names))}.")
        table = pd.read_excel(book, sheet, header=None, dtype=object, keep_default_na=False)
    cells = table.to_numpy()
    rows = ((line, [_cell_text(value) for value in row]) for line, row in enumerate(cells, start=1))
    return [(line, row) for line, row in rows if any(row)], table.set_axis(table.index + 1)
