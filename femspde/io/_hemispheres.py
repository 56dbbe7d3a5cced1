"""Degrees whose hemisphere is in their name, their unit or another column."""

import re

import pandas as pd

from femspde._errors import InputError, InputWarning, warn
from femspde._types import Column
from femspde.io._contents import Distinct, example
from femspde.io._names import loose

EAST_WEST, NORTH_SOUTH = ("east", "west"), ("north", "south")
_ITS_COLUMN = re.compile(r".*hemi?(sphere?)?|ew|we|ns|sn|eastwest|northsouth|(gps)?(lon|lng|lat).*")
_ITS_NEIGHBOUR = re.compile(r".{0,3}|column\d+|direction|sign|side")


def _mention(hemisphere: str) -> str:
    """As in "deg W", "degW" and "degrees_west", but not the s of "degrees"."""
    letter = hemisphere[0].upper()
    return rf"(?i:{hemisphere})|(?:(?<![A-Za-z])(?i:{letter})|(?<=[a-z]){letter})(?=\W*$)"


def without_hemisphere(name: str) -> str:
    return re.sub(f"{_mention('west')}|{_mention('south')}", "", name)


def _by_label(column: pd.Series, unit: str, hemispheres: tuple[str, str]) -> pd.Series | None:
    positive, negative = hemispheres
    label = next((t for t in (unit, str(column.name)) if re.search(_mention(negative), t)), None)
    explains_signs = rf"(?i){positive}|neg|\b{positive[0]}\b"
    if label is None or re.search(explains_signs, label.replace("_", " ")):
        return None
    if not (column < 0).any():
        return -column
    if (column > 0).any():
        raise InputError(
            f"the column {column.name!r} is in degrees {negative}, but has both signs, as in "
            f"{example(column[column < 0])}. Make {negative} negative, and take it out of the "
            "name and the unit."
        )
    warn(
        f"The column {column.name!r} is in degrees {negative} and is negative already, so it is "
        f"taken as {negative}. If the places are {positive}, drop the signs and that word.",
        InputWarning,
    )
    return column


def _signs(cells: pd.Series, hemispheres: tuple[str, str]) -> pd.Series:
    signs = {w: s for word, s in zip(hemispheres, (1, -1), strict=True) for w in (word, word[0])}
    distinct = Distinct(cells.astype(object))
    return distinct.spread(distinct.values.dropna().map(loose).map(signs).astype(float))


def signed(
    column: pd.Series, unit: str, table: pd.DataFrame, hemispheres: tuple[str, str]
) -> tuple[pd.Series, Column | None]:
    """With west and south negative; and the column of `table` that gave the signs, if one did."""
    following = table.columns[table.columns.get_loc(column.name) + 1 :][:1]
    for name, cells in table.items():
        named = _ITS_COLUMN.fullmatch(loose(name))
        if cells.dtype.kind != "O" or not (named or name in following):
            continue
        signs = _signs(cells, hemispheres)
        odd = cells[signs.isna() & cells.notna()]
        if signs.isna().all() or (len(odd) and not named):
            continue
        if len(odd):
            raise InputError(
                f"the column {name!r} has the hemispheres of {column.name!r}, but {example(odd)} "
                f"is neither {' nor '.join(hemispheres)}."
            )
        if named or _ITS_NEIGHBOUR.fullmatch(loose(name)):
            return column.where(column < 0, column * signs), name
        if ((signs < 0) & (column > 0)).any():
            warn(
                f"The column {name!r} is not taken for the hemisphere of {column.name!r}. If it is "
                "that, call it 'hemisphere'.",
                InputWarning,
            )
    labelled = _by_label(column, unit, hemispheres)
    return column if labelled is None else labelled, None
