"""The models of earlier format versions whose arguments have since come to mean something else."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from femspde._errors import InputWarning, warn
from femspde.inference._latent import (
    ObservationModel,
    Term,
    WalkEffect,
    effect_of,
    reopened_version,
)

_ROUNDING = 1e-2  # of a column's largest value; small integers had logarithms in half precision


def saved_term(kind: Callable[..., Term]) -> Callable[..., Term]:
    """A constructor that keeps what a term did. In version 1 `by` multiplied, even by categories,
    and up to version 2 a random walk was centred on its knots."""

    def build(*, multiplies: bool = False, centred: bool = True, **arguments: Any) -> Term:
        term = kind(**arguments)
        effect = effect_of(term)
        if effect.by is not None and (multiplies or reopened_version() == 1):
            effect.multiplies = True
            effect.arguments["multiplies"] = True
        if isinstance(effect, WalkEffect) and (not centred or reopened_version() in (1, 2)):
            effect.centred = effect.arguments["centred"] = False
        return term

    return build


def warn_if_corrected(response: ObservationModel, data: pd.DataFrame) -> None:
    """Say so if the file's estimates were made for a model that was computed wrongly."""
    if response.support.total and response.offset is not None:
        cause = "the offset of a total was not integrated"
    elif _formula_differs(response, data):
        cause = "its formula gave other values, through exp10, integer overflow or longitudes"
    else:
        return
    warn(
        f"When this fit was saved, {cause}. The model is now right, but its parameters are the "
        "saved ones: fit posterior.model again.",
        InputWarning,
    )


def _as_then(column: pd.Series) -> pd.Series:
    column = column.reset_index(drop=True).infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column.astype(object) if isinstance(column.dtype, pd.StringDtype) else column


def _formula_differs(response: ObservationModel, data: pd.DataFrame) -> bool:
    """Version 1 left the whole formula to formulaic, on the columns as they came."""
    import formulaic

    table = pd.DataFrame({name: _as_then(column) for name, column in data.items()})
    with np.errstate(all="ignore"):
        left, right = formulaic.model_matrix(
            response.formula.text, table, context={}, na_action="ignore", output="numpy"
        )
    before = np.column_stack([np.asarray(side, dtype=float) for side in (left, right)])
    named = dict(zip(["", *right.model_spec.column_names], before.T, strict=True))
    values = [response.y, *response.formula.covariates_at(response.data).T]
    return any(
        name in named and np.abs(named[name] - now).max() > _ROUNDING * np.abs(now).max()
        for name, now in zip(["", *response.formula.names], values, strict=True)
    )
