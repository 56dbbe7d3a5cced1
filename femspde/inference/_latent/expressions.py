"""The Python in a formula, such as `I(a - a.mean())`, as a function of one row at a time."""

import ast
import copy
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._latent.r_spellings import refuse_caret

Value = Any  # whatever a user's expression gives
_TYPES = {"bool", "float", "int", "str"}
_STATEFUL = {"bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}
_ROW_BY_ROW = _STATEFUL | {"C", "I"}
_ROW_BY_ROW |= {"abs", "exp", "exp10", "exp2", "log", "log10", "log2", "np.where", "np.clip"}
_ROUNDING = 1e-7  # of a spline's limits, which single precision may overstep
_SAME_VALUE = 1e-11  # of the largest: vectorised and scalar arithmetic round apart
_SINGLE_ROWS = 8  # that are tried alone
_TRIED_ROWS = 1000  # that are tried together


class Coded(NamedTuple):
    """The arguments of C()."""

    data: Value
    contrasts: Value = None
    levels: Iterable[object] | None = None
    spans_intercept: bool = True


@cache
def _transforms() -> dict[str, Value]:
    from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

    @stateful_transform
    def bs(x: Value, *args: Value, _state: dict[str, Value], **options: Value) -> Value:
        """NaN beyond the knots, where formulaic would refuse all rows."""
        if "knots" not in _state or options.get("extrapolation", "raise") != "raise":
            return basis_spline(x, *args, _state=_state, **options)
        x = np.asarray(x, dtype=float)
        limits = np.array([_state["lower_bound"], _state["upper_bound"]], dtype=float)
        within = np.clip(x, *limits)
        beyond = np.abs(x - within) > _ROUNDING * np.abs(limits).max()
        basis = basis_spline(within, *args, _state=_state, **options)
        for column in basis.values():
            column[beyond] = np.nan
        return basis

    return {**TRANSFORMS, "bs": bs, "C": Coded, "exp10": lambda x: np.power(10.0, x)}


def syntax(code: str, taken: Collection[object] = ()) -> tuple[ast.expr, dict[str, str]]:
    """The tree, and {alias: column} for the names in backticks. No alias is among `taken`."""
    from formulaic.utils.code import sanitize_variable_names

    aliases: dict[str, str] = {}
    code = sanitize_variable_names(code, dict.fromkeys(taken), aliases)
    return ast.parse(code, mode="eval").body, aliases


def _mixes_rows(node: ast.AST) -> bool:
    """Whether this step could let one row's value depend on another row."""
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        elementwise = name.startswith("np.") and isinstance(getattr(np, name[3:], None), np.ufunc)
        return not (elementwise or name in _ROW_BY_ROW or name.startswith("contr."))
    if isinstance(node, ast.Attribute):
        return ast.unparse(node.value) not in ("np", "contr")
    return isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension)


class _Unquoter(ast.NodeTransformer):
    """Turns Q('a name') into an alias."""

    def __init__(self, aliases: dict[str, str]) -> None:
        self._aliases = aliases

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(column))]):
                alias = f"_quoted_{len(self._aliases)}"
                self._aliases[alias] = column
                return ast.Name(alias, ast.Load())
        return self.generic_visit(node)


class Expression:
    """One factor's `code`. `reads` is {a name in it: that column}.

    `learn` keeps what it takes from the data as a whole: a mean, a quantile, a spline's knots.
    """

    def __init__(self, code: str, present: Collection[object]) -> None:
        tree, aliases = syntax(code, present)
        refuse_caret(code, tree)
        self.code = code
        self._tree = _Unquoter(aliases).visit(tree)
        self._state: dict[str, Value] = {}
        self._learned: dict[str, Value] = {}
        self.reads = {
            name: aliases.get(name, name)
            for name in _free_names(self._tree)
            if name in aliases or name in present or name not in {*_transforms(), *_TYPES}
        }

    @property
    def compares(self) -> bool:
        return any(isinstance(node, ast.Compare) for node in ast.walk(self._tree))

    def learn(self, columns: Mapping[str, pd.Series]) -> tuple["Expression", Value]:
        """A copy that has learned from these columns, and its value there."""
        learner = copy.deepcopy(self)
        return learner, learner.first_value(columns)

    def first_value(self, columns: Mapping[str, pd.Series]) -> Value:
        """The value in the data, from which this expression learns."""
        if columns:
            self._tree = self._with_summaries_kept(self._tree, columns)
        value = self(columns)
        if columns and any(map(_mixes_rows, ast.walk(self._tree))):
            self._require_row_by_row(columns, value)
        return value

    def __call__(self, columns: Mapping[str, pd.Series]) -> Value:
        return self._evaluate(self._tree, columns, self._state)

    def _evaluate(
        self, tree: ast.AST, columns: Mapping[str, pd.Series], state: dict[str, Value]
    ) -> Value:
        from formulaic.utils.stateful_transforms import stateful_eval

        own = {name: columns[column] for name, column in self.reads.items()}
        names = _transforms() | self._learned | own
        # formulaic keeps the state of only one among calls that are spelled alike.
        tree = copy.deepcopy(tree)
        for k, node in enumerate(ast.walk(tree)):
            match node:
                case ast.Call(ast.Name(name) as function) if name in _STATEFUL:
                    function.id = f"_{name}_{k}"
                    names[function.id] = _transforms()[name]
        with np.errstate(all="ignore"):
            return stateful_eval(ast.unparse(tree), names, None, state, None)

    def _with_summaries_kept(self, node: Value, columns: Mapping[str, pd.Series]) -> Value:
        """The tree, with a name for each part that sums the columns up, such as a.mean()."""
        if not isinstance(node, ast.AST) or isinstance(node, ast.Lambda | ast.comprehension):
            return node
        free = set(_free_names(node))
        if _mixes_rows(node) and free & set(self.reads):
            value = self._evaluate(node, columns, {})
            if _is_summary(value, next(iter(columns.values())).index):
                name = f"_learned_{len(self._learned)}"
                self._learned[name] = value
                return ast.Name(name, ast.Load())
        if isinstance(node, ast.ListComp | ast.GeneratorExp):
            return node
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, field, [self._with_summaries_kept(c, columns) for c in child])
            else:
                setattr(node, field, self._with_summaries_kept(child, columns))
        return node

    def _require_row_by_row(self, columns: Mapping[str, pd.Series], value: Value) -> None:
        whole = _as_array(value)
        finite = whole[np.isfinite(whole)] if whole.dtype.kind == "f" else 0.0
        tolerance = _SAME_VALUE * np.abs(finite).max(initial=0)
        for rows in _trials(len(next(iter(columns.values())))):
            some = {name: c.iloc[rows].reset_index(drop=True) for name, c in columns.items()}
            try:
                same = _agree(_as_array(self(some)), whole[rows], tolerance)
            except (ArithmeticError, LookupError, TypeError, ValueError):
                same = False
            if not same:
                raise InputError(
                    f"In the formula, {self.code} depends on the other rows or on their order, so "
                    "it would mean something else in a new table. Compute it as a column."
                )


def _free_names(tree: ast.AST) -> list[str]:
    """Those that are neither called nor bound by a lambda or a comprehension."""
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    return sorted({name.id for name in names} - bound)


def _is_summary(value: Value, rows: pd.Index) -> bool:
    if isinstance(value, Coded):
        return False
    if isinstance(value, pd.Series | pd.DataFrame):
        return len(value) != len(rows)
    if isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray | list | tuple):
        return np.shape(value)[:1] != (len(rows),)
    return bool(pd.api.types.is_scalar(value))


def _trials(count: int) -> Iterator[Array]:
    """Rows alone, and some in reverse."""
    yield from np.unique(np.linspace(0, count - 1, _SINGLE_ROWS).astype(int))[:, None]
    yield np.arange(count)[:: -(1 + count // _TRIED_ROWS)]


def _as_array(value: Value) -> Array:
    value = value.data if isinstance(value, Coded) else value
    value = getattr(value, "__wrapped__", value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)


def _agree(first: Array, second: Array, tolerance: float) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True))
    return bool(np.all((first == second) | (pd.isna(first) & pd.isna(second))))
