"""Users' tables, and their columns in plain types."""

import numbers
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._frames import as_pandas
from femspde._types import Array, Column

EXACT_INTEGERS = 2**53  # a float holds every whole number below this
_COLUMNS_SHOWN = 30


def as_table(name: str, data: object) -> pd.DataFrame:
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, Mapping):
        raise InputError(f"{name} must be a DataFrame, not a {type(data).__name__}.")
    try:
        return pd.DataFrame({column: as_pandas(values) for column, values in data.items()})
    except ValueError as error:
        raise InputError(f"{name} is not a table: {error}.") from error


def require_columns(name: str, data: pd.DataFrame, columns: Iterable[Column]) -> None:
    for column in columns:
        if column not in data.columns:
            present = ", ".join(map(repr, data.columns[:_COLUMNS_SHOWN]))
            raise InputError(f"{name} has no column {column!r}. Its columns are {present}.")
        if not isinstance(data[column], pd.Series):
            raise InputError(f"{name} has more than one column called {column!r}.")


def is_missing(column: pd.Series) -> Array:
    """Arrow's floats and pandas' nullable ones can hold a NaN that they do not count as missing."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy()


def is_whole(values: Array) -> bool:
    return bool(np.all((np.rint(values) == values) & (np.abs(values) < EXACT_INTEGERS)))


def holds_numbers(column: pd.Series) -> bool:
    """Whether a `plain` column holds numbers or booleans."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def has_long_integers(column: pd.Series) -> bool:
    return column.dtype.kind in "iu" and bool((column.abs() >= EXACT_INTEGERS).any())


def plain(column: pd.Series) -> pd.Series:
    """The same values as NumPy's numbers, booleans or times, or as categories, text or objects."""
    if isinstance(column.dtype, pd.ArrowDtype):
        converted = column.array.__arrow_array__().to_pandas()
        column = converted.set_axis(column.index).rename(column.name)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if column.dtype == object:
        return _from_objects(column)
    if column.dtype.kind in "biuf" and not isinstance(column.dtype, np.dtype):
        if column.hasnans and has_long_integers(column):
            return column.astype(object)
        dtype = float if column.hasnans else column.dtype.numpy_dtype
        return pd.Series(column.to_numpy(dtype=dtype), column.index, name=column.name)
    return column


def _from_objects(column: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        return column
    if kind == "integer" and column.hasnans and has_long_integers(column.dropna().infer_objects()):
        return column
    column = column.infer_objects()
    if column.dtype != object:
        return column
    if not all(isinstance(value, numbers.Number | np.bool_) for value in column.dropna()):
        return column
    values = _checks.floats(str(column.name), column)
    if is_whole(values):
        values = values.astype(np.int64)
    elif np.any(np.abs(values) >= EXACT_INTEGERS):  # labels, whose last digits count
        return column
    return pd.Series(values, column.index, name=column.name)


def without_categories(column: pd.Series) -> pd.Series:
    """A `plain` column, with the values themselves in place of any categories."""
    column = plain(column)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    categories = plain(pd.Series(column.cat.categories))
    if column.hasnans and has_long_integers(categories):
        categories = categories.astype(object)
    values = categories.array.take(column.cat.codes.to_numpy(), allow_fill=column.hasnans)
    return plain(pd.Series(values, column.index, name=column.name))


def as_numbers(subject: str, column: pd.Series) -> pd.Series:
    """Numbers or booleans, also from text that spells them. `subject` opens the message."""
    column = without_categories(column)
    if holds_numbers(column) or pd.api.types.infer_dtype(column) == "integer":
        return column
    if column.dtype.kind in "Mm":
        raise InputError(f"{subject} must be numeric, but holds times.")
    text = column.astype(str).str.strip().str.lower().replace({"true": "1", "false": "0"})
    values = plain(pd.to_numeric(text.mask(column.isna()), errors="coerce"))
    if (unread := (values.isna() & column.notna()).to_numpy()).any():
        raise InputError(
            f"{subject} must be numeric, but holds text in "
            f"{_checks.describe_rows(unread, column.index)}, such as {column[unread].iloc[0]!r}."
        )
    return values
