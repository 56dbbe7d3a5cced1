"""Empirical variograms of scattered data."""

from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._lonlat import EARTH_RADIUS, to_directions
from femspde._types import Seed


def empirical_variogram(
    points: Any,
    values: Any,
    *,
    bins: Any = 15,
    max_distance: float | None = None,
    lonlat: bool = False,
    radius: float = EARTH_RADIUS,
    max_points: int = 10_000,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Half the mean squared difference by distance: a table of distance, semivariance and pairs.

    Args:
        values: One for each point; NaN is left out.
        bins: Their number, up to `max_distance` (by default a third of the diagonal), or their
            edges. Empty bins are left out.
        lonlat: Points are (lon, lat), and distances are great circles on a sphere of this `radius`.
        max_points: A random subset of this size stands for more.
    """
    from scipy.spatial.distance import cdist

    places = _checks.points("points", points, (2,) if lonlat else (1, 2, 3))
    z = _checks.floats("values", values)
    if z.shape != (len(places),):
        raise InputError(f"values has shape {z.shape}, for {len(places):,} points.")
    _checks.all_finite("values", np.where(np.isnan(z), 0, z))
    kept = _checks.generator(rng).permutation(np.flatnonzero(~np.isnan(z)))[
        : _checks.count("max_points", max_points, least=2)
    ]
    places = (to_directions(places) * _checks.positive("radius", radius) if lonlat else places)[
        kept
    ]
    z = z[kept]
    if len(z) < 2 or not np.ptp(places, axis=0).any():
        raise InputError("points needs at least two distinct places with a value.")
    if np.ndim(bins) == 0:
        farthest = (
            np.linalg.norm(np.ptp(places, axis=0)) / 3
            if max_distance is None
            else _checks.positive("max_distance", max_distance)
        )
        bins = np.linspace(0, farthest, _checks.count("bins", bins) + 1)
    edges = _checks.points("bins", bins, (1,))[:, 0]
    if len(edges) < 2 or np.any(np.diff(edges) <= 0):
        raise InputError("bins must be a number, or increasing edges.")

    sums = np.zeros((3, len(edges) - 1))
    for start in range(0, len(z), 500):
        distances = cdist(places[start : start + 500], places[start:])
        if lonlat:
            distances = 2 * radius * np.arcsin(np.minimum(distances / (2 * radius), 1))
        i, j = np.nonzero(np.triu((distances >= edges[0]) & (distances < edges[-1]), 1))
        which = np.searchsorted(edges, distances[i, j], "right") - 1
        weights = (distances[i, j], (z[start + i] - z[start + j]) ** 2 / 2, None)
        sums += [np.bincount(which, weight, len(edges) - 1) for weight in weights]
    distance, squares, pairs = sums[:, sums[2] > 0]
    return pd.DataFrame(
        {"distance": distance / pairs, "semivariance": squares / pairs, "pairs": pairs.astype(int)}
    )
