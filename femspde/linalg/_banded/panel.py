"""The likelihood of a complete panel, in a time that grows with the logarithm of its length.

Where the same stations report at equally spaced times, P is block Toeplitz but for its ends.
Eliminating every other block leaves a Toeplitz chain of half the length, at the cost of one block.
With D on the diagonal and C below it, that chain has

    D′ = D − C D⁻¹ Cᵀ − Cᵀ D⁻¹ C        C′ = −C D⁻¹ C

This is cyclic reduction (Heller 1976, "Some aspects of the cyclic reduction algorithm for block
tridiagonal linear systems"). A link of the chain holds `bandwidth` times.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.linalg._banded import blocks as dense
from femspde.linalg._banded.blas import divide, subtract_product, subtract_square
from femspde.linalg._banded.layout import BandLayout
from femspde.linalg._banded.system import BandedSystem, Column, arranged, threads_for
from femspde.linalg._kronecker import KroneckerSum

_WIDEST_BORDER = 100  # the border becomes dense right-hand sides
_FEWEST_LINKS = 4  # a shorter chain is not worth halving
_ROUNDING = 1e-12  # relative difference of blocks that count as alike
_ASYMMETRY = 1e-14  # relative, of a coupling that counts as symmetric
_UNCOUPLED = 1e-17  # a coupling so far below the diagonal changes not even the last bit


def _steady_run(band: BandLayout, gram: Sparse) -> range | None:
    """The block columns between the ends, if within the band they are all alike."""
    run = range(band.bandwidth, band.count - band.bandwidth)
    if (
        band.border > _WIDEST_BORDER
        or len(run) < _FEWEST_LINKS * band.bandwidth
        or not band.bandwidth
    ):
        return None
    inner = sparse.csc_array(gram[: band.border_start])
    inner.sort_indices()

    def signature(block: int) -> list[Array]:
        indptr = inner.indptr[block * band.width : (block + 1) * band.width + 1]
        entries = slice(indptr[0], indptr[-1])
        tiles = [tile for tile in band.tiles[block] if tile.part >= 0]
        rows = inner.indices[entries] - block * band.width
        tile_places = np.ravel([tile._replace(entry=0) for tile in tiles])
        places = np.r_[np.diff(indptr), rows, tile_places]
        weights = [
            layout.weights[[tile.entry for tile in tiles if tile.precision == index]]
            for index, layout in enumerate(band.layouts)
        ]
        return [places, inner.data[entries], *weights]

    # The last link of the chain is assembled by itself, so it may differ.
    first_places, *first_values = signature(run.start)
    # Some entries of a spline's matrices are zero but for the rounding of the knots.
    slacks = [0, *(_ROUNDING * np.abs(own).max(axis=0, initial=0) for own in first_values[1:])]
    for block in range(run.start + 1, run.stop - band.bandwidth):
        places, *values = signature(block)
        if not np.array_equal(places, first_places):
            return None
        compared = zip(values, first_values, slacks, strict=True)
        if not all(np.all(abs(a - b) <= _ROUNDING * abs(b) + slack) for a, b, slack in compared):
            return None
    return run


def _reversible(coupling: Array, width: int) -> bool:
    """Whether the chain is the same backwards in time, as it is without transport."""
    tiles = np.hsplit(coupling[:width], len(coupling) // width)
    return all(np.abs(tile - tile.T).max() <= _ASYMMETRY * np.abs(tile).max() for tile in tiles)


def _to_sums_and_differences(array: Array) -> None:
    """Rotate the two times along the last axis, in place, to a basis that reversal only signs."""
    first, second = np.split(array, 2, axis=-1)
    first[...], second[...] = (first + second) / 2**0.5, (first - second) / 2**0.5


def _minus_square(part: Array) -> Array:
    """−part partᵀ, in full."""
    square = np.zeros((len(part), len(part)), order="F")
    subtract_square(square, part)
    dense.mirror(square)
    return square


class _Reduction:
    """Accumulates `logdet`, log det P, and `products`, rhsᵀP⁻¹rhs, as blocks are eliminated.

    Right-hand sides are (blocks, columns, width), so that many blocks go through BLAS at once.
    """

    def __init__(self, columns: int) -> None:
        self.logdet = 0.0
        self.products = np.zeros((columns, columns))

    def eliminate(
        self, block: Array, couplings: Sequence[Array], rhs: Array
    ) -> tuple[list[Array], Array]:
        """Eliminate a copy of `block` for each right-hand side; return L's parts and L⁻¹rhs."""
        column = [np.array(matrix, order="F") for matrix in (block, *couplings)]
        self.logdet += len(rhs) * dense.factorise_column(column)
        solved = np.array(rhs.reshape(-1, len(block)), order="F")
        divide(solved, column[0], transposed=True)
        by_block = solved.reshape(rhs.shape)
        self.products += np.einsum("kpn,kqn->pq", by_block, by_block, optimize=True)
        return column[1:], solved

    @staticmethod
    def pass_on(part: Array, solved: Array, rhs: Array) -> None:
        """Take what eliminated blocks explain out of their neighbours' right-hand sides."""
        change = np.zeros((len(solved), len(part)), order="F")
        subtract_product(change, solved, part.T)
        rhs += change.reshape(rhs.shape)

    def absorb(
        self, end: Array, coupling: Array, rhs: Array, neighbour: Array, its_rhs: Array
    ) -> Array:
        """Eliminate an end of the chain; its neighbour becomes the new end."""
        (part,), solved = self.eliminate(end, [coupling], rhs)
        neighbour = neighbour.copy(order="F")
        subtract_square(neighbour, part)
        self.pass_on(part, solved, its_rhs)
        return neighbour

    def halve(
        self, block: Array, coupling: Array, rhs: Array, signs: Array | None
    ) -> tuple[Array, Array, Array, Array]:
        """Eliminate every other link. Returns the change to the link before each and to the link
        after, and the coupling and right-hand sides of those that remain."""
        if signs is None:
            (down, up), solved = self.eliminate(block, [coupling, coupling.T], rhs[1::2])
            before = _minus_square(up)
            after = _minus_square(down)
            coupling = np.zeros_like(block)
            subtract_product(coupling, down, up.T)
        else:
            # Looking back in time differs from looking forward by signs alone.
            (down,), solved = self.eliminate(block, [coupling], rhs[1::2])
            even, odd = map(_minus_square, np.hsplit(down, [int(np.sum(signs > 0))]))
            flips = np.outer(signs, signs).T
            up = down * flips
            after = even + odd
            coupling = (even - odd) * signs
            before = after * flips
        rhs = rhs[::2].copy()
        self.pass_on(up, solved, rhs[:-1])
        self.pass_on(down, solved, rhs[1:])
        return before, after, coupling, rhs

    def chain(
        self, head: Array, block: Array, tail: Array, coupling: Array, rhs: Array, width: int
    ) -> None:
        """head, block, …, block, tail, with `coupling` below each; each holds times of `width`."""
        signs = None
        if len(block) <= 2 * width and _reversible(coupling, width):
            signs = np.where(np.arange(len(block)) < width, 1.0, -1.0)
            if len(block) > width:
                for matrix in (head, block, tail):
                    dense.mirror(matrix)
                for array in (head, block, tail, coupling):
                    _to_sums_and_differences(array)
                    _to_sums_and_differences(array.T)
                _to_sums_and_differences(rhs)
        while len(rhs) > 2:
            if np.abs(coupling).max() < _UNCOUPLED * block.diagonal().min():
                for matrix, rows in ((head, rhs[:1]), (block, rhs[1:-1]), (tail, rhs[-1:])):
                    self.eliminate(matrix, [], rows)
                return
            if len(rhs) % 2 == 0:
                head = self.absorb(head, coupling, rhs[:1], block, rhs[1:2])
                rhs = rhs[1:]
            before, after, coupling, rhs = self.halve(block, coupling, rhs, signs)
            head += before
            tail += after
            block += before
            block += after
        last = self.absorb(head, coupling, rhs[:1], tail, rhs[1:])
        self.eliminate(last, [], rhs[1:])


def _reduce_band(
    band: BandLayout, assemble: Callable[[int], Column], run: range, vectors: Array
) -> _Reduction:
    """Eliminate the band, which is steady over `run`. `vectors` is (columns, border_start)."""
    width = band.width
    bandwidth = band.bandwidth
    links = (len(run) - 1) // bandwidth
    start = run.start
    stop = start + links * bandwidth

    def between(rows: range, columns: range) -> Array:
        """The lower part of P between two runs of time blocks."""
        matrix = np.zeros((len(rows) * width, len(columns) * width), order="F")
        for j, block in enumerate(columns):
            for below, part in enumerate(assemble(block)[:-1], start=block):
                if below in rows:
                    top = (below - rows.start) * width
                    matrix[top : top + width, j * width : (j + 1) * width] = part
        return matrix

    # The times before the chain; its first, second and last link; and the times after it.
    before = range(start)
    first = range(start, start + bandwidth)
    second = range(start + bandwidth, start + 2 * bandwidth)
    last = range(stop - bandwidth, stop)
    after = range(stop, band.count)

    rhs_before = vectors[None, :, : start * width]
    rhs_after = vectors[None, :, stop * width :]
    rhs = vectors[:, start * width : stop * width]
    rhs = rhs.reshape(len(vectors), links, -1).swapaxes(0, 1).copy()

    reduction = _Reduction(len(vectors))
    block = between(first, first)
    with threads_for(band):
        head = reduction.absorb(
            between(before, before), between(first, before), rhs_before, block, rhs[:1]
        )
        tail = reduction.absorb(
            between(after, after), between(after, last).T, rhs_after, between(last, last), rhs[-1:]
        )
        reduction.chain(head, block, tail, between(second, first), rhs, width)
    return reduction


class PanelSystem(BandedSystem):
    """A banded system whose likelihood takes the short cut where it can; if `required`, it must."""

    def __init__(self, band: BandLayout, *, required: bool) -> None:
        super().__init__(band)
        self._required = required

    def stream(
        self, precisions: Sequence[KroneckerSum], gram: Sparse, rhs: Array
    ) -> tuple[float, Array]:
        band = self.band
        run = _steady_run(band, gram)
        if run is None or any(tile.part < 0 for tiles in band.tiles for tile in tiles):
            if self._required:
                raise InputError(
                    "solver='panel' needs the same stations with the same noise at each of many "
                    "equally spaced knots, and no purely spatial field."
                )
            return super().stream(precisions, gram, rhs)
        assemble = partial(band.column, precisions=precisions, gram=gram)
        split = band.border_start
        given = arranged(band, rhs)
        # The border's couplings B to the band go through the reduction as more right-hand sides.
        vectors = np.hstack([given[:split], gram[split:, :split].toarray().T]).T
        reduction = _reduce_band(band, assemble, run, vectors)

        # What remains is the corner's Schur complement, corner − B band⁻¹ Bᵀ.
        own = slice(rhs.shape[1])
        border = slice(rhs.shape[1], None)
        products = reduction.products
        corner = np.asfortranarray(assemble(band.count)[0] - products[border, border])
        corner_logdet = dense.factorise_column([corner])
        rest = np.array(given[split:].T - products[own, border], order="F")
        divide(rest, corner, transposed=True)
        return reduction.logdet + corner_logdet, products[own, own] + rest @ rest.T
