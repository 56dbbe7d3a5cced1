"""Stations and targets that do not seem to be where they were meant to be."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from femspde import _checks, _lonlat
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array

# Distances are in diameters of the stations.
_LONE = 3.0  # from the rest, at which a station is named
_MOST_LONE = 5
_ROWS_PER_LONE = 20
_FAR = 3.0  # at which targets get a warning, whatever the cause
_FARTHEST = 20.0  # and on the plane an error
_AMONG = 0.1  # at most this far outside the stations' box
_MOST = 0.5  # of the targets
_FEWEST_TARGETS = 5  # with fewer, a target beside the stations may fit a slip by chance
_SPECK = 0.01  # targets that span less may have been shrunk by their unit
_FILLING = 0.2
_JUDGED = 2000  # targets

_SLIPS: dict[str, Callable[[Array], Array]] = {
    "their two columns were swapped": lambda points: points[:, ::-1],
    "their first column had the other sign": lambda points: (
        points * np.r_[-1, 1][: points.shape[1]]
    ),
    "their last column had the other sign": lambda points: (
        points * np.r_[1, -1][-points.shape[1] :]
    ),
}
_UNITS = {
    "in km, and the stations in m": 1000.0,
    "in m, and the stations in km": 0.001,
    "in feet, and the stations in m": 0.3048,
    "in m, and the stations in feet": 1 / 0.3048,
}


def _cartesian(points: Array, lonlat: bool) -> Array:
    return _lonlat.EARTH_RADIUS * _lonlat.to_directions(points) if lonlat else points


def _diameter(points: Array) -> float:
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def _box(points: Array) -> str:
    ends = zip(points.min(axis=0), points.max(axis=0), strict=True)
    return " × ".join(f"[{low:.7g}, {high:.7g}]" for low, high in ends)


def check_stations(stations: Array, lonlat: bool, labels: pd.Index) -> None:
    """Warn of a few stations that lie far from all the others."""
    sites, site_of = np.unique(_cartesian(stations, lonlat), axis=0, return_inverse=True)
    radii = np.linalg.norm(sites - np.median(sites, axis=0), axis=1)
    order = np.argsort(-radii)
    for count in range(min(_MOST_LONE, max(1, len(sites) // _ROWS_PER_LONE)), 0, -1):
        rest = _diameter(sites[order[count:]])
        gap = radii[order[count - 1]] - radii[order[count]]
        if 0 < _LONE * rest < gap:
            lone = np.isin(site_of.ravel(), order[:count])
            unit = " km" * lonlat
            warn(
                f"points has {_checks.describe_rows(lone, labels)} at least {gap:.3g}{unit} from "
                f"all the others, which span {rest:.3g}{unit}. Check the coordinates of row "
                f"{labels[lone.argmax()]}: {stations[lone.argmax()].tolist()}.",
                InputWarning,
            )
            return


def check_targets(
    stations: Array, targets: Array, lonlat: bool, *, refuse: bool = True, quiet: bool = False
) -> None:
    """Warn if most targets would lie among the stations but for a slip, or lie far from them.

    If `refuse`, targets that are very far on the plane are an error. If `quiet`, that is all.
    """
    targets = targets[np.isfinite(targets).all(axis=1)]
    if not len(targets):
        return
    placed = _cartesian(stations, lonlat)
    low, high = placed.min(axis=0), placed.max(axis=0)
    diameter = _diameter(placed)

    def outside(points: Array) -> Array:
        if lonlat and np.abs(points[:, 1]).max() > 90:
            return np.full(len(points), np.inf)
        moved = _cartesian(points, lonlat)
        return np.linalg.norm(moved - np.clip(moved, low, high), axis=1) / diameter

    spans = f"the {len(targets):,} targets span {_box(targets)} and the points {_box(stations)}"
    some = targets[:: 1 + len(targets) // _JUDGED]
    distances = outside(some)
    apart = np.mean(distances <= _AMONG) < _MOST / 5
    telling = len(targets) >= _FEWEST_TARGETS or distances.min() > 1
    causes = [why for why, mend in _SLIPS.items() if np.mean(outside(mend(some)) <= _AMONG) > _MOST]
    causes = causes if apart and telling else []
    for unit, factor in {} if lonlat else _UNITS.items():
        among = np.mean(outside(some * factor) <= _AMONG) > _MOST
        shrunk = 0 < _diameter(some) < _SPECK * diameter and len(targets) >= _FEWEST_TARGETS
        filling = _diameter(some) * factor > _FILLING * diameter
        if among and (
            (apart and telling and (filling or distances.min() > 1)) or (shrunk and filling)
        ):
            causes.append(f"they were taken to be {unit}")
    question = "Are they in the same unit and column order?"
    if causes:
        question = f"They would lie among the points if {causes[0]}. {question}"

    if refuse and not lonlat and outside(targets).max() > _FARTHEST:
        raise InputError(f"targets lie far outside the points: {spans}. {question}")
    if not quiet and (causes or np.median(distances) > _FAR):
        warn(f"The targets do not match the points: {spans}. {question}", InputWarning)
