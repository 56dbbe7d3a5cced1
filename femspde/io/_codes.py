"""Numbers that stand for missing values, such as −9999."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from femspde._frames import LAT, LON
from femspde._types import Array, Column
from femspde.io._names import loose, name_and_unit

_USUAL = (99, 999, 9999, 99999, 999999, 99.9, 999.9, 9999.9, 99.99, 999.99, 9999.99, 32767, 32768)
_RUNS = [int(digit * n) / 10**k for digit in "789" for n in range(2, 11) for k in range(min(n, 5))]
_OTHERS = (999.25, 9998, 65535, 2**31 - 1, 2**31)
_DECIMALS = 4
_FILL_VALUES_FROM = 1e20  # as NetCDF and GeoTIFF use for missing cells
_SAME_CODE = 1e-6  # relative; a code may have been stored in single precision
_FEWEST_DISTINCT = 5  # values, to tell what the column's range is
_FEW_NEGATIVE = 0.1  # of the values; amounts may have a flag for a trace, or noise about zero
_IDENTIFIER = re.compile(
    r"(stations?|site|well|stn|sta?|wmo)(id|no|nr|number|code|name)?|(object|f)?id"
)
_PLACE = re.compile(f"{LON.pattern}|{LAT.pattern}|x|y|easting|northing")


@dataclass
class Code:
    """One that is not `certain` is often a real number too."""

    message: str
    certain: bool


def _either_precision(codes: list[float]) -> Array:
    return np.r_[codes, np.array(codes, np.float32)].astype(float).round(_DECIMALS)


_PLAIN = _either_precision([*_USUAL, *_OTHERS, *(code for code in _RUNS if code > 1000)])
_ALL = np.r_[_PLAIN, _either_precision(_RUNS)]


def masked(column: pd.Series, codes: Array) -> pd.Series:
    numbers = column.to_numpy(dtype=float, na_value=np.nan)
    for code in codes:
        if (coded := np.abs(numbers - code) <= _SAME_CODE * abs(code)).any():
            column = column.mask(coded)
    return column


def _suspect(values: Array) -> Array:
    sizes = np.minimum(np.abs(values), _FILL_VALUES_FROM)
    return np.isin(sizes.round(_DECIMALS), _ALL) | (sizes == _FILL_VALUES_FROM) | (values == -9)


def _lies_far(code: float, rest: Array) -> bool:
    # 99 is so ordinary a number that it must stand much further out, and never counts alone.
    ordinary = abs(code) < 100
    if not len(rest):
        return not ordinary
    gap = np.abs(rest - code).min()
    return bool(gap > max((3 if ordinary else 0.5) * np.ptp(rest), abs(code) / 4))


def _is_certain(code: float, values: Array) -> bool:
    sizes = np.minimum(np.abs(np.r_[code, values]), _FILL_VALUES_FROM)
    usual = np.isin(sizes.round(2), _USUAL) | (sizes == _FILL_VALUES_FROM)
    return bool(usual[0]) and _lies_far(code, values[~usual[1:]])


def _stands_out(code: float, count: int, rest: Array) -> bool:
    """For a code beyond the range of the rest."""
    plain = abs(code) >= _FILL_VALUES_FROM or np.round(abs(code), _DECIMALS) in _PLAIN
    if plain and _lies_far(code, rest):
        return True
    if len(pd.unique(rest)) < _FEWEST_DISTINCT:
        return False
    if code < 0 <= rest.min():  # among amounts, nothing else is negative
        return plain or count > 1
    gap, negative = np.abs(rest - code).min(), rest[rest < 0]
    amounts = len(negative) <= _FEW_NEGATIVE * len(rest) or len(pd.unique(negative)) == 1
    if plain and code < 0 and amounts and gap > abs(code) / 4:
        return count > 1
    return count > 1 and gap > max((0.5 if abs(code) < 100 else 0.1) * np.ptp(rest), abs(code) / 10)


def _is_named(kind: re.Pattern[str], name: Column) -> bool:
    return bool(kind.fullmatch(loose(name_and_unit(name)[0])))


def _repeats(code: float, name: Column, table: pd.DataFrame) -> int:
    """A station's place or height counts once, however many readings it has."""
    others = [other for other in table.columns if other != name]
    keys = [[other] for other in others if _is_named(_IDENTIFIER, other)]
    place = [other for other in table.columns if _is_named(_PLACE, other)]
    coded = table[name].to_numpy(dtype=float, na_value=np.nan) == code
    counts = [int(coded.sum())]
    for key in filter(None, [*keys, place]):
        stations = table.groupby(key, dropna=False, observed=True).ngroup()
        if table[name].groupby(stations).nunique().max() == 1:
            counts.append(stations[coded].nunique())
    return min(counts)


def find_code(name: Column, table: pd.DataFrame) -> Code | None:
    """A run of nines, eights or sevens that lies far from all the column's other values."""
    values = table[name].dropna().to_numpy(dtype=float)
    if not len(values) or not _suspect(np.array([values.min(), values.max()])).any():
        return None
    suspect = _suspect(values)
    rest = values[~suspect]
    least, most = rest.min(initial=np.inf), rest.max(initial=-np.inf)
    found = []
    for code, count in zip(*np.unique(values[suspect], return_counts=True), strict=True):
        if least < code < most or (code > 0 and _is_named(_IDENTIFIER, name)):
            continue
        if _stands_out(code, 1, rest) or (
            _stands_out(code, count, rest) and _repeats(code, name, table) > 1
        ):
            message = (
                f"The column {str(name)!r} holds {code:.10g} in {count:,} of {len(values):,} rows, "
                f"which looks like a code for missing values. If it is, give "
                f"na_values={code:.10g}; if not, keep_codes=True."
            )
            found.append(Code(message, _is_certain(code, values)))
    return max(found, key=lambda code: code.certain, default=None)
