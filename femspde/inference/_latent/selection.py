"""Some of the terms of a linear predictor."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Column
from femspde.inference._latent.hurdle import PRESENCE
from femspde.inference._latent.observations import ObservationModel
from femspde.inference._latent.support import Support


class Selection(NamedTuple):
    """The `blocks` by name, a mask of the `coefficients`, and the `columns` that those read.
    `idle` has an observed row of the formula's columns that no chosen coefficient reads. Each
    covariate is counted from its value in `origin`."""

    blocks: frozenset[str]
    coefficients: Array
    columns: frozenset[Column]
    idle: pd.DataFrame
    origin: Array | float = 0.0

    def for_formula(self, table: pd.DataFrame) -> pd.DataFrame:
        """A field may be asked for at a level or a value that the formula would refuse."""
        return _filled(table, self.idle)


def select(response: ObservationModel, terms: str | Iterable[str], support: Support) -> Selection:
    """A name may be that of a field, of a term or a coefficient of the formula, or of a column,
    which stands for all the formula's terms that read only chosen columns."""
    formula = response.formula
    fields = {name.removeprefix(PRESENCE): name for name in response.effects}
    fields |= {name: name for name in response.effects}
    choices = dict.fromkeys([*fields, *formula.terms, *formula.covariates, *formula.names])
    names = {terms} if isinstance(terms, str) or not isinstance(terms, Iterable) else set(terms)
    if not names:
        raise InputError(f"terms is empty. The model has {', '.join(map(repr, choices))}.")
    for name in names:
        _checks.one_of("A name in terms", name, choices)
    chosen = np.isin(formula.names, list(names))
    columns: set[Column] = set()
    for name, (reads, positions) in formula.terms.items():
        chosen[positions] |= name in names or bool(reads and reads <= names)
        columns |= reads if chosen[positions].any() else set()
    for name in names - {*fields, *formula.terms, *formula.names} - columns:
        raise InputError(f"terms has {name!r}, which acts only with other columns. Add those.")
    idle = response.data[[name for name in formula.covariates if name not in columns]].iloc[:1]
    blocks = frozenset(fields[name] for name in names & fields.keys())
    for effect in (response.effects[name] for name in blocks):
        columns |= {*effect.columns, *effect.optional}
        if effect.spatial or effect.placed:
            columns |= {*support.coords, support.region}
        if effect.base.axis is not None:
            columns |= {support.time, *support.span}
    return Selection(blocks, chosen, frozenset(columns), idle)


def completed(table: pd.DataFrame, response: ObservationModel, only: Selection) -> pd.DataFrame:
    """The table, with an observed row's values in the columns that the chosen terms do not read."""
    others = [name for name in response.data if name not in only.columns]
    return _filled(table, response.data[others])


def _filled(table: pd.DataFrame, source: pd.DataFrame) -> pd.DataFrame:
    filling = source.iloc[np.zeros(len(table), int)].set_axis(table.index)
    return pd.concat([table.drop(columns=source.columns, errors="ignore"), filling], axis=1)
