"""A mesh that suits a range and a noise, sized from the stations near each place."""

from typing import NamedTuple

import numpy as np

from femspde._lonlat import Azimuthal
from femspde._types import Array
from femspde.fields import variogram
from femspde.inference._recipes.automatic.frame import Frame, fits_a_region
from femspde.inference._recipes.automatic.pilot import Scales
from femspde.mesh import Mesh, _graded, _sizing, interval_mesh, plane_mesh, sphere_mesh

_EDGES_PER_RANGE = 8  # at the least
_EDGES_ACROSS = 40  # the stations, at the least; so few nodes cost next to nothing
_MOST_EDGES_PER_RANGE = 1200  # for ν = 1; with more, rounding would keep the range from growing
# The share of the variance that the data leave which may fall between the nodes.
_UNRESOLVED_SHARE = 0.2  # at a station that stands alone
_UNRESOLVED_SHARE_OF_MANY = 0.02  # where stations share their noise, and the sd is even
_FINE_NODES = 40_000  # that the stations share
_NODES_PER_SITE = (1.5, 25)  # the least and the most that each gets of those
_ROUGH_SHARE = 0.36  # of those
_NODES_PER_SITE_ON_A_LINE = 30
_GRADING = 0.45
_SPARING_GRADING = 1.0
_SPARING_BELOW = 2000  # nodes
_WIDEST_CAP = 1.0  # radians; a sparing mesh that would reach farther covers the globe
_RANGES_OF_MARGIN = 2.5
_SPARING_RANGES_OF_MARGIN = 1.5
_DIAMETERS_OF_MARGIN = 2.0
_ENDLESS = 20  # a range of this many diameters acts as an infinite one
_COARSENING = 1.15  # the least by which edges grow, when there are too many nodes
_QUANTUM = 2 ** (1 / 8)  # edges are its powers, so that rounding in the estimates changes no mesh


class Sizes(NamedTuple):
    """In the frame's unit: the edge at each site, and the radius that the mesh covers."""

    edges: Array
    radius: float


class Mesher:
    """Meshes round the stations, which also cover the `targets` (n, ambient; in the frame) and a
    `margin`, with at most `budget` nodes. Each site has `repeats` rows at one time."""

    def __init__(
        self, frame: Frame, targets: Array, margin: float, nu: float, repeats: float, budget: float
    ) -> None:
        self._frame = frame
        self._chart = Azimuthal(frame.sites) if frame.lonlat else None
        flat = self._flat(np.vstack([frame.sites, targets]))
        self._farthest = max(float(np.linalg.norm(flat, axis=1).max()), frame.diameter / 2)
        self._margin = margin
        self._nu = nu
        self._most_edges = _MOST_EDGES_PER_RANGE ** (2 / max(np.ceil(nu + frame.dim / 2), 2))
        self._repeats = repeats
        self._budget = budget
        self.sparing = budget < _SPARING_BELOW

    def _flat(self, points: Array) -> Array:
        return points if self._chart is None else self._chart.forward(points)

    def margin(self, sizes: Sizes) -> float:
        """How far these sizes reach beyond the stations and the targets."""
        return sizes.radius - self._farthest

    def sizes(self, scales: Scales) -> Sizes:
        frame = self._frame
        range_ = min(scales.range, _ENDLESS * frame.diameter)
        nodes = np.clip(_FINE_NODES / len(frame.sites), *_NODES_PER_SITE)
        if self._nu < 1:  # predictions add what such a field has between the nodes
            nodes = nodes * _ROUGH_SHARE
        nodes = _NODES_PER_SITE_ON_A_LINE if frame.dim == 1 else nodes
        # Nothing is gained by edges much shorter than the gaps between stations, or than the range.
        shortest = np.minimum(frame.spacings, range_) / nodes ** (1 / frame.dim)
        edges = np.maximum(self._resolving(scales), shortest)
        across = _EDGES_PER_RANGE if self.sparing else _EDGES_ACROSS
        edges = np.minimum(edges, min(range_ / _EDGES_PER_RANGE, frame.diameter / across))
        edges = np.maximum(edges, range_ / self._most_edges)
        edges = _QUANTUM ** np.rint(np.log(edges) / np.log(_QUANTUM))

        margin = (_SPARING_RANGES_OF_MARGIN if self.sparing else _RANGES_OF_MARGIN) * range_
        least = max(self._margin, 0 if self.sparing else _DIAMETERS_OF_MARGIN * frame.diameter)
        radius = max(frame.diameter / 2 + max(margin, least), self._farthest + margin)
        return Sizes(edges, _QUANTUM ** np.ceil(np.log(radius) / np.log(_QUANTUM)))

    def _resolving(self, scales: Scales) -> Array:
        """At each site, the edge whose interpolation error is small beside what the noise leaves.

        The rows within an edge of each other share their noise.
        """
        edges = scales.range * np.geomspace(1 / _MOST_EDGES_PER_RANGE, 1, 60)
        errors = np.maximum.accumulate(between_nodes(edges, scales.range, self._nu))
        noise = (scales.noise / scales.sigma) ** 2 / self._repeats
        alone = np.interp(np.log(_UNRESOLVED_SHARE * noise), np.log(errors), np.log(edges))
        dim = self._frame.dim
        shared = np.log(_UNRESOLVED_SHARE_OF_MANY * noise * self._frame.spacings**dim)
        among_others = np.interp(shared, np.log(errors) + dim * np.log(edges), np.log(edges))
        return np.exp(np.minimum(alone, among_others))

    def mesh(self, sizes: Sizes) -> tuple[Mesh, Sizes]:
        """The mesh, and the sizes that it has once its real count of nodes is within the budget."""
        frame = self._frame
        edges = sizes.edges
        while (excess := self._least_nodes(edges) / self._budget) > 1:
            edges = _coarsened(edges, excess ** (1 / frame.dim))
        while True:
            vertices, cells = self._build(edges, sizes.radius)
            if len(vertices) <= self._budget or edges.min() > frame.diameter:
                return frame.mesh(vertices, cells), Sizes(edges, sizes.radius)
            edges = _coarsened(edges, (len(vertices) / self._budget) ** (1 / frame.dim))

    def _build(self, edges: Array, radius: float) -> tuple[Array, Array]:
        sites = self._frame.sites
        if not self.sparing:
            return _graded.graded(_graded.Spots(sites, edges, _GRADING), radius)
        if self._chart is None or radius > _WIDEST_CAP:
            return _graded.sparing(_graded.Spots(sites, edges, _SPARING_GRADING), radius)
        spots = _graded.Spots(self._flat(sites), edges, _SPARING_GRADING)
        vertices, cells = _graded.sparing(spots, radius)
        return self._chart.inverse(vertices), cells

    def _least_nodes(self, edges: Array) -> float:
        """Fewer than a mesh would have, so that one far too large need not be built."""
        per_site = np.minimum(self._frame.spacings / edges, 2 / _GRADING) ** self._frame.dim
        return float(per_site.sum()) / 2


def between_nodes(edges: Array, range_: float, nu: float) -> Array:
    """The share of σ² that interpolation misses in the middle of an edge h: 2γ(h/2) − γ(h)/2."""
    half, whole = variogram(np.outer([0.5, 1], edges), range_, nu)
    return np.maximum(2 * half - whole / 2, 1e-300)


def _coarsened(edges: Array, factor: float) -> Array:
    return edges * max(factor, _COARSENING)


def even_mesh(
    stations: Array, targets: Array, lonlat: bool, max_edge: float, margin: float, sparing: bool
) -> Mesh:
    """A mesh with the user's `max_edge` all over the stations' region, in the user's unit."""
    from scipy.spatial import KDTree

    frame = Frame(stations, lonlat)
    beyond, _ = KDTree(frame.sites).query(frame.place(targets, "targets"))
    overhang = float(beyond.max(initial=0)) * frame.unit
    margin += overhang
    if frame.dim == 1:
        low = stations.min() - margin
        high = stations.max() + margin
        _sizing.check_node_count((high - low) / max_edge, "Is max_edge in the right unit?")
        return interval_mesh(np.linspace(low, high, int((high - low) / max_edge) + 2))
    cutoff = 0.9 * max_edge if sparing else None  # stations must not add nodes of their own
    if lonlat and not fits_a_region(stations, margin):
        return sphere_mesh(stations, max_edge=max_edge, cutoff=cutoff)
    outer = max(max_edge, margin / (2.5 if sparing else _EDGES_PER_RANGE))
    build = sphere_mesh if lonlat else plane_mesh
    return build(stations, max_edge=(max_edge, outer), margin=margin, cutoff=cutoff)
