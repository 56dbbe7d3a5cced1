"""Effects of regions that are tied to their neighbours: Besag's model, and BYM2.

R is the graph's Laplacian, scaled in each connected part so that the geometric mean of the
variances is 1 when the part sums to zero. An island is independent, with the variance 1
(Freni-Sterrantino, Ventrucci and Rue 2018, "A note on intrinsic conditional autoregressive models
for disconnected graphs").
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from femspde._types import Array, Params, Sparse
from femspde.fields._block import Block, PrecisionFactor, structural
from femspde.fields._factorised import FactorisedPrecision
from femspde.fields._parameter import Parameter
from femspde.linalg import Layout, Pattern, factorise


class Areal(Block):
    """One value for each of the `levels`, with the precision R / sigma². `pairs` (edges, 2) are the
    positions of neighbours, each once.

    With a parameter "mixing" φ, the value is the sum of one with R / (φ sigma²) and an independent
    one with the variance (1 − φ) sigma². The weights are then those two parts in turn.
    """

    def __init__(self, levels: pd.Index, pairs: Array, parameters: Mapping[str, Parameter]) -> None:
        from scipy.sparse.csgraph import connected_components, laplacian

        super().__init__(parameters, None, None)
        self.levels = levels
        size = len(levels)
        one_way = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
        plain = sparse.csr_array(laplacian(one_way + one_way.T))
        _, part_of = connected_components(one_way, directed=False)
        sizes = np.bincount(part_of)
        means = sparse.csr_array((1 / sizes[part_of], (part_of, np.arange(size))))
        self.islands = sizes[part_of] == 1
        self._means = means[sizes > 1]

        # Holding one region of each part at zero, and then taking the part's mean off.
        first = np.unique(part_of, return_index=True)[1]
        pins = sparse.diags_array(1.0 * np.isin(np.arange(size), first))
        pinned = factorise(sparse.csc_array(plain + pins))
        with_mean = pinned.solve(1 / sizes[part_of])
        variances = pinned.diagonal() - 2 * with_mean + (means @ with_mean)[part_of]
        variances[self.islands] = 1
        scales = np.exp(means @ np.log(variances))[part_of]
        self._structure = sparse.diags_array(scales) @ plain + sparse.diags_array(
            1.0 * self.islands
        )
        self._trace = float(variances @ (1 / scales))
        self._logdet = pinned.logdet + np.log(sizes).sum()
        self._logdet += np.log(scales).sum() - np.log(scales[first]).sum()

    @property
    def _mixed(self) -> bool:
        return "mixing" in self.parameters

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.levels),)

    def node_index(self) -> pd.Index:
        return self.levels

    @structural
    def _terms(self) -> tuple[Layout, Array]:
        matrices = [self._structure]
        if self._mixed:
            each = (self._structure, sparse.eye_array(len(self.levels)))
            matrices = [
                sparse.kron(np.diag(own), m) for own, m in zip(np.eye(2), each, strict=True)
            ]
        space = Pattern.union(matrices)
        return Layout(space), np.array([space.lay(matrix) for matrix in matrices])

    @property
    def layout(self) -> Layout:
        return self._terms[0]

    def values(self, params: Params) -> Array:
        shares = [params["mixing"], 1 - params["mixing"]] if self._mixed else [1.0]
        return 1 / np.array([shares]) / params["sigma"] ** 2 @ self._terms[1]

    def own_factor(self, params: Params) -> PrecisionFactor:
        return FactorisedPrecision(self, params)

    @structural
    def node_map(self) -> Sparse | None:
        identity = sparse.eye_array(len(self.levels))
        return sparse.hstack([identity, identity], "csr") if self._mixed else None

    @structural
    def null_rows(self) -> Sparse:
        return sparse.kron([[1.0, 0.0] if self._mixed else [1.0]], self._means, "csr")

    def sum_rows(self) -> Sparse:
        return self.null_rows

    def distance(self, mixing: float) -> float:
        """√(2 KLD) from independent regions, apart from the means of the connected parts."""
        size = len(self.levels)
        parts = self._means.shape[0]
        blend = (1 - mixing) * self._structure + mixing * sparse.eye_array(size)
        logdet = factorise(sparse.csc_array(blend)).logdet - parts * np.log(mixing) - self._logdet
        return float(np.sqrt(mixing * (self._trace - size + parts) - logdet))
