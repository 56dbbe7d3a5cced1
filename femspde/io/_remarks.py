"""Rows among the data that are none: comments, notes, totals and other statistics."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice

import pandas as pd

from femspde._errors import InputWarning, warn
from femspde.io._cells import Rows
from femspde.io._contents import example
from femspde.io._values import MISSING

_TOTALS = (
    *("total", "totals", "subtotal", "grand total", "sum", "summe", "gesamt", "average", "mean"),
    *("median", "mittelwert", "minimum", "maximum", "standard deviation", "stdev", "variance"),
)
# These may be the names of places too.
_SHORT_STATISTICS = re.compile(
    r"min|max|avg|s\.?[de]|sem|cv|iqr|n|count|range|mode|var|skew(ness)?|kurt(osis)?"
    r"|st(an)?d(ard)?\.? ?(dev|err(or)?)?|\d\d?(\.\d)? ?%|\w+ (quart|percent|quant)ile"
)
_SPELLED_TOTALS = [spell(w) for w in _TOTALS for spell in (str.lower, str.capitalize, str.upper)]
_JUDGED_ROWS = 200


def _label(cells: list[str]) -> str:
    return next(filter(None, cells)).lower().rstrip(":.")


def _is_statistic(label: str) -> bool:
    return label in _TOTALS or bool(_SHORT_STATISTICS.fullmatch(label))


def _is_note(cells: list[str], width: int) -> bool:
    alone = width > 2 and len(cells) - cells.count("") == 1
    return alone and bool(re.search(r"[^\W\d]{3}|```", cells[0]))


def _names_statistics(rows: Rows) -> bool:
    """Whether the first column says which statistic each row of the data holds."""
    judged = [_is_statistic(_label(cells)) for _, cells in rows[:_JUDGED_ROWS]]
    return not judged or sum(judged) > len(judged) / 2


def may_end_in_footer(rows: Rows) -> bool:
    """Judged by the first rows and the very last."""
    return _is_statistic(_label(rows[-1][1])) and not _names_statistics(rows)


def footer_length(body: Rows, width: int) -> int:
    """How many of the last rows are notes or statistics."""
    start = len(body)
    while start and (
        _is_note(body[start - 1][1], width) or _is_statistic(_label(body[start - 1][1]))
    ):
        start -= 1
    labels = {_label(cells) for _, cells in body[start:] if not _is_note(cells, width)}
    may_be_a_place = len(labels) == 1 and labels.isdisjoint(_TOTALS)
    if may_be_a_place or (labels and _names_statistics(body[:start])):
        start = 1 + max(k for k in range(start, len(body)) if not _is_note(body[k][1], width))
    return len(body) - start


def warn_of_statistics(labels: pd.Series) -> None:
    """For those that are left among the first column's distinct values, by line."""
    last = labels.iloc[-1:]
    doubtful = last[[str(label).lower() in ("min", "max", "avg", "std") for label in last]]
    found = pd.concat([labels[labels.isin(_SPELLED_TOTALS)], doubtful])
    if 0 < len(found) < len(labels) / 2:
        warn(
            f"The row {example(found)} is kept as data. If it is a statistic of other rows, "
            "remove it and any like it.",
            InputWarning,
        )


def is_marked(cell: str) -> bool:
    return cell.startswith("#") and cell.lower() not in MISSING


def numbered_names(marked: Iterable[str], unmarked: Iterable[str]) -> set[str]:
    """Those such as #12, if the other rows have names too. Among numbers, they are comments."""
    worded = any(cell[:1].isalpha() for cell in islice(unmarked, _JUDGED_ROWS))
    return {cell for cell in marked if worded and re.fullmatch(r"#\d+\w?", cell)}


def commented_lines(rows: Rows, names: Sequence[str]) -> set[int]:
    """Those that start with a #, unless that belongs to a name such as #12."""
    marked = {line: cells for line, cells in rows if is_marked(cells[0])}
    if not marked:
        return set()
    width = max(k + 1 for k, name in enumerate(names) if name)
    full = {line for line, cells in marked.items() if len(cells) >= width and any(cells[1:])}
    unmarked = [cells[0] for line, cells in rows if line not in marked]
    all_named_so = len(full) > len(unmarked) and (
        not unmarked or not any(marked[line][0].startswith("# ") for line in full)
    )
    if all_named_so:
        return {line for line, cells in marked.items() if not any(cells[1:])}
    numbered = numbered_names((marked[line][0] for line in full), unmarked)
    return marked.keys() - {line for line in full if marked[line][0] in numbered}
