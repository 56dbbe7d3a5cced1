"""Empirical variograms of scattered data."""

from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._frames import longitude_first
from femspde._lonlat import EARTH_RADIUS, to_directions
from femspde._types import Array, Points, Seed

_ROWS_AT_ONCE = 500


def empirical_variogram(
    points: Points,
    values: ArrayLike,
    *,
    bins: int | ArrayLike = 15,
    max_distance: float | None = None,
    lonlat: bool = False,
    radius: float = EARTH_RADIUS,
    max_points: int = 10_000,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Half the mean squared difference between pairs of values, by their distance.

    Args:
        points: (n, dim).
        values: One for each point; NaN is left out.
        bins: Their number, or their edges.
        max_distance: Where a number of bins ends; by default a third of the diagonal.
        lonlat: Points are (lon, lat), and distances are great circles.
        radius: That of the sphere, for `lonlat`; by default the Earth's in km.
        max_points: A random subset of this size stands for more.
        rng: A seed or a generator, for that subset.

    Returns:
        A row for each bin that is not empty: its mean `distance`, `semivariance` and `pairs`.

    Examples:
        >>> import femspde as fs
        >>> fs.spectral.empirical_variogram([0, 1, 2], [0, 2, 4], bins=[0.5, 1.5, 2.5])
           distance  semivariance  pairs
        0       1.0           2.0      2
        1       2.0           8.0      1
    """
    points = longitude_first(points) if lonlat else points
    places = _checks.points("points", points, (2,) if lonlat else (1, 2, 3))
    z = _checks.floats("values", values)
    if z.shape != (len(places),):
        raise InputError(f"values has shape {z.shape}, for {len(places):,} points.")
    _checks.all_finite("values", np.where(np.isnan(z), 0, z))
    shuffled = _checks.generator(rng).permutation(np.flatnonzero(~np.isnan(z)))
    kept = shuffled[: _checks.count("max_points", max_points, least=2)]
    if lonlat:
        places = to_directions(places) * _checks.positive("radius", radius)
    places = places[kept]
    z = z[kept]
    if len(z) < 2 or not np.ptp(places, axis=0).any():
        raise InputError("points needs at least two distinct places with a value.")

    edges = _edges(bins, max_distance, places)
    sums = _sums_by_bin(places, z[None], edges, radius if lonlat else None)
    distances, pairs, halves = sums[:, sums[1] > 0]
    return pd.DataFrame(
        {"distance": distances / pairs, "semivariance": halves / pairs, "pairs": pairs.astype(int)}
    )


def semivariances(
    points: Array, values: Array, bins: int, max_distance: float | None, radius: float | None
) -> tuple[Array, Array]:
    """The bins' distances, and the semivariances of each row of `values` at the same points."""
    places = points if radius is None else to_directions(points) * radius
    if not np.ptp(places, axis=0).any():
        raise InputError("A variogram needs at least two distinct places.")
    sums = _sums_by_bin(places, values, _edges(bins, max_distance, places), radius)
    sums = sums[:, sums[1] > 0]
    return sums[0] / sums[1], sums[2:] / sums[1]


def _edges(bins: int | ArrayLike, max_distance: float | None, places: Array) -> Array:
    if np.ndim(bins) == 0:
        if max_distance is None:
            farthest = float(np.linalg.norm(np.ptp(places, axis=0))) / 3
        else:
            farthest = _checks.positive("max_distance", max_distance)
        bins = np.linspace(0, farthest, _checks.count("bins", bins) + 1)
    edges = _checks.points("bins", bins, (1,))[:, 0]
    if len(edges) < 2 or np.any(np.diff(edges) <= 0):
        raise InputError("bins must be a number, or increasing edges.")
    return edges


def _sums_by_bin(places: Array, z: Array, edges: Array, radius: float | None) -> Array:
    """Over all pairs, the sums of the distance, of 1, and of (zᵢ − zⱼ)² / 2 for each row of z."""
    from scipy.spatial.distance import cdist

    count = len(edges) - 1
    sums = np.zeros((2 + len(z), count))
    for start in range(0, len(places), _ROWS_AT_ONCE):
        distances = cdist(places[start : start + _ROWS_AT_ONCE], places[start:])
        if radius is not None:  # from chords to arcs
            distances = 2 * radius * np.arcsin(np.minimum(distances / (2 * radius), 1))
        in_range = (distances >= edges[0]) & (distances < edges[-1])
        i, j = np.nonzero(np.triu(in_range, 1))
        which = np.searchsorted(edges, distances[i, j], "right") - 1
        halves = ((own[i] - own[j]) ** 2 / 2 for own in z[:, start:])
        sums += [np.bincount(which, w, count) for w in chain([distances[i, j], None], halves)]
    return sums
