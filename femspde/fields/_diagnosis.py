"""Whether a mesh suits a field's range where the data are."""

import numpy as np

from femspde._types import Array
from femspde.mesh import Mesh, _simplices, geometry_of
from femspde.mesh._mesh import network_of

EDGES_PER_RANGE = 3  # fewer than this distorts the covariance by about a tenth or more
ADVISED_EDGES_PER_RANGE = 5
_LEAST_MARGIN = 0.8  # ranges between the data and the boundary
_MOST_EXCESS = 3  # of the range over the length of a network's part


def typical_edge(mesh: Mesh, nodes: Array) -> float:
    """The median edge of the cells at these nodes."""
    marked = np.zeros(mesh.n_nodes, bool)
    marked[nodes] = True
    spans = geometry_of(mesh).spans[marked[mesh.cells].any(axis=1)]
    return float(np.median(_simplices.edge_lengths(spans)))


def clearances(mesh: Mesh, nodes: Array) -> Array:
    """The distance from each of these nodes to the nearest node of the boundary."""
    from scipy.spatial import KDTree

    boundary = geometry_of(mesh).boundary
    if not len(boundary) or network_of(mesh):  # whose dead ends are real, and need no margin
        return np.full(len(nodes), np.inf)
    rim = KDTree(mesh.vertices[np.unique(boundary)])
    return rim.query(mesh.vertices[nodes])[0]


def mesh_advice(mesh: Mesh, range_: float, nodes: Array, *, margin: bool = True) -> list[str]:
    advice = []
    if (edge := typical_edge(mesh, nodes)) * EDGES_PER_RANGE > range_:
        advice.append(
            f"The mesh is too coarse for the range {range_:.3g}: edges at the data are about "
            f"{edge:.3g}. Rebuild it with max_edge={range_ / ADVISED_EDGES_PER_RANGE:.2g} or less."
        )
    if margin and (room := clearances(mesh, nodes).min()) < _LEAST_MARGIN * range_:
        advice.append(
            f"The mesh's margin is shorter than the range {range_:.3g}: data lie {room:.3g} from "
            f"the boundary, which inflates the variance there. Rebuild it with margin={range_:.3g} "
            "or more, unless the boundary is a real one."
        )
    if margin:
        advice += _short_parts(mesh, np.full(mesh.n_nodes, range_), nodes, "Some data lie")
    return advice


def _short_parts(mesh: Mesh, ranges: Array, nodes: Array, subject: str) -> list[str]:
    """Advice if some of these nodes are on a scrap of a network, which has too much variance."""
    if not (network := network_of(mesh)):
        return []
    lengths = np.bincount(network.parts, network.node_measures)
    own = lengths[network.parts[nodes]]
    excess = np.where(own < lengths.max(), ranges[nodes] / own, 0)
    if excess.max(initial=0) < _MOST_EXCESS:
        return []
    worst = excess.argmax()
    near = ", ".join(f"{x:.8g}" for x in mesh.points[nodes[worst]])
    return [
        f"{subject} on a part of the network that is joined to no other and is only "
        f"{own[worst]:.3g} long, at ({near}). The field's variance there is about "
        f"{excess[worst]:,.0f} times sigma². Join it with a larger tolerance, or leave it out."
    ]


def node_edges(mesh: Mesh) -> Array:
    """About the edge at each node: the side of its share of the mesh."""
    return geometry_of(mesh).node_measures ** (1 / mesh.dim)


def coarse_targets(mesh: Mesh, ranges: Array, targets: Array) -> list[str]:
    """Advice if any of these nodes has long edges for its range."""
    edges = node_edges(mesh)[targets]
    coarse = edges * EDGES_PER_RANGE > ranges[targets]
    if not coarse.any():
        return []
    worst = (edges / ranges[targets]).argmax()
    range_ = ranges[targets[worst]]
    near = ", ".join(f"{x:.6g}" for x in mesh.points[targets[worst]])
    return [
        f"The mesh is too coarse for the range {range_:.3g} where some results are asked for: near "
        f"({near}) its edges are about {edges[worst]:.3g}, and the sd comes out too small. Rebuild "
        f"it round those places too, with max_edge={range_ / ADVISED_EDGES_PER_RANGE:.2g} or less."
    ]


def outer_targets(mesh: Mesh, ranges: Array, targets: Array, nodes: Array) -> list[str]:
    """Advice if some targets lie near the boundary, though the data at `nodes` do not."""
    if network := network_of(mesh):
        unseen = targets[~np.isin(network.parts[targets], network.parts[nodes])]
        return _short_parts(mesh, ranges, unseen, "Some results are asked for")
    rooms = clearances(mesh, np.concatenate([targets, nodes])) / ranges[np.r_[targets, nodes]]
    of_targets, of_data = np.split(rooms, [len(targets)])
    if of_data.min() < _LEAST_MARGIN or of_targets.min(initial=np.inf) > _LEAST_MARGIN / 2:
        return []
    worst = targets[of_targets.argmin()]
    near = ", ".join(f"{x:.6g}" for x in mesh.points[worst])
    return [
        f"Some results are asked for near the mesh's boundary, as at ({near}), which inflates "
        f"their sd. Let the mesh reach {ranges[worst]:.3g} beyond them, unless the boundary is a "
        "real one."
    ]


def coarse_all_over(mesh: Mesh, ranges: Array) -> list[str]:
    """Advice if even the mesh's finer half is too coarse."""
    edges = node_edges(mesh)
    if np.median(edges / ranges) * EDGES_PER_RANGE <= 1:
        return []
    range_ = float(np.median(ranges))
    return [
        f"The mesh is too coarse for the range {range_:.3g}: its edges are about "
        f"{np.median(edges):.3g}, and the field loses variance. Rebuild it with "
        f"max_edge={range_ / ADVISED_EDGES_PER_RANGE:.2g} or less."
    ]
