"""Which rows are the title, the header, the units, the data and the notes."""

import re
from collections import Counter
from dataclasses import replace

import pandas as pd

from femspde._errors import InputError, InputWarning, warn
from femspde.io._cells import Rows
from femspde.io._contents import Contents
from femspde.io._detection import NOT_DETECTED
from femspde.io._names import is_unit, unbracketed
from femspde.io._values import MISSING

_TOTAL = re.compile(r"((grand )?totals?|sum(me)?|gesamt|average|mean):?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d([eE][-+]?\d+)?")
_KEY = re.compile(r"(?i)date(time)?|time|year|(station|site)[ _]?(id|name|code)?|id|name")
_SCALES = ("1", "1e-3", "1e-6", "0.001")  # CF's units of ratios
_WIDTH_AND_TYPE = re.compile(r"\d+[sdn]")  # the second line of the USGS's RDB files
_GSLIB_START = re.compile(
    r"[^\r\n]*(?:\r\n?|\n)[ \t]*([1-9]\d{0,3})(?:[ \t]+[-+.\deE]+)*[ \t]*[\r\n]"
)
_WIDTH_LINES = 300
_NUMBER_LINES = 30
_MOST_UNIT_LINES = 2  # data loggers add one of "Avg" and "Max"


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _numeric_positions(rows: Rows) -> set[int]:
    return {k for _, row in rows for k, cell in enumerate(row) if _NUMBER.fullmatch(cell)}


def _holds_data(cells: list[str], below: Rows) -> bool:
    """Whether a line has a number, or nothing, in every column that has numbers below it."""
    if _KEY.fullmatch(cells[0]):  # a wide table's header has years, or stations' numbers
        return False
    numeric = _numeric_positions(below)
    above_numbers = [cell for k, cell in enumerate(cells) if k in numeric]
    return bool(above_numbers) and all(_NUMBER.fullmatch(cell) for cell in above_numbers if cell)


def _header_position(rows: Rows, header: int | None) -> int:
    if header is not None:
        lines = [line for line, _ in rows]
        if header not in lines:
            raise InputError(
                f"header={header} is not a line with anything on it; lines count from 1."
            )
        return lines.index(header)
    widths = Counter(_filled(cells) for _, cells in rows[:_WIDTH_LINES][::-1])
    usual = widths.most_common(1)[0][0]
    for position, (line, cells) in enumerate(rows):
        # A title is shorter than the rows; so is a header whose first column has no name.
        wide_enough = _filled(cells) + (cells[0] == "") >= usual
        comment = cells[0].startswith("# ") and len(cells) != len(rows[-1][1])
        if wide_enough and not comment:
            if _holds_data(cells, rows[position + 1 : position + _NUMBER_LINES]):
                raise InputError(
                    f"Line {line} holds numbers where the names of the columns should be. Add a "
                    "header, or give its line with header=."
                )
            return position
    return 0


def _words_above_numbers(cells: list[str], below: Rows) -> list[str]:
    """Those of a line that cannot be data, as it has no number where the others do."""
    numeric = _numeric_positions(below)
    words = [cell for k, cell in enumerate(cells) if k in numeric and cell not in _SCALES]
    if any(re.match(r"[-+−<>≤≥~(\s]*[.,]?\d", word) for word in words):
        return []
    return [w for w in words if w.lower() not in MISSING and not NOT_DETECTED.fullmatch(w)]


def _stated_units(cells: list[str], below: Rows) -> list[str] | None:
    """A unit, or "", for each column, if that is what the line holds."""
    if not _words_above_numbers(cells, below):
        return None
    units = [unbracketed(cell.lstrip("#")).strip("-") for cell in cells]
    pairs = [pair for pair in zip(units, cells, strict=True) if pair[0] not in ("", *_SCALES)]
    known = [is_unit(unit) or unit != cell for unit, cell in pairs]
    return units if sum(known) > len(known) / 2 else None


def _gives_widths(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(_WIDTH_AND_TYPE.fullmatch, cells))


def _under_header(rows: Rows) -> tuple[list[str], Rows, list[str]]:
    """The units, the rows after them, and a sentence for each other line that is no data."""
    units: list[str] = []
    left_out = []
    for _ in range(min(_MOST_UNIT_LINES, len(rows) - 1)):
        (line, cells), below = rows[0], rows[1:_NUMBER_LINES]
        if not units and (stated := _stated_units(cells, below)):
            units = stated
        elif len(_words_above_numbers(cells, below)) > 1 and not {*cells} & {*_SCALES}:
            left_out.append(_left_out(line, cells, "part of the header"))
        elif not _gives_widths(cells) or _gives_widths(below[0][1]):
            break
        rows = rows[1:]
    return units, rows, left_out


def _left_out(line: int, cells: list[str], reason: str) -> str:
    return f"Line {line} was left out as {reason}: {' '.join(cells).strip()[:60]!r}."


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and _filled(cells) == 1


def _is_footer(cells: list[str], width: int) -> bool:
    note = width > 2 and _filled(cells) == 1 and re.search(r"[^\W\d]{3}|```", cells[0])
    return bool(note or _TOTAL.fullmatch(next(filter(None, cells))))


def _framed(body: Rows, names: list[str], header_line: int) -> pd.DataFrame:
    """The cells by line and position, without the columns that have no name and no value."""
    width = max(k + 1 for k, name in enumerate(names) if name)
    widest = len(names)
    for line, cells in body:
        if len(cells) < width or any(cells[widest:]):
            raise InputError(
                f"Line {line} has {len(cells)} cells, and the header on line {header_line} "
                f"has {width}. Is the file cut short, or do delimiter= or header= need to be "
                "given?"
            )
    if not body:
        raise InputError(f"The file has a header on line {header_line}, but no rows under it.")
    padded = [(cells + [""] * widest)[:widest] for _, cells in body]
    table = pd.DataFrame(padded, [line for line, _ in body], range(widest), dtype=object)
    return table[[k for k, name in enumerate(names) if name or (table[k] != "").any()]]


def _named(table: pd.DataFrame, names: list[str], units: list[str]) -> Contents:
    tidy = [" ".join(name.lstrip("#").split()) or name for name in names]
    labels = {k: tidy[k] or f"column_{k + 1}" for k in table.columns}
    table = table.rename(columns=labels)
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise InputError(f"The header has more than one column called {repeated!r}.")
    return Contents(table, units={labels[k]: u for k, u in enumerate(units) if u and k in labels})


def _with_type(cells: pd.Series) -> pd.Series:
    """A workbook's column, in which a blank does not turn whole numbers into floats."""
    column = cells.where(cells != "", None)
    whole = column.hasnans and pd.api.types.infer_dtype(column) == "integer"
    return column.astype("Int64") if whole else column.infer_objects()


def text_table(rows: Rows, header: int | None, typed: pd.DataFrame | None = None) -> Contents:
    """The cells under the header. A workbook's are also given `typed`, by line and position."""
    if not rows:
        raise InputError("The file is empty.")
    position = _header_position(rows, header)
    header_line, names = rows[position]
    below = [(line, cells) for line, cells in rows[position + 1 :] if not _is_comment(cells)]
    units, body, left_out = _under_header(below)
    heading = [names, *(cells for _, cells in below[: len(below) - len(body)])]
    body = [(line, cells) for line, cells in body if cells not in heading]  # files joined up
    while body and _is_footer(body[-1][1], _filled(names)):
        left_out.append(_left_out(*body.pop(), "a note or a total"))
    table = _framed(body, names, header_line)
    contents = replace(_named(table, names, units), left_out=left_out)
    if typed is not None:
        cells = typed.loc[table.index, table.columns].set_axis(contents.table.columns, axis=1)
        contents.original = lambda: cells.apply(_with_type)
    return contents


def warn_of_lines(contents: Contents) -> Contents:
    for sentence in contents.left_out:
        warn(sentence, InputWarning)
    return contents


def gslib_table(text: str) -> Contents | None:
    """GSLIB or GeoEAS: a title, the number of columns, a line for each name, and then numbers."""
    if not (start := _GSLIB_START.match(text)):
        return None
    lines = re.split(r"\r\n?|\n", text)
    end = 2 + int(start[1])
    described = [line.strip() for line in lines[2:end]]
    if len(described) < 2 or any(_NUMBER.fullmatch((line or "0").split()[0]) for line in described):
        return None
    split = (
        re.findall(r"[^\s,]+", re.sub(r"(?<=\d)[dD](?=[-+\d])", "e", row)) for row in lines[end:]
    )
    body = [(line, cells) for line, cells in enumerate(split, start=end + 1) if cells]
    if not body or len(body[0][1]) != len(described) or not any(map(_NUMBER.fullmatch, body[0][1])):
        return None
    # What follows a wide gap is a unit or a remark.
    parts = [[*re.split(r"\s{2,}|\t", line), ""] for line in described]
    names = [part[0] for part in parts]
    if len(set(names)) < len(names):
        names = described
    units = [part[1] if is_unit(part[1]) else "" for part in parts]
    return replace(_named(_framed(body, names, 2), names, units), delimiter=" ", mark=".")
