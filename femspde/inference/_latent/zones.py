"""Columns of dates and times, in a time zone or in none."""

import datetime

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde.fields import as_dates, as_days
from femspde.inference._latent.tables import without_categories

Zone = datetime.tzinfo | None
_WITH_OFFSET = r"[T ]\d\d.*(?:Z|[-+]\d\d(?::?\d\d)?)$"
_TO_OFFSET = r"^.*(Z|[-+][\d:]+)$"


def zone_of(column: pd.Series | pd.Index) -> Zone:
    return column.dtype.tz if isinstance(column.dtype, pd.DatetimeTZDtype) else None


def is_utc(zone: Zone) -> bool:
    return zone is not None and zone.utcoffset(None) == datetime.timedelta(0)


def as_times(column: pd.Series, zone: Zone = None) -> pd.Series:
    """Dates, periods or ISO text as timestamps, in their own zone. Of several offsets, that is the
    farthest from UTC. Rows with none, beside rows with one, are taken to be in `zone`."""
    column = without_categories(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind == "M":
        return column
    which, distinct = pd.factorize(column)
    times = _parsed(pd.Series(distinct, name=column.name), zone)
    return pd.Series(times.array.take(which, allow_fill=True), column.index, name=column.name)


def _parsed(values: pd.Series, zone: Zone) -> pd.Series:
    days, _ = as_days(str(values.name), values)
    utc = pd.Series(as_dates(days, "us"), name=values.name)
    text = values.astype(str).str.strip()
    zoned = text.str.contains(_WITH_OFFSET).astype(bool)
    if not zoned.any():
        return utc
    offsets = text[zoned].str.replace(_TO_OFFSET, r"\1", regex=True).drop_duplicates()
    zones = [pd.Timestamp(value).tz for value in values[offsets.index]]
    own = max(zones, key=lambda found: abs(found.utcoffset(None) or datetime.timedelta()))
    times = utc.dt.tz_localize("UTC").dt.tz_convert(own)
    if not zoned.all():
        times[~zoned] = in_zone(utc[~zoned], zone or own).dt.tz_convert(own)
    return times


def in_zone(times: pd.Series, zone: Zone, *, whole_days: bool = False) -> pd.Series:
    """Timestamps as a model whose data are in `zone` reads them. Those of `whole_days` come from
    the calendar, and have no zone to leave out."""
    own = zone_of(times)
    if own is not None:
        if zone is None and not is_utc(own):
            warn(
                f"{times.name!r} is in the time zone {own}, but the data's times had none, and are "
                "taken to be in UTC. If they were local times, leave the zone out here too.",
                InputWarning,
            )
        return times.dt.tz_convert(zone)
    if zone is None:
        return times
    local = times.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (unclear := np.asarray(local.isna() & times.notna())).any():
        raise InputError(
            f"{times.name!r} has no time zone, and in the data's, {zone}, the clocks skip or "
            f"repeat the time in {_checks.describe_rows(unclear, times.index)}. Give it a zone."
        )
    if not whole_days and not is_utc(zone) and times.notna().any():
        warn(
            f"{times.name!r} has no time zone, and is read as local time in the data's, {zone}. "
            "Give it a zone or an offset to say which is meant.",
            InputWarning,
        )
    return local
