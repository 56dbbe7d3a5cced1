"""Nodes that fill a box in two or three dimensions, closely round some sites and ever wider away.

gmsh's own refinement leaves needles along a row of embedded points such as a borehole, and a field
on them has a quarter of its variogram. So the nodes are packed here, and gmsh joins them up.
Coordinates are centred, of order 1, and such that cells should be round.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from femspde._types import Array
from femspde.mesh import _gmsh, _refine, _sizing

if TYPE_CHECKING:
    from scipy.spatial import KDTree

GRADING = 0.55  # the gap between nodes, over the distance from the sites
GAPS_PER_EDGE = 2.1  # nearly all edges are shorter than this many gaps
NODES_PER_CUBE = 0.68  # whose side is the gap, in two dimensions or three
_TRIAL_STEP = 0.8  # gaps, between the places that are tried, at the most
_JITTER = 0.3  # of that step; on a lattice, Delaunay's cells would be ambiguous
_NEARBY = 4  # sites, which may set the gap at a place
_EDGE_PER_GAP = 1.25  # typically
_HELD = 2**22  # numbers


@dataclass(frozen=True)
class Packing:
    """The `sites` (n, dim) become nodes, with the `gaps` (n,) between the nodes round each. Gaps
    are at most `widest` in the `box` (2, dim), and `inner` in the `hull`, which has a row (normal,
    offset) for each face."""

    box: Array
    widest: float
    sites: Array
    gaps: Array
    grading: float = GRADING
    hull: Array | None = None
    inner: float = np.inf

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self.sites)

    def _gaps_at(self, points: Array) -> Array:
        ranks = list(range(1, min(_NEARBY, len(self.sites)) + 1))
        distances, nearest = self._tree.query(points, ranks)
        gaps = np.maximum(self.gaps[nearest], self.grading * distances).min(axis=1)
        if self.hull is not None:
            gaps = np.minimum(gaps, np.maximum(self.inner, self.grading * self._beyond(points)))
        return np.minimum(gaps, self.widest)

    def _beyond(self, points: Array) -> Array:
        """About the distance from the hull, which is negative within it."""
        assert self.hull is not None
        normals, offsets = self.hull[:, :-1].T, self.hull[:, -1]
        chunks = np.array_split(points, 1 + len(points) * len(offsets) // _HELD)
        return np.concatenate([(chunk @ normals + offsets).max(axis=1) for chunk in chunks])

    @cached_property
    def _trials(self) -> tuple[Array, Array, Array]:
        """The centres of cubes that are halved until they are smaller than the gap there, with
        their sides and those gaps."""
        low, high = self.box
        side = float((high - low).max())
        steps = np.array(list(product((-1, 1), repeat=len(low)))) / 4
        centres = self.box.mean(axis=0, keepdims=True)
        found = []
        while len(centres):
            gaps = self._gaps_at(centres)
            done = side <= _TRIAL_STEP * gaps
            found.append((centres[done], np.full(done.sum(), side), gaps[done]))
            centres = (centres[~done, None] + side * steps).reshape(-1, len(low))
            side /= 2
            centres = centres[np.all(np.abs(np.clip(centres, low, high) - centres) < side / 2, 1)]
        centres, sides, gaps = map(np.concatenate, zip(*found, strict=True))
        return centres, sides, gaps

    @property
    def count(self) -> float:
        """About how many nodes there will be."""
        _, sides, gaps = self._trials
        return len(self.sites) + NODES_PER_CUBE * float(np.sum((sides / gaps) ** len(self.box.T)))

    def nodes(self) -> Array:
        """The sites and then, finest first, each trial that is a gap away from all before it."""
        from scipy.spatial import KDTree

        centres, sides, gaps = self._trials
        shifts = np.random.Generator(np.random.PCG64(0)).random(centres.shape) - 0.5
        trials = centres + _JITTER * sides[:, None] * shifts
        room = np.minimum(trials - self.box[0], self.box[1] - trials).min(axis=1)
        order = np.lexsort((self._tree.query(trials)[0], gaps))
        order = order[(room > 0.7 * gaps)[order]]  # the box's faces have nodes of their own
        trials, gaps = trials[order], gaps[order]
        tree = KDTree(trials)
        crowded = np.zeros(len(trials), bool)
        for near in tree.query_ball_point(self.sites, self._gaps_at(self.sites)):
            crowded[near] = True
        kept = []
        for index in range(len(trials)):
            if not crowded[index]:
                kept.append(index)
                crowded[tree.query_ball_point(trials[index], gaps[index])] = True
        return np.concatenate([self.sites, trials[kept]])

    def mesh(self) -> tuple[Array, Array]:
        """Tetrahedra from gmsh, which also removes slivers; or Delaunay's triangles."""
        from scipy.spatial import Delaunay

        edge = _EDGE_PER_GAP * self.widest
        if self.box.shape[1] == 3:
            return _gmsh.mesh_box(self.box, edge, self.nodes())
        axes = [np.linspace(low, high, int((high - low) / edge) + 2) for low, high in self.box.T]
        lattice = np.array(list(product(*axes)))
        rim = lattice[(lattice[:, None] == self.box).any(axis=(1, 2))]
        vertices = np.concatenate([self.nodes(), rim])
        return vertices, Delaunay(vertices).simplices

    def bounded(self, inner: float, outer: float) -> tuple[Array, Array]:
        """That mesh, with no edge over `inner` if its middle is in the hull, or over `outer`."""

        def limit(points: Array) -> Array:
            return np.where(self._beyond(points) <= 0, inner, outer) * _sizing.JUST_UNDER

        return _refine.halve_long_edges(*self.mesh(), limit)
