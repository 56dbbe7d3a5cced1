"""A field's error on a network. Junctions leave no closed form, so a finer mesh stands in."""

import numpy as np
import pandas as pd

from femspde._types import Array
from femspde.fields._demf import DEMF
from femspde.fields._field import block_of
from femspde.fields._matern import Matern
from femspde.mesh._mesh import mesh_of
from femspde.mesh._paths import Network

_FINER = 8  # cells in place of each
_RATIONAL_ORDER = 6
_SPREAD_PROBES = 12  # beside the coarsest node and the busiest junction
_MOST_TARGETS = 2000


def network_error(
    field: Matern | DEMF, network: Network, nodes: Array, range_: float, nu: float
) -> float:
    """The largest error of the covariance in space, from a few of these nodes and their cells.

    It is a share of sigma², or of the variance where that is greater.
    """
    finer = network.divided(np.full(len(network.cells), _FINER))
    chosen = list(nodes[np.linspace(0, len(nodes) - 1, _SPREAD_PROBES).astype(int)])
    for sizes in (network.node_measures, np.bincount(network.cells.ravel())):
        chosen.append(nodes[sizes[nodes].argmax()])
    cells = np.array([(network.cells == node).any(axis=1).argmax() for node in chosen])
    middles = len(network.vertices) + (_FINER - 1) * cells + _FINER // 2 - 1
    probes = np.r_[chosen, middles]
    places = finer.vertices[np.r_[probes, nodes[:: 1 + len(nodes) // _MOST_TARGETS]]]
    # Just at a bridge, the two meshes may not take a place for the same line.
    own, fine = network.locate(places)[0], finer.locate(places)[0] // _FINER
    agreed = (network.cells[own, :, None] == network.cells[fine, None]).any(axis=(1, 2))
    table, count = pd.DataFrame(places[agreed]), agreed[: len(probes)].sum()

    exact = Matern(mesh_of(finer), range=range_, sigma=1, nu=nu, rational_order=_RATIONAL_ORDER)
    expected = exact.covariance(table[:count], table)
    if (axis := block_of(field).axis) is not None:
        table["time"] = axis.labels[(len(axis.labels) - 1) // 2]
    found = field.covariance(table[:count], table) / (field.sigma or 1) ** 2
    return float(np.max(np.abs(found - expected).T / np.maximum(expected.diagonal(), 1)))
