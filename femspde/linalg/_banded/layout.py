"""How the unknowns of a space-time problem are arranged into time blocks and a dense border."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.linalg._kronecker import KroneckerSum, Layout

ROW_CHUNK = 500_000


class _Tile(NamedTuple):
    """Where one block of a precision falls within a block column."""

    precision: int
    entry: int  # of that precision's time pattern
    part: int  # 0 on the diagonal, k for k steps below it, -1 in the border
    row: int
    column: int


def _unwrapped(layout: Layout) -> int:
    """How many leading times form a band; the rest close a cycle, and go to the border."""
    steps = np.abs(layout.time.rows.astype(int) - layout.time.columns)
    bandwidth = int(np.minimum(steps, layout.time.size - steps).max())
    cyclic = layout.time.size > 2 * bandwidth + 1 and steps.max() > bandwidth
    return layout.time.size - bandwidth if cyclic else layout.time.size


def _narrow_order(layout: Layout) -> Array:
    """Each node's place in an order that keeps neighbours close, and so the blocks banded."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = layout.space.matrix(np.ones(layout.space.nnz, np.int8))
    return np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))


class BandLayout:
    """`count` blocks of `width` unknowns, coupled up to `bandwidth` steps apart, then a border.

    A block column is a list of dense parts: the diagonal block, those below it, the border.
    """

    def __init__(self, layouts: Sequence[Layout], design: Sparse) -> None:
        self.layouts = layouts
        lead = max(layouts, key=lambda layout: layout.size * layout.temporal)
        in_band = [a.temporal and a.time.size == lead.time.size for a in layouts]
        banded = [a for a, chosen in zip(layouts, in_band, strict=True) if chosen]
        self.count = min(map(_unwrapped, banded))
        self.width = sum(layout.space.size for layout in banded)
        self.size = sum(layout.size for layout in layouts)
        self.border_start = self.count * self.width
        self.border = self.size - self.border_start

        self._starts, within, beyond = [], 0, self.border_start
        for layout, chosen in zip(layouts, in_band, strict=True):
            nodes, inside = layout.space.size, self.count * chosen
            outside = np.arange(layout.time.size - inside)
            self._starts.append(
                np.concatenate([within + np.arange(inside) * self.width, beyond + outside * nodes])
            )
            within, beyond = within + nodes * chosen, beyond + len(outside) * nodes
        ranks = [_narrow_order(layout) for layout in layouts]
        self._entries = [
            (r[a.space.rows], r[a.space.columns]) for r, a in zip(ranks, layouts, strict=True)
        ]
        pairs = zip(self._starts, ranks, strict=True)
        # place[i] is where unknown i stands in the band.
        self.place = np.concatenate([(starts[:, None] + rank).ravel() for starts, rank in pairs])

        self.tiles: list[list[_Tile]] = [[] for _ in range(self.count + 1)]
        for index, (starts, layout) in enumerate(zip(self._starts, layouts, strict=True)):
            for entry, ends in enumerate(zip(layout.time.rows, layout.time.columns, strict=True)):
                (below, row), (block, column) = (self._split(int(starts[end])) for end in ends)
                if below >= block:
                    part = -1 if below == self.count > block else below - block
                    self.tiles[block].append(_Tile(index, entry, part, row, column))
        own_bandwidth = max(tile.part for tiles in self.tiles for tile in tiles)
        self.bandwidth = max(own_bandwidth, int(self.spans(design).max(initial=0)))

    def _split(self, position: int) -> tuple[int, int]:
        block = min(position // self.width, self.count)
        return block, position - block * self.width

    def spans(self, rows: Sparse) -> Array:
        """How many steps apart the first and last block of each row are."""
        blocks = np.minimum(self.place // self.width, self.count).astype(np.int32)
        spans = np.zeros(rows.shape[0], int)
        for start in range(0, rows.shape[0], ROW_CHUNK):
            indptr = rows.indptr[start : start + ROW_CHUNK + 1]
            filled = np.flatnonzero(np.diff(indptr))
            if len(filled):
                touched = blocks[rows.indices[indptr[0] : indptr[-1]]]
                at = indptr[filled] - indptr[0]
                last = np.maximum.reduceat(np.where(touched < self.count, touched, -1), at)
                spans[start + filled] = np.maximum(last - np.minimum.reduceat(touched, at), 0)
        return spans

    def arrange(self, rows: Sparse) -> Sparse:
        """These rows, with their columns in the order of the band."""
        columns = self.place.astype(rows.indices.dtype)[rows.indices]
        return sparse.csr_array((rows.data, columns, rows.indptr), shape=rows.shape)

    def steps_below(self, block: int) -> int:
        return min(self.bandwidth, self.count - 1 - block)

    def flops(self) -> float:
        below = self.bandwidth * self.width + self.border
        per_block = self.width * (self.width**2 / 3 + below * self.width + below**2)
        return self.count * per_block + self.border**3 / 3

    def _flat(self, tile: _Tile, height: int) -> Array:
        """The positions of a tile's entries in its part, column by column."""
        rows, columns = self._entries[tile.precision]
        return (columns + tile.column) * height + (rows + tile.row)

    def column(self, block: int, precisions: Sequence[KroneckerSum], gram: Sparse) -> list[Array]:
        """A block column of P; block `count` is the border's own corner."""
        first = block * self.width
        if block == self.count:
            width, starts, heights = self.border, [first], [self.border]
        else:
            width, below = self.width, self.steps_below(block)
            starts = [*(first + k * width for k in range(below + 1)), self.border_start]
            heights = [width] * (below + 1) + [self.border]
        parts = [np.zeros((height, width), order="F") for height in heights]

        indptr = gram.indptr[first : first + width + 1]
        rows, values = gram.indices[indptr[0] : indptr[-1]], gram.data[indptr[0] : indptr[-1]]
        columns = np.repeat(np.arange(width), np.diff(indptr))
        for part, start in zip(parts, starts, strict=True):
            inside = (rows >= start) & (rows < start + len(part))
            part[rows[inside] - start, columns[inside]] = values[inside]
        for tile in self.tiles[block]:
            layout = self.layouts[tile.precision]
            terms = np.flatnonzero(layout.weights[tile.entry])
            values = layout.weights[tile.entry, terms] @ precisions[tile.precision].values[terms]
            np.add.at(
                parts[tile.part].T.reshape(-1), self._flat(tile, len(parts[tile.part])), values
            )
        return parts

    def no_traces(self) -> list[Array]:
        return [np.zeros((layout.weights.shape[1], layout.space.nnz)) for layout in self.layouts]

    def add_traces(self, block: int, inverse: Sequence[Array], traces: Sequence[Array]) -> None:
        """Add one block column of Σ to the arrays that `System.traces_and_variances` returns."""
        for tile in self.tiles[block]:
            layout = self.layouts[tile.precision]
            part = inverse[tile.part]
            entries = part.T.take(self._flat(tile, len(part))) * (2 if tile.part else 1)
            for term in np.flatnonzero(layout.weights[tile.entry]):
                traces[tile.precision][term] += layout.weights[tile.entry, term] * entries
