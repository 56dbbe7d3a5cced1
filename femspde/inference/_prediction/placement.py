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
_FEW = 0.1
_FEWEST_TARGETS = 5  # with fewer, a target beside the stations may fit a slip by chance
_SPECK = 0.01  # targets that span less may have been shrunk by their unit
_FILLING = 0.2
_JUDGED = 2000  # targets
# A grid's cell is a far extrapolation if it is farther from all stations than both of these.
_FAR_CELL = 0.1
_FAR_SPACINGS = 4.0  # of the wider gaps between stations
_FAR_CELLS = 0.01  # the share of them that is worth a warning

_SIGNS: dict[str, Callable[[Array], Array]] = {
    "their first column had the other sign": lambda points: np.c_[-points[:, 0], points[:, 1:]],
    "their last column had the other sign": lambda points: np.c_[points[:, :-1], -points[:, -1]],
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
                f"all the others, which span {rest:.3g}{unit}. Check the coordinates "
                f"{tuple(stations[lone.argmax()].tolist())}.",
                InputWarning,
            )
            return


class _Surroundings:
    """The box round the stations, in three dimensions for (lon, lat)."""

    def __init__(self, stations: Array, lonlat: bool) -> None:
        self._lonlat = lonlat
        placed = _cartesian(stations, lonlat)
        self._low = placed.min(axis=0)
        self._high = placed.max(axis=0)
        self.diameter = _diameter(placed)

    def distances(self, points: Array) -> Array:
        """From the box, in diameters."""
        if self._lonlat and np.abs(points[:, 1]).max() > 90:
            return np.full(len(points), np.inf)
        placed = _cartesian(points, self._lonlat)
        beyond = placed - np.clip(placed, self._low, self._high)
        return np.linalg.norm(beyond, axis=1) / self.diameter

    def share_among(self, points: Array) -> float:
        return float(np.mean(self.distances(points) <= _AMONG))


def check_targets(
    stations: Array,
    targets: Array,
    lonlat: bool,
    labels: pd.Index | None = None,
    *,
    refuse: bool = True,
    quiet: bool = False,
) -> None:
    """Warn if most targets would lie among the stations but for a slip, or lie far from them.

    If `refuse`, targets that are very far on the plane are an error. If `quiet`, that is all.
    """
    if not len(targets):
        return
    around = _Surroundings(stations, lonlat)
    some = targets[:: 1 + len(targets) // _JUDGED]
    slip = _likely_slip(around, some, lonlat)
    beyond = around.distances(targets) > _FARTHEST
    too_far = refuse and not lonlat and beyond.any()
    if not too_far and (quiet or not (slip or np.median(around.distances(some)) > _FAR)):
        return
    facts = f"the {len(targets):,} targets span {_box(targets)} and the points {_box(stations)}."
    if slip:
        facts += f" They would lie among the points if {slip}."
    question = "Are they in the same unit and column order?"
    if too_far:
        rows = "" if beyond.all() else f", in {_checks.describe_rows(beyond, labels)}"
        raise InputError(f"targets lie far outside the points{rows}: {facts} {question}")
    warn(f"The targets do not match the points: {facts} {question}", InputWarning)


def _likely_slip(around: _Surroundings, targets: Array, lonlat: bool) -> str | None:
    many = len(targets) >= _FEWEST_TARGETS
    remote = around.distances(targets).min() > 1
    astray = remote or (many and around.share_among(targets) < _FEW)
    # Round the origin, a neighbouring region may fit another sign or feet by chance.
    if astray and around.share_among(targets[:, ::-1]) > _MOST:
        return "their two columns were swapped"
    for slip, mend in _SIGNS.items():
        if remote and around.share_among(mend(targets)) > _MOST:
            return slip
    extent = _diameter(targets) / around.diameter
    shrunk = many and 0 < extent < _SPECK
    for unit, factor in () if lonlat else _UNITS.items():
        filling = extent * factor > _FILLING
        suspect = remote or (filling and (astray or shrunk))
        if "feet" in unit:
            suspect = remote and targets.shape[1] > 1
        if suspect and around.share_among(targets * factor) > _MOST:
            return f"they were taken to be {unit}"
    return None


def check_grid(stations: Array, cells: Array, lonlat: bool) -> None:
    """Warn if a grid that nobody laid out reaches far from the stations."""
    from scipy.spatial import KDTree

    sites = np.unique(_cartesian(stations, lonlat), axis=0)
    tree = KDTree(sites, balanced_tree=False)
    gaps = tree.query(sites[:: 1 + len(sites) // _JUDGED], k=2)[0][:, 1]
    far = max(_FAR_CELL * _diameter(sites), _FAR_SPACINGS * np.quantile(gaps, 0.9, method="lower"))
    share = np.mean(tree.query(_cartesian(cells, lonlat))[0] > far)
    if share > _FAR_CELLS:
        warn(
            f"{share:.0%} of the grid's cells are over "
            f"{float(f'{far:.3g}'):g}{' km' * lonlat} from any "
            "station, where the map extrapolates: read it with its sd. To leave them "
            "out, give a mask or a greatest distance.",
            InputWarning,
        )
