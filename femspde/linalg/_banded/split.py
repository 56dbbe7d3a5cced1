"""One long space-time model on several Dask workers, split along time.

Separators of `bandwidth` blocks cut the band into stretches. Each worker eliminates its own, with the
separators beside it as part of its border, and the client joins them in one dense interface system.
Workers' results are futures of tasks whose inputs are in the graph, so a lost one is recomputed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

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


@dataclass(frozen=True)
class TimeSplit:
    """A `solver` that spreads a space-time model over a Dask client's workers, in `parts` stretches
    of time; by default one for each worker."""

    client: Any
    parts: int | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.client, "nthreads"):
            raise InputError(f"client must be a dask.distributed Client, not {self.client!r}.")
        if self.parts is not None:
            _checks.count("parts", self.parts)


class _Stretch(BandLayout):
    """Some blocks as a band of their own, whose border is the separators and then the whole's."""

    def __init__(self, whole: BandLayout, before: range, own: range, after: range) -> None:
        self.whole, self.before, self.own, self.after = whole, before, own, after
        self.count, self.width, self.bandwidth = len(own), whole.width, whole.bandwidth
        self.border_start = self.count * self.width
        self.border = (len(before) + len(after)) * self.width + whole.border
        self.size = self.border_start + self.border
        self.interior = slice(own.start * self.width, own.stop * self.width)
        self.outer = np.r_[
            self._unknowns(before), self._unknowns(after), whole.border_start : whole.size
        ].astype(int)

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
    """What a worker needs to assemble its stretch."""

    def __init__(self, stretch: _Stretch, precisions: Sequence[KroneckerSum], gram: Sparse) -> None:
        self.stretch = stretch
        self._precisions = precisions
        self._gram = stretch.share(gram)

    def __call__(self, local: int) -> Column:
        stretch, whole = self.stretch, self.stretch.whole
        border = np.zeros(
            (stretch.border, stretch.border if local == stretch.count else stretch.width), order="F"
        )
        if local == stretch.count:
            return [border]
        block, inside = stretch.own[local], stretch.steps_below(local) + 1
        *parts, border[stretch.rows_of(-1)] = whole.column(block, self._precisions, self._gram)
        for below, part in enumerate(parts[inside:], start=block + inside):
            border[stretch.rows_of(below)] = part
        for earlier in stretch.before:
            if block - earlier <= whole.bandwidth:
                border[stretch.rows_of(earlier)] = whole.column(
                    earlier, self._precisions, self._gram
                )[block - earlier].T
        return [*parts[:inside], border]


def _eliminate(task: _Task) -> Elimination:
    return Elimination(task.stretch, task)


def _summary(elimination: Elimination) -> tuple[float, Array]:
    return elimination.logdet, elimination.corner


def _forward(elimination: Elimination, interior: Array) -> Array:
    return elimination.forward(
        np.vstack([interior, np.zeros((elimination.band.border, interior.shape[1]))])
    )


def _backward(elimination: Elimination, interior: Array, outer: Array) -> Array:
    return elimination.backward(np.vstack([interior, outer]))[: len(interior)]


def _whole_columns(elimination: Any, corner: Array) -> Iterator[tuple[int, Column]]:
    """Σ's columns for the stretch and the separator before it, as the whole band has them."""
    stretch: _Stretch = elimination.band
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
        yield (
            block,
            [
                first[below][own].T if below in first else corner[stretch.rows_of(below), own]
                for below in later
            ],
        )


def _gather(elimination: Any, corner: Array, rows: Sparse, traced: bool) -> tuple[Array, Any]:
    whole = elimination.band.whole
    traces = whole.no_traces() if traced else None
    with threads_for(whole):
        return gather(whole, _whole_columns(elimination, corner), rows, traces), traces


class SplitSystem(BandedSystem):
    """A banded system whose `stretches` of time are each eliminated by one Dask worker."""

    name = "split"
    can_stream = False

    def __init__(self, band: BandLayout, split: TimeSplit) -> None:
        super().__init__(band)
        bandwidth, self.client = band.bandwidth, split.client
        most = (band.count + bandwidth) // max(2 * bandwidth, 1)
        parts = max(1, min(split.parts or len(self.client.nthreads()), most))
        cuts = np.linspace(0, band.count + bandwidth, parts + 1).astype(int).tolist()
        self.stretches = [
            _Stretch(
                band,
                range(max(start - bandwidth, 0), start),
                range(start, stop - bandwidth),
                range(stop - bandwidth, min(stop, band.count)),
            )
            for start, stop in pairwise(cuts)
        ]
        self.interface = np.unique(np.concatenate([stretch.outer for stretch in self.stretches]))
        require_memory(24.0 * len(self.interface) ** 2, f"The interface of {parts} parts")

    def factorise(self, precisions: Sequence[KroneckerSum], gram: Sparse) -> "SplitFactor":
        return SplitFactor(self, precisions, gram)


class SplitFactor(BandedFactor):
    def __init__(
        self, system: SplitSystem, precisions: Sequence[KroneckerSum], gram: Sparse
    ) -> None:
        self._system = system
        self._band = system.band
        self.size = system.band.size
        self._inverse = None
        self._places = [
            np.searchsorted(system.interface, stretch.outer) for stretch in system.stretches
        ]
        self._parts = self._submit(
            _eliminate, [_Task(stretch, precisions, gram) for stretch in system.stretches]
        )
        summaries = self._submit(_summary, self._parts)
        matrix = self._interface_matrix(precisions, gram)
        self.logdet = 0.0
        for (logdet, corner), places in zip(
            system.client.gather(summaries), self._places, strict=True
        ):
            matrix[np.ix_(places, places)] += corner
            self.logdet += logdet
        self._corner = [matrix]
        self.logdet += dense.factorise_column(self._corner)

    def _submit(self, function: Any, *arguments: Sequence[Any]) -> list[Any]:
        return [
            self._system.client.submit(function, *own, pure=False)
            for own in zip(*arguments, strict=True)
        ]

    def _interface_matrix(self, precisions: Sequence[KroneckerSum], gram: Sparse) -> Array:
        band, interface = self._band, self._system.interface
        matrix = np.zeros((len(interface),) * 2, order="F")
        for separator in (
            *(stretch.before for stretch in self._system.stretches),
            range(band.count, band.count + 1),
        ):
            for block in separator:
                column = band.column(block, precisions, gram)
                left = np.searchsorted(interface, block * band.width)
                within = np.vstack(column[: separator.stop - block])
                matrix[left:, left:][: len(within), : within.shape[1]] = within
                matrix[len(matrix) - band.border :, left : left + within.shape[1]] = column[-1]
        return matrix

    def solve(self, rhs: Array) -> Array:
        if not rhs.size:
            return np.zeros(rhs.shape)
        system, vectors = self._system, arranged(self._band, rhs)
        results = system.client.gather(
            self._submit(_forward, self._parts, [vectors[s.interior] for s in system.stretches])
        )
        for stretch, result in zip(system.stretches, results, strict=True):
            vectors[stretch.interior] = result[: stretch.border_start]
            vectors[stretch.outer] += result[stretch.border_start :]
        self._divide_interface(vectors, transposed=True)
        return self.colour(vectors).reshape(rhs.shape)

    def _divide_interface(self, vectors: Array, *, transposed: bool) -> None:
        outer = vectors[self._system.interface]
        divide(outer.T, self._corner[0], transposed=transposed)
        vectors[self._system.interface] = outer

    def colour(self, white: Array) -> Array:
        stretches, vectors = self._system.stretches, np.array(white, order="C")
        self._divide_interface(vectors, transposed=False)
        futures = self._submit(
            _backward,
            self._parts,
            [vectors[s.interior] for s in stretches],
            [vectors[s.outer] for s in stretches],
        )
        for stretch, result in zip(stretches, self._system.client.gather(futures), strict=True):
            vectors[stretch.interior] = result
        return vectors[self._band.place]

    def _contributions(self, rows: Sparse, traces: Sequence[Array] | None) -> Array:
        band = self._band
        stretches = self._system.stretches
        inverse = dense.invert_triangle(self._corner[0])
        own = len(inverse) - band.border
        variances = gather(band, [(band.count, [inverse[own:, own:]])], rows, traces)
        blocks, size = band.place // band.width, abs(rows)
        touching = [
            np.flatnonzero(size @ ((blocks >= s.before.start) & (blocks < s.own.stop)))
            for s in stretches
        ]
        corners = [np.asfortranarray(inverse[np.ix_(places, places)]) for places in self._places]
        futures = self._submit(
            _gather,
            self._parts,
            corners,
            [rows[chosen] for chosen in touching],
            [traces is not None] * len(stretches),
        )
        for chosen, (values, shares) in zip(
            touching, self._system.client.gather(futures), strict=True
        ):
            variances[chosen] += values
            for total, share in zip(traces or (), shares or (), strict=True):
                total += share
        return variances
