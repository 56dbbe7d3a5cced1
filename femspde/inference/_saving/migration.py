"""The models of format version 1 whose arguments have since come to mean something else."""

import re
from collections.abc import Mapping

import pandas as pd

from femspde._errors import InputWarning, warn
from femspde.inference._latent import ObservationModel, Term, effect_of

_NARROW = 2  # bytes of an integer that a formula's arithmetic is likely to overflow


def with_multipliers(data: pd.DataFrame, terms: Mapping[str, Term]) -> pd.DataFrame:
    """In version 1, `by` always multiplied a term, even by categories or text."""
    data = data.copy()
    for by in {effect_of(term).by for term in terms.values()} - {None}:
        data[by] = data[by].astype(float)
    return data


def warn_if_corrected(response: ObservationModel, data: pd.DataFrame) -> None:
    """Say so if the file's estimates were made for a model that was computed wrongly."""
    causes = []
    if re.search(r"\bexp10\(", response.formula.text):
        causes.append("exp10(x) was taken as x**10")
    if response.support.total and response.offset is not None:
        causes.append("the offset of a total was not integrated")
    for name in response.formula.computed_from:
        if data[name].dtype.kind in "iu" and data[name].dtype.itemsize <= _NARROW:
            causes.append(f"arithmetic on the small integers {name!r} could overflow")
    if causes:
        warn(
            f"When this fit was saved, {'; '.join(causes)}. The model is now right, but its "
            "parameters are the saved ones: fit posterior.model again.",
            InputWarning,
        )
