"""Checks of users' arguments. Each returns the clean value or raises an InputError."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import Array, Seed

T = TypeVar("T")

# A message is to be read, so its lists are cut short.
_ROWS_SHOWN = 5
_CHOICES_SHOWN = 30


def row_labels(values: object) -> pd.Index | None:
    """The index of a Series or a DataFrame, by which a message can name rows."""
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def describe_rows(mask: Array, labels: pd.Index | None = None) -> str:
    """Say which rows are flagged, as in "2 rows (3, 17)", by label if there are labels."""
    where = np.flatnonzero(mask)
    shown = ", ".join(str(row if labels is None else labels[row]) for row in where[:_ROWS_SHOWN])
    more = ", …" if len(where) > _ROWS_SHOWN else ""
    return f"{len(where):,} row{'' if len(where) == 1 else 's'} ({shown}{more})"


def finite(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {number:g}.")
    return number


def probability(name: str, value: object) -> float:
    number = finite(name, value)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {number:g}.")
    return number


def count(name: str, value: object, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: object, choices: Iterable[T]) -> T:
    options = list(choices)
    if not any(np.isscalar(value) and value == option for option in options):
        close = difflib.get_close_matches(str(value), [str(option) for option in options], n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        listed = ", ".join(map(repr, options[:_CHOICES_SHOWN])) or "(there are none)"
        raise InputError(f"{name} must be one of {listed}; got {value!r}.{hint}")
    return cast(T, value)


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(f"rng must be a seed or a numpy Generator, not {rng!r}.") from error


def _holds_masks(values: object) -> bool:
    if not isinstance(values, list | tuple) or not values:
        return False
    return any(map(np.ma.isMaskedArray, values)) or _holds_masks(values[0])


def floats(name: str, values: Any) -> Array:
    """Convert to an array of floats, with NaN for missing and masked entries."""
    try:
        if hasattr(values, "iloc"):
            return values.to_numpy(dtype=float, na_value=np.nan)
        if _holds_masks(values):  # which numpy.asarray would drop
            return np.array([floats(name, part) for part in values])
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from error


def all_finite(name: str, values: Array, labels: pd.Index | None = None) -> Array:
    bad = np.atleast_1d(~np.isfinite(values))
    if bad.any():
        rows = describe_rows(np.asarray(bad.reshape(len(bad), -1).any(axis=1)), labels)
        raise InputError(f"{name} has missing or infinite values in {rows}.")
    return values


def vector(name: str, values: object, length: int) -> Array:
    """One finite number for each of `length` rows; a single number serves them all."""
    array = floats(name, values)
    if array.shape not in ((), (length,)):
        raise InputError(f"{name} must be one number or {length}, not of shape {array.shape}.")
    return all_finite(name, np.broadcast_to(array, (length,)).copy())


def points(name: str, values: object, widths: Iterable[int]) -> Array:
    """An (n, d) array of finite coordinates, with d among `widths`."""
    allowed = tuple(widths)
    array = floats(name, values)
    given_shape = array.shape
    if array.ndim < 2:
        one_point = array.size in allowed and 1 not in allowed
        array = array.reshape(1, -1) if one_point else array.reshape(-1, 1)
    if array.ndim != 2 or array.shape[1] not in allowed:
        columns = " or ".join(map(str, allowed))
        raise InputError(
            f"{name} must have one row per point and {columns} column(s), not shape {given_shape}."
        )
    return all_finite(name, array, row_labels(values))
