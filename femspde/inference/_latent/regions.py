"""The effect of regions that a graph ties together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array, Sparse
from femspde.fields import Areal, Block, Parameter
from femspde.inference._latent.graphs import Graph
from femspde.inference._latent.groups import GroupEffect
from femspde.inference._latent.labels import label_codes, levels_of, listed
from femspde.inference._latent.support import Support

_MOST_ISLANDS = 0.5  # of the data's regions, that a list of edges may leave out


class RegionEffect(GroupEffect):
    """Its levels are the regions of a `graph`. One that a list of edges lacks is an island."""

    graph: Graph
    further: dict[str, Parameter]  # beside sigma

    def build(self, tables: Sequence[pd.DataFrame]) -> Block:
        regions = self.graph.regions.index
        labels = levels_of([table[self.replicate] for table in tables])
        codes = label_codes(regions, labels.to_series())
        islands = labels[codes < 0]
        if not self.graph.complete and len(islands):
            unobserved = regions.delete(codes[codes >= 0])
            subject = f"{self.replicate!r} has regions that no edge names ({listed(islands)})"
            if len(islands) > _MOST_ISLANDS * len(labels):
                raise InputError(f"{subject}. The edges have {listed(regions)}.")
            if len(unobserved):
                warn(
                    f"{subject}, which count as islands, and the edges name others that have no "
                    f"data ({listed(unobserved)}). Are both labelled, or counted, alike?",
                    InputWarning,
                )
            regions = regions.append(islands)
        parameters = self.base.parameters | self.further
        return Areal(regions.rename(self.replicate), self.graph.pairs, parameters)

    def _known(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        assert isinstance(block, Areal)
        return label_codes(block.levels, data[self.replicate])

    def covered(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        return (self._known(block, data, support) >= 0) | (not self.graph.complete)

    def node_rows(self, block: Block, data: pd.DataFrame, support: Support) -> Sparse:
        if (unknown := self._known(block, data, support) < 0).any():
            labels = pd.Index(np.asarray(data.loc[unknown, self.replicate].unique()))
            message = (
                f"{self.replicate!r} has regions that the graph lacks: {listed(labels)}, in "
                f"{_checks.describe_rows(unknown, data.index)}."
            )
            if self.graph.complete:
                raise InputError(f"{message} The graph has {listed(self.graph.regions.index)}.")
            warn(f"{message} They count as islands with no data.", InputWarning)
        return super().node_rows(block, data, support)
