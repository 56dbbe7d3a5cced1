"""Formulas. formulaic parses them and lays out the columns, from factors that we evaluate."""

import ast
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array
from femspde.inference._latent.expressions import Value, syntax
from femspde.inference._latent.factors import Factor
from femspde.inference._latent.r_spellings import refuse_r_spellings
from femspde.inference._latent.reopening import reopened_version
from femspde.inference._latent.tables import as_numbers, require_columns

if TYPE_CHECKING:
    from formulaic import ModelSpec, SimpleFormula

# Coefficients are dense, so a term's levels cost memory with the rows and time with their cube.
_MOST_LEVELS = 5000
_MANY_LEVELS = 1000  # more are refused if they have few rows each, or fill `_LARGE_DESIGN`
_LARGE_DESIGN = 2e8  # entries
_LARGEST_DESIGN = 2e9
_FEWEST_IDENTIFIERS = 100  # so many rows, each with its own level, are named by the factor


@contextmanager
def _explained(text: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # a formula holds the user's own code
        raise InputError(f"formula {text!r} cannot be evaluated: {error}") from error


class _Side:
    """One side of a formula, with its `factors` by their code and the `columns` that they read."""

    def __init__(self, parsed: "SimpleFormula", data: pd.DataFrame) -> None:
        import formulaic
        from formulaic.parser import types

        self.text = str(parsed)
        self.factors: dict[str, Factor] = {}
        terms = []
        for term in parsed:
            looked_up = []
            for factor in term.factors:
                method = factor.eval_method.value
                if method != "literal":
                    self.factors[factor.expr] = Factor(
                        factor.expr, method == "lookup", data.columns
                    )
                    factor = types.Factor(factor.expr, eval_method="lookup")
                looked_up.append(factor)
            terms.append(types.Term(looked_up))
        self._terms = formulaic.SimpleFormula(terms, _ordering="none")
        self._spec: ModelSpec | None = None
        self.columns = sorted({name for f in self.factors.values() for name in f.columns})
        require_columns("data", data, self.columns)

    @property
    def names(self) -> list[str]:
        return [] if self._spec is None else list(self._spec.column_names)

    @property
    def terms(self) -> dict[str, tuple[set[str], list[int]]]:
        """{each term: the columns that it reads, and its positions among the `names`}."""
        found = {}
        for term, positions in {} if self._spec is None else self._spec.term_indices.items():
            factors = [self.factors[f.expr] for f in term.factors if f.expr in self.factors]
            name = ":".join(factor.code for factor in factors) or "Intercept"
            found[name] = ({column for f in factors for column in f.columns}, list(positions))
        return found

    def matrix(self, data: pd.DataFrame) -> Array:
        """(n_rows, len(names)). The first table is the one that is learned from."""
        learning = self._spec is None
        evaluate: Callable[[Factor, pd.DataFrame], Value] = Factor.learn if learning else Factor.at
        values = {code: evaluate(factor, data) for code, factor in self.factors.items()}
        if learning and not reopened_version():
            self._require_few_levels(len(data))
        rows = pd.DataFrame(index=pd.RangeIndex(len(data)))
        matrix = (self._terms if self._spec is None else self._spec).get_model_matrix(
            rows, context=values, na_action="ignore", output="numpy"
        )
        if learning:
            self._spec = matrix.model_spec
        return np.asarray(matrix, dtype=float).reshape(len(data), len(self.names))

    def _require_few_levels(self, rows: int) -> None:
        for term in self._terms:
            factors = [self.factors[f.expr] for f in term.factors if f.expr in self.factors]
            count = math.prod(len(f.levels) for f in factors if f.levels is not None)
            identifies = count == rows >= _FEWEST_IDENTIFIERS
            thin = count > _MANY_LEVELS and (2 * count > rows or count * rows > _LARGE_DESIGN)
            if identifies or thin or count > _MOST_LEVELS or count * rows > _LARGEST_DESIGN:
                raise InputError(
                    f"The covariate {':'.join(f.code for f in factors)!r} has {count:,} levels in "
                    f"{rows:,} rows, too many for a coefficient each. Leave out an identifier, "
                    "convert numbers that were read as text, or make groups an IID term."
                )


class Formula:
    """`response ~ covariates`. It encodes any table as it did the first, row by row."""

    def __init__(self, text: str, data: pd.DataFrame) -> None:
        import formulaic

        if not isinstance(text, str) or text.count("~") != 1 or not text.split("~")[0].strip():
            raise InputError(f"formula must be text like 'y ~ x' or 'y ~ 1', not {text!r}.")
        self.text = text
        with _explained(text):
            if not reopened_version():
                refuse_r_spellings(text)
            parsed: Any = formulaic.Formula(text)
            self._left = _Side(parsed.lhs, data)
            self._right = _Side(parsed.rhs, data)
        self.responses = self._left.columns
        self.covariates = self._right.columns

    def compares(self, column: object) -> bool:
        """Whether a covariate compares this column with something."""
        factors = self._right.factors.values()
        return any(column in f.columns and f.expression and f.expression.compares for f in factors)

    def response(self, data: pd.DataFrame) -> Array:
        """The left side, for rows where none of its columns is missing."""
        if not len(data):
            return np.zeros(0)
        columns = {c: as_numbers(f"The response {c!r}", data[c]).array for c in self.responses}
        with _explained(self.text):
            values = self._left.matrix(pd.DataFrame(columns, data.index, copy=False))
        if values.shape[1] != 1:
            raise InputError(
                f"formula {self.text!r} must have one response; see JointModel for several."
            )
        return _checks.all_finite(f"The response {self._left.text!r}", values[:, 0], data.index)

    def learn(self, data: pd.DataFrame) -> Array:
        values = self._covariates(data)
        self.names = self._right.names
        self.terms = self._right.terms
        return values

    def covariates_at(self, data: pd.DataFrame) -> Array:
        if not self.covariates or not len(data):
            return np.ones((len(data), len(self.names)))
        return self._covariates(data)

    def _covariates(self, data: pd.DataFrame) -> Array:
        with _explained(self.text):
            values = self._right.matrix(data)
        if not np.isfinite(values).all():
            for name, column in zip(self._right.names, values.T, strict=True):
                if "bs(" in name and (beyond := np.isnan(column)).any():
                    raise InputError(
                        f"The spline {name.rpartition('[')[0]!r} has no value beyond the data's "
                        f"range, in {_checks.describe_rows(beyond, data.index)}. With "
                        "outside='nan', predict gives such rows NaN; or give bs an extrapolation."
                    )
                _checks.all_finite(f"The covariate {name!r}", column, data.index)
        return values

    def defined(self, data: pd.DataFrame) -> Array:
        """Whether every covariate has a value in each row. Unseen levels are warned of."""
        defined = np.ones(len(data), bool)
        for factor in self._right.factors.values() if len(data) else ():
            with _explained(self.text):
                undefined, unseen = factor.undefined(data)
            if unseen:
                warn(f"{unseen} Those rows get NaN.", InputWarning)
            defined &= ~undefined
        return defined


def python_factors(side: "SimpleFormula") -> Iterator[tuple[ast.expr, dict[str, str]]]:
    """The syntax of each factor that is Python, with the aliases of quoted names."""
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "python":
            yield syntax(factor.expr)
