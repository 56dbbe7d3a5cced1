"""Labels of factors and groups. 2011, 2011.0 and "2011" are one label, whatever a column's type."""

import datetime
import math
import numbers
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._latent.tables import without_categories

_TRUTHS = {"true": 1, "false": 0}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
_DATE = re.compile(r"\d{4}-\d\d")
_LABELS_SHOWN = 5
_LABELS_JUDGED = 100


def _of_number(number: float) -> Hashable:
    if not math.isfinite(number):
        return str(number)
    # A fraction may have been stored in single precision.
    return int(number) if number == int(number) else float(np.float32(number))


def _of_text(text: str) -> Hashable:
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else _of_number(float(text))
    if _DATE.match(text):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return text


def _meaning(label: object) -> Hashable:
    """What the spellings of one label have in common."""
    if isinstance(label, np.generic) and not isinstance(label, np.datetime64):
        label = label.item()
    if isinstance(label, numbers.Number):
        return _of_number(label)  # type: ignore[arg-type]
    if isinstance(label, pd.Period):
        return label.start_time
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    return _of_text(str(label).strip())


def _distinct_codes(name: object, levels: pd.Index, labels: pd.Index) -> Array:
    if levels.dtype == labels.dtype and levels.dtype.kind in "biuM":
        return levels.get_indexer(labels)
    codes = levels.astype(object).get_indexer(labels.astype(object))
    unmatched = np.flatnonzero(codes < 0)
    if not len(unmatched) or levels.inferred_type == labels.inferred_type == "string":
        return codes
    known = levels.tolist()
    by_meaning: dict[Hashable, list[int]] = {}
    for code, level in enumerate(known):
        by_meaning.setdefault(_meaning(level), []).append(code)
    for k, label in zip(unmatched, labels[unmatched].tolist(), strict=True):
        found = by_meaning.get(_meaning(label), [])
        if isinstance(label, str):  # as text, "07" and "7" are two labels
            found = [code for code in found if not isinstance(known[code], str)]
        if len(found) > 1:
            raise InputError(
                f"In {name!r}, {label!r} could be any of the levels {listed(levels[found])}. Give "
                "the column the type that it had in the data."
            )
        codes[k] = found[0] if found else -1
    return codes


def label_codes(levels: pd.Index, column: pd.Series) -> Array:
    """Each row's position among the levels, or −1 if it has no label or another one."""
    which, distinct = pd.factorize(column)
    labels = pd.Index(np.asarray(distinct, dtype=object), tupleize_cols=False)
    codes = _distinct_codes(column.name, levels, labels.infer_objects())
    return np.append(codes, -1)[which]


def levels_of(columns: Sequence[pd.Series]) -> pd.Index:
    """The sorted labels of some columns, each as it is first spelled."""
    name = columns[0].name
    levels = pd.Index([], dtype=object)
    for column in columns:
        distinct = without_categories(column.drop_duplicates())
        try:
            distinct = distinct.sort_values()
        except TypeError as error:
            raise InputError(f"The column {name!r} mixes numbers and text.") from error
        more = pd.Index(distinct.astype(object)).infer_objects()
        levels = levels.append(more[label_codes(levels, distinct) < 0]) if len(levels) else more
    with suppress(TypeError):  # one table may have numbers where another has text
        levels = levels.sort_values()
    return levels.rename(name)


def sorts_of(labels: pd.Index) -> set[str]:
    """Which of numbers, text, and times with or without a zone the first labels stand for."""
    sorts = set()
    for meaning in map(_meaning, labels[:_LABELS_JUDGED].tolist()):
        if isinstance(meaning, pd.Timestamp):
            sorts.add("dates" if meaning.tz is None else "times with a zone")
        else:
            sorts.add("text" if isinstance(meaning, str) else "numbers")
    return sorts


def listed(labels: pd.Index) -> str:
    shown = ", ".join(map(repr, labels[:_LABELS_SHOWN].tolist()))
    return shown + (", …" if len(labels) > _LABELS_SHOWN else "")


def describe_unseen(column: pd.Series, unseen: Array, levels: pd.Index) -> str:
    return (
        f"The factor {column.name!r} has levels that the data did not: "
        f"{listed(pd.Index(column[unseen].unique()))}, in "
        f"{_checks.describe_rows(unseen, column.index)}. The data had {listed(levels)}."
    )
