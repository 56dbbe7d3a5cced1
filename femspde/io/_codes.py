"""Numbers that stand for missing values, such as −9999."""

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import Array

_USUAL = (99, 999, 9999, 99999, 999999, 99.9, 999.9, 9999.9, 99.99, 999.99, 9999.99, 32767, 32768)
_RUNS = [int(digit * n) / 10**k for digit in "789" for n in range(2, 11) for k in range(min(n, 5))]
_OTHERS = (999.25, 9998, 65535, 2**31 - 1, 2**31)
_DECIMALS = 4
_FILL_VALUES_FROM = 1e20  # as NetCDF and GeoTIFF use for missing cells
_SAME_CODE = 1e-6  # relative; a code may have been stored in single precision
_FEWEST_DISTINCT = 5  # values, to tell what the column's range is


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


def _stands_out(code: float, count: int, rest: Array) -> bool:
    """For a code beyond the range of the rest."""
    # 99 is so ordinary a number that it must stand much further out, and never counts alone.
    ordinary = abs(code) < 100
    plain = abs(code) >= _FILL_VALUES_FROM or np.round(abs(code), _DECIMALS) in _PLAIN
    if not len(rest):
        return plain and not ordinary
    gap, spread = np.abs(rest - code).min(), np.ptp(rest)
    if plain and gap > max((3 if ordinary else 0.5) * spread, abs(code) / 4):
        return True
    if len(pd.unique(rest)) < _FEWEST_DISTINCT:
        return False
    if code < 0 <= rest.min():  # among amounts, nothing else is negative
        return plain or count > 1
    return count > 1 and gap > max((0.5 if ordinary else 0.1) * spread, abs(code) / 10)


def require_no_code(name: str, column: pd.Series) -> None:
    """Refuse a run of nines, eights or sevens that lies far from all the column's other values."""
    values = column.dropna().to_numpy(dtype=float)
    if not len(values) or not _suspect(np.array([values.min(), values.max()])).any():
        return
    suspect = _suspect(values)
    rest = values[~suspect]
    least, most = rest.min(initial=np.inf), rest.max(initial=-np.inf)
    for code, count in zip(*np.unique(values[suspect], return_counts=True), strict=True):
        if not least < code < most and _stands_out(code, count, rest):
            raise InputError(
                f"The column {name!r} holds {code:.10g} in {count:,} of {len(values):,} rows, "
                f"which looks like a code for missing values. If it is, give "
                f"na_values={code:.10g}; if not, keep_codes=True."
            )
