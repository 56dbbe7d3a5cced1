"""How large triangles should be: thinning of stations, local spacing, and node budgets."""

from typing import Any

import numpy as np

from femspde import _limits
from femspde._types import Array

MARGIN_SHARE = 0.3  # default margin, as a share of the diagonal
TARGET_SHARE = 0.8  # gmsh's size is a target, not a bound, so aim this far below max_edge
GRADING = 0.5  # growth of the edges per unit of distance from a fine spot
_DIRECT_NODES = 25_000  # above this, gmsh makes a coarser mesh that is then subdivided
_STATION_BUDGET = 6000


def check_node_count(estimate: float, advice: str) -> None:
    _limits.enforce("mesh_nodes", estimate, "The mesh", advice)


def uniform_nodes(area: float, max_edge: float) -> float:
    """About how many nodes cover this area."""
    return area * 2 / np.sqrt(3) / max(TARGET_SHARE * max_edge, 1e-100) ** 2


def default_max_edge(area: float, stations: int, cutoff: float | None) -> float:
    """Edges much shorter than a given cutoff would go against it."""
    nodes = float(np.clip(2 * stations, 1500, 12_000))
    return max(float(np.sqrt(uniform_nodes(area, 1.0) / nodes)), 1.5 * (cutoff or 0))


def thin(points: Array, cutoff: float) -> Array:
    """Points no closer to each other than `cutoff`, with every other point within it of one."""
    from scipy.spatial import KDTree

    points = points[np.lexsort(points.T)]  # so that the order of the rows does not matter
    tree, covered, kept = KDTree(points), np.zeros(len(points), bool), []
    for index in range(len(points)):
        if not covered[index]:
            kept.append(index)
            covered[tree.query_ball_point(points[index], cutoff * (1 - 1e-6))] = True
    return points[kept]


def plan(stations: Array, nodes: float, max_edge: float, cutoff: Any) -> tuple[Array, float, int]:
    """The stations that gmsh resolves, their least distance, and how often to subdivide after."""
    halvings = max(0, int(np.ceil(np.log(nodes / _DIRECT_NODES) / np.log(4))))
    if cutoff is not None:
        cutoff = max(cutoff, 1e-4 * max_edge)
        kept = thin(stations, cutoff)
        while halvings and len(kept) * 4**halvings > nodes:
            halvings -= 1
        return kept, cutoff, halvings
    cutoff = max_edge / 5 * 2**halvings
    budget = min(_STATION_BUDGET, nodes / 4**halvings / 8) if halvings else _STATION_BUDGET
    # Thinning keeps about one station for every two occupied cells of the cutoff's size.
    while (count := occupied_cells(stations, cutoff) / 2) > budget:
        cutoff *= max(1.1, np.sqrt(count / budget))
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
    return 1.5 * KDTree(points).query(points, k=2)[0][:, 1]
