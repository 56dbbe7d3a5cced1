"""The likelihood of a complete panel, in a time that grows with the logarithm of its length.

Where the same stations report at equally spaced times, P is block Toeplitz but for its ends.
Eliminating every other block leaves a Toeplitz chain of half the length, at the cost of one block.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.linalg._banded import blocks as dense
from femspde.linalg._banded.blas import divide, subtract_product, subtract_square
from femspde.linalg._banded.layout import BandLayout
from femspde.linalg._banded.system import BandedSystem, arranged, threads_for
from femspde.linalg._kronecker import KroneckerSum

_WIDEST_BORDER = 100  # the border becomes dense right-hand sides
_ROUNDING = 1e-12


def _steady_run(band: BandLayout, gram: Sparse) -> range | None:
    """The block columns between the ends, if within the band they are all alike."""
    run = range(band.bandwidth, band.count - band.bandwidth)
    if band.border > _WIDEST_BORDER or len(run) < 4 * band.bandwidth or not band.bandwidth:
        return None
    inner = sparse.csc_array(gram[: band.border_start])
    inner.sort_indices()

    def signature(block: int) -> list[Array]:
        indptr = inner.indptr[block * band.width : (block + 1) * band.width + 1]
        entries = slice(indptr[0], indptr[-1])
        tiles = [tile for tile in band.tiles[block] if tile.part >= 0]
        places = np.r_[
            np.diff(indptr),
            inner.indices[entries] - block * band.width,
            np.ravel([tile._replace(entry=0) for tile in tiles]),
        ]
        return [
            places,
            inner.data[entries],
            *(band.layouts[tile.precision].weights[tile.entry] for tile in tiles),
        ]

    # The last link of the chain is assembled by itself, so it may differ.
    first = signature(run.start)
    for block in range(run.start + 1, run.stop - band.bandwidth):
        other = signature(block)
        if not np.array_equal(other[0], first[0]) or not all(
            np.allclose(a, b, rtol=_ROUNDING, atol=0)
            for a, b in zip(other[1:], first[1:], strict=True)
        ):
            return None
    return run


def _reversible(coupling: Array, width: int) -> bool:
    """Whether the chain is the same backwards in time, as it is without transport."""
    return all(
        np.abs(tile - tile.T).max() <= 1e-14 * np.abs(tile).max()
        for tile in np.hsplit(coupling[:width], len(coupling) // width)
    )


def _to_sums_and_differences(array: Array) -> None:
    """Rotate the two times along the last axis, in place, to a basis that reversal only signs."""
    first, second = np.split(array, 2, axis=-1)
    first[...], second[...] = (first + second) / 2**0.5, (first - second) / 2**0.5


def _minus_square(part: Array) -> Array:
    square = np.zeros((len(part), len(part)), order="F")
    subtract_square(square, part)
    dense.mirror(square)
    return square


class _Reduction:
    """Accumulates log det P and rhsᵀP⁻¹rhs as blocks are eliminated. Right-hand sides are held as
    (blocks, columns, width), so that many blocks go through BLAS at once."""

    def __init__(self, columns: int) -> None:
        self.logdet, self.products = 0.0, np.zeros((columns, columns))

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
            up, after, coupling = down * flips, even + odd, (even - odd) * signs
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
            # Far enough apart, times are independent to the last bit.
            if np.abs(coupling).max() < 1e-17 * block.diagonal().min():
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
        self.eliminate(self.absorb(head, coupling, rhs[:1], tail, rhs[1:]), [], rhs[1:])


class PanelSystem(BandedSystem):
    """A banded system whose likelihood takes the short cut where it can; if `required`, it must."""

    def __init__(self, band: BandLayout, *, required: bool) -> None:
        super().__init__(band)
        self._required = required

    def stream(
        self, precisions: Sequence[KroneckerSum], gram: Sparse, rhs: Array
    ) -> tuple[float, Array]:
        band, run = self.band, _steady_run(self.band, gram)
        if run is None or any(tile.part < 0 for tiles in band.tiles for tile in tiles):
            if self._required:
                raise InputError(
                    "solver='panel' needs the same stations with the same noise at each of many "
                    "equally spaced knots, and no purely spatial field."
                )
            return super().stream(precisions, gram, rhs)
        width, bandwidth, split = band.width, band.bandwidth, band.border_start
        links = (len(run) - 1) // bandwidth
        start, stop = run.start, run.start + links * bandwidth

        def between(rows: range, columns: range) -> Array:
            """The lower part of P between two runs of time blocks."""
            matrix = np.zeros((len(rows) * width, len(columns) * width), order="F")
            for j, block in enumerate(columns):
                for below, part in enumerate(
                    band.column(block, precisions, gram)[:-1], start=block
                ):
                    if below in rows:
                        matrix[(below - rows.start) * width :, j * width :][:width, :width] = part
            return matrix

        given = arranged(band, rhs)
        vectors = np.hstack([given[:split], gram[split:, :split].toarray().T]).T
        middle = (
            vectors[:, start * width : stop * width]
            .reshape(len(vectors), links, -1)
            .swapaxes(0, 1)
            .copy()
        )
        before = range(start)
        first = range(start, start + bandwidth)
        second = range(start + bandwidth, start + 2 * bandwidth)
        last, after = range(stop - bandwidth, stop), range(stop, band.count)
        reduction, block = _Reduction(len(vectors)), between(first, first)
        with threads_for(band):
            head = reduction.absorb(
                between(before, before),
                between(first, before),
                vectors[None, :, : start * width],
                block,
                middle[:1],
            )
            tail = reduction.absorb(
                between(after, after),
                between(after, last).T,
                vectors[None, :, stop * width :],
                between(last, last),
                middle[-1:],
            )
            reduction.chain(head, block, tail, between(second, first), middle, width)

        count, products = rhs.shape[1], reduction.products
        corner = [
            np.asfortranarray(
                band.column(band.count, precisions, gram)[0] - products[count:, count:]
            )
        ]
        logdet = dense.factorise_column(corner)
        rest = np.array(given[split:].T - products[:count, count:], order="F")
        divide(rest, corner[0], transposed=True)
        return reduction.logdet + logdet, products[:count, :count] + rest @ rest.T
