"""Whether a mesh suits a field's range where the data are."""

import numpy as np

from femspde._types import Array
from femspde.mesh import Mesh, _simplices, geometry_of

EDGES_PER_RANGE = 3  # fewer than this distorts the covariance by about a tenth or more


def typical_edge(mesh: Mesh, nodes: Array) -> float:
    """The median edge of the cells at these nodes."""
    marked = np.zeros(mesh.n_nodes, bool)
    marked[nodes] = True
    spans = geometry_of(mesh).spans[marked[mesh.cells].any(axis=1)]
    return float(np.median(_simplices.edge_lengths(spans)))


def clearance(mesh: Mesh, nodes: Array) -> float:
    """The least distance from these nodes to a node of the boundary."""
    from scipy.spatial import KDTree

    if not len(geometry_of(mesh).boundary):
        return np.inf
    rim = KDTree(mesh.vertices[np.unique(geometry_of(mesh).boundary)])
    return float(rim.query(mesh.vertices[nodes])[0].min())


def mesh_advice(mesh: Mesh, reach: float, nodes: Array, *, margin: bool = True) -> list[str]:
    advice = []
    if (edge := typical_edge(mesh, nodes)) * EDGES_PER_RANGE > reach:
        advice.append(
            f"The mesh is too coarse for the range {reach:.3g}: edges at the data are about "
            f"{edge:.3g}. Rebuild it with max_edge={reach / 5:.2g} or less."
        )
    if margin and (room := clearance(mesh, nodes)) < 0.8 * reach:
        advice.append(
            f"The mesh's margin is shorter than the range {reach:.3g}: data lie {room:.3g} from "
            f"the boundary, which inflates the variance there. Rebuild it with margin={reach:.3g} "
            "or more, unless the boundary is a real one."
        )
    return advice
