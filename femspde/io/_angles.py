"""Longitudes and latitudes spelled as 52.1N or as 52°06′00″N."""

import re
import unicodedata

import pandas as pd

from femspde._errors import InputError
from femspde.io._contents import Distinct, example, most

_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = (
    rf"([NSEWnsew])?\s*([-+])?\s*{_PART}"
    rf"(?:(?:\s*(?:°|deg|d)\s*|[:\s-]+){_PART}"
    rf"(?:(?:\s*['m]\s*|[:\s-]+){_PART}\s*(?:\"|'')?|\s*['m])?|\s*(?:°|deg))?"
    r"\s*([NSEWnsew])?"
)
_SIGNS = str.maketrans("º˚′’‘´″”“−–", "°°''''\"\"\"--")
_AXES = {"N": "y", "S": "y", "E": "x", "W": "x"}
_DEGREE_DIGITS = {"x": 3, "y": 2}
_FARTHEST = {"x": 360, "y": 90}


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.translate(_SIGNS)).strip()
    return re.sub(r"(m\s*[\d.,]+)s", r'\1"', text)  # in 52d6m0s, the s is not for south


def _unpacked(number: str, axis: str) -> list[str]:
    """The parts of DDMM or DDMMSS, as WMO and GPS lists write them; any other number whole."""
    start = _DEGREE_DIGITS[axis]
    digits = len(number.partition(".")[0])
    if digits == start + 2:
        return [number[:start], number[start:]]
    if digits == start + 4:
        return [number[:start], number[start : start + 2], number[start + 2 :]]
    return [number]


def _angle(text: str) -> tuple[float, str] | None:
    """Its degrees, and its hemisphere or sign."""
    if not (found := re.fullmatch(_ANGLE, text)):
        return None
    before, sign, *numbers, after = found.groups()
    letter = (before or after or "").upper()
    if (before and after) or (sign == "-" and letter in ("N", "E")):
        return None
    parts = [number.replace(",", ".") for number in numbers if number]
    if letter and len(parts) == 1:
        parts = _unpacked(parts[0], _AXES[letter])
    if any("." in part for part in parts[:-1]) or any(float(part) > 60 for part in parts[1:]):
        return None
    size = sum(float(part) / 60**k for k, part in enumerate(parts))
    if size > _FARTHEST[_AXES.get(letter, "x")]:
        return None
    return -size if sign == "-" or letter in ("S", "W") else size, letter or sign or ""


def degrees(name: str, cells: pd.Series) -> tuple[pd.Series, str | None] | None:
    """A column of text as degrees, and "x" or "y" if its letters tell; None if it is not angles."""
    distinct = Distinct(cells.astype(object))
    given = distinct.values.dropna().astype(str).astype(object)
    text = given.map(_tidy)
    spelled = text.str.contains(r"[NSEWnsew°:]|\d[-\sd]+\d") & text.str.fullmatch(_ANGLE)
    if not most(text, _ANGLE) or not spelled.any():
        return None
    angles = text.map(_angle)
    if angles.isna().any():
        raise InputError(
            f"The column {name!r} holds angles, but {example(given[angles.isna()])} is not one. "
            "Write it as -52.1, 52.1S or 52°06'00\"S; if it means missing, give "
            f"na_values={given[angles.isna()].iloc[0]!r}."
        )
    marks = angles.str[1]
    axes = marks.map(_AXES).dropna()
    if axes.nunique() > 1:
        odd = given[axes.index[axes != axes.iloc[0]]]
        raise InputError(f"The column {name!r} mixes longitudes and latitudes: {example(odd)}.")
    values = angles.str[0].astype(float)
    if marks.isin(["S", "W"]).any() and (bare := (marks == "") & (values != 0)).any():
        raise InputError(
            f"In the column {name!r}, {example(given[bare])} lacks the N, S, E or W that others "
            "have. Add it."
        )
    return distinct.spread(values), next(iter(axes), None)
