"""Which rows are the title, the header, the units, the data and the notes."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import islice

import pandas as pd

from femspde._errors import InputError, InputWarning, warn
from femspde.io._cells import Rows
from femspde.io._contents import Contents
from femspde.io._dates import DATE_SHAPE
from femspde.io._detection import NOT_DETECTED
from femspde.io._names import is_unit, unbracketed
from femspde.io._remarks import commented_lines, footer_length, is_marked
from femspde.io._values import MISSING

_NUMBER = re.compile(r"[-+−]?[\d.,]*\d([eE][-+]?\d+)?")
_KEY = re.compile(r"(?i)date(time)?|time|year|(station|site)[ _]?(id|name|code)?|id|name")
_KEY_OR_PLACE = re.compile(rf"{_KEY.pattern}|stn|x|lon(gitude)?|lat(itude)?")
_SCALES = ("1", "1e-3", "1e-6", "0.001")  # CF's units of ratios
_WIDTH_AND_TYPE = re.compile(r"\d+[sdn]")  # the second line of the USGS's RDB files
_GSLIB_START = re.compile(
    r"[^\r\n]*(?:\r\n?|\n)[ \t]*([1-9]\d{0,3})(?:[ \t]+[-+.\deE]+)*[ \t]*[\r\n]"
)
_WIDTH_LINES = 300
_NUMBER_LINES = 30
_LONGEST_MARK = 2  # letters, as in T for a trace and MM for missing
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


def _gives_units(cells: list[str], below: Rows) -> bool:
    """Names such as YYYYMMDD and TG could be units, but not beside those of keys or places."""
    names = (cell.lstrip("# ") for cell in cells)
    return not any(map(_KEY_OR_PLACE.fullmatch, names)) and bool(_stated_units(cells, below))


def _could_be_header(cells: list[str], below: Rows) -> bool:
    numeric = _numeric_positions(below)
    above = [cell for k, cell in enumerate(cells) if k in numeric and cell.lower() not in MISSING]
    words = {cell for cell in above if cell[0].isalpha() and not NOT_DETECTED.fullmatch(cell)}
    worded = len(words) > 1 or (len(above) == 1 and bool(words))
    if any(_NUMBER.fullmatch(cell) and not re.fullmatch(r"\d{4,}", cell) for cell in above):
        return False  # a wide table's header may have years
    return worded and not cells[0][:1].isdigit() and not _gives_units(cells, below)


def _header_among_comments(rows: Rows, start: int) -> int:
    """The line after the comments from `start` or, if that is data, the tersest one that fits."""
    end = next((k for k in range(start, len(rows)) if not is_marked(rows[k][1][0])), None)
    if end is None:
        return start
    first, below = rows[end][1], rows[end : end + _NUMBER_LINES]
    if _could_be_header(first, below[1:]) or _filled(first) < _filled(rows[-1][1]) / 2:
        return end
    words = {
        k: len(" ".join(cells).lstrip("#").split())
        for k, (_, cells) in enumerate(rows[start:end], start)
        if len(cells) == len(first)
        and not _holds_data(cells, below)
        and not (k > start and len(rows[k - 1][1]) == len(first) and _gives_units(cells, below))
    }
    return min(words, key=words.__getitem__, default=start)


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
            if is_marked(cells[0]) and (own := _header_among_comments(rows, position)) > position:
                if is_marked(rows[own][1][0]):
                    return own
                continue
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
    if any(re.fullmatch(DATE_SHAPE, cell) for cell in cells):
        return []
    words = [cell for k, cell in enumerate(cells) if k in numeric and cell not in _SCALES]
    if any(re.match(r"[-+−<>≤≥~(\s]*[.,]?\d", word) for word in words):
        return []
    return [w for w in words if w.lower() not in MISSING and not NOT_DETECTED.fullmatch(w)]


def _stated_units(cells: list[str], below: Rows) -> list[str] | None:
    """A unit, or "", for each column, if that is what the line holds."""
    if not _words_above_numbers(cells, below):
        return None
    numeric = _numeric_positions(below)
    keyed = "1" in cells or any(cell for k, cell in enumerate(cells) if k not in numeric)
    if keyed and all(len(cell) < 2 and cell not in ("%", "‰", "°") for cell in cells):
        return None  # such as 1,1,m: a row's own keys, and a mark in place of its value
    units = [unbracketed(cell.lstrip("#")).strip("-") for cell in cells]
    pairs = [pair for pair in zip(units, cells, strict=True) if pair[0] not in ("", *_SCALES)]
    known = [is_unit(unit) or unit != cell for unit, cell in pairs]
    return units if sum(known) > len(known) / 2 else None


def _gives_widths(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(_WIDTH_AND_TYPE.fullmatch, cells))


def _continues_header(cells: list[str], below: Rows) -> bool:
    words = _words_above_numbers(cells, below)
    return len(words) > 1 and max(map(len, words)) > _LONGEST_MARK and not {*cells} & {*_SCALES}


def _under_header(rows: Rows, na_values: Collection[str]) -> tuple[list[str], Rows, list[str]]:
    """The units, the rows after them, and a sentence for each other line that is no data."""
    units: list[str] = []
    left_out = []
    for _ in range(min(_MOST_UNIT_LINES, len(rows) - 1)):
        (line, cells), below = rows[0], rows[1:_NUMBER_LINES]
        given = ["" if cell in na_values else cell for cell in cells]
        if (
            not units
            and _words_above_numbers(given, below)
            and (stated := _stated_units(cells, below))
        ):
            units = stated
        elif _continues_header(given, below):
            left_out.append(_left_out(line, cells, "part of the header"))
        elif not _gives_widths(cells) or _gives_widths(below[0][1]):
            break
        rows = rows[1:]
    return units, rows, left_out


def _left_out(line: int, cells: list[str], reason: str) -> str:
    return f"Line {line} was left out as {reason}: {' '.join(cells).strip()[:60]!r}."


def _without_comments(rows: Rows, names: list[str]) -> tuple[Rows, list[str]]:
    """The other rows, and a sentence if some comments have numbers as data would."""
    if not (lines := commented_lines(rows, names)):
        return rows, []
    data = [r for r in rows if r[0] in lines and any(map(_NUMBER.fullmatch, r[1][1:]))]
    reason = f"one of {len(data):,} comments that look like data" if data[1:] else "a comment"
    return [r for r in rows if r[0] not in lines], [_left_out(*row, reason) for row in data[:1]]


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
    return Contents(
        table,
        units={labels[k]: unit for k, unit in enumerate(units) if unit and k in labels},
        headings={label: names[k] for k, label in labels.items() if re.match(r"#+\w", names[k])},
    )


def _with_type(cells: pd.Series) -> pd.Series:
    """A workbook's column, in which a blank does not turn whole numbers into floats."""
    column = cells.where(cells != "", None)
    whole = column.hasnans and pd.api.types.infer_dtype(column) == "integer"
    return column.astype("Int64") if whole else column.infer_objects()


def text_table(
    rows: Rows, header: int | None, na_values: Collection[str], typed: pd.DataFrame | None = None
) -> Contents:
    """The cells under the header. A workbook's are also given `typed`, by line and position."""
    if not rows:
        raise InputError("The file is empty.")
    position = _header_position(rows, header)
    header_line, names = rows[position]
    below = rows[position + 1 :]
    # Units may be behind a # too, but have a cell for each column.
    ragged = [
        r for r in below if is_marked(r[1][0]) and (len(r[1]) != len(names) or _filled(r[1]) == 1)
    ]
    comments = commented_lines(below, names) & {line for line, _ in ragged} if ragged else set()
    start = list(islice((row for row in below if row[0] not in comments), 2 * _NUMBER_LINES))
    units, rest, left_out = _under_header(start, na_values)
    under = start[: len(start) - len(rest)]
    heading = [names, *(cells for _, cells in under)]
    body = [(line, cells) for line, cells in below if cells not in heading]  # files joined up
    body, commented = _without_comments(body, names)
    left_out += commented
    for _ in range(footer_length(body, _filled(names))):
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
