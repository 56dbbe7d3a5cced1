"""`by=` a factor: a term that has its own curve, field or effects at each level."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _limits
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array, Column, Sparse
from femspde.fields import Block, Repeated, row_products
from femspde.inference._latent.effects import Effect, WalkEffect
from femspde.inference._latent.labels import describe_unseen, label_codes, levels_of
from femspde.inference._latent.support import Support
from femspde.inference._latent.tables import holds_numbers

_MOST_LEVELS = 1000
_FEWEST_ROWS = 2  # at a level, on average


class _AtLevels(Repeated):
    """Independent copies of any block, each under that block's own constraints. Those of a
    smooth are its `means` over each level's own rows."""

    means: Sparse | None = None

    def sum_rows(self) -> Sparse:
        if self.means is not None:
            return self.means
        return sparse.kron(sparse.eye_array(len(self.levels)), self.base.sum_rows(), "csr")

    def node_index(self) -> pd.Index:
        inner = self.base.node_index().to_frame(index=False)
        return pd.MultiIndex.from_frame(self.levels.to_frame(index=False).merge(inner, how="cross"))


class ByLevel(Effect):
    """An `inner` effect at each level of its column `by`. The copies share their parameters."""

    def __init__(self, inner: Effect) -> None:
        vars(self).update(vars(inner))
        self.inner = inner

    @property
    def groups(self) -> list[Column]:
        return [*self.inner.groups, self.by]

    @property
    def times(self) -> list[Column]:
        return self.inner.times

    @property
    def structure(self) -> tuple[object, ...]:
        return (*self.inner.structure, self.by)

    def build(self, tables: Sequence[pd.DataFrame]) -> Block:
        levels = levels_of([table[self.by] for table in tables])
        rows = sum(map(len, tables))
        if len(levels) > min(_MOST_LEVELS, rows / _FEWEST_ROWS):
            raise InputError(
                f"by={self.by!r} has {len(levels):,} levels in {rows:,} rows, too many for a term "
                "at each. If it holds numbers to multiply the term by, convert it to numbers."
            )
        inner = self.inner.build(tables)
        subject = f"The term at the {len(levels):,} levels of {self.by!r}"
        _limits.enforce("mesh_nodes", len(levels) * np.prod(inner.shape, dtype=float), subject)
        block = _AtLevels(inner, levels)
        if isinstance(self.inner, WalkEffect) and self.inner.centred:
            data = pd.concat([table[[self.by, *self.coords]] for table in tables])
            at_level = sparse.eye_array(len(levels), format="csr")[
                label_codes(levels, data[self.by])
            ]
            shares = at_level.T / np.maximum(at_level.sum(axis=0), 1)[:, None]
            block.means = sparse.csr_array(shares @ self.node_rows(block, data, Support()))
        return block

    def node_rows(self, block: Block, data: pd.DataFrame, support: Support) -> Sparse:
        assert isinstance(block, Repeated)
        codes = label_codes(block.levels, data[self.by])
        if (codes < 0).any():
            raise InputError(describe_unseen(data[self.by], codes < 0, block.levels))
        at_level = sparse.eye_array(len(block.levels), format="csr")[codes]
        return row_products(at_level, self.inner.node_rows(block.base, data, support))

    def fresh(self, block: Block, data: pd.DataFrame, support: Support) -> Sparse:
        assert isinstance(block, Repeated)
        inner = self.inner.fresh(block.base, data, support)
        if not inner.nnz:
            return inner
        codes = label_codes(block.levels, data[self.by])
        return row_products(sparse.eye_array(len(block.levels), format="csr")[codes], inner)

    def multiplier(self, data: pd.DataFrame) -> None:
        return None

    def covered(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        assert isinstance(block, Repeated)
        unseen = label_codes(block.levels, data[self.by]) < 0
        if unseen.any():
            warn(describe_unseen(data[self.by], unseen, block.levels), InputWarning)
        return ~unseen & self.inner.covered(block.base, data, support)

    def beyond(
        self, block: Block, data: pd.DataFrame, support: Support, busy: Array | None
    ) -> Array:
        assert isinstance(block, Repeated)
        return self.inner.beyond(block.base, data, support, busy)

    def covering(
        self, block: Block, data: pd.DataFrame, support: Support, busy: Array | None
    ) -> Block:
        assert isinstance(block, Repeated)
        return block.over(self.inner.covering(block.base, data, support, busy), block.levels)


def for_data(effect: Effect, data: pd.DataFrame) -> Effect:
    """The effect as these data make it: numbers in `by` multiply it, and labels repeat it."""
    if effect.by is None or effect.multiplies or holds_numbers(data[effect.by]):
        return effect
    if data[effect.by].dtype.kind in "Mm":
        raise InputError(
            f"by={effect.by!r} holds times. Count them as numbers to multiply the term by, or make "
            "them categories for a term at each."
        )
    if effect.by in (effect.replicate, *effect.coords):
        raise InputError(f"by={effect.by!r} is a factor, and the term's own column.")
    return ByLevel(effect)
