"""The structure of a space-time problem, and its data's term in the preconditioner's forms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.linalg._iterative.time_basis import multipliers
from femspde.linalg._kronecker import Layout
from femspde.linalg._pattern import structure, summed_into
from femspde.linalg._sparse import SparseSystem
from femspde.linalg._threads import in_threads

_CHUNK = 250_000  # rows


class WeightedRows(NamedTuple):
    """A is (n_rows, n), and `weights` is the diagonal of W."""

    design: Sparse
    weights: Array


@dataclass(frozen=True)
class PanelGram:
    """AᵀWA as the sum of some `pieces`. `at_times` (times,) is its weight at each time, and
    `by_times` (times², entries of a frequency's matrix) holds its blocks between moving unknowns.
    `joint` is its values on the pattern of the lasting problem."""

    pieces: tuple[WeightedRows, ...]
    at_times: Array
    by_times: Sparse
    joint: Array

    def __mul__(self, scale: float) -> "PanelGram":
        pieces = tuple(WeightedRows(design, weights * scale) for design, weights in self.pieces)
        return PanelGram(pieces, self.at_times * scale, self.by_times * scale, self.joint * scale)

    def __add__(self, other: "PanelGram") -> "PanelGram":
        return PanelGram(
            self.pieces + other.pieces,
            self.at_times + other.at_times,
            self.by_times + other.by_times,
            self.joint + other.joint,
        )


def _distinct_patterns(rows: Sparse) -> Sparse:
    ones = sparse.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), shape=rows.shape)
    keys = ones @ np.random.Generator(np.random.PCG64(0)).random(rows.shape[1])
    return ones[np.unique(keys, return_index=True)[1]]


def _chunks(design: Sparse) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, max(design.shape[0], 1), _CHUNK)]


class Panel:
    """The layouts that are `moving` have all the `times`, and together `width` unknowns at each.
    The others last. `parts` says where each lies in x, and `within` where a moving one lies at one
    time.

    One frequency has the system `frequency`. The lasting unknowns, with the moving ones in the span
    of the `multipliers` (times, m), have the system `joint` and lie at `joint_parts`.
    """

    def __init__(self, layouts: Sequence[Layout], design: Sparse) -> None:
        self.layouts = layouts
        self.times = max(layouts, key=lambda a: a.size * a.temporal).time.size
        self.moving = [k for k, a in enumerate(layouts) if a.temporal and a.time.size == self.times]
        self.parts = _runs([layout.size for layout in layouts])
        widths = [layouts[k].space.size for k in self.moving]
        self.within = dict(zip(self.moving, _runs(widths), strict=True))
        self.width = sum(widths)
        self.size = self.parts[-1].stop

        patterns = []
        in_time = []
        sums = []
        lasting = [k for k in range(len(layouts)) if k not in self.moving]
        for chunk in _chunks(design):
            rows = design[chunk]
            moving = self._moving_rows(rows)
            time, node = np.divmod(moving.indices, self.width)
            in_time.append(summed_into(moving, time, self.times))
            pieces = [rows[:, self.parts[k]] for k in lasting]
            sums.append([piece.sum(axis=1) for piece in pieces])
            in_space = summed_into(moving, node, self.width)
            patterns.append(_distinct_patterns(sparse.hstack([in_space, *pieces], format="csr")))
        pattern = _distinct_patterns(sparse.vstack(patterns, format="csr"))
        self.frequency_layouts = [Layout(layouts[k].space) for k in self.moving]
        self.frequency = SparseSystem(self.frequency_layouts, pattern[:, : self.width])

        self.multipliers = np.zeros((self.times, 0))
        if lasting and pattern[:, : self.width].nnz:
            fields = [
                np.concatenate(s) for k, *s in zip(lasting, *sums, strict=True) if layouts[k].dim
            ]
            self.multipliers = _multipliers(sparse.vstack(in_time, format="csr"), fields)
        self._analyse_joint(pattern, lasting)

    def _analyse_joint(self, pattern: Sparse, lasting: Sequence[int]) -> None:
        count = self.multipliers.shape[1]
        units = [sparse.csr_array(unit.reshape(count, count)) for unit in np.eye(count**2)]
        self.in_joint = [k for k in range(len(self.layouts)) if count or k in lasting]
        self.joint_layouts = [
            Layout(self.layouts[k].space, units) if k in self.moving else self.layouts[k]
            for k in self.in_joint
        ]
        sizes = [layout.size for layout in self.joint_layouts]
        self.joint_parts = dict(zip(self.in_joint, _runs(sizes), strict=True))
        self.joint_size = sum(sizes)
        self.joint = None
        if self.joint_size:
            of_lasting = _runs([self.layouts[k].size for k in lasting], self.width)
            where = self.within | dict(zip(lasting, of_lasting, strict=True))
            copies = [k for k in self.in_joint for _ in range(count if k in self.moving else 1)]
            columns = sparse.hstack([pattern[:, where[k]] for k in copies], format="csr")
            self.joint = SparseSystem(self.joint_layouts, structure(columns))

    def _moving_rows(self, rows: Sparse) -> Sparse:
        """Their entries for the moving unknowns, over (times, width)."""
        total = sparse.csr_array((rows.shape[0], self.times * self.width))
        for k, within in self.within.items():
            own = rows[:, self.parts[k]]
            time, node = np.divmod(own.indices, self.layouts[k].space.size)
            columns = time.astype(np.int64) * self.width + within.start + node
            total += sparse.csr_array((own.data, columns, own.indptr), total.shape)
        return total

    def gram(self, design: Sparse, weights: Array) -> PanelGram:
        shape = (self.times**2, self.frequency.entries)
        onto_joint = sparse.block_diag(
            [
                sparse.kron(self.multipliers, sparse.eye_array(layout.space.size))
                if k in self.moving
                else sparse.eye_array(layout.size)
                for k, layout in enumerate(self.layouts)
            ],
            format="csr",
        )

        def of_chunk(chunk: slice) -> tuple[Array, Sparse, Array]:
            rows = design[chunk]
            moving = self._moving_rows(rows)
            blocks = (moving.T @ (sparse.diags_array(weights[chunk]) @ moving)).tocoo()
            (time, node), (other_time, other) = (np.divmod(i, self.width) for i in blocks.coords)
            own = blocks.row == blocks.col
            at_times = np.bincount(time[own], blocks.data[own], self.times)
            lower = node >= other
            pairs = time[lower].astype(np.int64) * self.times + other_time[lower]
            places = (pairs, self.frequency.positions(node[lower], other[lower]))
            by_times = sparse.coo_array((blocks.data[lower], places), shape)
            joint = (
                self.joint.gram(rows @ onto_joint, weights[chunk]) if self.joint else np.zeros(0)
            )
            return at_times, by_times, joint

        at_times = np.zeros(self.times)
        joint = np.zeros(self.joint.entries if self.joint else 0)
        blocks = []
        chunks = _chunks(design)
        for start in range(0, len(chunks), 2):
            for own_times, own_blocks, own_joint in in_threads(of_chunk, chunks[start : start + 2]):
                at_times += own_times
                joint += own_joint
                blocks.append(own_blocks)
        values = np.concatenate([block.data for block in blocks])
        places = tuple(np.concatenate([block.coords for block in blocks], axis=1))
        by_times = sparse.csr_array((values, places), shape)
        return PanelGram((WeightedRows(design, weights),), at_times, by_times, joint)


def _multipliers(in_time: Sparse, lasting: Sequence[Array]) -> Array:
    """For rows whose weights on the knots may have any factor, as in a varying coefficient."""
    totals = in_time.sum(axis=1)
    seen = np.flatnonzero(totals)
    shares = sparse.diags_array(1 / totals[seen]) @ in_time[seen]
    return multipliers(shares, [sums[seen] / totals[seen] for sums in lasting])


def _runs(sizes: Sequence[int], start: int = 0) -> list[slice]:
    ends = start + np.cumsum([0, *sizes])
    return [slice(int(ends[k]), int(ends[k + 1])) for k in range(len(sizes))]
