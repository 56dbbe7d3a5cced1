"""The equal steps of an autoregression: of numbers, of time, of local clocks, or of months."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array
from femspde.fields import as_dates, as_days
from femspde.inference._latent.zones import Zone, is_utc, zone_of

_MOST_STEPS = 1_000_000
_WHOLE_STEP = 1e-4  # by which a time may miss a whole number of steps
_CLOCK_CHANGE = 1 / 24 + 1e-6  # in days
_MEAN_MONTH = 365.25 / 12
_NEAR_MONTHS = 0.08  # a given step this close to some months, relatively, may mean them
_WANDERING_DAYS = 4  # as a month's middle or its first working day does
_WIDEST_ZONE = 14 / 24  # days ahead of UTC
_QUARTERS = 96  # of an hour, in a day; zones differ by whole ones


def _read(column: pd.Series | pd.Index) -> tuple[Array, bool]:
    """As `as_days`, but a period's last instant is not rounded into the next."""
    name = str(column.name)
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        return as_days(name, (times.tz_convert(None) if times.tz else times).floor("ms"))
    return as_days(name, column)


def _on_clocks(days: Array, zone: Zone) -> Array:
    """Days since 1970 in UTC, as the clocks of a zone show them."""
    if zone is None:
        return days
    return as_days("time", as_dates(days).tz_localize("UTC").tz_convert(zone).tz_localize(None))[0]


def _months(days: Array) -> Array:
    """The number of each day's month since 1970."""
    return as_dates(days).to_numpy().astype("datetime64[M]").astype(np.int64)


def _first_days(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(float)


@dataclass(frozen=True)
class Steps:
    """Step k is at `start` + k · `size`, give or take `slack`. If `dated` these count days: on the
    clocks of `zone` if `local`, and else in UTC."""

    start: float
    size: float
    dated: bool
    zone: Zone = None
    local: bool = False
    slack: float = 0.0

    @property
    def length(self) -> str:
        return f"{self.size:g}"

    def counts(self, days: Array) -> Array:
        """The number of each time's step, or NaN between steps."""
        steps = (_on_clocks(days, self.zone if self.local else None) - self.start) / self.size
        whole = np.abs(steps - np.rint(steps)) < _WHOLE_STEP + self.slack / self.size
        return np.where(whole, np.rint(steps), np.nan)

    def _days(self, numbers: Array) -> Array:
        return self.start + self.size * numbers

    def numbers(self, column: pd.Series | pd.Index) -> Array:
        """The number of each row's step."""
        name = column.name
        labels = _checks.row_labels(column)
        days, dated = _read(column)
        if dated != self.dated and len(days):
            kinds = ["numbers", "dates"]
            raise InputError(
                f"{name!r} holds {kinds[dated]}, but the data had {kinds[self.dated]}."
            )
        which, distinct = pd.factorize(_checks.all_finite(str(name), days, labels))
        steps = self.counts(distinct)
        if np.isnan(steps).any():
            raise InputError(
                f"{name!r} is not a whole number of steps of {self.length} in "
                f"{_checks.describe_rows(np.isnan(steps)[which], labels)}. Number the periods, or "
                "give a step."
            )
        if np.abs(steps).max(initial=0) > _MOST_STEPS:
            raise InputError(f"{name!r} spans over {_MOST_STEPS:,} steps of {self.length}.")
        self._warn_if_shifted(name, distinct, steps)
        return steps.astype(int)[which]

    def _warn_if_shifted(self, name: object, days: Array, steps: Array) -> None:
        """Only a step that takes in a stretch of time can take in one from another zone."""

    def labels(self, numbers: Array) -> pd.Index:
        days = self._days(numbers)
        if not self.dated:
            return pd.Index(days)
        dates = as_dates(days)
        if self.zone is None or is_utc(self.zone):
            return dates
        if not self.local:
            return dates.tz_localize("UTC").tz_convert(self.zone)
        first = np.ones(len(dates), bool)  # of an hour that the clocks repeat
        return dates.tz_localize(self.zone, ambiguous=first, nonexistent="shift_forward")


@dataclass(frozen=True)
class Months(Steps):
    """`start` and `size` count months, each of which begins `slack` days early. A step is labelled
    `day` days after its month begins or, if that is negative, before it ends."""

    day: float = 0.0

    @property
    def length(self) -> str:
        return f"{self.size:g} months"

    def counts(self, days: Array) -> Array:
        steps = (_months(_on_clocks(days, self.zone) + self.slack) - self.start) / self.size
        return np.where(steps == np.rint(steps), steps, np.nan)

    def _warn_if_shifted(self, name: object, days: Array, steps: Array) -> None:
        clocks = _on_clocks(days, self.zone)
        gaps = np.minimum(self._days(steps + 1) - clocks, clocks - self._days(steps - 1))
        if len(days) and np.all((gaps <= _WIDEST_ZONE) & _is_whole(gaps * _QUARTERS)):
            warn(
                f"Each time in {name!r} is within hours of a month of the data, but falls in the "
                "neighbouring month on the data's clocks, and is counted there. If the time zones "
                "differ, give a date in the middle of the month.",
                InputWarning,
            )

    def _days(self, numbers: Array) -> Array:
        months = np.rint(self.start + self.size * numbers).astype(np.int64)
        begin = _first_days(months)
        end = _first_days(months + 1)
        if self.day < 0:
            return end + self.day - self.slack
        return np.minimum(begin + self.day, end - 1 + self.day % 1) - self.slack


def _monthly(
    clocks: Array, zone: Zone, step: float | None, wandering: float, early: float = 0.0
) -> Iterator[Months]:
    """Steps of months, if these times keep to one place in theirs within `wandering` days."""
    clocks = clocks + early
    months = _months(clocks)
    if not np.all(np.diff(months) > 0):
        return
    size = np.gcd.reduce(np.diff(months)) if step is None else round(step / _MEAN_MONTH)
    if step is not None and abs(size * _MEAN_MONTH / step - 1) > _NEAR_MONTHS:
        return
    day = min(clocks - _first_days(months), clocks - _first_days(months + 1), key=_spread)
    if _spread(day) <= wandering:
        yield Months(months[0], float(size), True, zone, local=True, slack=early, day=day[0])


def _is_whole(quarters: Array) -> Array:
    return (np.abs(quarters - np.rint(quarters)) < _WHOLE_STEP) & (np.rint(quarters) > 0)


def _begun_elsewhere(clocks: Array, zone: Zone, step: float | None) -> Iterator[Months]:
    """Months whose first midnights were those of a zone farther east."""
    ahead = _first_days(_months(clocks + _WIDEST_ZONE)) - clocks
    if _is_whole(ahead.max() * _QUARTERS):
        yield from _monthly(clocks, zone, step, _CLOCK_CHANGE, ahead.max() + _CLOCK_CHANGE)


def _spread(days: Array) -> float:
    return round(float(np.ptp(days)), 6)


def _candidates(days: Array, zone: Zone, step: float | None) -> Iterator[Steps]:
    """Ways to count distinct, sorted dates, the likeliest first."""
    clocks = _on_clocks(days, zone)
    shortest = float(np.diff(days).min())
    if step is None:
        if zone is not None:
            yield from _begun_elsewhere(clocks, zone, None)
        yield from _monthly(clocks, zone, None, wandering=0)
    steady = Steps(days[0], step or shortest, True, zone)
    on_clocks = Steps(clocks[0], step or float(np.diff(clocks).min()), True, zone, local=True)
    whole_days = step or float(round(shortest))
    if zone is not None:
        if on_clocks.size >= 1:
            # Times that fit both ways may continue either way, after the clocks have changed.
            yield replace(on_clocks, slack=_CLOCK_CHANGE if _suits(steady, days) else 0.0)
        yield steady
        if on_clocks.size > 0:
            yield on_clocks
    yield steady
    if whole_days >= 1:  # local days, given in another zone
        yield replace(steady, size=whole_days, slack=_CLOCK_CHANGE)
    yield from _begun_elsewhere(clocks, zone, step)
    yield from _monthly(clocks, zone, step, _WANDERING_DAYS)


def _suits(steps: Steps, days: Array) -> bool:
    counts = steps.counts(days)
    if steps.slack and not np.all(np.diff(counts) > 0):
        return False
    return not np.isnan(counts).any()


def learn_steps(columns: Sequence[pd.Series], step: float | None) -> Steps:
    """The steps that these times keep to. By default they are as long as the shortest gap."""
    name = columns[0].name
    read = [_read(column) for column in columns]
    for (days, _), column in zip(read, columns, strict=True):
        _checks.all_finite(str(name), days, column.index)
    distinct = np.unique(np.concatenate([pd.unique(days) for days, _ in read]))
    if len(distinct) < 2:
        raise InputError(f"An AR1 needs at least two distinct values of {name!r}.")
    dated = read[0][1]
    plain = Steps(distinct[0], step or float(np.diff(distinct).min()), dated)
    if not dated:
        return plain
    zone = next(filter(None, map(zone_of, columns)), None)
    pooled = next((s for s in _candidates(distinct, zone, step) if _suits(s, distinct)), plain)
    if step is not None or len(columns) < 2 or isinstance(pooled, Months):
        return pooled
    return _reconciled(pooled, columns, distinct)


def _reconciled(pooled: Steps, columns: Sequence[pd.Series], days: Array) -> Steps:
    """Tables that mark their steps differently, by the start and by the end, must not get tiny
    steps from the gaps between them."""
    own = [learn_steps([column], None) for column in columns if column.nunique() > 1]
    monthly = [steps for steps in own if isinstance(steps, Months)]
    if own and len(monthly) == len(own):
        first = monthly[0]
        early = max(first.slack, _WIDEST_ZONE * (len({str(s.zone) for s in monthly}) > 1))
        months = np.unique(_months(_on_clocks(days, first.zone) + early))
        size = float(np.gcd.reduce(np.diff(months)))
        day = first.day + early - first.slack
        return replace(first, start=months[0], size=size, slack=early, day=day)
    if own and not monthly and pooled.size < min(steps.size for steps in own) - _CLOCK_CHANGE:
        warn(
            f"The tables have steps of {own[0].length} days in {columns[0].name!r}, but not at the "
            f"same times, so their shared AR1 has steps of {pooled.length}. If they mean the same "
            "periods, give them the same times; if not, give a step.",
            InputWarning,
        )
    return pooled
