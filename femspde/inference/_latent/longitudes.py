"""The convention of longitudes, which matters where a model reads them as plain numbers."""

import numpy as np

from femspde._types import Array

_TURN = 360.0
_HALF_TURN = 180.0
_FARTHEST = 720  # a larger number is no longitude, and is left for the mesh to refuse


def western_limit(longitudes: Array) -> float:
    """Where the turn begins in which these are counted. A region lies in the middle of its turn."""
    low = float(np.nanmin(longitudes))
    high = float(np.nanmax(longitudes))
    if high - low > _HALF_TURN:
        for usual in (-_HALF_TURN, 0.0):
            if usual <= low and high <= usual + _TURN:
                return usual
    return (low + high) / 2 - _HALF_TURN


def wrapped(longitudes: Array, west: float) -> Array:
    """The same meridians, from `west` to a turn further east."""
    outside = (longitudes < west) | (longitudes > west + _TURN)
    if not outside.any():
        return longitudes
    turns = np.floor((longitudes - west) / _TURN)
    return np.where(
        outside & (np.abs(longitudes) <= _FARTHEST), longitudes - _TURN * turns, longitudes
    )


def unbroken(longitudes: Array) -> Array:
    """Those of a region, without the jump where it crosses the end of their turn."""
    if not np.nanmax(longitudes) - np.nanmin(longitudes) > _HALF_TURN:
        return longitudes
    meridians = np.sort(longitudes[np.isfinite(longitudes)] % _TURN)
    gaps = np.diff(meridians, append=meridians[0] + _TURN)
    widest = gaps.argmax()
    if gaps[widest] < _HALF_TURN:
        return longitudes
    middle = (meridians[widest] + gaps[widest] / 2 + _HALF_TURN) % _TURN
    centre = middle - _TURN if middle > _TURN - _HALF_TURN / 2 else middle
    return wrapped(longitudes, centre - _HALF_TURN)
