"""Time knots that keep the data's own resolution."""

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, MeshWarning, warn
from femspde._types import Array
from femspde.fields import TimeAxis, as_days

MOST_KNOTS = 20_000
# Times share a knot if they are closer than this share of the usual step, and than two hours.
_SAME_TIME = 0.05
_TWO_HOURS = 1 / 12
_SAME_NUMBER = 0.002  # that share for plain numbers, whose unit is not known
_LONG_STEP = 1.5  # usual steps
_EVENLY_FILLED = 200  # usual steps; the middle of a longer gap gets ever longer ones
_GROWTH = 1.2


def data_knots(times: pd.Series, site_of: Array, *, fill_gaps: bool) -> TimeAxis:
    """A knot at each time that has data and, if asked, further ones at the usual step in gaps."""
    days, dated = as_days("time", times)
    distinct = np.unique(_checks.all_finite("time", days, times.index))
    if len(distinct) < 2:
        raise InputError("time has one value only. Leave it out for a spatial model.")
    before, after = _successive(days, site_of)
    usual = _usual_step(after - before, distinct)
    gap = min(_SAME_TIME * usual, _TWO_HOURS) if dated else _SAME_NUMBER * usual
    close = after - before <= 2 * gap  # two readings of one station are never the same time
    knots = np.union1d(_thinned(distinct, gap), [before[close], after[close]])
    if len(knots) > MOST_KNOTS:
        while len(knots) > MOST_KNOTS:
            gap = max(2 * gap, float(np.median(np.diff(knots))) * len(knots) / MOST_KNOTS)
            knots = _thinned(distinct, gap)
        warn(
            f"time has {len(distinct):,} distinct values, and the field can have {MOST_KNOTS:,} "
            f"knots. They are {gap:.3g}{' days' * dated} apart or more, and faster changes count "
            "as noise. To keep them, fit shorter periods one by one.",
            MeshWarning,
        )
    if fill_gaps:
        knots = _filled(knots, max(usual, gap) if len(knots) > 2 else np.ptp(knots) / 2)
    return TimeAxis(knots, dated)


def _successive(days: Array, site_of: Array) -> tuple[Array, Array]:
    """The times of each pair of a station's readings that follow each other."""
    order = np.lexsort((days, site_of))
    ordered = days[order]
    pairs = (np.diff(site_of[order]) == 0) & (np.diff(ordered) > 0)
    return ordered[:-1][pairs], ordered[1:][pairs]


def _usual_step(own: Array, distinct: Array) -> float:
    """That between one station's readings, unless stations report at different times."""
    between_all = np.diff(distinct)
    if len(own) < len(between_all) / 2:  # few stations come back
        return float(np.median(between_all))
    return float(np.quantile(own, 0.1, method="lower"))


def _thinned(times: Array, gap: float) -> Array:
    """Some of the times, both ends among them, with every other one within `gap` of one."""
    kept = [0]
    while (later := np.searchsorted(times, times[kept[-1]] + gap, "right")) < len(times):
        kept.append(int(later))
    if len(kept) > 1:
        kept.pop()
    return times[[*kept, -1]]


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
