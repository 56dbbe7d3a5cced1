"""How large triangles should be: thinning of stations, local spacing, and node budgets."""

import numpy as np

from femspde import _limits
from femspde._types import Array

MARGIN_SHARE = 0.3  # default margin, as a share of the diagonal
TARGET_SHARE = 0.8  # gmsh's size is a target, not a bound, so aim this far below max_edge
GRADING = 0.5  # growth of the edges per unit of distance from a fine spot
_DIRECT_NODES = 25_000  # above this, gmsh makes a coarser mesh that is then subdivided
JUST_UNDER = 1 - 1e-9  # of a bound on edges, so that it still holds after rescaling
_STATION_BUDGET = 6000  # gmsh slows down with each point that it must embed
_DEFAULT_NODES = (1500, 12_000)  # least and most; between them, two for each station
_EDGE_PER_GAP = 1.5  # an edge suits points if it is a little longer than the gap between them
_CUTOFFS_PER_EDGE = 5  # by default
_LEAST_CUTOFF = 1e-4  # of max_edge; closer nodes would make slivers
_NODES_PER_STATION = 8  # at least, before subdivision multiplies the refinement round each
_LEAST_GROWTH = 1.1  # of the cutoff in each trial, so that the search ends soon


def check_node_count(estimate: float, advice: str) -> None:
    _limits.enforce("mesh_nodes", estimate, "The mesh", advice)


def uniform_nodes(area: float, max_edge: float) -> float:
    """About how many nodes cover this area."""
    edge = max(TARGET_SHARE * max_edge, 1e-100)  # whose square is not zero
    return area * 2 / np.sqrt(3) / edge**2  # each node has two equilateral triangles


def default_max_edge(area: float, stations: int, cutoff: float | None) -> float:
    """Edges much shorter than a given cutoff would go against it."""
    nodes = float(np.clip(2 * stations, *_DEFAULT_NODES))
    edge = float(np.sqrt(uniform_nodes(area, 1.0) / nodes))
    return max(edge, _EDGE_PER_GAP * (cutoff or 0))


def thin(points: Array, cutoff: float) -> Array:
    """Points no closer to each other than `cutoff`, with every other point within it of one."""
    from scipy.spatial import KDTree

    points = points[np.lexsort(points.T)]  # so that the order of the rows does not matter
    tree = KDTree(points)
    radius = cutoff * (1 - 1e-6)  # a lattice with a spacing of exactly `cutoff` keeps every point
    covered = np.zeros(len(points), bool)
    kept = []
    for index in range(len(points)):
        if not covered[index]:
            kept.append(index)
            covered[tree.query_ball_point(points[index], radius)] = True
    return points[kept]


def plan(
    stations: Array, nodes: float, max_edge: float, cutoff: float | None
) -> tuple[Array, float, int]:
    """The stations that gmsh resolves, their least distance, and how often to subdivide after."""
    halvings = max(0, int(np.ceil(np.log(nodes / _DIRECT_NODES) / np.log(4))))
    if cutoff is not None:
        cutoff = max(cutoff, _LEAST_CUTOFF * max_edge)
        kept = thin(stations, cutoff)
        while halvings and len(kept) * 4**halvings > nodes:
            halvings -= 1
        return kept, cutoff, halvings
    cutoff = max_edge / _CUTOFFS_PER_EDGE * 2**halvings
    budget: float = _STATION_BUDGET
    if halvings:
        budget = min(budget, nodes / 4**halvings / _NODES_PER_STATION)
    # Thinning keeps about one station for every two occupied cells of the cutoff's size.
    while (count := occupied_cells(stations, cutoff) / 2) > budget:
        cutoff *= max(_LEAST_GROWTH, np.sqrt(count / budget))
    return thin(stations, cutoff), cutoff, halvings


def occupied_cells(points: Array, side: float) -> int:
    """How many cells of a lattice hold a point."""
    if not len(points):
        return 0
    cells = (points - points.min(axis=0)) // side
    return len(np.unique(cells @ (cells.max() + 1) ** np.arange(points.shape[1])))


def spacing(points: Array) -> Array:
    """The edge length that suits each point: a little more than the gap to its neighbour."""
    from scipy.spatial import KDTree

    if len(points) < 2:
        return np.full(len(points), np.inf)
    return _EDGE_PER_GAP * KDTree(points).query(points, k=2)[0][:, 1]
