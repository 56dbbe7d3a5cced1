"""Whether a mesh suits a field's range where the data are."""

import numpy as np

from femspde._types import Array
from femspde.mesh import Mesh, _simplices, geometry_of

EDGES_PER_RANGE = 3  # fewer than this distorts the covariance by about a tenth or more
ADVISED_EDGES_PER_RANGE = 5
_LEAST_MARGIN = 0.8  # ranges between the data and the boundary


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
    if not len(boundary):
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
    return advice
