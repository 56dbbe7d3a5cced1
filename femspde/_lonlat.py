"""Between longitude and latitude in degrees and directions in space."""

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array

EARTH_RADIUS = 6371.0088  # mean radius in km
HIGHEST_LATITUDE = 90 + 1e-9  # a pole may be rounded upwards
_FARTHEST_LONGITUDE = 720  # two turns allow any convention, and still catch projected coordinates
_NO_MIDDLE = 1e-9  # a shorter sum of directions points nowhere in particular


def to_directions(lonlat: Array, name: str = "points", labels: pd.Index | None = None) -> Array:
    """Unit vectors (n, 3) for rows of (lon, lat)."""
    bad = (np.abs(lonlat[:, 1]) > HIGHEST_LATITUDE) | (np.abs(lonlat[:, 0]) > _FARTHEST_LONGITUDE)
    if bad.any():
        raise InputError(
            f"{name} has a latitude beyond ±90° or an impossible longitude in "
            f"{_checks.describe_rows(bad, labels)}. On the sphere, points are (lon, lat) in "
            "degrees: are the columns swapped, or the coordinates projected?"
        )
    lon = np.radians(lonlat[:, 0] % 360)
    lat = np.radians(lonlat[:, 1])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def to_lonlat(vectors: Array) -> Array:
    """Rows of (lon, lat) for vectors (n, 3) of any length."""
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def east_north(vectors: Array) -> Array:
    """The unit vectors east and north, as (n, 2, 3)."""
    lon, lat = np.radians(to_lonlat(vectors)).T
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
    north = np.column_stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
    return np.stack([east, north], axis=1)


class Azimuthal:
    """The azimuthal equidistant map of the unit sphere about the middle of some directions.

    No distance is shorter on the map than on the sphere, so a bound on edges carries over.
    """

    def __init__(self, directions: Array) -> None:
        middle = directions.min(axis=0) + directions.max(axis=0)
        length = np.linalg.norm(middle)
        self._centre = middle / length if length > _NO_MIDDLE else directions[0]
        east = np.cross(np.eye(3)[np.argmin(np.abs(self._centre))], self._centre)
        east /= np.linalg.norm(east)
        self._axes = np.array([east, np.cross(self._centre, east)])

    def forward(self, directions: Array) -> Array:
        """From unit vectors (n, 3) to the map (n, 2), in radians from its middle."""
        across = directions @ self._axes.T
        angle = np.arctan2(np.linalg.norm(across, axis=1), directions @ self._centre)
        bearing = np.arctan2(across[:, 1], across[:, 0])
        return angle[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])

    def inverse(self, mapped: Array) -> Array:
        """From the map (n, 2) to unit vectors (n, 3)."""
        angle = np.linalg.norm(mapped, axis=1, keepdims=True)
        return np.cos(angle) * self._centre + np.sinc(angle / np.pi) * (mapped @ self._axes)
