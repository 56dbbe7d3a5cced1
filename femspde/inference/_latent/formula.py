"""Formulas, through formulaic."""

import ast
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Column

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec, SimpleFormula


def as_table(name: str, data: object) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, Mapping):
        raise InputError(f"{name} must be a DataFrame, not a {type(data).__name__}.")
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise InputError(f"{name} is not a table: {error}.") from error


def require_columns(name: str, data: pd.DataFrame, columns: Iterable[Column]) -> None:
    for column in columns:
        if column not in data.columns:
            present = ", ".join(map(repr, data.columns[:30]))
            raise InputError(f"{name} has no column {column!r}. Its columns are {present}.")
        if not isinstance(data[column], pd.Series):
            raise InputError(f"{name} has more than one column called {column!r}.")


@contextmanager
def _explained(text: str) -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
        if "categories outside" in str(error):
            unseen = str(error).partition("{")[2].partition("}")[0]
            raise InputError(
                f"A factor in {text!r} has levels that the data did not: {unseen}."
            ) from error
        raise InputError(f"formula {text!r} cannot be evaluated: {error}") from error


class Formula:
    """`response ~ covariates`. After `learn`, it encodes any table as it did the first."""

    def __init__(self, text: str, data: pd.DataFrame) -> None:
        import formulaic
        from formulaic.transforms import TRANSFORMS

        if not isinstance(text, str) or text.count("~") != 1 or not text.split("~")[0].strip():
            raise InputError(f"formula must be text like 'y ~ x' or 'y ~ 1', not {text!r}.")
        self.text = text
        with _explained(text):
            parsed: Any = formulaic.Formula(text)
            self._left, self._right = parsed.lhs, parsed.rhs
        if not isinstance(self._right, formulaic.SimpleFormula):
            raise InputError(
                f"formula {text!r} has '|'. For group effects, add an IID term to fields."
            )

        def columns(side: "SimpleFormula") -> list[str]:
            names = sorted(map(str, _variables(side)))
            roots = [name if name in data.columns else name.split(".")[0] for name in names]
            wanted = [name for name in roots if name in data.columns or name not in TRANSFORMS]
            require_columns("data", data, wanted)
            return list(dict.fromkeys(wanted))

        with _explained(text):
            _variables(self._right)
        self.responses = columns(self._left)
        self.covariates = columns(self._right)

    def _evaluate(self, side: "SimpleFormula | ModelSpec", data: pd.DataFrame) -> "ModelMatrix":
        with _explained(self.text):
            return side.get_model_matrix(data, context={}, na_action="ignore", output="numpy")

    def response(self, data: pd.DataFrame) -> Array:
        """The left side, for rows where none of its columns is missing."""
        table = _plain(data[self.responses])
        for column in self.responses:
            if not pd.api.types.is_numeric_dtype(table[column]):
                text = pd.to_numeric(table[column], errors="coerce").isna().to_numpy()
                where = f" in {_checks.describe_rows(text, data.index)}" if text.any() else ""
                raise InputError(f"The response {column!r} must be numeric, but holds text{where}.")
        values = np.asarray(self._evaluate(self._left, table), dtype=float)
        if values.shape[1] != 1:
            raise InputError(
                f"formula {self.text!r} must have one response; see JointModel for several."
            )
        return _checks.all_finite(f"The response {str(self._left)!r}", values[:, 0], data.index)

    def learn(self, data: pd.DataFrame) -> Array:
        matrix = self._evaluate(self._right, _plain(data[self.covariates]))
        self._spec = matrix.model_spec
        self.names: list[str] = list(self._spec.column_names)
        self._numeric = [
            c for c in self.covariates if pd.api.types.is_numeric_dtype(_plain(data[[c]])[c])
        ]
        return self._checked(matrix, data)

    def covariates_at(self, data: pd.DataFrame) -> Array:
        if not self.covariates or not len(data):
            return np.ones((len(data), len(self.names)))
        table = _plain(data[self.covariates])
        for column in self._numeric:
            if table[column].dtype.kind not in "biuf":
                table[column] = _checks.floats(column, table[column])
        return self._checked(self._evaluate(self._spec, table), data)

    def _checked(self, matrix: "ModelMatrix", data: pd.DataFrame) -> Array:
        values = np.asarray(matrix, dtype=float).reshape(len(data), len(self.names))
        for name, column in zip(self.names, values.T, strict=True):
            _checks.all_finite(f"The covariate {name!r}", column, data.index)
        return values


def python_factors(side: "SimpleFormula") -> Iterator[tuple[ast.expr, dict[str, str]]]:
    """The syntax of each factor that formulaic would evaluate, with the aliases of quoted names."""
    from formulaic.utils.code import sanitize_variable_names

    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "python":
            aliases: dict[str, str] = {}
            code = sanitize_variable_names(factor.expr, {}, aliases)
            yield ast.parse(code, mode="eval").body, aliases


def _variables(side: "SimpleFormula") -> set[str]:
    """The names that a side of a formula reads. formulaic's own list misses the arguments of
    stateful transforms such as `bs`."""
    found = {f.expr for term in side for f in term.factors if f.eval_method.value == "lookup"}
    for tree, aliases in python_factors(side):
        called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        names = (n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called)
        found |= {aliases.get(name, name) for name in names}
    return found


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """Columns in the types that formulaic reads as meant, on a fresh index."""
    table = table.reset_index(drop=True).infer_objects()
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            table[name] = column.cat.remove_unused_categories()
        elif pd.api.types.is_string_dtype(column):
            table[name] = column.astype(object)
        elif pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
            table[name] = column.to_numpy(
                dtype=column.dtype.numpy_dtype if not column.hasnans else float
            )
    return table
