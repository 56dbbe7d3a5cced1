"""Time knots that keep the data's own resolution."""

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, MeshWarning, warn
from femspde._types import Array
from femspde.fields import TimeAxis, as_days
from femspde.inference._latent import occasions, thinned

MOST_KNOTS = 20_000
_LONG_STEP = 1.5  # usual steps
_EVENLY_FILLED = 200  # usual steps; the middle of a longer gap gets ever longer ones
_GROWTH = 1.2


def data_knots(times: pd.Series, site_of: Array, *, fill_gaps: bool) -> TimeAxis:
    """A knot at each time that has data and, if asked, further ones at the usual step in gaps."""
    days, dated = as_days("time", times)
    distinct = np.unique(_checks.all_finite("time", days, times.index))
    if len(distinct) < 2:
        raise InputError("time has one value only. Leave it out for a spatial model.")
    knots, usual, gap = occasions(days, site_of, dated=dated)
    if len(knots) > MOST_KNOTS:
        while len(knots) > MOST_KNOTS:
            gap = max(2 * gap, float(np.median(np.diff(knots))) * len(knots) / MOST_KNOTS)
            knots = thinned(distinct, gap)
        warn(
            f"time has {len(distinct):,} distinct values, and the field can have {MOST_KNOTS:,} "
            f"knots. They are {gap:.3g}{' days' * dated} apart or more, and faster changes count "
            "as noise. To keep them, fit shorter periods one by one.",
            MeshWarning,
        )
    if fill_gaps:
        knots = _filled(knots, max(usual, gap) if len(knots) > 2 else np.ptp(knots) / 2)
    return TimeAxis(knots, dated)


def _filled(knots: Array, step: float) -> Array:
    added = []
    for k in np.flatnonzero(np.diff(knots) > _LONG_STEP * step):
        start, end = knots[k : k + 2]
        steps = [step]
        while 2 * sum(steps) < end - start:
            steps.append(steps[-1] * (_GROWTH if 2 * len(steps) > _EVENLY_FILLED else 1))
        count = round((end - start) / step)
        shares = np.ones(count) if count <= _EVENLY_FILLED else np.r_[steps, steps[::-1]]
        added.append(start + (end - start) * np.cumsum(shares)[:-1] / shares.sum())
    return np.sort(np.concatenate([knots, *added]))
