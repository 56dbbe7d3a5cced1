"""Wide tables, with a column for each time or each station, as one row for each reading."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import Column
from femspde.cli._table import note
from femspde.cli._times import month_number, named_parts
from femspde.io._contents import Contents
from femspde.io._dates import DATE_SHAPE
from femspde.io._names import loose, name_and_unit

_YEAR = r"(?:1[89]|2[01])\d\d"
_TIME = rf"{_YEAR}(?:[-./]\d\d?|\d\d|\d{{4}}|\d{{6}})?|[2-4]\d{{4}}|(?=.*\d\D.*\d){DATE_SHAPE}"
_COUNTED = r"\d{1,3}"
_FEWEST_COUNTED = 3  # x1 and x2 are more likely coordinates


def _by_prefix(names: Sequence[Column], pattern: str, value: str) -> dict[Column, str]:
    """{column: what follows the prefix}, of those like temp_2011 that hold this value."""
    groups: dict[str, dict[Column, str]] = defaultdict(dict)
    for name in names:
        text = name_and_unit(name)[0].replace("_", "-")
        if found := re.fullmatch(rf"(\D*?)[-. ]?({pattern})", text):
            monthly = month_number(found[1]) and pattern == _TIME  # as in Jul 2011
            label = text if monthly else re.sub(r"^(\d{4})\.(\d\d)$", r"\1-\2", found[2])
            groups["" if monthly else loose(found[1])][name] = label
    fewest = _FEWEST_COUNTED if pattern == _COUNTED else 2
    groups = {prefix: group for prefix, group in groups.items() if len(group) >= fewest}
    if len(groups) > 1 and loose(value) not in groups:
        raise InputError(
            f"it has a column for each time of {' and '.join(map(repr, groups))}. Name one of "
            "these as --value."
        )
    return groups.get(loose(value)) or next(iter(groups.values()), {})


def time_columns(names: Sequence[Column], value: str) -> tuple[dict[Column, str], str | None]:
    """{column: its time}, and the part of a date that this is if other columns have the rest."""
    if dated := _by_prefix(names, _TIME, value):
        return dated, None
    parts = named_parts(names)
    months = {name: str(number) for name in names if (number := month_number(name))}
    if len(months) > 1 and "month" not in parts:
        return months, "month" if "year" in parts else None
    counted = {name: str(int(k)) for name, k in _by_prefix(names, _COUNTED, value).items()}
    if "year" not in parts or "day" in parts:
        return counted, None
    return counted, "day" if "month" in parts else "month" if len(counted) == 12 else "doy"


def melted(contents: Contents, labels: Mapping[Column, str], key: str, value: str) -> Contents:
    """The columns in `labels` as one, `value`, beside their labels in `key`. A row is known by its
    line and its column."""
    columns = list(labels)
    table = contents.as_it_came() if contents.is_parsed else contents.table
    if key in table.columns or value in table.columns:
        raise InputError(f"it is wide, and has a column {key!r} already. Rename that.")
    units = {contents.units.get(name) or name_and_unit(name)[1] for name in columns}
    if len(stated := sorted(filter(None, units))) > 1:
        raise InputError(f"its columns of values are in different units: {' and '.join(stated)}.")
    filled = table[columns].notna() & (table[columns] != "")
    rows, places = np.nonzero(filled.to_numpy())
    index = [f"{table.index[row]}:{columns[k]}" for row, k in zip(rows, places, strict=True)]
    keys = np.array(list(labels.values()), dtype=object)[places]

    def long(wide: pd.DataFrame) -> pd.DataFrame:
        values = pd.Series(wide[columns].to_numpy()[rows, places], index).infer_objects()
        rest = wide.drop(columns=columns).iloc[rows].set_axis(index)
        return rest.assign(**{key: keys, value: values})

    left_out = list(contents.left_out)
    if empty := filled.size - len(rows):
        left_out.append(f"Left out {empty:,} of the wide table's {filled.size:,} cells, as empty.")
        note(left_out[-1])
    return replace(
        contents,
        table=long(table),
        original=lambda: long(contents.as_it_came()),
        is_parsed=False,
        units=contents.units | ({value: stated[0]} if stated else {}),
        left_out=left_out,
    )
