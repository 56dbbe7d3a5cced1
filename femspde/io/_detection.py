"""Laboratory values that lie beyond a detection limit, such as "<0.5" and "ND"."""

import re

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde.io._contents import Distinct, example

NOT_DETECTED = re.compile(
    r"n\.?\s?d\.?|no[nt][- ]?detect(ed)?|b\.?d\.?l?\.?|b[lq][lq]|below (detection|lo[dq]).*|trace"
    r"|<?\s*(l?lo[dqr]|mdl|[dr]l)|<",
    re.IGNORECASE,
)
BELOW, ABOVE, UNSTATED = "<", ">", "ND"
CENSORED = rf"(?i:{NOT_DETECTED.pattern}|(?:nd\s*)?[<>≤≥]=?\s*[-+]?[.,]?\d[\d.,e+-]*)"
_BOUND = r"(?i)^(?:nd\s*)?([<>≤≥])=?\s*([-+]?[.,]?\d.*)$"


def split_bounds(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The cells without their signs, and BELOW, ABOVE, UNSTATED or "" for each."""
    distinct = Distinct(cells.astype(object).fillna(""))
    text = distinct.values
    parts = text.str.extract(_BOUND)
    unstated = text.map(NOT_DETECTED.fullmatch).notna()
    sides = parts[0].map({"<": BELOW, "≤": BELOW, ">": ABOVE, "≥": ABOVE}).astype(object)
    numbers = parts[1].where(sides.notna(), text).mask(unstated, "")
    return distinct.spread(numbers), distinct.spread(sides.fillna("").mask(unstated, UNSTATED))


def _only_limit(name: str, values: pd.Series, sides: pd.Series, argument: str) -> float:
    """The limit of the cells that state none, if all others agree on one."""
    stated = values[sides == BELOW].unique()
    unstated = _checks.describe_rows((sides == UNSTATED).to_numpy(), sides.index)
    if len(stated) != 1:
        raise InputError(
            f"The column {name!r} has {unstated} below a detection limit that the file does not "
            f"state. Give it with {argument}. The least value that was measured is "
            f"{values[sides == ''].min():g}."
        )
    warn(
        f"The column {name!r} has {unstated} below a detection limit, which is taken to be "
        f"{stated[0]:g} as in the others. Give another with {argument}.",
        InputWarning,
    )
    return stated[0]


def with_limits(
    name: str, values: pd.Series, sides: pd.Series, limit: float | pd.Series | None, argument: str
) -> pd.DataFrame:
    """`value`, `lower` and `upper` as `Censored` takes them. `limit` is that of the cells that
    state none or, if no cell is marked, of all; `argument` says how the user gives it."""
    values = values.astype(float)
    unstated = sides == UNSTATED
    if limit is None and unstated.any():
        limit = _only_limit(name, values, sides, argument)
    limits = pd.Series(np.nan if limit is None else limit, values.index, dtype=float)
    if not sides.isin([BELOW, UNSTATED]).any():
        unstated = values <= limits
    if (lacking := unstated & limits.isna()).any():
        raise InputError(f"The column {name!r} has {example(sides[lacking])} with no limit.")
    values = values.mask(unstated, limits)
    lower, upper = values.where(unstated | (sides == BELOW)), values.where(sides == ABOVE)
    return pd.DataFrame({"value": values, "lower": lower, "upper": upper})
