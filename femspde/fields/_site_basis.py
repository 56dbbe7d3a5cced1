"""The few combinations of a field's spatial weights that its data can see."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from femspde._types import Array, Sparse
from femspde.linalg import summed_into

_SAME_SITE = 2.0**-37  # in the weights on the nodes
_MIXER = 6364136223846793005  # odd, so that no bit of a key is lost
_DENSE_SHARE = 2 / 3  # sites for each node, from which the nodes themselves serve
_CROWDED = 0.05  # the part of a site's row that the other sites do not explain
_DEPENDENT = 1e-13


class SplitRows(NamedTuple):
    """Row i over (times, space) is times[i] ⊗ sites[site_of[i]], where the `sites` are distinct."""

    times: Sparse
    sites: Sparse
    site_of: Array


def split_rows(rows: Sparse, width: int) -> SplitRows:
    """For rows that are such products, with `width` weights in space."""
    time, node = np.divmod(rows.indices, width)
    in_space = summed_into(rows, node, width)
    in_space.eliminate_zeros()
    totals = in_space.sum(axis=1)
    in_space.data /= np.repeat(np.where(totals == 0, np.inf, totals), np.diff(in_space.indptr))
    probes = np.random.Generator(np.random.PCG64(0)).random((width, 2))
    keys = np.rint(in_space @ probes / _SAME_SITE).astype(np.int64)
    site_of, distinct = pd.factorize(keys[:, 0] * _MIXER + keys[:, 1], sort=True)
    examples = np.empty(len(distinct), int)
    examples[site_of] = np.arange(len(site_of))
    in_time = summed_into(rows, time, rows.shape[1] // width)
    in_time.eliminate_zeros()
    return SplitRows(in_time, in_space[examples], site_of)


class SiteBasis:
    """Independent `rows` B, (size, width), with `sites` = `loadings` · B. No parameter changes it.

    A site that stands apart is a row of its own. Sites that crowd a cell are dependent, or nearly
    so, and get orthogonal rows for what they add. `most` bounds the size before any of that work.
    """

    def __init__(self, sites: Sparse) -> None:
        from scipy.sparse.csgraph import connected_components

        self._sites = sites
        count, width = sites.shape
        graph = sparse.block_array([[None, sites], [sites.T, None]])
        groups, labels = connected_components(graph, directed=False)
        self._of_site = labels[:count]
        site_counts = np.bincount(self._of_site, minlength=groups)
        node_counts = np.bincount(labels[count:], minlength=groups)
        by_nodes = site_counts >= _DENSE_SHARE * node_counts
        self._nodes = np.flatnonzero(by_nodes[labels[count:]])
        self._sparse_groups = np.flatnonzero(~by_nodes & (site_counts > 0))
        self.most = len(self._nodes) + int(site_counts[self._sparse_groups].sum())
        self._width = width

    @cached_property
    def _factors(self) -> tuple[Sparse, Sparse]:
        sites = self._sites
        each_site = sparse.eye_array(sites.shape[0], format="csc")
        each_node = sparse.eye_array(self._width, format="csr")
        loadings = [sites[:, self._nodes]]
        rows = [each_node[self._nodes]]
        for group in self._sparse_groups:
            members = np.flatnonzero(self._of_site == group)
            own = sites[members]
            nodes = np.unique(own.indices)
            left, right = _independent(own[:, nodes].toarray())
            loadings.append(each_site[:, members] @ sparse.csc_array(left))
            rows.append(sparse.csr_array(right) @ each_node[nodes])
        return sparse.hstack(loadings, format="csr"), sparse.vstack(rows, format="csr")

    @property
    def loadings(self) -> Sparse:
        return self._factors[0]

    @property
    def rows(self) -> Sparse:
        return self._factors[1]


def _independent(sites: Array) -> tuple[Array, Array]:
    """Loadings and well-conditioned rows whose product is these sites, by a pivoted QR."""
    lengths = np.linalg.norm(sites, axis=1, keepdims=True)
    units = sites / lengths
    directions, triangle, order = qr(units.T, mode="economic", pivoting=True)
    added = np.minimum.accumulate(np.abs(np.diag(triangle)))
    apart = int(np.sum(added > _CROWDED))
    rank = int(np.sum(added > _DEPENDENT))
    loadings = np.zeros((len(sites), rank))
    loadings[order[:apart], :apart] = np.eye(apart)
    shares = solve_triangular(triangle[:apart, :apart], triangle[:apart, apart:])
    loadings[order[apart:]] = np.vstack([shares, triangle[apart:rank, apart:]]).T
    loadings[np.abs(loadings) < _DEPENDENT] = 0
    return loadings * lengths, np.vstack([units[order[:apart]], directions[:, apart:rank].T])
