"""Which readings count as made at the same time, though stations' clocks disagree."""

from typing import NamedTuple

import numpy as np

from femspde._types import Array

# Times are the same if they are closer than this share of the usual step, and than two hours.
_SAME_TIME = 0.05
_TWO_HOURS = 1 / 12
_SAME_NUMBER = 0.002  # that share for plain numbers, whose unit is not known


class Occasions(NamedTuple):
    """The distinct `times`, the `usual` step, and the `gap` within which times are the same."""

    times: Array
    usual: float
    gap: float


def occasions(days: Array, site_of: Array, *, dated: bool) -> Occasions:
    distinct = np.unique(days)
    if len(distinct) < 2:
        return Occasions(distinct, 0.0, 0.0)
    before, after = _successive(days, site_of)
    usual = _usual_step(after - before, distinct)
    gap = min(_SAME_TIME * usual, _TWO_HOURS) if dated else _SAME_NUMBER * usual
    close = after - before <= 2 * gap  # two readings of one station are never the same time
    return Occasions(np.union1d(thinned(distinct, gap), [before[close], after[close]]), usual, gap)


def nearest(times: Array, days: Array) -> Array:
    """For each of the days, the number of the nearest of some sorted times."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, days)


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


def thinned(times: Array, gap: float) -> Array:
    """Some of the times, both ends among them, with every other one within `gap` of one."""
    kept = [0]
    while (later := np.searchsorted(times, times[kept[-1]] + gap, "right")) < len(times):
        kept.append(int(later))
    if len(kept) > 1:
        kept.pop()
    return times[[*kept, -1]]
