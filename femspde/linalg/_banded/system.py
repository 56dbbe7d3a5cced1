"""A Cholesky solver that is block-banded in time, with a dense border.

Elimination needs only a window of `bandwidth` block columns. Where the whole factor would not fit
in memory, the window is saved every m steps, and stretches are recomputed when needed. That holds

    m + bandwidth · count / m

columns, which is least at m = √(bandwidth · count). This is checkpointing, in one level (Griewank
and Walther 2008, "Evaluating Derivatives").
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import chain

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.linalg._banded import blocks as dense
from femspde.linalg._banded.blas import divide, subtract_product
from femspde.linalg._banded.layout import ROW_CHUNK, BandLayout
from femspde.linalg._factor import Factor, available_memory, batches, require_memory
from femspde.linalg._kronecker import KroneckerSum
from femspde.linalg._protocols import System
from femspde.linalg._threads import serial_blas, serial_numpy

Column = list[Array]
_MOST_KEPT = 10e9  # bytes of one factor
_SHARE_KEPT = 0.45  # of the free memory, so that two factors can be alive at once
_WINDOW_BYTES = 16.0  # for each entry of the window, in L and in Σ
_FULL_FROM = 40  # entries in a row, from which its variance is a job for BLAS
_WORKING_COLUMNS = 4  # held for a moment, beside the stretch and the saved windows


def memory_budget() -> float:
    return min(_MOST_KEPT, _SHARE_KEPT * available_memory())


def threads_for(band: BandLayout) -> AbstractContextManager[None]:
    small = max(band.width, band.border) < dense.THREADED_FROM
    return serial_blas() if small else serial_numpy()


def eliminate(
    band: BandLayout,
    assemble: Callable[[int], Column],
    blocks: range,
    window: list[Column],
    corner: Array | None,
) -> Iterator[tuple[Column, float]]:
    """Yield columns of L and their log-determinants, updating the window and the corner."""
    for block in blocks:
        below = band.steps_below(block)
        window.extend(assemble(block + k) for k in range(len(window), below + 1))
        column = window.pop(0)
        logdet = dense.factorise_column(column)
        dense.update_later(column, window if corner is None else [*window, [corner]])
        yield column, logdet


def _slices(band: BandLayout, block: int) -> list[slice]:
    """The rows that the parts of a block column stand for."""
    border = slice(band.border_start, band.size)
    if block == band.count:
        return [border]
    starts = range(block, block + band.steps_below(block) + 1)
    return [*(slice(k * band.width, (k + 1) * band.width) for k in starts), border]


def forward_step(band: BandLayout, block: int, column: Column, vectors: Array) -> None:
    """One block of the solve with L, in place."""
    own, *others = _slices(band, block)
    divide(vectors[own].T, column[0], transposed=True)
    for rows, part in zip(others, column[1:], strict=True):
        subtract_product(vectors[rows], part, vectors[own])


def backward_step(band: BandLayout, block: int, column: Column, vectors: Array) -> None:
    """One block of the solve with Lᵀ, in place."""
    own, *others = _slices(band, block)
    for rows, part in zip(others, column[1:], strict=True):
        subtract_product(vectors[own], part.T, vectors[rows])
    divide(vectors[own].T, column[0], transposed=False)


def arranged(band: BandLayout, vectors: Array) -> Array:
    """A copy in the order of the band, as (size, k)."""
    result = np.empty((band.size, vectors.size // band.size))
    result[band.place] = vectors.reshape(band.size, -1)
    return result


class BandedSystem(System[Sparse, "BandedFactor"]):
    """P in the order of a `BandLayout`. AᵀWA is its lower triangle, in compressed columns."""

    name = "banded"
    can_stream = True

    def __init__(self, band: BandLayout) -> None:
        window = (band.bandwidth + 2) * band.width + band.border
        require_memory(_WINDOW_BYTES * window**2, "The block-banded solver")
        self.band = band

    def gram(self, design: Sparse, weights: Array) -> Sparse:
        total = sparse.csc_array((self.band.size,) * 2)
        for start in range(0, len(weights), ROW_CHUNK):
            chunk = slice(start, start + ROW_CHUNK)
            rows = self.band.arrange(design[chunk])
            total += sparse.tril(rows.T @ (sparse.diags_array(weights[chunk]) @ rows), format="csc")
        return total

    def factorise(self, precisions: Sequence[KroneckerSum], gram: Sparse) -> "BandedFactor":
        return BandedFactor(self.band, partial(self.band.column, precisions=precisions, gram=gram))

    def stream(
        self, precisions: Sequence[KroneckerSum], gram: Sparse, rhs: Array
    ) -> tuple[float, Array]:
        """log det P and rhsᵀ P⁻¹ rhs, in one pass that keeps only the window."""
        band = self.band
        assemble = partial(self.band.column, precisions=precisions, gram=gram)
        vectors = arranged(band, rhs)
        corner = assemble(band.count)
        logdet = 0.0
        with threads_for(band):
            columns = eliminate(band, assemble, range(band.count), [], corner[0])
            for block, (column, share) in enumerate(columns):
                forward_step(band, block, column, vectors)
                logdet += share
            logdet += dense.factorise_column(corner)
            forward_step(band, band.count, corner, vectors)
        return logdet, vectors.T @ vectors

    def traces_and_variances(
        self, factor: "BandedFactor", rows: Sparse
    ) -> tuple[list[Array], Array]:
        traces = self.band.no_traces()
        return traces, factor.sweep(rows, traces)


class Elimination:
    """The band's columns of L, and what they leave of the corner.

    `corner` is that Schur complement, (border, border), and `logdet` is the band's share of
    log det P. `assemble(k)` gives block column k of P.
    """

    def __init__(self, band: BandLayout, assemble: Callable[[int], Column]) -> None:
        self.band = band
        self._assemble = assemble
        column_height = (band.bandwidth + 1) * band.width + band.border
        self._column_bytes = 8 * band.width * column_height
        room = memory_budget() / self._column_bytes  # in columns
        best_length = math.isqrt(band.count * max(band.bandwidth, 1))
        length = band.count if band.count <= room else best_length
        starts = range(0, band.count, length)
        self._stretches = [range(start, min(start + length, band.count)) for start in starts]
        if band.count > room:
            overhead = length + band.bandwidth * len(self._stretches)
            least_bytes = self._column_bytes * (overhead + _WORKING_COLUMNS)
            require_memory(least_bytes, "The block-banded factor")
            room -= overhead
        self.has_room_for_inverse = 2 * band.count <= room

        # For each stretch, its columns or else the window from which they can be recomputed.
        self._columns: dict[range, list[Column]] = {}
        self._windows: dict[range, list[Column]] = {}
        self.corner = assemble(band.count)[0]
        self.logdet = 0.0
        window: list[Column] = []
        with threads_for(band):
            for stretch in self._stretches:
                if stretch.stop > room:
                    self._windows[stretch] = _copied(window)
                for column, share in eliminate(band, assemble, stretch, window, self.corner):
                    self.logdet += share
                    if stretch.stop <= room:
                        self._columns.setdefault(stretch, []).append(column)

    def __sizeof__(self) -> int:  # Dask moves small results to their tasks, and tasks to large ones
        return self._column_bytes * sum(map(len, self._columns))

    def _walk(self, step: int) -> Iterator[tuple[int, Column]]:
        """The columns of L, forwards for a step of 1 and backwards for −1."""
        for stretch in self._stretches[::step]:
            columns = self._columns.get(stretch)
            if columns is None:
                window = _copied(self._windows[stretch])
                recomputed = eliminate(self.band, self._assemble, stretch, window, None)
                columns = [column for column, _ in recomputed]
            yield from zip(stretch[::step], columns[::step], strict=True)

    def forward(self, vectors: Array) -> Array:
        with threads_for(self.band):
            for block, column in self._walk(1):
                forward_step(self.band, block, column, vectors)
        return vectors

    def backward(self, vectors: Array) -> Array:
        with threads_for(self.band):
            for block, column in self._walk(-1):
                backward_step(self.band, block, column, vectors)
        return vectors

    def inverse_columns(self, corner: Array) -> Iterator[tuple[int, Column]]:
        """Block columns of Σ within the band, from the last to the first, given Σ's corner."""
        window: list[Column] = []

        def known(border: int, i: int, j: int) -> Array:
            return corner if j == border else window[j - 1][-1 if i == border else i - j]

        for block, column in self._walk(-1):
            inverse = dense.invert_column(column, partial(known, len(column) - 1))
            window[:] = [inverse, *window][: self.band.bandwidth]
            yield block, inverse


class BandedFactor(Factor):
    """P = LLᵀ in dense blocks. Σ within the band is kept once computed, if there is room."""

    def __init__(self, band: BandLayout, assemble: Callable[[int], Column]) -> None:
        self._band = band
        self.size = band.size
        self._elimination = Elimination(band, assemble)
        self._corner = [self._elimination.corner]
        with threads_for(band):
            self.logdet = self._elimination.logdet + dense.factorise_column(self._corner)
        self._inverse: list[tuple[int, Column]] | None = None

    def solve(self, rhs: Array) -> Array:
        if not rhs.size:
            return np.zeros(rhs.shape)
        vectors = self._elimination.forward(arranged(self._band, rhs))
        forward_step(self._band, self._band.count, self._corner, vectors)
        return self.colour(vectors).reshape(rhs.shape)

    def colour(self, white: Array) -> Array:
        vectors = np.array(white, order="C")
        backward_step(self._band, self._band.count, self._corner, vectors)
        return self._elimination.backward(vectors)[self._band.place]

    def _inverse_columns(self) -> Iterable[tuple[int, Column]]:
        if self._inverse is not None:
            return self._inverse
        corner = dense.invert_triangle(self._corner[0])
        columns = chain([(self._band.count, [corner])], self._elimination.inverse_columns(corner))
        if not self._elimination.has_room_for_inverse:
            return columns
        self._inverse = list(columns)
        return self._inverse

    def _contributions(self, rows: Sparse, traces: Sequence[Array] | None) -> Array:
        with threads_for(self._band):
            return gather(self._band, self._inverse_columns(), rows, traces)

    def sweep(self, rows: Sparse, traces: Sequence[Array] | None = None) -> Array:
        """The variances of these rows and, if asked, traces, in one pass over Σ."""
        variances = self._contributions(rows, traces)
        wide = np.flatnonzero(self._band.spans(rows) > self._band.bandwidth)
        variances[wide] = Factor.variance(self, rows[wide])
        return variances

    def variance(self, rows: Sparse) -> Array:
        rows = sparse.csr_array(rows)
        few = rows.shape[0] < self._band.width / 2 and self._inverse is None
        return super().variance(rows) if few else self.sweep(rows)


def gather(
    band: BandLayout,
    columns: Iterable[tuple[int, Column]],
    rows: Sparse,
    traces: Sequence[Array] | None,
) -> Array:
    """What these block columns of Σ add to diag(B Σ Bᵀ), and to the traces."""
    from femspde.linalg._entries import add_panel_variances, panel_rows

    in_order = band.arrange(rows)
    by_row = _compressed(in_order)
    full = rows.nnz > _FULL_FROM * rows.shape[0]
    by_column = by_row if full else _compressed(in_order.tocsc())
    earliest, latest = band.reach(rows if full else rows[:0])
    variances = np.zeros(rows.shape[0])
    for block, column in columns:
        if traces is not None:
            band.add_traces(block, column, traces)
        own = np.flatnonzero((earliest <= block) & (block <= latest) | (block == band.count))
        if not len(own if full else variances):
            continue
        first = block * band.width
        panel = np.concatenate([part.T for part in column], axis=1).T
        end = band.size if block == band.count else first + len(panel) - band.border
        if not full:
            add_panel_variances(by_column, by_row, first, end, band.border_start, panel, variances)
            continue
        width = panel.shape[1]
        panel[width:] *= 2  # a part below the diagonal has a mirror image
        for batch in batches(len(own), len(panel)):
            entries = panel_rows(by_row, own[batch], first, end, band.border_start, len(panel))
            negated = np.zeros((len(entries), width))
            subtract_product(negated, entries, panel)
            variances[own[batch]] -= np.einsum("ij,ij->i", negated, entries[:, :width])
    return variances


def _compressed(matrix: Sparse) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


def _copied(window: list[Column]) -> list[Column]:
    return [[part.copy(order="F") for part in column] for column in window]
