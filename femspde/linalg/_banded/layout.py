"""How the unknowns of a space-time problem are arranged into time blocks and a dense border."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.linalg._kronecker import KroneckerSum, Layout
from femspde.linalg._pattern import Pattern

ROW_CHUNK = 500_000  # rows of a design handled at once, which bounds the memory


class _Tile(NamedTuple):
    """Where one block of a precision falls within a block column."""

    precision: int
    entry: int  # of that precision's time pattern
    part: int  # 0 on the diagonal, k for k steps below it, -1 in the border
    row: int
    column: int


def _unwrapped(time: Pattern) -> tuple[int, int]:
    """How many leading times form a band, and its width. The rest close a cycle, and go to the
    border."""
    steps = np.abs(time.rows.astype(int) - time.columns)
    bandwidth = int(np.minimum(steps, time.size - steps).max())
    cyclic = time.size > 2 * bandwidth + 1 and steps.max() > bandwidth
    return (time.size - bandwidth, bandwidth) if cyclic else (time.size, int(steps.max()))


def _narrow_order(layout: Layout) -> Array:
    """Each node's place in an order that keeps neighbours close, and so the blocks banded."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = layout.space.matrix(np.ones(layout.space.nnz, np.int8))
    return np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))


class Extent(NamedTuple):
    """What decides the cost of a precision: its pattern in `time`, its `nodes` at each time, and
    whether the times are successive."""

    time: Pattern
    nodes: int
    temporal: bool

    @classmethod
    def of(cls, layout: Layout) -> "Extent":
        return cls(layout.time, layout.space.size, layout.temporal)


class Band:
    """`count` blocks of `width` unknowns, coupled up to `bandwidth` steps apart, then a `border`.
    `in_band` says which precisions are in the blocks."""

    def __init__(self, extents: Sequence[Extent]) -> None:
        lead = max(extents, key=lambda a: a.time.size * a.nodes * a.temporal)
        self.in_band = [a.temporal and a.time.size == lead.time.size for a in extents]
        banded = [a for a, chosen in zip(extents, self.in_band, strict=True) if chosen]
        counts, bandwidths = zip(*(_unwrapped(a.time) for a in banded), strict=True)
        self.count: int = min(counts)
        self.bandwidth: int = max(bandwidths)
        self.width = sum(a.nodes for a in banded)
        self.size = sum(a.time.size * a.nodes for a in extents)
        self.border_start = self.count * self.width
        self.border = self.size - self.border_start

    def flops(self) -> float:
        below = self.bandwidth * self.width + self.border
        per_block = self.width * (self.width**2 / 3 + below * self.width + below**2)
        return self.count * per_block + self.border**3 / 3


class BandLayout(Band):
    """A `Band` with a place for each unknown.

    A block column is a list of dense parts: the diagonal block, those below it, the border.
    `place` is (size,), and says where each unknown stands in this order.
    """

    def __init__(self, layouts: Sequence[Layout], design: Sparse) -> None:
        super().__init__([Extent.of(layout) for layout in layouts])
        self.layouts = layouts
        starts = self._starts()
        ranks = [_narrow_order(layout) for layout in layouts]
        self._entries = []  # rows and columns of each spatial pattern, in its narrow order
        places = []
        for layout, start, rank in zip(layouts, starts, ranks, strict=True):
            self._entries.append((rank[layout.space.rows], rank[layout.space.columns]))
            places.append((start[:, None] + rank).ravel())
        self.place = np.concatenate(places)

        self.tiles = self._tiles(starts)
        own_bandwidth = max(tile.part for tiles in self.tiles for tile in tiles)
        self.bandwidth = max(own_bandwidth, int(self.spans(design).max(initial=0)))

    def _starts(self) -> list[Array]:
        """For each layout, where the nodes of each of its times begin."""
        starts = []
        within = 0  # the next free place in a block
        beyond = self.border_start  # and in the border
        for layout, chosen in zip(self.layouts, self.in_band, strict=True):
            nodes = layout.space.size
            band_times = self.count if chosen else 0
            border_times = layout.time.size - band_times
            in_blocks = within + np.arange(band_times) * self.width
            in_border = beyond + np.arange(border_times) * nodes
            starts.append(np.concatenate([in_blocks, in_border]))
            within += nodes if chosen else 0
            beyond += border_times * nodes
        return starts

    def _tiles(self, starts: Sequence[Array]) -> list[list[_Tile]]:
        """The tiles on and below the diagonal of each block column, and last of the corner."""
        tiles: list[list[_Tile]] = [[] for _ in range(self.count + 1)]
        for index, layout in enumerate(self.layouts):
            pairs = zip(layout.time.rows, layout.time.columns, strict=True)
            for entry, (row_time, column_time) in enumerate(pairs):
                row_block, row = self._split(int(starts[index][row_time]))
                block, column = self._split(int(starts[index][column_time]))
                if row_block >= block:
                    in_border = row_block == self.count and block < self.count
                    part = -1 if in_border else row_block - block
                    tiles[block].append(_Tile(index, entry, part, row, column))
        return tiles

    def _split(self, position: int) -> tuple[int, int]:
        """The block of a position, `count` for the border, and the place within it."""
        block = min(position // self.width, self.count)
        return block, position - block * self.width

    def reach(self, rows: Sparse) -> tuple[Array, Array]:
        """The first and the last block of each row, leaving aside the border."""
        from femspde.linalg._entries import block_reach

        return block_reach(rows.indptr, rows.indices, self.place, self.width, self.count)

    def spans(self, rows: Sparse) -> Array:
        """How many steps apart those are."""
        first, last = self.reach(rows)
        return np.maximum(last - first, 0)

    def arrange(self, rows: Sparse) -> Sparse:
        """These rows, with their columns in the order of the band."""
        columns = self.place.astype(rows.indices.dtype)[rows.indices]
        return sparse.csr_array((rows.data, columns, rows.indptr), shape=rows.shape)

    def steps_below(self, block: int) -> int:
        return min(self.bandwidth, self.count - 1 - block)

    def _flat(self, tile: _Tile, height: int) -> Array:
        """The positions of a tile's entries in its part, column by column."""
        rows, columns = self._entries[tile.precision]
        return (columns + tile.column) * height + (rows + tile.row)

    def column(self, block: int, precisions: Sequence[KroneckerSum], gram: Sparse) -> list[Array]:
        """A block column of P; block `count` is the border's own corner."""
        first = block * self.width
        if block == self.count:
            width = self.border
            starts = [first]
            heights = [self.border]
        else:
            width = self.width
            below = self.steps_below(block)
            starts = [*(first + k * width for k in range(below + 1)), self.border_start]
            heights = [width] * (below + 1) + [self.border]
        parts = [np.zeros((height, width), order="F") for height in heights]

        indptr = gram.indptr[first : first + width + 1]
        rows = gram.indices[indptr[0] : indptr[-1]]
        values = gram.data[indptr[0] : indptr[-1]]
        columns = np.repeat(np.arange(width), np.diff(indptr))
        for part, start in zip(parts, starts, strict=True):
            inside = (rows >= start) & (rows < start + len(part))
            part[rows[inside] - start, columns[inside]] = values[inside]
        for tile in self.tiles[block]:
            layout = self.layouts[tile.precision]
            terms = np.flatnonzero(layout.weights[tile.entry])
            values = layout.weights[tile.entry, terms] @ precisions[tile.precision].values[terms]
            part = parts[tile.part]
            part.T.reshape(-1)[self._flat(tile, len(part))] += values
        return parts

    def no_traces(self) -> list[Array]:
        return [np.zeros((layout.weights.shape[1], layout.space.nnz)) for layout in self.layouts]

    def add_traces(self, block: int, inverse: Sequence[Array], traces: Sequence[Array]) -> None:
        """Add one block column of Σ to the arrays that `System.traces_and_variances` returns."""
        for tile in self.tiles[block]:
            layout = self.layouts[tile.precision]
            part = inverse[tile.part]
            copies = 2 if tile.part else 1  # a part below the diagonal has a mirror image
            entries = part.T.take(self._flat(tile, len(part))) * copies
            for term in np.flatnonzero(layout.weights[tile.entry]):
                traces[tile.precision][term] += layout.weights[tile.entry, term] * entries
