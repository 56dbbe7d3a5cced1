"""The factors of a formula: columns and expressions, each either numbers or levels."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._latent.expressions import Coded, Expression, Value
from femspde.inference._latent.labels import describe_unseen, label_codes
from femspde.inference._latent.tables import has_long_integers, holds_numbers, is_whole, plain

_SPELLS_NUMBERS = re.compile(r"\b(str|hashed)\b")  # as text, 2011.0 is not 2011


def _has_labels(value: Value) -> bool:
    if isinstance(value, Coded):
        return True
    if hasattr(value, "__formulaic_metadata__"):  # a transform that encodes itself
        return False
    return np.ndim(value) == 1 and plain(pd.Series(value)).dtype.kind in "OUS"


class Factor:
    """One factor, by its `code` in the formula. It has `levels` unless it gives numbers.

    Arithmetic is done in double precision. Only labels, and code that floats cannot run, see the
    data's integers as integers.
    """

    def __init__(self, code: str, is_column: bool, present: Collection[object]) -> None:
        self.code = code
        self.expression = None if is_column else Expression(code, present)
        self.columns = [code] if self.expression is None else list(self.expression.reads.values())
        self.levels: pd.Index | None = None
        self._integers: set[str] = set()
        self._booleans: set[str] = set()

    def _inputs(self, data: pd.DataFrame) -> dict[str, pd.Series]:
        return {name: self._input(name, data[name].reset_index(drop=True)) for name in self.columns}

    def _input(self, name: str, column: pd.Series) -> pd.Series:
        column = plain(column)
        if not holds_numbers(column):
            is_text = isinstance(column.dtype, pd.StringDtype)
            return column.astype(object) if is_text and self.expression else column
        if name in self._booleans and (column.dtype == bool or column.isin([0, 1]).all()):
            return column.astype(bool)
        if name in self._integers and (column.dtype.kind != "f" or is_whole(column.to_numpy())):
            return column if column.dtype == np.uint64 else column.astype(np.int64)
        return column.astype(float)

    def learn(self, data: pd.DataFrame) -> Value:
        """The value in the data, for formulaic to encode."""
        self._booleans = {name for name in self.columns if data[name].dtype == bool}
        value = self._first_value(data)
        if _has_labels(value):
            given = value.levels if isinstance(value, Coded) else None
            labels = self._labels(value, data.index)
            found = labels.astype("category").cat.remove_unused_categories().cat.categories
            self.levels = found if given is None else pd.Index(list(given))
        elif getattr(value, "dtype", np.dtype(float)).kind in "Mm":
            raise InputError(
                f"In the formula, {self.code} holds times. Count them as numbers for a trend, or "
                f"write C({self.code}) for a level at each."
            )
        return self._encodable(value, data.index)

    def _first_value(self, data: pd.DataFrame) -> Value:
        if self.expression is None:
            return self._inputs(data)[self.code]
        unlearned = self.expression
        integers = {name for name in self.columns if data[name].dtype.kind in "iu"}
        exact = _SPELLS_NUMBERS.search(self.code) or any(
            has_long_integers(data[c]) for c in integers
        )
        try:
            if not exact:
                self.expression, value = unlearned.learn(self._inputs(data))
                if not (integers and _has_labels(value)):
                    return value
        except (TypeError, ValueError, LookupError):
            if not integers:
                raise
        self._integers = integers
        self.expression, value = unlearned.learn(self._inputs(data))
        return value

    def _value(self, data: pd.DataFrame) -> Value:
        inputs = self._inputs(data)
        return inputs[self.code] if self.expression is None else self.expression(inputs)

    def _labels(self, value: Value, rows: pd.Index) -> pd.Series:
        labels = value.data if isinstance(value, Coded) else value
        labels = pd.Series(getattr(labels, "__wrapped__", labels), name=self.code)
        return labels.set_axis(rows)

    def at(self, data: pd.DataFrame) -> Value:
        """The value in any rows, for formulaic to encode."""
        return self._encodable(self._value(data), data.index)

    def _encodable(self, value: Value, rows: pd.Index) -> Value:
        from formulaic.transforms import C

        if self.levels is None:
            return plain(value) if type(value) is pd.Series else value
        labels = self._labels(value, rows)
        codes = label_codes(self.levels, labels)
        if (codes < 0).any():
            _checks.all_finite(self.code, np.where(labels.isna(), np.nan, 0), rows)
            raise InputError(describe_unseen(labels, codes < 0, self.levels))
        column = pd.Series(pd.Categorical.from_codes(codes, self.levels))
        if isinstance(value, Coded):
            return C(column, value.contrasts, spans_intercept=value.spans_intercept)
        return column

    def undefined(self, data: pd.DataFrame) -> tuple[Array, str | None]:
        """The rows in which it has no value, and a description of any unseen levels."""
        value = self._value(data)
        if self.levels is not None:
            labels = self._labels(value, data.index)
            unseen = label_codes(self.levels, labels) < 0
            return unseen, describe_unseen(labels, unseen, self.levels) if unseen.any() else None
        value = getattr(value, "__wrapped__", value)
        undefined = np.zeros(len(data), bool)
        for part in map(np.asarray, value.values() if isinstance(value, dict) else [value]):
            if part.dtype.kind == "f" and part.ndim:
                undefined |= ~np.isfinite(part).reshape(len(data), -1).all(axis=1)
        return undefined, None
