"""A first look at repeated readings: each station's lasting level, and what moves about it."""

from typing import NamedTuple

import numpy as np

from femspde._types import Array

_FEWEST_TIMES = 2  # at the station of a typical row, for levels to show
_SWEEPS = 10
_CORRELATIONS = (0.05, 0.99)  # over one step, that a start may have


class Levels(NamedTuple):
    """`of_stations` is (n_stations,), with one row of each in `rows`, and `moving` is (n_rows,).
    `filled` is the share of all stations' times that have a reading."""

    of_stations: Array
    rows: Array
    moving: Array
    filled: float


def _means(groups: Array, values: Array) -> Array:
    return np.bincount(groups, values) / np.bincount(groups)


def split_levels(stations: Array, times: Array, residuals: Array) -> Levels | None:
    """By least squares with a level for each time too, or None if stations do not come back.
    `stations` and `times` number each row's from zero."""
    count = times.max() + 1
    cells = np.unique(stations * count + times)
    visits = np.bincount(cells // count)
    if np.median(visits[stations]) < _FEWEST_TIMES:
        return None
    levels = np.zeros(len(visits))
    for _ in range(_SWEEPS):
        levels = _means(stations, residuals - _means(times, residuals - levels[stations])[times])
    rows = np.unique(stations, return_index=True)[1]
    return Levels(levels, rows, residuals - levels[stations], len(cells) / (len(visits) * count))


def range_in_time(stations: Array, days: Array, moving: Array, noise: float) -> float | None:
    """That of an exponential correlation which suits the stations' successive readings."""
    order = np.lexsort((days, stations))
    steps = np.diff(days[order])
    pairs = (np.diff(stations[order]) == 0) & (steps > 0)
    signal = np.var(moving) - noise**2
    if not pairs.any() or signal <= 0:
        return None
    step = np.quantile(steps[pairs], 0.5, method="lower")
    changes = np.diff(moving[order])[pairs & (steps <= step)]
    correlation = np.clip(1 - (np.mean(changes**2) / 2 - noise**2) / signal, *_CORRELATIONS)
    return float(-2 * step / np.log(correlation))
