"""One long space-time model on several Dask workers, split along time.

Separators of `bandwidth` blocks cut the band into stretches. Each worker eliminates its own, with
the separators beside it as part of its border, and the client joins them in one dense system on the
interface Γ, which is the separators and the border. With k for the stretches,

    S = P_ΓΓ − sum(P_Γk Pₖₖ⁻¹ P_kΓ)        log det P = log det S + sum(log det Pₖₖ)

This is the Schur complement method (Saad 2003, "Iterative Methods for Sparse Linear Systems").
Workers' results are futures of tasks whose inputs are in the graph, so a lost one is recomputed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.linalg._banded import blocks as dense
from femspde.linalg._banded.blas import divide
from femspde.linalg._banded.layout import BandLayout
from femspde.linalg._banded.system import (
    BandedFactor,
    BandedSystem,
    Column,
    Elimination,
    arranged,
    gather,
    threads_for,
)
from femspde.linalg._factor import require_memory
from femspde.linalg._kronecker import KroneckerSum

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")

_INTERFACE_BYTES = 24.0  # for each entry of S: its factor, its inverse and the workers' shares


@dataclass(frozen=True)
class TimeSplit:
    """A `solver` that spreads a space-time model over the workers of a Dask cluster.

    Args:
        client: A `dask.distributed.Client`.
        parts: Into how many stretches time is cut; by default one for each worker.
    """

    client: Client
    parts: int | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.client, "nthreads"):
            raise InputError(f"client must be a dask.distributed Client, not {self.client!r}.")
        if self.parts is not None:
            _checks.count("parts", self.parts)


class _Stretch(BandLayout):
    """Some blocks as a band of their own, whose border is the separators and then the whole's.

    `own` is its blocks in the whole band, and `before` and `after` are the separators' blocks.
    `interior` and `outer` are the unknowns of the whole that make up its band and its border.
    """

    def __init__(self, whole: BandLayout, before: range, own: range, after: range) -> None:
        self.whole = whole
        self.before = before
        self.own = own
        self.after = after
        self.count = len(own)
        self.width = whole.width
        self.bandwidth = whole.bandwidth
        self.border_start = self.count * self.width
        self.border = (len(before) + len(after)) * self.width + whole.border
        self.size = self.border_start + self.border
        self.interior = slice(own.start * self.width, own.stop * self.width)
        whole_border = np.arange(whole.border_start, whole.size)
        self.outer = np.concatenate([self._unknowns(before), self._unknowns(after), whole_border])

    def _unknowns(self, blocks: range) -> Array:
        return np.arange(blocks.start * self.width, blocks.stop * self.width)

    def rows_of(self, block: int) -> slice:
        """Where a separator's block, or with −1 the whole's border, is in this border."""
        if block < 0:
            return slice(self.border - self.whole.border, self.border)
        start = [*self.before, *self.after].index(block) * self.width
        return slice(start, start + self.width)

    def share(self, gram: Sparse) -> Sparse:
        """The columns of the data term that this stretch reads."""
        wanted = np.zeros(self.whole.size)
        wanted[self.before.start * self.width : self.interior.stop] = 1
        return sparse.csc_array(gram @ sparse.diags_array(wanted))


class _Task:
    """What a worker needs to assemble its stretch. A call gives one block column of it."""

    def __init__(self, stretch: _Stretch, precisions: Sequence[KroneckerSum], gram: Sparse) -> None:
        self.stretch = stretch
        self._precisions = precisions
        self._gram = stretch.share(gram)

    def __call__(self, local: int) -> Column:
        stretch = self.stretch
        if local == stretch.count:  # the corner collects only what elimination leaves there
            return [np.zeros((stretch.border, stretch.border), order="F")]
        border = np.zeros((stretch.border, stretch.width), order="F")
        block = stretch.own[local]
        inside = stretch.steps_below(local) + 1
        *parts, whole_border = self._whole_column(block)
        border[stretch.rows_of(-1)] = whole_border
        for below, part in enumerate(parts[inside:], start=block + inside):
            border[stretch.rows_of(below)] = part
        for earlier in stretch.before:
            steps = block - earlier
            if steps <= stretch.bandwidth:
                border[stretch.rows_of(earlier)] = self._whole_column(earlier)[steps].T
        return [*parts[:inside], border]

    def _whole_column(self, block: int) -> Column:
        return self.stretch.whole.column(block, self._precisions, self._gram)


def _eliminate(task: _Task) -> Elimination:
    return Elimination(task.stretch, task)


def _summary(elimination: Elimination) -> tuple[float, Array]:
    return elimination.logdet, elimination.corner


def _forward(elimination: Elimination, interior: Array) -> Array:
    outer = np.zeros((elimination.band.border, interior.shape[1]))
    return elimination.forward(np.vstack([interior, outer]))


def _backward(elimination: Elimination, interior: Array, outer: Array) -> Array:
    return elimination.backward(np.vstack([interior, outer]))[: len(interior)]


def _whole_columns(elimination: Elimination, corner: Array) -> Iterator[tuple[int, Column]]:
    """Σ's columns for the stretch and the separator before it, as the whole band has them."""
    stretch = cast(_Stretch, elimination.band)
    first: dict[int, Array] = {}
    for local, (*parts, border) in elimination.inverse_columns(corner):
        block = stretch.own[local]
        beyond = range(block + len(parts), block + stretch.whole.steps_below(block) + 1)
        yield block, [*parts, *(border[stretch.rows_of(below)] for below in (*beyond, -1))]
        if local < stretch.bandwidth:
            first[block] = border
    for block in stretch.before:
        own = stretch.rows_of(block)
        later = (*range(block, block + stretch.bandwidth + 1), -1)
        column = [
            first[below][own].T if below in first else corner[stretch.rows_of(below), own]
            for below in later
        ]
        yield block, column


def _gather(
    elimination: Elimination, corner: Array, rows: Sparse, traced: bool
) -> tuple[Array, list[Array] | None]:
    whole = cast(_Stretch, elimination.band).whole
    traces = whole.no_traces() if traced else None
    with threads_for(whole):
        return gather(whole, _whole_columns(elimination, corner), rows, traces), traces


class SplitSystem(BandedSystem):
    """A banded system whose `stretches` of time are each eliminated by one Dask worker."""

    name = "split"
    can_stream = False

    def __init__(self, band: BandLayout, split: TimeSplit) -> None:
        super().__init__(band)
        self.client = split.client
        bandwidth = band.bandwidth
        # No stretch may be shorter than a separator.
        most = (band.count + bandwidth) // max(2 * bandwidth, 1)
        parts = max(1, min(split.parts or len(self.client.nthreads()), most))
        cuts = np.linspace(0, band.count + bandwidth, parts + 1).astype(int).tolist()
        self.stretches = [
            _Stretch(
                band,
                before=range(max(start - bandwidth, 0), start),
                own=range(start, stop - bandwidth),
                after=range(stop - bandwidth, min(stop, band.count)),
            )
            for start, stop in pairwise(cuts)
        ]
        self.interface = np.unique(np.concatenate([stretch.outer for stretch in self.stretches]))
        needed = _INTERFACE_BYTES * len(self.interface) ** 2
        require_memory(needed, f"The interface of {parts} parts")

    def factorise(self, precisions: Sequence[KroneckerSum], gram: Sparse) -> SplitFactor:
        return SplitFactor(self, precisions, gram)


class SplitFactor(BandedFactor):
    """A factor whose stretches stay on the workers. The client holds only the factor of S."""

    def __init__(
        self, system: SplitSystem, precisions: Sequence[KroneckerSum], gram: Sparse
    ) -> None:
        self._system = system
        self._band = system.band
        self.size = system.band.size
        self._inverse = None
        stretches = system.stretches
        # Where each stretch's border lies in the interface.
        self._places = [np.searchsorted(system.interface, s.outer) for s in stretches]
        self._parts = self._submit(_eliminate, [_Task(s, precisions, gram) for s in stretches])
        futures = self._submit(_summary, self._parts)
        matrix = self._interface_matrix(precisions, gram)
        self.logdet = 0.0
        for (logdet, corner), places in zip(self._results(futures), self._places, strict=True):
            matrix[np.ix_(places, places)] += corner
            self.logdet += logdet
        self._corner = [matrix]
        self.logdet += dense.factorise_column(self._corner)

    def _submit(self, function: Callable[..., T], *arguments: Sequence[object]) -> list[Future[T]]:
        """Call the function on the workers, once for each stretch."""
        client = self._system.client
        return [client.submit(function, *own, pure=False) for own in zip(*arguments, strict=True)]

    def _results(self, futures: list[Future[T]]) -> list[T]:
        return self._system.client.gather(futures)

    def _interface_matrix(self, precisions: Sequence[KroneckerSum], gram: Sparse) -> Array:
        """The lower triangle of P_ΓΓ."""
        band = self._band
        interface = self._system.interface
        matrix = np.zeros((len(interface),) * 2, order="F")
        separators = [stretch.before for stretch in self._system.stretches]
        corner = range(band.count, band.count + 1)
        for separator in (*separators, corner):
            for block in separator:
                column = band.column(block, precisions, gram)
                left = np.searchsorted(interface, block * band.width)
                within = np.vstack(column[: separator.stop - block])
                height, width = within.shape
                matrix[left : left + height, left : left + width] = within
                matrix[len(matrix) - band.border :, left : left + width] = column[-1]
        return matrix

    def solve(self, rhs: Array) -> Array:
        if not rhs.size:
            return np.zeros(rhs.shape)
        stretches = self._system.stretches
        vectors = arranged(self._band, rhs)
        futures = self._submit(_forward, self._parts, [vectors[s.interior] for s in stretches])
        for stretch, result in zip(stretches, self._results(futures), strict=True):
            vectors[stretch.interior] = result[: stretch.border_start]
            vectors[stretch.outer] += result[stretch.border_start :]
        self._divide_interface(vectors, transposed=True)
        return self.colour(vectors).reshape(rhs.shape)

    def _divide_interface(self, vectors: Array, *, transposed: bool) -> None:
        outer = vectors[self._system.interface]
        divide(outer.T, self._corner[0], transposed=transposed)
        vectors[self._system.interface] = outer

    def colour(self, white: Array) -> Array:
        stretches = self._system.stretches
        vectors = np.array(white, order="C")
        self._divide_interface(vectors, transposed=False)
        interiors = [vectors[s.interior] for s in stretches]
        outers = [vectors[s.outer] for s in stretches]
        futures = self._submit(_backward, self._parts, interiors, outers)
        for stretch, result in zip(stretches, self._results(futures), strict=True):
            vectors[stretch.interior] = result
        return vectors[self._band.place]

    def _contributions(self, rows: Sparse, traces: Sequence[Array] | None) -> Array:
        band = self._band
        stretches = self._system.stretches
        inverse = dense.invert_triangle(self._corner[0])
        own = len(inverse) - band.border
        variances = gather(band, [(band.count, [inverse[own:, own:]])], rows, traces)
        blocks = band.place // band.width
        magnitudes = abs(rows)
        touching = []  # the rows that each stretch adds to
        for stretch in stretches:
            covered = (blocks >= stretch.before.start) & (blocks < stretch.own.stop)
            touching.append(np.flatnonzero(magnitudes @ covered))
        corners = [np.asfortranarray(inverse[np.ix_(places, places)]) for places in self._places]
        own_rows = [rows[chosen] for chosen in touching]
        traced = [traces is not None] * len(stretches)
        futures = self._submit(_gather, self._parts, corners, own_rows, traced)
        for chosen, (values, shares) in zip(touching, self._results(futures), strict=True):
            variances[chosen] += values
            for total, share in zip(traces or (), shares or (), strict=True):
                total += share
        return variances
