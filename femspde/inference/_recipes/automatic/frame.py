"""The stations in coordinates that do not depend on their unit, origin, convention or order."""

import numpy as np

from femspde import _lonlat
from femspde._errors import InputError
from femspde._types import Array
from femspde.mesh import Mesh, _simplices, _sizing
from femspde.mesh._sphere import WIDEST_REGION

_PLANE_GRAIN = 2.0**-30  # coordinates are rounded to these, so that rounding decides no tie
_SPHERE_GRAIN = 2.0**-40
_ONE_PLACE = 1e-9  # km
_NEIGHBOURS = 12  # from which the stations' local spacing is judged
_REGIONAL_SHARE = 0.8  # of the widest region that a regional mesh can have


class Frame:
    """On a line or a plane, coordinates about the stations' middle in units of their diameter. On
    the sphere, unit vectors. `unit` is the length of 1 in the user's unit, or in km.

    `sites` (n_sites, ambient) are the distinct stations, `site_of` each row's, and `spacings` the
    length that each site has to itself. `diameter` is that of the sites, in this frame.
    """

    def __init__(self, stations: Array, lonlat: bool) -> None:
        self.lonlat = lonlat
        self.dim = stations.shape[1]
        self._centre = (stations.min(axis=0) + stations.max(axis=0)) / 2
        self.unit = _lonlat.EARTH_RADIUS if lonlat else _diagonal(stations)
        if not self.unit or (lonlat and _diagonal(self.place(stations)) * self.unit < _ONE_PLACE):
            raise InputError(
                "points are all in one place: there is nothing to interpolate between."
            )
        grain = _SPHERE_GRAIN if lonlat else _PLANE_GRAIN
        rounded = np.rint(self.place(stations) / grain) * grain + 0.0
        self.sites, site_of = np.unique(rounded, axis=0, return_inverse=True)
        self.site_of = site_of.ravel()
        self.diameter = _diagonal(self.sites)
        self.spacings = self._spacings()

    def place(self, points: Array, name: str = "points") -> Array:
        """Users' points in this frame."""
        if self.lonlat:
            return _lonlat.to_directions(points, name)
        return (points - self._centre) / self.unit

    def _spacings(self) -> Array:
        from scipy.spatial import KDTree

        count = min(_NEIGHBOURS, len(self.sites) - 1)
        distances, _ = KDTree(self.sites, balanced_tree=False).query(self.sites, count + 1)
        # Each neighbour's rank gives an estimate. The median ignores those beyond a small cluster.
        ranks = np.arange(1, count + 1)
        shares = 2 / ranks if self.dim == 1 else np.sqrt(np.pi / ranks)
        return np.median(distances[:, 1:] * shares, axis=1)

    def mesh(self, vertices: Array, cells: Array) -> Mesh:
        """A mesh in this frame, in the user's coordinates."""
        vertices = vertices * self.unit if self.lonlat else vertices * self.unit + self._centre
        return Mesh(*_simplices.renumbered(vertices, cells))


def _diagonal(points: Array) -> float:
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def fits_a_region(lonlat: Array, margin: float) -> bool:
    """Whether points in degrees, with a margin in km, suit a regional mesh and not the globe."""
    directions = _lonlat.to_directions(lonlat)
    radius = np.linalg.norm(_lonlat.Azimuthal(directions).forward(directions), axis=1).max()
    return radius + margin / _lonlat.EARTH_RADIUS <= _REGIONAL_SHARE * WIDEST_REGION


def regional_margin(lonlat: Array) -> float | None:
    """A margin in km for a regional mesh of these points, or None if they need the globe."""
    frame = Frame(lonlat, lonlat=True)
    margin = _sizing.MARGIN_SHARE * frame.diameter * frame.unit
    return margin if fits_a_region(lonlat, margin) else None
